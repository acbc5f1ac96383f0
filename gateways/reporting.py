"""What a gateway tells a site's owner: sessions, readings, and how the chargers are doing."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.conditions import condition_of, state_of
from fleetvpp.gateways.steering.site import Site, Steering
from fleetvpp.protocol.messages.chargers import ChargerStates
from fleetvpp.protocol.messages.devices import EndDeviceEvent, EndDeviceEvents, MeterReadings
from fleetvpp.protocol.payload import Payload

READINGS_EVERY = timedelta(minutes=1)
# The owner hears of more headroom only in steps of this share of its limit; of less, always.
HEADROOM_STEP = 0.02


def session_news(
    site: Site, events: list[EndDeviceEvent], is_stopping: bool, now: datetime
) -> Iterator[Payload]:
    """A session's readings come between its plug-in and its plug-out."""
    plugged = [event for event in events if event.kind == "plugged"]
    unplugged = [event for event in events if event.kind == "unplugged"]
    sent_at, chargers = site.memory.readings_sent_at, site.chargers
    if is_stopping or sent_at is None or now >= sent_at + READINGS_EVERY:
        site.memory.readings_sent_at = now
    else:
        left = {event.charger_id for event in unplugged}
        chargers = [charger for charger in chargers if charger.charger_id in left] if left else []
    readings = []
    for transaction in (t for charger in chargers for t in charger.memory.transactions if t.unreported):
        readings += transaction.unreported
        transaction.unreported = []
    if plugged:
        yield EndDeviceEvents(events=plugged)
    if readings:
        yield MeterReadings(readings=readings)
    if unplugged:
        yield EndDeviceEvents(events=unplugged)


def state_news(
    name: str, site: Site, steering: Steering, limit_kw: float, now: datetime
) -> ChargerStates | None:
    memory, changed = site.memory, []
    for charger, appraisal in zip(site.chargers, steering.appraisals, strict=True):
        before = memory.reported.get(charger.charger_id)
        if before and charger.memory.limits.pending:
            continue  # Its answer is about to change it again.
        condition, reason = condition_of(
            charger, appraisal.possible_a, appraisal.most_a, steering.is_restricted, now
        )
        session = charger.session
        own = session and (session.session_id, session.takes_a, session.soc_percent)
        facts = f"{reason} {appraisal.possible_a} {own}"
        if facts != before:
            changed.append(state_of(charger, condition, reason, appraisal.possible_a))
            memory.reported[charger.charger_id] = facts
    told_kw, headroom_kw = memory.reported_headroom_kw, round(steering.headroom_kw, 3)
    if not changed and told_kw is not None and 0 <= headroom_kw - told_kw < HEADROOM_STEP * limit_kw:
        return None
    memory.reported_headroom_kw = headroom_kw
    building_kw = round(steering.building_kw, 3)
    return ChargerStates(site=name, headroom_kw=headroom_kw, building_kw=building_kw, chargers=changed)
