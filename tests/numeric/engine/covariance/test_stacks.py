"""Stacks of small matrices, against NumPy's own routines."""

import numpy as np
import pytest

from numeric.engine.covariance.stacks import eigh, inverse, times


@pytest.mark.parametrize("shape", [(2, 2, 1), (2, 2, 2), (1, 2, 2), (3, 3, 2), (1, 0, 1)])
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
