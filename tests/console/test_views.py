"""What the console makes of a recording."""

from collections import defaultdict
from datetime import datetime

import pytest
from consoles import Story

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.console.actions import ChargeNowRequest, DepartureRequest, RestrictRequest
from fleetvpp.console.link import RefusedError
from fleetvpp.console.looking_back import moment_of
from fleetvpp.console.pages.chargers import chargers_page, why_page
from fleetvpp.console.pages.market import community_page, market_page
from fleetvpp.console.plant import charging
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.views.agents import agents
from fleetvpp.console.views.attention import attention
from fleetvpp.console.views.chargers import chargers
from fleetvpp.console.views.explain import explain
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.power import grid_day, market_day
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow, ChargerState, ChargerStates
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, ChargingSlots, Slot
from fleetvpp.protocol.messages.community import CommunitySettlement, Statement
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    Stretch,
)
from fleetvpp.protocol.messages.flexibility import (
    DERGroupDispatches,
    DischargeRequest,
    FlexibleSessions,
    RegulationStatus,
)
from fleetvpp.protocol.messages.grid import GridLimits, Restriction, Restrictions
from fleetvpp.protocol.messages.market import Activation, Schedule, SchedulePoint, Trade, Trades
from fleetvpp.protocol.messages.planning import Charge, DepotPlan, Trip
from fleetvpp.protocol.messages.runtime import Silence, TurnRecord
from fleetvpp.protocol.scenario.markets import DischargeConfig
from support import SMALL, at, recorded, rows, session, summary


@pytest.fixture(scope="module")
def setup():
    return load_setup(SMALL)


@pytest.fixture
def story(setup):
    return Story(setup)


def event(kind, need):
    time = need.arrival if kind == "plugged" else need.departure
    return EndDeviceEvent(
        kind=kind, time=time, charger_id=need.charger_id, session_id=need.session_id, need=need
    )


def plug_in(story, *needs):
    story.tell(
        needs[0].arrival, "simulator", "office", EndDeviceEvents(events=[event("plugged", n) for n in needs])
    )
    story.turn(needs[0].arrival, "office")


def command(story, need, start_h, end_h):
    profile = [Stretch(start=at(start_h), end=at(end_h), power_kw=need.max_power_kw)]
    control = EndDeviceControl(charger_id=need.charger_id, session_id=need.session_id, profile=profile)
    story.tell(at(start_h), "office", "simulator", EndDeviceControls(controls=[control]))
    story.turn(at(start_h), "simulator")


def restrict(story, start_h, end_h, share_kw):
    span = {"start": at(start_h), "end": at(end_h)}
    story.tell(
        at(start_h),
        "operator",
        "evpp",
        Restrictions(imposed=[Restriction(restriction_id="storm", limit_kw=20, **span)]),
    )
    shares = GridLimits(limits={"office": [PowerLimit(limit_kw=share_kw, **span)]})
    story.tell(at(start_h), "evpp", "grid", shares)
    story.tell(at(start_h), "grid", "office", shares)
    story.turn(at(start_h), "office")


def concerns(moment):
    return [(concern.kind, concern.subject or concern.owner) for concern in attention(moment).concerns]


def test_its_figures_are_those_of_the_result_files(small_run):
    moment = moment_of(small_run, None)
    metered_kw = defaultdict(float)
    for row in rows(small_run / "meters.csv"):
        metered_kw[datetime.fromisoformat(row["time"])] += 4 * float(row["energy_kwh"])
    grid, market = grid_day(moment), market_day(moment)
    shown = [sum(step) for step in zip(*(site.metered_kw for site in grid.sites), strict=True)]
    assert max(shown) > 50
    assert shown == pytest.approx([metered_kw[time] for time in grid.times], abs=0.01)
    for key, value in market.so_far.model_dump(exclude={"day"}).items():
        assert value == pytest.approx(summary(small_run)["account"][key], abs=1e-3)
    assert [kw for kw in grid.restriction_kw if kw] == [30] * 12


