"""Time from a plug-in to its charging profile, with many chargers metering on one gateway.

python benchmarks/gateway_latency.py [CHARGERS] [SECONDS]

The whole plant runs as processes. Four fifths of the chargers are charging on a site that can supply
two thirds of them fully, and about every second one car leaves and another arrives. A heartbeat's round trip,
measured under the same load, is the yardstick.
"""

import asyncio
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

import numpy as np
from websockets.asyncio.client import connect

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
            await self.socket.send(json.dumps([3, key, {"status": "Accepted"} if profile else {}]))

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


def main(size=1000, seconds=300):
    allow_many_sockets()
    with tempfile.TemporaryDirectory() as folder:
        scenario, run = Path(folder) / "scenario.toml", Path(folder) / "run"
        chargers = "".join(f"cp{number}.max_current_a = 16\n" for number in range(size))
        scenario.write_text(SCENARIO.format(today=now()[:10], limit_kw=size * 11.04 * 2 / 3) + chargers)
        command = [sys.executable, "-P", "-m", "fleetvpp.cli", "up", scenario, "--headless", "--out", run]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as plant:
            try:
                while plant.poll() is None and not (run / "endpoints.json").exists():
                    time.sleep(0.1)
                asyncio.run(measure(json.loads((run / "endpoints.json").read_text())["ocpp"], size, seconds))
            finally:
                plant.terminate()
        print(f"recording: {sum(path.stat().st_size for path in run.glob('events*')) / 1e6:.0f} MB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
