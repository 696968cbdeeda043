"""Nested designs with any numbers of groups and any counts, to any depth.

The projectors ``P_0, P_1, ...`` on the mean and on each stage's groups form a chain, so a span is a
set of *layers* ``P_d - P_(d-1)``. A stage's ``V_k`` lies within ``P_k``, which makes
``tr(P_d V_k)`` the number of rows for ``d >= k``. Above that, it is the sum, over the groups of
stage d, of their subgroups' squared sizes over their own size.

Each layer's df and traces are the variables of the arithmetic, and become sums only when written.
An identity that the chain does not prove is refuted on one small layout.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain, count, islice, product
from typing import Any, TypeAlias

import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, Rationals
from derive.algebra.effects import deviation, index_letters
from derive.algebra.exact import ExactBackend
from derive.algebra.symbolic import SymbolicBackend, Witness
from derive.display.formulas import AVERAGED, SAMPLE_MEAN, in_text
from derive.errors import LimitError, ModelError, OptionError, listing
from derive.model.design import Design
from derive.model.layout import layout_from_mapping
from derive.model.terms import RESIDUAL, Model, Term, factor_named
from derive.options import SSType
from derive.theory.forms import COUNTS, INTERCEPT, forms_of

Layers: TypeAlias = frozenset[int]


class _Unknown(sympy.Dummy):
    """A positive value that is not worked out."""


@dataclass(frozen=True)
class Step:
    """A form. If `smaller` has a gap, as for Type III, only its ranks are those of its layers."""

    larger: Layers
    smaller: Layers

    @property
    def layers(self) -> Layers:
        return self.larger - self.smaller

    @property
    def is_sequential(self) -> bool:
        return max(self.smaller) < len(self.smaller)


class NestedBackend(SymbolicBackend):
    """`stages` are the factors from the outermost in. `names` has a letter for the number of
    levels of each, and a last one for the counts. Indices run from 0, as NumPy's do."""

    arithmetic: Functions

    def __init__(self, model: Model, stages: Sequence[str], names: Sequence[str]) -> None:
        self.stages, self.depth, self.names = stages, len(stages), names
        self.indices = list(islice(index_letters(map(sympy.Symbol, names)), self.depth + 1))
        self.sizes = [sympy.Symbol(names[0])] + [
            sympy.IndexedBase(name)[tuple(self.indices[:stage])]
            for stage, name in enumerate(names[1:], start=1)
        ]
        self.rows, self._is_unknown = self.size(0), cache(self._holds_unknown)
        every = range(1, self.depth + 1)
        self._df = {d: sympy.Dummy(f"q{d}") for d in every}
        self._traces = {(d, k): sympy.Dummy(f"t{d}_{k}") for k in every for d in range(1, k + 1)}
        self._spelled = {sympy.Dummy("N"): self.rows}
        self._spelled |= {x: self.groups(d) - self.groups(d - 1) for d, x in self._df.items()}
        self._spelled |= {
            x: self.projected(d, k) - self.projected(d - 1, k) for (d, k), x in self._traces.items()
        }
        forms = forms_of(model, None)
        values: dict[str, Any] = {COUNTS.name: None, INTERCEPT.name: frozenset([0])}
        values |= {z.name: frozenset(range(len(t.factors) + 1)) for t, z in forms.incidence.items()}
        super().__init__(forms, Functions(self._spelled), values)
        self._learn_sums()
        self.notes = self._notes()

    def over(self, summand: sympy.Expr, outer: int, inner: int) -> sympy.Expr:
        """Return the sum over the groups of stage `inner` within one of stage `outer`."""
        limits = [(self.indices[d], 0, self.sizes[d] - 1) for d in range(outer, inner)]
        return sympy.Sum(summand, *limits[::-1]) if limits else summand

    def size(self, stage: int) -> sympy.Expr:
        """Return the rows in one group of a stage."""
        return self.over(self.sizes[-1], stage, self.depth)

    def groups(self, stage: int) -> sympy.Expr:
        return self.over(self.sizes[stage - 1], 0, stage - 1) if stage else sympy.S.One

    def projected(self, stage: int, component: int) -> sympy.Expr:
        """Return ``tr(P_d V_k)``."""
        if stage >= component:
            return self.rows
        squares = self.over(self.size(component) ** 2, stage, component)
        return self.over(squares / self.size(stage), 0, stage)

    def _learn_sums(self) -> None:
        """Teach the arithmetic to read each sum in its own variables."""
        field, total = self.arithmetic.field, next(iter(self._spelled))
        field.known[self.rows] = field.read(total)
        for k in self._df:
            field.known[self.groups(k)] = field.read(1 + sum(self._df[d] for d in range(1, k + 1)))
            for d in range(k):
                rest = total - sum(self._traces[e, k] for e in range(d + 1, k + 1))
                written = self.projected(d, k) * (1 if d else self.rows)
                field.known[written] = field.read(rest * (1 if d else total))

    def _notes(self) -> tuple[str, ...]:
        sizes = [
            f"{in_text(size)} levels of {factor}"
            for size, factor in zip(self.sizes, self.stages, strict=False)
        ]
        return (
            f"There are {listing(sizes, most=self.depth)}, each within its parent, and "
            f"{in_text(self.sizes[-1])} rows in a cell. A dot marks an index that is summed"
            + "; in a mean, with the counts as weights" * bool(self.forms.model.fixed_terms)
            + ". Every line is taken to have some df.",
        )

    def _holds_unknown(self, value: sympy.Basic) -> bool:
        """Return whether a value holds an `_Unknown`. `has` would walk each long sum many times."""
        return isinstance(value, _Unknown) or any(map(self._is_unknown, value.args))

    def difference(self, left: Any, right: Any) -> sympy.Expr:
        if self._is_unknown(sympy.S(left - right)):
            return left - right
        try:
            return super().difference(left, right).xreplace(self._spelled)
        except LimitError:
            raise LimitError(
                f"The estimators of {self.depth} nested stages are too long to write out, as they "
                "double with each stage. Use fewer stages, or give a layout."
            ) from None

    def identity(self) -> Layers:
        return frozenset(range(self.depth + 1))

    def span(self, *blocks: Layers) -> Layers:
        return frozenset().union(*blocks)

    def beyond(self, finer: Layers, span: Layers) -> Layers:
        return finer - span

    def reduction(self, weights: None, larger: Layers, smaller: Layers) -> Step:
        return Step(larger, smaller)

    @property
    def within_df(self) -> sympy.Expr:
        return self.rows - self.groups(self.depth)

    def rank(self, expr: MatrixExpr) -> sympy.Expr:
        value = self.evaluate(expr)
        layers = value.layers if isinstance(value, Step) else value
        return sympy.Add(*(self._spelled[self._df[d]] if d else 1 for d in layers))

    def stage_of(self, term: str) -> int:
        return len(self.forms.model.term(term).factors)

    def _reached(self, form: MatrixExpr, term: str) -> list[int]:
        return [d for d in self.evaluate(form).layers if d <= self.stage_of(term)]

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        """Return ``tr(A V_k)``. For a Type III form it is only a name, since a plan needs to know
        no more than that it is not 0."""
        if component == RESIDUAL:
            return self.rank(form)
        layers, stage = self._reached(form, component), self.stage_of(component)
        if layers and not self.evaluate(form).is_sequential:
            return _Unknown("trace")
        return sympy.Add(*(self._spelled[self._traces[d, stage]] for d in layers))

    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        """Return ``tr(A V_j B V_k)`` for sequential forms, whose layers are ``P_d - P_(d-1)``."""
        last = self.depth + 1
        stages = sorted(last if name == RESIDUAL else self.stage_of(name) for name in (j, k))
        layers = product(self.evaluate(form).layers, self.evaluate(other).layers)
        return sympy.Add(
            *(
                (-1) ** (a + b) * self._projected_twice(*sorted((d - a, e - b)), *stages)
                for d, e in layers
                for a, b in product((0, 1), repeat=2)
                if max(d, e) <= stages[0]
            )
        )

    def _projected_twice(self, outer: int, inner: int, j: int, k: int) -> sympy.Expr:
        """Return ``tr(P_d V_j P_e V_k)`` for stages ``d <= e <= j <= k``. The rows are the last.

        It adds up, over the groups of stage e, the product of two sums of their subgroups' squared
        sizes, over their own size and that of their group of stage d.
        """

        def squares(stage: int) -> sympy.Expr:
            is_error = stage > self.depth
            return self.size(inner) if is_error else self.over(self.size(stage) ** 2, inner, stage)

        if j > self.depth:
            return self.groups(outer)
        own = self.over(squares(j) * squares(k) / self.size(inner), outer, inner)
        return self.over(own / self.size(outer), 0, outer)

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return bool(self._reached(form, term.name))

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        return component == RESIDUAL or not self._reached(form, component)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        if component == RESIDUAL:
            return bool(self.evaluate(form).layers.isdisjoint(self.evaluate(other).layers))
        return not (self._reached(form, component) and self._reached(other, component))

    @cached_property
    def _example(self) -> tuple[dict[tuple[int, ...], int], ExactBackend]:
        """A layout in which the first group of each stage has three unequal subgroups."""
        model, cells = self.forms.model, [(0,) * self.depth]
        for stage in reversed(range(self.depth)):
            cells += [tuple(j * (d == stage) for d in range(self.depth)) for j in (1, 2)]
        counts = {cell: index for index, cell in enumerate(cells, start=1)}
        layout = layout_from_mapping(counts, self.stages)
        return counts, ExactBackend(Design(model, layout, ()), Rationals())

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        counts, example = self._example
        names = (f"{self.names[-1]}[{','.join(map(str, cell))}]" for cell in counts)
        at = tuple(zip(map(sympy.Symbol, names), counts.values(), strict=True))
        return replace(example.witness(form, other, component), at=at)

    def complete_df(self, term: Term) -> sympy.Expr:
        fixed = self.forms.model.fixed_terms
        null = self.forms.marginal_null(term)
        return self.difference(self.rank(self.forms.span(fixed)), self.rank(null))

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        return self._example[1].covariance_signatures(components)

    def squares(self, stage: int, stages: int, *mean: Any) -> sympy.Expr:
        """Return a layer's sum of squares, in means that have an index for so many `stages`."""
        index = dict(zip([*self.stages, ""][:stages], self.indices, strict=False))
        contrast = deviation(self.forms.model, index, frozenset(self.stages[:stage]), *mean)
        return self.over(self.size(stage) * contrast**2, 0, stage)

    def within_squares(self) -> sympy.Expr:
        """Return the residual sum of squares."""
        mean = SAMPLE_MEAN(*self.indices[:-1], AVERAGED)
        return self.over((SAMPLE_MEAN(*self.indices) - mean) ** 2, 0, self.depth + 1)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr:
        deepest = max(len(term.factors) for term in self.forms.model.fixed_terms)
        layers = (d for d in self.evaluate(form).layers if d <= deepest)
        return sympy.Add(*(self.squares(d, deepest) / self.rank(form) for d in layers))


