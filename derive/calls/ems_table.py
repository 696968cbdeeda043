"""Expected mean squares in exact arithmetic: ``tr(A V) + m' A m`` over df, for each form A."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sympy

from derive.algebra.arguments import kept, symbolic_backend
from derive.algebra.own.inputs import OwnDesign
from derive.algebra.symbolic import SymbolicBackend
from derive.calls.exclusive import exclusive
from derive.calls.sampling import Moments, Sampling
from derive.display.formulas import UNWRITTEN, source, source_cell, sources, variance, weighted_sum
from derive.display.printout import Cell, Printout, Table
from derive.display.result import SCHEMA, Result
from derive.display.shorthand import Alias, Shorthand
from derive.errors import listing
from derive.model.terms import RESIDUAL, Model, is_error, listed
from derive.options import SS_NAMES, SSType, ss_type
from derive.theory.expectation import MeanSquares
from derive.theory.plan import is_lopsided

Weights = Mapping[str, sympy.Expr]


@dataclass(frozen=True, repr=False)
class EmsTable(Result):
    """Every mapping is keyed by term, and every value in it is a SymPy expression.

    ``coefficients[term]`` holds the non-zero coefficient of each variance component, and
    ``fixed[term]`` the quadratic in the fixed effects, or 0. ``denominators[term]`` and
    ``estimators[component]`` weigh the mean squares; each is None where no such sum exists.
    """

    df: Mapping[str, sympy.Expr]
    coefficients: Mapping[str, Weights]
    fixed: Mapping[str, sympy.Expr]
    denominators: Mapping[str, Weights | None]
    estimators: Mapping[str, Weights | None]
    n: sympy.Expr
    ss: SSType
    restricted: bool
    notes: tuple[str, ...]
    _model: Model = field(compare=False)
    _fixed_terms: Mapping[str, tuple[str, ...]] = field(compare=False)
    _error_term: str | None = field(compare=False)
    _sampling: Sampling = field(compare=False)
    _aliases: tuple[Alias, ...] = field(compare=False, default=())

    @property
    def estimator_variance(self) -> Mapping[str, sympy.Expr | None]:
        """The sampling variance of each of the `estimators`, for normal effects."""
        return Moments(self._sampling, paired=False)

    @property
    def estimator_covariance(self) -> Mapping[tuple[str, str], sympy.Expr | None]:
        """The sampling covariance of each pair of the `estimators`, in either order."""
        return Moments(self._sampling, paired=True)

    def to_dict(self) -> dict[str, Any]:
        terms = [
            {
                "term": term,
                "random": term in (*self.estimators, RESIDUAL),
                "df": source(df),
                "ems": sources(self.coefficients[term]),
                "fixed": source(self.fixed[term]) if self.fixed[term] != 0 else None,
                "denominator": sources(self.denominators[term]),
            }
            for term, df in self.df.items()
        ]
        components = [{"term": k, "estimator": sources(w)} for k, w in self.estimators.items()]
        head = {"schema": SCHEMA, "n": source(self.n), "ss": self.ss, "restricted": self.restricted}
        return head | {"terms": terms, "components": components, "notes": list(self.notes)}

    def _printout(self) -> Printout:
        write = Shorthand(self.n, self._aliases)
        lines: list[tuple[Cell, ...]] = []
        for term, df in self.df.items():
            quadratic = self.fixed[term] if self.fixed[term] != 0 else None
            total = write.expectation(self.coefficients[term], quadratic, self._fixed_terms[term])
            lines.append((term, write.value(df), total if df != 0 else "none"))
        tests: list[tuple[Cell, ...]] = []
        for term, weights in self.denominators.items():
            null = {k: value for k, value in self.coefficients[term].items() if k != term}
            if weights:
                total = write.combination(weights, self.coefficients, null)
                tests.append((term, total, "single" if len(weights) == 1 else "quasi-F"))
            elif not is_error(term):
                tests.append((term, "none", ""))
        estimates: list[tuple[Cell, ...]] = []
        for name, weights in self.estimators.items():
            target = {name: 1, RESIDUAL: 1} if name == self._error_term else {name: 1}
            estimator = write.combination(weights, self.coefficients, target) if weights else "none"
            estimates.append((weighted_sum((1, variance(k)) for k in target), estimator))
        tables = (
            Table("", ("Term", "df", "Expected mean square"), tuple(lines)),
            Table("Denominators", ("Term", "Denominator", "Kind"), tuple(tests)),
            Table("Unbiased estimators", ("Component", "Estimator"), tuple(estimates)),
        )
        title = f"Expected mean squares, {SS_NAMES[self.ss]}: {self._model.formula}"
        return Printout(title, (*tables, *write.tables), (*write.notes, *self.notes), self._flat())

    def _flat(self) -> Table:
        """Return one column for each component, with every value in full."""
        rows: tuple[tuple[Cell, ...], ...] = tuple(
            (
                term,
                source_cell(df),
                *(source_cell(self.coefficients[term].get(name, 0)) for name in self.estimators),
                source_cell(self.fixed[term]),
            )
            for term, df in self.df.items()
        )
        return Table("", ("term", "df", *(f"var({k})" for k in self.estimators), "fixed"), rows)


@exclusive
def ems(
    model: str | OwnDesign,
    *,
    levels: Mapping[str, Any] | None = None,
    replicates: Any = None,
    layout: Any = None,
    ss: SSType = 3,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    design: str | None = None,
    block_size: Any = None,
    population: Mapping[str, Any] | None = None,
    covariance: Mapping[str, Any] | None = None,
    repeat: Mapping[str, Any] | None = None,
) -> EmsTable:
    """Return the expected mean squares of a design, with denominators and unbiased estimators.

    For a balanced design, give the `levels` of each factor (under each parent, if it is nested)
    and the `replicates` in each cell. For any other, give a `layout`, which maps each cell to its
    count. A size is a whole number, the name of a symbol, or a SymPy polynomial. With
    `covariates`, each cell's levels are followed by their values, as numbers or symbols.

    `design` names a family: "latin", "graeco-latin", "crossover", "bibd" with its `block_size`,
    or "unbalanced" for a nest with any counts. `population` gives the number of levels from which
    a random factor's are drawn. `covariance` gives that of one unit's errors: "ar1", "cs",
    "unstructured" or a matrix. `repeat` copies a layout, as ``{"subject": "n"}``. The model may
    also be your own matrices, from `design`.

    >>> table = ems("A*B", random=["B"], levels={"A": "a", "B": 3}, replicates="n")
    >>> table.df["A:B"], table.coefficients["B"]
    (2*a - 2, {'B': a*n, 'A:B': n, 'Residual': 1})
    >>> ems("(1|A)", layout={1: "n1", 2: "n2"}).coefficients["A"]["A"]
    2*n1*n2/(n1 + n2)
    """
    ss = ss_type(ss)
    make = partial(
        symbolic_backend,
        *(model, levels, replicates, layout, ss, listed(random), restricted),
        covariates=listed(covariates),
        design=design,
        block_size=block_size,
        population=population,
        covariance=covariance,
        repeat=repeat,
    )
    backend = make()
    table = backend.mean_squares(ss)
    lines, error_term = table.lines, backend.forms.error_term
    denominators = {term.name: table.denominator(term) for term in table.model.terms}
    estimators = {name: table.estimator(name) for name in backend.forms.components}
    return EmsTable(
        {name: backend.difference(line.df, 0) for name, line in lines.items()},
        {name: coefficients_of(table, name) for name in lines},
        {name: fixed_part(backend, table, name) for name in lines},
        dict.fromkeys(lines) | denominators,
        estimators,
        backend.rows,
        ss,
        table.model.restricted,
        (*design_notes(backend), *_gaps(table, denominators, estimators)),
        table.model,
        {name: line.fixed for name, line in lines.items()},
        None if error_term is None else error_term.name,
        Sampling(kept(make), ss, estimators),
        backend.aliases,
    )


def coefficients_of(table: MeanSquares, name: str) -> Weights:
    return {k: sympy.S.One * value for k, value in table.lines[name].coefficients.items()}


def fixed_part(backend: SymbolicBackend, table: MeanSquares, name: str) -> sympy.Expr:
    """Return ``m' A m / df`` for one line of the table."""
    names = table.lines[name].fixed
    if not names:
        return sympy.S.Zero
    written = backend.fixed_quadratic(table.forms[name], [table.model.term(n) for n in names])
    return UNWRITTEN(*map(sympy.Symbol, names)) if written is None else written


