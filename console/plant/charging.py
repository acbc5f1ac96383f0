"""Chargers, and the vehicles' stays at them."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

from fleetvpp.agents.site.fleet.planned_need import planned_need, vehicle_expected_at
from fleetvpp.console.plant.depot import DepotDiary
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.chargers import Booking, ChargerState, StayState
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceEvent,
    IntervalReading,
    Session,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.setup import Setup

MOST_PAST_STAYS = 20_000
FULL_PERCENT = 99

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
    need: Session | None = None  # As its owner understands it. Public plugs have none.
    is_guess: bool = False
    follows_plan: bool = False  # Neither the market nor a tariff times it.
    metered_kwh: float = 0.0
    left_at: datetime | None = None
    hurried: Header | None = None
    booked: Header | None = None
    booking: Booking | None = None
    max_power_kw: float | None = None  # The charger's, where the driver states no need.
    planned_vehicle_id: str | None = None  # At a depot's real plug: the van that it is taken to be.
    trip: Trip | None = None  # That van's next, which then sets its need.
    earlier_kwh: float = 0.0  # What earlier sessions gave it for that trip.
    spare_kwh: float = 0.0  # The part of its need that its routes can do without.
    said_full: bool = False  # It then lacks nothing, whatever it was thought to need.

    @property
    def reachable_kwh(self) -> float:
        """What charging on arrival gives of its need, by the time that it leaves or left."""
        if self.need is None:
            return 0.0
        return self.need.model_copy(update={"departure": self.left_at or self.need.departure}).reachable_kwh

    def book(self, header: Header, booking: Booking) -> None:
        if booking.energy_kwh is None and self.booking:
            booking = booking.model_copy(update={"energy_kwh": self.booking.energy_kwh})
        self.booked, self.booking = header, booking
        if self.trip:  # The plan outranks a booking.
            return
        if self.need is None and booking.energy_kwh is not None:
            self.need = self._need_of(booking.energy_kwh, booking.departure)
        if self.need:
            self.understand(self.need, self.is_guess)

    def follow_plan(self, diary: DepotDiary, guests: list[Charge], last_stays: dict[str, "Stay"]) -> None:
        """A depot tells nobody what its real plugs' sessions need, so this works it out as the depot does."""
        self.planned_vehicle_id = (
            self.vehicle_id
            or self.planned_vehicle_id
            or vehicle_expected_at(self.charger_id, self.arrival, diary.trips, diary.charges + guests)
        )
        if planned := planned_need(self.planned_vehicle_id, self.arrival, diary.trips, diary.charges):
            self.trip, self.spare_kwh = planned.trip, diary.spare_kwh(planned.trip)
            if last := last_stays.get(planned.trip.vehicle_id):
                self._go_on_from(last)
            energy_kwh = max(0.0, energy_of(planned.charges) - self.earlier_kwh)
            self.need = self._need_of(energy_kwh, planned.trip.start)
        elif self.trip:
            self.trip, self.need, self.spare_kwh = None, None, 0.0
            if self.booked and self.booking:
                self.book(self.booked, self.booking)

    def _go_on_from(self, last: "Stay") -> None:
        """The plan knows neither that the van was unplugged for a while, nor that it last left short."""
        if last.trip and last.trip.start > self.arrival:
            if last.vehicle_id and self.vehicle_id:  # Without cards it may have been another van.
                self.earlier_kwh, last.need = last.earlier_kwh + last.metered_kwh, None
        elif last.need and not last.said_full:
            self.spare_kwh = max(0.0, self.spare_kwh - max(0.0, last.need.energy_kwh - last.metered_kwh))

    def _need_of(self, energy_kwh: float, departure: datetime) -> Session | None:
        if not self.max_power_kw or departure <= self.arrival:
            return None
        return Session(
            session_id=self.session_id,
            charger_id=self.charger_id,
            arrival=self.arrival,
            departure=departure,
            energy_kwh=energy_kwh,
            max_power_kw=self.max_power_kw,
        )

    def understand(self, need: Session, is_guess: bool) -> None:
        """What was booked holds over what is stated or guessed."""
        booked = (
            self.booking.model_dump(include={"departure", "energy_kwh"}, exclude_none=True)
            if self.booking
            else {}
        )
        self.need = need.model_copy(update=booked) if booked else need
        self.is_guess = is_guess and "energy_kwh" not in booked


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
        listed = setup.listed_chargers().items()
        self.chargers = {(owner, own_id): Charger(owner, site, own_id) for (owner, own_id), site in listed}
        self.stays: dict[Key, Stay] = {}
        self._bookings: dict[Key, dict[datetime, tuple[Header, Booking]]] = {}  # by charger or vehicle
        self.past: OrderedDict[Key, Stay] = OrderedDict()
        self.last_planned: dict[str, dict[str, Stay]] = defaultdict(dict)  # by depot, then by van

    def charger(self, owner: str, charger_id: str) -> Charger:
        if (key := (owner, charger_id)) not in self.chargers:
            self.chargers[key] = Charger(owner, owner, charger_id)
        return self.chargers[key]

    def take_event(self, header: Header, event: EndDeviceEvent) -> None:
        owner = header.destination
        charger = self.charger(owner, event.charger_id)
        if event.kind == "plugged" and charger.stay and charger.stay.session_id == event.session_id:
            charger.stay.vehicle_id = event.vehicle_id  # A card was shown after the plug-in.
            self._apply_bookings(charger.stay)
            return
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
                max_power_kw=event.max_power_kw,
            )
            self._apply_bookings(charger.stay)

    def _end(self, charger: Charger, stay: Stay, time: datetime) -> None:
        key = (stay.owner, stay.session_id)
        stay.left_at, charger.stay, charger.last_stay = time, None, stay
        if stay.need or stay.max_power_kw or stay.follows_plan:  # Its profile was for this session alone.
            charger.profile = []
        self.stays.pop(key, None)
        self.past[key] = stay
        if stay.trip:
            self.last_planned[stay.owner][stay.trip.vehicle_id] = stay
        if len(self.past) > MOST_PAST_STAYS:
            self.past.popitem(last=False)

    def take_reading(self, owner: str, reading: IntervalReading) -> Charger:
        charger, key = self.charger(owner, reading.charger_id), (owner, reading.session_id)
        charger.profile = clip(charger.profile, since=reading.end)
        if stay := self.stays.get(key) or self.past.get(key):
            stay.metered_kwh += reading.power_kw * reading.hours
            stay.metered_until = max(stay.metered_until, reading.end)
        return charger

    def timed(self, owner: str, readings: list[IntervalReading]) -> Iterator[IntervalReading]:
        for reading in readings:
            stay = self.stays.get((owner, reading.session_id)) or self.past.get((owner, reading.session_id))
            if not (stay and stay.follows_plan):
                yield reading

    def take_control(self, header: Header, control: EndDeviceControl) -> None:
        charger, now = self.charger(header.source, control.charger_id), header.timestamp
        if control.session_id and (charger.stay is None or charger.stay.session_id != control.session_id):
            return
        charger.profile = clip(charger.profile, now - HOUR, now) + clip(control.profile, since=now)
        charger.control = header

    def take_state(self, header: Header, owner: str, state: ChargerState) -> None:
        charger = self.charger(owner, state.charger_id)
        charger.state, charger.stated = state, header
        if (stay := self.stays.get((owner, state.session_id or ""))) and state.soc_percent is not None:
            stay.said_full = state.soc_percent >= FULL_PERCENT

    def take_need(self, owner: str, need: Session, is_guess: bool) -> None:
        """What is known holds, since an owner also sends made-up departures to steer the aggregator."""
        stay = self.stays.get((owner, need.session_id))
        if stay and (not is_guess or stay.need is None or (stay.is_guess and not stay.hurried)):
            stay.understand(need, is_guess)

    def take_stay(self, owner: str, told: StayState) -> None:
        """A real van's need is followed through the plan instead, which also says what it can do without."""
        if not (stay := self.stays.get((owner, told.session_id))):
            return
        stay.follows_plan = told.timing == "plan"
        if told.source == "plan" and not stay.max_power_kw and told.departure > told.arrival:
            facts = told.model_dump(include=set(Session.model_fields)) | {
                "energy_kwh": max(0, told.energy_kwh)
            }
            stay.need, stay.is_guess = Session(**facts), False

    def take_refill(self, header: Header, need: Session) -> None:
        """After a discharge, `need` is what is left to charge, with the losses. A booked energy holds."""
        stay = self.stays.get((header.source, need.session_id))
        if not (stay and stay.need) or (stay.booking and stay.booking.energy_kwh is not None):
            return
        # The reading of a discharge that was cut short has yet to come.
        profile = self.chargers[stay.owner, stay.charger_id].profile
        unmetered = clip((s for s in profile if s.power_kw < 0), stay.metered_until, header.timestamp)
        energy_kwh = max(0.0, stay.metered_kwh + energy_of(unmetered) + need.energy_kwh)
        stay.need = stay.need.model_copy(update={"energy_kwh": energy_kwh})

    def take_booking(self, header: Header, booking: Booking) -> None:
        owner = header.destination
        charger = self.chargers.get((owner, booking.charger_id or ""))
        stays = [charger.stay] if charger else (s for s in self.stays.values() if s.owner == owner)
        if stay := next(
            (s for s in stays if s and (charger or s.vehicle_id == (booking.vehicle_id or ""))), None
        ):
            stay.book(header, booking)
        else:
            key = (owner, booking.charger_id or booking.vehicle_id or "")
            self._bookings.setdefault(key, {})[booking.departure] = header, booking

    def _apply_bookings(self, stay: Stay) -> None:
        """Of those made before it came, the one that ends first."""
        for own_id in (stay.charger_id, stay.vehicle_id or ""):
            made = self._bookings.get((stay.owner, own_id), {})
            if stay.booked is None and (due := [departure for departure in made if departure > stay.arrival]):
                stay.book(*made.pop(min(due)))

    def forget(self, before: datetime) -> None:
        self._bookings = {
            key: kept
            for key, made in self._bookings.items()
            if (kept := {departure: x for departure, x in made.items() if departure > before})
        }
