"""The tests and intervals of the lines, family by family, and the summaries of their pairs."""

import math
from typing import Any

import numpy as np

from numeric.analyses.means.contrast_errors import LineEstimates
from numeric.analyses.means.equivalence import margins_of_contrast, one_sided_tests
from numeric.analyses.means.families import Lines
from numeric.analyses.means.letters import compact_letters
from numeric.analyses.means.multiplicity import adjusted, critical_t, two_sided
from numeric.analyses.means.options import Options
from numeric.analyses.means.result import Equivalence, Interval
from numeric.engine.likelihood.mixed_model import LEAST_DF


class Inference:
    """The figures of every line. `offset` was taken off the responses, and `base` is that of a
    logged response.

    `tested` indexes the contrasts that have a test, and `most` counts those of the largest family.
    `totals` holds each line's sum of weights, and `shift` the part of the offset that it gets back.
    """

    def __init__(
        self,
        found: LineEstimates,
        lines: Lines,
        options: Options,
        offset: float,
        base: float | None,
    ) -> None:
        self.found, self.lines, self.options, self.base = found, lines, options, base
        self.size, self.alpha = lines.rows.shape[1], 1 - options.level
        self.totals = lines.rows.sum(axis=1)
        self.totals[np.abs(self.totals) <= 1e-12 * abs(lines.rows).sum(axis=1)] = 0
        self.shift = self.totals * offset
        self.estimates, self.se = found.estimates + self.shift, np.sqrt(found.variances)
        self.tested = self.size + np.flatnonzero(self.se[self.size :] > 0)
        owners = lines.families[self.tested]
        families = [self.tested[owners == family] for family in np.unique(owners)]
        self.most = max(map(len, families), default=0)
        self.method = options.adjustment if self.most > 1 else "none"
        self.t, self.p = np.full((2, len(self.se)), np.nan)
        self.t[self.tested] = self.estimates[self.tested] / self.se[self.tested]
        distinct, indices = np.unique(found.df, return_inverse=True)
        self._student = np.where(self.se > 0, critical_t(self.alpha, distinct)[indices], np.nan)
        self.half_widths = self._student * self.se
        self.exact, self.error = bool(families) and all(found.against[self.tested]), 0.0
        self.equivalence: dict[int, Equivalence] = {}
        margins = options.margins and margins_of_contrast(options.margins, base)
        for own in families:
            family = adjusted(found, own, self.t[own], self.method, self.alpha)
            self.p[own], self.half_widths[own] = family.p, family.multiples * self.se[own]
            self.exact, self.error = self.exact and family.exact, max(self.error, family.error)
            if margins:
                figures = self.estimates[own], self.se[own], found.df[own]
                tests = one_sided_tests(*figures, margins, self.alpha, self.method != "none")
                self.equivalence.update(zip(own.tolist(), tests, strict=True))
        if self.method == "tukey" and not self.exact:
            self.method = "tukey-kramer"

    @property
    def figures(self) -> list[list[Any]]:
        """For each line, the numbers that an `Estimate` begins with."""
        limits = self.estimates - self.half_widths, self.estimates + self.half_widths
        tests = self.t, self.p, two_sided(self.t, self.found.df)
        table = np.column_stack([self.estimates, self.se, self.found.df, *limits, *tests])
        return list(np.where(np.isfinite(table), table, None).tolist())  # type: ignore[call-overload]

    def ratio(self, *ends: float | None) -> Interval | None:
        """Return an estimate and its limits with the response's logarithm undone, if it has one."""
        if (base := self.base) is None:
            return None
        powers = [None if x is None or x * math.log(base) > 700 else base**x for x in ends]
        return None if powers[0] is None else Interval(powers[0], *powers[1:])

    @property
    def sed(self) -> float | None:
        """The average standard error of a difference, where the contrasts are differences."""
        differences = self.options.weights is None and not self.options.trend
        return float(self.se[self.tested].mean()) if differences and self.most else None

    @property
    def lsd(self) -> float | None:
        """The average least significant difference: Student's unadjusted t times the SED."""
        if self.sed is None or self.found.df[self.tested].min() < LEAST_DF:
            return None
        return float((self._student * self.se)[self.tested].mean())

    def letters(self) -> dict[str, str]:
        """Return the letters of each mean within its family, if all pairs are compared."""
        if not self.options.all_pairs:
            return {}
        found, owners = [""] * self.size, self.lines.families
        for family in range(len(self.lines.labels)):
            members = np.flatnonzero(owners[: self.size] == family)
            own = self.size + np.flatnonzero(owners[self.size :] == family)
            differences, p = np.zeros((2, len(members), len(members)))
            upper = np.triu_indices(len(members), 1)
            differences[upper], p[upper] = self.estimates[own], self.p[own]
            p += p.T + np.eye(len(members))
            letters = compact_letters(differences - differences.T, p, self.alpha)
            for member, text in zip(members, letters, strict=True):
                found[member] = text
        return dict(zip(self.lines.names, found, strict=False))
