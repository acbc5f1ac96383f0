import json
import math
import runpy
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetvpp.agents.site.planning.regulation_split import NoSplitError, split_fleet
from fleetvpp.optimizers.regulation.queueing import queues
from fleetvpp.optimizers.regulation.weights import from_comparisons
from fleetvpp.protocol.scenario.regulation import SplitConfig
from support import ROOT, changed, fleetvpp, reference

EXAMPLE = ROOT / "examples" / "markets" / "repair-fleet.toml"
WEIGHTS = {"revenue": 0.2, "cost": 0.3, "waiting": 0.5}
PERIOD = {"start": "08:00", "hours": 8, "requests": 10, "completions_per_vehicle": 4}
MONEY = {"revenue_per_vehicle": 20, "cost_per_vehicle": 12}
simulated_waits = runpy.run_path(str(ROOT / "benchmarks" / "regulation_queues.py"))["simulated_waits"]


def split(vehicles=9, period=MONEY, **keys):
    config = SplitConfig.model_validate({"weights": WEIGHTS, "periods": [PERIOD | period]} | keys)
    return split_fleet(config, vehicles).periods[0]


def reserve(folder, *changes, expect=0):
    (folder / "fleet.toml").write_text(changed(EXAMPLE.read_text(), changes))
    return fleetvpp("reserve", folder / "fleet.toml", "--json", expect=expect)


def test_the_papers_utility_gets_tables_3_to_5_and_parks_5_5_4():
    file = reference("cases/reserve/utility.toml")
    periods = json.loads(fleetvpp("reserve", file, "--json").stdout)["periods"]
    tables = [
        [160, 160, 160, 160, 163, 177, 288],
        [120, 120, 121, 126, 145, 288],
        [160, 160, 162, 171, 205, 542],
    ]
    for period, table in zip(periods, tables, strict=True):
        waits = [alternative["wait_minutes"] for alternative in period["alternatives"]]
        assert waits == pytest.approx(table + [None] * (9 - len(table)), abs=1)
    assert [period["parked"] for period in periods] == [5, 5, 4]
    assert periods[2]["alternatives"][-1]["revenue"] == 519.3
    as_printed = json.loads(fleetvpp("reserve", file, "--json", "--revenue-scale", "period").stdout)
    assert [period["parked"] for period in as_printed["periods"]] == [4, 4, 4]


def test_thousands_of_servers_agree_with_exact_arithmetic():
    load, servers, term, total = 2950, 3000, Fraction(1), Fraction(0)
    for count in range(1, servers + 1):  # Eq. 1
        total, term = total + term, term * load / count
    tail = term * servers / (servers - load)
    assert queues(load, servers).mean_wait[-1] == pytest.approx(float(tail / (total + tail) / 50), rel=1e-9)


@pytest.mark.parametrize(("servers", "load", "erlang_k"), [(3, 1.5, 1), (1, 0.6, 4), (3, 2, 2), (12, 9, 8)])
def test_waits_agree_with_a_simulated_queue(servers, load, erlang_k):
    queue, waits = queues(load, servers, erlang_k), simulated_waits(load, servers, erlang_k, 200_000)
    assert queue.mean_wait[servers] == pytest.approx(waits.mean(), rel=0.05)
    assert queue.share_begun_within(0.5)[servers] == pytest.approx((waits <= 0.5).mean(), abs=0.04)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.floats(0, 1.2), st.integers(1, 20), st.sampled_from([0, 0.5]))
def test_the_chosen_queue_is_stable_whatever_the_weights(vehicles, utilisation, erlang_k, waiting):
    requests = round(4 * vehicles * utilisation)
    keys = {"erlang_k": erlang_k, "weights": {"revenue": 1 - waiting, "cost": 0, "waiting": waiting}}
    if requests >= 4 * vehicles:
        with pytest.raises(NoSplitError, match="08:00 to 16:00: the queue is unstable"):
            split(vehicles, MONEY | {"requests": requests}, **keys)
        return
    chosen = split(vehicles, MONEY | {"requests": requests}, **keys)
    assert requests < 4 * (vehicles - chosen.parked) or not requests
    stable = chosen.wait_minutes[np.isfinite(chosen.wait_minutes)]
    assert stable[0] >= 120 and (np.diff(stable) >= 0).all()


