"""A scenario's faults that span its sections. Each is given as "key: cause"."""

from collections.abc import Iterator
from datetime import time

from fleetvpp.protocol.base import Section
from fleetvpp.protocol.scenario.community import CommunityConfig, MemberConfig
from fleetvpp.protocol.scenario.feed_checks import feed_faults
from fleetvpp.protocol.scenario.levels import AggregatorConfig, Feeder, Level, MarketConfig
from fleetvpp.protocol.scenario.names import AGGREGATOR, CLOCK, EVPP, OUTSIDERS, RECORDER, SIMULATOR
from fleetvpp.protocol.scenario.plant import UncheckedScenario

RESERVED_NAMES = (EVPP, AGGREGATOR, SIMULATOR, RECORDER, CLOCK, *OUTSIDERS, "broker")


def first_fault(scenario: UncheckedScenario) -> str | None:
    """Only the first, since each check relies on those before it."""
    return next(_faults(scenario), None)


def _faults(scenario: UncheckedScenario) -> Iterator[str]:
    if scenario.days is None and scenario.clock == "simulated":
        yield "days: this key is required on simulated time"
    if scenario.market.day_ahead_gate > time(23):
        yield "market.day_ahead_gate: it must close by 23:00, for the market to clear before the day"
    if not (scenario.sbvpp or scenario.dvpp):
        yield "sbvpp: a scenario needs at least one [sbvpp.NAME] or [dvpp.NAME]"
    yield from _name_faults(scenario)
    yield from _grid_faults(scenario)
    yield from _faults_without_distributor(scenario)
    yield from _faults_without_market(scenario)
    yield from _simulator_faults(scenario)
    yield from _live_faults(scenario)
    yield from feed_faults(scenario)
    if scenario.community:
        yield from _community_faults(scenario, scenario.community)
    yield from _market_faults(scenario)


def _feeders(scenario: UncheckedScenario) -> list[tuple[str, str, Feeder]]:
    """Each one's key, name and section."""
    return [
        (f"dvpp.{dvpp}.feeders.{name}", name, feeder)
        for dvpp, config in scenario.dvpp.items()
        for name, feeder in config.feeders.items()
    ]


def _name_faults(scenario: UncheckedScenario) -> Iterator[str]:
    feeders, levels = _feeders(scenario), ("dvpp", "rvpp", "sbvpp", "gateway", "feed")
    names = [(f"{level}.{name}", name) for level in levels for name in getattr(scenario, level)]
    names += [(key, name) for key, name, _ in feeders]
    names += scenario.community.names(scenario.sbvpp) if scenario.community else []
    yield from (f"{key}: the name {name!r} is reserved" for key, name in names if name in RESERVED_NAMES)
    yield from _repeats(names)
    yield from _repeats([(f"{key}.plugs", plug.plug_id) for key, _, f in feeders for plug in f.plugs])
    yield from _repeats([(f"rvpp.{n}.contracts", c) for n, r in scenario.rvpp.items() for c in r.contracts])


def _grid_faults(scenario: UncheckedScenario) -> Iterator[str]:
    keys = [name for _, name, _ in _feeders(scenario)]
    for name, company in scenario.sbvpp.items():
        if company.feeder and not keys:
            yield f"sbvpp.{name}.feeder: there is no [dvpp.NAME.feeders.{company.feeder}]; leave this key out"
        if company.feeder and company.feeder not in keys:
            yield f"sbvpp.{name}.feeder: {company.feeder!r} is not one of {', '.join(keys)}"


def _changed_keys(table: str, section: Section, defaults: Section) -> list[str]:
    """Found by value, since a run's setup.json spells out every key."""
    return [f"{table}.{key}" for key, value in section if value != getattr(defaults, key)]


