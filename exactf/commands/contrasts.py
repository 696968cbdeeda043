"""Marginal means and their differences."""

from typing import Annotated, Literal

from cyclopts import Parameter

import numeric
from exactf.commands import options as shared
from exactf.commands.groups import By, by_keyword
from exactf.commands.lists import by_level, items, named
from exactf.commands.options import (
    CONVENTION,
    FILE_OPTIONS,
    Convention,
    FileOptions,
    repeatable,
    switch,
)
from exactf.commands.output import show


def contrasts(
    file: shared.File,
    model: shared.Formula,
    term: shared.TermName,
    *,
    weights: Annotated[
        tuple[str, ...], repeatable('Your own contrast, as "gain: new=1,old=-1". May be repeated.')
    ] = (),
    adjust: Annotated[
        Literal["tukey", "holm", "none"],
        Parameter(help="The adjustment for many comparisons.", converter=shared.any_case),
    ] = "tukey",
    level: shared.Level = 0.95,
    within: Annotated[
        tuple[str, ...], switch("Compare within each level of this fixed factor. May be repeated.")
    ] = (),
    by: By = (),
    convention: Convention = CONVENTION,
    format: shared.Format = "text",
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Marginal means and differences of a fixed term, with the right error term.

    For example:
      exactf contrasts examples/filaments.csv "tension ~ position + (1|spool)" position
    """
    titled = [text if ": " in text else f"{text}: {text}" for text in weights]
    own = named("--weights", titled, "gain: new=1,old=-1")
    result = numeric.contrasts(
        model,
        file_options.open(file),
        term,
        weights={name: by_level("--weights", text) for name, text in own.items()} or None,
        adjust=adjust,
        level=level,
        within=items(within),
        **by_keyword(by),
        **convention.keywords(),
    )
    show(result, format)