def test_the_power_shown_at_each_moment_is_what_the_meters_later_report(small_run):
    readings = [
        r
        for m in recorded(small_run, MeterReadings)
        if m.header.source == "simulator"
        for r in m.payload.readings
    ]
    recording = Recording(small_run / "events.jsonl")
    plant, checked = Plant(recording.setup), 0
    for entry in recording.entries():
        if isinstance(entry, TurnRecord) and plant.time and at(0) <= plant.time < entry.time:
            moment = Moment(plant, plant.time + (entry.time - plant.time) * 0.49)
            drawn_kw = {r.charger_id: r.power_kw for r in readings if r.start <= moment.now < r.end}
            for (owner, charger_id), flow in moment.flows.items():
                # A van states no need, and may be full before its orders end.
                if owner == "office" or charger_id in drawn_kw:
                    assert flow.power_kw == pytest.approx(drawn_kw.get(charger_id, 0))
                assert explain(moment, charger_id, owner)[0].is_charging == (flow.power_kw > 0)
            assert all(agent.health == "working" for agent in agents(moment))
            checked += bool(drawn_kw)
        plant.take(entry)
    assert checked > 40


def test_a_waiting_car_is_traced_to_the_bid_then_the_reserve_and_then_the_restriction(story):
    early, late = session("early", 8, 9, 7), session("late", 8, 20, 14)
    points = [SchedulePoint(time=at(8), power_kw=7, price_per_mwh=50)]
    story.tell(at(-12), "simulator", "aggregator", Schedule(day=at(8).date(), points=points))
    plug_in(story, early, late)
    story.tell(at(8), "aggregator", "office", DERGroupDispatches(starts={"early": at(8)}, hold_until=at(8.3)))
    command(story, early, 8, 9)

    def why(subject):
        (found,) = explain(story.at(at(8.1)), subject)
        return found.cause, [step.noun for step in found.steps], found.answer

    assert why("plug-early")[0] == "deadline"
    cause, nouns, answer = why("late")
    assert (cause, nouns) == ("bid", ["EndDeviceEvents", "Schedule", "DERGroupDispatches"])
    assert answer.endswith("It needs 14.0 kWh and leaves at 20:00, so it must start by 18:00.")
    story.tell(at(8), "simulator", "aggregator", Activation(time=at(8), power_kw=-2))
    assert why("office/late")[0] == "reserve"
    restrict(story, 8, 10, 9)
    cause, nouns, answer = why("late")
    assert (cause, nouns) == ("restriction", ["EndDeviceEvents", "Restrictions", "GridLimits", "GridLimits"])
    assert "at 20 kW until 10:00. That leaves office 9.0 kW, and 7.0 kW of that is in use." in answer


def test_charging_now_keeps_the_departure_that_the_driver_gave(story):
    car = session("car", 8, 20, 14)
    plug_in(story, car)
    story.tell(at(8), "console", "office", ChargeNow(charger_ids=["plug-car"]))
    story.tell(at(8), "office", "aggregator", FlexibleSessions(guessed=[session("car", 8, 10, 14)]))
    (shown,) = chargers(story.at(at(8)), "car").chargers
    assert (shown.session.departure, shown.session.is_guess) == (at(20), False)


def test_a_real_sessions_booking_holds_over_its_owners_guesses_and_a_late_card_changes_nothing(story):
    booking = Booking(vehicle_id="van", departure=at(9), energy_kwh=20)
    story.tell(at(7), "operator", "office", Bookings(bookings=[booking]))
    ids = {"charger_id": "plug-s", "session_id": "s"}
    plugged = EndDeviceEvent(kind="plugged", time=at(8), max_power_kw=11, **ids)
    story.tell(at(8), "gate", "office", EndDeviceEvents(events=[plugged]))
    reading = IntervalReading(start=at(8), end=at(8.25), power_kw=8, **ids)
    story.tell(at(8.25), "gate", "office", MeterReadings(readings=[reading]))
    plugged.vehicle_id = "van"
    story.tell(at(8.25), "gate", "office", EndDeviceEvents(events=[plugged]))
    story.tell(at(8.25), "office", "aggregator", FlexibleSessions(guessed=[session("s", 8, 12, 21)]))
    story.turn(at(8.25), "aggregator")
    (shown,) = chargers(story.at(at(8.25)), "plug-s").chargers
    assert (shown.session.wanted_kwh, shown.session.delivered_kwh, shown.short_kwh) == (20, 2, 18 - 0.75 * 11)


