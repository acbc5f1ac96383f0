"""Whole nights of a gateway and its company, without sockets: do the cars get what they need?"""

import random
from dataclasses import dataclass, field
from datetime import date, timedelta
from types import SimpleNamespace

import pytest

from chargers import KW_PER_A, live_scenario
from fleetvpp.gateways.chargers.register import Register
from fleetvpp.gateways.role import Gateway
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.depot import Price
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow
from fleetvpp.protocol.messages.devices import EndDeviceEvents, MeterReadings, energy_of
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReport, DeviceReports
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, SessionHistory
from fleetvpp.protocol.messages.grid import GridLimits
from support import SMALL, at, session, site_of

METER = 'meter = { topic = "main" }'


@dataclass
class Box:
    default_a: int = 16
    lease: object = None
    is_plugged: bool = False
    kwh: float = 0.0
    room_kwh: float = 1e9
    is_quiet_when_idle: bool = False
    was_a: int = 0
    limits_a: list = field(default_factory=list)

    def limit_a(self, now):
        return self.lease.current_a if self.lease and now < self.lease.until else self.default_a

    def drawn_a(self, now):
        return self.limit_a(now) if self.is_plugged and self.kwh < self.room_kwh else 0


class Night:
    def __init__(self, *arguments, depot=None, building_kw=None, step_s=30, **options):
        scenario = live_scenario(*arguments, **options).model_copy(update={"start": date(2026, 6, 2)})
        scenario.sbvpp["yard"].depot = depot and "yard"
        company = site_of("yard", scenario, depot)
        self.roles = {"gate": Gateway("gate", scenario), "yard": company}
        self.boxes = {key: Box() for key in scenario.gateway["gate"].chargers}
        self.now, self.step_s, self.building_kw = at(0), step_s, building_kw
        self.mail, self.sent, self.peak_kw, self.worst_kw = [], [], 0, 0
        self.report(*(DeviceReport(kind="online", device=key) for key in self.boxes))

    def tell(self, source, payload, to="yard"):
        self.mail.append((source, to, payload))
        for _ in range(100):
            mail, self.mail = self.mail, []
            for name, role in self.roles.items():
                letters = [
                    SimpleNamespace(
                        header=SimpleNamespace(noun=type(p).__name__, source=s, message_id="m"), payload=p
                    )
                    for s, destination, p in mail
                    if destination == name
                ]
                if letters or (role.state.wake_at and role.state.wake_at <= self.now):
                    self._pass_on(name, role.turn(self.now, letters, may_wake=not letters))
            if not mail and not self.mail:
                return
        raise AssertionError("they never come to rest")

    def _pass_on(self, source, outgoing):
        for out in outgoing:
            self.sent += [out.payload] * (source == "gate")
            if not isinstance(out.payload, DeviceOrders):
                self.mail.append((source, out.destination, out.payload))
                continue
            for order in out.payload.orders:
                box = self.boxes[order.charger_id]
                if order.until is None:
                    box.default_a = order.current_a
                else:
                    box.lease = order
                    box.limits_a += [order.current_a] * (box.limits_a[-1:] != [order.current_a])
                answer = DeviceReport(kind="accepted", device=order.charger_id, order=order.number)
                self.mail.append(("gate", "gate", DeviceReports(reports=[answer])))

    def report(self, *reports):
        self.tell("gate", DeviceReports(reports=reports), "gate")

    def plug(self, key, room_kwh=1e9, vehicle=None, **booking):
        if booking:
            self.tell("operator", Bookings(bookings=[Booking(charger_id=key, **booking)]))
        box = self.boxes[key]
        box.is_plugged, box.room_kwh = True, room_kwh
        self.report(
            DeviceReport(kind="started", device=key, transaction=key, register_kwh=0, vehicle_id=vehicle)
        )
        return box

    def run_until(self, hours):
        while self.now < at(hours):
            for box in self.boxes.values():
                box.kwh += box.drawn_a(self.now) * KW_PER_A * self.step_s / 3600
            self.now += timedelta(seconds=self.step_s)
            drawn_kw, reports = sum(box.drawn_a(self.now) for box in self.boxes.values()) * KW_PER_A, []
            if self.building_kw is not None:
                reports.append(
                    DeviceReport(kind="site_power", device="yard", power_kw=drawn_kw + self.building_kw)
                )
            for key, box in self.boxes.items():
                drawn_a = box.drawn_a(self.now)
                if box.is_plugged and (drawn_a or box.was_a or not box.is_quiet_when_idle):
                    draw = {"register_kwh": box.kwh, "power_kw": drawn_a * KW_PER_A, "current_a": drawn_a}
                    reports.append(DeviceReport(kind="sampled", device=key, transaction=key, **draw))
                box.was_a = drawn_a
            self.report(*reports)
            self.peak_kw = max(self.peak_kw, drawn_kw + (self.building_kw or 0))
            worst_a = sum(max(box.limit_a(self.now), box.default_a) for box in self.boxes.values())
            self.worst_kw = max(self.worst_kw, worst_a * KW_PER_A)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
def test_needs_that_fit_are_met_inside_the_limit_without_flapping(seed):
    rng = random.Random(seed)
    limit_a, building_kw = rng.choice([32, 40]), rng.choice([3, 8])
    night = Night("abcdef", limit_a, site=METER, building_kw=building_kw)
    night.run_until(0.05)
    room_kw, hours, due = limit_a * KW_PER_A - building_kw, 0.05, {}
    for key in rng.sample("abcdef", 4):
        kwh = rng.uniform(2, 6)
        hours = max(hours + kwh / room_kw / 0.8, night.now.minute / 60 + kwh / 8)
        due[key] = (hours, kwh)
        night.plug(key, departure=at(hours), energy_kwh=kwh).is_quiet_when_idle = rng.random() < 0.5
        night.run_until(night.now.minute / 60 + 0.02)
    for key, (hours, kwh) in sorted(due.items(), key=lambda item: item[1]):
        night.run_until(hours)
        assert kwh <= night.boxes[key].kwh
    night.run_until(hours + 0.2)
    assert max(night.peak_kw, night.worst_kw) <= limit_a * KW_PER_A + 1e-9
    assert all(night.boxes[key].kwh < kwh + 0.8 for key, (_, kwh) in due.items())
    assert max(len(box.limits_a) for box in night.boxes.values()) <= 12


