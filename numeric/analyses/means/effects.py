"""The effects that a fixed term's test is about, for any number of responses on one layout.

For a factor they are each level's marginal mean less the first level's. For an interaction they are
differences of such differences, and for a term with a covariate they are taken of slopes. Each is
the line that `contrasts` gives for those weights, without adjustment.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.errors import DataError, LimitError, ModelError
from derive.model.design import Design
from derive.model.terms import Term
from numeric.analyses.means.contrast_errors import LineEstimator
from numeric.analyses.means.marginal_means import check_size, marginal_means
from numeric.analyses.means.multiplicity import critical_t
from numeric.analyses.means.reference_grid import products_at
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import arrangement_of
from numeric.engine.likelihood.mixed_design import MixedDesign
from numeric.engine.likelihood.mixed_model import Method, MixedModel
from numeric.progress import track


@dataclass(frozen=True, eq=False)
class Effect:
    """A difference or a slope, with an entry for each response; NaN where there is none.

    `exact` marks those whose estimate over `se` has exactly Student's distribution on `df`.
    """

    estimate: Floats
    se: Floats
    df: Floats
    lower: Floats
    upper: Floats
    exact: NDArray[np.bool_]


def term_effects(
    design: Design,
    terms: Iterable[Term],
    means: Floats,
    within: Floats,
    level: float,
    method: Method = "satterthwaite",
    fit: Callable[[], MixedModel] | None = None,
) -> dict[str, dict[str, Effect]]:
    """Return each term's effects by name. A curve, such as ``poly(x, 2)``, has no one slope and is
    left out, as is a term with too many levels.

    `means` is cells x responses. `within` holds the sums of squares within cells, by cell; or in
    one row, if the errors have one variance. A single response may bring its `fit`.
    """
    structure = arrangement_of(design, absorb_fixed=False)
    cells = Cells(design.layout, means[:, 0], within[:, 0], 0.0)
    names, estimators = {}, {}
    for term in terms:
        with suppress(LimitError, ModelError):
            targets = design.grouping(term).members
            check_size(design, term, len(targets))
            point = products_at(design.model, cells, term, {})
            levels = marginal_means(structure.fixed, term, targets, [point])
            names[term.name], rows = _differences(design, term)
            if names[term.name]:
                estimators[term.name] = LineEstimator(structure, levels, rows)
    found = {name: own.least_squares(means, within) for name, own in estimators.items()}
    if approximate := {name: own for name, own in estimators.items() if len(own.approximate)}:
        shared = design if fit else MixedDesign(design)
        for column in track(range(means.shape[1]), "REML fits"):
            cells = Cells(design.layout, means[:, column], within[:, column], 0.0)
            with suppress(DataError, LimitError):
                model = fit() if fit else MixedModel(shared, cells)
                for name, own in approximate.items():
                    found[name][:, own.approximate, column] = own.from_fit(model, method)
    return {
        term: {
            name: _effect(found[term][:, line], bool(own.against[line]), level)
            for line, name in enumerate(names[term])
        }
        for term, own in estimators.items()
    }


def _effect(figures: Floats, exact: bool, level: float) -> Effect:
    estimate, variance, df = figures
    se, (distinct, indices) = np.sqrt(variance), np.unique(df, return_inverse=True)
    margin = np.where(se > 0, se * critical_t(1 - level, distinct)[indices], np.nan)
    return Effect(estimate, se, df, estimate - margin, estimate + margin, exact & (se > 0))


def _differences(design: Design, term: Term) -> tuple[list[str], sparse.csr_array]:
    """Return the names of a term's effects, and their weights on the means of its levels.

    Each crossed factor in turn is compared with its first level among the lines that agree in the
    other factors. A nested factor thus has a first level in each parent.
    """
    targets, crossed = design.grouping(term).members, design.model.crossed(term)
    labels = [tuple(map(str, design.layout.cell(cell, term.factors))) for cell in targets]
    rows = sparse.eye_array(len(labels), format="csr")
    for index in map(term.factors.index, crossed):
        first: dict[tuple[str, ...], int] = {}
        bases = [
            first.setdefault(own[:index] + own[index + 1 :], i) for i, own in enumerate(labels)
        ]
        pairs = [(line, base) for line, base in enumerate(bases) if line != base]
        written = "({} - {})" if len(term.factors) > 1 else "{} - {}"
        rows = rows[[line for line, _ in pairs]] - rows[[base for _, base in pairs]]
        labels = [
            (*own[:index], written.format(own[index], labels[base][index]), *own[index + 1 :])
            for line, base in pairs
            for own in [labels[line]]
        ]
    return [":".join(own) or "slope" for own in labels], rows
