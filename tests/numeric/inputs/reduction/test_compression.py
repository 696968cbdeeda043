"""Stand-in cells, against the rows that they replace."""

import numpy as np
import pytest

from derive.model.layout import Grouping
from numeric.inputs.reduction.compression import compress_rows


def test_each_combination_keeps_its_cross_products_in_one_cell_more_than_its_rank():
    rng = np.random.default_rng(3)
    x, z, w = rng.normal(size=(3, 30))
    one = np.ones(30)
    groups = [(x, z, w), (x, 2 * x, w), (one, z, w), (x, z, x - z + 1e-9 * w), (one, one, one)]
    rows = [np.column_stack([*covariates, rng.normal(size=30)]) for covariates in groups]
    cells = compress_rows(list(np.vstack(rows).T), Grouping(np.repeat(np.arange(5), 30), 5))

    assert np.bincount(cells.parents).tolist() == [4, 3, 3, 4, 1]
    for number, own in enumerate(rows):
        chosen = cells.parents == number
        values, counts = cells.values[chosen], cells.counts[chosen]
        products = values.T * counts @ values
        products[-1, -1] += cells.within[chosen].sum()
        assert counts @ values == pytest.approx(own.sum(axis=0), abs=1e-11)
        assert products == pytest.approx(own.T @ own, abs=1e-11)
