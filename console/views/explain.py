"""Answers "why is this car not charging?" for a charger, a vehicle, a session or a route."""

from collections.abc import Iterator
from datetime import datetime
from difflib import get_close_matches
from typing import Literal, NamedTuple

from pydantic import Field

from fleetvpp.console.views.causes import Cause, Finding, Step
from fleetvpp.console.views.chargers import ChargerView, charger_view
from fleetvpp.console.views.moment import NOTICEABLE_KWH, Flow, Moment, NotFoundError
from fleetvpp.console.views.why_plan import closure_finding, route_finding, slot_finding, vehicle_finding
from fleetvpp.console.views.why_session import device_finding, lending_finding, past_finding, session_finding
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.charging_slots import Slot

Kind = Literal["charger", "vehicle", "session", "route"]


class Match(NamedTuple):
    kind: Kind
    owner: str
    finding: Finding
    flow: Flow | None = None  # At the charger where it is.


class Explanation(Model):
    subject: str
    kind: Kind
    owner: str
    time: datetime
    is_charging: bool
    cause: Cause
    answer: str
    steps: list[Step] = Field(description="The messages that led to it, from cause to effect.")
    charger: ChargerView | None


def explain(moment: Moment, subject: str, owner: str | None = None) -> list[Explanation]:
    """One for each owner that uses the id, which may be written OWNER/ID."""
    matches = [match for match in _matches(moment, subject) if owner in (None, match.owner)]
    if not matches and owner is None and "/" in subject:
        prefix, _, rest = subject.partition("/")
        matches = [match for match in _matches(moment, rest) if match.owner == prefix]
    if not matches:
        near = get_close_matches(subject, _known_ids(moment), n=3, cutoff=0.7)
        hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
        when = moment.clock(moment.now)
        raise NotFoundError(f"No charger, vehicle, session or route is known as {subject!r} at {when}.{hint}")
    first_of_each = {match.owner: match for match in reversed(matches)}
    return [
        Explanation(
            subject=subject,
            kind=kind,
            owner=name,
            time=moment.local(moment.now),
            is_charging=finding.is_charging,
            cause=finding.cause,
            answer=finding.answer,
            steps=finding.steps,
            charger=charger_view(moment, flow) if flow else None,
        )
        for name, (kind, _, finding, flow) in sorted(first_of_each.items())
    ]


def _matches(moment: Moment, subject: str) -> Iterator[Match]:
    plant = moment.plant
    for (owner, charger_id), flow in moment.flows.items():
        if subject == charger_id:
            yield Match("charger", owner, _at_charger(moment, flow), flow)
    yield from _vehicles(moment, subject)
    for company, diary in plant.depots.items():
        if any(route.route_id == subject for route in diary.depot.routes):
            yield Match("route", company, route_finding(moment, company, subject))
    for owner in (*moment.scenario.sbvpp, *moment.scenario.dvpp):
        if stay := plant.charging.stays.get((owner, subject)):
            flow = moment.flows[owner, stay.charger_id]
            yield Match("session", owner, _at_charger(moment, flow), flow)
        elif stay := plant.charging.past.get((owner, subject)):
            yield Match("session", owner, past_finding(moment, stay))


def _vehicles(moment: Moment, vehicle_id: str) -> list[Match]:
    """By the best that is known of it: a depot's plan, the charger it is at, its slot, or its last stay."""
    plant = moment.plant
    flows = [
        moment.flows[s.owner, s.charger_id]
        for s in plant.charging.stays.values()
        if s.vehicle_id == vehicle_id
    ]
    companies = [
        n for n, d in plant.depots.items() if any(v.vehicle_id == vehicle_id for v in d.depot.vehicles)
    ]
    matches: list[Match] = []
    for company in companies:
        flow = next((f for f in flows if f.charger.owner == company or len(companies) == 1), None)
        finding = _at_charger(moment, flow) if flow else vehicle_finding(moment, company, vehicle_id)
        matches.append(Match("vehicle", company, finding, flow))
    if matches or flows:
        return matches or [
            Match("vehicle", flow.charger.owner, _at_charger(moment, flow), flow) for flow in flows
        ]
    for key, (requested_for, asked) in reversed(plant.requested_for.items()):
        if requested_for == vehicle_id and key in plant.slots:
            return [Match("vehicle", key[0], slot_finding(moment, *plant.slots[key], asked))]
    stays = (stay for stay in reversed(plant.charging.past.values()) if stay.vehicle_id == vehicle_id)
    return [Match("vehicle", last.owner, past_finding(moment, last))] if (last := next(stays, None)) else []


def _at_charger(moment: Moment, flow: Flow) -> Finding:
    finding, stay = _charging_or_not(moment, flow), flow.charger.stay
    if stay and stay.trip and flow.short_kwh > NOTICEABLE_KWH:
        lack = f"For {stay.trip.route_id} it will be at least {flow.short_kwh:,.1f} kWh short of the plan."
        return finding._replace(answer=f"{finding.answer} {lack}")
    return finding


def _charging_or_not(moment: Moment, flow: Flow) -> Finding:
    charger, stay, plant = flow.charger, flow.charger.stay, moment.plant
    owner = charger.owner
    if found := device_finding(moment, flow) or lending_finding(moment, flow):
        return found
    if stay is None:
        answer = "Nothing is plugged in."
        if (last := charger.last_stay) and last.left_at:
            answer += (
                f" The last vehicle left at {moment.clock(last.left_at)} with {last.metered_kwh:,.1f} kWh."
            )
        if start := next((s.start for s in charger.profile if s.start > moment.now), None):
            answer += f" Its next charge is planned for {moment.clock(start)}."
        return closure_finding(moment, owner, charger.charger_id) or Finding("unplugged", answer, [])
    slots = ((key, slot, header) for key, (slot, header) in plant.slots.items() if isinstance(slot, Slot))
    for key, slot, header in slots:
        if (slot.owner, slot.plug_id) == (owner, charger.charger_id) and slot.start <= moment.now < slot.end:
            asked = plant.requested_for.get(key)
            return slot_finding(moment, slot, header, asked.header if asked else None)
    if (diary := plant.depots.get(owner)) and not stay.hurried:
        planned = (
            c.vehicle_id
            for c in diary.charges
            if c.plug_id == charger.charger_id and c.start <= moment.now < c.end
        )
        vehicle_id = stay.vehicle_id or stay.planned_vehicle_id or next(planned, None)
        if vehicle_id and any(vehicle.vehicle_id == vehicle_id for vehicle in diary.depot.vehicles):
            found = vehicle_finding(moment, owner, vehicle_id)
            is_timed = moment.scenario.timing_of(owner) != "plan"
            if not is_timed and (_is_as_planned(flow, found) or not (charger.state or stay.need)):
                return found
    return session_finding(moment, flow, stay)


def _is_as_planned(flow: Flow, found: Finding) -> bool:
    """Real vans come late or early, and take other plugs."""
    return found.cause not in ("on_route", "unplugged", "charger") and found.is_charging == (
        flow.power_kw > 0
    )


def _known_ids(moment: Moment) -> list[str]:
    plant = moment.plant
    ids = {own_id for _, own_id in (*plant.charging.chargers, *plant.charging.stays)}
    ids |= {vehicle_id for vehicle_id, _ in plant.requested_for.values()}
    for diary in plant.depots.values():
        ids |= {vehicle.vehicle_id for vehicle in diary.depot.vehicles}
        ids |= {route.route_id for route in diary.depot.routes}
    return sorted(ids)