def test_a_departure_is_flagged_as_soon_as_it_cannot_be_met(story):
    plug_in(story, session("a", 8, 11, 14), session("b", 8, 12, 14))
    assert concerns(story.at(at(8))) == []
    assert concerns(story.at(at(9.5))) == [("will_miss_departure", "plug-a")]
    restrict(story, 8, 12, 5)  # Enough for either car, but not for both.
    (concern,) = attention(story.at(at(8))).concerns
    assert concern.detail == "By 12:00 they need 8.0 kWh more than its limit allows."
    restrict(story, 8, 12, 4)
    assert "at least 2.0 kWh short of 14.0 kWh" in attention(story.at(at(8))).concerns[0].detail


def test_unserved_routes_and_silent_chargers_and_agents_are_flagged_until_they_recover(story):
    state = ChargerState(charger_id="wall", condition="silent", reason="it has not been heard", limit_kw=11)
    story.tell(at(8), "gate", None, ChargerStates(site="office", headroom_kw=1, chargers=[state]))
    story.tell(at(8), "vans", "simulator", DepotPlan(trips=[], charges=[], unserved={"noon": "no driver"}))
    story.tell(at(8), "simulator", "aggregator", Activation(time=at(8), power_kw=1))
    story.tell(at(8.5), "office", None, Silence(peer="grid", since=at(8)))
    assert concerns(story.at(at(8.5))) == [
        ("silent_agent", "grid"),
        ("silent_agent", "aggregator"),
        ("unserved_route", "noon"),
        ("charger_fault", "wall"),
    ]
    assert explain(story.at(at(8.5)), "wall")[0].answer == "Its gateway reports: It has not been heard."
    assert explain(story.at(at(8.5)), "noon")[0].answer == "It is not served: no driver."

    state.condition = "idle"
    story.tell(at(9), "gate", None, ChargerStates(site="office", headroom_kw=1, chargers=[state]))
    story.tell(at(9), "office", None, Silence(peer="grid", since=at(8), ended=True))
    story.tell(at(9), "vans", "simulator", DepotPlan(trips=[], charges=[], unserved={}))
    story.turn(at(9), "aggregator")
    assert concerns(story.at(at(9))) == []


def test_meters_above_a_restriction_are_flagged(story):
    restrict(story, 8, 12, 5)
    reading = IntervalReading(charger_id="x", session_id="unknown", start=at(8), end=at(8.25), power_kw=22)
    story.tell(at(8.25), "simulator", "office", MeterReadings(readings=[reading]))
    (concern,) = attention(story.at(at(8.25))).concerns
    assert concern.detail == "It drew 22.0 kW from 08:00, against a limit of 20.0 kW."


@pytest.mark.slow
def test_ten_thousand_chargers_come_a_page_at_a_time(story):
    plug_in(story, *(session(f"{number:05}", 8, 20, 0.01) for number in range(10_000)))
    moment = story.at(at(8))
    last = chargers(moment, status="waiting", offset=9990)
    assert (last.total, len(last.chargers), last.chargers[-1].charger_id) == (10_000, 10, "plug-09999")
    assert chargers_page(moment, "", None, 0).count("<tr>") == 51


def test_what_it_holds_stays_bounded(story, monkeypatch):
    monkeypatch.setattr(charging, "MOST_PAST_STAYS", 10)
    for day in range(60):
        car = session(f"s{day}", 24 * day, 24 * day + 1, 7).model_copy(update={"charger_id": "one"})
        plug_in(story, car)
        restrict(story, 24 * day, 24 * day + 1, 9)
        reading = IntervalReading(
            charger_id="one", session_id=car.session_id, start=car.arrival, end=car.departure, power_kw=7
        )
        story.tell(car.departure, "simulator", "office", EndDeviceEvents(events=[event("unplugged", car)]))
        story.tell(car.departure, "simulator", "office", MeterReadings(readings=[reading]))
    plant = story.plant
    assert (len(plant.charging.stays), len(plant.charging.past)) == (0, 10)
    for by_quarter in (
        plant.grid.metered_kwh["office"],
        plant.grid.share_kw["office"],
        plant.market.position.metered_kwh,
    ):
        assert len(by_quarter) == 15 * 4


def test_local_times_follow_the_clock_changes(setup):
    madrid = setup.model_copy(
        update={"scenario": setup.scenario.model_copy(update={"timezone": "Europe/Madrid"})}
    )
    moment = Story(madrid).at(at(0))
    assert len(grid_day(moment, datetime.fromisoformat("2026-10-25").date()).times) == 100
    (cap,) = RestrictRequest(limit_kw=1, hours=2, start="2026-06-02T12:00").intent(moment).order.imposed
    assert (cap.start, cap.end) == (at(10), at(12))
    with pytest.raises(RefusedError, match="the clocks skip it"):
        RestrictRequest(limit_kw=1, hours=2, start="2027-03-28T02:30").intent(moment)


