"""No later arrival, unpublished price or later load of the building changes an earlier order.

Each test plays a whole plant on inputs that differ from the usual ones only after a moment.
"""

import math
import random
from datetime import datetime

import pytest

from fleetvpp.protocol.messages.devices import EndDeviceControls
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.tables.csv_table import write_table
from plant import play

SCENARIO = """
version = 1
name = "causal"
timezone = "Europe/Berlin"
start = 2026-06-02
days = 1
market.party = "none"
sbvpp.site.limit_kw = 40
sbvpp.site.tariff = { day_ahead = true, fee_per_kwh = 0.1, export_per_kwh = 0.07, peak_per_kw_month = 2 }

[simulator]
history_days = 2
fleets.site.sessions = "sessions.csv"
prices.file = "prices.csv"
buildings.site.file = "building.csv"
"""
# Times are hours from the start. At this one the next day's prices are published, and the inputs part.
PARTING_H = 13
HOURS = range(-48, 48)
INPUTS = ("arrivals", "prices", "load", "solar")
# Arrival and length. The long stays are planned across the parting, and into the next day.
STAYS_H = ((1.2, 16), (6.4, 26), (8.1, 9), (11.3, 23), (PARTING_H + 0.05, 3), (17.5, 12))


def local(hours):
    return datetime.fromisoformat("2026-06-02T00:00+02:00") + hours * HOUR


def sessions(is_changed):
    chance = random.Random(1)
    for day in (-2, -1, 0):
        for number, (arrival_h, stay_h) in enumerate(STAYS_H):
            arrival_h += 24 * day
            kwh = chance.randint(15, 25) + 8 * (is_changed and arrival_h > PARTING_H)
            name = f"{day}/{number}"
            yield name, local(arrival_h).isoformat(), local(arrival_h + stay_h).isoformat(), kwh, 11, name
    if is_changed:
        yield "extra", local(PARTING_H + 0.01).isoformat(), local(16).isoformat(), 30, 11, "extra"


def prices(is_changed):
    chance = random.Random(2)
    for hour in HOURS:
        price = round(80 + 60 * math.cos(hour * math.pi / 6) + chance.uniform(-20, 20), 1)
        yield local(hour).isoformat(), -price if is_changed and hour >= 24 else price


def building(load_is_changed, solar_is_changed):
    chance = random.Random(3)
    for hour in HOURS:
        load_kw = chance.uniform(4, 8) + 12 * (load_is_changed and hour >= PARTING_H)
        solar_kw = max(0, -14 * math.cos(hour * math.pi / 12))
        solar_kw *= 2 if solar_is_changed and hour >= PARTING_H else 1
        yield local(hour).isoformat(), round(load_kw, 1), round(solar_kw, 1)


def orders(folder, changed=()):
    """Those sent before the parting, and the others."""
    tables = {
        "sessions": (
            "session_id,arrival,departure,energy_kwh,max_power_kw,charger_id",
            sessions("arrivals" in changed),
        ),
        "prices": ("time,price_per_mwh", prices("prices" in changed)),
        "building": ("time,load_kw,solar_kw", building("load" in changed, "solar" in changed)),
    }
    for name, (columns, rows) in tables.items():
        write_table(folder / f"{name}.csv", columns.split(","), list(rows))
    (folder / "scenario.toml").write_text(SCENARIO)
    messages = play(folder / "scenario.toml").sent(EndDeviceControls)
    sent = [(message.header.timestamp, message.payload) for message in messages]
    earlier = [order for order in sent if order[0] < local(PARTING_H)]
    return earlier, sent[len(earlier) :]


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return orders(tmp_path_factory.mktemp("usual"))


def test_the_earlier_orders_reach_into_the_time_that_is_changed(usual):
    planned = [s for _, batch in usual[0] for control in batch.controls for s in control.profile]
    assert any(local(PARTING_H) < stretch.end < local(24) for stretch in planned)
    assert any(stretch.end > local(24) for stretch in planned)


@pytest.mark.parametrize(
    "changed", [INPUTS, *(pytest.param([one], marks=pytest.mark.slow) for one in INPUTS)], ids="+".join
)
def test_the_future_changes_later_orders_and_no_earlier_one(tmp_path, usual, changed):
    earlier, later = orders(tmp_path, changed)
    assert earlier == usual[0]
    assert later != usual[1]
