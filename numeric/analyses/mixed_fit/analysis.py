"""A mixed model by REML and generalized least squares, as lmerTest and SAS's MIXED report it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from derive.errors import OptionError, listing, suggestion
from derive.model.design import make_design
from derive.model.terms import RESIDUAL, Model, Term
from derive.options import probability
from numeric.analyses.covariances import covariances_of, pooled_sums
from numeric.analyses.groups import grouped
from numeric.analyses.mixed_fit.by_row import ByRow
from numeric.analyses.mixed_fit.result import (
    METHODS,
    Coefficient,
    Fit,
    Tests,
    WaldTest,
    summary_table,
)
from numeric.engine.covariance.coding import fixed_part
from numeric.engine.covariance.random_effects import Parameter
from numeric.engine.likelihood.mixed_model import Method, MixedModel
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes, reused_label_hints


@grouped(summary_table)
def fit(
    model: str,
    data: Any,
    *,
    df: str = "kenward-roger",
    level: float = 0.95,
    random: Iterable[str] | str = (),
    restricted: bool = False,
    covariates: Iterable[str] | str = (),
    by: Sequence[str] | str | None = None,
) -> Fit:
    """Fit a mixed model by REML, with approximate Type III tests, coefficients and BLUPs.

    `df` is "kenward-roger" or "satterthwaite", and `level` is that of the coefficients' intervals.
    `by` names a column whose groups are analysed apart.

    >>> result = fit("tension ~ position*spool", "examples/filaments.csv", random=["spool"])
    >>> test = result.tests["position"]
    >>> round(test.F, 2), test.df1, round(test.df2, 1)
    (74.12, 1, 11.0)
    """
    method, level = _method(df), probability("level", level, 0.95)
    parsed, cells = read_model(model, data, random, restricted, covariates)
    design = make_design(parsed, cells.layout)
    mixed = MixedModel(design, cells)
    plain, warnings = numeric_factor_notes(design)
    notes = [*cells.plain_notes, *design.notes, *filter(None, [design.model.convention()]), *plain]
    notes += [*reused_label_hints(design, cells), *mixed.notes, *_variance_notes(mixed)]
    tests = Tests()
    tests.model = design.model
    for term in design.model.fixed_terms:
        tests[term.name] = _test(mixed, term, method, notes)
    notes += [*_origin_notes(design.model), *_coefficient_notes(mixed)]
    return Fit(
        model,
        method,
        parsed.restricted,
        level,
        cells.layout.rows,
        cells.dropped,
        mixed.converged,
        mixed.criterion,
        tests,
        {line.name: line for line in _coefficients(mixed, method, level)},
        _variances(mixed),
        covariances_of(mixed.parameters),
        tuple(notes),
        (*cells.warnings, *warnings),
        ByRow(mixed, cells),
    )


def _method(df: object) -> Method:
    word = str(df).strip().lower().replace("_", "-").replace(" ", "-")
    if word not in METHODS:
        raise OptionError(f"There is no df method {df!r}. {suggestion(word, METHODS)}")
    return "satterthwaite" if word == "satterthwaite" else "kenward-roger"


def _test(mixed: MixedModel, term: Term, method: Method, notes: list[str]) -> WaldTest:
    functions, marginal, confounded = mixed.hypothesis(term)
    name, df = term.name, len(functions)
    if not df:
        cause = f"it is confounded with {listing(confounded)}" if confounded else "it has no df"
        notes.append(f"No test of {name}: {cause}. Drop it, or a term that repeats it.")
    elif confounded:
        notes.append(
            f"{name} is partly confounded with {listing(confounded)}. Its test is of the {df} df "
            "that are not."
        )
    if not marginal:
        notes.append(
            f"With empty cells, the marginal means of {name} cannot all be estimated. Its test is "
            "of SAS's Type III hypothesis, which weighs the occupied cells in their place."
        )
    if (test := mixed.test(functions, method)) is None:
        if df:
            notes.append(
                f"No test of {name}: its error holds a variance that the layout does not determine."
            )
        return WaldTest(name, None, df, None, None, None)
    if test.method != method:
        notes.append(
            f"{name} has too few df for Kenward and Roger's approximation, so its test is "
            "Satterthwaite's. Trust it little."
        )
    return WaldTest(name, *test)


def _coefficients(mixed: MixedModel, method: Method, level: float) -> Iterator[Coefficient]:
    coding = mixed.coding
    terms = fixed_part(mixed.design.model)
    order = np.concatenate([coding.rows(term) for term in terms])
    estimates, covariance, df = mixed.estimate(coding.coefficients[order], method)
    errors = np.sqrt(covariance.diagonal())
    ratios, margins = estimates / errors, errors * stdtrit(df, (1 + level) / 2)
    p = 2 * stdtr(df, -np.abs(ratios))
    table = np.column_stack([errors, df, ratios, p, estimates - margins, estimates + margins])
    for place, estimate, row in zip(order, estimates.tolist(), table.tolist(), strict=True):
        figures = (value if math.isfinite(value) else None for value in row)
        yield Coefficient(coding.kept_names[place], estimate, *figures)


def _missing(mixed: MixedModel) -> list[str]:
    """The variances with no estimate, but for an error's that another includes."""
    names = [name for (name, other), v in mixed.parameters.items() if v is None and not other]
    return [name for name in names if name != RESIDUAL or mixed.carrier is None]


def _variances(mixed: MixedModel) -> dict[str, float | None]:
    """Each one, and then the sums of those that have an estimate only together."""
    own = {name: value for (name, partner), value in mixed.parameters.items() if partner is None}
    sums = pooled_sums(_missing(mixed), mixed.variance)
    return own | {name: mixed.variance(weights) for name, weights in sums.items()}


def _variance_notes(mixed: MixedModel) -> Iterator[str]:
    if mixed.carrier is not None and mixed.parameters[Parameter(RESIDUAL)] is None:
        yield (
            f"With one row for each, the effects of {listing(mixed.carrier.names)} cannot be told "
            "from the error. Their variances include its own, and they stay in the residuals."
        )
    if missing := _missing(mixed):
        yield (
            f"The variance of {listing(missing)} cannot be estimated, so it has no BLUPs: "
            "the fixed terms or another random term take up the same variation."
        )
    if not mixed.design.model.random_terms:
        yield "No term is random, so this is least squares, and its tests are the exact ones."


def _origin_notes(model: Model) -> Iterator[str]:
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


def _coefficient_notes(mixed: MixedModel) -> Iterator[str]:
    if any(term.factors for term in mixed.design.model.fixed_terms):
        yield (
            "The tests are of equal marginal means. The coefficients are differences from each "
            "factor's first level, and one that the others determine is left out."
        )