def _faults_without_distributor(scenario: UncheckedScenario) -> Iterator[str]:
    if not scenario.dvpp:
        keys = _changed_keys("evpp", scenario.evpp, Level())
        keys += [f"rvpp.{name}" for name in scenario.rvpp]
        keys += [f"simulator.{k}" for k in ("restrictions", "private_evs") if getattr(scenario.simulator, k)]
        yield from (f"{key}: it has no effect without a [dvpp.NAME]" for key in keys)
    for name, company in scenario.sbvpp.items():
        if company.feeder:
            continue
        if company.priority != 1:
            yield f"sbvpp.{name}.priority: it has no effect without a feeder"
        if retailer := scenario.rvpp_of(name):
            yield f"rvpp.{retailer}.contracts.{name}: a company without a feeder cannot book public plugs"
        if scenario.simulator.restrictions:
            yield f"sbvpp.{name}.feeder: simulator.restrictions cap the whole plant, so each site needs one"


def _faults_without_market(scenario: UncheckedScenario) -> Iterator[str]:
    if scenario.has_market:
        return
    keys = _changed_keys("aggregator", scenario.aggregator, AggregatorConfig())
    keys += _changed_keys("market", scenario.market, MarketConfig(party="none"))
    keys += [
        f"simulator.{k}" for k in ("activations", "curves", "regulation") if getattr(scenario.simulator, k)
    ]
    keys += [f"sbvpp.{name}.regulation" for name, company in scenario.sbvpp.items() if company.regulation]
    still_used = {"aggregator.max_pauses", "market.rental_price_per_min"}
    if scenario.community:
        still_used.add("market.day_ahead_gate")  # The run begins then, before the community's own gate.
    yield from (
        f'{key}: it has no effect with market.party = "none"' for key in keys if key not in still_used
    )


def _simulator_faults(scenario: UncheckedScenario) -> Iterator[str]:
    if not (scenario.simulator.enabled or scenario.simulator.cars.are_ideal):
        yield "simulator.cars: nothing plays them, since simulator.enabled is false"
    for name in scenario.simulator.buildings:
        if name not in scenario.sbvpp:
            yield f"simulator.buildings.{name}: there is no [sbvpp.{name}]"
        elif scenario.has_real_chargers(name):
            gateway = scenario.gateway_of(name)
            yield f"simulator.buildings.{name}: this site is real; give it a meter on gateway.{gateway}"
        elif not scenario.simulator.enabled:
            yield f"simulator.buildings.{name}: nothing plays it, since simulator.enabled is false"
    for name in scenario.simulator.fleets:
        if name not in scenario.sbvpp:
            yield f"simulator.fleets.{name}: there is no [sbvpp.{name}]"
    for number, vehicle in enumerate(scenario.simulator.private_evs, 1):
        if scenario.rvpp_of(vehicle.vehicle_id) is None:
            yield f"simulator.private_evs[{number}].vehicle_id: no retailer has a contract for it"
    for number, incident in enumerate(scenario.simulator.incidents, 1):
        if incident.company not in scenario.sbvpp or scenario.sbvpp[incident.company].depot is None:
            yield f"simulator.incidents[{number}].company: {incident.company!r} is no company with a depot"
    for key in ("restrictions", "private_evs"):
        for number, event in enumerate(getattr(scenario.simulator, key), 1):
            if event.end <= max(event.start, event.announced):
                yield f"simulator.{key}[{number}].end: it must be after start and announced"


