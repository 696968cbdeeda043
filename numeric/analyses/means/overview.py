"""The comparisons that a reader would ask for, when all that is given is the model.

A factor has all its pairs, or its second level less its first. An interaction has the factor with
the fewest levels compared in each level of the others, as treatments are at each visit.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from derive.errors import OptionError
from derive.model.design import Design
from derive.model.terms import Term
from numeric.analyses.means.comparisons import compare
from numeric.analyses.means.contrast_errors import fit_on_demand
from numeric.analyses.means.effects import Effect, term_effects
from numeric.analyses.means.result import Contrasts
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.likelihood.mixed_model import Method
from numeric.memo import remembered

_MOST_VALUES = 8
"""A covariate with more values is shown at a few round ones."""


class Overview:
    """The fixed terms of one analysis. All their approximate lines share one REML fit."""

    def __init__(
        self, design: Design, cells: Cells, level: float, df: Method, information: Any = None
    ) -> None:
        self.design, self.cells, self.level, self.df = design, cells, level, df
        self._fit = fit_on_demand(design, cells, information)

    @property
    def outermost(self) -> list[Term]:
        """The fixed terms with factors that are part of no other such term, the highest first."""
        terms = [term for term in self.design.model.fixed_terms if term.factors]
        terms = [term for term in terms if not term.covariates or self._column(term)]
        terms.sort(key=lambda term: -len(term.factors + term.covariates))
        return [term for term in terms if not any(is_part(term, other) for other in terms)]

    @remembered
    def comparison(self, term: Term) -> Contrasts:
        """Return the means or slopes of a term with factors. Curves are compared by `means`."""
        return self.means(term) if self._is_curved(term) else self._compare(term, term.covariates)

    @remembered
    def means(self, term: Term) -> Contrasts:
        """Return the means of a term with factors; for ``A:x``, at several values of x."""
        if not term.covariates:
            return self.comparison(term)
        if (column := self._column(term)) is None:
            raise OptionError(
                f"The means of {term.name} need values of its covariates. Give them to contrasts, "
                "in at."
            )
        return self._compare(term, (), at={column: _shown_values(self.cells, column).tolist()})

    def effects(self, term: Term) -> dict[str, Effect]:
        """Return what `term_effects` gives for a term: for one with no factors, its slope."""
        data = self.cells.means[:, None], self.cells.within[:, None]
        found = term_effects(self.design, [term], *data, self.level, self.df, self._fit)
        return found.get(term.name, {})

    def _is_curved(self, term: Term) -> bool:
        expressions = self.design.model.covariates.expressions
        return any(each.width > 1 for each in expressions if each.name in term.covariates)

    def _column(self, term: Term) -> str | None:
        """Return the one column that a term's covariates are made of, if its values are known and
        no covariate mixes it with another."""
        every = self.design.model.covariates.expressions
        own = {name for each in every if each.name in term.covariates for name in each.columns}
        if len(own) != 1 or any(own < set(each.columns) for each in every):
            return None
        return (
            name
            if (name := own.pop()) in (*self.cells.columns, *self.cells.layout.centres)
            else None
        )

    def _compare(self, term: Term, covariates: tuple[str, ...], **options: Any) -> Contrasts:
        model, layout = self.design.model, self.design.layout

        def rank(factor: str) -> tuple[bool, int]:
            return factor == model.errors.occasion, layout.grouping([factor]).size

        factor = min(model.crossed(term), key=rank)
        alike = [each for each in model.fixed_terms if each.covariates == covariates]
        own = (each for each in alike if model.crossed(each) == (factor,))
        whole = (each for each in alike if each.factors == term.factors)
        compared = next(own, None) or next(whole, None)
        if compared is None:
            raise OptionError(f"The model has {term.name} without its factors' own term.")
        within = [each for each in term.factors if each not in model.crossed(compared)]
        options |= {"within": within, "level": self.level, "df": self.df, "guaranteed": False}
        given = model.formula, self.design, self.cells, compared.name, self._fit
        if len(labels := layout.labels[layout.factors.index(factor)]) == 2:
            with suppress(OptionError):
                return compare(*given, control=labels[0], **options)
        return compare(*given, **options)


def is_part(term: Term, other: Term) -> bool:
    """Whether `other` has all of a term's factors and covariates, and more."""
    own, others = ({*each.factors, *each.covariates} for each in (term, other))
    return own < others


def _shown_values(cells: Cells, column: str) -> Floats:
    seen = cells.columns[column] if column in cells.columns else cells.layout.extremes(column)
    if len(values := np.unique(seen)) <= _MOST_VALUES:
        return values
    steps = 10.0 ** np.floor(np.log10(np.ptp(values) / _MOST_VALUES)) * np.array([1, 2, 5, 10])
    step = steps[np.ptp(values) / steps < _MOST_VALUES][0]
    return np.arange(np.ceil(values[0] / step), np.floor(values[-1] / step) + 1) * step
