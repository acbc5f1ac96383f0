"""A site on a tariff, driven by messages: its peak, its prices and its solar."""

import tomllib
from datetime import datetime

import pytest

from fed_sites import ROOF
from fleetvpp.gateways.feeds.role import Feed
from fleetvpp.protocol.messages.devices import (
    BuildingReadings,
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.feeds import FeedReply, FeedValue, PricePeriod, PublishedPrices, SolarForecast
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.protocol.messages.planning import Records
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.scenario import Scenario
from support import MIDNIGHT, at, session, site_of, tell, written

MONTHLY = "price_per_kwh = 0.3, peak_per_kw_month = 12"
YEARLY = "price_per_kwh = 0.3, peak_per_kw_year = 100"
SUNNY = "price_per_kwh = 0.3, export_per_kwh = 0.07"
DAY_AHEAD = "day_ahead = true"
SOLAR_FEED = f'clock = "wall"\n[feed.sun]\nsource = "forecast-solar"\nsites = ["site"]\n{ROOF}'
# Times are hours from midnight UTC on Tuesday, 2 June 2026.
JULY = 29 * 24


def hours_to(moment):
    return (datetime.fromisoformat(moment) - MIDNIGHT) / HOUR


def site_on(tariff, zone="UTC", start="2026-06-02", more=""):
    text = f"""
        version = 1
        name = "tariff"
        timezone = "{zone}"
        start = {start}
        days = 400
        market.party = "none"
        sbvpp.site = {{ limit_kw = 100, min_current_a = 0, tariff = {{ {tariff} }} }}
        {more}
        """
    site = site_of("site", Scenario.model_validate(tomllib.loads(text)))
    # A site that knows nothing of its drivers would charge early, to keep room for any who might come.
    start_h = hours_to(f"{start}T00:00Z")
    quiet_day = session("quiet", start_h - 48, start_h - 47, 0.0015)
    tell(site, at(start_h), "simulator", SessionHistory(sessions=[quiet_day], until=at(start_h)))
    return site


def restarted(site, hours, tariff):
    successor = site_on(tariff)
    successor.state = type(site.state).model_validate_json(site.state.model_dump_json())
    successor.now = at(hours)
    successor.adapt()
    return successor


def hear(site, hours, *payloads):
    """The site also wakes, as it does every minute beside a real charger."""
    site.wake_by(at(hours))
    return tell(site, at(hours), "simulator", *payloads)


def stretches(spans):
    return [Stretch(start=at(start_h), end=at(end_h), power_kw=kw) for start_h, end_h, kw in spans]


def charged(*spans):
    ids = {"charger_id": "other", "session_id": "other"}
    return MeterReadings(readings=[IntervalReading(**ids, **dict(s)) for s in stretches(spans)])


def building(now_kw, *spans):
    return BuildingReadings(site="site", power_kw=now_kw, readings=stretches(spans))


def prices(*spans):
    periods = [PricePeriod(start=at(a), end=at(b), price_per_mwh=price) for a, b, price in spans]
    return PublishedPrices(periods=periods)


def plug_in(site, arrival_h, departure_h, kwh, kw=50):
    need = session("car", arrival_h, departure_h, kwh, kw)
    ids = {"charger_id": need.charger_id, "session_id": need.session_id}
    event = EndDeviceEvent(kind="plugged", time=need.arrival, need=need, **ids)
    return hear(site, arrival_h, EndDeviceEvents(events=[event]))


def ordered(outgoing):
    return written(outgoing, EndDeviceControls)[-1].controls[0].profile


def plan(outgoing):
    """Each stretch's start, end and kW. The scheduler finds a peak only to a watt, so crumbs are left out."""
    return [
        (round((s.start - MIDNIGHT) / HOUR, 2), round((s.end - MIDNIGHT) / HOUR, 2), round(s.power_kw, 2))
        for s in ordered(outgoing)
        if s.power_kw > 0.005
    ]


def free_kw(site, hours):
    """At a flat price a car charges as fast as costs nothing more. This one could do with 1 kW."""
    return plan(plug_in(site, hours, hours + 30, 30))[0][2]


def test_a_car_spreads_its_need_rather_than_set_a_peak():
    assert plan(plug_in(site_on(MONTHLY), 8, 18, 30)) == [(8, 18, 3)]


def test_the_peak_of_cars_and_building_together_is_remembered_across_a_restart():
    site = site_on(MONTHLY)
    hear(site, 2, charged((1, 1.25, 12), (1.25, 2, 14)), building(0, (1, 1.25, 8), (1.25, 2, 1)))
    hear(site, 60, building(0, (2, 60, 0)))
    assert free_kw(restarted(site, 100, MONTHLY), 100) == 20


@pytest.mark.parametrize(
    ("tariff", "moment", "expected_kw"),
    [
        (MONTHLY, "2026-06-29T12:00+02:00", 20),
        (MONTHLY, "2026-07-01T00:00+02:00", 1),
        (YEARLY, "2026-07-01T00:00+02:00", 20),
        (YEARLY, "2027-01-01T00:00+01:00", 1),
    ],
)
@pytest.mark.parametrize("is_stated", [False, True], ids=["metered", "peak_so_far_kw"])
def test_the_peak_begins_anew_with_the_local_month_or_year(tariff, moment, expected_kw, is_stated):
    site = site_on(tariff + ", peak_so_far_kw = 20" * is_stated, "Europe/Berlin")
    hear(site, 2, charged((1, 2, 5 if is_stated else 20)))
    assert free_kw(site, hours_to(moment)) == expected_kw


def test_a_reading_of_the_old_month_does_not_count_in_the_new():
    site = site_on(MONTHLY)
    hear(site, JULY + 0.25, charged((JULY - 0.25, JULY, 20), (JULY, JULY + 0.25, 6)))
    assert free_kw(site, JULY + 1) == 6


def test_the_old_months_peak_is_not_counted_on_after_its_end():
    cheap_night = "periods = [{ starts = 00:00:00, ends = 06:00:00, price_per_kwh = 0.2 }]"
    site = site_on(f"{MONTHLY}, peak_so_far_kw = 20, {cheap_night}")
    assert plan(plug_in(site, JULY - 2, JULY + 6, 40)) == [(JULY - 2, JULY, 20)]


@pytest.mark.parametrize(
    ("tariff", "expected_kw"),
    [
        (f"{MONTHLY}, peak_so_far_kw = 25", 25),
        (f"{MONTHLY}, peak_so_far_kw = 15", 15),
        (MONTHLY, 10),
        (YEARLY, 10),
    ],
)
def test_an_edited_tariff_counts_after_a_restart_beside_the_metered_peak(tariff, expected_kw):
    site = site_on(f"{MONTHLY}, peak_so_far_kw = 20")
    hear(site, 2, charged((1, 2, 10)))
    hear(site, 60)
    assert free_kw(restarted(site, 100, tariff), 100) == expected_kw


@pytest.mark.parametrize(
    ("minutes", "zone", "expected_kw"),
    [(15, "UTC", 40), (30, "UTC", 24), (60, "UTC", 12), (60, "Asia/Kolkata", 17), (30, "Asia/Kathmandu", 30)],
)
def test_the_peak_is_a_mean_over_a_period_of_the_local_clock(minutes, zone, expected_kw):
    site = site_on(f"{MONTHLY}, peak_minutes = {minutes}", zone)
    for start_h, kw in ((1.5, 8), (1.75, 40), (2, 20)):
        hear(site, start_h + 0.25, charged((start_h, start_h + 0.25, kw)))
    assert free_kw(site, 8) == expected_kw


def test_one_quarters_export_does_not_offset_anothers_import():
    site = site_on(f"{MONTHLY}, peak_minutes = 30")
    hear(site, 2, charged((1.25, 1.5, 30)), building(0, (1, 1.25, -20), (1.25, 2, 0)))
    assert free_kw(site, 8) == 15


def test_a_reading_that_comes_hours_late_adds_to_the_others_of_its_time():
    site = site_on(MONTHLY)
    hear(site, 2, charged((1, 2, 11)))
    hear(site, 9)
    hear(site, 10, charged((1, 2, 7)))
    assert free_kw(site, 11) == 18


@pytest.mark.parametrize(("building_kw", "expected_kw"), [(-15, 5), (15, 35)])
def test_the_peak_is_right_when_the_buildings_reading_comes_after_the_cars(building_kw, expected_kw):
    site = site_on(MONTHLY)
    hear(site, 1, building(building_kw, (0, 1, 0)))
    hear(site, 1.25, charged((1, 1.25, 20)))
    hear(site, 5)
    hear(site, 5, building(0, (1, 1.25, building_kw), (1.25, 5, 0)))
    assert free_kw(site, 8) == expected_kw


def test_the_first_day_of_a_month_may_use_the_peak_that_the_month_will_need_anyway():
    site = site_on(MONTHLY, start="2026-07-01")
    busy_day = session("busy", JULY - 10 * 24 + 8, JULY - 10 * 24 + 10, 36, kw=22)
    hear(site, JULY, SessionHistory(sessions=[busy_day], until=at(JULY)))
    assert plan(plug_in(site, JULY + 1, JULY + 7, 18)) == [(JULY + 1, JULY + 2, 18)]


@pytest.mark.parametrize(("minutes", "peak_kw"), [(15, 40), (30, 22), (60, 13)])
def test_a_buildings_short_spike_is_foreseen_as_the_tariff_would_meter_it(minutes, peak_kw):
    site = site_on(f"{MONTHLY}, peak_minutes = {minutes}")
    hear(site, 0, building(4, (-24, -15, 4), (-15, -14.75, 40), (-14.75, 0, 4)))
    hear(site, 8, building(4, (0, 8, 4)))
    assert plan(plug_in(site, 8, 12, 9))[0][2] == peak_kw - 4


def test_within_a_quarter_hour_the_meter_corrects_the_plan():
    site = site_on(f"{MONTHLY}, peak_so_far_kw = 20")
    hear(site, 8, building(5))
    assert plan(plug_in(site, 8, 18, 30)) == [(8, 10, 15)]
    # For half of the quarter the building took 6 kW more than expected, so the car gives up as much.
    outgoing = tell(site, at(8.125), "simulator", building(5, (8, 8.125, 11)))
    assert plan(outgoing) == [(8.12, 8.25, 9), (8.25, 10.05, 15)]


def test_the_rest_of_an_hour_makes_up_for_how_it_began():
    site = site_on(f"{MONTHLY}, peak_so_far_kw = 20, peak_minutes = 60")
    hear(site, 8.5, charged((8, 8.5, 30)))
    assert plan(plug_in(site, 8.5, 18, 25)) == [(8.5, 9, 10), (9, 10, 20)]


def test_no_hour_of_a_clock_that_is_half_an_hour_off_passes_the_peak():
    site = site_on(f"{MONTHLY}, peak_so_far_kw = 20, peak_minutes = 60", "Asia/Kolkata")
    assert plan(plug_in(site, 8.5, 18, 40)) == [(8.5, 10.5, 20)]


def test_a_drivers_need_outranks_the_peak_charge_by_no_more_than_it_takes():
    site = site_on("price_per_kwh = 0.3, peak_per_kw_month = 1000, peak_so_far_kw = 5")
    assert plan(plug_in(site, 8, 10, 60)) == [(8, 10, 30)]


@pytest.mark.parametrize(("per_kw", "expected"), [(0.1, [(9, 10, 20)]), (0.3, [(8, 10, 10)])])
def test_the_peak_rises_only_where_cheap_energy_pays_for_it(per_kw, expected):
    site = site_on(f"{DAY_AHEAD}, peak_per_kw_month = {per_kw}")
    hear(site, 0, prices((0, 9, 300), (9, 24, 100)))
    assert plan(plug_in(site, 8, 10, 20)) == expected


def test_at_negative_prices_a_car_takes_its_need_in_the_lowest_and_no_more():
    site = site_on(DAY_AHEAD)
    hear(site, 0, prices((0, 12, -20), (12, 13, -300), (13, 14, -100), (14, 24, -20)))
    assert plan(plug_in(site, 8, 18, 15, kw=10)) == [(12, 13.5, 10)]


@pytest.mark.parametrize(
    ("day", "begins", "ends"),
    [
        ("2026-03-29", "01:00+01:00", "04:00+02:00"),  # Two hours.
        ("2026-10-25", "01:00+02:00", "04:00+01:00"),  # Four.
    ],
)
@pytest.mark.parametrize("kind", ["time of day", "published", "like days"])
def test_a_cheap_night_follows_the_clock_when_it_changes(day, begins, ends, kind):
    start_h, end_h = (hours_to(f"{day}T{clock}") for clock in (begins, ends))
    by_clock = "price_per_kwh = 0.3, periods = [{ starts = 01:00:00, ends = 04:00:00, price_per_kwh = 0.1 }]"
    site = site_on(by_clock if kind == "time of day" else DAY_AHEAD, "Europe/Berlin", start="2026-03-01")
    if kind == "published":
        hear(site, start_h - 12, prices((start_h - 12, end_h + 20, 300), (start_h, end_h, 100)))
    if kind == "like days":
        hear(site, start_h - 12, prices((start_h - 25, start_h - 1, 300), (start_h - 24, start_h - 21, 100)))
    outgoing = plug_in(site, start_h - 3, end_h + 3, 10 * (end_h - start_h), kw=10)
    assert plan(outgoing) == [(start_h, end_h, 10)]


def price_sources(outgoing):
    records = [record for batch in written(outgoing, Records) for record in batch.records]
    return [record.actual["source"] for record in records if record.entity == "prices"]


def test_without_prices_the_site_plans_on_like_days_and_says_so_once(caplog):
    site = site_on(DAY_AHEAD)
    # Sunday was cheapest at 10:00, and Monday at 14:00.
    hear(site, 0, prices((-48, 0, 100), (-38, -37, 0), (-10, -9, 50)))
    outgoing = plug_in(site, 8, 18, 10, kw=10)
    assert plan(outgoing) == [(14, 15, 10)]
    assert price_sources(outgoing + hear(site, 8.25)) == ["like days"]

    outgoing = hear(site, 9, prices((0, 24, 100), (16, 17, 50)))
    assert plan(outgoing) == [(16, 17, 10)]
    assert price_sources(outgoing) == ["published"]
    assert caplog.messages == ["site has no published price for the present, and plans on like days' prices"]


def test_with_no_price_ever_a_car_charges_at_once():
    outgoing = plug_in(site_on(DAY_AHEAD), 8, 18, 10, kw=10)
    assert plan(outgoing) == [(8, 9, 10)]
    assert price_sources(outgoing) == ["like days"]


def test_five_minute_prices_are_followed_and_not_taken_for_missing():
    site = site_on(DAY_AHEAD)
    hear(site, 0, prices(*((n / 12, (n + 1) / 12, 0 if n == 121 else 100) for n in range(3 * 288))))
    outgoing = plug_in(site, 8, 18, 1, kw=12)
    assert plan(outgoing) == [(10.08, 10.17, 12)]
    assert price_sources(outgoing) == []


def site_after_a_sunny_day(tariff=SUNNY, more=""):
    """The building takes 2 kW, and yesterday the panels gave 10 kW from 11:00 to 13:00."""
    site = site_on(tariff, more=more)
    hear(site, 8, building(2, (-24, -13, 2), (-13, -11, -8), (-11, 8, 2)))
    return site


def test_a_car_waits_for_the_surplus_and_takes_no_more_than_that():
    assert plan(plug_in(site_after_a_sunny_day(), 8, 18, 12)) == [(11, 12.5, 8)]


def test_the_grid_gives_only_what_the_surplus_cannot():
    profile = ordered(plug_in(site_after_a_sunny_day(), 8, 18, 26, kw=10))
    assert energy_of(profile) == pytest.approx(26, abs=0.01)
    assert energy_of(clip(profile, at(11), at(13))) == pytest.approx(16, abs=0.01)


def test_a_surplus_that_nobody_expected_goes_to_the_car_at_once():
    site = site_after_a_sunny_day()
    plug_in(site, 8, 18, 12)
    assert plan(tell(site, at(9), "simulator", building(-6, (8, 9, 2))))[0] == (9, 9.25, 6)


def test_the_surplus_is_exported_if_that_earns_more_than_the_night_costs():
    night = "periods = [{ starts = 22:00:00, ends = 06:00:00, price_per_kwh = 0.05 }]"
    assert plan(plug_in(site_after_a_sunny_day(f"{SUNNY}, {night}"), 8, 30, 10, kw=10)) == [(22, 23, 10)]


def forecast_by_feed(site, hours, *spans):
    """Returns what the site writes on the messages that a feed makes of these values."""
    feed = Feed("sun", site._scenario)
    values = [FeedValue(start=at(a), end=at(b), value=kw) for a, b, kw in spans]
    forecasts = written(tell(feed, at(hours), "sun", FeedReply(values=values)), SolarForecast, to="site")
    return tell(site, at(hours), "sun", *forecasts)


def test_a_solar_forecast_moves_the_plan_from_yesterdays_sun_to_todays():
    site = site_after_a_sunny_day(more=SOLAR_FEED)
    assert plan(plug_in(site, 8, 18, 12)) == [(11, 12.5, 8)]
    yesterday = [(-18, -13, 0), (-13, -11, 10), (-11, -6, 0)]
    outgoing = forecast_by_feed(site, 8, *yesterday, (6, 14, 0), (14, 16, 8), (16, 18, 0))
    assert plan(outgoing) == [(14, 16, 6)]


def test_a_solar_forecast_counts_on_a_sites_first_day():
    site = site_on(SUNNY, more=SOLAR_FEED)
    hear(site, 8, building(1))
    assert plan(plug_in(site, 8, 18, 12, kw=12)) == [(8, 9, 12)]
    assert plan(forecast_by_feed(site, 8, (6, 14, 1), (14, 16, 8))) == [(14, 16, 6)]
