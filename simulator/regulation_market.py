"""A system operator that takes all regulation capacity at its own price, and sends a signal."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta
from itertools import count

import numpy as np

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.market import (
    AwardedCapacity,
    RegulationAward,
    RegulationBid,
    RegulationSignal,
)
from fleetvpp.protocol.messages.outside import RegulationCall
from fleetvpp.protocol.quarters import DAY, HOUR, quarter_of
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.markets import SimulatedRegulation
from fleetvpp.simulator.market import check_day_ahead_gate

# The signal forgets its past in about this time, and sums to nearly nothing over an hour.
MEMORY = timedelta(minutes=7)


def regulation_calls(config: SimulatedRegulation, since: datetime, seed: int) -> Iterator[RegulationCall]:
    """Without end. Each way, the mean call is `call_ratio` of the capacity, but for clipping at all of it."""
    rng, step = np.random.default_rng(seed), timedelta(minutes=config.step_minutes)
    # Noise is filtered twice: it decays, and loses its mean over the last hour.
    decay = np.exp(-np.arange(HOUR // step) * (step / MEMORY))
    less_mean = np.eye(1, len(decay))[0] - 1 / len(decay)
    response = np.convolve(decay, less_mean)
    # The positive part of a normal variable averages its deviation over the root of 2 pi.
    response *= config.call_ratio * np.sqrt(2 * np.pi) / np.linalg.norm(response)
    noise = rng.normal(size=len(response) - 1)
    for day in count():
        noise = np.concatenate((noise[1 - len(response) :], rng.normal(size=DAY // step)))
        for number, share in enumerate(np.convolve(noise, response, "valid").clip(-1, 1).round(4).tolist()):
            time = since + day * DAY + number * step
            yield RegulationCall(time=time, end=time + step, share=share)


class RegulationMarket(Model):
    bids: dict[date, RegulationBid] = {}
    awarded_kw: dict[int, float] = {}  # by quarter

    def take_bid(self, bid: RegulationBid, now: datetime, scenario: Scenario) -> None:
        check_day_ahead_gate(bid.day, now, scenario)
        self.bids[bid.day] = bid

    def award(self, day: date, now: datetime, scenario: Scenario) -> RegulationAward | None:
        bid, config = self.bids.pop(day, None), scenario.simulator.regulation
        if bid is None or config is None:
            return None
        self.awarded_kw = {
            quarter: kw for quarter, kw in self.awarded_kw.items() if quarter >= quarter_of(now)
        }
        self.awarded_kw |= {quarter_of(point.time): point.capacity_kw for point in bid.points}
        prices = (config.capacity_per_mwh[point.time.astimezone(scenario.zone).hour] for point in bid.points)
        points = [
            AwardedCapacity(**dict(point), price_per_mwh=price)
            for point, price in zip(bid.points, prices, strict=True)
        ]
        return RegulationAward(day=day, points=points)

    def signal(self, call: RegulationCall) -> RegulationSignal | None:
        if power_kw := round(call.share * self.awarded_kw.get(quarter_of(call.time), 0.0), 3):
            return RegulationSignal(start=call.time, end=call.end, power_kw=power_kw)
        return None
