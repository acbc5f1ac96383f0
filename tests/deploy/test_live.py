"""Real processes on the wall clock, with the manual's own examples."""

import asyncio
import json
import subprocess
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from chargers import Bench, Clock, Fake, in_a_loop, until
from fleetvpp.agents.runtime.mqtt import BrokerAddress, MqttTransport
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.protocol.quarters import DAY, next_quarter_start, quarter_of
from support import blocks, endpoints, fleetvpp, fleetvpp_process, mosquitto, rows, running, session, tool


def metered_kwh(run, charger_id):
    return sum(
        float(row["energy_kwh"]) for row in rows(run / "meters.csv") if row["charger_id"] == charger_id
    )


@pytest.mark.slow
def test_a_bare_client_of_the_live_demo_gets_a_profile_is_metered_and_the_run_replays(tmp_path):
    async def visit(url):
        Clock.ahead = timedelta()
        fake = Fake(SimpleNamespace(url=url), "demo-1")
        await fake.connect()
        assert (await fake.boot())["status"] == "Accepted"
        await fake.plug_in()
        await until(lambda: "TxProfile" in fake.profiles)
        await fake.meter(wh=1500)
        await fake.drop()

    run = tmp_path / "run"
    with running("demo", "--live", "--headless", "--out", run) as process:
        asyncio.run(visit(endpoints(run)["ocpp"]))
        process.terminate()
        _, errors = process.communicate()
    assert process.returncode == 0 and "Traceback" not in errors, errors
    assert metered_kwh(run, "demo-1") == pytest.approx(1.5)
    (stay,) = [row for row in rows(run / "sessions.csv") if row["charger_id"] == "demo-1"]
    assert float(stay["energy_kwh"]) == pytest.approx(1.5)
    assert "decisions are the same" in fleetvpp("replay", run, "--out", tmp_path / "again").stdout


@pytest.mark.slow
def test_the_manuals_way_from_owning_a_charger_to_having_it_dispatched(tmp_path, monkeypatch):
    scenario, run = tmp_path / "scenario.toml", tmp_path / "run"
    scenario.write_text(blocks("chargers.md", "toml")[0].replace("port = 9000", "port = 0"))
    with running("up", scenario, "--headless", "--in-process", "--out", run) as process:
        url = endpoints(run)["ocpp"]
        said = fleetvpp_process(
            "charger", f"{url}/garage-1", "--energy-kwh", 0.01, "--meter-every-s", 1
        ).stdout
        process.terminate()
        process.communicate()
    assert "drawing 16 A" in said
    assert metered_kwh(run, "garage-1") == pytest.approx(0.01, abs=1e-5)


@in_a_loop
async def test_a_real_market_party_gets_bids_and_sends_awards_and_activations(tmp_path):
    bench = Bench(tmp_path)
    with mosquitto(tmp_path) as url, (tmp_path / "heard").open("w") as heard_file:
        address = BrokerAddress.parse(url)
        options = ["-h", address.host, "-p", str(address.port)]
        bench.connect = lambda name: MqttTransport(address, "live", name)

        def heard(noun):
            lines = (tmp_path / "heard").read_text().split("\n")[:-1]
            return [message for message in map(json.loads, lines) if message["header"]["noun"] == noun]

        async def publish(message):
            header = message["header"]
            topic = f"fleetvpp/v1/live/{header['source']}/{header['destination']}/{header['noun']}"
            subprocess.run(
                [tool("mosquitto_pub"), *options, "-t", topic, "-m", json.dumps(message)], check=True
            )

        async def answer_to(message):
            await publish(message)
            key, acknowledgements = message["header"]["message_id"], lambda: heard("Acknowledgement")
            found = await until(
                lambda: [a for a in acknowledgements() if a["header"].get("correlation_id") == key]
            )
            return found[0]["reply"]

        schedule, activation, acknowledgement = map(json.loads, blocks("market-party.md", "json"))
        subscribe = [
            tool("mosquitto_sub"),
            *options,
            "-t",
            "fleetvpp/v1/live/+/market/+",
            "-t",
            "fleetvpp/v1/live/+/operator/+",
        ]
        with subprocess.Popen(subscribe, stdout=heard_file) as subscriber:
            try:
                async with bench:
                    tomorrow = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) + DAY
                    Clock.ahead = tomorrow + timedelta(hours=11) - datetime.now(UTC)
                    await bench.start("aggregator")
                    days = [
                        session(f"s{n}", 0, 9, 10).model_copy(
                            update={"arrival": tomorrow - n * DAY, "departure": tomorrow - (n - 0.4) * DAY}
                        )
                        for n in range(1, 9)
                    ]
                    history = SessionHistory(sessions=days, until=tomorrow).model_dump(mode="json")
                    names = {
                        "source": "operator",
                        "destination": "yard",
                        "noun": "SessionHistory",
                        "message_id": "h",
                    }
                    assert (await answer_to({"header": schedule["header"] | names, "payload": history}))[
                        "result"
                    ] == "OK"
                    aggregator = bench.running["aggregator"][0].agent
                    await until(
                        lambda: (
                            aggregator.role.state.sites.get(
                                "yard", SimpleNamespace(history_until=None)
                            ).history_until
                        )
                    )

                    Clock.ahead += timedelta(minutes=46)
                    (bid, *_) = await until(lambda: heard("EnergyBid"), 120)
                    points = bid["payload"]["points"]
                    assert (bid["payload"]["day"], len(points)) == (f"{tomorrow + DAY:%Y-%m-%d}", 96)
                    assert sum(point["power_kw"] for point in points) / 4 == pytest.approx(10, rel=0.2)
                    acknowledgement["payload"]["sequence"] = bid["header"]["sequence"]
                    await publish(acknowledgement)

                    awarded = [schedule["payload"]["points"][0] | point for point in points]
                    schedule["payload"] = {"day": bid["payload"]["day"], "points": awarded}
                    activation["payload"]["time"] = next_quarter_start(tomorrow + DAY).isoformat()
                    del activation["header"]["expires"]
                    for message in (schedule, activation, activation):
                        assert (await answer_to(message))["result"] == "OK"
                    position, first = aggregator.role.state.trading.position, quarter_of(tomorrow + DAY)
                    assert [position.baseline_kw[first + n] for n in range(96)] == [
                        p["power_kw"] for p in points
                    ]
                    assert position.activation_kw == {first + 1: activation["payload"]["power_kw"]}
                    broken = {
                        "header": schedule["header"] | {"message_id": "broken"},
                        "payload": {"points": []},
                    }
                    assert await answer_to(broken) == {
                        "result": "FAILED",
                        "errors": ["payload: day: this key is required"],
                    }
            finally:
                subscriber.kill()