def test_trades_change_the_request_and_a_discharge_is_traced_to_its_sale(story):
    car, hour = session("car", 8, 20, 0), {"start": at(8), "end": at(9)}
    points = [SchedulePoint(time=at(8), power_kw=3, price_per_mwh=50)]
    story.tell(at(-12), "simulator", "aggregator", Schedule(day=at(8).date(), points=points))
    sale = Trade(market="sale", power_kw=10, price_per_mwh=200, **hour)
    story.tell(at(7), "simulator", "aggregator", Trades(trades=[sale]))
    plug_in(story, car)
    story.tell(at(8), "aggregator", "office", DischargeRequest(time=at(8), power_kw=7))
    control = EndDeviceControl(charger_id="plug-car", profile=[Stretch(power_kw=-7, **hour)])
    story.tell(at(8), "office", "simulator", EndDeviceControls(controls=[control]))
    moment = story.at(at(8.1))
    (found,) = explain(moment, "car")
    assert (found.cause, found.is_charging, found.charger.status) == ("sale", False, "discharging")
    assert market_day(moment).requested_kw[32] == -7


def test_a_communitys_latest_statement_is_shown_with_its_members_text_as_text(story):
    cents = {key: 0 for key in Statement.model_fields if key.endswith("_cents")}
    for revision, cost_cents in ((2, 1234), (1, 999)):
        statement = Statement(name="<b>mill</b>", **cents | {"cost_cents": cost_cents})
        day = {"day": at(0).date(), "revision": revision, "total_cents": cost_cents, "peak_kw": 1}
        story.tell(at(24), "community", None, CommunitySettlement(statements=[statement], **day))
    html = community_page(story.at(at(24)), None)
    assert "&lt;b&gt;mill" in html and ">12.34<" in html and "9.99" not in html


def changed(setup, **companies):
    return setup.model_copy(update={"scenario": setup.scenario.model_copy(update={"sbvpp": companies})})


@pytest.fixture
def selling(setup):
    office = setup.scenario.sbvpp["office"].model_copy(update={"discharge": DischargeConfig(depth_kwh=10)})
    story = Story(changed(setup, **setup.scenario.sbvpp | {"office": office}))
    plug_in(story, session("car", 8, 20, 0))
    return story


def order_kw(story, now_h, *stretches):
    profile = [Stretch(start=at(start), end=at(end), power_kw=kw) for start, end, kw in stretches]
    control = EndDeviceControl(charger_id="plug-car", profile=profile)
    story.tell(at(now_h), "office", "simulator", EndDeviceControls(controls=[control]))


def test_a_car_that_discharges_or_may_do_so_takes_orders_and_another_full_one_does_not(selling, story):
    ids = {"owner": "office", "charger_id": "plug-car"}
    sooner = DepartureRequest(departure=at(9), **ids)
    assert sooner.intent(selling.at(at(8))).order.bookings[0].departure == at(9)
    order_kw(selling, 8, (8, 8.25, -7))
    assert ChargeNowRequest(**ids).intent(selling.at(at(8.1))).order == ChargeNow(charger_ids=["plug-car"])
    assert 'data-action="charge-now"' in why_page(selling.at(at(8.1)), "car", None)

    plug_in(story, session("car", 8, 20, 0))
    with pytest.raises(RefusedError, match="has its energy already"):
        sooner.intent(story.at(at(8)))


def test_a_car_whose_discharge_was_cut_short_and_refilled_has_not_left_short(selling):
    order_kw(selling, 8, (8, 8.25, -7))
    order_kw(selling, 8.2)
    selling.tell(at(8.2), "office", "aggregator", FlexibleSessions(resumed=[session("car", 8, 20, 1.75)]))
    for start_h, end_h, kw in ((8, 8.2, -7), (8.25, 8.5, 7)):
        reading = IntervalReading(
            charger_id="plug-car", session_id="car", start=at(start_h), end=at(end_h), power_kw=kw
        )
        selling.tell(at(end_h), "simulator", "office", MeterReadings(readings=[reading]))
    (shown,) = chargers(selling.at(at(9)), "plug-car").chargers
    assert (shown.status, shown.session.wanted_kwh) == ("full", 0.35)