def _live_faults(scenario: UncheckedScenario) -> Iterator[str]:
    real = {
        "gateway": scenario.gateway,
        "market.party": scenario.market.party == "external",
        "simulator.enabled": not scenario.simulator.enabled,
    }
    if scenario.clock != "wall":
        yield from (f'{key}: this needs clock = "wall"' for key, is_real in real.items() if is_real)
    sites = [(f"gateway.{name}.sites", site) for name, g in scenario.gateway.items() for site in g.sites]
    yield from _repeats(sites)
    for name, gateway in scenario.gateway.items():
        sure_kw = scenario.grid_limits_kw | {
            s: scenario.sure_kw(s) for s in gateway.sites if s in scenario.sbvpp
        }
        yield from (f"gateway.{name}.{fault}" for fault in gateway.faults(sure_kw))
        for site, config in gateway.sites.items():
            if site in scenario.simulator.fleets and scenario.simulator.enabled:
                yield f"simulator.fleets.{site}: this company's chargers are real, on gateway.{name}"
            if site not in scenario.sbvpp:
                plugs = {plug.plug_id for plug in scenario.dvpp[scenario.dvpp_of(site)].feeders[site].plugs}
                if odd := sorted(plugs ^ set(config.chargers)):
                    yield f"gateway.{name}.sites.{site}.chargers: {odd[0]!r} must be here and in its plugs"


def _community_faults(scenario: UncheckedScenario, community: CommunityConfig) -> Iterator[str]:
    if not scenario.market.day_ahead_gate < community.gate <= time(23):
        yield "community.gate: it must be after market.day_ahead_gate, when a run begins, and by 23:00"
    for name, member in community.members.items():
        key = f"community.members.{name}"
        if name in scenario.sbvpp:
            if member != MemberConfig():
                yield f"{key}: a company's table here must be empty"
        elif member.external and member != MemberConfig(external=True):
            yield f"{key}: the other keys are for simulated members"
        elif member.external and scenario.clock != "wall":
            yield f'{key}.external: this needs clock = "wall"'


def _market_faults(scenario: UncheckedScenario) -> Iterator[str]:
    bidding, is_simulated = scenario.aggregator.bidding, scenario.market_party == SIMULATOR
    if bidding and is_simulated and not scenario.simulator.curves:
        yield "aggregator.bidding: the simulated market needs curves to clear on; add [simulator.curves]"
    if bidding and scenario.aggregator.solver == "none":
        yield 'aggregator.bidding: with solver = "none" cars charge on arrival, and cannot follow the bids'
    for name, company in scenario.sbvpp.items():
        for key in ("discharge", "regulation"):
            if getattr(company, key) and scenario.gateway_of(name) != SIMULATOR:
                yield f"sbvpp.{name}.{key}: its chargers are real, and only simulated ones discharge"
        if company.timing == "tariff" and not company.tariff:
            yield f"sbvpp.{name}.timing: there is no [sbvpp.{name}.tariff] to time its cars by"
        if company.timing == "market" and not scenario.has_market:
            yield f'sbvpp.{name}.timing: there is no market, since market.party is "none"'
        if company.offer_reserve and not scenario.has_market:
            yield f'sbvpp.{name}.offer_reserve: nobody buys it, since market.party is "none"'
        if company.offer_reserve and scenario.timing_of(name) != "tariff":
            yield f"sbvpp.{name}.offer_reserve: only a company whose tariff times its cars offers its own"
        if company.regulation and company.depot is None:
            yield f"sbvpp.{name}.regulation: only a company with a depot has vehicles to park"
        if company.regulation and is_simulated and not scenario.simulator.regulation:
            yield f"sbvpp.{name}.regulation: the simulated market buys none; add [simulator.regulation]"
        if not company.discharge:
            continue
        if (company.depot or company.timing or company.tariff) and scenario.timing_of(name) != "market":
            yield f'sbvpp.{name}.discharge: only the aggregator sells, so this needs timing = "market"'
        if not bidding:
            yield f"sbvpp.{name}.discharge: nothing is sold without [aggregator.bidding]"
        if scenario.aggregator.control != "power":
            yield f'sbvpp.{name}.discharge: it interrupts a charge, so aggregator.control must be "power"'
        if company.departures != "stated":
            yield f'sbvpp.{name}.discharge: a guessed need is not safe; use departures = "stated"'


def _repeats(named: list[tuple[str, str]]) -> Iterator[str]:
    first_use: dict[str, str] = {}
    for key, name in named:
        if name in first_use:
            yield f"{key}: {name!r} is already used in {first_use[name]}"
        first_use[name] = key
