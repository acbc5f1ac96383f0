"""Each tariff site's bill, beside that of a plain load balancer and the least with hindsight."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fleetvpp.agents.recorder.ledger import Key, Ledger
from fleetvpp.optimizers.bills.balancer import balance
from fleetvpp.optimizers.bills.hindsight import is_too_large
from fleetvpp.optimizers.bills.problem import Charged, PastCars, PastSite, UnsolvedError
from fleetvpp.protocol import billing
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, energy_by_quarter, quarter_start
from fleetvpp.protocol.scenario.tariff import TariffConfig


def bill_summary(ledger: Ledger, short_kwh: Mapping[Key, float]) -> dict[str, Any]:
    sites = {
        name: site.tariff for name, site in ledger.scenario.sbvpp.items() if site.tariff and ledger.quarters
    }
    bills = {name: SiteBill(ledger, name, tariff, short_kwh).summary() for name, tariff in sites.items()}
    return {"bills": bills} if bills else {}


class SiteBill:
    """The yardsticks owe each car what it got in the run's time, and what it lacked when it left."""

    def __init__(
        self, ledger: Ledger, name: str, tariff: TariffConfig, short_kwh: Mapping[Key, float]
    ) -> None:
        self._ledger = ledger
        self._name = name
        self._notes: list[str] = []
        scenario = ledger.scenario
        quarters = ledger.quarters
        start = quarter_start(quarters.start)
        if tariff.peak_period(start, scenario.zone)[0] > scenario.starts_at:
            tariff = tariff.model_copy(update={"peak_so_far_kw": 0.0})
        self._tariff = tariff
        edges = (start, quarter_start(quarters.stop))
        if tariff.peak_per_kw and any(tariff.peak_period(edge, scenario.zone)[0] != edge for edge in edges):
            self._notes.append("The peak is charged in full for a month or year that the run covers in part.")
        prices = ledger.bills.price_per_mwh[name].over(quarters)
        building_kw = ledger.bills.building_kw[name].over(quarters)
        if (unpriced := np.isnan(prices)).any() and tariff.uses_day_ahead:
            stand_in = "0" if unpriced.all() else "the mean of the others"
            self._notes.append(f"{unpriced.sum() / 4:g} h have no published price, and count at {stand_in}.")
        if (unread := np.isnan(building_kw)).any() and not unread.all():
            self._notes.append(f"{unread.sum() / 4:g} h have no reading of the building, which counts as 0.")
        self._prices = np.nan_to_num(prices, nan=0.0 if unpriced.all() else float(np.nanmean(prices)))
        cars, self._as_run, fixed_kwh = self._metered(short_kwh)
        terms = (tariff, quarters, scenario.zone)
        self.site = PastSite(
            cars=cars,
            limit_kw=scenario.sbvpp[name].limit_kw,
            other_kw=np.nan_to_num(building_kw) + fixed_kwh / QUARTER_H,
            import_per_kwh=billing.import_per_kwh(*terms, self._prices),
            export_per_kwh=billing.export_per_kwh_at(*terms, self._prices),
            months=billing.peak_periods(tariff.model_copy(update={"peak_per_kw_year": 0.0}), *terms[1:]),
            peak_per_kw=tariff.peak_per_kw,
            peak_so_far_kw=tariff.peak_so_far_kw,
            peak_periods=billing.peak_periods(*terms),
            peak_windows=billing.peak_windows(*terms),
            peak_window_h=tariff.peak_quarters * QUARTER_H,
        )

    def _metered(self, short_kwh: Mapping[Key, float]) -> tuple[PastCars, Charged, billing.Floats]:
        """The cars and what they drew, and by quarter the energy of stays that no yardstick can move."""
        ledger = self._ledger
        start = quarter_start(ledger.quarters.start)
        end = quarter_start(ledger.quarters.stop)
        discharged = ledger.discharged_kwh()
        sessions = {
            key[1]: session
            for key, session in ledger.sessions.items()
            if key[0] == self._name
            and key not in discharged
            and session.arrival < end
            and session.departure > start
        }
        need_kwh = defaultdict(float, {own: short_kwh.get((self._name, own), 0.0) for own in sessions})
        lacked_kwh = sum(need_kwh.values())
        kwh = np.zeros((2, len(ledger.quarters)))
        for reading in ledger.readings[self._name].between(start, end):
            need_kwh[reading.session_id] += reading.power_kw * reading.hours
            for quarter, part_kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                kwh[int(reading.session_id in sessions), quarter - ledger.quarters.start] += part_kwh
        rows = [
            (
                (max(s.arrival, start) - start) / HOUR,
                (min(s.departure, end) - start) / HOUR,
                need_kwh[own],
                s.max_power_kw,
            )
            for own, s in sessions.items()
            if need_kwh[own] > 0
        ]
        return PastCars(*np.array(rows).reshape(-1, 4).T), Charged(kwh[1], lacked_kwh), kwh[0]

    def priced(self, charged: Charged) -> dict[str, float]:
        other_kwh = self.site.other_kw * QUARTER_H
        ledger = self._ledger
        bill = billing.bill(
            self._tariff, ledger.quarters, ledger.scenario.zone, self._prices, other_kwh + charged.kwh
        )
        solar_kwh = float(np.clip(-other_kwh, 0, charged.kwh).sum())
        figures = {
            "total": bill.total,
            **asdict(bill),
            "solar_to_cars_kwh": solar_kwh,
            "short_kwh": charged.short_kwh,
        }
        return {key: round(value, 3) for key, value in figures.items()}

    def summary(self) -> dict[str, Any]:
        bills = {"run": self.priced(self._as_run), "no_cars": self.priced(Charged(0 * self._as_run.kwh, 0.0))}
        if is_too_large(self.site):
            self._notes.append("There are too many stays to work out a load balancer's bill and the least.")
        elif len(self.site.cars.need_kwh):
            bills["balancer"] = self.priced(balance(self.site))
            try:
                bills["hindsight"] = self.priced(self._ledger.bills.hindsight[self._name].charge(self.site))
            except UnsolvedError as error:
                self._notes.append(f"The least bill is left out, since {error}.")
        return {
            "currency": self._tariff.currency,
            "limit_kw": self.site.limit_kw,
            **bills,
            "notes": self._notes,
        }
