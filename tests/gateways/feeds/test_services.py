"""Each service's requests and replies, against a server on loopback."""

import json
import ssl
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from pathlib import Path

import pytest

from fed_sites import KEYS, ROOF, TOKEN, fed_scenario
from fleetvpp.deploy.containers.credentials import Credentials
from fleetvpp.gateways.feeds.host import reply_of
from fleetvpp.gateways.feeds.question import Question
from fleetvpp.gateways.feeds.sources import SERVICES, Service
from fleetvpp.gateways.feeds.web import MOST_REPLY_BYTES
from fleetvpp.protocol.quarters import DAY, HOUR, QUARTER
from fleetvpp.tables.errors import InputError
from price_server import awattar_reply, price_server
from support import at, reference, tool


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", TOKEN)


def ask(source, answer, now=None, tls=None, **options):
    """The feed's reply, and the requests that the server got."""
    now = now or at(10)
    with price_server(answer if callable(answer) else lambda _: answer, tls) as server:
        scenario = fed_scenario(source, server.url, **options)
        question = Question(
            scenario.feed["news"], scenario.feed_currency("news"), now, now - 14 * DAY, now + 3 * DAY
        )
        service = Service("news", scenario)
        return reply_of(lambda: service.read(question)), server.requests


def table(reply):
    """Each value with its start and end, in hours."""
    assert reply.fault is None
    return sorted(((v.start - at(0)) / HOUR, (v.end - at(0)) / HOUR, v.value) for v in reply.values)


def saved(name):
    """A reply that another project saved, and what is known of it."""
    lines = [line.split("\t") for line in reference("data/feeds/origins.tsv").read_text().splitlines()]
    facts = next(dict(zip(lines[0], line, strict=False)) for line in lines if line[0] == name)
    return reference(f"data/feeds/{name}").read_bytes(), facts


@pytest.mark.parametrize(
    ("source", "name", "keys", "per_mwh"),
    [
        ("entsoe", "entsoe-de-lu-two-auctions.xml", KEYS["entsoe"].replace("BE", "DE-LU"), 1),
        ("entsoe", "entsoe-be-hourly.xml", None, 1),
        ("energy-charts", "energy-charts.json", None, 1),
        ("awattar", "awattar.json", None, 1),
        ("tibber", "tibber.json", None, 1000),
        ("octopus", "octopus-agile.json", None, 10 * 1.05),
    ],
)
def test_saved_replies_give_their_known_prices(source, name, keys, per_mwh):
    body, facts = saved(name)
    first = datetime.fromisoformat(facts["first_instant_utc"])
    reply, _ = ask(source, body, now=first, keys=keys)
    assert len(reply.values) == int(facts["count"]), reply.fault
    assert min(value.start for value in reply.values) == first
    assert {value.hours * 60 for value in reply.values} == {int(facts["step_min"])}
    mean = sum(value.value for value in reply.values) / len(reply.values)
    assert mean == pytest.approx(float(facts["mean"]) * per_mwh, rel=1e-4)


def test_saved_solar_replies():
    body, facts = saved("forecast-solar.json")
    reply, _ = ask("forecast-solar", body, now=datetime.fromisoformat(facts["first_instant_utc"]))
    assert sum(value.value * value.hours for value in reply.values) == pytest.approx(11.998, abs=1e-4)
    retry_at = datetime.now(UTC).replace(microsecond=0) + HOUR
    refusal = saved("forecast-solar-429.json")[0].replace(
        b"2024-04-27T02:48:53+02:00", retry_at.isoformat().encode()
    )
    assert ask("forecast-solar", (429, refusal, {}))[0].retry_at == retry_at
    # It answers another question than ours, with no tilted irradiance.
    assert "minutely_15" in ask("open-meteo", saved("open-meteo.json")[0])[0].fault


def a44(*series):
    def one(hour, price, auction=1):
        position = "classificationSequence_AttributeInstanceComponent.position"
        return f"""<TimeSeries><in_Domain.mRID>10YBE----------2</in_Domain.mRID>
            <currency_Unit.name>EUR</currency_Unit.name><{position}>{auction}</{position}>
            <curveType>A03</curveType><Period><resolution>PT30M</resolution><timeInterval>
            <start>{at(hour):%Y-%m-%dT%H:%MZ}</start><end>{at(hour + 1):%Y-%m-%dT%H:%MZ}</end></timeInterval>
            <Point><position>1</position><price.amount>{price}</price.amount></Point></Period></TimeSeries>"""

    content = "".join(one(*facts) for facts in series)
    name = "Publication_MarketDocument"
    return f'<?xml version="1.0"?><{name} xmlns="urn:x">{content}</{name}>'.encode()


def acknowledgement(text):
    name = "Acknowledgement_MarketDocument"
    return f"<{name}><Reason><code>999</code><text>{text}</text></Reason></{name}>".encode()


