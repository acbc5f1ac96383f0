import csv
import io
import json
import shutil
import sys
from decimal import Decimal

import pytest

from fleetvpp.cli import progress
from fleetvpp.optimizers.community import clearing
from support import FIXTURES, changed, fleetvpp, reference, rows, wait_until

V1 = FIXTURES / "community-v1"
SMALL = """
step_minutes = 60
[prices]
import_per_kwh = 0.2
export_per_kwh = 0.05
peak_per_kw = 0.5
[[members]]
name = "homes"
loads = [{ kw = 2 }]
[[members]]
name = "cars"
vehicles = [{ id = "ev", battery_kwh = 40, max_charge_kw = 10 }]
requests = [{ id = "a", leaves = "08:00", returns = "10:00", energy_kwh = 30 }]
"""
ONE_MORE = "energy_kwh = 30 }]"


def answer(path, *options):
    return json.loads(fleetvpp("community", path, "--json", *options).stdout)


def small(folder, *changes):
    (folder / "c.toml").write_text(changed(SMALL, changes), encoding="utf-8")
    return folder / "c.toml"


def with_request(leaves, returns, kwh):
    second = f'{{ id = "b", leaves = "{leaves}", returns = "{returns}", energy_kwh = {kwh} }}'
    return ONE_MORE, f"energy_kwh = 30 }}, {second}]"


@pytest.mark.parametrize(
    ("example", "assignment", "cost", "shared_car"),
    [
        (1, "heuristic", 15.075, "r3"),
        (1, "optimal", 15.075, "r3"),
        (2, "heuristic", 32.552, "r3"),
        (2, "optimal", 30.733, "r2"),
    ],
)
def test_the_papers_examples(example, assignment, cost, shared_car):
    result = answer(reference(f"cases/community/example-{example}.toml"), "--assignment", assignment)
    assert result["total_cost"] == pytest.approx(cost, abs=5e-4)
    assert result["assignment"]["r1"] == result["assignment"][shared_car]
    assert result["gap_percent"] == (0 if assignment == "optimal" else None)
    members = {member["name"]: member for member in result["members"]}
    if example == 1:
        assert [member["standalone_cost"] for member in members.values()] == [20.5, -0.675, 12.5]
        assert (result["standalone_cost"], result["gain_percent"]) == pytest.approx((32.325, 51.2), abs=0.05)
    else:
        assert (members["plant"]["cost"], members["plant"]["standalone_cost"]) == (0, 0)


def test_a_version_1_file_gives_the_same_day_as_a_table_as_csv_and_in_a_folder(tmp_path):
    path = V1 / "community.toml"
    result = answer(path, "--out", tmp_path)
    assert (result["total_cost"], result["standalone_cost"]) == pytest.approx((53.26, 87.72), abs=0.005)
    printed = list(csv.DictReader(io.StringIO(fleetvpp("community", path, "--csv").stdout)))
    assert printed == rows(tmp_path / "statements.csv")
    assert (
        sum(Decimal(row["cost"]) for row in printed)
        == Decimal("53.26")
        == Decimal(result["total_cents"]) / 100
    )
    table = fleetvpp("community", path, "--out", tmp_path).stdout.splitlines()
    assert table[5].split()[0::6] == ["total", "53.26"]
    assert (tmp_path / "earlier-1" / "statements.csv").exists()
    noon = [r for r in rows(tmp_path / "member_plans.csv") if r["time"] == "2026-06-02T12:00:00+02:00"]
    assert sum(float(r["power_kw"]) * (1 if r["device"] == "meter" else -1) for r in noon) == pytest.approx(
        0, abs=1e-4
    )


@pytest.mark.parametrize("assignment", ["heuristic", "optimal"])
@pytest.mark.parametrize(
    ("request_b", "reason"),
    [
        (("12:00", "13:00", 41), "more than any vehicle's battery"),
        (("09:40", "11:00", 1), "away during some of 09:00 to 11:00"),
        (("11:00", "12:00", 21), "charged in time"),
        (("20:00", "23:00", 11), "by 24:00"),
    ],
)
def test_a_request_that_cannot_be_served_is_named_and_the_rest_are_planned(
    request_b, reason, assignment, tmp_path
):
    done = fleetvpp(
        "community", small(tmp_path, with_request(*request_b)), "--json", "--assignment", assignment
    )
    result = json.loads(done.stdout)
    assert result["assignment"] == {"a": "ev"}
    assert [(x["member"], x["request"]) for x in result["unserved"]] == [("cars", "b")]
    assert reason in result["unserved"][0]["reason"] and "request b of cars is not served" in done.stderr


