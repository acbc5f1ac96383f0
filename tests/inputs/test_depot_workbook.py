import csv
import re
import tomllib
import zipfile
from contextlib import suppress
from datetime import UTC, datetime

import openpyxl
import pytest

from fleetvpp.inputs.depot_folder import read_depot
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.tables.errors import InputError
from support import SMALL, copy_small

VANS = SMALL / "vans"


def typed(text):
    for parse in (float, lambda text: datetime.fromisoformat(text).replace(tzinfo=None)):
        with suppress(ValueError):
            return parse(text)
    return text


def workbook(path, leave_out=None):
    book = openpyxl.Workbook()
    book.active.title = "Depot"
    for row in [("Option", "Value"), *tomllib.loads((VANS / "depot.toml").read_text()).items()]:
        book.active.append([typed(str(cell)) for cell in row])
    for file in VANS.glob("*.csv"):
        if file.stem != leave_out:
            sheet, (header, *rows) = (
                book.create_sheet(file.stem.title()),
                csv.reader(file.read_text().splitlines()),
            )
            for row in (["Our vans"], [], [name.replace("_", " ").title() for name in header], *rows):
                sheet.append(list(map(typed, row)))
    book.save(path)
    return path


def test_a_workbook_is_the_same_depot_as_its_folder(tmp_path):
    scenario = copy_small(tmp_path / "s", ('depot = "vans"', 'depot = "book/vans.xlsx"'))
    (tmp_path / "s" / "book").mkdir()
    workbook(tmp_path / "s" / "book" / "vans.xlsx")
    assert load_setup(scenario).depots["vans"] == read_depot(VANS, UTC)
    assert read_depot(tmp_path / "s" / "book", UTC) == read_depot(VANS, UTC)


def test_a_workbook_names_the_sheet_at_fault(tmp_path):
    with pytest.raises(InputError, match="needs a filled sheet named plugs"):
        read_depot(workbook(tmp_path / "d.xlsx", leave_out="plugs"), UTC)
    book = openpyxl.load_workbook(workbook(tmp_path / "d.xlsx"))
    book["Vehicles"]["B4"] = "big"
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(InputError, match="sheet 'Vehicles', line 4: battery_kwh: 'big'"):
        read_depot(tmp_path / "d.xlsx", UTC)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda xml: xml + b" " * 11_000_000, "would unpack to 11 MB"),
        (lambda xml: b'<!DOCTYPE x [<!ENTITY a "aaaa">]>' + xml, "XML entities"),
    ],
)
def test_a_workbook_that_would_swell_is_refused(tmp_path, change, cause):
    with (
        zipfile.ZipFile(workbook(tmp_path / "d.xlsx")) as source,
        zipfile.ZipFile(tmp_path / "bad.xlsx", "w", zipfile.ZIP_DEFLATED) as bad,
    ):
        for name in source.namelist():
            bad.writestr(
                name, change(source.read(name)) if name.endswith("sheet2.xml") else source.read(name)
            )
    with pytest.raises(InputError, match=cause):
        read_depot(tmp_path / "bad.xlsx", UTC)


def test_a_scenario_settles_its_depot_s_dates(tmp_path):
    scenario = copy_small(tmp_path / "s")
    routes = scenario.with_name("vans") / "routes.csv"
    routes.with_name("Routes.CSV").write_text(re.sub(r"2026-06-(\d\d)T", r"\1/06/2026 ", routes.read_text()))
    routes.unlink()
    with pytest.raises(InputError, match=r'Routes.CSV: .* ambiguous.* date_order under \[files."vans"\]'):
        load_setup(scenario)
    scenario.write_text(scenario.read_text() + '\n[files.vans]\ndate_order = "dmy"\n')
    assert load_setup(scenario).depots["vans"] == read_depot(VANS, UTC)
    scenario.write_text(scenario.read_text().replace("files.vans", "files.van"))
    with pytest.raises(InputError, match="names no file or depot 'van'"):
        load_setup(scenario)


def test_a_connector_spelt_another_way_is_the_same_connector(tmp_path, caplog):
    plugs = copy_small(tmp_path / "s").with_name("vans") / "plugs.csv"
    connector = read_depot(VANS, UTC).plugs[0].connector
    plugs.write_text(plugs.read_text().replace(f",{connector}", f",{' '.join(connector.swapcase())}"))
    assert read_depot(plugs.parent, UTC) == read_depot(VANS, UTC)
    assert f"is taken to be {connector!r}" in caplog.text
