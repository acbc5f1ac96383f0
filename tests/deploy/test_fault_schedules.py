"""The first few of the schedules that benchmarks/faults.py runs by the hundred."""

import asyncio

import pytest

from faulty_plant import (
    Plant,
    broken_promises,
    expired,
    live_setup,
    meters_and_settlements,
    over_restriction_kw,
    payloads,
    read_ledger,
    run_while_time_runs_on,
    run_while_time_waits,
    without_waiting,
)
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.market import Settlement
from fleetvpp.protocol.messages.runtime import Silence
from fleetvpp.studies.replay.live import replay_live
from fleetvpp.tables.errors import InputError
from support import SMALL, at


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 130])  # In the last, the recorder is away when the run ends.
def test_while_time_waits_faults_change_neither_meters_nor_settlement(seed, small_run, tmp_path):
    assert len(without_waiting(run_while_time_waits(load_setup(SMALL), tmp_path, seed))) >= 6
    expected = (small_run / "meters.csv").read_bytes(), payloads(small_run, Settlement)
    assert expected[1] and meters_and_settlements(tmp_path) == expected


@pytest.mark.slow
def test_while_time_runs_on_limits_hold_and_each_kwh_counts_once(tmp_path):
    setup, run = live_setup(tmp_path / "s"), tmp_path / "run"
    _, counted_kwh = without_waiting(run_while_time_runs_on(setup, run, seed=2))
    assert counted_kwh > 0 and broken_promises(run, counted_kwh) == []
    assert over_restriction_kw(run) < 1e-3
    replay = replay_live(Recording(run / "events.jsonl"))
    assert replay.same > 100 and (replay.difference, replay.unchecked) == (None, {})


@pytest.mark.slow
def test_sites_serve_under_the_last_restriction_while_the_levels_above_are_gone(tmp_path):
    setup, run = live_setup(tmp_path / "s", ("limit_kw = 30", "limit_kw = 10")), tmp_path / "run"

    async def play():
        async with Plant(setup, run).started() as plant:
            await plant.live_until(at(8.6))
            async with plant.fault("partition", "aggregator"):
                await plant.live_until(at(12.5))
                async with plant.fault("kill", "grid"), plant.fault("kill", "evpp"):
                    await asyncio.sleep(40)
                    await plant.live_until(at(16.5))
            await asyncio.sleep(10)
            await plant.live_until(at(17))
            return sum(plant.host("aggregator").agent.role.state.trading.position.metered_kwh.values())

    assert broken_promises(run, without_waiting(play())) == [] and expired(run) > 0
    ledger = read_ledger(run)
    assert over_restriction_kw(run) < 1e-3 and ledger.shortfalls_kwh() == {}
    assert energy_of(clip([*ledger.readings["vans"], *ledger.readings["office"]], at(13), at(16))) > 5
    notes = [m for m in Recording(run / "events.jsonl").messages() if isinstance(m.payload, Silence)]
    assert sorted((m.header.source, m.payload.peer, m.payload.ended) for m in notes) == [
        (site, parent, ended)
        for site, parent in (("office", "aggregator"), ("office", "grid"), ("vans", "grid"))
        for ended in (False, True)
    ]


@pytest.mark.slow
def test_an_aggregator_that_was_down_over_midnight_settles_on_all_the_readings(tmp_path):
    setup, run = live_setup(tmp_path / "s"), tmp_path / "run"

    async def play():
        async with Plant(setup, run, now=at(23)).started() as plant:
            await plant.live_until(at(23.3))
            async with plant.fault("kill", "aggregator"):
                await plant.live_until(at(24.5))
            await plant.live_until(at(24.51))

    without_waiting(play())
    metered_kwh = energy_of(clip(read_ledger(run).readings["office"], at(0), at(24)))
    assert metered_kwh > 8 and [s.energy_kwh for s in payloads(run, Settlement)] == [
        pytest.approx(metered_kwh)
    ]


def test_on_simulated_time_a_lost_state_file_is_named(tmp_path):
    async def play():
        async with Plant(load_setup(SMALL), tmp_path).started() as plant:
            await plant.until(lambda: plant.network.published > 30)
            async with plant.fault("kill", "office"):
                (tmp_path / "state" / "office.sqlite").unlink()
            await plant.until(lambda: False, seconds=10)

    with pytest.raises(InputError, match=r"office\.sqlite: this state file is new"):
        without_waiting(play())
