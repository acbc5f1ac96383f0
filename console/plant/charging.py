"""Chargers, and the vehicles' stays at them."""

from collections import OrderedDict
from dataclasses import dataclass, field
from datetime import datetime

from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.chargers import Booking, ChargerState
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceEvent,
    IntervalReading,
    Session,
    Stretch,
    clip,
)
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.setup import Setup

MOST_PAST_STAYS = 20_000

Key = tuple[str, str]  # An owner, and one of its own ids.


@dataclass(slots=True)
class Stay:
    owner: str
    charger_id: str
    session_id: str
    vehicle_id: str | None
    arrival: datetime
    plugged: Header
    metered_until: datetime
    need: Session | None = None  # As its owner understands it. Depots and public plugs have none.
    is_guess: bool = False
    metered_kwh: float = 0.0
    left_at: datetime | None = None
    hurried: Header | None = None
    booked: Header | None = None


@dataclass(slots=True)
class Charger:
    owner: str
    site: str  # Its grid point: the company, or a public plug's feeder.
    charger_id: str
    stay: Stay | None = None
    last_stay: Stay | None = None
    profile: list[Stretch] = field(default_factory=list)  # As ordered, from the last meter reading on.
    control: Header | None = None
    state: ChargerState | None = None  # Only real chargers have one.
    stated: Header | None = None


class Charging:
    def __init__(self, setup: Setup) -> None:
        scenario = setup.scenario
        self._guessing = {name for name, company in scenario.sbvpp.items() if company.departures == "learned"}
        self.chargers: dict[Key, Charger] = {}
        self.stays: dict[Key, Stay] = {}
        self.past: OrderedDict[Key, Stay] = OrderedDict()
        for company, depot in setup.depots.items():
            for plug in depot.plugs:
                self.charger(company, plug.plug_id)
        for dvpp, config in scenario.dvpp.items():
            for name, feeder in config.feeders.items():
                for public in feeder.plugs:
                    self.charger(dvpp, public.plug_id).site = name
        for gateway in scenario.gateway.values():
            for name, site in gateway.sites.items():
                for charger_id in site.chargers:
                    self.charger(scenario.owner_of(name), charger_id)

    def charger(self, owner: str, charger_id: str) -> Charger:
        if (key := (owner, charger_id)) not in self.chargers:
            self.chargers[key] = Charger(owner, owner, charger_id)
        return self.chargers[key]

    def take_event(self, header: Header, event: EndDeviceEvent) -> None:
        owner = header.destination
        charger = self.charger(owner, event.charger_id)
        if charger.stay and (event.kind == "plugged" or charger.stay.session_id == event.session_id):
            self._end(charger, charger.stay, event.time)
        if event.kind == "plugged":
            charger.stay = self.stays[owner, event.session_id] = Stay(
                owner,
                event.charger_id,
                event.session_id,
                event.vehicle_id,
                event.time,
                header,
                metered_until=event.time,
                need=event.need,
                is_guess=owner in self._guessing,
            )

    def _end(self, charger: Charger, stay: Stay, time: datetime) -> None:
        key = (stay.owner, stay.session_id)
        stay.left_at, charger.stay, charger.last_stay = time, None, stay
        if stay.need:  # Its profile was for this session alone.
            charger.profile = []
        self.stays.pop(key, None)
        self.past[key] = stay
        if len(self.past) > MOST_PAST_STAYS:
            self.past.popitem(last=False)

    def take_reading(self, owner: str, reading: IntervalReading) -> Charger:
        charger, key = self.charger(owner, reading.charger_id), (owner, reading.session_id)
        charger.profile = clip(charger.profile, since=reading.end)
        if stay := self.stays.get(key) or self.past.get(key):
            stay.metered_kwh += reading.power_kw * reading.hours
            stay.metered_until = max(stay.metered_until, reading.end)
        return charger

    def take_control(self, header: Header, control: EndDeviceControl) -> None:
        charger, now = self.charger(header.source, control.charger_id), header.timestamp
        if control.session_id and (charger.stay is None or charger.stay.session_id != control.session_id):
            return
        charger.profile = clip(charger.profile, now - HOUR, now) + clip(control.profile, since=now)
        charger.control = header

    def take_need(self, owner: str, need: Session, is_guess: bool) -> None:
        """What is known holds, since an owner also sends made-up departures to steer the aggregator."""
        stay = self.stays.get((owner, need.session_id))
        if stay and (not is_guess or stay.need is None or (stay.is_guess and not stay.hurried)):
            stay.need, stay.is_guess = need, is_guess

    def take_refill(self, owner: str, need: Session) -> None:
        """After a discharge, `need` is what is left to charge, with the losses."""
        if (stay := self.stays.get((owner, need.session_id))) and stay.need:
            stay.need = stay.need.model_copy(
                update={"energy_kwh": max(0.0, stay.metered_kwh + need.energy_kwh)}
            )

    def take_booking(self, header: Header, booking: Booking) -> None:
        owner = header.destination
        of_vehicle = (
            s.charger_id
            for s in self.stays.values()
            if (s.owner, s.vehicle_id) == (owner, booking.vehicle_id)
        )
        charger = self.chargers.get((owner, booking.charger_id or next(of_vehicle, "")))
        if charger and charger.stay:
            charger.stay.booked = header
            charger.stay.is_guess &= booking.energy_kwh is None
            if need := charger.stay.need:
                energy_kwh = need.energy_kwh if booking.energy_kwh is None else booking.energy_kwh
                departure = max(booking.departure, header.timestamp)
                charger.stay.need = need.model_copy(update={"departure": departure, "energy_kwh": energy_kwh})
