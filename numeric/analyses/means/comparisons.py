"""Marginal means of a fixed term and comparisons among them, each with the right error term."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.display.printout import Cell, Printout, Table, degrees, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import ModelError, OptionError, listing, suggestion
from derive.model.design import Design, make_design
from derive.model.terms import Term, parse_model
from derive.options import probability
from numeric.analyses.groups import grouped
from numeric.analyses.means.contrast_errors import Estimated, estimate_functions
from numeric.analyses.means.marginal_means import (
    MarginalMeans,
    marginal_means,
    own_contrasts,
    pairwise,
)
from numeric.analyses.means.multiplicity import adjusted, critical_t, two_sided
from numeric.inputs import read_cells

_ADJUSTMENTS = {
    "tukey": "Tukey's method: the p-values and intervals hold exactly for all {count} together.",
    "tukey-kramer": (
        "Tukey-Kramer method for {count}. Their variances or error terms differ, or are not exact, "
        "so the joint level is approximate."
    ),
    "holm": "Holm's p-values and Bonferroni's intervals, for {count} together.",
    "none": "The p-values and intervals are not adjusted for the {count}.",
}


@dataclass(frozen=True)
class Estimate:
    """A marginal mean or a contrast. A figure that cannot be estimated is None.

    `exact` says that the estimate over `se` has exactly Student's distribution on `df`, and
    `against` then names the mean square used. `p` and the limits of a contrast are adjusted for
    its family. A mean has an unadjusted interval, and no test.
    """

    name: str
    estimate: float | None
    se: float | None
    df: float | None
    lower: float | None
    upper: float | None
    t: float | None
    p: float | None
    p_unadjusted: float | None
    exact: bool
    against: str | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, repr=False)
class Contrasts(Result):
    """The result of `contrasts`. `adjust` is "tukey", "tukey-kramer", "holm" or "none"."""

    formula: str
    term: str
    adjust: str
    restricted: bool
    level: float
    n: int
    dropped: int
    means: tuple[Estimate, ...]
    contrasts: tuple[Estimate, ...]
    notes: tuple[str, ...]

    def _printout(self) -> Printout:
        intervals = f"{100 * self.level:.10g}% intervals"
        family = "" if self.adjust == "none" else f", {self.adjust.title()} adjustment"
        tables = (
            _table(f"Marginal means, {intervals}", self.term, self.means, tests=False),
            _table(f"Contrasts, {intervals}{family}", "Contrast", self.contrasts, tests=True),
        )
        rows = [("mean", *_flat(line)) for line in self.means]
        rows += [("contrast", *_flat(line)) for line in self.contrasts]
        flat = Table("", ("kind", *self.means[0].to_dict()), tuple(rows))
        return Printout(f"{self.formula}: {self.n:,} rows", tables, self.notes, flat)

    def to_dict(self) -> dict[str, Any]:
        plain = "formula", "term", "adjust", "restricted", "level", "n", "dropped"
        return {
            "schema": SCHEMA,
            **{key: getattr(self, key) for key in plain},
            "means": [line.to_dict() for line in self.means],
            "contrasts": [line.to_dict() for line in self.contrasts],
            "notes": list(self.notes),
        }


def _summary(result: Contrasts) -> Table:
    title = f"Contrasts, {100 * result.level:.10g}% intervals"
    return _table(title, "Contrast", result.contrasts, tests=True, stacked=True)


@grouped(_summary)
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
    by: Sequence[str] | str | None = None,
) -> Contrasts:
    """Compare the levels of a fixed term, a main effect or an interaction.

    All pairs are compared, unless `weights` maps names to contrasts of your own, as
    ``{"new - old": {"new": 1, "old": -1}}``. `adjust` is "tukey", "holm" or "none". Tukey's method
    is for all pairs, so with `weights` Holm's takes its place.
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
    parsed = parse_model(model, random, restricted)
    cells = read_cells(parsed, data)
    design = make_design(parsed, cells.layout)
    target = _fixed_term(design, term)
    means = marginal_means(design, target)
    names, rows = pairwise(means) if weights is None else own_contrasts(means, weights)
    size = len(means.levels)
    stacked = sparse.vstack([sparse.eye_array(size), rows], format="csr")
    found = estimate_functions(parsed, design, cells, means, stacked)
    tested = size + np.flatnonzero(found.variances[size:] > 0)
    compared = len(np.unique(stacked[tested].indices))
    if len(tested) < 2:
        method = "none"
    elif method == "tukey":
        method = "holm" if weights is not None else _tukey_kind(found, tested, compared)
    lines = _lines([*means.names, *names], found, tested, method, 1 - level, compared)
    notes = [*cells.notes, *design.notes, *_design_notes(design, target, means)]
    notes += [*_error_notes(lines), *found.notes]
    if len(tested) > 1:
        notes.append(_ADJUSTMENTS[method].format(count=f"{len(tested):,} contrasts"))
    if uneven := [
        names[row] for row in np.flatnonzero(abs(rows.sum(1)) > 1e-12 * abs(rows).sum(1))
    ]:
        notes.append(
            f"The weights of {listing(uneven)} do not sum to zero, so the overall mean enters."
        )
    return Contrasts(
        model,
        target.name,
        method,
        parsed.restricted,
        level,
        cells.layout.rows,
        cells.dropped,
        lines[:size],
        lines[size:],
        tuple(notes),
    )


