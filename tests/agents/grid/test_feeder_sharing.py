"""A DVPP that shares an oversubscribed feeder among stand-in sites."""

import random
from collections import defaultdict, deque

import pytest

from fleetvpp.agents.grid.dvpp.role import Dvpp, DvppState
from fleetvpp.agents.grid.evpp import Evpp
from fleetvpp.agents.grid.rvpp import Rvpp
from fleetvpp.agents.runtime.durable import DurableRole, TurnInput, TurnOutcome
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.runtime.store import Store
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, ChargingRequests, ChargingSlots
from fleetvpp.protocol.messages.devices import EndDeviceControls, Stretch
from fleetvpp.protocol.messages.grid import (
    DERGroupForecasts,
    FeederShare,
    GridLimits,
    LoadBlock,
    Restriction,
    Restrictions,
)
from fleetvpp.protocol.messages.planning import Records
from fleetvpp.protocol.scenario import Scenario
from support import at, tell, written

PLUG = {"plug_id": "public", "station_id": "square", "power_kw": 50, "connector": "ccs2"}
RETAILER = {
    "contracted_kw": 99,
    "tariff": [{"starts": "00:00", "price_per_kwh": 1}],
    "contracts": {"car": {}},
}


def scenario_of(feeder_kw=60, priorities=(1, 1), plugs=(), **more):
    """Sites a, b and so on, each with a connection of 60 kW."""
    sites = {
        n: {"feeder": "street", "limit_kw": 60, "priority": p}
        for n, p in zip("abcd", priorities, strict=False)
    }
    dvpp = {"grid": {"feeders": {"street": {"limit_kw": feeder_kw, "plugs": plugs}}}}
    tables = {"dvpp": dvpp, "sbvpp": sites, "rvpp": {"retail": RETAILER}}
    return Scenario.model_validate(
        {"version": 1, "name": "x", "start": "2026-06-02", "days": 3} | tables | more
    )


def block(start_h, end_h, kwh, kw=60):
    return LoadBlock(start=at(start_h), end=at(end_h), energy_kwh=kwh, max_power_kw=kw)


def load(start_h, end_h, kw):
    return Stretch(start=at(start_h), end=at(end_h), power_kw=kw)


