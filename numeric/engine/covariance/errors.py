"""The errors' part of V: a variance for each group of cells, and any correlation within units.

It is block diagonal. A *block* is a single cell if the errors are independent, and a unit's cells
if they are correlated. Its parameters are the variances and then the correlations; its
coefficients ``phi`` are the same variances and then the covariances.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.correlations import EARLIER, LAG, SIZE, STRUCTURES
from derive.model.design import Design, error_name
from derive.model.layout import Codes, Grouping, Layout, occurrence
from derive.model.terms import RESIDUAL
from derive.theory.covariance import lambdify_covariance
from numeric.arrays import Floats
from numeric.engine.covariance import stacks
from numeric.engine.covariance.random_effects import Parameter

MAX_PARAMETERS = 300
"""As many as 24 unstructured occasions have. Each costs a factorization for the information."""

MAX_PAIRS = 20_000_000
"""Several arrays hold a number for each pair of cells in a unit."""


class IndependentErrors:
    """``phi_g D^-1`` on the cells of each of the `groups`.

    Blocks are held as a stack. `to_blocks` takes rows from the cells to the stack's order and
    scale, and `from_blocks` is its transpose.
    """

    block_size = 1
    named_covariances: Codes = np.arange(0)
    least_correlations: Floats = np.zeros(0)

    def __init__(self, layout: Layout, factors: tuple[str, ...] = ()) -> None:
        self.precisions = layout.precisions.astype(float)
        self.groups, self.blocks = layout.grouping(factors), Grouping.apart(layout.size)
        self.names = [Parameter(_name(layout, factors, cell)) for cell in self.groups.members]
        self.rows = self.pooled(layout.counts)
        self.within_df = self.pooled(layout.counts - 1)
        self.mean_weight = float(self.precisions.sum() / layout.rows)

    def pooled(self, values: Any) -> Any:
        """Return the cells' values added up for each error variance. A total serves for one."""
        if self.groups.size == 1:
            return np.array([np.sum(values)])
        return stacks.sums_by(self.groups.codes, values, self.groups.size)

    def phi(self, theta: Floats) -> Floats:
        return theta

    def jacobian(self, theta: Floats) -> Floats:
        return np.eye(len(theta))

    def curvature(self, theta: Floats, traces: Floats, vector: Floats) -> Floats:
        """Return the Hessian of ``sum_k phi_k (traces[k] - vector' V_k vector)``."""
        return np.zeros((len(theta),) * 2)

    def is_definite(self, phi: Floats) -> bool:
        return bool((phi > 0).all())

    def to_blocks(self, rows: Any) -> Any:
        return rows

    def from_blocks(self, rows: Any) -> Any:
        return rows

    def times(self, phi: Floats, vectors: Floats) -> Floats:
        """Return ``sum_k phi_k V_k vectors``."""
        return (phi[self.groups.codes] / self.precisions)[:, None] * vectors

    def products(self, vector: Floats, directions: Floats) -> Floats:
        """Return ``V_k vector`` as columns, times `directions`."""
        return (vector / self.precisions)[:, None] * directions[self.groups.codes]

    def inverse(self, phi: Any, added: Any = None) -> tuple[Any, float]:
        """Return each block's inverse, with any variances `added` to its cells, and ``log|V|``."""
        variances = phi[self.groups.codes] / self.precisions
        variances = variances if added is None else variances + added
        return 1 / variances[:, None, None], stacks.log_product(variances)

    def diagonal(self, stack: Any) -> Any:
        """Return each cell's diagonal entry of the matrix whose blocks are in the stack."""
        return stack.ravel()

    def traces(self, stack: Any) -> Any:
        """Return ``tr(A V_k)`` for each coefficient."""
        return self.pooled(stack.ravel() / self.precisions)


