"""Why the vehicle at a charger is charging or not, where the market times it or the charger is real."""

from fleetvpp.console.plant.charging import Stay
from fleetvpp.console.views.causes import Finding, Step, binding_limit, cite, restriction_steps
from fleetvpp.console.views.moment import DEVICE_FAULTS, NOTICEABLE_KWH, Flow, Moment
from fleetvpp.console.wording import sentence
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.quarters import HOUR, QUARTER, quarters_touched


def device_finding(moment: Moment, flow: Flow) -> Finding | None:
    """What a real charger does comes before what anyone asked of it."""
    charger, state = flow.charger, flow.charger.state
    if state is None:
        return None
    is_ordered = any(s.start <= moment.now < s.end and s.power_kw > 0 for s in charger.profile)
    is_held = state.condition in ("waiting", "paused") and is_ordered
    if not (is_held or state.condition in (*DEVICE_FAULTS, "not_drawing")):
        return None
    steps = cite(moment, charger.stated, f"{charger.charger_id}: {sentence(state.reason)}")
    if is_held:
        steps = restriction_steps(moment, charger.site, moment.quarter) + steps
    return Finding("charger", f"Its gateway reports: {sentence(state.reason)}", steps, flow.power_kw > 0)


def lending_finding(moment: Moment, flow: Flow) -> Finding | None:
    """A vehicle that is parked for regulation, or that discharges for a sale."""
    market, charger, power_kw = moment.plant.market, flow.charger, flow.power_kw
    doing = f"{flow.status} at {abs(power_kw):,.1f} kW" if power_kw else "idle"
    book = market.regulation.get(charger.owner)
    if book and (entry := book.quarters.get(moment.quarter)) and charger.charger_id in entry.vehicles:
        steps = []
        if (known := market.signals.get(charger.owner)) and known.fact.start <= moment.now < known.fact.end:
            steps = cite(
                moment, known.header, f"The parked vehicles are to change by {known.fact.power_kw:+,.1f} kW."
            )
        answer = (
            f"It is parked for regulation, of which {charger.owner} has sold"
            f" {entry.awarded_kw:,.1f} kW. It is {doing}."
        )
        return Finding("regulation", answer, steps, power_kw > 0)
    if power_kw < 0 and (asked := market.discharges.get(charger.owner)):
        steps = cite(moment, asked.header, f"{charger.owner} is to discharge {asked.fact.power_kw:,.1f} kW.")
        return Finding(
            "sale", f"It is {doing}, because the aggregator has sold energy for this quarter-hour.", steps
        )
    return None


def _plug_in(moment: Moment, stay: Stay) -> list[Step]:
    says = f"It plugged in at {stay.charger_id} at {moment.clock(stay.arrival)}."
    if need := stay.need:
        wants = "is guessed to want" if stay.is_guess else "wants"
        wish = f" It {wants} {need.energy_kwh:,.1f} kWh by {moment.clock(need.departure)}."
        if stay.booked:
            return cite(moment, stay.plugged, says) + cite(moment, stay.booked, wish.strip())
        says += wish
    return cite(moment, stay.plugged, says)


def past_finding(moment: Moment, stay: Stay) -> Finding:
    left_at, need = stay.left_at or moment.now, stay.need
    answer = f"It left {stay.charger_id} at {moment.clock(left_at)} with {stay.metered_kwh:,.1f} kWh"
    steps = _plug_in(moment, stay)
    if need is None or stay.is_guess:
        return Finding("left", f"{answer}.", steps)
    answer += f" of the {need.energy_kwh:,.1f} kWh that it wanted."
    could_kwh = stay.reachable_kwh
    if could_kwh < need.energy_kwh - NOTICEABLE_KWH:
        answer += f" Its stay was too short for more than {could_kwh:,.1f} kWh."
    if stay.metered_kwh < could_kwh - NOTICEABLE_KWH:
        shares = moment.plant.grid.share_kw[stay.owner]
        restricted = [quarter for quarter in quarters_touched(stay.arrival, left_at) if quarter in shares]
        if restricted:
            answer += " A grid restriction was in force during its stay."
            # Later shares have replaced the messages that brought this one.
            steps += restriction_steps(moment, stay.owner, restricted[-1])[:1]
    return Finding("left", answer, steps)


