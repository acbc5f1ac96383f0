"""`report`, `explain` and the drawings."""

import json
import re
import shutil
import subprocess
import sys
from html import unescape
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleetvpp.console.drawing.axes import count_axis
from fleetvpp.console.drawing.charts import Series, chart
from fleetvpp.console.drawing.markup import tag
from fleetvpp.console.run_files import RunFiles
from support import ROOT, SMALL, fleetvpp, summary


def text_of(path):
    html = path.read_text()
    assert not re.search(r"<script|src=|href=\"(?!data:)|url\(|@import", html)
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html.partition("<body>")[2])).split())


@pytest.fixture
def run(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "run", ignore=shutil.ignore_patterns("state"))


def test_the_report_gives_the_summarys_figures_and_its_costs_add_up_to_the_saving(run):
    fleetvpp("report", run)
    text, result = text_of(run / "report.html"), summary(run)
    assert f"Imbalance {result['imbalance_percent']:.1f} %" in text
    assert "Routes driven 4 of 4" in text and "30.0" in text and "kept" in text
    ours, theirs = map(float, re.search(r"In all ([\d.]+) ([\d.]+)", text).groups())
    assert 100 * (1 - ours / theirs) == pytest.approx(result["cost_saving_percent"], abs=0.2)
    assert "At office, each departure and need was known at plug-in." in text

    files = RunFiles(run)
    assert files.on_arrival_kw.sum() / 4 == pytest.approx(
        result["on_arrival_account"]["energy_kwh"], abs=0.01
    )
    missed_kw = abs(files.metered_kw - files.baseline_kw - files.activation_kw)
    assert missed_kw.sum() / 4 == pytest.approx(result["account"]["imbalance_kwh"], abs=0.01)
    files.baseline_kw[:4], files.activation_kw[:4], files.metered_kw[:4] = 10, [4, 4, -4, -4], [20, 9, 7, 11]
    assert files.delivered_kw[:4].tolist() == [4, 0, -3, 0]


def test_the_report_needs_only_the_recording_or_only_the_result_files(run, tmp_path):
    (tmp_path / "killed").mkdir()
    (run / "events.jsonl").rename(tmp_path / "killed" / "events.jsonl")
    for folder in (run, tmp_path / "killed"):
        fleetvpp("report", folder)
        assert f"Imbalance {summary(run)['imbalance_percent']:.1f} %" in text_of(folder / "report.html")


def test_the_report_names_what_is_wrong_and_replaces_no_file_of_the_users(run, tmp_path):
    assert "neither summary.json nor events.jsonl" in fleetvpp("report", tmp_path, expect=2).stderr
    (run / "events.jsonl").unlink()
    (run / "report.html").write_text("mine")
    assert "fleetvpp did not write it" in fleetvpp("report", run, expect=2).stderr
    assert (run / "report.html").read_text() == "mine"
    (run / "charging.csv").write_text("session_id,start,end,power_kw\ns,soon,later,7\n")
    assert "charging.csv, line 2" in fleetvpp("report", run, expect=2).stderr


def test_explain_answers_for_a_time_of_day_with_messages_that_are_in_the_recording(small_run):
    assert "It is out on long" in fleetvpp("explain", small_run, "vans/van-2", "--at", "8:00").stdout
    assert "50.0 kW in its slot" in fleetvpp("explain", small_run, "vans/van-2", "--at", "9:00").stdout
    (found,) = json.loads(fleetvpp("explain", small_run, "car", "--at", "2026-06-02T18:30", "--json").stdout)
    assert (found["cause"], found["time"]) == ("tariff", "2026-06-02T18:30:00Z")
    recording = (small_run / "events.jsonl").read_text()
    assert [f'"message_id":"{step["message_id"]}"' in recording for step in found["steps"]] == [True, True]
    assert "Its stay was too short for more than 4.2 kWh" in " ".join(
        fleetvpp("explain", small_run, "s28").stdout.split()
    )


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        (["\x1b[2J"], "No charger, vehicle, session or route is known as"),
        (["van-1", "--at", "noon"], "--at: 'noon' is not a time"),
        (["van-1", "--at", "2020-01-01"], "nothing was recorded by 2020-01-01"),
        (["van-1", "--at", "2030-01-01"], "the recording ends at 2026-06-03 00:00"),
    ],
)
def test_explain_names_what_is_wrong(small_run, arguments, fault):
    errors = fleetvpp("explain", small_run, *arguments, expect=2).stderr
    assert fault in errors and "\x1b" not in errors


