"""Variance components by REML, MINQUE or the ANOVA method, with intervals.

The modified large-sample intervals from the mean squares keep their level with few levels and
near zero, so every method has them. They need not hold a REML estimate from unbalanced data, so
REML prints the intervals of its own likelihood.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

from scipy.special import stdtrit

from derive.display.printout import Printout, Table, WarningNote, degrees, number
from derive.display.result import SCHEMA, Result
from derive.errors import OptionError, listing, suggestion
from derive.model.design import make_design
from derive.model.terms import Model
from derive.options import SS_NAMES, SSType, probability, ss_type
from numeric.analyses.covariances import Covariance, covariance_table, pooled_sums
from numeric.analyses.groups import grouped
from numeric.analyses.variance_components.estimators import (
    AnovaMethod,
    Estimator,
    MinqueMethod,
    RemlMethod,
    sloped_terms,
)
from numeric.analyses.variance_components.lines import (
    INTERVALS,
    SUMMARY_COLUMNS,
    Variance,
    as_shown,
    deviation_table,
    flat_table,
    full_line,
    summary_row,
    variance_table,
)
from numeric.analyses.variance_components.moments import (
    Component,
    Weights,
    component_notes,
    empty_notes,
)
from numeric.analyses.variance_components.slopes import SlopeMethod
from numeric.analyses.variance_components.variation import scale_notes
from numeric.analyses.variance_components.weights import read_priors, read_sums
from numeric.deferred import deferrable, later
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes

METHODS = {"reml": "REML", "minque": "MINQUE", "anova": "the ANOVA method"}


@dataclass(frozen=True, repr=False)
class Components(Result):
    """The result of `components`.

    `components` has a line for each random term and the error; `sums` has one for each sum asked
    for, and for each group of components that only have an estimate together. `interval` is the
    kind that is printed. The `mean` has a t interval on Satterthwaite's df. `notes` begins with
    the `warnings`. With random slopes, or errors that are not alike, there is no `total`.
    """

    formula: str
    method: str
    ss: SSType
    restricted: bool
    level: float
    n: int
    dropped: int
    converged: bool
    components: tuple[Variance, ...]
    sums: tuple[Variance, ...]
    total: Variance
    notes: tuple[str, ...]
    interval: str = "mls"
    mean: float = math.nan
    mean_se: float | None = None
    mean_df: float | None = deferrable(None)
    mean_lower: float | None = deferrable(None)
    mean_upper: float | None = deferrable(None)
    warnings: tuple[str, ...] = ()
    covariances: tuple[Covariance, ...] = ()

    @property
    def estimates(self) -> dict[str, float | None]:
        """Each component's estimate, not truncated; None where there is none."""
        return {component.term: component.estimate for component in self.components}

    @property
    def _shown(self) -> tuple[Variance, ...]:
        known = all(line.estimate is not None for line in self.components)
        pointless = len(self.components) == 1 or (known and self.total.estimate is None)
        return *self.components, *self.sums, *[self.total] * (not pointless)

    def _printout(self) -> Printout:
        state = "" if self.converged else " (not converged)"
        title = f"{self.formula}: {self.n:,} rows, by {METHODS[self.method]}{state}"
        precision = abs(self.mean) / (self.mean_se or math.inf)
        digits = min(15, 5 + int(math.log10(1 + precision / 100)))
        mean = (
            number(self.mean, digits),
            number(self.mean_se, 4),
            degrees(self.mean_df and round(self.mean_df, 2)),
            number(self.mean_lower, digits),
            number(self.mean_upper, digits),
        )
        tables = (
            variance_table(self._shown, self.level, self.interval),
            deviation_table(self._shown),
            covariance_table(self.covariances),
            Table("", ("Mean", "SE", "df", "Lower", "Upper"), (mean,)),
        )
        return Printout(
            title,
            tuple(table for table in tables if table.rows),
            self.notes[len(self.warnings) :],
            self._flat,
            self.warnings,
        )

    def _flat(self) -> Table:
        """Return one table of the variances, and then the covariances with their estimates
        alone."""
        lines = [*self.components, *self.sums, self.total]
        lines += [
            Variance(f"cov({c.first}, {c.second})", c.estimate, c.estimate, None)
            for c in self.covariances
        ]
        return flat_table(lines, self.level, self.mean)

    def to_dict(self) -> dict[str, Any]:
        plain = "formula", "method", "ss", "restricted", "level", "n", "dropped", "converged"
        added = "interval", "mean", "mean_se", "mean_df", "mean_lower", "mean_upper"
        return {
            "schema": SCHEMA,
            **{key: getattr(self, key) for key in plain},
            "components": [component.to_dict() for component in self.components],
            "sums": [line.to_dict() for line in self.sums],
            "total": self.total.to_dict(),
            "notes": list(self.notes),
            **{key: getattr(self, key) for key in added},
            "warnings": list(self.warnings),
            "covariances": list(map(asdict, self.covariances)),
        }


