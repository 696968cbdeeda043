"""The best linear unbiased estimator (BLUE) of functions of the fixed effects, in symbols.

It is the generalized least squares (GLS) estimator. If its weights hold variance components it
cannot be computed from the data alone, and putting in estimates makes it only approximate.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import sympy

from derive.algebra.arguments import refuse_unwritten, symbolic_backend
from derive.algebra.balanced import BalancedBackend
from derive.algebra.families.blocks import BlocksBackend
from derive.algebra.families.nested import NestedBackend
from derive.algebra.own.inputs import OwnDesign
from derive.algebra.symbolic import SymbolicBackend
from derive.calls.best_linear.balanced import BalancedFit
from derive.calls.best_linear.cell_model import cell_model
from derive.calls.best_linear.families import BlocksFit, NestFit
from derive.calls.best_linear.functions import Estimator, Levels, read_functions
from derive.calls.best_linear.layout import LayoutFit
from derive.calls.ems_table import design_notes
from derive.calls.exclusive import exclusive
from derive.calls.form_checks.evidence import shown, spelled
from derive.display.formulas import source, source_cell
from derive.display.printout import TIE, Cell, Printout, Table
from derive.display.result import SCHEMA, Result
from derive.display.shorthand import Shorthand
from derive.errors import listing
from derive.options import SSType

CellWeights = Mapping[Levels, sympy.Expr]

_BETWEEN = f",{TIE}"


@dataclass(frozen=True, repr=False)
class Blue(Result):
    """Every mapping is keyed by function, and holds None for one that is not `estimable`.

    ``weights[function][cell]`` multiplies that cell's mean, and ``row_weights[function][cell]``
    each of its rows. A cell has a level of each of `factors`; in a balanced design, None stands
    for every level. A function's weights are free of the components exactly when they are its OLS
    weights, and `ols_equals_gls` says whether that is so of every estimable function of the model.
    """

    factors: tuple[str, ...]
    estimable: Mapping[str, bool]
    weights: Mapping[str, CellWeights | None]
    row_weights: Mapping[str, CellWeights | None]
    variance: Mapping[str, sympy.Expr | None]
    ols_variance: Mapping[str, sympy.Expr | None]
    depends_on_components: Mapping[str, bool | None]
    ols_equals_gls: bool
    notes: tuple[str, ...]
    _formula: str = field(compare=False)

    def _cells(self, name: str) -> list[tuple[Levels, sympy.Expr, sympy.Expr]]:
        weights, rows = self.weights[name] or {}, self.row_weights[name] or {}
        return [(cell, weight, rows[cell]) for cell, weight in weights.items()]

    def to_dict(self) -> dict[str, Any]:
        functions = []
        for name, estimable in self.estimable.items():
            weights = [
                {"cell": list(map(_json_label, cell)), "mean": source(mean), "row": source(row)}
                for cell, mean, row in self._cells(name)
            ]
            functions.append(
                {
                    "function": name,
                    "estimable": estimable,
                    "depends_on_components": self.depends_on_components[name],
                    "variance": spelled(self.variance[name]),
                    "ols_variance": spelled(self.ols_variance[name]),
                    "weights": None if self.weights[name] is None else weights,
                }
            )
        return {
            "schema": SCHEMA,
            "factors": list(self.factors),
            "ols_equals_gls": self.ols_equals_gls,
            "functions": functions,
            "notes": list(self.notes),
        }

    def _denominators(self) -> dict[sympy.Expr, sympy.Symbol]:
        """Return a name for each sum that the GLS weights of a function are all divided by."""
        weights = [
            weight
            for name, dependent in self.depends_on_components.items()
            for _, weight, _ in (self._cells(name) if dependent else ())
        ]
        powers = (part.as_base_exp() for w in weights for part in sympy.Mul.make_args(w))
        sums = dict.fromkeys(base for base, power in powers if base.is_Add and power < 0)
        taken = {str(symbol) for total in sums for symbol in total.free_symbols}
        names = (sympy.Symbol(f"d{number}") for number in count(1) if f"d{number}" not in taken)
        return dict(zip(sums, names, strict=False))

    def _printout(self) -> Printout:
        names = self._denominators()

        def short(value: sympy.Expr) -> Cell:
            return _shown(sympy.Add(*map(named, sympy.Add.make_args(value))))

        def named(term: sympy.Expr) -> sympy.Expr:
            powers = [part.as_base_exp() for part in sympy.Mul.make_args(term)]
            return sympy.Mul(*(names.get(base, base) ** power for base, power in powers))

        summary: list[tuple[Cell, ...]] = []
        weights: list[tuple[Cell, ...]] = []
        flat: list[tuple[Cell, ...]] = []
        for name, variance in self.variance.items():
            if not self.estimable[name]:
                summary.append((name, "not estimable", ""))
                continue
            kind = "GLS" if self.depends_on_components[name] else "OLS = GLS"
            summary.append((name, kind, "too long" if variance is None else short(variance)))
            for cell, mean, row in self._cells(name):
                labels = ["." if level is None else str(level) for level in cell]
                flat.append((name, *labels, source_cell(mean), source_cell(row)))
                if mean != 0:
                    weights.append((name, _BETWEEN.join(labels), short(mean), short(row)))
        columns = "Function", _BETWEEN.join(self.factors), "On the cell mean", "On each row"
        where = tuple((_shown(name), _shown(total)) for total, name in names.items())
        tables = (
            Table("", ("Function", "BLUE", "Variance"), tuple(summary)),
            Table("Weights that are not zero", columns, tuple(weights)),
            Table("Where", ("Name", "Value"), where),
        )
        return Printout(
            f"Best linear unbiased estimators: {self._formula}",
            tuple(table for table in tables if table.rows),
            self.notes,
            Table("", ("function", *self.factors, "mean weight", "row weight"), tuple(flat)),
        )


def _shown(value: sympy.Expr) -> Cell:
    """Return a formula. A nest's sums have indices, as in its expected mean squares."""
    return Shorthand.whole(value) if value.has(sympy.Indexed) else shown(value)