class Street:
    """The DVPP, a retailer, and sites that hold their last share and answer it. Mail keeps its order."""

    def __init__(self, scenario, is_delivered=lambda source, destination: True):
        self.scenario = scenario
        self.roles = {"grid": Dvpp("grid", scenario), "retail": Rvpp("retail", scenario)}
        self.is_delivered = is_delivered
        self.now = at(0)
        self.mail = defaultdict(deque)
        self.outgoing = []
        self.shares = {}
        self.sure_kw = {site: scenario.sure_kw(site) for site in scenario.sbvpp}
        self.blocks = dict.fromkeys(scenario.sbvpp, ())
        self.buildings = {}
        self.booked = []
        for site in scenario.sbvpp:
            self.forecast(site)

    def forecast(self, site, blocks=None, building=None):
        self.blocks[site] = self.blocks[site] if blocks is None else blocks
        self.buildings |= {site: building} if building else {}
        forecast = DERGroupForecasts(
            blocks={site: self.blocks[site]},
            buildings={site: self.buildings.get(site, [])},
            share_revision=self.shares[site].revision if site in self.shares else None,
        )
        self.mail[site, "grid"].append(forecast)

    def limit_kw(self, site, hour):
        return self._held_kw(site, at(hour))

    def _held_kw(self, site, moment):
        periods = self.shares[site].periods if site in self.shares else []
        return next((p.limit_kw for p in periods if p.start <= moment < p.end), self.sure_kw[site])

    def room_kwh(self, site, start_h, end_h):
        return sum(self.limit_kw(site, quarter / 4) / 4 for quarter in range(4 * start_h, 4 * end_h))

    def run(self, hours=0):
        """Until nothing more happens by then. The feeder's limit is checked after every message."""
        end = self.now + (at(hours) - at(0))
        for _ in range(2000):
            if pairs := [pair for pair, queue in self.mail.items() if queue and self.is_delivered(*pair)]:
                self._deliver(*pairs[0], self.mail[pairs[0]].popleft())
            elif due := [r for r in self.roles.values() if r.state.wake_at and r.state.wake_at <= end]:
                role = min(due, key=lambda role: role.state.wake_at)
                self.now = max(self.now, role.state.wake_at)
                self._post(role.name, role.turn(self.now, may_wake=True))
            else:
                self.now = end
                return self
        pytest.fail("the exchange does not end")

    def _post(self, source, outgoing):
        self.outgoing += outgoing
        for out in outgoing:
            if isinstance(out.payload, EndDeviceControls):
                self.booked = out.payload.controls[0].profile
                self._check()
            elif out.destination in (*self.roles, *self.scenario.sbvpp):
                self.mail[source, out.destination].append(out.payload)

    def _deliver(self, source, destination, payload):
        if role := self.roles.get(destination):
            message = decode(envelop(source, self.now, Outgoing(destination, payload), "m", 1))
            self._post(destination, role.turn(self.now, [message]))
        elif isinstance(payload, FeederShare):
            self.shares[destination] = payload
            self._check()
            self.forecast(destination)

    def _check(self):
        periods = [*self.booked, *(period for share in self.shares.values() for period in share.periods)]
        for moment in {max(self.now, edge) for period in periods for edge in (period.start, period.end)}:
            drawn_kw = sum(
                stretch.power_kw for stretch in self.booked if stretch.start <= moment < stretch.end
            )
            drawn_kw += sum(self._held_kw(site, moment) for site in self.scenario.sbvpp)
            assert drawn_kw <= self.scenario.feeder("street").limit_kw + 1e-5, moment

    def request(self, name, start_h, end_h, kwh):
        car = {"customer": "car", "vehicle_id": "car", "connector": "ccs2", "max_power_kw": 50}
        request = ChargingRequest(request_id=name, start=at(start_h), end=at(end_h), energy_kwh=kwh, **car)
        self.mail["simulator", "retail"].append(ChargingRequests(requests=[request]))

    def sent(self, to=...):
        return written(self.outgoing, FeederShare, to)


def test_a_feeder_that_covers_its_connections_sends_no_share():
    street = Street(scenario_of(feeder_kw=120))
    street.forecast("a", [block(1, 2, 60)], [load(0, 9, 50)])
    assert street.run(30).sent() == [] and street.roles["grid"].state.feeders == {}


def test_no_share_is_sent_while_the_sure_ones_serve_everyone():
    street = Street(scenario_of())
    street.forecast("a", [block(1, 5, 100)])
    assert street.run(30).sent() == []


def test_a_site_in_need_gets_room_and_the_other_keeps_some_for_an_unexpected_car():
    street = Street(scenario_of())
    street.forecast("a", [block(1, 5, 160)])
    street.run()
    assert street.room_kwh("a", 1, 5) == pytest.approx(176, abs=0.1)
    assert min(street.limit_kw("b", quarter / 4) for quarter in range(24)) == 15
    assert [street.limit_kw(site, hour) for site in "ab" for hour in (0, 5)] == [30] * 4
    assert [share.site for share in street.sent()] == ["b", "a"]


def test_shares_stay_while_they_serve_and_are_even_again_when_the_need_is_gone():
    street = Street(scenario_of())
    street.forecast("a", [block(1, 5, 160)])
    sent = len(street.run().sent())
    for kwh in (165, 150, 170):
        street.forecast("a", [block(1, 5, kwh)])
        street.run(0.25)
    assert len(street.sent()) == sent
    street.forecast("a", [])
    assert [share.periods for share in street.run().shares.values()] == [[], []]


def test_what_can_wait_makes_way_for_what_cannot_whatever_its_priority():
    street = Street(scenario_of(priorities=(9, 1)))
    street.forecast("a", [block(1, 4, 120)])
    street.forecast("b", [block(1, 2, 60)])
    street.run()
    assert (street.room_kwh("a", 1, 4), street.room_kwh("b", 1, 2)) == (120, 60)


