"""A whole plant on a tariff, from its files to its bill."""

from datetime import datetime

import pytest

from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.planning import Records
from fleetvpp.protocol.quarters import HOUR
from plant import play
from support import fleetvpp

DAY_AHEAD = "day_ahead = true"


def run_site(folder, tariff, first, sessions, price_at=None, days=1, **options):
    """Times are hours from `first`, a local midnight. The two days before it had a small session each."""

    def time(hours):
        return (datetime.fromisoformat(first) + hours * HOUR).isoformat()

    rows = [
        f"s{number},{time(arrival_h)},{time(departure_h)},{kwh},10,p{number}\n"
        for number, (arrival_h, departure_h, kwh) in enumerate(
            [(-36, -35, 0.01), (-12, -11, 0.01), *sessions]
        )
    ]
    header = "session_id,arrival,departure,energy_kwh,max_power_kw,charger_id\n"
    (folder / "sessions.csv").write_text(header + "".join(rows))
    text = f"""
        version = 1
        name = "site"
        timezone = "Europe/Berlin"
        start = {first[:10]}
        days = {days}
        market.party = "none"
        sbvpp.site = {{ limit_kw = 50, tariff = {{ {tariff} }} }}
        simulator.history_days = 2
        simulator.fleets.site.sessions = "sessions.csv"
        """
    if price_at:
        rows = [f"{time(hour)},{price_at(hour)}\n" for hour in range(-72, 24 * days + 48)]
        (folder / "prices.csv").write_text("time,price_per_mwh\n" + "".join(rows))
        text += 'simulator.prices.file = "prices.csv"'
    (folder / "scenario.toml").write_text(text)
    return play(folder / "scenario.toml", **options)


def bill(run):
    return run.summary["bills"]["site"]["run"]


def test_negative_prices_earn_money_on_the_need_and_on_no_more(tmp_path):
    run = run_site(
        tmp_path,
        DAY_AHEAD,
        "2026-06-02T00:00+02:00",
        [(8, 18, 15)],
        lambda h: {12: -300, 13: -100}.get(h, -20),
    )
    assert bill(run)["imported_kwh"] == pytest.approx(15, abs=0.01)
    assert bill(run)["total"] == pytest.approx(-3.5, abs=0.01)


@pytest.mark.parametrize(("first", "cheap_h"), [("2026-03-29T00:00+01:00", 2), ("2026-10-25T00:00+02:00", 4)])
@pytest.mark.parametrize("is_day_ahead", [False, True])
def test_a_night_in_which_clocks_change_is_used_and_billed_in_full(tmp_path, first, cheap_h, is_day_ahead):
    """From 01:00 to 04:00 a kWh costs 0.10, and otherwise 0.30. The car needs an hour more than that."""
    by_clock = "price_per_kwh = 0.3, periods = [{ starts = 01:00:00, ends = 04:00:00, price_per_kwh = 0.1 }]"
    price_at = (lambda hour: 100 if 1 <= hour < 1 + cheap_h else 300) if is_day_ahead else None
    sessions = [(0.5, 10, 10 * (cheap_h + 1))]
    run = run_site(tmp_path, DAY_AHEAD if is_day_ahead else by_clock, first, sessions, price_at)
    assert bill(run)["total"] == pytest.approx(cheap_h + 3, abs=0.01)


def test_each_month_pays_its_own_peak_though_the_site_restarts_at_every_turn(tmp_path):
    sessions = [(8, 9, 10), (12, 20, 20), (24 + 8, 24 + 16, 48)]
    tariff = "price_per_kwh = 0.3, peak_per_kw_month = 10"
    first = "2026-06-30T00:00+02:00"
    run = run_site(tmp_path, tariff, first, sessions, days=2, restart_every=1)
    noon = datetime.fromisoformat(first) + 12 * HOUR
    assert energy_of(clip(run.ledger.readings["site"], noon, noon + 2 * HOUR)) == pytest.approx(20, abs=0.02)
    # June's last days needed 10 kW, so July is expected to as well.
    assert bill(run)["peak_cost"] == pytest.approx(200, abs=0.1)


def test_a_site_whose_prices_stop_coming_charges_in_the_like_days_cheap_hour_and_records_it(tmp_path):
    first = "2026-06-03T00:00+02:00"

    def is_todays_prices(message):
        periods = getattr(message.payload, "periods", None)
        return bool(periods) and periods[0].start >= datetime.fromisoformat(first)

    def price_at(hour):
        return 50 if hour % 24 == 14 else 100

    run = run_site(tmp_path, DAY_AHEAD, first, [(8, 18, 10)], price_at, lost=is_todays_prices)
    cheap = datetime.fromisoformat(first) + 14 * HOUR
    assert energy_of(clip(run.ledger.readings["site"], cheap, cheap + HOUR)) == pytest.approx(10, abs=0.01)
    records = [record for message in run.sent(Records) for record in message.payload.records]
    assert [r.actual for r in records if r.entity == "prices"] == [{"source": "like days"}]


@pytest.mark.slow
def test_the_car_park_example_serves_everyone_and_saves_most_of_what_can_be_saved(tmp_path):
    fleetvpp("init", "--site", tmp_path / "car-park")
    bills = play(tmp_path / "car-park" / "scenario.toml").summary["bills"]["site"]
    run, balancer, hindsight = (bills[name]["total"] for name in ("run", "balancer", "hindsight"))
    assert bills["run"]["short_kwh"] == 0
    assert balancer - run > 0.8 * (balancer - hindsight) > 0
