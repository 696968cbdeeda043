"""The commands that derive and prove, from a design alone."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any

from cyclopts import Group, Parameter

import derive
from derive.errors import DataError, OptionError
from derive.model.terms import Model, parse_model
from derive.options import ss_type
from exactf.commands import options as shared
from exactf.commands.lists import bare, pairs
from exactf.commands.options import CONVENTION, FILE_OPTIONS, SIZES, Convention, FileOptions, Sizes
from exactf.commands.output import Files, remark, show, shown_first


@Parameter(name="*", group=Group("Families of designs", sort_key=3.5))
@dataclass(frozen=True, kw_only=True)
class Family:
    design: Annotated[
        str | None, Parameter(help="latin, graeco-latin, crossover, bibd or unbalanced (a nest).")
    ] = None
    block_size: Annotated[
        str | None, Parameter(help="The plots in an incomplete block, as k or block=k.")
    ] = None
    population: Annotated[
        tuple[str, ...], shared.switch("How many levels a random factor's are drawn from, as B=N.")
    ] = ()
    covariance: Annotated[
        str | None,
        Parameter(help='Within units: subject=ar1, cs or unstructured, or "subject=1,r;r,1".'),
    ] = None
    repeat: Annotated[
        tuple[str, ...], shared.switch("Copy the layout, with new levels of a factor, as A=a.")
    ] = ()

    def keywords(self) -> dict[str, Any]:
        size: Any = self.block_size
        return {
            "design": self.design,
            "block_size": pairs("--block-size", [size]) if "=" in (size or "") else size,
            "population": pairs("--population", self.population) or None,
            "repeat": pairs("--repeat", self.repeat) or None,
            "covariance": None if self.covariance is None else _covariance(self.covariance),
        }


FAMILY = Family()


def _covariance(text: str) -> dict[str, Any]:
    unit, sign, value = text.rpartition("=")
    if not sign or not bare(unit):
        raise OptionError(f"--covariance takes UNIT=KIND, such as subject=ar1; got {text!r}.")
    rows = [[_entry(entry.strip()) for entry in row.split(",")] for row in value.split(";")]
    return {bare(unit): rows if "," in value else value.strip()}


def _entry(text: str) -> Fraction | str:
    """Return a decimal or a fraction as an exact number, and any other text as it is."""
    is_figure = re.fullmatch(
        r"[-+]?(\d{1,30}/[1-9]\d{0,30}|\d{0,30}\.?\d{1,30}([eE][-+]?\d\d?)?)", text
    )
    return Fraction(text) if is_figure else text


def ems(
    model: shared.Formula,
    *,
    ss: shared.SS = "3",
    convention: Convention = CONVENTION,
    sizes: Sizes = SIZES,
    family: Family = FAMILY,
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
    design = _design(model, convention, sizes, family, file_options)
    result = derive.ems(model, ss=ss_type(ss), **design)
    with shown_first(result, format):
        files.write(result)


def verify(
    model: shared.Formula,
    *,
    ss: shared.SS = "3",
    derivation: Annotated[
        str | None, Parameter(help="Show the steps for this term, as on a board.")
    ] = None,
    convention: Convention = CONVENTION,
    sizes: Sizes = SIZES,
    family: Family = FAMILY,
    format: shared.Format = "text",
    file_options: FileOptions = FILE_OPTIONS,
) -> None:
    """Prove or refute the chi-square, independence and rank conditions of a design.

    For example:
      exactf verify "position*spool" --random spool --layout examples/filaments.csv
    """
    design = _design(model, convention, sizes, family, file_options)
    proof = derive.verify(model, ss=ss_type(ss), **design)
    show(proof if derivation is None else proof.derivation(derivation), format)


def _design(
    model: str, convention: Convention, sizes: Sizes, family: Family, file_options: FileOptions
) -> dict[str, Any]:
    """Return the keywords of a symbolic call. A layout is read here: `derive` reads no files."""
    keywords = {} if family.design and sizes == SIZES else sizes.keywords(file_options)
    keywords |= convention.keywords()
    if "layout" in keywords:
        from numeric.inputs import settle_model

        source = keywords["layout"]
        settled = settle_model(model, source, **convention.keywords())
        implied = (name for name in settled.covariates.columns if name not in settled.factors)
        keywords["covariates"] = list(dict.fromkeys([*keywords.get("covariates", ()), *implied]))
        parsed = parse_model(
            model, keywords["random"], convention.restricted, keywords["covariates"]
        )
        keywords["layout"] = _layout(parsed, source, file_options)
        remark([note for note in settled.notes if note not in parsed.notes])
    return keywords | family.keywords()


def _layout(model: Model, source: Any, file_options: FileOptions) -> Any:
    """Return the count of each cell in a file.

    Covariates and weights are read as labels, so that each keeps its exact value or symbol.
    """
    from numeric.inputs import read_layout

    names, first = [*model.factors, *model.measured_columns], len(model.factors)
    if model.measured_columns:
        left = "".join(f"`{name}` ~ " for name in model.response_columns[:1])
        model = parse_model(left + ":".join(f"`{name}`" for name in dict.fromkeys(names)))
    layout, notes = read_layout(model, source)
    remark(notes)
    if len(names) == first:
        return layout
    cells: dict[tuple[Any, ...], Any] = {}
    for index, count in enumerate(layout.counts.tolist()):
        labels = layout.cell(index, names)
        cell = (*labels[:first], *(_value(label, file_options) for label in labels[first:]))
        cells[cell] = cells.get(cell, 0) + count
    return cells


def _value(label: Any, file_options: FileOptions) -> Any:
    if not isinstance(label, str):
        return label
    text = label.strip()
    if text.isidentifier():
        return text
    if file_options.thousands not in (None, "none"):
        text = text.replace(str(file_options.thousands), "")
    text = text.replace(file_options.decimal or ".", ".")
    if "," in text:
        raise DataError(f"A covariate has the value {label!r}. Give --decimal or --thousands.")
    return _entry(text)
