"""The sums of squares of one calibrated test, and their second moments at unit variances.

Each sum is the squared norm of some contrasts of the cell means. If it is a scaled chi-square,
independent of all the others at any variances, it needs no matrix at all. Otherwise it is a
*general* quadratic form.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np

from numeric.arrays import Floats
from numeric.engine.compiled import CompiledBackend
from numeric.engine.projections import Form
from numeric.engine.projections.dense import orthonormal
from numeric.engine.projections.subspaces import DenseSpace
from numeric.memo import remembered

MAX_CONTRASTS = 600
"""The most contrasts whose joint law is taken from their covariance matrix: 50 ms for each
eigenproblem. It decides which tests are called exact."""

FEW_CONTRASTS = 128
"""With so few, nothing is cheaper than that matrix."""

_Block: TypeAlias = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Square:
    """`weight` times this sum is a part of mean square number `line`; the numerator's is 0.

    `traces` holds ``tr(A V_k)``. An independent chi-square has no `form`.
    """

    line: int
    weight: float
    df: int
    traces: Floats
    form: Form | None


class Squares:
    """`numerators` maps each form to its weight. `denominators` are keyed by their components."""

    def __init__(
        self,
        backend: CompiledBackend,
        numerators: Mapping[Form, float],
        denominators: Mapping[str, Form],
        components: Sequence[str],
    ) -> None:
        self.backend, self.components = backend, components
        parts = [self._square(0, form, weight) for form, weight in numerators.items()]
        for line, (name, form) in enumerate(denominators.items(), start=1):
            parts += self._denominator(line, form, name, parts)
        self.parts = sorted(
            self._mark_independent(parts), key=lambda part: (part.form is None, part.df)
        )
        self.vertices = np.array([components.index(name) for name in denominators])
        """The component that each denominator measures."""
        lines = np.eye(len(denominators) + 1)[[part.line for part in self.parts]].T
        self.df = lines @ [part.df for part in self.parts]
        self.lines = lines * [part.weight for part in self.parts]
        """The weight of each of the `parts` in each mean square."""
        expectations = self.lines @ [part.traces for part in self.parts]
        self.units = 1 / np.where(expectations[0] > 0, expectations[0], expectations.max(axis=0))
        """The variance at which each component adds 1 to the numerator's expectation."""
        self.expectations = expectations * self.units
        layout = backend.design.layout
        unevenness = layout.precisions.max() / layout.precisions.min()
        if backend.design.model.covariates:  # Counts then say little of the levels' sizes.
            totals = np.bincount(layout.grouping(layout.factors).codes, layout.precisions)
            unevenness = min(unevenness, totals.max() / totals.min())
            spreads = (row.max() / row[row > 0].min() for row in self.expectations)
            unevenness = max(unevenness, min(max(spreads), 1e10))
        self.log_range = 4.5 + float(np.log(unevenness))
        """The log of the ratio of variances beyond which a chain of terms has stopped changing."""

    def _square(self, line: int, form: Form, weight: float) -> Square:
        traces = np.array([self.backend.trace(form, name) for name in self.components], dtype=float)
        return Square(line, weight, self.backend.rank(form), traces, form)

    def _denominator(
        self, line: int, form: Form, name: str, earlier: Sequence[Square]
    ) -> list[Square]:
        """Return the sums that make up a denominator.

        The error's is an independent chi-square, but for the contrasts that it shares with a
        reweighted numerator.
        """
        backend = self.backend
        df = backend.rank(form) + backend.within_df_of(name)
        if name not in backend.forms.error_lines:
            return [self._square(line, form, 1 / df)]
        unit = np.array([component == name for component in self.components], dtype=float)
        whole = Square(line, 1 / df, df, df * unit, None)
        sharing = [p for p in earlier if p.form and not backend.is_uncorrelated(p.form, form, name)]
        if not sharing:
            return [whole]
        if self.fits(sharing):
            contrasts = np.hstack([backend.contrasts(part.form) for part in sharing if part.form])
            whitened = contrasts / np.linalg.norm(contrasts / form.weights[:, None], axis=0)
            basis = orthonormal(form.root(backend.covariance(name, whitened)))
            form = Form(form.weights, DenseSpace(basis))
        rank = form.space.rank
        shared = Square(line, 1 / df, rank, rank * unit, form)
        rest = replace(whole, df=df - rank, traces=(df - rank) * unit)
        return [part for part in (shared, rest) if part.df]

    def _mark_independent(self, parts: Sequence[Square]) -> list[Square]:
        """Return the sums, with the `form` taken from each that is an independent chi-square."""

        def is_independent(part: Square, form: Form) -> bool:
            present = [k for k, trace in zip(self.components, part.traces, strict=True) if trace]
            others = [other.form for other in parts if other.form and other is not part]
            return all(self.backend.is_scaled_projector(form, k) for k in present) and all(
                self.backend.is_uncorrelated(form, other, k) for other in others for k in present
            )

        return [replace(p, form=None) if p.form and is_independent(p, p.form) else p for p in parts]

    @cached_property
    def general(self) -> list[Square]:
        """The sums that are general quadratic forms, the shortest first."""
        return [part for part in self.parts if part.form]

    @cached_property
    def order(self) -> int:
        """How many contrasts the general sums have."""
        return sum(part.df for part in self.general)

    def fits(self, parts: Sequence[Square]) -> bool:
        """Whether these sums have few enough contrasts to be written out."""
        total = sum(part.df for part in parts)
        return total <= MAX_CONTRASTS and total * self.backend.design.layout.size <= 200_000_000

    @cached_property
    def covariances(self) -> Floats:
        """For each component, the covariance of the contrasts of the general sums."""
        covariances = np.zeros((len(self.components), self.order, self.order))
        for number, name in enumerate(self.components):
            present = [index for index, part in enumerate(self.general) if part.traces[number] > 0]
            if forms := [form for index in present if (form := self.general[index].form)]:
                joint = self.backend.joint_covariance(forms, name)
                for inside, outside in self.blocks(present):
                    covariances[number][outside] = joint[inside]
        return covariances

    def blocks(self, chosen: Iterable[int]) -> Iterator[tuple[_Block, _Block]]:
        """Yield, for each two of these general sums, where their contrasts meet in a matrix of
        the chosen sums alone, and in one of all the sums."""
        ends, start, rows = np.cumsum([0, *(part.df for part in self.general)]), 0, []
        for index in chosen:
            own = slice(start, start := start + self.general[index].df)
            rows.append((own, slice(ends[index], ends[index + 1])))
        for first, second in product(rows, rows):
            yield (first[0], second[0]), (first[1], second[1])

    @remembered
    def products(self, written_out: bool) -> Floats:
        """Return ``tr(A_i V_k A_j V_l)`` for the general sums, indexed by i, j, k and l. If the
        `covariances` are to be `written_out` anyway, they are the quickest way."""
        count, size = len(self.general), len(self.components)
        if written_out:
            blocks = (self.covariances[:, *block] for block, _ in self.blocks(range(count)))
            rows = (block.reshape(size, -1) for block in blocks)
            return np.reshape([own @ own.T for own in rows], (count, count, size, size))
        products = np.empty((count, count, size, size))
        for j, second in enumerate(self.general):
            for i, first in enumerate(self.general[: j + 1]):
                assert first.form and second.form
                table = self.backend.trace_products(first.form, second.form, self.components)
                products[i, j] = products[j, i] = table
        return products

    @property
    def dispersion(self) -> float:
        """The greatest squared coefficient of variation of a sum's eigenvalues at a vertex."""
        squares = np.einsum("iikk->ik", self.products(True))
        traces, df = np.array([p.traces for p in self.general]), np.c_[[p.df for p in self.general]]
        return float(np.max(df * squares / np.where(traces > 0, traces, np.inf) ** 2) - 1)
