"""A solar forecast's way from a local server to a virtual charger: real processes on the wall clock."""

import asyncio
from datetime import UTC, datetime

import pytest

from chargers import until
from fed_sites import ROOF
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.gateways.virtual.client import Visit
from fleetvpp.gateways.virtual.visit import play
from fleetvpp.gateways.virtual.wallbox import Wallbox
from fleetvpp.protocol.messages.chargers import Booking, Bookings
from fleetvpp.protocol.quarters import HOUR, QUARTER_S, quarter_of
from price_server import price_server
from support import endpoints, running, wait_until

SCENARIO = """
version = 1
name = "home"
start = 2026-01-01
clock = "wall"
market.party = "none"
simulator.enabled = false

[sbvpp.garage]
limit_kw = 22
tariff = {{ price_per_kwh = 0.3, export_per_kwh = 0.05 }}

[gateway.gate]
ocpp.port = 0
settle_s = 1
sites.garage.chargers.garage-1.max_current_a = 16
sites.garage.meter = {{ topic = "house/watts", includes_chargers = false }}

[feed.sun]
source = "open-meteo"
sites = ["garage"]
url = "{url}"
every_s = 1
{roof}
"""


@pytest.mark.slow
def test_a_car_waits_while_sun_is_forecast_and_charges_when_it_no_longer_is(tmp_path):
    began = wall_time()
    later_w_per_m2 = [1000]

    def answer(_):
        quarters = range(-4, 48)
        times = [QUARTER_S * (quarter_of(began) + quarter) for quarter in quarters]
        irradiance = [later_w_per_m2[0] * (12 < quarter < 36) for quarter in quarters]
        return {"minutely_15": {"time": times, "global_tilted_irradiance": irradiance}}

    async def meter(bus):
        while True:
            bus.publish("house/watts", b"1000")
            await asyncio.sleep(0.5)

    async def visit(urls):
        box = Wallbox(16, 3, 20, datetime.now(UTC))
        stop = asyncio.Event()
        async with Connection(BrokerAddress.parse(urls["broker"]), "house").opened() as bus:
            metering = asyncio.create_task(meter(bus))
            booking = Booking(charger_id="garage-1", departure=began + 12 * HOUR, energy_kwh=10)
            body = envelop(
                "operator", began, Outgoing("garage", Bookings(bookings=[booking])), "booking", None
            )
            bus.publish("fleetvpp/v1/home/operator/garage/Bookings", body)
            url = f"{urls['ocpp']}/garage-1"
            staying = asyncio.create_task(play(url, "1.6", None, Visit(box, "card"), 0.5, stop, print))
            await until(lambda: "TxProfile" in box.profiles and not box.current_a)
            await asyncio.sleep(3)
            assert not box.current_a

            later_w_per_m2[0] = 0
            await until(lambda: box.current_a == 16)
            stop.set()
            await staying
            metering.cancel()

    run = tmp_path / "run"
    with price_server(answer) as server:
        (tmp_path / "scenario.toml").write_text(SCENARIO.format(url=server.url, roof=ROOF))
        with running("up", tmp_path / "scenario.toml", "--headless", "--out", run) as process:
            urls = endpoints(run)
            wait_until(lambda: server.requests)
            asyncio.run(visit(urls))
            process.terminate()
            _, errors = process.communicate()
    assert process.returncode == 0 and "Traceback" not in errors and "set aside" not in errors, errors
