"""The calibrated test of one linear estimator, inverted: the half width of its interval."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from sympy import MatrixExpr

from derive.model.terms import Term
from derive.theory.fixed_forms import contributing_components, denominators, unestimated
from numeric.arrays import Floats
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.calibrating.rule import threshold
from numeric.engine.kernel import Kernel
from numeric.engine.methods.base import Table, TermTest
from numeric.engine.projections import Form
from numeric.engine.projections.subspaces import DenseSpace
from numeric.engine.responses import Responses

_Critical = tuple[Calibration, Floats] | None
_CRITICAL: WeakKeyDictionary[Kernel, dict[Hashable, _Critical]] = WeakKeyDictionary()
"""Calibrations depend on the layout alone, so they are kept as long as its kernel is."""


def half_width(
    kernel: Kernel, term: Term, estimator: Floats, alpha: float, responses: Responses
) -> float:
    """Return the half width for these weights on the cell means, or NaN if there is none."""
    root = np.sqrt(kernel.design.layout.precisions)
    length = float(np.linalg.norm(estimator / root))
    unit = estimator / root / length
    known, key = _CRITICAL.setdefault(kernel, {}), (unit.tobytes(), alpha)
    if key not in known:
        known[key] = _critical(kernel, term, unit, alpha)
    if (found := known[key]) is None:
        return math.nan
    calibration, multipliers = found
    squares = calibration.mean_squares(responses.sum_of_squares, responses.within_of)[0, 1:]
    return length * math.sqrt(threshold(multipliers, squares))


def _critical(kernel: Kernel, term: Term, unit: Floats, alpha: float) -> _Critical:
    """Return the first calibration that is exact, with its multipliers at this level."""
    known, root = _CRITICAL[kernel], np.sqrt(kernel.design.layout.precisions)
    form = Form(root, DenseSpace(unit[:, None]))
    for table, squares, components in _denominators(kernel, form, unit * root):
        backend, forms = table.backend, [form, *squares.values()]
        if not all(backend.sees_one_effect(forms, block, term) for block in table.model.correlated):
            continue
        below = {name: backend.evaluate(square) for name, square in squares.items()}
        calibration = Calibration(backend, [form], below, components)
        key = table, tuple(squares.values()), _distribution(calibration, form), alpha
        if key not in known:
            multipliers = calibration.rule.critical(alpha) if calibration.law.exact else None
            known[key] = None if multipliers is None else (calibration, multipliers)
        if known[key]:
            return known[key]
    return None


def _denominators(
    kernel: Kernel, form: Form, estimator: Floats
) -> Iterator[tuple[Table, Mapping[str, MatrixExpr], Sequence[str]]]:
    """Yield the mean squares that an estimator may be set against, with their variances.

    Those of a term's test come first if the estimator lies in its numerator, so that the two agree.
    """
    tests = kernel.recommended.values()
    for test in tests:
        if test.plan.squares and not test.term.random and _lies_in(test, form, estimator):
            yield test.table, test.plan.squares, test.plan.components
    for table in dict.fromkeys(test.table for test in tests):
        present = contributing_components(table.backend, [form], None)
        squares, components = denominators(table, present)
        if not unestimated(table.backend, present, squares):
            yield table, squares, components


def _lies_in(test: TermTest, form: Form, estimator: Floats) -> bool:
    """Whether the estimator is a contrast of the test's one numerator, with the same variances."""
    backend, numerators = test.backend, test.numerators
    if len(numerators) != 1:
        return False
    if contributing_components(backend, [form], None) != contributing_components(
        backend, numerators, None
    ):
        return False
    contrasts = backend.contrasts(numerators[0])
    left = estimator - contrasts @ np.linalg.lstsq(contrasts, estimator)[0]
    return bool(np.linalg.norm(left) <= 1e-8 * np.linalg.norm(estimator))


def _distribution(calibration: Calibration, form: Form) -> Hashable:
    """Return a key that estimators share only if their tests have one null distribution.

    That of an estimator which is independent of the mean squares rests on its variance alone.
    """
    backend, names = calibration.backend, calibration.components
    squares = calibration.denominators.values()
    if not all(backend.is_uncorrelated(form, square, k) for square in squares for k in names):
        return form
    return tuple((k, f"{backend.trace(form, k):.9e}") for k in names)
