"""Gauge repeatability and reproducibility, for any model in which the parts are random.

The parts' terms are the process. The error is repeatability, and every other random term is
reproducibility. The conventions are those of AIAG's Measurement Systems Analysis.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from derive.errors import DataError, OptionError, listing
from derive.model.design import Design, make_design
from derive.model.terms import Term
from derive.options import probability, ss_type
from numeric.analyses.groups import grouped
from numeric.analyses.measurement.gauge_result import Gauge, Source, gauge_summary
from numeric.analyses.measurement.pooling import own_factors, pool_interactions
from numeric.analyses.measurement.roles import (
    Method,
    choose_estimator,
    measured_terms,
    method_name,
    require_estimates,
)
from numeric.analyses.measurement.shares import (
    Figure,
    make_figure,
    share_interval,
    sum_interval,
    transformed,
)
from numeric.analyses.variance_components.estimates import choice
from numeric.analyses.variance_components.moments import empty_notes
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes

_CATEGORY_WIDTH = 1.41
"""AIAG's rounding of the square root of 2."""


@grouped(gauge_summary)
def gauge(
    model: str,
    data: Any,
    part: Sequence[str] | str,
    *,
    tolerance: Sequence[float] | float | None = None,
    sigmas: float = 6,
    negative: str = "zero",
    pool: float | None = None,
    method: str | None = None,
    ss: int | str = 3,
    level: float = 0.95,
    random: Iterable[str] | str = (),
    covariates: Iterable[str] | str = (),
    by: Sequence[str] | str | None = None,
) -> Gauge:
    """Split the variation in a study into that of the parts and that of the gauge.

    `part` names the factor of the things measured, or several, as batch and part. `tolerance` is
    the width of the specification, or its two limits. Study variation is `sigmas` SDs. A negative
    variance counts as "zero", or with `negative="keep"` as it is. With `pool`, an interaction with
    the parts whose p is above that figure is dropped. `method` is "anova" or "reml"; left out, it
    is the first on balanced data and the second otherwise.

    >>> study = gauge("width ~ (1|part*operator)", "examples/gauge.csv", "part", tolerance=4)
    >>> round(study.percent_study_variation, 1), round(study.percent_tolerance, 1), study.ndc
    (16.8, 15.4, 8)
    """
    width, sigmas = _width(tolerance), _positive("sigmas", sigmas, 6)
    negative, method = choice("negative", negative, ("zero", "keep")), method_name(method)
    pool = None if pool is None else probability("pool", pool, 0.05)
    kind, level = ss_type(ss), probability("level", level, 0.95)
    parsed, cells = read_model(model, data, random, covariates=covariates, ss=kind)
    parsed.errors.refuse("A gauge study")
    written = make_design(parsed, cells.layout)
    process = measured_terms(written, part, "part")
    pooling = pool_interactions(parsed, cells, kind, process, pool)
    estimator, method, method_note = choose_estimator(pooling.model, cells, method, kind, level)
    design = estimator.design
    parts, error = [term.name for term in process], list(design.error_weights)
    between = [name for name in estimator.names if name not in (*parts, *error)]
    sums = {"the parts' variance": parts, "the gauge's variance": [*between, *error]}
    require_estimates(estimator, {name: dict.fromkeys(terms, 1.0) for name, terms in sums.items()})
    sources = _Sources(estimator, negative == "keep", sigmas, width, pooling.selected)
    whole = sources.line("Gauge R&R", [*between, *error])
    repeatability, share = sources.line("Repeatability", error), whole.percent_contribution
    terms = tuple(sources.line(name, [name]) for name in between)
    factor_notes, factor_warnings = numeric_factor_notes(written)
    warnings = (*cells.warnings, *factor_warnings, *_warnings(estimator, width))
    notes = (
        *warnings,
        *cells.plain_notes,
        *written.notes,
        *factor_notes,
        *_role_notes(design, process, between),
        f"{method_note} Study variation is {sigmas:g} SD (--sigmas).",
        *pooling.notes,
        *_estimate_notes(estimator, negative),
        *empty_notes(each.name for each in terms if each.variance.upper == 0),
        _interval_note(repeatability, pooling.selected),
    )
    return Gauge(
        formula=model,
        method=method,
        level=level,
        n=cells.layout.rows,
        dropped=cells.dropped,
        converged=estimator.converged,
        sigmas=sigmas,
        tolerance=width,
        negative=negative,
        pool=pool,
        pooled=pooling.dropped,
        mean=estimator.mean()[0],
        gauge=whole,
        repeatability=repeatability,
        reproducibility=sources.line("Reproducibility", between),
        terms=terms,
        part=sources.line("Part to part", parts),
        total=sources.line("Total", estimator.names),
        ndc=_categories(share.estimate),
        ndc_lower=_categories(share.upper),
        ndc_upper=_categories(share.lower),
        notes=notes,
        warnings=warnings,
        _design=design,
        _cells=cells.by_factors(),
        _parts=tuple(f for f in cells.layout.factors if any(f in t.factors for t in process)),
        _conditions=tuple(
            f for f in cells.layout.factors if f not in own_factors(written, process)
        ),
    )