def test_idle_defaults_are_lent_to_the_cars_that_are_here_and_given_back():
    night = Night("abcdef", 32, step_s=60)
    assert [box.default_a for box in night.boxes.values()] == [6, 6, 0, 0, 0, 0]
    cars = night.plug("e", room_kwh=3), night.plug("f", room_kwh=3)
    night.run_until(0.1)
    assert [box.drawn_a(night.now) for box in cars] == [16, 16]
    night.run_until(0.6)
    assert [box.default_a for box in night.boxes.values()] == [6, 6, 0, 0, 0, 0]
    assert night.worst_kw <= 32 * KW_PER_A


def test_a_cars_own_start_is_not_taken_for_the_building():
    night = Night("a", 32, site=METER, building_kw=8)
    night.run_until(0.02)
    box = night.plug("a")
    night.run_until(0.2)
    assert box.limits_a == [6, 16]


def test_a_full_car_that_stops_metering_gives_way():
    night = Night("ab", 10, site="default_share = 0")
    night.plug("a", room_kwh=0.2).is_quiet_when_idle = True
    second = night.plug("b")
    night.run_until(0.2)
    assert second.drawn_a(night.now) == 10


def test_a_trickle_before_the_first_pause_does_not_end_the_markets_hold():
    night = Night("a")
    night.tell("operator", SessionHistory(sessions=[session("old", -40, -30, 7)], until=at(0)))
    night.tell("aggregator", DERGroupDispatches(starts={}, hold_until=at(4)))
    box = night.plug("a", departure=at(9), energy_kwh=10)
    box.kwh = 0.02
    night.run_until(0.3)
    assert box.kwh == 0.02


def test_charge_now_comes_before_a_need_that_can_wait():
    night = Night("ab", 16)
    night.plug("a", departure=at(10), energy_kwh=20)
    urgent = night.plug("b")
    night.tell("operator", ChargeNow(charger_ids=["b"]))
    night.run_until(0.05)
    assert urgent.drawn_a(night.now) == 16


def test_a_restriction_holds_while_the_company_is_down_and_cuts_leases_short():
    night = Night("ab")
    boxes = night.plug("a"), night.plug("b")
    del night.roles["yard"]
    limit = PowerLimit(start=at(0.1), end=at(1), limit_kw=9)
    night.tell("grid", GridLimits(limits={"yard": [limit]}), "gate")
    assert [(box.lease.current_a, box.lease.until) for box in boxes] == [(16, at(0.1))] * 2
    night.run_until(0.1)
    assert sorted(box.drawn_a(night.now) for box in boxes) == [6, 7]


def test_a_depots_van_waits_for_the_cheap_hours_and_has_its_energy_when_it_leaves():
    depot = load_setup(SMALL).depots["vans"]
    van = depot.vehicles[0].model_copy(update={"initial_kwh": 2, "reserve_kwh": 2, "battery_kwh": 8})
    route = depot.routes[0].model_copy(
        update={"earliest_start": at(1.5), "latest_end": at(2), "duration_min": 30, "energy_kwh": 5}
    )
    prices = [Price(start=at(a), end=at(b), price_per_kwh=p) for a, b, p in ((0, 0.6, 1), (0.6, 48, 0.1))]
    plugs = [depot.plugs[0].model_copy(update={"plug_id": "a", "power_kw": 11})]
    changes = {
        "vehicles": [van],
        "routes": [route],
        "prices": prices,
        "plugs": plugs,
        "limits": [],
        "unavailable": [],
    }
    night = Night("a", depot=depot.model_copy(update=changes), step_s=60)
    night.roles["yard"].state.memory.vehicle_kw[van.vehicle_id] = 11
    box = night.plug("a", vehicle=van.vehicle_id)
    planned_start = night.roles["yard"].state.depot.log.charges[0].start
    night.run_until(0.3)
    assert (box.kwh, planned_start > night.now) == (0, True)
    night.run_until(1.5)
    assert box.kwh >= 5 / depot.settings.charge_efficiency


def test_a_car_swapped_during_a_silence_gets_a_session_of_its_own():
    night = Night({"a": 'adapter = "evcc"'})
    for hours, kinds, kwh in (
        (0, ["started"], 0),
        (2, [], 20),
        (2, ["offline"], None),
        (4, ["online", "started"], 12),
        (5, [], 19),
    ):
        night.now = at(hours)
        reports = [DeviceReport(kind=kind, device="a") for kind in kinds]
        night.report(*reports, DeviceReport(kind="sampled", device="a", register_kwh=kwh))
    events = [
        event.kind for batch in night.sent if isinstance(batch, EndDeviceEvents) for event in batch.events
    ]
    assert sorted(events) == ["plugged", "plugged", "unplugged"]
    assert sum(
        energy_of(batch.readings) for batch in night.sent if isinstance(batch, MeterReadings)
    ) == pytest.approx(39)


def test_a_lifetime_register_after_a_start_at_zero_is_not_energy():
    register = Register()
    assert [round(register.take(kwh, None, 0.1), 3) for kwh in (0, 150, 150.1, 150.05)] == [0, 0, 0.1, 0]
    assert register.leaps == 1
