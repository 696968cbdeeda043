"""The notes and warnings of `fit`."""

import re
from collections.abc import Iterator

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import listing
from derive.model.design import Design
from derive.model.terms import RESIDUAL, Model
from derive.model.tokens import spelled
from numeric.analyses.covariances import correlation_notes
from numeric.engine.cells import Cells
from numeric.engine.covariance.random_effects import Parameter
from numeric.engine.likelihood.mixed_model import MixedModel
from numeric.inputs.checks.hints import numeric_factor_notes
from numeric.inputs.tables.labels import covariate_option, label_values

_TIME = re.compile(r"(time|hour|day|week|month|year|age)s?", re.IGNORECASE)
_TREND = 0.9
"""Five unrelated means correlate so highly with their codes 4% of the time, and more do less."""


def factor_notes(design: Design, cells: Cells) -> list[str]:
    """Say which numbers were taken for labels, and warn where a random slope would change that.

    A number left of ``|`` is a covariate throughout. So ``day + (day|id)`` and ``day + (1|id)``
    differ in their fixed effects too, and their criteria cannot be compared.
    """
    model, spared = design.model, design.model.errors.factors
    slopes = [
        factor
        for factor in dict.fromkeys(f for term in model.fixed_terms for f in term.factors)
        if factor not in {*model.declared, *spared, *model.covariates.columns}
        and _could_be_slope(design, cells, factor)
    ]
    plain, warnings = numeric_factor_notes(design, [*spared, *slopes])
    warnings += tuple(
        f"{factor} is taken as a factor with {design.layout.grouping([factor]).size:,} levels, but "
        "it looks like a measurement. With a random slope it would be a covariate, and the "
        f"criteria of the two fits could not be compared. For a slope, give "
        f"{covariate_option(factor)}; to keep the factor, write factor({spelled(factor)})."
        for factor in slopes
    )
    return [*map(WarningNote, warnings), *plain]


def _could_be_slope(design: Design, cells: Cells, factor: str) -> bool:
    """Whether it varies within a random term, and its numbers seem to be more than codes: by its
    name, by where they start, or by a response that follows them along a line."""
    layout, own = design.layout, design.layout.grouping([factor])
    if own.size < 3 or all(design.grouping(t).refines(own) for t in design.model.random_terms):
        return False
    labels = list(map(str, layout.labels[layout.factors.index(factor)]))
    if len(known := label_values(labels)) < own.size:
        return False
    values = np.array([known[label] for label in labels])
    if _TIME.fullmatch(factor) or values.min() not in (-1, 0, 1):
        return True
    weights = layout.precisions
    means = np.bincount(own.codes, weights * cells.means) / np.bincount(own.codes, weights)
    with np.errstate(all="ignore"):
        return bool(own.size >= 5 and abs(np.corrcoef(values, means)[0, 1]) > _TREND)


def missing_variances(mixed: MixedModel) -> list[str]:
    """The variances with no estimate, but for an error's that another includes."""
    names = [name for (name, other), v in mixed.parameters.items() if v is None and not other]
    return [name for name in names if name != RESIDUAL or mixed.error_effects is None]


def variance_notes(mixed: MixedModel) -> Iterator[str]:
    if mixed.error_effects is not None and mixed.parameters[Parameter(RESIDUAL)] is None:
        names = listing(mixed.error_effects.names)
        yield (
            f"With one row for each, the effects of {names} cannot be told from the error. "
            "Their variances include its own, and they stay in the residuals."
        )
    if missing := missing_variances(mixed):
        yield (
            f"The variance of {listing(missing)} cannot be estimated, so it has no BLUPs: "
            "the fixed terms or another random term take up the same variation."
        )
    yield from correlation_notes(model := mixed.design.model)
    if not (model.random_terms or model.errors.has_parameters):
        yield "No term is random, so this is least squares, and its tests are the exact ones."


def origin_notes(model: Model) -> Iterator[str]:
    """Where a term is tested at the zero of a covariate that it interacts with."""
    terms = model.fixed_terms
    tested: dict[str, dict[str, None]] = {}
    for term in terms:
        for other in terms:
            if set(term.covariates) < set(other.covariates) and term.determines <= other.determines:
                for name in other.covariates:
                    if name not in term.covariates:
                        tested.setdefault(name, {})[term.name] = None
    for name, names in tested.items():
        subject = f"{listing(names)} {'is' if len(names) == 1 else 'are'}"
        if name.startswith(("center(", "scale(")):
            yield f"{subject} tested at {name} = 0, which is the mean."
        elif name.startswith("poly(") and "raw" not in name:
            yield f"{subject} tested at {name} = 0, which averages over the rows' values."
        elif name.startswith("poly("):
            yield f"{subject} tested at {name} = 0. Without raw, it is an average over the rows."
        else:
            centred = model.covariates.centred(name)
            yield f"{subject} tested at {name} = 0. To test at its mean, write {centred}."


def coefficient_notes(mixed: MixedModel) -> Iterator[str]:
    if any(term.factors for term in mixed.design.model.fixed_terms):
        yield (
            "The tests are of equal marginal means. The coefficients are differences from each "
            "factor's first level, and one that the others determine is left out."
        )
