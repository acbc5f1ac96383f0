"""One real site on a tariff, with no market: real processes on the wall clock, and a local price server."""

import asyncio
import json
import re
from datetime import UTC, datetime

import pytest

from chargers import until
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.gateways.virtual.client import Visit
from fleetvpp.gateways.virtual.visit import play
from fleetvpp.gateways.virtual.wallbox import Wallbox
from fleetvpp.protocol.messages.chargers import Booking, Bookings
from fleetvpp.protocol.messages.feeds import FeedHealth, PublishedPrices
from fleetvpp.protocol.quarters import DAY, HOUR, SECOND
from price_server import awattar_reply, price_server
from support import endpoints, fleetvpp, recorded, running, wait_until

SCENARIO = """
version = 1
name = "home"
start = 2026-01-01
clock = "wall"
market.party = "none"
simulator.enabled = false

[sbvpp.garage]
limit_kw = 22
tariff = {{ day_ahead = true, fee_per_kwh = 0.01, export_per_kwh = 0.05 }}

[gateway.gate]
ocpp.port = 0
settle_s = 1
sites.garage.chargers.garage-1.max_current_a = 16
sites.garage.meter = {{ topic = "house/watts", includes_chargers = false }}

[feed.prices]
source = "awattar"
price_zone = "DE"
sites = ["garage"]
url = "{url}"
every_s = 1
"""


@pytest.mark.slow
def test_a_booked_car_waits_for_the_cheap_period_follows_rising_export_and_the_run_replays(tmp_path):
    began = wall_time()
    # It is dear now, and the car can be served tonight at a middling price.
    night = (began + 3 * HOUR, began + 12 * HOUR, 200)
    edges = [began - DAY, night[0]]
    house_w = [1000]

    def answer(_):
        if house_w[0] is None:
            return 503, b"down for the night", {}
        prices = zip(edges, edges[1:], (900, -20, 900), strict=False)
        return awattar_reply([*prices, night, (night[1], began + 2 * DAY, 900)])

    async def meter(bus):
        while True:
            bus.publish("house/watts", str(house_w[0] or 0).encode())
            await asyncio.sleep(0.5)

    async def visit(urls):
        box = Wallbox(16, 3, 20, datetime.now(UTC))
        stop = asyncio.Event()
        async with Connection(BrokerAddress.parse(urls["broker"]), "house").opened() as bus:
            metering = asyncio.create_task(meter(bus))
            booked = Bookings(bookings=[Booking(charger_id="garage-1", departure=night[1], energy_kwh=20)])
            body = envelop("operator", wall_time(), Outgoing("garage", booked), "booking", None)
            bus.publish("fleetvpp/v1/home/operator/garage/Bookings", body)
            url = f"{urls['ocpp']}/garage-1"
            staying = asyncio.create_task(play(url, "1.6", None, Visit(box, "card"), 0.5, stop, print))
            await until(lambda: "TxProfile" in box.profiles and not box.current_a)

            cheap_from = wall_time() + 6 * SECOND
            edges[1:1] = [cheap_from, cheap_from + 8 * SECOND]
            waiting_kwh = box.register_kwh
            await until(lambda: box.current_a)
            assert cheap_from <= wall_time() < edges[2] and box.register_kwh - waiting_kwh < 0.002
            await until(lambda: box.current_a == 16)
            await until(lambda: not box.current_a)
            assert wall_time() >= edges[2]

            # The site hears of the last kW of a change only within a minute, and currents are whole amperes.
            for export_kw in (5.6, 9.1):
                house_w[0] = -1000 * export_kw
                await until(lambda kw=export_kw: box.power_kw > kw - 1 - 0.69)
                assert box.power_kw <= export_kw
            stop.set()
            await staying
            metering.cancel()

    run = tmp_path / "run"
    with price_server(answer) as server:
        (tmp_path / "scenario.toml").write_text(SCENARIO.format(url=server.url))
        with running("up", tmp_path / "scenario.toml", "--headless", "--out", run) as process:
            urls = endpoints(run)
            wait_until(lambda: server.requests)
            asyncio.run(visit(urls))
            assert json.loads(fleetvpp("status", run, "--json").stdout)["healthy"]
            house_w[0] = None
            wait_until(lambda: recorded(run, FeedHealth))
            assert re.search(r"prices +fault.*HTTP 503", fleetvpp("status", run, expect=1).stdout)
            process.terminate()
            _, errors = process.communicate()
    assert process.returncode == 0 and "Traceback" not in errors and "set aside" not in errors, errors
    assert "prices fails" in errors
    assert -20 in {
        p.price_per_mwh for message in recorded(run, PublishedPrices) for p in message.payload.periods
    }
    said = fleetvpp("replay", run, "--out", tmp_path / "again").stdout
    assert "decisions are the same" in said and "Not checked" not in said
