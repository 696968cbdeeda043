"""The BLUE on a given layout, as weights on the cell means.

Rows of one cell are exchangeable, so they share its weight. With ``B`` a basis of the span of X,
and ``c`` any unbiased weights, the GLS weights are ``V^-1 B (B' V^-1 B)^-1 B'c``. They are the OLS
weights ``w`` exactly when every ``V_k w`` lies in that span, which needs no inverse of V. OLS is
the BLUE when the components are zero, so no other weights can be free of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import mul
from typing import Any

import sympy
from flint import fmpq, fmpq_mat

from derive.algebra.arithmetic import Functions, Rationals
from derive.algebra.covariates import Covariate, GivenColumns, columns_of, values_of
from derive.algebra.effects import fixed_columns
from derive.algebra.equations import solved
from derive.algebra.factored import Weights
from derive.algebra.subspaces import Subspace, echelon
from derive.calls.best_linear.cell_model import CellModel
from derive.calls.best_linear.functions import (
    Estimator,
    Function,
    Levels,
    Means,
    finest_fixed,
    fixed_factors,
    level_means,
    within_limit,
)
from derive.calls.best_linear.weighted import WeightedFit
from derive.display.formulas import in_text, variance_symbol
from derive.errors import LimitError, OptionError, listing, suggestion

MAX_FIXED_CELLS = 5_000


class LayoutFit:
    def __init__(self, cells: CellModel) -> None:
        self.cells, self.design = cells, cells.design
        self.model, self.layout = cells.design.model, cells.design.layout
        self.factors, self._fixed = cells.factors, fixed_factors(self.model)
        arithmetic = self._arithmetic = Functions(cells.symbols) if cells.symbols else Rationals()
        self._counts = Weights(arithmetic, list(map(arithmetic.read, self.layout.counts.tolist())))
        self._covariances = {k: arithmetic.matrix(rows) for k, rows in cells.covariances.items()}
        self._X = self._matrix([columns_of(self.design, t) for t in self.model.fixed_terms])
        span = Subspace.of(self._X)
        self._basis, self._contrasts = span.basis, arithmetic.lift(span.contrasts.transpose())
        self._weighted = self._counts.matrix * arithmetic.lift(span.basis)
        self._gls = WeightedFit(cells, span.basis)
        strays = self._strays(self._weighted)
        self.ols_equals_gls = not strays
        self.notes = [self._verdict(strays), *cells.notes]
        if any(term.covariates for term in self.model.fixed_terms):
            self.notes.append("A mean is taken with each covariate's column at its own mean.")

    def _matrix(self, blocks: Sequence[Iterable[Covariate]]) -> fmpq_mat:
        """Return X: any intercept, and these columns of each fixed term."""
        columns: list[Sequence[Any]] = [[1] * self.layout.size] * self.model.intercept
        for term, block in zip(self.model.fixed_terms, blocks, strict=True):
            for column in block:
                is_plain = column.unit == 1 and all(x.is_Rational for x in column.entries)
                if not is_plain or (term.covariates and not self.cells.has_proportions):
                    raise OptionError(
                        f"blue needs numbers for the counts, and fractions for {term.name}. Use "
                        "center(x), raw powers, or rounded values. ems and verify take symbols."
                    )
                columns.append(column.entries)
        return Rationals().matrix(columns).transpose()

    def _strays(self, weights: Any) -> dict[str, Any]:
        """Return, for each component that takes these weights out of X's span, the part outside."""
        parts = {k: self._contrasts * (part * weights) for k, part in self._covariances.items()}
        return {name: part for name, part in parts.items() if part}

    def _verdict(self, strays: dict[str, Any]) -> str:
        if not strays:
            return "OLS equals GLS for every estimable function: V maps the span of X into itself."
        verdict = (
            f"OLS does not equal GLS for every function: the covariance due to {listing(strays)} "
            "takes a column of X out of the span of X."
        )
        arithmetic = self._arithmetic
        if isinstance(arithmetic, Functions):
            entries = [entry for part in strays.values() for entry in part.entries() if entry]
            condition = solved(
                arithmetic, entries, [*self._counts.entries, arithmetic.read(self.cells.copies)]
            )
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
        terms = self.model.fixed_terms
        blocks = [(term.factors, v.entries) for term in terms for v in values_of(self.design, term)]
        return [*[((), [sympy.S.One] * self.layout.size)] * self.model.intercept, *blocks]

    @cached_property
    def _columns(self) -> list[tuple[int, Levels]]:
        """The block and levels of each column of X, the intercept first."""
        blocks = enumerate(self._blocks)
        return [(j, levels) for j, (factors, _) in blocks for levels in self._occupied(factors)]

    @cached_property
    def _effects_given(self) -> list[dict[sympy.Symbol, Covariate]]:
        """By term, the columns of the X that `derive.matrices` shows."""
        return [fixed_columns(self.design, term) for term in self.model.fixed_terms]

    @cached_property
    def _for_means(self) -> "_Unbiased":
        return _Unbiased(self._X)

    @cached_property
    def _for_lists(self) -> "_Unbiased":
        return _Unbiased(self._matrix([columns.values() for columns in self._effects_given]))

    def default_functions(self) -> dict[str, Function]:
        chosen = (
            tuple((factor, cell[factor]) for factor in term.factors)
            for term in finest_fixed(self.model)
            for cell in self._grid
        )
        means = level_means(self.model, [dict(levels) for levels in dict.fromkeys(chosen)])
        return means | (self._coefficients() if isinstance(self.design, GivenColumns) else {})

    def _coefficients(self) -> dict[str, Function]:
        """Return each coefficient of a user's matrix that is no factor; or if that is not
        estimable, its difference from the first."""
        effects = [None, *(effect for columns in self._effects_given for effect in columns)]
        functions: dict[str, Function] = {}
        for term, columns in zip(self.model.fixed_terms, self._effects_given, strict=True):
            first = next(iter(columns))
            for effect in columns if term.covariates else ():
                own = [sympy.Integer(other == effect) for other in effects]
                if len(columns) == 1 or self._for_lists.weights(own) is not None:
                    functions[effect.name] = own
                elif effect != first:
                    own[effects.index(first)] = -sympy.S.One
                    functions[f"{effect.name} - {first.name}"] = own
        return within_limit(functions)

    def estimator(self, name: str, function: Function) -> Estimator | None:
        """Return the BLUE of a function, or None if it is not estimable."""
        unbiased = self._unbiased(name, function)
        if unbiased is None:
            return None
        arithmetic, target = self._arithmetic, self._basis.transpose() * unbiased
        whole = self._weighted * (self._ols_inverse * arithmetic.lift(target))
        ols = whole * (arithmetic.one / arithmetic.read(self.cells.copies))
        shares = {k: whole.transpose() * (part * ols) for k, part in self._covariances.items()}
        variance = sympy.Add(
            *(arithmetic.write(share[0, 0]) * variance_symbol(k) for k, share in shares.items())
        )
        is_ols = not self._strays(ols)
        if is_ols:
            means = list(map(arithmetic.write, ols.entries()))
            rows = list(map(arithmetic.write, (self._counts.inverse * ols).entries()))
            least = variance
        elif gls := self._gls.solve(target):
            least, means, rows = gls
        else:
            return Estimator(False, variance, None, None, None)
        return Estimator(is_ols, variance, least, *self.cells.keyed(means, rows))

    def _unbiased(self, name: str, function: Function) -> fmpq_mat | None:
        if isinstance(function, dict):
            effects = self._effects(name, function)
            function = [effects.pop(column, sympy.S.Zero) for column in self._columns]
            return None if any(effects.values()) else self._for_means.weights(function)
        names = [
            *["the intercept"] * self.model.intercept,
            *(effect for columns in self._effects_given for effect in columns),
        ]
        if len(function) != len(names):
            raise OptionError(
                f"The function {name!r} has {len(function)} coefficient(s), but X has {len(names)} "
                f"columns: {listing(names)}. Give one for each, or map levels to coefficients."
            )
        return self._for_lists.weights(function)

    def _effects(self, name: str, means: Means) -> dict[Any, sympy.Rational]:
        """Return the coefficient of each fixed effect, those of empty cells included."""
        effects: dict[Any, sympy.Rational] = defaultdict(lambda: sympy.S.Zero)
        counts = self.layout.counts.tolist()
        centres = [
            values[0]
            if len(set(values)) == 1
            else sympy.cancel(sum(map(mul, counts, values)) / sum(counts))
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
        return (self._arithmetic.lift(self._basis.transpose()) * self._weighted).inv()


class _Unbiased:
    """Holds the echelon form of ``(X, I)``, in which a row is a function and weights for it."""

    def __init__(self, X: fmpq_mat) -> None:
        cells, self._width = range(X.nrows()), X.ncols()
        rows = [row + [int(cell == j) for j in cells] for cell, row in enumerate(X.tolist())]
        self._rows = {j: row for j, row in echelon(fmpq_mat(rows)).items() if j < self._width}

    def weights(self, function: Sequence[sympy.Rational]) -> fmpq_mat | None:
        """Return unbiased weights for a function of the coefficients, or None if there are none."""
        wanted, width = [fmpq(value.p, value.q) for value in function], self._width
        multiples = fmpq_mat([[wanted[pivot] for pivot in self._rows]])
        reached = (multiples * fmpq_mat(list(self._rows.values()))).entries()
        return fmpq_mat([reached[width:]]).transpose() if reached[:width] == wanted else None
