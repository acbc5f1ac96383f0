"""What a person should look at, the most pressing first."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from functools import lru_cache
from itertools import chain
from typing import Literal

import numpy as np
from pydantic import Field

from fleetvpp.console.views.agents import silent_since
from fleetvpp.console.views.moment import DEVICE_FAULTS, NOTICEABLE_KWH, Moment
from fleetvpp.console.wording import counted, sentence
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.charging_slots import Refusal
from fleetvpp.protocol.messages.planning import WAITING
from fleetvpp.protocol.quarters import DAY, DAY_QUARTERS, HOUR, QUARTER, QUARTER_H, QUARTER_S, quarter_start

# Something that is over stays in the list this long.
RECENT = timedelta(hours=6)
# A quarter-hour's mean may pass a limit by this share before it counts; real meters are no better.
METER_TOLERANCE = 0.02

Kind = Literal[
    "silent_agent",
    "limit_exceeded",
    "stranded",
    "will_miss_departure",
    "site_short",
    "not_plugged_in",
    "unserved_route",
    "charger_fault",
    "refused_slot",
    "refused_charger",
    "left_short",
    "set_aside",
    "failing_feed",
]


class Concern(Model):
    kind: Kind
    urgent: bool
    owner: str | None = None
    subject: str | None = Field(default=None, description="The id to ask `explain` about.")
    title: str
    detail: str


class Attention(Model):
    total: int
    urgent: int
    concerns: list[Concern]


@lru_cache(maxsize=1)
def _concerns(moment: Moment) -> list[Concern]:
    sources = (
        _agents,
        _limits,
        _departures,
        _sites,
        _empty_plugs,
        _depots,
        _rentals,
        _chargers,
        _refusals,
        _left_short,
    )
    return sorted(chain.from_iterable(source(moment) for source in sources), key=lambda c: not c.urgent)


def attention(moment: Moment, limit: int = 50, offset: int = 0) -> Attention:
    concerns = _concerns(moment)
    urgent = sum(concern.urgent for concern in concerns)
    return Attention(total=len(concerns), urgent=urgent, concerns=concerns[offset : offset + limit])


def _agents(moment: Moment) -> Iterator[Concern]:
    for name in moment.scenario.roles:
        agent = moment.plant.agents[name]
        if since := silent_since(moment, name):
            detail = f"It has not answered since {moment.clock(since)}."
            if agent.missed_by:
                detail += f" {', '.join(agent.missed_by)} carried on under the last limits."
            yield Concern(
                kind="silent_agent", urgent=True, owner=name, title=f"{name} is silent", detail=detail
            )
        if (health := agent.feed_health) and health.fault:
            detail = f"Since {moment.clock(health.since)}: {health.fault}."
            yield Concern(kind="failing_feed", urgent=False, owner=name, title=f"{name} fails", detail=detail)
        if agent.last_set_aside and moment.now < agent.last_set_aside[0] + RECENT:
            time, reason = agent.last_set_aside
            title, detail = f"{name} set a message aside", f"At {moment.clock(time)}: {reason}."
            yield Concern(kind="set_aside", urgent=False, owner=name, title=title, detail=detail)


def _limits(moment: Moment) -> Iterator[Concern]:
    """By the last quarter-hour's meters. A restriction that began within it is judged from the next."""
    grid, quarter = moment.plant.grid, moment.quarter - 1
    drawn_kw = {point: kwh.get(quarter, 0.0) / QUARTER_H for point, kwh in grid.metered_kwh.items()}
    checks = [(point, kw, grid.capacity_kw.get(point, np.inf)) for point, kw in drawn_kw.items()]
    start, end = quarter_start(quarter), quarter_start(quarter + 1)
    for cap, header in grid.all_restrictions:
        if max(cap.start, header.timestamp) <= start and cap.end >= end:
            checks.append(("The plant", sum(drawn_kw.values()), cap.limit_kw))
    for who, kw, limit_kw in checks:
        if kw > limit_kw * (1 + METER_TOLERANCE) + 0.1:
            detail = (
                f"It drew {kw:,.1f} kW from {moment.clock(start)}, against a limit of {limit_kw:,.1f} kW."
            )
            yield Concern(kind="limit_exceeded", urgent=True, title=f"{who} passed its limit", detail=detail)


