"""Seeded faults on real processes, containers and Mosquitto, while simulated time waits for what is missing.

FLEETVPP_SCHEDULES=all runs the twenty schedules; otherwise one of each kind runs.
"""

import os
import random
import signal
import time
from contextlib import ExitStack, suppress

import pytest
from docker.errors import NotFound

from containers import built_clone, project
from fleetvpp.deploy.local.broker import free_port
from fleetvpp.protocol.messages.market import Settlement
from support import SMALL, endpoints, fleetvpp, metered, mosquitto, recorded, running, summary, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

AGENTS = ["simulator", "retail", "grid", "evpp", "aggregator", "vans", "office", "recorder"]
HOW_MANY = None if os.environ.get("FLEETVPP_SCHEDULES") == "all" else 1


def schedule(seed, reference, kinds):
    """Each fault's place in the recording in bytes, its kind, its agent and its length in seconds."""
    rng, size = random.Random(seed), (reference / "events.jsonl").stat().st_size
    places = sorted(rng.uniform(0.05, 0.6) * size for _ in kinds)
    lengths = [rng.choice([0.3, 1, 3, 16]) for _ in kinds]
    faults = list(
        zip(places, rng.sample(kinds, len(kinds)), rng.sample(AGENTS, len(kinds)), lengths, strict=True)
    )
    print(*faults, sep="\n")
    return faults


def outcome(run):
    settled = [message.payload for message in recorded(run, Settlement)]
    assert settled and summary(run)["complete"]
    return metered(run), settled, summary(run)["account"], summary(run)["set_aside"]


@pytest.mark.parametrize("seed", range(14)[:HOW_MANY])
def test_processes_end_as_if_nothing_had_happened(seed, small_run, tmp_path):
    run, port = tmp_path / "run", free_port()
    recording = run / "events.jsonl"
    with ExitStack() as broker:
        url = broker.enter_context(mosquitto(tmp_path, port))
        with running("up", SMALL, "--headless", "--broker", url, "--out", run) as process:
            pids = {agent["name"]: agent["pid"] for agent in endpoints(run)["agents"]}
            for place, kind, name, seconds in schedule(seed, small_run, ["kill", "kill", "freeze", "broker"]):
                wait_until(lambda place=place: recording.exists() and recording.stat().st_size > place)
                assert b'"noun":"Settlement"' not in recording.read_bytes(), "the fault came too late"
                if kind == "freeze":
                    os.kill(pids[name], signal.SIGSTOP)
                    time.sleep(min(seconds, 3))
                    os.kill(pids[name], signal.SIGCONT)
                    continue
                # With the broker down too, an agent has to start again without it.
                os.kill(pids[name], signal.SIGKILL)
                if kind == "broker":
                    broker.close()
                    time.sleep(seconds)
                    broker.enter_context(mosquitto(tmp_path, port))
            _, errors = process.communicate()
    assert (process.returncode, "Traceback" in errors) == (0, False), errors
    assert errors.count("is restarted from its stored state") == 3 and "lost the broker" in errors
    assert outcome(run) == outcome(small_run)


def to_agent(container, script):
    container.exec_run(["bash", "-c", f"read -r agent _ < /proc/1/task/1/children; {script}"])


def run_until(containers, place):
    """The whole day takes a few seconds and a look takes a good part of one, so time is held for each."""
    while True:
        with suppress(NotFound):
            stream, found = containers["recorder"].get_archive("/data/events.jsonl")
            assert b'"noun":"Settlement"' not in b"".join(stream), "the fault came too late"
            if found["size"] > place:
                return
        to_agent(containers["simulator"], "kill -CONT $agent; sleep 0.1; kill -STOP $agent")


@pytest.mark.parametrize("seed", range(14, 20)[:HOW_MANY])
def test_containers_end_as_if_nothing_had_happened(seed, small_run, tmp_path, tmp_path_factory):
    built_clone(tmp_path_factory)
    security = ("passwords", "tls", "certificates")[seed % 3]
    fleetvpp("deploy", SMALL, "--out", tmp_path / "plant", "--security", security)
    with project(tmp_path / "plant") as plant:
        # The simulator starts last, since time runs from the moment that it does.
        plant.compose("up", "--detach", *AGENTS[1:])
        plant.compose("up", "--detach", "--no-deps", "simulator")
        containers, bus = plant.containers(), plant.network("bus")
        simulator = containers["simulator"]
        for place, kind, name, seconds in schedule(seed, small_run, ["partition", "broker", "kill"]):
            to_agent(simulator, "kill -STOP $agent")
            run_until(containers, place)
            to_agent(simulator, "kill -CONT $agent")
            if kind == "partition":
                bus.disconnect(containers[name])
                time.sleep(seconds)
                bus.connect(containers[name], aliases=[name])
            elif kind == "broker":
                containers["broker"].kill()
                time.sleep(seconds)
                containers["broker"].start()
            else:
                # From inside, since the engine takes its own kill for a wish to stay stopped.
                killed = containers[name]
                to_agent(killed, "kill -KILL $agent")
                wait_until(lambda c=killed: c.reload() or (c.attrs["RestartCount"] and c.status == "running"))
        plant.wait_for_end(AGENTS)
        assert "lost the broker" in plant.logs() and "Traceback" not in plant.logs()
        assert outcome(plant.copy("recorder", "/data", tmp_path)) == outcome(small_run)
