"""When a feed asks, what it tells its sites, and which scenarios are refused."""

import random
import tomllib

import pytest
from pydantic import ValidationError

from fed_sites import KEYS, ROOF, fed_scenario, fed_text
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.console.pages.agents import agents_page
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.views.attention import attention
from fleetvpp.console.views.moment import Moment
from fleetvpp.gateways.feeds.role import Feed
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.feeds import FeedHealth, FeedReply, FeedRequest, FeedValue, PublishedPrices
from fleetvpp.protocol.quarters import DAY, HOUR
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.setup import Setup
from support import at, blocks, changed, tell, written


def prices(*periods, **more):
    return FeedReply(values=[FeedValue(start=at(a), end=at(b), value=v) for a, b, v in periods], **more)


def started(source="energy-charts"):
    feed = Feed("news", fed_scenario(source))
    (request,) = written(tell(feed, at(8), "news"), FeedRequest)
    return feed, request


def restarted(feed, scenario):
    again = Feed("news", scenario)
    again.state = type(feed.state).model_validate_json(feed.state.model_dump_json())
    again.now = feed.now
    again.adapt()
    return again


def test_it_asks_for_two_weeks_at_first_and_later_only_for_what_it_may_lack():
    feed, request = started()
    assert request.since == at(-2) - 14 * DAY
    assert len(written(tell(feed, at(8), "news", prices((-338, 22, 50))), PublishedPrices, "site")) == 16
    assert feed.state.wake_at == at(10)  # Twelve hours before its prices end.
    assert written(tell(feed, at(10), "news"), FeedRequest)[0].since == at(-2)
    assert tell(feed, at(10), "news", prices((-2, 22, 50)))[1:] == []
    assert feed.state.wake_at == at(10.25)
    assert written(tell(feed, at(100), "news"), FeedRequest)[0].since == at(22)


@pytest.mark.parametrize("reply", [FeedReply(fault="down"), FeedReply(), prices((-2, 30, 1)), None])
def test_neither_failures_nor_restarts_pass_awattars_hundred_requests_a_day(reply):
    scenario = fed_scenario("awattar")
    feed = Feed("news", scenario)
    requests = 0
    for step in range(24 * 12):
        if written(tell(feed, at(step / 12), "news"), FeedRequest):
            requests += 1
            tell(feed, at(step / 12), "news", *([reply] if reply else []))
        feed = restarted(feed, scenario)
    assert requests == 96


def test_a_failure_is_noted_once_backs_off_obeys_retry_after_and_ends():
    feed, _ = started()
    notes, waits = [], []
    for _ in range(8):
        now = feed.now
        notes += written(tell(feed, now, "news", FeedReply(fault="down")), FeedHealth)
        waits.append((feed.state.wake_at - now) / HOUR * 60)
        tell(feed, feed.state.wake_at, "news")
    assert waits == pytest.approx([1, 2, 4, 8, 16, 32, 60, 60])
    assert notes == [FeedHealth(fault="down", since=at(8))]
    tell(feed, at(12), "news", FeedReply(fault="down", retry_at=at(15)))
    feed = restarted(feed, fed_scenario("energy-charts", keys='price_zone = "NL"'))
    assert not written(tell(feed, at(14.9), "news"), FeedRequest)
    assert written(tell(feed, at(15), "news"), FeedRequest)
    assert (
        "no price for the present"
        in written(tell(feed, at(15), "news", prices((0, 9, 1))), FeedHealth)[0].fault
    )
    assert written(tell(feed, at(15), "news", prices((9, 20, 1))), FeedHealth) == [FeedHealth(since=at(15))]


def test_the_console_shows_a_failing_feed_until_it_works_again():
    plant = Plant(Setup(plant="fed", scenario=fed_scenario("awattar")))
    for fault in ("it is <down>", None):
        note = Outgoing(None, FeedHealth(fault=fault, since=at(8)))
        plant.take(decode(envelop("news", at(8), note, "note", None)))
        moment = Moment(plant, at(9), "running")
        assert ("it is &lt;down&gt;" in agents_page(moment)) == bool(fault)
        assert [concern.kind for concern in attention(moment).concerns] == ["failing_feed"] * bool(fault)


def test_a_reply_that_was_cut_off_is_gone_on_with_a_minute_later():
    feed, _ = started("energi-data-service")
    assert not written(tell(feed, at(8), "news", prices((-99, -50, 1), more_from=at(-50))), FeedHealth)
    assert written(tell(feed, at(8 + 1 / 60), "news"), FeedRequest)[0].since == at(-50)


