"""The option that repeats an analysis for each group of rows."""

from collections.abc import Sequence
from typing import Annotated, Any

from derive.errors import OptionError
from exactf.commands.lists import items
from exactf.commands.options import switch

By = Annotated[tuple[str, ...], switch("Analyse each group of this column apart. May be repeated.")]


def by_keyword(by: Sequence[str], *single: object) -> dict[str, Any]:
    """The keyword for the analysis. `single` are the options given that suit only one result."""
    if by and any(single):
        raise OptionError(
            "A picture, a report or --details shows one analysis, so it cannot go with --by. Give "
            "it the rows of one group, or in Python that group's result."
        )
    return {"by": items(by) or None}
