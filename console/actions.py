"""What an operator can ask for, and the message that each request becomes."""

import math
import secrets
from datetime import UTC, datetime
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, ConfigDict, Field, ValidationError, model_validator

from fleetvpp.agents.minute_grid import MINUTE, next_whole_minute
from fleetvpp.console.link import RefusedError
from fleetvpp.console.views.chargers import takes_orders
from fleetvpp.console.views.depots import movable_routes
from fleetvpp.console.views.moment import Moment, NotFoundError
from fleetvpp.protocol.base import Identifier, Name, NonNegative, Section, explain
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.messages.actions import ClockPace, Order
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow, ChargerCommand, CommandName
from fleetvpp.protocol.messages.grid import Restriction, Restrictions
from fleetvpp.protocol.messages.planning import DepotChanges
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.scenario.names import CLOCK, EVPP


def _in_range(time: datetime) -> datetime:
    if not 1971 <= time.year < 2190:
        raise ValueError("the year must be between 1971 and 2189")
    return time


LocalTime = Annotated[
    datetime, AfterValidator(_in_range), Field(description="Without an offset, the plant's local time.")
]
LEAST_HOURS, MOST_HOURS = 1 / 60, 24 * 366


def _none_or_a_minute(hours: float) -> float:
    if 0 < hours < LEAST_HOURS:
        raise ValueError("give 0, or at least a minute")
    return hours


class Intent(NamedTuple):
    agent: str
    order: Order | ClockPace | ChargerCommand
    says: str


class Request(Section):
    model_config = ConfigDict(defer_build=False)  # FastAPI warns of a body whose validator is built late.

    def intent(self, moment: Moment) -> Intent:
        """Raises NotFoundError or RefusedError if it does not fit the plant as it is."""
        raise NotImplementedError


def in_utc(moment: Moment, time: datetime) -> datetime:
    """A local time that the clocks skip is refused, and one that they repeat is its first."""
    utc = time.replace(tzinfo=time.tzinfo or moment.zone).astimezone(UTC)
    if time.tzinfo is None and moment.local(utc).replace(tzinfo=None) != time:
        raise RefusedError(
            f"There is no {time:%H:%M} on {time:%d %b} in {moment.zone.key}: the clocks skip it."
        )
    return utc


def _period(moment: Moment, start: datetime | None, hours: float) -> tuple[datetime, datetime]:
    first = in_utc(moment, start) if start else next_whole_minute(max(moment.now, moment.scenario.starts_at))
    if first + hours * HOUR <= moment.now:
        raise RefusedError(f"That period is over: it is {moment.clock(moment.now)} now.")
    return first, first + hours * HOUR


def _check_session(moment: Moment, owner: str, charger_id: str) -> None:
    flow = moment.flows.get((owner, charger_id))
    if flow is None:
        raise NotFoundError(f"{owner} has no charger {charger_id!r}.")
    if flow.charger.stay is None:
        raise RefusedError(f"Nothing is plugged in at {charger_id}.")
    if takes_orders(moment, flow):
        return
    if flow.status == "full":
        raise RefusedError(f"The vehicle at {charger_id} has its energy already.")
    raise RefusedError(f"{charger_id} follows the plan of {owner}, and takes no orders of its own.")


class ChargeNowRequest(Request):
    """The session at a charger stops waiting for the market. Limits still hold."""

    owner: Name
    charger_id: Identifier

    def intent(self, moment: Moment) -> Intent:
        _check_session(moment, self.owner, self.charger_id)
        return Intent(
            self.owner, ChargeNow(charger_ids=[self.charger_id]), f"{self.charger_id} is to charge now."
        )


class DepartureRequest(Request):
    """Changes when the vehicle at a charger leaves, or when a depot's route does."""

    owner: Name
    charger_id: Identifier | None = None
    route_id: Identifier | None = None
    departure: LocalTime
    energy_kwh: NonNegative | None = Field(default=None, description="For a charger's whole session.")

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.charger_id is None) == (self.route_id is None) or (
            self.route_id and self.energy_kwh is not None
        ):
            raise ValueError("give either charger_id, with energy_kwh if it changes, or route_id")
        return self

    def intent(self, moment: Moment) -> Intent:
        departure = in_utc(moment, self.departure)
        if departure <= moment.now:
            raise RefusedError(f"{moment.clock(departure)} has passed: it is {moment.clock(moment.now)} now.")
        if self.charger_id:
            _check_session(moment, self.owner, self.charger_id)
            stay = moment.plant.charging.chargers[self.owner, self.charger_id].stay
            priority = stay.need.priority if stay and stay.need else 1
            booking = Booking(
                charger_id=self.charger_id, departure=departure, energy_kwh=self.energy_kwh, priority=priority
            )
            says = f"The vehicle at {self.charger_id} leaves at {moment.clock(departure)}."
            return Intent(self.owner, Bookings(bookings=[booking]), says)
        diary, departure = moment.diary(self.owner), next_whole_minute(departure)
        route = next((route for route in diary.depot.routes if route.route_id == self.route_id), None)
        if route is None:
            raise NotFoundError(f"{self.owner} has no route {self.route_id!r}.")
        if route.route_id not in movable_routes(moment, self.owner):
            raise RefusedError(f"{route.route_id} has begun already.")
        # As planned, it may take longer than it states, for rests and stops.
        trips = [trip for trip in diary.trips if trip.route_id == route.route_id]
        planned = [max(t.end for t in trips) - min(t.start for t in trips)] if trips else []
        length = max([math.ceil(route.duration_min) * MINUTE, *planned])
        moved = route.model_copy(update={"earliest_start": departure, "latest_end": departure + length})
        says = f"{route.route_id} is to leave at {moment.clock(departure)}."
        return Intent(self.owner, DepotChanges(routes=[moved]), says)


