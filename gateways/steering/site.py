"""Steers one site's chargers towards their owner's profiles, without ever risking the site's limit.

For each charger the larger of its lease and its default is held back, so the site stays safe
whichever leases run out. A default that stands in a session's way is lent: it is set to 0 for a time.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fleetvpp.gateways.chargers.charger import Charger
from fleetvpp.gateways.steering.appraisal import TURN, Appraisal, appraise
from fleetvpp.gateways.steering.building import Building
from fleetvpp.gateways.steering.connection import Connection, ShareHeld
from fleetvpp.gateways.steering.ordering import Ordering
from fleetvpp.gateways.steering.sharing import Loads, Room, capacity_of, fill, idle_loads
from fleetvpp.optimizers.arrays import Flags, Ints
from fleetvpp.protocol.base import Model, PowerLimit
from fleetvpp.protocol.messages.field import DeviceOrder
from fleetvpp.protocol.scenario.gateway import NO_LIMIT, GatewayConfig, SiteConfig

OWNER_SILENCE = timedelta(minutes=5)
# Chargers are lowered this long before a restriction, so that the cars have followed when it begins.
# The slowest charger's own delay comes on top.
RESTRICTION_LEAD = timedelta(seconds=30)
# With no car on the site, a lent default comes back this soon.
SHORT_REST = timedelta(minutes=1)


class SiteMemory(Model):
    limits: dict[str, list[PowerLimit]] = {}  # by who set them
    share: ShareHeld = ShareHeld()
    owner_heard_at: datetime | None = None
    building: Building = Building()
    reported: dict[str, str] = {}  # What its owner was last told of each charger.
    reported_headroom_kw: float | None = None
    readings_sent_at: datetime | None = None


@dataclass
class Steering:
    orders: list[DeviceOrder]
    headroom_kw: float
    building_kw: float
    appraisals: list[Appraisal]
    is_restricted: bool


class Site:
    def __init__(
        self,
        gateway: GatewayConfig,
        config: SiteConfig,
        connection: Connection,
        is_public: bool,
        memory: SiteMemory,
        chargers: list[Charger],
    ) -> None:
        self._gateway = gateway
        self._config = config
        self._connection = connection
        self._is_public = is_public
        self.memory, self.chargers = memory, chargers
        self._idle_loads = idle_loads(config)
        self._lapse_a = np.array([charger.lapse_a for charger in chargers])
        self._min_a = np.array([charger.config.min_current_a for charger in chargers])
        self._default_a = np.maximum(self._lapse_a, [charger.default_a for charger in chargers])
        self._lease = timedelta(seconds=gateway.lease_s)
        self._longest_settle = max(charger.settle for charger in chargers)

    def take_site_power(self, power_kw: float, now: datetime) -> bool:
        """Returns whether the building has reached a new peak."""
        meter = self._config.meter
        return meter is not None and self.memory.building.take(power_kw, meter, self.chargers, now)

    def steer(self, now: datetime) -> Steering:
        memory, chargers = self.memory, self.chargers
        limits = [limit for given in memory.limits.values() for limit in given if limit.end > now]
        slowest_s = max(max(c.memory.link.delay_s, c.memory.limits.learned_delay_s) for c in chargers)
        soon = now + max(RESTRICTION_LEAD, self._longest_settle) + timedelta(seconds=slowest_s)
        in_force_kw = [limit.limit_kw for limit in limits if limit.start <= soon]
        limit_kw = self._connection.lowest_kw(now, soon)
        building_kw = memory.building.load_kw(self._config, limit_kw, self._connection.sure_kw, now)
        capacity = capacity_of(self._config, limit_kw, building_kw, min(in_force_kw, default=NO_LIMIT))
        is_silent = memory.owner_heard_at is None or now > memory.owner_heard_at + OWNER_SILENCE
        for charger in chargers:
            charger.pass_time(now, self._lease)
        appraisals = [appraise(c, self._gateway, self._is_public, is_silent, now) for c in chargers]
        table = dict(zip(Appraisal._fields, np.array(appraisals, np.int64).T, strict=True))
        loads = self._idle_loads._replace(fallback_a=table["fallback_a"], is_plugged=table["is_plugged"] > 0)
        queue = np.argsort(table["rank"], kind="stable")
        target_a, headroom_kw = self._share(capacity, loads, table, queue, now)
        self._offer(target_a)

        coming = [limit.start for limit in limits if limit.start > soon]
        if fall := self._connection.next_fall(soon, below_kw=limit_kw):
            coming.append(fall)
        ordering = Ordering(
            chargers,
            loads,
            capacity.left_by(loads, table["possible_a"]),
            capacity.overdrawn_by(loads, table["possible_a"]),
            table["possible_a"],
            self._min_a,
            now,
            self._lease,
            next_restriction=min(coming, default=None),
            has_site_meter=self._config.meter is not None,
        )
        orders = (ordering.next_order(index, int(target_a[index])) for index in queue.tolist())
        return Steering(list(filter(None, orders)), headroom_kw, building_kw, appraisals, bool(in_force_kw))

    def _offer(self, target_a: Ints) -> None:
        """A waiting car gets its target as a default, and keeps that until its transaction has a lease."""
        for index, charger in enumerate(self.chargers):
            memory = charger.memory
            if memory.waiting_since:
                memory.offered_a = min(int(target_a[index]), charger.config.min_current_a)
            elif memory.offered_a and not (
                charger.session and charger.has_leases and not memory.limits.lease
            ):
                memory.offered_a = 0

    def _share(
        self, capacity: Room, loads: Loads, table: dict[str, Ints], queue: Ints, now: datetime
    ) -> tuple[Ints, float]:
        """Each charger's target, and the headroom of those that obey. Also decides whose default is lent."""
        obeys, can_lend, first_a = table["obeys"] > 0, table["can_lend"] > 0, table["first_a"]
        # Sessions are served as if every default were lent that can be.
        loads = loads._replace(fallback_a=np.where(can_lend, self._lapse_a, loads.fallback_a))
        target_a = np.where(obeys | can_lend, 0, table["possible_a"])
        room = capacity.left_by(loads, target_a)
        queue = queue[obeys[queue]]
        headroom_kw = room.power_kw(self._config.voltage_v)
        for wanted_a in (first_a * (1 - table["yields"]), first_a):
            fill(loads, room, target_a, wanted_a, self._min_a, queue)

        self._keep_defaults(loads, room, target_a, obeys, can_lend, now)
        fill(loads, room, target_a, table["most_a"], self._min_a, queue)
        # One that does not obey is asked for little, which lets it show that it does again.
        return np.where(obeys, target_a, np.minimum(table["most_a"], self._min_a)), headroom_kw

    def _keep_defaults(
        self, loads: Loads, room: Room, target_a: Ints, obeys: Flags, can_lend: Flags, now: datetime
    ) -> None:
        """Puts back into `loads` those that `room` has left; the others are lent.

        One that was lent rests for a while, since each change wears its flash.
        """
        lent_at = {index: self.chargers[index].memory.lent_at for index in np.flatnonzero(can_lend).tolist()}
        keeping = [index for index, time in lent_at.items() if time is None]
        rest = TURN if loads.is_plugged.any() else SHORT_REST
        wanting = np.array(
            keeping + [index for index, time in lent_at.items() if time and now >= time + rest], np.int64
        )
        none_lent = loads._replace(fallback_a=self._default_a)
        drawn_a = np.where(obeys, target_a, self._default_a)[wanting]
        costs = none_lent.at(drawn_a, wanting) - loads.at(target_a[wanting], wanting)
        kept = wanting[room.take_in_turn(costs, loads.supply[wanting])]
        loads.fallback_a[kept] = self._default_a[kept]
        for index, time in lent_at.items():
            is_lent = loads.fallback_a[index] < self._default_a[index]
            self.chargers[index].memory.lent_at = (time or now) if is_lent else None
