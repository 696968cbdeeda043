"""Marginal means of a fixed term and comparisons among them, each with the right error term."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.errors import OptionError, listing, suggestion
from derive.model.design import make_design
from derive.model.layout import Codes
from derive.model.terms import Model
from derive.options import probability
from numeric.analyses.groups import grouped
from numeric.analyses.means import remarks
from numeric.analyses.means.contrast_errors import Estimated, estimate_functions
from numeric.analyses.means.families import compared_term, lines_of
from numeric.analyses.means.guaranteed import Guarantees
from numeric.analyses.means.marginal_means import check_size, marginal_means
from numeric.analyses.means.multiplicity import adjusted, critical_t, two_sided
from numeric.analyses.means.result import Contrasts, Estimate, Interval, summary_table
from numeric.analyses.means.weights import go_by_order
from numeric.arrays import Floats
from numeric.deferred import later
from numeric.engine.covariance.arrangement import structure_of
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes

_BASES = {"log": math.e, "log10": 10.0, "log2": 2.0}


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
) -> Contrasts:
    """Compare the levels of a fixed term: their means, or for ``A:x`` their slopes.

    All pairs are compared, unless `weights` maps names to contrasts of your own, as
    ``{"new - old": {"new": 1, "old": -1}}``. `adjust` is "tukey", "holm" or "none". Tukey's method
    is for all pairs, so with `weights` Holm's takes its place.
    `within` gives simple effects in each level of other fixed factors, as does the term "B|A".
    `by` names a column whose groups are analysed apart, each with its own error.

    >>> result = contrasts(
    ...     "tension ~ position*spool", "examples/filaments.csv", "position", random=["spool"]
    ... )
    >>> (difference,) = result.contrasts
    >>> round(difference.estimate, 3), round(difference.df, 2), difference.exact
    (-3.683, 10.9, False)
    """
    method = "none" if adjust is None else str(adjust).strip().lower()
    if method not in (choices := ("tukey", "holm", "none")):
        raise OptionError(f"There is no adjustment {adjust!r}. {suggestion(method, choices)}")
    level = probability("level", level, 0.95)
    parsed, cells = read_model(model, data, random, restricted, covariates)
    design = make_design(parsed, cells.layout)
    target, given = compared_term(design, term, within)
    factors = (*given, *target.factors)
    crossed = replace(target, factors=factors, determines=target.determines.union(given))
    check_size(design, crossed)
    structure = structure_of(design, absorb_fixed=False)
    means = marginal_means(structure.fixed, crossed)
    lines, size = lines_of(design, target, given, means.cells, weights), len(means.cells)
    found = estimate_functions(structure, cells, means, lines.rows)
    totals = lines.rows.sum(axis=1)
    totals[np.abs(totals) <= 1e-12 * abs(lines.rows).sum(axis=1)] = 0
    shift = totals * cells.offset * (not target.covariates)
    tested = size + np.flatnonzero(found.variances[size:] > 0)
    families = [tested[lines.families[tested] == k] for k in np.unique(lines.families[tested])]
    most = max(map(len, families), default=0)
    if most < 2:
        method = "none"
    elif method == "tukey":
        plain = all(_is_studentized(found, lines.rows, family) for family in families)
        method = "holm" if weights is not None else "tukey" if plain else "tukey-kramer"
    guarantees = Guarantees(
        structure, cells, crossed, means.functions[:, structure.basis], lines.families[:size]
    )
    rough = np.flatnonzero((found.variances > 0) & (found.against == ""))
    alphas = 1 - level, (1 - level) / (1 if method == "none" else most)
    guaranteed = _guaranteed(guarantees, lines.rows, shift, rough, alphas)
    estimates = tuple(
        Estimate(  # type: ignore[misc]
            lines.names[place],
            *row,
            exact=bool(found.against[place]),
            against=found.against[place] or None,
            within=lines.labels[lines.families[place]],
            ratio=_ratio(parsed, row),
            guaranteed=later(partial(guaranteed, place)),
        )
        for place, row in enumerate(_figures(found, shift, lines.rows, families, method, 1 - level))
    )
    taken, warnings = numeric_factor_notes(design, spared=factors)
    warnings = (*cells.warnings, *warnings, *remarks.df_warnings(estimates))
    if weights is not None and go_by_order(weights):
        warnings += tuple(remarks.order_warnings(lines.levels))

    def notes() -> Iterator[str]:
        yield from (*warnings, *cells.plain_notes, *design.notes, *taken)
        yield from remarks.design_notes(design, crossed, means.averaged)
        yield from (*remarks.error_notes(estimates), *found.notes)
        if most > 1:
            scope = f" in each level of {':'.join(given)}" if given else ""
            yield remarks.ADJUSTMENTS[method].format(count=f"{most:,} contrasts{scope}")
        yield from remarks.guarantee_notes(estimates, method != "none")
        if uneven := listing(lines.names[size + row] for row in np.flatnonzero(totals[size:])):
            yield f"The weights of {uneven} do not sum to zero, so the overall mean enters."

    return Contrasts(
        model,
        target.name,
        method,
        parsed.restricted,
        level,
        cells.layout.rows,
        cells.dropped,
        estimates[:size],
        estimates[size:],
        later(lambda: tuple(notes())),
        ":".join(given) or None,
        lines.weights,
        warnings,
        bool(target.covariates),
    )


def _compared(rows: sparse.csr_array, family: Codes) -> int:
    return len(np.unique(rows[family].indices))


def _is_studentized(found: Estimated, rows: sparse.csr_array, family: Codes) -> bool:
    """The range is exactly studentized if all pairs have one variance and one mean square."""
    variances, against = found.variances[family], set(found.against[family])
    whole = len(family) == math.comb(_compared(rows, family), 2)
    exact = whole and len(against) == 1 and "" not in against
    return exact and bool(np.ptp(variances) <= 1e-9 * variances[0])


def _figures(
    found: Estimated,
    shift: Floats,
    rows: sparse.csr_array,
    families: Sequence[Codes],
    method: str,
    alpha: float,
) -> list[list[Any]]:
    """For each line, the figures of an `Estimate`."""
    estimates, se = found.estimates + shift, np.sqrt(found.variances)
    t, p = np.full((2, len(se)), np.nan)
    reach = np.where(se > 0, critical_t(alpha, found.df), np.nan)
    for own in families:
        t[own] = estimates[own] / se[own]
        p[own], reach[own] = adjusted(t[own], found.df[own], method, alpha, _compared(rows, own))
    limits = estimates - reach * se, estimates + reach * se
    figures = np.column_stack([estimates, se, found.df, *limits, t, p, two_sided(t, found.df)])
    return list(np.where(np.isfinite(figures), figures, None).tolist())  # type: ignore[call-overload]


def _guaranteed(
    guarantees: Guarantees,
    rows: sparse.csr_array,
    shift: Floats,
    rough: Codes,
    alphas: tuple[float, float],
) -> Callable[[int], Interval | None]:
    """The interval of each `rough` line. `alphas` are for a mean and for a contrast."""
    size, wanted = rows.shape[1], set(rough.tolist())

    @cache
    def table(is_contrast: bool) -> dict[int, Interval]:
        places = rough[(rough >= size) == is_contrast]
        centres, reaches = guarantees.intervals(rows[places], alphas[is_contrast])
        ends = (centres + shift[places])[:, None] + reaches[:, None] * [0, -1, 1]
        pairs = zip(places.tolist(), ends.tolist(), strict=True)
        return {place: Interval(*row) for place, row in pairs if np.isfinite(row).all()}

    return lambda place: table(place >= size).get(place) if place in wanted else None


def _ratio(model: Model, figures: Sequence[Any]) -> Interval | None:
    base = _BASES.get(model.transform.operator) if model.transform else None
    if base is None:
        return None
    ends = (figures[0], *figures[3:5])
    powers = [None if x is None or x * math.log(base) > 700 else base**x for x in ends]
    return None if powers[0] is None else Interval(powers[0], *powers[1:])
