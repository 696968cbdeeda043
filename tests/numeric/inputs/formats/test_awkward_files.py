"""Files as other programs and their users leave them. Most hold the twelve values of base.csv."""

import datetime
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

from derive.errors import DataError, LimitError, OptionError
from numeric import anova, read
from tests.summaries import cells_of
from tests.support import FILES, printed

ABC = ("A", "B", "C")

# The options, the levels, and one pattern for each note.
AS_BASE = {
    "base.csv": ({}, ABC, []),
    "hours2.sav": ({}, ("6:00:00", "1 day, 0:00:00", "2 days, 0:00:00"), []),
    "two_num.xpt": ({}, ("1", "2", "3"), ["'ONE' was read, and not 'TWO'"]),
    "floatformula.xlsx": ({}, ("0.1", "0.2", "0.3"), []),
    "second_has_N.xlsx": ({}, ABC, ["'Sheet' was read, and not 'Old'"]),
    "merged.ods": ({}, ABC, []),
    "blanklabel.sav": ({}, ("Low", "2", "High"), []),
    "enc_fi.csv": ({}, ("Hyvää", "Jyväskylä", "pääö"), ["cp1252"]),
    "strlabels.sav": ({}, ("Placebo", "Low", "High"), []),
    "float.dta": ({}, ("0.1", "0.2", "0.3"), []),
    "datelabel.sav": ({}, ("baseline", "2024-01-02", "2024-01-03"), []),
    "old_stata.dta": ({}, ABC, []),
    "backslash.xlsx": ({}, ABC, []),
    "unused_date.sav": ({}, ABC, []),
    "latin1.xpt": ({}, ABC, []),
    "stray_other.xlsx": ({"sheet": 1}, ABC, []),
    "merged_header.xlsx": ({}, ABC, ["header takes 2 rows"]),
    "plate.txt": ({}, ABC, ["line 3", "ends before line 17"]),
    "mean_sd.csv": ({"missing": ["Mean", "SD"]}, ABC, ["2 rows dropped"]),
}


def assert_base(data, formula="y ~ g"):
    test = anova(formula, data).to_dict()["terms"][0]["test"]
    assert (test["F"], test["df1"], test["df2"]) == (printed("3.780445"), 2, 9)  # By R's aov.


@pytest.mark.parametrize("name", AS_BASE)
def test_the_twelve_values_are_found(name):
    options, levels, notes = AS_BASE[name]
    data = read(FILES / name, **options)
    assert_base(data)
    cells = cells_of("y ~ g", data)
    assert (cells.layout.labels, cells.warnings) == ((levels,), ())
    assert len(cells.notes) == len(notes)
    assert all(map(re.search, notes, cells.notes))


@pytest.mark.parametrize(
    ("name", "rows", "warning"),
    [
        ("mean_sd.csv", 14, "Lines 14 and 15 .*the mean and SD of other rows"),
        ("subtotals.csv", 15, "Lines 6, 11 and 16 .*the total of other rows"),
        ("groupmeans_repcol.csv", 15, r"Lines 6, 11 and 16 \('Mean'\)"),
        ("fac_star.csv", 12, r"label '\*' is taken as a level.*--missing \"\*\""),
        ("fac_na2.csv", 12, "label 'N/A' is taken as a level.*--missing \"N/A\""),
        ("german_tab.txt", 12, "1.012 beside 998.*--thousands"),
        ("hidden.xlsx", 12, "hides or filters out rows 3 and 8"),
        ("formula_nocache.xlsx", 10, "rows 6 and 7, 'y' is a formula whose result was never saved"),
    ],
)
def test_a_suspect_file_gets_one_warning(name, rows, warning):
    cells = cells_of("y ~ g", FILES / name)
    (said,) = cells.warnings
    assert re.search(warning, said)
    assert cells.layout.rows == rows


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("fac_star.csv", {"missing": "*"}, 10),
        ("fac_star.csv", {"keep_na": True}, 12),
        ("german_tab.txt", {"thousands": "."}, 12),
        ("german_tab.txt", {"decimal": "."}, 12),
        ("minitab_resp.csv", {}, 11),
    ],
)
def test_the_option_that_a_warning_names_settles_it(name, options, rows):
    cells = cells_of("y ~ g", read(FILES / name, **options))
    assert (cells.layout.rows, cells.warnings) == (rows, ())