def test_money_follows_the_hourly_prices_past_midnight():
    spot = [100.0] + [0.0] * 22 + [40.0]
    vehicle = {"aggregator_factor": 0.5, "down_ratio": 0.2}
    vehicle["wear_per_kwh"] = {"battery_kwh": 50, "cost_per_kwh": 200, "labour_cost": 2000, "cycles": 1000}
    prices = {"capacity_per_mwh": 30, "spot_per_mwh": spot, "purchase_per_mwh": 90}
    night = split(period={"start": "23:30", "hours": 1.5}, vehicle=vehicle, prices=prices)
    assert night.revenue[2] == pytest.approx(2 * (0.03 * 30 + 0.5 * 0.1 * (0.04 * 10 + 0.1 * 20)))
    assert night.cost[1] == pytest.approx((3 / 0.9 + 6) * (0.09 / 0.9 + 12_000 / 120_000))


def test_departures_cut_the_offer_by_eq_23():
    leaving = split(departure_probability=0.2)
    assert (leaving.compensation, leaving.revenue[1]) == pytest.approx((1.25, 16))


def test_guarantees_park_fewer_and_none_if_need_be():
    assert split().parked == split(max_wait_minutes=200).parked == 4
    assert split(max_wait_minutes=125).parked == 3
    assert split(period=MONEY | {"max_wait_minutes": 125}, max_wait_minutes=200).parked == 3
    assert split(start_within={"minutes": 10, "share": 0.98}).parked == 2
    assert split(vehicles=3).parked == 0
    with pytest.raises(NoSplitError, match=r"max_wait_minutes is 100, but .* takes 120\.0"):
        split(max_wait_minutes=100)


def test_consistent_judgements_give_their_ratios():
    weights, ratio = from_comparisons(2, 4, 2)
    assert (*weights, ratio) == pytest.approx((4 / 7, 2 / 7, 1 / 7, 0))
    assert from_comparisons(3, 5, 3)[1] == pytest.approx(0.033, abs=1e-3)


def test_the_example_runs_and_circular_judgements_are_warned_of(tmp_path):
    assert "22:00 to 06:00: park 7 of 12" in fleetvpp("reserve", EXAMPLE).stdout
    assert reserve(tmp_path).stderr == ""
    done = reserve(tmp_path, ("revenue_over_cost = 1", "revenue_over_cost = 5"))
    assert "inconsistent" in done.stderr and json.loads(done.stdout)["consistency_ratio"] > 0.1


def test_a_whole_number_of_vehicles_may_have_a_decimal_point(tmp_path):
    assert reserve(tmp_path, ("vehicles = 12", "vehicles = 12.0")).stdout == reserve(tmp_path).stdout


def test_parking_none_is_listed_where_it_is_chosen(tmp_path):
    day = json.loads(reserve(tmp_path, ("vehicles = 12", "vehicles = 7")).stdout)["periods"][1]
    assert day["parked"] == day["alternatives"][0]["parked"] == 0
    assert math.isfinite(day["alternatives"][0]["wait_minutes"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("vehicles = 12", "vehicles = 5", "periods[2], 06:00 to 16:00: the queue is unstable"),
        ("vehicles = 12", "vehicles = 0", "vehicles: Input should be greater"),
        ("vehicles = 12", "vehicles = 12.5", "vehicles: Input should be a valid integer"),
        ("vehicles = 12", "vehicles = true", "vehicles: Input should be a valid integer"),
        ("vehicles = 12", "vehicels = 12", "vehicels: unknown key"),
        ("requests = 4", "requests = nan", "periods[1].requests"),
        ("hours = 10", "hours = 11", "periods[3].start: it lies within periods[2], 06:00 to 17:00"),
        ('"06:00"', "6", "periods[2].start: give a time of day"),
        ("34, 33, ", "", "prices.capacity_per_mwh: give one price, or 24"),
        ("cycles = 2000", "cycles = 0", "vehicle.wear_per_kwh: cycles: Input should be greater"),
        ("probability = 0.05", "probability = 1", "departure_probability"),
        ("# weights", "weights", "either weights or comparisons"),
    ],
)
def test_bad_input_names_the_file_the_place_and_the_cause(tmp_path, old, new, cause):
    error = reserve(tmp_path, (old, new), expect=2).stderr
    assert "fleet.toml" in error and cause in error
