"""A scenario's tables, and what follows from them."""

import math
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field

from fleetvpp.protocol.base import Name, Section
from fleetvpp.protocol.quarters import DAY, HOUR, QUARTER, QUARTER_S, local_time, quarter_of, quarter_start
from fleetvpp.protocol.scenario.community import CommunityConfig
from fleetvpp.protocol.scenario.feeds import FeedConfig
from fleetvpp.protocol.scenario.files import FileReading
from fleetvpp.protocol.scenario.gateway import GatewayConfig
from fleetvpp.protocol.scenario.levels import (
    AggregatorConfig,
    DvppConfig,
    Feeder,
    Level,
    MarketConfig,
    RvppConfig,
    SbvppConfig,
    Timing,
)
from fleetvpp.protocol.scenario.markets import DischargeConfig
from fleetvpp.protocol.scenario.names import (
    AGGREGATOR,
    EVPP,
    MARKET,
    OPERATOR,
    OUTSIDERS,
    RECORDER,
    SIMULATOR,
)
from fleetvpp.protocol.scenario.recording import RecordingConfig
from fleetvpp.protocol.scenario.simulator import SimulatorConfig

SCENARIO_VERSION = 1
# A site that is no party to the market learns the next day's prices at this local time.
PRICES_PUBLISHED = time(13)


def known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as 'Europe/Madrid'") from None
    return name


Zone = Annotated[str, AfterValidator(known_zone)]