@pytest.mark.parametrize(
    ("name", "options", "error", "cause"),
    [
        ("thousands_trail.csv", {}, DataError, "Line 4 .*'1,012'"),
        ("stray2.ods", {}, LimitError, "spans 90,006 rows and 1,001 columns"),
        ("a.por", {"encoding": "cp1252"}, OptionError, "--encoding .* does not apply"),
        ("html.xls", {}, DataError, "is a web page"),
        ("two_num.xpt", {"sheet": "THREE"}, DataError, "no data set 'THREE'"),
    ],
)
def test_a_refusal_names_the_cause(name, options, error, cause):
    with pytest.raises(error, match=cause):
        cells_of("y ~ g", read(FILES / name, **options))


def test_other_formats_and_passwords_are_not_called_damage(saved):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("content.xml", "ciphertext")
        archive.writestr("META-INF/manifest.xml", "<manifest:encryption-data/>")
    for content, cause in [
        (buffer.getvalue(), "password"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
        (b"\x1c\0\0\0\0\0\0\0ENCRYPTEDSAV", "password"),
        (b'[{"g": "A", "y": 1}]', "JSON"),
        (b"RDX3\nX\n", "R data file"),
        (b"%PDF-1.7", "document"),
    ]:
        with pytest.raises(DataError, match=cause):
            read(saved(content))


def test_a_later_data_set_is_read_on_request():
    first, second = (cells_of("y ~ g", read(FILES / "two_num.xpt", sheet=n)) for n in (1, "two"))
    assert first.notes == second.notes == ()
    assert first.values.tolist() != second.values.tolist() or first.offset != second.offset


def test_the_models_names_show_the_code_page():
    assert_base(FILES / "enc_zhhead.csv", "产量 ~ 处理")


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1250", ("Łódź", "żyto")),
        ("cp1250", ("Plzeň", "pšenice", "řepka")),
        ("cp1254", ("buğday", "Şanlıurfa")),
        ("cp1252", ("Málaga", "Tromsø", "Zürich")),
        ("cp1252", ("10 µg", "25°C")),
        ("mac_roman", ("Genève", "blé")),
    ],
)
def test_short_text_in_a_code_page(encoding, labels, saved):
    text = "g,y\n" + "".join(f"{label},{y}\n" for label in labels for y in (1, 2))
    assert cells_of("y ~ g", saved(text.encode(encoding))).layout.labels == (labels,)


@pytest.mark.parametrize("suffix", ["xlsx", "sav"])
def test_durations_do_not_wrap(suffix, tmp_path):
    path, hours = tmp_path / f"times.{suffix}", [6, 30, 102]
    if suffix == "sav":
        frame = pd.DataFrame({"t": [3600.0 * h for h in hours], "y": [1.0, 2, 4]})
        pyreadstat.write_sav(frame, path, variable_format={"t": "TIME8"})
    else:
        book = openpyxl.Workbook()
        for row in [("t", "y"), *((datetime.timedelta(hours=h), h) for h in hours)]:
            book.active.append(row)
        book.save(path)
    assert cells_of("y ~ t", path).layout.labels == (
        ("6:00:00", "1 day, 6:00:00", "4 days, 6:00:00"),
    )


def test_hidden_rows_of_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, row in enumerate([("g", "y"), ("a", 1), ("a", 5), ("b", 2), ("b", 9)]):
        for column, value in enumerate(row):
            sheet.write(at, column, value)
    sheet.row(2).hidden = True
    book.save(tmp_path / "old.xls")
    assert "hides or filters out row 3," in cells_of("y ~ g", tmp_path / "old.xls").warnings[0]


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize(
    ("ending", "rows", "said"),
    [
        ("\nExported by LabSoft\n", 4, "note"),
        ("Operator: Smith\nPage 1 of 1\n", 4, "note"),
        ("\nD,3.5\n", 4, "warning"),
        ("\nD,9.5,ok\n", 5, None),
        ("\nD,<0.05,ok\n", None, "line 7 .*not a number"),
        ("B\n", None, "Line 6 .*1 field"),
        ("D,3.5\n", None, "Line 6 .*2 fields"),
    ],
)
def test_a_footer_is_skipped_but_never_a_row(ending, rows, said, saved):
    path = saved("g,y,state\nA,1,ok\nA,2,ok\nB,4,ok\nB,7,ok\n" + ending)
    if rows is None:
        with pytest.raises(DataError, match=said):
            cells_of("y ~ g", path)
        return
    cells = cells_of("y ~ g", path)
    assert cells.layout.rows == rows
    assert (len(cells.notes), len(cells.warnings)) == (said is not None, said == "warning")


def test_empty_columns_at_the_end_split_no_number(saved):
    rows = "".join(f"{year},0{month},{month}.5,,\n" for year in (23, 24) for month in (1, 2, 3))
    assert cells_of("y ~ year + month", saved("year,month,y,,\n" + rows)).notes == ()
