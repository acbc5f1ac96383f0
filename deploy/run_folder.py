"""A run's folder. Nothing in it is ever overwritten by another run."""

import fcntl
import json
import logging
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from pydantic import ValidationError

from fleetvpp.agents.recorder.recording import RECORDING_FILE
from fleetvpp.agents.recorder.results import RESULT_FILES
from fleetvpp.console.access import TOKEN_FILE
from fleetvpp.deploy.hosting import STATE_FOLDER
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
    "segments",
    ".events.next",
    STATE_FOLDER,
    *RESULT_FILES,
    "report.html",
    TOKEN_FILE,
)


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


def make_room(run: Path, entries: Sequence[str] = RUN_ENTRIES) -> None:
    if in_the_way := [run / name for name in entries if (run / name).exists()]:
        earlier = next(folder for n in count(1) if not (folder := run / f"earlier-{n}").exists())
        earlier.mkdir()
        for entry in in_the_way:
            entry.rename(earlier / entry.name)
        log.warning("Moved the earlier run in %s to %s.", run, earlier)


def keep_scenario(run: Path, text: str) -> None:
    """A different scenario.toml may hold the user's edits, so it is renamed."""
    path = run / "scenario.toml"
    if path.exists() and path.read_bytes() != text.encode():
        earlier = next(name for n in count(1) if not (name := run / f"scenario-earlier-{n}.toml").exists())
        log.warning("Renamed %s to %s.", path, path.rename(earlier))
    path.write_text(text, encoding="utf-8")


def _live_plant(run: Path, name: str) -> Setup | None:
    path = run / SETUP_FILE
    if not (path.exists() and (run / STATE_FOLDER).exists()):
        return None
    try:
        stored = Setup.model_validate_json(path.read_bytes())
    except ValidationError as error:
        # It may be a plant's, whose state must not be set aside on a guess.
        raise InputError(f"{path}: {explain(error)}; restore it, or choose another folder") from None
    return stored if (stored.scenario.clock, stored.scenario.name) == ("wall", name) else None


def _unfinished_setup(run: Path) -> Setup | None:
    try:
        summary = run / "summary.json"
        if summary.exists() and json.loads(summary.read_bytes())["complete"]:
            return None
        return Setup.model_validate_json((run / SETUP_FILE).read_bytes())
    except (OSError, ValueError, KeyError, ValidationError):
        return None


def write_endpoints(
    run: Path,
    setup: Setup,
    broker: str | None,
    pids: Mapping[str, int],
    urls: Mapping[str, Mapping[str, str]] | None = None,
) -> None:
    """`urls` is by participant, then by kind. The first of each kind also gets a key of its own."""
    roles, urls = setup.scenario.roles, urls or {}
    served = {name: dict(urls[name]) for name in (*roles, *urls) if urls.get(name)}
    first = {kind: url for own in reversed(served.values()) for kind, url in own.items()}
    agents = [{"name": name, "role": role, "pid": pids[name]} for name, role in roles.items()]
    endpoints = {"broker": broker, "plant": setup.plant, "console": None, "ocpp": None, **first}
    endpoints_text = json.dumps(endpoints | {"agents": agents, "urls": served}, indent=2)
    write_whole(run / ENDPOINTS_FILE, endpoints_text + "\n")


def write_whole(path: Path, text: str, mode: int = 0o666) -> None:
    """A reader, or a power cut, finds the old file or the new one."""
    draft = path.with_name(f".{path.name}")
    draft.unlink(missing_ok=True)
    with open(draft, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
