"""The commands that derive and prove, from a design alone."""

from typing import Any

import derive
from derive.model.terms import parse_model
from derive.options import ss_type
from exactf.commands import options as shared
from exactf.commands.options import CONVENTION, FILE_OPTIONS, SIZES, Convention, FileOptions, Sizes
from exactf.commands.output import Files, remark, show


def ems(
    model: shared.Formula,
    *,
    ss: shared.SS = "3",
    convention: Convention = CONVENTION,
    sizes: Sizes = SIZES,
    format: shared.Format = "text",
    plot: shared.Plots = (),
    force: shared.Force = False,
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Expected mean squares, denominators and estimators, in symbols or exact fractions.

    A size may be a number or a name. The picture is the design's Hasse diagram.

    For example:
      exactf ems "A*B" --random B --levels A=a,B=3 --replicates n
    """
    files = Files(sizes.layout, plot, ["hasse"], force)
    result = derive.ems(model, ss=ss_type(ss), **_design(model, convention, sizes, file_options))
    files.write(result)
    show(result, format)


def verify(
    model: shared.Formula,
    *,
    ss: shared.SS = "3",
    convention: Convention = CONVENTION,
    sizes: Sizes = SIZES,
    format: shared.Format = "text",
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Prove or refute the chi-square, independence and rank conditions of a design.

    For example:
      exactf verify "position*spool" --random spool --layout examples/filaments.csv
    """
    show(
        derive.verify(model, ss=ss_type(ss), **_design(model, convention, sizes, file_options)),
        format,
    )


def _design(
    model: str, convention: Convention, sizes: Sizes, file_options: FileOptions
) -> dict[str, Any]:
    """`derive` reads no files, so a layout is read for it here."""
    keywords = sizes.keywords(file_options)
    if "layout" in keywords:
        from numeric.inputs import read_layout

        parsed = parse_model(model, **convention.keywords())
        keywords["layout"], notes = read_layout(parsed, keywords["layout"])
        remark(notes)
    return keywords | convention.keywords()
