"""Stopping under any timing of signals, and a live plant's results and restarts."""

import asyncio
import json
import os
import signal
import time
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from fleetvpp.agents.runtime.host import Host
from fleetvpp.deploy.launch import launch
from fleetvpp.deploy.local import run_folder
from fleetvpp.deploy.local.broker import embedded_broker
from fleetvpp.deploy.local.stopping import stages, stop_request
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.tables.errors import InputError
from support import endpoints, running, summary, wait_until


@pytest.fixture
def plant(tmp_path):
    """The fewest agents that a live plant can have: it has no simulator."""
    path = tmp_path / "plant.toml"
    path.write_text(
        f'version = 1\nname = "plant"\nstart = {datetime.now(UTC):%Y-%m-%d}\nclock = "wall"\n'
        "simulator.enabled = false\n[dvpp.grid.feeders.f]\nlimit_kw = 10\n"
    )
    return path


def bombard(process, pids):
    deadline = time.monotonic() + 60
    while process.poll() is None:
        assert time.monotonic() < deadline, "it hangs"
        for pid in pids * 20:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        time.sleep(0.0005)
    return process.communicate()[1]


def test_gateways_stop_first_and_the_recorder_last():
    assert stages(["recorder", "evpp", "gate", "vans"], ["gate"]) == [
        ["gate"],
        ["evpp", "vans"],
        ["recorder"],
    ]


def test_a_signal_is_kept_for_a_loop_that_starts_later_and_is_harmless_once_it_has_closed():
    async def is_set(request):
        return request.event().is_set()

    before = signal.getsignal(signal.SIGTERM)
    with stop_request() as request:
        assert not asyncio.run(is_set(request))
        signal.raise_signal(signal.SIGTERM)
        assert asyncio.run(is_set(request))
    assert signal.getsignal(signal.SIGTERM) is before


def test_in_one_process_urls_are_published_and_the_recorder_outlasts_the_others(plant, tmp_path, monkeypatch):
    run, ended, run_host = tmp_path / "run", [], Host.run

    async def serving(host):
        host.urls |= {"ocpp": "ws://127.0.0.1:9000"} if host.name == "grid" else {}
        await run_host(host)
        await asyncio.sleep(0.1 if host.name == "grid" else 0)
        ended.append(host.name)

    monkeypatch.setattr(Host, "run", serving)
    launch(load_setup(plant), run, in_process=True, watch=lambda _: signal.raise_signal(signal.SIGTERM))
    assert ended[-2:] == ["grid", "recorder"]
    assert endpoints(run)["ocpp"] == endpoints(run)["urls"]["grid"]["ocpp"] == "ws://127.0.0.1:9000"


def test_a_restarted_plant_does_not_wait_for_its_old_recording_to_be_read(plant, tmp_path):
    run, was_up = tmp_path / "run", []

    def stop(_):
        os.kill(os.getpid(), signal.SIGTERM)

    def read_slowly(entry):
        if not was_up:
            with suppress(AssertionError):
                wait_until((run / "endpoints.json").exists, seconds=20)
            was_up.append((run / "endpoints.json").exists())
            stop(entry)

    for watch in (stop, read_slowly):
        launch(load_setup(plant), run, in_process=True, watch=watch)
    assert was_up == [True]


def test_a_plant_whose_stored_setup_is_damaged_is_not_started_afresh(plant, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "setup.json").write_text("{")
    with pytest.raises(InputError, match=r"setup\.json: .*restore it"):
        run_folder.prepare(tmp_path, load_setup(plant))
    assert not (tmp_path / "earlier-1").exists()


@pytest.mark.slow
def test_a_live_plant_refreshes_its_results_survives_signals_and_keeps_its_state(plant, tmp_path):
    run = tmp_path / "run"
    with running("up", plant, "--out", run) as process:
        first = endpoints(run)["agents"][0]["pid"]
        wait_until((run / "summary.json").exists)
        os.kill(first, signal.SIGTERM)
        wait_until(lambda: endpoints(run)["agents"][0]["pid"] != first)
        errors = bombard(process, [process.pid, *(agent["pid"] for agent in endpoints(run)["agents"])])
    assert "Traceback" not in errors and "Exception" not in errors
    assert summary(run)["agents"] == endpoints(run)["agents"]

    recorded = b"".join(path.read_bytes() for path in sorted(run.glob("events*.jsonl")))
    state = {path.name: path.stat().st_ino for path in (run / "state").glob("*.sqlite")}
    plant.write_text(plant.read_text().replace("limit_kw = 10", "limit_kw = 20"))
    (run / "endpoints.json").unlink()
    with running("up", plant, "--out", run, "--in-process") as process:
        endpoints(run)
        process.terminate()
        _, errors = process.communicate()
    assert (process.returncode, "with the changed scenario" in errors) == (0, True)
    assert not (run / "earlier-1").exists()
    assert state == {name: (run / "state" / name).stat().st_ino for name in state}
    assert any(path.read_bytes().startswith(recorded) for path in run.rglob("*.jsonl"))
    stored = json.loads((run / "setup.json").read_text())
    assert stored["scenario"]["dvpp"]["grid"]["feeders"]["f"]["limit_kw"] == 20


@pytest.mark.slow
def test_a_child_ends_cleanly_under_a_stream_of_signals(plant, tmp_path):
    with embedded_broker() as url:
        command = ("agent", "grid", "--scenario", plant, "--broker", url, "--out", tmp_path)
        for _ in range(3):
            with running(*command, env=os.environ | {"FLEETVPP_SUPERVISED": "1"}, stdin=-1) as child:
                assert child.stdout.readline()
                assert (bombard(child, [child.pid]), child.returncode) == ("", 143)
