"""Health, metrics, status and logs of a running plant."""

import json
import os
import signal
from datetime import UTC, datetime
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fleetvpp.cli import logs
from fleetvpp.deploy.monitoring.status import run_status
from support import SMALL, endpoints, fleetvpp, running, wait_until


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as answer:
        return answer.read().decode()


def states(run):
    return {agent["state"] for agent in run_status(run)}


@pytest.mark.slow
def test_status_metrics_and_logs_follow_a_plant_that_loses_its_broker(tmp_path):
    scenario, run = tmp_path / "plant.toml", tmp_path / "run"
    scenario.write_text(
        f'version = 1\nname = "plant"\nstart = {datetime.now(UTC):%Y-%m-%d}\nclock = "wall"\n'
        "simulator.enabled = false\n[dvpp.grid.feeders.f]\nlimit_kw = 10\n"
    )
    environment = os.environ | {"FLEETVPP_LOG_FORMAT": "json"}
    with running("up", scenario, "--out", run, "--headless", env=environment) as process:
        url = endpoints(run)["urls"]["aggregator"]["metrics"]
        wait_until(lambda: run_status(run)[2].get("turns"))
        assert fleetvpp("status", run).stdout.splitlines()[1].split()[:2] == ["grid", "ok"]
        (agent,) = json.loads(fleetvpp("status", url, "--json").stdout)["agents"]
        samples = {s.name: s for family in text_string_to_metric_families(get(url)) for s in family.samples}
        assert samples["fleetvpp_turns_total"].labels == {"agent": "aggregator"}
        assert samples["fleetvpp_turns_total"].value >= agent["turns"] > 0
        assert (samples["fleetvpp_connected"].value, samples["fleetvpp_fault"].value) == (1, 0)
        assert url.split("/")[2] in json.loads((run / "prometheus-targets.json").read_text())[0]["targets"]

        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        (broker,) = {int(pid) for pid in children} - {agent["pid"] for agent in endpoints(run)["agents"]}
        process.send_signal(signal.SIGSTOP)  # So that it cannot restart the broker yet.
        os.kill(broker, signal.SIGKILL)
        wait_until(lambda: states(run) == {"no broker"})
        fleetvpp("status", run, expect=1)
        with pytest.raises(HTTPError, match="503"):
            get(url.replace("metrics", "health"))
        process.send_signal(signal.SIGCONT)
        wait_until(lambda: states(run) == {"ok"})

        process.terminate()
        entries = [json.loads(line) for line in process.communicate()[1].splitlines()]
    assert ("grid", "warning") in {
        (e["agent"], e["level"]) for e in entries if "lost the broker" in e["message"]
    }
    assert "not answering" in fleetvpp("status", run, expect=1).stdout


def test_a_finished_run_is_well_and_a_folder_without_one_is_bad_input(small_run, tmp_path):
    # Its agents' ports may since have gone to others, so they are left out.
    (tmp_path / "endpoints.json").write_text(json.dumps(endpoints(small_run) | {"urls": {}}))
    assert states(tmp_path) == {"not answering"}
    (tmp_path / "summary.json").write_bytes((small_run / "summary.json").read_bytes())
    assert fleetvpp("status", tmp_path).stdout.count("finished") == 8
    assert "no endpoints.json" in fleetvpp("status", tmp_path / "none", expect=2).stderr
    assert "expected http://" in fleetvpp("status", "ftp://127.0.0.1", expect=2).stderr
    (tmp_path / "endpoints.json").write_text("[]")
    assert "endpoints.json: " in fleetvpp("status", tmp_path, expect=2).stderr


def test_a_bad_address_for_metrics_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEETVPP_METRICS", "9100")
    done = fleetvpp(
        "agent", "evpp", "--scenario", SMALL, "--broker", "127.0.0.1:1", "--out", tmp_path, expect=2
    )
    assert "FLEETVPP_METRICS: expected HOST:PORT" in done.stderr


def test_a_log_entry_is_one_line_and_holds_no_password(capsys, monkeypatch):
    monkeypatch.setenv("FLEETVPP_LOG_FORMAT", "json")
    logs.say("two\nlines of mqtt://me:hu@sh@broker:1883")
    (line,) = capsys.readouterr().err.splitlines()
    assert json.loads(line)["message"] == "two\nlines of mqtt://broker:1883"
