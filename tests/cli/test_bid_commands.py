import json
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from fleetvpp.cli import progress
from fleetvpp.inputs.bids.files import write_problem
from fleetvpp.optimizers.bidding.synthetic import synthetic_problem
from support import FIXTURES, ROOT, changed, fleetvpp, reference, running

EXAMPLE = ROOT / "examples" / "bidding"
STORED = FIXTURES / "bidding-v1"
FLEET = STORED / "fleet.toml"
HEADER = (
    "Periodo;Fecha;Pais;Unidad;Tipo Oferta;Potencia Compra/Venta;Precio Compra/Venta;Ofertada (O)/Casada (C);"
)


def written(*arguments, out):
    fleetvpp(*arguments, "--out", out)
    return json.loads(out.read_text())


def curves(*arguments):
    return json.loads(fleetvpp("bid-curves", *arguments).stdout)


def hourly_prices(path, first, hours):
    """Each price is the number of hours since the first."""
    lines = (f"{(first + timedelta(hours=hour)).isoformat()},{hour}" for hour in range(hours))
    path.write_text("\n".join(["time,price_eur_per_mwh", *lines]))
    return path


def offer_file(path, day, periods, area="MI"):
    """Clears 1,000 MW at -5. Sellers have 0.2 MW more at that and 500 at 30; a buyer gives up 0.2 at 12."""
    offers = [
        "V;1.000,2;-5,00;O",
        "V;500,0;30,00;O",
        "V;700,0;-9,00;O",
        "C;999,8;1.500,00;O",
        "C;0,2;12,00;O",
        "V;1.000,0;-5,00;C",
        "C;999,8;1.500,00;C",
        "C;0,2;12,00;C",
    ]
    rows = [f"{period};{day};{area};;{offer};" for period in periods for offer in offers]
    title = f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2026 - 13:30;;{day};Mercado diario;;;;"
    path.write_text("\n".join([title, "", HEADER, *rows, ";;;;;;;;"]), encoding="latin-1")
    return path


@pytest.mark.parametrize(
    ("case", "options", "target"),
    [
        ("3x3", [], 27.99),
        ("5x5", [], 42.74),
        ("5x5", ["--self-schedule"], 54.26),
        pytest.param("24x12", [], 951.11, marks=pytest.mark.slow),
        pytest.param("24x12", ["--self-schedule"], 998.25, marks=pytest.mark.slow),
    ],
)
def test_reference_cases_satisfy_the_outside_scorer(tmp_path, case, options, target):
    problem, out = reference(f"cases/bids/{case}.json"), tmp_path / "bids.json"
    answer = written("bid", problem, *options, out=out)
    command = [sys.executable, reference("checks/score_bid.py"), problem, out]
    score = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert answer["lower_bound"] <= score["objective"] <= target
    assert answer["objective"] == pytest.approx(score["objective"], abs=1e-3)
    assert all((bid["price"] is None) == bool(options) for bid in answer["bids"])


def test_a_stored_problem_is_solved_and_earlier_bids_are_kept(tmp_path):
    out = tmp_path / "new" / "bids.json"
    first = written("bid", STORED / "problem.json", out=out)
    assert first["objective"] == pytest.approx(31.5)
    assert first["bids"][1] == {"energy_mwh": 0.5, "price": -10, "start": "2026-10-25T02:00:00+01:00"}
    assert written("bid", STORED / "problem.json", "--beta", 1, out=out)["risk"]["beta"] == 1
    assert json.loads((out.parent / "bids-earlier-1.json").read_text()) == first


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"probability": 0.5', '"probability": 0.4', "the probabilities sum to 0.9, not to 1"),
        ("[2, 60]", "[2, 20]", "scenarios[1].day_ahead[1]: the curve's price falls from 40 to 20 at step 2"),
        ("[2, 60]", "[0.5, 60]", "quantity falls from 1 to 0.5"),
        ("[2, 60]", "[2, NaN]", "finite"),
        ("[2, 0.5]", "[2, -1]", "fleet.max_rate_mwh: value 2: "),
        ("[2, 0.5]", "[2]", "fleet.max_rate_mwh: 1 entries, but fleet.driving_mwh has 2"),
        ("max_discharge_mwh", "max_dischrage_mwh", "fleet.max_dischrage_mwh: unknown key"),
        ('"alpha": 0.9', '"alpha": 1', "risk.alpha"),
        ('"version": 1', '"version": 2', "version"),
        ("[0, 1.5]", "[0, 3]", "infeasible in quarter-hour 2 (2026-10-25T02:00+01:00): fleet.final_mwh is 0"),
        ("{", "{{", "line 1"),
    ],
)
def test_a_faulty_problem_is_refused_with_its_place_and_cause(tmp_path, old, new, cause):
    path = tmp_path / "problem.json"
    path.write_text(changed((STORED / "problem.json").read_text(), [(old, new)]))
    errors = fleetvpp("bid", path, "--out", tmp_path / "bids.json", expect=2).stderr
    assert str(path) in errors and cause in errors
    assert not (tmp_path / "bids.json").exists()


