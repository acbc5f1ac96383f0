from datetime import timedelta

import pytest

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.aggregator.role import Aggregator
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.protocol.messages.market import EnergyBid, ReserveBid, Schedule, SchedulePoint
from support import at, session, small_scenario, tell, written

GATE = at(-12)
SECOND_COMPANY = ("[aggregator]", '[sbvpp.shop]\nfeeder = "town"\nlimit_kw = 40\n\n[aggregator]')
HISTORY = SessionHistory(
    sessions=[session(f"{day}", -16 - 24 * day, -24 * day, 7) for day in range(4)], until=GATE
)


@pytest.mark.parametrize(
    ("office_s", "shop_s", "bids"),
    [
        (-3600, -3000, [(-900, 14)]),
        (-900, -899, [(-839, 14)]),
        (-600, -570, [(-510, 14)]),
        (-90, -80, [(-60, 14)]),
        (-30, 30, [(-30, 7)]),
        (30, 40, []),
    ],
)
def test_a_live_plant_bids_once_for_the_histories_that_come_before_the_gate(office_s, shop_s, bids):
    """Times are seconds from the gate. Each company needs 7 kWh a day."""
    scenario = small_scenario(('"simulated"', '"wall"'), SECOND_COMPANY)
    scenario.aggregator.baseline = "persistence"
    aggregator, made = Aggregator(scenario), []
    for second in sorted({*range(-900, 120), office_s, shop_s}):
        now = GATE + timedelta(seconds=second)
        sent = aggregator.turn(now, may_wake=True)
        if company := {office_s: "office", shop_s: "shop"}.get(second):
            sent += tell(aggregator, now, company, HISTORY)
        made += [(second, sum(p.power_kw for p in bid.points) / 4) for bid in written(sent, EnergyBid)]
        assert aggregator.state.wake_at > now
    assert made == bids


def test_a_live_plant_that_wakes_a_second_late_skips_no_reserve_offer():
    scenario = small_scenario(('"simulated"', '"wall"'))
    scenario.aggregator.baseline = "persistence"
    aggregator = Aggregator(scenario)
    tell(aggregator, at(-13), "office", HISTORY)
    aggregator.turn(scenario.first_bid_at, may_wake=True)
    points = [SchedulePoint(time=at(quarter / 4), power_kw=5, price_per_mwh=50) for quarter in range(96)]
    tell(aggregator, at(-11), "simulator", Schedule(day=scenario.start, points=points))
    offered = []
    for quarter, late_s in enumerate((0, 1, 0, 1, 1)):
        sent = aggregator.turn(at(quarter / 4) + timedelta(seconds=late_s), may_wake=True)
        offered += [point.time for bid in written(sent, ReserveBid) for point in bid.points]
    assert offered == [at(hours) for hours in (4.25, 4.5, 4.75, 5, 5.25)]


def test_a_schedule_that_is_corrected_to_nothing_leaves_nothing_bought():
    position = Position()
    for power_kw in (5, 0):
        points = [SchedulePoint(time=at(8), power_kw=power_kw, price_per_mwh=50)]
        position.take_schedule(Schedule(day=at(8).date(), points=points))
    assert position.baseline_kw == {}
