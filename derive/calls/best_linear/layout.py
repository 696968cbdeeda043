"""The BLUE on a given layout, as weights on the cell means.

Rows of one cell are exchangeable, so they share its weight. With ``B`` a basis of the span of X,
and ``c`` any unbiased weights, the GLS weights are ``V^-1 B (B' V^-1 B)^-1 B'c``. They are the OLS
weights ``w`` exactly when every ``V_k w`` lies in that span, which needs no inverse of V. OLS is
the BLUE when the components are zero, so no other weights can be free of them.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from operator import mul
from typing import Any

import sympy
from flint import fmpq, fmpq_mat

from derive.algebra.arithmetic import Functions, Rationals
from derive.algebra.covariates import cell_label, values_of
from derive.algebra.effects import fixed_columns
from derive.algebra.equations import solved
from derive.algebra.exact import ExactBackend
from derive.algebra.subspaces import echelon
from derive.calls.best_linear.functions import (
    Estimator,
    Function,
    Levels,
    Means,
    finest_fixed,
    fixed_factors,
    level_means,
)
from derive.calls.best_linear.weighted import WeightedFit
from derive.display.formulas import in_text, variance_symbol
from derive.errors import LimitError, OptionError, listing, suggestion

MAX_FIXED_CELLS = 5_000


class LayoutFit:
    def __init__(self, backend: ExactBackend) -> None:
        self.backend, self.model, self.layout = backend, backend.forms.model, backend.design.layout
        self.factors = (*self.layout.factors, *self.model.covariates)
        self._fixed = fixed_factors(self.model)
        span = backend.evaluate(backend.forms.span(self.model.fixed_terms))
        self._basis = span.basis
        self._contrasts = backend.arithmetic.lift(span.contrasts.transpose())
        self._weighted = backend.counts.matrix * backend.arithmetic.lift(span.basis)
        self._gls = WeightedFit(backend, span.basis)
        self._cells = [self._label_of(cell) for cell in range(self.layout.size)]
        strays = self._strays(self._weighted)
        self.ols_equals_gls = not strays
        self.notes = [self._verdict(strays)]
        if any(term.covariates for term in self.model.fixed_terms):
            self.notes.append("A mean is taken with each covariate's column at its own mean.")

    def _label_of(self, cell: int) -> Levels:
        values = cell_label(self.backend.design, cell)[len(self.model.factors) :]
        return (*self.layout.cell(cell), *values)

    def _strays(self, weights: Any) -> dict[str, Any]:
        """For each component that takes these weights out of the span of X, the part outside."""
        names = (term.name for term in self.model.random_terms)
        parts = {k: self._contrasts * (self.backend.covariance(k) * weights) for k in names}
        return {name: part for name, part in parts.items() if part}

    def _verdict(self, strays: dict[str, Any]) -> str:
        if not strays:
            return "OLS equals GLS for every estimable function: V maps the span of X into itself."
        verdict = (
            f"OLS does not equal GLS for every function: the covariance due to {listing(strays)} "
            "takes a column of X out of the span of X."
        )
        arithmetic = self.backend.arithmetic
        if isinstance(arithmetic, Functions):
            entries = [entry for part in strays.values() for entry in part.entries() if entry]
            condition = solved(arithmetic, entries, self.backend.counts.entries)
            if condition and condition.equations:
                equations = (" = ".join(map(in_text, sides)) for sides in condition.equations)
                verdict += f" They are equal just when {listing(equations, most=50)}."
        return verdict

    @cached_property
    def _grid(self) -> list[dict[str, Any]]:
        """The cells of the fixed factors: crossed ones in full, nested ones as they occur."""
        grid: list[dict[str, Any]] = [{}]
        parents = {f: [p for p in self.model.parents(f) if p in self._fixed] for f in self._fixed}
        for factor in sorted(self._fixed, key=lambda factor: len(parents[factor])):
            above = [parent for parent in parents[factor] if parent in grid[0]]
            below = defaultdict(list)
            for *family, level in self._occupied((*above, factor)):
                below[tuple(family)].append(level)
            grid = [
                cell | {factor: level}
                for cell in grid
                for level in below[tuple(cell[parent] for parent in above)]
            ]
            if len(grid) > MAX_FIXED_CELLS:
                raise LimitError(
                    f"The fixed factors have over {MAX_FIXED_CELLS:,} combinations of levels. "
                    "Give each function as a list, with a coefficient for each column of X."
                )
        return grid

    def _occupied(self, factors: tuple[str, ...]) -> list[Levels]:
        return [self.layout.cell(cell, factors) for cell in self.layout.grouping(factors).members]

    @cached_property
    def _blocks(self) -> list[tuple[tuple[str, ...], Sequence[sympy.Expr]]]:
        """The factors of each block of X, and what multiplies it in each cell."""
        blocks: list[tuple[tuple[str, ...], Sequence[sympy.Expr]]] = []
        blocks.append(((), [sympy.S.One] * self.layout.size))
        for term in self.model.fixed_terms:
            for values in values_of(self.backend.design, term):
                if values.unit != 1 or (term.covariates and self.layout.symbolic):
                    raise OptionError(
                        f"blue needs fractions for {term.name}, and numbers for the counts. Use "
                        "center(x), raw powers, or rounded values."
                    )
                blocks.append((term.factors, list(values.entries)))
        return blocks

    @cached_property
    def _columns(self) -> list[tuple[int, Levels]]:
        """The block and levels of each column of X, the intercept first."""
        blocks = enumerate(self._blocks)
        return [(j, levels) for j, (factors, _) in blocks for levels in self._occupied(factors)]

    def _entry(self, cell: int, block: int, levels: Levels) -> fmpq:
        factors, values = self._blocks[block]
        return Rationals().read(values[cell] if self.layout.cell(cell, factors) == levels else 0)

    @cached_property
    def _solver(self) -> dict[int, list]:
        """The echelon form of ``(X, I)``: each row holds a function and unbiased weights for it."""
        cells = range(self.layout.size)
        rows = [
            [self._entry(cell, *column) for column in self._columns]
            + [int(cell == other) for other in cells]
            for cell in cells
        ]
        return {j: row for j, row in echelon(fmpq_mat(rows)).items() if j < len(self._columns)}

    def default_functions(self) -> dict[str, Function]:
        chosen = (
            tuple((factor, cell[factor]) for factor in term.factors)
            for term in finest_fixed(self.model)
            for cell in self._grid
        )
        return level_means(self.model, [dict(levels) for levels in dict.fromkeys(chosen)])

    def estimator(self, name: str, function: Function) -> Estimator | None:
        """None if the function is not estimable."""
        unbiased = self._unbiased(name, function)
        if unbiased is None:
            return None
        backend, arithmetic = self.backend, self.backend.arithmetic
        target = self._basis.transpose() * unbiased
        ols = self._weighted * (self._ols_inverse * arithmetic.lift(target))
        shares = {k: ols.transpose() * (backend.covariance(k) * ols) for k in self.model.components}
        variance = sympy.Add(
            *(arithmetic.write(share[0, 0]) * variance_symbol(k) for k, share in shares.items())
        )
        is_ols = not self._strays(ols)
        if is_ols:
            means = list(map(arithmetic.write, ols.entries()))
            rows = list(map(arithmetic.write, (backend.counts.inverse * ols).entries()))
            least = variance
        elif gls := self._gls.solve(target):
            least, means, rows = gls
        else:
            return Estimator(False, variance, None, None, None)
        weights = (dict(zip(self._cells, values, strict=True)) for values in (means, rows))
        return Estimator(is_ols, variance, least, *weights)

    def _unbiased(self, name: str, function: Function) -> fmpq_mat | None:
        width = len(self._columns)
        if isinstance(function, dict):
            effects = self._effects(name, function)
            function = [effects.pop(column, sympy.S.Zero) for column in self._columns]
            if any(effects.values()):
                return None
        if len(function) != width:
            design = self.backend.design
            names = [x for term in self.model.fixed_terms for x in fixed_columns(design, term)]
            raise OptionError(
                f"The function {name!r} has {len(function)} coefficient(s), but X has {width} "
                f"columns: {listing(['the intercept', *names])}. Give one for each, or map levels "
                "to coefficients."
            )
        wanted = [fmpq(value.p, value.q) for value in function]
        multiples = fmpq_mat([[wanted[pivot] for pivot in self._solver]])
        reached = (multiples * fmpq_mat(list(self._solver.values()))).entries()
        return fmpq_mat(self.layout.size, 1, reached[width:]) if reached[:width] == wanted else None

    def _effects(self, name: str, means: Means) -> dict[Any, sympy.Rational]:
        """The coefficient of each fixed effect, those of empty cells included."""
        effects: dict[Any, sympy.Rational] = defaultdict(lambda: sympy.S.Zero)
        counts = self.layout.counts.tolist()
        centres = [
            values[0] if len(set(values)) == 1 else sum(map(mul, counts, values)) / sum(counts)
            for _, values in self._blocks
        ]
        for levels, value in means.items():
            pairs = zip(self._fixed, levels, strict=True)
            chosen = {f: self._label(name, f, level) for f, level in pairs if level is not None}
            cells = [cell for cell in self._grid if chosen.items() <= cell.items()]
            if not cells:
                raise OptionError(
                    f"In the function {name!r}, the levels {levels!r} cannot occur together, as "
                    "one factor is nested in another. Give a level under its own parent."
                )
            share = value / len(cells)
            for cell in cells:
                for j, (factors, _) in enumerate(self._blocks):
                    effects[j, tuple(cell[factor] for factor in factors)] += share * centres[j]
        return effects

    def _label(self, name: str, factor: str, level: Any) -> Any:
        labels = list(self.layout.labels[self.layout.factors.index(factor)])
        spelled = {str(label): label for label in labels}
        if level in labels or str(level) in spelled:
            return level if level in labels else spelled[str(level)]
        raise OptionError(
            f"In the function {name!r}, {level!r} is no level of {factor}. "
            + suggestion(str(level), spelled)
        )

    @cached_property
    def _ols_inverse(self) -> Any:
        return (self.backend.arithmetic.lift(self._basis.transpose()) * self._weighted).inv()
