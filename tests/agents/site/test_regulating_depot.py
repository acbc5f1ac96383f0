import re
from collections import Counter
from datetime import date, datetime
from itertools import islice, pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fleetvpp.agents.recorder.summary import peak_kw
from fleetvpp.agents.site.fleet.parking import depot_split, parked_periods
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import EndDeviceControls, clip
from fleetvpp.protocol.messages.market import MarketSettlement, RegulationBid
from fleetvpp.protocol.messages.planning import Records, VehicleReports
from fleetvpp.protocol.scenario.markets import SimulatedRegulation
from fleetvpp.simulator.regulation_market import regulation_calls
from fleetvpp.tables.errors import InputError
from plant import MARKETS, copy_markets, play
from support import at, rows

NO_CARSHARING = ("sbvpp.carsharing", "simulator.fleets", "aggregator.bidding")
TROUBLE = """
step_minutes = 15
call_ratio = 0.3

[[simulator.restrictions]]
announced = 2026-06-02T13:00:00
start = 2026-06-02T14:00:00
end = 2026-06-02T17:00:00
limit_kw = 30

[[simulator.incidents]]
company = "utility"
announced = 2026-06-02T03:07:00
unavailable = [{ resource_id = "two-way-1", start = 2026-06-02T03:07:00, end = 2026-06-02T05:00:00 }]
"""


def local(clock):
    return datetime.fromisoformat(f"2026-06-02T{clock}+02:00")


def battery_levels(run):
    """Each vehicle's level from the meters alone, as long as it has not driven."""
    depot, metered = run.ledger.setup.depots["utility"], run.ledger.readings["utility"]
    left = {}
    for report in reversed(run.ledger.vehicle_reports["utility"]):
        left[report.vehicle_id] = report.time
    for van in depot.vehicles:
        own = clip(
            (r for r in metered if r.session_id.startswith(f"{van.vehicle_id}@")),
            None,
            left.get(van.vehicle_id),
        )
        gains = [r.power_kw * r.hours * (0.92 if r.power_kw > 0 else 1 / 0.92) for r in own]
        yield van, van.initial_kwh + np.cumsum([0, *gains])


def assert_drivers_came_first(run, folder):
    parked = {(row["vehicle_id"], datetime.fromisoformat(row["time"])) for row in rows(folder / "parked.csv")}
    away = {}
    for report in (r for message in run.sent(VehicleReports) for r in message.payload.reports):
        if report.event == "departed":
            away[report.vehicle_id] = report.time
        else:
            assert report.event == "returned"
            since = away.pop(report.vehicle_id)
            assert not [t for van, t in parked if van == report.vehicle_id and since <= t < report.time]
    for van, levels in battery_levels(run):
        assert van.reserve_kwh - 1e-6 <= levels.min() and levels.max() <= van.battery_kwh + 1e-6
    handed_back = [
        record
        for message in run.sent(Records, "utility")
        for record in message.payload.records
        if record.entity == "regulation" and "battery_kwh" in record.actual
    ]
    assert handed_back
    assert all(r.actual["battery_kwh"] >= r.planned["battery_kwh"] - 0.01 for r in handed_back)
    assert peak_kw(run.ledger.readings["utility"]) <= run.ledger.scenario.sbvpp["utility"].limit_kw + 1e-6


@pytest.mark.slow
def test_a_restriction_and_a_broken_plug_come_before_the_signal(tmp_path):
    run = play(copy_markets(tmp_path, without=NO_CARSHARING, more=TROUBLE), restart_every=23)
    assert_drivers_came_first(run, tmp_path)
    assert run.summary["restrictions"][0]["peak_kw"] <= 30
    at_broken = [r for r in run.ledger.readings["utility"] if r.charger_id == "two-way-1"]
    assert not clip(at_broken, local("03:07"), local("05:00"))
    assert clip(at_broken, local("05:00"), local("08:00"))

    parked = Counter(row["time"][11:16] for row in rows(tmp_path / "parked.csv"))
    assert [parked[clock] for clock in ("01:00", "04:00", "12:00", "20:00")] == [5, 4, 5, 4]
    offer = {point.time: point.capacity_kw for point in run.sent(RegulationBid)[0].payload.points}
    assert offer[local("12:00")] == 5 * 20 * 0.95 and local("00:00") not in offer

    account = run.summary["regulation"]["utility"]
    assert account["paid_kw_h"] < account["awarded_kw_h"] - 3 * 40
    assert 0 < account["imbalance_kwh"] < 0.2 * (account["up_kwh"] + account["down_kwh"])
    assert run.sent(MarketSettlement)[0].payload.regulation["utility"] == pytest.approx(account, abs=1e-3)