def _departures(moment: Moment) -> Iterator[Concern]:
    fleets = moment.scenario.simulator.fleets
    short = [flow for flow in moment.flows.values() if flow.short_kwh > NOTICEABLE_KWH]
    for flow in sorted(short, key=lambda flow: -flow.short_kwh):
        if not ((stay := flow.charger.stay) and (need := stay.need)):
            continue
        if flow.short_kwh <= stay.spare_kwh + NOTICEABLE_KWH:
            continue
        is_hopeless = flow.short_kwh < need.energy_kwh - need.reachable_kwh + NOTICEABLE_KWH
        # A shared car asks for a full battery whenever it parks, and nobody counts on that.
        if (
            is_hopeless
            and not stay.booked
            and stay.owner in fleets
            and fleets[stay.owner].carsharing_vehicles
        ):
            continue
        who = stay.vehicle_id or stay.planned_vehicle_id or f"The car at {stay.charger_id}"
        route = f" on {stay.trip.route_id}" if stay.trip else ""
        wanted = f"the {need.energy_kwh:,.1f} kWh planned" if stay.trip else f"{need.energy_kwh:,.1f} kWh"
        why = ", as its stay is too short even at full power" if is_hopeless else ""
        yield Concern(
            kind="will_miss_departure",
            urgent=True,
            owner=stay.owner,
            subject=stay.charger_id,
            title=f"{who} will not be ready",
            detail=f"It leaves{route} at {moment.clock(need.departure)}, at least {flow.short_kwh:,.1f} kWh"
            f" short of {wanted}{why}.",
        )


def _sites(moment: Moment) -> Iterator[Concern]:
    """Cars that could each be served alone, but not all together under their site's limit."""
    rows = defaultdict(list)
    for flow in moment.flows.values():
        stay = flow.charger.stay
        if stay and stay.need and not stay.is_guess and flow.status in ("waiting", "charging"):
            left_kwh = stay.need.energy_kwh - flow.delivered_kwh - max(flow.short_kwh, stay.spare_kwh)
            rows[stay.owner].append(
                (left_kwh, stay.need.max_power_kw, (stay.need.departure - moment.now) / HOUR)
            )
    quarters = range(moment.quarter, moment.quarter + DAY_QUARTERS)
    ends_h = ((np.array(quarters) + 1) * QUARTER_S - moment.now.timestamp()) / 3600
    for site, sessions in rows.items():
        left_kwh, power_kw, stay_h = np.array(sessions).T[:, :, None]
        due_kwh = np.maximum(0, left_kwh - power_kw * np.maximum(0, stay_h - ends_h)).sum(axis=0)
        limit_kw = np.array([moment.plant.grid.limit_kw(site, quarter) for quarter in quarters])
        lack_kwh = due_kwh - np.cumsum(limit_kw * np.diff(ends_h, prepend=0))
        if lack_kwh.max() > 10 * NOTICEABLE_KWH:
            by = quarter_start(quarters[int(lack_kwh.argmax())] + 1)
            yield Concern(
                kind="site_short",
                urgent=True,
                owner=site,
                title=f"Some cars at {site} will not be ready",
                detail=f"By {moment.clock(by)} they need {lack_kwh.max():,.1f} kWh more than its"
                " limit allows.",
            )


def _empty_plugs(moment: Moment) -> Iterator[Concern]:
    """A real van that has not come for the charge that its next route counts on."""
    charging, now = moment.plant.charging, moment.now
    for company, diary in moment.plant.depots.items():
        real = {c.charger_id: c for c in charging.chargers.values() if c.owner == company and c.state}
        trips = sorted(diary.trips, key=lambda trip: trip.start) if real else []
        left_at = {trip.vehicle_id: trip.start for trip in trips if trip.start <= now}
        ahead = {trip.vehicle_id: trip for trip in reversed(trips) if trip.start > now}
        stays = [stay for charger in real.values() for stay in (charger.stay, charger.last_stay) if stay]
        for charge in sorted(diary.charges, key=lambda charge: charge.start) if ahead else ():
            vehicle_id, plug_id = charge.vehicle_id, charge.plug_id
            is_due = left_at.get(vehicle_id, charge.start) <= charge.start < now - QUARTER
            if not (is_due and charge.power_kw > 0 and plug_id in real and vehicle_id in ahead):
                continue
            if moment.flows[company, plug_id].status == "silent":  # Nobody knows, and that is flagged.
                continue
            since = (stay for stay in stays if (stay.left_at or now) > charge.start)
            if not any(stay.charger_id == plug_id or stay.vehicle_id == vehicle_id for stay in since):
                trip = ahead.pop(vehicle_id)
                yield Concern(
                    kind="not_plugged_in",
                    urgent=True,
                    owner=company,
                    subject=vehicle_id,
                    title=f"{vehicle_id} has not been plugged in",
                    detail=f"It was to charge at {plug_id} from {moment.clock(charge.start)}, where no"
                    f" vehicle has been since. It leaves on {trip.route_id} at {moment.clock(trip.start)}.",
                )


