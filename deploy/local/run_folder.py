"""A run's folder. Nothing in it is ever overwritten by another run."""

import fcntl
import json
import logging
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import ValidationError

from fleetvpp.agents.community.result_files import COMMUNITY_FILES
from fleetvpp.agents.recorder.recording import RECORDING_FILE
from fleetvpp.agents.recorder.results import RESULT_FILES
from fleetvpp.agents.recorder.segments import SEGMENTS_FOLDER
from fleetvpp.console.access import TOKEN_FILE
from fleetvpp.deploy.local.hosting import STATE_FOLDER
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

SETUP_FILE = "setup.json"
ENDPOINTS_FILE = "endpoints.json"
TARGETS_FILE = "prometheus-targets.json"
RUN_ENTRIES = (
    SETUP_FILE,
    ENDPOINTS_FILE,
    TARGETS_FILE,
    RECORDING_FILE,
    SEGMENTS_FOLDER,
    ".events.next",
    STATE_FOLDER,
    *RESULT_FILES,
    *COMMUNITY_FILES,
    "report.html",
    TOKEN_FILE,
)

Urls = Mapping[str, Mapping[str, str]]  # by participant, then by kind


def new_folder(name: str) -> Path:
    return Path("runs") / f"{name}-{datetime.now().astimezone():%Y%m%d-%H%M%S}"


@contextmanager
def locked(run: Path) -> Iterator[None]:
    run.mkdir(parents=True, exist_ok=True)
    with (run / ".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{run}: another run is using this folder") from None
        yield


def prepare(run: Path, setup: Setup) -> Setup:
    """Resumes a live plant of the same name, or an unfinished run of the same setup.

    Anything else in the way is moved to earlier-N.
    """
    (run / ENDPOINTS_FILE).unlink(missing_ok=True)
    if setup.scenario.clock == "wall" and (plant := _live_plant(run, setup.scenario.name)):
        changed = plant.model_copy(update={"assumptions": setup.assumptions}) != setup
        log.warning("Resuming the plant in %s%s.", run, ", with the changed scenario" if changed else "")
        write_whole(run / SETUP_FILE, setup.model_dump_json())
        return setup
    incidental = {"plant": setup.plant, "assumptions": setup.assumptions}
    if (stored := _unfinished_setup(run)) and stored.model_copy(update=incidental) == setup:
        log.warning("Resuming the unfinished run in %s.", run)
        return stored
    make_room(run)
    if setup.scenario.clock == "simulated":
        # Studies that share a broker must not hear each other.
        setup = setup.model_copy(update={"plant": f"{setup.scenario.name}-{secrets.token_hex(4)}"})
    write_whole(run / SETUP_FILE, setup.model_dump_json())
    return setup


def make_room(run: Path, entries: Sequence[str] = RUN_ENTRIES, what: str = "run") -> None:
    if in_the_way := [run / name for name in entries if (run / name).exists()]:
        earlier = next(folder for n in count(1) if not (folder := run / f"earlier-{n}").exists())
        earlier.mkdir()
        for entry in in_the_way:
            entry.rename(earlier / entry.name)
        log.warning("Moved the earlier %s in %s to %s.", what, run, earlier)


def refuse_own_folder(source: Path, run: Path | None) -> None:
    """A run into that folder would move its own input to earlier-N."""
    if run and any(source.resolve().is_relative_to(run.resolve() / name) for name in RUN_ENTRIES):
        raise InputError(f"--out: the results would displace {source}; choose another folder")


def keep_scenario(run: Path, text: str) -> None:
    """A different scenario.toml may hold the user's edits, so it is renamed."""
    path = run / "scenario.toml"
    if path.exists() and path.read_bytes() != text.encode():
        earlier = next(name for n in count(1) if not (name := run / f"scenario-earlier-{n}.toml").exists())
        log.warning("Renamed %s to %s.", path, path.rename(earlier))
    path.write_text(text, encoding="utf-8")


def read_setup(run: Path) -> Setup:
    try:
        return Setup.model_validate_json((run / SETUP_FILE).read_bytes())
    except ValidationError as error:
        raise InputError(
            f"{run / SETUP_FILE}: {explain(error)}; restore it, or choose another folder"
        ) from None


def _live_plant(run: Path, name: str) -> Setup | None:
    """A setup that cannot be read is an error: it may be a plant's, whose state must not go on a guess."""
    if not ((run / SETUP_FILE).exists() and (run / STATE_FOLDER).exists()):
        return None
    stored = read_setup(run)
    return stored if (stored.scenario.clock, stored.scenario.name) == ("wall", name) else None


def read_summary(run: Path) -> dict[str, Any]:
    """Empty if there is none, or none that can be read."""
    with suppress(OSError, ValueError):
        if isinstance(summary := json.loads((run / "summary.json").read_bytes()), dict):
            return summary
    return {}


def _unfinished_setup(run: Path) -> Setup | None:
    # A summary that cannot be read may be a finished run's, so that run is not resumed either.
    if not (run / "summary.json").exists() or read_summary(run).get("complete") is False:
        with suppress(OSError, InputError):
            return read_setup(run)
    return None


def write_endpoints(
    run: Path, setup: Setup, broker: str | None, pids: Mapping[str, int], urls: Urls | None = None
) -> None:
    write_whole(run / TARGETS_FILE, targets_text(setup.plant, urls or {}))
    write_whole(run / ENDPOINTS_FILE, endpoints_text(setup, broker, pids, urls or {}))


def endpoints_text(setup: Setup, broker: str | None, pids: Mapping[str, int], urls: Urls) -> str:
    roles = setup.scenario.roles
    served = {name: dict(urls[name]) for name in (*roles, *urls) if urls.get(name)}
    first = {
        kind: next((own[kind] for own in served.values() if kind in own), None)
        for kind in ("console", "ocpp")
    }
    agents = [{"name": name, "role": role, "pid": pids.get(name)} for name, role in roles.items()]
    endpoints = {"broker": broker, "plant": setup.plant, **first, "agents": agents, "urls": served}
    return json.dumps(endpoints, indent=2) + "\n"


def targets_text(plant: str, urls: Urls) -> str:
    """For Prometheus's file_sd_configs."""
    targets = sorted({urlsplit(own["metrics"]).netloc for own in urls.values() if "metrics" in own})
    return json.dumps([{"targets": targets, "labels": {"plant": plant}}], indent=2) + "\n"


def write_whole(path: Path, text: str, mode: int = 0o666) -> None:
    """A reader, or a power cut, finds the old file or the new one."""
    draft = path.with_name(f".{path.name}")
    draft.unlink(missing_ok=True)
    with open(draft, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
