"""Temporary."""

# ruff: noqa
# mypy: ignore-errors
from functools import reduce

import numpy as np

from numeric.engine.operators.columns import scale_rows
from numeric.engine.operators.products import inner, times


def trace_products(first, second, covariances):
    def sides(form):
        return [
            (
                sign,
                [
                    [reduce(times, factors, scale_rows(form.weights, F).T) for _, F in c.factors]
                    for c in covariances
                ],
            )
            for sign, factors in form.space.pieces()
        ]

    table = np.zeros((len(covariances),) * 2)
    right = sides(second)
    for a, left in sides(first):
        for b, other in right:
            cross = [
                sum(s * times(l.T, r) for (s, _), l, r in zip(c.factors, ls, rs))
                for c, ls, rs in zip(covariances, left, other)
            ]
            table += a * b * np.array([[inner(x, y) for x in cross] for y in cross])
    return table
