"""A site on a tariff sells reserve around its own plan."""

from datetime import timedelta

import pytest

from combinations import PRICES, local
from fleetvpp.cli.summary_text import summary_lines
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.flexibility import ReserveBaseline
from fleetvpp.protocol.messages.market import Activation, MarketSettlement, ReserveBid
from fleetvpp.protocol.messages.outside import ReserveCall
from fleetvpp.protocol.quarters import QUARTER, quarter_of
from fleetvpp.tables.errors import InputError
from plant import play
from support import fleetvpp, metered, summary

# Arrival and departure in hours, and kWh. The cheapest hours are around 13:00.
CARS = [(1, 20, 30), (2, 21, 45), (3, 19, 12), (4, 22, 8)]
OFFERS = "sbvpp.flats.offer_reserve = true\n"


def write(folder, more=OFFERS, cars=CARS, tariff="day_ahead = true"):
    folder.mkdir(exist_ok=True)
    rows = [
        f"s{day}-{n},{local(24 * day + a).isoformat()},{local(24 * day + d).isoformat()},{kwh},11,c{n}"
        for day in (-2, -1, 0)
        for n, (a, d, kwh) in enumerate(cars)
    ]
    header = "session_id,arrival,departure,energy_kwh,max_power_kw,charger_id"
    (folder / "sessions.csv").write_text("\n".join([header, *rows]))
    (folder / "scenario.toml").write_text(f"""version = 1
name = "flats"
timezone = "Europe/Rome"
start = 2026-06-02
days = 1
sbvpp.flats.limit_kw = 30
sbvpp.flats.tariff = {{ {tariff} }}
simulator.history_days = 2
simulator.hourly_prices_per_mwh = {PRICES}
simulator.fleets.flats.sessions = "sessions.csv"
{more}""")
    return folder / "scenario.toml"


def called(path, share, hours=(0, 24), **options):
    """Plays with a call in each quarter-hour of these hours. A share of 100 takes all that is offered."""
    setup = load_setup(path)
    times = (local(quarter / 4) - QUARTER for quarter in range(int(4 * hours[0]), int(4 * hours[1])))
    setup.given_calls = [ReserveCall(time=time, share_of_mean_power=share) for time in times]
    return play(path, setup=setup, **options)


def mean_kw(run, time):
    return 4 * energy_of(clip(run.ledger.readings["flats"], time, time + QUARTER))


def calls_to(run, name):
    return {m.payload.time: m.payload.power_kw for m in run.sent(Activation) if m.header.destination == name}


@pytest.fixture(scope="module")
def uncalled(tmp_path_factory):
    return called(write(tmp_path_factory.mktemp("uncalled")), 0, hours=(0, 0))


def test_offering_alone_changes_nothing(tmp_path, uncalled):
    without = play(write(tmp_path, more=""))
    assert uncalled.sent(ReserveBid, "aggregator") and not without.sent(ReserveBid)
    assert list(uncalled.ledger.readings["flats"]) == list(without.ledger.readings["flats"])


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_call_moves_the_meter_from_where_it_would_have_been(tmp_path, uncalled, sign):
    offers = [point for message in uncalled.sent(ReserveBid, "flats") for point in message.payload.points]
    time, kw = max(((o.time, o.down_kw if sign > 0 else o.up_kw) for o in offers), key=lambda offer: offer[1])
    hour = (time - local(0)) / timedelta(hours=1)
    run = called(write(tmp_path), 100 * sign, hours=(hour, hour + 0.25))
    assert kw > 1 and calls_to(run, "flats") == {time: sign * kw}
    assert run.sent(ReserveBaseline)[0].payload.power_kw == pytest.approx(mean_kw(uncalled, time), abs=0.1)
    assert mean_kw(run, time) - mean_kw(uncalled, time) == pytest.approx(sign * kw, abs=0.1)
    assert run.summary["reserve"]["flats"]["reserve_revenue"] == pytest.approx(kw / 4 * 0.04, abs=1e-3)


