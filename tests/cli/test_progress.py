import io
import json
import sys

import pytest

from fleetvpp.cli import logs, progress
from support import wait_until


class Screen(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, awaited, total=None):
    """The work itself stands still until that text has been written."""
    monkeypatch.setattr(progress, "LOOK_EVERY_S", 0.01)
    monkeypatch.setattr(progress, "MOST_SILENCE_S", 0.01)
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.working("Reading [a]\x07", total) as task:
        task.advance(1200)
        wait_until(lambda: awaited in stream.getvalue(), seconds=20)
        logs.say("A warning.")
    return stream.getvalue()


@pytest.mark.parametrize(("total", "line"), [(None, ": 1,200 so far, after"), (4800, ", 25% done, after")])
def test_a_pipe_gets_plain_lines_during_one_long_step(monkeypatch, total, line):
    text = shown(monkeypatch, io.StringIO(), line, total)
    assert f"Reading [a]?{line}" in text and "\x1b" not in text


@pytest.mark.parametrize(("term", "has_bar"), [("xterm", True), ("dumb", False)])
def test_a_terminal_gets_a_bar_if_it_can_draw_one(monkeypatch, term, has_bar):
    monkeypatch.setenv("TERM", term)
    text = shown(monkeypatch, Screen(), "25%", 4800)
    assert ("\x1b[" in text, "done, after" in text) == (has_bar, not has_bar)
    assert "Reading [a]?" in text and "A warning.\n" in text


def test_a_json_log_gets_only_json(monkeypatch):
    monkeypatch.setenv("FLEETVPP_LOG_FORMAT", "json")
    lines = shown(monkeypatch, Screen(), "25% done", 4800).splitlines()
    assert {json.loads(line)["level"] for line in lines} == {"info"}


def test_quick_work_writes_nothing(capsys):
    logs.start_logging()
    with progress.working("Reading") as task:
        task.advance()
    assert capsys.readouterr() == ("", "")
