"""The exact test and interval for one ratio of a variance to the error's (Huh and Li, 3.4).

With ``t_i`` the contrasts that the term adds to all the others and ``l_i`` their eigenvalues,
``F(r) = (sum t_i^2 / (1 + r l_i) / q) / MSE`` has an F distribution when the ratio is ``r``. It
falls as ``r`` grows, so it inverts to an interval.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from derive.display.printout import Cell, Printout, Table, degrees, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError, ModelError, listing
from derive.model.terms import RESIDUAL, Correlated, Term
from derive.options import non_negative, probability
from derive.theory.plan import absorbers, error_df
from numeric.analyses.ratios.lanczos import spectrum
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.cells import Cells
from numeric.engine.compiled import CompiledBackend
from numeric.engine.kernel import compiled_backend
from numeric.engine.projections import Form
from numeric.engine.responses import centre
from numeric.inputs import read_model
from numeric.inputs.checks.hints import numeric_factor_notes


@dataclass(frozen=True, repr=False)
class RatioTest(Result):
    """The test that the ratio is at most `ratio`, and the interval `lower` to `upper` for it.

    `icc_lower` and `icc_upper` bound the intraclass correlation; they are None unless the model
    has just one random term.
    """

    term: str
    ratio: float
    F: float
    df1: int
    df2: int
    p: float
    level: float
    lower: float
    upper: float
    icc_lower: float | None
    icc_upper: float | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, "exact": True, **vars(self), "notes": list(self.notes)}

    def _printout(self) -> Printout:
        quotient = f"var({self.term}) / var({RESIDUAL})"
        figures = (number(self.F), degrees(self.df1), degrees(self.df2), p_value(self.p))
        test = Table(
            "",
            ("Null hypothesis", "F", "df1", "df2", "p", "Exact"),
            ((f"{quotient} <= {self.ratio:g}", *figures, "yes"),),
        )
        bounds = [number(b) for b in (self.lower, self.upper, self.icc_lower, self.icc_upper)]
        rows: list[tuple[Cell, ...]] = [
            (quotient, *bounds[:2]),
            ("Intraclass correlation", *bounds[2:]),
        ]
        intervals = Table(
            f"Exact {100 * self.level:g}% interval",
            ("Quantity", "Lower", "Upper"),
            tuple(rows[:1] if self.icc_lower is None else rows),
        )
        flat = Table(
            "",
            ("term", "ratio", "F", "df1", "df2", "p", "lower", "upper", "icc_lower", "icc_upper"),
            ((self.term, number(self.ratio), *figures, *bounds),),
        )
        return Printout(f"Variance ratio of {self.term}", (test, intervals), self.notes, flat)


def ratio_test(
    model: str,
    data: Any,
    term: str,
    ratio: float = 0.0,
    level: float = 0.95,
    *,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] | str = (),
) -> RatioTest:
    """Test that a term's variance is at most `ratio` times the error's, and bound that ratio.

    >>> model, data = "y ~ (1|A) + (1|B) + (1|A:B)", "examples/twoway_simulated.csv"
    >>> result = ratio_test(model, data, "A:B", 0.5)
    >>> round(result.F, 4), result.df1, result.df2, result.lower, round(result.upper, 4)
    (0.2671, 12, 33, 0.0, 0.2968)
    """
    ratio, level = non_negative("The ratio", ratio), probability("level", level, 0.95)
    parsed, cells = read_model(model, data, random, restricted, covariates)
    parsed.errors.refuse("A ratio to the one error variance", allow=("weights",))
    backend = compiled_backend(parsed, cells.layout)
    tested = random_term(backend, term)
    statistic = Pivot(backend, cells, tested)
    df1, df2 = statistic.df1, statistic.df2
    lower, upper = statistic.interval(level)
    notes = ratio_notes(backend, cells)
    if upper == 0:
        notes.append(
            "The levels differ less than the error alone would make them, so the interval is "
            "empty and shown as 0 to 0. That happens by chance, or when errors are not independent."
        )
    alone = len(backend.design.model.components) == 2 + bool(backend.forms.error_term)
    plain = alone and not (tested.centred or tested.covariates)
    icc = [bound / (1 + bound) if plain else None for bound in (lower, upper)]
    F = statistic(ratio)
    p = float(upper_tail(F, df1, df2))
    return RatioTest(
        tested.name, ratio, F, df1, df2, p, level, lower, upper, icc[0], icc[1], tuple(notes)
    )


class Pivot:
    """``F(r)`` for one random term."""

    def __init__(self, backend: CompiledBackend, cells: Cells, term: Term) -> None:
        form = backend.evaluate(backend.forms.wald(term))
        self.df1, self.df2 = form.space.rank, error_df(backend)
        if self.df1 == 0:
            raise ModelError(
                f"No exact test of this ratio exists: {term.name} is absorbed by "
                f"{absorbers(backend, term)}, so it adds no rank to the other terms. Test the "
                "finest random term instead, or use anova to test that this variance is zero."
            )
        self._mean_square = error_mean_square(backend, cells)
        self._nodes, self._weights = weighted_contrasts(backend, form, cells, {term.name: 1.0})

    def __call__(self, ratio: float) -> float:
        squares = np.sum(self._weights / (1 + ratio * self._nodes))
        return float(squares / self.df1 / self._mean_square)

    def interval(self, level: float, *, negative: bool = False) -> tuple[float, float]:
        """The ratios that neither tail rejects, cut off at zero.

        With `negative`, and where the eigenvalues are equal, a limit may be below zero: the rows
        of a level may then be negatively correlated.
        """
        tail, nodes = (1 - level) / 2, self._nodes
        high = 1 / float(special.fdtri(self.df2, self.df1, tail))
        low = float(special.fdtri(self.df1, self.df2, tail))
        if negative and np.ptp(nodes) <= 1e-9 * nodes[0]:
            return (self(0) / high - 1) / float(nodes[0]), (self(0) / low - 1) / float(nodes[0])
        return _invert(self, high, nodes), _invert(self, low, nodes)


def random_term(backend: CompiledBackend, name: str) -> Term:
    """The named term, if its variance has a ratio to the error's."""
    term = backend.design.model.term(name)
    if not term.random:
        raise ModelError(
            f"{term.name} is fixed, so it has no variance ratio. Name a random term instead."
        )
    for block in backend.design.model.correlated:
        several = any(effect.factors for effect in block.effects)
        if term.name in block.terms and (several or backend.design.columns(term).shape[1] > 1):
            raise correlated_error(block)
    if term == backend.forms.error_term:
        raise ModelError(
            f"{term.name} has one row in each level, so its variance cannot be told from the "
            "error's and has no ratio to it. Leave it out, or add replicates."
        )
    return term


