"""`init --site`, and "what would I have saved?" on its files."""

import pytest

from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.scenario.files import PriceFile
from fleetvpp.studies.replay.session_log import Sources, setup_for_log
from support import ROOT, fleetvpp, summary

TARIFF = ROOT / "examples" / "tariff.toml"


@pytest.fixture
def park(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fleetvpp("init", "--site", ".")
    return tmp_path


def test_the_car_park_is_a_short_scenario_of_one_site_whose_edits_are_kept(park):
    assert len((park / "scenario.toml").read_text().splitlines()) <= 25
    assert list(load_setup(park).scenario.roles) == ["simulator", "site", "recorder"]
    (park / "prices.csv").write_text("mine")
    assert "exists and differs" in fleetvpp("init", "--site", ".", expect=2).stderr


def test_the_scenario_that_a_replay_leaves_is_the_one_that_it_ran(park):
    files = {"prices": PriceFile(file="prices.csv"), "tariff": TARIFF, "building": park / "building.csv"}
    setup, text = setup_for_log(park / "sessions.csv", None, 3, "Europe/Berlin", "stated", Sources(**files))
    (park / "again.toml").write_text(text)
    again = load_setup(park / "again.toml")
    assert again.model_copy(update={"assumptions": setup.assumptions}) == setup
    site = setup.scenario.sbvpp["site"]
    assert not setup.scenario.has_market and site.tariff.periods[0].fee_per_kwh == 0.18
    assert 10 * 11 + 15 < site.limit_kw <= 10 * 11 + 21


@pytest.mark.parametrize(
    ("tariff", "options", "cause"),
    [
        ("day_ahead = true", [], "give them with --prices"),
        ("price_per_kwh = 0.3", ["--prices", "prices.csv"], "they have no effect"),
        ("price_per_kwh = 0.3", ["--activations", "prices.csv"], "sells no reserve"),
        ("price_per_kwh = 0.3\npeak = 3", [], "tariff.toml: peak: unknown key"),
        ("price_per_kwh = 0.3", ["--limit-kw", "nan"], "--limit-kw"),
        ("price_per_kwh = 0.3", ["--building", "prices.csv"], "no load_kw"),
        ("day_ahead = true", ["--prices", "kroner.csv"], "are in DKK, and site's tariff is in EUR"),
        (None, ["--sweep-limit"], "needs --tariff"),
    ],
)
def test_options_that_do_not_fit_the_tariff_are_refused(park, tariff, options, cause):
    (park / "kroner.csv").write_text((park / "prices.csv").read_text().replace("price_per_mwh", "DKK/MWh"))
    (park / "tariff.toml").write_text(tariff or "")
    given = ["--tariff", "tariff.toml"] if tariff else []
    assert cause in fleetvpp("replay", "sessions.csv", "--headless", *given, *options, expect=2).stderr


@pytest.mark.slow
def test_a_replay_on_a_tariff_saves_keeps_its_limit_and_finds_the_smallest_connection(park):
    files = ("--tariff", TARIFF, "--prices", "prices.csv", "--building", "building.csv")
    days = ("--from", "2026-06-01", "--days", 2, "--timezone", "Europe/Berlin")
    hosting = ("--out", "run", "--headless", "--in-process")
    said = fleetvpp(
        "replay", "sessions.csv", *files, *days, "--limit-kw", 50, "--sweep-limit", *hosting
    ).stdout
    bill = summary(park / "run")["bills"]["site"]
    assert bill["hindsight"]["total"] <= bill["run"]["total"] < bill["balancer"]["total"]
    assert bill["run"]["peak_kw"] <= bill["balancer"]["peak_kw"] == 50 and bill["run"]["short_kwh"] == 0
    smallest_kw = bill["sweep"]["smallest_kw"]
    tightest, *_, widest = bill["sweep"]["limits"]
    assert tightest["limit_kw"] == smallest_kw["hindsight"] < smallest_kw["balancer"] == widest["limit_kw"]
    assert tightest["hindsight"]["short_kwh"] == widest["balancer"]["short_kwh"] == 0
    assert tightest["balancer"]["short_kwh"] > 0
    fleetvpp("report", "run")
    for text in (said, (park / "run" / "report.html").read_text()):
        assert f"The bill is {bill['run']['total']:,.2f} EUR" in text
        assert f"is {smallest_kw['balancer']} kW for a plain load balancer" in text
