"""How often the tests of `anova` reject, found by running them on simulated data.

The data are drawn as cell summaries, so the cost does not grow with the rows. The summaries go
through the kernel that `anova` uses, with its own data-made draws for the randomized tests.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from derive.display.printout import percent
from derive.errors import LimitError, ModelError, OptionError, suggestion
from derive.options import random_seed
from numeric.analyses.planning.assumptions import whole_number
from numeric.analyses.planning.population import Population
from numeric.engine.kernel import Kernel
from numeric.engine.methods import Run, TermTest
from numeric.progress import track

_BATCH_ENTRIES = 100_000


def tests_of(kernel: Kernel, test: object) -> Mapping[str, TermTest]:
    """Return the tests that an argument names."""
    if test not in (choices := ("papers", "recommended")):
        raise OptionError(f"There is no test {test!r}. {suggestion(str(test), choices)}")
    return kernel.recommended if test == "recommended" else kernel.papers


@dataclass(frozen=True)
class Tally:
    """Shares of the data sets, by term. A test with no p-value is `undefined`, not rejecting."""

    chosen: Mapping[str, float]
    classical: Mapping[str, float]
    undefined: Mapping[str, float]


@dataclass(frozen=True)
class MonteCarlo:
    """The same seed gives the same normals to every population, which steadies comparisons."""

    simulations: int
    seed: int

    @classmethod
    def checked(cls, simulations: object, seed: object) -> "MonteCarlo":
        return cls(whole_number("simulations", simulations, 1, 10**9), random_seed(seed) or 0)

    def tally(
        self,
        kernel: Kernel,
        tests: Sequence[TermTest],
        population: Population,
        alpha: float,
        label: str,
    ) -> Tally:
        rng = np.random.default_rng(self.seed)
        step = max(1, _BATCH_ENTRIES // kernel.design.layout.size)
        runs: dict[TermTest, list[Run]] = {test: [] for test in tests}
        classical = {test.term.name: 0.0 for test in tests}
        undefined = dict(classical)
        for start in track(range(0, self.simulations, step), label):
            means, within = population.summaries(rng, min(step, self.simulations - start))
            responses = kernel.responses(means, within)
            for name, test in zip(classical, tests, strict=True):
                runs[test].append(test.run(responses))
                if name in kernel.classical:
                    usual = kernel.classical[name].run(responses)
                    classical[name] += np.sum(usual.tail() <= alpha)
                    undefined[name] += np.isnan(usual.F).sum()
        chosen = {t.term.name: np.sum(t.p(Run.joined(own)) <= alpha) for t, own in runs.items()}
        counts = chosen, classical, undefined
        return Tally(*({k: int(n) / self.simulations for k, n in own.items()} for own in counts))

    def error(self, rate: float) -> float:
        """The binomial standard error, kept off zero by adding one success and one failure."""
        shrunk = (rate * self.simulations + 1) / (self.simulations + 2)
        return math.sqrt(shrunk * (1 - shrunk) / self.simulations)


def check_resolution(signal: float, noise: float) -> None:
    """Both are variances. Beyond this ratio the noise is lost when the data are rounded."""
    if signal > 1e20 * noise:
        raise LimitError(
            "An effect is over 1e10 times the noise, which is too extreme to simulate. Check that "
            "the effects and the variances are in the same units."
        )


def undefined_note(name: str, share: float) -> str:
    return (
        f"{name}: the synthesized denominator was not positive in {percent(share).text} of the "
        "data sets. They count as not rejecting."
    )


def no_test(test: TermTest) -> ModelError:
    """The error for a term that `anova` would not test."""
    return ModelError(
        f"{test.term.name} has no test on this layout, so it has no power. "
        f"{test.reason} Add levels or replicates, or change the model."
    )
