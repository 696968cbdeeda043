"""Khuri's equalized test: an exact F, once noise has given the nuisance effects one variance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from derive.errors import listing
from derive.theory.plan import Plan
from numeric.arrays import Floats
from numeric.deferred import later
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.equalizing.draw import FurtherDraws
from numeric.engine.methods.base import Run, Table
from numeric.engine.methods.exact_f import ExactF
from numeric.engine.projections.dense import squared_norms
from numeric.engine.responses import Responses


@dataclass(frozen=True)
class Draws:
    """How a randomized p-value varies over `count` other draws on the same data.

    `p_lower` to `p_upper` holds the central 90% of them, `rejecting` is the share with
    ``p <= alpha``. `padding` is the share of the denominator that is added noise, and
    `total_padding` that of the numerator and the denominator together.
    """

    count: int
    p_lower: float
    p_upper: float
    alpha: float
    rejecting: float
    padding: float
    p_values: Floats = field(repr=False, compare=False)
    total_padding: float | None = field(default=None, kw_only=True)

    @property
    def _disagree(self) -> bool:
        return 0.01 <= self.rejecting <= 0.99

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "p_values"}


class Equalized(ExactF):
    def __init__(self, table: Table, plan: Plan) -> None:
        super().__init__(table, plan)
        chain = tuple(stage.term for stage in plan.stages)
        others = self.backend.forms.others(plan.term, sparing=chain)
        self.equalizer = self.backend.equalizer(plan.term, others, chain)

    @property
    def null_variance(self) -> Mapping[str, float]:
        variance = self.backend.design.error_weights
        for link, stage in zip(self.plan.stages, self.equalizer.stages, strict=True):
            variance = {name: stage.lam * value for name, value in variance.items()}
            variance[link.term.name] = 1.0
        return variance

    def _split(self, means: Floats, within: Floats, draw: Any) -> tuple[Floats, Floats]:
        """Return the contrasts of the numerator and the denominator, padded by the draw."""
        return self.equalizer.split(self.equalizer.transform(means, within, draw))

    def contrasts(self, means: Floats) -> Floats:
        return self._split(means, np.zeros(1), None)[0]

    def sums(self, responses: Responses) -> tuple[Floats, Floats]:
        draw = responses.draw() if self.plan.randomized else None
        above, below = map(squared_norms, self._split(responses.means, responses.within, draw))
        below = np.where(responses.within > 0, below, responses.cleared(below))
        return responses.cleared(above), below

    @property
    def reason(self) -> str:
        effects = f"the estimated effects of {listing(s.term.name for s in self.plan.stages)}"
        return self._instead_of_a_ratio(
            f"The equalized test gives {effects} one common variance first."
            if self.plan.randomized
            else f"The equalized test uses {effects}, which need no padding."
        )

    def details(self, responses: Responses, run: Run, p: float, alpha: float) -> dict[str, Any]:
        if not self.plan.randomized:
            return {}
        return {"draws": later(lambda: self._redrawn(responses, alpha))}

    def _redrawn(self, responses: Responses, alpha: float) -> Draws:
        """Redraw for one response: 4,000 times, or fewer on a large layout."""
        means, within, cells = responses.means, responses.within, len(responses.means)
        df1, df2 = self.plan.df1, self.plan.df2
        count = min(4_000, max(100 if cells <= 200_000 else 40, 500_000 // cells))
        batch = min(count, max(4, 250_000 // cells))
        further, unpadded = FurtherDraws(responses.draw(), batch), self._split(means, within, None)
        ratios, added = [], []
        for _ in range(-(-count // batch)):
            parts = self._split(means, within, further)
            ratios.append(squared_norms(parts[0]) / squared_norms(parts[1]))
            added.append([squared_norms(a - b) for a, b in zip(parts, unpadded, strict=True)])
        above, below = np.mean(added, axis=(0, 2)).tolist()
        natural = float(squared_norms(unpadded[1])[0])
        p_values = upper_tail(np.concatenate(ratios) * df2 / df1, df1, df2)
        lower, upper = np.quantile(p_values, [0.05, 0.95]).tolist()
        return Draws(
            len(p_values),
            lower,
            upper,
            alpha,
            float(np.mean(p_values <= alpha)),
            below / (below + natural),
            p_values,
            total_padding=(above + below) / (above + below + natural * (1 + df1 / df2)),
        )