def test_a_real_van_that_was_told_to_charge_now_says_so_and_takes_orders(story):
    plugged = EndDeviceEvent(kind="plugged", time=at(8), max_power_kw=11, charger_id="wall", session_id="s")
    state = ChargerState(charger_id="wall", condition="charging", reason="it charges", limit_kw=11)
    story.tell(at(8), "gate", "vans", EndDeviceEvents(events=[plugged]))
    story.tell(at(8), "console", "vans", ChargeNow(charger_ids=["wall"]))
    story.tell(at(8), "gate", None, ChargerStates(site="vans", headroom_kw=20, chargers=[state]))
    (found,) = explain(story.at(at(8.1)), "wall")
    assert (found.cause, found.steps[-1].noun, found.charger.takes_orders) == ("operator", "ChargeNow", True)


def test_a_plant_that_only_regulates_shows_no_empty_energy_market(setup):
    story = Story(changed(setup, vans=setup.scenario.sbvpp["vans"]))
    status = RegulationStatus(time=at(8), vehicles={}, available_kw=20, basepoint_kw=0)
    story.tell(at(8), "vans", "aggregator", status)
    html = market_page(story.at(at(9)), None)
    assert "Regulation at vans" in html and "Day-ahead bid" not in html and "Settlement" not in html


def test_a_real_van_is_said_to_charge_when_it_does_and_not_when_it_was_planned_to(story):
    planned, other = story.plant.depots["vans"].depot.plugs[0].plug_id, "other"
    charge = Charge(vehicle_id="van-1", plug_id=planned, start=at(8), end=at(9), power_kw=11)
    story.tell(at(7), "vans", "operator", DepotPlan(trips=[], charges=[charge], unserved={}))

    def why(hour, charger_id, condition):
        state = ChargerState(charger_id=charger_id, condition=condition, reason="so it is", limit_kw=7)
        story.tell(at(hour), "gate", None, ChargerStates(site="vans", headroom_kw=20, chargers=[state]))
        (found,) = explain(story.at(at(hour)), "van-1")
        return found.cause, found.is_charging

    assert why(8.1, planned, "idle") == ("unplugged", False)
    plugged = EndDeviceEvent(
        kind="plugged", time=at(8.5), max_power_kw=7, charger_id=other, session_id="s", vehicle_id="van-1"
    )
    story.tell(at(8.5), "gate", "vans", EndDeviceEvents(events=[plugged]))
    assert why(8.6, other, "charging") == why(9.5, other, "charging") == ("plan", True)


def test_a_real_van_that_misses_its_charge_is_flagged_until_it_plugs_in(story):
    charge = Charge(vehicle_id="van-1", plug_id="wall", start=at(8), end=at(9), power_kw=11)
    trip = Trip(route_id="noon", vehicle_id="van-1", driver_id="d", start=at(12), end=at(13), energy_kwh=9)
    story.tell(at(7), "vans", "operator", DepotPlan(trips=[trip], charges=[charge], unserved={}))
    story.turn(at(7), "operator")
    assert concerns(story.at(at(10))) == []  # No charger is real.
    state = ChargerState(charger_id="wall", condition="idle", reason="it is free", limit_kw=11)
    story.tell(at(7), "gate", None, ChargerStates(site="vans", headroom_kw=20, chargers=[state]))
    assert concerns(story.at(at(8.2))) == []
    assert concerns(story.at(at(10))) == [("not_plugged_in", "van-1")]
    plugged = EndDeviceEvent(kind="plugged", time=at(10), max_power_kw=7, charger_id="wall", session_id="s")
    story.tell(at(10), "gate", "vans", EndDeviceEvents(events=[plugged]))
    story.turn(at(10), "vans")
    assert concerns(story.at(at(10))) == []


