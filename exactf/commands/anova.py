"""The analysis of variance."""

from typing import Annotated

import numeric
from derive.options import ss_type
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.options import CONVENTION, FILE_OPTIONS, Convention, FileOptions
from exactf.commands.output import Files, shown_first

_PICTURES = (
    "variability",
    "means",
    "covariates",
    "counts",
    "hasse",
    "components",
    "residuals",
    "draws",
)
_DETAILS = shared.switch("Also show the classical tests in full, and Khuri's with its draws.")


def anova(
    file: shared.File,
    model: shared.Formula,
    *,
    ss: shared.SS = "3",
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    details: Annotated[bool, _DETAILS] = False,
    by: By = (),
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    report: shared.Report = None,
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Analysis of variance, with expected mean squares and exact tests.

    Pictures: variability (the default), means, covariates, counts, hasse, components, residuals,
    draws.

    For example:
      exactf anova examples/filaments.csv "tension ~ position*spool" --random spool
    """
    keywords = convention.keywords() | by_keyword(by, plot, report, details)
    files = Files(file, plot, _PICTURES, force, report)
    data = file_options.open(file)
    result = numeric.anova(model, data, ss_type(ss), level, seed, **keywords)
    result = result.details() if details else result
    with shown_first(result, format):
        files.write(result)
