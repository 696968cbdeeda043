"""What a measurement study's terms stand for, and which method estimates their variances."""

from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np

from derive.errors import DataError, ModelError, OptionError, listing, suggestion
from derive.model.design import Design, make_design
from derive.model.terms import Model, Term
from derive.options import SS_NAMES, SSType
from numeric.analyses.variance_components.estimates import choice
from numeric.analyses.variance_components.estimators import (
    AnovaMethod,
    RemlMethod,
    require_intercepts,
)
from numeric.engine.cells import Cells

Method = AnovaMethod | RemlMethod


def method_name(method: object) -> str | None:
    return None if method is None else choice("method", method, ("anova", "reml"))


def choose_estimator(
    model: Model, cells: Cells, method: str | None, ss: SSType, level: float
) -> tuple[Method, str, str]:
    """Return the estimator of the variances, its name, and a note on it.

    With no `method`, it is the ANOVA method on balanced data and REML otherwise.
    """
    squares, why = f", from the {SS_NAMES[ss]} mean squares", ""
    if method is None and is_balanced(make_design(model, cells.layout)):
        squares, why = "", ", as the data are balanced (--method)"
    elif method != "anova":
        reason = "the model has covariates" if model.covariates else "the data are unbalanced"
        why = "" if method else f", as {reason} (--method)"
        try:
            return RemlMethod(model, cells, ss, level), "reml", f"Variances are by REML{why}."
        except DataError:
            if method:
                raise
            why = ", as REML has no estimates where the model fits exactly"
    note = f"Variances are by the ANOVA method{squares}{why}."
    return AnovaMethod(model, cells, ss, level), "anova", note


def is_balanced(design: Design) -> bool:
    """Whether every two terms meet in all their combinations, with one number of rows in each."""
    layout = design.layout
    if design.model.covariates:
        return False
    for first, second in combinations_with_replacement(design.model.terms, 2):
        both = design.grouping(first).cross(design.grouping(second))
        shared = [f for f in layout.factors if f in first.determines & second.determines]
        possible = design.grouping(first).size * design.grouping(second).size
        if both.size * layout.grouping(shared).size != possible:
            return False
        if np.ptp(np.bincount(both.codes, layout.counts)):
            return False
    return True


def measured_terms(design: Design, names: object, argument: str) -> list[Term]:
    """Return the random terms of the things measured, given their names or their factors'.

    A nested factor stands for its own term, as `part` does for ``operator:part``. Factors that
    are named together bring their interactions with them.
    """
    model = design.model
    require_intercepts(model)
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not given or not all(isinstance(name, str) for name in given):
        raise OptionError(f"{argument} takes the name of a factor of the model; got {names!r:.60}.")
    named = [_term_of(model, str(name), argument) for name in given]
    for term in named:
        if not term.random:
            raise ModelError(
                f"{term.name} is fixed, so it has no variance. Write it as (1|{term.name}), or "
                "name its factors with --random (random=)."
            )
        if term == design.error_term or design.grouping(term).size == design.layout.rows:
            raise ModelError(
                f"Each level of {term.name} was measured once, so its variance cannot be told "
                "from the error of measurement. Measure each at least twice."
            )
        if design.grouping(term).size < 2:
            raise ModelError(f"{term.name} has only one level. Its variance needs at least two.")
    own = {factor for term in named for factor in model.crossed(term)}
    return [term for term in model.random_terms if set(model.crossed(term)) <= own]


def _term_of(model: Model, name: str, argument: str) -> Term:
    factor = name if name in model.factors else name.strip("`")
    if factor not in model.factors:
        if ":" in name:
            return model.term(name)
        raise ModelError(
            f"{argument} names {name!r}, but the model has no such factor. "
            + suggestion(factor, model.factors)
        )
    holding = [term for term in model.terms if factor in term.factors and not term.covariates]
    coarsest = [term for term in holding if not any(term.contains(other) for other in holding)]
    if len(coarsest) > 1:
        raise ModelError(
            f"{factor} has no term of its own, only {listing(term.name for term in coarsest)}. "
            f"Add (1|{factor}) to the model."
        )
    return coarsest[0]


def require_estimates(estimator: Method, sums: dict[str, dict[str, float]]) -> None:
    """Raise an error if any of these named sums of variances cannot be estimated."""
    if lacking := [name for name, weights in sums.items() if estimator.estimate(weights) is None]:
        other = "Try method='reml', or drop" if isinstance(estimator, AnovaMethod) else "Drop"
        reasons = " ".join([*estimator.design.notes, *estimator.missing_notes()])
        raise ModelError(
            f"These data give no estimate of {listing(lacking)}. {reasons} {other} the terms that "
            "the data cannot support."
        )