def test_the_optimum_serves_what_the_heuristic_leaves(tmp_path):
    second = (
        "max_charge_kw = 10 }]",
        'max_charge_kw = 10 }, { id = "small", battery_kwh = 30, max_charge_kw = 10 }]',
    )
    path = small(tmp_path, second, with_request("09:00", "11:00", 35))
    assert "as the heuristic assigned the others" in answer(path)["unserved"][0]["reason"]
    assert answer(path, "--assignment", "optimal")["assignment"] == {"a": "small", "b": "ev"}


def test_a_charging_limit_is_kept_at_the_cost_of_a_request(tmp_path):
    path = small(tmp_path, with_request("13:00", "14:00", 20), ('"cars"', '"cars"\ncharging_limit_kw = 3'))
    result = answer(path)
    assert "charging_limit_kw" in result["unserved"][0]["reason"]
    assert max(result["members"][1]["net_kw"]) <= 3


def test_a_search_that_runs_out_of_time_says_so():
    done = fleetvpp(
        "community", V1 / "community.toml", "--assignment", "optimal", "--time-limit", 0, "--json"
    )
    result = json.loads(done.stdout)
    assert (result["timed_out"], result["gap_percent"], len(result["assignment"])) == (True, None, 6)
    assert "--time-limit" in done.stderr


def test_a_long_clearing_tells_its_stage_on_standard_error(monkeypatch, tmp_path):
    def slow(*arguments, search=clearing._reassigned):
        if len(arguments[1]) > 1:
            wait_until(
                lambda: "Searching for a better assignment, after" in sys.stderr.getvalue(), seconds=20
            )
        return search(*arguments)

    monkeypatch.setattr(progress, "MOST_SILENCE_S", 0)
    monkeypatch.setattr(clearing, "_reassigned", slow)
    done = fleetvpp("community", small(tmp_path), "--assignment", "optimal", "--json")
    assert "Searching for a better" in done.stderr and json.loads(done.stdout)["assignment"] == {"a": "ev"}


@pytest.mark.parametrize("minutes", [7.5, 50, 120])
def test_any_step_length_buys_the_same_energy(minutes, tmp_path):
    path = small(tmp_path, ("= 60", f"= {minutes}"), ("peak_per_kw = 0.5", ""))
    assert answer(path)["total_cost"] == pytest.approx((48 + 30) * 0.2)


@pytest.mark.parametrize(
    ("day", "kwh"), [("2026-03-29", 276 - 2), ("2026-06-02", 276), ("2026-10-25", 276 + 2)]
)
def test_a_profile_is_read_by_the_clock_when_the_clocks_change(day, kwh, tmp_path):
    changes = ("kw = 2 ", f"kw = {list(range(24))} "), ("[prices]", 'timezone = "Europe/Rome"\n[prices]')
    result = answer(small(tmp_path, *changes), "--date", day)
    assert sum(result["members"][0]["net_kw"]) == kwh
    away = [
        kw
        for time, kw in zip(result["times"], result["members"][1]["net_kw"], strict=True)
        if time[11:13] < "10"
    ]
    assert not any(away)


def test_a_csv_profile_with_times_is_averaged_over_each_step(tmp_path):
    lines = [f"02.06.2026 {q // 4:02}:{q % 4 * 15:02};{q % 4},5" for q in range(96)]
    (tmp_path / "load.csv").write_text("\n".join(["Zeit;Last (kW)", *lines]), encoding="utf-16")
    source = ("kw = 2 ", 'kw = { csv = "load.csv", column = "last kw", factor = 2 } ')
    path = small(tmp_path, source, ("[prices]", 'timezone = "Europe/Berlin"\ndate = 2026-06-02\n[prices]'))
    assert answer(path)["members"][0]["net_kw"] == [4] * 24
    assert (
        "load.csv has nothing for 2026-06-03 at 00:00"
        in fleetvpp("community", path, "--date", "2026-06-03", expect=2).stderr
    )


