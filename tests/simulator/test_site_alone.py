"""A site with a building, and with no distributor or market party."""

from datetime import timedelta

import pytest
from consoles import Story

from fleetvpp.agents.runtime.parents import parents_of
from fleetvpp.console.actions import RefusedError, RestrictRequest
from fleetvpp.console.pages import agents, chargers, grid, market, overview
from fleetvpp.deploy.containers.broker_access import access_rules
from fleetvpp.deploy.local.setup_share import share_of
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import BuildingReadings, EndDeviceEvents, energy_of
from fleetvpp.protocol.messages.feeds import PublishedPrices
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.simulator.role import Simulator
from fleetvpp.simulator.world import World
from fleetvpp.tables.errors import InputError
from support import at, changed, fleetvpp, recorded

SCENARIO = """
version = 1
name = "alone"
start = 2026-06-02
days = 2
market.party = "none"

[sbvpp.site]
limit_kw = 60

[simulator]
history_days = 3
fleets.site.sessions = "sessions.csv"
buildings.site.file = "building.csv"
prices.file = "prices.csv"
"""
TARIFF = "[sbvpp.site.tariff]\nday_ahead = true"
HOURS = range(-72, 48)


def table(header, rows):
    return "\n".join([header, *(f"{at(hour).isoformat()},{cells}" for hour, cells in rows)])


def load(folder, *changes, building=None, more="", price_hours=HOURS):
    (folder / "sessions.csv").write_text(
        "session_id,arrival,departure,energy_kwh,max_power_kw\n"
        + "".join(f"s{h},{at(h).isoformat()},{at(h + 5).isoformat()},10,7\n" for h in (-40, 8))
    )
    usual = table("time,load_kw,solar_kw", ((hour, f"{100 + hour},{hour % 2}") for hour in HOURS))
    (folder / "building.csv").write_text(building or usual)
    (folder / "prices.csv").write_text(table("time,price_per_mwh", ((h, 200 + h) for h in price_hours)))
    (folder / "scenario.toml").write_text(changed(SCENARIO, changes) + more)
    return load_setup(folder / "scenario.toml")


def played(setup):
    """Each turn's time and messages. The simulator is restarted before every turn."""
    state, turns = Simulator(setup).state, []
    while state.wake_at <= setup.ends_at:
        simulator = Simulator(setup)
        simulator.state = World.model_validate_json(state.model_dump_json())
        turns.append(
            (state.wake_at, [o for o in simulator.turn(state.wake_at, may_wake=True) if o.destination])
        )
        state = simulator.state
    return turns


def sent(turns, noun):
    return [(time, out.payload) for time, turn in turns for out in turn if isinstance(out.payload, noun)]


def test_a_building_is_told_as_a_meter_would_tell_it(tmp_path):
    turns = played(load(tmp_path))
    assert [type(out.payload) for out in turns[0][1]] == [BuildingReadings, SessionHistory]
    assert [type(out.payload) for out in dict(turns)[at(8)]] == [BuildingReadings, EndDeviceEvents]
    reports = sent(turns, BuildingReadings)
    assert [time for time, _ in reports if time >= at(0)] == [at(q / 4) for q in range(193)]
    assert [dict(reports)[at(hour)].power_kw for hour in (-12, 0, 2.75, 3)] == [88, 100, 102, 102]
    assert all(report.readings[-1].end == time for time, report in reports)
    readings = [reading for _, report in reports for reading in report.readings]
    assert [r.start for r in readings] == [at(-72), *(r.end for r in readings[:-1])]
    assert energy_of(readings) == sum(100 + hour - hour % 2 for hour in HOURS)


def test_a_change_inside_a_quarter_hour_is_told_when_it_comes(tmp_path):
    building = table("time,load_kw", ((tenth / 10, 40 if tenth == 11 else 5) for tenth in range(480)))
    setup = load(tmp_path, building=building)
    reports = dict(sent(played(setup), BuildingReadings))
    assert [reports[at(hour)].power_kw for hour in (1, 1.1, 1.2)] == [5, 40, 5]
    assert "building.csv has only 0 of the 72 h of history." in setup.assumptions


def test_a_building_above_its_connection_is_warned_of(tmp_path):
    warning = "The building of site alone draws up to 146 kW, above its connection, 60 kW."
    assert warning in load(tmp_path).assumptions


def test_only_the_simulator_and_the_recording_get_the_buildings_file(tmp_path):
    setup = load(tmp_path)
    assert [name for name in setup.scenario.roles if share_of(setup, name).buildings] == [
        "simulator",
        "recorder",
    ]


def test_a_meters_export_is_read_with_hints_and_its_short_gap_is_bridged(tmp_path):
    rows = ((half / 2, "3000,500,x") for half in range(96) if half != 20)
    hints = '[files."building.csv"]\ncolumns = { load = "Bezug (Wh)", solar = "Dach (Wh)" }'
    setup = load(tmp_path, building=table("Zeit,Bezug (Wh),Dach (Wh),Status", rows), more=hints)
    assert {(x.load_kw, x.solar_kw) for x in setup.buildings["site"]} == {(6, 1)}
    assert sum(x.hours for x in setup.buildings["site"]) == 48
    notes = " ".join(setup.assumptions)
    assert "0.5 h are missing from building.csv" in notes and "not used: 'Status'" in notes


def test_readings_finer_than_a_minute_are_averaged(tmp_path):
    rows = ((step / 120, 10 + 4 * (step % 2)) for step in range(48 * 120))
    loads = load(tmp_path, building=table("time,load_kw", rows)).buildings["site"]
    assert {(x.end - x.start, x.load_kw) for x in loads} == {(timedelta(minutes=1), 12)}