class _Sources:
    """Makes the line of any sum of components. If the data `selected` the model, none is exact."""

    def __init__(
        self,
        estimator: Method,
        keep_negative: bool,
        sigmas: float,
        tolerance: float | None,
        selected: bool,
    ) -> None:
        self._selected = selected
        self._estimator, self._sigmas, self._tolerance = estimator, sigmas, tolerance
        self._estimate = estimator.estimate if keep_negative else estimator.truncated
        self._everything = estimator.lines.everything
        if (total := self._estimate(self._everything) or 0) <= 0:
            raise DataError("The measurements do not vary at all. Check the response's column.")
        self._total = total

    def line(self, name: str, terms: Sequence[str]) -> Source:
        weights = dict.fromkeys(terms, 1.0)
        estimate = self._estimate(weights) if terms else None
        variance = share = Figure()
        if estimate is not None:
            variance = make_figure(estimate, *sum_interval(self._estimator, weights))
            limits = share_interval(self._estimator, weights, self._everything)
            share = make_figure(estimate / self._total, *limits)
        if self._selected:
            variance, share = replace(variance, exact=False), replace(share, exact=False)
        sd = transformed(variance, _root)
        width, tolerance = transformed(sd, lambda value: self._sigmas * value), self._tolerance
        return Source(
            *(name, tuple(terms), variance, sd, width),
            transformed(share, _percent),
            transformed(transformed(share, _root), _percent),
            transformed(width, lambda value: 100 * value / tolerance) if tolerance else Figure(),
        )


def _root(value: float) -> float | None:
    return math.sqrt(value) if value >= 0 else None


def _percent(share: float) -> float:
    return 100 * share


def _categories(percent: float | None) -> int | None:
    """Return the number of distinct categories, given the gauge's percent of the variance."""
    if percent is None or percent <= 0:
        return None
    return max(1, int(_CATEGORY_WIDTH * math.sqrt(max(100 - percent, 0) / percent)))


def _positive(name: str, value: object, usual: float) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise OptionError(f"{name} must be a positive number, such as {usual}; got {value!r:.60}.")
    return float(value)


def _width(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if not isinstance(tolerance, Iterable) or isinstance(tolerance, str):
        return _positive("tolerance", tolerance, 0.5)
    limits: list[Any] = list(tolerance)
    numbers = len(limits) == 2 and all(isinstance(limit, Real) for limit in limits)
    if not numbers or not 0 < limits[1] - limits[0] < math.inf:
        raise OptionError(
            "tolerance is the width of the specification, or its lower and then its upper limit; "
            f"got {tolerance!r:.60}."
        )
    return float(limits[1] - limits[0])


def _role_notes(design: Design, process: list[Term], between: list[str]) -> Iterator[str]:
    model = design.model
    parts = listing(term.name for term in process)
    if between:
        yield f"Part to part is {parts}. Reproducibility is {listing(between)}."
    else:
        yield f"Part to part is {parts}. No other term is random, so there is no reproducibility."
    outer = [t.name for t in model.random_terms if t.name in between and _is_parent(t, process)]
    if outer:
        yield (
            f"The parts are nested in {listing(outer)}, which counts as reproducibility. If it "
            "groups the parts, as batches do, name it with them."
        )
    if slopes := listing(term.name for term in model.fixed_terms if term.covariates):
        yield (
            f"The figures are adjusted for {slopes}, so they describe measurements that are "
            "corrected likewise. The charts show the measurements as they were taken."
        )
    if design.layout.rows == design.layout.grouping(design.layout.factors).size:
        twin = design.error_term.name if design.error_term else "any interaction with the parts"
        yield f"No measurement was repeated, so repeatability includes {twin}."


def _warnings(estimator: Method, tolerance: float | None) -> Iterator[str]:
    model = estimator.design.model
    if fixed := listing(term.name for term in model.fixed_terms if not term.covariates):
        yield (
            f"The effects of {fixed} are fixed, so they are left out of every figure. Make them "
            "random to count them."
        )
    if model.transform is not None and tolerance is not None:
        yield (
            f"The tolerance of {tolerance:g} is taken as a width in {model.transform.name}. "
            "Transform the limits of the specification likewise."
        )
    if not estimator.estimate(estimator.design.error_weights):
        yield (
            "Repeated measurements are all equal, so the gauge may be too coarse for these parts. "
            "The figures leave out its rounding, and flatter it."
        )


def _is_parent(term: Term, process: list[Term]) -> bool:
    return any(part.contains(term) for part in process)


def _estimate_notes(estimator: Method, negative: str) -> Iterator[str]:
    below = listing(c.term for c in estimator.lines.components if (c.estimate or 0) < 0)
    if below:
        treated = "counts as zero" if negative == "zero" else "is kept in the sums"
        yield f"The estimate of the variance of {below} is negative, and {treated} (--negative)."
    yield from estimator.notes
    yield from estimator.missing_notes()


def _interval_note(repeatability: Source, selected: bool) -> str:
    exact = ["its SD"] * repeatability.sd.exact
    exact += ["its share"] * repeatability.percent_contribution.exact
    but = f", except that repeatability has an exact one for {listing(exact)}" if exact else ""
    if selected:
        but = ". As these data chose the model (--pool), they may cover less often than stated"
    return (
        f"The intervals are modified large-sample ones, and approximate{but}. Distinct categories "
        f"are {_CATEGORY_WIDTH} times the parts' SD over the gauge's, rounded down."
    )