class UncheckedScenario(Section):
    version: Literal[1]
    name: Name
    timezone: Zone = "UTC"
    start: date = Field(ge=date(1971, 1, 1), le=date(2150, 1, 1))
    days: int | None = Field(default=None, ge=1, le=3660)
    seed: int = Field(default=1, ge=0)
    clock: Literal["simulated", "wall"] = "simulated"
    evpp: Level = Level()
    dvpp: dict[Name, DvppConfig] = {}
    rvpp: dict[Name, RvppConfig] = {}
    sbvpp: dict[Name, SbvppConfig] = {}
    gateway: dict[Name, GatewayConfig] = {}
    community: CommunityConfig | None = None
    aggregator: AggregatorConfig = AggregatorConfig()
    market: MarketConfig = MarketConfig()
    simulator: SimulatorConfig = SimulatorConfig()
    recording: RecordingConfig = RecordingConfig()
    files: dict[str, FileReading] = {}
    feed: dict[Name, FeedConfig] = {}

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def local_text(self, moment: datetime) -> str:
        """As the result files write a time."""
        return moment.astimezone(self.zone).isoformat()

    @property
    def starts_at(self) -> datetime:
        return local_time(self.start, self.zone)

    @property
    def history_from(self) -> datetime:
        return local_time(self.start - self.simulator.history_days * DAY, self.zone)

    @property
    def ends_at(self) -> datetime | None:
        return local_time(self.start + self.days * DAY, self.zone) if self.days else None

    def day_ahead_gate(self, day: date) -> datetime:
        return local_time(day - DAY, self.zone, self.market.day_ahead_gate)

    @property
    def has_market(self) -> bool:
        """Whether anything is bid, and so whether there is an aggregator."""
        return self.market.party != "none"

    def prices_published_at(self, day: date) -> datetime:
        if self.has_market:
            return self.day_ahead_gate(day) + QUARTER
        return local_time(day - DAY, self.zone, PRICES_PUBLISHED)

    @property
    def price_takers(self) -> list[str]:
        """The companies that the simulator tells its day-ahead prices. One with a feed has real ones."""
        return [name for name, site in self.sbvpp.items() if site.tariff and not self.price_feed_of(name)]

    @property
    def earlier_price_days(self) -> list[date]:
        """The history days before the eve of the start. Only a price taker has a use for their prices."""
        days_back = range(self.simulator.history_days, 1, -1) if self.price_takers else ()
        return [self.start - back * DAY for back in days_back]

    @property
    def live_margin(self) -> timedelta:
        """On the wall clock, bids leave this long before a gate, and a day is settled this long after it."""
        return timedelta(minutes=15 if self.clock == "wall" else 0)

    def bid_at(self, day: date) -> datetime:
        return self.day_ahead_gate(day) - self.live_margin

    def plans_at(self, day: date) -> datetime:
        """When a depot makes the plan on which that day's bids rest."""
        return self.bid_at(day) - QUARTER

    @property
    def begins_at(self) -> datetime:
        """The agents begin here, on the day before the start, to plan and buy for the first day."""
        return self.plans_at(self.start)

    def first_open_day(self, since: date, now: datetime) -> date:
        """The first day, from that one on, whose day-ahead gate has not closed."""
        while self.day_ahead_gate(since) < now:
            since += DAY
        return since

    def reserve_quarter(self, now: datetime) -> int:
        """The quarter-hour whose reserve is offered now, at the last moment before its gate closes."""
        # The margin counts from the quarter-hour's start, so that a late timer skips no offer.
        since = max(now, quarter_start(quarter_of(now)) + self.live_margin)
        return math.ceil((since + self.market.reserve_gate_hours * HOUR).timestamp() / QUARTER_S)

    def metered_until(self, now: datetime) -> datetime:
        """Every meter should have reported the time before this."""
        return quarter_start(quarter_of(now - self.live_margin))

    @property
    def first_bid_at(self) -> datetime:
        return self.bid_at(self.start)

    @property
    def roles(self) -> dict[str, str]:
        """Each agent's role, in the order in which timers due at the same moment fire."""
        return {
            **({SIMULATOR: "simulator"} if self.simulator.enabled else {}),
            **dict.fromkeys(self.gateway, "gateway"),
            **dict.fromkeys(self.feed, "feed"),
            **dict.fromkeys(self.rvpp, "rvpp"),
            **dict.fromkeys(self.dvpp, "dvpp"),
            **({EVPP: "evpp"} if self.dvpp else {}),
            **({AGGREGATOR: "aggregator"} if self.has_market else {}),
            **dict.fromkeys(self.sbvpp, "sbvpp"),
            **(self.community.roles(self.sbvpp) if self.community else {}),
            RECORDER: "recorder",
        }

    def timing_of(self, company: str) -> Timing:
        """Who chooses when a company's cars charge. Its rental cars always follow their community."""
        config = self.sbvpp[company]
        has_plan = config.depot or (company in self.rental_companies and company not in self.simulator.fleets)
        return config.timing or (
            "tariff" if config.tariff else "plan" if has_plan or not self.has_market else "market"
        )

    @property
    def market_companies(self) -> list[str]:
        """Those whose cars the aggregator times."""
        return [name for name in self.sbvpp if self.timing_of(name) == "market"]

    @property
    def reserve_companies(self) -> list[str]:
        """Those on a tariff that offer reserve around their own plan."""
        return [name for name, company in self.sbvpp.items() if company.offer_reserve]

    @property
    def sellers(self) -> dict[str, DischargeConfig]:
        """Those that discharge for the aggregator. A community's member trades in its community instead."""
        return {name: terms for name in self.market_companies if (terms := self.sbvpp[name].discharge)}

    @property
    def rental_companies(self) -> list[str]:
        """Those that follow the community's plan."""
        return [name for name in self.sbvpp if self.community and name in self.community.members]

    @property
    def outsiders(self) -> tuple[str, ...]:
        return (*OUTSIDERS, *(self.community.external if self.community else ()))

    @property
    def market_party(self) -> str:
        """Who takes the bids."""
        return SIMULATOR if self.simulator.enabled and self.market.party == "simulator" else MARKET

    @property
    def drivers(self) -> str:
        """Who hears what the private EVs are told."""
        return SIMULATOR if self.simulator.enabled else OPERATOR

    def gateway_of(self, grid_point: str) -> str:
        """Who stands for the chargers of a company or a feeder: its gateway, or else as for the drivers."""
        return next((name for name, g in self.gateway.items() if grid_point in g.sites), self.drivers)

    def feeds_of(self, company: str) -> list[str]:
        """The feeds that send a company prices or solar forecasts."""
        return [name for name, feed in self.feed.items() if company in feed.sites]

    def price_feed_of(self, company: str) -> str | None:
        return next((name for name in self.feeds_of(company) if not self.feed[name].is_solar), None)

    def feed_currency(self, feed: str) -> str:
        """The currency of the tariffs that a feed serves."""
        return next(tariff.currency for site in self.feed[feed].sites if (tariff := self.sbvpp[site].tariff))

    def least_gap_s(self, feed: str) -> int:
        """The least time between two of a feed's readings. A service's limit is shared by all who ask it."""
        own = self.feed[feed]
        if own.is_on_loopback or not own.is_a_service:
            return 1
        requests = sum(len(other.planes) or 1 for other in self.feed.values() if other.source == own.source)
        return requests * own.terms.least_gap_s

    def drivers_of(self, company: str) -> str:
        """Who hears a company's plan, and reports on its vehicles."""
        return SIMULATOR if self.gateway_of(company) == SIMULATOR else OPERATOR

    def has_real_chargers(self, grid_point: str) -> bool:
        return self.gateway_of(grid_point) in self.gateway

    @property
    def grid_limits_kw(self) -> dict[str, float]:
        """By grid point: each company's connection, and what each feeder has for its public plugs."""
        feeders = (feeder for dvpp in self.dvpp.values() for feeder in dvpp.feeders)
        return {name: company.limit_kw for name, company in self.sbvpp.items()} | {
            feeder: self.public_capacity_kw(feeder) for feeder in feeders
        }

    def feeder(self, name: str) -> Feeder:
        return self.dvpp[self.dvpp_of(name)].feeders[name]

    def sites_on(self, feeder: str) -> list[str]:
        return [name for name, company in self.sbvpp.items() if company.feeder == feeder]

    def _connections_kw(self, feeder: str) -> float:
        return sum(self.sbvpp[site].limit_kw for site in self.sites_on(feeder))

    def is_oversubscribed(self, feeder: str) -> bool:
        """Whether the connections of its sites add up to more than it carries."""
        return self._connections_kw(feeder) > self.feeder(feeder).limit_kw + 1e-9

    def sure_kw(self, grid_point: str) -> float:
        """What a site, or a feeder's public plugs, may draw with no word from the DVPP.

        On an oversubscribed feeder each has a part in proportion to its connection, or its plugs' power.
        """
        site = self.sbvpp.get(grid_point)
        name = site.feeder if site else grid_point
        if name is None or not self.is_oversubscribed(name):
            return site.limit_kw if site else self.public_capacity_kw(grid_point)
        feeder = self.feeder(name)
        own_kw = site.limit_kw if site else feeder.plugs_kw
        share_kw = own_kw * feeder.limit_kw / (self._connections_kw(name) + feeder.plugs_kw)
        return math.floor(share_kw * 1000 + 1e-4) / 1000

    def fallback_kw(self, grid_point: str) -> float:
        """The most that a grid point's real chargers draw when their gateway is down."""
        if not self.has_real_chargers(grid_point):
            return 0.0
        return self.gateway[self.gateway_of(grid_point)].sites[grid_point].default_share * self.sure_kw(
            grid_point
        )

    def owner_of(self, grid_point: str) -> str:
        return grid_point if grid_point in self.sbvpp else self.dvpp_of(grid_point)

    def public_capacity_kw(self, feeder: str) -> float:
        """The most for a feeder's public plugs: what the sites' connections leave, or their largest share."""
        config = self.feeder(feeder)
        if not self.is_oversubscribed(feeder):
            return config.limit_kw - self._connections_kw(feeder)
        # A gateway takes no share for public plugs, so real ones cannot go beyond their sure part.
        return (
            self.sure_kw(feeder) if self.has_real_chargers(feeder) else min(config.limit_kw, config.plugs_kw)
        )

    def dvpp_of(self, feeder: str) -> str:
        return next(name for name, dvpp in self.dvpp.items() if feeder in dvpp.feeders)

    def distributor_of(self, company: str) -> str | None:
        """The DVPP of a company's feeder, if it is on one."""
        feeder = self.sbvpp[company].feeder
        return self.dvpp_of(feeder) if feeder else None

    def rvpp_of(self, customer: str) -> str | None:
        return next((name for name, rvpp in self.rvpp.items() if customer in rvpp.contracts), None)
