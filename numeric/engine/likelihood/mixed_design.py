"""A mixed model on a layout, before any response: its equations, parameters and hypotheses."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from derive.errors import DataError
from derive.model.averaging import fixed_factors
from derive.model.design import Design
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.engine.compiled import CompiledBackend
from numeric.engine.covariance.arrangement import arrangement_of, fixed_design
from numeric.engine.likelihood.identification import identify


class Hypothesis(NamedTuple):
    """``functions @ b = 0`` for the working coefficients b.

    It is `marginal` unless empty cells make it compare other means than the marginal ones.
    `confounded` names the terms that leave it fewer df than it has beside its own margins.
    """

    functions: Floats
    marginal: bool
    confounded: tuple[str, ...]


class MixedDesign:
    """All that the fits of several responses can share, in any number of threads."""

    def __init__(self, design: Design) -> None:
        self.design, self.arrangement = design, arrangement_of(design, absorb_fixed=False)
        self.coding = self.arrangement.fixed
        if self.arrangement.contrasts_df < 1:
            raise DataError(
                f"The fixed terms have as many effects as there are rows ({design.layout.rows:,}), "
                "which leaves nothing to estimate a variance from. Drop the highest interaction."
            )
        self.identification = identify(self.arrangement)

    def hypothesis(self, term: Term) -> Hypothesis:
        """Return the Type III hypothesis of a fixed term, as `Forms.hypothesis` defines it."""
        return self._hypotheses[term.name]

    @cached_property
    def _hypotheses(self) -> dict[str, Hypothesis]:
        design, coding, columns = fixed_design(self.design), self.coding, self.coding.columns
        terms = design.model.terms
        if not any(term.covariates for term in terms):
            # The hypotheses need only one cell for each combination of the fixed factors.
            groups = design.layout.grouping(fixed_factors(design.model))
            design = replace(design, layout=design.layout.merged(groups))
            columns = columns[groups.members]
        backend = CompiledBackend(design)
        functions = {term: self._functions(backend, columns, term) for term in terms}
        confounded = {term: coding.confounded(term, len(functions[term])) for term in terms}

        # A level in which a covariate is constant is an empty cell to that covariate.
        lack_slopes = [
            term
            for term in terms
            for other in coding.terms
            if other.covariates != term.covariates
            and (coding.spans_part_of(term, other) or coding.spans_part_of(other, term))
        ]
        gappy = {term for term in terms if any(finer.contains(term) for finer in lack_slopes)}
        gappy |= backend.forms.averaging.gappy
        return {
            term.name: Hypothesis(
                functions[term],
                term not in gappy or not len(functions[term]),
                tuple(other.name for other in confounded[term]),
            )
            for term in terms
        }

    def _functions(self, backend: CompiledBackend, columns: Any, term: Term) -> Floats:
        """Return the rows of a term's hypothesis.

        Satterthwaite's df for several functions depend on which basis of them is taken, up to a
        rotation. This is lmerTest's: orthonormal in the term's own coefficients, or for a model's
        only term, sequential contrasts.
        """
        coding = self.coding
        is_slope = not term.factors and len(coding.indices[term]) == len(coding.rows(term)) == 1
        if is_slope and not any(
            other.contains(term) or coding.spans_part_of(term, other)
            for other in coding.terms
            if other != term
        ):
            return coding.coefficients[coding.rows(term)]  # A lone slope needs no pass over cells.
        form = backend.evaluate(backend.forms.hypothesis(term))
        if not form.space.rank:
            return np.zeros((0, len(coding.kept)))
        functions = (columns.T @ backend.contrasts(form)).T
        on_own = functions @ coding.written[:, coding.kept[coding.rows(term)]]
        if len(coding.terms) == 2 and self.design.model.intercept:
            axes, triangle = np.linalg.qr(on_own)
            return axes.T @ functions / triangle.diagonal()[:, None]
        axes, sizes, _ = np.linalg.svd(on_own, full_matrices=False)
        return axes.T @ functions / sizes[:, None]
