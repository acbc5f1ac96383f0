"""Every action, through the API of a real run."""

import signal
from datetime import datetime, timedelta

import pytest
from consoles import api_of, watched

from fleetvpp.protocol.messages.actions import Action, ClockPace
from fleetvpp.protocol.messages.grid import Restrictions
from support import SMALL, at, copy_small, fleetvpp, metered, recorded, rows, running, summary, wait_until

pytestmark = pytest.mark.slow

PATIENT_CAR = "s40,2026-06-02T00:20:00+00:00,2026-06-02T22:00:00+00:00,30,7\n"


def test_actions_take_effect_in_a_pause_and_a_replay_plays_them_again(tmp_path):
    scenario, run = copy_small(tmp_path / "small"), tmp_path / "run"
    with (tmp_path / "small" / "office.csv").open("a") as log:
        log.write(PATIENT_CAR + PATIENT_CAR.replace("s40", "s41"))
    with watched(run, "up", scenario) as process:
        api = api_of(run)
        api.until(lambda: api.time >= at(0.5))
        assert (tmp_path / "opened").read_text().strip() == f"{api.url}/#token={api.token}"
        assert api.get("status")["speed"] == 600
        api.act("pace", paused=True)
        api.until(lambda: api.get("status")["phase"] == "paused")
        paused_at = api.time
        assert paused_at < at(5)

        def charger_of(session_id):
            return api.get("chargers", search=session_id)["chargers"][0]

        def away():
            return {closure["resource_id"] for closure in api.get("depots/vans")["out_of_service"]}

        waiting = next(c for c in map(charger_of, ("s40", "s41")) if c["status"] == "waiting")
        other = charger_of(({"s40", "s41"} - {waiting["session"]["session_id"]}).pop())
        receipt = api.act("charge-now", owner="office", charger_id=waiting["charger_id"])
        api.until(lambda: api.get("explain", id=waiting["charger_id"])[0]["is_charging"])
        assert api.get("explain", id=waiting["charger_id"])[0]["cause"] == "operator"

        leaves = (paused_at + timedelta(hours=1)).replace(second=0)
        api.act("departure", owner="office", charger_id=other["charger_id"], departure=leaves.isoformat())
        (concern,) = api.until(lambda: api.get("attention")["concerns"])
        assert (concern["kind"], concern["subject"]) == ("will_miss_departure", other["charger_id"])

        api.act("departure", owner="vans", route_id="evening", departure="2026-06-02T20:30")
        api.act("out-of-service", owner="vans", resource_id="yard", start="2026-06-02T14:00", hours=3)
        api.until(lambda: "yard" in away())
        api.act("out-of-service", owner="vans", resource_id="van-1", start="2026-06-02T23:00", hours=400)
        api.until(lambda: "Put back" in api.http.get("/depots").text and "van-1" in away())
        api.act("out-of-service", owner="vans", resource_id="van-1", hours=0)
        api.until(lambda: "van-1" not in away())
        api.act("restrict", limit_kw=0, hours=20, restriction_id="storm")
        api.until(lambda: api.get("status")["power_kw"] == 0)
        assert api.get("explain", id=waiting["charger_id"])[0]["cause"] == "restriction"
        api.act("lift", restriction_id="storm")
        api.until(lambda: api.get("status")["power_kw"] >= 7)
        assert api.time - paused_at <= timedelta(seconds=10)

        for name, code, body, reason in [
            ("lift", 404, {"restriction_id": "storm"}, "No restriction 'storm'"),
            ("charge-now", 404, {"owner": "office", "charger_id": "x"}, "has no charger 'x'"),
            ("charge-now", 409, {"owner": "grid", "charger_id": "public"}, "Nothing is plugged in"),
            (
                "departure",
                409,
                {"owner": "vans", "route_id": "noon", "departure": "2026-06-01T10:00"},
                "passed",
            ),
            ("out-of-service", 404, {"owner": "vans", "resource_id": "x", "hours": 1}, "no plug, driver or"),
            ("out-of-service", 409, {"owner": "vans", "resource_id": "van-1", "hours": 0}, "not been taken"),
            ("out-of-service", 422, {"owner": "vans", "resource_id": "x", "hours": 0.01}, "a minute"),
            ("restrict", 422, {"limit_kw": -1, "hours": 1}, "limit_kw: Input should be greater"),
            ("restrict", 422, {"limit_kw": 1, "hours": 1, "strat": "x"}, "strat: Extra inputs"),
        ]:
            assert reason in api.act(name, code, **body)["detail"]

        api.act("pace")
        wait_until(lambda: b"The console stays open" in process.screen)
        api.until(lambda: api.get("status")["phase"] == "finished")
        assert "The run is over" in api.act("pace", 409, paused=True)["detail"]
        (evening,) = [trip for trip in api.get("depots/vans")["trips"] if trip["route_id"] == "evening"]
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    assert b"Traceback" not in process.screen and b"Warning" not in process.screen

    assert datetime.fromisoformat(evening["start"]) == at(20.5)
    at_yard = [row for row in rows(run / "meters.csv") if row["charger_id"] == "yard"]
    assert sum(float(row["energy_kwh"]) for row in at_yard if "T14" <= row["time"][10:13] < "T17") == 0
    stays = {row["session_id"]: row for row in rows(run / "sessions.csv")}
    assert datetime.fromisoformat(stays[other["session"]["session_id"]]["departure"]) == leaves
    actions = recorded(run, Action)
    assert (len(actions), actions[0].header.message_id) == (8, receipt["message_id"])
    assert [m.payload.paused for m in recorded(run, ClockPace)] == [False, True, False]
    assert summary(run)["set_aside"] == 0

    again = fleetvpp("replay", run, "--in-process", "--out", tmp_path / "again")
    assert "decisions are the same as in the recording" in again.stdout
    assert metered(tmp_path / "again") == metered(run)


def test_a_script_that_resumes_a_paused_run_is_not_kept_waiting(tmp_path):
    run = tmp_path / "run"
    with watched(run, "up", SMALL, "--in-process"):
        api = api_of(run)
        api.act("pace", paused=True)
        api.until(lambda: api.get("status")["phase"] == "paused")
    assert not summary(run)["complete"]
    fleetvpp("up", SMALL, "--in-process", "--out", run)
    assert summary(run)["complete"]


def test_on_the_wall_clock_an_action_goes_straight_to_its_agent(tmp_path):
    today = f"start = {datetime.now().astimezone():%Y-%m-%d}"
    changes = ('"simulated"', '"wall"'), ("start = 2026-06-02\ndays = 1", today)
    run = tmp_path / "run"
    with running("up", copy_small(tmp_path / "small", *changes), "--in-process", "--out", run):
        api = api_of(run)
        receipt = api.act("restrict", limit_kw=5, hours=30)
        api.until(lambda: any(kw is not None for site in api.get("grid")["sites"] for kw in site["share_kw"]))
        assert "wall clock" in api.act("pace", 409, paused=True)["detail"]
        (order,) = [m.header for m in recorded(run, Restrictions) if m.header.source == "console"]
    assert (order.destination, order.message_id) == ("evpp", receipt["message_id"])
