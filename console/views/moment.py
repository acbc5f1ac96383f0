"""The plant at one moment, with what several views need worked out once."""

from collections import defaultdict
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Literal, NamedTuple

from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.console.plant.charging import Charger, Key
from fleetvpp.console.plant.depot import DepotDiary
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.wording import clock_time
from fleetvpp.protocol.base import Period
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, QUARTER_S, quarter_of, quarter_start, quarters_of_day

# A driver does not notice less.
NOTICEABLE_KWH = 0.05

Phase = Literal["starting", "running", "paused", "finished", "stopped"]
OVER_PHASES = ("finished", "stopped")
Status = Literal[
    "silent",
    "faulted",
    "uncontrolled",
    "waiting",
    "charging",
    "discharging",
    "full",
    "out_of_service",
    "free",
]
DEVICE_FAULTS: dict[str, Status] = {
    "unseen": "silent",
    "silent": "silent",
    "faulted": "faulted",
    "uncontrolled": "uncontrolled",
}


class NotFoundError(LookupError):
    pass


class Flow(NamedTuple):
    """Meters report each quarter-hour, so what has flowed since is taken from the charger's orders."""

    charger: Charger
    status: Status
    power_kw: float = 0.0
    delivered_kwh: float = 0.0
    short_kwh: float = 0.0  # What it would still lack at its departure, at all the power that it may have.


class Moment:
    def __init__(
        self,
        plant: Plant,
        now: datetime,
        phase: Phase = "running",
        obstacle: str | None = None,
        trouble: str | None = None,
    ) -> None:
        self.plant, self.scenario, self.zone = plant, plant.scenario, plant.scenario.zone
        self.now, self.quarter, self.phase = now, quarter_of(now), phase
        self.obstacle = obstacle  # Why no action can be taken.
        self.trouble = trouble  # Why this is not the present.

    def local(self, time: datetime) -> datetime:
        return time.astimezone(self.zone)

    def clock(self, time: datetime) -> str:
        return clock_time(self.local(time), self.local(self.now).date())

    def span(self, period: Period) -> str:
        return f"from {self.clock(period.start)} to {self.clock(period.end)}"

    @property
    def is_over(self) -> bool:
        return self.phase in OVER_PHASES

    @property
    def today(self) -> date:
        """The scenario's first or last day, outside it."""
        end = self.plant.setup.ends_at
        now = min(self.now, end - timedelta(seconds=1)) if end else self.now
        return max(self.scenario.start, self.local(now).date())

    def quarters(self, day: date | None) -> range:
        return quarters_of_day(day or self.today, self.zone)

    def is_metered(self, quarter: int) -> bool:
        return quarter < self.quarter

    def requested_kw(self, quarter: int) -> float | None:
        position = self.plant.market.position
        if quarter not in position.baseline_kw:
            return None
        return position.baseline_kw[quarter] + position.activation_kw.get(quarter, 0.0)

    def diary(self, company: str) -> DepotDiary:
        if company not in self.plant.depots:
            raise NotFoundError(f"There is no depot named {company!r}.")
        return self.plant.depots[company]

    def closures(self, company: str, start: datetime, end: datetime) -> list[Unavailability]:
        situation = Situation(self.plant.depots[company].depot, self.zone, start, {})
        return list(situation.closures(start, end))

    @cached_property
    def closed(self) -> dict[Key, Unavailability]:
        """The depots' vehicles, drivers and plugs that are out of service now."""
        soon = self.now + timedelta(seconds=1)
        return {
            (company, closure.resource_id): closure
            for company in self.plant.depots
            for closure in self.closures(company, self.now, soon)
        }

    @cached_property
    def flows(self) -> dict[Key, Flow]:
        return {key: self._flow(key, charger) for key, charger in self.plant.charging.chargers.items()}

    @cached_property
    def site_kw(self) -> dict[str, float]:
        total: dict[str, float] = defaultdict(float)
        for flow in self.flows.values():
            total[flow.charger.site] += flow.power_kw
        return total

    def _flow(self, key: Key, charger: Charger) -> Flow:
        stay, state, now = charger.stay, charger.state, self.now
        fault = DEVICE_FAULTS.get(state.condition) if state else None
        if stay is None:
            return Flow(charger, fault or ("out_of_service" if key in self.closed else "free"))
        need, power_kw, delivered_kwh = stay.need, 0.0, stay.metered_kwh
        most_kw = need.max_power_kw if need else float("inf")
        if state and state.takes_kw:
            most_kw = min(most_kw, state.takes_kw)
        is_simulated = not (
            self.scenario.simulator.cars.are_ideal or self.scenario.has_real_chargers(charger.site)
        )
        if state and state.condition != "not_drawing" and is_simulated:
            state = (
                None  # The simulator reports only what a car takes, so its power follows from its profile.
            )
        if state:
            power_kw = (
                (state.takes_kw or state.limit_kw) if state.condition in ("charging", "uncontrolled") else 0.0
            )
        for stretch in charger.profile:
            if stretch.start > now:
                break
            kw = min(stretch.power_kw, most_kw)
            hours = (min(stretch.end, now) - max(stretch.start, stay.metered_until)) / HOUR
            if not state or power_kw:
                delivered_kwh += kw * max(0.0, hours)
            if not state and now < stretch.end:
                power_kw = kw
        status = fault or ("charging" if power_kw > 0 else "discharging" if power_kw else "waiting")
        if need is None or stay.is_guess or power_kw < 0:
            return Flow(charger, status, power_kw, delivered_kwh)
        left_kwh = need.energy_kwh - delivered_kwh
        if stay.said_full and not power_kw:
            return Flow(charger, fault or "full", 0.0, delivered_kwh)
        if left_kwh < 1e-3 and not (state and power_kw):
            return Flow(charger, fault or "full", 0.0, max(need.energy_kwh, stay.metered_kwh))
        short_kwh = max(0.0, left_kwh - self._most_kwh(charger.site, most_kw, need.departure))
        return Flow(charger, status, power_kw, delivered_kwh, short_kwh)

    @cached_property
    def _shares_ahead(self) -> dict[str, list[tuple[int, float]]]:
        return {
            point: [(quarter, kw) for quarter, kw in shares.items() if quarter >= self.quarter]
            for point, shares in self.plant.grid.share_kw.items()
        }

    def _most_kwh(self, site: str, power_kw: float, until: datetime) -> float:
        """What a car could get by then, if it had the site to itself."""
        now_s, until_s = self.now.timestamp(), until.timestamp()
        kwh = power_kw * max(0.0, until_s - now_s) / 3600
        for quarter, share_kw in self._shares_ahead.get(site, ()):
            if share_kw < power_kw:
                seconds = min(until_s, (quarter + 1) * QUARTER_S) - max(now_s, quarter * QUARTER_S)
                kwh -= (power_kw - share_kw) * max(0.0, seconds) / 3600
        return kwh

    def times(self, quarters: range) -> list[datetime]:
        return [self.local(quarter_start(quarter)) for quarter in quarters]

    def metered_kw(self, by_quarter_kwh: dict[int, float], quarters: range) -> list[float | None]:
        first = quarter_of(self.scenario.starts_at)
        return [
            round(by_quarter_kwh.get(q, 0.0) / QUARTER_H, 3) if q >= first and self.is_metered(q) else None
            for q in quarters
        ]