class OutOfServiceRequest(Request):
    """Takes a depot's plug, driver or vehicle out of service, by default from now on."""

    owner: Name
    resource_id: Identifier
    hours: Annotated[float, AfterValidator(_none_or_a_minute)] = Field(
        ge=0, le=MOST_HOURS, description="0 puts it back in service."
    )
    start: LocalTime | None = None

    def intent(self, moment: Moment) -> Intent:
        if self.resource_id not in moment.diary(self.owner).depot.resource_ids:
            raise NotFoundError(f"{self.owner} has no plug, driver or vehicle {self.resource_id!r}.")
        if not self.hours:
            return self._back_in_service(moment)
        start, end = _period(moment, self.start, self.hours)
        closure = Unavailability(resource_id=self.resource_id, start=start, end=end)
        says = f"{self.resource_id} is out of service until {moment.clock(end)}."
        return Intent(self.owner, DepotChanges(unavailable=[closure]), says)

    def _back_in_service(self, moment: Moment) -> Intent:
        back_at = max(moment.now, in_utc(moment, self.start)) if self.start else moment.now
        if self.resource_id not in moment.diary(self.owner).absent_after(back_at):
            raise RefusedError(
                f"{self.resource_id} has not been taken out of service. The depot's files still hold."
            )
        says = f"{self.resource_id} is back in service from {moment.clock(back_at)}."
        return Intent(self.owner, DepotChanges(back_in_service={self.resource_id: back_at}), says)


class ChargerCommandRequest(Request):
    """Checks, traces or commands a real charger. The answer follows among its remarks."""

    owner: Name | None = Field(default=None, description="Needed if two gateways have that id.")
    charger_id: Identifier
    command: CommandName
    setting: str | None = None
    value: str | None = None
    tag: str | None = None

    def intent(self, moment: Moment) -> Intent:
        scenario = moment.scenario
        gateways = [
            name
            for name, gateway in scenario.gateway.items()
            for site, config in gateway.sites.items()
            if self.charger_id in config.chargers and self.owner in (None, scenario.owner_of(site))
        ]
        if not gateways:
            raise NotFoundError(f"{self.owner or 'The plant'} has no real charger {self.charger_id!r}.")
        if len(gateways) > 1:
            raise RefusedError(f"{' and '.join(gateways)} each have a {self.charger_id}; name its owner.")
        try:
            command = ChargerCommand.model_validate(self.model_dump())
        except ValidationError as error:
            raise RefusedError(f"Nothing was sent: {explain(error)}.") from None
        says = (
            f"{gateways[0]} has the command for {self.charger_id}. Its answer will be shown with the charger."
        )
        return Intent(gateways[0], command, says)


class RestrictRequest(Request):
    """Caps the whole plant's load, by default from now on."""

    limit_kw: NonNegative
    hours: float = Field(ge=LEAST_HOURS, le=MOST_HOURS)
    start: LocalTime | None = None
    restriction_id: Identifier | None = Field(
        default=None, description="One in use replaces that restriction."
    )

    def intent(self, moment: Moment) -> Intent:
        if not moment.scenario.dvpp:
            raise RefusedError("This plant has no distributor, so nobody could share out a restriction.")
        start, end = _period(moment, self.start, self.hours)
        own_id = self.restriction_id or f"console-{secrets.token_hex(3)}"
        cap = Restriction(restriction_id=own_id, start=start, end=end, limit_kw=self.limit_kw)
        says = f"{own_id} caps the plant at {self.limit_kw:g} kW until {moment.clock(end)}."
        return Intent(EVPP, Restrictions(imposed=[cap]), says)


class LiftRequest(Request):
    """Ends a restriction, or withdraws one that has not begun."""

    restriction_id: Identifier

    def intent(self, moment: Moment) -> Intent:
        known = moment.plant.grid.restrictions.get(self.restriction_id)
        if known is None or known.fact.end <= moment.now:
            raise NotFoundError(f"No restriction {self.restriction_id!r} is in force or announced.")
        return Intent(EVPP, Restrictions(lifted=[self.restriction_id]), f"{self.restriction_id} is lifted.")


class PaceRequest(Request):
    """Pauses simulated time, or sets its speed."""

    paused: bool = False
    speed: float | None = Field(
        default=None, ge=1, le=1e6, description="Simulated seconds in a real one; null for full speed."
    )

    def intent(self, moment: Moment) -> Intent:
        if moment.scenario.clock == "wall":
            raise RefusedError("This plant follows the wall clock, which has one speed.")
        speed = f"{self.speed:,g} times real time" if self.speed else "full speed"
        pace = ClockPace(paused=self.paused, speed=self.speed, start=moment.scenario.starts_at)
        return Intent(
            CLOCK, pace, "Simulated time is paused." if self.paused else f"Simulated time runs at {speed}."
        )


REQUESTS: dict[str, type[Request]] = {
    "charge-now": ChargeNowRequest,
    "departure": DepartureRequest,
    "out-of-service": OutOfServiceRequest,
    "charger-command": ChargerCommandRequest,
    "restrict": RestrictRequest,
    "lift": LiftRequest,
    "pace": PaceRequest,
}
