"""Bases of dense columns, by Gram matrices, against the SVD."""

import numpy as np
import pytest

from numeric.engine.projections.dense import range_of, spanning


def with_singular_values(values, rows=400):
    rng = np.random.default_rng(len(values))
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (rows, len(values)))
    return left, left * values @ right.T


@pytest.mark.parametrize("small", [0.02, 1e-3, 1e-7, 1e-12, 0])
def test_a_span_keeps_every_direction_above_the_tolerance(small):
    values = np.r_[np.linspace(2, 0.5, 30), small, np.zeros(9)]
    left, columns = with_singular_values(values)
    rank = 30 + (small > 1e-9)
    for basis, found in (spanning(columns), spanning(columns, rank)):
        assert found == pytest.approx(values[:rank], rel=1e-6)
        assert basis.T @ basis == pytest.approx(np.eye(rank), abs=1e-12)
        error = abs(basis - left[:, :rank] @ (left[:, :rank].T @ basis)).max()
        assert error < 1e-14 / values[rank - 1]


def test_a_given_rank_needs_no_scale():
    left, columns = with_singular_values(1e-20 * np.r_[np.linspace(2, 1, 30), np.zeros(10)])
    basis = spanning(columns, 30)[0]
    assert basis @ basis.T == pytest.approx(left[:, :30] @ left[:, :30].T, abs=1e-13)


@pytest.mark.parametrize("rank", [1, 20, 100, 250])
def test_the_range_of_a_projection(rank):
    left = with_singular_values(np.ones(rank), 300)[0]
    projection = left @ left.T
    for whole in (None, lambda: np.triu(projection)):
        basis = range_of(lambda vectors: projection @ vectors, 300, rank, whole)
        assert basis @ basis.T == pytest.approx(projection, abs=1e-12)