def session_finding(moment: Moment, flow: Flow, stay: Stay) -> Finding:
    need, charger = stay.need, flow.charger
    steps = _plug_in(moment, stay)
    is_rental = stay.follows_plan or moment.scenario.timing_of(stay.owner) == "plan"
    if (
        stay.owner in moment.scenario.rental_companies
        and is_rental
        and need is None
        and flow.status != "full"
    ):
        doing = f"{flow.status} at {abs(flow.power_kw):,.1f} kW" if flow.power_kw else "waiting"
        start = next((s.start for s in charger.profile if s.start > moment.now and s.power_kw > 0), None)
        then = f" It charges at {moment.clock(start)}." if start and not flow.power_kw else ""
        steps += restriction_steps(moment, stay.owner, moment.quarter)
        steps += cite(moment, charger.control, f"{charger.charger_id} gets its part of the community's plan.")
        return Finding("plan", f"It is {doing}, as the community planned.{then}", steps, flow.power_kw > 0)
    if need is None or (stay.trip and moment.scenario.timing_of(stay.owner) == "plan"):
        return _without_market(moment, flow, stay, steps)
    if flow.status == "full" and stay.said_full:
        return Finding("full", "It says that its battery is full.", steps)
    if flow.status == "full":
        return Finding("full", f"It has the {need.energy_kwh:,.1f} kWh that it asked for.", steps)
    reason = _timing(moment, flow, stay, need)
    limit = binding_limit(moment, charger.site, need.max_power_kw - flow.power_kw)
    if limit and flow.power_kw < need.max_power_kw - 0.05:
        reason = limit._replace(steps=(reason.steps if stay.hurried else []) + limit.steps)
    if flow.power_kw:
        answer = f"It is charging at {flow.power_kw:,.1f} kW, because {reason.answer}."
        order = f"{charger.charger_id} is to deliver {flow.power_kw:,.1f} kW."
    else:
        answer = f"It is waiting, because {reason.answer}."
        order = f"{charger.charger_id} is to deliver nothing for now."
    if charger.control and charger.control.timestamp >= stay.arrival:
        reason.steps.extend(cite(moment, charger.control, order))
    answer = f"{answer} {_outlook(moment, flow, stay, need)}"
    return Finding(reason.cause, answer, steps + reason.steps, flow.power_kw > 0)


def _without_market(moment: Moment, flow: Flow, stay: Stay, steps: list[Step]) -> Finding:
    charger = flow.charger
    steps += cite(moment, stay.hurried, "Charge now.")
    if flow.power_kw and stay.hurried:
        answer = f"It is charging at {flow.power_kw:,.1f} kW, because an operator said to charge now."
        return Finding("operator", answer, steps, True)
    if flow.power_kw and charger.state and stay.owner in moment.plant.depots:
        answer = (
            f"It is charging at {flow.power_kw:,.1f} kW, outside the times and plugs of the depot's plan."
        )
        return Finding("plan", answer, steps, True)
    if flow.power_kw:
        answer = (
            f"It is charging at {flow.power_kw:,.1f} kW. Its need is not known, so it gets what others leave."
        )
        return Finding("no_dispatch", answer, steps, True)
    if limit := binding_limit(moment, charger.site, stay.max_power_kw or 0.001):
        return Finding(limit.cause, f"It is waiting, because {limit.answer}.", steps + limit.steps)
    if charger.state:
        steps += cite(moment, charger.stated, f"{charger.charger_id}: {sentence(charger.state.reason)}")
        return Finding("charger", f"Its gateway reports: {sentence(charger.state.reason)}", steps)
    return Finding("no_dispatch", "It has no orders to charge.", steps)


