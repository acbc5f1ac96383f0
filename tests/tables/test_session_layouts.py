"""One session in the layouts of many back ends, and the quirks of whole logs."""

import json
import math
from datetime import UTC, date, datetime, time, timedelta

import openpyxl
import pytest

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.inspection import read_any
from fleetvpp.tables.session_log import read_session_columns, read_session_log
from support import fleetvpp, reference

ARRIVAL, DEPARTURE = datetime(2026, 3, 14, 21, 30, tzinfo=UTC), datetime(2026, 3, 15, 5, tzinfo=UTC)
A, D = "2026-03-14 22:30", "2026-03-15 06:00"
RECORD = {"connectionTime": "Sat, 14 Mar 2026 21:30:00 GMT", "disconnectTime": D, "kWhDelivered": 12.5}
LAYOUTS = {
    "german": "Ladepunkt;Startzeit;Endzeit;Zählerstand Ende (kWh);Geladene Energie;Preis/kWh\n"
    f"A;{A};{D};99;12,5;0,3",
    "french": "Borne;Date de début;Heure de début;Date de fin;Durée (sec);L'énergie (Wh)\n"
    f"A;{A};22;{D};9;12500",
    "spanish": "Cargador;Fecha inicio;Hora inicio;Fecha fin;Hora fin;Energía\n"
    "A;14/03/2026;22:30;15/03/2026;6:00;12,5",
    "italian": f"Inizio ricarica,Fine ricarica,Costo energia,Energia erogata\n{A},{D},4,12.5",
    "dutch": f"Laadpaal;Starttijd;Eindtijd;Verbruik\nA;{A};{D};12,5",
    "swedish": f"Starttid;Sluttid;Förbrukning (kWh)\n{A};{D};12,5",
    "polish": f"Data rozpoczęcia;Data zakończenia;Zużycie [kWh]\n{A};{D};12,5",
    "finnish": f"Alkuaika;Loppuaika;Energia\n{A};{D};12,5",
    "connection time is a duration": "plugin_time;plugout_time;connection_time;energy_session\n"
    f"{A};{D};7,5;12,5",
    "decoys first": "Estimated departure,Charging end,Energy requested (kWh),Battery (kWh),"
    "Updated at,Plugged in,"
    f"Unplugged,Energy (kWh)\n{A},2026-03-15 01:00,40,60,{D},{A},{D},12.5",
    "utc in the name": "UTCTransactionStart,UTCTransactionStop,TotalEnergy\n"
    "2026-03-14 21:30,2026-03-15 05:00,12.5",
    "zone columns": "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
    "3/14/2026 14:30,PDT,3/14/2026 22:00,PDT,12.5",
    "one date": "Date,Connected Time,Disconnected Time,Charge Duration (min),Energy Provided (kWh)\n"
    "03/14/2026,22:30:00,06:00:00,90,12.5",
    "plain names for clocks": "Start Date,Start Time,End Date,End Time,kWh\n"
    "2026-03-14,22:30,2026-03-15,06:00,12.5",
    "two header rows": "Start,,End,,\nDate,Time,Date,Time,Energy\n2026-03-14,22:30,2026-03-15,06:00,12.5",
    "a clock's duration": f"start_date,charging_time_hh_mm_ss,energy_kwh\n{A},7:30:00,12.5",
    "a spelt duration": f"Date,Idle duration,Duration,Consumption\n{A},1h,7h 30m,12.5 kWh",
    "minutes": f"Beginn;Dauer (min);Energie\n;;Wh\n{A};450;12.500",
    "meter readings": f"Start Date/Time,Start Value,Stop Date/Time,Stop Value\n{A},1000500,{D},1013000",
    "created": "Created,Finished,Meter start (kWh),Meter stop (kWh),Energy (kWh),Solar (%)\n"
    f"{A},{D},1,2,12.5,3",
    "de connexion": f"Date de déconnexion;Date de connexion;Énergie délivrée\n{D};{A};12,5",
    "unknown words": f"Kezdés;Befejezés;Energia\n{A};{D};12,5",
    "capitals": f"PLUG_OUT_TS,PLUG_IN_TS,TOTALKWH\n{D},{A},12.5",
    "a spelt unit": f"Start,End,wattHours\n{A},{D},12500",
    "a column of units": f"Start,End,Quantity,Unit\n{A},{D},0.0125,MWh",
    "into the battery": f"Start,End,Battery (kWh),Battery energy added (kWh)\n{A},{D},60,12.5",
    "parted unit": f"Started,Ended,Total K Wh\n{A},{D},12.5",
    "a unit in the cells": f"Start,End,Battery,Billed\n{A},{D},60 kWh,12.5 kWh",
    "no century": "created,ended,kwhTotal\n0026-03-14 22:30,0026-03-15 06:00,12.5",
    "unix time": "start_ts,stop_ts,energy_wh\n1773523800,1773550800,12500",
    "a list": json.dumps([RECORD | {"userInputs": [{"kWhRequested": 70}, {"kWhRequested": 60}]}]),
    "a wrapped list": json.dumps({"_meta": {"total": 1}, "_links": [], "_items": [RECORD]}),
    "pages": json.dumps([{"page": 1, "data": [RECORD]}, {"page": 2, "data": []}]),
    "a report with totals": json.dumps({"from": A, "to": D, "total_kwh": 99, "rows": [RECORD, {"note": 1}]}),
    "with samples": json.dumps(
        [{"start": 1773523800, "end": 1773550800, "wh": 12500, "samples": [{"start": A, "end": D}] * 30}]
    ),
    "details that name times": f"Start date,{A},End date,{D},Total energy,99\nstart,end,kwh\n{A},{D},12.5",
    "one line": json.dumps(RECORD),
    "nested lines": 2
    * (json.dumps({"id": 7, "period": {"start": A, "end": D}, "energy": {"wh": 12500}}) + "\n"),
    "columns": json.dumps({"id": [7, 7], "start": [A, A], "end": [D, D], "kwh": [12.5, -1]}),
}


