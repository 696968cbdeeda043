"""Data for the readers' tests, and cell summaries in exact arithmetic to compare with."""

import csv
from fractions import Fraction

import numpy as np
import pytest

from derive.model.terms import parse_model
from numeric.inputs import read_cells
from tests.support import EXAMPLES

FILAMENTS = "tension ~ position*spool"
TEXT = (EXAMPLES / "filaments.csv").read_text()
HEADER, *RECORDS = csv.reader(TEXT.splitlines())


def cells_of(formula, data):
    return read_cells(parse_model(formula), data)


def filament_columns():
    position, spool, tension = zip(*RECORDS, strict=True)
    return {
        "position": list(position),
        "spool": [int(label) for label in spool],
        "tension": [float(value) for value in tension],
    }


def exact_summaries(records):
    """``{cell: (n, mean, within)}`` in fractions, from rows of labels that end in the response."""
    groups = {}
    for *cell, value in records:
        groups.setdefault(tuple(map(str, cell)), []).append(Fraction(value))
    means = {cell: sum(values) / len(values) for cell, values in groups.items()}
    return {
        cell: (len(values), means[cell], sum((value - means[cell]) ** 2 for value in values))
        for cell, values in groups.items()
    }


def assert_summarizes(cells, records):
    expected = exact_summaries(records)
    names = [cells.layout.cell(index) for index in range(cells.layout.size)]
    assert sorted(names) == sorted(expected)
    counts, means, within = zip(*(expected[name] for name in names), strict=True)
    assert cells.layout.counts.tolist() == list(counts)
    assert cells.means + cells.offset == pytest.approx(list(map(float, means)), rel=1e-12)
    assert cells.within == pytest.approx(list(map(float, within)), rel=1e-11, abs=0)


def assert_same(cells, other):
    assert cells.layout.labels == other.layout.labels
    assert np.array_equal(cells.layout.codes, other.layout.codes)
    assert np.array_equal(cells.layout.counts, other.layout.counts)
    assert cells.offset == other.offset
    assert cells.means == pytest.approx(other.means, rel=1e-12, abs=1e-13)
    assert cells.within == pytest.approx(other.within, rel=1e-11, abs=0)


def assert_filaments(cells):
    assert_summarizes(cells, RECORDS)
    assert cells.layout.labels == (("left", "right"), tuple(map(str, range(1, 13))))
    assert cells.dropped == 0
