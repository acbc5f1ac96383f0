from collections import defaultdict
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargers import live_scenario
from fleetvpp.agents.aggregator.role import Aggregator
from fleetvpp.agents.recorder.summary import peak_kw
from fleetvpp.deploy.local.hosting import make_role
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.optimizers.charging.discharging import discharge_kw
from fleetvpp.optimizers.charging.problem import NEWCOMER, Problem, Steps
from fleetvpp.optimizers.forecasting.flexibility import Flexibility, flexibility_of, store_of
from fleetvpp.protocol.messages.actions import Action
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import (
    DischargeAnswer,
    DischargeRequest,
    FlexibilityForecast,
    SessionHistory,
)
from fleetvpp.protocol.messages.market import (
    EnergyBid,
    EnergyBidPoint,
    MarketSettlement,
    Settlement,
    TradeOrder,
    TradeOrders,
    Trades,
)
from fleetvpp.protocol.messages.outside import DayAheadPrices
from fleetvpp.protocol.quarters import HOUR, QUARTER
from fleetvpp.protocol.scenario.markets import DischargeConfig, SimulatedCurves
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.chargers import Chargers
from fleetvpp.simulator.curve_market import CurveMarket
from plant import MARKETS, copy_markets, play
from scheduling import car, cars_of
from support import SMALL, at, session, site_of, tell, written

NO_UTILITY = ("sbvpp.utility", "simulator.regulation")


def assert_no_driver_paid_for_it(run, booked_kwh=None):
    """From the readings alone. Returns the number of sessions that discharged."""
    ledger, lenders = run.ledger, 0
    for owner in ledger.scenario.market_companies:
        config, by_session = ledger.scenario.sbvpp[owner], defaultdict(list)
        assert peak_kw(ledger.readings[owner]) <= config.limit_kw + 1e-6
        for reading in ledger.readings[owner]:
            by_session[reading.session_id].append(reading)
        for session_id, readings in by_session.items():
            if all(reading.power_kw > 0 for reading in readings):
                continue
            stay, terms, lenders = ledger.sessions[owner, session_id], config.discharge, lenders + 1
            gains = np.array(
                [r.power_kw * r.hours / (1 if r.power_kw > 0 else terms.round_trip) for r in readings]
            )
            need_kwh = (booked_kwh or {}).get(session_id, stay.energy_kwh)
            assert terms.allows(stay)
            assert (stay.energy_kwh - np.cumsum(gains))[gains < 0].max() <= terms.depth_kwh + 1e-6
            if stay.departure <= ledger.scenario.ends_at:
                assert gains.sum() == pytest.approx(need_kwh, abs=0.01)
    assert run.summary["sessions"]["left_short"] == 0
    return lenders


def test_the_market_clears_by_price_and_energy_and_keeps_its_gates():
    scenario, day, market = load_setup(MARKETS).scenario, date(2026, 6, 2), CurveMarket()
    prices = DayAheadPrices(time=at(-12), day=day, prices_per_mwh=[-10.0] * 4 + [50.0] * 92)
    assert len(market.publish(prices, SimulatedCurves(spread_per_mwh=0), scenario)) == 8
    wishes = [(-2, 150, None), (0, 250, None), (1, 250, 54), (2, 250, 49), (3, 100, 54), (4, 9999, None)]
    points = [EnergyBidPoint(time=at(hour), power_kw=kw, price_per_mwh=price) for hour, kw, price in wishes]
    schedule = market.clear(day, EnergyBid(day=day, max_price_per_mwh=4000, points=points), scenario)
    cleared = {point.time: (point.power_kw, point.price_per_mwh) for point in schedule.points}
    expected = [(150, -7), (250, 56), (200, 54), (0, 50), (100, 50), (9999, 65)]
    assert [cleared[point.time] for point in points] == expected

    orders = [
        TradeOrder(market=name, start=at(hour), end=at(hour + 0.25), power_kw=120)
        for name, hour in (
            ("adjustment", 5.25),
            ("adjustment", 6),
            ("balancing", 4.75),
            ("balancing", 5),
            ("sale", 5),
        )
    ]
    trades = market.fill(TradeOrders(orders=orders), at(5), scenario).trades
    assert [(t.market, t.price_per_mwh) for t in trades] == [
        ("adjustment", 57),
        ("balancing", 68),
        ("sale", 45),
    ]


