"""What a gateway tells of a site's building, and how it keeps to a feeder's share."""

from datetime import timedelta
from types import SimpleNamespace

import pytest

from chargers import KW_PER_A, live_scenario
from fleetvpp.gateways.role import Gateway
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.chargers import ChargerStates
from fleetvpp.protocol.messages.devices import BuildingReadings, energy_of
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReport, DeviceReports
from fleetvpp.protocol.messages.grid import FeederShare
from support import at


class Yard:
    """A gateway alone, whose chargers accept every order."""

    def __init__(self, scenario):
        self.role, self.now, self.sent = Gateway("gate", scenario), at(0), []
        self.report(*(DeviceReport(kind="online", device=key) for key in scenario.gateway["gate"].chargers))

    def tell(self, source, payload, epoch=1, sent_at=None):
        noun = type(payload).__name__
        header = SimpleNamespace(noun=noun, source=source, epoch=epoch, timestamp=sent_at or self.now)
        for out in self.role.turn(self.now, [SimpleNamespace(header=header, payload=payload)], may_wake=True):
            self.sent.append((self.now, out.payload))
            for order in getattr(out.payload, "orders", []):
                self.report(DeviceReport(kind="accepted", device=order.charger_id, order=order.number))

    def report(self, *reports):
        self.tell("gate", DeviceReports(reports=reports))

    def run(self, seconds, *reports):
        for _ in range(seconds):
            self.now += timedelta(seconds=1)
            self.report(*reports)

    def told(self, kind):
        return [(time, payload) for time, payload in self.sent if isinstance(payload, kind)]


def site_power(power_kw):
    return DeviceReport(kind="site_power", device="yard", power_kw=power_kw)


def test_the_owner_hears_of_an_export_each_minute_of_a_change_at_once_and_nothing_from_a_stale_meter():
    yard = Yard(live_scenario("a", 32, site='meter = { topic = "main" }'))
    yard.run(150, site_power(-6))
    assert [told.power_kw for _, told in yard.told(BuildingReadings)] == [-6] * 3
    assert yard.told(ChargerStates)[-1][1].headroom_kw <= 32 * KW_PER_A
    changed_at = yard.now
    yard.run(90, site_power(3))
    times = [time for time, _ in yard.told(BuildingReadings)]
    assert times[3] == changed_at + timedelta(seconds=1)
    assert times[4] == times[3] + timedelta(seconds=5)
    assert yard.told(BuildingReadings)[-1][1].power_kw == pytest.approx(3, abs=0.01)
    yard.run(300)
    assert yard.told(BuildingReadings)[-1][0] <= at(0) + timedelta(seconds=300)
    readings = [reading for _, told in yard.told(BuildingReadings) for reading in told.readings]
    assert energy_of(readings) == pytest.approx((-6 * 150 + 3 * 89) / 3600)


def oversubscribed():
    """The yard has 32 A, and is sure of 16."""
    scenario = live_scenario("ab", 32)
    next(iter(scenario.dvpp["grid"].feeders.values())).limit_kw = 16 * KW_PER_A
    return Yard(scenario)


def share(revision, current_a):
    period = PowerLimit(start=at(0), end=at(0.1), limit_kw=current_a * KW_PER_A)
    return FeederShare(site="yard", revision=revision, periods=[period])


def test_a_share_raises_leases_until_it_ends_and_defaults_fit_the_sure_share():
    yard = oversubscribed()
    yard.tell("grid", share(1, 32))
    yard.report(*(DeviceReport(kind="started", device=key, transaction=key) for key in "ab"))
    yard.run(355)
    orders = [order for _, mail in yard.told(DeviceOrders) for order in mail.orders]
    assert sum({o.charger_id: o.current_a for o in orders if o.until is None}.values()) <= 8
    assert {order.until for order in orders if order.current_a == 16} == {at(0.1)}
    assert {o.charger_id: o.current_a for o in orders if o.until} == {"a": 8, "b": 8}


def test_the_highest_revision_holds_unless_the_dvpp_has_begun_to_count_again():
    yard = oversubscribed()

    def held_a(source, revision, current_a, **header):
        yard.run(1)
        yard.tell(source, share(revision, current_a), **header)
        return round(yard.told(ChargerStates)[-1][1].headroom_kw / KW_PER_A)

    assert held_a("yard", 50, 30) == 30
    assert held_a("grid", 49, 20, sent_at=at(0)) == 30
    assert held_a("grid", 1, 18, epoch=2, sent_at=at(0)) == 18
    assert held_a("yard", 50, 30) == 18
    assert held_a("yard", 1, 18) == 18
    assert held_a("yard", 2, 24) == 24
