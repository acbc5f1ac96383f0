"""Every feature of a company combines with every other, in the one role."""

import random
from itertools import combinations

import pytest

from combinations import EXCLUDED, FEATURES, Wallboxes, building_kw, completed, local, visits, write_scenario
from depots import random_depot
from fleetvpp.agents.site.role import Site
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches
from fleetvpp.protocol.messages.market import EnergyBid, MarketCurves
from fleetvpp.protocol.messages.planning import DepotPlan
from fleetvpp.tables.errors import InputError
from plant import play

PAIRS = [pair for pair in combinations(FEATURES, 2) if not any(both <= completed(pair) for both in EXCLUDED)]
EVERYTHING = tuple(feature for feature in FEATURES if feature not in ("real", "tariff", "reserve"))


def assert_limit_held(run, has):
    drawn = run.roles["operator"].drawn if "real" in has else list(run.ledger.readings["rentals"])
    limit_kw, peak_kw = run.ledger.scenario.sbvpp["rentals"].limit_kw, 0
    for moment in {stretch.start for stretch in drawn} | {local(quarter / 4) for quarter in range(96)}:
        cars_kw = sum(max(0, s.power_kw) for s in drawn if s.start <= moment < s.end)
        peak_kw = max(peak_kw, cars_kw + building_kw(moment) * ("building" in has))
    # A gateway hears of the building's rise with the meter's next value.
    assert 0 < peak_kw <= limit_kw + (0.25 if {"real", "building"} <= has else 1e-6)


def assert_everyone_served(run, has):
    readings = run.ledger.readings["rentals"]
    for _, arrival, departure, kwh, _, plug_id in (visit for visit in visits() if local(0) <= visit[1]):
        own = clip((reading for reading in readings if reading.charger_id == plug_id), arrival, departure)
        assert energy_of(own) - 0.18 * -energy_of(r for r in own if r.power_kw < 0) >= kwh - 0.05
    assert all(message.payload.unserved == {} for message in run.sent(DepotPlan))
    if "routes" in has and "real" in has:
        vans = [reading for reading in readings if reading.charger_id.startswith("p")]
        assert energy_of(clip(vans, until=local(15))) >= (4 * 16 - 3 * 9) / 0.92
    elif "routes" in has:
        assert run.summary["depots"]["rentals"]["driven"] == 4
    reports = run.ledger.vehicle_reports["rentals"]
    assert all(report.battery_kwh >= 3 - 1e-6 and report.event != "stranded" for report in reports)


def assert_each_feature_acted(run, has):
    readings, summary = run.ledger.readings["rentals"], run.summary
    if "market" in has:
        assert any(0 in m.payload.powers_kw.values() for m in run.sent(DERGroupDispatches))
        assert any(point.power_kw for point in run.sent(EnergyBid)[0].payload.points)
    if "tariff" in has:
        evening = [reading for reading in readings if reading.charger_id == "v3"]
        assert energy_of(clip(evening, local(18), local(20))) < 3
    if "bidding" in has:
        assert run.sent(MarketCurves) and summary["markets"]["day_ahead"]["energy_kwh"] > 0
    if "discharge" in has:
        assert summary["discharged"]["energy_kwh"] > 0
    if "regulation" in has:
        account = summary["regulation"]["rentals"]
        assert account["imbalance_kwh"] < 0.2 * (account["up_kwh"] + account["down_kwh"])
    if "reserve" in has:
        account = summary["reserve"]["rentals"]
        assert account["offered_up_kwh"] + account["offered_down_kwh"] > 0
        assert account["delivered_kwh"] >= 0.7 * account["activated_kwh"]
    if "community" in has:
        assert energy_of(reading for reading in readings if reading.charger_id == "van-1") > 30


@pytest.mark.parametrize(
    "features", [EVERYTHING, *(pytest.param(pair, marks=pytest.mark.slow) for pair in PAIRS)], ids="+".join
)
def test_features_combine(tmp_path, features):
    has = completed(features)
    run = play(
        write_scenario(tmp_path, features), restart_every=97, sockets=Wallboxes if "real" in has else None
    )
    assert type(run.roles["rentals"]) is Site
    assert_limit_held(run, has)
    assert_everyone_served(run, has)
    assert_each_feature_acted(run, has)


@pytest.mark.parametrize("feature", ["discharge", "regulation"])
def test_real_chargers_are_refused_discharge(tmp_path, feature):
    with pytest.raises(InputError, match=f"sbvpp.rentals.{feature}: its chargers are real"):
        load_setup(write_scenario(tmp_path, ("real", feature)))


@pytest.mark.parametrize(
    ("features", "key", "warning"),
    [
        (["market"], "sbvpp.rentals.tariff.price_per_kwh = 0.3", "sbvpp.rentals.tariff has no effect"),
        (["market"], 'sbvpp.rentals.prioritiser = "ga"', "sbvpp.rentals.prioritiser has no effect"),
        (["market"], "sbvpp.rentals.caution = 0.8", "sbvpp.rentals.caution has no effect"),
        (["routes"], 'aggregator.solver = "habc"', "aggregator.solver has no effect"),
    ],
)
def test_a_key_that_changes_nothing_is_warned_of(tmp_path, features, key, warning):
    def warnings(more):
        return [
            line
            for line in load_setup(write_scenario(tmp_path, features, more)).assumptions
            if "no effect" in line
        ]

    assert warnings("") == []
    assert [line.partition(":")[0] for line in warnings(key)] == [warning]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_no_route_is_traded_for_money(tmp_path, seed):
    def routes_driven(timing):
        path = write_scenario(tmp_path, ["routes", "limit", timing], "simulator.route_energy_spread = 0")
        setup = load_setup(path)
        setup.depots["rentals"] = random_depot(random.Random(seed), hours=18)
        setup.scenario.simulator.fleets = {}
        account = play(path, setup=setup).summary["depots"]["rentals"]
        assert account["stranded"] == []
        return account["driven"] + account["under_way"]

    assert min(routes_driven("market"), routes_driven("tariff")) >= routes_driven("routes")
