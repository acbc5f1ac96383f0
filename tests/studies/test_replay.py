import shutil
from datetime import date, datetime

import pytest

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.deploy.launch import launch
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.community_days import CommunityDays
from fleetvpp.protocol.messages.flexibility import FlexibleSessions, SessionHistory
from fleetvpp.protocol.messages.outside import OutsideEvents
from fleetvpp.studies.replay.session_log import setup_for_log
from fleetvpp.studies.replay.simulated import first_days, setup_for_recording
from fleetvpp.tables.csv_table import write_table
from support import (
    ROOT,
    SMALL,
    at,
    copy_small,
    fleetvpp,
    metered,
    recorded,
    reference,
    rows,
    score_dispatch,
    summary,
)


def replay(source, out, *options, expect=0):
    return fleetvpp("replay", source, "--out", out, "--in-process", *options, expect=expect)


def test_a_tampered_decision_is_found(small_run, tmp_path):
    recording = tmp_path / "events.jsonl"
    text = (small_run / "events.jsonl").read_text()
    recording.write_text(
        text.replace('"max_price_per_mwh":4000.0,"points"', '"max_price_per_mwh":9.0,"points"', 1)
    )
    (tmp_path / "summary.json").write_text("{")
    printed = replay(recording, tmp_path / "again", expect=1).stdout
    assert "by aggregator at 2026-06-01 12:00:00" in printed
    assert "EnergyBid.max_price_per_mwh was 9.0, and is now 4000.0" in printed


def test_a_changed_scenario_answers_what_if_on_the_recorded_sessions(small_run, tmp_path):
    scenario = copy_small(tmp_path / "s", ("limit_kw = 30", "limit_kw = 5"))
    assert "differs" in replay(small_run, tmp_path / "again", "--scenario", scenario).stdout
    assert rows(tmp_path / "again" / "sessions.csv") == rows(small_run / "sessions.csv")
    assert summary(tmp_path / "again")["restrictions"][0]["peak_kw"] == pytest.approx(5, abs=0.01)


def test_a_recording_cut_mid_line_replays_as_far_as_it_goes(small_run, tmp_path):
    data = (small_run / "events.jsonl").read_bytes()
    (tmp_path / "events.jsonl").write_bytes(data[: data.index(b'"time":"2026-06-02T09:00:00Z","round"')])
    assert "decisions are the same as in the recording" in replay(tmp_path, tmp_path / "again").stdout
    assert not summary(tmp_path / "again")["complete"]
    assert summary(tmp_path / "again")["restrictions"] == []


NEWS_AT_MIDNIGHT = """
version = 1
name = "bare"
start = 2026-06-02
days = 2
dvpp.grid.feeders.f.limit_kw = 50

[[simulator.restrictions]]
announced = 2026-06-03T00:00:00
start = 2026-06-03T13:00:00
end = 2026-06-03T16:00:00
limit_kw = 30
"""


def test_what_happens_as_the_last_replayed_day_ends_is_no_difference(tmp_path):
    scenario = tmp_path / "two-days.toml"
    scenario.write_text(NEWS_AT_MIDNIGHT)
    launch(load_setup(scenario), tmp_path / "run", in_process=True)
    assert "are the same as in" in replay(tmp_path / "run", tmp_path / "again", "--days", "1").stdout
    assert summary(tmp_path / "again")["complete"]


def test_a_community_cut_to_its_first_day_still_has_a_tomorrow():
    setup = first_days(first_days(load_setup(ROOT / "examples" / "community"), 2), 1)
    assert setup.scenario.days == 1
    assert [CommunityDays(setup).includes(date(2026, 6, day)) for day in (2, 4, 5)] == [True, True, False]


@pytest.mark.slow
def test_a_communitys_first_day_replays_although_it_clears_the_second(run_once, tmp_path):
    run = run_once("community", "up", ROOT / "examples" / "community" / "scenario.toml", "--headless")
    assert "are the same as in" in replay(run, tmp_path, "--days", "1").stdout
    result = summary(tmp_path)
    assert result["complete"] and result["end"] == "2026-06-03T00:00:00+02:00"
    assert result["community"]["days"] == summary(run)["community"]["days"][:1]


def test_a_what_if_plays_an_edited_log(small_run, tmp_path):
    log = copy_small(tmp_path / "s").with_name("office.csv")
    log.write_text(log.read_text().replace(",7\n", ",3\n"))
    setup = setup_for_recording(Recording(small_run / "events.jsonl"), load_setup(tmp_path / "s"))
    assert {e.session.max_power_kw for e in setup.recorded_events if e.kind == "arrival"} == {3, 11}


