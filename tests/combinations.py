"""One company with any combination of features, and wallboxes for when its chargers are real."""

import math
import random
import shutil
from datetime import datetime, timedelta

from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.messages.chargers import Booking, Bookings
from fleetvpp.protocol.messages.devices import Session, Stretch
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReport, DeviceReports
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.protocol.messages.planning import DepotPlan
from fleetvpp.tables.csv_table import write_table
from support import ROOT

FEATURES = (
    "routes",
    "market",
    "tariff",
    "real",
    "limit",
    "building",
    "bidding",
    "discharge",
    "regulation",
    "community",
    "reserve",
)
# What a feature cannot be without.
REQUIRES = {
    "bidding": {"market"},
    "discharge": {"bidding", "market"},
    "regulation": {"routes"},
    "reserve": {"tariff"},
}
# One thing times a company's cars, and real chargers do not discharge.
EXCLUDED = ({"market", "tariff"}, {"real", "discharge"}, {"real", "regulation"})
VISITOR_PLUGS = ("v1", "v2", "v3")
DEPOT_PLUGS = ("p1", "p2", "p3")
RENTAL_CARS = {"car-1": 16, "car-2": 16, "van-1": 32}
KW_PER_A = 0.69
PRICES = [70, 58, 48, 44, 46, 58, 84, 110, 104, 76, 48, 26, 14, 10, 14, 30, 58, 96, 240, 276, 184, 90, 60, 50]


def local(hours):
    return datetime.fromisoformat("2026-06-02T00:00+02:00") + timedelta(minutes=round(60 * hours))


def completed(features):
    return set(features).union(*(REQUIRES.get(feature, ()) for feature in features))


