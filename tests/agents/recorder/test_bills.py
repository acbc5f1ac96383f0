"""A site's bill in summary.json, from the messages of its recording."""

import json
import subprocess
import sys
import tomllib

import pytest

from fed_sites import fed_scenario
from fleetvpp.agents.recorder.ledger import Ledger
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.cli.summary_text import summary_lines
from fleetvpp.console.report import write_report
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.optimizers.bills import hindsight
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.devices import (
    BuildingReadings,
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    Stretch,
)
from fleetvpp.protocol.messages.feeds import PricePeriod, PublishedPrices
from fleetvpp.protocol.messages.runtime import TurnRecord
from fleetvpp.protocol.quarters import quarters_touched
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.market import published
from support import at, reference, session

SITE = """
version = 1
name = "billed"
start = 2026-06-02
days = 1
market.party = "none"
sbvpp.site.limit_kw = 10
sbvpp.site.tariff = { currency = "CHF", day_ahead = true, export_per_kwh = 0.05, peak_per_kw_month = 0.01 }
"""


def ledger_of(setup, start, end, *payloads):
    ledger = Ledger(setup)
    ledger.span = quarters_touched(start, end)
    for payload in payloads:
        ledger.take(decode(envelop("simulator", start, Outgoing("site", payload), "m", 1)))
    return ledger


def charging(*stretches):
    """From each session with the start, end and power of its one stretch."""
    events, readings = [], []
    for car, start, end, kw in stretches:
        ids = {"session_id": car.session_id, "charger_id": car.charger_id}
        events.append(EndDeviceEvent(kind="plugged", time=car.arrival, need=car, **ids))
        readings += [IntervalReading(start=start, end=end, power_kw=kw, **ids)] if end > start else []
    return EndDeviceEvents(events=events), MeterReadings(readings=readings)


def prices(*periods):
    return PublishedPrices(
        periods=[PricePeriod(start=at(a), end=at(b), price_per_mwh=p) for a, b, p in periods]
    )


def four_hours(folder, *payloads):
    setup = Setup(plant="billed", scenario=Scenario.model_validate(tomllib.loads(SITE)))
    return write_results(folder, ledger_of(setup, at(0), at(4), *payloads))


def test_a_bill_worked_out_by_hand_is_in_the_summary_the_text_and_the_report(tmp_path):
    loads = [Stretch(start=at(a), end=at(b), power_kw=kw) for a, b, kw in ((0, 3, 2), (3, 4, -4))]
    summary = four_hours(
        tmp_path,
        prices((0, 4, 999)),
        prices((0, 1, 300), (1, 4, 100)),
        *[BuildingReadings(site="site", power_kw=0, readings=loads)] * 2,
        *charging((session("car", 0, 4, 7), at(1), at(2), 6)),
    )
    bill = summary["bills"]["site"]
    building = 2 * 0.3 + 4 * 0.1 - 4 * 0.05
    assert bill["no_cars"]["total"] == pytest.approx(building + 0.02)
    assert (bill["run"]["total"], bill["run"]["short_kwh"]) == (pytest.approx(building + 0.6 + 0.08), 1)
    assert (bill["balancer"]["total"], bill["balancer"]["peak_kw"]) == (
        pytest.approx(building + 2.1 + 0.09),
        9,
    )
    # It takes the 4 kWh of surplus, and imports 3 more at 0.10, level with the building at 7/3 kW.
    assert bill["hindsight"]["total"] == pytest.approx(building + 0.2 + 0.3 + 0.07 / 3, abs=1e-3)
    assert bill["hindsight"]["solar_to_cars_kwh"] == 4
    for text in ("\n".join(summary_lines(summary)), write_report(tmp_path).read_text()):
        assert "The bill is 1.48 CHF: 1.51 CHF less than with a plain load balancer" in text
        assert "short by different amounts" in text and "covers in part" in text


def test_energy_put_off_past_the_end_or_taken_before_the_start_is_no_saving(tmp_path):
    cars = charging(
        (session("early", -2, 1, 10), at(-1), at(1), 5), (session("late", 3, 9, 20), at(3), at(4), 2)
    )
    bill = four_hours(tmp_path, prices((0, 4, 100)), *cars)["bills"]["site"]
    assert [bill[who]["imported_kwh"] for who in ("run", "balancer", "hindsight")] == [7, 7, 7]


def test_missing_prices_and_readings_and_a_yardstick_left_out_are_told(tmp_path, monkeypatch):
    monkeypatch.setattr(hindsight, "MOST_IN_ALL", 10)
    meter = BuildingReadings(site="site", power_kw=0, readings=[Stretch(start=at(0), end=at(1), power_kw=0)])
    summary = four_hours(
        tmp_path, prices((0, 2, 100)), meter, *charging((session("a", 0, 4, 7), at(3), at(4), 7))
    )
    bill = summary["bills"]["site"]
    assert bill["run"]["energy_cost"] == pytest.approx(0.7) and "balancer" not in bill
    text = "\n".join(summary_lines(summary))
    assert all(words in text for words in ("2 h have no published", "3 h have no reading", "too many stays"))


def test_a_live_site_with_no_simulator_and_no_market_is_billed_for_the_time_that_it_ran(tmp_path):
    ledger = ledger_of(Setup(plant="fed", scenario=fed_scenario("file")), at(0), at(0), prices((0, 4, 100)))
    ledger.span = None
    for hour in (1, 3.1):
        ledger.take(TurnRecord(agent="site", time=at(hour), woken=False, consumed=[], pid=1, seconds=0))
    for payload in charging((session("car", 1, 3, 7), at(2), at(3), 7)):
        ledger.take(decode(envelop("gate", at(3), Outgoing("site", payload), "m", 1)))
    assert write_results(tmp_path, ledger)["bills"]["site"]["run"]["total"] == pytest.approx(0.7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["site-flats", "site-office"])
def test_a_months_bills_agree_with_the_references_and_the_scorer(tmp_path, name):
    case = reference(f"cases/{name}")
    setup = load_setup(case)
    scenario = setup.scenario
    loads = [Stretch(start=b.start, end=b.end, power_kw=b.net_kw) for b in setup.buildings.get("site", [])]
    cars = [car for car in setup.session_logs["site"] if car.arrival >= scenario.starts_at]
    ledger = ledger_of(
        setup,
        scenario.starts_at,
        scenario.ends_at,
        *(published(day, scenario) for day in setup.given_prices),
        BuildingReadings(site="site", power_kw=0, readings=loads),
        *charging(*((car, car.arrival, car.full_on_arrival_at, car.max_power_kw) for car in cars)),
    )
    bill = write_results(tmp_path, ledger)["bills"]["site"]
    references = json.loads((case / "references.json").read_text())
    for who in ("no_cars", "balancer", "hindsight"):
        ours, theirs = bill[who], references[who]
        # Their bills count 1.00 for each kWh that a driver lacks.
        figures = [ours["total"] + ours["short_kwh"], ours["peak_kw"], ours["short_kwh"]]
        assert figures == pytest.approx([theirs["bill"], theirs["peak_kw"], theirs["short_kwh"]], abs=0.1)
    scorer = [sys.executable, reference("checks/score_site.py"), case, tmp_path / "charging.csv"]
    score = json.loads(subprocess.run(scorer, capture_output=True, text=True).stdout)
    assert bill["run"]["total"] == pytest.approx(score["bill"], abs=0.01)
