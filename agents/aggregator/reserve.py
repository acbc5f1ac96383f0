"""Pools the reserve of sites on a tariff with the fleet's, shares out each call, and keeps their accounts."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fleetvpp.agents.aggregator.position import series
from fleetvpp.agents.runtime.role import Role
from fleetvpp.optimizers.settlement import settle
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.messages.flexibility import ReserveBaseline
from fleetvpp.protocol.messages.market import Activation, ReserveBid, ReserveBidPoint
from fleetvpp.protocol.quarters import HOUR, QUARTER, QUARTER_H, drop_before, energy_by_quarter, quarter_of
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.levels import MarketConfig
from fleetvpp.protocol.scenario.names import AGGREGATOR


class ReserveBook(Model):
    """One site's reserve by quarter, as the site, the aggregator and the recorder each keep it."""

    offers: dict[int, ReserveBidPoint] = {}
    called_kw: dict[int, float] = {}  # Up is negative.
    baseline_kw: dict[int, float] = {}
    metered_kwh: dict[int, float] = {}

    def take(self, payload: ReserveBid | Activation | ReserveBaseline) -> None:
        if isinstance(payload, ReserveBid):
            self.offers |= {quarter_of(point.time): point for point in payload.points}
        else:
            table = self.called_kw if isinstance(payload, Activation) else self.baseline_kw
            table[quarter_of(payload.time)] = payload.power_kw

    def take_readings(self, readings: Iterable[Stretch]) -> None:
        for reading in readings:
            for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                if quarter in self.offers:
                    self.metered_kwh[quarter] = self.metered_kwh.get(quarter, 0.0) + kwh

    def account(self, quarters: range, market: MarketConfig) -> dict[str, float]:
        """Only called quarter-hours are settled. A call that got no baseline counts as missed."""
        called_kwh = series(self.called_kw, quarters) * QUARTER_H
        moved_kwh = (
            series(self.metered_kwh, quarters) - series(self.baseline_kw, quarters, np.nan) * QUARTER_H
        )
        moved_kwh = np.nan_to_num(moved_kwh) * (called_kwh != 0)
        zeros = np.zeros(len(quarters))
        fee_per_mwh, price_per_mwh = market.imbalance_fee_per_mwh, market.reserve_price_per_mwh
        account = settle(moved_kwh, zeros, called_kwh, zeros, fee_per_mwh, price_per_mwh)
        offers = [offer for quarter, offer in self.offers.items() if quarter in quarters]
        return {
            "offered_up_kwh": QUARTER_H * sum(offer.up_kw for offer in offers),
            "offered_down_kwh": QUARTER_H * sum(offer.down_kw for offer in offers),
            "activated_kwh": account.activated_kwh,
            "delivered_kwh": float(np.clip(moved_kwh * np.sign(called_kwh), 0, np.abs(called_kwh)).sum()),
            "imbalance_kwh": account.imbalance_kwh,
            "reserve_revenue": account.reserve_revenue,
            "imbalance_cost": account.imbalance_cost,
        }

    def forget(self, before: int) -> None:
        drop_before(before, self.offers, self.called_kw, self.baseline_kw, self.metered_kwh)


class ReservePool:
    """Part of the aggregator's role. The fleet that it times has a book too, under the aggregator's name."""

    def __init__(
        self, role: Role[Any], scenario: Scenario, books: Callable[[], dict[str, ReserveBook]]
    ) -> None:
        self._role = role
        self._scenario = scenario
        self._books = books
        self.companies = scenario.reserve_companies
        role.on(ReserveBid, self.companies, self._take_offer)
        role.on(ReserveBaseline, self.companies, lambda m: self.book(m.header.source).take(m.payload))

    def book(self, name: str) -> ReserveBook:
        return self._books().setdefault(name, ReserveBook())

    def _offers(self, quarter: int) -> dict[str, ReserveBidPoint]:
        books = ((name, self.book(name)) for name in (AGGREGATOR, *self.companies))
        return {name: book.offers[quarter] for name, book in books if quarter in book.offers}

    def _take_offer(self, message: Message[ReserveBid]) -> None:
        """One that was held up past its gate is not passed on, and so is never called."""
        closed_until = self._role.now + self._scenario.market.reserve_gate_hours * HOUR
        if points := [point for point in message.payload.points if point.time >= closed_until]:
            self.offer(message.header.source, ReserveBid(points=points))

    def offer(self, name: str, bid: ReserveBid) -> None:
        """The market gets the sum of all offers for a quarter-hour, which replaces the sum before."""
        self.book(name).take(bid)
        points = []
        for point in bid.points:
            offers = self._offers(quarter_of(point.time)).values()
            up_kw = round(sum(offer.up_kw for offer in offers), 3)
            down_kw = round(sum(offer.down_kw for offer in offers), 3)
            points.append(ReserveBidPoint(time=point.time, up_kw=up_kw, down_kw=down_kw))
        self._role.send(self._scenario.market_party, ReserveBid(points=points))

    def share_out(self, call: Activation) -> Activation:
        """Each site is called for the same share of its offer. Returns what is left for the fleet."""
        quarter, left_kw = quarter_of(call.time), call.power_kw
        offered_kw = {
            n: o.down_kw if call.power_kw > 0 else -o.up_kw for n, o in self._offers(quarter).items()
        }
        share = min(1.0, call.power_kw / (sum(offered_kw.values()) or np.inf))
        for company in self.companies:
            part = Activation(time=call.time, power_kw=round(share * offered_kw.get(company, 0.0), 6))
            if part.power_kw or quarter in self.book(company).called_kw:
                self.book(company).take(part)
                self._role.send(company, part, expires=call.time + QUARTER)
                left_kw = round(left_kw - part.power_kw, 6)
        return Activation(time=call.time, power_kw=left_kw)

    def accounts(self, quarters: range) -> dict[str, dict[str, float]]:
        return {name: self.book(name).account(quarters, self._scenario.market) for name in self.companies}