def read(tmp_path, text, timezone="Europe/Berlin", **hints):
    (tmp_path / "log.txt").write_text(text, encoding="utf-8")
    return read_session_log(tmp_path / "log.txt", timezone, Hints(**hints))


def stays(log):
    return [(s.arrival, s.departure, s.energy_kwh) for s in log.sessions]


def said(log):
    return "\n".join(log.assumptions)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_are_found_by_meaning(tmp_path, layout):
    (tmp_path / "log").write_text(LAYOUTS[layout], encoding="utf-8")
    found = read_any(tmp_path / "log", None, "Europe/Berlin", None, Hints())
    assert stays(found.log()) == [(ARRIVAL, DEPARTURE, 12.5)]


def test_the_optional_columns_are_found_too(tmp_path):
    header = (
        "Type de borne;ID transaction;Station;ID borne;ID connecteur;Site;Début;Fin;Conso;"
        "Puissance moyenne;Pmax"
    )
    (session,) = read(tmp_path, f"{header}\nAC;t1;S;B;2.0;Caen;{A};{D};12,5;1700;11000").sessions
    assert session == ("t1", "B/2", ARRIVAL, DEPARTURE, 12.5, 11, 1, "Caen")


def test_plain_names_leave_other_columns_alone_until_asked(tmp_path):
    text = f"arrival,departure,energy_kwh,Max power (W)\n{A},{D},12.5,3700"
    log = read(tmp_path, text)
    assert log.sessions[0].max_power_kw == 7 and "--columns power=" in said(log)
    assert read(tmp_path, text, columns={"power": "max power w"}).sessions[0].max_power_kw == 3.7


def test_columns_can_be_named(tmp_path):
    text = f"a,b,c,d\n2026-03-14,22:30,{D},12.5"
    with pytest.raises(InputError, match=r"no departure column among 'a', 'b'.*--columns"):
        read(tmp_path, text)
    log = read(tmp_path, text, columns={"arrival": "a+b", "departure": "c", "energy": "d"})
    assert stays(log) == [(ARRIVAL, DEPARTURE, 12.5)]


