"""Time from a plug-in to its charging profile, with many chargers metering on one gateway.

python benchmarks/gateway_latency.py [CHARGERS] [SECONDS] [--proxy]

The whole plant runs as processes. Four fifths of the chargers are charging on a site that can supply
two thirds of them fully, and about every second one car leaves and another arrives. A heartbeat's round
trip, measured under the same load, is the yardstick. With --proxy, a back end on the `ocpp` library runs in
a process of its own behind the gateway, and gets every call.
"""

import asyncio
import contextlib
import json
import multiprocessing
import random
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

import numpy as np
from ocpp import v16
from ocpp.routing import on
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from fleetvpp.gateways.host import allow_many_sockets

METER_EVERY_S = 10
SCENARIO = """
version = 1
name = "bench"
start = {today}
clock = "wall"
simulator.enabled = false
dvpp.grid.feeders.street.limit_kw = {limit_kw}
sbvpp.yard = {{ feeder = "street", limit_kw = {limit_kw} }}
[gateway.gate]
ocpp.port = 0
{back_end}
[gateway.gate.sites.yard.chargers]
"""


def now():
    return datetime.now(UTC).isoformat()


class Charger:
    def __init__(self, socket):
        self.socket, self.answers, self.ids = socket, {}, count()
        self.transaction, self.register_wh, self.limit_a = None, 0, 0
        self.has_default, self.has_lease = asyncio.Event(), asyncio.Event()
        self.may_charge, self.sample_due = asyncio.Event(), asyncio.Event()
        self.listening = asyncio.create_task(self.listen())

    async def listen(self):
        async for frame in self.socket:
            kind, key, *rest = json.loads(frame)
            if kind != 2:
                if not (answer := self.answers.pop(key)).cancelled():
                    answer.set_result(rest[0])
                continue
            if profile := rest[1].get("csChargingProfiles"):
                is_lease = profile["chargingProfilePurpose"] == "TxProfile"
                if is_lease:
                    self.limit_a = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
                (self.has_lease if is_lease else self.has_default).set()
                if is_lease and self.limit_a:
                    self.may_charge.set()
            elif rest[0] == "TriggerMessage":
                self.sample_due.set()
            await self.socket.send(json.dumps([3, key, {"status": "Accepted"}]))

    async def call(self, action, **payload):
        answer = self.answers[key := str(next(self.ids))] = asyncio.get_running_loop().create_future()
        await self.socket.send(json.dumps([2, key, action, payload]))
        return await answer

    async def plug_in(self):
        """Returns the seconds until its first profile, and until one that lets it charge."""
        self.has_lease.clear()
        self.may_charge.clear()
        self.limit_a = 0
        began = time.perf_counter()
        start = {"connectorId": 1, "idTag": "x", "meterStart": self.register_wh, "timestamp": now()}
        self.transaction = (await self.call("StartTransaction", **start))["transactionId"]
        await self.has_lease.wait()
        first_s = time.perf_counter() - began
        await self.may_charge.wait()
        return first_s, time.perf_counter() - began

    async def plug_out(self):
        transaction, self.transaction = self.transaction, None
        await self.call(
            "StopTransaction", transactionId=transaction, meterStop=self.register_wh, timestamp=now()
        )

    async def heartbeat(self):
        began = time.perf_counter()
        await self.call("Heartbeat")
        return time.perf_counter() - began

    async def meter(self, first_wait_s):
        await asyncio.sleep(first_wait_s)
        while True:
            drawn_a = self.limit_a if self.transaction else 0
            self.register_wh += round(drawn_a * 690 * METER_EVERY_S / 3600)
            sampled = [
                {"value": str(self.register_wh)},
                {"measurand": "Current.Import", "value": str(drawn_a)},
            ]
            values = [{"timestamp": now(), "sampledValue": sampled}]
            await self.call("MeterValues", connectorId=1, transactionId=self.transaction, meterValue=values)
            self.sample_due.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.sample_due.wait(), METER_EVERY_S)


class BackEnd(v16.ChargePoint):
    """Accepts every card. Checking schemas would measure the library, on the plant's own cores."""

    starts = None

    @on("BootNotification", skip_schema_validation=True)
    def on_boot(self, **_):
        return v16.call_result.BootNotification(now(), 60, "Accepted")

    @on("Heartbeat", skip_schema_validation=True)
    def on_heartbeat(self):
        return v16.call_result.Heartbeat(now())

    @on("StartTransaction", skip_schema_validation=True)
    def on_start(self, **_):
        self.starts.value += 1
        return v16.call_result.StartTransaction(self.starts.value, {"status": "Accepted"})

    @on("MeterValues", skip_schema_validation=True)
    def on_meter(self, **_):
        return v16.call_result.MeterValues()

    @on("StopTransaction", skip_schema_validation=True)
    def on_stop(self, **_):
        return v16.call_result.StopTransaction()


