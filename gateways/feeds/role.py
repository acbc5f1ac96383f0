"""A feed as a bus participant: it paces the requests to its source, and tells its sites what is new."""

import logging
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta

from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import Stretch, clip
from fleetvpp.protocol.messages.feeds import (
    FeedHealth,
    FeedReply,
    FeedRequest,
    FeedValue,
    PricePeriod,
    PublishedPrices,
    SolarForecast,
)
from fleetvpp.protocol.quarters import DAY, HOUR, QUARTER, SECOND, local_time
from fleetvpp.protocol.scenario import Scenario

log = logging.getLogger(__name__)

HISTORY = 14 * DAY
FUTURE = 3 * DAY
# Every market publishes the next day once less than this is left of the present one.
NEWS_DUE = 12 * HOUR
LONGEST_REST = 6 * HOUR  # So that a corrected price is still seen.
LONGEST_BACKOFF = HOUR
READING_WAIT = 120 * SECOND  # The host answers within this, if only to say that the source has not.
LONG_AGO = datetime(1970, 1, 2, tzinfo=UTC)


class FeedState(RoleState):
    days: dict[date, list[FeedValue]] = {}  # By day of UTC, each in order of time.
    origin: str = ""  # The settings under which they were read.
    told: list[str] = []  # The sites that have been sent all of them.
    ask_at: datetime = LONG_AGO
    not_before: datetime = LONG_AGO  # What the service's limit allows.
    more_from: datetime | None = None
    failures: int = 0
    health: FeedHealth | None = None