@pytest.mark.parametrize(
    ("text", "cause", "hints"),
    [
        (f"Start,End,Energy\n{A},{D},500", "ambiguous; give --units energy=", {"units": {"energy": "Wh"}}),
        (f"Start,Duration,Energy (Wh)\n{A},7.5,500", "--units duration=", {"units": {"duration": "h"}}),
        ("Start,End,Wh\n03/04/2026 10:00,03/04/2026 17:30,500", "--date-order", {"date_order": "mdy"}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, text, cause, hints):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
    ((arrival, departure, kwh),) = stays(read(tmp_path, text, **hints))
    assert (arrival.month, departure - arrival, kwh) == (3, timedelta(hours=7.5), 0.5)


def test_a_unit_from_plausibility_is_announced(tmp_path):
    log = read(tmp_path, f"Started,Ended,TotalEnergy,MaxPower\n{A},{D},12500,3700")
    assert "read as Wh" in said(log) and "read as W;" in said(log)


def test_dates_without_a_time_of_day_are_refused_even_with_a_duration(tmp_path):
    with pytest.raises(InputError, match="dates without time of day"):
        read(tmp_path, "START TIME,STOP TIME,DURATION (min),CONSUMPTION (kWh)\n31/12/2025,31/12/2025,24,10.7")


def test_swapped_days_and_months_draw_a_warning_and_can_be_put_back(tmp_path):
    def log_with(spell):
        rows = (f"{spell(day)} 08:00,{spell(day)} 09:00,5" for day in range(1, 21))
        return "\n".join(["start,end,kwh", *rows])

    right = read(tmp_path, log_with(lambda day: f"2026-07-{day:02}"))
    wrong = log_with(lambda day: f"2026-{day:02}-07" if day <= 12 else f"2026-07-{day}")
    assert "swapped" in said(read(tmp_path, wrong)) and "swapped" not in said(right)
    assert stays(read(tmp_path, wrong, date_order="swapped")) == stays(right)


def test_an_offset_beats_a_zone_column_which_still_gives_the_market_days(tmp_path):
    text = "Start_Date___Time,Start_Time_Zone,End_Date___Time,Energy__kWh_\n2026/03/14 21:30:00+00,MDT,"
    log = read(tmp_path, text + "2026/03/15 05:00:00+00,12.5", timezone=None)
    assert (stays(log), log.timezone) == ([(ARRIVAL, DEPARTURE, 12.5)], "America/Denver")
    assert "marked as UTC" in said(log)


@pytest.mark.parametrize(
    ("zone", "east_h"),
    [("America/Argentina/Buenos_Aires", -3), ("Etc/GMT-1", 1), ("UTC+13", 13), ("UTC+05:30", 5.5)],
)
@pytest.mark.parametrize("header", ["Start ({0}),End ({0}),Energy,Note", "Start,End,Energy,Time zone"])
def test_a_zone_is_read_by_its_whole_name_or_left_to_the_user(tmp_path, header, zone, east_h):
    log = read(tmp_path, f"{header.format(zone)}\n{A},{D},5,{zone}", timezone="Asia/Kolkata")
    assert log.sessions[0].arrival == ARRIVAL + timedelta(hours=1 - east_h)


def test_stays_within_a_minute_and_across_the_repeated_hour(tmp_path):
    rows = [f"{A},{A},0.02", f"{A},{A},9", "2026-10-25 02:50,2026-10-25 02:10,1"]
    log = read(tmp_path, "\n".join(["Started,Ended,El_kWh", *rows]))
    assert [(s.departure - s.arrival).seconds // 60 for s in log.sessions] == [1, 20]


def test_equal_rows_without_ids_are_repeats_only_if_equal_to_the_second(tmp_path):
    assert len(read(tmp_path, "Started,Ended,Energy\n" + 2 * f"{A}:17,{D}:03,5\n").sessions) == 1
    log = read(tmp_path, "Started,Ended,Energy\n" + 2 * f"{A},{D},5\n")
    assert len(log.sessions) == 2 and "they are kept" in said(log)


def test_a_few_broken_rows_are_skipped(tmp_path):
    rows = [f"{A},{D},{kwh}" for kwh in range(40)]
    assert "header: line 42" in said(read(tmp_path, "\n".join(["start,end,kwh", *rows, f"{A},{D},1,5"])))
    log = read(tmp_path, "\n".join([json.dumps(RECORD), "", '{"cut', json.dumps(RECORD)]))
    assert len(log.sessions) == 2 and "line 3" in said(log)


def test_a_workbook_with_notes_a_title_and_typed_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported for the energy team"])
    sheet = book.create_sheet("Data")
    for row in (["Sessions"], [], [None, "Start date", "Start time", "End", "Energy"]):
        sheet.append(row)
    sheet.append([None, date(2026, 3, 14), time(22, 30), datetime.fromisoformat(D), 12.345, "a remark"])
    book.save(tmp_path / "log.xlsx")
    assert stays(read_session_log(tmp_path / "log.xlsx", "Europe/Berlin")) == [(ARRIVAL, DEPARTURE, 12.345)]
    with pytest.raises(InputError, match="--sheet: 'x' is not one of 'Sheet', 'Data'"):
        read_session_log(tmp_path / "log.xlsx", hints=Hints(sheet="x"))


def test_a_span_of_a_log_keeps_a_long_stay_that_began_before_it(tmp_path):
    days = [(1, 2), (2, 9), (3, 4), (6, 7), (8, 9)]
    read(
        tmp_path,
        "\n".join(["start,end,kwh", *(f"2026-03-0{a} 10:00,2026-03-0{d} 10:00,{a}" for a, d in days)]),
    )
    since, until = (datetime(2026, 3, day, tzinfo=UTC) for day in (5, 8))
    log = read_session_columns(tmp_path / "log.txt", "UTC").log_between(since, until)
    assert [s.energy_kwh for s in log.sessions if s.departure > since] == [2, 6]


def test_inspect_answers_in_json_and_needs_no_zone(tmp_path):
    (tmp_path / "log.csv").write_text(f"von,bis,Menge\n{A},{D},12500\n{A},,1\n")
    options = ("--columns", "energy=Menge", "--units", "energy=Wh")
    answer = json.loads(fleetvpp("inspect", tmp_path / "log.csv", "--json", *options).stdout)
    assert [answer[key] for key in ("kind", "count", "skipped", "energy_kwh")] == ["sessions", 1, 1, 12.5]
    assert answer["first"] == answer["last"] == "2026-03-14T22:30:00+00:00"
    assert answer["skipped_rows"] == [{"reason": "the departure is missing", "count": 1, "lines": [3]}]
    assert any("--timezone" in warning for warning in answer["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "kwh", "warning"),
    [
        ("caltech.csv", 3177, 27974.3, "7 kW"),
        ("acn-2021.json", 2114, 26217.1, "marked as UTC"),
        ("trondheim.csv", 6844, 87107.6, "Skipped 34 rows"),
        ("boulder.csv", 3971, 27367.6, "repeats an earlier one"),
        ("perth.csv", 3945, 43483.7, "swapped"),
        ("netherlands.csv", 10181, 95440.0, "read as Wh"),
    ],
)
def test_public_logs(name, count, kwh, warning):
    log = read_session_log(reference(f"data/sessions/{name}"), "Europe/Oslo")
    assert (len(log.sessions), round(math.fsum(s.energy_kwh for s in log.sessions), 1)) == (count, kwh)
    assert warning in said(log)


@pytest.mark.parametrize("shape", ["a list for each charger", "records by id", "a data frame"])
def test_no_part_of_a_json_log_is_left_out(tmp_path, shape):
    records = {str(n): {"start": A, "end": D, "kwh": 10 + n} for n in range(3)}
    document = {
        "a list for each charger": {"left": [records["0"]], "right": [records["1"], records["2"]]},
        "records by id": records,
        "a data frame": {key: {n: record[key] for n, record in records.items()} for key in records["0"]},
    }[shape]
    assert stays(read(tmp_path, json.dumps(document))) == [(ARRIVAL, DEPARTURE, 10 + n) for n in range(3)]


def test_the_id_of_a_records_place_or_card_is_not_the_sessions(tmp_path):
    record = {
        "start": A,
        "stop": D,
        "kwh": 1,
        "cdr_location": {"id": "yard"},
        "cdr_token": {"uid": "card"},
        "id": "7",
    }
    assert read(tmp_path, json.dumps([record])).sessions[0].session_id == "7"
