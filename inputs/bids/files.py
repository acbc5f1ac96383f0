"""Reads a bidding problem's file, and writes problems and bids."""

import json
import logging
from collections.abc import Iterable
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from fleetvpp.optimizers.bidding import Answer, Problem
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.text import read_json, read_toml

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)
# Keys that describe a file and change nothing.
REMARKS = ("name", "description", "comment", "$schema")


def read_document(path: Path, model: type[M]) -> M:
    data = read_toml(path) if path.suffix.lower() == ".toml" else read_json(path)
    if not isinstance(data, dict):
        raise InputError(f"{path}: the file must hold one object, with the key 'fleet' among others")
    return checked(path, model, {key: value for key, value in data.items() if key not in REMARKS})


def checked(place: object, model: type[M], data: dict[str, Any]) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        from fleetvpp.protocol.base import explain

        raise InputError(f"{place}: {explain(error)}") from None


def check_destination(out: Path, sources: Iterable[Path]) -> None:
    """Before the work, so that none is wasted."""
    if out.is_dir():
        raise InputError(f"--out: {out} is a folder; name a file")
    if out.exists() and any(source.exists() and out.samefile(source) for source in sources):
        raise InputError(f"--out: {out} is also an input; choose another file")
    if blocker := next((folder for folder in out.parents if folder.is_file()), None):
        raise InputError(f"--out: {blocker} is a file, not a folder")


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each bid, curve or series."""
    items = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    is_curve = isinstance(value, list) and all(isinstance(item, tuple) for item in items)
    if is_curve or not any(isinstance(item, dict | list) for item in items):
        return json.dumps(value, allow_nan=False)
    keys = [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else [""] * len(items)
    lines = (
        f"{indent}  {key}{_laid_out(item, indent + '  ')}" for key, item in zip(keys, items, strict=True)
    )
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return opening + "\n" + ",\n".join(lines) + f"\n{indent}{closing}"


def _write(out: Path, document: dict[str, Any]) -> None:
    """A different file of that name is kept, under another."""
    data = (_laid_out(document) + "\n").encode()
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.is_file() and not out.is_symlink() and out.read_bytes() not in (data, b""):
        names = (out.with_name(f"{out.stem}-earlier-{n}{out.suffix}") for n in count(1))
        log.warning("Renamed %s to %s.", out, out.rename(next(name for name in names if not name.exists())))
    out.write_bytes(data)


def write_problem(out: Path, problem: Problem) -> None:
    document = problem.model_dump(exclude_none=True)
    # Outside scorers look for these even when they are empty.
    document["fleet"].setdefault("final_mwh", None)
    if problem.start:
        document["start"] = problem.start.isoformat()
    _write(out, document)


def write_bids(out: Path, problem: Problem, answer: Answer, solver: str) -> None:
    document = {"version": 1, "solver": solver, "risk": problem.risk.model_dump(), **asdict(answer)}
    for period, bid in enumerate(document["bids"]):
        if start := problem.start_of(period):
            bid["start"] = start.isoformat()
    _write(out, document)
