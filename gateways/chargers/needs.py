"""Turns what a vehicle says of its departure, its energy and its battery into a booking."""

from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.charger import Charger
from fleetvpp.gateways.chargers.transaction import Transaction
from fleetvpp.protocol.messages.chargers import Booking
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.quarters import HOUR, QUARTER

SHORTEST_STAY = timedelta(minutes=1)
LONGEST_STAY = timedelta(days=30)
MOST_KWH = 10_000.0
# A battery's figures leave out what the car's own charger loses, and the plug's meter does not.
CHARGING_EFFICIENCY = 0.9
# A vehicle revises its figures as it charges. Its owner hears only of changes beyond these.
NEWS_KWH = 1.0
NEWS_TIME = timedelta(minutes=10)


def stated_need(charger: Charger, session: Transaction, said: DeviceReport, now: datetime) -> Booking | None:
    """Energy without a departure is due as soon as it can flow."""
    left_kwh = said.needed_kwh
    if not left_kwh and said.battery_kwh and said.soc_percent:
        left_kwh = said.battery_kwh * (1 - said.soc_percent / 100) / CHARGING_EFFICIENCY
    if left_kwh is not None and not 0 < left_kwh <= MOST_KWH:
        left_kwh = None
    departure = said.departure and said.departure - timedelta(seconds=charger.memory.link.clock_ahead_s)
    if departure is None or not now + SHORTEST_STAY < departure <= now + LONGEST_STAY:
        if left_kwh is None:
            return None
        departure = now + min(LONGEST_STAY, QUARTER + left_kwh / charger.max_power_kw * HOUR)
        departure = max(departure, session.need.departure) if session.need else departure
    energy_kwh = None if left_kwh is None else session.meter.counted_kwh + left_kwh
    return Booking(charger_id=charger.charger_id, departure=departure, energy_kwh=energy_kwh)


def is_news(need: Booking, told: Booking | None) -> bool:
    if told is None or abs(need.departure - told.departure) > NEWS_TIME:
        return True
    return need.energy_kwh is not None and abs(need.energy_kwh - (told.energy_kwh or -NEWS_KWH)) > NEWS_KWH