def _summary(result: Components) -> Table:
    title = (
        f"Variance components by {METHODS[result.method]}, with {100 * result.level:.10g}% "
        f"{INTERVALS[result.interval]} intervals for the SD"
    )
    rows = tuple((number(result.mean), *summary_row(line)) for line in result._shown)
    return Table(title, ("Mean", *SUMMARY_COLUMNS), rows)


@grouped(_summary)
def components(
    model: str,
    data: Any,
    method: str = "reml",
    *,
    ss: int | str = 3,
    priors: Mapping[str, float] | float | None = None,
    level: float = 0.95,
    sums: Mapping[str, Iterable[str] | Mapping[str, float]] | None = None,
    random: Iterable[str] | str = (),
    restricted: bool = False,
    interval: str | None = None,
    covariates: Iterable[str] | str = (),
    by: Sequence[str] | str | None = None,
) -> Components:
    """Estimate the variance of each random term and of the error.

    `method` is "reml", "minque" or "anova". `ss` chooses the mean squares of the ANOVA method and
    of the modified large-sample intervals. `priors` gives MINQUE's prior variances by term, or one
    for all random terms; those left out are 0, and the error's is 1. `sums` names sums of
    components to estimate, each a list of terms or a mapping of terms to weights.

    `interval` is "mls", "satterthwaite" or, for REML, "likelihood". Left out, `lower` and `upper`
    are the first, and REML prints the last. `by` names a column whose groups are analysed apart.

    >>> fit = components("tension ~ position*spool", "examples/filaments.csv", random=["spool"])
    >>> {term: round(variance, 3) for term, variance in fit.estimates.items()}
    {'spool': 0.237, 'position:spool': 1.015, 'Residual': 0.251}
    """
    method = choice("method", method, METHODS)
    if priors is not None and method != "minque":
        raise OptionError("Only MINQUE takes priors. Set method='minque', or leave them out.")
    stored = "mls" if interval is None else choice("interval", interval, INTERVALS)
    if stored == "likelihood" and method != "reml":
        raise OptionError("Only REML has a likelihood interval. Choose 'mls' or 'satterthwaite'.")
    kind, level = ss_type(ss), probability("level", level, 0.95)
    parsed, cells = read_model(model, data, random, restricted, covariates, kind)
    named = make_design(parsed, cells.layout).model if sums or priors else parsed
    wanted = read_sums(named, sums)
    estimator: Estimator
    if method == "minque":
        estimator = MinqueMethod(parsed, cells, kind, level, read_priors(named, priors))
    elif method == "reml" and (sloped_terms(parsed) or parsed.errors.has_parameters):
        if interval is not None and stored == "mls":
            raise OptionError(
                "With random slopes, or errors that are not alike, the mean squares give no "
                "intervals. Choose 'likelihood' or 'satterthwaite'."
            )
        estimator = SlopeMethod(parsed, cells, kind, level)
        stored = "likelihood" if interval is None else stored
    else:
        estimator = (AnovaMethod if method == "anova" else RemlMethod)(parsed, cells, kind, level)
    design, lines = estimator.design, estimator.lines
    by_likelihood = interval is None and method == "reml" and design.model.random_terms
    shown = "likelihood" if by_likelihood else stored
    mean, variance = estimator.mean()

    def full(named: Mapping[str, Weights]) -> tuple[Variance, ...]:
        return tuple(full_line(estimator, *pair, mean, stored, shown) for pair in named.items())

    own = full(lines.weights)
    extra = full(pooled_sums(estimator.missing(), estimator.estimate) | wanted)
    totals = full({"Total": lines.everything} if estimator.has_total else {})
    taken, factor_warnings = numeric_factor_notes(design)
    notes = [*_opening_notes(estimator), *taken, *_interval_notes(estimator, own, stored, shown)]
    if lacking := [line.term for line in (*extra, *totals) if line.estimate is None]:
        notes.append(f"No estimate of {listing(lacking)}, for want of a component's own.")
    fixed = [_no_random_term(design.model)] * (
        estimator.has_total and not design.model.random_terms
    )
    leading = [note for note in notes if isinstance(note, WarningNote)]
    warnings = (*leading, *cells.warnings, *fixed, *factor_warnings)
    return Components(
        model,
        method,
        kind,
        parsed.restricted,
        level,
        cells.layout.rows,
        cells.dropped,
        estimator.converged,
        own,
        extra,
        totals[0] if totals else Variance("Total", None, None, None),
        (*warnings, *(note for note in notes if note not in leading)),
        shown,
        mean,
        warnings=warnings,
        covariances=estimator.covariances,
        **_mean_precision(estimator, mean, variance),
    )


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    """One of an option's choices, however it is capitalized."""
    if (word := str(value).strip().lower()) not in choices:
        raise OptionError(f"There is no {name} {word!r}. {suggestion(word, choices)}")
    return word


