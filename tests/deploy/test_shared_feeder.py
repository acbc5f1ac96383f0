"""A whole plant on a feeder that is half of its two sites' connections."""

from collections import defaultdict

import pytest

from fleetvpp.protocol.messages.devices import MeterReadings, energy_of
from fleetvpp.protocol.messages.grid import FeederShare
from plant import play
from support import at

SCENARIO = """
version = 1
name = "street"
start = 2026-06-02
days = 1
market.party = "none"
dvpp.grid.feeders.street.limit_kw = 60
sbvpp.office = { feeder = "street", limit_kw = 60 }
sbvpp.flats = { feeder = "street", limit_kw = 60 }

[simulator]
history_days = 2
fleets.office.sessions = "office.csv"
fleets.flats.sessions = "flats.csv"
buildings.office.file = "building.csv"
"""
BUILDING_KW = 10
# Each site's six cars need 120 kWh in four hours. The sure share of 30 kW leaves the office only 80.
ARRIVALS_H = {"office": 8, "flats": 11}


def run(folder, **faults):
    """Returns the plant, the feeder's highest load, and each site's energy."""
    for site, hour in ARRIVALS_H.items():
        stays = (f"{site}{n},p{n},{at(hour).isoformat()},{at(hour + 4).isoformat()},20,11" for n in range(6))
        header = "session_id,charger_id,arrival,departure,energy_kwh,max_power_kw"
        (folder / f"{site}.csv").write_text("\n".join([header, *stays]))
    loads = (f"{at(hour).isoformat()},{BUILDING_KW}" for hour in range(-48, 24))
    (folder / "building.csv").write_text("\n".join(["time,load_kw", *loads]))
    (folder / "scenario.toml").write_text(SCENARIO)
    plant = play(folder / "scenario.toml", **faults)

    readings = defaultdict(list)
    for message in plant.sent(MeterReadings, "simulator"):
        readings[message.header.destination] += message.payload.readings
    both = readings["office"] + readings["flats"]
    cars_kw = max(sum(r.power_kw for r in both if r.start <= moment.start < r.end) for moment in both)
    return plant, BUILDING_KW + cars_kw, [energy_of(readings[site]) for site in ARRIVALS_H]


@pytest.mark.slow
def test_two_sites_serve_cars_that_their_sure_shares_could_not(tmp_path):
    plant, peak_kw, energies_kwh = run(tmp_path, restart_every=7)
    assert peak_kw <= 60 + 1e-3
    assert energies_kwh == pytest.approx([120, 120], abs=0.1)
    assert len(plant.sent(FeederShare)) < 30


@pytest.mark.parametrize("deaf", ARRIVALS_H)
def test_the_feeder_holds_when_a_site_hears_no_share(tmp_path, deaf):
    def is_lost(message):
        return isinstance(message.payload, FeederShare) and message.header.destination == deaf

    _, peak_kw, energies_kwh = run(tmp_path, lost=is_lost)
    assert peak_kw <= 60 + 1e-3
    assert energies_kwh[0] == pytest.approx(80, abs=0.1)
