"""The main job: a model and data in, an ANOVA table with exact tests out."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from derive.display.printout import Table
from derive.options import SSType, probability, random_seed, ss_type
from numeric.analyses.anova_table.lines import Lines
from numeric.analyses.anova_table.remarks import remarks_on
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.anova_table.tables import tests_table
from numeric.analyses.groups import grouped
from numeric.analyses.variance_components.moments import moment_estimates
from numeric.deferred import later
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_any_model
from numeric.progress import working

if TYPE_CHECKING:
    from derive import OwnDesign


def _summary(result: Anova) -> Table:
    return tests_table(result.terms)


@grouped(_summary)
@working("Analysing")
def anova(
    model: "str | OwnDesign",
    data: Any,
    ss: SSType = 3,
    level: float = 0.95,
    seed: int | None = None,
    *,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    by: Sequence[str] | str | None = None,
) -> Anova:
    """Analyse the variance of `data`, with an exact test of every term that has one.

    `data` is a path, a dict of columns or a data frame. `ss` is 1, 2, 3 or "unweighted". `level`
    is that of the intervals; one less it is the size at which multipliers are shown and draws are
    counted. `seed` is mixed into the draw of a randomized `test`; `recommended` has no draw.
    `by` names a column whose groups are analysed apart. With a model from `derive.design`, `data`
    is the vector of responses.

    >>> result = anova(
    ...     "tension ~ position*spool", "examples/filaments.csv", random=["spool"], restricted=True
    ... )
    >>> test = result["spool"].recommended
    >>> round(test.F, 2), test.df1, test.df2, test.exact
    (21.95, 11, 54, True)
    """
    ss, level, seed = ss_type(ss), probability("level", level, 0.95), random_seed(seed)
    parsed, cells = read_any_model(model, data, random, restricted, covariates, ss)
    kernel = kernel_of(parsed, cells.layout, ss)
    responses = kernel.responses(cells.means[:, None], cells.within[:, None], seed)
    lines = tuple(map(Lines(kernel, responses, round(1 - level, 12)).line, kernel.table.lines))
    components, notes = moment_estimates(kernel, {line.term: line.ss for line in lines}, level)
    remarks = remarks_on(
        kernel,
        responses,
        cells,
        lines,
        notes if parsed.random_terms or parsed.errors.groups else (),
    )
    return Anova(
        parsed.formula,
        cells.layout.rows,
        cells.dropped,
        ss,
        parsed.restricted,
        level,
        lines,
        components,
        later(lambda: remarks.warnings + remarks.brief + remarks.details),
        _design=kernel.design,
        _cells=cells,
        _remarks=remarks,
    )
