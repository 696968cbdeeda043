"""Products of sparse rows, against dense ones."""

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.linalg import block_diag

from numeric.engine.covariance import weighted_rows
from numeric.engine.covariance.stacks import eigh, inverse, times
from numeric.engine.covariance.weighted_rows import Pairs, Tiles, arranged


def test_paired_rows_give_the_dense_gram_matrix_and_forms():
    rng = np.random.default_rng(8)
    rows = rng.normal(size=(40, 9)) * (rng.random((40, 9)) < 0.3)
    rows[[0, -1]] = 0
    weights, root = rng.normal(size=40), rng.normal(size=(9, 9))
    pairs = Pairs(sparse.csr_array(rows))

    assert pairs.gram(weights) == pytest.approx(rows.T * weights @ rows, abs=1e-12)
    forms = pairs.forms(root @ root.T).ravel()
    assert forms == pytest.approx(((rows @ root) ** 2).sum(axis=1), abs=1e-11)


@pytest.mark.parametrize("kinds", [2, 3, 70])
@pytest.mark.parametrize("kept", [np.asarray, sparse.csr_array])
def test_tiles_give_the_dense_gram_matrix_and_forms(kinds, kept, monkeypatch):
    """Items of each kind meet their own columns and the first. One meets the first alone."""
    monkeypatch.setattr(weighted_rows, "TILE_WORK", 0)
    rng = np.random.default_rng(kinds)
    items, width = 200, 1 + 4 * kinds
    meets = rng.integers(kinds, size=(items, 1)) == np.arange(width) % kinds
    meets[0], meets[:, 0] = False, True
    rows = rng.normal(size=(2 * items, width)) * np.repeat(meets, 2, axis=0)
    weights, root = rng.normal(size=(items, 2, 2)), rng.normal(size=(width, width))
    tiles = arranged(kept(rows), 2)
    assert isinstance(tiles, Tiles)
    assert tiles.gram(weights) == pytest.approx(rows.T @ block_diag(*weights) @ rows, abs=1e-10)
    halves = (rows @ root).reshape(items, 2, width)
    assert tiles.forms(root @ root.T) == pytest.approx(halves @ halves.mT, abs=1e-9)


@pytest.mark.parametrize("shape", [(2, 2, 1), (2, 2, 2), (1, 2, 2), (3, 3, 2)])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_products_of_many_tiny_matrices(shape, unit):
    rng = np.random.default_rng(9)
    left, right = rng.normal(size=(600, *shape[:2])) * unit, rng.normal(size=(600, *shape[1:]))
    assert times(left, right) == pytest.approx(left @ right, abs=1e-12)
    assert times(left[:1], right) == pytest.approx(left[0] @ right, abs=1e-12)
    assert times(left, right[:1]) == pytest.approx(left @ right[0], abs=1e-12)


def test_a_rotation_gives_the_eigenvalues_and_the_inverse_of_two_by_two():
    roots = np.random.default_rng(10).normal(size=(50, 2, 2))
    roots[0], roots[1, :, 1], roots[2] = np.eye(2), 0, 0
    stack = roots @ roots.mT
    values, vectors = eigh(stack)
    assert values == pytest.approx(np.linalg.eigvalsh(stack), abs=1e-12)
    assert (vectors * values[:, None]) @ vectors.mT == pytest.approx(stack, abs=1e-12)
    assert inverse(stack + np.eye(2)) == pytest.approx(np.linalg.inv(stack + np.eye(2)))
