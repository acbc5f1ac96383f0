"""A site's day in EMHASS, as a yardstick for the scheduler. Each car is one of its deferrable loads."""

import json
import logging
from importlib.resources import files

import numpy as np
import pandas as pd
from emhass.optimization import Optimization

from fleetvpp.optimizers.charging.problem import Problem
from fleetvpp.protocol.quarters import QUARTER_S


class Emhass:
    """It builds its model for the first plan, and keeps it for later plans of the same cars."""

    def __init__(self, problem: Problem, quarters: int, limit_kw: float, gap: float | None) -> None:
        """`gap` is how far from the optimum its solver may stop; None leaves its default."""
        self._problem = problem
        self._times_s = QUARTER_S * np.arange(quarters)
        cars = problem.cars
        defaults = json.loads(files("emhass").joinpath("data/config_defaults.json").read_text())
        # Its settings by load have two entries each.
        by_load = [key for key, value in defaults.items() if isinstance(value, list) and len(value) == 2]
        settings = defaults | {key: defaults[key][:1] * len(cars) for key in by_load}
        settings |= {
            "optimization_time_step": pd.Timedelta(seconds=QUARTER_S),
            "time_zone": "UTC",
            "num_threads": 1,
            "number_of_deferrable_loads": len(cars),
            "nominal_power_of_deferrable_loads": (1000 * cars["max_kw"]).tolist(),
            "minimum_power_of_deferrable_loads": (1000 * cars["min_kw"]).tolist(),
            "treat_deferrable_load_as_semi_cont": [False] * len(cars),
            "operating_hours_of_each_deferrable_load": (cars["left_kwh"] / cars["max_kw"]).tolist(),
            "start_timesteps_of_each_deferrable_load": (cars["arrival_s"] // QUARTER_S).tolist(),
            "end_timesteps_of_each_deferrable_load": (cars["departure_s"] // QUARTER_S).tolist(),
            "maximum_power_from_grid": 1000 * limit_kw,
            "maximum_power_to_grid": 1000 * limit_kw,
            "capacity_cost_per_kw": problem.prices.peak.per_kw,
        }
        if gap is not None:
            settings["lp_solver_mip_rel_gap"] = gap
        logger = logging.getLogger("emhass")
        self._model = Optimization(
            settings, settings, settings, "buy", "sell", "profit", {}, logger, num_timesteps=quarters
        )

    def plan_kw(self) -> np.ndarray:
        """By car and quarter-hour."""
        prices = self._problem.prices
        building_w = 1000 * prices.building_kw.at(self._times_s)
        buy = prices.import_per_kwh.at(self._times_s)
        sell = prices.export_per_kwh.at(self._times_s)
        table = pd.DataFrame({"buy": buy, "sell": sell}, pd.to_datetime(self._times_s, unit="s", utc=True))
        result = self._model.perform_optimization(
            table,
            p_pv=np.maximum(0, -building_w),
            p_load=np.maximum(0, building_w),
            unit_load_cost=buy,
            unit_prod_price=sell,
            current_period_peak=1000 * prices.peak.free_kw,
        )
        if "P_deferrable0" not in result:
            raise SystemExit(f"EMHASS found no plan: {self._model.optim_status}")
        if self._model.optim_status != "Optimal":
            print(f"  EMHASS ended with: {self._model.optim_status}")
        return np.array([result[f"P_deferrable{car}"] for car in range(len(self._problem.cars))]) / 1000
