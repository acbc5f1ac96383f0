"""Operators' actions wait here for their moment, so that a replay meets them as the run did."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from fleetvpp.agents.minute_grid import next_whole_minute
from fleetvpp.agents.site.planning.changes import Changes
from fleetvpp.protocol.messages.actions import Action, TimedAction
from fleetvpp.protocol.messages.chargers import Booking, Bookings
from fleetvpp.protocol.messages.grid import Restrictions
from fleetvpp.protocol.messages.planning import DepotChanges
from fleetvpp.protocol.scenario.names import EVPP
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.chargers import Chargers

# An action comes in the middle of a moment's rounds, where no replay could put it, so it gets a later moment.
DELAY = timedelta(seconds=1)


def schedule(action: Action, now: datetime, setup: Setup, changes: Mapping[str, Changes]) -> TimedAction:
    """Raises ValueError if it cannot be played."""
    time = max(now, setup.scenario.starts_at).replace(microsecond=0) + DELAY
    if setup.ends_at and time >= setup.ends_at:
        raise ValueError("the scenario is over")
    _check(action, setup, changes)
    action = action.model_copy(deep=True)
    # The operator saw an earlier time. No plan can change before the next whole minute, so none is judged.
    for cap in action.restrictions.imposed if action.restrictions else ():
        if cap.start < next_whole_minute(time) < cap.end:
            cap.start = next_whole_minute(time)
    return TimedAction(time=time, action=action)


def _check(action: Action, setup: Setup, changes: Mapping[str, Changes]) -> None:
    order, agent = action.order, action.agent
    match order:
        case Restrictions():
            takers = [EVPP] if setup.scenario.dvpp else []
        case DepotChanges():
            takers = list(setup.depots)
        case _:
            takers = list(setup.scenario.sbvpp)
    if agent not in takers:
        raise ValueError(f"agent: {agent!r} takes no {type(order).__name__}")
    if isinstance(order, DepotChanges):
        changes[agent].model_copy(deep=True).take(order, setup.depots[agent])


def change_world(
    event: TimedAction, setup: Setup, changes: Mapping[str, Changes], chargers: Mapping[str, Chargers]
) -> bool:
    """False if the action has no place in this plant, as when it is replayed in a changed one."""
    order, agent = event.action.order, event.action.agent
    try:
        _check(event.action, setup, changes)
    except ValueError:
        return False
    if isinstance(order, DepotChanges):
        changes[agent].take(order, setup.depots[agent])
    elif isinstance(order, Bookings):
        for booking in order.bookings:
            _keep_to(booking, chargers[agent], event.time)
    return True


def _keep_to(booking: Booking, chargers: Chargers, now: datetime) -> None:
    """The driver of a car that is plugged in does as the booking says."""
    connection = chargers.connections.get(booking.charger_id or "")
    if connection and connection.departure and booking.departure > now:
        connection.departure = booking.departure
        if booking.energy_kwh is not None:
            connection.room_kwh = max(booking.energy_kwh, connection.drawn_kwh)
            chargers.foresee(booking.charger_id or "")
