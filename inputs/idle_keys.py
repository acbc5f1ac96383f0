"""Keys that a scenario accepts, but that change nothing in it. Each draws a warning."""

from collections.abc import Iterator

from fleetvpp.protocol.scenario.levels import AggregatorConfig, SbvppConfig
from fleetvpp.protocol.setup import Setup


def idle_keys(setup: Setup) -> Iterator[str]:
    scenario = setup.scenario
    for name in scenario.sbvpp:
        yield from (f"sbvpp.{name}.{key} has no effect: {why}." for key, why in _of_company(setup, name))
    if not scenario.market_companies:
        usual = AggregatorConfig(max_pauses=scenario.aggregator.max_pauses)
        keys = (key for key, value in scenario.aggregator if value != getattr(usual, key))
        yield from (f'aggregator.{key} has no effect: no company has timing = "market".' for key in keys)


def _of_company(setup: Setup, name: str) -> Iterator[tuple[str, str]]:
    scenario, depot = setup.scenario, setup.depots.get(name)
    company, timing = scenario.sbvpp[name], scenario.timing_of(name)
    usual = SbvppConfig(limit_kw=company.limit_kw)
    changed = {key for key, value in company if value != getattr(usual, key)}
    has_plan = depot is not None or name in scenario.rental_companies
    is_real = scenario.has_real_chargers(name)
    has_visitors = is_real or name in scenario.simulator.fleets or not has_plan
    reasons = {
        "prioritiser": not depot and "only a depot has routes to order",
        "search": not depot and "only a depot has routes to order",
        "departures": (is_real and "real chargers state none")
        or (not has_visitors and "its plan gives them"),
        "caution": not (is_real or (has_visitors and company.departures == "learned"))
        and "no stay is guessed",
        "min_current_a": not has_visitors and (timing == "plan" or not depot) and "its plan sets the powers",
        "timing": not (has_visitors or depot) and "rental cars follow their community",
        "discharge": timing != "market" and "rental cars follow their community",
    }
    yield from ((key, why) for key, why in reasons.items() if why and key in changed)
    if company.tariff and timing != "tariff":
        yield "tariff", f'with timing = "{timing}" it only prices the bill'
    if depot and depot.prices and timing != "plan":
        yield "depot's prices table", f"the {timing} times its vans"
