"""Marginal means of a fixed term and comparisons among them, each with the right error term."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from derive.display.printout import WarningNote
from derive.model.design import Design, make_design
from numeric.analyses.covariate_values import extrapolation_warnings
from numeric.analyses.groups import grouped
from numeric.analyses.means import remarks
from numeric.analyses.means.contrast_errors import LineEstimates
from numeric.analyses.means.families import chosen_cells, compared_term, lines_of
from numeric.analyses.means.guaranteed import Guarantees
from numeric.analyses.means.inference import Inference
from numeric.analyses.means.marginal_means import check_size, marginal_means
from numeric.analyses.means.options import Options
from numeric.analyses.means.reference_grid import centred_at, products_at, reference_grid
from numeric.analyses.means.result import Contrasts, Estimate
from numeric.analyses.means.tables import summary_table
from numeric.analyses.means.weights import go_by_order
from numeric.deferred import later
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import arrangement_of
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes

BASES = {"log": math.e, "log10": 10.0, "log2": 2.0}


@grouped(summary_table)
def contrasts(
    model: str,
    data: Any,
    term: str,
    *,
    weights: Any = None,
    adjust: str = "tukey",
    level: float = 0.95,
    random: Iterable[str] | str = (),
    restricted: bool = False,
    covariates: Iterable[str] | str = (),
    within: Sequence[str] | str | None = None,
    by: Sequence[str] | str | None = None,
    df: str = "satterthwaite",
    information: str | None = None,
    at: Mapping[str, Any] | None = None,
    control: Any = None,
    trend: bool = False,
    margins: Sequence[float] | None = None,
    guaranteed: bool | None = None,
    pairs: bool = False,
) -> Contrasts:
    """Compare the levels of a fixed term: their means, or for ``A:x`` their slopes.

    All pairs are compared, by Tukey's method, unless one of these chooses other contrasts:

    - `control` names the level that each other one is compared with, by Dunnett's method.
    - `trend` gives orthogonal polynomials in the levels' values, unadjusted.
    - `weights` maps names to contrasts of your own, as ``{"new - old": {"new": 1, "old": -1}}``.
      They are adjusted by Holm's method.

    `adjust` may be "holm" or "none" instead. `margins` adds two one-sided tests of equivalence;
    for a logged response they are ratios. `df` is "satterthwaite" or "kenward-roger", for the
    lines that have no exact t, and `information` is as in `fit`.

    `at` sets covariates to chosen values, or other fixed factors to chosen levels, as
    ``{"age": 14}``. `within` gives simple effects in each level of other fixed factors, as does the
    term "B|A". `by` names a column whose groups are analysed apart, each with its own error.

    Guaranteed intervals are worked out when they are read, or written as JSON or CSV.
    ``guaranteed=True`` prints them too, and False leaves them out everywhere. `pairs` prints the
    table of all pairs however long it is.

    >>> result = contrasts(
    ...     "tension ~ position*spool", "examples/filaments.csv", "position", random=["spool"]
    ... )
    >>> (difference,) = result.contrasts
    >>> round(difference.estimate, 3), round(difference.df, 2), difference.exact
    (-3.683, 10.9, False)
    """
    options = Options(
        weights=weights,
        adjust=adjust,
        level=level,
        within=within,
        df=df,
        information=information,
        at=at,
        control=control,
        trend=trend,
        margins=margins,
        guaranteed=guaranteed,
        pairs=pairs,
    )
    parsed, cells = read_model(model, data, random, restricted, covariates)
    return compare(model, make_design(parsed, cells.layout), cells, term, **vars(options))


def compare(
    formula: str, design: Design, cells: Cells, term: str, fit: Any = None, **keywords: Any
) -> Contrasts:
    """Return what `contrasts` does, for data that have been read. `keywords` are its `Options`.

    Several comparisons can share one `fit` from `contrast_errors.fit_on_demand`.
    """
    options, model = Options(**keywords), design.model
    grid = reference_grid(design, cells, options.at)
    target, given = compared_term(design, term, options.within, grid)
    factors = (*given, *target.factors)
    crossed = replace(target, factors=factors, determines=target.determines.union(given))
    targets = chosen_cells(design, crossed, grid)
    check_size(design, crossed, len(targets) * math.prod(map(len, grid.values.values())))
    points = [products_at(model, cells, crossed, point) for point in grid.points]
    structure = arrangement_of(design, absorb_fixed=False)
    means = marginal_means(structure.fixed, crossed, targets, points)
    lines, size = lines_of(design, target, given, grid, means, options), len(means.cells)
    found = LineEstimates(structure, cells, means, lines.rows, options, fit)
    base = BASES.get(model.transform.operator) if model.transform else None
    inference = Inference(found, lines, options, 0 if target.covariates else cells.offset, base)
    origin = centred_at(model, cells, grid.points[0] if len(points) == 1 else {})
    guarantees = Guarantees(structure, cells, crossed, means, origin, inference)
    estimates = tuple(
        Estimate(  # type: ignore[misc]
            lines.names[index],
            *figures,
            exact=bool(against),
            against=against or None,
            within=lines.labels[family],
            ratio=inference.ratio(figures[0], *figures[3:5]),
            guaranteed=None if against else later(partial(guarantees.interval, index)),
            equivalence=inference.equivalence.get(index),
        )
        for index, (figures, against, family) in enumerate(
            zip(inference.figures, found.against, lines.families, strict=True)
        )
    )
    taken, warnings = numeric_factor_notes(design, spared=factors)
    warnings = (*cells.warnings, *warnings, *extrapolation_warnings(cells, grid.values))
    warnings = (*(note for note in found.notes if isinstance(note, WarningNote)), *warnings)
    warnings += tuple(remarks.df_warnings(estimates))
    if options.weights is not None and go_by_order(options.weights):
        warnings += tuple(remarks.order_warnings(lines.levels))
    within = ":".join([*given, *grid.varying]) or None
    notes = (
        *(*warnings, *cells.plain_notes, *design.notes, *taken),
        *remarks.design_notes(design, crossed, means.averaged, grid),
        *remarks.error_notes(estimates, options.df_method, found.converged),
        *(note for note in found.notes if note not in warnings),
        *remarks.family_notes(inference, within),
    )
    further = partial(remarks.guarantee_notes, estimates, guarantees)
    return Contrasts(
        formula,
        target.name,
        inference.method,
        model.restricted,
        options.level,
        cells.layout.rows,
        cells.dropped,
        estimates[:size],
        estimates[size:],
        later(lambda: (*notes, *further())) if options.guaranteed else notes,
        within,
        lines.weights,
        warnings,
        bool(target.covariates),
        df_method=options.df_method,
        at={**grid.values, **grid.levels},
        control=lines.control,
        margins=options.margins,
        exact=inference.exact,
        adjust_error=inference.error,
        letters=inference.letters(),
        sed=inference.sed,
        lsd=inference.lsd,
        factors=(*factors, *grid.varying),
        labels=tuple(
            (
                *map(str, design.layout.cell(cell, factors)),
                *(f"{grid.points[point][name]:.15g}" for name in grid.varying),
            )
            for cell, point in zip(means.cells, means.points, strict=True)
        ),
        _guaranteed=options.guaranteed,
        _guarantee_notes=() if options.guaranteed else later(lambda: tuple(further())),
        _pairs=options.pairs or not options.all_pairs,
        _design=design,
        _cells=cells,
    )
