import bz2
import gzip
import io
import lzma
import re
import subprocess
import sys

import pytest

from derive.errors import DataError, LimitError, OptionError
from numeric import read
from tests.summaries import FILAMENTS, HEADER, RECORDS, TEXT, assert_filaments, cells_of
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("either_size")

LINES = TEXT.splitlines()
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def numbered(header, pattern):
    return "\n".join([header, *(pattern.format(i, *row) for i, row in enumerate(RECORDS, 1))])


# Each way of saving the file, and what its notes must mention: one pattern for each note.
SAVED = {
    "clean": (TEXT, []),
    "utf-8 mark": (TEXT.encode("utf-8-sig"), []),
    "utf-16": (TEXT.encode("utf-16"), []),
    "utf-32": (TEXT.encode("utf-32"), []),
    "utf-16 unmarked": (TEXT.encode("utf-16-be"), ["utf-16-be.*--encoding.*encoding="]),
    "windows": (TEXT.replace("\n", "\r\n") + "\x1a", []),
    "windows twice": (TEXT.replace("\n", "\r\r\n"), []),
    "old mac": (TEXT.replace("\n", "\r"), []),
    "no last line end": (TEXT.rstrip(), []),
    "gzip": (gzip.compress(TEXT.encode()), []),
    "bzip2": (bz2.compress(TEXT.encode()), []),
    "xz": (lzma.compress(TEXT.encode()), []),
    "tabs": (TEXT.replace(",", "\t"), ["tabs.*--delimiter.*delimiter="]),
    "bars": (TEXT.replace(",", "|"), ["bars"]),
    "aligned": (re.sub("(?m)^|,", "   ", TEXT), ["spaces"]),
    "semicolons": (TEXT.replace(",", ";"), ["semicolons"]),
    "decimal commas": (EUROPEAN, ["semicolons", "--decimal.*decimal="]),
    "declared delimiter": ("sep=;\n" + EUROPEAN, ["--decimal"]),
    "quoted commas": (re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', TEXT), ["--decimal"]),
    "all quoted": (re.sub("([^,\n]+)", r'"\1"', TEXT), []),
    "quoted and spaced": (re.sub("([^,\n]+)", r' "\1" ', TEXT), []),
    "stray spaces": (TEXT.replace(",", " ,\xa0"), []),
    "title": ("Filament tension\n\n" + TEXT, ["line 3.*--header-row.*header_row="]),
    "padded title": ("Filaments,,\nDate,May,\n,,\n" + TEXT, ["line 4"]),
    "title with the names": ("tension by position and spool\n" + TEXT, ["line 2"]),
    "title with a quote": ('"Filaments\n' + TEXT, ["line 2"]),
    "empty rows": ("\n\n" + TEXT.replace("\nright", "\n\n,,\nright") + "\n \n", []),
    "empty columns": ("\n".join(f",{line.replace(',', ',,')},," for line in LINES), []),
    "trailing delimiter": (numbered(LINES[0], "{1},{2},{3},"), []),
    "write.csv": (numbered('"",' + LINES[0], '"{0}","{1}",{2},{3}'), []),
    "write.table": (numbered(" ".join(HEADER), '"{0}" "{1}" {2} {3}'), ["spaces", "row names"]),
    "remarks": (numbered(LINES[0] + ",remark,remark", '{1},{2},{3},"a,\n""b""",'), []),
    "float codes": (numbered(LINES[0], "{1},{2}.0,{3}"), []),
    "letter case": (TEXT.replace("tension", "TENSION"), ["'TENSION' was taken for 'tension'"]),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_saved_gives_the_clean_result(way, saved):
    content, expected = SAVED[way]
    cells = cells_of(FILAMENTS, saved(content))
    assert_filaments(cells)
    assert len(cells.notes) == len(expected)
    assert all(map(re.search, expected, cells.notes))


def test_options_replace_the_guesses_and_their_notes(saved):
    path = saved(("Prüfung\n" + EUROPEAN).encode("cp1252"))
    assert len(cells_of(FILAMENTS, path).notes) == 4
    data = read(path, encoding="cp1252", delimiter=";", decimal=",", header_row="2")
    assert_filaments(cells_of(FILAMENTS, data))
    assert cells_of(FILAMENTS, data).notes == ()


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ("Genève", "Zürich")),
        ("cp1251", ("контрольная группа", "удобрение и полив")),
    ],
)
def test_code_pages(encoding, labels, saved):
    text = "A,y\n" + "".join(f"{label},{y}\n" for label in labels for y in (1, 2))
    cells = cells_of("y ~ A", saved(text.encode(encoding)))
    assert cells.layout.labels == (labels,)
    assert encoding in cells.notes[0]


