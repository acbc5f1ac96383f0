"""The scenario's keys on users' files: how each is read, and real prices and activations for the market."""

from datetime import date
from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Section


class FileReading(Section):
    """Settles what a file leaves open, as the options of `inspect` do."""

    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    date_order: Literal["dmy", "mdy", "ymd", "swapped"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None


class SeriesFile(Section):
    file: str
    first_day: date | None = Field(
        default=None, description="The file's day that plays the scenario's first."
    )


class PriceFile(SeriesFile):
    price_zone: str | None = None


class ActivationFile(SeriesFile):
    largest_share: float = Field(
        default=0.26, gt=0, le=10, description="The largest call, as a share of the fleet's mean power."
    )
