"""The commands that plan a study: power, sample size and simulation."""

from typing import Annotated, Any, Literal

from cyclopts import Parameter

import numeric
from derive.display.result import Result
from derive.errors import OptionError
from derive.options import ss_type
from exactf.commands import options as shared
from exactf.commands.lists import by_level, figures, named
from exactf.commands.options import (
    CONVENTION,
    FILE_OPTIONS,
    SIZES,
    Convention,
    FileOptions,
    Sizes,
    repeatable,
    switch,
)
from exactf.commands.output import Files, show, shown_first

Variances = Annotated[tuple[str, ...], repeatable("The true variances, as B=4,A:B=1,Residual=1.")]
Effects = Annotated[
    tuple[str, ...],
    repeatable('The means of a fixed term, as "A: 0,1,2" or "A: low=0,high=2". May be repeated.'),
]
Test = Annotated[
    Literal["papers", "recommended"],
    Parameter(
        help="The papers' test, or the one that anova recommends.", converter=shared.any_case
    ),
]
Simulations = Annotated[int, Parameter(help="How many data sets a simulation draws.")]


def power(
    model: shared.Formula,
    term: shared.TermName,
    *,
    variances: Variances,
    effects: Effects = (),
    alpha: shared.Alpha = 0.05,
    ratio: Annotated[float | None, Parameter(help="The bound, for a ratio test's power.")] = None,
    curve: Annotated[bool, switch("Give the whole power curve.")] = False,
    power: Annotated[float | None, Parameter(help="Find the least size with this power.")] = None,
    vary: Annotated[
        str | None, Parameter(help="The factor whose levels --power finds; else the replicates.")
    ] = None,
    hirotsu: Annotated[bool, switch("Add Hirotsu's approximation.")] = False,
    test: Test = "papers",
    ss: shared.SS = "3",
    simulations: Simulations = 10_000,
    seed: shared.Seed = None,
    convention: Convention = CONVENTION,
    sizes: Sizes = SIZES,
    format: shared.Format = "text",
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Exact power of a test, its power curve, or the sample size that it needs.

    The picture is the power curve.

    For example:
      exactf power "(1|A)" A --levels A=6 --replicates 2 --variances A=2,Residual=1
    """
    if curve + hirotsu + (power is not None) > 1:
        raise OptionError("--curve, --power and --hirotsu are separate questions. Give one.")
    if vary is not None and power is None:
        raise OptionError("--vary names the factor whose levels --power finds. Add --power 0.8.")
    if plot and power is not None:
        raise OptionError("--plot draws the power curve of one design. Leave out --power.")
    files = Files(sizes.layout, plot, ["power"], force)
    keywords = (
        _population(variances, effects, term) | sizes.keywords(file_options) | convention.keywords()
    )
    keywords |= {"term": term, "alpha": alpha, "ratio": ratio, "ss": ss_type(ss)}
    keywords |= {"simulations": simulations, "seed": seed, "test": test}
    result: Result
    if power is not None:
        result = numeric.sample_size(model, power=power, vary=vary, **keywords)
    elif curve:
        result = numeric.power_curve(model, **keywords)
    else:
        result = numeric.power(model, hirotsu=hirotsu, **keywords)
    with shown_first(result, format):
        if plot:
            files.write(result if curve else numeric.power_curve(model, **keywords))


def simulate(
    model: shared.Formula,
    *,
    variances: Variances,
    effects: Effects = (),
    mean: Annotated[float, Parameter(help="The overall mean.")] = 0.0,
    seed: shared.Seed = None,
    study: Annotated[bool, switch("Give each test's size and power instead of data.")] = False,
    term: Annotated[str | None, Parameter(help="The one term that --study tests.")] = None,
    test: Test = "papers",
    alpha: shared.Alpha = 0.05,
    ss: shared.SS = "3",
    simulations: Simulations = 10_000,
    convention: Convention = CONVENTION,
    sizes: Sizes = SIZES,
    format: Annotated[shared.Formats | None, shared.FORMAT] = None,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Simulate data from a model, or study the size and power of its tests.

    Data are printed as CSV, and a study as text, unless --format says otherwise.

    For example:
      exactf simulate "y ~ A" --levels A=4 --replicates 3 --variances Residual=1
    """
    keywords = (
        _population(variances, effects, term) | sizes.keywords(file_options) | convention.keywords()
    )
    if study:
        keywords |= {"term": term, "alpha": alpha, "ss": ss_type(ss), "simulations": simulations}
        show(numeric.study(model, seed=seed, test=test, **keywords), format or "text")
    elif (term, test, alpha, ss, simulations) != (None, "papers", 0.05, "3", 10_000):
        raise OptionError(
            "--term, --test, --alpha, --ss and --simulations describe a study. Add --study."
        )
    else:
        show(numeric.simulate(model, mean=mean, seed=seed, **keywords), format or "csv")


def _population(
    variances: tuple[str, ...], effects: tuple[str, ...], term: str | None
) -> dict[str, Any]:
    """Return the `variances` and `effects` keywords. Effects that name no term are `term`'s."""
    titled = [f"{term}: {text}" if term and ": " not in text else text for text in effects]
    listed = named("--effects", titled, "A: 0,1,2")
    return {
        "variances": figures("--variances", variances),
        "effects": {name: by_level("--effects", text) for name, text in listed.items()} or None,
    }
