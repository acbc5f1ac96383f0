"""The faults between a scenario's feeds and the sites that they serve. Each is given as "key: cause"."""

from collections.abc import Iterator

from fleetvpp.protocol.scenario.feeds import FeedConfig
from fleetvpp.protocol.scenario.plant import UncheckedScenario


def feed_faults(scenario: UncheckedScenario) -> Iterator[str]:
    served_by: dict[tuple[str, bool], str] = {}
    for name, feed in scenario.feed.items():
        if scenario.clock != "wall":
            yield f'feed.{name}: this needs clock = "wall"; on simulated time use [simulator.prices]'
        if feed.every_s and feed.every_s < (least_s := scenario.least_gap_s(name)):
            yield f"feed.{name}.every_s: {feed.source}'s limit needs at least {least_s}"
        for site in feed.sites:
            if site not in scenario.sbvpp:
                yield f"feed.{name}.sites: there is no [sbvpp.{site}]"
            if earlier := served_by.get((site, feed.is_solar)):
                yield f"feed.{name}.sites: {site!r} already gets the same from feed.{earlier}"
            served_by[site, feed.is_solar] = name
            yield from (_solar_faults if feed.is_solar else _price_faults)(scenario, name, feed, site)
        tariffs = [tariff for site in feed.sites if (tariff := scenario.sbvpp[site].tariff)]
        if len({tariff.currency for tariff in tariffs}) > 1 and not feed.is_solar:
            yield f"feed.{name}.sites: their tariffs differ in currency; give each currency a feed"
        if feed.fees_are_extra and not any(tariff.has_fees for tariff in tariffs):
            yield f"feed.{name}.fees_are_extra: it has no effect, since no tariff of its sites has a fee"
    for site, company in scenario.sbvpp.items():
        has_prices = scenario.simulator.enabled or scenario.price_feed_of(site)
        if company.tariff and company.tariff.uses_day_ahead and not has_prices:
            yield f"sbvpp.{site}.tariff: nothing publishes its day-ahead prices; add a [feed.NAME] for it"


def _price_faults(scenario: UncheckedScenario, name: str, feed: FeedConfig, site: str) -> Iterator[str]:
    tariff = scenario.sbvpp[site].tariff
    if tariff is None or not tariff.uses_day_ahead:
        yield f"feed.{name}.sites: {site!r} has no use for prices without tariff.day_ahead = true"
        return
    if feed.terms.currencies and tariff.currency not in feed.terms.currencies:
        quoted_in = " or ".join(feed.terms.currencies)
        yield f"sbvpp.{site}.tariff.currency: it is {tariff.currency}, and feed.{name} quotes {quoted_in}"
    if feed.terms.is_retail:
        yield from (f"sbvpp.{site}.tariff.{fault}" for fault in feed.retail_faults(tariff))


def _solar_faults(scenario: UncheckedScenario, name: str, feed: FeedConfig, site: str) -> Iterator[str]:
    company = scenario.sbvpp[site]
    if company.tariff is None or company.timing not in (None, "tariff"):
        yield f"feed.{name}.sites: {site!r} has no use for a solar forecast unless its tariff times it"
    gateway = scenario.gateway.get(scenario.gateway_of(site))
    if gateway and gateway.sites[site].meter is None:
        yield f"feed.{name}.sites: {site!r} has no use for a solar forecast without a meter on its gateway"
