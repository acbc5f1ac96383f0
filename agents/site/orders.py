"""Poses the site's stays, room and wishes to the scheduler, and orders the chargers by its answer."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from fleetvpp.agents.site.stay import LAST_PRIORITY, Stay
from fleetvpp.optimizers.charging.problem import CAR, STRETCH, Cars, Stretches, least_power_kw
from fleetvpp.protocol.messages.devices import EndDeviceControl, Stretch, clip, energy_of
from fleetvpp.protocol.quarters import HOUR, at_second

# At a real charger, a profile that has moved less than this is not sent again.
DEAD_BAND = timedelta(seconds=45)
# A real charger's profile that ends this soon is checked against the meter.
ENDS_SOON = timedelta(minutes=2)
STANDING = timedelta(days=30)
ANY_PAUSES = 10**6
TRICKLE_A = 6


class Wish(NamedTuple):
    """How a market or a plan wants a stay to charge. Until `hold_s` it is to wait outside the stretches."""

    hold_s: int
    stretches: Sequence[tuple[int, int, float]] = ()

    @classmethod
    def of(cls, stretches: Sequence[Stretch], hold: datetime) -> "Wish":
        return cls(
            seconds(hold), [(seconds(s.start), seconds(s.end), s.power_kw) for s in stretches if s.power_kw]
        )


NO_WISH = Wish(hold_s=0)


def seconds(moment: datetime) -> int:
    return int(moment.timestamp())


def posed(
    stays: Sequence[Stay], wishes: Sequence[Wish], now: datetime, min_current_a: float, max_pauses: int | None
) -> tuple[Cars, Stretches]:
    most_pauses = ANY_PAUSES if max_pauses is None else max_pauses
    cars = np.array(
        [_row(stay, wish, now, most_pauses) for stay, wish in zip(stays, wishes, strict=True)], CAR
    )
    # A plan has settled its own powers, which must add up as planned.
    has_minimum = [stay.need is None or stay.need.plan is None for stay in stays]
    cars["min_kw"] = least_power_kw(cars["max_kw"], min_current_a) * has_minimum
    now_s = seconds(now)
    stretches = [
        (number, max(start_s, now_s), end_s, power_kw)
        for number, wish in enumerate(wishes)
        for start_s, end_s, power_kw in wish.stretches
        if end_s > now_s
    ]
    return cars, np.array(stretches, STRETCH)


def _row(stay: Stay, wish: Wish, now: datetime, max_pauses: int) -> tuple[float, ...]:
    session, need, left_kwh = stay.session, stay.need, stay.left_kwh(now)
    # Without slack it comes first under a limit too.
    departure = full_at(stay, now) if stay.is_urgent else session.departure
    due = min(departure, need.due or departure) if need else departure
    firm_kwh = (
        max(0.0, left_kwh - max(0.0, need.energy_kwh - need.firm_kwh)) if need and need.firm_kwh else 0.0
    )
    pauses, drawn_kw = stay.pauses_and_power_kw(now)
    return (
        seconds(session.arrival),
        seconds(due),
        seconds(departure),
        wish.hold_s,
        left_kwh,
        firm_kwh,
        _spare_kwh(stay, now),
        max(session.energy_kwh, left_kwh) / session.priority,
        session.max_power_kw,
        0.0,
        stay.round_trip,
        max_pauses - pauses,
        drawn_kw,
    )


def _spare_kwh(stay: Stay, now: datetime) -> float:
    """A car that goes on past its need may raise the peak only by a trickle, in case the need was a guess."""
    session = stay.session
    if session.priority != LAST_PRIORITY or stay.need is None:
        return 0.0
    trickle_kw = 0.0 if stay.is_planned else float(least_power_kw(np.array(session.max_power_kw), TRICKLE_A))
    reachable_kwh = min(stay.left_kwh(now), session.max_power_kw * ((session.departure - now) / HOUR))
    return max(0.0, reachable_kwh - trickle_kw * ((session.departure - now) / HOUR))


def full_at(stay: Stay, now: datetime) -> datetime:
    """When full power from now on would meet its need, but in a quarter-hour at the soonest."""
    hours = min(1e4, max(0.25, stay.left_kwh(now) / stay.session.max_power_kw))
    return min(stay.session.departure, at_second(np.ceil((now + hours * HOUR).timestamp())))


def profiles_of(
    stretches: Stretches, cars: Cars, now: datetime, always: Sequence[bool]
) -> list[list[Stretch]]:
    """What begins only after a car's hold is a fallback, and is ordered if it comes to that, or `always`."""
    profiles: list[list[Stretch]] = [[] for _ in cars]
    is_wanted = np.asarray(always, np.bool_) | (cars["hold_s"] <= seconds(now))
    is_wanted[stretches["car"][stretches["start_s"] < cars["hold_s"][stretches["car"]]]] = True
    for car, start_s, end_s, power_kw in stretches[is_wanted[stretches["car"]]].tolist():
        profiles[car].append(Stretch(start=at_second(start_s), end=at_second(end_s), power_kw=power_kw))
    return profiles


def order(stay: Stay, profile: list[Stretch], now: datetime, even_if_same: bool) -> EndDeviceControl | None:
    """Takes the profile down as ordered. Returns None if the charger has as good as that already."""
    ordered = clip(stay.profile, since=now) if stay.profile else []
    if now.microsecond:  # A schedule begins on the full second, whose first part is already counted.
        profile = clip(profile, since=now)
    if not even_if_same and (profile == ordered or (stay.is_real and _is_near(profile, ordered))):
        return None
    stay.order(now, profile)
    if stay.yields:
        profile = [Stretch(start=now, end=now + STANDING, power_kw=stay.rated_kw)]
    session = stay.session
    return EndDeviceControl(
        charger_id=session.charger_id,
        session_id=session.session_id,
        profile=profile,
        yields=stay.yields or None,
        is_met=(stay.is_real and stay.has_exact_need_met) or None,
    )


def _is_near(profile: list[Stretch], ordered: list[Stretch]) -> bool:
    return len(profile) == len(ordered) and all(
        abs(new.power_kw - old.power_kw) < 0.1
        and max(abs(new.start - old.start), abs(new.end - old.end)) < DEAD_BAND
        for new, old in zip(profile, ordered, strict=True)
    )


def ends_short(stay: Stay, now: datetime) -> bool:
    """Whether its profile is about to run out while the meter lags behind it."""
    rest = clip(stay.profile, since=now)
    if not rest or not now + ENDS_SOON >= rest[-1].end < stay.session.departure:
        return False
    return stay.left_kwh(now) - energy_of(rest) > stay.session.max_power_kw * (DEAD_BAND / HOUR)
