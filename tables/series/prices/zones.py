"""Chooses one of the bidding zones in a file."""

import re
from collections.abc import Sequence

from fleetvpp.tables.cells.words import squeezed, words_of
from fleetvpp.tables.errors import InputError, shown

# A zone's code, and what publishers call it.
_NAMES = (
    "DE-LU DE DELU Deutschland Germany 10Y1001A1001A82H",
    "AT Österreich Austria 10YAT-APG------L",
    "BE Belgien Belgium 10YBE----------2",
    "CH Schweiz Switzerland 10YCH-SWISSGRIDZ",
    "CZ Tschechien Czech 10YCZ-CEPS-----N",
    "DK1 Dänemark1 Denmark1 10YDK-1--------W",
    "DK2 Dänemark2 Denmark2 10YDK-2--------M",
    "ES Spain España 10YES-REE------0",
    "FI Finland 10YFI-1--------U",
    "FR Frankreich France 10YFR-RTE------C",
    "HU Ungarn Hungary 10YHU-MAVIR----U",
    "IT-North NORD ItalienNord NorthernItaly 10Y1001A1001A73I",
    "NL Niederlande Netherlands 10YNL----------L",
    "NO2 Norwegen2 Norway2 10YNO-2--------T",
    "PL Polen Poland 10YPL-AREA-----S",
    "PT Portugal 10YPT-REN------W",
    "SE4 Schweden4 Sweden4 10Y1001A1001A47J",
    "SI Slowenien Slovenia 10YSI-ELES-----O",
)
_SYNONYMS = {squeezed(name): names.split() for names in _NAMES for name in names.split()}


def code_of(name: str) -> str:
    return _SYNONYMS.get(squeezed(name), [name])[0]


def eic_of(name: str) -> str | None:
    """The code by which ENTSO-E knows a zone. Such a code stands for itself."""
    code = _SYNONYMS.get(squeezed(name), [name])[-1]
    return code if re.fullmatch(r"\d\dY[A-Z0-9-]{13}", code) else None


def choose_zone(place: str, names: Sequence[str], wanted: str | None, notes: list[str]) -> int:
    """Without a wish, the first."""
    if wanted is None:
        if len(names) > 1:
            notes.append(f"The prices are those of {names[0]!r}; --price-zone chooses among {shown(names)}.")
        return 0
    spellings = {squeezed(name) for name in _SYNONYMS.get(squeezed(wanted), [wanted])}
    words = [[word for word in words_of(name) if word != "bzn"] for name in names]
    for found in (
        [i for i, name in enumerate(names) if squeezed(name) == squeezed(wanted)],
        [i for i, own in enumerate(words) if "".join(own) in spellings],
        [i for i, own in enumerate(words) if any("".join(own[:n]) in spellings for n in (1, 2, 3))],
        [i for i, own in enumerate(words) if spellings.intersection(own)],
    ):
        if found:
            if len(found) > 1:
                notes.append(f"Several zones match {wanted!r}; the prices are those of {names[found[0]]!r}.")
            return found[0]
    raise InputError(f"{place}: --price-zone: {wanted!r} is not one of {shown(names)}")
