"""Helpers that many tests share."""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.site.role import Site
from fleetvpp.cli.main import main
from fleetvpp.deploy.local.broker import free_port, wait_for_listener
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.setup import Setup

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SMALL = FIXTURES / "scenario-v1"
COMMAND = [sys.executable, "-P", "-m", "fleetvpp.cli"]
MIDNIGHT = datetime(2026, 6, 2, tzinfo=UTC)


def at(hours):
    return MIDNIGHT + timedelta(hours=hours)


def session(name, arrival_h, departure_h, kwh, kw=7.0):
    times = {"arrival": at(arrival_h), "departure": at(departure_h)}
    return Session(session_id=name, charger_id=f"plug-{name}", energy_kwh=kwh, max_power_kw=kw, **times)


def unpacked(fixture, folder):
    with tarfile.open(FIXTURES / f"{fixture}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def small_scenario(*changes):
    with tempfile.TemporaryDirectory() as folder:
        return load_setup(copy_small(Path(folder) / "small", *changes)).scenario


def copy_small(folder, *changes):
    shutil.copytree(SMALL, folder)
    path = folder / "scenario.toml"
    path.write_text(changed(path.read_text(), changes))
    return path


def changed(text, changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def site_of(name, scenario, depot=None):
    return Site(name, Setup.model_construct(scenario=scenario, depots={name: depot} if depot else {}))


def tell(role, now, source, *payloads):
    """Gives a role one turn of mail, then fires its timer if due. Returns what it wrote."""
    mail = [
        decode(envelop(source, now, Outgoing(role.name, p), f"m{i}", i)) for i, p in enumerate(payloads, 1)
    ]
    return role.turn(now, mail) + role.turn(now, may_wake=True)


def written(outgoing, noun, to=...):
    return [o.payload for o in outgoing if isinstance(o.payload, noun) and to in (..., o.destination)]


def recorded(run, noun):
    return [m for m in Recording(run / "events.jsonl").messages() if isinstance(m.payload, noun)]


def fleetvpp(*arguments, expect=0):
    """The command, in this process, which saves the seconds that a new one spends on imports."""
    out, errors = io.StringIO(), io.StringIO()
    argv = patch.object(sys, "argv", ["fleetvpp", *map(str, arguments)])
    with argv, redirect_stdout(out), redirect_stderr(errors), pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == expect, errors.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=errors.getvalue())


def fleetvpp_process(*arguments, expect=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextmanager
def running(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def endpoints(run):
    wait_until((run / "endpoints.json").exists)
    return json.loads((run / "endpoints.json").read_text())


def summary(run):
    return json.loads((run / "summary.json").read_text())


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def metered(run):
    return (run / "charging.csv").read_bytes(), (run / "meters.csv").read_bytes()


def blocks(page, language):
    """The examples in one page of the manual."""
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def tool(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("FLEETVPP_REQUIRE_TOOLS") else pytest.skip)(f"{name} is not installed")
    return path


def reference(relative):
    """Public data and scorers that are kept beside the project, since they are not ours to ship."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"the reference material has no {relative}")
    return path


def score_dispatch(sessions, request, charging):
    command = [sys.executable, reference("checks/score_dispatch.py"), sessions, request, charging]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)


@contextmanager
def mosquitto(folder, port=None, settings="allow_anonymous true"):
    port = port or free_port()
    config = folder / "mosquitto.conf"
    # As root it would otherwise drop to a user who cannot read the test's files.
    config.write_text(f"user root\nlistener {port} 127.0.0.1\n{settings}\n")
    with subprocess.Popen([tool("mosquitto"), "-c", config], stderr=subprocess.DEVNULL) as process:
        try:
            wait_for_listener(port, process)
            yield f"mqtt://127.0.0.1:{port}"
        finally:
            process.kill()
