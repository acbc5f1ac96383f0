"""summary.json: a run's figures, all from the meters and the vehicles' reports."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from itertools import chain
from typing import Any

import numpy as np

from fleetvpp.agents.aggregator.position import PERSISTENCE_QUARTERS, Position, series
from fleetvpp.agents.recorder.bills import bill_summary
from fleetvpp.agents.recorder.ledger import Key, Ledger
from fleetvpp.agents.recorder.markets import market_summary, wear_cost
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.optimizers.settlement import Account, lost_rentals
from fleetvpp.protocol.messages.charging_slots import Slot
from fleetvpp.protocol.messages.devices import Stretch, energy_of
from fleetvpp.protocol.messages.grid import Restriction
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, quarter_start

SUMMARY_VERSION = 1


def summarise(ledger: Ledger, short_kwh: Mapping[Key, float]) -> dict[str, Any]:
    scenario, quarters = ledger.scenario, ledger.quarters
    start, end = quarter_start(quarters.start), quarter_start(quarters.stop)
    account = ledger.position.account(quarters, scenario.market)
    by_persistence = _on_arrival_position(ledger, []).account(quarters, scenario.market)
    vans = [key for key in ledger.sessions if key[0] in ledger.market_companies and ledger.is_van(key)]
    on_arrival = (
        _on_arrival_position(ledger, vans).account(quarters, scenario.market) if vans else by_persistence
    )
    # Energy that is only put off past the end, or withheld, is no saving: it is charged at the mean price.
    mean_price_per_kwh = series(ledger.position.price_per_mwh, quarters).sum() / max(1, len(quarters)) / 1000
    deferred_kwh = on_arrival.energy_kwh - account.energy_kwh + sum(ledger.losses_kwh(start, end).values())
    deferred_cost = deferred_kwh * mean_price_per_kwh
    lost = _lost_rentals(ledger, short_kwh)
    cost = account.total_cost + deferred_cost + lost + wear_cost(ledger, start, end)
    saving = 100 * (on_arrival.total_cost - cost) / (abs(on_arrival.total_cost) or np.nan)
    seconds = ledger.decision_seconds or [0.0]
    return {
        "version": SUMMARY_VERSION,
        "scenario": scenario.name,
        "start": scenario.local_text(start),
        "end": scenario.local_text(end),
        "complete": ledger.span is not None or end == scenario.ends_at,
        "imbalance_percent": _rounded(account.imbalance_percent),
        "on_arrival_imbalance_percent": _rounded(by_persistence.imbalance_percent),
        "activated_kwh": _rounded(account.activated_kwh),
        "cost_saving_percent": _rounded(saving),
        "account": _account(account),
        "deferred": {"energy_kwh": _rounded(deferred_kwh), "cost": _rounded(deferred_cost)},
        "lost_rentals": _rounded(lost),
        "on_arrival_account": _account(on_arrival),
        **market_summary(ledger, start, end),
        "sessions": _sessions(ledger, short_kwh, start, end),
        "depots": {company: _depot(ledger, company, start, end) for company in ledger.setup.depots},
        "public_charging": _public_charging(ledger, start, end),
        "restrictions": [
            _restriction(ledger, cap)
            for cap in ledger.restrictions.values()
            if cap.start < end and cap.end > start
        ],
        **ledger.community.summary(),
        **bill_summary(ledger, short_kwh),
        "prioritiser_runs": dict(ledger.prioritisations),
        "set_aside": ledger.set_aside,
        "decision_seconds": {"mean": round(sum(seconds) / len(seconds), 6), "max": max(seconds)},
        "agents": [
            {"name": n, "role": role, "pid": ledger.pids[n]}
            for n, role in scenario.roles.items()
            if n in ledger.pids
        ],
        "assumptions": ledger.setup.assumptions,
    }


def peak_kw(stretches: Iterable[Stretch]) -> float:
    changes = sorted(change for s in stretches for change in ((s.start, s.power_kw), (s.end, -s.power_kw)))
    return float(np.cumsum([0.0, *(change_kw for _, change_kw in changes)]).max())


def _rounded(value: float | None) -> float | None:
    return None if value is None or np.isnan(value) else round(value, 3)


def _account(account: Account) -> dict[str, float | None]:
    return {
        key: _rounded(value)
        for key, value in (*account._asdict().items(), ("total_cost", account.total_cost))
    }


def _on_arrival_position(ledger: Ledger, vans: Iterable[Key]) -> Position:
    """The same sessions charged on arrival, against a baseline of the load two days before.

    These vans have no load before the start, so for two days they are taken to be forecast without error.
    """
    quarters = range(ledger.quarters.start - PERSISTENCE_QUARTERS, ledger.quarters.stop)
    traded = [key for key in ledger.sessions if key[0] in ledger.market_companies]
    all_kwh = _on_arrival_kwh(ledger, traded, quarters)
    vans_kwh = _on_arrival_kwh(ledger, vans, quarters)
    baseline_kwh = all_kwh[:-PERSISTENCE_QUARTERS].copy()
    first_days = slice(min(PERSISTENCE_QUARTERS, len(baseline_kwh)))
    baseline_kwh[first_days] += vans_kwh[PERSISTENCE_QUARTERS:][first_days] - vans_kwh[first_days]
    return Position(
        baseline_kw=dict(zip(ledger.quarters, (baseline_kwh / QUARTER_H).tolist(), strict=True)),
        price_per_mwh=ledger.position.price_per_mwh,
        metered_kwh=dict(zip(quarters, all_kwh.tolist(), strict=True)),
    )


def _on_arrival_kwh(ledger: Ledger, keys: Iterable[Key], quarters: range) -> Floats:
    origin, cars = quarter_start(quarters.start), ledger.scenario.simulator.cars
    sessions = (ledger.sessions[key] for key in keys)
    rows = [((s.arrival - origin) / HOUR, cars.reachable_kwh(s), s.max_power_kw) for s in sessions]
    arrival_h, kwh, kw = np.array(rows).reshape(-1, 3).T
    return energy_by_step(arrival_h, arrival_h + kwh / kw, kw, len(quarters))


def _lost_rentals(ledger: Ledger, short_kwh: Mapping[Key, float]) -> float:
    """Only carsharing has them, and only beyond those of charging on arrival."""
    fleets = ledger.scenario.simulator.fleets
    rented = [key for key in short_kwh if key[0] in fleets and fleets[key[0]].carsharing_vehicles]
    sessions = [ledger.sessions[key] for key in rented]
    on_arrival_lack_kwh = np.array(
        [s.energy_kwh - ledger.scenario.simulator.cars.reachable_kwh(s) for s in sessions]
    )
    lack_kwh = on_arrival_lack_kwh + [short_kwh[key] for key in rented]
    price_per_min = ledger.scenario.market.rental_price_per_min
    return lost_rentals(lack_kwh, price_per_min) - lost_rentals(on_arrival_lack_kwh, price_per_min)


def _sessions(
    ledger: Ledger, short_kwh: Mapping[Key, float], start: datetime, end: datetime
) -> dict[str, Any]:
    arrived = {key: session for key, session in ledger.sessions.items() if start <= session.arrival < end}
    return {
        "arrived": len(arrived),
        "wanted_kwh": _rounded(sum(session.energy_kwh for session in arrived.values())),
        "still_plugged": sum(
            session.departure > end or ledger.real_sessions.get(key, False)
            for key, session in arrived.items()
        ),
        "left_short": len(short_kwh),
        "short_kwh": _rounded(sum(short_kwh.values())),
    }


def _depot(ledger: Ledger, company: str, start: datetime, end: datetime) -> dict[str, Any]:
    own_ids = ledger.setup.depots[company].resource_ids  # It may have rental cars too.
    reports = [report for report in ledger.vehicle_reports[company] if report.vehicle_id in own_ids]
    departed, returned, stranded = (
        {str(report.route_id) for report in reports if report.event == event}
        for event in ("departed", "returned", "stranded")
    )
    routes = ledger.routes[company].values()
    listed = (route.route_id for route in routes if start < route.latest_end and route.earliest_start < end)
    due = dict.fromkeys([*listed, *sorted(departed)])
    unserved = ledger.plans[company].unserved if company in ledger.plans else {}
    return {
        "routes": len(due),
        "driven": len(returned - stranded - set(unserved)),
        "under_way": len(departed - returned),
        "stranded": sorted(stranded),
        "unserved": {route_id: unserved[route_id] for route_id in due if route_id in unserved},
        "energy_kwh": _rounded(energy_of(ledger.readings[company].between(start, end))),
    }


def _public_charging(ledger: Ledger, start: datetime, end: datetime) -> dict[str, Any]:
    """Guests at a company's plugs count here too."""
    slots = [answer for answer in ledger.slots.values() if isinstance(answer, Slot)]
    public = (part for dvpp in ledger.scenario.dvpp for part in ledger.readings[dvpp].between(start, end))
    guests = (
        part
        for slot in slots
        if slot.owner in ledger.setup.depots
        for part in ledger.readings[slot.owner].between(max(start, slot.start), min(end, slot.end))
        if part.charger_id == slot.plug_id
    )
    return {
        "slots": len(slots),
        "refused": {
            f"{holder}/{request_id}": answer.reason
            for (holder, request_id), answer in ledger.slots.items()
            if not isinstance(answer, Slot)
        },
        "energy_kwh": _rounded(energy_of(chain(public, guests))),
    }


def _restriction(ledger: Ledger, cap: Restriction) -> dict[str, Any]:
    metered = (part for readings in ledger.readings.values() for part in readings.between(cap.start, cap.end))
    return {
        "start": ledger.scenario.local_text(cap.start),
        "end": ledger.scenario.local_text(cap.end),
        "limit_kw": cap.limit_kw,
        "peak_kw": _rounded(peak_kw(metered)),
    }