@pytest.fixture
def late_van(story):
    """It has no card, and comes an hour into a charge that fills the time before its route."""
    charge = Charge(vehicle_id="van-1", plug_id="wall", start=at(9), end=at(12), power_kw=10)
    trip = Trip(route_id="noon", vehicle_id="van-1", driver_id="d", start=at(12), end=at(13), energy_kwh=30)
    story.tell(at(7), "vans", "operator", DepotPlan(trips=[trip], charges=[charge], unserved={}))
    plugged = EndDeviceEvent(kind="plugged", time=at(10), max_power_kw=11, charger_id="wall", session_id="s")
    story.tell(at(10), "gate", "vans", EndDeviceEvents(events=[plugged]))
    state = ChargerState(charger_id="wall", condition="charging", reason="it charges", limit_kw=11)
    story.tell(at(10), "gate", None, ChargerStates(site="vans", headroom_kw=20, chargers=[state]))
    story.turn(at(10), "operator", "vans")
    return story


def test_a_real_van_that_is_plugged_in_and_will_be_short_is_flagged_until_its_route_moves(late_van):
    (concern,) = attention(late_van.at(at(10))).concerns
    assert concern.title == "van-1 will not be ready"
    assert concern.detail.startswith("It leaves on noon at 12:00, at least 8.0 kWh short of the 30.0 kWh")
    (found,) = explain(late_van.at(at(10)), "wall")
    assert found.cause == "plan" and found.answer.endswith("at least 8.0 kWh short of the plan.")

    diary = late_van.plant.depots["vans"]
    later = diary.trips[0].model_copy(update={"start": at(13), "end": at(14)})
    rest = diary.charges[0].model_copy(update={"start": at(10)})
    late_van.tell(at(10), "vans", "operator", DepotPlan(trips=[later], charges=[rest], unserved={}))
    assert concerns(late_van.at(at(10))) == []
    (shown,) = chargers(late_van.at(at(10)), "wall").chargers
    assert (shown.session.wanted_kwh, shown.session.departure) == (30, at(13))


@pytest.mark.parametrize(("soc_percent", "kinds"), [(100, []), (60, ["will_miss_departure", "left_short"])])
def test_a_real_van_that_draws_nothing_is_flagged_unless_it_says_it_is_full(late_van, soc_percent, kinds):
    ids = {"charger_id": "wall", "session_id": "s"}
    state = ChargerState(condition="not_drawing", reason="so", limit_kw=11, soc_percent=soc_percent, **ids)
    late_van.tell(at(10), "gate", None, ChargerStates(site="vans", headroom_kw=20, chargers=[state]))
    flagged = concerns(late_van.at(at(10)))
    left = EndDeviceEvent(kind="unplugged", time=at(12), **ids)
    late_van.tell(at(12), "gate", "vans", EndDeviceEvents(events=[left]))
    assert [kind for kind, _ in flagged + concerns(late_van.at(at(12)))] == kinds


def plan_for_van_1(story, *trips_kwh):
    """It is full by noon, has 36 kWh above its reserve, and charges 9 kWh between trips."""
    ids = {"vehicle_id": "van-1", "driver_id": "d"}
    trips = [
        Trip(route_id=f"r{n}", start=at(12 + 2 * n), end=at(13 + 2 * n), energy_kwh=kwh, **ids)
        for n, kwh in enumerate(trips_kwh)
    ]
    charges = [
        Charge(vehicle_id="van-1", plug_id="wall", start=at(start_h), end=at(end_h), power_kw=10)
        for start_h, end_h in ((9, 12), (13, 14))
    ]
    story.tell(at(7), "vans", "operator", DepotPlan(trips=trips, charges=charges, unserved={}))


def at_the_wall(story, start_h, end_h=None, kwh=0, card=None):
    """Returns the kinds of concern about vans, once it has come or, with an end, gone."""
    ids = {"charger_id": "wall", "session_id": f"from-{start_h}"}
    came = EndDeviceEvent(kind="plugged", time=at(start_h), max_power_kw=11, vehicle_id=card, **ids)
    story.tell(at(start_h), "gate", "vans", EndDeviceEvents(events=[came]))
    if end_h:
        reading = IntervalReading(start=at(start_h), end=at(end_h), power_kw=kwh / (end_h - start_h), **ids)
        story.tell(at(end_h), "gate", "vans", MeterReadings(readings=[reading]))
        left = EndDeviceEvent(kind="unplugged", time=at(end_h), **ids)
        story.tell(at(end_h), "gate", "vans", EndDeviceEvents(events=[left]))
    story.turn(at(end_h or start_h), "operator", "vans")
    return [kind for kind, _ in concerns(story.at(at(end_h or start_h)))]