def building_kw(moment):
    return round(6 + 3 * math.sin((moment - local(6)) // timedelta(minutes=15) * math.pi / 48), 2)


def visits():
    chance = random.Random(1)
    for day in range(-3, 1):
        for plug_id, (arrival_h, stay_h) in zip(VISITOR_PLUGS, ((7, 9), (8, 7), (16, 7)), strict=True):
            arrival_h += 24 * day + chance.random()
            yield (
                f"{plug_id}/{day}",
                local(arrival_h),
                local(arrival_h + stay_h),
                chance.randint(8, 14),
                11.04,
                plug_id,
            )


def write_scenario(folder, features, more=""):
    has = completed(features)
    # A loose connection could feed every charger at once.
    limit_kw = 14 + 25 * ("community" in has) + 12 * ("routes" in has) + 25 * ("regulation" in has)
    limit_kw = limit_kw + 9 * ("building" in has) if "limit" in has else 300
    text = f"""version = 1
name = "mixed"
timezone = "Europe/Rome"
start = 2026-06-02
days = 1
clock = "{"wall" if "real" in has else "simulated"}"
dvpp.grid.feeders.street.limit_kw = 300
simulator.history_days = 3
simulator.hourly_prices_per_mwh = {PRICES}
sbvpp.rentals.feeder = "street"
sbvpp.rentals.limit_kw = {limit_kw}
sbvpp.rentals.timing = "{next((key for key in ("market", "tariff") if key in has), "plan")}"
{more}
"""
    sections = {
        "routes": """sbvpp.rentals.depot = "depot"
sbvpp.rentals.search = { generations = 3, local_search = 3 }""",
        "market": 'aggregator.control = "power"',
        "tariff": "sbvpp.rentals.tariff.day_ahead = true\nsbvpp.rentals.tariff.peak_per_kw_month = 1",
        "reserve": "sbvpp.rentals.offer_reserve = true\nmarket.reserve_price_per_mwh = 400\n"
        "market.reserve_gate_hours = 0.5\nsbvpp.rentals.tariff.peak_so_far_kw = 40",
        "bidding": "aggregator.bidding.scenario_days = 1\nsimulator.curves.step_kw = 100",
        "discharge": "sbvpp.rentals.discharge = { depth_kwh = 15, wear_per_mwh = 0 }",
        "regulation": """simulator.regulation = { capacity_per_mwh = 50, step_minutes = 15 }
sbvpp.rentals.regulation.plugs = ["p1"]
sbvpp.rentals.regulation.weights = { revenue = 0.8, cost = 0.1, waiting = 0.1 }
sbvpp.rentals.regulation.vehicle.power_kw = 11
sbvpp.rentals.regulation.prices = { spot_per_mwh = 80, capacity_per_mwh = 50 }
sbvpp.rentals.regulation.periods = [
  { start = "00:00", hours = 24, requests = 2, completions_per_vehicle = 6 },
]""",
        "community": """community.file = "community.toml"
community.members = { rentals = {}, homes = {}, bakery = {}, school = {} }""",
    }
    if "real" in has:
        amps = dict.fromkeys(VISITOR_PLUGS + DEPOT_PLUGS * ("routes" in has), 16) | (
            RENTAL_CARS if "community" in has else {}
        )
        sections["real"] = "\n".join(
            f"gateway.gate.sites.rentals.chargers.{k}.max_current_a = {a}" for k, a in amps.items()
        )
        sections["building"] = 'gateway.gate.sites.rentals.meter = { topic = "main", stale_s = 300 }'
    else:
        text += 'simulator.fleets.rentals.sessions = "visits.csv"\n'
        sections["building"] = 'simulator.buildings.rentals.file = "building.csv"'
    shutil.copytree(ROOT / "examples" / "community", folder, dirs_exist_ok=True)
    _write_tables(folder)
    (folder / "scenario.toml").write_text(text + "\n".join(sections[key] for key in sections if key in has))
    return folder / "scenario.toml"


def _write_tables(folder):
    (folder / "depot").mkdir(exist_ok=True)
    (folder / "depot" / "depot.toml").write_text("version = 1\nenergy_margin = 0.1\n")
    quarters = [local(quarter / 4) for quarter in range(-4 * 96, 97)]
    tables = {
        "visits": ("session_id,arrival,departure,energy_kwh,max_power_kw,charger_id", visits()),
        "building": ("time,load_kw", [(time, building_kw(time)) for time in quarters]),
        "depot/routes": (
            "route_id,earliest_start,latest_end,duration_min,energy_kwh",
            [(f"r{hour}", local(hour), local(hour + 2.5), 120, 16) for hour in (6, 7, 14, 15)],
        ),
        "depot/vehicles": (
            "vehicle_id,battery_kwh,initial_kwh,reserve_kwh,max_charge_kw,connector",
            [(f"lorry-{number}", 30, 12, 3, 11, "type2") for number in (1, 2, 3)],
        ),
        "depot/drivers": ("driver_id", [("d1",), ("d2",)]),
        "depot/plugs": (
            "plug_id,station_id,power_kw,connector",
            [(p, "yard", 11, "type2") for p in DEPOT_PLUGS],
        ),
    }
    for name, (columns, rows) in tables.items():
        cells = [[cell.isoformat() if isinstance(cell, datetime) else cell for cell in row] for row in rows]
        write_table(folder / f"{name}.csv", columns.split(","), cells)


class Wallboxes(Role):
    """Stands at the gateway's sockets, and for the drivers: visitors book, and the others follow the plan."""

    STEP = timedelta(minutes=2)

    def __init__(self, scenario):
        super().__init__("operator", RoleState(wake_at=scenario.begins_at))
        self.site = scenario.gateway["gate"].sites["rentals"]
        self.leases, self.defaults_a, self.plugged, self.charges = {}, {}, {}, []
        self.register_kwh = dict.fromkeys(self.site.chargers, 0.0)
        self.drawn = []  # By each step: the chargers' power together.
        self.on(DeviceOrders, ["gate"], self._obey)
        self.on(DepotPlan, ["rentals"], lambda message: setattr(self, "charges", message.payload.charges))

    def _report(self, *reports):
        self.send("gate", DeviceReports(reports=reports))

    def _obey(self, message):
        for order in message.payload.orders:
            if order.until:
                self.leases[order.charger_id] = order
            else:
                self.defaults_a[order.charger_id] = order.current_a
            self._report(DeviceReport(kind="accepted", device=order.charger_id, order=order.number))

    def _current_a(self, key):
        lease = self.leases.get(key)
        return lease.current_a if lease and lease.until > self.now else self.defaults_a.get(key, 0)

    def wake(self):
        if not self.drawn:
            keys = ("session_id", "arrival", "departure", "energy_kwh", "max_power_kw", "charger_id")
            past = [Session(**dict(zip(keys, row, strict=True))) for row in visits() if row[1] < self.now]
            self.send("rentals", SessionHistory(sessions=past, until=self.now))
            self._report(*(DeviceReport(kind="online", device=key) for key in self.site.chargers))
        self.wake_by(max(self.now + self.STEP, local(-0.1)))
        drawn_kw = 0.0
        for key, (_, transaction, full_kwh) in self.plugged.items():
            current_a = self._current_a(key) * (self.register_kwh[key] < full_kwh)
            drawn_kw += current_a * KW_PER_A
            self.register_kwh[key] += current_a * KW_PER_A * (self.STEP / timedelta(hours=1))
            draw = {
                "register_kwh": self.register_kwh[key],
                "current_a": current_a,
                "power_kw": current_a * KW_PER_A,
            }
            self._report(DeviceReport(kind="sampled", device=key, transaction=transaction, **draw))
        self.drawn.append(Stretch(start=self.now - self.STEP, end=self.now, power_kw=drawn_kw))
        self._report(*(DeviceReport(kind="alive", device=key) for key in self.site.chargers))
        if self.site.meter:
            self._report(
                DeviceReport(kind="site_power", device="rentals", power_kw=drawn_kw + building_kw(self.now))
            )
        self._come_and_go()

    def _come_and_go(self):
        due = {c.plug_id: (c.vehicle_id, None) for c in self.charges if c.start <= self.now < c.end}
        for name, arrival, departure, kwh, _, plug_id in visits():
            if local(0) <= arrival <= self.now < departure:
                due[plug_id] = name, Booking(charger_id=plug_id, departure=departure, energy_kwh=kwh)
        for key in [key for key, (vehicle, *_) in self.plugged.items() if due.get(key, [None])[0] != vehicle]:
            ids = {"device": key, "transaction": self.plugged.pop(key)[1]}
            self._report(DeviceReport(kind="stopped", register_kwh=self.register_kwh[key], **ids))
            self.leases.pop(key, None)
        for key, (vehicle, booking) in due.items():
            if key not in self.plugged:
                if booking:
                    self.send("rentals", Bookings(bookings=[booking]))
                ids = {"device": key, "transaction": f"{key}-{self.now:%H%M}", "vehicle_id": vehicle}
                self.plugged[key] = vehicle, ids["transaction"], self.register_kwh[key] + 75
                self._report(DeviceReport(kind="started", register_kwh=self.register_kwh[key], **ids))
