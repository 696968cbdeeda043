"""Any input gives cells or one of our own errors, and every route gives the same cells."""

import csv
import io
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from derive.errors import ExactfError
from derive.model.terms import parse_model
from numeric import read
from numeric.engine.cells import Cells
from numeric.inputs import read_cells, read_layout, read_rows
from numeric.inputs.formats import delimited
from tests.summaries import TEXT, assert_same, assert_summarizes, cells_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

MODEL = parse_model("y ~ A")
PIECES = [*'AayY,,;\t|"  \n\n\n\r.-0112e#\xa0\ufeffé', "NA", "inf", "1e400", "1,234", "n", "sep="]
HEADERS = ["", "A,y\n", "A;y\n", "A y\n", "y\tA\tz\n", "A,n,mean,sd\n", "A,n\n", "t\nA,y,\n"]
FIELDS = ["a", "b", "1", "2.5", "", " ", " 3", "NA", '"a"', '"4"', '""', '"a,b"', '"', 'a"', "\n"]

texts = st.builds(
    lambda header, pieces: header + "".join(pieces),
    st.sampled_from(HEADERS),
    st.lists(st.sampled_from(PIECES), max_size=25),
)
nearly_tables = st.builds(
    lambda delimiter, rows: "\n".join(delimiter.join(row) for row in [["A", "y"], *rows]),
    st.sampled_from(",; \t"),
    st.lists(
        st.tuples(st.sampled_from(FIELDS), st.sampled_from(FIELDS[2:10]))
        | st.lists(st.sampled_from(FIELDS), max_size=3),
        max_size=5,
    ),
)
options = st.fixed_dictionaries(
    {},
    optional={
        "encoding": st.sampled_from(["utf-16", "ascii", "cp1252", "utf-7", "idna"]),
        "delimiter": st.sampled_from([",", "tab", "space", "]", "\\", "§"]),
        "decimal": st.sampled_from(".,"),
        "thousands": st.sampled_from([".", ",", "none"]),
        "header_row": st.integers(1, 4),
        "keep_na": st.booleans(),
        "summary": st.booleans(),
    },
)
values = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.decimals(),
    st.fractions(),
    st.complex_numbers(),
    st.dates(),
    st.timedeltas(),
    st.binary(max_size=2),
    st.text(max_size=3),
    st.sampled_from(PIECES),
    st.lists(st.integers(), max_size=1),
    st.tuples(st.floats()),
)


def outcome(reader, source):
    """The result, or the message of our own error. Any other exception fails the test."""
    try:
        result = reader(MODEL, source())
    except ExactfError as error:
        return str(error)
    if isinstance(result, Cells):
        assert np.isfinite([*result.means, *result.within, result.offset]).all()
        assert (result.within >= 0).all()
        assert (result.layout.counts > 0).all()
        assert set(result.layout.codes[0]) == set(range(len(set(result.layout.labels[0]))))
    return result


@st.composite
def damaged(draw):
    content = bytearray(TEXT.replace("position", "A").replace("tension", "y")[:120].encode())
    for _ in range(draw(st.integers(0, 3))):
        content[draw(st.integers(0, 119))] = draw(st.integers(0, 255))
    return bytes(content)


@seeded
@given(st.binary(max_size=40) | damaged() | (texts | nearly_tables).map(str.encode), options)
def test_any_file(content, given_options):
    for reader in (read_cells, read_rows, read_layout):
        outcome(reader, lambda: read(io.BytesIO(content), **given_options))


@seeded
@given(st.data(), st.sampled_from([["A", "y"], ["A", "n"], ["A", "n", "mean", "sd"]]))
def test_any_columns(data, names):
    size = data.draw(st.integers(0, 3))
    kinds = st.sampled_from([values, st.integers(0, 3), st.floats()])
    columns = {
        n: data.draw(st.lists(data.draw(kinds), min_size=size, max_size=size)) for n in names
    }
    for reader in (read_cells, read_rows, read_layout):
        outcome(reader, lambda: columns)


@seeded
@given(texts | nearly_tables)
def test_large_and_small_files_are_read_alike(text):
    small = outcome(read_cells, lambda: io.StringIO(text))
    with mock.patch.object(delimited, "LARGE_TEXT", 0):
        large = outcome(read_cells, lambda: io.StringIO(text))
    if isinstance(small, str):
        assert large == small
    else:
        assert_same(large, small)
        assert (large.notes, large.dropped) == (small.notes, small.dropped)


@seeded
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["a", "None", "01", "1.10", "b c", 'x"y', "p,q;r", "é", "A", "y"]),
            st.decimals(0, 1000, places=2),
        ),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([[], [["Trial 1"], []]]),
)
def test_what_was_written_is_what_is_read(records, delimiter, mark, ending, encoding, title):
    text = io.StringIO()
    rows = [(label, str(value).replace(".", mark)) for label, value in records]
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows([*title, "Ay", *rows])
    assert_summarizes(cells_of("y ~ A", io.BytesIO(text.getvalue().encode(encoding))), records)