@pytest.mark.parametrize(("chargers", "given_kwh"), [(["plug-*"], 4), (["other-*"], 0), (None, 0)])
def test_a_simulated_car_gives_only_what_it_allows_and_takes_the_losses_back(chargers, given_kwh):
    world, terms = Chargers(), chargers and DischargeConfig(chargers=chargers, depth_kwh=8, round_trip=0.8)
    world.plug_in_session(session("a", 0, 9, 3), terms)
    profile = [Stretch(start=at(0), end=at(4), power_kw=-50), Stretch(start=at(4), end=at(9), power_kw=7)]
    world.obey(EndDeviceControl(charger_id="plug-a", profile=profile), at(0))
    world.let_leave(at(9))
    assert energy_of(clip(world.readings, until=at(4))) == pytest.approx(-given_kwh)
    assert energy_of(clip(world.readings, since=at(4))) == pytest.approx(3 + given_kwh / 0.8)
    assert all(abs(reading.power_kw) == 7 for reading in world.readings)


def test_a_day_is_settled_again_when_its_meters_report_late():
    def readings(start_h, end_h):
        ids = {"charger_id": "plug", "session_id": "car"}
        return MeterReadings(readings=[IntervalReading(**ids, start=at(start_h), end=at(end_h), power_kw=4)])

    aggregator = Aggregator(load_setup(MARKETS).scenario)
    tell(aggregator, at(20), "carsharing", readings(19, 20))
    assert [note.energy_kwh for note in written(aggregator.turn(at(22), may_wake=True), Settlement)] == [4]
    notes = tell(aggregator, at(23), "carsharing", readings(21, 22.5))
    assert [(note.day, note.energy_kwh) for note in written(notes, Settlement)] == [(date(2026, 6, 2), 8)]
    assert written(notes, MarketSettlement)[0].markets["deviation"]["energy_kwh"] == 8
    assert not written(tell(aggregator, at(23.5), "carsharing", readings(22.5, 23)), Settlement)


@pytest.mark.parametrize(("limit_kw", "backlog_kwh"), [(50, 56), (30, 56), (6, 6 * 6.75)])
def test_a_site_with_real_chargers_forecasts_the_waiting_that_its_limit_allows(
    tmp_path, limit_kw, backlog_kwh
):
    scenario = live_scenario(plant="aggregator.bidding = {}")
    scenario.start, scenario.sbvpp["yard"].limit_kw = date(2026, 6, 2), limit_kw
    site = make_role("yard", Setup.model_construct(scenario=scenario), tmp_path)
    nights = [
        session(f"{day}-{n}", 18 - 24 * day, 30 - 24 * day, 14) for day in range(1, 14) for n in range(4)
    ]
    nights = [night.model_copy(update={"charger_id": f"{n % 6}"}) for n, night in enumerate(nights)]
    sent = tell(site, at(10), "operator", SessionHistory(sessions=nights, until=at(10)))
    points = {point.time: point for point in written(sent, FlexibilityForecast, "aggregator")[-1].points}
    assert points[at(19)].on_arrival_kwh == 4 * 1.75
    assert points[at(23)].most_backlog_kwh == backlog_kwh
    assert type(site.state).model_validate_json(site.state.model_dump_json()) == site.state


def test_one_cars_flexibility():
    car = flexibility_of(np.array([[0.25, 2.25, 2.0, 4.0, 3.0]]), 1.0)
    assert car.on_arrival_kwh.tolist() == [0, 1, 1, 0, 0, 0, 0, 0, 0]
    assert car.most_backlog_kwh.tolist() == [0, 1, 2, 2, 2, 2, 2, 1, 0]
    assert car.most_lent_kwh.tolist() == [0, 1, 1, 1, 1, 0, 0, 0, 0]


@given(st.integers(0, 10_000))
def test_the_store_can_be_kept_from_wherever_the_fleet_is(seed):
    rng = np.random.default_rng(seed)
    hours = Flexibility(*rng.uniform(0, 100, (5, 12)) * rng.integers(0, 2, (5, 12)))
    limit, bought, offered = rng.uniform(0, 150, (3, 12)) * rng.integers(0, 2, (3, 12))
    store = store_of(hours, 0.6, limit, bought, offered, rng.uniform(0, 300), 0.85)
    low = high = store.first_backlog_kwh
    for hour in range(12):
        low = max(
            low + store.needed_kwh[hour] - min(store.rate_kwh[hour], offered[hour]),
            store.least_backlog_kwh[hour],
        )
        high = min(high + store.needed_kwh[hour], store.most_backlog_kwh[hour])
        assert -1e-9 <= low <= high + 1e-9


