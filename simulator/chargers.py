"""One owner's chargers. They obey their profiles, stop when a vehicle is full, and meter what flows."""

from datetime import datetime, timedelta

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceEvent,
    IntervalReading,
    Session,
    Stretch,
    clip,
)
from fleetvpp.protocol.scenario.markets import DischargeConfig


class Connection(Model):
    session_id: str
    room_kwh: float
    max_power_kw: float
    metered_until: datetime
    drawn_kwh: float = 0.0
    departure: datetime | None = None  # Set if the vehicle leaves by itself.
    # A discharge counts against `drawn_kwh` with the energy that it takes to refill.
    depth_kwh: float = 0.0  # How far below full it lets itself be discharged.
    round_trip: float = 1.0

    def flow(self, asked_kw: float) -> tuple[float, float, float]:
        """The power that flows, what it adds to `drawn_kwh` in an hour, and for how many hours it can."""
        power_kw = max(-self.max_power_kw * bool(self.depth_kwh), min(asked_kw, self.max_power_kw))
        if not power_kw:
            return 0.0, 0.0, 0.0
        gain_kw = power_kw if power_kw > 0 else power_kw / self.round_trip
        end_kwh = self.room_kwh if power_kw > 0 else self.room_kwh - self.depth_kwh
        return power_kw, gain_kw, max(0.0, (end_kwh - self.drawn_kwh) / gain_kw)


class Chargers(Model):
    connections: dict[str, Connection] = {}  # by charger
    controls: dict[str, EndDeviceControl] = {}
    # Not yet reported
    events: list[EndDeviceEvent] = []
    readings: list[IntervalReading] = []

    def plug_in(self, charger_id: str, connection: Connection, **details: str | Session) -> None:
        self.connections[charger_id] = connection
        self._report("plugged", connection.metered_until, charger_id, connection, details)

    def plug_in_session(self, session: Session, discharge: DischargeConfig | None = None) -> None:
        if session.charger_id in self.connections:  # A booking kept the last car longer; it makes way.
            self.unplug(session.charger_id, session.arrival)
        connection = Connection(
            session_id=session.session_id,
            room_kwh=session.energy_kwh,
            max_power_kw=session.max_power_kw,
            metered_until=session.arrival,
            departure=session.departure,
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

    def charge_uncontrolled(self, session: Session, until: datetime) -> None:
        profile = [Stretch(start=session.arrival, end=until, power_kw=session.max_power_kw)]
        self.obey(
            EndDeviceControl(charger_id=session.charger_id, session_id=session.session_id, profile=profile),
            session.arrival,
        )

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
        for stretch in clip(control.profile, connection.metered_until, now):
            power_kw, gain_kw, most_h = connection.flow(stretch.power_kw)
            end = stretch.end if most_h >= stretch.hours else stretch.start + timedelta(hours=most_h)
            if end - stretch.start >= timedelta(microseconds=10):
                reading = IntervalReading(
                    charger_id=charger_id,
                    session_id=connection.session_id,
                    start=stretch.start,
                    end=end,
                    power_kw=power_kw,
                )
                connection.drawn_kwh += gain_kw * reading.hours
                self.readings.append(reading)
        connection.metered_until = now
        control.profile = clip(control.profile, since=now)
        if not control.profile:
            del self.controls[charger_id]
