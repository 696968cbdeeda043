"""Measurement studies: gauge R&R and intraclass correlations."""

from typing import Annotated, Literal

from cyclopts import Parameter

import numeric
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.lists import figure, items
from exactf.commands.options import FILE_OPTIONS, FileOptions, switch
from exactf.commands.output import Files, show, shown_first

_Method = Annotated[
    Literal["anova", "reml"] | None,
    Parameter(
        help="The estimator. If left out: anova on balanced data, and else reml.",
        converter=shared.any_case,
    ),
]
_Random = Annotated[tuple[str, ...], switch("A random factor. May be repeated.")]
_Covariate = Annotated[tuple[str, ...], switch("A column that has a slope. May be repeated.")]


def gauge(
    file: shared.File,
    model: shared.Formula,
    part: Annotated[str, Parameter(help="The factor of the parts; or several, as batch,part.")],
    *,
    tolerance: Annotated[
        str | None,
        Parameter(
            help="The width of the specification, or its limits, as 9.5,10.5.",
            allow_leading_hyphen=True,
        ),
    ] = None,
    sigmas: Annotated[float, Parameter(help="The SDs in the study variation, such as 5.15.")] = 6,
    negative: Annotated[
        Literal["zero", "keep"],
        Parameter(help="What to do with a negative variance.", converter=shared.any_case),
    ] = "zero",
    pool: Annotated[
        float | None,
        Parameter(help="Drop an interaction with the parts if its p is above this, such as 0.05."),
    ] = None,
    method: _Method = None,
    ss: shared.SS = "3",
    level: shared.Level = 0.95,
    by: By = (),
    random: _Random = (),
    covariate: _Covariate = (),
    format: shared.Format = "text",
    report: shared.Report = None,
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Gauge R&R: repeatability, reproducibility and their percentages.

    For example:
      exactf gauge examples/gauge.csv "width ~ (1|part*operator)" part --tolerance 4
    """
    groups = by_keyword(by, plot, report)
    files = Files(file, plot, ["gauge"], force, report)
    limits = None if tolerance is None else [figure("--tolerance", i) for i in items([tolerance])]
    result = numeric.gauge(
        model,
        file_options.open(file),
        items([part]),
        tolerance=limits[0] if limits and len(limits) == 1 else limits,
        sigmas=sigmas,
        negative=negative,
        pool=pool,
        method=method,
        ss=ss,
        level=level,
        random=items(random),
        covariates=items(covariate),
        **groups,
    )
    with shown_first(result, format):
        files.write(result)


def icc(
    file: shared.File,
    model: shared.Formula,
    subject: Annotated[str, Parameter(help="The factor of the things that were rated.")],
    *,
    k: Annotated[
        float | None,
        Parameter(name="--k", help="The ratings in a mean. If left out, the usual number."),
    ] = None,
    interval: Annotated[
        Literal["satterthwaite", "mls"],
        Parameter(
            help="The interval of ICC(2), which has no exact one.", converter=shared.any_case
        ),
    ] = "satterthwaite",
    method: _Method = None,
    ss: shared.SS = "3",
    level: shared.Level = 0.95,
    by: By = (),
    random: _Random = (),
    covariate: _Covariate = (),
    format: shared.Format = "text",
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Intraclass correlations: the reliability of ratings.

    For example:
      exactf icc examples/marks.csv "mark ~ (1|essay) + (1|marker)" essay
    """
    result = numeric.icc(
        model,
        file_options.open(file),
        items([subject]),
        k=k,
        interval=interval,
        method=method,
        ss=ss,
        level=level,
        random=items(random),
        covariates=items(covariate),
        **by_keyword(by),
    )
    show(result, format)
