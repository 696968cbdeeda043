"""Expected mean squares, ``tr(A V) + m' A m`` over df, and the combinations that isolate a part."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

from derive.model.terms import RESIDUAL, Model, Term
from derive.options import SSType
from derive.theory.backend import Backend


@dataclass(frozen=True)
class Expectation:
    """One line of the table. A line with no df has no coefficients.

    `coefficients` holds the non-zero coefficient of each variance component. `fixed` names the
    fixed terms whose effects enter the quadratic ``m' A m``.
    """

    df: Any
    coefficients: Mapping[str, Any]
    fixed: tuple[str, ...]


_Backend = TypeVar("_Backend", bound=Backend, covariant=True)


class MeanSquares(Generic[_Backend]):
    """The expected mean squares of one type of sums of squares, in any backend."""

    def __init__(self, backend: _Backend, ss: SSType) -> None:
        self.backend = backend
        self.ss = ss
        self.model = backend.forms.model
        self._bases: dict[Model, MeanSquares[_Backend]] = {}
        self.forms = backend.forms.sums_of_squares(ss)
        self.lines = {term.name: self._line(term) for term in self.model.terms}
        for name in (RESIDUAL, *backend.forms.error_groups):
            self.lines[name] = self._error_line(name)

    @property
    def type_three(self) -> "MeanSquares":
        return self if self.ss == 3 else self._type_three

    @cached_property
    def _type_three(self) -> "MeanSquares":
        return MeanSquares(self.backend, 3)

    def in_basis(self, model: Model | None) -> "MeanSquares[_Backend]":
        """Return the Type III table of the same model with its correlated effects written as in
        `model`. It is this table if there is no such model, or the backend has no layout."""
        if model is None or model == self.model:
            return self
        if model not in self._bases:
            backend = self.backend.in_basis(model)
            if backend is self.backend:
                return self
            self._bases.setdefault(model, MeanSquares(backend, 3))
        return self._bases[model]

    def _error_line(self, name: str) -> Expectation:
        """Return the residual's line, or a group's. The residual mixes the groups' variances."""
        backend, form, groups = self.backend, self.forms[name], self.backend.forms.error_groups
        df = backend.rank(form) + backend.within_df_of(name)
        if df == 0 or name in groups or not groups:
            return Expectation(df, {name: 1} if df != 0 else {}, ())
        shares = {k: backend.trace(form, k) + backend.within_df_of(k) for k in groups}
        return Expectation(
            df,
            {k: backend.difference(share / df, 0) for k, share in shares.items() if share != 0},
            (),
        )

    def mixes_variances(self, name: str) -> bool:
        """Whether a line pools sums of squares within cells with another group's residual. It is
        then no chi-square, whatever its form on the cell means is."""
        pooled = name == RESIDUAL and len(self.lines[name].coefficients) > 1
        return pooled and self.backend.within_df != 0

    def _line(self, term: Term) -> Expectation:
        form = self.forms[term.name]
        df = self.backend.rank(form)
        if df == 0:
            return Expectation(df, {}, ())
        # Every term outside `reach` is projected out of the form.
        terms = self.model.terms
        if self.ss in (2, 3):
            involved = [other for other in terms if other is term or other.contains(term)]
        else:
            involved = list(terms[terms.index(term) :])
        components = [
            *(other.name for other in involved if other.random),
            *self.backend.forms.error_variances,
        ]
        traces = {name: self.backend.trace(form, name) for name in components}
        # A form that involves a term involves all those that contain it.
        own = not term.random and self.backend.involves(form, term)
        fixed = [other for other in involved if not other.random]
        return Expectation(
            df,
            {name: self.backend.difference(t / df, 0) for name, t in traces.items() if t != 0},
            tuple(
                t.name
                for t in fixed
                if (own and t.contains(term)) or self.backend.involves(form, t)
            ),
        )

    def combination(self, target: Mapping[str, Any], without: str = "") -> dict[str, Any] | None:
        """Weights on the mean squares whose sum has the expectation `target`; None if none do.

        A mean square holds its own component and only later (Type I) or finer (Types II and III)
        ones, so the system is triangular. Mean squares with fixed effects in them are of no use.
        """
        terms = list(self.model.random_terms)
        if self.ss in (2, 3):
            terms.sort(key=lambda term: term.depth)
        forms = self.backend.forms
        matched: dict[str, Any] = dict.fromkeys(forms.components, 0)
        weights: dict[str, Any] = {}
        for name in (*(term.name for term in terms), *forms.error_variances):
            missing = self.backend.difference(target.get(name, 0), matched[name])
            if missing == 0:
                continue
            # A group with no residual of its own may still have a share in the pooled one.
            source = RESIDUAL if name in forms.error_groups and self.lines[name].df == 0 else name
            line = self.lines[source]
            if source in (without, *weights) or line.fixed or name not in line.coefficients:
                return None
            weights[source] = self.backend.difference(missing / line.coefficients[name], 0)
            for component, coefficient in line.coefficients.items():
                added = weights[source] * coefficient
                matched[component] = self.backend.difference(matched[component], -added)
        missed = (self.backend.difference(target.get(k, 0), matched[k]) for k in forms.error_groups)
        return None if any(gap != 0 for gap in missed) else weights

    def denominator(self, term: Term) -> dict[str, Any] | None:
        """The mean squares whose expectation is the term's own under its null hypothesis."""
        line = self.lines[term.name]
        if line.df == 0 or (term.random and (line.fixed or term.name not in line.coefficients)):
            return None
        target = {name: value for name, value in line.coefficients.items() if name != term.name}
        return self.combination(target, without=term.name)

    def estimator(self, component: str) -> dict[str, Any] | None:
        """The unbiased estimator of a component. The error term's includes the error variance."""
        one = self.backend.difference(1, 0)
        error_term = self.backend.forms.error_term
        if error_term is not None and component == error_term.name:
            return self.combination({component: one, RESIDUAL: one})
        return self.combination({component: one})
