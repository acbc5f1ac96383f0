"""The scenario's [sbvpp.NAME.tariff] table: what a site pays for energy and for its peak.

The prices of given quarter-hours, and the bill, are in `protocol.billing`, which needs numpy.
"""

from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import product
from typing import Annotated, Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from fleetvpp.protocol.base import NonNegative, Section, TimeOfDay
from fleetvpp.protocol.quarters import DAY_QUARTERS, local_time

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
MONTHS = range(1, 13)
SLOTS_IN_A_YEAR = len(MONTHS) * len(WEEKDAYS) * DAY_QUARTERS  # Each month, weekday and time of day once.


def _on_a_quarter(clock: time) -> time:
    if clock.minute % 15 or clock.second or clock.microsecond:
        raise ValueError("a tariff's period starts and ends on a full quarter-hour")
    return clock


Currency = Annotated[str, Field(pattern=r"^[A-Z]{3}$")]
PerKwh = Annotated[float, Field(ge=-1e6, le=1e6)]
QuarterTime = Annotated[TimeOfDay, AfterValidator(_on_a_quarter)]


class TimeOfUse(Section):
    """A time of day, on some weekdays of some months, that has its own price or fee."""

    starts: QuarterTime = time()
    ends: QuarterTime = Field(default=time(), description="Before `starts`, the period spans midnight.")
    days: list[Weekday] = Field(default=list(WEEKDAYS), min_length=1)
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field(default=list(MONTHS), min_length=1)
    price_per_kwh: PerKwh | None = None
    fee_per_kwh: PerKwh | None = None

    @property
    def weekdays(self) -> list[int]:
        """The period's days as numbers, with 0 for Monday."""
        return [WEEKDAYS.index(day) for day in self.days]

    @property
    def clock_quarters(self) -> list[int]:
        """The period's quarter-hours on the clock's face, from 0 for 00:00 to 95 for 23:45."""
        first, end = (clock.hour * 4 + clock.minute // 15 for clock in (self.starts, self.ends))
        length = (end - first) % DAY_QUARTERS or DAY_QUARTERS
        return [(first + step) % DAY_QUARTERS for step in range(length)]

    @model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        if self.price_per_kwh is None and self.fee_per_kwh is None:
            raise ValueError("a period needs price_per_kwh or fee_per_kwh")
        if self.starts == self.ends != time():
            raise ValueError("starts and ends are the same; for the whole day, leave both out")
        return self


class TariffConfig(Section):
    """Amounts are in `currency`. `vat_percent` is added to all that the site pays, and not to export."""

    currency: Currency = "EUR"
    price_per_kwh: PerKwh | None = Field(default=None, description="The price outside every period.")
    day_ahead: bool = Field(default=False, description="Whether the price is the day-ahead market's.")
    fee_per_kwh: PerKwh = Field(default=0, description="On top of the price, outside every period.")
    periods: list[TimeOfUse] = Field(default=[], max_length=500, description="The first that fits counts.")
    holidays: list[date] = Field(default=[], description="Days that the periods take for Sundays.")
    vat_percent: float = Field(default=0, ge=0, le=100)
    export_per_kwh: PerKwh = 0
    export_day_ahead: bool = Field(default=False, description="Whether export earns the day-ahead price.")
    export_fee_per_kwh: PerKwh = Field(default=0, description="Taken off that price.")
    peak_per_kw_month: NonNegative = 0
    peak_per_kw_year: NonNegative = 0
    peak_minutes: Literal[15, 30, 60] = Field(default=15, description="The peak is a mean over this long.")
    peak_so_far_kw: NonNegative = Field(default=0, description="Reached before the plant's start.")

    @property
    def uses_day_ahead(self) -> bool:
        """Whether import or export follows the day-ahead market, so that the site needs its prices."""
        return self.day_ahead or self.export_day_ahead

    @property
    def has_fees(self) -> bool:
        return any(terms.fee_per_kwh for terms in self.periods) or bool(self.fee_per_kwh)

    @property
    def vat_factor(self) -> float:
        return 1 + self.vat_percent / 100

    @property
    def peak_per_kw(self) -> float:
        """What a kW of one period's peak costs, with VAT."""
        return (self.peak_per_kw_month or self.peak_per_kw_year) * self.vat_factor

    @property
    def peak_quarters(self) -> int:
        return self.peak_minutes // 15

    def peak_period(self, moment: datetime, zone: ZoneInfo) -> tuple[datetime, datetime]:
        """The start and end of the local calendar month, or year, whose peak this moment counts towards."""
        local = moment.astimezone(zone)
        if self.peak_per_kw_year:
            first = date(local.year, 1, 1)
            following = date(local.year + 1, 1, 1)
        else:
            first = date(local.year, local.month, 1)
            following = date(local.year + local.month // 12, local.month % 12 + 1, 1)
        return local_time(first, zone), local_time(following, zone)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for fault in (*self._import_faults(), *self._export_faults(), *self._peak_faults()):
            raise ValueError(fault)
        return self

    def _import_faults(self) -> Iterator[str]:
        covered: dict[str, set[tuple[int, int, int]]] = {"price_per_kwh": set(), "fee_per_kwh": set()}
        for number, period in enumerate(self.periods, 1):
            slots = set(product(period.months, period.weekdays, period.clock_quarters))
            for key, earlier in covered.items():
                if getattr(period, key) is None:
                    continue
                if slots <= earlier:
                    yield f"periods[{number}].{key} never applies, since earlier periods cover all its time"
                earlier |= slots
        priced = len(covered["price_per_kwh"])
        if self.day_ahead and (priced or self.price_per_kwh is not None):
            yield "day_ahead and price_per_kwh exclude each other; what comes on top is fee_per_kwh"
        if not self.day_ahead and self.price_per_kwh is None and priced < SLOTS_IN_A_YEAR:
            outside = " for the time outside its periods" if priced else ", periods or day_ahead = true"
            yield f"a tariff needs price_per_kwh{outside}"
        if self.price_per_kwh is not None and priced == SLOTS_IN_A_YEAR:
            yield "price_per_kwh never applies, since the periods leave no time"
        if self.fee_per_kwh and len(covered["fee_per_kwh"]) == SLOTS_IN_A_YEAR:
            yield "fee_per_kwh never applies, since the periods leave no time"
        if self.holidays and all(set(period.days) == set(WEEKDAYS) for period in self.periods):
            yield "holidays has no effect, since no period depends on the weekday"

    def _export_faults(self) -> Iterator[str]:
        if self.export_day_ahead and self.export_per_kwh:
            yield "export_day_ahead and export_per_kwh exclude each other"
        if self.export_fee_per_kwh and not self.export_day_ahead:
            yield "export_fee_per_kwh needs export_day_ahead = true; take it off export_per_kwh instead"

    def _peak_faults(self) -> Iterator[str]:
        if self.peak_per_kw_month and self.peak_per_kw_year:
            yield "peak_per_kw_month and peak_per_kw_year exclude each other"
        for key, is_set in (
            ("peak_minutes", self.peak_minutes != 15),
            ("peak_so_far_kw", self.peak_so_far_kw),
        ):
            if is_set and not self.peak_per_kw:
                yield f"{key} has no effect without peak_per_kw_month or peak_per_kw_year"
