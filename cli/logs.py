"""What goes to standard error: as text, or with FLEETVPP_LOG_FORMAT=json as one JSON object a line."""

import json
import logging
import os
import re
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime

FORMAT_VARIABLE = "FLEETVPP_LOG_FORMAT"
_URL_PASSWORD = re.compile(r"(?<=://)[^\s/]*@")


def as_json() -> bool:
    return os.environ.get(FORMAT_VARIABLE, "").lower() == "json"


class _StandardError(logging.Handler):
    """Looks the stream up each time, since a progress bar replaces it while it shows."""

    agent: str | None = None
    began_s = wrote_s = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        text = _URL_PASSWORD.sub("", self.format(record))
        if as_json():
            entry = {
                "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
                "level": record.levelname.lower(),
                "agent": self.agent,
                "pid": record.process,
                "logger": record.name,
                "message": text,
            }
            text = json.dumps(entry)
        self.wrote_s = time.monotonic()
        # In one write, since many processes share the stream. A full disk or a closed pipe stops no agent.
        with suppress(OSError):
            sys.stderr.write(text + "\n")
            sys.stderr.flush()


_HANDLER = _StandardError()


def start_logging() -> None:
    _HANDLER.began_s = _HANDLER.wrote_s = time.monotonic()
    logging.basicConfig(format="%(message)s", handlers=[_HANDLER])
    if as_json():
        logging.captureWarnings(True)
        sys.excepthook = lambda *fault: logging.critical("It failed unexpectedly.", exc_info=fault)


def running_s() -> float:
    return time.monotonic() - _HANDLER.began_s


def silent_s() -> float:
    return time.monotonic() - _HANDLER.wrote_s


def log_as(agent: str) -> None:
    _HANDLER.agent = agent


def say(text: str, level: int = logging.INFO) -> None:
    """A command's own words, whatever the loggers are set to."""
    _HANDLER.handle(logging.LogRecord("fleetvpp", level, "", 0, text, None, None))
