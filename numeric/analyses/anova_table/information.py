"""A warning where the exact test of a fixed term leaves much of the information unused.

That happens where the calibrated Kenward-Roger test is out of reach. The efficiency is taken at the
REML estimates, beside generalized least squares.
"""

from collections.abc import Iterator

import numpy as np

from derive.display.printout import p_value
from derive.errors import listing
from derive.theory.information import MOST_DF, efficiency, tests_marginal_means
from numeric.engine.kernel import Kernel
from numeric.engine.methods import TermTest
from numeric.engine.responses import Responses

ENOUGH = 0.8
"""A test with this efficiency, or more, gets no remark."""

_EVEN = 0.97
"""A numerator so near to least squares weighs units alike, and is efficient at any variances."""


def information_warnings(kernel: Kernel, responses: Responses) -> Iterator[str]:
    """Yield one warning, if any test falls short, with the approximate p of each such term."""
    losses = []
    for test in kernel.recommended.values():
        if not _may_lose(kernel, test) or (fit := responses.fits()[0]) is None:
            continue
        if (weights := test.estimator(fit.times)) is None:
            continue
        share = efficiency(weights.T @ fit.times(weights), fit.least_covariance(weights.T))
        if share < ENOUGH:
            usual = fit.test(test.term)
            beside = f" (approximate p: {p_value(usual.p).text})" if usual else ""
            losses.append(f"{share:.0%} for {test.term.name}{beside}")
    if losses:
        yield (
            f"An exact test uses only part of the information in these data: "
            f"{listing(losses, 12)}. Weights that follow the estimated variances would use the "
            "rest. The approximate p is Kenward and Roger's, from fit (exactf fit)."
        )


def _may_lose(kernel: Kernel, test: TermTest) -> bool:
    """Return False where the layout alone shows the test to be efficient, which spares a fit."""
    plan, backend, model = test.plan, test.backend, kernel.design.model
    if plan.term.random or not plan.exact or plan.efficient or plan.df1 > MOST_DF:
        return False
    if not tests_marginal_means(kernel.table, plan):
        return False
    if model.correlated or (model.errors.has_parameters and test.numerators):
        return True
    if not (model.random_terms and test.numerators):
        return False
    if len(test.numerators) > 1:
        return True
    whitened = (
        backend.contrasts(test.numerators[0]) / np.sqrt(kernel.design.layout.precisions)[:, None]
    )
    fixed = backend.operators.space(backend.evaluate(backend.forms.span(model.fixed_terms)))
    inside = fixed.project(whitened)
    share = efficiency(whitened.T @ whitened, inside.T @ inside)
    return share < (_EVEN if plan.df2 is None else ENOUGH)