def test_prices_come_from_an_exchanges_own_file(tmp_path):
    shutil.copy(reference("data/prices/20210830MGPPrezzi.xml"), tmp_path / "gme.xml")
    source = ("= 0.2", '= { price_file = "gme.xml", price_zone = "NORD" }')
    path = small(tmp_path, source, ("[prices]", 'timezone = "Europe/Rome"\ndate = 2021-08-30\n[prices]'))
    mean_price = json.loads(
        fleetvpp("inspect", tmp_path / "gme.xml", "--json", "--price-zone", "NORD").stdout
    )["mean_price"]
    assert answer(path)["members"][0]["standalone_cost"] == pytest.approx(
        48 * mean_price / 1000 + 1, abs=1e-3
    )


def test_names_stay_text_and_shared_request_ids_stay_apart(tmp_path):
    twin = SMALL[SMALL.rindex("[[members]]") :].replace('"cars"', '"=1+1\\u001b[2J"')
    path = small(tmp_path, (ONE_MORE, f"{ONE_MORE}\n{twin}"))
    assert list(answer(path)["assignment"]) == ["cars/a", "=1+1\x1b[2J/a"]
    assert "\x1b" not in fleetvpp("community", path).stdout
    assert fleetvpp("community", path, "--csv").stdout.splitlines()[3].startswith("'=1+1")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "kw = 2 ",
            "kw = [1, 2] ",
            "members[1].loads[1].kw: it has 2 numbers; give one, or one for each of the day's 24",
        ),
        ("kw = 2 ", "kw = -2 ", "members[1].loads[1].kw"),
        ("kw = 2 ", "kw = true ", "members[1].loads[1].kw"),
        ("kw = 2 ", "kw = 2, sheddable_share = 0.2 ", "give both sheddable_share and shed_cost_per_kwh"),
        ("kw = 2 ", 'kw = { csv = "none.csv", column = "a" } ', "none.csv: No such file"),
        ("kw = 2 ", 'kw = { csv = "load.csv", column = "c" } ', "no columns are named 'c'"),
        ("kw = 2 ", 'kw = { csv = "load.csv", column = "b" } ', "load.csv, line 3: b"),
        ("kw = 2 ", 'kw = { file = "load.csv" } ', "members[1].loads[1].kw.file: unknown key"),
        ("kw = 2 ", 'kw = { csv = "load.csv", column = "a" } ', "line 3: unlike the rest it has no time"),
        ("= 0.2", "= nan", "prices.import_per_kwh"),
        ("= 0.2", "= []", "prices.import_per_kwh"),
        ("peak_per_kw", "peek_per_kw", "prices.peek_per_kw: unknown key"),
        ("= 60", "= 0", "step_minutes"),
        ("= 60", '= 60\ndate = 2011-12-30\ntimezone = "Pacific/Apia"', "date: the clocks of Pacific/Apia"),
        ("= 60", "= 60\nversion = 2", "needs a later release"),
        ('"10:00"', '"07:00"', "members[2].requests[1]: request 'a' must return after it leaves"),
        ('"10:00"', '"25:00"', "members[2].requests[1].returns: 25:00 is not a time of day"),
        ('"cars"', '"homes"', "the name 'homes' is used 2 times"),
        ("= 10 }", "= 10, efficiency = 90 }", "members[2].vehicles[1].efficiency"),
        ("= 10 }", "= 1, initial_kwh = 0, final_kwh = 40 }", "members[2].vehicles[1].final_kwh: a whole day"),
        ("[prices]", "[prices", "line 3"),
    ],
)
def test_bad_input_names_the_file_the_place_and_the_cause(old, new, message, tmp_path):
    (tmp_path / "load.csv").write_text("time,a,b\n00:00,1,2\nTotal,1,oops\n")
    errors = fleetvpp("community", small(tmp_path, (old, new)), expect=2).stderr
    assert "c.toml" in errors and message in errors
