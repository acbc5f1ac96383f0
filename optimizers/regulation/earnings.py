"""What one parked vehicle earns and costs (Eq. 6 to 14), and the capacity that it may offer (Eq. 23)."""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats

# Eq. 13: regulation cycles are shallow, so a battery bears three times its rated throughput.
SHALLOW_CYCLE_GAIN = 3


class Terms(NamedTuple):
    power_kw: float
    up_ratio: float  # Eq. 6: the energy called, as a share of capacity times time.
    down_ratio: float
    efficiency: float
    wear_per_kwh: float
    aggregator_factor: float  # The share of the spot price that reaches the fleet.


class Prices(NamedTuple):
    """For each clock hour."""

    capacity_per_mwh: Floats
    spot_per_mwh: Floats
    purchase_per_mwh: Floats


def wear_per_kwh(
    battery_kwh: float, cost_per_kwh: float, labour_cost: float, cycles: float, depth_of_discharge: float
) -> float:
    """Eq. 13."""
    lifetime_kwh = SHALLOW_CYCLE_GAIN * cycles * battery_kwh * depth_of_discharge
    return (battery_kwh * cost_per_kwh + labour_cost) / lifetime_kwh


def compensation(departure_probability: float) -> float:
    """Eq. 23: how much harder those that stay must work. An offer is the power divided by it."""
    return 1 + departure_probability / (1 - departure_probability)


def hours_by_clock_hour(start_h: float, hours: float) -> Floats:
    """How much of each clock hour a period covers. It may run past midnight."""
    edges = np.clip(np.arange(49.0), start_h, start_h + hours)
    covered: Floats = np.diff(edges).reshape(2, 24).sum(axis=0)
    return covered


def revenue(terms: Terms, prices: Prices, hours: Floats) -> float:
    """Eq. 7 and 8."""
    per_mwh = prices.capacity_per_mwh + terms.aggregator_factor * prices.spot_per_mwh * terms.up_ratio
    return float(terms.power_kw * hours @ per_mwh) / 1000


def cost(terms: Terms, prices: Prices, hours: Floats) -> float:
    """Eq. 9 to 12, and 14."""
    per_kwh = prices.purchase_per_mwh / 1000 / terms.efficiency + terms.wear_per_kwh
    return float(terms.power_kw * hours @ per_kwh) * (terms.up_ratio / terms.efficiency + terms.down_ratio)