def correlated_error(block: Correlated) -> ModelError:
    return ModelError(
        f"The effects of {listing(block.terms)} are correlated, so ratios of variances do not "
        "describe them. Write independent terms, as in (1|g) + (0 + x|g) or (1|g) + (1|g:A)."
    )


def error_mean_square(backend: CompiledBackend, cells: Cells) -> float:
    """Return the denominator of every ratio test. Raise unless the errors have one variance."""
    model = backend.design.model
    model.errors.refuse("A ratio to the error variance", allow=("weights",))
    for block in model.correlated:
        if backend.forms.error_name in block.terms:
            raise correlated_error(block)
    if error_df(backend) == 0:
        raise DataError(
            "There are no residual df, so the error variance cannot be estimated. Add "
            "replicates, or drop the finest term."
        )
    means, floor = centre(backend.design, cells.means[:, None])
    lack_of_fit = float(backend.evaluate(backend.forms.error).value(means)[0])
    if not cells.within.any() and lack_of_fit <= floor[0]:
        raise DataError(
            "The residual sum of squares is zero, so no ratio to the error variance exists. "
            "Check for a constant response, copied rows or coarse rounding."
        )
    return (lack_of_fit + float(cells.within.sum())) / error_df(backend)


def weighted_contrasts(
    backend: CompiledBackend,
    form: Form,
    cells: Cells,
    ratios: Mapping[str, float],
) -> tuple[Floats, ...]:
    """The ``l_i`` and ``t_i^2`` of the form's contrasts, whose covariance is ``sum r_k V_k``."""
    weights = form.weights[:, None]

    def covariance(vectors: Floats) -> Floats:
        parts = [r * backend.covariance(name, weights * vectors) for name, r in ratios.items()]
        return weights * np.sum(parts, axis=0)

    contrasts = form.root(centre(backend.design, cells.means[:, None])[0])
    return spectrum(covariance, form.space.project, contrasts, form.space.rank)


def ratio_notes(backend: CompiledBackend, cells: Cells) -> list[str]:
    design = backend.design
    taken, warnings = numeric_factor_notes(design)
    notes = [*warnings, *filter(None, [design.model.convention()]), *design.notes, *cells.notes]
    notes += taken
    if design.error_term is not None:
        name = design.error_term.name
        notes.append(f"No residual df: the error variance here includes that of {name}.")
    return notes


def _invert(statistic: Callable[[float], float], target: float, nodes: Floats) -> float:
    """The ratio at which the statistic falls to `target`, or 0 if it starts below it."""
    from scipy.optimize import brentq

    excess = statistic(0) / target - 1
    if excess <= 0:
        return 0.0
    upper = 2 * (excess + 1) / nodes.min()
    return float(brentq(lambda r: statistic(r) - target, 0, upper, xtol=1e-300, maxiter=1000))
