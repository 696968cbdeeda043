"""The BLUE in balanced incomplete blocks, and in a nest with any counts."""

import sympy

from derive.algebra.arithmetic import Functions
from derive.algebra.families.blocks import BlocksBackend
from derive.algebra.families.nested import NestedBackend
from derive.calls.best_linear.functions import (
    Estimator,
    Function,
    Levels,
    fixed_factors,
    level_means,
    means_only,
    numbered_level,
)
from derive.display.formulas import in_text, variance_symbol
from derive.errors import OptionError
from derive.model.terms import RESIDUAL

_UNEQUAL = "OLS does not equal GLS for every function: "


class BlocksFit:
    """A contrast of the treatments lies in one plane of James's algebra, with a share between the
    blocks and the rest within them. V has one eigenvalue on each part, and the BLUE weighs the
    parts by their reciprocals. That is the recovery of information between blocks (Yates, 1940).
    Fixed blocks leave only the part within."""

    def __init__(self, backend: BlocksBackend) -> None:
        self.backend, self.model = backend, backend.forms.model
        self.factors, self._fixed = self.model.factors, fixed_factors(self.model)
        variances = {name: variance_symbol(name) for name in self.model.components}
        (_, _, k, n), self._r = backend.sizes, backend.replication
        plots = (variances[term.name] for term in self.model.terms if len(term.factors) > 1)
        self._within = variances[RESIDUAL] / n + sum(plots)
        self._between = self._within + k * variances.get(backend.block, 0)
        self._overall = self._between + self._r * variances.get(backend.treatment, 0)
        typical = backend.typical | dict.fromkeys(variances.values(), 1)
        self._arithmetic = Functions(typical, typical)
        self.ols_equals_gls = len(self._fixed) != 1
        self.notes = [
            "OLS equals GLS for every estimable function: V maps the span of X into itself."
            if self.ols_equals_gls
            else _UNEQUAL + "the levels of the random factor hold information on the fixed one.",
            f"A dot stands for every level of its factor, and 'with 1' for each {backend.block} "
            f"that holds level 1 of {backend.treatment}. A plot's weights add up.",
        ]

    def default_functions(self) -> dict[str, Function]:
        treatment = self.backend.treatment
        if treatment not in self._fixed:
            return level_means(self.model, [])
        self.notes.append(f"The first two levels of {treatment} stand for any.")
        first, second = (tuple(j if f == treatment else None for f in self._fixed) for j in (1, 2))
        difference: Function = {first: sympy.S.One, second: -sympy.S.One}
        return level_means(self.model, [{treatment: 1}]) | {"1 - 2": difference}

    def estimator(self, name: str, function: Function) -> Estimator:
        backend, (v, b, k, n), r = self.backend, self.backend.sizes, self._r
        total, own = sympy.S.Zero, {}
        for levels, value in means_only(name, function).items():
            chosen, total = dict(zip(self._fixed, levels, strict=True)), total + value
            if chosen.get(backend.block) is not None:
                raise OptionError(
                    f"The function {name!r} names a level of {backend.block}, so it depends on "
                    "which design is used. Give None for that level, or give a layout."
                )
            if (level := chosen.get(backend.treatment)) is not None:
                own[numbered_level(name, backend.treatment, level, v)] = value
        centre = sum(own.values(), sympy.S.Zero) / v
        length = sympy.cancel(sum(value**2 for value in own.values()) - v * centre**2)
        within, between = 1 / self._within, 0 if backend.block in self._fixed else 1 / self._between
        information = r * ((1 - backend.share) * within + backend.share * between)
        direct, recovered = within / information, (between - within) / information
        weights = {self._key(level, None): direct * value for level, value in own.items()}
        weights |= {self._key(None, f"with {j}"): recovered * value / k for j, value in own.items()}
        weights[None, None] = total / (b * k) - (direct + recovered) * centre
        of_mean = total**2 * self._overall / (b * k)
        variance = ols = self._tidy(of_mean) + self._tidy(length / information)
        if not (is_ols := length == 0 or between == 0):
            mixed = (1 - backend.share) * self._within + backend.share * self._between
            ols = self._tidy(of_mean) + self._tidy(length * mixed / r)
        weights = weights if length != 0 else {(None, None): total / (b * k)}
        means = {key: tidy for key, weight in weights.items() if (tidy := self._tidy(weight))}
        return Estimator(is_ols, ols, variance, means, {key: w / n for key, w in means.items()})

    def _key(self, treatment: int | None, block: str | None) -> Levels:
        return tuple(
            block if factor == self.backend.block else treatment for factor in self.factors
        )

    def _tidy(self, value: sympy.Expr) -> sympy.Expr:
        return self._arithmetic.write(self._arithmetic.read(value))


class NestFit:
    """From the cells outward, a group's mean is estimated by those of its subgroups, each weighted
    by the reciprocal of its variance about that mean. The fixed stages must be the outermost."""

    def __init__(self, backend: NestedBackend) -> None:
        self.backend, self.model = backend, backend.forms.model
        self.factors, self._fixed = tuple(backend.stages), len(self.model.fixed_terms)
        if len(fixed_factors(self.model)) > self._fixed:
            raise OptionError("blue needs the fixed stages of a nest to be the outermost ones.")
        self._variances = {len(t.factors): variance_symbol(t.name) for t in self.model.random_terms}
        self.ols_equals_gls = not self._variances
        self.notes = [
            "OLS equals GLS for every estimable function, as the nest has no random stage."
            if self.ols_equals_gls
            else _UNEQUAL + "unequal groups have means of unequal variance.",
            "A letter in a cell stands for any level. Indices count from 0, and levels from 1.",
        ]

    def default_functions(self) -> dict[str, Function]:
        letters = dict(zip(self.factors, self.backend.indices[: self._fixed], strict=False))
        return level_means(self.model, [letters])

    def _precision(self, stage: int) -> sympy.Expr:
        """Return one over the variance of the BLUE of a group's own mean, given its effect."""
        if stage == self.backend.depth:
            return self.backend.sizes[-1] / variance_symbol(RESIDUAL)
        return self.backend.over(self._weight(stage + 1), stage, stage + 1)

    def _weight(self, stage: int) -> sympy.Expr:
        return 1 / (self._variances[stage] + 1 / self._precision(stage))

    def estimator(self, name: str, function: Function) -> Estimator:
        backend, top = self.backend, self._fixed
        shares = (
            self._weight(d) / self._precision(d - 1) for d in range(top + 1, backend.depth + 1)
        )
        parts = (x * backend.over(backend.size(d) ** 2, top, d) for d, x in self._variances.items())
        rows = backend.size(top)
        one = sympy.Tuple(
            sympy.Add(*parts) / rows**2 + variance_symbol(RESIDUAL) / rows,
            1 / self._precision(top),
            sympy.Mul(*shares),
            backend.sizes[-1],
        )
        ols, least, means, each = sympy.S.Zero, sympy.S.Zero, {}, {}
        for given, value in means_only(name, function).items():
            named = dict(zip(fixed_factors(self.model), given, strict=True))
            levels, at = [named[factor] for factor in self.factors[:top]], {}
            for factor, level, index, size in zip(
                self.factors, levels, backend.indices, backend.sizes, strict=False
            ):
                at[index] = (
                    level if level == index else numbered_level(name, factor, level, size) - 1
                )
            plain, best, weight, count = one.xreplace(at)
            ols, least = ols + value**2 * plain, least + value**2 * best
            key = (*levels, *map(in_text, backend.indices[top : backend.depth]))
            means[key], each[key] = value * weight, value * weight / count
        return Estimator(self.ols_equals_gls, ols, least, means, each)