def test_bids_never_replace_their_problem(tmp_path):
    path = tmp_path / "problem.json"
    path.write_bytes((STORED / "problem.json").read_bytes())
    assert "also an input" in fleetvpp("bid", path, "--out", path, expect=2).stderr


@pytest.mark.slow
def test_the_example_runs_as_its_comment_says(tmp_path):
    history = "--prices", EXAMPLE / "prices.csv", "--timezone", "Europe/Madrid"
    written("bid-problem", EXAMPLE / "fleet.toml", *history, out=tmp_path / "tomorrow.json")
    answer = written(
        "bid", tmp_path / "tomorrow.json", "--draw", tmp_path / "bids.html", out=tmp_path / "b.json"
    )
    assert len(answer["bids"]) == 23
    # The vans leave at 07:00 by the clock, six hours after midnight on this day.
    assert min(day["stored_mwh"][5] for day in answer["scenarios"]) >= 3.6 - 1e-6
    assert "<svg" in (tmp_path / "bids.html").read_text()
    assert len(written("bid", EXAMPLE / "problem.json", out=tmp_path / "c.json")["bids"]) == 6


@pytest.mark.slow
def test_ctrl_c_ends_the_milp_without_bids(tmp_path):
    write_problem(tmp_path / "problem.json", synthetic_problem(12, 5, seed=1))
    with running(
        "bid", tmp_path / "problem.json", "--solver", "milp", "--out", tmp_path / "bids.json"
    ) as process:
        assert process.stderr.readline().startswith("Bidding")
        time.sleep(4)
        process.send_signal(signal.SIGINT)
        assert process.wait(50) == 130
    assert not (tmp_path / "bids.json").exists()


def test_past_days_are_matched_to_a_long_day_by_the_clock(tmp_path):
    prices = hourly_prices(tmp_path / "prices.csv", datetime(2026, 10, 22, 22, tzinfo=UTC), 48)
    command = "bid-problem", FLEET, "--prices", prices, "--timezone", "Europe/Madrid"
    problem = written(*command, out=tmp_path / "hours.json")
    assert problem["start"] == "2026-10-25T00:00:00+02:00"
    latest = problem["scenarios"][1]
    assert (latest["name"], latest["probability"]) == ("2026-10-24", 0.5)
    assert [curve[0][1] for curve in latest["day_ahead"]] == [24, 25, 26, *range(26, 48)]
    assert (latest["adjustment"][0], latest["balancing"][0], latest["sell_price"][0]) == (
        [[1, 27]],
        [[1, 44]],
        22,
    )
    assert problem["fleet"]["driving_mwh"].index(2) == 9

    quarters = written(*command, "--period-minutes", 15, "--same-kind", out=tmp_path / "quarters.json")
    fleet = quarters["fleet"]
    assert [scenario["name"] for scenario in quarters["scenarios"]] == ["2026-10-24"]
    assert (len(fleet["driving_mwh"]), sum(fleet["driving_mwh"]), fleet["max_rate_mwh"]) == (100, 2, 0.25)
    assert [index for index, least in enumerate(fleet["min_mwh"]) if least] == [35]


def test_a_short_past_day_and_a_later_market_of_its_own(tmp_path):
    prices = hourly_prices(tmp_path / "prices.csv", datetime(2026, 3, 28, 23, tzinfo=UTC), 23)
    later = hourly_prices(tmp_path / "later.csv", datetime(2026, 3, 28, 13, tzinfo=UTC), 60)
    options = "--prices", prices, "--adjustment-prices", later, "--timezone", "Europe/Madrid"
    (scenario,) = written("bid-problem", FLEET, *options, out=tmp_path / "problem.json")["scenarios"]
    assert [curve[0][1] for curve in scenario["day_ahead"]] == [0, 1, 2, *range(2, 23)]
    assert scenario["adjustment"][0] == [[1, 10]]


def test_a_past_day_whose_last_hour_the_clock_skips(tmp_path):
    prices = hourly_prices(tmp_path / "prices.csv", datetime(2026, 3, 28, 2, tzinfo=UTC), 23)
    options = "--prices", prices, "--timezone", "America/Nuuk"
    (scenario,) = written("bid-problem", FLEET, *options, out=tmp_path / "problem.json")["scenarios"]
    assert [curve[0][1] for curve in scenario["day_ahead"]] == [*range(23), 22]


