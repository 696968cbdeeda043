"""The residuals' lengths at the nodes of a grid, against a solve at each node."""

from itertools import product

import numpy as np
import pytest

from derive.theory.canonical import CanonicalModel, Errors
from numeric.engine.calibrated_fit.grid import Grid
from numeric.engine.calibrated_fit.lines import Lengths, Residuals, lines_of

Q, M = 2, 12


@pytest.mark.parametrize(
    ("groups", "columns"),
    [
        (1, [range(5)]),
        (1, [range(9), range(3)]),
        (1, [range(3), range(9)]),
        (1, [range(4), range(4, 20)]),
        (1, [range(8), range(8, 12), range(12, 15)]),
        (2, [range(6), range(6, 9)]),
    ],
    ids=["one", "nested", "finest last", "last reaches all", "three", "error groups"],
)
def test_lengths_and_regressions_are_those_of_the_covariance_at_each_node(groups, columns):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(Q + M, 20))
    shares = [np.diag(1.0 * (np.arange(Q + M) % groups == own)) for own in range(groups)]
    errors = Errors(np.array(shares), np.full(groups, 5.0), 5.0, (3.0,) * (groups - 1))
    model = CanonicalModel.scaled(Q, errors, [effects[:, c] @ effects[:, c].T for c in columns])
    axes = [np.array([-1.0, 2.0])] * (groups - 1) + [np.array([0.0, 1.5, 8.0])] * len(columns)
    r, sums = rng.normal(size=(M, 3)), rng.chisquare(5, (groups, 3))

    found, grid = Lengths(model, axes, lines_of(model, axes))(Residuals(r, sums)), Grid(model, axes)
    for number, (lengths, node) in enumerate(zip(found, product(*axes), strict=True)):
        V, variances = model.covariance(node)
        expected = (r * np.linalg.solve(V[Q:, Q:], r)).sum(axis=0) + 1 / variances @ sums
        assert lengths == pytest.approx(expected, rel=1e-9)
        for ours, solved in zip(grid.regression(number), model.regression(node), strict=True):
            assert ours == pytest.approx(solved, abs=1e-9 * abs(solved).max() + 1e-12)
