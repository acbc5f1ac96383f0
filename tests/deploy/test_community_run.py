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

from fleetvpp.agents.runtime.mqtt import BrokerAddress
from fleetvpp.protocol.messages.community import MemberPlan
from fleetvpp.protocol.messages.planning import VehicleReports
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
        ("limit_kw = 33", 'limit_kw = 33\ndepot = "x"', "a company with a depot"),
        ("days = 3", "days = 4", "prices.csv has nothing for 2026-06-05"),
        ('"community.toml"', '"none.toml"', "community.file: there is no file"),
    ],
)
def test_a_faulty_section_is_refused_with_its_key(old, new, message, tmp_path):
    assert (
        message in fleetvpp("up", variant(tmp_path, (old, new)), "--out", tmp_path / "run", expect=2).stderr
    )
