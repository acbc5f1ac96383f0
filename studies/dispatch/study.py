"""The aggregator's decisions over many days, on arrays and without a bus.

The trading, the dispatch decision and the scheduler are those of the agents. Chargers are ideal,
as the simulator's are.
"""

import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.aggregator.trading import Trader
from fleetvpp.agents.open_session import rows_of
from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.charging.problem import (
    CAR,
    DONE_KWH,
    Cars,
    Problem,
    Steps,
    Stretches,
    least_power_kw,
    stretches_from,
)
from fleetvpp.optimizers.charging.scheduler import schedule
from fleetvpp.optimizers.dispatch.decision import SESSION, Orders, Policy, Sessions, Situation, decide
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.quarters import QUARTER_S, at_second
from fleetvpp.studies.dispatch.limited_group import LimitedGroup


class Counterparty(Protocol):
    position: Position

    def observe(self, arrival: datetime, energy_kwh: float) -> None: ...

    def publish(self, now: datetime, trader: Trader) -> None:
        """Tells the trader what is known by `now`, and no more."""

    def trade(self, now: datetime, trader: Trader, backlog_kwh: float) -> None: ...


@dataclass(frozen=True)
class Grid:
    feeder_kw: float = np.inf
    site_kw: Mapping[str, float] = field(default_factory=dict)
    min_current_a: float = 0.0


class Charging(NamedTuple):
    """Stretches of constant power, by session and time."""

    session: Ints
    start_s: Floats
    end_s: Floats
    power_kw: Floats