def design_notes(backend: SymbolicBackend) -> list[str]:
    """Return the convention, the assumptions on the symbols, and what the layout lacks."""
    notes = [*filter(None, [backend.forms.model.convention()]), *backend.notes]
    if backend.forms.error_groups:
        notes.append(
            f"Each level of {':'.join(backend.forms.model.errors.groups)} has its own error "
            "variance. Its line is the part of the residual that involves no other level."
        )
    if backend.correlations:
        notes.append(f"No sum of squares depends on {listing(backend.correlations)}.")
    if (term := backend.forms.error_term) is not None:
        notes.append(
            f"{term.name} has one row in each level, so it serves as the error: its variance "
            "and the error's cannot be told apart."
        )
    return notes


def lopsided_notes(names: Iterable[str]) -> list[str]:
    return [
        f"The quadratic of {name} weighs the other fixed factors' levels unequally, so a fixed "
        "interaction alone can make it positive. The null of its sum of squares is that this "
        "quadratic is zero, which is not the marginal hypothesis."
        for name in names
    ]


def _gaps(
    table: MeanSquares,
    denominators: Mapping[str, Weights | None],
    estimators: Mapping[str, Weights | None],
) -> list[str]:
    notes = []
    for name, line in table.lines.items():
        if line.df == 0:
            notes.append(f"{name} has no df, so it has no mean square.")
        elif name in estimators and line.fixed:
            notes.append(
                f"The mean square of {name} holds fixed effects. Write the fixed terms first, "
                "or use ss=3."
            )
    notes += lopsided_notes(t.name for t in table.model.terms if is_lopsided(table, t))
    if None in (*denominators.values(), *estimators.values()):
        notes.append("'none': no sum of these mean squares has the expectation that is needed.")
    if any(denominators.values()):
        notes.append("Equal expectations alone do not make a ratio an exact F: verify checks that.")
    return notes
