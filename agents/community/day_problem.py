"""Turns a community's prices and members into the optimiser's numbers."""

from collections.abc import Iterator

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community.assignment import SLACK_KWH, fits_limit
from fleetvpp.optimizers.community.problem import Battery, Fleet, Participant, Request, Store, Tariff, Unit
from fleetvpp.protocol.community import (
    CommunityPrices,
    DaySteps,
    Member,
    MemberStorage,
    RentalRequest,
    RentalVehicle,
)


def _array(profile: list[float] | None, steps: DaySteps) -> Floats:
    return np.array(steps.spread(profile or [0.0]), float)


def tariff_of(prices: CommunityPrices, steps: DaySteps) -> Tariff:
    steps.check(prices)
    return Tariff(
        hours=np.array(steps.hours),
        import_per_kwh=_array(prices.import_per_kwh, steps),
        export_per_kwh=_array(prices.export_per_kwh, steps),
        peak_per_kw=prices.peak_per_kw,
        reserve_per_kw=prices.reserve_per_kw,
        fee_per_kwh=prices.community_fee_per_kwh,
    )


def participant_of(member: Member, steps: DaySteps) -> Participant:
    """Its units are the loads, then the generators. A `ValueError` names the key that no plan could meet."""
    steps.check(member)
    stores = tuple(_store(storage) for storage in member.storage)
    fleet = Fleet(
        vehicles=tuple(_battery(vehicle) for vehicle in member.vehicles),
        requests=tuple(_request(request, steps) for request in member.requests),
        limit_kw=_array(member.charging_limit_kw, steps) if member.charging_limit_kw else None,
    )
    hours = np.array(steps.hours)
    for key, batteries in (("storage", stores), ("vehicles", fleet.vehicles)):
        for number, b in enumerate(batteries, 1):
            if b.final_kwh > b.initial_kwh + b.charge_kw * b.efficiency * hours.sum() + SLACK_KWH:
                raise ValueError(f"{key}[{number}].final_kwh: a whole day of charging does not reach it")
    if not fits_limit(fleet, {}, hours):
        raise ValueError("charging_limit_kw: the vehicles cannot reach their final_kwh under it")
    return Participant(tuple(_units(member, steps)), stores, fleet)


def _units(member: Member, steps: DaySteps) -> Iterator[Unit]:
    for load in member.loads:
        kw = _array(load.kw, steps)
        yield Unit(kw, kw * load.sheddable_share, _array(load.shed_cost_per_kwh, steps))
    for generator in member.generators:
        fixed_kw, cost_per_kwh = _array(generator.kw, steps), _array(generator.cost_per_kwh, steps)
        fixed_cost = float(fixed_kw @ (cost_per_kwh * steps.hours))
        yield Unit(-fixed_kw, _array(generator.max_kw, steps), cost_per_kwh, fixed_cost)


def _request(given: RentalRequest, steps: DaySteps) -> Request:
    away = steps.touched(*steps.span(given))
    return Request(away.start, away.stop, given.energy_kwh)


def _battery(given: RentalVehicle | MemberStorage) -> Battery:
    """To the optimiser, a battery is only the part above `min_kwh`."""
    capacity, initial, final = (
        kwh - given.min_kwh for kwh in (given.battery_kwh, given.starts_with_kwh, given.ends_with_kwh)
    )
    return Battery(capacity, given.max_charge_kw, given.efficiency, initial, final)


def _store(given: MemberStorage) -> Store:
    return Store(
        **vars(_battery(given)),
        discharge_kw=given.max_charge_kw if given.max_discharge_kw is None else given.max_discharge_kw,
        discharge_efficiency=given.discharge_efficiency or given.efficiency,
        cost_per_kwh=given.cost_per_kwh,
    )
