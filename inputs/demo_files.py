"""Writes the built-in scenarios out."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from fleetvpp.inputs.site_example import site_files
from fleetvpp.tables.errors import InputError

DEMO = Path(__file__).with_name("demo")
_DAY, _ZONE = "2026-06-02", "Europe/Madrid"
_LIVE_CHARGERS = """
# Real chargers, or `fleetvpp charger`. One that has never connected is taken to be drawing all it can.
[dvpp.distributor.feeders.harbour]
limit_kw = 200

[sbvpp.yard]
feeder = "harbour"
limit_kw = 200
priority = 3

[gateway.yard-gateway]
ocpp = { port = 0 }  # Any free port; endpoints.json has it.

[gateway.yard-gateway.sites.yard]
default_share = 0.25

[gateway.yard-gateway.sites.yard.chargers]
""" + "".join(f"demo-{number} = {{ max_current_a = 32 }}\n" for number in range(1, 10))


def write_demo(folder: Path, live: bool = False) -> Path:
    """Returns the scenario's path. A live demo is the same day's work, today and on the wall clock."""
    return _write(folder, dict(_files(folder, live)))


def write_site_example(folder: Path) -> Path:
    return _write(folder, {folder / name: text for name, text in site_files().items()})


def _write(folder: Path, files: dict[Path, str]) -> Path:
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path} exists and differs from the demo's; choose another folder")
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
    return folder / "scenario.toml"


def _files(folder: Path, live: bool) -> Iterator[tuple[Path, str]]:
    for source in sorted(DEMO.rglob("*.*")):
        text = source.read_text(encoding="utf-8")
        if live:
            text = text.replace(_DAY, f"{datetime.now(ZoneInfo(_ZONE)):%Y-%m-%d}")
            text = text.replace('clock = "simulated"', 'clock = "wall"').replace("\ndays = 1", "\n# days = 1")
            text += _LIVE_CHARGERS * (source.name == "scenario.toml")
        yield folder / source.relative_to(DEMO), text
