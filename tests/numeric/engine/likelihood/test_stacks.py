"""Products of sparse rows, against dense ones."""

import numpy as np
import pytest
import scipy.sparse as sparse

from numeric.engine.likelihood.stacks import Pairs


def test_paired_rows_give_the_dense_gram_matrix_and_forms():
    rng = np.random.default_rng(8)
    rows = rng.normal(size=(40, 9)) * (rng.random((40, 9)) < 0.3)
    rows[[0, -1]] = 0
    weights, root = rng.normal(size=40), rng.normal(size=(9, 9))
    pairs = Pairs(sparse.csr_array(rows))

    assert pairs.gram(weights) == pytest.approx(rows.T * weights @ rows, abs=1e-12)
    assert pairs.forms(root @ root.T) == pytest.approx(((rows @ root) ** 2).sum(axis=1), abs=1e-11)