class Study:
    def __init__(
        self,
        sessions: Sequence[Session],
        sites: Sequence[str],
        grid: Grid,
        policy: Policy,
        seed: int,
        zone: ZoneInfo,
    ) -> None:
        """`sessions` are in order of arrival, and `sites` names the site of each."""
        self._policy, self._seed = policy, seed
        self._site_names = list(dict.fromkeys(sites))
        numbers = {name: number for number, name in enumerate(self._site_names)}
        self._site_kw = np.array([grid.site_kw.get(name, np.inf) for name in self._site_names])
        self._facts = np.array(rows_of(sessions)).reshape(-1, 4)
        self._arrival_s, self._departure_s, self._energy_kwh, self._power_kw = self._facts.T.copy()
        self._claim_kwh = self._energy_kwh / [session.priority for session in sessions]
        self._cars = np.zeros(len(sessions), SESSION)
        self._cars["left_kwh"], self._cars["power_kw"] = self._energy_kwh, self._power_kw
        self._cars["site"] = [numbers[name] for name in sites]
        self._cars["min_power_kw"] = least_power_kw(self._power_kw, grid.min_current_a)
        groups = [(self._cars["site"] == number, kw) for number, kw in enumerate(self._site_kw)]
        groups.append((np.ones(len(sessions), np.bool_), grid.feeder_kw))
        self._groups = [
            LimitedGroup(sessions, members, kw, zone) for members, kw in groups if np.isfinite(kw)
        ]
        self._arrived = 0
        self._present: Ints = np.zeros(0, np.int64)
        self._stretches: list[Charging] = []
        self.decision_seconds: list[float] = []
        self.on_decision: Callable[[Situation], None] = lambda _: None

    def run(
        self,
        trader: Trader,
        market: Counterparty,
        trade_from: int,
        quarters: range,
        on_quarter: Callable[[], None] = lambda: None,
    ) -> Charging:
        """Trading begins at `trade_from`. Sessions that arrive before `quarters` charge on arrival."""
        start_s = quarters.start * QUARTER_S
        for quarter in range(trade_from, quarters.start):
            market.publish(at_second(quarter * QUARTER_S), trader)
            self._admit(quarter * QUARTER_S, trader, market)
            market.trade(at_second(quarter * QUARTER_S), trader, 0.0)
        self._admit(start_s - 1e-3, trader, market)
        self._charge_on_arrival(start_s)
        for quarter in quarters:
            begin_s, end_s = quarter * QUARTER_S, (quarter + 1) * QUARTER_S
            inside = self._arrival_s[self._arrived : np.searchsorted(self._arrival_s, end_s)]
            moments_s, drawn_kwh = [*np.unique(np.append(inside, begin_s)).tolist(), end_s], 0.0
            market.publish(at_second(begin_s), trader)
            for now_s, until_s in pairwise(moments_s):
                began = time.perf_counter()
                self._admit(now_s, trader, market)
                if now_s == begin_s:
                    market.trade(at_second(now_s), trader, self._backlog_kwh(now_s))
                if len(self._present):
                    drawn_kwh += self._step(trader, now_s, until_s, drawn_kwh)
                self.decision_seconds.append(time.perf_counter() - began)
            on_quarter()
        return _merged(self._stretches)

    def _admit(self, now_s: float, trader: Trader, market: Counterparty) -> None:
        new = np.arange(self._arrived, np.searchsorted(self._arrival_s, now_s, side="right"))
        self._arrived += len(new)
        if len(new):
            for number in np.unique(self._cars["site"][new]):
                here = new[self._cars["site"][new] == number]
                trader.state.history.learn(self._site_names[number], self._facts[here], at_second(now_s))
            market.observe(at_second(self._arrival_s[new[0]]), self._on_arrival_kwh(new, np.inf).sum())
        present = np.concatenate((self._present, new))
        self._present = present[
            (self._departure_s[present] > now_s) & (self._cars["left_kwh"][present] > DONE_KWH)
        ]

    def _on_arrival_kwh(self, cars: Ints, until_s: float) -> Floats:
        hours = (np.minimum(self._departure_s[cars], until_s) - self._arrival_s[cars]) / 3600
        return np.asarray(np.minimum(self._energy_kwh[cars], self._power_kw[cars] * hours))

    def _backlog_kwh(self, now_s: float) -> float:
        delivered_kwh = self._energy_kwh[self._present] - self._cars["left_kwh"][self._present]
        return max(0.0, float((self._on_arrival_kwh(self._present, now_s) - delivered_kwh).sum()))

    def _charge_on_arrival(self, until_s: float) -> None:
        cars = self._present = self._present[self._departure_s[self._present] > until_s]
        self._draw(cars, self._arrival_s[cars], np.full(len(cars), float(until_s)), self._power_kw[cars])
        self._cars["is_fixed"][cars] = True

    def _step(self, trader: Trader, now_s: float, until_s: float, drawn_kwh: float) -> float:
        """Decides, charges until the next decision, and returns the energy drawn."""
        present, now = self._present, at_second(now_s)
        origin_s = now_s // QUARTER_S * QUARTER_S
        plugged = self._cars[present]
        plugged["arrival_h"] = (self._arrival_s[present] - origin_s) / 3600
        plugged["deadline_h"] = (self._departure_s[present] - origin_s) / 3600
        orders = self._orders(trader, now, plugged, drawn_kwh)
        self._cars["pauses"][present] += orders.pauses(plugged)
        begin_s = np.maximum(now_s, np.round(origin_s + orders.start_h * 3600, 6))
        if self._groups:
            cars, begin_s, end_s, power_kw = self._guarded(
                int(now_s), int(origin_s) + QUARTER_S, begin_s, orders
            )
        else:
            cars, end_s, power_kw = present, np.full(len(present), until_s), orders.power_kw
        if self._policy.control == "power":
            self._cars["is_charging"][present] = False
        return self._draw(cars, begin_s, np.minimum(end_s, until_s), power_kw)

    def _orders(self, trader: Trader, now: datetime, plugged: Sessions, drawn_kwh: float) -> Orders:
        window = trader.window(now)
        if window.start not in trader.state.position.baseline_kw:
            return Orders(np.zeros(len(plugged)), plugged["power_kw"])
        limit_kw = np.repeat(np.minimum(self._site_kw, 1e9)[:, None], len(window), axis=1)
        situation = trader.situation(now, plugged, drawn_kwh, self._site_names, limit_kw)
        self.on_decision(situation)
        return decide(situation, self._policy, zlib.crc32(f"{self._seed}/{now.timestamp()}".encode()))

    def _guarded(self, now_s: int, hold_s: int, begin_s: Floats, orders: Orders) -> Charging:
        """The orders as wishes to each site's scheduler, and what comes of them as wishes to the feeder's."""
        present, known = self._present, self._cars[self._present]
        cars = np.zeros(len(present), CAR)
        cars["due_s"] = cars["departure_s"] = self._departure_s[present]
        cars["left_kwh"], cars["claim_kwh"] = known["left_kwh"], self._claim_kwh[present]
        cars["max_kw"], cars["min_kw"] = known["power_kw"], known["min_power_kw"]
        cars["drawn_kw"], cars["hold_s"] = known["is_charging"] * known["power_kw"], hold_s
        stretches = stretches_from(
            np.arange(len(cars)), begin_s.astype(np.int64), cars["hold_s"], orders.power_kw
        )
        stretches = stretches[stretches["power_kw"] > 0]
        for group in self._groups:
            stretches = self._fitted(group, cars, stretches, now_s, Steps.constant(group.limit_kw))
        if len(self._groups) > 1 and self._groups[-1].members.all():
            # The feeder may have moved power to a site that cannot take it, so each keeps to the lower.
            for group in self._groups[:-1]:
                granted = stretches[group.members[present][stretches["car"]]]
                stretches = self._fitted(
                    group, cars, stretches, now_s, _room_kw(granted, group.limit_kw, hold_s)
                )
        stretches = stretches[stretches["start_s"] < hold_s]
        start_s, end_s = (stretches[key].astype(np.float64) for key in ("start_s", "end_s"))
        return Charging(present[stretches["car"]], start_s, end_s, stretches["power_kw"])

    def _fitted(
        self, group: LimitedGroup, cars: Cars, wishes: Stretches, now_s: int, room_kw: Steps
    ) -> Stretches:
        """The wishes, with those of the group's cars replaced by its schedule."""
        is_member = group.members[self._present]
        own = wishes[is_member[wishes["car"]] & (wishes["start_s"] < cars["hold_s"][wishes["car"]])]
        own["car"] = (np.cumsum(is_member) - 1)[own["car"]]
        fitted = schedule(
            Problem(now_s, cars[is_member], room_kw, own, group.newcomers(self._arrived, now_s))
        ).stretches
        fitted["car"] = np.flatnonzero(is_member)[fitted["car"]]
        stretches = np.concatenate((wishes[~is_member[wishes["car"]]], fitted))
        return stretches[np.argsort(stretches["car"], kind="stable")]

    def _draw(self, cars: Ints, begin_s: Floats, end_s: Floats, power_kw: Floats) -> float:
        """Each car stops when it is full or gone. Its stretches come in order of time."""
        end_s = np.minimum(end_s, self._departure_s[cars])
        used = (power_kw > 0) & (end_s > begin_s)
        cars, begin_s, end_s, power_kw = cars[used], begin_s[used], end_s[used], power_kw[used]
        offered_kwh = power_kw * (end_s - begin_s) / 3600
        before_kwh = np.cumsum(offered_kwh) - offered_kwh
        before_kwh -= before_kwh[np.searchsorted(cars, cars)]
        taken_kwh = np.clip(self._cars["left_kwh"][cars] - before_kwh, 0, offered_kwh)
        end_s = np.where(taken_kwh < offered_kwh, begin_s + 3600 * taken_kwh / power_kw, end_s)
        np.subtract.at(self._cars["left_kwh"], cars, taken_kwh)
        self._cars["is_charging"][cars] = True
        real = end_s - begin_s > 1e-5
        self._stretches.append(Charging(cars[real], begin_s[real], end_s[real], power_kw[real]))
        return float(taken_kwh.sum())


def _room_kw(granted: Stretches, limit_kw: float, until_s: int) -> Steps:
    """Until then no more than these stretches draw together, and never more than the limit."""
    from_s = np.unique(np.concatenate(([0, until_s], granted["start_s"], granted["end_s"])))
    from_s = from_s[from_s <= until_s]
    drawn_kw = ((granted["start_s"] <= from_s[:, None]) & (from_s[:, None] < granted["end_s"])) @ granted[
        "power_kw"
    ]
    return Steps(from_s, np.where(from_s < until_s, np.minimum(drawn_kw, limit_kw), limit_kw))


def _merged(parts: list[Charging]) -> Charging:
    session, start_s, end_s, power_kw = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((start_s, session))
    session, start_s, end_s, power_kw = session[order], start_s[order], end_s[order], power_kw[order]
    begins = np.ones(len(session), np.bool_)
    begins[1:] = (session[1:] != session[:-1]) | (start_s[1:] != end_s[:-1]) | (power_kw[1:] != power_kw[:-1])
    return Charging(session[begins], start_s[begins], end_s[np.roll(begins, -1)], power_kw[begins])
