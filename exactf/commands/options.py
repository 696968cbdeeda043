"""The options that commands share, so that each has one name and one meaning everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter, Token, convert

import numeric
from derive.errors import OptionError
from exactf.commands.lists import bare, items, pairs

_MODEL = Group("Model", sort_key=2)
_DESIGN = Group("Design", sort_key=3)
_OUTPUT = Group("Output", sort_key=4)
_FILE = Group("Reading the file (guessed unless given)", sort_key=5)

Formats = Literal["text", "json", "markdown", "latex", "csv"]


def any_case(hint: Any, tokens: Sequence[Token]) -> Any:
    """One of an option's choices, however it is capitalized."""
    return convert(hint, [token.value.lower() for token in tokens])


def _no_option(hint: Any, formula: str) -> None:
    """Refuse a mistyped option in the formula's place. A formula may itself begin with -1."""
    if formula.startswith("--"):
        raise OptionError(f"Unknown option: {formula}. See the command's --help.")


File = Annotated[
    str,
    Parameter(
        help="The data: text, a workbook, Parquet, SAS, SPSS or Stata; - for standard input.",
        allow_leading_hyphen=True,
    ),
]
Formula = Annotated[
    str,
    Parameter(
        help='The formula, such as "y ~ A + (1|B)".',
        allow_leading_hyphen=True,
        validator=_no_option,
    ),
]
TermName = Annotated[str, Parameter(help="A term of the model, such as B or A:B.")]
SS = Annotated[str, Parameter(help="The type of sums of squares: 1, 2, 3 or unweighted.")]
Level = Annotated[float, Parameter(help="The confidence level of the intervals.")]
Alpha = Annotated[float, Parameter(help="The size of the test.")]
Seed = Annotated[int | None, Parameter(help="A whole number that fixes the random draws.")]
FORMAT = Parameter(help="How to print the result.", group=_OUTPUT, converter=any_case)
Format = Annotated[Formats, FORMAT]
Report = Annotated[
    str | None, Parameter(help="Also write a self-contained HTML page here.", group=_OUTPUT)
]
Plots = Annotated[
    tuple[str, ...],
    Parameter(
        help="Also draw a picture, as FILE or KIND=FILE (.png, .svg or .pdf). May be repeated.",
        group=_OUTPUT,
        show_default=False,
    ),
]
Force = Annotated[
    bool,
    Parameter(
        help="Replace an output file that exactf did not write.", group=_OUTPUT, show_default=False
    ),
]


def switch(help: str) -> Parameter:
    return Parameter(help=help, show_default=False)


def repeatable(help: str) -> Parameter:
    return Parameter(help=help, show_default=False, allow_leading_hyphen=True)


Covariates = Annotated[
    tuple[str, ...], switch("A column of numbers to take as a covariate. May be repeated.")
]


@Parameter(name="*", group=_MODEL)
@dataclass(frozen=True, kw_only=True)
class Convention:
    random: Annotated[tuple[str, ...], switch("A random factor. May be repeated.")] = ()
    restricted: Annotated[bool, switch("Mixed interactions sum to zero over fixed factors.")] = (
        False
    )
    covariate: Covariates = ()

    def keywords(self) -> dict[str, Any]:
        named = {"covariates": items(self.covariate)} if self.covariate else {}
        return {"random": items(self.random), "restricted": self.restricted, **named}


@Parameter(name="*", group=_FILE)
@dataclass(frozen=True, kw_only=True)
class FileOptions:
    sheet: Annotated[str | None, Parameter(help="A workbook's sheet, by name or number.")] = None
    encoding: Annotated[str | None, Parameter(help="Such as utf-8 or cp1252.")] = None
    delimiter: Annotated[str | None, Parameter(help="One sign, tab or space.")] = None
    decimal: Annotated[str | None, Parameter(help="The decimal mark.")] = None
    thousands: Annotated[str | None, Parameter(help="The thousands separator, or none.")] = None
    header_row: Annotated[int | None, Parameter(help="The row with the column names.")] = None
    keep_na: Annotated[bool, switch("NA in a factor is a level, not a missing value.")] = False
    summary: Annotated[
        bool | None,
        Parameter(help="Whether each row is a cell's n, mean and sd.", negative="--no-summary"),
    ] = None
    missing: Annotated[
        tuple[str, ...], repeatable('Another mark of a missing value, as "-99". May be repeated.')
    ] = ()
    stack: Annotated[
        tuple[str, ...],
        switch('A wide table\'s columns of the response, as "y1,y2,y3" or "a1=A,a2=A,b1=B".'),
    ] = ()

    def open(self, path: str) -> Any:
        columns = items(self.stack)
        levelled = bool(columns) and all("=" in item.rpartition("`")[2] for item in columns)
        stack = pairs("--stack", columns) if levelled else list(map(bare, columns))
        options: dict[str, Any] = vars(self) | {"stack": stack or None}
        return numeric.read(path, **options)


@Parameter(name="*", group=_DESIGN)
@dataclass(frozen=True, kw_only=True)
class Sizes:
    levels: Annotated[
        tuple[str, ...],
        switch("A balanced design's levels, as A=3,B=4; for a nested factor, per parent."),
    ] = ()
    replicates: Annotated[str | None, Parameter(help="A balanced design's rows per cell.")] = None
    layout: Annotated[
        str | None,
        Parameter(
            help="Any design: a file with a row for each observation, or for each cell and its n.",
            allow_leading_hyphen=True,
        ),
    ] = None

    def keywords(self, file_options: FileOptions) -> dict[str, Any]:
        balanced = bool(self.levels) or self.replicates is not None
        if balanced == (self.layout is not None):
            raise OptionError(
                "Give either --levels and --replicates, for a balanced design, or --layout FILE."
            )
        if self.layout is not None:
            return {"layout": file_options.open(self.layout)}
        levels = {name: _size(text) for name, text in pairs("--levels", self.levels).items()}
        replicates = None if self.replicates is None else _size(self.replicates)
        return {"levels": levels, "replicates": replicates}


def _size(text: str) -> int | str:
    return int(text) if text.isdecimal() and len(text) < 20 else text


CONVENTION, FILE_OPTIONS, SIZES = Convention(), FileOptions(), Sizes()
