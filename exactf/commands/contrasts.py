"""Marginal means and their differences."""

from typing import Annotated, Literal

from cyclopts import Parameter

import numeric
from derive.errors import OptionError
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.lists import bare, by_level, figure, items, named
from exactf.commands.options import (
    CONVENTION,
    FILE_OPTIONS,
    Convention,
    FileOptions,
    repeatable,
    switch,
)
from exactf.commands.output import PICTURES, Files, shown_first


def contrasts(
    file: shared.File,
    model: shared.Formula,
    term: shared.TermName,
    *,
    weights: Annotated[
        tuple[str, ...], repeatable('Your own contrast, as "gain: new=1,old=-1". May be repeated.')
    ] = (),
    adjust: Annotated[
        Literal["tukey", "dunnett", "holm", "none"],
        Parameter(
            help="The adjustment for many comparisons. The default suits the kind of contrasts.",
            converter=shared.any_case,
        ),
    ] = "tukey",
    level: shared.Level = 0.95,
    within: Annotated[
        tuple[str, ...], switch("Compare within each level of this fixed factor. May be repeated.")
    ] = (),
    control: Annotated[
        str | None, repeatable("Compare each level with this one, by Dunnett's method.")
    ] = None,
    trend: Annotated[bool, switch("Orthogonal polynomials in the levels' values.")] = False,
    at: Annotated[
        tuple[str, ...],
        switch("A covariate's values or a factor's levels, as age=8,14. May be repeated."),
    ] = (),
    margins: Annotated[
        str | None,
        repeatable(
            "Test equivalence within these limits, as 0.8,1.25: ratios for a logged response."
        ),
    ] = None,
    df: Annotated[
        Literal["satterthwaite", "kenward-roger"],
        Parameter(help="The df of the lines that have no exact t.", converter=shared.any_case),
    ] = "satterthwaite",
    information: Annotated[
        Literal["observed", "expected"] | None,
        Parameter(help="The information behind those df, as in fit.", converter=shared.any_case),
    ] = None,
    guaranteed: Annotated[
        bool | None,
        Parameter(
            help="Give intervals that hold at any variances. JSON and CSV have them by default.",
            negative="--no-guaranteed",
        ),
    ] = None,
    pairs: Annotated[bool, switch("Print all pairs, even of more than ten levels.")] = False,
    by: By = (),
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    report: shared.Report = None,
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Marginal means and differences of a fixed term, with the right error term.

    Pictures: means (the default), residuals, variability, covariates, counts.

    For example:
      exactf contrasts examples/filaments.csv "tension ~ position + (1|spool)" position
    """
    titled = [text if ": " in text else f"{text}: {text}" for text in weights]
    own = named("--weights", titled, "gain: new=1,old=-1")
    files = Files(file, plot, PICTURES, force, report)
    result = numeric.contrasts(
        model,
        file_options.open(file),
        term,
        weights={name: by_level("--weights", text) for name, text in own.items()} or None,
        adjust=adjust,
        level=level,
        within=items(within),
        df=df,
        information=information,
        at=_chosen_values(at),
        control=control,
        trend=trend,
        margins=None if margins is None else [figure("--margins", end) for end in items([margins])],
        guaranteed=True if guaranteed is None and format in ("json", "csv") else guaranteed,
        pairs=pairs,
        **by_keyword(by, plot, report),
        **convention.keywords(),
    )
    with shown_first(result, format):
        files.write(result)


def _chosen_values(texts: tuple[str, ...]) -> dict[str, list[str]]:
    """Read `--at`. A value with no name belongs to the name before it.

    >>> _chosen_values(("age=8,14,sex=F", "age=20"))
    {'age': ['8', '14', '20'], 'sex': ['F']}
    """
    chosen: dict[str, list[str]] = {}
    name = ""
    for item in items(texts):
        before, sign, value = item.partition("=")
        name, value = (bare(before), bare(value)) if sign else (name, bare(item))
        if not name or not value:
            raise OptionError(f"--at takes NAME=VALUE, such as age=14 or age=8,14; got {item!r}.")
        chosen.setdefault(name, []).append(value)
    return chosen
