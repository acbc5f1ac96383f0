"""The simulated side of an energy community: members that are agents of their own, and rental cars."""

from datetime import date, datetime

import numpy as np

from fleetvpp.agents.community.member import MemberDays, Membership
from fleetvpp.agents.community.metering import by_step
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.community_days import CommunityDays
from fleetvpp.protocol.messages.community import MemberSchedule
from fleetvpp.protocol.quarters import QUARTER
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.script import seed_of
from fleetvpp.simulator.vehicles import SimulatedVehicle


def _generator(scenario: Scenario, purpose: str) -> np.random.Generator:
    return np.random.default_rng(seed_of(scenario, purpose))


class MemberState(RoleState, MemberDays):
    pass


class SimulatedMember(Role[MemberState]):
    def __init__(self, name: str, setup: Setup) -> None:
        super().__init__(name, MemberState(wake_at=setup.scenario.first_bid_at), setup.scenario.seed)
        self._membership = _ScriptedMembership(self, setup)

    def adapt(self) -> None:
        self.wake_by(self.now)

    def wake(self) -> None:
        self._membership.attend()


class _ScriptedMembership(Membership):
    """Its devices do as planned, but for the deviations that the scenario gives it."""

    def __init__(self, role: Role[MemberState], setup: Setup) -> None:
        super().__init__(role, setup, lambda: role.state)
        self._script = self._days.config.members[role.name]

    def submits_at(self, day: date) -> datetime:
        return self._days.gate(day) + QUARTER if day in self._script.late_on else super().submits_at(day)

    def speaks_for(self, day: date) -> bool:
        return day not in self._script.silent_on

    def metered_kw(self, day: date, schedule: MemberSchedule) -> Floats:
        steps, spread = self.steps(day), self._script.load_spread
        shares = _generator(self._scenario, f"{self._role.name}/{day}").uniform(-spread, spread, steps.count)
        scripted_kw = by_step(self._script.deviations, steps)[0] / steps.hours
        return np.asarray(schedule.net_kw + shares * np.sum(schedule.loads_kw, 0) + scripted_kw)


def rental_cars(setup: Setup) -> dict[str, dict[str, SimulatedVehicle]]:
    """By company."""
    scenario = setup.scenario
    return {
        company: {
            car.id: SimulatedVehicle(
                vehicle_id=car.id,
                capacity_kwh=car.battery_kwh,
                level_kwh=car.starts_with_kwh,
                max_power_kw=car.max_charge_kw,
                efficiency=car.efficiency,
            )
            for car in CommunityDays(setup).member(company, scenario.start).vehicles
        }
        for company in scenario.rental_companies
    }


def rental_kwh(scenario: Scenario, company: str, route_id: str, stated_kwh: float) -> float:
    spread = scenario.simulator.route_energy_spread
    return stated_kwh * round(1 + _generator(scenario, f"{company}/{route_id}").uniform(-spread, spread), 4)