def _fixed_term(design: Design, name: str) -> Term:
    term = design.model.term(name)
    if term.random:
        fixed = [other.name for other in design.model.fixed_terms]
        remedy = f"Choose from {listing(fixed)}" if fixed else "Make it fixed"
        raise ModelError(
            f"{term.name} is random, and contrasts compare the levels of a fixed term. {remedy}, "
            "or estimate its variance with components."
        )
    if design.grouping(term).size < 2:
        raise ModelError(f"{term.name} has only one level. Choose a term with levels to compare.")
    return term


def _tukey_kind(found: Estimated, tested: Any, means: int) -> str:
    """The range is exactly studentized if all pairs have one variance and one mean square."""
    variances, against = found.variances[tested], set(found.against[tested])
    exact = len(against) == 1 and "" not in against and len(tested) == math.comb(means, 2)
    return "tukey" if exact and np.ptp(variances) <= 1e-9 * variances[0] else "tukey-kramer"


def _lines(
    names: list[str], found: Estimated, tested: Any, method: str, alpha: float, means: int
) -> tuple[Estimate, ...]:
    se = np.sqrt(found.variances)
    t, p = np.full((2, len(names)), np.nan)
    t[tested] = found.estimates[tested] / se[tested]
    reach = np.where(se > 0, critical_t(alpha, found.df), np.nan)
    p[tested], reach[tested] = adjusted(t[tested], found.df[tested], method, alpha, means)
    limits = found.estimates - reach * se, found.estimates + reach * se
    columns = found.estimates, se, found.df, *limits, t, p, two_sided(t, found.df)
    figures = np.column_stack(columns)
    rows: list[Any] = np.where(np.isfinite(figures), figures, None).tolist()  # type: ignore[call-overload]
    return tuple(
        Estimate(name, *row, exact=bool(against), against=against or None)  # type: ignore[misc]
        for name, row, against in zip(names, rows, found.against, strict=True)
    )


def _design_notes(design: Design, term: Term, means: MarginalMeans) -> list[str]:
    notes = [note] if (note := design.model.convention()) else []
    if means.averaged:
        notes.append(f"The means are averaged over {listing(means.averaged)}, with equal weights.")
    if finer := [other.name for other in design.model.fixed_terms if other.contains(term)]:
        notes.append(
            f"The model also has {listing(finer)}, so the differences in {term.name} are averages "
            "that need not hold at each level."
        )
    return notes


def _error_notes(lines: Sequence[Estimate]) -> list[str]:
    notes = []
    if squares := list(dict.fromkeys(line.against for line in lines if line.against)):
        notes.append(f"Exact lines use the mean square of {' or of '.join(squares)}.")
    if any(line.se is not None and not line.exact for line in lines):
        notes.append(
            "Approximate lines have no single mean square that gives an exact t. They use "
            "generalized least squares at the REML variances, with Satterthwaite's df."
        )
    if lost := [line.name for line in lines if line.estimate is None]:
        notes.append(
            f"Not estimable: {listing(lost, most=4)}. Each needs the mean of an empty cell, or is "
            "confounded with another fixed term."
        )
    if bare := [line.name for line in lines if line.estimate is not None and line.se is None]:
        notes.append(
            f"No standard error for {listing(bare, most=4)}: it needs a variance that this layout "
            "cannot estimate, as when treatments are not replicated."
        )
    if flat := [line.name for line in lines if line.se == 0]:
        notes.append(
            f"No test or interval for {listing(flat, most=4)}: its variance is put at zero."
        )
    return notes


def _kind(line: Estimate) -> str:
    if line.se is None:
        return "not estimable" if line.estimate is None else "no error term"
    return "exact" if line.exact else "approximate"


def _table(
    title: str, heading: str, lines: Sequence[Estimate], *, tests: bool, stacked: bool = False
) -> Table:
    """The kind of inference goes in the title if all lines share it, and else in a column."""
    kinds = {_kind(line) for line in lines}
    shared = not stacked and kinds in ({"exact"}, {"approximate"})

    def row(line: Estimate) -> tuple[Cell, ...]:
        return (
            line.name,
            number(line.estimate),
            number(line.se, 4),
            degrees(line.df),
            number(line.lower),
            number(line.upper),
            *(number(line.t, 3), p_value(line.p)) * tests,
            *[_kind(line).replace("approximate", "approx.")] * (not shared),
        )

    columns = (heading, "Estimate", "SE", "df", "Lower", "Upper", *("t", "p") * tests)
    if shared:
        return Table(f"{title}; {kinds.pop()} t", columns, tuple(map(row, lines)))
    return Table(title, (*columns, "Kind"), tuple(map(row, lines)))


def _flat(line: Estimate) -> tuple[Cell, ...]:
    name, *figures, exact, against = vars(line).values()
    return name, *map(number, figures), str(exact).lower(), against or ""
