"""The shipped community scenario, from end to end."""

import json
import queue
import shutil
from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import paho.mqtt.client as mqtt
import pytest

from fleetvpp.agents.community.statements import LINES
from fleetvpp.agents.runtime.mqtt import BrokerAddress
from fleetvpp.protocol.messages.community import MemberPlan
from fleetvpp.protocol.messages.planning import VehicleReports
from plant import play
from support import (
    FIXTURES,
    ROOT,
    changed,
    endpoints,
    fleetvpp,
    fleetvpp_process,
    mosquitto,
    recorded,
    rows,
    running,
    summary,
)

EXAMPLE = ROOT / "examples" / "community"


def variant(folder, *changes, community=()):
    shutil.copytree(FIXTURES / "community-v1", folder, dirs_exist_ok=True)
    for name, own in (("scenario.toml", changes), ("community.toml", community)):
        (folder / name).write_text(changed((folder / name).read_text(), own))
    return folder / "scenario.toml"


@pytest.fixture
def run(run_once):
    return run_once("community", "up", EXAMPLE / "scenario.toml", "--headless")


@pytest.mark.slow
def test_each_agent_is_a_process_and_the_run_replays_identically(run, tmp_path):
    result = summary(run)
    assert result["complete"] and result["set_aside"] == 0
    assert len({agent["pid"] for agent in result["agents"]}) == 10
    done = fleetvpp_process("replay", run, "--out", tmp_path, "--in-process", "--headless")
    assert "same" in done.stdout
    for name in ("statements.csv", "member_plans.csv", "meters.csv"):
        assert (tmp_path / name).read_bytes() == (run / name).read_bytes()


@pytest.mark.slow
def test_the_late_and_the_silent_block_nobody_and_deviations_fall_on_their_authors(run):
    days = summary(run)["community"]["days"]
    assert [list(day["left_out"]) for day in days] == [[], ["bakery"], ["school"]]
    statements = {(row["day"][-1], row["member"]): row for row in rows(run / "statements.csv")}
    for day in days:
        costs = [Decimal(row["cost"]) for row in statements.values() if row["day"] == day["day"]]
        assert (len(costs), 100 * sum(costs)) == (4, day["settled_cents"])
    assert (
        float(statements["2", "bakery"]["deviation_kwh"]) == 6
        and float(statements["2", "bakery"]["deviation"]) > 1
    )
    assert statements["2", "school"]["deviation"] == statements["4", "bakery"]["deviation"] == "0.00"
    assert "after the gate" in statements["3", "bakery"]["remark"]
    assert float(statements["3", "bakery"]["grid_bought"]) > 0


@pytest.mark.slow
def test_no_car_runs_empty_and_the_restriction_is_kept(run):
    result = summary(run)
    assert result["community"]["rentals"] == {"rentals": {"returned": 18, "stranded": [], "unserved": {}}}
    assert result["restrictions"][0]["peak_kw"] <= 5
    reports = [report for m in recorded(run, VehicleReports) for report in m.payload.reports]
    mornings = [r.battery_kwh for r in reports if r.event == "departed" and r.route_id.endswith("airport")]
    assert mornings == pytest.approx([50] * 3, abs=0.1)


@pytest.mark.slow
def test_undisturbed_cars_meter_exactly_what_the_operator_planned(tmp_path):
    path = variant(
        tmp_path, ("days = 3", "days = 1"), ("route_energy_spread = 0.05", "route_energy_spread = 0")
    )
    fleetvpp("up", path, "--out", tmp_path / "run", "--in-process", "--headless")
    (plan,) = [m.payload for m in recorded(tmp_path / "run", MemberPlan) if m.header.destination == "rentals"]
    metered_kw = Counter()
    for row in rows(tmp_path / "run" / "meters.csv"):
        step = (datetime.fromisoformat(row["time"]) - plan.start) // timedelta(minutes=30)
        metered_kw[row["charger_id"], step] += 2 * float(row["energy_kwh"])
    for car, planned_kw in plan.schedule.vehicles_kw.items():
        assert [metered_kw[car, step] for step in range(48)] == pytest.approx(planned_kw, abs=1e-3)
    assert rows(tmp_path / "run" / "statements.csv")[0]["deviation"] == "0.00"


