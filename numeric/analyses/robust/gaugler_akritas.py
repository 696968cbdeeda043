"""Gaugler and Akritas's (2012) tests of a random main effect in a two-way layout.

The F test assumes normal errors of one variance, and an interaction that is independent of the
main effects. These tests assume none of that. They take a difference of mean squares of the
unweighted cell means, which has mean zero under the null, and pay with a reference distribution
that holds only as the numbers of levels grow.

In the formulas the tested factor has ``b`` levels, the columns, and the other ``a``, the rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from derive.display.printout import Number, Printout, Table, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError, LimitError, listing
from derive.model.design import Design, make_design
from derive.model.terms import Term
from numeric.analyses.robust.scope import other_factor
from numeric.arrays import Floats
from numeric.distributions.chi_square_sum import chi_square_sum_tail
from numeric.inputs import read_model

FEW_LEVELS = 15

MAX_RANDOM_ROWS = 5_000
"""The random test finds all eigenvalues of a matrix with a row for each level."""


@dataclass(frozen=True, repr=False)
class RobustTest(Result):
    """An asymptotic test that the variance of a random main effect is zero.

    `kind` is "mixed" if the other factor is fixed, and `statistic` is then a standard normal
    deviate. It is "random" otherwise, and `statistic` is referred to a sum of chi-squares.
    `levels` counts the levels of each factor.
    """

    term: str
    kind: str
    statistic: float
    p: float
    hypothesis: str
    levels: dict[str, int]
    n: int
    dropped: int
    notes: tuple[str, ...]

    @property
    def exact(self) -> bool:
        return False

    @property
    def method(self) -> str:
        return f"Gaugler and Akritas, {self.kind} model (asymptotic)"

    def _printout(self) -> Printout:
        reference = "standard normal" if self.kind == "mixed" else "sum of chi-squares"
        # The far tail of a limiting law says nothing of the digits of a true p.
        p = p_value(self.p) if self.p >= 1e-3 else Number(self.p, "<0.001")
        row = self.term, number(self.statistic), reference, p, "asymptotic"
        table = Table("", ("Term", "Statistic", "Referred to", "p", "Test"), (row,))
        return Printout(
            f"Robust test: {self.method}", (table,), (f"Null: {self.hypothesis}.", *self.notes)
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "n": self.n,
            "dropped": self.dropped,
            "term": self.term,
            "kind": self.kind,
            "method": self.method,
            "hypothesis": self.hypothesis,
            "exact": self.exact,
            "levels": dict(self.levels),
            "statistic": self.statistic,
            "p": self.p,
            "notes": list(self.notes),
        }


def robust_test(
    model: str,
    data: Any,
    term: str,
    *,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
) -> RobustTest:
    """Test a random main effect of two crossed factors, without normality or equal variances.

    No cell may be empty, and if the other factor is fixed each needs two rows or more. The
    test is asymptotic in the numbers of levels. `restricted` does not change its numbers.

    >>> test = robust_test("y ~ A*B", "examples/twoway_simulated.csv", "B", random=["A", "B"])
    >>> test.kind, test.exact, round(test.p, 4)
    ('random', False, 0.0301)
    """
    parsed, cells = read_model(model, data, random, restricted, covariates)
    parsed.errors.refuse("This test, which lets every cell have its own variance,")
    design = make_design(parsed, cells.layout)
    tested, layout = design.model.term(term), design.layout
    other = other_factor(design, tested)
    rows, columns = design.grouping(other), design.grouping(tested)
    grid = np.empty((rows.size, columns.size), dtype=np.int64)
    grid[rows.codes, columns.codes] = np.arange(layout.size)
    if other.random:
        statistic, p = _random_test(cells.means[grid], other)
    else:
        statistic, p = _mixed_test(cells.means[grid], cells.within[grid], layout.counts[grid])
    levels = {other.name: rows.size, tested.name: columns.size}
    return RobustTest(
        term=tested.name,
        kind="random" if other.random else "mixed",
        statistic=statistic,
        p=p,
        hypothesis=f"the levels of {tested.name} have one mean, averaged over "
        + f"{'the population of levels' if other.random else 'these levels'} of {other.name}",
        levels=levels,
        n=layout.rows,
        dropped=cells.dropped,
        notes=(*_cautions(design, tested, other, levels), *cells.notes, *design.notes),
    )


def _mixed_test(means: Floats, within: Floats, counts: Floats) -> tuple[float, float]:
    """Return ``sqrt(b) S / s_b`` and its upper normal tail, from their (3.3), (3.4) and (4.1).

    ``S`` is their difference of mean squares, taken on the unweighted cell means.
    """
    a, b = means.shape
    column_counts = counts.sum(axis=0)
    noise = column_counts * (within / (counts - 1) / counts).sum(axis=0) / a**3
    unit = noise.max()
    if unit == 0:
        raise DataError(
            "The response does not vary within any cell, so the robust test has no error to "
            "measure against. Check that the rows are replicates and not copies."
        )
    column_means = means.mean(axis=0)
    between = column_counts @ (column_means - column_means.mean()) ** 2 / (a * (b - 1))
    difference = (between - noise.mean()) / unit
    deviate = float(difference * np.sqrt(b / (2 * np.mean((noise / unit) ** 2))))
    return deviate, float(ndtr(-deviate))


def _random_test(means: Floats, other: Term) -> tuple[float, float]:
    """Return ``a S = sum(H)``, their (4.2), and its tail under ``sum(lam_i (chi2(1) - 1))``.

    ``H = d d' / (a b)`` less its diagonal, with ``d`` the cell means less their row means. Its
    eigenvalues ``lam_i`` sum to zero, so the ``- 1`` drops out. The tail is computed, not sampled.

    Section 4 of the paper compares ``S`` itself with the eigenvalues of ``b H``, diagonal included.
    Those are about ``a b`` times too large for ``S``, so that test would hardly ever reject.
    """
    a, b = means.shape
    if a > MAX_RANDOM_ROWS:
        raise LimitError(
            f"{other.name} has {a:,} levels, and the robust test can take {MAX_RANDOM_ROWS:,} "
            "beside the tested factor. Test a random sample of them, or use anova."
        )
    deviations = means - means.mean(axis=1, keepdims=True)
    kernel = deviations @ deviations.T / (a * b)
    np.fill_diagonal(kernel, 0)
    unit = np.abs(kernel).max()
    rounding = 64 * np.finfo(float).eps * np.abs(means).max() * np.abs(deviations).max() / a
    if unit <= rounding:
        raise DataError(
            f"The cell means of no two levels of {other.name} vary together, so the robust "
            "statistic has no spread to be measured against. Use anova."
        )
    statistic = float(kernel.sum())
    return statistic, chi_square_sum_tail(np.linalg.eigvalsh(kernel / unit), statistic / unit).p


def _cautions(design: Design, tested: Term, other: Term, levels: dict[str, int]) -> list[str]:
    notes = ["This test is not exact: its p is right in the limit of many levels of both factors."]
    if few := [f"{name} has only {size}" for name, size in levels.items() if size < FEW_LEVELS]:
        notes.append(
            f"Few levels: {listing(few)}. With under {FEW_LEVELS} the test can reject two or "
            "three times too often, so take p as a rough guide."
        )
    elif not other.random:
        notes.append("The normal reference has too short a tail, so p tends to be too small.")
    if len(design.model.terms) == 2:
        notes.append("The test allows for an interaction, though the model has none.")
    elif not other.random and not design.model.restricted:
        notes.append(
            f"The null is the restricted model's: an interaction that does not average to zero "
            f"over {other.name} counts as an effect of {tested.name}. The unrestricted F test "
            "asks another question."
        )
    return notes
