"""Intraclass correlations, in the forms of Shrout and Fleiss (1979), from the components.

Each is the subjects' share of a rating's variance. Agreement counts every other component against
it. Consistency leaves out the raters' own effects, which move all subjects alike.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from derive.display.printout import Cell, Number, Printout, Table, number
from derive.display.result import SCHEMA, Result
from derive.errors import DataError, OptionError, listing
from derive.model.design import Design, make_design
from derive.model.layout import Codes
from derive.model.terms import Term
from derive.options import probability, ss_type
from numeric.analyses.groups import grouped
from numeric.analyses.measurement.roles import (
    Method,
    choose_estimator,
    measured_terms,
    method_name,
    require_estimates,
)
from numeric.analyses.measurement.shares import (
    Figure,
    exact_share,
    make_figure,
    satterthwaite_share,
    share_interval,
    transformed,
)
from numeric.analyses.variance_components.estimates import choice
from numeric.analyses.variance_components.estimators import AnovaMethod
from numeric.analyses.variance_components.moments import Weights, empty_notes
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes

_CASES = {1: "agreement, different raters", 2: "agreement, random raters", 3: "consistency"}
_NO_ERROR = (
    "The ratings have no error variance at all, so the intervals are too short. Check for copied "
    "ratings or a coarse scale."
)


@dataclass(frozen=True)
class Correlation:
    """One form. `interval` is "Wald" (exact), "Satterthwaite" or "modified large-sample"."""

    name: str
    meaning: str
    estimate: float | None
    lower: float | None
    upper: float | None
    exact: bool
    interval: str

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, repr=False)
class Icc(Result):
    """The result of `icc`. `forms` maps a name such as "ICC(2,1)" or "ICC(3,k)" to its line.

    `variances` has each component's estimate, and `k` is the number of ratings in a mean.
    `notes` begins with the `warnings`.
    """

    formula: str
    subject: str
    method: str
    level: float
    n: int
    dropped: int
    converged: bool
    k: float
    forms: Mapping[str, Correlation]
    variances: Mapping[str, float | None]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        forms = {name: form.to_dict() for name, form in self.forms.items()}
        plain = {"forms": forms, "variances": dict(self.variances), "notes": list(self.notes)}
        return {"schema": SCHEMA, **vars(self), **plain, "warnings": list(self.warnings)}

    def _printout(self) -> Printout:
        rows = tuple((name, number(value)) for name, value in self.variances.items())
        flat = tuple(
            (f.name, f.meaning, *_figures(f), str(f.exact).lower(), f.interval, number(self.k))
            for f in self.forms.values()
        )
        state = "" if self.converged else " (not converged)"
        return Printout(
            f"Reliability for {self.subject}: {self.formula}  ({self.n:,} rows){state}",
            (_table(self), Table("", ("Component", "Variance"), rows)),
            self.notes[len(self.warnings) :],
            Table("", (*(each.name for each in fields(Correlation)), "k"), flat),
            self.warnings,
        )


def _figures(form: Correlation) -> tuple[Cell, ...]:
    values = form.estimate, form.lower, form.upper
    return tuple(Number(value, "" if value is None else f"{value:.4f}") for value in values)


def _table(result: Icc) -> Table:
    rows = tuple(
        (form.name, form.meaning, *_figures(form), "exact" if form.exact else "approximate")
        for form in result.forms.values()
    )
    title = f"Intraclass correlations, with {100 * result.level:.10g}% intervals"
    return Table(title, ("Form", "Meaning", "ICC", "Lower", "Upper", "Interval"), rows)


@grouped(_table)
def icc(
    model: str,
    data: Any,
    subject: Sequence[str] | str,
    *,
    k: float | None = None,
    interval: str = "satterthwaite",
    method: str | None = None,
    ss: int | str = 3,
    level: float = 0.95,
    random: Iterable[str] | str = (),
    covariates: Iterable[str] | str = (),
    by: Sequence[str] | str | None = None,
) -> Icc:
    """Return the intraclass correlations of the model, for one rating and for a mean of `k`.

    `subject` names the factor of the things rated. A model with no raters gives ICC(1), one with
    random raters ICC(2) and ICC(3), and one with fixed raters ICC(3). `k` is by default the
    median number of raters of a subject. For ICC(2), `interval` chooses Shrout and
    Fleiss's "satterthwaite" or the modified large-sample "mls". `method` is "anova" or "reml";
    left out, it is the first on balanced data and the second otherwise.

    >>> result = icc("mark ~ (1|essay) + (1|marker)", "examples/marks.csv", "essay")
    >>> {name: round(form.estimate, 2) for name, form in result.forms.items()}
    {'ICC(2,1)': 0.58, 'ICC(2,k)': 0.8, 'ICC(3,1)': 0.8, 'ICC(3,k)': 0.92}
    """
    interval, method = choice("interval", interval, ("satterthwaite", "mls")), method_name(method)
    kind, level = ss_type(ss), probability("level", level, 0.95)
    if k is not None and (not isinstance(k, Real) or not 1 <= k < 1e12):
        raise OptionError(f"k is the number of ratings in a mean, at least 1; got {k!r:.60}.")
    parsed, cells = read_model(model, data, random, covariates=covariates, ss=kind)
    parsed.errors.refuse("An intraclass correlation")
    design = make_design(parsed, cells.layout)
    named = measured_terms(design, subject, "subject")
    known = frozenset[str]().union(*(term.determines for term in named))
    subjects = [term for term in design.model.random_terms if term.determines <= known]
    raters = [t for t in design.model.terms if not known & set(design.model.crossed(t))]
    raters = [term for term in raters if not (known <= term.determines or term.covariates)]
    estimator, method, method_note = choose_estimator(parsed, cells, method, kind, level)
    part = {term.name: 1.0 for term in subjects}
    denominators = _denominators(estimator, raters)
    require_estimates(estimator, {"the subjects' variance": part})
    require_estimates(estimator, {f"ICC({case},1)": whole for case, whole in denominators.items()})
    ratings = np.sort(_ratings(design, known)).tolist()
    size = ratings[len(ratings) // 2] if k is None else k
    forms: dict[str, Correlation] = {}
    for case, whole in denominators.items():
        single, name = _single_rating(estimator, part, whole, interval if case == 2 else "mls")
        mean = transformed(single, lambda share: _spearman_brown(share, size))
        for suffix, figure, of in (("1", single, "one rating"), ("k", mean, f"mean of {size:g}")):
            form = f"ICC({case},{suffix})"
            forms[form] = Correlation(form, f"{_CASES[case]}; {of}", **vars(figure), interval=name)
    errorless = () if estimator.estimate(estimator.design.error_weights) else (_NO_ERROR,)
    factor_notes, factor_warnings = numeric_factor_notes(design)
    warnings = (*cells.warnings, *factor_warnings, *errorless)
    notes = (
        *warnings,
        *cells.plain_notes,
        *design.notes,
        *factor_notes,
        *_role_notes(design, named, subjects, raters),
        *_size_notes(ratings, k),
        method_note,
        *estimator.notes,
        *estimator.missing_notes(),
        *_interval_notes(estimator, part, denominators, forms),
    )
    return Icc(
        model,
        listing(term.name for term in named),
        method,
        level,
        cells.layout.rows,
        cells.dropped,
        estimator.converged,
        size,
        forms,
        {line.term: line.estimate for line in estimator.lines.components},
        notes,
        warnings,
    )


def _denominators(estimator: Method, raters: list[Term]) -> dict[int, dict[str, float]]:
    """Return the components in the denominator of each of Shrout and Fleiss's cases that apply."""
    everything = estimator.lines.everything
    if not raters:
        return {1: everything}
    own = {term.name for term in raters if term.random}
    consistency = {name: 1.0 for name in everything if name not in own}
    return {2: everything, 3: consistency} if own else {3: consistency}