@pytest.mark.parametrize(("priorities", "short_kwh"), [((1, 1), (30, 30)), ((2, 1), (20, 40))])
def test_twice_the_priority_lacks_half_as_much(priorities, short_kwh):
    street = Street(scenario_of(priorities=priorities))
    for site in "ab":
        street.forecast(site, [block(1, 3, 90)])
    street.run()
    lacking_kwh = [90 - street.room_kwh(site, 1, 3) for site in "ab"]
    assert lacking_kwh == pytest.approx(short_kwh, abs=4.5) and sum(lacking_kwh) == pytest.approx(60, abs=0.1)


def test_a_building_comes_before_anothers_cars_with_a_margin():
    street = Street(scenario_of(priorities=(1, 9)))
    street.forecast("a", [], [load(0, 48, 40)])
    street.forecast("b", [block(1, 3, 120)])
    assert [street.run().limit_kw(site, 2) for site in "ab"] == [46, 14]


def test_buildings_that_leave_no_room_are_reported_once(caplog):
    street = Street(scenario_of())
    for site in "ab":
        street.forecast(site, [], [load(0, 8, 5), load(8, 9, 35), load(9, 48, 5)])
    street.run().forecast("a", [block(1, 3, 10)])
    records = [record for note in written(street.run().outgoing, Records) for record in note.records]
    (record,) = [record for record in records if record.entity == "feeder"]
    assert record.actual == {"no_room_from": at(8).isoformat(), "hours": 1, "buildings_kw": 70}
    assert "On feeder street, buildings will leave no room for cars from 2026-06-02T08:00" in caplog.text


def test_room_that_a_silent_site_may_hold_is_sought_from_the_others():
    street = Street(scenario_of(feeder_kw=90, priorities=(1, 1, 1))).run()
    street.is_delivered = lambda source, destination: destination != "b"
    street.forecast("a", [block(1, 3, 110)])
    assert street.run().room_kwh("a", 1, 3) < 110
    assert street.run(0.1).room_kwh("a", 1, 3) >= 110 and "b" not in street.shares


def test_a_share_that_was_lost_is_sent_again_when_its_site_next_speaks():
    street = Street(scenario_of(), lambda source, destination: destination != "b").run()
    street.forecast("a", [block(1, 3, 110)])
    street.run(0.1).mail.clear()
    street.is_delivered = lambda source, destination: True
    street.forecast("b")
    assert street.run().room_kwh("a", 1, 3) >= 110


def test_a_site_whose_every_answer_has_a_new_need_cannot_keep_the_exchange_going():
    chance = random.Random(1)

    class Fickle(Street):
        def forecast(self, site, blocks=None, building=None):
            hour = chance.randint(1, 20)
            super().forecast(site, [block(hour, hour + 1, 55)])

    street = Fickle(scenario_of()).run()
    sent = len(street.sent())
    assert 2 < sent < 40 and len(street.run(0.2).sent()) == sent


def test_a_dvpp_that_lost_its_state_raises_nobody_until_it_knows_what_all_hold():
    street = Street(scenario_of())
    street.forecast("a", [block(1, 3, 110)])
    street.run(0.1).roles["grid"] = Dvpp("grid", street.scenario)
    street.forecast("b", [block(1, 3, 110)])
    assert street.run(0.1).room_kwh("b", 1, 3) <= 10
    street.forecast("a", [])
    assert street.run().room_kwh("b", 1, 3) >= 110


def test_a_site_that_lost_its_share_is_given_it_back_without_a_pause():
    street = Street(scenario_of())
    street.forecast("a", [block(1, 3, 110)])
    before = street.run().shares.pop("a")
    sent = len(street.sent())
    street.forecast("a")
    assert [share.periods for share in street.run().sent()[sent:]] == [before.periods]


def test_public_plugs_have_a_sure_part_win_more_and_keep_what_is_booked():
    scenario = scenario_of(feeder_kw=68, plugs=[PLUG], priorities=(9, 1))
    assert [scenario.sure_kw(point) for point in ("a", "b", "street")] == [24, 24, 20]
    street = Street(scenario).run()
    street.request("quick", 1, 2, 30)
    (answer,) = written(street.run(0.1).outgoing, ChargingSlots, to="simulator")
    assert answer.slots[0].energy_kwh == pytest.approx(30)
    street.forecast("a", [block(1, 2, 60)])
    assert street.run().booked == answer.slots[0].profile and street.limit_kw("b", 1) < 24


