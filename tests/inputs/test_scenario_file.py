import pytest

from fleetvpp.inputs.demo_files import write_demo
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.base import Section
from fleetvpp.protocol.depot import DepotSettings, Route, RouteLeg, Vehicle
from fleetvpp.tables.errors import InputError
from support import ROOT, copy_small

INCIDENT = """[[simulator.incidents]]
company = "vans"
announced = 2026-06-02T05:00:00
cancelled_routes = ["nowhere"]"""


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            'prioritiser = "ga"',
            'prioritiser = "ant"',
            "evpp.prioritiser: Input should be 'ga', 'gaec' or 'pso'",
        ),
        ("limit_kw = 40", "limit_kw = 40\nlimit = 4", "sbvpp.office.limit: unknown key"),
        ("limit_kw = 40", "", "sbvpp.office.limit_kw: this key is required"),
        ("limit_kw = 40", "limit_kw = nan", "sbvpp.office.limit_kw"),
        ('feeder = "town"', 'feeder = "moor"', "sbvpp.vans.feeder: 'moor' is not one of town"),
        ('depot = "vans"', 'depot = "lorries"', "sbvpp.vans.depot: there is no folder"),
        ("[rvpp.retail]", '[rvpp."a/#"]', "rvpp.a/#: use lower-case"),
        ("[rvpp.retail]", "[rvpp.recorder]", "rvpp.recorder: the name 'recorder' is reserved"),
        ("[rvpp.retail]", "[rvpp.vans]", "sbvpp.vans: 'vans' is already used in rvpp.vans"),
        ('"UTC"', '"Mars/Olympus"', "timezone: 'Mars/Olympus' is not a time zone"),
        ("days = 1", "", "days: this key is required"),
        ("version = 1", "version = 2", "version: .* later release"),
        ("T16:00:00", "T11:00:00", r"simulator.restrictions\[1\].end"),
        ("fleets.office", "fleets.nobody", "simulator.fleets.nobody"),
        ("[market]", INCIDENT + "\n[market]", r"simulator.incidents\[1\]: 'nowhere' is not one of"),
        ("seed = 1", "seed = ", "line 7"),
    ],
)
def test_a_bad_scenario_names_the_key(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"scenario.toml: .*{cause}"):
        load_setup(copy_small(tmp_path / "s", (old, new)))


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("routes.csv", ",90,25", ",900,25", "line 3: duration_min is 900"),
        ("routes.csv", "noon", "morning", "line 4: route_id 'morning' is already used in routes.csv, line 3"),
        ("routes.csv", "2026-06-02T17:00", "teatime", "line 5: earliest_start: 'teatime' is not a time"),
        ("routes.csv", ",120,30", ",120,", "line 5: give its energy_kwh, its distance_km"),
        ("vehicles.csv", "40,20", "40,lots", "line 2: initial_kwh: 'lots' is not a number"),
        ("vehicles.csv", "reserve_kwh", "spare", "no column named reserve_kwh"),
        ("unavailable.csv", "driver-2", "driver-9", "line 2: 'driver-9' is no vehicle, driver or plug"),
        ("depot.toml", "0.9", "90", "charge_efficiency"),
    ],
)
def test_a_bad_depot_names_the_file_and_line(tmp_path, file, old, new, cause):
    path = copy_small(tmp_path / "s").with_name("vans") / file
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{file}.*{cause}"):
        load_setup(tmp_path / "s")


def test_two_logs_state_each_assumption_once(tmp_path):
    shop = '[sbvpp.shop]\nfeeder = "town"\nlimit_kw = 9\n[simulator.fleets.shop]\nsessions = "office.csv"\n'
    assumptions = load_setup(copy_small(tmp_path / "s", ("[market]", shop + "[market]"))).assumptions
    assert sum("The market is simulated" in line for line in assumptions) == 1
    assert len(assumptions) == len(set(assumptions))


def test_init_never_overwrites_an_edit(tmp_path):
    path = write_demo(tmp_path)
    path.write_text("# mine")
    with pytest.raises(InputError, match="exists"):
        write_demo(tmp_path)
    assert path.read_text() == "# mine"


def test_the_live_demo_has_no_end(tmp_path):
    live = load_setup(write_demo(tmp_path, live=True))
    assert (live.scenario.clock, live.scenario.days) == ("wall", None)
    assert live.depots["company-a"].routes[0].earliest_start.date() == live.scenario.start


def test_every_key_is_in_the_manual():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    sections = [Section]
    for section in sections:
        sections += section.__subclasses__()
    sections += [DepotSettings, Route, RouteLeg, Vehicle]
    assert {key for section in sections for key in section.model_fields if key not in manual} == set()
