"""One session with a broker: order, leaving, and brokers that misbehave."""

import asyncio
import gc

import pytest

from fleetvpp.agents.runtime import mqtt
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from support import mosquitto

ACCEPTED = b"\x20\x02\x00\x00"  # MQTT's CONNACK


def test_a_burst_sent_just_before_leaving_arrives_whole_and_in_order(tmp_path, caplog):
    bodies = [str(number).encode() for number in range(3 * mqtt.MOST_SENDING)]

    async def main(broker):
        heard = asyncio.Queue()
        async with Connection(
            broker, "reader", lambda _, body, __: heard.put_nowait(body)
        ).opened() as reader:
            await reader.subscribe("t")
            async with Connection(broker, "writer").opened() as writer:
                for body in bodies:
                    writer.publish("t", body)
            async with asyncio.timeout(30):
                return [await heard.get() for _ in bodies]

    with mosquitto(tmp_path) as url:
        assert asyncio.run(main(BrokerAddress.parse(url))) == bodies
    assert not caplog.records


async def hangs_up(reader, writer):
    await reader.read(1000)


async def never_answers(reader, writer):
    await reader.read()


async def hangs_up_on_a_subscription(reader, writer):
    await reader.read(1000)
    writer.write(ACCEPTED)
    await reader.read(1000)


async def refuses_a_subscription(reader, writer):
    await reader.read(1000)
    writer.write(ACCEPTED)
    packet_id = (await reader.read(1000))[2:4]
    writer.write(b"\x90\x03" + packet_id + b"\x80")
    await reader.read()


@pytest.mark.parametrize(
    ("behave", "cause"),
    [
        (hangs_up, "it closed the connection"),
        (never_answers, "it did not answer"),
        (hangs_up_on_a_subscription, "it closed the connection"),
        (refuses_a_subscription, "it refused us"),
    ],
)
def test_a_failing_broker_is_named_and_no_socket_stays_open(behave, cause, monkeypatch, caplog):
    if behave is never_answers:
        monkeypatch.setattr(mqtt, "ANSWER_TIMEOUT_S", 0.3)

    async def main():
        ended = asyncio.Event()

        async def serve(reader, writer):
            await behave(reader, writer)
            writer.close()
            ended.set()

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            connection = Connection(BrokerAddress(*server.sockets[0].getsockname()), "client")
            with pytest.raises(ConnectionError, match=cause):
                async with connection.opened():
                    await connection.subscribe("t")
            await asyncio.wait_for(ended.wait(), 10)

    asyncio.run(main())
    gc.collect(1)  # An exception that nobody retrieved is logged only now.
    assert not caplog.records
