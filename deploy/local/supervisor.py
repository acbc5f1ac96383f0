"""Runs each agent as a child process, restarts one that dies, and stops them all."""

import asyncio
import contextlib
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Collection
from pathlib import Path

from fleetvpp.deploy.local.agent_process import READY_MARK, RESTARTED, SUPERVISED_VARIABLE
from fleetvpp.deploy.local.run_folder import SETUP_FILE
from fleetvpp.deploy.local.stopping import stages
from fleetvpp.deploy.monitoring.server import METRICS_VARIABLE
from fleetvpp.protocol.scenario.names import RECORDER, SIMULATOR
from fleetvpp.tables.errors import BAD_INPUT_EXIT

log = logging.getLogger(__name__)

BROKER_VARIABLE = "FLEETVPP_BROKER"
# An agent that dies this often, each time within STEADY_S of its start, will not get better.
MOST_RESTARTS = 3
STEADY_S = 600.0
STOP_WAIT_S = 4.0
GATEWAY_STOP_WAIT_S = 15.0  # It has chargers to take leave of.


class AgentFailedError(Exception):
    pass


class Supervisor:
    def __init__(
        self,
        agents: list[str],
        run: Path,
        broker_url: str,
        on_ready: Callable[[dict[str, int]], None],
        gateways: Collection[str] = (),
    ) -> None:
        self._gateways = gateways
        self._agents = agents
        self._run = run
        self._on_ready = on_ready
        # The URL may hold a password, which a command line would show to every user.
        self._environment = {
            "OPENBLAS_NUM_THREADS": "1",
            **os.environ,
            BROKER_VARIABLE: broker_url,
            SUPERVISED_VARIABLE: "1",
            METRICS_VARIABLE: "",  # They cannot all have one port.
        }
        self._children: dict[str, asyncio.subprocess.Process] = {}
        self._stopping = False
        self.pids: dict[str, int] = {}
        self.urls: dict[str, dict[str, str]] = {}  # by agent, then by kind

    async def supervise(self, stop: asyncio.Event) -> None:
        """Returns when the recorder and any simulator have finished, or when `stop` is set."""
        keepers = {name: asyncio.create_task(self._keep_running(name)) for name in self._agents}
        stopped = asyncio.create_task(stop.wait())
        last = [keepers[name] for name in (SIMULATOR, RECORDER) if name in keepers]
        try:
            while not (stopped.done() or all(keeper.done() for keeper in last)):
                waiting = [stopped, *(keeper for keeper in keepers.values() if not keeper.done())]
                done, _ = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
        finally:
            self._stopping = True
            stopped.cancel()
            for names in stages(self._agents, self._gateways):
                await asyncio.gather(*(self._end(name) for name in names))
            await asyncio.gather(*keepers.values(), return_exceptions=True)

    async def _keep_running(self, name: str) -> None:
        restarts, clock = 0, asyncio.get_running_loop().time
        while not self._stopping:
            started = clock()
            code = await self._run_once(name)
            if code == 0 or self._stopping:
                return
            restarts = restarts + 1 if clock() - started < STEADY_S else 1
            if code == BAD_INPUT_EXIT or restarts > MOST_RESTARTS:
                raise AgentFailedError(f"{name} stopped with exit code {code}; its own message is above")
            log.warning("%s stopped with exit code %s, and is restarted from its stored state", name, code)

    async def _run_once(self, name: str) -> int:
        arguments = ["agent", name, "--scenario", str(self._run / SETUP_FILE), "--out", str(self._run)]
        child = self._children[name] = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "fleetvpp.cli", *arguments),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=self._environment | ({SUPERVISED_VARIABLE: RESTARTED} if name in self._children else {}),
            start_new_session=True,  # Ctrl-C reaches only us, and we stop the children in order.
        )
        if self._stopping:
            await self._end(name)
        # Read to its end, so that the pipe is closed before the loop is.
        while child.stdout and (line := (await child.stdout.readline()).decode(errors="replace")):
            if line.startswith(READY_MARK) and not self._stopping:
                self.pids[name], self.urls[name] = child.pid, json.loads(line.removeprefix(READY_MARK))
                if len(self.pids) == len(self._agents):
                    self._on_ready(self.pids)
        return await child.wait()

    async def _end(self, name: str) -> None:
        if child := self._children.get(name):
            _send(child, signal.SIGTERM)
            wait_s = GATEWAY_STOP_WAIT_S if name in self._gateways else STOP_WAIT_S
            try:
                await asyncio.wait_for(child.wait(), wait_s)
            except TimeoutError:
                _send(child, signal.SIGKILL)  # Safe: a turn is stored whole or not at all.
            await child.wait()


def _send(child: asyncio.subprocess.Process, number: int) -> None:
    """The child's own methods first reap it if it has just ended, of which asyncio then complains."""
    if child.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(child.pid, number)