def _ratings(design: Design, known: frozenset[str]) -> Codes:
    """Return the number of each subject's raters, or of its rows if the model has no raters."""
    layout = design.layout
    subjects = layout.grouping([factor for factor in layout.factors if factor in known])
    raters = layout.grouping(layout.factors)
    if raters.size == subjects.size:
        return np.bincount(subjects.codes, layout.counts).astype(int)
    return np.bincount(subjects.codes[raters.members])


def _size_notes(ratings: list[int], k: float | None) -> Iterator[str]:
    if k is None and ratings[0] < ratings[-1]:
        yield f"A subject has {ratings[0]} to {ratings[-1]} ratings, and k is the median (--k)."


def _single_rating(
    estimator: Method, part: Weights, whole: Weights, interval: str
) -> tuple[Figure, str]:
    """Return the correlation of two single ratings, and the name of its interval."""
    if (total := estimator.estimate(whole) or 0) <= 0:
        raise DataError(
            "The ratings do not vary, except between raters, so they have no correlation. Check "
            "the response's column."
        )
    share, signed = (estimator.estimate(part) or 0) / total, isinstance(estimator, AnovaMethod)
    if limits := exact_share(estimator, part, whole, negative=signed):
        return Figure(share, *limits, exact=True), "Wald"
    if interval == "satterthwaite" and (
        limits := satterthwaite_share(estimator, part, whole, share)
    ):
        lower, upper = limits if signed else (max(limit, 0.0) for limit in limits)
        return make_figure(share, lower, upper, False), "Satterthwaite"
    return make_figure(share, *share_interval(estimator, part, whole)), "modified large-sample"


