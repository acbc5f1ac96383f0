"""All that a site remembers. A part that the scenario does not have leaves its share empty."""

from datetime import date, datetime

from fleetvpp.agents.aggregator.reserve import ReserveBook
from fleetvpp.agents.community.member import MemberDays
from fleetvpp.agents.runtime.role import RoleState
from fleetvpp.agents.site.fleet.fleet_log import FleetLog
from fleetvpp.agents.site.fleet.long_routes import OutsideCharges
from fleetvpp.agents.site.fleet.parking import Stint
from fleetvpp.agents.site.fleet.windows import Window
from fleetvpp.agents.site.memory import Memory
from fleetvpp.agents.site.planning.changes import Changes
from fleetvpp.agents.site.stay import Stay
from fleetvpp.protocol.base import Model, PowerLimit
from fleetvpp.protocol.community import RentalVehicle
from fleetvpp.protocol.messages.chargers import Booking
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, Slot, TariffPeriod
from fleetvpp.protocol.messages.devices import Session, Stretch
from fleetvpp.protocol.messages.feeds import PricePeriod
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, RegulationStatus
from fleetvpp.protocol.messages.grid import FeederShare, LoadBlock
from fleetvpp.protocol.messages.market import RegulationSignal
from fleetvpp.protocol.messages.planning import RouteExtension


class RoomState(Model):
    limits: list[PowerLimit] = []  # Its shares of restrictions.
    limits_sent: list[PowerLimit] | None = None
    feeder_share: FeederShare | None = None
    kept_revision: int | None = None  # Of the last share that the orders keep to.
    headroom_kw: float | None = None
    building_kw: float | None = None
    building_until: datetime | None = None  # The end of its last reading.
    building_metered: dict[int, tuple[float, float]] = {}  # by quarter: kWh, and the hours that they cover
    solar_kw: dict[int, float] = {}  # by quarter, as last forecast
    revision: int = 0  # Counts the changes after which the building's forecast is out of date.


class MarketState(Model):
    dispatch: DERGroupDispatches | None = None
    told_at: datetime | None = None  # When the aggregator last heard of its room and its flexibility.
    planned: list[Session] = []  # The stays of its route plan.
    unsummed: list[Session] = []
    flexibility: dict[int, list[float]] = {}  # by quarter: a column of a Flexibility


class TariffState(Model):
    prices: list[PricePeriod] = []
    revision: int = 0
    is_guessing: bool = False
    charged_kwh: dict[int, float] = {}  # by quarter, for the last day
    counted_until: int = 0  # The first quarter that may yet raise the peak.
    peak_kw: float = 0.0  # As metered, without the tariff's `peak_so_far_kw`.
    peak_until: datetime | None = None  # The end of the month or year that it belongs to.
    foreseen_kw: float = 0.0
    foreseen_on: date | None = None


class GuestsState(Model):
    slots: dict[str, Slot] = {}  # by ticket
    requests: dict[str, ChargingRequest] = {}


class DepotState(Model):
    plan_at: datetime | None = None
    planned_at: datetime | None = None
    changes: Changes = Changes()
    log: FleetLog = FleetLog()
    windows: list[Window] = []
    outside: OutsideCharges = OutsideCharges()
    unserved: dict[str, str] = {}
    population: dict[str, list[float]] = {}
    tariff: list[TariffPeriod] = []
    guests: GuestsState = GuestsState()
    # By route: how much of its extensions has gone to parts of its relay that were on the road.
    extended_parts: dict[str, RouteExtension] = {}


class Parked(Model):
    entry_kwh: float  # What the depot's plan counts on when it is handed back.
    basepoint_kw: float = 0.0
    plan: list[Stretch] = []


class RegulationState(Model):
    next_offer_day: date = date.min
    rostered_until: date = date.min  # The first day without stints.
    stints: list[Stint] = []
    batteries: dict[str, Parked] = {}  # by vehicle
    status: RegulationStatus | None = None
    signal: RegulationSignal | None = None


class RentalCar(Model):
    vehicle: RentalVehicle
    level_kwh: float  # By the meter; during a trip, what is expected at its end.
    plan: list[Stretch] = []  # From the last meter reading on.


class RentalsState(MemberDays):
    cars: dict[str, RentalCar] = {}
    drawn_kwh: dict[date, list[float]] = {}  # by step
    must_replan: bool = False
    begun_until: datetime | None = None  # Trips that start by then have been taken from the levels.
    wanted: list[LoadBlock] = []


class SiteState(RoleState):
    stays: dict[str, Stay] = {}  # by session
    bookings: list[Booking] = []  # For stays to come.
    memory: Memory = Memory()
    history_until: datetime | None = None
    room: RoomState = RoomState()
    market: MarketState = MarketState()
    tariff: TariffState = TariffState()
    reserve: ReserveBook = ReserveBook()
    depot: DepotState = DepotState()
    regulation: RegulationState = RegulationState()
    rentals: RentalsState = RentalsState()
    # What the next wake has to do. Each new schedule may swap cars, so one stands until there is news.
    schedule_at: datetime | None = None
    forecast_at: datetime | None = None
    forecast_sent_at: datetime | None = None
    has_new_plan: bool = False
    must_repeat_orders: bool = False
