"""The matrices of a square, of incomplete blocks or of a nest, when the sizes are symbols.

They are no Kronecker products. So each term's Z is left as a name, and a form is written as its
definition, a difference of two projections. `derive.lambdify` builds a design for the Z's.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Basic, Identity, MatAdd, MatMul, MatrixExpr, Tuple
from sympy.core.symbol import Str

from derive.algebra.families.arrangements import block_cells, square_cells
from derive.algebra.families.blocks import BlocksBackend
from derive.algebra.families.nested import NestedBackend
from derive.algebra.families.squares import SquareBackend
from derive.algebra.kronecker import Kronecker, times
from derive.display.formulas import joined, matrix_formula, words
from derive.display.printout import Math
from derive.model.layout import Codes
from derive.model.terms import Term
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT
from derive.theory.lambdification import lambdify_form

Family = SquareBackend | BlocksBackend | NestedBackend


class Arrangement(Basic):
    """``Arrangement(kind, sizes, roles)``: the rows of one design of a family.

    The last size is the rows in a cell. `roles` are the indices of a square's sides, or of the
    treatments and the blocks. A nest's one size is the symbol of its counts. Its roles are the
    number of their indices, and that plus 1 if there is a row for each observation.
    """

    def rows(self, sizes: Sequence[int]) -> Codes:
        """Return the level of each factor in each row, for a square or blocks of these sizes."""
        kind, _, roles = self.args
        if kind.name == "square":
            cells = square_cells(sizes[:-1], list(map(int, roles)))
        else:
            cells = block_cells(*sizes[:-1])[:, list(map(int, roles))]
        return np.repeat(cells, sizes[-1], axis=0)


class Incidence(MatrixExpr):
    """``Incidence(name, arrangement, indices, rows, columns)``: Z for the indexed factors."""

    def __new__(cls, *args: Basic) -> "Incidence":
        return Basic.__new__(cls, *args)

    @property
    def shape(self) -> tuple[Any, Any]:
        return self.args[3], self.args[4]

    def written(self) -> Math:
        name = self.args[0].name
        return Math(f"Z[{name}]", f"Z_{words(name)}")


class Counts(Incidence):
    """The diagonal matrix of a nest's counts. Its one index is the power to which it is raised."""

    def written(self) -> Math:
        return Math("D", "D") if self.args[2][0] == 1 else Math("D^-1", "D^{-1}")


class Projection(MatrixExpr):
    """``Projection(W, X1, X2, ...)`` is ``W X (X'WX)^- X'W``, with the blocks side by side in X."""

    def __new__(cls, *args: MatrixExpr) -> "Projection":
        return Basic.__new__(cls, *args)

    @property
    def shape(self) -> tuple[Any, Any]:
        return self.args[0].shape

    def written(self) -> Math:
        weights, *blocks = self.args
        inside, lead = (
            joined(map(matrix_formula, blocks), ", ", ", "),
            "D " * (not weights.is_Identity),
        )
        return Math(f"{lead}P({inside.text})", f"{lead}P({inside.latex})")


def arrangement_of(backend: SquareBackend | BlocksBackend, by_row: bool) -> Arrangement:
    """Return the arrangement, whose columns are in the order of the model's factors."""
    factors = backend.forms.model.factors
    if isinstance(backend, SquareBackend):
        kind, sizes = "square", [*map(backend.levels.get, factors), backend.replicates]
        roles = list(map(factors.index, backend.square.sides))
    else:
        kind, sizes = "blocks", list(backend.sizes)
        roles = [int(factor == backend.block) for factor in factors]
    return Arrangement(Str(kind), Tuple(*sizes[:-1], sizes[-1] if by_row else 1), Tuple(*roles))