def _depots(moment: Moment) -> Iterator[Concern]:
    for company, diary in moment.plant.depots.items():
        for vehicle_id, report in diary.stranded.items():
            if moment.now < report.time + RECENT:
                title, detail = (
                    f"{vehicle_id} ran flat",
                    f"On {report.route_id}, at {moment.clock(report.time)}.",
                )
                yield Concern(
                    kind="stranded",
                    urgent=True,
                    owner=company,
                    subject=vehicle_id,
                    title=title,
                    detail=detail,
                )
        for route in diary.depot.routes:
            reason = diary.unserved.get(route.route_id)
            if reason and reason != WAITING and moment.now < route.latest_end + DAY:
                yield Concern(
                    kind="unserved_route",
                    urgent=moment.now < route.latest_end,
                    owner=company,
                    subject=route.route_id,
                    title=f"Route {route.route_id} is not served",
                    detail=sentence(reason),
                )


def _rentals(moment: Moment) -> Iterator[Concern]:
    for company, unserved in moment.plant.unserved_rentals.items():
        for request, reason in unserved.items():
            title = f"Rental {request} at {company} is not served"
            yield Concern(
                kind="unserved_route", urgent=True, owner=company, title=title, detail=sentence(reason)
            )


def _chargers(moment: Moment) -> Iterator[Concern]:
    unseen = defaultdict(list)
    for (owner, charger_id), flow in moment.flows.items():
        state = flow.charger.state
        if state and state.condition == "unseen":
            unseen[owner].append(state)
        elif state and state.condition in DEVICE_FAULTS:
            title, detail = f"Charger {charger_id} is {flow.status}", sentence(state.reason)
            yield Concern(
                kind="charger_fault", urgent=True, owner=owner, subject=charger_id, title=title, detail=detail
            )
    for owner, (first, *others) in unseen.items():
        who = f"{first.charger_id} and {counted(len(others), 'other')}" if others else first.charger_id
        yield Concern(
            kind="charger_fault",
            urgent=False,
            owner=owner,
            subject=first.charger_id,
            title=f"Not yet connected at {owner}: {who}",
            detail=sentence(first.reason),
        )


def _refusals(moment: Moment) -> Iterator[Concern]:
    plant = moment.plant
    for key, (answer, header) in plant.slots.items():
        if isinstance(answer, Refusal) and moment.now < header.timestamp + RECENT:
            vehicle_id = asked.fact if (asked := plant.requested_for.get(key)) else answer.request_id
            title, detail = f"No public plug for {vehicle_id}", sentence(answer.reason)
            yield Concern(kind="refused_slot", urgent=False, subject=vehicle_id, title=title, detail=detail)
    for identity, (time, reason) in plant.refused_chargers.items():
        if moment.now < time + RECENT:
            title = f"Charger {identity} was turned away"
            yield Concern(kind="refused_charger", urgent=False, title=title, detail=sentence(reason))


def _left_short(moment: Moment) -> Iterator[Concern]:
    lacks = defaultdict(list)
    for stay in reversed(moment.plant.charging.past.values()):
        if stay.left_at is None or moment.now > stay.left_at + RECENT:
            break
        if stay.need is None or stay.is_guess or stay.said_full:
            continue
        lack_kwh = stay.reachable_kwh - stay.metered_kwh
        if min(lack_kwh, stay.need.energy_kwh - stay.spare_kwh - stay.metered_kwh) > NOTICEABLE_KWH:
            lacks[stay.owner].append((lack_kwh, stay.session_id))
    for owner, short in lacks.items():
        yield Concern(
            kind="left_short",
            urgent=False,
            owner=owner,
            subject=max(short)[1],
            title=f"{counted(len(short), 'car')} left {owner} short",
            detail=f"In the last {RECENT / HOUR:g} hours, with"
            f" {sum(kwh for kwh, _ in short):,.1f} kWh less than"
            " charging on arrival gives.",
        )
