"""Real hosts with toy roles, over each transport and through faults."""

import asyncio
import contextlib
import random
import subprocess
from datetime import timedelta

import pytest

from fleetvpp.agents.runtime.clock import Clock
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.mqtt import BrokerAddress, MqttTransport
from fleetvpp.agents.runtime.pacing import InRounds, OnArrival, wall_time
from fleetvpp.agents.runtime.role import Outgoing, Role, RoleState
from fleetvpp.agents.runtime.store import Store
from fleetvpp.agents.runtime.transport import MemoryBus, MemoryTransport
from fleetvpp.deploy.local.broker import embedded_broker, free_port
from fleetvpp.protocol.messages.flexibility import FlexibleSessions
from fleetvpp.protocol.messages.runtime import Turn
from fleetvpp.tables.errors import InputError
from support import at, mosquitto, tool

PEERS = ["sender", "other", "listener", "recorder", "clock"]


class Heard(RoleState):
    words: list[str] = []
    ticks: int = 0


class Sender(Role):
    def __init__(self, words, name="sender", expires=None):
        super().__init__(name, Heard(wake_at=at(-99999)))
        self.words, self.expires = words, expires

    def wake(self):
        for word in self.words:
            self.send("listener", FlexibleSessions(closed=word.split()), expires=self.expires)


class Ticker(Role):
    def __init__(self, name):
        super().__init__(name, Heard(wake_at=at(0)))

    def wake(self):
        self.state.ticks += 1
        self.send("listener", FlexibleSessions(closed=[f"{self.name}{self.state.ticks}"]))
        self.wake_by(self.now + timedelta(hours=1))


class Listener(Role):
    def __init__(self):
        super().__init__("listener", Heard())
        self.on(FlexibleSessions, ["sender", "other"], self.hear)

    def hear(self, message):
        self.state.words += message.payload.closed
        if "poison" in message.payload.closed:
            raise KeyError("poison")


class Reasons(Role):
    def __init__(self):
        super().__init__("recorder", Heard())
        self.on(Turn, PEERS, self.take)

    def take(self, message):
        self.state.words += [
            w["payload"]["reason"] for w in message.payload.written if "reason" in w["payload"]
        ]


class FaultyBus(MemoryBus):
    def __init__(self, seed):
        super().__init__()
        self.random = random.Random(seed)

    def publish(self, topic, body):
        for _ in range(self.random.choice([0, 1, 1, 1, 2])):
            asyncio.get_running_loop().call_later(self.random.random() / 200, super().publish, topic, body)


class Plant:
    def __init__(self, folder, connect, resend_s=0.05):
        self.folder, self.connect, self.resend_s, self.running = folder, connect, resend_s, {}

    def start(self, make_role, pacing=OnArrival):
        name = make_role().name
        settings = HostSettings("test", PEERS, self.folder / f"{name}.sqlite", resend_s=self.resend_s)
        host = Host(make_role, settings, self.connect(name), pacing())
        self.running[name] = host, asyncio.create_task(host.run())

    async def crash(self, name):
        """No snapshot and no last acknowledgement, as with kill -9."""
        _, task = self.running.pop(name)
        await asyncio.sleep(0)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    def heard(self, name="listener"):
        return self.running[name][0].agent.role.state.words

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                for _, task in self.running.values():
                    if task.done():
                        task.result()
                await asyncio.sleep(0.002)


def over(url):
    return lambda name: MqttTransport(BrokerAddress.parse(url), "test", name)


def on_bus(bus):
    return lambda name: MemoryTransport(bus, name)


@pytest.fixture(params=["memory", "embedded", "mosquitto"])
def connect(request, tmp_path):
    if request.param == "memory":
        yield on_bus(MemoryBus())
    else:
        with embedded_broker() if request.param == "embedded" else mosquitto(tmp_path) as url:
            yield over(url)


def numbers(count):
    return [str(number) for number in range(count)]


def test_a_backlog_beyond_the_brokers_queue_reaches_a_late_listener(connect, tmp_path):
    async def main():
        plant = Plant(tmp_path, connect, resend_s=0.3)
        plant.start(lambda: Sender(numbers(2500)))
        await plant.until(lambda: plant.running["sender"][0].agent.links.sent)
        plant.start(Listener)
        await plant.until(lambda: len(plant.heard()) >= 2500)
        assert plant.heard() == numbers(2500)

    asyncio.run(main())


def test_a_large_message_passes(connect, tmp_path):
    words = [f"{number:0100}" for number in range(30_000)]

    async def main():
        plant = Plant(tmp_path, connect, resend_s=5)
        plant.start(Listener)
        plant.start(lambda: Sender([" ".join(words)]))
        await plant.until(plant.heard)
        assert plant.heard() == words

    asyncio.run(main())