@pytest.mark.parametrize(
    ("trips_kwh", "kinds"), [([28], []), ([30], ["will_miss_departure"]), ([20, 19], ["will_miss_departure"])]
)
def test_a_real_van_8_kwh_short_of_the_plan_is_flagged_only_if_its_routes_need_them(story, trips_kwh, kinds):
    plan_for_van_1(story, *trips_kwh)
    assert at_the_wall(story, 10) == kinds


@pytest.mark.parametrize(("first_kwh", "kinds"), [(30, []), (25, ["will_miss_departure"])])
def test_what_a_real_van_missed_before_its_last_route_is_not_spared_again(story, first_kwh, kinds):
    plan_for_van_1(story, 20, 19)
    assert at_the_wall(story, 9, 12, first_kwh) == []
    assert at_the_wall(story, 13.5) == kinds


@pytest.mark.parametrize(("card", "kinds"), [("van-1", []), (None, ["will_miss_departure", "left_short"])])
def test_a_real_van_that_is_plugged_in_again_keeps_what_it_got_if_a_card_names_it(story, card, kinds):
    plan_for_van_1(story, 36)
    at_the_wall(story, 9, 11, 20, card)
    assert at_the_wall(story, 11.05, card=card) == kinds


def test_a_guest_at_a_real_plug_is_not_taken_for_the_next_van(story):
    plan_for_van_1(story, 36)
    stay = {"start": at(8), "end": at(8.75)}
    ids = {"request_id": "g", "customer": "ev", "vehicle_id": "ev", "connector": "ccs2"}
    request = ChargingRequest(energy_kwh=3, max_power_kw=4, **ids, **stay)
    slot = Slot(request=request, owner="vans", plug_id="wall", profile=[Stretch(power_kw=4, **stay)], **stay)
    story.tell(at(7), "grid", "operator", ChargingSlots(slots=[slot]))
    assert at_the_wall(story, 8, 8.75, 3) == []


def test_a_planned_vans_form_moves_its_route_until_the_plan_lets_it_go(late_van):
    html = why_page(late_van.at(at(10)), "wall", None)
    assert 'name="route_id" value="noon"' in html and "energy_kwh" not in html
    late_van.tell(at(10), "vans", "operator", DepotPlan(trips=[], charges=[], unserved={}))
    assert "energy_kwh" in why_page(late_van.at(at(10)), "wall", None)
    assert chargers(late_van.at(at(10)), "wall").chargers[0].session.wanted_kwh is None


def test_a_replaced_or_lifted_restriction_is_shown_for_the_time_that_it_held(story):
    for hour, limit_kw in ((8, 50), (9, 20), (9.5, 20)):
        cap = Restriction(restriction_id="storm", start=at(8), end=at(12), limit_kw=limit_kw)
        story.tell(at(hour), "operator", "evpp", Restrictions(imposed=[cap]))
    story.tell(at(10), "operator", "evpp", Restrictions(lifted=["storm"]))
    grid = grid_day(story.at(at(11)))
    assert grid.restriction_kw[31:41] == [None, 50, 50, 50, 50, 20, 20, 20, 20, None]
    assert [(cap.start, cap.end) for cap in grid.restrictions] == [(at(9), at(10)), (at(8), at(9))]


def test_an_event_names_the_day_of_a_time_that_is_not_its_own(story):
    restrict(story, 8, 38, 5)
    assert story.plant.news[0][1] == "the grid restricts the plant to 20 kW from 08:00 to 14:00 on 3 Jun"


def test_a_real_car_that_takes_less_than_its_plug_gives_is_flagged_at_once(story):
    booking = Booking(charger_id="wall", departure=at(12), energy_kwh=20)
    story.tell(at(7), "operator", "office", Bookings(bookings=[booking]))
    plugged = EndDeviceEvent(kind="plugged", time=at(8), max_power_kw=11, charger_id="wall", session_id="s")
    story.tell(at(8), "gate", "office", EndDeviceEvents(events=[plugged]))
    story.turn(at(8), "office")
    assert concerns(story.at(at(8))) == []
    state = ChargerState(charger_id="wall", condition="charging", reason="so", limit_kw=11, takes_kw=3.5)
    story.tell(at(8), "gate", None, ChargerStates(site="office", headroom_kw=20, chargers=[state]))
    assert "at least 6.0 kWh short of 20.0 kWh" in attention(story.at(at(8))).concerns[0].detail
