"""One owner's chargers. They obey their profiles, stop when a vehicle is full, and meter what flows."""

from collections.abc import Mapping
from datetime import datetime

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.chargers import ChargerState, Condition
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceEvent,
    IntervalReading,
    Session,
    Stretch,
    clip,
)
from fleetvpp.protocol.scenario.cars import Car
from fleetvpp.protocol.scenario.markets import DischargeConfig
from fleetvpp.simulator.connection import Connection, Sighting


class Chargers(Model):
    connections: dict[str, Connection] = {}  # by charger
    controls: dict[str, EndDeviceControl] = {}
    told_headroom_kw: float | None = None
    # Not yet reported
    states: dict[str, ChargerState] = {}
    events: list[EndDeviceEvent] = []
    readings: list[IntervalReading] = []

    def plug_in(self, charger_id: str, connection: Connection, **details: str | Session) -> None:
        self.connections[charger_id] = connection
        self.foresee(charger_id)
        self._report("plugged", connection.metered_until, charger_id, connection, details)

    def plug_in_session(
        self, session: Session, discharge: DischargeConfig | None = None, car: Car | None = None
    ) -> None:
        if session.charger_id in self.connections:  # A booking kept the last car longer; it makes way.
            self.unplug(session.charger_id, session.arrival)
        connection = Connection(
            session_id=session.session_id,
            room_kwh=session.energy_kwh,
            max_power_kw=session.max_power_kw,
            metered_until=session.arrival,
            departure=session.departure,
            car=car,
        )
        if discharge and discharge.allows(session):
            connection.depth_kwh, connection.round_trip = discharge.depth_kwh, discharge.round_trip
        self.plug_in(session.charger_id, connection, need=session)

    def unplug(self, charger_id: str, now: datetime) -> float:
        """Returns the energy that the vehicle drew."""
        self._meter(charger_id, now)
        connection = self.connections.pop(charger_id)
        if (control := self.controls.get(charger_id)) and control.session_id:
            del self.controls[charger_id]
        if connection.appetite:
            self.states[charger_id] = ChargerState(
                charger_id=charger_id, condition="idle", reason="no vehicle is charging", limit_kw=0
            )
        self._report("unplugged", now, charger_id, connection, {})
        return connection.drawn_kwh

    def obey(self, control: EndDeviceControl, now: datetime) -> None:
        connection = self.connections.get(control.charger_id)
        if control.session_id and (connection is None or connection.session_id != control.session_id):
            return  # The session that it was meant for is over.
        if connection:
            self._meter(control.charger_id, now)
            connection.metered_until = now
        self.controls[control.charger_id] = control.model_copy()
        self.foresee(control.charger_id)

    def foresee(self, charger_id: str) -> None:
        """Runs whenever a charger's profile or its car's need has changed."""
        if (connection := self.connections.get(charger_id)) and connection.car:
            control = self.controls.get(charger_id)
            connection.foresee(control.profile if control else [])

    @property
    def next_sighting(self) -> datetime | None:
        return min((c.next_sighting.time for c in self.connections.values() if c.next_sighting), default=None)

    def watch_cars(self, now: datetime) -> None:
        """Notes each car that has just shown that it is full, or takes less than it may have."""
        for charger_id, connection in self.connections.items():
            while (sighting := connection.next_sighting) and sighting.time <= now:
                self._meter(charger_id, max(now, connection.metered_until))
                connection.appetite = sighting.appetite
                self.states[charger_id] = _state_of(charger_id, connection.session_id, sighting)
                self.foresee(charger_id)

    def charge_uncontrolled(self, session: Session, until: datetime) -> None:
        profile = [Stretch(start=session.arrival, end=until, power_kw=session.max_power_kw)]
        self.obey(
            EndDeviceControl(charger_id=session.charger_id, session_id=session.session_id, profile=profile),
            session.arrival,
        )

    def begin_anew(self, vehicles: Mapping[str, str], now: datetime) -> None:
        """Drops the controls that name no session, and announces those vehicles' sessions once more."""
        self.controls = {key: control for key, control in self.controls.items() if control.session_id}
        for charger_id, connection in self.connections.items():
            if vehicle_id := vehicles.get(connection.session_id):
                self._report("plugged", now, charger_id, connection, {"vehicle_id": vehicle_id})

    def read_meters(self, now: datetime) -> None:
        for charger_id in list(self.controls):
            if charger_id in self.connections:
                self._meter(charger_id, now)

    @property
    def next_departure(self) -> datetime | None:
        return min((c.departure for c in self.connections.values() if c.departure), default=None)

    def let_leave(self, now: datetime) -> None:
        for charger_id in [key for key, c in self.connections.items() if c.departure and c.departure <= now]:
            self.unplug(charger_id, now)

    def _report(
        self,
        kind: str,
        time: datetime,
        charger_id: str,
        connection: Connection,
        details: dict[str, str | Session],
    ) -> None:
        fields = {"kind": kind, "time": time, "charger_id": charger_id, "session_id": connection.session_id}
        self.events.append(EndDeviceEvent.model_validate(fields | details))

    def _meter(self, charger_id: str, now: datetime) -> None:
        connection, control = self.connections[charger_id], self.controls.get(charger_id)
        if control is None:
            return
        for flow in list(connection.flows(control.profile, now)):
            reading = IntervalReading(
                charger_id=charger_id,
                session_id=connection.session_id,
                start=flow.start,
                end=flow.end,
                power_kw=flow.power_kw,
            )
            connection.drawn_kwh = flow.drawn_kwh
            self.readings.append(reading)
        connection.remember(control.profile, now)
        connection.metered_until = now
        control.profile = clip(control.profile, since=now)
        if not control.profile:
            del self.controls[charger_id]


def _state_of(charger_id: str, session_id: str, sighting: Sighting) -> ChargerState:
    condition: Condition = "charging" if sighting.offered_kw > 0 else "paused"
    reason = (
        "the vehicle takes less than it may have" if sighting.appetite.takes_kw else "the vehicle has room"
    )
    if sighting.appetite.is_full:
        condition = "not_drawing"
        reason = "the vehicle is full"
    return ChargerState(
        charger_id=charger_id,
        condition=condition,
        reason=reason,
        session_id=session_id,
        limit_kw=max(0.0, round(sighting.offered_kw, 3)),
        takes_kw=sighting.appetite.takes_kw,
    )