def test_entsoe_is_paged_and_a_page_of_the_second_auction_alone_is_left_out():
    pages = {"0": a44(*((hour, -hour) for hour in range(-99, 1))), "100": a44((1, 999, 2))}
    reply, requests = ask("entsoe", lambda request: pages[request.query["offset"]])
    assert len(reply.values) == 200 and table(reply)[:2] == [(-99, -98.5, 99), (-98.5, -98, 99)]
    assert len(requests) == 2
    assert requests[0].query.items() >= {
        ("securityToken", TOKEN),
        ("in_Domain", "10YBE----------2"),
        ("periodStart", "202605191000"),
    }


@pytest.mark.parametrize(
    ("source", "answer"),
    [
        ("entsoe", acknowledgement("No matching data found for Data item")),
        ("entsoe", (400, acknowledgement("No matching data found"), {})),
        ("energy-charts", (404, b"no content available", {})),
        ("energy-charts", {"unix_seconds": [], "price": [], "unit": "EUR/MWh"}),
        ("awattar", {"data": []}),
        ("energi-data-service", {"total": 0, "records": []}),
        ("octopus", {"next": None, "results": []}),
        ("forecast-solar", {"result": {"watt_hours_period": []}}),
    ],
)
def test_an_empty_reply_is_no_error(source, answer):
    assert table(ask(source, answer)[0]) == []


def test_energy_charts_may_change_its_step_and_lack_a_price():
    hours = [0, 1, 2, 3, 4, 4.25, 4.5]
    times = [int(at(hour).timestamp()) for hour in hours]
    answer = {"unix_seconds": times, "price": [1, 2, None, 4, -5, 6, 7], "unit": "EUR/megawatt_hour"}
    assert table(ask("energy-charts", answer)[0])[1:4] == [(1, 2, 2), (3, 4, 4), (4, 4.25, -5)]


def test_energi_data_service_is_asked_in_danish_time_and_a_cut_reply_says_where_to_go_on():
    record = {"TimeUTC": "2026-06-02T00:00:00", "DayAheadPriceEUR": 10, "DayAheadPriceDKK": 74.6}
    reply, (request,) = ask(
        "energi-data-service", {"total": 2, "records": [record]}, tariff='currency = "DKK"'
    )
    assert (table(reply), reply.more_from) == ([(0, 0.25, 74.6)], at(0.25))
    assert (request.query["start"], request.query["filter"]) == ("2026-05-19T12:00", '{"PriceArea":["DK1"]}')


def test_octopus_is_paged_on_its_own_host_and_an_open_end_is_closed():
    def rate(start, end, pence, method=None):
        times = {"valid_from": at(start).isoformat(), "valid_to": end and at(end).isoformat()}
        return times | {"value_inc_vat": pence, "payment_method": method}

    def answer(request):
        if request.query.get("page") == "2":
            return {"next": None, "results": [rate(0, 1, -2)]}
        rates = [rate(1, None, 30, "NON_DIRECT_DEBIT"), rate(1, None, 21, "DIRECT_DEBIT")]
        return {"next": "https://elsewhere.invalid/other/?page=2", "results": rates}

    reply, requests = ask("octopus", answer)
    assert table(reply) == [(0, 1, -20), (1, 82, 210)]
    path = "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/standard-unit-rates/"
    assert [request.path for request in requests] == [path, path]


def tibber(*homes, currency="EUR"):
    def subscription(total):
        rows = [{"startsAt": at(n / 4).isoformat(), "total": total, "currency": currency} for n in (-1, 0, 1)]
        return {"priceInfo": {"today": rows[1:], "tomorrow": []}, "priceInfoRange": {"nodes": rows[:2]}}

    listed = [{"id": f"h{n}", "currentSubscription": t and subscription(t)} for n, t in enumerate(homes)]
    return {"data": {"viewer": {"homes": listed}}}


def test_tibber_takes_the_one_home_with_a_subscription_or_the_one_named():
    reply, (request,) = ask("tibber", tibber(None, 0.3))
    assert table(reply) == [(-0.25, 0, 300), (0, 0.25, 300), (0.25, 0.5, 300)]
    assert request.headers["Authorization"] == f"Bearer {TOKEN}"
    query = json.loads(request.body)["query"]
    assert "last: 672" in query and query.count("{") == query.count("}")
    assert ask("tibber", tibber(0.2, 0.3), keys=KEYS["tibber"] + '\nhome = "h0"')[0].values[0].value == 200


