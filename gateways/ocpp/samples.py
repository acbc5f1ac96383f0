"""Reads OCPP's meter values and times leniently: what makes no sense is left out, never refused."""

from collections import defaultdict
from datetime import UTC, datetime
from typing import Any

from fleetvpp.gateways.numbers import as_number
from fleetvpp.protocol.messages.field import DeviceReport

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
_FIELDS = {ENERGY: "register_kwh", POWER: "power_kw", CURRENT: "current_a", "SoC": "soc_percent"}


def device_time(text: Any) -> datetime | None:
    """A time without a zone is taken as UTC. If that is wrong, it is one more clock that is off."""
    try:
        time = datetime.fromisoformat(text)
        time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (TypeError, ValueError, OverflowError):
        return None
    return time if 1970 <= time.year < 2200 else None


def objects(items: Any) -> list[dict[str, Any]]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def samples_of(meter_values: Any, **facts: Any) -> list[DeviceReport]:
    """One report for each moment. Some chargers split a moment over several entries."""
    by_time: dict[datetime | None, list[dict[str, Any]]] = defaultdict(list)
    for entry in objects(meter_values):
        by_time[device_time(entry.get("timestamp"))] += objects(entry.get("sampled_value"))
    times = sorted(by_time, key=lambda time: time.timestamp() if time else 0)
    return [
        DeviceReport.model_validate(
            {"kind": "sampled", "device_time": time, "is_history": time != times[-1]}
            | facts
            | _quantities(by_time[time])
        )
        for time in times
    ]


def _quantities(sampled: list[dict[str, Any]]) -> dict[str, float]:
    by_phase: dict[str, dict[str, float]] = defaultdict(dict)
    # Where a measurand is given for several places, the outlet's comes last and wins.
    for item in sorted(sampled, key=lambda item: item.get("location", "Outlet") == "Outlet"):
        measurand, value = str(item.get("measurand") or ENERGY), as_number(item.get("value"))
        phase = str(item.get("phase") or "").removesuffix("-N")
        if measurand not in _FIELDS or value is None or value < 0 or phase not in ("", "L1", "L2", "L3"):
            continue
        measure = next(iter(objects([item.get("unit_of_measure")])), item)
        value *= 10 ** max(-9.0, min(9.0, as_number(measure.get("multiplier")) or 0))
        if measurand in (ENERGY, POWER) and not str(measure.get("unit")).lower().startswith("k"):
            value /= 1000
        by_phase[measurand][phase] = value
    quantities = {}
    for measurand, values in by_phase.items():
        whole = values.pop("", None)
        if measurand == CURRENT and values:
            whole = max(values.values())
        quantities[_FIELDS[measurand]] = sum(values.values()) if whole is None else whole
    return quantities
