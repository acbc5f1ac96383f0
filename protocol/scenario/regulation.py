"""The regulation split's input: the file of `fleetvpp reserve`, and the same keys in a scenario."""

from datetime import time
from itertools import permutations
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from fleetvpp.protocol.base import Identifier, NonNegative, Positive, Section, TimeOfDay, explain


def _every_hour(prices: Any) -> Any:
    if isinstance(prices, list) and len(prices) != 24:
        raise ValueError(f"give one price, or 24 for the hours from midnight, not {len(prices)}")
    if not isinstance(prices, list | int | float):
        raise ValueError("give one price, or a list of 24 for the hours from midnight")
    return prices if isinstance(prices, list) else [prices] * 24


def _clock_time(start: Any) -> Any:
    if isinstance(start, int | float):
        raise ValueError('give a time of day, such as "08:00"')
    return f"0{start}" if isinstance(start, str) and start.find(":") == 1 else start


def _whole(number: Any) -> Any:
    """Spreadsheets and scripts write 9 as 9.0."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


Money = Annotated[float, Field(ge=-1e9, le=1e9)]
HourlyPrices = Annotated[list[Money], BeforeValidator(_every_hour)]
Share = Annotated[float, Field(ge=0, le=1)]
Judgement = Annotated[float, Field(ge=0.1, le=10)]


class CriterionWeights(Section):
    revenue: NonNegative
    cost: NonNegative
    waiting: NonNegative

    @model_validator(mode="after")
    def _one_counts(self) -> Self:
        if not self.revenue + self.cost + self.waiting:
            raise ValueError("at least one must be above 0")
        return self


class Comparisons(Section):
    """How many times as important the first criterion is as the second."""

    revenue_over_cost: Judgement
    revenue_over_waiting: Judgement
    cost_over_waiting: Judgement


class BatteryWear(Section):
    battery_kwh: float = Field(ge=0.1, le=1e6)
    cost_per_kwh: NonNegative
    labour_cost: NonNegative = 0
    cycles: float = Field(ge=1, le=1e9)
    depth_of_discharge: float = Field(default=0.8, ge=0.01, le=1)


def _number_or_battery(wear: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Reports the fault of the form that was given, not of both."""
    try:
        return BatteryWear.model_validate(wear) if isinstance(wear, dict) else validate(wear)
    except ValidationError as error:
        raise ValueError(explain(error) if isinstance(wear, dict) else error.errors()[0]["msg"]) from None


class RegulationTerms(Section):
    """Of one parked vehicle. The defaults are the paper's Table 2."""

    power_kw: Positive = 20
    up_ratio: Share = Field(default=0.1, description="Energy called, as a share of capacity times time.")
    down_ratio: Share = 0.1
    efficiency: float = Field(default=0.9, ge=0.1, le=1)
    wear_per_kwh: Annotated[NonNegative | BatteryWear, WrapValidator(_number_or_battery)] = 0.075
    aggregator_factor: Share = Field(default=1, description="The fleet's share of the spot price.")


class RegulationPrices(Section):
    capacity_per_mwh: HourlyPrices = Field(description="For each MW held ready for an hour.")
    spot_per_mwh: HourlyPrices
    purchase_per_mwh: HourlyPrices | None = Field(default=None, description="By default the spot price.")


class StartGuarantee(Section):
    minutes: NonNegative
    share: float = Field(default=0.95, gt=0, lt=1)


class ServiceRules(Section):
    """Given for the whole day, or for one period in place of that."""

    erlang_k: int | None = Field(default=None, ge=1, le=1_000_000, description="1 is exponential service.")
    max_wait_minutes: Positive | None = Field(default=None, description="Mean, from request to completion.")
    start_within: StartGuarantee | None = None
    departure_probability: float | None = Field(default=None, ge=0, lt=1)


class ServicePeriod(ServiceRules):
    """Rates and money are for the whole period."""

    start: Annotated[TimeOfDay, BeforeValidator(_clock_time)]
    hours: float = Field(ge=0.01, le=24)
    requests: NonNegative
    completions_per_vehicle: float = Field(ge=1e-6, le=1e9)
    revenue_per_vehicle: Money | None = None
    cost_per_vehicle: Money | None = None

    @property
    def start_h(self) -> float:
        return self.start.hour + self.start.minute / 60 + self.start.second / 3600

    @property
    def label(self) -> str:
        hour, minute = divmod(round((self.start_h + self.hours) * 60), 60)
        return f"{self.start:%H:%M} to {time(hour % 24, minute):%H:%M}"


class SplitConfig(ServiceRules):
    weights: CriterionWeights | None = None
    comparisons: Comparisons | None = None
    revenue_scale: Literal["day", "period"] = Field(default="day", description="Table 6's, or Eq. 21's.")
    vehicle: RegulationTerms = RegulationTerms()
    prices: RegulationPrices | None = None
    periods: list[ServicePeriod] = Field(min_length=1, max_length=96)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.weights is None) == (self.comparisons is None):
            raise ValueError("give either weights or comparisons")
        for number, period in enumerate(self.periods, 1):
            for key in ("revenue_per_vehicle", "cost_per_vehicle"):
                if self.prices is None and getattr(period, key) is None:
                    raise ValueError(f"periods[{number}].{key}: give it, or [prices] to derive it from")
        for (first, one), (second, other) in permutations(enumerate(self.periods, 1), 2):
            if (other.start_h - one.start_h) % 24 < one.hours - 1e-9:
                raise ValueError(f"periods[{second}].start: it lies within periods[{first}], {one.label}")
        return self


class ReserveFile(SplitConfig):
    version: Literal[1] = 1
    vehicles: Annotated[int, Field(ge=1, le=100_000, strict=True), BeforeValidator(_whole)]


class RegulationConfig(SplitConfig):
    """A depot's split. Its fleet is the depot's."""

    plugs: list[Identifier] = Field(min_length=1, description="Those that can discharge.")
    vehicle_ids: list[Identifier] | None = Field(
        default=None,
        min_length=1,
        description="Those that can discharge, in the order in which to park them.",
    )

    @model_validator(mode="after")
    def _keeps_to_quarter_hours(self) -> Self:
        for number, period in enumerate(self.periods, 1):
            if (period.start_h * 4) % 1 or (period.hours * 4) % 1:
                raise ValueError(f"periods[{number}]: it must start and end on a quarter-hour")
        return self
