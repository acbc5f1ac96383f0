"""Reads OCPP's meter values leniently: what makes no sense is left out, never refused."""

from collections import defaultdict
from datetime import datetime
from typing import Any

from fleetvpp.gateways.numbers import as_number, device_time
from fleetvpp.gateways.ocpp.wire.frames import Json, objects
from fleetvpp.protocol.messages.field import DeviceReport

ENERGY = "Energy.Active.Import.Register"
POWER = "Power.Active.Import"
CURRENT = "Current.Import"
VOLTAGE = "Voltage"
_FIELDS = {
    ENERGY: "register_kwh",
    POWER: "power_kw",
    CURRENT: "current_a",
    VOLTAGE: "voltage_v",
    "SoC": "soc_percent",
}
# The others all tell of the moment of their timestamp. Earlier ones come first.
_CONTEXTS = {"Transaction.Begin": "begin", "Sample.Clock": "clock"}
_CONTEXT_ORDER = ("begin", "clock", None)


def samples_of(meter_values: Any, **facts: Any) -> list[DeviceReport]:
    """One report for each moment and context. Some chargers split a moment over several entries."""
    groups: dict[tuple[datetime | None, str | None], list[Json]] = defaultdict(list)
    for entry in objects(meter_values):
        time = device_time(entry.get("timestamp"))
        for item in objects(entry.get("sampledValue")):
            groups[time, _CONTEXTS.get(str(item.get("context")))].append(item)
    keys = sorted(groups, key=lambda key: (key[0].timestamp() if key[0] else 0, _CONTEXT_ORDER.index(key[1])))
    present = next((key for key in reversed(keys) if key[1] != "begin"), keys[-1] if keys else None)
    return [
        DeviceReport.model_validate(
            {"kind": "sampled", "device_time": key[0], "context": key[1], "is_history": key != present}
            | facts
            | _quantities(groups[key])
        )
        for key in keys
    ]


def _quantities(sampled: list[Json]) -> dict[str, float]:
    by_phase: dict[str, dict[str, float]] = defaultdict(dict)
    # Where a measurand is given for several places, the outlet's comes last and wins.
    for item in sorted(sampled, key=lambda item: item.get("location", "Outlet") == "Outlet"):
        measurand, value = str(item.get("measurand") or ENERGY), as_number(item.get("value"))
        phase = str(item.get("phase") or "").removesuffix("-N")
        if measurand not in _FIELDS or value is None or value < 0 or phase not in ("", "L1", "L2", "L3"):
            continue
        measure = next(iter(objects([item.get("unitOfMeasure")])), item)
        value *= 10 ** max(-9.0, min(9.0, as_number(measure.get("multiplier")) or 0))
        if measurand in (ENERGY, POWER) and not str(measure.get("unit")).lower().startswith("k"):
            value /= 1000
        by_phase[measurand][phase] = value
    quantities: dict[str, float] = {}
    for measurand, values in by_phase.items():
        whole = values.pop("", None)
        if measurand == CURRENT and values:
            whole = max(values.values())
        elif measurand == CURRENT:
            quantities["may_be_dc"] = True
        if whole is not None or measurand != VOLTAGE:
            quantities[_FIELDS[measurand]] = sum(values.values()) if whole is None else whole
    return quantities
