"""A scenario's [community] section."""

from collections.abc import Collection
from datetime import date, time
from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Name, Positive, Section, TimeOfDay
from fleetvpp.protocol.messages.devices import Stretch


class MemberDeviation(Stretch, Section):
    """Power drawn on top of the plan."""


class MemberConfig(Section):
    """A member is an SBVPP if there is one of its name, else simulated unless it is external."""

    external: bool = Field(default=False, description="It publishes on the bus by itself.")
    late_on: list[date] = Field(default=[], description="Days that it submits after the gate.")
    silent_on: list[date] = Field(default=[], description="Days for which it sends nothing at all.")
    load_spread: float = Field(
        default=0, ge=0, le=1, description="Each step's load strays by up to this share."
    )
    deviations: list[MemberDeviation] = []


class CommunityConfig(Section):
    file: str = Field(pattern=r"^[^\x00]+$", description="The prices, and the days of members not external.")
    operator: Name = Field(default="community", description="The name of the operator's agent.")
    gate: TimeOfDay = Field(default=time(18), description="When the next day's market closes.")
    assignment: Literal["heuristic", "optimal"] = "heuristic"
    time_limit_s: Positive = Field(default=120, description="A safety net; searches stop on counted work.")
    members: dict[Name, MemberConfig] = Field(min_length=1)

    @property
    def external(self) -> list[str]:
        return [name for name, member in self.members.items() if member.external]

    def roles(self, companies: Collection[str]) -> dict[str, str]:
        """The agents that it adds. The operator is last, so that at midnight it has every reading."""
        simulated = (name for name in self.members if name not in (*self.external, *companies))
        return dict.fromkeys(simulated, "member") | {self.operator: "community"}

    def names(self, companies: Collection[str]) -> list[tuple[str, str]]:
        """Those that must be new to the scenario, each after its key."""
        own = [(f"community.members.{name}", name) for name in self.members if name not in companies]
        return [("community.operator", self.operator), *own]
