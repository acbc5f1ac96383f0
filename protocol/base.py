"""Field types and base classes shared by messages and scenarios."""

from datetime import UTC, datetime, time
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

NAME_PATTERN = r"^[a-z0-9][a-z0-9_-]{0,62}$"


def _in_utc(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 2200:
        raise ValueError("the year must be between 1970 and 2199")
    if moment.utcoffset():
        return moment.astimezone(UTC)
    return datetime.combine(moment, moment.time(), UTC)  # The same, and several times quicker.


def _without_offset(clock: time) -> time:
    if clock.tzinfo:
        raise ValueError("give a local time of day, without an offset")
    return clock


TimeOfDay = Annotated[time, AfterValidator(_without_offset)]
Time = Annotated[AwareDatetime, AfterValidator(_in_utc)]
# Names become topic levels and file names, so their alphabet is narrow.
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Identifier = Annotated[str, Field(min_length=1, max_length=200)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]


class Model(BaseModel):
    """Ignores unknown keys, so that a later release may add fields."""

    # Each process uses a few of the models, so validators are built on first use.
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class Section(Model):
    """Refuses unknown keys, since a misspelt limit must not pass silently."""

    model_config = ConfigDict(extra="forbid")


class Period(Model):
    start: Time
    end: Time

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        return self

    @property
    def hours(self) -> float:
        return (self.end - self.start).total_seconds() / 3600


class PowerLimit(Period):
    limit_kw: NonNegative


def explain(error: ValidationError, most: int = 5) -> str:
    """Names each faulty key and its cause, without pydantic's links and type codes."""
    causes = {"extra_forbidden": "unknown key", "missing": "this key is required"}
    faults = []
    for fault in error.errors()[:most]:
        steps = (f"[{s + 1}]" if isinstance(s, int) else f".{s}" for s in fault["loc"] if s != "[key]")
        key = "".join(steps).lstrip(".")
        key = key if key.isprintable() else repr(key)
        cause = causes.get(fault["type"], fault["msg"].removeprefix("Value error, "))
        if fault.get("ctx", {}).get("pattern") == NAME_PATTERN:
            cause = "use lower-case letters, digits, '-' and '_', at most 63"
        elif fault["type"] == "literal_error":
            cause += f", not {fault['input']!r:.40}"
        faults.append(f"{key}: {cause}" if key else cause)
    return "; ".join(faults)
