"""The operator and a rental company, each told its mail by hand."""

import json
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fleetvpp.agents.community import operator as operator_module
from fleetvpp.agents.community.operator import CommunityOperator
from fleetvpp.agents.community.run_results import CommunityLedger
from fleetvpp.agents.grid.evpp import Evpp
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import HandlingError
from fleetvpp.agents.site.role import Site
from fleetvpp.deploy.local.hosting import make_role
from fleetvpp.deploy.local.setup_share import share_of
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.community import (
    CommunityClearing,
    CommunitySettlement,
    MemberDay,
    MemberDayReceipt,
    MemberPlan,
    MemberReadings,
    MemberStatement,
)
from fleetvpp.protocol.messages.devices import (
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.grid import (
    DERGroupForecasts,
    GridLimits,
    LoadBlock,
    Restriction,
    Restrictions,
)
from fleetvpp.protocol.messages.planning import DepotPlan
from fleetvpp.protocol.scenario.levels import AggregatorConfig
from fleetvpp.protocol.scenario.markets import BiddingConfig, DischargeConfig
from support import FIXTURES, ROOT, rows, tell, written

DAY = date(2026, 6, 2)


def at(hours):
    return datetime(2026, 6, 2, tzinfo=ZoneInfo("Europe/Rome")) + timedelta(hours=hours)


@pytest.fixture(scope="module")
def setup():
    return load_setup(FIXTURES / "community-v1")


def day_of(day=DAY, **devices):
    return MemberDay(day=day, member={"name": "anyone"} | devices)


def reading(start_h, end_h, kw):
    return MemberReadings(readings=[Stretch(start=at(start_h), end=at(end_h), power_kw=kw)])


def cleared_operator(setup):
    """Homes draw 3 kW and the school feeds in 2 kW. The bakery errs, and the rentals are silent."""
    operator = CommunityOperator(share_of(setup, "community"))
    tell(operator, at(-9), "homes", day_of(loads=[{"kw": 9}]), day_of(loads=[{"kw": 3}]))
    tell(operator, at(-9), "school", day_of(generators=[{"kw": 2}]))
    (receipt,) = written(tell(operator, at(-9), "bakery", day_of(loads=[{"kw": [1, 2]}])), MemberDayReceipt)
    assert "loads[1].kw: it has 2 numbers" in receipt.refusal
    return operator, operator.turn(at(-6), may_wake=True)


def test_the_day_clears_at_the_gate_without_the_faulty_and_the_silent(setup):
    operator, out = cleared_operator(setup)
    (clearing,) = written(out, CommunityClearing)
    assert set(clearing.left_out) == {"rentals", "bakery"} and "refused" in clearing.left_out["bakery"]
    (plan,) = written(out, MemberPlan, to="homes")
    assert (plan.schedule.name, plan.schedule.net_kw, plan.schedule.community_kw) == (
        "homes",
        [3] * 48,
        [2] * 48,
    )
    late = tell(operator, at(-5), "homes", day_of(loads=[{"kw": 1}]))
    assert "closed at 18:00" in written(late, MemberDayReceipt)[0].refusal and written(late, MemberPlan) == [
        plan
    ]
    assert (
        "not a day of"
        in written(tell(operator, at(-5), "homes", day_of(date(2030, 1, 1))), MemberDayReceipt)[0].refusal
    )


def test_missing_readings_are_taken_as_planned_and_late_ones_revise_the_statement(setup):
    operator, _ = cleared_operator(setup)
    tell(operator, at(23), "homes", reading(0, 20, 3))
    operator.state = type(operator.state).model_validate_json(
        operator.state.model_dump_json(exclude_none=True)
    )
    first = written(
        tell(operator, at(24), "school", reading(0, 24, -2)) + operator.turn(at(24), may_wake=True),
        CommunitySettlement,
    )[-1]
    assert [(s.deviation_cents, s.remark) for s in first.statements[:2]] == [
        (0, "4 h without readings are taken as planned"),
        (0, ""),
    ]

    out = tell(operator, at(30), "homes", reading(19, 24, 9), reading(19, 23, 3))
    (revised,) = written(out, MemberStatement)
    import_per_kwh = setup.community_days[0].prices.import_per_kwh[-1]
    assert (revised.revision, revised.statement.name, revised.statement.deviation_kwh) == (2, "homes", 6)
    assert revised.statement.deviation_cents == round(100 * 6 * (import_per_kwh + 0.5))
    assert not written(tell(operator, at(31), "homes", reading(23, 24, 9)), CommunitySettlement)
    with pytest.raises(HandlingError, match="no day that was cleared"):
        tell(operator, at(31), "homes", reading(-48, -47, 1))


def test_a_day_that_defeats_the_solver_costs_only_its_member(setup, monkeypatch):
    def fragile(prices, members, *rest, sound=operator_module.clear_day):
        if any(member.name == "school" for member in members):
            raise ArithmeticError
        return sound(prices, members, *rest)

    monkeypatch.setattr(operator_module, "clear_day", fragile)
    _, out = cleared_operator(setup)
    assert [plan.schedule.name for plan in written(out, MemberPlan)] == ["homes"]
    assert "solver" in written(out, CommunityClearing)[0].left_out["school"]


def planned_alone(setup):
    site = Site("rentals", share_of(setup, "rentals"))
    (submitted,) = written(site.turn(at(-7), may_wake=True), MemberDay)
    assert submitted.member.charging_limit_kw == [33]
    out = site.turn(at(-0.25), may_wake=True)
    return site, out, planned(site)


def plugged_for_first_charge(site):
    """The car whose charge comes first is plugged in for it. Returns it, and what it is ordered."""
    time, car = min((plan[0].start, car) for car, plan in planned(site).items() if plan)
    event = EndDeviceEvent(kind="plugged", time=time, charger_id=car, session_id=car, vehicle_id=car)
    return car, ordered(tell(site, time, "simulator", EndDeviceEvents(events=[event])))[car]


def ordered(out):
    return {control.charger_id: control.profile for control in written(out, EndDeviceControls)[0].controls}


def planned(site):
    return {key: car.plan for key, car in site.state.rentals.cars.items()}


def test_a_company_that_hears_nothing_from_the_operator_still_charges_its_cars(setup):
    site, out, profiles = planned_alone(setup)
    trips = written(out, DepotPlan)[0].trips
    assert len(trips) == 6
    assert sum(map(energy_of, profiles.values())) == pytest.approx(160 / 0.9, abs=0.01)
    car, profile = plugged_for_first_charge(site)
    leaves = min(trip.start for trip in trips if trip.vehicle_id == car and trip.start > profile[0].start)
    assert profile == clip(profiles[car], until=leaves)


def test_a_restriction_is_kept_and_the_energy_is_made_up(setup):
    site, _, profiles = planned_alone(setup)
    assert sum(energy_of(clip(profile, at(12), at(16))) for profile in profiles.values()) > 40
    limit = PowerLimit(start=at(12), end=at(16), limit_kw=2)
    tell(site, at(0), "distributor", GridLimits(limits={"rentals": [limit]}))
    profiles = planned(site)
    for quarter in range(96):
        kw = 4 * sum(
            energy_of(clip(profile, at(quarter / 4), at(quarter / 4 + 0.25))) for profile in profiles.values()
        )
        assert kw <= (2 if 48 <= quarter < 64 else 33) + 1e-6
    assert sum(map(energy_of, profiles.values())) == pytest.approx(160 / 0.9, abs=0.01)


def test_a_charger_that_delivers_nothing_is_noticed_and_ordered_again(setup):
    site, _, before = planned_alone(setup)
    car, profile = plugged_for_first_charge(site)
    while (now := site.state.wake_at) <= profile[0].start:
        site.turn(now, may_wake=True)
    assert now <= profile[0].start + timedelta(minutes=15)
    site.turn(now, may_wake=True)
    assert energy_of(planned(site)[car]) > energy_of(clip(before[car], since=now)) + 0.1


def test_a_member_is_given_no_other_members_day_or_script(setup):
    own = share_of(setup, "homes")
    assert [member.name for member in own.community_days[0].members] == ["homes"]
    assert not own.scenario.community.members["bakery"].deviations
    assert not share_of(setup, "evpp").community_days


def test_version_1_messages_and_states_open_whole_and_carry_on(setup):
    folder = FIXTURES / "community-v1"
    for line in (folder / "messages.jsonl").read_bytes().splitlines():
        stored = json.loads(line)["payload"]
        assert decode(line).payload.model_dump(mode="json", exclude_unset=True) == stored
    operator, site = CommunityOperator(setup), Site("rentals", setup)
    for role, name in ((operator, "operator-state.json"), (site, "rentals-state.json")):
        role.state = type(role.state).model_validate(
            role.upgraded_state(json.loads((folder / name).read_bytes()))
        )
    (settlement,) = written(operator.turn(at(24), may_wake=True), CommunitySettlement)
    assert [statement.deviation_kwh for statement in settlement.statements] == [20, 0, 0, 0]
    assert written(site.turn(at(24), may_wake=True), MemberReadings)


def test_a_community_keeps_its_roles_beside_a_price_maker(tmp_path):
    setup = load_setup(ROOT / "examples" / "community" / "scenario.toml")
    names = [*setup.scenario.community.roles(setup.scenario.sbvpp), *setup.scenario.rental_companies]
    plain = [type(make_role(name, setup, tmp_path)) for name in names]
    setup.scenario.aggregator = AggregatorConfig(bidding=BiddingConfig())
    assert [type(make_role(name, setup, tmp_path)) for name in names] == plain
    assert {role.__name__ for role in plain} == {"CommunityOperator", "SimulatedMember", "Site"}


def test_the_aggregator_asks_no_member_of_a_community_to_discharge():
    scenario = load_setup(ROOT / "examples" / "community" / "scenario.toml").scenario
    (member,) = scenario.rental_companies
    scenario.sbvpp[member].discharge = DischargeConfig(depth_kwh=10)
    scenario.sbvpp["shop"] = scenario.sbvpp[member].model_copy()
    assert list(scenario.sellers) == ["shop"]


def test_readings_count_though_the_operator_was_away_from_before_the_gate(setup):
    operator = CommunityOperator(share_of(setup, "community"))
    tell(operator, at(-9), "homes", day_of(loads=[{"kw": 3}]))
    (statement,) = written(tell(operator, at(25), "homes", reading(0, 24, 3)), MemberStatement, to="homes")
    energy_cost = 3 * 0.5 * sum(setup.community_days[0].prices.import_per_kwh)
    assert statement.statement.cost_cents == round(100 * energy_cost) + 3 * 50
    assert (
        statement.statement.remark == "billed alone, as the operator could not clear the day before it began"
    )


def test_a_plan_that_is_sent_again_stands_once_in_the_results(setup, tmp_path):
    operator, out = cleared_operator(setup)
    ledger = CommunityLedger(setup.scenario)
    for outgoing in out + tell(operator, at(-5), "homes", day_of()):
        ledger.take(decode(envelop("community", at(-5), outgoing, "m", 1)))
    ledger.write(tmp_path)
    meters = [row["member"] for row in rows(tmp_path / "member_plans.csv") if row["device"] == "meter"]
    assert meters == ["homes"] * 48 + ["school"] * 48


def test_a_company_claims_its_share_of_a_restriction_for_charging_that_is_still_to_come(setup):
    """The car draws a little at midnight, and the rest just before it leaves."""
    scenario, own = setup.scenario.model_copy(deep=True), share_of(setup, "rentals").model_copy(deep=True)
    prices, (rentals,) = own.community_days[0].prices, own.community_days[0].members
    prices.import_per_kwh, prices.peak_per_kw = [0.2] + [0.3] * 7 + [0.1] * 3 + [0.3] * 37, 0
    rentals.vehicles, rentals.requests = rentals.vehicles[:1], rentals.requests[:1]
    rentals.vehicles[0].initial_kwh = 18
    site = Site("rentals", own)
    site.turn(at(-7), may_wake=True)
    (forecast,) = written(site.turn(at(-0.25), may_wake=True), DERGroupForecasts)

    scenario.sbvpp["rival"] = scenario.sbvpp["rentals"].model_copy(update={"priority": 0.1})
    forecast.blocks["rival"] = [LoadBlock(start=at(4), end=at(6), energy_kwh=60, max_power_kw=30)]
    evpp, cap = Evpp(scenario), Restriction(restriction_id="r", start=at(4), end=at(5.5), limit_kw=12)
    tell(evpp, at(-0.25), "distributor", forecast)
    (shares,) = written(tell(evpp, at(4), "simulator", Restrictions(imposed=[cap])), GridLimits)
    assert [share.limit_kw for share in shares.limits["rentals"]] == pytest.approx([11] * 6, abs=0.01)
