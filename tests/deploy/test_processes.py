"""Real processes and brokers, on the small scenario."""

import os
import signal
import socket
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from paho.mqtt import publish

from fleetvpp.agents.runtime.mqtt import BrokerAddress
from fleetvpp.deploy.launch import launch
from fleetvpp.deploy.local.broker import embedded_broker
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import EndDeviceEvents
from fleetvpp.protocol.messages.planning import Records
from fleetvpp.protocol.messages.runtime import SetAside
from support import (
    ROOT,
    SMALL,
    copy_small,
    endpoints,
    fleetvpp,
    fleetvpp_process,
    metered,
    mosquitto,
    recorded,
    rows,
    running,
    summary,
    wait_until,
)


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    stat = Path(f"/proc/{pid}/stat")
    return not (stat.exists() and ") Z " in stat.read_text())


def wait_for_morning(run):
    recording = run / "events.jsonl"
    wait_until(lambda: recording.exists() and b'"time":"2026-06-02T03' in recording.read_bytes())


@pytest.mark.slow
def test_kills_and_garbage_on_mosquitto_change_no_result(small_run, tmp_path):
    run = tmp_path / "run"
    with mosquitto(tmp_path) as url, running("up", SMALL, "--broker", url, "--out", run) as process:
        found = endpoints(run)
        wait_for_morning(run)
        topic = f"fleetvpp/v1/{found['plant']}/simulator/office/MeterReadings"
        publish.single(topic, b"{oops", hostname="127.0.0.1", port=BrokerAddress.parse(url).port)
        for agent in found["agents"]:
            if agent["name"] in ("simulator", "aggregator", "recorder", "vans"):
                os.kill(agent["pid"], signal.SIGKILL)
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    assert errors.count("is restarted from its stored state") == 4
    assert metered(run) == metered(small_run)
    assert [(m.payload.topic, m.payload.excerpt) for m in recorded(run, SetAside)] == [(topic, "{oops")]


@pytest.mark.slow
def test_ctrl_c_stops_every_child_and_the_run_can_be_resumed(small_run, tmp_path):
    with running("up", SMALL, "--out", tmp_path) as process:
        found = endpoints(tmp_path)
        assert "another run" in fleetvpp("up", SMALL, "--out", tmp_path, expect=2).stderr
        wait_for_morning(tmp_path)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate()
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert not any(is_alive(agent["pid"]) for agent in found["agents"])
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", BrokerAddress.parse(found["broker"]).port))
    assert not summary(tmp_path)["complete"]

    assert "Resuming" in fleetvpp_process("up", SMALL, "--out", tmp_path, "--in-process").stderr
    assert metered(tmp_path) == metered(small_run)


@pytest.fixture
def bare(tmp_path):
    """The fewest agents that a scenario can have."""
    path = tmp_path / "bare.toml"
    path.write_text(
        'version = 1\nname = "bare"\nstart = 2026-06-02\ndays = 1\n[dvpp.grid.feeders.f]\nlimit_kw = 1'
    )
    return path


@pytest.mark.slow
def test_agents_do_not_outlive_a_killed_supervisor(bare, tmp_path):
    bare.write_text(bare.read_text().replace("days = 1", "days = 999"))
    with running("up", bare, "--out", tmp_path):
        pids = [agent["pid"] for agent in endpoints(tmp_path)["agents"]]
    assert wait_until(lambda: not any(map(is_alive, pids)), seconds=30)


@pytest.mark.slow
def test_agents_started_by_hand_find_each_other_and_finish(bare, tmp_path):
    with embedded_broker() as url, ExitStack() as stack:
        processes = [
            stack.enter_context(running("agent", name, "--scenario", bare, "--broker", url, cwd=tmp_path))
            for name in ("simulator", "grid", "evpp", "aggregator", "recorder")
        ]
        assert [process.wait() for process in processes] == [0] * 5
    result = summary(tmp_path / "runs" / "bare")
    assert result["complete"] and [agent["pid"] for agent in result["agents"]] == [p.pid for p in processes]


