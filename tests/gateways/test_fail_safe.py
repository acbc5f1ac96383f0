"""Twenty chargers of 16 A on 128 A, over real sockets, while everything that can fail does."""

import asyncio
import contextlib
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargers import KW_PER_A, Bench, Fake, in_a_loop, live_scenario, until
from fleetvpp.gateways.steering.sharing import default_currents_a
from fleetvpp.protocol.messages.devices import EndDeviceEvents

LIMIT_A = 128
IDS = [f"cp{number}" for number in range(20)]


class Unreliable(Fake):
    """Queues its starts and stops, and may send one again because its answer was lost."""

    def __init__(self, *arguments, **quirks):
        super().__init__(*arguments, **quirks)
        self.queue, self.stays_wh, self.needs_boot, self.ids = [], [], False, {}

    def arrive(self):
        self.began = self.now
        self.stays_wh.append(0)
        start = {
            "connectorId": 1,
            "idTag": "card",
            "meterStart": self.register_wh,
            "timestamp": self.now.isoformat(),
        }
        self.queue.append(("StartTransaction", len(self.stays_wh), start))

    def depart(self):
        self.queue.append(("StopTransaction", len(self.stays_wh), self.leave()))

    def draw(self, seconds):
        if self.began:
            self.stays_wh[-1] += (drawn_wh := round(self.drawn_a * 690 * seconds / 3600))
            self.register_wh += drawn_wh

    async def talk(self, repeats):
        if self.socket is None:
            return
        with contextlib.suppress(ConnectionError):
            if self.needs_boot:
                await self.boot()
                self.needs_boot = False
            while self.queue:
                action, stay, payload = self.queue[0]
                if action == "StopTransaction":
                    payload["transactionId"] = self.ids[stay]
                for _ in range(1 + repeats):
                    answer = await self.call(action, **payload)
                    if action == "StartTransaction":
                        assert self.ids.setdefault(stay, answer["transactionId"]) == answer["transactionId"]
                self.transaction = self.ids.get(len(self.stays_wh)) if self.began else None
                del self.queue[0]
            if self.began:
                await self.meter()

    @property
    def worst_a(self):
        """The larger of its lease and its default."""
        default = self.profiles.get("TxDefaultProfile")
        default_a = default["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] if default else 0
        return max(self.drawn_a, default_a)


class Storm:
    def __init__(self, bench, seed):
        self.bench, self.random, self.fakes = bench, random.Random(seed), []
        self.worst_a, self.peak_a, self.happened = 0, 0, Counter()

    def measure(self):
        obeying = [fake for fake in self.fakes if fake.obeys]
        self.worst_a = max(self.worst_a, sum(fake.worst_a for fake in obeying))
        self.peak_a = max(self.peak_a, sum(fake.drawn_a for fake in obeying))

    def chance(self, what, share):
        happens = self.random.random() < share
        self.happened[what] += happens
        return happens

    async def step(self, is_calm=False):
        bench, seconds = self.bench, self.random.choice([10, 10, 30, 120])
        for fake in self.fakes:
            fake.draw(seconds)
        await bench.skip(seconds)
        self.measure()
        for name, share in (("yard", 0.06), ("gate", 0.03)):
            if name not in bench.running and (is_calm or self.random.random() < 4 * share):
                await bench.start(name)
            elif name in bench.running and not is_calm and self.chance(f"{name} stopped", share):
                await bench.kill(name)
                for fake in self.fakes if name == "gate" else ():
                    await fake.drop()
        for fake in self.fakes:
            if fake.socket is None and "gate" in bench.running and (is_calm or self.random.random() < 0.3):
                await fake.connect()
            if not is_calm:
                await self._trouble(fake)
        self.measure()
        await asyncio.gather(*(fake.talk(self.random.random() < 0.2) for fake in self.fakes))
        await bench.settled()

    async def _trouble(self, fake):
        if self.chance("disconnect", 0.03):
            await fake.drop()
        elif self.chance("reboot", 0.015):
            await fake.drop()
            if fake.began:
                fake.depart()
            fake.needs_boot = True
            if self.random.random() < 0.5:
                fake.profiles = {}
        elif fake.began and self.chance("departure", 0.03):
            fake.depart()
        # One that has lost its default is safe only once it has been given it again.
        elif not fake.began and "TxDefaultProfile" in fake.profiles and self.chance("arrival", 0.25):
            fake.appetite_a = self.random.choice([16, 16, 16, 9])
            fake.arrive()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "steps"), [(1, 30), (2, 70)])
