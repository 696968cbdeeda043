"""Ranks in floating point against exact arithmetic, on layouts that make them hard."""

import numpy as np
import pytest
from flint import fmpz_mat

from derive.model.layout import Grouping
from numeric.engine.projections import Operators
from numeric.engine.projections.columns import Scaled, as_dense


def grouping(*codes):
    levels, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    return Grouping(places.ravel(), len(levels))


def exact_rank(blocks, cells):
    columns = as_dense(blocks, cells)
    return fmpz_mat((columns.T @ columns).astype(int).tolist()).rank()


def scattered(random):
    return random.integers(40, size=(3, 110))


def disconnected(random):
    island = random.integers(12, size=150)
    return 4 * island + random.integers(4, size=(3, 150))


def nearly_confounded(random):
    codes = np.tile(random.integers(40, size=160), (3, 1))
    codes[random.integers(3, size=9), random.integers(160, size=9)] = random.integers(40, size=9)
    return codes


def band(random):
    first = np.repeat(np.arange(45), 3)
    return first + random.integers(2, size=(3, len(first)))


def complete(random):
    return np.indices(random.integers(2, 6, size=3)).reshape(3, -1)


LAYOUTS = [scattered, disconnected, nearly_confounded, band, complete]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("largest_count", [5, 1e12])
def test_ranks_are_those_of_exact_arithmetic(layout, largest_count, route):
    random = np.random.default_rng(LAYOUTS.index(layout))
    a, b, c = np.unique(layout(random), axis=1)
    cells, (A, B, C) = len(a), map(grouping, (a, b, c))
    slopes = Scaled(B, random.integers(-1, 2, (cells, 1)).astype(float))
    operators = Operators(np.round(largest_count ** random.random(cells)))
    for blocks in ([A, B], [A, B, C], [grouping(a, c % 2), grouping(b, c % 2), C], [A, B, slopes]):
        space = operators.space(blocks)
        assert space.rank == exact_rank(blocks, cells)
        columns = np.sqrt(operators.precisions)[:, None] * as_dense(blocks, cells)
        assert abs(space.reject(columns)).max() < 1e-8 * abs(columns).max()
    df = exact_rank([A, B, C], cells) - exact_rank([B, C], cells)
    form = operators.marginal(operators.precisions, A, (B, C), (grouping(a, b % 2),))
    assert form.space.rank == df
    assert np.trace(form.space.project(np.eye(cells))) == pytest.approx(df, abs=1e-6)


def test_rounding_in_long_sums_does_not_pass_for_rank():
    """Occasions within groups of thousands of subjects: the relations are badly conditioned."""
    random = np.random.default_rng(5)
    subject, a, b = np.nonzero(random.random((5000, 3, 4)) < 0.9)
    group, A = subject % 2, Grouping(a, 3)
    G, S, B = Grouping(group, 2), Grouping(subject, 5000), Grouping(b, 4)
    finer = G.cross(A), A.cross(B), G.cross(A).cross(B), S.cross(A)
    operators = Operators(np.ones(len(a)))
    assert operators.marginal(operators.precisions, A, (S.cross(B),), finer).space.rank == 2


def test_many_slopes_are_absorbed_group_by_group():
    """A dense matrix with a column for each child, or for each school, would be refused."""
    random = np.random.default_rng(0)
    child = np.repeat(np.arange(18_000), 3)
    x = random.normal(size=(len(child), 1))
    x[child < 10] = 1.5
    one, kid, school = Grouping.whole(len(x)), Grouping(child, 18_000), Grouping(child // 2, 9_000)
    operators = Operators(np.ones(len(x)))
    counts, slopes, school_slopes = operators.precisions, Scaled(kid, x), Scaled(school, x)
    assert operators.space([kid, slopes]).rank == 2 * 18_000 - 10
    assert operators.space([kid, school_slopes]).rank == 18_000 + 9_000 - 5
    between = operators.marginal(counts, school_slopes, (kid, Scaled(one, x)), (slopes,))
    assert between.space.rank == 9_000 - 5 - 1

    # The overall slope is tested by the plain mean of the children's own slopes.
    overall = operators.marginal(counts, Scaled(one, x), (kid,), (slopes,))
    y = random.normal(size=x.shape)
    deviations = x.reshape(-1, 3)[10:] - x.reshape(-1, 3)[10:].mean(axis=1, keepdims=True)
    spreads = np.square(deviations).sum(axis=1)
    fitted = (deviations * y.reshape(-1, 3)[10:]).sum(axis=1) / spreads
    assert overall.value(y)[0] == pytest.approx(fitted.sum() ** 2 / np.sum(1 / spreads), rel=1e-9)