def test_bad_messages_are_set_aside_with_their_reasons_and_stop_nothing(connect, tmp_path):
    def forged(source, sequence, old=b"", new=b"", expires=None):
        out = Outgoing("listener", FlexibleSessions(closed=["forged"]), expires)
        return envelop(source, at(0), out, "m", sequence).replace(old, new)

    async def main():
        plant = Plant(tmp_path, connect)
        plant.start(Listener)
        plant.start(Reasons)
        outsider, ready = connect("outsider"), asyncio.Event()
        task = asyncio.create_task(outsider.run(lambda *_: None, ready.set))
        await ready.wait()
        await plant.running["listener"][0].connected.wait()
        for source, body in [
            ("other", b"\xff not json"),
            ("stranger", forged("stranger", 1)),
            ("other", forged("sender", 1)),
            ("other", forged("other", 1, b'["forged"]', b"7")),
            ("other", forged("other", 2, expires=wall_time())),
            ("recorder", forged("recorder", 1)),
            ("other", forged("other", 3, b"forged", b"after")),
        ]:
            outsider.publish(f"fleetvpp/v1/test/{source}/listener/FlexibleSessions", body)
        await plant.until(plant.heard)
        plant.start(lambda: Sender(["one", "half poison", "two"]))
        await plant.until(lambda: len(plant.heard("recorder")) == 7 and "two" in plant.heard())
        assert plant.heard() == ["after", "one", "two"]
        reasons = "\n".join(plant.heard("recorder"))
        for reason in ("JSON", "not in the scenario", "differs from the topic", "payload: closed", "expired"):
            assert reason in reasons
        assert "takes no FlexibleSessions from recorder" in reasons
        assert "KeyError: 'poison'" in reasons
        task.cancel()

    asyncio.run(main())


@pytest.mark.parametrize("kind", ["embedded", "mosquitto"])
def test_agents_outlive_their_broker(kind, tmp_path):
    port = free_port()

    def broker():
        return embedded_broker(port) if kind == "embedded" else mosquitto(tmp_path, port)

    async def main():
        with broker() as url:
            plant = Plant(tmp_path, over(url))
            plant.start(Listener)
            plant.start(lambda: Sender(["before"]))
            await plant.until(plant.heard)
        plant.start(lambda: Sender(["during"], name="other"))
        await asyncio.sleep(0.2)
        with broker():
            await plant.until(lambda: len(plant.heard()) == 2)
        assert plant.heard() == ["before", "during"]

    asyncio.run(main())


def test_tls_and_a_password_are_used(tmp_path, monkeypatch):
    key, certificate, passwords = tmp_path / "key", tmp_path / "certificate", tmp_path / "passwords"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [tool("openssl"), *request.split(), "-keyout", key, "-out", certificate], capture_output=True
    )
    subprocess.run(
        [tool("mosquitto_passwd"), "-b", "-c", passwords, "agent", "p@ss"], capture_output=True, check=True
    )

    async def main(url):
        with pytest.raises(InputError, match="certificate verify failed"):
            await BrokerAddress.parse(url).check()
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        with pytest.raises(InputError, match="refused us: Not authorized") as caught:
            await BrokerAddress.parse(url.replace("p%40ss", "secret")).check()
        assert "secret" not in str(caught.value)
        plant = Plant(tmp_path, over(url))
        plant.start(Listener)
        plant.start(lambda: Sender(numbers(200)))
        await plant.until(lambda: plant.heard() == numbers(200))

    settings = f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}"
    with mosquitto(tmp_path, settings=settings) as url:
        asyncio.run(main(url.replace("mqtt://", "mqtts://agent:p%40ss@")))


@pytest.mark.parametrize("seed", range(4))
def test_simulated_time_gives_one_order_through_loss_repeats_and_crashes(seed, tmp_path):
    agents = ["sender", "other", "listener", "recorder"]
    roles = {
        "sender": (lambda: Ticker("sender"), InRounds),
        "other": (lambda: Ticker("other"), InRounds),
        "listener": (Listener, InRounds),
        "recorder": (Reasons, InRounds),
        "clock": (lambda: Clock(agents, at(0), at(5), patience_s=600), OnArrival),
    }

    async def main():
        plant, chance = Plant(tmp_path, on_bus(FaultyBus(seed)), resend_s=0.02), random.Random(seed)
        for role in roles.values():
            plant.start(*role)
        for count in range(1, 11):
            await plant.until(lambda count=count: len(plant.heard()) >= count)
            victim = chance.choice(list(roles))
            await plant.crash(victim)
            plant.start(*roles[victim])
        await plant.until(lambda: plant.running["listener"][0].agent.links.finished)
        assert plant.heard() == [f"{name}{tick}" for tick in range(1, 7) for name in ("sender", "other")]

    asyncio.run(main())


def test_simulated_time_goes_on_without_a_missing_agent(tmp_path, caplog):
    async def main():
        plant = Plant(tmp_path, on_bus(MemoryBus()))
        plant.start(lambda: Clock(["sender", "other", "listener", "recorder"], at(0), at(1), patience_s=2))
        for role in (lambda: Ticker("sender"), Listener, Reasons):
            plant.start(role, InRounds)
        await plant.running["clock"][1]
        assert plant.heard() == ["sender1", "sender2"]

    asyncio.run(main())
    assert "other has not answered" in caplog.text


def test_two_processes_cannot_share_a_state_file(tmp_path):
    first = Store(tmp_path / "a.sqlite", survive_power_loss=False)
    with pytest.raises(InputError, match="already running"):
        Store(tmp_path / "a.sqlite", survive_power_loss=False)
    first.close()
