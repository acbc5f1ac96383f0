"""Sets up the `simulate` and `dispatch` studies, and turns their outcome into a ledger."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.aggregator.trading import Trader, TradingState
from fleetvpp.agents.recorder.ledger import Ledger
from fleetvpp.optimizers.dispatch.decision import Policy
from fleetvpp.optimizers.settlement import late_cost_kwh
from fleetvpp.protocol.messages.devices import IntervalReading, Session
from fleetvpp.protocol.quarters import at_second, quarter_of, quarter_start, quarters_touched
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.levels import AggregatorConfig, MarketConfig
from fleetvpp.protocol.scenario.names import AGGREGATOR, SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.script import arrivals
from fleetvpp.studies.dispatch.markets import GivenRequest, SimulatedMarket
from fleetvpp.studies.dispatch.study import Charging, Counterparty, Grid, Study
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS, Hints, read_with_fewest_hints
from fleetvpp.tables.series.request_table import read_request
from fleetvpp.tables.session_log import read_session_log

FLEET = "fleet"
FIRST_DAY = date(2026, 6, 1)
PAPER_PRICE_PER_MWH = 50.0
UNLIMITED_KW = 1e9


@dataclass(frozen=True)
class StudyOptions:
    aggregator: AggregatorConfig = field(default_factory=lambda: AggregatorConfig(max_pauses=None))
    market: MarketConfig = field(default_factory=MarketConfig)
    grid: Grid = field(default_factory=Grid)
    soft_deadlines: bool = False
    seed: int = 1

    @property
    def policy(self) -> Policy:
        late_cost = late_cost_kwh(self.market.rental_price_per_min, self.market.imbalance_fee_per_mwh)
        config = self.aggregator
        return Policy(
            config.solver, config.control, late_cost if self.soft_deadlines else None, config.max_pauses
        )


@dataclass
class Case:
    """A study that is ready to run."""

    setup: Setup
    options: StudyOptions
    sessions: Sequence[Session]
    sites: Sequence[str]
    market: Counterparty
    trade_from: int
    quarters: range

    def __post_init__(self) -> None:
        self.study = Study(
            self.sessions,
            self.sites,
            self.options.grid,
            self.options.policy,
            self.options.seed,
            self.setup.scenario.zone,
        )

    def run(self, on_quarter: Callable[[], None] = lambda: None) -> Charging:
        scenario = self.setup.scenario
        limit_kw = scenario.sbvpp[FLEET].limit_kw
        trader = Trader(
            scenario, TradingState.first(scenario), lambda quarters: np.full((1, len(quarters)), limit_kw)
        )
        return self.study.run(trader, self.market, self.trade_from, self.quarters, on_quarter)

    def ledger(self, charging: Charging) -> Ledger:
        ledger, start = Ledger(self.setup), quarter_start(self.quarters.start)
        ledger.span, ledger.position = self.quarters, self.market.position
        ledger.decision_seconds = self.study.decision_seconds
        ledger.pids = dict.fromkeys((AGGREGATOR, SIMULATOR), os.getpid())
        ledger.sessions = {(FLEET, session.session_id): session for session in self.sessions}
        ledger.controlled = {key for key, session in ledger.sessions.items() if session.departure > start}
        ledger.chargers = {(FLEET, s.charger_id): None for s in self.sessions if s.departure > start}
        readings = [
            IntervalReading(
                session_id=self.sessions[index].session_id,
                charger_id=self.sessions[index].charger_id,
                start=at_second(start_s),
                end=at_second(end_s),
                power_kw=power_kw,
            )
            for index, start_s, end_s, power_kw in zip(*(column.tolist() for column in charging), strict=True)
        ]
        ledger.readings[FLEET].extend(readings)
        ledger.position.take_readings(readings)
        return ledger


def _setup(name: str, options: StudyOptions, **keys: Any) -> Setup:
    limit_kw = min(options.grid.feeder_kw, UNLIMITED_KW)
    scenario = Scenario.model_validate(
        {
            "version": 1,
            "name": name,
            "seed": options.seed,
            "dvpp": {"distributor": {"feeders": {"feeder": {"limit_kw": limit_kw}}}},
            "sbvpp": {FLEET: {"feeder": "feeder", "limit_kw": limit_kw}},
            "aggregator": options.aggregator,
            "market": options.market,
        }
        | keys
    )
    return Setup(plant=name, scenario=scenario)


def carsharing_case(
    vehicles: int, days: int, options: StudyOptions, hourly_prices: list[float] | None = None
) -> Case:
    simulator = {
        "fleets": {FLEET: {"carsharing_vehicles": vehicles}},
        "hourly_prices_per_mwh": hourly_prices or [PAPER_PRICE_PER_MWH] * 24,
    }
    setup = _setup("simulate", options, start=FIRST_DAY, days=days, simulator=simulator)
    scenario = setup.scenario
    end = scenario.ends_at or scenario.starts_at
    sessions = [event.session for event in takewhile(lambda event: event.time < end, arrivals(setup, FLEET))]
    quarters = quarters_touched(scenario.starts_at, end)
    market = SimulatedMarket(scenario)
    return Case(
        setup, options, sessions, [FLEET] * len(sessions), market, quarter_of(scenario.first_bid_at), quarters
    )


def request_case(
    sessions_path: Path,
    request_path: Path,
    options: StudyOptions,
    timezone: str | None = None,
    hints: Hints = NO_HINTS,
) -> Case:
    log = read_session_log(sessions_path, timezone, hints)
    rows = read_with_fewest_hints(partial(read_request, request_path, ZoneInfo(log.timezone)), hints)[0]
    quarters = range(quarter_of(rows[0].time), quarter_of(rows[-1].time) + 1)
    logged = [session for session in log.sessions if session.arrival < quarter_start(quarters.stop)]
    if not any(session.departure > rows[0].time for session in logged):
        raise InputError(f"{request_path}: no session of {sessions_path} is plugged in during its times")
    sites = [session.site_id for session in logged]
    for site in options.grid.site_kw:
        if site not in sites:
            raise InputError(f"--site-limit: no session of {sessions_path} has {site!r} as its site_id")

    start = rows[0].time.astimezone(ZoneInfo(log.timezone)).date()
    setup = _setup("dispatch", options, timezone=log.timezone, start=start, days=1)
    setup.assumptions = [*log.assumptions, f"Energy is priced at {PAPER_PRICE_PER_MWH:g} per MWh."]
    market = GivenRequest(
        {quarter_of(row.time): row.baseline_kw for row in rows},
        {quarter_of(row.time): row.activation_kw for row in rows},
        PAPER_PRICE_PER_MWH,
    )
    return Case(
        setup, options, [Session(**s._asdict()) for s in logged], sites, market, quarters.start, quarters
    )