def _json_label(level: Any) -> int | str | None:
    return level if level is None or type(level) is int else str(level)


def _fit(backend: SymbolicBackend) -> BalancedFit | BlocksFit | LayoutFit | NestFit:
    if isinstance(backend, BalancedBackend):
        return BalancedFit(backend)
    if isinstance(backend, BlocksBackend):
        return BlocksFit(backend)
    return (
        NestFit(backend) if isinstance(backend, NestedBackend) else LayoutFit(cell_model(backend))
    )


@exclusive
def blue(
    model: str | OwnDesign,
    *,
    layout: Any = None,
    levels: Mapping[str, Any] | None = None,
    replicates: Any = None,
    functions: Any = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    design: str | None = None,
    block_size: Any = None,
    population: Mapping[str, Any] | None = None,
    covariance: Mapping[str, Any] | None = None,
    repeat: Mapping[str, Any] | None = None,
) -> Blue:
    """Return the weights and variance of the BLUE of each function, and whether OLS gives it.

    The design is given by the arguments that `ems` takes. By default the functions are the
    means at the levels of each finest fixed term, or the overall mean. In `functions`, each name
    maps either to ``{cell: coefficient}``, where a cell has a level of each fixed factor or None
    to average over it, or to a list with a coefficient for each column of X. A mean is
    taken with each covariate at its own mean.

    >>> best = blue("trt + (1|trt:unit)", layout={(1, 1): 2, (1, 2): 1, (2, 1): 1})
    >>> best.row_weights["trt=1"][1, 1]
    (var(Residual) + var(trt:unit))/(3*var(Residual) + 4*var(trt:unit))
    >>> best.depends_on_components, best.ols_equals_gls
    ({'trt=1': True, 'trt=2': False}, False)
    """
    # No sum of squares is needed. This type puts the fewest limits on symbolic counts, but a
    # family may not have it.
    ss: SSType = "unweighted" if design is None else 1
    backend = symbolic_backend(
        *(model, levels, replicates, layout, ss, random, restricted),
        covariates=covariates,
        design=design,
        block_size=block_size,
        population=population,
        covariance=covariance,
        repeat=repeat,
    )
    refuse_unwritten(backend.forms.model, "blue")
    fit = _fit(backend)
    wanted, notes = (
        (fit.default_functions(), ()) if functions is None else read_functions(fit.model, functions)
    )
    found = {name: fit.estimator(name, function) for name, function in wanted.items()}
    unknowns = "covariance's parameters" if backend.parameters else "variance components"
    if dependent := [name for name, best in found.items() if best and not best.is_ols]:
        notes += (
            f"The weights of {listing(map(repr, dependent))} depend on the {unknowns}. "
            "With estimates put in for those, the estimator is no longer linear, and its variance "
            "is only approximate.",
        )
    if any(best and best.weights is None for best in found.values()):
        notes += (
            "Some GLS formulas are too long to work out, and are left as None; the verdicts "
            "stand. Use a smaller layout, or numeric.contrasts on the data.",
        )
    if lost := [repr(name) for name, best in found.items() if best is None]:
        notes += (f"Not estimable: no weights on these cells are unbiased for {listing(lost)}.",)

    def each(part: Callable[[Estimator], Any]) -> dict[str, Any]:
        return {name: None if best is None else part(best) for name, best in found.items()}

    return Blue(
        factors=fit.factors,
        estimable={name: best is not None for name, best in found.items()},
        weights=each(lambda best: best.weights),
        row_weights=each(lambda best: best.row_weights),
        variance=each(lambda best: best.variance),
        ols_variance=each(lambda best: best.ols_variance),
        depends_on_components=each(lambda best: not best.is_ols),
        ols_equals_gls=fit.ols_equals_gls,
        notes=(*fit.notes, *notes, *design_notes(backend)),
        _formula=fit.model.formula,
    )