def _spearman_brown(share: float, size: float) -> float | None:
    """Return the reliability of a mean of ratings, or None if the correlation is too negative."""
    spread = 1 + (size - 1) * share
    return size * share / spread if spread > 1e-12 else None


def _role_notes(
    design: Design, named: list[Term], subjects: list[Term], raters: list[Term]
) -> Iterator[str]:
    if outer := listing(term.name for term in subjects if term not in named):
        yield f"The subjects are nested in {outer}, whose variance counts as theirs."
    if own := listing(term.name for term in raters if term.random):
        yield (
            f"Agreement counts the differences among the levels of {own} as error. Consistency "
            "leaves them out, as when all subjects meet the same raters."
        )
    if fixed := listing(term.name for term in design.model.fixed_terms):
        yield f"The effects of {fixed} are fixed, and are left out of every form."


def _interval_notes(
    estimator: Method,
    part: Weights,
    denominators: Mapping[int, Weights],
    forms: Mapping[str, Correlation],
) -> Iterator[str]:
    if below := listing(c.term for c in estimator.lines.components if (c.estimate or 0) < 0):
        yield (
            f"The estimate of the variance of {below} is negative, and is used as it is, as Shrout "
            "and Fleiss do. REML would put it at zero (--method)."
        )
    if (twin := estimator.design.error_term) is not None:
        yield f"No rating was repeated, so the variance of {twin.name} includes the error's."
    yield from empty_notes(name for name, form in forms.items() if form.upper == 0)
    for case, whole in denominators.items():
        form = forms[f"ICC({case},1)"]
        if form.interval == "Satterthwaite":
            lower, upper, _ = share_interval(estimator, part, whole)
            yield (
                f"ICC({case}) has Shrout and Fleiss's interval, which is too short where a few "
                "raters differ much. The modified large-sample one (--interval mls) keeps its "
                f"level better: {lower:.4f} to {upper:.4f} for one rating."
            )
        elif form.exact and not (form.lower or 0) <= (form.estimate or 0) <= (form.upper or 0):
            yield (
                f"{form.name} lies outside its exact interval: the two weigh unbalanced data "
                "differently, and the interval is cut off at zero."
            )
