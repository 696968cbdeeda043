"""A given layout's cells as units x occasions, with the ranks taken in rationals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.subspaces import echelon
from derive.model.layout import Codes
from derive.model.terms import Term
from derive.model.units import unlike_terms
from derive.theory.multivariate import UnitTable

if TYPE_CHECKING:
    from derive.algebra.exact import ExactBackend


class ExactUnitTable(UnitTable):
    """`grid` holds the cell of each unit on each occasion."""

    def __init__(self, backend: "ExactBackend", unit: Term, grid: Codes) -> None:
        self._backend, self._grid = backend, grid
        self.unit, self.unlike = unit.name, unlike_terms(backend.design, unit, grid)

    def _by_unit(self, columns: fmpq_mat) -> Any:
        """Return the columns as an array of units x columns x occasions."""
        return np.array(columns.tolist(), dtype=object)[self._grid].swapaxes(1, 2)

    def _within(self, form: MatrixExpr) -> Any:
        """Return M, as occasions x p."""
        contrasts = self._by_unit(self._backend.evaluate(form).contrasts)
        rows = echelon(fmpq_mat(contrasts.reshape(-1, self._grid.shape[1]).tolist()))
        return np.array(list(rows.values()), dtype=object).T

    def ranks(self, form: MatrixExpr) -> tuple[sympy.Integer, sympy.Integer]:
        contrasts = self._by_unit(self._backend.evaluate(form).contrasts)
        return sympy.Integer(self._within(form).shape[1]), _rank_between(contrasts)

    def error_df(self, form: MatrixExpr) -> sympy.Integer:
        forms = self._backend.forms
        means = self._backend.evaluate(forms.span([*forms.model.fixed_terms, *self.unlike]))
        return len(self._grid) - _rank_between(self._by_unit(means.basis) @ self._within(form))


def _rank_between(values: Any) -> sympy.Integer:
    """Return the rank of an array, taken as a row for each unit."""
    return sympy.Integer(fmpq_mat(values.reshape(len(values), -1).tolist()).rank())
