"""How much of the information on a fixed term its exact test leaves unused.

An exact test cannot weigh the data by estimated variances, as generalized least squares does. Most
often it projects out random blocks, and with them whatever the block totals say of the treatments.
"""

from collections.abc import Iterator

import numpy as np

from derive.errors import listing
from numeric.engine.kernel import Kernel
from numeric.engine.methods import TermTest
from numeric.engine.responses import Responses

ENOUGH = 0.8
"""A test with this efficiency, or more, gets no remark."""

_MOST_DF = 500


def information_warnings(kernel: Kernel, responses: Responses) -> Iterator[str]:
    tests = [test for test in kernel.recommended.values() if not test.term.random]
    shares = {test.term.name: _efficiency(kernel, responses, test) for test in tests}
    if low := [f"{share:.0%} for {name}" for name, share in shares.items() if share < ENOUGH]:
        yield (
            f"An exact test uses only part of the information in these data: {listing(low, 8)}. "
            "The rest lies between the levels of random terms. fit (exactf fit) recovers it, with "
            "tests that are approximate but may find more."
        )


def _efficiency(kernel: Kernel, responses: Responses, test: TermTest) -> float:
    """At the REML variances; or 1 if the test would do well enough with none but the error's."""
    backend, plan, numerators = kernel.backend, test.plan, test.numerators
    marginal = kernel.ss == 3 or not plan.from_table
    if not (numerators and marginal and kernel.design.model.random_terms) or plan.df1 > _MOST_DF:
        return 1
    weights = np.hstack([backend.contrasts(form) for form in numerators])
    errors = weights / np.sqrt(kernel.design.layout.precisions)[:, None]
    fixed = backend.evaluate(backend.forms.span(kernel.design.model.fixed_terms))
    inside = backend.operators.space(fixed).project(errors)
    plain = np.trace(np.linalg.solve(errors.T @ errors, inside.T @ inside)) / plan.df1
    if plain >= ENOUGH or (fit := responses.fits()[0]) is None:
        return 1
    return fit.efficiency(weights.T)