def test_solar_planes_add_up_and_each_value_is_of_the_time_before_its_stamp():
    two = ROOF.replace("}]", "}, {peak_kw = 5, tilt_degrees = 10, azimuth_degrees = -90}]")
    stamps = {at(5.5).isoformat(): 0, at(6).isoformat(): 100, at(7).isoformat(): 900}
    reply, requests = ask("forecast-solar", {"result": {"watt_hours_period": stamps}}, keys=two)
    assert table(reply) == [(5.5, 6, 0.4), (6, 7, 1.8)]
    assert requests[1].path == "/estimate/52/4.5/10/-90/5"
    series = {"time": [int(at(h).timestamp()) for h in (6, 6.25)], "global_tilted_irradiance": [500, None]}
    reply, requests = ask("open-meteo", {"minutely_15": series}, keys=two + "\nloss_percent = 20")
    assert table(reply) == [(5.75, 6, 6)]
    assert requests[1].query.items() >= {("azimuth", "-90"), ("past_days", "14")}


@pytest.mark.parametrize(
    ("source", "answer", "cause"),
    [
        ("entsoe", acknowledgement("The amount of requested data exceeds"), "amount of requested data"),
        ("entsoe", (401, b"", {}), "refuses us or our token"),
        ("entsoe", b"<html>Maintenance</html>", "holds no prices"),
        ("entsoe", a44((0, 1)).replace(b"EUR", b"PLN"), "in 'PLN', and the tariff's currency is EUR"),
        ("tibber", {"errors": [{"message": "invalid token"}], "data": None}, "says 'invalid token'"),
        ("tibber", tibber(0.2, 0.3), "home to one of 'h0', 'h1'"),
        ("tibber", tibber(2.5, currency="NOK"), "in 'NOK'"),
        ("energy-charts", {"unix_seconds": [], "price": [], "unit": "EUR/kWh"}, "not a price per MWh"),
        ("awattar", awattar_reply([(at(1), at(0), 5)]), "end must be after start"),
        ("awattar", awattar_reply([(at(0), at(1), float("nan"))]), "finite"),
        ("awattar", (302, b"", {"Location": "/other"}), "redirections are not followed"),
        ("awattar", (200, b"{}", {"Content-Length": 99}), "cut short"),
        ("awattar", lambda _: b" " * (MOST_REPLY_BYTES + 1), "larger than the limit"),
        ("octopus", {"next": "?page=2", "results": []}, "more than 20 pages"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_reply_gives_its_cause_and_no_value(source, answer, cause):
    reply, _ = ask(source, answer)
    assert cause in reply.fault and not reply.values


@pytest.mark.parametrize("source", SERVICES)
def test_no_service_takes_rubbish_or_shows_a_token_that_an_error_page_repeats(source):
    keys = ROOF + '\ntoken_variable = "FEED_TOKEN"' if KEYS[source] == ROOF else None
    assert ask(source, b"[1, 2", keys=keys)[0].fault
    reply, _ = ask(
        source,
        lambda r: (500, f"{r.path} {list(r.query.values())} {r.headers['Authorization']}", {}),
        keys=keys,
    )
    assert "HTTP 500" in reply.fault and "s3cret" not in reply.fault
    assert ("TOKEN" in reply.fault) == (source in ("entsoe", "tibber") or keys is not None)


def test_retry_after_is_a_time_or_a_date_and_a_429_without_it_means_ten_minutes():
    now = datetime.now(UTC)
    for status, header, wait in (
        (429, "1800", 2 * QUARTER),
        (503, format_datetime(now + HOUR), HOUR),
        (429, "soon", timedelta(minutes=10)),
        (429, "9" * 400, 7 * DAY),
    ):
        reply, _ = ask("energy-charts", (status, b"", {"Retry-After": header}))
        assert abs(reply.retry_at - now - wait) < timedelta(minutes=1)


def test_a_certificate_must_come_from_a_trusted_authority(tmp_path, monkeypatch):
    tool("openssl")
    Credentials(tmp_path).certificate("prices", ["127.0.0.1"])
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*(next(Path(tmp_path).glob(f"prices.*.{kind}")) for kind in ("crt", "key")))
    reply, requests = ask("tibber", tibber(0.2), tls=tls)
    assert "CERTIFICATE_VERIFY_FAILED" in reply.fault and not requests
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.crt"))
    assert ask("tibber", tibber(0.2), tls=tls)[0].values


def test_a_token_comes_from_a_file_too_and_a_bad_one_is_not_shown(tmp_path, monkeypatch):
    (file := tmp_path / "token").write_text(f"{TOKEN}\n")
    _, (request,) = ask("tibber", tibber(0.2), keys=f'token_file = "{file}"')
    assert request.headers["Authorization"] == f"Bearer {TOKEN}"
    for value, cause in (("", "is not set"), (f"{TOKEN}\nmore", "the token alone")):
        monkeypatch.setenv("FEED_TOKEN", value)
        with pytest.raises(InputError, match=f"feed.news.token_variable: .*{cause}") as refusal:
            ask("tibber", {})
        assert "s3cret" not in str(refusal.value)