@pytest.mark.slow
def test_on_the_wall_clock_a_car_is_charged_as_it_arrives_and_a_dispatcher_is_heard(small_run, tmp_path):
    now = datetime.now(UTC).replace(microsecond=0)
    changes = [
        ('"simulated"', '"wall"'),
        ("days = 1\n", ""),
        ("start = 2026-06-02", f"start = {now:%Y-%m-%d}"),
    ]
    scenario, run = copy_small(tmp_path / "s", *changes), tmp_path / "run"
    # A car every two seconds, so that some arrive after the agents are up, however long that takes.
    times = [(now + timedelta(seconds=s), now + timedelta(seconds=s + 4)) for s in range(0, 200, 2)]
    cars = "".join(f"{arrival},{departure},0.002,7.2\n" for arrival, departure in times)
    scenario.with_name("office.csv").write_text(f"arrival,departure,energy_kwh,max_power_kw\n{cars}")

    def controlled_and_gone():
        events = [(m.header.timestamp, e) for m in recorded(run, EndDeviceEvents) for e in m.payload.events]
        prompt = {e.session_id for sent, e in events if e.need and e.time > events[0][0] and sent == e.time}
        return [e.session_id for _, e in events if e.kind == "unplugged" and e.session_id in prompt][1:]

    with (
        embedded_broker() as url,
        running("up", scenario, "--out", run, "--in-process", "--broker", url) as process,
    ):
        wait_until((run / "events.jsonl").exists)
        example = (ROOT / "docs" / "depots.md").read_text().split("```json")[1].split("```")[0]
        topic = "fleetvpp/v1/small/operator/vans/DepotChanges"
        endpoints(run)
        publish.single(topic, example, hostname="127.0.0.1", port=BrokerAddress.parse(url).port)
        wait_until(
            lambda: [
                r for m in recorded(run, Records) for r in m.payload.records if r.entity == "contingency"
            ]
        )
        cars_gone = wait_until(controlled_and_gone)
        process.terminate()
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    (stretch,) = [row for row in rows(run / "charging.csv") if row["session_id"] == cars_gone[0]]
    assert datetime.fromisoformat(stretch["end"]) - datetime.fromisoformat(stretch["start"]) == timedelta(
        seconds=1
    )


def test_an_unreachable_broker_is_named_without_its_password(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        done = fleetvpp(
            "up", SMALL, "--broker", f"mqtt://me:hush@{address}", "--out", tmp_path / "run", expect=2
        )
    assert address in done.stderr and "hush" not in done.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("change", [("limit_kw = 1", "limit_kw = 2"), ("days = 1", 'clock = "wall"')])
def test_an_agent_on_its_own_refuses_the_state_of_another_scenario(change, bare, tmp_path, monkeypatch):
    monkeypatch.setattr("fleetvpp.deploy.local.agent_process.run_agent", lambda *_: None)
    command = ("agent", "evpp", "--scenario", bare, "--broker", "127.0.0.1:1", "--out", tmp_path)
    first, second = bare.read_text(), bare.read_text().replace(*change)
    launch(load_setup(bare), tmp_path, in_process=True)
    fleetvpp(*command)
    bare.write_text(second)
    assert "evpp.sqlite: it holds a run of another scenario" in fleetvpp(*command, expect=2).stderr
    bare.write_text(first + "\n# Only a comment is new.")
    fleetvpp(*command)

    (tmp_path / "state" / "evpp.sqlite").unlink()
    fleetvpp(*command)
    bare.write_text(second)
    fleetvpp(*command)  # No turn has been taken, so there is nothing to mix up.


def test_bad_input_exits_with_2_and_its_cause(tmp_path):
    agent = ["--scenario", SMALL, "--broker", "mqtt://127.0.0.1"]
    assert (
        "no agent named 'nobody'" in fleetvpp("agent", "nobody", *agent, "--out", tmp_path, expect=2).stderr
    )
    assert "expected mqtt://" in fleetvpp("demo", "--broker", "http://x", "--out", tmp_path, expect=2).stderr
    assert "No such file" in fleetvpp_process("up", tmp_path / "none.toml", expect=2).stderr
