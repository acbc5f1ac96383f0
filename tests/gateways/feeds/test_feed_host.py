"""A feed's process on the wall clock, with its state file, beside a site that only listens."""

import asyncio
import json
import shutil
from contextlib import asynccontextmanager

import pytest
import yaml

from chargers import until
from fed_sites import TOKEN, fed_scenario, fed_text
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from fleetvpp.agents.runtime.pacing import OnArrival, wall_time
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.agents.runtime.transport import MemoryBus, MemoryTransport
from fleetvpp.deploy.containers.broker_access import Rule, access_rules
from fleetvpp.deploy.containers.logins import hand_out
from fleetvpp.deploy.local.broker import embedded_broker
from fleetvpp.gateways.feeds import sources
from fleetvpp.gateways.feeds.host import FeedHost
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.feeds import PublishedPrices
from fleetvpp.protocol.quarters import DAY, HOUR
from price_server import awattar_reply, price_server
from support import fleetvpp


@pytest.fixture(autouse=True)
def no_recorder_to_wait_for(monkeypatch):
    monkeypatch.setattr("fleetvpp.agents.runtime.host.HAND_OVER_S", 0)


class Listener(Role):
    def __init__(self):
        super().__init__("site", RoleState())
        self.periods = []
        self.on(PublishedPrices, ["news"], lambda message: self.periods.extend(message.payload.periods))


@asynccontextmanager
async def hosted(name, folder, bus, scenario=None):
    settings = HostSettings("fed", ["news", "site"], folder / name / "state.sqlite", True, resend_s=0.05)
    transport = MemoryTransport(bus, name)
    if scenario:
        host = FeedHost(name, scenario, settings, transport)
    else:
        host = Host(Listener, settings, transport, OnArrival())
    task = asyncio.create_task(host.run())
    try:
        yield host
    finally:
        host.stop()
        await task


def price_now(site):
    current = [p.price_per_mwh for p in site.agent.role.periods if p.start <= wall_time() < p.end]
    return current[-1] if current else None


def price_table(price, currency="EUR"):
    hour = wall_time().replace(minute=0, second=0)
    rows = [f"{(hour + n * HOUR).isoformat()},{price}\n" for n in range(-1, 3)]
    return "".join([f"time,price ({currency}/MWh)\n", *rows])


def test_a_site_that_lost_its_state_gets_two_weeks_again_and_the_service_is_not_asked(tmp_path):
    async def play(scenario):
        bus = MemoryBus()
        async with hosted("news", tmp_path, bus, scenario) as feed, hosted("site", tmp_path, bus) as site:
            await until(lambda: sum(p.hours for p in site.agent.role.periods) == 15 * 24)
            await until(lambda: not feed._courier.has_mail_for("site"))
            first = site.agent.role.periods
        shutil.rmtree(tmp_path / "site")
        async with hosted("news", tmp_path, bus, scenario), hosted("site", tmp_path, bus) as site:
            await until(lambda: site.agent.role.periods == first)

    now = wall_time()
    reply = awattar_reply((now + n * DAY, now + (n + 1) * DAY, n) for n in range(-14, 1))
    with price_server(lambda _: reply) as server:
        asyncio.run(play(fed_scenario("awattar", server.url)))
    assert len(server.requests) == 1


def test_a_failure_and_its_retry_after_outlast_a_restart_and_the_token_is_kept_nowhere(
    tmp_path, monkeypatch, caplog
):
    async def play(scenario):
        for _ in range(2):
            async with hosted("news", tmp_path, MemoryBus(), scenario) as feed:
                await until(lambda: "HTTP 503" in (feed.health().fault or ""))
                await asyncio.sleep(0.1)
                assert feed.agent.role.state.wake_at > wall_time() + HOUR

    monkeypatch.setenv("FEED_TOKEN", TOKEN)
    with price_server(lambda request: (503, request.query, {"Retry-After": 7200})) as server:
        asyncio.run(play(fed_scenario("entsoe", server.url)))
    assert [request.query["securityToken"] for request in server.requests] == [TOKEN]
    assert "news fails" in caplog.text and "failed before its restart" in caplog.text
    stored = b"".join(path.read_bytes() for path in (tmp_path / "news").iterdir())
    assert b"FeedHealth" in stored and b"s3cret" not in stored and "s3cret" not in caplog.text