CLOCK_CHANGE = """
step_minutes = 120
prices = { import_per_kwh = 0.2, peak_per_kw = 0.5 }
[[members]]
name = "homes"
loads = [{ kw = 2 }]
[[members]]
name = "rentals"
vehicles = [{ id = "car", battery_kwh = 50, max_charge_kw = 11, final_kwh = 45 }]
requests = [
  { id = "early", leaves = "02:30", returns = "03:10", energy_kwh = 30 },
  { id = "late", leaves = "23:15", returns = "23:45", energy_kwh = 5 },
]
"""


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Rome", "2026-03-29", 23),
        ("Europe/Rome", "2026-10-25", 25),
        ("America/Nuuk", "2026-03-28", 23),
    ],
)
def test_statements_add_up_to_the_meters_bill_when_the_clocks_change(zone, day, hours, tmp_path):
    """Rome's clocks skip the early rental's departure, and Nuuk's all of the late one."""
    (tmp_path / "community.toml").write_text(CLOCK_CHANGE)
    (tmp_path / "scenario.toml").write_text(
        f'version = 1\nname = "x"\ntimezone = "{zone}"\nstart = {day}\ndays = 1\n'
        "simulator = { history_days = 0, route_energy_spread = 0 }\n"
        'dvpp.grid.feeders.one.limit_kw = 50\nsbvpp.rentals = { feeder = "one", limit_kw = 11 }\n'
        '[community]\nfile = "community.toml"\nmembers = { homes = {}, rentals = {} }\n'
    )
    community = play(tmp_path / "scenario.toml").summary["community"]
    assert community["rentals"]["rentals"] == {"returned": 2, "stranded": [], "unserved": {}}
    cars_kwh = sum(float(row["energy_kwh"]) for row in rows(tmp_path / "meters.csv"))
    bill = 0.2 * (2 * hours + cars_kwh) + 0.5 * community["days"][0]["metered_peak_kw"]
    statements = rows(tmp_path / "statements.csv")
    assert float(sum(Decimal(row["cost"]) for row in statements)) == pytest.approx(bill, abs=0.005)
    assert Decimal(statements[0]["grid_bought"]) == Decimal("0.4") * hours
    for row in statements:
        assert sum(Decimal(row[line]) for line in LINES) == Decimal(row["cost"])
        assert (row["deviation"], row["remark"]) == ("0.00", "")


@pytest.mark.slow
def test_a_community_runs_beside_a_price_maker_and_neither_changes_the_other(tmp_path):
    bidding = (
        '[aggregator.bidding]\nscenario_days = 2\n[simulator.curves]\n[sbvpp.cars]\nfeeder = "village"\n'
        "limit_kw = 60\n[simulator.fleets.cars]\ncarsharing_vehicles = 20\n"
    )
    changes = ("days = 3", "days = 1"), ("history_days = 0", "history_days = 3")
    alone, both, bidder = (variant(tmp_path / name, *changes) for name in ("alone", "both", "bidder"))
    text = alone.read_text()
    both.write_text(text + bidding)
    bidder.write_text(text[: text.index("[sbvpp.rentals]")] + text[text.index("[simulator]") :] + bidding)
    play(alone)
    account = play(both).summary["account"]
    assert account == play(bidder).summary["account"] and account["energy_kwh"] > 0
    statements = rows(both.parent / "statements.csv")
    assert statements == rows(alone.parent / "statements.csv") and len(statements) == 4


@pytest.mark.slow
def test_an_external_member_submits_with_a_plain_mqtt_client(tmp_path):
    day = datetime.now(ZoneInfo("UTC")).date() + timedelta(days=3)
    (tmp_path / "community.toml").write_text("[prices]\nimport_per_kwh = 0.2\n")
    (tmp_path / "scenario.toml").write_text(
        f'version = 1\nname = "live"\nclock = "wall"\nstart = {day}\n[dvpp.grid.feeders.one]\nlimit_kw = 9\n'
        '[community]\nfile = "community.toml"\nmembers.farm.external = true\n'
    )
    header = {
        "verb": "create",
        "noun": "MemberDay",
        "revision": 1,
        "source": "farm",
        "destination": "community",
        "message_id": "1",
    }
    payload = {"day": str(day), "member": {"name": "farm", "loads": [{"kw": 2}]}}
    mail, client = queue.Queue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda *args: mail.put(json.loads(args[2].payload))
    with (
        mosquitto(tmp_path) as url,
        running("up", tmp_path, "--out", tmp_path / "run", "--in-process", "--headless", "--broker", url),
    ):
        endpoints(tmp_path / "run")
        client.connect("127.0.0.1", BrokerAddress.parse(url).port)
        client.subscribe("fleetvpp/v1/live/+/farm/+")
        client.loop_start()
        header["timestamp"] = datetime.now(ZoneInfo("UTC")).isoformat()
        client.publish(
            "fleetvpp/v1/live/farm/community/MemberDay", json.dumps({"header": header, "payload": payload})
        )
        while (answer := mail.get(timeout=60))["header"]["noun"] != "MemberDayReceipt":
            pass
        client.loop_stop()
    assert (answer["payload"], answer["reply"]["result"]) == ({"day": str(day)}, "OK")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gate = 18:00:00", "gate = 09:00:00", "community.gate"),
        ("gate = 18:00:00", 'operator = "rentals"', "community.operator: 'rentals' is already used in sbvpp"),
        ("members.homes]", "members.recorder]", "the name 'recorder' is reserved"),
        ("members.homes]", "members.houses]", "has no member of this name"),
        ("load_spread = 0.1", "external = true", 'this needs clock = "wall"'),
        ("days = 3", "days = 4", "prices.csv has nothing for 2026-06-05"),
        ('"community.toml"', '"none.toml"', "community.file: there is no file"),
    ],
)
def test_a_faulty_section_is_refused_with_its_key(old, new, message, tmp_path):
    assert (
        message in fleetvpp("up", variant(tmp_path, (old, new)), "--out", tmp_path / "run", expect=2).stderr
    )