@pytest.mark.slow
def test_plan_draws_its_routes_and_refuses_another_kind_of_file_before_it_plans(tmp_path):
    command = ("plan", SMALL / "vans", "--algorithm", "ga", "--out", tmp_path / "plan", "--draw")
    assert "must end in .html" in fleetvpp(*command, tmp_path / "plan.png", expect=2).stderr
    assert not (tmp_path / "plan").exists()
    fleetvpp(*command, tmp_path / "plan.html")
    text = text_of(tmp_path / "plan.html")
    assert "Routes served 3 of 4" in text and "long It needs " in text
    assert re.search(r"\d\d:\d\d to \d\d:\d\d: evening, ", text)


def test_reserve_draws_its_choice(tmp_path):
    fleet = ROOT / "examples" / "markets" / "repair-fleet.toml"
    answer = json.loads(fleetvpp("reserve", fleet, "--json", "--draw", tmp_path / "r.html").stdout)
    drawn = re.findall(r": park (\d+)", text_of(tmp_path / "r.html"))
    assert drawn == [str(period["parked"]) for period in answer["periods"]]


@pytest.mark.slow
def test_community_draws_its_statements(tmp_path):
    command = ("community", ROOT / "examples" / "community" / "community.toml", "--json")
    answer = json.loads(fleetvpp(*command, "--draw", tmp_path / "c.html").stdout)
    assert f"The costs add up to {answer['total_cents'] / 100:,.2f}" in text_of(tmp_path / "c.html")


@pytest.mark.slow
def test_bid_draws_its_bids(tmp_path):
    problem, bids = ROOT / "examples" / "bidding" / "problem.json", tmp_path / "bids.json"
    fleetvpp("bid", problem, "--effort", "0.1", "--out", bids, "--draw", tmp_path / "b.html")
    answer, text = json.loads(bids.read_text()), text_of(tmp_path / "b.html")
    assert f"Objective {answer['objective']:,.2f}" in text
    assert f"Energy bid {sum(bid['energy_mwh'] for bid in answer['bids']):,.1f} MWh" in text


@given(st.text("<>&\"'/= !-#;aé"))
def test_any_text_stays_text(text):
    element = ElementTree.fromstring(tag("p", text, title=text))
    assert (element.text or "", element.get("title"), len(element)) == (text, text, 0)


@given(
    st.lists(st.none() | st.floats(-1e9, 1e9), min_size=1, max_size=30),
    st.sampled_from(["area", "line", "curve"]),
    st.booleans(),
)
def test_a_chart_keeps_any_values_inside_its_frame(values, style, from_zero):
    series = [Series("a", values, "blue", style)]
    drawn = chart(
        "title", "kW", count_axis(0, len(values), "x"), series, from_zero=from_zero or style == "area"
    )
    paths = " ".join(path.get("d") for path in ElementTree.fromstring(drawn).iter("path"))
    points = [(float(x), float(y)) for x, y in re.findall(r"([\d.]+),([-\d.e+]+)", paths)]
    assert bool(points) == any(value is not None for value in values)
    assert all(0 <= x <= 1000 and 0 <= y <= 200 for x, y in points)


def test_help_loads_no_heavy_library():
    script = "import sys, fleetvpp.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    assert set(loaded.stdout.split()) & {"numpy", "pydantic", "asyncio", "fastapi", "rich"} == set()
