import numpy as np
import pytest

from numeric.blas import product

ORDERS = [np.ascontiguousarray, np.asfortranarray, lambda m: np.repeat(m, 2, axis=1)[:, ::2]]


def check(left, right):
    """Each sum of k products is within k roundings of the sum of their sizes."""
    bound = 2 * len(right) * np.finfo(float).eps * (abs(left) @ abs(right))
    assert np.all(abs(product(left, right) - left @ right) <= bound)


@pytest.mark.parametrize("first", ORDERS)
@pytest.mark.parametrize("second", ORDERS)
def test_a_large_product_is_numpys_in_any_order_of_memory(first, second):
    left, right = np.random.default_rng(0).normal(size=(2, 300, 330))
    check(first(left), second(right[:290].T))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("rows", [300, 410])
def test_a_matrix_times_itself(order, rows):
    matrix = order(np.random.default_rng(1).normal(size=(rows, 300)))
    check(matrix.T, matrix)
    check(matrix, matrix.T)
    check(matrix, matrix[:300])
    check(matrix[:300], matrix[:300].T[:, :280])