@pytest.mark.parametrize("share", [-100, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("peak", ["", ", peak_per_kw_month = 10, peak_so_far_kw = 20"])
def test_every_offer_can_be_called_in_full_without_harm(tmp_path, share, peak):
    path = write(tmp_path, OFFERS + "market.reserve_price_per_mwh = 200", tariff="day_ahead = true" + peak)
    run = called(path, share, restart_every=7)
    account = run.summary["reserve"]["flats"]
    assert account["activated_kwh"] > 0 or (peak and share > 0)  # At its peak it has no more to take.
    assert account["delivered_kwh"] >= 0.9 * account["activated_kwh"]
    assert run.summary["sessions"]["left_short"] == 0
    assert run.summary["bills"]["flats"]["run"]["peak_kw"] <= (20.05 if peak else 30)
    assert run.sent(MarketSettlement)[0].payload.reserve["flats"] == pytest.approx(account, abs=1e-3)
    assert run.summary["account"]["activated_kwh"] == run.summary["account"]["energy_kwh"] == 0
    assert any("reserve earned" in line for line in summary_lines(run.summary))


def test_cars_with_no_time_to_spare_offer_nothing(tmp_path):
    run = called(write(tmp_path, cars=[(1, 9, 88), (2, 10, 88)]), -100)
    assert not run.sent(ReserveBid)
    assert any("offered no reserve" in line for line in summary_lines(run.summary))


def test_a_driver_who_comes_after_the_offer_outranks_the_call(tmp_path):
    path = write(tmp_path, OFFERS + "market.reserve_price_per_mwh = 200")
    with (tmp_path / "sessions.csv").open("a") as log:
        log.writelines(
            f"\nlate{n},{local(12.1).isoformat()},{local(14.1).isoformat()},22,11,l{n}" for n in (1, 2)
        )
        log.write(f"\nlate3,{local(12.1).isoformat()},{local(14.1).isoformat()},14,7,l3")
    run = called(path, -100, hours=(12, 14))
    account = run.summary["reserve"]["flats"]
    assert run.summary["sessions"]["left_short"] == 0
    assert account["delivered_kwh"] < 0.5 * account["activated_kwh"]
    assert account["imbalance_cost"] == pytest.approx(0.04 * account["imbalance_kwh"], abs=1e-3)


def test_a_call_that_never_reaches_the_site_is_settled_as_missed(tmp_path):
    def lost(message):
        return isinstance(message.payload, Activation) and message.header.destination == "flats"

    account = called(write(tmp_path), -100, lost=lost).sent(MarketSettlement)[0].payload.reserve["flats"]
    assert account["delivered_kwh"] == 0
    assert account["imbalance_kwh"] == account["activated_kwh"] > 0


@pytest.mark.slow
def test_a_call_is_shared_with_the_fleet_that_the_aggregator_times(tmp_path):
    fleet = 'sbvpp.pool.limit_kw = 50\nsimulator.fleets.pool.sessions = "sessions.csv"'
    run = called(write(tmp_path, f'{OFFERS}{fleet}\naggregator.control = "power"'), -0.2)
    books, whole_kw = run.roles["aggregator"].state.reserve, calls_to(run, "aggregator")
    pooled = {point.time: point for m in run.sent(ReserveBid, "aggregator") for point in m.payload.points}
    shared = [time for time in calls_to(run, "flats") if quarter_of(time) in books["aggregator"].offers]
    assert shared
    for time in shared:
        site_kw, fleet_kw = (books[name].offers[quarter_of(time)].up_kw for name in ("flats", "aggregator"))
        assert pooled[time].up_kw == pytest.approx(site_kw + fleet_kw)
        fleet_part_kw = whole_kw[time] * fleet_kw / (site_kw + fleet_kw)
        for position in (run.ledger.position, run.roles["aggregator"].state.trading.position):
            assert position.activation_kw[quarter_of(time)] == pytest.approx(fleet_part_kw, abs=1e-5)


@pytest.mark.parametrize(
    ("more", "cause"),
    [('market.party = "none"', "nobody buys it"), ('sbvpp.flats.timing = "market"', "only a company whose")],
)
def test_reserve_that_could_not_be_sold_is_refused(tmp_path, more, cause):
    with pytest.raises(InputError, match=f"sbvpp.flats.offer_reserve: {cause}"):
        load_setup(write(tmp_path, OFFERS + more))


@pytest.mark.slow
def test_a_run_with_reserve_replays(tmp_path):
    path = write(tmp_path, OFFERS + 'simulator.activations.file = "calls.csv"')
    rows = (f"{local(quarter / 4).isoformat()},5,0" for quarter in range(96))
    (tmp_path / "calls.csv").write_text("\n".join(["time,up_mw,down_mw", *rows]))
    fleetvpp("up", path, "--out", tmp_path / "run", "--headless")
    fleetvpp("replay", tmp_path / "run", "--out", tmp_path / "again", "--headless")
    assert summary(tmp_path / "run")["reserve"]["flats"]["delivered_kwh"] > 0
    assert summary(tmp_path / "again")["reserve"] == summary(tmp_path / "run")["reserve"]
    assert metered(tmp_path / "again") == metered(tmp_path / "run")