class CorrelatedErrors(IndependentErrors):
    """A block has `block_size` slots, of which a unit fills the first few, in order of occasion.

    Rows are scaled by the roots of their weights. Units with the same occasions and groups then
    have the same block, a *pattern*, which is inverted once.
    """

    def __init__(self, design: Design) -> None:
        layout, written = design.layout, design.model.errors
        assert written.correlation is not None and written.occasion is not None
        structure = STRUCTURES[written.correlation]
        shared = (*written.by, *written.groups)
        timed = tuple(dict.fromkeys([*shared, written.occasion]))
        super().__init__(layout, timed if structure.heterogeneous else tuple(dict.fromkeys(shared)))
        self._covariance = structure.covariance
        self.blocks, occasions = layout.grouping(written.unit), layout.grouping([written.occasion])
        self.block_size = size = int(np.bincount(self.blocks.codes).max())
        if self.blocks.size * size**2 > MAX_PAIRS:
            raise LimitError(
                f"{written.written['correlation']} has {self.blocks.size:,} units of up to "
                f"{size:,} rows, and units times rows squared can be {MAX_PAIRS:,} at most. "
                "Average neighbouring occasions, or use random terms."
            )
        order = np.argsort(occasions.codes, kind="stable")
        self._slots = self.blocks.codes * size
        self._slots[order] += occurrence(self.blocks.codes[order])
        entries = np.sqrt(self.precisions), (self._slots, np.arange(layout.size))
        self._to_blocks = sparse.csr_array(entries, (self.blocks.size * size, layout.size))

        kinds = layout.grouping(timed)
        slots = np.full(self.blocks.size * size, -1)
        slots[self._slots] = kinds.codes
        patterns, self._pattern, _ = _distinct_rows(slots.reshape(-1, size))
        pattern, i, j = np.nonzero(np.triu(np.ones((size, size)), 1) * (patterns[:, None] >= 0))
        first, second = kinds.members[patterns[pattern, i]], kinds.members[patterns[pattern, j]]
        index = {EARLIER: occasions.codes[first]}
        index[LAG] = occasions.codes[second] - index[EARLIER]
        by = layout.grouping(written.by).codes[first]
        rho = _distinct_rows(np.column_stack([by, *(index[s] for s in structure.indexed_by)]))[1]
        lag = index[LAG] if structure.correlation.has(LAG) else np.ones_like(rho)
        own = [self.groups.size + rho, lag, self.groups.codes[first], self.groups.codes[second]]
        covariances, number, _ = _distinct_rows(np.column_stack(own))
        self._lags, self._indices = covariances[:, 1], covariances[:, [2, 3, 0]]

        # Each entry of a pattern is one of the coefficients, or the zero that follows them.
        self._coefficients = self.groups.size + len(covariances)
        self._entries = np.full((len(patterns), size, size), self._coefficients)
        self._entries[pattern, i, j] = self._entries[pattern, j, i] = self.groups.size + number
        variances = np.append(self.groups.codes[kinds.members], self._coefficients)
        self._entries[:, range(size), range(size)] = variances[patterns]
        self._padding = (patterns < 0)[:, None] * np.eye(size)

        # A correlation is named after the nearest and earliest two occasions that have it.
        nearest = np.lexsort([index[EARLIER], index[LAG]])
        named = nearest[_distinct_rows(rho[nearest, None])[2]]
        self.named_covariances = self.groups.size + number[named]
        sizes = np.zeros(len(named), dtype=np.int64)
        np.maximum.at(sizes, rho, j + 1)
        self.least_correlations = np.array([structure.least.subs(SIZE, n) for n in sizes], float)
        self.names += [
            Parameter(_name(layout, timed, first[n]), _name(layout, timed, second[n]))
            for n in named
        ]

    def _arguments(self, theta: Floats) -> tuple[Any, ...]:
        return *theta[self._indices].T, self._lags

    def phi(self, theta: Floats) -> Floats:
        covariances = lambdify_covariance(self._covariance).value(*self._arguments(theta))
        return np.append(theta[: self.groups.size], covariances)

    def jacobian(self, theta: Floats) -> Floats:
        jacobian, variances = np.zeros((self._coefficients, len(theta))), range(self.groups.size)
        jacobian[variances, variances] = 1
        rows = np.arange(self.groups.size, self._coefficients)
        gradient = lambdify_covariance(self._covariance).gradient(*self._arguments(theta))
        for indices, derivatives in zip(self._indices.T, gradient, strict=True):
            jacobian[rows, indices] += derivatives
        return jacobian

    def curvature(self, theta: Floats, traces: Floats, vector: Floats) -> Floats:
        rows = self.to_blocks(vector / self.precisions).reshape(-1, self.block_size, 1)
        weights, curvature = traces - self.traces(rows * rows.mT), np.zeros((len(theta),) * 2)
        hessian = lambdify_covariance(self._covariance).hessian(*self._arguments(theta))
        for (i, j), derivatives in zip(np.ndindex(3, 3), hessian, strict=True):
            indices = self._indices[:, i], self._indices[:, j]
            np.add.at(curvature, indices, weights[self.groups.size :] * derivatives)
        return curvature

    def _patterns(self, phi: Any) -> Any:
        return np.append(phi, 0)[self._entries] + self._padding

    def is_definite(self, phi: Floats) -> bool:
        try:
            np.linalg.cholesky(self._patterns(phi), upper=True)
        except np.linalg.LinAlgError:
            return False
        return True

    def to_blocks(self, rows: Any) -> Any:
        return self._to_blocks @ rows

    def from_blocks(self, rows: Any) -> Any:
        return rows[self._slots] * np.sqrt(self.precisions)[:, None]

    def times(self, phi: Floats, vectors: Floats) -> Floats:
        rows = self.to_blocks(vectors / self.precisions[:, None])
        product = stacks.scaled(self._patterns(phi)[self._pattern], rows)
        return self.from_blocks(product) / self.precisions[:, None]

    @cached_property
    def _cell_entries(self) -> Codes:
        """For each cell, its row of its unit's pattern."""
        return self._entries[self._pattern[self.blocks.codes], self._slots % self.block_size]

    def products(self, vector: Floats, directions: Floats) -> Floats:
        size, cells = self.block_size, len(vector)
        partners = self.to_blocks(vector / self.precisions).reshape(-1, size)[self.blocks.codes]
        entries = partners.ravel(), self._cell_entries.ravel(), size * np.arange(cells + 1)
        products = sparse.csr_array(entries, (cells, self._coefficients + 1))
        return products @ np.pad(directions, ((0, 1), (0, 0))) / np.sqrt(self.precisions)[:, None]

    def inverse(self, phi: Any, added: Any = None) -> tuple[Any, float]:
        blocks, pattern = self._patterns(phi), self._pattern
        if added is not None:
            own = self.to_blocks(added * np.sqrt(self.precisions)).reshape(len(pattern), 1, -1)
            blocks, pattern = blocks[pattern] + own * np.eye(self.block_size), np.arange(len(own))
        logs = np.linalg.slogdet(blocks)[1][pattern].sum() - np.log(self.precisions).sum()
        return np.linalg.inv(blocks)[pattern], float(logs)

    def diagonal(self, stack: Any) -> Any:
        return np.diagonal(stack, axis1=1, axis2=2).ravel()[self._slots] * self.precisions

    def traces(self, stack: Any) -> Any:
        rows = stack.reshape(-1, self.block_size)[self._slots]
        return stacks.sums_by(self._cell_entries.ravel(), rows.ravel(), self._coefficients + 1)[:-1]


def errors_of(design: Design) -> IndependentErrors:
    """Return the errors' covariance as the formula has it."""
    written = design.model.errors
    if written.correlation is None:
        return IndependentErrors(design.layout, written.groups)
    return CorrelatedErrors(design)


def _name(layout: Layout, factors: tuple[str, ...], cell: int) -> str:
    return error_name(layout.cell(cell, factors)) if factors else RESIDUAL


def _distinct_rows(rows: Codes) -> tuple[Codes, Codes, Codes]:
    """Return the distinct rows in order, each row's number among them, and where each first is.

    `np.unique` along an axis is so much slower that it nearly doubles a fit of long series.
    """
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], numbers, order[is_new]
