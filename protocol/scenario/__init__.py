"""The scenario file: who takes part, how each level decides, and what the simulator plays."""

from typing import Self

from pydantic import model_validator

from fleetvpp.protocol.scenario.checks import first_fault
from fleetvpp.protocol.scenario.plant import UncheckedScenario


class Scenario(UncheckedScenario):
    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if fault := first_fault(self):
            raise ValueError(fault)
        return self