def _outlook(moment: Moment, flow: Flow, stay: Stay, need: Session) -> str:
    left_kwh = max(0.0, need.energy_kwh - flow.delivered_kwh)
    leaves = f"{'is expected to leave' if stay.is_guess else 'leaves'} at {moment.clock(need.departure)}"
    if flow.short_kwh > NOTICEABLE_KWH:
        return f"It {leaves}, and will be at least {flow.short_kwh:,.1f} kWh short."
    if flow.power_kw:
        return f"It has {left_kwh:,.1f} kWh to go, and {leaves}."
    if start := next((s.start for s in flow.charger.profile if s.start > moment.now and s.power_kw), None):
        return f"It is set to start at {moment.clock(start)}, needs {left_kwh:,.1f} kWh, and {leaves}."
    latest = need.departure - left_kwh / need.max_power_kw * HOUR
    start_by = f"by {moment.clock(latest)}" if latest > moment.now else "at once"
    return f"It needs {left_kwh:,.1f} kWh and {leaves}, so it must start {start_by}."


def _timing(moment: Moment, flow: Flow, stay: Stay, need: Session) -> Finding:
    """Who chose that it charges or waits now, limits apart. The answer is a clause."""
    now, power_kw = moment.now, flow.power_kw
    dispatch, header = moment.plant.market.dispatches.get(stay.owner, (None, None))
    slack = need.departure - now - (need.energy_kwh - flow.delivered_kwh) / need.max_power_kw * HOUR
    if power_kw and slack < QUARTER and not stay.hurried:
        return Finding("deadline", "its departure leaves no time to wait", [])
    if stay.hurried:
        released = Finding(
            "operator", "an operator said to charge now", cite(moment, stay.hurried, "Charge now.")
        )
    elif (timing := moment.scenario.timing_of(stay.owner)) != "market":
        if timing == "plan":
            return Finding(
                "plan", "no market or tariff holds it back" if power_kw else "its plan says so", []
            )
        cheapest = "this is among its cheapest times" if power_kw else "it can charge for less later"
        return Finding("tariff", f"{cheapest}, on {stay.owner}'s tariff and under its limit", [])
    elif dispatch is None or dispatch.hold_until <= now:
        released = Finding("no_dispatch", "no dispatch from the aggregator holds it back", [])
    else:
        start, set_kw = dispatch.starts.get(need.session_id), dispatch.powers_kw.get(need.session_id)
        if start:
            says = f"It is to start at {moment.clock(start)}."
        elif set_kw is not None:
            says = f"It is to charge at {set_kw:,.1f} kW."
        else:
            says = (
                "It goes on as it began."
                if power_kw
                else f"It waits, until {moment.clock(dispatch.hold_until)} at least."
            )
        released = _market(moment, bool(power_kw))
        released.steps.extend(cite(moment, header, says))
        if not (set_kw or (start and start <= now)):
            return released
    if power_kw:
        return released
    limit_kw = moment.plant.grid.limit_kw(stay.owner, moment.quarter)
    if flow.charger.control and flow.charger.control.timestamp >= stay.arrival:
        clause = f"{stay.owner} gives its {limit_kw:,.1f} kW to other cars first"
        return Finding("site_limit", clause, released.steps)
    return Finding("no_dispatch", f"{stay.owner} has not given it any orders yet", released.steps)


def _market(moment: Moment, is_charging: bool) -> Finding:
    market, quarter = moment.plant.market, moment.quarter
    bought_kw = market.position.baseline_kw.get(quarter, 0.0)
    called_kw = market.position.activation_kw.get(quarter, 0.0)
    schedule = market.schedules.get(moment.local(moment.now).date())
    steps = cite(moment, schedule, f"The bids bought {bought_kw:,.1f} kW for this quarter-hour.")
    clause = f"the aggregator bought {bought_kw:,.1f} kW for this quarter-hour"
    if called_kw:
        change = f"{abs(called_kw):,.1f} kW {'less' if called_kw < 0 else 'more'}"
        steps += cite(moment, market.calls.get(quarter), f"Reserve is called: draw {change}.")
        clause += f" and was called to draw {change} as reserve"
    fleet_kw = sum(moment.site_kw[company] for company in moment.scenario.market_companies)
    if not is_charging:
        clause += f". Other cars draw {fleet_kw:,.1f} kW, and this one can wait"
    return Finding("reserve" if called_kw and (called_kw > 0) == is_charging else "bid", clause, steps)