def test_a_replay_cannot_overwrite_its_source(small_run):
    assert "choose another folder" in replay(small_run, small_run, expect=2).stderr


def test_a_second_run_moves_the_first_aside(small_run, tmp_path):
    shutil.copytree(small_run, tmp_path / "run")
    (tmp_path / "run" / "scenario.toml").write_text("# mine")
    replay(SMALL / "office.csv", tmp_path / "run", "--from", "2026-06-02")
    assert (tmp_path / "run" / "scenario-earlier-1.toml").read_text() == "# mine"
    assert load_setup(tmp_path / "run").scenario.name == "replay"
    assert metered(tmp_path / "run" / "earlier-1") == metered(small_run)


def test_a_log_outside_the_days_asked_for_says_which_it_has(tmp_path):
    errors = replay(SMALL / "office.csv", tmp_path, "--from", "2027-01-01", expect=2).stderr
    assert "from 2026-05-29 to 2026-06-02" in errors


def test_a_log_without_history_is_charged_on_arrival_and_still_priced(tmp_path):
    replay(SMALL / "office.csv", tmp_path, "--from", "2026-05-29", "--days", "1")
    result = summary(tmp_path)
    assert result["account"]["energy_cost"] == result["on_arrival_account"]["energy_cost"] > 0
    assert any("little history" in assumption for assumption in result["assumptions"])
    assert recorded(tmp_path, OutsideEvents)


@pytest.mark.slow
def test_a_real_week_at_caltech(tmp_path):
    printed = replay(
        reference("data/sessions/caltech.csv"), tmp_path, "--from", "2019-10-01", "--days", "7"
    ).stdout
    for assumption in ("7 kW", "known at plug-in", "market is simulated"):
        assert assumption in printed
    start = datetime.fromisoformat("2019-10-01T00:00-07:00")
    week = [row for row in rows(tmp_path / "sessions.csv") if datetime.fromisoformat(row["arrival"]) >= start]
    assert (len(week), round(sum(float(row["energy_kwh"]) for row in week), 1)) == (193, 1733.9)
    score = score_dispatch(*(tmp_path / f"{name}.csv" for name in ("sessions", "schedule", "charging")))
    assert (score["fault_count"], score["withheld_kwh"]) == (0, 0)
    assert score["imbalance_percent"] <= score["on_arrival_imbalance_percent"] / 2


def test_power_control_in_the_hierarchy_tracks_better_and_leaves_nobody_short(small_run, tmp_path):
    scenario = copy_small(tmp_path / "s", ("window_hours = 1", 'control = "power"'))
    result = launch(load_setup(scenario), tmp_path / "run", in_process=True).summary
    assert result["imbalance_percent"] < summary(small_run)["imbalance_percent"]
    assert result["sessions"]["left_short"] == 0
    powers_kw = {float(row["power_kw"]) for row in rows(tmp_path / "run" / "charging.csv")}
    assert len(powers_kw) > 10 and min(powers_kw) >= 1.38 - 1e-9


def test_a_wrong_guess_never_stops_a_charge(tmp_path):
    """Commuters stay nine hours for 7 kWh. Then one needs far more, and one leaves at once."""
    days = [
        (f"past-{day}-{n}", at(24 * day + 8), at(24 * day + 17), 7, 7)
        for day in range(-8, 0)
        for n in range(5)
    ]
    today = [
        ("usual", at(8), at(17), 7, 7),
        ("thirsty", at(8), at(22), 35, 7),
        ("hasty", at(8), at(8.5), 7, 7),
    ]
    write_table(
        tmp_path / "log.csv",
        ("session_id", "arrival", "departure", "energy_kwh", "max_power_kw"),
        days + today,
    )
    setup, _ = setup_for_log(tmp_path / "log.csv", at(0).date(), 1, None, "learned")
    launch(setup, tmp_path / "run", in_process=True)
    assert {row["session_id"] for row in rows(tmp_path / "run" / "shortfalls.csv")} <= {"hasty"}
    told = [
        s for m in recorded(tmp_path / "run", FlexibleSessions) for s in m.payload.guessed + m.payload.opened
    ]
    assert {(s.departure, s.energy_kwh) for s in told[:3]} == {(at(17), 7)}
    learned = {
        s.session_id: s for m in recorded(tmp_path / "run", SessionHistory) for s in m.payload.sessions
    }
    assert (learned["thirsty"].departure, learned["thirsty"].energy_kwh) == (at(22), pytest.approx(35))
