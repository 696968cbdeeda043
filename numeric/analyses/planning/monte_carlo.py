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
from derive.theory.plan import Plan
from numeric.analyses.planning.assumptions import whole_number
from numeric.analyses.planning.population import Population
from numeric.arrays import Floats
from numeric.engine.explanations import why
from numeric.engine.kernel import Kernel
from numeric.progress import track

_BATCH_ENTRIES = 100_000


def plans_of(kernel: Kernel, test: object) -> Mapping[str, Plan]:
    """The tests that an argument names."""
    if test not in (choices := ("papers", "recommended")):
        raise OptionError(f"There is no test {test!r}. {suggestion(str(test), choices)}")
    return kernel.recommended if test == "recommended" else kernel.plans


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
        plans: Sequence[Plan],
        population: Population,
        alpha: float,
        label: str,
    ) -> Tally:
        rng = np.random.default_rng(self.seed)
        step = max(1, _BATCH_ENTRIES // kernel.design.layout.size)
        figures: dict[str, list[Floats]] = {plan.term.name: [] for plan in plans}
        classical, undefined = dict.fromkeys(figures, 0.0), dict.fromkeys(figures, 0.0)
        for start in track(range(0, self.simulations, step), label):
            means, within = population.summaries(rng, min(step, self.simulations - start))
            outcome = kernel.run(means, within.sum(axis=0))
            for name, plan in zip(figures, plans, strict=True):
                figures[name].append(outcome.evidence(plan))
                if usual := outcome.classical.get(name):
                    classical[name] += np.sum(usual.p <= alpha)
                    undefined[name] += np.isnan(usual.F).sum()
        chosen = {
            name: np.sum(kernel.p(plan, figures[name]) <= alpha)
            for name, plan in zip(figures, plans, strict=True)
        }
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


def no_test(kernel: Kernel, plan: Plan) -> ModelError:
    """The error for a term that `anova` would not test."""
    return ModelError(
        f"{plan.term.name} has no test on this layout, so it has no power. "
        f"{why(kernel, plan)} Add levels or replicates, or change the model."
    )