def test_a_real_site_keeps_room_for_its_chargers_defaults_and_leases():
    gateway = {"box": {"sites": {"b": {"chargers": {"one": {"max_current_a": 16}}}}}}
    street = Street(scenario_of(clock="wall", gateway=gateway))
    street.forecast("a", [block(1, 3, 120)])
    assert street.run().limit_kw("b", 2) == 15
    assert street.sent(to="box") == street.sent(to="b") != []
    lease_h = street.scenario.gateway["box"].lease_s / 3600
    street.run(0.5 * lease_h).forecast("b", [], [load(0, 9, 0), load(9, 10, 25), load(10, 48, 0)])
    assert street.run(0.49 * lease_h).limit_kw("a", 2) == 30
    assert street.run(0.02 * lease_h).limit_kw("a", 2) == 45
    assert street.run(2 * lease_h).limit_kw("b", 9) > 15 + 25


def test_room_that_a_restriction_bars_a_site_from_goes_to_the_other():
    street = Street(scenario_of())
    limit = {"start": at(1), "end": at(2), "limit_kw": 10}
    street.mail["evpp", "grid"].append(GridLimits(limits={"a": [limit]}))
    assert [street.run().limit_kw(site, 1) for site in "ab"] == pytest.approx([60 / 7, 360 / 7], abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_feeder_is_never_passed_whichever_message_is_late_or_lost(seed):
    chance = random.Random(seed)
    down = set()
    scenario = scenario_of(
        chance.uniform(30, 150), [chance.choice([1, 3]) for _ in "abc"], [PLUG] * (seed % 2)
    )
    street = Street(scenario, lambda source, destination: (source, destination) not in down)
    links = [pair for site in "abc" for pair in ((site, "grid"), ("grid", site))]
    for step in range(30):
        hour = (street.now - at(0)) / (at(1) - at(0)) + chance.uniform(0, 3)
        blocks = [block(hour, hour + chance.uniform(0.3, 4), chance.uniform(5, 150))]
        building = [load(hour, hour + 3, chance.uniform(-10, 40))]
        street.forecast(chance.choice("abc"), blocks, building if chance.random() < 0.3 else None)
        if chance.random() < 0.2:
            street.request(f"r{step}", hour, hour + 2, chance.uniform(5, 60))
        down ^= {chance.choice(links)}
        down -= set(chance.sample(links, 2))
        if (queue := street.mail[chance.choice(links)]) and chance.random() < 0.5:
            queue.popleft()
        dvpp = street.roles["grid"]
        dvpp.state = DvppState.model_validate_json(dvpp.state.model_dump_json())
        street.run(chance.choice([0, 0, 0.01, 0.3, 2]))
    raised = [
        p for share in street.sent() for p in share.periods if p.limit_kw > scenario.sure_kw(share.site)
    ]
    assert len(raised) > 20


def test_the_last_share_is_said_again_to_a_site_that_lost_its_state(tmp_path):
    scenario = scenario_of()
    agent = DurableRole(lambda: Dvpp("grid", scenario), Store(tmp_path / "grid.sqlite", False))
    agent.go_live(scenario.roles, None, at(0))
    outgoing = [Outgoing("a", FeederShare(site="a", revision=number, periods=[])) for number in (1, 2)]
    agent.commit(TurnInput(at(0), [], may_wake=False), TurnOutcome(outgoing=outgoing))
    assert [decode(queued.body).payload.revision for queued in agent.remind("a", at(1))] == [2]


def test_a_restriction_is_not_wasted_on_a_site_whose_building_fills_its_connection():
    evpp = Evpp(scenario_of(feeder_kw=120, priorities=(9, 1)))
    blocks = {site: [block(1, 2, 60)] for site in "ab"}
    tell(evpp, at(0), "grid", DERGroupForecasts(blocks=blocks, buildings={"a": [load(0, 9, 50)]}))
    cap = Restriction(restriction_id="cap", start=at(1), end=at(2), limit_kw=40)
    (shared,) = written(tell(evpp, at(0), "operator", Restrictions(imposed=[cap])), GridLimits)
    assert [{limit.limit_kw for limit in shared.limits[site]} for site in "ab"] == [{10}, {30}]
