"""Keeps a back end's charging profiles, and works out the most that they allow each connector."""

from datetime import datetime, timedelta

from fleetvpp.gateways.numbers import as_number, device_time
from fleetvpp.gateways.ocpp.wire.frames import Json, objects
from fleetvpp.gateways.ocpp.wire.profiles import Plug
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.quarters import DAY

MOST_PROFILES = 100
# A profile that came with a remote start is dropped if no transaction follows.
START_WAIT = timedelta(minutes=5)
_RECURRENCE = {"Daily": DAY, "Weekly": 7 * DAY}
_TRANSACTION, _DEFAULT = "TxProfile", "TxDefaultProfile"


class TheirProfile(Model):
    number: float | None
    connector: int  # 0 for the whole station.
    purpose: str
    stack_level: float
    transaction: str | None  # By its name at the station.
    received: datetime
    awaits_start: bool = False
    valid_from: datetime | None
    valid_to: datetime | None
    start: datetime | None  # By default that of the transaction.
    repeats_every: timedelta | None
    duration_s: float | None
    unit: str
    periods: list[tuple[float, float]]  # From which second on which limit holds.

    def limit(self, began: datetime | None, now: datetime) -> float | None:
        if (self.valid_from and now < self.valid_from) or (self.valid_to and now >= self.valid_to):
            return None
        elapsed = now - (self.start or began or now)
        elapsed_s = (elapsed % self.repeats_every if self.repeats_every else elapsed).total_seconds()
        if self.duration_s is not None and elapsed_s >= self.duration_s:
            return None
        return next((limit for start_s, limit in reversed(self.periods) if start_s <= elapsed_s), None)


def read_profile(
    profile: object, connector: int, transaction: str | None, now: datetime
) -> TheirProfile | None:
    """Reads either version's. Returns None for one that cannot be followed."""
    if not isinstance(profile, dict):
        return None
    schedules = profile.get("chargingSchedule")
    schedule: Json = next(iter(objects(schedules if isinstance(schedules, list) else [schedules])), {})
    given = objects(schedule.get("chargingSchedulePeriod"))
    pairs = [(as_number(period.get("startPeriod", 0)), as_number(period.get("limit"))) for period in given]
    periods = sorted(
        (start_s, max(0.0, limit)) for start_s, limit in pairs if start_s is not None and limit is not None
    )
    kind, purpose = profile.get("chargingProfileKind"), str(profile.get("chargingProfilePurpose"))
    if not periods or len(periods) < len(given) or schedule.get("chargingRateUnit") not in ("A", "W"):
        return None
    start = None if kind == "Relative" else device_time(schedule.get("startSchedule"))
    return TheirProfile(
        number=as_number(profile.get("chargingProfileId", profile.get("id"))),
        connector=connector,
        purpose=ascii(purpose)[1:-1][:50],
        stack_level=as_number(profile.get("stackLevel")) or 0,
        transaction=transaction,
        received=now,
        valid_from=device_time(profile.get("validFrom")),
        valid_to=device_time(profile.get("validTo")),
        start=start if start or purpose in (_TRANSACTION, _DEFAULT) else now,
        repeats_every=_RECURRENCE.get(str(profile.get("recurrencyKind"))) if kind == "Recurring" else None,
        duration_s=as_number(schedule.get("duration")),
        unit=schedule["chargingRateUnit"],
        periods=periods,
    )


class Caps(Model):
    profiles: list[TheirProfile] = []
    transactions: dict[
        int, tuple[str, datetime]
    ] = {}  # By connector: the name and start of the one under way.

    def add(self, profile: TheirProfile) -> bool:
        """As a charger does, it replaces one of the same id, or of the same place, purpose and level."""

        def rank(each: TheirProfile) -> tuple[object, ...]:
            return each.connector, each.purpose, each.stack_level

        others = [p for p in self.profiles if p.number != profile.number and rank(p) != rank(profile)]
        if len(others) >= MOST_PROFILES:
            return False
        self.profiles = [*others, profile]
        return True

    def clear(self, number: object, connector: object, purpose: object, stack_level: object) -> bool:
        """Each criterion that is given must match. Returns whether any profile did."""

        def matches(profile: TheirProfile) -> bool:
            if number is not None:
                return profile.number == as_number(number)
            figures = ((connector, profile.connector), (stack_level, profile.stack_level))
            is_there = all(given is None or as_number(given) == own for given, own in figures)
            return is_there and purpose in (None, profile.purpose)

        before = len(self.profiles)
        self.profiles = [profile for profile in self.profiles if not matches(profile)]
        return len(self.profiles) < before

    def begin(self, connector: int, name: str, now: datetime) -> None:
        earlier = self.transactions.get(connector)
        if earlier and earlier[0] == name:
            return
        if earlier:
            self.end(earlier[0])
        self.transactions[connector] = (name, now)
        self.profiles = [p for p in self.profiles if not (p.awaits_start and now > p.received + START_WAIT)]
        for profile in self.profiles:
            if profile.awaits_start and profile.connector in (0, connector):
                profile.awaits_start = False
                profile.connector = connector
                profile.transaction = name

    def end(self, name: str) -> None:
        ended = [connector for connector, (own, _) in self.transactions.items() if own == name]
        for connector in ended:
            del self.transactions[connector]

        def is_over(p: TheirProfile) -> bool:
            is_its_own = p.transaction == name or (p.transaction is None and p.connector in ended)
            return p.purpose == _TRANSACTION and is_its_own and not p.awaits_start

        self.profiles = [profile for profile in self.profiles if not is_over(profile)]

    def allowed_a(self, plug: Plug, now: datetime) -> int | None:
        """A limit on the whole station is shared evenly among its transactions."""
        connector = plug.config.connector
        name, began = self.transactions.get(connector, (None, None))
        found: dict[str, float] = {}  # By purpose, the limit of the profile that prevails.
        for profile in sorted(self.profiles, key=lambda each: (each.connector > 0, each.stack_level)):
            applies = profile.connector in (0, connector) and not profile.awaits_start
            if (
                applies
                and profile.transaction in (None, name)
                and (limit := profile.limit(began, now)) is not None
            ):
                is_shared = not profile.connector and profile.purpose not in (_TRANSACTION, _DEFAULT)
                sharers = len(self.transactions.keys() | {connector}) if is_shared else 1
                found[profile.purpose] = plug.in_amps(limit, profile.unit) / sharers
        if _TRANSACTION in found:
            found.pop(_DEFAULT, None)
        return int(min(found.values()) + 1e-6) if found else None
