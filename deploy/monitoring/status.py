"""Asks a run's agents how they are."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from fleetvpp.protocol.base import explain
from fleetvpp.protocol.scenario.names import CLOCK
from fleetvpp.tables.errors import InputError

ANSWER_WAIT_S = 5.0
MOST_ANSWER_BYTES = 10_000_000
GOOD_STATES = ("ok", "finished", "remote")

AgentStatus = dict[str, Any]  # Always `name` and `state`; and its health, if it answered.


class _Agent(BaseModel):
    name: str


class _Endpoints(BaseModel):
    plant: str
    agents: list[_Agent]
    urls: dict[str, dict[str, str]] = {}


class _Health(_Agent, extra="allow"):
    connected: bool
    fault: str | None
    silent_parents: list[str]
    turns: int
    outbox_messages: int
    set_aside: int


class _Answer(BaseModel):
    plant: str
    agents: list[_Health]


def run_status(run: Path) -> list[AgentStatus]:
    path = run / "endpoints.json"
    try:
        endpoints = _Endpoints.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{run}: it has no endpoints.json, so no run there has all its agents up") from None
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    urls = {agent.name: endpoints.urls.get(agent.name, {}).get("metrics") for agent in endpoints.agents}
    answers = _ask_all([url for url in urls.values() if url])
    finished = False
    with suppress(OSError, ValueError, KeyError, TypeError):
        finished = json.loads((run / "summary.json").read_bytes())["complete"]
    # A port that an agent has left may since have gone to another plant's.
    heard = {h.name: h for a in answers.values() if a and a.plant == endpoints.plant for h in a.agents}
    absent = {name: "not answering" if url or not answers else "remote" for name, url in urls.items()}
    return [
        _status(heard[name]) if name in heard else {"name": name, "state": "finished" if finished else state}
        for name, state in absent.items()
    ]


def url_status(urls: Sequence[str]) -> list[AgentStatus]:
    found: list[AgentStatus] = []
    for url, answer in _ask_all(urls).items():
        if answer:
            found += [_status(health) for health in answer.agents if health.name != CLOCK]
        else:
            found.append({"name": url.rpartition("@")[2], "state": "not answering"})
    return found


def _status(health: _Health) -> AgentStatus:
    faults = {
        "fault": health.fault,
        "no broker": not health.connected,
        "parent silent": health.silent_parents,
    }
    state = next((state for state, holds in faults.items() if holds), "ok")
    return {"name": health.name, "state": state, **health.model_dump()}


def _ask_all(urls: Sequence[str]) -> dict[str, _Answer | None]:
    distinct = list(dict.fromkeys(urls))
    with ThreadPoolExecutor(64) as pool:
        return dict(zip(distinct, pool.map(_ask, distinct), strict=True))


def _ask(url: str) -> _Answer | None:
    try:
        parts = urlsplit(url)
        if parts.scheme != "http" or not parts.hostname:
            raise ValueError
        connection = HTTPConnection(parts.hostname, parts.port, timeout=ANSWER_WAIT_S)
    except (ValueError, HTTPException):
        raise InputError(f"{url.rpartition('@')[2]!r}: expected http://HOST:PORT") from None
    with closing(connection), suppress(OSError, ValueError, HTTPException):
        connection.request("GET", "/health")
        return _Answer.model_validate_json(connection.getresponse().read(MOST_ANSWER_BYTES))
    return None