def test_a_file_is_read_again_when_it_changes_and_a_bad_one_costs_no_price(tmp_path, monkeypatch):
    def saved_tibber():
        rows = [{"startsAt": (wall_time() + n * HOUR).isoformat(), "total": 0.3} for n in range(2)]
        return json.dumps({"priceInfo": {"today": rows}})

    async def play(scenario):
        bus = MemoryBus()
        async with hosted("news", tmp_path, bus, scenario) as feed, hosted("site", tmp_path, bus) as site:
            await until(lambda: "No such file" in (feed.health().fault or ""))
            file.write_text(price_table(40))
            await until(lambda: price_now(site) == 40 and not feed.health().fault)
            for text, cause in ((price_table(9, "SEK"), "'SEK'"), (saved_tibber(), "include VAT")):
                file.write_text(text)
                await until(lambda cause=cause: cause in (feed.health().fault or ""))
            assert price_now(site) == 40
            (new := tmp_path / "new.csv").write_text(price_table(-5))
            new.replace(file)
            await until(lambda: price_now(site) == -5 and not feed.health().fault)

    monkeypatch.setattr(sources, "LOOK_EVERY_S", 0.02)
    file = tmp_path / "prices.csv"
    asyncio.run(play(fed_scenario("file", keys=f'file = "{file}"', tariff="vat_percent = 19")))


@pytest.mark.slow
def test_prices_come_from_a_topic(tmp_path):
    async def play(url):
        bus = MemoryBus()
        scenario = fed_scenario("mqtt", keys=f'topic = "home/prices"\nbroker = "{url}"')
        async with Connection(BrokerAddress.parse(url), "publisher").opened() as publisher:
            publisher.publish("home/prices", price_table(40).encode(), retain=True)
            async with hosted("news", tmp_path, bus, scenario) as feed, hosted("site", tmp_path, bus) as site:
                await until(lambda: price_now(site) == 40)
                publisher.publish("home/prices", b"offline")
                await until(lambda: feed.health().fault)
                publisher.publish("home/prices", price_table(55).encode())
                await until(lambda: price_now(site) == 55 and not feed.health().fault)

    with embedded_broker() as url:
        asyncio.run(play(url))


def deployed(folder, text, expect=0):
    (folder / "scenario.toml").write_text(text)
    said = fleetvpp("deploy", folder / "scenario.toml", "--out", folder / "out", expect=expect)
    return said.stderr if expect else yaml.safe_load((folder / "out" / "docker-compose.yml").read_text())


def test_under_compose_only_the_feed_has_a_way_out_and_its_token(tmp_path, monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", TOKEN)
    compose = deployed(tmp_path, fed_text("entsoe"))
    services = compose["services"]
    assert [name for name, own in services.items() if "outside" in own.get("networks", [])] == ["news"]
    assert [name for name, own in services.items() if "FEED_TOKEN" in own["environment"]] == ["news"]
    assert services["site"]["networks"] == ["bus"] and compose["networks"]["bus"] == {"internal": True}
    assert "outside" in compose["networks"]
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]


def test_under_compose_a_file_comes_with_its_own_folder_and_a_topic_with_a_login(tmp_path):
    (tmp_path / "live").mkdir()
    (tmp_path / "live" / "prices.csv").write_text(price_table(1))
    news = deployed(tmp_path, fed_text("file"))["services"]["news"]
    assert news["networks"] == ["bus"] and news["volumes"][-1]["source"] == str(tmp_path / "live")
    hand_out(tmp_path / "out" / "plan", tmp_path / "store", tmp_path / "volumes")
    given = load_setup(tmp_path / "store" / "logins" / "news" / "setup.json").scenario.feed["news"]
    assert given.file == f"{news['volumes'][-1]['target']}/prices.csv"
    assert "one of its own" in deployed(tmp_path, fed_text("file", keys='file = "scenario.toml"'), expect=2)

    deployed(tmp_path, fed_text("mqtt") + "[sbvpp.other]\nlimit_kw = 9")
    rules = access_rules(load_setup(tmp_path))
    assert rules["publisher.news"] == [Rule("write", "home/prices")]
    assert {Rule("read", "home/prices"), Rule("deny", "fleetvpp/v1/fed/news/other/+")} < set(rules["news"])


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('reading.units.cost = "kWh"', "feed.news.reading.units"),
        ('[files."live/prices.csv"]', "feed.news.reading"),
    ],
)
def test_how_a_feeds_file_is_read_is_checked_with_the_scenario(tmp_path, more, cause):
    assert cause in deployed(tmp_path, fed_text("file") + more, expect=2)
