"""Prices and activations, in the layouts of their publishers."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fleetvpp.tables.activations import Activations
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.inspection import read_any
from fleetvpp.tables.prices import Prices, read_prices
from fleetvpp.tables.series.request_table import read_request
from support import reference

HOUR = timedelta(hours=1)


def a44(*series):
    return f'<Publication_MarketDocument xmlns="urn:x">{"".join(series)}</Publication_MarketDocument>'


def a44_series(start, end, minutes, prices, more="<curveType>A03</curveType>"):
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in prices.items()
    )
    return (
        f"<TimeSeries>{more}<Period><timeInterval><start>2026-01-13T{start}:00Z</start>"
        f"<end>2026-01-14T{end}:00Z</end></timeInterval><resolution>PT{minutes}M</resolution>{points}"
        "</Period></TimeSeries>"
    )


def gme(hour, pun):
    return f"<Prezzi><Data>20260114</Data><Ora>{hour}</Ora><NORD>1,000</NORD><PUN>{pun}</PUN></Prezzi>"


def hours(*prices):
    return [{"time": f"2026-01-14 0{hour}:00", "price": price} for hour, price in enumerate(prices)]


def tibber(**prices):
    return json.dumps({"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": prices}}]}}})


TIBBER = [
    {"total": total, "energy": 2.5, "startsAt": f"2026-01-14T0{hour}:00:00.000+01:00", "currency": "NOK"}
    for hour, total in enumerate((1.0225, -0.005))
]

# Each holds 1,022.5 and -5 per MWh, for the first two hours of 14 January 2026 in Central Europe.
LAYOUTS = {
    "entsoe old": '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n'
    '"14.01.2026 00:00 - 14.01.2026 01:00","1022.50","EUR"\n'
    '"14.01.2026 01:00 - 14.01.2026 02:00","-5","EUR"\n'
    '"14.01.2026 02:00 - 14.01.2026 03:00","-",""',
    "entsoe new": "MTU (UTC),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Period (UTC),"
    "Intraday Price (EUR/MWh)\n"
    "13/01/2026 23:00:00 - 14/01/2026 00:00:00,BZN|AT,Sequence Sequence 2,7,,\n"
    "13/01/2026 23:00:00 - 14/01/2026 00:00:00,BZN|AT,Sequence Sequence 1,1022.5,,\n"
    "14/01/2026 00:00:00 - 14/01/2026 01:00:00,BZN|AT,Sequence Sequence 1,-5,,",
    "a44": a44(a44_series(23, "01", 60, {1: 1022.5, 2: -5})),
    "a44 with a second auction": a44(
        a44_series(23, "01", 15, {1: 7}), a44_series(23, "01", 60, {1: 1022.5, 2: -5})
    ),
    "omie": "MARGINALPDBC;\n2026;01;14;1;7;1022.5;\n2026;01;14;2;7;-5;\n*\n",
    "gme": f"<NewDataSet>{gme(1, '1022,500')}{gme(2, '-5,000')}</NewDataSet>",
    "gme sheet": "Data;Ora;PUN;NORD\n20260114;1;1022,5;7\n20260114;2;-5;7",
    "smard": "Datum von;Datum bis;Belgien [€/MWh] Originalauflösungen;Deutschland/Luxemburg [€/MWh]\n"
    "14.01.2026 00:00;14.01.2026 01:00;7;1.022,50\n14.01.2026 01:00;14.01.2026 02:00;-;-5,00",
    "date and clock": "Datum;Anfang;Ende;Preis (ct/kWh)\n14.01.2026;00:00;01:00;102,25\n"
    "14.01.2026;01:00;02:00;-0,5",
    "a zone column": "Datum;Zeitzone;von;bis;Einheit;Deutschland\n"
    "13.01.2026;UTC;23:00;00:00;EUR/MWh;1.022,5\n14.01.2026;UTC;00:00;01:00;EUR/MWh;-5",
    "hour ranges": "Date,Hours,Price\n2026-01-14,00 - 01,1022.5\n2026-01-14,01 - 02,-5",
    "hours from 0": "date,hour,price\n2026-01-14,0,1022.5\n2026-01-14,1,-5",
    "plain": "time,price_per_kwh\n2026-01-14T01:00+01:00,-0.005\n2026-01-14T00:00+01:00,1.0225",
    "a data frame": ",0\n2026-01-14 00:00:00+01:00,1022.5\n2026-01-14 01:00:00+01:00,-5",
    "no header": "2026-01-14 00:00,1022.5\n2026-01-14 01:00,-5",
    "no header, Unix time": "1768345200,1022.5\n1768348800,-5",
    "no header, serial days": "46036;1022,5\n46036,0416666667;-5",
    "no header, ranges": "14.01.2026 00:00 - 14.01.2026 01:00;1022,5\n14.01.2026 01:00 - 14.01.2026 02:00;-5",
    "a price under each time": json.dumps({"2026-01-14 00:00": 1022.5, "2026-01-14 01:00": -5}),
    "tibber": tibber(current=TIBBER[1], today=TIBBER[:1], tomorrow=TIBBER[1:]),
    "tibber's list alone": json.dumps(TIBBER),
    "tibber's range": tibber(range={"nodes": TIBBER}),
    "zones in rows": "HourDK;HourUTC;PriceArea;SpotPriceDKK;SpotPriceEUR\n"
    "2026-01-14 01:00;2026-01-14 00:00;DK1;7;-5\n2026-01-14 01:00;2026-01-14 00:00;DK2;7;7\n"
    "2026-01-14 00:00;2026-01-13 23:00;DK1;7;1022,5",
    "with volumes": "Delivery Start (CET);Delivery End (CET);Volume (MWh);NO1 Price (EUR)\n"
    "14.01.2026 00:00;14.01.2026 01:00;7;1022,5\n14.01.2026 01:00;14.01.2026 02:00;7;-5",
    "hour ending": "Date,Hour Ending,Price\n2026-01-14,01:00,1022.5\n2026-01-14,02:00,-5",
    "the end first": "Date,To,From,Price\n2026-01-14,01:00,00:00,1022.5\n2026-01-14,02:00,01:00,-5",
    "names in rows": "Time,Market,Name,Price\n2026-01-14 00:00,spot,A,1022.5\n2026-01-14 00:00,spot,B,7\n"
    "2026-01-14 01:00,spot,A,-5\n2026-01-14 01:00,spot,B,7",
    "a list for each zone": json.dumps({"ee": hours(1022.5, -5), "fi": hours(7, 7)}),
    "a list for each day": json.dumps({"today": hours(1022.5), "tomorrow": hours(7, -5)[1:]}),
    "a date in parts": "Year,Month,Day,Hour,Price\n2026,1,14,1,1022.5\n2026,1,14,2,-5",
    **{
        f"a column each from {labels[0]}": f"Date,{','.join(labels)},Mean\n2026-01-14,1022.5,-5{',' * 22},7"
        for labels in (
            [f"H{hour}" for hour in range(1, 25)],
            [f"{hour}" for hour in range(24)],
            [f"{hour}:00" for hour in range(24)],
            [f"{hour}:00" for hour in range(1, 25)],
        )
    },
    "numbered nodes": f"time,{','.join(f'price {n}' for n in range(24))}\n"
    f"2026-01-14 00:00,1022.5{',7' * 23}\n2026-01-14 01:00,-5{',7' * 23}",
    "json columns": json.dumps(
        {"unix_seconds": [1768345200, 1768348800], "price": [1022.5, -5], "unit": "EUR/MWh"}
    ),
    "json records": json.dumps(
        {
            "data": [
                {"start_timestamp": s * 1000, "end_timestamp": (s + 3600) * 1000, "marketprice": price}
                for s, price in ((1768345200, 1022.5), (1768348800, -5))
            ]
        }
    ),
}


def read(tmp_path, text, zone=None, timezone="Europe/Paris", **hints):
    (tmp_path / "p").write_text(text, encoding="utf-8")
    return read_any(tmp_path / "p", None, timezone, zone, Hints(**hints))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_publishers_layouts(tmp_path, layout):
    prices, first = read(tmp_path, LAYOUTS[layout]), datetime(2026, 1, 13, 23, tzinfo=UTC)
    assert isinstance(prices, Prices)
    assert (prices.starts, prices.lengths, prices.prices_per_mwh) == (
        [first, first + HOUR],
        [HOUR] * 2,
        [1022.5, -5],
    )


@pytest.mark.parametrize(
    ("layout", "zone", "price"),
    [
        ("omie", "pt", 7),
        ("gme", "NORD", 1),
        ("smard", "BE", 7),
        ("zones in rows", "DK2", 7),
        ("names in rows", "B", 7),
        ("a list for each zone", "FI", 7),
    ],
)
def test_a_zone_is_chosen_and_a_default_announced(tmp_path, layout, zone, price):
    assert read(tmp_path, LAYOUTS[layout], zone).prices_per_mwh[0] == price
    assert "--price-zone" in " ".join(read(tmp_path, LAYOUTS[layout]).warnings)
    with pytest.raises(InputError, match="--price-zone: 'XX' is not one of"):
        read(tmp_path, LAYOUTS[layout], "XX")


@pytest.mark.parametrize(
    ("name", "written", "per_mwh"),
    [("value_exc_vat", [20] * 5, 200), ("price_incl_vat", [0.2] * 5, 200), ("price", [1, 1, 1, 1, 30], 1)],
)
def test_a_missing_unit_is_told_from_the_name_and_the_sizes(tmp_path, name, written, per_mwh):
    rows = "".join(f"2026-01-14T0{hour}:00Z,{price}\n" for hour, price in enumerate(written))
    prices = read(tmp_path, f"time,{name}\n{rows}")
    assert prices.prices_per_mwh[0] == per_mwh and "--units" in " ".join(prices.warnings)


@pytest.mark.parametrize("labels", [[1, 2, "3A", "3B", *range(4, 25)], range(1, 26)])
def test_a_row_may_hold_the_day_of_25_hours(tmp_path, labels):
    header, row = ",".join(f"Hour {label}" for label in labels), ",".join(map(str, range(50, 75)))
    prices = read(tmp_path, f"Date,{header}\n2025-10-26,{row}")
    assert prices.starts == [datetime(2025, 10, 25, 22, tzinfo=UTC) + n * HOUR for n in range(25)]
    assert prices.prices_per_mwh == list(range(50, 75))


def test_an_omitted_point_repeats_only_on_curve_a03(tmp_path):
    assert read(tmp_path, a44(a44_series(23, "00", 15, {1: 1, 3: 3}))).prices_per_mwh == [1, 1, 3, 3]
    prices = read(tmp_path, a44(a44_series(23, "00", 15, {1: 1, 3: 3}, more="")))
    assert prices.prices_per_mwh == [1, 3] and "1 gap" in " ".join(prices.warnings)


def test_mixed_lengths_are_told_from_gaps_and_weighted_by_time(tmp_path):
    rows = [
        ("00:00", 10),
        ("01:00", 10),
        ("02:00", 10),
        ("03:00", 10),
        ("04:00", 40),
        ("04:15", 40),
        ("04:45", 40),
    ]
    prices = read(tmp_path, "time,price\n" + "".join(f"2026-01-14T{t}Z,{p}\n" for t, p in rows))
    assert [length.seconds // 60 for length in prices.lengths] == [60] * 4 + [15] * 3
    assert prices.mean_price_per_mwh == pytest.approx(70 / 4.75)
    assert "2026-01-14T04:30+00:00 to 2026-01-14T04:45+00:00" in " ".join(prices.warnings)
    assert prices.means(datetime(2026, 1, 14, 3, 30, tzinfo=UTC), HOUR, 2) == [25, None]


@pytest.mark.parametrize(
    ("header", "day", "clocks"),
    [
        ("MTU (CET/CEST)", "29.03", ["01:00 - 02:00", "02:00 - 03:00", "03:00 - 04:00", "04:00 - 05:00"]),
        ("MTU (CET/CEST)", "29.03", ["01:00 (CET) - 03:00 (CEST)", "03:00 (CEST) - 04:00", "04:00 - 05:00"]),
        ("time", "29.03", ["01:00 - 03:00", "03:00 - 04:00", "04:00 - 05:00"]),
        ("MTU (CET/CEST)", "25.10", ["02:00 - 03:00", "02:00 - 03:00", "03:00 - 04:00"]),
        ("time", "25.10", ["02:00 - 02:00", "02:00 - 03:00", "03:00 - 04:00"]),
        ("time", "25.10", ["03:00", "02:00", "02:00"]),
    ],
)
def test_clock_changes_leave_neither_gap_nor_overlap(tmp_path, header, day, clocks):
    times = (f"{day}.2026 " + clock.replace("- ", f"- {day}.2026 ") for clock in clocks)
    prices = read(
        tmp_path, f"{header},Price (EUR/MWh)\n" + "".join(f"{t},{n}\n" for n, t in enumerate(times))
    )
    assert prices.starts == [prices.starts[0] + n * HOUR for n in range(3)]
    assert (prices.starts[0].hour, prices.lengths) == (0, [HOUR] * 3)
    assert prices.prices_per_mwh == sorted(prices.prices_per_mwh, reverse=clocks[0] == "03:00")


@pytest.mark.parametrize(
    ("day", "count", "minutes"), [("03;29", 23, 60), ("10;25", 25, 60), ("10;25", 100, 15)]
)
def test_numbered_periods_fill_a_short_or_long_day(tmp_path, day, count, minutes):
    prices = read(tmp_path, "MARGINALPDBC;\n" + "".join(f"2026;{day};{n + 1};1;2;\n" for n in range(count)))
    step = timedelta(minutes=minutes)
    assert prices.starts == [prices.starts[0] + n * step for n in range(count)]
    assert (prices.starts[-1] + step).hour == (22 if count == 23 else 23)


def hour_ending(tmp_path, day, labels, form="{}"):
    rows = "".join(f"2026-{day},{form.format(label)},{n}\n" for n, label in enumerate(labels))
    return read(tmp_path, f"Date,Hour Ending,Price ($/MWh)\n{rows}", timezone="America/Chicago")


@pytest.mark.parametrize(
    ("day", "first_labels", "form"),
    [
        *(("03-08", labels, form) for labels in ([1, 2, 4], [1, 3, 4]) for form in ("{}", "{}:00")),
        *(("11-01", [*labels, 3, 4], form) for labels in ([1, 2, 2], [1, 1, 2]) for form in ("{}", "{}:00")),
        ("11-01", [1, 2, "02X", 3, 4], "{}"),
        ("11-01", [1, 2, 25, 3, 4], "{}"),
    ],
)
def test_hours_named_by_their_end_fill_a_short_or_long_day(tmp_path, day, first_labels, form):
    labels = [*first_labels, *range(5, 25)]
    prices = hour_ending(tmp_path, day, labels, form)
    midnight = datetime.fromisoformat(f"2026-{day}").replace(tzinfo=ZoneInfo("America/Chicago"))
    assert prices.starts == [midnight.astimezone(UTC) + n * HOUR for n in range(len(labels))]
    assert (prices.prices_per_mwh, prices.skipped) == (list(range(len(labels))), [])


@pytest.mark.parametrize(
    ("day", "labels", "blank", "last_start"),
    [
        ("03-29", range(1, 25), 2, "21:00"),
        ("03-29", range(1, 25), 23, "21:00"),
        ("03-29", [1, 2, *range(4, 25)], 22, "20:00"),
        ("10-25", [1, 2, 3, *range(3, 25)], 3, "22:00"),
    ],
)
def test_an_empty_price_on_such_a_day_shifts_no_other(tmp_path, day, labels, blank, last_start):
    rows = "".join(f"2026-{day},{label},{'' if n == blank else 50}\n" for n, label in enumerate(labels))
    prices = read(tmp_path, f"date,hour,price\n{rows}")
    assert f"{prices.starts[-1]:%H:%M}" == last_start


@pytest.mark.parametrize(("day", "count"), [("03-08", 23), ("11-01", 25)])
def test_counted_hours_stay_counted_and_24_on_such_a_day_draw_a_warning(tmp_path, day, count):
    counted = hour_ending(tmp_path, day, range(1, count + 1))
    assert counted.starts == [counted.starts[0] + n * HOUR for n in range(count)]
    assert "an hour off" not in " ".join(counted.warnings)
    assert "an hour off" in " ".join(hour_ending(tmp_path, day, range(1, 25)).warnings)


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        ("03-08", [*range(1, 10), *range(11, 25)]),
        ("11-01", [*range(1, 11), *range(10, 25)]),
        ("11-01", [*range(1, 25)] * 2),
    ],
    ids=["a row is missing", "a row is repeated", "the day is repeated"],
)
def test_a_flaw_away_from_the_change_leaves_the_hours_counted(tmp_path, day, labels):
    rows = "".join(f"2026-{day},{label},{label}\n" for label in labels)
    prices = read(tmp_path, f"date,hour,price ($/MWh)\n{rows}", timezone="America/Chicago")
    assert [(start - prices.starts[0]) / HOUR + 1 for start in prices.starts] == prices.prices_per_mwh
    assert "an hour off" in " ".join(prices.warnings)


@pytest.mark.parametrize(
    ("name", "ends", "starts"),
    [
        ("Period end", "05:00", "04:00"),
        ("Period end", "01:00 02:00 03:00 04:00 04:15 04:30", "00:00 01:00 02:00 03:00 04:00 04:15"),
        ("stamp", "01:00 02:00", "00:00 01:00"),
    ],
)
def test_a_period_with_only_an_end_begins_its_own_length_earlier(tmp_path, name, ends, starts):
    text = f"{name},price\n" + "".join(f"2026-01-14T{end}Z,50\n" for end in ends.split())
    prices = read(tmp_path, text, columns={"end": name} if name == "stamp" else {})
    assert [f"{start:%H:%M}" for start in prices.starts] == starts.split()


def test_tibbers_prices_are_per_kwh_whatever_their_size_and_may_be_had_without_taxes(tmp_path):
    prices = read(tmp_path, LAYOUTS["tibber"], columns={"price": "Energy"})
    assert (prices.prices_per_mwh, prices.currency) == ([2500, 2500], "NOK")


def test_json_that_only_shares_tibbers_keys_keeps_its_unit_and_its_zones(tmp_path):
    totals = [{"startsAt": record["startsAt"], "total": 85.5} for record in TIBBER]
    assert read(tmp_path, json.dumps({"unit": "EUR/MWh", "data": totals})).prices_per_mwh == [85.5, 85.5]
    zones = {"NO1": TIBBER, "NO2": [record | {"total": 0.5} for record in TIBBER]}
    (tmp_path / "zones").write_text(json.dumps(zones))
    assert read_prices(tmp_path / "zones", zone="NO2").prices_per_mwh == [500, 500]


def test_a_request_from_last_to_first_keeps_the_repeated_hour_in_order(tmp_path):
    clocks = [f"02:{minute:02}" for minute in (0, 15, 30, 45)] * 2
    rows = [f"2026-10-25 {clock},{n}" for n, clock in enumerate(clocks)]
    (tmp_path / "r").write_text("\n".join(["time,baseline_kw", *reversed(rows)]))
    request = read_request(tmp_path / "r", ZoneInfo("Europe/Paris"))
    assert [row.baseline_kw for row in request] == list(range(8))


def test_a_price_without_a_unit_is_announced_and_can_be_given_one(tmp_path):
    text = "time,price\n2026-01-14T00:00Z,0.25\n"
    prices = read(tmp_path, text)
    assert prices.prices_per_mwh == [250] and "per kWh; --units" in " ".join(prices.warnings)
    assert read(tmp_path, text, units={"price": "ct/kWh"}).prices_per_mwh == [2.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE x [<!ENTITY a "aaaa">]><x>&a;</x>', "XML entities"),
        (
            "<Acknowledgement><Reason><text>No matching data</text></Reason></Acknowledgement>",
            "No matching data",
        ),
        (LAYOUTS["a44"][:-9], "not valid XML"),
        (a44(a44_series(23, "01", 60, {9: 1})), "TimeSeries 1: the position '9'"),
        ("time,price\n2026-01-14 00:00,5\n", "--timezone"),
        ("time,price\n2026-01-14T00:00Z,n/e\n", "no usable price"),
        ("Hora;Fecha;Precio\n" + "".join(f"1;14/01/2026;{n}\n" for n in range(9)), "one price for each"),
    ],
    ids=range(7),
)
def test_a_bad_price_file_says_why(tmp_path, text, cause):
    (tmp_path / "p").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_prices(tmp_path / "p", "UTC" if "Hora" in text else None)


POINTS = [
    {
        "timeInterval_start": f"2026-01-14T00:{m}",
        "isp": "1",
        "aFRR_down": down,
        "aFRR_up": up,
        "total_volume": "9",
    }
    for m, down, up in (("00", "-500", "250"), ("15", "0", "500"))
]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(
            {"Response": {"TimeSeries": [{"Measurement_Unit_name": "kWh", "Period": {"Points": POINTS}}]}}
        ),
        "Datum;Abruf positiv (MW);Abruf negativ (MW);Preis positiv\n14.01.2026 00:00;0;1;80\n"
        "14.01.2026 00:15;2;;80",
        "Datum;Abgerufene Menge (+) [MWh];Abgerufene Menge (-) [MWh];Vorgehaltene Menge (+) [MW]\n"
        "14.01.2026 00:00;0;0,25;9\n14.01.2026 00:15;0,5;0;9",
        "time,activated reserve (MW)\n2026-01-14 00:00,-1\n2026-01-14 00:15,2",
        "time,baseline_kw,activation_kw\n2026-01-14 00:00,9,1000\n2026-01-14 00:15,9,-2000",
        "time,up (MW),down (kWh)\n2026-01-14 00:00,0,250\n2026-01-14 00:15,2,0",
        "time,activation\n2026-01-14 00:00,-1000 kW\n2026-01-14 00:15,2 MW",
    ],
    ids=["tennet", "two columns", "signs", "balance", "a run's schedule", "two units", "units in the cells"],
)
def test_downward_activation_is_more_charging(tmp_path, text):
    activations = read(tmp_path, text)
    assert isinstance(activations, Activations)
    assert (activations.starts[0], activations.power_kw) == (
        datetime(2026, 1, 13, 23, tzinfo=UTC),
        [1000, -2000],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "mean"),
    [
        ("20210830MGPPrezzi.xml", 24, 126.17),
        ("BE_60M.xml", 24, 70.50),
        ("ES_day_ahead_price.xml", 240, 78.78),
        ("entsoe-new-FI-2025.csv", 35040, 40.48),
        ("entsoe-old-DE-2024.csv", 6647, 70.50),
        ("marginalpdbc_20220103.1", 24, 150.50),
        ("marginalpdbc_20260712.1", 96, 72.00),
        ("smard-2023.csv", 7499, 97.35),
    ],
)
def test_public_prices(name, count, mean):
    prices = read_prices(reference(f"data/prices/{name}"))
    assert (len(prices.starts), round(prices.mean_price_per_mwh, 2)) == (count, mean)
    assert prices.starts[0] + sum(prices.lengths, timedelta()) == prices.starts[-1] + prices.lengths[-1]
