"""The electrical side of a virtual charger: its profiles, its car and its meter."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from fleetvpp.protocol.quarters import HOUR

VOLTAGE_V = 230
LEAST_CURRENT_A = 6


@dataclass
class Wallbox:
    max_current_a: float
    phases: int
    wanted_kwh: float
    now: datetime
    began: datetime | None = None
    register_kwh: float = 0.0
    # By purpose: its kind and its schedule.
    profiles: dict[str, tuple[str, dict[str, Any]]] = field(default_factory=dict)

    @property
    def limit_a(self) -> float:
        for purpose in ("TxProfile", "TxDefaultProfile"):
            if purpose not in self.profiles:
                continue
            kind, schedule = self.profiles[purpose]
            start = self.began or self.now
            if kind != "Relative" and "start_schedule" in schedule:
                start = datetime.fromisoformat(schedule["start_schedule"])
            elapsed_s = (self.now - start) / timedelta(seconds=1)
            begun = [p for p in schedule["charging_schedule_period"] if p["start_period"] <= elapsed_s]
            if begun and elapsed_s < schedule.get("duration", elapsed_s + 1):
                per_a = VOLTAGE_V * self.phases if schedule["charging_rate_unit"] == "W" else 1
                return min(self.max_current_a, float(begun[-1]["limit"]) / per_a)
        return self.max_current_a

    @property
    def is_full(self) -> bool:
        return self.register_kwh >= self.wanted_kwh

    @property
    def current_a(self) -> float:
        return self.limit_a if self.began and not self.is_full and self.limit_a >= LEAST_CURRENT_A else 0.0

    @property
    def power_kw(self) -> float:
        return self.current_a * self.phases * VOLTAGE_V / 1000

    def advance(self, now: datetime) -> None:
        self.register_kwh = min(
            self.wanted_kwh, self.register_kwh + self.power_kw * ((now - self.now) / HOUR)
        )
        self.now = now
