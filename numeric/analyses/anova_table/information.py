"""How much of the information on a fixed term its exact test leaves unused.

An exact test cannot weigh the data by estimated variances, as generalized least squares does. Most
often it projects out random blocks, and with them whatever the block totals say of the treatments.
"""

from collections.abc import Iterator

import numpy as np

from derive.errors import listing
from derive.theory.plan import Plan
from numeric.engine.outcome import Outcome

ENOUGH = 0.8
"""A test with this efficiency, or more, gets no remark."""

_MOST_DF = 500


def information_warnings(outcome: Outcome) -> Iterator[str]:
    kernel = outcome.kernel
    plans = [plan for plan in kernel.recommended.values() if not plan.term.random]
    shares = {plan.term.name: _efficiency(outcome, plan) for plan in plans}
    if low := [f"{share:.0%} for {name}" for name, share in shares.items() if share < ENOUGH]:
        yield (
            f"An exact test uses only part of the information in these data: {listing(low, 8)}. "
            "The rest lies between the levels of random terms. fit (exactf fit) recovers it, with "
            "tests that are approximate but may find more."
        )


def _efficiency(outcome: Outcome, plan: Plan) -> float:
    """At the REML variances; or 1 if the test would do well enough with none but the error's."""
    kernel, backend = outcome.kernel, outcome.kernel.backend
    numerators = kernel.numerators(plan)
    marginal = kernel.ss == 3 or plan.method != "ratio"
    if not (numerators and marginal and kernel.design.model.random_terms) or plan.df1 > _MOST_DF:
        return 1
    weights = np.hstack([backend.contrasts(form) for form in numerators])
    errors = weights / np.sqrt(kernel.design.layout.precisions)[:, None]
    fixed = backend.evaluate(backend.forms.span(kernel.design.model.fixed_terms))
    inside = backend.operators.space(fixed).project(errors)
    plain = np.trace(np.linalg.solve(errors.T @ errors, inside.T @ inside)) / plan.df1
    if plain >= ENOUGH or (fit := outcome.fits[0]) is None:
        return 1
    return fit.efficiency(weights.T)