def unbalanced_nesting(model: Model, levels: Any, replicates: Any, ss: SSType) -> NestedBackend:
    """Return the backend of a nest. `levels` and `replicates` only choose the letters."""
    stages: list[str] = []
    for term in sorted(model.terms, key=lambda term: len(term.factors)):
        if len(term.factors) != len(stages) + 1 or not set(stages) < set(term.factors):
            raise ModelError(
                "design='unbalanced' needs each factor nested in the one before, as in "
                "'(1|A/B/C)'. For crossed factors, give a layout, whose counts may be symbols."
            )
        stages += set(term.factors).difference(stages)
    if ss == "unweighted" or (ss == 3 and len(stages) > 1):
        raise OptionError(
            "design='unbalanced' derives the sequential sums of squares. Add ss=1 (--ss 1), or "
            "give a layout for another type."
        )
    if not isinstance(levels, Mapping | None):
        raise OptionError(f"levels maps a factor to a letter, as {{{stages[0]!r}: 'a'}}.")
    chosen = {factor_named(stages, name, "levels"): size for name, size in (levels or {}).items()}
    given = [_letter(size) for size in (*map(chosen.get, stages), replicates)]
    given[-1] = given[-1] or ("n" if "n" not in given else None)
    letters = chain("abcdefgh", (f"a{number}" for number in count(9)))
    names = [name or next(x for x in letters if x not in given) for name in given]
    if len(set(names)) < len(names):
        raise OptionError("Each stage's sizes need a letter of their own. Change one.")
    return NestedBackend(model, stages, names)


def _letter(size: Any) -> str | None:
    name = size.name if isinstance(size, sympy.Symbol) else size
    if name is None or (isinstance(name, str) and name.isidentifier()):
        return name
    raise OptionError(
        f"With design='unbalanced' every size may vary, so it takes a name; got {size!r}. Put "
        "the counts in afterwards with derive.lambdify, or give a layout."
    )
