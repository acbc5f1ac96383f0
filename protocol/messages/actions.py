"""What an operator does to a plant on simulated time, where only the simulator and the clock listen."""

from typing import Literal, Self

from pydantic import Field, model_validator

from fleetvpp.protocol.base import Model, Name, Positive, Time
from fleetvpp.protocol.messages.chargers import Bookings, ChargeNow
from fleetvpp.protocol.messages.grid import Restrictions
from fleetvpp.protocol.messages.planning import DepotChanges
from fleetvpp.protocol.payload import Payload

Order = Restrictions | ChargeNow | Bookings | DepotChanges


class Action(Payload):
    """Asks the simulator to pass one order to an agent, a simulated second later, as an outside event."""

    verb = "execute"
    agent: Name
    restrictions: Restrictions | None = None
    charge_now: ChargeNow | None = None
    bookings: Bookings | None = None
    depot_changes: DepotChanges | None = None

    @classmethod
    def of(cls, agent: str, order: Order) -> Self:
        keys = {
            Restrictions: "restrictions",
            ChargeNow: "charge_now",
            Bookings: "bookings",
            DepotChanges: "depot_changes",
        }
        return cls.model_validate({"agent": agent, keys[type(order)]: order})

    @property
    def order(self) -> Order:
        return self._orders()[0]

    def _orders(self) -> list[Order]:
        return [x for x in (self.restrictions, self.charge_now, self.bookings, self.depot_changes) if x]

    @model_validator(mode="after")
    def _has_one_order(self) -> Self:
        if len(self._orders()) != 1:
            raise ValueError("give one of restrictions, charge_now, bookings and depot_changes")
        return self


class TimedAction(Model):
    kind: Literal["action"] = "action"
    time: Time
    action: Action


class ClockPace(Payload):
    """How fast simulated time runs. It changes no result, and replaces the pace before it."""

    verb = "execute"
    paused: bool = False
    speed: Positive | None = Field(
        default=None, description="Simulated seconds in a real one; by default as many as can be computed."
    )
    start: Time | None = Field(default=None, description="Until then, time runs at full speed.")
