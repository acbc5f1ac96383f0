"""The units that files state, each as a factor to the unit used inside."""

import re
from collections.abc import Mapping

from fleetvpp.tables.cells.words import squeezed, words_of
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import Hints

ENERGY_KWH = {"kwh": 1.0, "wh": 0.001, "mwh": 1000.0}
POWER_KW = {"kw": 1.0, "w": 0.001, "watt": 0.001, "watts": 0.001, "mw": 1000.0}
_DURATIONS = {
    0.001: "ms",
    1.0: "s sec secs seconds sek sekunden seconde secondes segundos secondi",
    60.0: "min mins minute minutes minuten minutos minuti minuter minutter",
    3600.0: "h hr hrs hour hours std stunden heures horas ore uur timer timmar",
}
DURATION_S = {name: seconds for seconds, names in _DURATIONS.items() for name in names.split()}
_CURRENCIES = ("eur", "euro", "usd", "gbp", "chf", "dkk", "nok", "sek", "pln", "czk", "huf", "ron", "aud")
_CENTS = {"c", "ct", "cts", "cent", "cents", "eurocent", "ceur", "p", "pence", "ore", "snt", "rp", "gr"}
_OTHERS = {"km", "m", "kg", "m2", "a", "v", "utc", "hhmmss", "hhmm"}
_BRACKETED = re.compile(r"[(\[][^()\[\]]{1,20}[)\]]")


def unit_in(name: str, units: Mapping[str, float]) -> float | None:
    """The last of `units` among the words of a name."""
    words = words_of(name)
    if found := [units[word] for word in words if word in units]:
        return found[-1]
    # A name in one case hides its words, as TOTALKWH does.
    joined = "".join(words)
    return next((units[u] for u in ("kwh", "mwh", "kw") if u in units and joined.endswith(u)), None) or (
        1.0 if "kwh" in units and "kwh" in joined else None
    )


def price_unit_in(name: str) -> float | None:
    """The factor to a price per MWh."""
    words = words_of(name)
    per = next((unit for unit in ("mwh", "kwh") if any(unit in word for word in words)), None)
    if per is None:
        return None
    cents = bool(_CENTS.intersection(words)) or "¢" in name
    return (1.0 if per == "mwh" else 1000.0) / (100 if cents else 1)


def currency_in(name: str) -> str | None:
    return next((word[:3].upper() for word in words_of(name) if word in _CURRENCIES), None)


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    word = squeezed(text)
    if (
        any(word in units for units in (ENERGY_KWH, POWER_KW, DURATION_S, _CURRENCIES, _OTHERS))
        or text == "%"
    ):
        return True
    words = words_of(text)
    return bool(_BRACKETED.fullmatch(text)) or (
        "/" in text
        and all(w in ENERGY_KWH or w in _CURRENCIES or w in _CENTS for w in words)
        and len(words) > 1
    )


def given_unit(hints: Hints, meaning: str, units: Mapping[str, float]) -> float | None:
    if (given := hints.units.get(meaning)) and given.lower() not in units:
        raise InputError(f"--units {meaning}: {given!r} is not one of {', '.join(list(units)[:12])}")
    return units[given.lower()] if given else None


def given_price_unit(hints: Hints) -> float | None:
    given = hints.units.get("price", "")
    if (factor := price_unit_in(given)) is None and given:
        raise InputError(f"--units price: {given!r} is not one of MWh, kWh, ct/kWh")
    return factor
