"""An energy community's day: its prices, and what each member brings. Files and messages share these."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from fleetvpp.protocol.base import Identifier, Model
from fleetvpp.protocol.quarters import DAY, HOUR, local_time

DAY_MINUTES = 1440
PROFILE_KEYS = (
    "import_per_kwh",
    "export_per_kwh",
    "kw",
    "max_kw",
    "cost_per_kwh",
    "shed_cost_per_kwh",
    "charging_limit_kw",
)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_clock(value: Any) -> str:
    text = value.isoformat() if isinstance(value, time) else value
    parts = re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", text, re.A) if isinstance(text, str) else None
    clock = f"{parts[1]:0>2}:{parts[2]}:{parts[3] or '00'}" if parts else None
    if clock is None or clock > "24:00:00":
        raise ValueError(f"{text!s:.40} is not a time of day from 00:00 to 24:00")
    return clock.removesuffix(":00")


# Strict, so that `true` is not read as 1. The bounds keep the solver's arithmetic sound.
Amount = Annotated[float, Field(strict=True, ge=0, le=1e7)]
Size = Annotated[float, Field(strict=True, ge=1e-3, le=1e7)]
Price = Annotated[float, Field(strict=True, ge=-1e6, le=1e6)]
Charge = Annotated[float, Field(strict=True, ge=0, le=1e6)]
Efficiency = Annotated[float, Field(strict=True, ge=0.01, le=1)]
StepMinutes = Annotated[float, Field(strict=True, ge=1, le=DAY_MINUTES)]
# A profile is one number for the whole day, or one for each step.
Profile = Annotated[list[Amount], BeforeValidator(_as_list), Field(min_length=1)]
PriceProfile = Annotated[list[Price], BeforeValidator(_as_list), Field(min_length=1)]
Clock = Annotated[str, BeforeValidator(_as_clock), Field(description="Local time, from 00:00 to 24:00.")]


class CommunityPrices(Model):
    import_per_kwh: PriceProfile
    export_per_kwh: PriceProfile = [0.0]
    peak_per_kw: Charge = Field(default=0, description="On the day's highest net import.")
    reserve_per_kw: Charge = Field(default=0, description="For power held both ways all day.")
    community_fee_per_kwh: Charge = Field(default=0, description="Paid by the buyer and by the seller.")


class MemberLoad(Model):
    kw: Profile
    sheddable_share: float = Field(default=0, strict=True, ge=0, le=1)
    shed_cost_per_kwh: PriceProfile | None = None

    @model_validator(mode="after")
    def _prices_what_it_sheds(self) -> Self:
        if (self.shed_cost_per_kwh is None) == (self.sheddable_share > 0):
            raise ValueError("give both sheddable_share and shed_cost_per_kwh, or neither")
        return self


class MemberGenerator(Model):
    kw: Profile | None = Field(default=None, description="Output that cannot be steered.")
    max_kw: Profile | None = Field(default=None, description="Output that may be steered down to zero.")
    cost_per_kwh: PriceProfile = [0.0]

    @model_validator(mode="after")
    def _is_fixed_or_steerable(self) -> Self:
        if (self.kw is None) == (self.max_kw is None):
            raise ValueError("give either kw, for fixed output, or max_kw, for steerable output")
        return self


class _Battery(Model):
    battery_kwh: Size
    max_charge_kw: Size
    efficiency: Efficiency = Field(default=1, description="Of charging.")
    min_kwh: Amount = Field(default=0, description="What the plan always leaves in the battery.")
    initial_kwh: Amount | None = None
    final_kwh: Amount | None = Field(
        default=None, description="The least at the end; by default as it began."
    )
    first_share: ClassVar[float]

    @property
    def starts_with_kwh(self) -> float:
        usual_kwh = max(self.min_kwh, self.first_share * self.battery_kwh)
        return usual_kwh if self.initial_kwh is None else self.initial_kwh

    @property
    def ends_with_kwh(self) -> float:
        return self.starts_with_kwh if self.final_kwh is None else self.final_kwh

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        if self.min_kwh >= self.battery_kwh:
            raise ValueError("min_kwh must be less than battery_kwh")
        for key, kwh in (("initial_kwh", self.starts_with_kwh), ("final_kwh", self.ends_with_kwh)):
            if not self.min_kwh <= kwh <= self.battery_kwh:
                raise ValueError(f"{key} must be between min_kwh and battery_kwh")
        return self


class MemberStorage(_Battery):
    """It starts half full unless told otherwise."""

    first_share = 0.5
    max_discharge_kw: Amount | None = Field(default=None, description="By default max_charge_kw.")
    discharge_efficiency: Efficiency | None = Field(default=None, description="By default efficiency.")
    cost_per_kwh: Charge = Field(default=0, description="Wear, on each kWh discharged.")


class RentalVehicle(_Battery):
    """It starts full unless told otherwise."""

    first_share = 1.0
    id: Identifier


class RentalRequest(Model):
    id: Identifier
    leaves: Clock
    returns: Clock
    energy_kwh: Amount

    @model_validator(mode="after")
    def _returns_after_leaving(self) -> Self:
        if self.returns <= self.leaves:
            raise ValueError(f"request {self.id!r} must return after it leaves, and by 24:00")
        return self


class Member(Model):
    name: Identifier
    loads: list[MemberLoad] = []
    generators: list[MemberGenerator] = []
    storage: list[MemberStorage] = []
    vehicles: list[RentalVehicle] = []
    requests: list[RentalRequest] = []
    charging_limit_kw: Profile | None = Field(default=None, description="For all its vehicles together.")

    @model_validator(mode="after")
    def _ids_differ(self) -> Self:
        _refuse_repeats("vehicles: the id", (vehicle.id for vehicle in self.vehicles))
        _refuse_repeats("requests: the id", (request.id for request in self.requests))
        return self


class DaySteps:
    """A local day cut into steps. The last is shorter if they do not fit. An undated day has 24 hours."""

    def __init__(self, step_minutes: float, day: date | None, zone: ZoneInfo) -> None:
        self._day, self._zone = (day, zone) if day else (date(2000, 1, 1), ZoneInfo("UTC"))
        self._is_dated = day is not None
        self._step = timedelta(minutes=step_minutes)
        self.start, self.end = local_time(self._day, self._zone), local_time(self._day + DAY, self._zone)
        self.count = math.ceil((self.end - self.start) / self._step)
        self.ordinary_count = math.ceil(DAY / self._step)
        self.edges = [*(self.start + step * self._step for step in range(self.count)), self.end]
        self.hours = [(end - start) / HOUR for start, end in pairwise(self.edges)]

    def moment(self, clock: str) -> datetime:
        return self.end if clock == "24:00" else local_time(self._day, self._zone, time.fromisoformat(clock))

    def span(self, request: RentalRequest) -> tuple[datetime, datetime]:
        """When its vehicle is away: some time inside the day, even if the clocks skip the times given."""
        start, end = self.moment(request.leaves), min(self.moment(request.returns), self.end)
        if start >= self.end:
            start = self.edges[-2]
        return start, end if end > start else self.edges[self.touched(start, end).stop]

    def touched(self, start: datetime, end: datetime) -> range:
        """At least one step, even for a span that a change of the clocks swallows."""
        first = (start - self.start) // self._step
        return range(first, max(first + 1, math.ceil((end - self.start) / self._step)))

    def clock(self, step: int) -> str:
        return "24:00" if step == self.count else f"{self.edges[step].astimezone(self._zone):%H:%M}"

    def labels(self) -> list[str]:
        """When each step begins: with its offset, or only by the clock if the day has no date."""
        starts = [edge.astimezone(self._zone) for edge in self.edges[:-1]]
        return [start.isoformat() if self._is_dated else _as_clock(f"{start:%H:%M:%S}") for start in starts]

    def spread(self, profile: list[float]) -> list[float]:
        """One number a step. When the clocks change, an ordinary day's profile is read by the clock."""
        if len(profile) == self.count:
            return profile
        if len(profile) == 1:
            return profile * self.count
        clocks = (edge.astimezone(self._zone) for edge in self.edges[:-1])
        since_midnight = (timedelta(hours=c.hour, minutes=c.minute, seconds=c.second) for c in clocks)
        return [profile[elapsed // self._step] for elapsed in since_midnight]

    def check(self, model: BaseModel) -> None:
        """Refuses the first profile in the model that does not fit the day."""
        for key, profile in _profiles(model, ""):
            if len(profile) not in (1, self.count, self.ordinary_count):
                wanted = f"give one, or one for each of the day's {self.count} steps"
                raise ValueError(f"{key}: it has {len(profile)} numbers; {wanted}")


class Community(Model):
    """A community file, with the files that it names read in."""

    version: Literal[1] = 1
    step_minutes: StepMinutes = 60
    prices: CommunityPrices
    members: list[Member] = []

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        _refuse_repeats("members: the name", (member.name for member in self.members))
        return self


def _refuse_repeats(what: str, names: Iterable[str]) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            raise ValueError(f"{what} {name!r} is used {uses} times")


def _profiles(value: Any, key: str) -> Iterator[tuple[str, list[float]]]:
    if isinstance(value, BaseModel):
        for name, item in value:
            yield from _profiles(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and key.rpartition(".")[2] in PROFILE_KEYS:
        yield key, value
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _profiles(item, f"{key}[{number}]")
