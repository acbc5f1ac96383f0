"""Fits the market's wishes under site and feeder limits. Times are whole seconds.

The limit comes first, then the drivers' needs, then the market. Where the limit leaves drivers
short, each lacks a share of their need in inverse proportion to their priority, as far as their
stays overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints

DONE_KWH = 1e-6
# A shortfall smaller than this is rounding.
SHORTFALL_KWH = 1e-3
# Cars that have yet to come are taken to need this many times the highest load seen so far.
PEAK_MARGIN = 1.25
# How often power is shared anew among cars that all fall short.
TURN_S = 900

VOLTS = 230.0
MOST_SINGLE_PHASE_KW = 7.4

Profile = list[tuple[int, int, float]]  # start, end, kW


class Demands(NamedTuple):
    """Each wants `low_kw` from now until `full_from_s`, and then all of `power_kw`."""

    now_s: int
    low_kw: Floats
    full_from_s: Ints
    departure_s: Ints
    left_kwh: Floats
    power_kw: Floats
    min_power_kw: Floats
    claim_kwh: Floats  # Its whole need over its priority: shortfalls are shared in this proportion.
    drawn_kw: Floats | None = None  # Where given, those that are charging already keep their place.

    def full_from(self, wished_s: Ints | int) -> "Demands":
        """Full power from the time wished, or sooner where the driver's need requires it."""
        spare_kwh = self.power_kw * (self.departure_s - self.now_s) / 3600 - self.left_kwh
        wait_s = np.floor(3600 * (spare_kwh + DONE_KWH / 2) / np.maximum(self.power_kw - self.low_kw, 1e-9))
        full_from_s = np.maximum(self.now_s, np.minimum(wished_s, self.now_s + wait_s))
        return self._replace(full_from_s=np.minimum(full_from_s, self.departure_s).astype(np.int64))


class Limit(NamedTuple):
    """`limit_kw[i]` holds for the `members` together from `from_s[i]` on. The first is not in the future."""

    members: Flags
    from_s: Ints
    limit_kw: Floats
    # Of the same chargers, from a day's history or more: all at once, and their highest load on arrival.
    capacity_kw: float = np.inf
    peak_kw: float = np.inf

    def less_newcomers(self) -> "Limit":
        """What the cars now present can count on later."""
        spare_kw = np.maximum(0, self.limit_kw - PEAK_MARGIN * self.peak_kw)
        return self._replace(limit_kw=np.where(self.limit_kw >= self.capacity_kw, np.inf, spare_kw))

    def at(self, time_s: Ints | int) -> Floats:
        return np.asarray(self.limit_kw[np.searchsorted(self.from_s, time_s, side="right") - 1])


def least_power_kw(power_kw: Floats, min_current_a: float) -> Floats:
    """A charger is taken to use three phases if one could not carry its power."""
    phases = np.where(power_kw > MOST_SINGLE_PHASE_KW, 3, 1)
    return np.asarray(np.minimum(power_kw, phases * VOLTS * min_current_a / 1000))


def plan_site(wishes: Demands, hold_until_s: int, limits: Sequence[Limit]) -> list[Profile]:
    """Profiles that keep the limits, which are given from the narrowest to the widest.

    The wishes hold only until `hold_until_s`, and only for a car that could still be filled beside
    those that have yet to come. The others charge now.
    """
    if hold_until_s <= wishes.now_s:
        return share_site(wishes.full_from(wishes.now_s), limits)[0]
    tighter = [limit.less_newcomers() for limit in limits]
    lazy = wishes.full_from(
        np.where(wishes.full_from_s < hold_until_s, wishes.full_from_s, wishes.departure_s)
    )
    if _fits(lazy, limits) and _fits(lazy, tighter, since_s=hold_until_s):
        return share_site(lazy, limits)[0]
    held = wishes.full_from(np.minimum(wishes.full_from_s, hold_until_s))
    at_risk = share_site(held, tighter)[1] > SHORTFALL_KWH
    return share_site(held.full_from(np.where(at_risk, wishes.now_s, held.full_from_s)), limits)[0]


def share_site(demands: Demands, limits: Sequence[Limit]) -> tuple[list[Profile], Floats]:
    """Each demand's profile, and the energy that the limits keep from it."""
    if _fits(demands, limits):
        parts = (zip(*(column.tolist() for column in part), strict=True) for part in _stretches(demands))
        return [
            _joined([s for s in pair if s[1] > s[0] and s[2] > 0]) for pair in zip(*parts, strict=True)
        ], np.zeros(len(demands.left_kwh))
    profiles, left_kwh = _take_turns(demands, limits)
    unreachable_kwh = demands.left_kwh - demands.power_kw * (demands.departure_s - demands.now_s) / 3600
    return profiles, np.maximum(left_kwh - np.maximum(unreachable_kwh, 0), 0)


def _seconds_to_charge(energy_kwh: Floats, power_kw: Floats) -> Ints:
    """Rounded up: a car stops by itself when it is full."""
    seconds = np.ceil(3600 * (energy_kwh - DONE_KWH / 2) / np.maximum(power_kw, 1e-9))
    return np.asarray(np.maximum(seconds, 0).astype(np.int64))


def _stretches(demands: Demands) -> list[tuple[Ints, Ints, Floats]]:
    now_s = np.full(len(demands.left_kwh), demands.now_s)
    low_end_s = np.minimum(demands.full_from_s, now_s + _seconds_to_charge(demands.left_kwh, demands.low_kw))
    rest_kwh = demands.left_kwh - demands.low_kw * (low_end_s - now_s) / 3600
    end_s = np.minimum(
        demands.departure_s, demands.full_from_s + _seconds_to_charge(rest_kwh, demands.power_kw)
    )
    return [(now_s, low_end_s, demands.low_kw), (demands.full_from_s, end_s, demands.power_kw)]


