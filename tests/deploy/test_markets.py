"""The shipped markets scenario, over MQTT. Its money is worked out again from the files alone."""

from collections import defaultdict
from functools import cache

import pytest

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.protocol.messages.market import EnergyBid, MarketCurves, MarketSettlement, Settlement
from plant import MARKETS
from support import fleetvpp, metered, rows, summary

pytestmark = pytest.mark.slow
FEE_PER_KWH = 0.04


@pytest.fixture
def run(run_once):
    return run_once("markets", "up", MARKETS, "--headless")


@cache
def messages(run):
    return list(Recording(run / "events.jsonl").messages())


def recorded(run, noun):
    return [message for message in messages(run) if isinstance(message.payload, noun)]


@cache
def meters(run):
    return {(row["time"], row["charger_id"]): float(row["energy_kwh"]) for row in rows(run / "meters.csv")}


def test_the_three_markets_add_up_from_the_meters(run):
    net_kwh, given_kwh = defaultdict(float), defaultdict(float)
    for (time, charger), kwh in meters(run).items():
        if charger.startswith("carsharing") and time.startswith("2026-06-02"):
            net_kwh[time] += kwh
            given_kwh[time] -= min(0, kwh)
    traded, cost, missed_kwh = defaultdict(list), 0.0, 0.0
    for row in rows(run / "trades.csv"):
        if row["market"] != "deviation":
            traded[row["time"]].append((row["market"], float(row["energy_kwh"]), float(row["price_per_mwh"])))
    curves = next(m.payload for m in recorded(run, MarketCurves) if str(m.payload.day) == "2026-06-02")
    for row in rows(run / "schedule.csv"):
        time, hour = row["time"], curves.hours[int(row["time"][11:13])]
        position_kwh = sum(kwh for _, kwh, _ in traded[time])
        assert position_kwh == pytest.approx(float(row["baseline_kw"]) / 4, abs=1e-5)
        assert given_kwh[time] == pytest.approx(-sum(k for m, k, _ in traded[time] if m == "sale"), abs=1e-3)
        for market, kwh, price in traded[time][1:]:
            steps = [(1e9, hour.sale_per_mwh)] if market == "sale" else getattr(hour, market)
            assert price == next(step for upto_kw, step in steps if 4 * kwh <= upto_kw + 1e-6)
        cost += sum(kwh * price for _, kwh, price in traded[time]) / 1000
        cost += (net_kwh[time] - position_kwh) * traded[time][0][2] / 1000
        missed_kwh += abs(net_kwh[time] - position_kwh - float(row["activation_kw"]) / 4)

    expected = {
        "energy_kwh": sum(net_kwh.values()),
        "energy_cost": cost,
        "imbalance_cost": missed_kwh * FEE_PER_KWH,
    }
    figures, [settled], [by_market] = summary(run), recorded(run, Settlement), recorded(run, MarketSettlement)
    for account in (figures["account"], settled.payload.model_dump()):
        assert {key: account[key] for key in expected} == pytest.approx(expected, abs=0.005)
    assert sum(part["cost"] for part in by_market.payload.markets.values()) == pytest.approx(cost, abs=0.005)
    assert all(
        abs(figures["markets"][m]["energy_kwh"]) > 20
        for m in ("day_ahead", "adjustment", "balancing", "sale")
    )
    assert figures["discharged"]["wear_cost"] == pytest.approx(sum(given_kwh.values()) * 0.025, abs=0.005)
    assert figures["imbalance_percent"] < 3 and figures["set_aside"] == 0
    assert all(point.price_per_mwh is not None for point in recorded(run, EnergyBid)[0].payload.points)


def test_regulation_adds_up_from_the_meters(run):
    by_charger, parked_kwh = meters(run), defaultdict(float)
    for row in rows(run / "parked.csv"):
        parked_kwh[row["time"]] += by_charger[row["time"], row["charger_id"]]
    expected = defaultdict(float)
    for row in rows(run / "regulation.csv"):
        kwh, x = parked_kwh[row.pop("time")], {key: float(row[key]) for key in list(row)[1:]}
        expected["capacity_revenue"] += min(x["awarded_kw"], x["available_kw"]) * x["capacity_per_mwh"] / 4000
        expected["energy_cost"] += kwh * x["price_per_mwh"] / 1000
        expected["imbalance_kwh"] += abs(kwh - x["basepoint_kw"] / 4 - x["down_kwh"] + x["up_kwh"])
    account = summary(run)["regulation"]["utility"]
    for settled in (account, recorded(run, MarketSettlement)[0].payload.regulation["utility"]):
        assert {key: settled[key] for key in expected} == pytest.approx(expected, abs=0.005)
    assert account["up_kwh"] > 100 > 50 * account["imbalance_kwh"] and min(parked_kwh.values()) < -1
    assert summary(run)["depots"]["utility"]["unserved"] == {}


def test_cars_that_discharged_left_with_their_need_and_are_listed_apart(run):
    stays = {row["session_id"]: row for row in rows(run / "discharging_sessions.csv")}
    assert not stays.keys() & {row["session_id"] for row in rows(run / "sessions.csv")}
    assert all(
        float(row["power_kw"]) > 0 and row["session_id"] not in stays for row in rows(run / "charging.csv")
    )
    by_charger = meters(run)
    gone = [
        stay for stay in stays.values() if stay["arrival"] > "2026-06-02" and stay["departure"] < "2026-06-03"
    ]
    assert gone and summary(run)["sessions"]["left_short"] == 0
    for stay in gone:
        lack_kwh = float(stay["energy_kwh"])
        for (time, charger), kwh in by_charger.items():
            if charger == stay["charger_id"] and stay["arrival"] <= time < stay["departure"]:
                lack_kwh -= kwh if kwh > 0 else kwh / 0.85
                assert kwh >= 0 or lack_kwh <= 12.001
        assert lack_kwh == pytest.approx(0, abs=0.01)


def test_it_replays_identically(run, tmp_path):
    fleetvpp("replay", run, "--out", tmp_path, "--in-process", "--headless")
    assert metered(tmp_path) == metered(run)
    for name in ("trades.csv", "regulation.csv"):
        assert (tmp_path / name).read_bytes() == (run / name).read_bytes()
