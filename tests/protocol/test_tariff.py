"""Tariffs as they are sold: their prices, their bill, and the keys that are refused."""

import tomllib
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

from fleetvpp.protocol.base import explain
from fleetvpp.protocol.billing import bill, export_per_kwh_at, import_per_kwh
from fleetvpp.protocol.quarters import quarter_of, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario.tariff import WEEKDAYS, TariffConfig

BERLIN = ZoneInfo("Europe/Berlin")


def tariff(text):
    return TariffConfig.model_validate(tomllib.loads(text))


def prices(terms, quarters, zone=BERLIN, day_ahead=np.nan):
    return import_per_kwh(terms, quarters, zone, np.full(len(quarters), day_ahead))


def test_day_ahead_takes_its_fee_and_vat_even_when_negative_and_export_takes_no_vat():
    terms = tariff(
        "day_ahead = true\nfee_per_kwh = 0.1\nvat_percent = 20\n"
        "export_day_ahead = true\nexport_fee_per_kwh = 0.01"
    )
    day_ahead = np.array([100.0, -300.0])
    assert import_per_kwh(terms, range(2), BERLIN, day_ahead) == pytest.approx([0.24, -0.24])
    assert export_per_kwh_at(terms, range(2), BERLIN, day_ahead) == pytest.approx([0.09, -0.31])
    assert day_ahead.tolist() == [100, -300]


@pytest.mark.parametrize(("day", "cheap"), [("2024-03-31", 28), ("2024-06-01", 32), ("2024-10-27", 36)])
def test_a_night_rate_follows_the_local_clock_when_it_changes(day, cheap):
    terms = tariff(
        "price_per_kwh = 0.3\nperiods = [{starts = 22:00:00, ends = 06:00:00, price_per_kwh = 0.1}]"
    )
    expected = [0.1] * (cheap - 8) + [0.3] * 64 + [0.1] * 8
    assert prices(terms, quarters_of_day(date.fromisoformat(day), BERLIN)).tolist() == expected


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Asia/Kathmandu"])
def test_periods_agree_with_a_reading_of_each_quarters_local_time(zone):
    terms = tariff("""
        day_ahead = true
        fee_per_kwh = 0.02
        holidays = [2024-12-25]
        periods = [
        {months = [11, 12, 1], days = ["mon", "wed"], starts = 17:00:00, ends = 20:45:00, fee_per_kwh = 0.3},
        {days = ["mon", "tue", "wed", "thu", "fri"], starts = 07:00:00, fee_per_kwh = 0.1},
        ]""")

    def fee(local):
        day = "sun" if local.date() == date(2024, 12, 25) else WEEKDAYS[local.weekday()]
        if local.month in (11, 12, 1) and day in ("mon", "wed") and "17:00" <= f"{local:%H:%M}" < "20:45":
            return 0.3
        return 0.1 if day not in ("sat", "sun") and local.hour >= 7 else 0.02

    zone = ZoneInfo(zone)
    first = quarter_of(datetime(2024, 10, 20, tzinfo=zone))
    quarters = range(first, first + 110 * 96)
    expected = [0.05 + fee(quarter_start(quarter).astimezone(zone)) for quarter in quarters]
    assert np.allclose(prices(terms, quarters, zone, day_ahead=50), expected)


def test_each_month_pays_for_its_own_highest_hour_and_the_first_for_the_peak_before_the_start():
    terms = tariff(
        "price_per_kwh = 0.2\nexport_per_kwh = 0.05\nvat_percent = 10\n"
        "peak_per_kw_month = 10\npeak_minutes = 60\npeak_so_far_kw = 9"
    )
    first = quarter_of(datetime(2024, 12, 31, 23, tzinfo=BERLIN))
    net_kwh = np.array([8, 0, 0, 0, 0, 0, -2, 3, 4, 0, 0, 1.0])
    result = bill(terms, range(first, first + 12), BERLIN, np.full(12, np.nan), net_kwh)
    assert (result.imported_kwh, result.exported_kwh, result.peak_kw) == (16, 2, 9)
    assert result.peak_cost == pytest.approx((9 + 5) * 11)
    assert result.total == pytest.approx(16 * 0.22 - 2 * 0.05 + 154)


def test_the_hour_that_comes_twice_is_two_hours_and_a_year_has_one_peak():
    terms = tariff("price_per_kwh = 0\npeak_per_kw_year = 100\npeak_minutes = 60")
    first = quarters_of_day(date(2024, 10, 27), BERLIN).start
    quarters = range(first, first + 960)
    assert bill(terms, quarters, BERLIN, np.zeros(960), np.ones(960)).peak_cost == 400
    assert terms.peak_period(quarter_start(first), BERLIN) == (
        datetime(2024, 1, 1, tzinfo=BERLIN),
        datetime(2025, 1, 1, tzinfo=BERLIN),
    )


def test_no_time_costs_nothing():
    assert bill(tariff("price_per_kwh = 1"), range(5, 5), BERLIN, np.zeros(0), np.zeros(0)).total == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fee_per_kwh = 0.1", "needs price_per_kwh, periods or day_ahead"),
        ("day_ahead = true\nprice_per_kwh = 0.2", "exclude each other"),
        ("day_ahead = true\nperiods = [{ends = 06:00:00, price_per_kwh = 0.2}]", "exclude each other"),
        ("periods = [{ends = 06:00:00, price_per_kwh = 0.2}]", "for the time outside its periods"),
        ("price_per_kwh = 1\nperiods = [{price_per_kwh = 2}]", "price_per_kwh never applies"),
        ("day_ahead = true\nfee_per_kwh = 1\nperiods = [{fee_per_kwh = 2}]", "fee_per_kwh never applies"),
        ("periods = [{price_per_kwh = 1}, {months = [1], price_per_kwh = 2}]", "periods[2].price_per_kwh"),
        ("price_per_kwh = 1\nperiods = [{months = [1]}]", "periods[1]: a period needs"),
        ("price_per_kwh = 1\nperiods = [{ends = 06:10:00, fee_per_kwh = 1}]", "full quarter-hour"),
        ("day_ahead = true\nperiods = [{starts = 06:00:00, ends = 06:00:00, fee_per_kwh = 1}]", "the same"),
        ("price_per_kwh = 1\nholidays = [2024-12-25]", "holidays has no effect"),
        ("price_per_kwh = 1\nexport_day_ahead = true\nexport_per_kwh = 0.1", "exclude each other"),
        ("price_per_kwh = 1\nexport_fee_per_kwh = 0.1", "needs export_day_ahead"),
        ("price_per_kwh = 1\npeak_per_kw_month = 1\npeak_per_kw_year = 1", "exclude each other"),
        ("price_per_kwh = 1\npeak_minutes = 30", "peak_minutes has no effect"),
        ("price_per_kwh = 1\npeak_so_far_kw = 30", "peak_so_far_kw has no effect"),
        ("price_per_kwh = 1\ncurrency = '€'", "currency: "),
    ],
)
def test_a_key_that_contradicts_another_or_has_no_effect_is_refused(text, cause):
    with pytest.raises(ValidationError) as refusal:
        tariff(text)
    assert cause in explain(refusal.value)
