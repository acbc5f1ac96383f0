"""The scenario's [simulator.cars] table, and what a car that is not ideal makes of an order.

The simulator plays these cars. Results use the same rules to say what a car could have had.
"""

import hashlib
import math

from pydantic import Field

from fleetvpp.protocol.base import Model, Section
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.quarters import HOUR

KW_PER_AMP = 0.23  # On one phase.
LEAST_AMPS = 6
MOST_ONE_PHASE_KW = 7.4
MOST_AC_KW = 22.2  # A stronger charger gives direct current, which has no phases and no steps.
# A tapering car takes these parts of its power, each for an equal part of its last energy.
TAPER_STEPS = (0.25, 0.5, 0.75)
# Times are kept to the microsecond, so energies are the same within what flows in this time.
ROUNDING_H = 1e-3 / 3600


class Car(Model):
    """One car at one charger."""

    rated_kw: float  # What the charger's owner expects of it.
    max_kw: float
    kw_per_amp: float = 0.0  # 0 if it follows any power.
    taper_kwh: float = 0.0
    delay_s: float = 0.0

    def offered_kw(self, ordered_kw: float) -> float:
        """What the charger makes of an order. One for the car's whole power is not rounded."""
        if not self.kw_per_amp or ordered_kw >= self.max_kw - 1e-6:
            return ordered_kw
        amps = math.floor(ordered_kw / self.kw_per_amp + 1e-6)
        return amps * self.kw_per_amp if amps >= LEAST_AMPS else 0.0

    def least_order_kw(self, power_kw: float) -> float:
        """The lowest order under which it gets that power."""
        if self.kw_per_amp:
            amps = max(LEAST_AMPS, math.ceil(power_kw / self.kw_per_amp - 1e-6))
            power_kw = min(self.max_kw, amps * self.kw_per_amp)
        return math.ceil(power_kw * 1000 - 1e-6) / 1000

    def appetite(self, left_kwh: float) -> tuple[float, float]:
        """The most power that it takes while it lacks that energy, and for how many kWh more."""
        rounding_kwh = self.max_kw * ROUNDING_H
        if left_kwh <= rounding_kwh:
            return 0.0, 0.0
        step_kwh = self.taper_kwh / len(TAPER_STEPS)
        for number, share in enumerate(TAPER_STEPS):
            if left_kwh <= (number + 1) * step_kwh + rounding_kwh:
                return share * self.max_kw, left_kwh - number * step_kwh
        return self.max_kw, left_kwh - self.taper_kwh

    def on_arrival_kwh(self, room_kwh: float, stay_h: float) -> float:
        """What it draws in a stay under an order for full power, if `room_kwh` would fill it."""
        left_kwh = room_kwh
        left_h = stay_h - self.delay_s / 3600
        while left_h > 0:
            power_kw, step_kwh = self.appetite(left_kwh)
            if not power_kw:
                return room_kwh
            left_kwh -= min(step_kwh, power_kw * left_h)
            left_h -= step_kwh / power_kw
        return room_kwh - left_kwh


class SimulatedCars(Section):
    """Each key that is left out is off, or with `realistic` has a usual value."""

    realistic: bool = False
    taper_minutes: float | None = Field(
        default=None, ge=0, le=240, description="It slows for the energy of its last minutes at full power."
    )
    one_phase_share: float | None = Field(default=None, ge=0, le=1, description="At three-phase chargers.")
    whole_amps: bool | None = None
    delay_s: float | None = Field(default=None, ge=0, le=600, description="In following a start or a raise.")

    def _value(self, given: float | None, usual: float) -> float:
        return usual * self.realistic if given is None else given

    @property
    def _traits(self) -> tuple[float, float, float, float]:
        return (
            self._value(self.taper_minutes, 15),
            self._value(self.one_phase_share, 0.2),
            self._value(self.whole_amps, True),
            self._value(self.delay_s, 30),
        )

    @property
    def are_ideal(self) -> bool:
        return not any(self._traits)

    def car(self, identity: str, power_kw: float, charger_kw: float | None = None) -> Car | None:
        """The car of a vehicle's id, or else a session's; None if cars are ideal."""
        if self.are_ideal:
            return None
        taper_minutes, one_phase_share, whole_amps, delay_s = self._traits
        charger_kw = charger_kw or power_kw
        rated_kw = max_kw = min(power_kw, charger_kw)
        is_ac = charger_kw <= MOST_AC_KW
        drawn = int.from_bytes(hashlib.sha256(identity.encode()).digest()[:4]) / 2**32
        if is_ac and rated_kw > MOST_ONE_PHASE_KW and drawn < one_phase_share:
            max_kw = charger_kw / 3
        phases = 3 if max_kw > MOST_ONE_PHASE_KW else 1
        return Car(
            rated_kw=rated_kw,
            max_kw=max_kw,
            kw_per_amp=phases * KW_PER_AMP if is_ac and whole_amps else 0.0,
            taper_kwh=max_kw * taper_minutes / 60,
            delay_s=delay_s,
        )

    def reachable_kwh(self, session: Session) -> float:
        """What charging on arrival would deliver to a fleet's session. For a van, ask its `car`."""
        if (car := self.car(session.session_id, session.max_power_kw)) is None:
            return session.reachable_kwh
        return car.on_arrival_kwh(session.energy_kwh, (session.departure - session.arrival) / HOUR)
