"""What the pictures and the report take alike from `anova`, `fit` and `contrasts`."""

from typing import TypeAlias

from derive.errors import OptionError
from derive.model.design import Design
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.means.overview import Overview
from numeric.analyses.means.result import Contrasts
from numeric.analyses.mixed_fit.result import Fit
from numeric.engine.cells import Cells

Analysis: TypeAlias = Anova | Fit | Contrasts


def data_of(result: Analysis) -> tuple[Design, Cells]:
    """Return the design and the data behind a result, or refuse one of another kind."""
    if isinstance(result, Fit):
        return result._rows.model.design, result._rows.cells
    if isinstance(result, Anova | Contrasts) and result._design and result._cells:
        return result._design, result._cells
    kind = type(result).__name__
    remedy = " Give one group's result, as result[label]." * (kind == "Groups")
    raise OptionError(
        f"This needs the result of numeric.anova, numeric.fit or numeric.contrasts; got a {kind}."
        + remedy
    )


def overview_of(result: Anova | Fit) -> Overview:
    """Return the comparisons of the fixed terms, with the kind of df that the tests have."""
    design, cells = data_of(result)
    if isinstance(result, Fit):
        adjusted, information = result.df == "kenward-roger", result.information
    else:
        tests = (line.recommended for line in result.terms if line.recommended)
        adjusted, information = any("Kenward" in test.method for test in tests), None
    df = "kenward-roger" if adjusted else "satterthwaite"
    return Overview(design, cells, result.level, df, information)  # type: ignore[arg-type]


def response_name(design: Design, unlogged: bool = False) -> str:
    """Return the response as the formula has it, or what it takes the logarithm of."""
    transform = design.model.transform
    if unlogged and transform is not None:
        return transform.arguments[0].name
    return design.model.response or "response"
