"""The web server's guard and its API, on a finished run."""

import asyncio
import shutil
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest
from jsonschema import validate

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.recorder.segments import SegmentFiles, Step
from fleetvpp.console.access import Access
from fleetvpp.console.service import Console
from support import fleetvpp, wait_until


@contextmanager
def console_on(run):
    async def attend():
        async with console.attending(Recording(run / "events.jsonl").setup, run, None):
            pass

    with Console() as console, httpx.Client(base_url=console.url, timeout=60, trust_env=False) as http:
        asyncio.run(attend())
        http.bearer = {"Authorization": f"Bearer {console.access.token}"}
        yield http


@pytest.fixture(scope="module")
def http(small_run):
    with console_on(small_run) as client:
        yield client


def test_every_answer_fits_the_openapi_document(http):
    document = http.get("/openapi.json").json()
    reads = {path: item["get"] for path, item in document["paths"].items() if "get" in item}
    assert len(reads) == 13
    for path, operation in reads.items():
        response = http.get(path.format(name="vans"), params={"id": "van-1", "charger_id": "plug-1"})
        schema = operation["responses"]["200"]["content"]["application/json"]["schema"]
        assert response.status_code == 200
        validate(response.json(), schema | {"components": document["components"]})
    actions = [item["post"] for item in document["paths"].values() if "post" in item]
    assert [action["security"] for action in actions] == [[{"token": []}]] * 7


def test_an_action_needs_the_token_and_must_not_come_from_another_site(http, small_run):
    def code(headers):
        return http.post("/api/v1/actions/pace", json={}, headers=headers).status_code

    assert http.bearer["Authorization"].endswith((small_run / "console.token").read_text().strip())
    assert (small_run / "console.token").stat().st_mode & 0o777 == 0o600
    assert [code({}), code({"Authorization": "Bearer wrong"})] == [401, 401]
    assert code(http.bearer | {"Origin": "http://elsewhere.test"}) == 403
    assert code(http.bearer | {"Sec-Fetch-Site": "same-site"}) == 403
    # Past the guard, it is refused only because the run is over.
    assert code(http.bearer) == code(http.bearer | {"Origin": str(http.base_url)}) == 409


@pytest.mark.parametrize("headers", [{"Host": "elsewhere.test"}, {"X-Forwarded-For": "192.0.2.1"}])
def test_under_another_name_or_behind_a_proxy_reading_needs_the_token(http, headers):
    for path in ("/", "/chargers", "/api/v1/status", "/openapi.json"):
        refused = http.get(path, headers=headers)
        assert (refused.status_code, "small" in refused.text) == (401, False)
        assert http.get(path, headers=headers | http.bearer).status_code == 200
    assert http.get("/healthz", headers=headers).status_code == 200


def test_on_any_other_address_reading_needs_the_token():
    access = Access("secret", on_loopback=False)
    assert not access.may_read({"host": "localhost"})
    assert access.may_read({"host": "plant.test", "authorization": "Bearer secret"})


def test_a_token_that_others_can_read_is_not_used(tmp_path):
    (tmp_path / "console.token").write_text("came-with-a-copied-folder")
    (tmp_path / "console.token").chmod(0o644)
    access = Access("fresh", on_loopback=True)
    access.keep_token(tmp_path)
    assert (access.token, access.token_file) == ("fresh", None)


@pytest.mark.parametrize(
    ("path", "code", "text"),
    [
        ("/api/v1/depots/nowhere", 404, "no depot named 'nowhere'"),
        ("/api/v1/explain?id=van-3", 404, "Did you mean 'van-2' or 'van-1'?"),
        ("/api/v1/grid?day=9999-12-31", 422, "day: Input should be less"),
        ("/api/v1/chargers?status=x", 422, "status: Input should be"),
        ("/why?id=<i>", 200, "&lt;i&gt;"),
        ("/market?day=2030-01-01", 200, "Nothing to draw"),
        ("/depots?offset=99", 200, "Previous"),
        ("/nowhere", 404, "Back to the overview"),
    ],
)
def test_a_wrong_request_gets_a_plain_answer(http, path, code, text):
    response = http.get(path)
    assert (response.status_code, text in response.text) == (code, True), response.text


def test_a_damaged_recording_is_shown_as_far_as_it_goes_and_says_so(small_run, tmp_path):
    lines = (small_run / "events.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "events.jsonl").write_bytes(b"".join([*lines[:100], b"junk\n", *lines[100:]]))
    with console_on(tmp_path) as http:
        assert "events.jsonl, line 101" in http.get("/api/v1/status").json()["trouble"]
        assert "cannot be read past this point" in http.get("/").text


def test_a_plant_that_restarts_with_another_scenario_is_shown_with_it(small_run, tmp_path):
    shutil.copy(small_run / "events.jsonl", tmp_path)
    header = Recording(tmp_path / "events.jsonl").header
    header.setup.scenario = header.setup.scenario.model_copy(update={"name": "renamed"})
    with console_on(tmp_path) as http:
        before = http.get("/api/v1/status").json()
        files = SegmentFiles(tmp_path / "events.jsonl", live=True, keep=None)
        files.make(Step(kind="write", segment=2, text=f'{{"segment":2,{header.model_dump_json()[1:]}\n'))
        files.make(Step(kind="publish", segment=2))
        wait_until(lambda: http.get("/api/v1/status").json() == before | {"name": "renamed"}, 30)
    assert before["name"] == "small"


def test_the_command_names_what_is_wrong(http, small_run, tmp_path, monkeypatch):
    shutil.copy(small_run / "events.jsonl", tmp_path)
    assert "events.jsonl: No such file" in fleetvpp("console", tmp_path / "none", expect=2).stderr
    assert "expected HOST:PORT" in fleetvpp("console", tmp_path, "--address", "8080", expect=2).stderr
    taken = f"127.0.0.1:{http.base_url.port}"
    assert "already in use" in fleetvpp("console", tmp_path, "--address", taken, expect=2).stderr
    monkeypatch.setenv("FLEETVPP_CONSOLE_TOKEN", "short")
    assert "FLEETVPP_CONSOLE_TOKEN: use 16" in fleetvpp("console", tmp_path, expect=2).stderr


def test_the_console_loads_no_solver():
    code = "import sys, fleetvpp.console.server, fleetvpp.console.report; print('numba' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True).stdout == "False\n"
    )
