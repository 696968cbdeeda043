import gzip
import re
import sys

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt

from derive.errors import DataError, LimitError
from numeric import read
from numeric.inputs import files
from tests.summaries import FILAMENTS, HEADER, assert_filaments, cells_of, filament_columns

FRAME = pd.DataFrame(filament_columns())
ROWS = [HEADER, *FRAME.to_numpy().tolist()]


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(ROWS):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


def workbook(path, merged=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


WRITERS = {
    "xlsx": FRAME.to_excel,
    "ods": FRAME.to_excel,
    "xls": write_xls,
    "parquet": FRAME.to_parquet,
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "por": lambda path: pyreadstat.write_por(FRAME, path),
    "dta": lambda path: pyreadstat.write_dta(FRAME, path),
    "old.dta": lambda path: FRAME.to_stata(path, version=114),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_whole_and_cut_short(suffix, tmp_path, saved):
    path = tmp_path / f"data[1].{suffix}"
    WRITERS[suffix](path)
    cells = cells_of(FILAMENTS, path)
    assert_filaments(cells)
    assert cells.rows is not None
    assert len(cells.notes) == (3 if suffix == "por" else 0)  # Its names are in capitals.
    content = path.read_bytes()
    with pytest.raises(DataError, match="cut short"):
        cells_of(FILAMENTS, saved(content[: len(content) * 2 // 3 + 1], f"cut.{suffix}"))
    if suffix != "por":
        assert_filaments(cells_of(FILAMENTS, saved(gzip.compress(content), "misnamed.csv")))


def test_the_sheet_with_the_columns_is_found(tmp_path):
    titled = [["Filaments"], [], *([None, *row] for row in ROWS)]
    path = workbook(tmp_path, Notes=[["Measured in May"]], Data=titled, Pilot=ROWS[:5])
    cells = cells_of(FILAMENTS, path)
    assert_filaments(cells)
    assert re.match("Sheet 'Data' .*'Notes' and 'Pilot'.*--sheet.*sheet=", cells.notes[0])
    assert "row 3" in cells.notes[1]
    assert cells_of(FILAMENTS, read(path, sheet="Data", header_row=3)).notes == ()
    for sheet in ("pilot", 4, "4"):
        assert cells_of(FILAMENTS, read(path, sheet=sheet)).layout.rows == 4
    with pytest.raises(DataError, match="Did you mean 'Pilot'"):
        read(path, sheet="Pilots")


def test_observations_are_preferred_to_their_summary(tmp_path):
    summary = [["position", "spool", "n", "mean", "sd"], ["left", 1, 4, 12.0, 0.2]]
    assert_filaments(cells_of(FILAMENTS, workbook(tmp_path, Summary=summary, Data=ROWS)))


def test_cells_of_a_sheet_as_people_fill_them(tmp_path):
    rows = [["A", "y"], [1, 1.5], [None, "2,5"], [], ["01", 3], ["01", "#N/A"], ["NA", 1]]
    cells = cells_of("y ~ A", workbook(tmp_path, merged=["A2:A3"], Data=rows))
    assert cells.layout.labels == (("01", "1"),)
    assert (cells.values + cells.offset).tolist() == [1.5, 2.5, 3]
    assert cells.dropped == 2
    with pytest.raises(DataError, match="row 8 of sheet 'Data'.*'<0.05'"):
        cells_of("y ~ A", workbook(tmp_path, Data=[*rows, [1, "<0.05"]]))


def test_a_stray_cell_far_away_does_not_fill_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(LimitError, match="stray"):
        read(tmp_path / "far.xlsx")


def test_value_labels_name_the_levels_in_the_order_of_their_codes(tmp_path):
    frame = pd.DataFrame({"A": [2, 1, 2, 9], "y": [1, 5, 2, 3]})
    labels = {"A": {1: "low", 2: "high"}, "y": {5: "agree"}}
    path = tmp_path / "survey.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"A": [9]})
    cells = cells_of("y ~ A", path)
    assert cells.layout.labels == (("low", "high"),)
    assert (cells.means + cells.offset).tolist() == [5, 1.5]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    pyreadstat.write_sav(FRAME, tmp_path / "data.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match="stat-files"):
        read(tmp_path / "data.sav")


def test_a_large_parquet_file_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "STREAMED_ROWS", 50)
    pl.DataFrame(filament_columns()).write_parquet(tmp_path / "data.parquet")
    cells = cells_of(FILAMENTS, tmp_path / "data.parquet")
    assert_filaments(cells)
    assert cells.rows is None
