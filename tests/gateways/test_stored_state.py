"""A gateway and its company as a release stored them, in mid-session. The fixture is never regenerated."""

import tarfile
from datetime import UTC, datetime

import pytest

from chargers import Bench, in_a_loop, until
from support import FIXTURES

STOPPED_AT = datetime(2026, 12, 20, 5, 39, 25, tzinfo=UTC)


@in_a_loop
async def test_version_1_state_carries_a_transaction_and_its_booking_on(tmp_path):
    with tarfile.open(FIXTURES / "gateway-v1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    async with Bench(tmp_path, "ab", limit_a=24, now=STOPPED_AT) as bench:
        (stay,) = bench.running["yard"][0].agent.role.state.stays.values()
        assert (stay.need.source, stay.need.energy_kwh) == ("booking", 30)
        assert bench.memory("b").transactions[0].meter.counted_kwh == pytest.approx(0.25)
        fake = await bench.charger(boot=False, register_wh=1000)
        assert (await fake.plug_in(timestamp="2026-12-20T05:00:00Z"))["transactionId"] == 219908183
        await fake.plug_out(wh=500)
        assert bench.memory("a").transactions[-1].meter.counted_kwh == pytest.approx(0.5)
        await until(lambda: not bench.running["yard"][0].agent.role.state.stays)