def _opening_notes(estimator: Estimator) -> list[str]:
    """Return the notes on the data, the layout and the estimates."""
    design = estimator.design
    return [
        *estimator.cells.plain_notes,
        *design.notes,
        *filter(None, [design.model.convention()]),
        *scale_notes(design.model),
        *component_notes(design, estimator.lines.components),
        *estimator.notes,
        *estimator.missing_notes(),
    ]


def _no_random_term(model: Model) -> str:
    terms, factor = listing(term.name for term in model.terms), next(iter(model.factors), "group")
    return (
        "No term is random, so there is only the error's variance, and no total. It leaves out all "
        f"the variation due to {terms}. To include that, name the factors with --random (random=), "
        f"or write each term as in (1|{factor})."
    )


def _mean_precision(estimator: Estimator, mean: float, variance: Weights) -> dict[str, Any]:
    """Return the mean's standard error, df and limits, if its estimated variance is positive."""
    estimate = estimator.estimate(variance)
    if estimate is None or estimate <= 0 or not estimator.converged:
        return {}
    se, df = math.sqrt(estimate), cache(lambda: estimator.df(variance))

    def limit(tail: float) -> float | None:
        value = mean + se * float(stdtrit(df() or math.nan, tail))
        return value if math.isfinite(value) else None

    return {
        "mean_se": se,
        "mean_df": later(df),
        "mean_lower": later(lambda: limit((1 - estimator.level) / 2)),
        "mean_upper": later(lambda: limit((1 + estimator.level) / 2)),
    }


def _interval_notes(
    estimator: Estimator, lines: Iterable[Variance], stored: str, shown: str
) -> list[str]:
    squares = f"{SS_NAMES[estimator.ss]} mean squares"
    notes = [f"Estimates are from the {squares}."] * isinstance(estimator, AnovaMethod)
    if shown == "likelihood" and not estimator.has_total:
        return ["Likelihood intervals are somewhat short where a term has few levels."]
    if shown == "likelihood":
        kept = ", which are in the fields lower and upper" * (stored == "mls")
        return [
            "Likelihood intervals are somewhat short where a term has few levels. With --interval "
            f"mls (interval=) you get those from the {squares}{kept}."
        ]
    if shown == "satterthwaite":
        return [
            *notes,
            "Satterthwaite's intervals are those of CLSI EP05. They are too short where a line has "
            "few df or a small variance, and a variance of zero has none.",
        ]
    if estimator.moments is None:
        return ["The layout is too large for the mean squares that the intervals need."]
    known = [as_shown(line, shown) for line in lines if line.truncated is not None]
    if bare := [line.term for line in known if line.lower is None]:
        notes.append(
            f"No interval for {listing(bare)}: no combination of {squares} estimates it. Another "
            "type of sums of squares may."
        )
    if not isinstance(estimator, AnovaMethod):
        notes.append(f"Intervals are from the {squares}.")
        if outside := [line.term for line in known if _lies_outside(line)]:
            notes.append(
                f"The estimate for {listing(outside)} lies outside its interval, as this method "
                "and the mean squares weigh the data differently. Compare with the ANOVA method."
            )
    return [*notes, *empty_notes(line.term for line in known if line.upper == 0)]


def _lies_outside(line: Component) -> bool:
    if line.lower is None or line.upper is None or line.truncated is None:
        return False
    return not line.lower <= line.truncated <= line.upper
