"""A mixed model by REML."""

from typing import Annotated, Literal

from cyclopts import Parameter

import numeric
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.options import CONVENTION, FILE_OPTIONS, Convention, FileOptions
from exactf.commands.output import PICTURES, Files, shown_first


def fit(
    file: shared.File,
    model: shared.Formula,
    *,
    df: Annotated[
        Literal["kenward-roger", "satterthwaite"],
        Parameter(help="How the denominator df are found.", converter=shared.any_case),
    ] = "kenward-roger",
    information: Annotated[
        Literal["observed", "expected"] | None,
        Parameter(
            help="The information behind the df. By default the observed, except for "
            "Kenward-Roger with errors that are all alike.",
            converter=shared.any_case,
        ),
    ] = None,
    level: shared.Level = 0.95,
    by: By = (),
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    report: shared.Report = None,
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """A REML fit: approximate tests, coefficients, variances and BLUPs.

    Pictures: means (the default), residuals, variability, covariates, counts.

    For example:
      exactf fit examples/filaments.csv "tension ~ position*spool" --random spool
    """
    options = {"information": information, **by_keyword(by, plot, report), **convention.keywords()}
    files = Files(file, plot, PICTURES, force, report)
    result = numeric.fit(model, file_options.open(file), df=df, level=level, **options)
    with shown_first(result, format):
        files.write(result)
