"""Numbers, times and text, however they are spelt."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fleetvpp.tables.cells.times import as_datetimes, read_times
from fleetvpp.tables.csv_table import parse_time, read_table
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.text import MOST_BYTES, read_json, read_text, read_toml


def saved(tmp_path, content, name="t.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-14T15:09:00+01:00",
        "2026-03-14 14:09:00.987654321Z",
        "2026/03/14 14:09:00+00",
        "20260314T150900+0100",
        "2026-W11-6T14:09Z",
        "14.3.2026 15.09 MEZ",
        "14/03/26 15h09 CET",
        "3/14/2026 7:09 AM PDT",
        "Sat, 14 Mar 2026 14:09:00 GMT",
        "Sat Mar 14 2026 15:09:00 GMT+0100 (CET)",
        "March 14th, 2026 at 2:09 p.m. UTC",
        "14. März 2026, 15:09 +01:00",
        "14 de marzo de 2026 15:09 UTC+1",
        "2026-03-14T15:09+01:00[Europe/Paris]",
        "\uff12\uff10\uff12\uff16-03-14 14:09Z",
        "1773497340",
        "1773497340000",
    ],
)
def test_one_instant_in_many_spellings(text):
    assert parse_time(text) == datetime(2026, 3, 14, 14, 9, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "iso"),
    [("46095.75", "14T18:00"), ("13.03.2026 24:00", "14T00:00"), ("3/14/2026 12:05 AM", "14T00:05")],
)
def test_times_without_an_offset(text, iso):
    assert parse_time(text) == datetime.fromisoformat(f"2026-03-{iso}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2026-02-29 10:00", "not in the calendar"),
        ("2026-02-10 25:00", "not in the calendar"),
        ("0014-11-18 15:40", "not between 1971"),
        ("2026-02-10 10:00 XYZ", "not a time"),
        ("01/02/2026 10:00", "ambiguous.*--date-order"),
    ],
)
def test_a_bad_time_says_why(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_time(text)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["13/01/2026", "01/13/2026"], "has the day first, but"),
        (["26-01-05", "26-01-06"], "begin with the year"),
    ],
)
def test_dates_that_disagree_are_refused(texts, cause):
    with pytest.raises(ValueError, match=cause):
        read_times([texts], None, [])


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %X"]
)
@pytest.mark.parametrize("zone", ["Europe/Oslo", "Australia/Lord_Howe"])
def test_a_column_of_times_agrees_with_the_standard_library(form, zone):
    rng, first = random.Random(1), datetime(2023, 1, 1, tzinfo=ZoneInfo(zone))
    moments = [first + timedelta(seconds=rng.randrange(10**8)) for _ in range(500)]
    (times,) = read_times([[f"{moment:{form}}" for moment in moments]], None, [])
    assert as_datetimes(times.utc_s(ZoneInfo(zone))) == [moment.astimezone(UTC) for moment in moments]


def numbers(tmp_path, delimiter, cells, hints=None):
    text = f"id{delimiter}energy_kwh\n" + "".join(f'a{delimiter}"{cell}"\n' for cell in cells)
    table = read_table(saved(tmp_path, text), hints=hints or Hints())
    return [table.number(row["energy_kwh"], "energy_kwh") for _, row in table.rows]


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (";", ["1.022,27", "1.500", "3,5"], [1022.27, 1500, 3.5]),
        (",", ["1,022.27", "1,500", "3.5"], [1022.27, 1500, 3.5]),
        (",", ["12,5", "1,234"], [12.5, 1.234]),
        (";", ["1 022,5", "1\u202f500", "1'250.5"], [1022.5, 1500, 1250.5]),
        (",", ["\u22125", "(5.5)", "5-", "1.5E+1", "12.5 kWh"], [-5, -5.5, -5, 15, 12.5]),
    ],
)
def test_a_column_settles_its_decimal_mark(tmp_path, delimiter, cells, values):
    assert numbers(tmp_path, delimiter, cells) == values


def test_a_doubtful_mark_is_announced_or_refused(tmp_path, caplog):
    assert numbers(tmp_path, ";", ["1.234"]) == [1.234]
    assert "--decimal" in caplog.text
    assert numbers(tmp_path, ";", ["1.234"], Hints(decimal="comma")) == [1234]
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        numbers(tmp_path, ",", ["1,234"])
    with pytest.raises(ValueError, match="'500 Wh' is not a number"):
        numbers(tmp_path, ",", ["500 Wh"])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Straße à Zoë", "cp1252"),
        ("Зарядная станция номер один", "cp1251"),
        ("Stacja ładowania w Łodzi, ulica Żółta i Wąska", "cp1250"),
        ("Zoë", "utf-16-le"),
        ("Zoë", "utf-32"),
    ],
)
def test_an_encoding_is_found_and_a_guess_announced(tmp_path, caplog, name, encoding):
    assert read_text(saved(tmp_path, f"name\n{name}\n".encode(encoding))) == f"name\n{name}\n"
    assert (encoding in caplog.text) == encoding.startswith("cp")


def test_a_given_encoding_a_stray_byte_and_separate_accents(tmp_path):
    def name(data, **hints):
        return read_table(saved(tmp_path, b"name\n" + data), hints=Hints(**hints)).rows[0][1]["name"]

    assert name("Plzeň".encode("cp1250"), encoding="cp1250") == "Plzeň"
    assert name("Zoë à l'été ".encode() + b"\xe9") == "Zoë à l'été é"
    assert name("Zoe\u0308\0".encode()) == "Zoë"


@pytest.mark.parametrize(
    "text",
    [
        "Exported by,Depot north\nDate:,2026-01-01\n\nvan_id,power_kw\nv1,11\n",
        "sep=;\nVan ID;Power (kW)\nv1;11\nTotal;11\n",
        "vanId,power\n,kW\nv1,11\n",
        "```csv\nvan_id|power_kw\nv1|11\n```\n",
        ',,\r,van_id, "power_kw"\r,v1, "11"\r',
        '[{"vanId": "v1", "powerKw": 11}]',
    ],
)
def test_the_header_is_found(tmp_path, text):
    table = read_table(saved(tmp_path, text), ["van_id", "power_kw"])
    assert [(row["van_id"], row["power_kw"]) for _, row in table.rows] == [("v1", "11")]


def test_a_name_that_is_also_a_unit_stays_a_row(tmp_path):
    table = read_table(saved(tmp_path, "driver_id,name\nA,Ron\nB,Sue\n"))
    assert [row["driver_id"] for _, row in table.rows] == ["A", "B"]


def test_blocks_of_rows_read_as_single_rows_do(tmp_path):
    rng, lines, expected = random.Random(1), ["a,b,c"], []
    for number in range(4000):
        odd = rng.random() < 0.002 and rng.choice([",,", "", "short", '"two\nlines",2,3', '"x,y",2,3,'])
        lines += (f"{number},2,3" if odd is False else odd).split("\n")
        if odd not in (",,", ""):
            expected.append((len(lines), str(number) if odd is False else odd.split(",2")[0].strip('"')))
    table = read_table(saved(tmp_path, "\n".join(lines)))
    assert [(line, row["a"]) for line, row in table.rows] == expected


def test_problem_files_as_people_save_them(tmp_path):
    text = '```json\r// note\r{"url": "http://x,]",\xa0"list": [1, 2,], /* old */}\r```'
    assert read_json(saved(tmp_path, text)) == {"url": "http://x,]", "list": [1, 2]}
    assert read_toml(saved(tmp_path, 'a\xa0= "x\xa0y"\rb = 2'.encode("utf-16"))) == {"a": "x\xa0y", "b": 2}


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_json, '{"a": 1, "a": 2}', "'a' is given twice"),
        (read_json, '{"a":\n oops}', "line 2, column 2"),
        (read_json, "[" * 100_000, "nested too deeply"),
        (read_toml, "a = " + "[" * 5000, "nested too deeply"),
        (read_table, 'a,b,c\n"x,1:00,2\ny,1:00,2\n', "line 2: a quotation mark"),
        (read_table, bytes(range(256)) * 4, "not a text file"),
        (read_table, b"\xd0\xcf\x11\xe0....", "save it as .xlsx"),
        (read_table, b"PK\x03\x04 cut short", "damaged"),
    ],
    ids=range(8),
)
def test_a_broken_file_says_why(tmp_path, read, content, cause):
    with pytest.raises(InputError, match=f"t.csv.*{cause}"):
        read(saved(tmp_path, content))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 500 MB"):
        read_table(tmp_path / "huge.csv")
