"""Reads numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from fleetvpp.tables.cells.arrays import Floats
from fleetvpp.tables.hints import DecimalMark

MISSING = frozenset(
    ("", "-", "--", "\u2013", "\u2014", "na", "n/a", "n/e", "n.a.", "#n/a", "nan", "nat", "null", "none")
)

_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?)\s*(?P<currency>[€$£]?)\s*(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?)(?P<exponent>e[-+]?\d+)?(?P<minus>-?)(?(open)\))"
    r"\s*(?P<unit>(?:[^\W\d_]|[€$£%])[^\d]{0,11})?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"\d*[.,]?\d+")
_NAN_IF_MISSING = dict.fromkeys((*MISSING, "NA", "N/A", "NULL"), "nan")
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")


@dataclass(frozen=True, slots=True)
class Written:
    value: float  # A lone mark is taken as the decimal one.
    unit: str
    mark: str  # The decimal mark that the text shows or, if `ambiguous`, its lone mark.
    ambiguous: bool = False
    grouped: bool = False


def written(text: str) -> Written | None:
    if len(text) > 60:
        return None
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    if not (found := _NUMBER.fullmatch(text.strip())):
        return None
    digits, exponent = found["digits"], found["exponent"] or ""
    mark, grouped = "," if "," in digits else "." if "." in digits else "", False
    if _PLAIN.fullmatch(digits):
        plain = digits.replace(",", ".")
    elif group := _GROUPED.fullmatch(digits):
        plain, grouped = digits.replace(group[1], "").replace(",", "."), True
        mark = digits[group.start(2) - 1] if group[2] else {".": ",", ",": "."}.get(group[1], "")
    else:
        return None
    negative = found["open"] or "-" in found["sign"] + found["late_sign"] + found["minus"]
    value = float(plain + exponent) * (-1 if negative else 1)
    ambiguous = not exponent and bool(_AMBIGUOUS.fullmatch(digits))
    unit = found["currency"] + (found["unit"] or "")
    return Written(value, unit, mark, ambiguous, grouped) if math.isfinite(value) else None


def not_a_number(text: str) -> str:
    return f"{text!r:.60} is not a number" if text else "a number is missing"


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    return {n.mark for n in map(written, cells) if n and n.mark and not n.ambiguous}


@dataclass(frozen=True)
class NumberStyle:
    """What a table says about 1.234 and 1,234, for a column that does not settle it."""

    usual: str = "."  # By its delimiter.
    shown: frozenset[str] = frozenset()  # By its other columns.
    given: DecimalMark | None = None

    @property
    def given_mark(self) -> str:
        return {"point": ".", "comma": ",", None: ""}[self.given]


@dataclass
class Numbers:
    values: Floats  # NaN where a cell cannot be read.
    units: dict[str, list[int]] = field(default_factory=dict)  # The rows in which each unit is typed.
    doubt: str | None = None

    def factors(self, usual: float, of_unit: Callable[[str], float | None]) -> Floats:
        """For each row, that of the unit typed in its cell, or else `usual`. NaN for a unit without one."""
        factors = np.full(len(self.values), usual)
        for unit, rows in self.units.items():
            factors[rows] = of_unit(unit) or np.nan
        return factors


def read_numbers(cells: Sequence[str], style: NumberStyle, whole: bool = False) -> Numbers:
    """`whole` says that the column's unit is too small for three decimals, as Wh is."""
    if (values := _read_plainly(cells, style)) is not None:
        return Numbers(values)

    forms = {text: written(text) or _as_python_reads(text) for text in dict.fromkeys(cells)}
    known = [form for form in forms.values() if form]
    in_column = {form.mark for form in known if form.mark and not form.ambiguous}
    shown, grouped = in_column or style.shown, any(form.grouped and form.mark for form in known)
    result, value_of = Numbers(np.empty(0)), dict.fromkeys(forms, math.nan)
    for text, form in forms.items():
        if form is None:
            continue
        thousands = False
        if form.ambiguous and style.given:
            thousands = form.mark != style.given_mark
        elif form.ambiguous and form.mark not in shown and (shown or style.usual == "," or form.mark == ","):
            foreign = form.mark == "," and style.usual == "."
            if foreign and not (shown or whole):
                raise ValueError(
                    f"{text!r} may have a decimal comma or thousands; give --decimal comma or point"
                )
            thousands = grouped or whole or foreign
            if not grouped and not result.doubt:
                result.doubt = (
                    f"{text!r} is read as {form.value * (1000 if thousands else 1):g};"
                    " if that is wrong, give --decimal comma or point."
                )
        value_of[text] = round(form.value * 1000) if thousands else form.value
    result.values = np.fromiter(map(value_of.__getitem__, cells), np.float64, len(cells))
    if any(form.unit for form in known):
        for row, text in enumerate(cells):
            if (form := forms[text]) and form.unit:
                result.units.setdefault(form.unit, []).append(row)
    return result


def _read_plainly(cells: Sequence[str], style: NumberStyle) -> Floats | None:
    """The quick way, for a column of bare numbers whose decimal mark is beyond doubt."""
    text = "\0".join(cells)
    if marks := [mark for mark in ".," if mark in text]:
        mark = marks[0]
        if style.given:
            is_decimal = mark == style.given_mark
        else:
            is_usual = mark == style.usual == "." and "," not in style.shown
            is_decimal = is_usual or mark in decimal_marks(cells[:100])
        if len(marks) > 1 or not is_decimal:
            return None
    texts = text.replace(",", ".").split("\0") if "," in marks else cells
    for attempt in (texts, map(_NAN_IF_MISSING.get, texts, texts)):
        with suppress(ValueError):
            values = np.fromiter(map(float, attempt), np.float64, len(cells))
            return np.where(np.isfinite(values), values, np.nan)
    return None


def _as_python_reads(text: str) -> Written | None:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return Written(value, "", "")
    return None