def test_whatever_periods_come_each_hour_ends_with_the_last_price_given_for_it():
    draw = random.Random(1)
    feed, _ = started()
    expected, heard = {}, {}
    for _ in range(60):
        edges = sorted(draw.sample(range(-40, 60), 6))
        periods = [(a, b, draw.randrange(3)) for a, b in zip(edges[::2], edges[1::2], strict=True)]
        expected |= {hour: price for a, b, price in periods for hour in range(a, b)}
        for day in written(tell(feed, at(8), "news", prices(*periods)), PublishedPrices):
            hours = [(int((p.start - at(0)) / HOUR) + n, p) for p in day.periods for n in range(int(p.hours))]
            assert len(hours) == len(dict(hours))
            heard |= {hour: period.price_per_mwh for hour, period in hours}
        assert heard == expected


def test_after_a_change_of_scenario_it_tells_all_again_unless_the_source_is_another():
    feed, _ = started()
    tell(feed, at(8), "news", prices((0, 22, 50)))
    same = restarted(feed, fed_scenario("energy-charts", tariff="fee_per_kwh = 0.1"))
    assert len(written(tell(same, at(9), "news"), PublishedPrices)) == 1
    other = restarted(feed, fed_scenario("energy-charts", keys='price_zone = "NL"'))
    (only,) = tell(other, at(9), "news")
    assert only.payload.since < at(0) - 14 * DAY


def test_a_site_with_a_feed_of_prices_gets_none_from_the_simulator():
    scenario = Scenario.model_validate(tomllib.loads(fed_text("awattar").replace("= false", "= true")))
    assert (scenario.feeds_of("site"), scenario.price_takers) == (["news"], [])
    assert fed_scenario("open-meteo").price_takers == ["site"]


def test_the_manuals_feeds_and_tariffs_are_accepted():
    head = 'version = 1\nname = "x"\nstart = 2026-01-01\nclock = "wall"\n[sbvpp.office]\nlimit_kw = 50\n'
    day_ahead, periods = blocks("tariffs.md", "toml")[:2]
    scenario = Scenario.model_validate(tomllib.loads(head + day_ahead + blocks("feeds.md", "toml")[0]))
    assert scenario.feeds_of("office") == ["prices", "sun"]
    assert Scenario.model_validate_json(scenario.model_dump_json()) == scenario
    assert Scenario.model_validate(tomllib.loads(head + periods)).sbvpp["office"].tariff.periods


SECOND_FEED = '\n[feed.more]\nsource = "awattar"\nsites = ["site"]\nprice_zone = "DE"'
NO_METER = ROOF + "\n[gateway.g.sites.site.chargers]\nc = {max_current_a = 16}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (changed(fed_text("awattar"), [('clock = "wall"', "days = 1"), ("false", "true")]), 'clock = "wall"'),
        (fed_text("awattar").partition("[feed")[0], "nothing publishes its day-ahead prices"),
        (changed(fed_text("awattar"), [("day_ahead = true", "price_per_kwh = 1")]), "no use for prices"),
        (changed(fed_text("awattar"), [('["site"]', '["other"]')]), "there is no [sbvpp.other]"),
        (changed(fed_text("awattar"), [("feed.news", "feed.site")]), "already used"),
        (fed_text("awattar") + SECOND_FEED, "already gets the same from feed.news"),
        (fed_text("open-meteo", keys=NO_METER), "without a meter"),
        (fed_text("awattar", tariff='currency = "CHF"'), "it is CHF, and feed.news quotes EUR"),
        (fed_text("octopus", tariff="vat_percent = 5"), "prices include VAT"),
        (fed_text("tibber", tariff="fee_per_kwh = 0.1"), "fees_are_extra = true"),
        (fed_text("tibber", tariff="export_day_ahead = true"), "retail prices"),
        (fed_text("tibber") + "fees_are_extra = true", "no tariff of its sites has a fee"),
        (fed_text("tibber", keys=""), "needs token_variable or token_file"),
        (fed_text("tibber", "http://prices.invalid"), "in the clear"),
        (fed_text("entsoe", "https://prices.invalid/?securityToken=s3cret"), "no login or query"),
        (fed_text("entsoe", keys='price_zone = "BE"\ntoken_variable = "s3cret-1"'), "token_variable"),
        (fed_text("awattar") + "every_s = 60", "needs at least 900"),
        (fed_text("awattar") + 'region = "C"', "region has no effect"),
        (fed_text("awattar", keys=KEYS["energy-charts"]), "DE or AT"),
        (fed_text("file", keys=""), "file needs file"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_feed_that_would_mislead_or_do_nothing_is_refused(text, cause):
    with pytest.raises(ValidationError) as refusal:
        Scenario.model_validate(tomllib.loads(text))
    assert cause in explain(refusal.value) and "s3cret" not in explain(refusal.value)
