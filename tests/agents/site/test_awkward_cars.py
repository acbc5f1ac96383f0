"""Whole plants in which one car, or the sun, is out of the ordinary."""

from datetime import timedelta
from itertools import pairwise

import pytest

import combinations
from combinations import PRICES, Wallboxes, local, visits
from fleetvpp.protocol.messages.actions import Action
from fleetvpp.protocol.messages.chargers import ChargeNow
from fleetvpp.protocol.messages.devices import EndDeviceEvents, energy_of
from fleetvpp.tables.csv_table import write_table
from plant import play


def write_site(folder, keys, sessions, building=()):
    """A session is its arrival and departure in hours, its kWh and its kW."""
    rows = [(f"s{n}", local(a), local(d), kwh, kw, f"c{n}") for n, (a, d, kwh, kw) in enumerate(sessions)]
    columns = ("session_id", "arrival", "departure", "energy_kwh", "max_power_kw", "charger_id")
    write_table(folder / "sessions.csv", columns, rows)
    if building:
        write_table(folder / "building.csv", ("time", "load_kw", "solar_kw"), building)
        keys += '\nsimulator.buildings.site.file = "building.csv"'
    (folder / "scenario.toml").write_text(f"""version = 1
name = "awkward"
timezone = "Europe/Rome"
start = 2026-06-02
days = 1
simulator.hourly_prices_per_mwh = {PRICES}
simulator.history_days = 3
simulator.fleets.site.sessions = "sessions.csv"
{keys}
""")
    return folder / "scenario.toml"


def loads_kw(readings):
    return [sum(r.power_kw for r in readings if r.start <= at.start < r.end) for at in readings]


def pauses(readings):
    return sum(later.start > earlier.end + timedelta(seconds=1) for earlier, later in pairwise(readings))


@pytest.mark.parametrize("energy_kwh", [2, 21.5])
@pytest.mark.parametrize("terms", ["", ", tariff.day_ahead = true"])
def test_charge_now_gives_the_whole_need_at_once(tmp_path, energy_kwh, terms):
    def press(message):
        if isinstance(message.payload, EndDeviceEvents) and message.payload.events[0].kind == "plugged":
            return Action.of("site", ChargeNow(charger_ids=["c0"]))

    path = write_site(tmp_path, f"sbvpp.site = {{ limit_kw = 100{terms} }}", [(9, 20, energy_kwh, 11)])
    readings = list(play(path, react=press).ledger.readings["site"])
    assert energy_of(readings) == pytest.approx(energy_kwh, abs=0.01)
    assert readings[-1].end < local(9 + energy_kwh / 11 + 1 / 30)


def test_a_car_stronger_than_the_connection_does_not_end_in_bursts(tmp_path):
    sessions = [(24 * day + 8, 24 * day + 20, 21.9, 22) for day in range(-3, 1)]
    run = play(write_site(tmp_path, "sbvpp.site.limit_kw = 11", sessions))
    readings = [reading for reading in run.ledger.readings["site"] if reading.session_id == "s3"]
    assert energy_of(readings) == pytest.approx(21.9, abs=0.01)
    assert pauses(readings) == 0


def test_cars_of_unknown_need_raise_the_peak_only_by_a_trickle(tmp_path):
    keys = """market.party = "none"
sbvpp.site.limit_kw = 70
sbvpp.site.departures = "learned"
sbvpp.site.tariff = { price_per_kwh = 0.3, peak_per_kw_month = 15, peak_so_far_kw = 20 }"""
    run = play(write_site(tmp_path, keys, [(8, 20, 15, 11)] * 6))
    assert run.summary["bills"]["site"]["run"]["peak_kw"] == pytest.approx(6 * 4.14, rel=0.1)
    assert energy_of(run.ledger.readings["site"]) == pytest.approx(90, abs=0.01)


def test_cars_discharge_only_what_the_sun_leaves_of_the_connection(tmp_path):
    keys = """sbvpp.site = { limit_kw = 20, discharge = { depth_kwh = 15, wear_per_mwh = 0 } }
aggregator.control = "power"
aggregator.bidding.scenario_days = 1
simulator.curves.step_kw = 100"""
    sessions = [(24 * day + 15 + n / 10, 24 * day + 31, 10, 11) for day in range(-3, 1) for n in range(4)]
    building = [(local(q / 4), 2, 16 * (17 <= q / 4 % 24 < 21)) for q in range(-96 * 3, 200)]
    readings = play(write_site(tmp_path, keys, sessions, building)).ledger.readings["site"]
    sunny = [reading for reading in readings if local(17) <= reading.start < local(21)]
    assert min(loads_kw(sunny)) == pytest.approx(-6, abs=0.01)


@pytest.mark.slow
def test_regulation_gives_only_what_the_sun_leaves_of_the_connection(tmp_path):
    path = combinations.write_scenario(tmp_path, {"routes", "regulation", "building", "limit"})
    sunny = [(local(q / 4), 2, 59) for q in range(-384, 97)]
    write_table(tmp_path / "building.csv", ("time", "load_kw", "solar_kw"), sunny)
    assert min(loads_kw(list(play(path).ledger.readings["rentals"]))) == pytest.approx(57 - 60, abs=0.01)


@pytest.mark.slow
def test_a_real_car_that_has_used_its_pauses_still_stops_at_its_booked_energy(tmp_path):
    path = combinations.write_scenario(tmp_path, {"tariff", "real"})
    path.write_text(path.read_text() + "\ngateway.gate.max_pauses = 0\n")
    readings = play(path, sockets=Wallboxes).ledger.readings["rentals"]
    for _, arrival, _, kwh, _, plug_id in visits():
        if arrival > local(0):
            assert kwh <= energy_of(r for r in readings if r.charger_id == plug_id) <= kwh + 0.6


def test_a_depot_saves_nothing_where_prices_are_flat(tmp_path):
    path = combinations.write_scenario(tmp_path, {"routes", "market"})
    lines = [line for line in path.read_text().splitlines() if "prices" not in line and "fleets" not in line]
    path.write_text("\n".join([*lines, "aggregator.offer_reserve = false"]))
    summary = play(path).summary
    assert summary["on_arrival_account"]["imbalance_cost"] == 0
    assert summary["cost_saving_percent"] <= 0