@pytest.mark.parametrize(
    ("hours", "options", "cause"),
    [
        (48, [], "give --timezone"),
        (20, ["--timezone", "UTC"], "no day is whole; 2026-05-01 has nothing for 20:00"),
        (48, ["--timezone", "UTC", "--day", "2026-05-01"], "no whole day lies before 2026-05-01"),
        (48, ["--offers", "x"], "either --prices or --offers"),
    ],
)
def test_history_that_cannot_serve_is_refused(tmp_path, hours, options, cause):
    prices = hourly_prices(tmp_path / "prices.csv", datetime(2026, 5, 1, tzinfo=UTC), hours)
    assert (
        cause
        in fleetvpp(
            "bid-problem", FLEET, "--prices", prices, *options, "--out", tmp_path / "p", expect=2
        ).stderr
    )


def test_a_real_offer_file_in_cents_gives_its_known_prices():
    path = reference("data/markets/omie-curve-20090102-h1.txt")
    (cleared,), (offered,) = (curves(path, "--steps", 999, *more) for more in ([], ["--as-offered"]))
    assert cleared["start"] == "2009-01-02T00:00:00+01:00"
    assert (cleared["curve"][0][1], offered["curve"][0][1]) == (53.69, 49.94)
    # Merged steps never understate a price.
    merged = curves(path, "--steps", 4)[0]["curve"]
    assert len(merged) == 4 and merged[-1] == cleared["curve"][-1]
    assert all(step in cleared["curve"] for step in merged)


def test_quarter_hour_offers_become_a_problem_that_can_be_solved(tmp_path):
    (folder := tmp_path / "offers").mkdir()
    periods = [f"H{hour}Q{quarter}" for hour in range(1, 26) for quarter in range(1, 5)]
    offer_file(folder / "curva_pbc_20251026.1", "26/10/2025", periods)
    problem = written("bid-problem", FLEET, "--offers", folder, out=tmp_path / "problem.json")
    assert problem["period_minutes"] == 15
    assert problem["scenarios"][0]["day_ahead"] == [[[0.05, -5], [0.1, 12], [0.25, 30]]] * 96
    hours = written(
        "bid-problem", FLEET, "--offers", folder, "--period-minutes", 60, out=tmp_path / "hours.json"
    )
    assert hours["scenarios"][0]["day_ahead"][0] == [[0.2, -5], [0.4, 12], [1, 30]]
    answer = written("bid", tmp_path / "hours.json", "--effort", 0, out=tmp_path / "bids.json")
    assert {(bid["energy_mwh"], bid["price"]) for bid in answer["bids"]} >= {(0.2, -5)}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("500,0", "500.0", "line 5: '500.0' is not a number"),
        ("\n1;", "\n24;", "2026-03-29 has no period 24"),
        ("1;29/03", "1;39/03", "line 4: '39/03/2026' is not a date"),
        (";V;", ";X;", "line 4: an offer is C or V"),
        ("Precio", "Coste", "no column 'Precio Compra/Venta'"),
    ],
)
def test_a_faulty_offer_file_is_refused(tmp_path, old, new, cause):
    path = offer_file(tmp_path / "offers.txt", "29/03/2026", [1])
    path.write_text(changed(path.read_text("latin-1"), [(old, new)]), "latin-1")
    assert cause in fleetvpp("bid-curves", path, expect=2).stderr


def test_a_split_market_is_read_for_one_side(tmp_path):
    path = offer_file(tmp_path / "offers.txt", "01/04/2025", ["3.0"], area="PT")
    assert curves(path, "--price-zone", "pt")[0]["start"] == "2025-04-01T02:00:00+02:00"
    assert "no offers for ES" in fleetvpp("bid-curves", path, expect=2).stderr


def test_each_stage_that_may_take_long_shows_its_progress(tmp_path, monkeypatch):
    @contextmanager
    def once_at_the_end(show, every_s):
        yield
        show()

    def stages(*arguments):
        return [
            line.split(", after")[0] for line in fleetvpp(*arguments).stderr.splitlines() if ", after" in line
        ]

    monkeypatch.setattr(progress, "_repeating", once_at_the_end)
    monkeypatch.setattr(progress, "MOST_SILENCE_S", 0)
    prices = hourly_prices(tmp_path / "prices.csv", datetime(2026, 5, 1, tzinfo=UTC), 48)
    problem = tmp_path / "problem.json"
    assert stages("bid-problem", FLEET, "--prices", prices, "--timezone", "UTC", "--out", problem) == [
        "Reading price files, 99% done",
        "Making the scenarios: 2 so far",
    ]
    first, bidding, last = stages("bid", EXAMPLE / "problem.json", "--out", tmp_path / "bids.json")
    assert (first, last) == (f"Reading {EXAMPLE / 'problem.json'}", "Writing the bids")
    assert re.fullmatch(r"Bidding, [1-9]\d?% done", bidding)
    offers = offer_file(tmp_path / "offers.txt", "01/04/2025", [1])
    assert stages("bid-curves", offers) == ["Reading offer files, 99% done", "Making curves, 99% done"]
    fleet = ROOT / "examples" / "markets" / "repair-fleet.toml"
    assert stages("reserve", fleet) == ["Weighing the alternatives", "Writing the alternatives"]