def run_back_end(ports, starts):
    async def link(socket):
        with contextlib.suppress(ConnectionClosed):
            await BackEnd(socket.request.path, socket).start()

    async def listen():
        async with serve(link, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
            ports.put(server.sockets[0].getsockname()[1])
            await server.serve_forever()

    BackEnd.starts = starts
    asyncio.run(listen())


async def measure(url, size, seconds):
    rng, chargers = random.Random(1), []
    for number in range(size):
        chargers.append(Charger(await connect(f"{url}/cp{number}", subprotocols=["ocpp1.6"], proxy=None)))
    await asyncio.gather(*(charger.call("BootNotification") for charger in chargers))
    await asyncio.gather(*(charger.has_default.wait() for charger in chargers))
    metering = [asyncio.create_task(charger.meter(rng.uniform(0, METER_EVERY_S))) for charger in chargers]
    rush = await asyncio.gather(*(charger.plug_in() for charger in chargers[: size * 4 // 5]))
    await asyncio.sleep(4 * METER_EVERY_S)

    plug_ins, others = [], []
    for _ in range(seconds):
        idle = [charger for charger in chargers if charger.transaction is None]
        plug_ins.append(asyncio.create_task(rng.choice(idle).plug_in()))
        await asyncio.sleep(rng.uniform(0, 1))
        others.append(
            asyncio.create_task(rng.choice([c for c in chargers if c.transaction and c.limit_a]).plug_out())
        )
        await asyncio.sleep(rng.uniform(0, 0.5))
        others.append(asyncio.create_task(rng.choice(chargers).heartbeat()))
        await asyncio.sleep(0.25)
    waits_s, starts_s = np.array(await asyncio.gather(*plug_ins)).T
    beats_s = [seconds for seconds in await asyncio.gather(*others) if seconds]
    for task in (*metering, *(charger.listening for charger in chargers)):
        task.cancel()
    for charger in chargers:
        charger.socket.transport.abort()

    for name, values in (
        ("plug-in to profile", waits_s),
        ("plug-in to charging", starts_s),
        ("heartbeat", beats_s),
    ):
        median, high, most = np.percentile(values, [50, 99, 100]) * 1000
        print(
            f"{name}: median {median:.0f} ms, 99th percentile {high:.0f}, most {most:.0f}, of {len(values)}"
        )
    print(f"profile over heartbeat, at 99 %: {np.percentile(waits_s, 99) / np.percentile(beats_s, 99):.1f}")
    print(f"{len(rush)} plug-ins at the same moment: the last profile after {max(rush)[0]:.1f} s")


def main(size=1000, seconds=300, has_proxy=False):
    allow_many_sockets()
    ports, starts, back_end = multiprocessing.Queue(), multiprocessing.Value("i"), ""
    if has_proxy:
        multiprocessing.Process(target=run_back_end, args=(ports, starts), daemon=True).start()
        back_end = f'ocpp.back_end_url = "ws://127.0.0.1:{ports.get()}"'
    with tempfile.TemporaryDirectory() as folder:
        scenario, run = Path(folder) / "scenario.toml", Path(folder) / "run"
        chargers = "".join(f"cp{number}.max_current_a = 16\n" for number in range(size))
        limit_kw = size * 11.04 * 2 / 3
        scenario.write_text(
            SCENARIO.format(today=now()[:10], limit_kw=limit_kw, back_end=back_end) + chargers
        )
        command = [sys.executable, "-P", "-m", "fleetvpp.cli", "up", scenario, "--headless", "--out", run]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as plant:
            try:
                while plant.poll() is None and not (run / "endpoints.json").exists():
                    time.sleep(0.1)
                asyncio.run(measure(json.loads((run / "endpoints.json").read_text())["ocpp"], size, seconds))
            finally:
                plant.terminate()
        print(f"recording: {sum(path.stat().st_size for path in run.glob('events*')) / 1e6:.0f} MB")
    if has_proxy:
        print(f"the back end has {starts.value} of {size * 4 // 5 + seconds} transactions")


if __name__ == "__main__":
    main(*(int(word) for word in sys.argv[1:] if word != "--proxy"), has_proxy="--proxy" in sys.argv)
