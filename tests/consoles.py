"""A console to test: beside a run that a person watches, or on messages made up for it."""

import os
import pty
import signal
import subprocess
import threading
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count

import httpx

from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.runtime import TurnRecord
from support import COMMAND, endpoints, wait_until


class Api:
    def __init__(self, url, token):
        self.url, self.token = url, token
        self.http = httpx.Client(base_url=url, timeout=60, trust_env=False)

    def get(self, path, **query):
        response = self.http.get(f"/api/v1/{path}", params=query)
        assert response.status_code == 200, response.text
        return response.json()

    def act(self, name, expect=200, **body):
        headers = {"Authorization": f"Bearer {self.token}"}
        response = self.http.post(f"/api/v1/actions/{name}", json=body, headers=headers)
        assert response.status_code == expect, response.text
        return response.json()

    @property
    def time(self):
        return datetime.fromisoformat(self.get("status")["time"])

    def until(self, condition):
        """Asks a few times a second, which leaves the processor to the plant."""
        return wait_until(lambda: condition() or threading.Event().wait(0.2), 90)


def api_of(run):
    return Api(endpoints(run)["console"], (run / "console.token").read_text().strip())


@contextmanager
def watched(run, *arguments):
    """The command on a terminal. Its "browser" writes the address that it is given to `opened`."""
    browser = run.with_name("browser")
    browser.write_text(f'#!/bin/sh\necho "$1" > "{run.with_name("opened")}"\n')
    browser.chmod(0o755)
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    command, environment = (
        [*COMMAND, *map(str, arguments), "--out", run],
        os.environ | {"BROWSER": str(browser)},
    )
    with subprocess.Popen(command, env=environment, start_new_session=True, **streams) as process:
        os.close(theirs)
        process.screen = bytearray()

        def read():
            with suppress(OSError):
                while data := os.read(ours, 65536):
                    process.screen += data

        threading.Thread(target=read, daemon=True).start()
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()
            os.close(ours)


class Story:
    """Tells a plant's state what the recording would."""

    def __init__(self, setup):
        self.plant, self._numbers = Plant(setup), count(1)

    def tell(self, time, source, destination, payload):
        number = next(self._numbers)
        self.turn(time, source)
        body = envelop(source, time, Outgoing(destination, payload), f"m{number}", destination and number)
        self.plant.take(decode(body))

    def turn(self, time, *agents):
        for agent in agents:
            self.plant.take(TurnRecord(agent=agent, time=time, woken=False, consumed=[], pid=1, seconds=0))

    def at(self, time):
        return Moment(self.plant, time)
