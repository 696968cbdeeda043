"""Variance components by REML, MINQUE or the ANOVA method, with intervals.

An interval belongs to the variance, not to its estimator, so every method shows the modified
large-sample intervals from the mean squares. Those keep their level with few levels and near zero,
where intervals from the likelihood's curvature do not.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from derive.display.printout import Printout
from derive.display.result import SCHEMA, Result
from derive.errors import LimitError, OptionError, listing, suggestion
from derive.model.design import Design, make_design
from derive.model.terms import RESIDUAL, Model, parse_model
from derive.options import SS_NAMES, SSType, non_negative, probability, ss_type
from numeric.analyses.variance_components.minque import minque
from numeric.analyses.variance_components.moments import (
    NO_INTERVAL,
    Component,
    Estimates,
    Moments,
    Weights,
    component_notes,
    components_table,
    missing_notes,
    unknown,
)
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.kernel import kernel_of
from numeric.engine.likelihood.identification import Identification, identify
from numeric.engine.likelihood.mixed_structure import structure_of
from numeric.engine.likelihood.reml import reml
from numeric.inputs import read_cells

_METHODS = {"reml": "REML", "minque": "MINQUE", "anova": "the ANOVA method"}


@dataclass(frozen=True, repr=False)
class Components(Result):
    """The result of `components`.

    `components` has a line for each random term and the error; `sums` has one for each sum asked
    for, and for each group of components that only have an estimate together.
    """

    formula: str
    method: str
    ss: SSType
    restricted: bool
    level: float
    n: int
    dropped: int
    converged: bool
    components: tuple[Component, ...]
    sums: tuple[Component, ...]
    total: Component
    notes: tuple[str, ...]

    @property
    def estimates(self) -> dict[str, float | None]:
        """Each component's estimate, not truncated; None where there is none."""
        return {component.term: component.estimate for component in self.components}

    def _printout(self) -> Printout:
        state = "" if self.converged else " (not converged)"
        title = f"{self.formula}: {self.n:,} rows, by {_METHODS[self.method]}{state}"
        table = components_table((*self.components, *self.sums, self.total), self.level)
        return Printout(title, (table,), self.notes)

    def to_dict(self) -> dict[str, Any]:
        plain = "formula", "method", "ss", "restricted", "level", "n", "dropped", "converged"
        return {
            "schema": SCHEMA,
            **{key: getattr(self, key) for key in plain},
            "components": [component.to_dict() for component in self.components],
            "sums": [line.to_dict() for line in self.sums],
            "total": self.total.to_dict(),
            "notes": list(self.notes),
        }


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
) -> Components:
    """Estimate the variance of each random term and of the error.

    `method` is "reml", "minque" or "anova". `ss` chooses the mean squares of the ANOVA method and
    of every method's intervals. `priors` gives MINQUE's prior variances by term, or one for all
    random terms; those left out are 0, and the error's is 1. `sums` names sums of components to
    estimate, each a list of terms or a mapping of terms to weights.

    >>> fit = components("tension ~ position*spool", "examples/filaments.csv", random=["spool"])
    >>> {term: round(variance, 3) for term, variance in fit.estimates.items()}
    {'spool': 0.237, 'position:spool': 1.015, 'Residual': 0.251}
    """
    method = str(method).strip().lower()
    if method not in _METHODS:
        raise OptionError(f"There is no method {method!r}. {suggestion(method, _METHODS)}")
    if priors is not None and method != "minque":
        raise OptionError("Only MINQUE takes priors. Set method='minque', or leave them out.")
    kind, level = ss_type(ss), probability("level", level, 0.95)
    parsed = parse_model(model, random, restricted)
    cells = read_cells(parsed, data)
    design = make_design(parsed, cells.layout)
    wanted = _sums(design.model, sums)
    fitted = None if method == "anova" else _fit(design, cells, method, priors)
    try:
        kernel = kernel_of(parsed, cells.layout, kind)
        squares = kernel.sums_of_squares(cells.means, cells.within.sum())
        moments = Moments(kernel, {name: float(value) for name, value in squares.items()}, level)
    except LimitError:
        if fitted is None:
            raise
        estimate = fitted.estimate
        lines = Estimates(design, estimate, lambda _: NO_INTERVAL)
        notes = ["The layout is too large for the mean squares that the intervals need."]
    else:
        estimate = (fitted or moments).estimate
        lines = Estimates(design, estimate, moments.interval)
        if fitted is None:
            notes = missing_notes(design, kernel.table, lines.components)
        else:
            notes = _interval_notes(lines.components, kind)
        notes.append(
            f"{'Estimates and intervals' if fitted is None else 'Intervals'} are from the "
            f"{SS_NAMES[kind]} mean squares. Approximate ones are modified large-sample intervals."
        )
    missing = unknown(design, lines.components)
    if fitted is not None:
        notes = [*fitted.notes, *fitted.missing_notes(missing), *notes]
    pooled = _pooled(missing, estimate)
    extra = tuple(lines.line(name, weights) for name, weights in (pooled | wanted).items())
    total = lines.line("Total", lines.everything)
    if lacking := [line.term for line in (*extra, total) if line.estimate is None]:
        notes.append(f"No estimate of {listing(lacking)}, for want of a component's own.")
    convention = design.model.convention()
    return Components(
        model,
        method,
        kind,
        parsed.restricted,
        level,
        cells.layout.rows,
        cells.dropped,
        fitted is None or fitted.converged,
        lines.components,
        extra,
        total,
        (
            *cells.notes,
            *design.notes,
            *([convention] if convention else []),
            *component_notes(design, lines.components),
            *notes,
        ),
    )


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A solution by REML or MINQUE, of which only the identified sums are ever shown."""

    names: tuple[str, ...]
    known: Identification
    variances: Floats
    converged: bool
    notes: tuple[str, ...]

    def estimate(self, weights: Weights) -> float | None:
        vector = np.array([weights.get(name, 0.0) for name in self.names])
        return float(vector @ self.variances) if self.known.estimable(vector) else None

    def missing_notes(self, missing: list[str]) -> list[str]:
        absorbed = [name for name in missing if self.known.absorbed[self.names.index(name)]]
        notes = []
        if absorbed:
            notes.append(
                f"The variance of {listing(absorbed)} cannot be estimated: the mean and the fixed "
                "terms leave no variation to show it."
            )
        if confounded := [name for name in missing if name not in absorbed]:
            notes.append(
                f"The variances of {listing(confounded)} cannot be told apart on this layout: "
                "different splits among them fit equally well."
            )
        return notes


def _fit(design: Design, cells: Cells, method: str, priors: object) -> _Fitted:
    names, within = design.model.components, float(cells.within.sum())
    start = _priors(design.model, priors)
    structure = structure_of(design)
    known = identify(structure)
    if known.absorbed.all():
        return _Fitted(names, known, np.zeros(len(names)), True, ())
    if method == "minque":
        variances = minque(structure, known, cells.means, within, np.array(list(start.values())))
        shown = listing((f"{name} {value:g}" for name, value in start.items()), most=len(names))
        return _Fitted(names, known, variances, True, (f"Prior variances: {shown}.",))
    fit = reml(structure, known, cells.means, within)
    notes = (*fit.notes, *fit.boundary_notes(names))
    return _Fitted(names, known, fit.variances, fit.converged, notes)


def _interval_notes(lines: Iterable[Component], ss: SSType) -> list[str]:
    bare, outside = [], []
    for line in lines:
        if line.truncated is None:
            continue
        if line.lower is None or line.upper is None:
            bare.append(line.term)
        elif not line.lower <= line.truncated <= line.upper:
            outside.append(line.term)
    notes = []
    if bare:
        notes.append(
            f"No interval for {listing(bare)}: no combination of {SS_NAMES[ss]} mean squares "
            "estimates it. Another type of sums of squares may."
        )
    if outside:
        notes.append(
            f"The estimate for {listing(outside)} lies outside its interval, as this method and "
            "the mean squares weigh the data differently. Compare with the ANOVA method."
        )
    return notes


def _pooled(missing: list[str], estimate: Callable[[Weights], float | None]) -> dict[str, Weights]:
    """The smallest groups, of up to four components with no estimate, whose sum has one."""
    groups: list[tuple[str, ...]] = []
    for size in range(2, 5):
        for group in combinations(missing, size):
            fresh = not any(set(group) & set(earlier) for earlier in groups)
            if fresh and estimate(dict.fromkeys(group, 1.0)) is not None:
                groups.append(group)
    return {" + ".join(group): dict.fromkeys(group, 1.0) for group in groups}


def _by_component(model: Model, pairs: Iterable[tuple[Any, Any]], what: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for written, value in pairs:
        name = RESIDUAL if written == RESIDUAL else model.term(written).name
        if name not in model.components:
            raise OptionError(
                f"{name} is fixed, so it has no variance. Choose from {listing(model.components)}."
            )
        if name in values:
            raise OptionError(f"{name} is named twice. Give it one {what}.")
        values[name] = non_negative(f"The {what} of {name}", value)
    return values


def _priors(model: Model, priors: object) -> dict[str, float]:
    if priors is None or isinstance(priors, Real):
        priors = dict.fromkeys(model.components[:-1], priors or 0)
    if not isinstance(priors, Mapping):
        raise OptionError(f"priors maps terms to variances, as {{'A': 2}}; got {priors!r}.")
    values = dict.fromkeys(model.components, 0.0) | {RESIDUAL: 1.0}
    values |= _by_component(model, priors.items(), "prior")
    if values[RESIDUAL] <= 1e-12 * max(values.values()):
        raise OptionError(
            "The prior of Residual must be positive, and over 1e-12 times the others. Raise it."
        )
    return values


def _sums(model: Model, sums: object) -> dict[str, Weights]:
    example = "as {'repeatability': ['A:B', 'Residual']}"
    if sums is None:
        return {}
    if not isinstance(sums, Mapping):
        raise OptionError(f"sums maps a name to the terms to add, {example}; got {sums!r}.")
    found: dict[str, Weights] = {}
    for name, terms in sums.items():
        if isinstance(terms, str) or not isinstance(terms, Iterable):
            terms = [terms]
        pairs = terms.items() if isinstance(terms, Mapping) else ((term, 1) for term in terms)
        found[str(name)] = _by_component(model, pairs, "weight")
        if not any(found[str(name)].values()):
            raise OptionError(f"The sum {name!r} is empty. Name the terms to add, {example}.")
    return found
