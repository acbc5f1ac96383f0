"""Why a depot's vehicle, plug or route, or a car with a public slot, is where it is."""

from fleetvpp.agents.minute_grid import MINUTE, MinuteGrid
from fleetvpp.agents.tariffs import prices_by_minute
from fleetvpp.console.views.causes import Cause, Finding, Step, binding_limit, cite, restriction_steps
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.why_session import device_finding
from fleetvpp.console.wording import sentence
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.charging_slots import Refusal, Slot
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import quarters_touched


def closure_finding(moment: Moment, company: str, resource_id: str) -> Finding | None:
    if closure := moment.closed.get((company, resource_id)):
        says = f"{resource_id} is out of service {moment.span(closure)}."
        steps = cite(moment, moment.plant.depots[company].changed.get(resource_id), says)
        return Finding("out_of_service", f"It is out of service until {moment.clock(closure.end)}.", steps)
    return None


def _trip_step(moment: Moment, company: str, trip: Trip) -> list[Step]:
    says = f"{trip.driver_id} drives {trip.vehicle_id} on {trip.route_id} {moment.span(trip)}."
    return cite(moment, moment.plant.depots[company].planned, says)


def route_finding(moment: Moment, company: str, route_id: str) -> Finding:
    diary = moment.plant.depots[company]
    steps = cite(moment, diary.changed.get(route_id), f"{route_id} was added or changed.")
    if reason := diary.unserved.get(route_id):
        answer, shares = f"It is not served: {reason}.", moment.plant.grid.share_kw[company]
        latest_end = next(route.latest_end for route in diary.depot.routes if route.route_id == route_id)
        if restricted := [
            quarter for quarter in quarters_touched(moment.now, latest_end) if quarter in shares
        ]:
            answer += " A grid restriction limits the depot's charging meanwhile."
            steps += restriction_steps(moment, company, restricted[0])
        return Finding("unserved", answer, steps + cite(moment, diary.planned, f"{route_id} is left out."))
    trips = [trip for trip in diary.trips if trip.route_id == route_id]
    if not trips:
        return Finding("plan", "It is not in the depot's plan, which looks only so far ahead.", steps)
    answer = " ".join(
        f"{t.driver_id} {'drove' if t.end <= moment.now else 'drives'} it in {t.vehicle_id} {moment.span(t)}."
        for t in trips
    )
    ahead = [step for trip in trips if trip.end > moment.now for step in _trip_step(moment, company, trip)]
    return Finding("plan", answer, steps + ahead)


def vehicle_finding(moment: Moment, company: str, vehicle_id: str) -> Finding:
    diary, now = moment.plant.depots[company], moment.now
    trips = sorted(
        (t for t in diary.trips if t.vehicle_id == vehicle_id and t.end > now), key=lambda t: t.start
    )
    own = (charge for charge in diary.charges if charge.vehicle_id == vehicle_id and charge.power_kw > 0)
    charges = sorted(clip(own, since=now), key=lambda charge: charge.start)
    trip = trips[0] if trips else None
    if trip and trip.start <= now:
        answer = f"It is out on {trip.route_id}, and is due back at {moment.clock(trip.end)}."
        if stop := trip.stop:
            answer += f" It has {stop.plug_id} {moment.span(stop)}."
        is_charging = bool(stop and (flow := moment.flows.get((stop.owner, stop.plug_id))) and flow.power_kw)
        return Finding("on_route", answer, _trip_step(moment, company, trip), is_charging)
    leaves = f" It leaves on {trip.route_id} at {moment.clock(trip.start)}." if trip else ""
    before = clip(charges, until=trip.start) if trip else charges
    if not before:
        answer = "It has no route ahead, and needs no charge now."
        if trip:
            answer = (
                f"It needs no charge before {trip.route_id}, on which it leaves at"
                f" {moment.clock(trip.start)}."
            )
        if charges:
            answer += f" Its next charge is at {moment.clock(charges[0].start)}."
        steps = (
            _trip_step(moment, company, trip)
            if trip
            else cite(moment, diary.planned, "It has nothing to do.")
        )
        return closure_finding(moment, company, vehicle_id) or Finding("plan", answer, steps)
    charge = before[0]
    says = f"{vehicle_id} has {energy_of(before):,.1f} kWh to come, by {moment.clock(before[-1].end)}."
    steps = cite(moment, diary.planned, says)
    if charge.start <= now:
        planned = moment.flows.get((company, charge.plug_id))
        if planned and planned.charger.state and not planned.power_kw:  # Real vans need not keep to the plan.
            fact = "nothing flows there" if planned.charger.stay else "nothing is plugged in there"
            answer = f"The plan has it charging at {charge.plug_id} now, but {fact}.{leaves}"
            cause: Cause = "charger" if planned.charger.stay else "unplugged"
            return device_finding(moment, planned) or Finding(cause, answer, steps)
        answer = f"It is charging at {charge.power_kw:,.1f} kW at {charge.plug_id}, as planned.{leaves}"
        return Finding("plan", answer, restriction_steps(moment, company, moment.quarter) + steps, True)
    reason = _why_later(moment, company, charge)
    answer = (
        f"It is waiting, because {reason.answer}. It gets {charge.plug_id} at {moment.clock(charge.start)}."
    )
    return closure_finding(moment, company, vehicle_id) or Finding(
        reason.cause, answer + leaves, reason.steps + steps
    )


