"""The main job, run once as a user runs it."""

from datetime import datetime

import pytest

from fleetvpp.inputs.scenario_file import load_demo
from fleetvpp.protocol.messages.charging_slots import ChargingSlots, ContractDecisions
from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.messages.grid import GridLimits, Restrictions
from fleetvpp.protocol.messages.market import Activation, ReserveBid, Settlement
from fleetvpp.protocol.messages.planning import DepotPlan, Prioritisation
from support import endpoints, fleetvpp, metered, recorded, rows, score_dispatch, summary


@pytest.fixture(scope="module")
def demo(run_once):
    return run_once("demo", "demo", "--headless")


def test_every_agent_is_a_process_of_its_own(demo):
    agents = summary(demo)["agents"]
    assert agents == endpoints(demo)["agents"]
    assert len({agent["pid"] for agent in agents}) == 10
    assert endpoints(demo)["broker"].startswith("mqtt://127.0.0.1:")


def test_everyone_is_served_and_the_summary_says_so(demo):
    result, printed = summary(demo), (demo / "stdout").read_text()
    assert [(d["driven"], d["routes"]) for d in result["depots"].values()] == [(24, 24), (36, 36)]
    assert (result["sessions"]["left_short"], result["set_aside"], result["public_charging"]["slots"]) == (
        0,
        0,
        6,
    )
    assert result["imbalance_percent"] < result["on_arrival_imbalance_percent"] / 2
    assert "company-a: 24 of 24 routes driven" in printed
    assert "the grid restricts the plant" in (demo / "stderr").read_text()


def test_each_level_runs_its_own_prioritiser(demo):
    runs = {
        (m.header.source, m.payload.algorithm)
        for m in recorded(demo, Prioritisation)
        if m.payload.evaluations
    }
    above = {(name, "gaec") for name in ("evpp", "distributor", "retailer-1", "retailer-2")}
    assert runs == above | {("company-a", "pso"), ("company-b", "pso")}


def test_the_restriction_travels_down_changes_the_plans_and_is_kept(demo):
    (order,) = recorded(demo, Restrictions)
    (cap,) = order.payload.imposed
    hops = {(m.header.source, m.header.destination) for m in recorded(demo, GridLimits)}
    assert hops >= {("evpp", "distributor"), ("distributor", "company-a"), ("distributor", "company-b")}
    plans = [m for m in recorded(demo, DepotPlan) if m.header.source == "company-b"]
    before = [m.payload for m in plans if m.header.timestamp < order.header.timestamp][-1]
    after = next(m.payload for m in plans if m.header.timestamp == order.header.timestamp)
    assert clip(before.charges, cap.start, cap.end) != clip(after.charges, cap.start, cap.end)

    during = [
        r for r in rows(demo / "meters.csv") if cap.start <= datetime.fromisoformat(r["time"]) < cap.end
    ]
    assert 0 < sum(float(row["energy_kwh"]) for row in during) <= cap.limit_kw * cap.hours
    assert summary(demo)["restrictions"][0]["peak_kw"] <= cap.limit_kw


def test_the_long_route_charges_in_public_with_its_retailers_consent(demo):
    (answer,) = [m for m in recorded(demo, ChargingSlots) if m.header.destination == "company-a"]
    (slot,) = answer.payload.slots
    consent = recorded(demo, ContractDecisions)[0]
    assert (consent.header.source, consent.payload.consented) == ("retailer-1", ["company-a/a-long-haul#1"])
    at_plug = [row for row in rows(demo / "meters.csv") if row["charger_id"] == slot.plug_id]
    kwh = sum(float(r["energy_kwh"]) for r in at_plug if "T09:00" <= r["time"][10:16] <= "T10:00")
    assert kwh == pytest.approx(slot.energy_kwh, abs=0.01)


def test_reserve_is_called_only_within_its_offer_and_the_settlement_matches_the_meters(demo):
    offers = {point.time: point for m in recorded(demo, ReserveBid) for point in m.payload.points}
    calls = [message.payload for message in recorded(demo, Activation)]
    assert calls and all(-offers[c.time].up_kw <= c.power_kw <= offers[c.time].down_kw for c in calls)
    (settled,) = recorded(demo, Settlement)
    for key, value in settled.payload.model_dump(exclude={"day"}).items():
        assert value == pytest.approx(summary(demo)["account"][key], abs=1e-3)
    cars = [r for r in rows(demo / "meters.csv") if "public" not in r["charger_id"] and "06-02" in r["time"]]
    assert sum(float(row["energy_kwh"]) for row in cars) == pytest.approx(
        settled.payload.energy_kwh, abs=0.01
    )


def test_energy_put_off_past_the_end_is_no_saving(demo):
    result = summary(demo)
    ours, theirs = result["account"], result["on_arrival_account"]
    deferred_kwh = theirs["energy_kwh"] - ours["energy_kwh"]
    mean_price_per_kwh = sum(load_demo(live=False).scenario.simulator.hourly_prices_per_mwh) / 24 / 1000
    saved = theirs["total_cost"] - ours["total_cost"] - deferred_kwh * mean_price_per_kwh
    assert result["deferred"]["energy_kwh"] > 50
    assert result["cost_saving_percent"] == pytest.approx(100 * saved / theirs["total_cost"], abs=0.01)


def test_the_market_times_the_vans_too_and_one_waits_for_a_cheap_hour(demo):
    result, prices = summary(demo), load_demo(live=False).scenario.simulator.hourly_prices_per_mwh
    metered = [
        r for r in rows(demo / "meters.csv") if "public" not in r["charger_id"] and "06-02" in r["time"]
    ]
    assert result["account"]["energy_kwh"] >= 0.9 * sum(float(row["energy_kwh"]) for row in metered)
    arrivals = {
        row["session_id"]: datetime.fromisoformat(row["arrival"]) for row in rows(demo / "sessions.csv")
    }
    starts = {
        row["session_id"]: datetime.fromisoformat(row["start"])
        for row in reversed(rows(demo / "charging.csv"))
    }
    vans = (key for key in starts if "van" in key)
    assert max(prices[arrivals[key].hour] - prices[starts[key].hour] for key in vans) >= 30


def test_an_outside_scorer_agrees(demo):
    score = score_dispatch(demo / "sessions.csv", demo / "schedule.csv", demo / "charging.csv")
    assert (score["fault_count"], score["withheld_kwh"]) == (0, 0)
    for key in ("imbalance_percent", "on_arrival_imbalance_percent"):
        assert score[key] == pytest.approx(summary(demo)[key], abs=0.002)


@pytest.mark.slow
def test_its_replay_in_one_process_writes_the_same_files(demo, tmp_path):
    done = fleetvpp("replay", demo, "--headless", "--in-process", "--out", tmp_path)
    assert "decisions are the same as in the recording" in done.stdout
    assert metered(tmp_path) == metered(demo)
