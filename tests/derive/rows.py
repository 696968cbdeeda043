"""Row-level answers from plain matrices, to hold a symbolic result against."""

import numpy as np
import pytest
import sympy

import derive
from tests.dense import projector


def at(value, point):
    """A SymPy value or matrix in floats, at values that are given by name."""
    value = sympy.S(value) if isinstance(value, int) else value
    value = value.xreplace({x: sympy.S(point[x.name]) for x in value.free_symbols})
    return np.array(value.tolist(), dtype=float) if value.is_Matrix else float(value.doit())


def indicators(labels):
    levels = list(dict.fromkeys(labels))
    return np.array([[label == level for level in levels] for label in labels], dtype=int)


def sequential(columns):
    """The Type I forms of named blocks of columns."""
    fitted = [np.ones((len(next(iter(columns.values()))), 1))]
    forms = {}
    for name, block in columns.items():
        forms[name] = projector(*fitted, block) - projector(*fitted)
        fitted.append(block)
    return forms | {"Residual": np.eye(len(fitted[0])) - projector(*fitted)}


def variances_for(names):
    return {f"var({name})": 0.7 + 0.4 * place for place, name in enumerate(names)}


def agrees_with_rows(arguments, forms, parts, point=None, others=None):
    """`parts` holds each component's covariance, and `others` any further part with its value."""
    table, proof = (call(**arguments) for call in (derive.ems, derive.verify))
    point = (point or {}) | variances_for(parts) | {k: v for k, (v, _) in (others or {}).items()}
    V = sum(point[f"var({name})"] * part for name, part in parts.items())
    V = V + sum(value * part for value, part in (others or {}).values())
    df = {name: np.linalg.matrix_rank(A, 1e-8) for name, A in forms.items()}
    for name, A in forms.items():
        assert at(table.df[name], point) == df[name]
        if df[name]:
            traces = {k: np.vdot(A, part) / df[name] for k, part in parts.items()}
            found = {k: at(table.coefficients[name].get(k, 0), point) for k in parts}
            assert found == pytest.approx(traces, abs=1e-9)
            is_chi_square = np.allclose(A @ V @ A, np.vdot(A, V) / df[name] * A)
            assert proof.chi_square[name] == is_chi_square
    for (first, second), holds in proof.independent.items():
        assert holds == np.allclose(forms[first] @ V @ forms[second], 0)
    estimators = {
        name: sum(at(weight, point) * forms[line] / df[line] for line, weight in weights.items())
        for name, weights in table.estimators.items()
        if weights
    }
    for (first, second), covariance in table.estimator_covariance.items():
        if first in estimators and second in estimators:
            dense = 2 * np.trace(estimators[first] @ V @ estimators[second] @ V)
            assert at(covariance, point) == pytest.approx(dense, abs=1e-9)
        else:
            assert covariance is None
    return table, proof