@pytest.mark.slow
def test_vehicles_are_refilled_though_the_depot_falls_silent(tmp_path):
    def lost(message):
        is_control = isinstance(message.payload, EndDeviceControls)
        return is_control and local("12:00") < message.header.timestamp < local("16:00")

    path = copy_markets(tmp_path, without=NO_CARSHARING, more="step_minutes = 15")
    run = play(path, lost)
    assert_drivers_came_first(run, tmp_path)
    assert run.summary["depots"]["utility"]["unserved"] == {}
    silent = clip(run.ledger.readings["utility"], local("12:15"), local("16:00"))
    assert min(r.start for r in silent if r.charger_id == "two-way-5") == local("15:30")
    assert not [r for r in silent if r.power_kw < 0]


@pytest.mark.parametrize("step_minutes", [1, 5, 15])
def test_the_signal_has_its_ratio_and_moves_no_energy(step_minutes):
    config = SimulatedRegulation(capacity_per_mwh=1, step_minutes=step_minutes)
    shares = np.array([call.share for call in islice(regulation_calls(config, at(0), 1), 6000)])
    assert shares.clip(0).mean() == pytest.approx(0.1, rel=0.08)
    assert np.abs(np.cumsum(shares) * step_minutes / 60).max() < 0.4


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_periods_cover_a_day_on_which_the_clocks_change(tmp_path, day, hours):
    shifts = [(f'start = "{hour:02}:00"', f'start = "{hour + 2:02}:30"') for hour in (0, 8, 16)]
    setup = load_setup(copy_markets(tmp_path, *shifts))
    split = depot_split(setup.scenario.sbvpp["utility"].regulation, setup.depots["utility"], 200)
    spans = list(parked_periods(split, day, ZoneInfo("Europe/Madrid")))
    assert all(before[1] == after[0] for before, after in pairwise(spans))
    assert (len(spans), (spans[-1][1] - spans[0][0]).total_seconds() / 3600) == (4, hours)


def test_the_working_vehicles_keep_power_and_a_plug():
    setup = load_setup(MARKETS)
    config, depot = setup.scenario.sbvpp["utility"].regulation, setup.depots["utility"]
    assert [part.parked for part in depot_split(config, depot, 200).periods] == [5, 5, 4]
    assert [part.parked for part in depot_split(config, depot, 70).periods] == [2, 2, 2]
    depot.plugs, config.plugs = depot.plugs[:4], config.plugs[:4]
    assert [part.parked for part in depot_split(config, depot, 200).periods] == [3, 3, 3]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"two-way-6"', '"two-way-7"', "regulation.plugs: 'two-way-7' is not one of the depot's plugs"),
        ("requests = 10", "requests = 40", "regulation.periods[2], 08:00 to 16:00: the queue is unstable"),
        ("hours = 8, requests = 4", "hours = 7.9, requests = 4", "start and end on a quarter-hour"),
        ("limit_kw = 200", "limit_kw = 30", "regulation.plugs: no vehicle can be parked"),
        ('depot = "utility"', "", "only a company with a depot"),
        ('control = "power"', "", 'aggregator.control must be "power"'),
        ("limit_kw = 800", 'limit_kw = 800\ndepartures = "learned"', "a guessed need is not safe"),
    ],
)
def test_a_section_that_does_not_fit_is_refused(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=rf"scenario\.toml.*{re.escape(cause)}"):
        load_setup(copy_markets(tmp_path, (old, new)))


def test_real_chargers_may_not_discharge(tmp_path):
    live = ("days = 1 ", 'clock = "wall"\nsimulator.enabled = false\n#')
    with pytest.raises(InputError, match=r"scenario\.toml.*its chargers are real, and only simulated ones"):
        load_setup(copy_markets(tmp_path, live, without=("simulator",)))