def _joined(profile: Profile) -> Profile:
    if len(profile) == 2 and profile[0][1:] == (profile[1][0], profile[1][2]):
        return [(profile[0][0], *profile[1][1:])]
    return profile


def _fits(demands: Demands, limits: Sequence[Limit], since_s: int | None = None) -> bool:
    start_s, end_s, power_kw = map(np.concatenate, zip(*_stretches(demands), strict=True))
    since_s = since_s or demands.now_s
    for limit in limits:
        counted_kw = power_kw * np.tile(limit.members, 2)
        moments_s = np.maximum(np.concatenate((start_s, end_s, limit.from_s)), since_s)
        times_s, place = np.unique(moments_s, return_inverse=True)
        changes_kw = np.concatenate((counted_kw, -counted_kw, np.zeros(len(limit.from_s))))
        if (np.cumsum(np.bincount(place, changes_kw)) > limit.at(times_s) + 1e-9).any():
            return False
    return True


def _take_turns(demands: Demands, limits: Sequence[Limit]) -> tuple[list[Profile], Floats]:
    left_kwh, power_kw, now_s = demands.left_kwh.copy(), demands.power_kw, demands.now_s
    profiles: list[Profile] = [[] for _ in left_kwh]
    drawn_kw: Floats = np.zeros(len(left_kwh))
    is_charging = drawn_kw > 0 if demands.drawn_kw is None else demands.drawn_kw > 0
    since_s = np.zeros(len(left_kwh), np.int64)
    fixed_s = np.unique(
        np.concatenate((demands.full_from_s, demands.departure_s, *(x.from_s for x in limits)))
    )
    while True:
        unfinished = (left_kwh > DONE_KWH) & (demands.departure_s > now_s)
        slack_s = demands.departure_s - now_s - _seconds_to_charge(left_kwh, power_kw)
        wanted_kw: Floats = unfinished.astype(np.float64) * np.where(
            (demands.full_from_s <= now_s) | (slack_s <= 0), power_kw, demands.low_kw
        )
        given_kw = wanted_kw.copy()
        for limit in limits:
            here = np.flatnonzero(limit.members & (given_kw > 0))
            if given_kw[here].sum() > (limit_kw := float(limit.at(now_s))) + 1e-9:
                given_kw[here] = _ration(
                    demands, here, given_kw[here], slack_s[here], is_charging[here], limit_kw
                )
        for index in np.flatnonzero(given_kw != drawn_kw):
            if drawn_kw[index] > 0:
                profiles[index].append((int(since_s[index]), now_s, float(drawn_kw[index])))
            since_s[index] = now_s
        drawn_kw, is_charging = given_kw, given_kw > 0
        if not unfinished.any():
            return profiles, left_kwh

        held_back = unfinished & (drawn_kw < power_kw)
        # Until its slack is used up, at the rate at which it falls behind full power.
        lasts_s = np.ceil(slack_s[held_back] / (1 - drawn_kw[held_back] / power_kw[held_back]))
        step_s = min(
            fixed_s[np.searchsorted(fixed_s, now_s, side="right")] - now_s,
            _seconds_to_charge(left_kwh[is_charging], drawn_kw[is_charging]).min(initial=2**40),
            np.where(lasts_s > 0, lasts_s, TURN_S).min(initial=2**40),
        )
        left_kwh -= drawn_kw * int(step_s) / 3600
        now_s += int(step_s)


def _ration(
    demands: Demands, here: Ints, wanted_kw: Floats, slack_s: Ints, is_charging: Flags, limit_kw: float
) -> Floats:
    """Power goes first to cars that cannot wait, then to those charging, then by least slack."""
    pressed, min_kw = slack_s <= 0, demands.min_power_kw[here]
    given_kw = np.zeros(len(here))
    if wanted_kw[pressed].sum() <= limit_kw:
        order = np.lexsort((slack_s, ~is_charging, ~pressed))
        ahead_kw = np.cumsum(wanted_kw[order]) - wanted_kw[order]
        given_kw[order] = np.clip(_whole_watts(limit_kw - ahead_kw), 0, wanted_kw[order])
        return np.where(given_kw >= min_kw, given_kw, 0.0)

    # What each would lack after this turn, with no power at all.
    lack_kw = demands.power_kw[here] * (TURN_S - slack_s) / TURN_S
    claim_kwh = demands.claim_kwh[here]
    queue = np.flatnonzero(pressed)[np.argsort(-(lack_kw / claim_kwh)[pressed], kind="stable")]
    # Those for whom not even the minimum current is left wait, and come first at a later turn.
    sharing = queue[np.cumsum(min_kw[queue]) <= limit_kw + 1e-9]
    low, high = 0.0, float((lack_kw / claim_kwh).max())
    given_kw[sharing] = min_kw[sharing]
    for _ in range(40):
        level = (low + high) / 2
        trial_kw = np.clip(_whole_watts(lack_kw - level * claim_kwh), min_kw, wanted_kw)[sharing]
        if trial_kw.sum() <= limit_kw:
            given_kw[sharing], high = trial_kw, level
        else:
            low = level
    return given_kw


def _whole_watts(power_kw: Floats) -> Floats:
    return np.floor(power_kw * 1000 + 1e-6) / 1000
