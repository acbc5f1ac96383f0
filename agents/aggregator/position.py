"""The aggregator's market position: what was bought, called and metered in each quarter-hour."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.settlement import Account, settle
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.messages.market import Activation, Schedule, Trades
from fleetvpp.protocol.quarters import DAY_QUARTERS, QUARTER_H, drop_before, energy_by_quarter, quarter_of
from fleetvpp.protocol.scenario.levels import MarketConfig

# The paper's baseline is the load of two days before.
PERSISTENCE_QUARTERS = 2 * DAY_QUARTERS


def series(by_quarter: Mapping[int, float], quarters: range, missing: float = 0.0) -> Floats:
    return np.array([by_quarter.get(quarter, missing) for quarter in quarters], np.float64)


class Position(Model):
    baseline_kw: dict[int, float] = {}
    price_per_mwh: dict[int, float] = {}
    activation_kw: dict[int, float] = {}
    metered_kwh: dict[int, float] = {}
    # After the day-ahead market: market, kWh and price. They are in the baseline, and a sale is negative.
    trades: dict[int, list[tuple[str, float, float]]] = {}

    def take_schedule(self, schedule: Schedule, may_buy_later: bool = False) -> None:
        """A day with nothing awarded has prices, but no baseline to follow unless it may be bought later."""
        self.price_per_mwh |= {quarter_of(point.time): point.price_per_mwh for point in schedule.points}
        is_followed = may_buy_later or any(point.power_kw for point in schedule.points)
        for quarter, power_kw in ((quarter_of(point.time), point.power_kw) for point in schedule.points):
            if is_followed or quarter in self.trades:
                traded_kwh = sum(kwh for _, kwh, _ in self.trades.get(quarter, ()))
                self.baseline_kw[quarter] = power_kw + traded_kwh / QUARTER_H
            else:
                self.baseline_kw.pop(quarter, None)

    def take_trades(self, trades: Trades) -> None:
        for trade in trades.trades:
            power_kw = -trade.power_kw if trade.market == "sale" else trade.power_kw
            for quarter, kwh in energy_by_quarter(trade.start, trade.end, power_kw):
                self.baseline_kw[quarter] = round(self.baseline_kw.get(quarter, 0.0) + kwh / QUARTER_H, 6)
                self.trades.setdefault(quarter, []).append((trade.market, kwh, trade.price_per_mwh))

    def take_activation(self, activation: Activation) -> None:
        self.activation_kw[quarter_of(activation.time)] = activation.power_kw

    def pass_on(self, part: Activation) -> None:
        """A site on a tariff has been given this part of a call, which is then not the fleet's."""
        quarter = quarter_of(part.time)
        self.activation_kw[quarter] = round(self.activation_kw.get(quarter, 0.0) - part.power_kw, 6)

    def take_readings(self, readings: Iterable[Stretch]) -> None:
        for reading in readings:
            for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                self.metered_kwh[quarter] = self.metered_kwh.get(quarter, 0.0) + kwh

    def bought_kwh(self, quarters: range) -> float:
        """Net of sales."""
        return float(series(self.baseline_kw, quarters).sum()) * QUARTER_H

    def account(self, quarters: range, market: MarketConfig) -> Account:
        account = settle(
            series(self.metered_kwh, quarters),
            series(self.baseline_kw, quarters) * QUARTER_H,
            series(self.activation_kw, quarters) * QUARTER_H,
            series(self.price_per_mwh, quarters),
            market.imbalance_fee_per_mwh,
            market.reserve_price_per_mwh,
        )
        if not self.trades:
            return account
        return account._replace(energy_cost=sum(part["cost"] for part in self.by_market(quarters).values()))

    def dealings(self, quarter: int) -> Iterator[tuple[str, float, float]]:
        """Market, kWh and price of all that was metered. What no trade covers goes at the day-ahead price."""
        later, price_per_mwh = self.trades.get(quarter, []), self.price_per_mwh.get(quarter, 0.0)
        baseline_kwh = self.baseline_kw.get(quarter, 0.0) * QUARTER_H
        yield "day_ahead", baseline_kwh - sum(kwh for _, kwh, _ in later), price_per_mwh
        yield from later
        yield "deviation", self.metered_kwh.get(quarter, 0.0) - baseline_kwh, price_per_mwh

    def by_market(self, quarters: range) -> dict[str, dict[str, float]]:
        markets = ("day_ahead", "adjustment", "balancing", "sale", "deviation")
        totals = {market: {"energy_kwh": 0.0, "cost": 0.0} for market in markets}
        for market, kwh, price_per_mwh in (x for quarter in quarters for x in self.dealings(quarter)):
            totals[market]["energy_kwh"] += kwh
            totals[market]["cost"] += kwh * price_per_mwh / 1000
        return totals

    def forget(self, before: int) -> None:
        drop_before(
            before, self.baseline_kw, self.price_per_mwh, self.activation_kw, self.metered_kwh, self.trades
        )
