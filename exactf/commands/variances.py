"""Tests of variances: their ratios, and the robust test."""

from typing import Annotated

from cyclopts import Parameter

import numeric
from derive.errors import OptionError
from exactf.commands import options as shared
from exactf.commands.lists import figures
from exactf.commands.options import CONVENTION, FILE_OPTIONS, Convention, FileOptions, repeatable
from exactf.commands.output import show


def ratio(
    file: shared.File,
    model: shared.Formula,
    term: Annotated[str | None, Parameter(help="A random term of the model.")] = None,
    ratio: Annotated[float | None, Parameter(help="The bound to test; 0 if left out.")] = None,
    *,
    joint: Annotated[
        tuple[str, ...], repeatable("Test all the ratios at once instead, as A=1,B=1,A:B=0.")
    ] = (),
    level: shared.Level = 0.95,
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Exact test and interval for the ratio of a variance to the error's.

    For example:
      exactf ratio examples/twoway_simulated.csv "y ~ (1|A*B)" A:B 0.5
    """
    data, keywords = file_options.open(file), convention.keywords()
    if term is not None and not joint:
        show(numeric.ratio_test(model, data, term, ratio or 0.0, level, **keywords), format)
    elif joint and term is None and ratio is None:
        show(numeric.joint_ratio_test(model, data, figures("--joint", joint), **keywords), format)
    else:
        raise OptionError("Give either a term and its bound, as A:B 0.5, or --joint A=1,B=1,A:B=0.")


def robust(
    file: shared.File,
    model: shared.Formula,
    term: shared.TermName,
    *,
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Test a random main effect without normality or equal variances (asymptotic).

    For example:
      exactf robust examples/filaments.csv "tension ~ position*spool" spool --random spool
    """
    show(numeric.robust_test(model, file_options.open(file), term, **convention.keywords()), format)
