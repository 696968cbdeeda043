"""How often the tests of `anova` reject, found by running them on simulated data.

The data are drawn as cell summaries, so the cost does not grow with the rows. The summaries go
through the kernel that `anova` uses, with its own data-made draws for the randomized tests.
"""

import logging
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from derive.display.printout import percent
from derive.errors import LimitError, ModelError, OptionError, suggestion
from derive.model.terms import Term
from derive.options import random_seed
from numeric.analyses.planning.assumptions import whole_number
from numeric.analyses.planning.population import Population
from numeric.engine.kernel import Kernel
from numeric.engine.methods import Run, TermTest
from numeric.engine.methods.kenward_roger import KenwardRoger
from numeric.progress import track

_BATCH_ENTRIES = 100_000

_PATIENCE = 20
"""The seconds of REML fits beyond which the planner is told of the wait."""

_FEW_SIMULATIONS, _TIMED_FITS = 500, 8

_log = logging.getLogger("exactf")


def checked_test(test: object) -> str:
    if test not in (choices := ("papers", "recommended")):
        raise OptionError(f"There is no test {test!r}. {suggestion(str(test), choices)}")
    return str(test)


def chosen_test(kernel: Kernel, test: str, term: Term) -> TermTest:
    """Return the "papers" or the "recommended" test of a term."""
    if test == "recommended" or kernel.design.model.extended:
        return kernel.recommended_for(term.name)
    return kernel.papers[term.name]


@dataclass(frozen=True)
class Tally:
    """The share of the data sets in which one test rejects, and that in which it has no p-value.

    `df2` is the median of its denominator's df, or NaN if it has no F.
    """

    rejected: float
    undefined: float
    df2: float


@dataclass
class MonteCarlo:
    """The same seed gives the same normals to every population, which steadies comparisons."""

    simulations: int
    seed: int
    _announced: bool = False

    @classmethod
    def checked(cls, simulations: object, seed: object) -> "MonteCarlo":
        return cls(whole_number("simulations", simulations, 1, 10**9), random_seed(seed) or 0)

    def tally(
        self,
        kernel: Kernel,
        tests: Iterable[TermTest],
        population: Population,
        alpha: float,
        label: str,
        choice: str,
    ) -> dict[TermTest, Tally]:
        """Run the tests on the same data sets. `choice` is the planner's `test` argument."""
        rng = np.random.default_rng(self.seed)
        step = max(1, _BATCH_ENTRIES // kernel.design.layout.size)
        runs: dict[TermTest, list[Run]] = {test: [] for test in tests}
        if refitted := [test for test in runs if isinstance(test, KenwardRoger)]:
            self._announce_wait(kernel, refitted, population)
        for start in track(range(0, self.simulations, step), label):
            means, within = population.summaries(rng, min(step, self.simulations - start))
            responses = kernel.responses(means, within)
            for test, own in runs.items():
                own.append(test.run(responses))
        by_p = is_released(kernel, choice)
        return {test: _tally(test, Run.joined(own), alpha, by_p) for test, own in runs.items()}

    def _announce_wait(
        self, kernel: Kernel, tests: Sequence[TermTest], population: Population
    ) -> None:
        """Time a few REML fits, and say once if all of them will take long."""
        if self._announced or self.simulations < _FEW_SIMULATIONS:
            return
        rng, seconds = np.random.default_rng(self.seed), 0.0
        for count in (1, _TIMED_FITS):  # The first fit also pays for imports.
            responses = kernel.responses(*population.summaries(rng, count))
            start = time.perf_counter()
            for test in tests:
                test.run(responses)
            seconds = (time.perf_counter() - start) * self.simulations / count
        if seconds > _PATIENCE:
            self._announced, fewer = True, self.simulations // 10
            wait = f"{seconds / 60:.0f} minutes" if seconds > 100 else f"{seconds:.0f} seconds"
            _log.warning(
                f"The Kenward-Roger test needs a REML fit of each of {self.simulations:,} data "
                f"sets, so each power will take about {wait}. With simulations={fewer} "
                f"(--simulations {fewer}) it takes a tenth of that, and its standard error is at "
                f"most {0.5 / math.sqrt(fewer):.2g}."
            )

    def error(self, rate: float) -> float:
        """The binomial standard error, kept off zero by adding one success and one failure."""
        shrunk = (rate * self.simulations + 1) / (self.simulations + 2)
        return math.sqrt(shrunk * (1 - shrunk) / self.simulations)


def is_released(kernel: Kernel, choice: str) -> bool:
    """Return whether earlier releases fix the simulated figures to the last data set."""
    return choice == "papers" and not kernel.design.model.errors


def _tally(test: TermTest, run: Run, alpha: float, by_p: bool) -> Tally:
    rejected = test.p(run) <= alpha if by_p else test.rejects(run, alpha)
    if not len(df2 := run.df2[~np.isnan(run.F)]) and run.statistics.size:
        return Tally(float(rejected.mean()), 0.0, math.nan)
    typical = float(np.median(df2)) if len(df2) else math.nan
    return Tally(float(rejected.mean()), float(np.isnan(run.F).mean()), typical)


def check_resolution(signal: float, noise: float) -> None:
    """Both are variances. Beyond this ratio the noise is lost when the data are rounded."""
    if signal > 1e20 * noise:
        raise LimitError(
            "An effect is over 1e10 times the noise, which is too extreme to simulate. Check that "
            "the effects and the variances are in the same units."
        )


def undefined_notes(test: TermTest, tally: Tally) -> list[str]:
    """Return a note on the data sets that gave no p-value, if there were any."""
    cause = "the synthesized denominator was not positive"
    if not test.plan.from_table:
        cause = "the test gave no p-value"
    note = (
        f"{test.term.name}: {cause} in {percent(tally.undefined).text} of the data sets. They "
        "count as not rejecting."
    )
    return [note] if tally.undefined else []


def no_test(test: TermTest) -> ModelError:
    """The error for a term that `anova` would not test."""
    return ModelError(
        f"{test.term.name} has no test on this layout, so it has no power. "
        f"{test.reason} Add levels or replicates, or change the model."
    )
