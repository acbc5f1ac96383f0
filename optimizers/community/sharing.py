"""The upper level, and who pays for what. Tables have a row for each member and a column for each step."""

import math

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community.problem import TINY, Tariff

# No meter tells less than this from the plan.
ON_PLAN_KW = 1e-4


def share_gain(total_cost: float, alone: Floats) -> tuple[Floats, float | None]:
    """Each member's cost, and the relative gain that they all get (the paper's Eq. 20 to 22).

    At that programme's optimum every member's row is tight, so it has this closed form. A member whose cost
    alone is zero stays at zero. If that is true of all, there is no relative gain, and they share equally.
    """
    gain, weights = alone.sum() - total_cost, np.where(np.abs(alone) > TINY, np.abs(alone), 0)
    if not weights.any():
        return alone - gain / max(1, len(alone)), None
    return alone - gain * weights / weights.sum(), max(0.0, float(gain / weights.sum()))


def _traded_kw(tariff: Tariff, bought_kw: Floats, sold_kw: Floats) -> Floats:
    worthwhile = tariff.import_per_kwh - tariff.export_per_kwh > 2 * tariff.fee_per_kwh - 1e-12
    return np.minimum(bought_kw, sold_kw) * worthwhile


def _sides_kw(net_kw: Floats) -> tuple[Floats, Floats]:
    return np.maximum(net_kw, 0), np.maximum(-net_kw, 0)


def _parts(whole: Floats | float, weights: Floats) -> Floats:
    """Divides each step's whole among the members."""
    total = weights.sum(0)
    return np.asarray(whole * weights / np.where(total > 0, total, 1))


def community_kw(tariff: Tariff, net_kw: Floats) -> Floats:
    """What each buys from the others, or sells to them. The longer side is served in proportion."""
    bought_kw, sold_kw = _sides_kw(net_kw)
    traded_kw = _traded_kw(tariff, bought_kw.sum(0), sold_kw.sum(0))
    return _parts(traded_kw, bought_kw) - _parts(traded_kw, sold_kw)


def peak_kw(net_kw: Floats) -> float:
    return max(0.0, float(net_kw.sum(0).max()))


def _step_costs(tariff: Tariff, bought_kw: Floats, sold_kw: Floats) -> Floats:
    traded_kw = _traded_kw(tariff, bought_kw, sold_kw)
    grid = tariff.import_per_kwh * (bought_kw - traded_kw) - tariff.export_per_kwh * (sold_kw - traded_kw)
    return (grid + 2 * tariff.fee_per_kwh * traded_kw) * tariff.hours


def deviations_kw(planned_kw: Floats, metered_kw: Floats) -> Floats:
    return np.where(np.abs(metered_kw - planned_kw) > ON_PLAN_KW, metered_kw - planned_kw, 0)


def deviation_costs(tariff: Tariff, planned_kw: Floats, metered_kw: Floats) -> Floats:
    """Divides all that the meters add to the planned bill among those who left the plan.

    In each step, a member bears what its deviation would have cost had it been the only one. What the
    deviations cost or save only together is divided by their size. A higher peak falls on those who drew
    more when it was set, and a lower one is credited to those who drew less when it had been due.
    """
    off_kw = deviations_kw(planned_kw, metered_kw)
    metered_kw = planned_kw + off_kw
    (bought_kw, sold_kw), (really_bought_kw, really_sold_kw) = _sides_kw(planned_kw), _sides_kw(metered_kw)
    planned = _step_costs(tariff, bought_kw.sum(0), sold_kw.sum(0))
    all_kw = bought_kw.sum(0) + (really_bought_kw - bought_kw), sold_kw.sum(0) + (really_sold_kw - sold_kw)
    singly = _step_costs(tariff, *all_kw) - planned
    jointly = _step_costs(tariff, really_bought_kw.sum(0), really_sold_kw.sum(0)) - planned - singly.sum(0)

    rise_kw = peak_kw(metered_kw) - peak_kw(planned_kw)
    higher_kw = metered_kw if rise_kw > 0 else planned_kw
    at_peak = higher_kw.sum(0) > peak_kw(higher_kw) - ON_PLAN_KW
    causes_kw = np.maximum(0, np.sign(rise_kw) * off_kw[:, at_peak]).sum(1)
    costs: Floats = (singly + _parts(jointly, np.abs(off_kw))).sum(1)
    return costs + _parts(rise_kw * tariff.peak_per_kw, causes_kw)


def cents(amount: float) -> int:
    """Half a cent goes up, whichever side of it the solver's arithmetic has landed on."""
    return math.floor(round(amount * 100, 5) + 0.5)


def in_cents(amounts: Floats) -> list[int]:
    """Each is rounded up or down so that they add up to their rounded sum: the largest remainders go up."""
    exact = np.round(amounts * 100, 5)
    whole = np.floor(exact).astype(np.int64)
    whole[np.argsort(whole - exact, kind="stable")[: cents(float(amounts.sum())) - whole.sum()]] += 1
    return [int(amount) for amount in whole]