def _why_later(moment: Moment, company: str, charge: Charge) -> Finding:
    """The plan gives no reasons, so this names what stands in the way now. The answer is a clause."""
    diary = moment.plant.depots[company]
    vehicle = next(vehicle for vehicle in diary.depot.vehicles if vehicle.vehicle_id == charge.vehicle_id)
    plugs = [plug.plug_id for plug in diary.depot.plugs if plug.connector == vehicle.connector]
    limit = binding_limit(moment, company, charge.power_kw)
    if limit and limit.cause == "restriction":
        return limit
    if known := moment.plant.tariffs.get(company):
        by_minute = prices_by_minute(
            known.fact.periods, moment.zone, MinuteGrid(moment.now, charge.start + MINUTE)
        )
        now, then = by_minute[0], by_minute[-1]
        if then < now and not diary.depot.prices:
            prices = f"{now:g} per kWh now, and {then:g} at {moment.clock(charge.start)}"
            return Finding(
                "tariff", f"energy costs {prices}", cite(moment, known.header, f"Energy costs {prices}.")
            )
    if limit:
        return limit
    closures = [found for plug_id in plugs if (found := closure_finding(moment, company, plug_id))]
    if all(moment.flows[company, plug_id].status != "free" for plug_id in plugs):
        steps = [step for closure in closures for step in closure.steps]
        clause = f"every {vehicle.connector} plug is taken{' or out of service' if closures else ''}"
        return Finding("out_of_service" if closures else "plan", clause, steps)
    return Finding("plan", "the depot's plan charges it later, in time for its routes", [])


def slot_finding(moment: Moment, answer: Slot | Refusal, header: Header, asked: Header | None) -> Finding:
    if isinstance(answer, Refusal):
        steps = cite(moment, asked, "It asks for a public plug.") + cite(
            moment, header, sentence(answer.reason)
        )
        return Finding("refused", f"It was refused a public plug: {answer.reason}.", steps)
    request, now = answer.request, moment.now
    held = f"{answer.plug_id} {moment.span(answer)}"
    steps = cite(
        moment,
        asked,
        f"It asks for {request.energy_kwh:,.1f} kWh {moment.span(request)}.",
    )
    steps += cite(moment, header, f"It gets {held}, for {answer.energy_kwh:,.1f} kWh.")
    if answer.end <= now:
        return Finding("left", f"It had {held}.", steps)
    if now < answer.start:
        cheap = request.preferred_start and request.start < request.preferred_start <= answer.start
        why = ", as its retailer prefers those hours" if cheap else ""
        return Finding("tariff" if cheap else "slot", f"It is waiting for its slot: {held}{why}.", steps)
    flow = moment.flows.get((answer.owner, answer.plug_id))
    if flow and flow.power_kw:
        return Finding("slot", f"It is charging at {flow.power_kw:,.1f} kW in its slot: {held}.", steps, True)
    if flow and (limit := binding_limit(moment, flow.charger.site, request.max_power_kw)):
        return Finding(limit.cause, f"It is waiting, because {limit.answer}.", steps + limit.steps)
    return Finding("slot", f"It holds {held}, but draws nothing at the moment.", steps)
