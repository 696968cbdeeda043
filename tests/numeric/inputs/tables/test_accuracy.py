"""NIST's one-way sets (StRD), whose certified values were computed in 500-digit arithmetic."""

import csv
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from derive.model.layout import Grouping
from numeric.engine.cells import summarize
from tests.summaries import assert_summarizes, cells_of
from tests.support import reference


def one_way_f(cells):
    counts = cells.layout.counts
    between = counts @ (cells.means - counts @ cells.means / counts.sum()) ** 2
    return between / (len(counts) - 1) / (cells.within.sum() / (counts.sum() - len(counts)))


def simon_lesage(base, pairs):
    """NIST's SmLs pattern: each group has its mean once, then values 0.1 to either side."""
    return [
        (group, base + Decimal(tenths + step) / 10)
        for group, tenths in enumerate([4, *[3, 5] * 4], start=1)
        for step in [0, *[-1, 1] * pairs]
    ]


def as_text(records):
    return "group,y\n" + "".join(f"{group},{value}\n" for group, value in records)


@pytest.mark.parametrize("name", ["AtmWtAg", "SiRstv", "SmLs01", "SmLs04", "SmLs07", "SmLs08"])
def test_certified_f(name, either_size):
    rows = csv.DictReader(reference("nist/certified").read_text().splitlines())
    certified = next(float(row["F"]) for row in rows if row["name"] == name)
    cells = cells_of("y ~ group", reference(f"nist/{name}"))
    assert one_way_f(cells) == pytest.approx(certified, rel=1e-13)


@pytest.mark.parametrize("base", [1, 10**6, 10**12, -(10**12)])
def test_the_sets_of_18009_rows(base, saved, either_size):
    cells = cells_of("y ~ group", saved(as_text(simon_lesage(base, 1000))))
    assert one_way_f(cells) == pytest.approx(2001, rel=1e-13)


@pytest.mark.parametrize("exponent", ["", "e0", "E-7", "e-40", "e25"])
def test_any_scale_and_spelling(exponent, saved, either_size):
    records = [(group, f"{value}{exponent}") for group, value in simon_lesage(10**12, 10)]
    assert_summarizes(cells_of("y ~ group", saved(as_text(records))), records)


def test_a_workbook_keeps_the_digits_that_were_typed(tmp_path):
    frame = pd.DataFrame(simon_lesage(10**12, 10), columns=["group", "y"]).astype({"y": float})
    frame.to_excel(tmp_path / "data.xlsx")
    assert one_way_f(cells_of("y ~ group", tmp_path / "data.xlsx")) == pytest.approx(21, rel=1e-13)


def test_the_offset_does_not_swamp_a_small_cell():
    records = [(1, 1e9), (1, 1e9 + 1), (2, 1e-9), (2, 3e-9)]
    data = dict(zip(["group", "y"], zip(*records, strict=True), strict=True))
    assert_summarizes(cells_of("y ~ group", data), records)


def test_equal_values_give_exactly_their_mean_and_no_spread():
    rng = np.random.default_rng(3)
    rows = Grouping(rng.permutation(np.arange(700) % 9), 9)
    for means in (rng.normal(size=9), rng.normal(size=(9, 4)), np.full(9, 0.1)):
        found, within = summarize(means[rows.codes], rows)
        assert np.array_equal(found, means)
        assert not within.any()
