"""A mixed model by REML and generalized least squares, as lmerTest and SAS's MIXED report it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast, get_args

import numpy as np
from scipy.special import stdtr, stdtrit

from derive.display.printout import WarningNote
from derive.errors import OptionError, listing, suggestion
from derive.model.design import make_design
from derive.model.terms import Term
from derive.options import probability
from numeric.analyses.covariances import covariances_of, pooled_sums
from numeric.analyses.groups import grouped
from numeric.analyses.mixed_fit.by_row import ByRow
from numeric.analyses.mixed_fit.criteria import information_criteria
from numeric.analyses.mixed_fit.notes import (
    coefficient_notes,
    factor_notes,
    missing_variances,
    origin_notes,
    variance_notes,
)
from numeric.analyses.mixed_fit.result import (
    METHODS,
    Coefficient,
    Fit,
    Tests,
    WaldTest,
    summary_table,
)
from numeric.engine.covariance.coding import fixed_part
from numeric.engine.likelihood.mixed_model import LEAST_DF, Information, Method, MixedModel
from numeric.inputs import read_model
from numeric.inputs.checks.hints import reused_label_hints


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
    information: str | None = None,
) -> Fit:
    """Fit a mixed model by REML, with approximate Type III tests, coefficients and BLUPs.

    `df` is "kenward-roger" or "satterthwaite", and `level` is that of the coefficients' intervals.
    `by` names a column whose groups are analysed apart. `information` is "observed" or "expected":
    the first by default, except for Kenward and Roger's method with errors that are all alike.

    >>> result = fit("tension ~ position*spool", "examples/filaments.csv", random=["spool"])
    >>> test = result.tests["position"]
    >>> round(test.F, 2), test.df1, round(test.df2, 1)
    (74.12, 1, 11.0)
    """
    method = cast(Method, _choice("df method", df, METHODS))
    level = probability("level", level, 0.95)
    if information is not None:
        information = _choice("information", information, get_args(Information))
    parsed, cells = read_model(model, data, random, restricted, covariates)
    design = make_design(parsed, cells.layout)
    mixed = MixedModel(design, cells, cast(Information | None, information))
    notes = [*cells.plain_notes, *design.notes, *filter(None, [design.model.convention()])]
    notes += [*reused_label_hints(design, cells), *mixed.notes, *factor_notes(design, cells)]
    notes += variance_notes(mixed)
    tests = Tests()
    tests.model = design.model
    for term in design.model.fixed_terms:
        tests[term.name] = _test(mixed, term, method, notes)
    coefficients = {line.name: line for line in _coefficients(mixed, method, level, notes)}
    notes += [*origin_notes(design.model), *coefficient_notes(mixed)]
    warnings = [note for note in notes if isinstance(note, WarningNote)]
    aic, bic = information_criteria(mixed, cells)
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
        coefficients,
        _variances(mixed),
        covariances_of(mixed.parameters, mixed.covariance.error_covariances(mixed.theta)),
        tuple(note for note in notes if note not in warnings),
        (*warnings, *cells.warnings),
        ByRow(mixed, cells),
        information=mixed.information(method),
        aic=aic,
        bic=bic,
    )


def _choice(name: str, value: object, choices: Iterable[str]) -> str:
    word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
    if word not in choices:
        raise OptionError(f"There is no {name} {value!r}. {suggestion(word, choices)}")
    return word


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
        if df and mixed.converged:
            notes.append(
                WarningNote(
                    f"No test of {name}: its error holds a variance that these data do not "
                    "determine."
                )
            )
        return WaldTest(name, None, df, None, None, None)
    if test.method != method:
        notes.append(
            f"{name} has too few df for Kenward and Roger's approximation, so its test is "
            "Satterthwaite's. Trust it little."
        )
    return WaldTest(name, *test)


def _coefficients(
    mixed: MixedModel, method: Method, level: float, notes: list[str]
) -> Iterator[Coefficient]:
    coding = mixed.coding
    terms = fixed_part(mixed.design.model)
    order = np.concatenate([coding.rows(term) for term in terms])
    estimates, covariance, df = mixed.estimate(coding.coefficients[order], method)
    if starved := [coding.kept_names[index] for index in order[df < LEAST_DF]]:
        notes.append(
            WarningNote(
                f"The variance of {listing(starved)} rests on next to no df, so there is no test "
                "or interval. Give the covariance fewer parameters, or add units."
            )
        )
    errors = np.where(df < LEAST_DF, np.nan, np.sqrt(covariance.diagonal()))
    df = np.where(df < LEAST_DF, np.nan, df)
    ratios, margins = estimates / errors, errors * stdtrit(df, (1 + level) / 2)
    p = 2 * stdtr(df, -np.abs(ratios))
    table = np.column_stack([errors, df, ratios, p, estimates - margins, estimates + margins])
    for index, estimate, row in zip(order, estimates.tolist(), table.tolist(), strict=True):
        figures = (value if math.isfinite(value) else None for value in row)
        yield Coefficient(coding.kept_names[index], estimate, *figures)


def _variances(mixed: MixedModel) -> dict[str, float | None]:
    """Each one, and then the sums of those that have an estimate only together."""
    own = {name: value for (name, partner), value in mixed.parameters.items() if partner is None}
    sums = pooled_sums(missing_variances(mixed), mixed.variance)
    return own | {name: mixed.variance(weights) for name, weights in sums.items()}
