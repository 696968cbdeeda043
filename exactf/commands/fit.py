"""A mixed model by REML."""

from typing import Annotated, Literal

from cyclopts import Parameter

import numeric
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.options import CONVENTION, FILE_OPTIONS, Convention, FileOptions
from exactf.commands.output import show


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
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """A REML fit: approximate tests, coefficients, variances and BLUPs.

    For example:
      exactf fit examples/filaments.csv "tension ~ position*spool" --random spool
    """
    options = {"information": information, **by_keyword(by, ()), **convention.keywords()}
    show(numeric.fit(model, file_options.open(file), df=df, level=level, **options), format)
