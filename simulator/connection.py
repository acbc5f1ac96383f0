"""A vehicle at a charger: the power that flows under a profile, and what the charger can tell of the car."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Stretch, clip
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.scenario.cars import Car

SHORTEST_FLOW = timedelta(microseconds=10)


class Flow(NamedTuple):
    start: datetime
    end: datetime
    offered_kw: float
    power_kw: float
    drawn_kwh: float  # The connection's, at the end.


class Appetite(Model):
    """What a charger has seen of its car."""

    is_full: bool = False
    takes_kw: float | None = None


class Sighting(Model):
    time: datetime
    offered_kw: float
    appetite: Appetite


class Connection(Model):
    session_id: str
    room_kwh: float
    max_power_kw: float
    metered_until: datetime
    drawn_kwh: float = 0.0
    departure: datetime | None = None  # Set if the vehicle leaves by itself.
    # A discharge counts against `drawn_kwh` with the energy that it takes to refill.
    depth_kwh: float = 0.0  # How far below full it lets itself be discharged.
    round_trip: float = 1.0
    # The rest is unused for an ideal car.
    car: Car | None = None
    recent_orders: list[Stretch] = []  # As far back as its delay.
    appetite: Appetite | None = None  # As last reported.
    next_sighting: Sighting | None = None

    def flows(self, profile: Sequence[Stretch], until: datetime | None = None) -> Iterator[Flow]:
        """What would flow from `metered_until` on. It changes nothing."""
        drawn_kwh = self.drawn_kwh
        orders = clip(profile, self.metered_until, until)
        for begins, end, ordered_kw in self._followed(orders):
            start = max(begins, self.metered_until)
            while start < end:
                offered_kw, power_kw, gain_kw, most_h = self._rates(ordered_kw, drawn_kwh)
                stop = end if most_h >= (end - start) / HOUR else start + timedelta(hours=most_h)
                if stop - start < SHORTEST_FLOW:
                    break
                drawn_kwh += gain_kw * ((stop - start).total_seconds() / 3600)
                yield Flow(start, stop, offered_kw, power_kw, drawn_kwh)
                start = stop

    def _rates(self, ordered_kw: float, drawn_kwh: float) -> tuple[float, float, float, float]:
        """The power offered, what flows, what that adds to `drawn_kwh` in an hour, and for how many hours."""
        offered_kw = ordered_kw
        most_kw = self.max_power_kw
        left_kwh = self.room_kwh - drawn_kwh
        if self.car and ordered_kw > 0:
            offered_kw = self.car.offered_kw(ordered_kw)
            most_kw, left_kwh = self.car.appetite(left_kwh)
        power_kw = max(-most_kw * bool(self.depth_kwh), min(offered_kw, most_kw))
        if not power_kw:
            return offered_kw, 0.0, 0.0, 0.0
        if power_kw > 0:
            return offered_kw, power_kw, power_kw, max(0.0, left_kwh / power_kw)
        gain_kw = power_kw / self.round_trip
        return offered_kw, power_kw, gain_kw, max(0.0, (self.room_kwh - self.depth_kwh - drawn_kwh) / gain_kw)

    def _followed(self, orders: list[Stretch]) -> Iterator[tuple[datetime, datetime, float]]:
        """A slow car charges at the lowest order of the last `delay_s`, so only a raise comes late.

        A real car is slow to come down too, but a gateway raises the others only once it has. The site's
        total is then no higher than here, where the whole wait falls on the raise.
        """
        delay = timedelta(seconds=self.car.delay_s) if self.car else None
        earlier: list[tuple[datetime, float]] = []  # When each order or pause ended, and its power.
        for order in (*self.recent_orders, *orders):
            start = order.start
            if delay:
                if not earlier or earlier[-1][0] < start:
                    earlier.append((start, 0.0))
                earlier = [(end, power_kw) for end, power_kw in earlier if end + delay > start]
                for number, (ended, _) in enumerate(earlier):
                    lowest_kw = max(0.0, min(power_kw for _, power_kw in earlier[number:]))
                    end = min(order.end, ended + delay)
                    yield start, end, min(order.power_kw, lowest_kw)
                    start = end
                earlier.append((order.end, order.power_kw))
            yield start, order.end, order.power_kw

    def remember(self, profile: Sequence[Stretch], now: datetime) -> None:
        """Keeps the orders that a slow car is still answering, before `metered_until` moves to now."""
        if self.car and self.car.delay_s:
            orders = self.recent_orders + clip(profile, self.metered_until, now)
            self.recent_orders = clip(orders, since=now - timedelta(seconds=self.car.delay_s))

    def foresee(self, profile: Sequence[Stretch]) -> None:
        """Finds when the charger will next have news of its car."""
        known = self.appetite or Appetite()
        self.next_sighting = next((s for s in self._sightings(profile, known) if s.appetite != known), None)

    def _sightings(self, profile: Sequence[Stretch], known: Appetite) -> Iterator[Sighting]:
        if (car := self.car) is None:
            return

        def sighting(time: datetime, offered_kw: float, drawn_kwh: float) -> Sighting:
            wanted_kw, _ = car.appetite(self.room_kwh - drawn_kwh)
            enough_kw = car.least_order_kw(wanted_kw)
            takes_kw = known.takes_kw
            # That a car wants less shows only once it is offered more.
            if min(offered_kw, car.rated_kw) > wanted_kw + 1e-6:
                takes_kw = enough_kw
            if not wanted_kw or (takes_kw and (takes_kw < enough_kw or takes_kw >= car.rated_kw)):
                takes_kw = None
            appetite = Appetite(is_full=not wanted_kw, takes_kw=takes_kw)
            return Sighting(time=time, offered_kw=offered_kw, appetite=appetite)

        drawn_kwh = self.drawn_kwh
        yield sighting(self.metered_until, 0.0, drawn_kwh)
        for flow in self.flows(profile):
            yield sighting(flow.start, flow.offered_kw, drawn_kwh)
            drawn_kwh = flow.drawn_kwh
            yield sighting(flow.end, 0.0, drawn_kwh)