class Feed(Role[FeedState]):
    """A request leaves only once its turn is stored, so that not even a loop of crashes passes a limit."""

    records_idle_turns = False
    keeps_journal = False

    def __init__(self, name: str, scenario: Scenario) -> None:
        self._config = scenario.feed[name]
        self._zone = scenario.zone
        self._least_gap = scenario.least_gap_s(name) * SECOND
        pace_and_access = {"sites", "every_s", "token_variable", "token_file"}
        self._origin = self._config.model_dump_json(exclude=pace_and_access, exclude_defaults=True)
        self._origin += scenario.feed_currency(name)
        super().__init__(name, FeedState(wake_at=LONG_AGO, origin=self._origin))
        self.on(FeedReply, [name], self._take_reply)

    @property
    def fault(self) -> str | None:
        return self.state.health.fault if self.state.health else None

    def adapt(self) -> None:
        state = self.state
        if state.origin != self._origin:
            state.origin = self._origin
            state.days = {}
            state.more_from = None
        state.told = []
        state.ask_at = state.not_before
        self.wake_by(self.now)

    def wake(self) -> None:
        state = self.state
        self._tell([])
        if self.now >= state.ask_at:
            today = self.now.astimezone(self._zone).date()
            first = local_time(today - HISTORY, self._zone)
            known_until = max((values[-1].end for values in state.days.values()), default=first)
            since = state.more_from or min(known_until, local_time(today, self._zone))
            until = local_time(today + FUTURE, self._zone)
            # A file is read whole, since any of its rows may have changed.
            since = max(first, since) if self._config.is_a_service else first
            self.send(self.name, FeedRequest(since=since, until=until))
            state.not_before = self.now + self._least_gap
            state.ask_at = self.now + self._least_gap + READING_WAIT  # In case a crash loses the reply.
        self.wake_by(state.ask_at)

    def _take_reply(self, message: Message[FeedReply]) -> None:
        state = self.state
        reply = message.payload
        self._tell(self._merge(reply.values))
        fault = reply.fault or (None if reply.more_from else self._lack())
        self._report(fault)
        state.failures = state.failures + 1 if fault else 0
        state.more_from = state.more_from if reply.fault else reply.more_from
        state.not_before = max(state.not_before, reply.retry_at or LONG_AGO)
        state.ask_at = state.wake_at = max(state.not_before, self.now + self._rest())

    def _merge(self, values: list[FeedValue]) -> list[date]:
        """Takes the values in place of what was known of their time. Returns the days that changed."""
        state = self.state
        first_day = (self.now - HISTORY - DAY).date()
        state.days = {day: known for day, known in state.days.items() if day >= first_day}
        changed = []
        for day, new in _by_day(values, first_day, (self.now + FUTURE).date()).items():
            known = state.days.get(day, [])
            merged = sorted([*_outside(known, new), *new], key=lambda value: value.start)
            if merged != known:
                state.days[day] = merged
                changed.append(day)
        return changed

    def _tell(self, changed: list[date]) -> None:
        """Sends whole days, since the runtime repeats each day's last message to a site that has lost it."""
        state = self.state
        for site in self._config.sites:
            for day in sorted(changed if site in state.told else state.days):
                self.send(site, self._payload(state.days[day]))
        state.told = list(self._config.sites)

    def _payload(self, values: list[FeedValue]) -> PublishedPrices | SolarForecast:
        if self._config.is_solar:
            stretches = [Stretch(start=v.start, end=v.end, power_kw=min(v.value, 1e6)) for v in values]
            return SolarForecast(periods=stretches)
        periods = [PricePeriod(start=v.start, end=v.end, price_per_mwh=v.value) for v in values]
        return PublishedPrices(periods=periods)

    def _covered_until(self) -> datetime:
        """Where the first gap from now on begins."""
        until = self.now
        for day in sorted(self.state.days):
            for value in self.state.days[day]:
                if value.start <= until < value.end:
                    until = value.end
        return until

    def _lack(self) -> str | None:
        if self._config.is_solar:
            has_future = any(values[-1].end > self.now for values in self.state.days.values())
            return None if has_future else "its source has no forecast for the time ahead"
        return None if self._covered_until() > self.now else "its source has no price for the present time"

    def _rest(self) -> timedelta:
        """How long to leave the source alone, if its limit allows no longer a wait."""
        state = self.state
        if state.failures:
            return min(self._least_gap * 2 ** min(state.failures - 1, 12), LONGEST_BACKOFF)
        if state.more_from:
            return self._least_gap
        if self._config.every_s:
            return self._config.every_s * SECOND
        if self._config.is_solar:
            return HOUR
        left = self._covered_until() - self.now
        return min(max(left - NEWS_DUE, QUARTER), LONGEST_REST, left)

    def _report(self, fault: str | None) -> None:
        if fault == self.fault:
            return
        if fault:
            log.warning("%s fails, and will try again: %s", self.name, fault)
        else:
            log.warning("%s works again", self.name)
        earlier = self.state.health
        since = earlier.since if earlier and earlier.fault and fault else self.now
        self.state.health = FeedHealth(fault=fault, since=since)
        self.note(self.state.health)


def _by_day(values: list[FeedValue], first_day: date, last_day: date) -> dict[date, list[FeedValue]]:
    """Cuts the values at each midnight of UTC, and drops any that overlaps the one before it."""
    days: dict[date, list[FeedValue]] = defaultdict(list)
    free_from = LONG_AGO
    for value in sorted(values, key=lambda value: value.start):
        if value.start < free_from:
            continue
        free_from = value.end
        day = max(value.start.date(), first_day)
        while day <= last_day and (midnight := datetime.combine(day, time(), UTC)) < value.end:
            days[day] += clip([value], midnight, midnight + DAY)
            day += DAY
    return days


def _outside(known: list[FeedValue], new: list[FeedValue]) -> Iterator[FeedValue]:
    """The parts of the known values that no new one covers. Both lists are in order of time."""
    ends = [value.end for value in new]
    for value in known:
        since = value.start
        index = bisect_right(ends, since)
        while index < len(new) and new[index].start < value.end:
            yield from clip([value], since, new[index].start)
            since = new[index].end
            index += 1
        yield from clip([value], since, value.end)
