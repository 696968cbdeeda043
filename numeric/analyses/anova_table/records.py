"""The lines of an analysis of variance, and their tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from derive.model.terms import RESIDUAL
from numeric.deferred import deferrable
from numeric.engine.methods.equalized import Draws
from numeric.engine.repeated import Sphericity


def _plain(value: Any) -> Any:
    """Return the value as JSON holds it."""
    if is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in fields(value) if f.repr}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, tuple) else value


@dataclass(frozen=True)
class FTest:
    """One test. `against` is its denominator, and `reason` says why it is or is not exact."""

    method: str
    hypothesis: str
    exact: bool
    randomized: bool
    F: float
    df1: float
    df2: float
    p: float
    against: str
    reason: str
    draws: Draws | None = deferrable(None)

    def to_dict(self) -> dict[str, Any]:
        return _plain(self)


@dataclass(frozen=True)
class CalibratedTest:
    """A test whose p is the largest probability of such a result at any values of the variances.

    The calibrated test has no `F` and no `df2`. It sets `numerator` against the `mean_squares` of
    several lines. Weighted by the `multipliers`, those add up to the value that the numerator must
    pass at the nominal size of one less the result's `level`.

    The calibrated Kenward-Roger test has none of those three. It has Kenward and Roger's `F`, df
    and `uncorrected_p`. Its p is integrated numerically, and may be too large by up to `p_error`.

    A term that lies in several strata has each one's own test in `parts`.
    """

    method: str
    hypothesis: str
    exact: bool
    randomized: bool
    F: float | None
    df1: int
    df2: float | None
    p: float
    against: str
    reason: str
    draws: None
    numerator: float | None
    mean_squares: Mapping[str, float]
    multipliers: Mapping[str, float] = deferrable()
    parts: Mapping[str, "FTest | CalibratedTest"] = deferrable()
    uncorrected_p: float | None = None
    p_error: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return _plain(self)


@dataclass(frozen=True)
class Line:
    """One line of the table.

    `ems` holds the coefficients of the variance components, and `fixed` the terms in the
    quadratic of fixed effects. `recommended` is the test to report, and is never randomized.
    `test` is the papers' test, which may be; with covariates or correlated effects, which they do
    not cover, it is the recommended one. `classical` is the test that the expected mean squares
    suggest. Where a synthesized denominator is not positive, `both_sides` has the approximate test
    that only adds mean squares. `sphericity` checks a term that is repeated within units. Each of
    these is worked out when it is first read.

    `eta_squared` is partial: a fixed term's sum of squares over that and its own error's, which is
    ``df1 F / (df1 F + df2)``. It is None unless the recommended test is a ratio of two such sums.
    """

    term: str
    random: bool
    df: int
    ss: float
    ms: float | None
    ems: Mapping[str, float]
    fixed: tuple[str, ...]
    test: FTest | CalibratedTest | None = deferrable(None)
    classical: FTest | None = deferrable(None)
    both_sides: FTest | None = deferrable(None)
    recommended: FTest | CalibratedTest | None = deferrable(None)
    sphericity: Sphericity | None = deferrable(None)
    eta_squared: float | None = deferrable(None)

    @property
    def p(self) -> float | None:
        """The recommended test's p-value."""
        return None if self.recommended is None else self.recommended.p

    def to_dict(self) -> dict[str, Any]:
        return _plain(self)


def term_lines(lines: Sequence[Line]) -> Sequence[Line]:
    """Return the lines of the terms, which come before the residual's and its groups'."""
    return lines[: [line.term for line in lines].index(RESIDUAL)]
