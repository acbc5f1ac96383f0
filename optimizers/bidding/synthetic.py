"""Made-up problems of any size, around the paper's fleet of 1,000 cars (Eq. 64)."""

import numpy as np

from fleetvpp.optimizers.bidding.problem import Curve, Fleet, Problem, Risk, Scenario

PREMIUM_PER_MWH = {"day_ahead": 0.0, "adjustment": 3.0, "balancing": 8.0}


def synthetic_problem(periods: int, scenarios: int, seed: int, steps: int = 5, beta: float = 0.0) -> Problem:
    """Up to 25 periods are hours from midnight, and more are quarter-hours."""
    random = np.random.default_rng(seed)
    period_h = 1.0 if periods <= 25 else 0.25
    hour = np.arange(periods) * period_h % 24
    usual_price = 44 - 8 * np.cos(2 * np.pi * (hour - 3) / 24)
    rate_mwh = 4 * period_h

    def curve(price: float) -> Curve:
        upto_mwh = np.cumsum(random.uniform(0.5, 1.5, steps))
        prices = price + np.cumsum(random.uniform(0.2, 1.8, steps)) * 10 / steps
        upto_mwh *= rate_mwh / upto_mwh[-1]
        return list(zip(upto_mwh.round(3).tolist(), prices.round(2).tolist(), strict=True))

    def day() -> Scenario:
        level = usual_price + random.normal(0, 3)
        curves = {
            market: [curve(price) for price in level + premium + random.normal(0, 5, periods)]
            for market, premium in PREMIUM_PER_MWH.items()
        }
        return Scenario.model_validate({"probability": 1 / scenarios, **curves})

    fleet = Fleet(
        max_rate_mwh=rate_mwh,
        charge_efficiency=0.93,
        discharge_efficiency=0.93,
        max_mwh=12,
        initial_mwh=6,
        final_mwh=6,
        driving_mwh=(np.where((hour >= 7) & (hour < 21), 1.2, 0.3) * period_h).tolist(),
    )
    return Problem(
        period_minutes=round(60 * period_h),
        fleet=fleet,
        sell_price=50,
        degradation_per_mwh=4,
        risk=Risk(beta=beta),
        scenarios=[day() for _ in range(scenarios)],
    )