def test_cars_discharge_only_what_can_be_refilled_under_the_limit():
    def given_kw(limit_kw, newcomers_kw=0.0):
        stays = [(0, 1.5), (0, 1.5), (0, 0.5), (9, 9), (0, 9)]
        cars = cars_of(*(car(kwh, hours, 8, min_kw=1, claim_kwh=8, round_trip=0.8) for kwh, hours in stays))
        newcomers = np.array([(900, 900 + 9 * 3600, 9 * newcomers_kw, 0, 9)], NEWCOMER)
        problem = Problem(0, cars, Steps(np.array([0, 900]), np.array([40, limit_kw])), newcomers=newcomers)
        return discharge_kw(problem, np.array([10, 10, 10, 10, 0.0]), 900, 100).tolist()

    assert given_kw(40) == [8, 8, 0, 3.2, 0]
    assert 0 < sum(given_kw(2)) < 12
    assert sum(given_kw(30, newcomers_kw=30)) == 0


@pytest.mark.slow
def test_operators_and_lost_answers_cost_no_driver_energy(tmp_path):
    """Each order is given a second into a car's discharge. The market answers nothing after 20:00."""
    hurried, booked_kwh = [], {}

    def react(message):
        controls = message.payload.controls if isinstance(message.payload, EndDeviceControls) else []
        giving = next((c for c in controls if c.profile and c.profile[0].power_kw < 0), None)
        if giving is None or message.header.timestamp >= at(21):
            return None
        hurried.append((giving.session_id, message.header.timestamp))
        if len(hurried) % 2:
            return Action.of("carsharing", ChargeNow(charger_ids=[giving.charger_id]))
        booked_kwh[giving.session_id] = 20
        booking = Booking(
            charger_id=giving.charger_id, departure=message.header.timestamp + 4 * HOUR, energy_kwh=20
        )
        return Action.of("carsharing", Bookings(bookings=[booking]))

    path = copy_markets(
        tmp_path,
        ("= 300", "= 120"),
        ("wear_per_mwh = 25", "wear_per_mwh = 0"),
        ("offer_reserve = false", ""),
        ("scenario_days = 7", "scenario_days = 1"),
        without=NO_UTILITY,
    )
    run = play(path, lambda m: isinstance(m.payload, Trades) and m.header.timestamp > at(18), react, 50)
    assert assert_no_driver_paid_for_it(run, booked_kwh) >= len(hurried) >= 4
    for session_id, since in hurried:
        own = (r for r in run.ledger.readings["carsharing"] if r.session_id == session_id)
        assert all(r.power_kw > 0 for r in clip(own, since + QUARTER / 900))


@pytest.mark.slow
@pytest.mark.parametrize(
    "order",
    [
        ChargeNow(charger_ids=["plug-car"]),
        Bookings(bookings=[Booking(charger_id="plug-car", departure=at(19))]),
    ],
)
def test_an_order_keeps_a_full_car_from_discharging(order):
    def given_kw(*orders):
        scenario, car = load_setup(SMALL).scenario, session("car", 8, 20, 1.75)
        scenario.sbvpp["office"].discharge = DischargeConfig(depth_kwh=10)
        site = site_of("office", scenario)
        ids = {"charger_id": "plug-car", "session_id": "car"}
        plugged = EndDeviceEvent(kind="plugged", time=at(8), need=car, **ids)
        history = SessionHistory(sessions=[session("old", -40, -30, 7)], until=at(0))
        tell(site, at(0), "simulator", history)  # Without it, all of the connection is kept for newcomers.
        tell(site, at(8), "simulator", EndDeviceEvents(events=[plugged]))
        reading = IntervalReading(start=at(8), end=at(8.25), power_kw=7, **ids)
        tell(site, at(8.25), "simulator", MeterReadings(readings=[reading]))
        tell(site, at(8.5), "simulator", *orders)
        sent = tell(site, at(9), "aggregator", DischargeRequest(time=at(9), power_kw=5))
        return [answer.power_kw for answer in written(sent, DischargeAnswer)]

    assert given_kw()[0] > 0
    assert given_kw(order) == [0]
