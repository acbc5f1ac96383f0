"""A bidding problem as its file states it, and the checks on it."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

MARKETS = ("day_ahead", "adjustment", "balancing")
# Lets thirds and twelfths be written with five decimals.
PROBABILITY_SLACK = 1e-4

Energy = Annotated[float, Field(ge=0, le=1e9, strict=True)]
SignedEnergy = Annotated[float, Field(ge=-1e9, le=1e9, strict=True)]
Price = Annotated[float, Field(ge=-1e9, le=1e9, strict=True)]
Efficiency = Annotated[float, Field(ge=0.01, le=1, strict=True)]


def _rising(steps: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for number, ((upto, price), (next_upto, next_price)) in enumerate(pairwise(steps), 2):
        if next_upto < upto:
            raise ValueError(
                f"the curve's quantity falls from {upto:g} to {next_upto:g} MWh at step {number};"
                " each step gives the total up to which its price holds"
            )
        if next_price < price:
            raise ValueError(
                f"the curve's price falls from {price:g} to {next_price:g} at step {number};"
                " buying more must not lower the price"
            )
    return steps


def _one_cause(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """A number or a list: reports the fault of the form that was given, not of both."""
    try:
        return validate(value)
    except ValidationError as error:
        fault = error.errors()[isinstance(value, list)]
        place = f"value {int(fault['loc'][1]) + 1}: " if len(fault["loc"]) > 1 else ""
        raise ValueError(place + fault["msg"]) from None


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r:.40} is not a time zone, such as Europe/Madrid") from None
    return name


# Steps of (up to this many MWh, price per MWh of the whole purchase). Empty where the market is closed.
Curve = Annotated[list[tuple[Energy, Price]], AfterValidator(_rising)]
Energies = Annotated[Energy | list[Energy], WrapValidator(_one_cause)]
Prices = Annotated[Price | list[Price], WrapValidator(_one_cause)]


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid", defer_build=True)


class Fleet(_Part):
    """All vehicles as one store. Each limit is one number or one for each period."""

    max_rate_mwh: Energies
    max_discharge_mwh: Energies | None = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    min_mwh: Energies = 0.0
    max_mwh: Energies
    initial_mwh: Energy
    final_mwh: Energy | None = None
    # Negative where arriving vehicles bring energy with them.
    driving_mwh: Annotated[list[SignedEnergy], Field(min_length=1)]


class Risk(_Part):
    """The objective gives the weight `beta` to the mean of the dearest 1 - `alpha` of outcomes."""

    alpha: Annotated[float, Field(ge=0, lt=1)] = 0.95
    beta: Annotated[float, Field(ge=0, le=1)] = 0.0


class Scenario(_Part):
    """One curve for each period in each market. A later market that is left out is closed."""

    name: str | None = None
    probability: Annotated[float, Field(ge=0, le=1)]
    day_ahead: list[Curve]
    adjustment: list[Curve] | None = None
    balancing: list[Curve] | None = None
    sell_price: Prices | None = None


class Terms(_Part):
    """The part of a problem that the markets have no say in."""

    version: Literal[1] = 1
    fleet: Fleet
    # Without a price here or in its scenario, nothing is sold.
    sell_price: Prices | None = None
    degradation_per_mwh: Annotated[Price, Field(ge=0)] = 0.0
    risk: Risk = Field(default_factory=Risk)

    @property
    def periods(self) -> int:
        return len(self.fleet.driving_mwh)

    def check_lengths(self, others: dict[str, Any]) -> None:
        own = {f"fleet.{key}": value for key, value in self.fleet} | {"sell_price": self.sell_price}
        for key, values in (own | others).items():
            if isinstance(values, list) and len(values) != self.periods:
                raise ValueError(f"{key}: {len(values)} entries, but fleet.driving_mwh has {self.periods}")


class Problem(Terms):
    start: AwareDatetime | None = None
    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    period_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    scenarios: Annotated[list[Scenario], Field(min_length=1)]

    def start_of(self, period: int) -> datetime | None:
        if self.start is None:
            return None
        moment = self.start.astimezone(UTC) + timedelta(minutes=period * self.period_minutes)
        return moment.astimezone(ZoneInfo(self.timezone) if self.timezone else self.start.tzinfo)

    def name_of(self, period: int) -> str:
        noun = {60: "hour", 15: "quarter-hour"}.get(self.period_minutes, "period")
        start = self.start_of(period)
        return f"{noun} {period + 1} ({start.isoformat(timespec='minutes') if start else f'index {period}'})"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        numbered = enumerate(self.scenarios, 1)
        self.check_lengths({f"scenarios[{n}].{key}": value for n, own in numbered for key, value in own})
        total = sum(scenario.probability for scenario in self.scenarios)
        if abs(total - 1) > PROBABILITY_SLACK:
            raise ValueError(f"scenarios: the probabilities sum to {total:g}, not to 1")
        if self.start and not 1970 <= self.start.year < 2200:
            raise ValueError("start: the year must be between 1970 and 2199")
        return self
