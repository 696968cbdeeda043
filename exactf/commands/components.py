"""Variance components."""

from typing import Annotated, Literal

from cyclopts import Parameter

import numeric
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.lists import figure, figures, items, named
from exactf.commands.options import CONVENTION, FILE_OPTIONS, Convention, FileOptions, repeatable
from exactf.commands.output import Files, shown_first


def components(
    file: shared.File,
    model: shared.Formula,
    *,
    method: Annotated[
        Literal["reml", "anova", "minque"],
        Parameter(help="The estimator.", converter=shared.any_case),
    ] = "reml",
    ss: shared.SS = "3",
    priors: Annotated[
        tuple[str, ...], repeatable("MINQUE's priors: one for all, or A=1,Residual=2.")
    ] = (),
    sums: Annotated[
        tuple[str, ...],
        repeatable(
            'A sum to estimate, as "gauge: B,A:B", or with weights, "mean: A,Residual=1/3".'
        ),
    ] = (),
    interval: Annotated[
        Literal["mls", "satterthwaite", "likelihood"] | None,
        Parameter(
            help="The kind of interval. If left out: likelihood for REML, and else mls.",
            converter=shared.any_case,
        ),
    ] = None,
    level: shared.Level = 0.95,
    by: By = (),
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Variance components, with their SDs, CVs and intervals.

    For example:
      exactf components examples/filaments.csv "tension ~ position*spool" --random spool
    """
    groups = by_keyword(by, plot)
    files = Files(file, plot, ["components"], force)
    one_prior = len(priors) == 1 and "=" not in priors[0]
    listed = named("--sums", sums, "gauge: B,A:B,Residual")
    result = numeric.components(
        model,
        file_options.open(file),
        method=method,
        ss=ss,
        priors=figure("--priors", priors[0]) if one_prior else figures("--priors", priors) or None,
        level=level,
        sums={name: _weights(terms) for name, terms in listed.items()} or None,
        interval=interval,
        **groups,
        **convention.keywords(),
    )
    with shown_first(result, format):
        files.write(result)


def _weights(terms: str) -> dict[str, float]:
    """Parse a weighted sum of terms.

    A term with no weight has 1. An equals sign within backticks is part of a name.
    """
    weighted = (t if "=" in t.rpartition("`")[2] else f"{t}=1" for t in items([terms]))
    return figures("--sums", weighted)