def test_rows_pasted_in_from_another_encoding(saved):
    cells = cells_of("y ~ A", saved("A,y\nZürich,1\n".encode() + "Zürich,2\n".encode("cp1252")))
    assert cells.layout.labels == (("Zürich",),)
    assert "stray" in cells.notes[0]


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT.encode()))))
    data = read("-")
    assert_filaments(cells_of(FILAMENTS, data))
    assert cells_of("tension ~ spool", data).layout.size == 12
    assert_filaments(cells_of(FILAMENTS, io.StringIO(TEXT)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "nothing in"),
        ("A,y\n", "no rows"),
        ("A,y\na,\nb,NA\n", "No rows.*2 rows dropped: y is missing"),
        ("A,y\na,1\nb\nc,3\n", "Line 3 .* 1 field where 2"),
        ("A,y\na,1\n\nb,2,5\nc,3\n", "Line 4 .* 3 fields where 2"),
        ("A,y\na,1,5\nb,2,5\n", "Line 2 .* 3 fields"),
        ("A y\nlow dose 1\nhigh dose 2\n", "Line 2 .* 3 fields"),
        ('A,y,z\na,1,"open\nb,2,\n', "Line 2 .* quotation mark"),
        ("A,y\n,(mg)\na,1\n", "line 2 .*holds units"),
        ("A,y\na,1\nA,y\nb,2\n", "line 3 .*repeated headers"),
        ("A,y,y\na,1,2\n", "Columns 2 and 3 .* named 'y'"),
        ("A,yy\na,1\n", "no column 'y'.*Did you mean 'yy'"),
        ("p,1\nq,2\n", "no column 'A'.*--header-row"),
        ('A,y\n"a\nb",1\n\nb,<0.05\n', "line 5 .*'<0.05', which is not a number"),
        ("A,y\na,1\n\nb,-Inf\n", "line 4 .* infinite"),
        ("A,y\na,1\nb,1e999\n", "line 3 .* too large"),
        ("A,y\na,1\nb,1_0\n", "line 3 .* not a number"),
        ("A,y\na,1e200\nb,2e200\n", "overflow"),
        ("A,y\na,1e-200\nb,2e-200\n", "underflow"),
        ('A,y\na,987\nb,"1,234"\n', "line 3 .* ambiguous.*--decimal"),
        ("A;y\na;987\nb;1.234\n", "line 3 .* ambiguous"),
        ("A;y\na;1.5\nb;2.5\nb;2,5\n", "line 4 .* one way"),
        (bytes(range(256)), "binary"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        (gzip.compress(TEXT.encode())[:-30], "cut short"),
        (b"PK\x03\x04 cut", "cut short"),
        (b"PAR1\x15 cut", "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_faulty_file_gets_one_clear_error(content, message, saved):
    with pytest.raises(DataError, match=message):
        cells_of("y ~ A", saved(content))


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["1,234.5", "12"], {}, [1234.5, 12]),
        (["1.234,5", "12"], {}, [1234.5, 12]),
        (["1\u202f234,5", "\u22122"], {}, [1234.5, -2]),
        (["1'234.5", "+.5"], {}, [1234.5, 0.5]),
        (["1,234,567", "1,234"], {}, [1234567, 1234]),
        (["12,34,567", "1"], {}, [1234567, 1]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1,5E+03", "2,"], {}, [1500, 2]),
        (["1.234", "2.345"], {}, [1.234, 2.345]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["1,234", "2"], {"decimal": "."}, [1234, 2]),
        (["1,234", "2"], {"thousands": ","}, [1234, 2]),
        (["1,234", "2"], {"thousands": "none"}, [1.234, 2]),
        (["1.234", "2"], {"thousands": "."}, [1234, 2]),
    ],
)
def test_notations(values, options, expected, saved):
    path = saved("A\ty\n" + "".join(f"a\t{value}\n" for value in values), "data.tsv")
    cells = cells_of("y ~ A", read(path, **options))
    assert cells.values + cells.offset == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("missing", ["", " ", "NA", "NaN", "nan", ".", "#N/A"])
def test_a_missing_response_is_an_absent_row(missing, saved):
    cells = cells_of(FILAMENTS, saved(f"{TEXT}middle,13,{missing}\n"))
    assert cells.layout.labels == cells_of(FILAMENTS, saved(TEXT)).layout.labels
    assert (cells.dropped, cells.notes) == (1, ("1 row dropped: tension is missing.",))
    assert cells.rows.kept.tolist() == [True] * 78 + [False]


def test_labels_stay_as_typed(saved):
    path = saved("A,y\nNone,1\n01,2\n1.10,3\n1.1,4\n10,5\n2,6\nNa,7\nNA,8\n,9\n")
    cells = cells_of("y ~ A", path)
    assert cells.layout.labels == (("01", "1.1", "1.10", "2", "10", "Na", "None"),)
    assert re.fullmatch("2 rows dropped: A .*'NA'.*--keep-na.*keep_na=True.*", *cells.notes)
    kept = cells_of("y ~ A", read(path, keep_na=True))
    assert "NA" in kept.layout.labels[0]
    assert kept.dropped == 1


@pytest.mark.parametrize(
    ("labels", "warning"),
    [
        (["Ctrl", "ctrl", "b"], "letter case: 'Ctrl' / 'ctrl'"),
        (["1", "1.0", "2"], "zeros: '1' / '1.0'"),
        (["a", "", "b", ""], "2 rows dropped: A is missing. If a label is written only once"),
        (["a", "a", "b", "Total"], "Line 5 ('Total') seems to hold a summary"),
    ],
)
def test_suspect_labels_are_kept_with_a_warning(labels, warning, saved):
    cells = cells_of("y ~ A", saved("A,y\n" + "".join(f"{label},1\n" for label in labels)))
    assert set(cells.layout.labels[0]) == set(labels) - {""}
    assert warning in cells.notes[0]


def test_a_path_is_only_a_path(saved, tmp_path):
    assert_filaments(cells_of(FILAMENTS, saved(TEXT, "run[1].csv")))
    for path, message in [
        (tmp_path, "is a directory"),
        (tmp_path / "*.csv", "no such file"),
        (f"file://{tmp_path}/run[1].csv", "Only local files"),
        ("a\0b", "not a valid path"),
    ]:
        with pytest.raises(DataError, match=message):
            cells_of(FILAMENTS, path)


def test_a_gzip_bomb_is_refused(saved):
    with pytest.raises(LimitError, match="over 64 MB"):
        read(saved(gzip.compress(b"0" * 2**20) * 100))


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": 1},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"header_row": 0},
        {"summary": "perhaps"},
    ],
)
def test_a_wrong_option_is_named(options, saved):
    with pytest.raises(OptionError, match=next(iter(options))):
        read(saved(TEXT), **options)


@pytest.mark.parametrize("either_size", ["small"], indirect=True)
def test_small_clean_data_import_no_heavy_library():
    script = f"""
import sys
from derive.model.terms import parse_model
from numeric.inputs import read_cells
read_cells(parse_model({FILAMENTS!r}), "examples/filaments.csv")
read_cells(parse_model("y ~ A"), dict(A=["a", "b"], y=[1, 2]))
print(*sorted({{"polars", "narwhals", "charset_normalizer", "pandas"}} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True)
    assert run.stdout.strip() == b""


@pytest.mark.parametrize("text", ["(0.5)", "0.5-", "０．５", "12 %", "$4.50", "–0.5"])
def test_a_number_in_disguise_is_not_to_be_dropped_as_missing(text, saved):
    with pytest.raises(DataError, match="line 3 .* plain number") as caught:
        cells_of("y ~ A", saved(f"A,y\na,1\nb,{text}\n"))
    assert "--missing" not in str(caught.value)


def test_a_stray_nul_is_found(saved):
    with pytest.raises(DataError, match="Line 3 .* NUL"):
        cells_of("y ~ A", saved("A,y\na,1\nb\0,2\n"))