class FamilyMatrices:
    """Builds the matrices, as `Kronecker` does. It is also the operators that a form calls."""

    key = (
        "Z[term] gives each row its level of the term, and P(...) projects on the columns within "
        "the brackets."
    )

    def __init__(self, backend: Family, by_row: bool) -> None:
        self._backend, self._by_row, self._model = backend, by_row, backend.forms.model
        self._count: Any = sympy.S.One
        if isinstance(backend, NestedBackend):
            self._factors, depth = list(backend.stages), backend.depth + by_row
            counts = Tuple(sympy.Symbol(backend.names[-1]))
            self._arrangement = Arrangement(Str("nest"), counts, Tuple(backend.depth, depth))
            self._order = groups_symbol(depth)
            self.key += (
                " D holds the cells' counts, by which D P(...) also weighs them. groups(2) is the "
                "number of groups at the second stage, and rows count as a last stage."
            )
        else:
            self._factors = list(self._model.factors)
            self._arrangement = arrangement_of(backend, by_row)
            self._count = 1 if by_row else arrangement_of(backend, True).args[1][-1]
            self._order = sympy.cancel(backend.rows / self._count)

    def _levels(self, factors: Sequence[str]) -> sympy.Expr:
        backend = self._backend
        if isinstance(backend, SquareBackend):
            return backend.combinations(factors)
        if isinstance(backend, NestedBackend):
            return groups_symbol(len(factors))
        v, b, k, _ = backend.sizes
        return b * k if len(factors) > 1 else b if backend.block in factors else v

    def _counts(self, power: int) -> Any:
        if self._by_row or not isinstance(self._backend, NestedBackend):
            return self.identity()
        return Counts(Str("D"), self._arrangement, Tuple(power), self._order, self._order)

    def identity(self) -> Any:
        return Identity(self._order)

    def error(self) -> Any:
        return times(sympy.S.One / self._count, self._counts(-1))

    def columns(self, term: Term | None) -> Any:
        if term is None:
            return sympy.OneMatrix(self._order, 1)
        indices = Tuple(*sorted(map(self._factors.index, term.factors)))
        size = self._order, self._levels(term.factors)
        return Incidence(Str(term.name), self._arrangement, indices, *size)

    def restriction(self, term: Term) -> Any:
        backend = self._backend
        if isinstance(backend, SquareBackend) and (
            term.centred or backend.sampled(self._model, term)
        ):
            return Kronecker(backend, False).restriction(term)
        return Identity(self._levels(term.factors))

    def covariance(self, term: Term) -> Any:
        Z, G = self.columns(term), self.restriction(term)
        return MatMul(Z, *[G] * (not G.is_Identity), sympy.Transpose(Z))

    def form(self, expr: MatrixExpr, name: str) -> Any:
        forms = self._backend.forms
        values = {COUNTS.name: None, HARMONIC_MEAN.name: None, INTERCEPT.name: self.columns(None)}
        values |= {Z.name: self.columns(term) for term, Z in forms.incidence.items()}
        return lambdify_form(expr)(self, values)

    def span(self, *blocks: Any) -> tuple[Any, ...]:
        return blocks

    def beyond(self, finer: Iterable[Any], span: Iterable[Any]) -> Any:
        gram = MatAdd(*(MatMul(Z, sympy.Transpose(Z)) for Z in finer))
        return MatMul(gram, MatAdd(self.identity(), -Projection(self.identity(), *span)))

    def reduction(self, weights: Any, larger: Sequence[Any], smaller: Sequence[Any]) -> Any:
        """Return a difference of projections. Only a nest's counts are unequal, and it is always
        weighted."""
        W = self._counts(1)
        whole = W if larger[0].is_Identity else Projection(W, *larger)
        return times(self._count, MatAdd(whole, -Projection(W, *smaller)))

    def scale(self, harmonic_mean: None, form: Any) -> Any:
        return form


def groups_symbol(stage: int) -> sympy.Symbol:
    """Return the symbol for the number of a nest's groups at a stage. `lambdify` needs no value."""
    return sympy.Symbol(f"groups({stage})")