@in_a_loop
async def test_those_that_obey_never_pass_the_limit_and_every_transaction_counts_once(tmp_path, seed, steps):
    async with Bench(tmp_path, IDS, limit_a=LIMIT_A, site=f"limit_a = {LIMIT_A}") as bench:
        storm = Storm(bench, seed)
        ignoring = storm.random.sample(IDS, 2)
        storm.fakes = await asyncio.gather(
            *(
                bench.charger(key, Unreliable, obeys=key not in ignoring, on_change=storm.measure)
                for key in IDS
            )
        )
        for number in range(steps):
            if number == steps // 2 and "yard" in bench.running:
                await bench.kill("yard")
            await storm.step()
        assert storm.worst_a <= LIMIT_A
        assert min(storm.happened[what] for what in ("disconnect", "reboot", "departure")) > 0

        for _ in range(6):
            await storm.step(is_calm=True)
        # Those that ignore their limits are allowed for by now, and little else is left unused.
        assert 80 < sum(fake.drawn_a for fake in storm.fakes) <= LIMIT_A
        for fake in (fake for fake in storm.fakes if fake.began):
            fake.depart()
        await storm.step(is_calm=True)

        stays_kwh = {
            f"{f.identity}-{f.ids[n]}": wh / 1000 for f in storm.fakes for n, wh in enumerate(f.stays_wh, 1)
        }
        events = Counter(
            (e.session_id, e.kind) for batch in bench.sent(EndDeviceEvents) for e in batch.events
        )
        assert events == Counter((key, kind) for key in stays_kwh for kind in ("plugged", "unplugged"))
        await until(lambda: list(bench.ledger().real_sessions.values()) == [False] * len(stays_kwh))
        recorded_kwh = {key[1]: session.energy_kwh for key, session in bench.ledger().sessions.items()}
        assert recorded_kwh == pytest.approx(stays_kwh, abs=1e-6)


@in_a_loop
async def test_one_is_raised_only_when_the_meter_shows_another_lowered(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=20, site="default_share = 0") as bench:
        first, second = await bench.charger("a"), await bench.charger("b")
        await first.plug_in()
        await until(lambda: first.drawn_a == 16)
        await second.plug_in()
        await until(lambda: first.drawn_a == 10)
        await bench.skip(20)
        assert second.drawn_a == 0
        await first.meter()
        await until(lambda: second.drawn_a == 10)


@in_a_loop
async def test_a_charger_that_has_never_connected_or_forgets_is_taken_to_draw_all_it_can(tmp_path):
    async with Bench(tmp_path, {"a": "", "b": "keeps_profiles = false"}, limit_a=24) as bench:
        first = await bench.charger("a")
        await first.plug_in()
        await bench.skip(20)
        assert (first.drawn_a, bench.state("b").condition) == (8, "unseen")
        second = await bench.charger("b")
        await until(lambda: first.drawn_a == 16)
        await second.drop()
        await until(lambda: first.drawn_a == 8)


@in_a_loop
async def test_single_phase_chargers_share_their_phases_fuse(tmp_path):
    chargers = {"a": "phases = 1", "b": "phases = 1", "c": "phases = 1, first_phase = 2"}
    async with Bench(tmp_path, chargers, limit_a=20, site="limit_a = 20\ndefault_share = 0") as bench:
        fakes = [await bench.charger(key) for key in chargers]
        for fake in fakes:
            await fake.plug_in()
        for _ in range(2):
            await bench.skip(40)
            await asyncio.gather(*(fake.meter() for fake in fakes))
        await until(lambda: [fake.drawn_a for fake in fakes] == [10, 10, 16])


@in_a_loop
async def test_cars_go_on_charging_without_their_company(tmp_path):
    async with Bench(tmp_path, site="default_share = 0") as bench:
        await bench.kill("yard")
        fake = await bench.charger()
        await fake.plug_in()
        await until(lambda: fake.drawn_a == 6)
        await bench.skip(15)
        await until(lambda: fake.drawn_a == 16)


@given(
    st.lists(st.sampled_from(["", "phases = 1", "phases = 1, first_phase = 3"]), min_size=1, max_size=12),
    st.integers(5, 200),
    st.floats(0, 1),
)
def test_defaults_keep_to_their_share_and_to_what_a_car_can_use(kinds, limit_a, share):
    chargers = {f"cp{number}": kind for number, kind in enumerate(kinds)}
    scenario = live_scenario(chargers, limit_a, site=f"default_share = {share:.6f}\nlimit_a = {limit_a}")
    site = scenario.gateway["gate"].sites["yard"]
    defaults_a = default_currents_a(site, limit_a * KW_PER_A)
    assert all(amps == 0 or 6 <= amps <= 16 for amps in defaults_a.values())
    for phase in (1, 2, 3):
        assert sum(site.load(key, amps)[phase] for key, amps in defaults_a.items()) <= share * limit_a + 1e-3
    assert all(defaults_a.values()) or share * limit_a < 6 * len(kinds) + 1e-3
