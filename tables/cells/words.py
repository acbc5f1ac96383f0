"""Makes names comparable, however their words are spelt and joined. Their meaning is in `vocabulary`."""

import re
import unicodedata
from functools import lru_cache

_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d", "€": " eur ", "$": " usd ", "£": " gbp "})
# Units whose capitals do not begin a word.
_UNITS = re.compile(r"[kKM]W[hH]|[kKM]W(?![a-z])|Wh(?![a-z])")
# As programs leave them that turn kWh into words, and as physicists write them.
_PARTED_UNIT = re.compile(r"(?<![a-z])(?:[km][ _]wh?|[km]?w[ _.·-]h)(?![a-z])", re.IGNORECASE)
_SPELT_UNIT = re.compile(r"(?:(kilo[ _-]?watt|kw)|watt)[ _-]?(?:hours?|hrs?|stunden?)", re.IGNORECASE)
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def folded(text: str) -> str:
    """In lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def key_of(name: str) -> str:
    """In lower case, with its words joined by "_"."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).lower()))


def squeezed(name: str) -> str:
    """Only its letters and digits."""
    return "".join(re.findall(r"[^\W_]+", folded(name)))


def words_of(name: str) -> list[str]:
    return list(_words_of(name[:200]))


@lru_cache(maxsize=4096)
def _words_of(name: str) -> tuple[str, ...]:
    name = _PARTED_UNIT.sub(lambda unit: "".join(filter(str.isalpha, unit[0])).lower(), name)
    name = _SPELT_UNIT.sub(lambda unit: " kwh " if unit[1] else " wh ", name)
    name = name.replace("(+)", " positive ").replace("(-)", " negative ")
    spaced = _UNITS.sub(lambda unit: f" {unit[0].lower()} ", name)
    return tuple(re.findall(r"[^\W_]+", folded(_WORD_START.sub(" ", spaced))))
