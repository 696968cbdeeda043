"""The matrices of a layout, entry by entry: for the cell means, or for the rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import ImmutableMatrix

from derive.algebra.arithmetic import rational
from derive.algebra.covariates import GivenColumns, cell_label, columns_of, values_of
from derive.algebra.effects import fixed_columns
from derive.algebra.exact import ExactBackend, restriction_of
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.strata import Stratum
from derive.algebra.subspaces import block_diagonal
from derive.errors import LimitError, OptionError
from derive.model.terms import RESIDUAL, Term

MAX_ROWS = 300
MAX_ENTRIES = 400_000
"""The most entries that the forms may have between them."""


class Explicit:
    """Each entry of y is the mean of `each` observations in the cell that `rows` gives; or, if
    `rows` is None, of a whole cell. A design of matrices keeps the rows that it was given."""

    def __init__(self, backend: ExactBackend | PatternBackend, by_row: bool) -> None:
        self._backend, self._design = backend, backend.design
        design, layout = backend.design, backend.design.layout
        if by_row and layout.symbolic:
            raise OptionError(
                "by='row' needs a number for every count. Give numbers, or use by='cell'."
            )
        is_own = isinstance(design, GivenColumns)
        self._each = design.replicates if isinstance(design, GivenColumns) and not by_row else 1
        self.size = int(layout.rows / self._each) if by_row or is_own else layout.size
        most = min(MAX_ROWS, int((MAX_ENTRIES / (len(design.model.terms) + 1)) ** 0.5))
        if self.size > most:
            raise LimitError(
                f"The matrices would have {self.size:,} rows, and the limit for this model is "
                f"{most}. Use by='cell' or a smaller layout; derive.ems and derive.verify need no "
                "such matrices."
            )
        self._rows: list[int] | None = None
        if isinstance(design, GivenColumns):
            self._rows = np.repeat(design.rows, self.size // len(design.rows)).tolist()
        elif by_row:
            self._rows = np.repeat(np.arange(layout.size), layout.counts).tolist()

    @property
    def cells(self) -> tuple[tuple[Any, ...], ...]:
        """The labels of each entry of y."""
        if isinstance(design := self._design, GivenColumns):
            return tuple((1 + row * len(design.rows) // self.size,) for row in range(self.size))
        return tuple(cell_label(design, cell) for cell in self._rows or range(self.size))

    def _on_rows(self, matrix: ImmutableMatrix, is_square: bool = True) -> ImmutableMatrix:
        if self._rows is None:
            return matrix
        return matrix.extract(self._rows, self._rows if is_square else list(range(matrix.cols)))

    def columns(self, term: Term | None) -> ImmutableMatrix:
        """Return a term's X or Z, or for None the intercept's column."""
        design = self._design
        if term is None:
            return ImmutableMatrix.ones(self.size, 1)
        if term.random and isinstance(design, GivenColumns):
            return self._on_rows(ImmutableMatrix(design.random[term.name][0].tolist()), False)
        columns = columns_of(design, term) if term.random else fixed_columns(design, term).values()
        matrix = ImmutableMatrix([[v.unit * x for x in v.entries] for v in columns])
        return self._on_rows(matrix.T, False)

    def restriction(self, term: Term) -> ImmutableMatrix:
        """Return a random term's G."""
        if isinstance(design := self._design, GivenColumns):
            Z, G = design.random[term.name]
            return ImmutableMatrix.eye(Z.shape[1]) if G is None else ImmutableMatrix(G.tolist())
        blocks = [restriction_of(design, term)] * len(values_of(design, term))
        return from_rows(block_diagonal(blocks).tolist())

    def covariance(self, component: str, stratum: Stratum = frozenset()) -> ImmutableMatrix:
        """Return ``V_k``. For copies of a pattern, it is that of one stratum."""
        if component == RESIDUAL and self._rows is not None:
            return ImmutableMatrix.eye(self.size) / self._each
        if isinstance(backend := self._backend, PatternBackend):
            return self._on_rows(ImmutableMatrix(backend.covariance_entries(component, stratum)))
        return self._on_rows(
            from_rows(backend.covariance(component).tolist(), backend.arithmetic.write)
        )

    def form(self, expr: sympy.MatrixExpr, name: str, stratum: Stratum = frozenset()) -> Any:
        """Return a line's form. The rows' is the cells', with each cell's mean put in."""
        backend, arithmetic = self._backend, self._backend.arithmetic
        if isinstance(backend, PatternBackend):
            entries = backend.form_entries(expr, stratum)
        else:
            entries = (
                backend.evaluate(expr)
                .apply(arithmetic.diagonal([arithmetic.one] * backend.cells))
                .tolist()
            )
        form = from_rows(entries, arithmetic.write)
        if self._rows is None:
            return form
        shares = (sympy.Rational(1, count) for count in np.bincount(self._rows).tolist())
        averaging = sympy.diag(*shares).as_immutable()
        form = averaging * form * averaging
        if name != RESIDUAL:
            return self._on_rows(form)
        return self._on_rows(form - self._each * averaging) + self._each * ImmutableMatrix.eye(
            self.size
        )


def from_rows(
    rows: Iterable[Sequence[Any]], write: Callable[[Any], Any] = rational
) -> ImmutableMatrix:
    """Return FLINT's entries in SymPy. Few are distinct, and each is converted once."""
    written: dict[Any, Any] = {}

    def once(entry: Any) -> Any:
        key = (str(entry.top), str(entry.bottom)) if hasattr(entry, "top") else (entry.p, entry.q)
        if key not in written:
            written[key] = write(entry)
        return written[key]

    return ImmutableMatrix([[once(entry) for entry in row] for row in rows])