@pytest.mark.parametrize(
    ("header", "hours", "cells", "fault"),
    [
        ("time,load_kw", range(40), "5", "no load from 2026-06-03T16:00:00.00:00 to 2026-06-04T00"),
        ("time,load_kw", [*range(9), *range(12, 48)], "5", "no load from 2026-06-02T09:.* to 2026-06-02T12"),
        ("time,kw", range(48), "5", r'no load_kw .* columns under \[files."building.csv"\]'),
        ("time,load_kw,solar_kw", range(48), "5,-3", "'solar_kw' must be positive"),
    ],
)
def test_a_buildings_file_that_cannot_serve_is_refused(tmp_path, header, hours, cells, fault):
    with pytest.raises(InputError, match=f"building.csv: .*{fault}"):
        load(tmp_path, building=table(header, ((hour, cells) for hour in hours)))


def test_without_distributor_or_market_nobody_waits_for_them_or_writes_to_them(tmp_path):
    setup = load(tmp_path)
    scenario = setup.scenario
    assert list(scenario.roles) == ["simulator", "site", "recorder"]
    assert (parents_of("site", scenario), scenario.distributor_of("site")) == ([], None)
    assert scenario.sure_kw("site") == 60
    assert not {"aggregator", "evpp"} & set(access_rules(setup))
    assert {out.destination for _, turn in played(setup) for out in turn} == {"site"}


@pytest.mark.parametrize(("party", "hour"), [("none", 13), ("simulator", 12.25)])
def test_prices_come_when_they_are_published_and_no_earlier(tmp_path, party, hour):
    turns = played(load(tmp_path, ('"none"', f'"{party}"'), more=TARIFF))
    days = [
        (time, p.periods[0].start, p.periods[-1].price_per_mwh) for time, p in sent(turns, PublishedPrices)
    ]
    assert days[:5] == [
        *((at(-12), at(start), 223 + start) for start in (-72, -48, -24)),
        *((at(start - 24 + hour), at(start), 223 + start) for start in (0, 24)),
    ]
    schedules = [out.payload.day.day for _, turn in turns for out in turn if out.destination == "aggregator"]
    assert schedules == ([] if party == "none" else [1, 2, 3, 4])


def test_history_that_the_price_file_lacks_is_not_made_from_days_to_come(tmp_path):
    setup = load(tmp_path, price_hours=range(-48, 48), more=TARIFF)
    assert sent(played(setup), PublishedPrices)[0][1].periods[0].start == at(-48)


def test_the_console_shows_a_site_alone_and_offers_no_restriction(tmp_path):
    setup = load(tmp_path, more=TARIFF)
    story = Story(setup)
    for time, turn in played(setup):
        for out in turn if time <= at(9) else ():
            story.tell(time, "simulator", out.destination, out.payload)
    moment = story.at(at(9))
    assert "site" in overview.overview(moment)
    assert "s8" in chargers.why_page(moment, "s8", None)
    assert "Impose" not in grid.grid_page(moment, None, 0)
    assert "no party to a market" in market.market_page(moment, None)
    assert "<b>site</b>" in agents.agents_page(moment).split("Beside it")[0]
    with pytest.raises(RefusedError, match="no distributor"):
        RestrictRequest(limit_kw=5, hours=1).intent(moment)


@pytest.mark.slow
def test_a_replay_plays_the_recorded_building_and_prices_or_a_changed_scenarios(tmp_path):
    on_a_feeder = ("limit_kw = 60", 'limit_kw = 600\nfeeder = "street"')
    changes = (on_a_feeder, ('market.party = "none"', ""), ("days = 2", "days = 1"))
    more = f"{TARIFF}\n[dvpp.grid.feeders.street]\nlimit_kw = 600"

    def told(command, source, *options):
        run = tmp_path / f"{command}-{len(options)}"
        fleetvpp(command, source, *options, "--out", run, "--in-process", "--headless")
        return [[m.payload for m in recorded(run, noun)] for noun in (BuildingReadings, PublishedPrices)]

    load(tmp_path, *changes, more=more)
    readings, prices = told("up", tmp_path / "scenario.toml")
    assert (readings[-1].power_kw, len(prices)) == (122, 5)
    load(tmp_path, *changes, more=more, building=table("time,load_kw", ((hour, 7) for hour in HOURS)))
    assert told("replay", tmp_path / "up-0") == [readings, prices]
    other_readings, same_prices = told("replay", tmp_path / "up-0", "--scenario", tmp_path / "scenario.toml")
    assert {report.power_kw for report in other_readings} == {7} and same_prices == prices


RESTRICTION = "announced = 2026-06-02T01:00:00\nstart = 2026-06-02T02:00:00\nend = 2026-06-02T03:00:00"


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        (f"[[simulator.restrictions]]\n{RESTRICTION}\nlimit_kw = 5", r"restrictions: .* without a \[dvpp"),
        ('[evpp]\nprioritiser = "ga"', r"evpp.prioritiser: .* without a \[dvpp"),
        ('[aggregator]\nsolver = "habc"', 'aggregator.solver: .* with market.party = "none"'),
        ("[simulator.curves]", 'simulator.curves: .* with market.party = "none"'),
        ('[sbvpp.other]\nlimit_kw = 5\nfeeder = "street"', "other.feeder: there is no"),
        ("[sbvpp.other]\nlimit_kw = 5\npriority = 2", "other.priority: .* without a feeder"),
        ('[simulator.buildings.shed]\nfile = "building.csv"', r"shed: there is no \[sbvpp.shed\]"),
        ("[gateway.box.sites.site.chargers.one]\nmax_current_a = 16", "buildings.site: this site is real"),
    ],
)
def test_a_key_that_would_have_no_effect_is_refused(tmp_path, more, fault):
    with pytest.raises(InputError, match=fault):
        load(tmp_path, more=more)
