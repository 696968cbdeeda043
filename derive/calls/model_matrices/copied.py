"""The matrices of a pattern's copies: Kronecker products of a block for each repeated factor and a
last one for the pattern."""

from collections.abc import Callable, Iterable
from typing import Any

import sympy
from sympy import Identity, ImmutableMatrix, OneMatrix

from derive.algebra.families.pattern import PatternBackend
from derive.algebra.kronecker import average, centring, total
from derive.algebra.strata import Stratum, innermost
from derive.calls.model_matrices.explicit import Explicit, from_rows
from derive.model.terms import RESIDUAL, Term


class CopiedMatrices:
    """Builds the matrices, as `Kronecker` does."""

    key = (
        "I is an identity matrix, J a square of ones and 1 a column of ones, each of the size "
        "shown. A Kronecker product has a block for each repeated factor, and one for the pattern."
    )

    def __init__(self, backend: PatternBackend, by_row: bool) -> None:
        self._backend, self._pattern = backend, Explicit(backend, by_row)

    def _product(self, kept: Iterable[str], rest: Callable | None, matrix: Any) -> Any:
        builders = dict.fromkeys(self._backend.copies, rest)
        builders |= kept if isinstance(kept, dict) else dict.fromkeys(kept, Identity)
        blocks = [build(self._backend.copies[f]) for f, build in builders.items() if build]
        return sympy.KroneckerProduct(*blocks, matrix) if blocks else matrix

    def _in_strata(self, parts: dict[Stratum, Any], factors: Iterable[str]) -> Any:
        """Return the sum of each stratum's projector, on these factors, times its matrix."""
        model, products = self._backend.forms.model, []
        if len(set(parts.values())) == 1 and any(matrix := parts[frozenset()]):
            return self._product(list(factors), None, matrix)
        for stratum, matrix in parts.items():
            kept = dict.fromkeys(factors, average) | dict.fromkeys(stratum, Identity)
            kept |= dict.fromkeys(innermost(model, stratum), centring)
            products += [self._product(kept, None, matrix)] * any(matrix)
        return total(products, self._backend.copies_of(factors) * matrix.rows)

    def error(self) -> Any:
        return self._product(list(self._backend.copies), None, self._pattern.covariance(RESIDUAL))

    def columns(self, term: Term | None) -> Any:
        kept = () if term is None else self._backend.renewing(term)
        return self._product(kept, lambda size: OneMatrix(size, 1), self._pattern.columns(term))

    def restriction(self, term: Term) -> Any:
        backend, renewing = self._backend, self._backend.renewing(term)
        if renewing.isdisjoint(term.centred):
            return self._product(renewing, None, self._pattern.restriction(term))
        strata = (stratum for stratum in backend.pieces if stratum <= renewing)
        rows = {s: backend.restriction(term, s).tolist() for s in strata}
        return self._in_strata({s: from_rows(G) for s, G in rows.items()}, renewing)

    def covariance(self, term: Term) -> Any:
        backend, renewing = self._backend, self._backend.renewing(term)
        if renewing.isdisjoint(term.centred):
            own = self._pattern.covariance(term.name) / backend.copies_of(
                backend.copies.keys() - renewing
            )
            return self._product(renewing, lambda size: OneMatrix(size, size), own)
        parts = {s: self._pattern.covariance(term.name, s) for s in backend.pieces}
        return self._in_strata(parts, backend.copies)

    def form(self, expr: sympy.MatrixExpr, name: str) -> Any:
        parts: dict[Stratum, ImmutableMatrix] = {
            stratum: self._pattern.form(expr, name, stratum) for stratum in self._backend.pieces
        }
        return self._in_strata(parts, self._backend.copies)
