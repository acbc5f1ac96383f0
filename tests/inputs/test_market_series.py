"""Real prices and activations in a run."""

import csv
import json
from datetime import UTC, date, datetime, timedelta

import pytest

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.simulator.script import outside_events
from fleetvpp.studies.replay.session_log import setup_for_log
from fleetvpp.studies.replay.simulated import setup_for_recording
from fleetvpp.tables.errors import InputError
from support import SMALL, copy_small, fleetvpp, reference, rows, summary


def hourly_prices(first, days, missing=()):
    """Each price is its day of the month, in hundreds, plus its hour."""
    times = (datetime.fromisoformat(first) + timedelta(hours=n) for n in range(24 * days))
    return "time,EUR/MWh\n" + "".join(
        f"{t},{100 * t.day + t.hour}\n" for t in times if (t.day, t.hour) not in missing
    )


def setup_with(tmp_path, kind, text, keys="", changes=()):
    scenario = copy_small(tmp_path / "s", *changes)
    scenario.with_name("real.csv").write_text(text)
    scenario.write_text(scenario.read_text() + f'\n[simulator.{kind}]\nfile = "real.csv"\n{keys}\n')
    return load_setup(scenario)


def played_prices(setup):
    return {e.day: e.prices_per_mwh[::4] for e in outside_events(setup) if e.kind == "prices"}


def test_prices_of_the_same_days_are_played_and_a_gap_is_filled(tmp_path):
    setup = setup_with(tmp_path, "prices", hourly_prices("2026-06-01", 2, missing=[(2, 5)]))
    assert played_prices(setup)[date(2026, 6, 2)] == [105 if h == 5 else 200 + h for h in range(24)]
    assert any("1 h of these days have no price" in line for line in setup.assumptions)


@pytest.mark.parametrize(("keys", "day"), [("", 4), ("first_day = 2024-06-09", 9)])
def test_prices_of_another_year_stand_in_from_the_same_weekday_or_as_asked(tmp_path, keys, day):
    setup = setup_with(tmp_path, "prices", hourly_prices("2024-06-01", 14), keys)
    assert played_prices(setup)[date(2026, 6, 2)] == [100 * day + hour for hour in range(24)]
    assert any(f"from 2024-06-0{day} on stand in" in line for line in setup.assumptions)


def test_an_ordinary_day_s_prices_fit_the_day_that_the_clock_changes(tmp_path):
    changes = [('"UTC"', '"Europe/Berlin"'), ("start = 2026-06-02\n", "start = 2026-10-25\n")]
    setup = setup_with(tmp_path, "prices", hourly_prices("2024-06-01", 1), changes=changes)
    assert played_prices(setup)[date(2026, 10, 25)] == [100, 101, 102, *range(102, 124)]


def test_a_first_day_outside_the_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"nothing on 2020-01-01.*from 2024-06-01 to 2024-06-01"):
        setup_with(tmp_path, "prices", hourly_prices("2024-06-01", 1), "first_day = 2020-01-01")


def test_activations_are_scaled_and_called_a_quarter_hour_ahead(tmp_path):
    volumes = {"10:00": "400,0", "10:15": "0,100", "10:30": "0,0", "10:45": "0,400"}
    text = "time,up (MW),down (MW)\n" + "".join(f"2026-06-02 {t},{mw}\n" for t, mw in volumes.items())
    setup = setup_with(tmp_path, "activations", text, "largest_share = 0.2")
    calls = {e.time: e.share_of_mean_power for e in outside_events(setup) if e.kind == "reserve_call"}
    ten = datetime(2026, 6, 2, 10, tzinfo=UTC)
    assert calls == {ten + timedelta(minutes=m): share for m, share in ((-15, -0.2), (0, 0.05), (30, 0.2))}


def test_a_what_if_plays_a_file_of_prices(small_run, tmp_path):
    changed = setup_with(tmp_path, "prices", hourly_prices("2026-06-01", 2))
    setup = setup_for_recording(Recording(small_run / "events.jsonl"), changed)
    assert played_prices(setup)[date(2026, 6, 2)][0] == 200


def test_a_log_whose_default_days_are_empty_plays_its_busiest(tmp_path):
    days = ("01-07", "03-02", "07-01", "07-02", "07-02", "12-08")
    stays = (f"2025-{day}T08:0{n}Z,2025-{day}T17:00Z,5\n" for n, day in enumerate(days))
    (tmp_path / "log.csv").write_text("arrival,departure,kwh\n" + "".join(stays))
    setup, _ = setup_for_log(tmp_path / "log.csv", None, 2, None, "stated")
    assert setup.scenario.start == date(2025, 7, 1)
    assert any("busiest" in assumption for assumption in setup.assumptions)


@pytest.mark.slow
def test_json_lines_replay_against_prices_and_leave_a_scenario_that_does_the_same(tmp_path):
    records = csv.DictReader((SMALL / "office.csv").read_text().splitlines())
    text = "".join(json.dumps(record) + "\n" for record in records).replace("energy_kwh", "amount")
    (tmp_path / "log.jsonl").write_text(text)
    hours = (f"2026-06-02T{hour:02}:00Z,20\n" for hour in range(24))
    (tmp_path / "p.csv").write_text("time,price\n" + "".join(hours))
    options = ("--prices", tmp_path / "p.csv", "--columns", "energy=amount", "--units", "price=ct/kWh")
    fleetvpp(
        "replay",
        tmp_path / "log.jsonl",
        "--from",
        "2026-06-02",
        "--in-process",
        "--out",
        tmp_path / "r",
        *options,
    )
    bought_kwh = sum(float(row["baseline_kw"]) for row in rows(tmp_path / "r" / "schedule.csv")) / 4
    assert bought_kwh > 0 and summary(tmp_path / "r")["account"]["energy_cost"] > 0.1 * bought_kwh
    again, recorded = load_setup(tmp_path / "r"), load_setup(tmp_path / "r" / "setup.json")
    assert (again.given_prices, again.session_logs) == (recorded.given_prices, recorded.session_logs)
    assert set(again.given_prices[1].prices_per_mwh) == {200}


@pytest.mark.slow
def test_real_sessions_against_real_prices_and_activations(tmp_path):
    log, prices, calls = (
        reference(f"data/{name}")
        for name in ("sessions/trondheim.csv", "prices/BE_60M.xml", "markets/tennet-frr-20250226.json")
    )
    options = ("--timezone", "Europe/Oslo", "--from", "2019-11-04", "--days", "2", "--in-process")
    fleetvpp("replay", log, *options, "--prices", prices, "--activations", calls, "--out", tmp_path)
    result = summary(tmp_path)
    assert result["activated_kwh"] > 0 and result["sessions"]["left_short"] == 0
