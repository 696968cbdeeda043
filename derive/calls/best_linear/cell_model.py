"""What the BLUE needs of a design with listed cells: each component's covariance, entry by entry.

For copies of a pattern, the fixed effects are the same in every copy. So the BLUE weighs all copies
alike, and is found from their mean.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import sympy

from derive.algebra.balanced import BalancedBackend
from derive.algebra.covariates import GivenColumns, cell_label
from derive.algebra.exact import ExactBackend
from derive.algebra.families.copies import repeated_pattern
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.families.within_units import WithinUnits
from derive.algebra.symbolic import SymbolicBackend
from derive.calls.best_linear.functions import Levels, fixed_factors
from derive.errors import LimitError, OptionError, listing
from derive.model.design import Design
from derive.model.layout import layout_from_mapping
from derive.model.terms import RESIDUAL

MAX_PATTERN = 100

Entries: TypeAlias = Sequence[Sequence[Any]]
"""A matrix of FLINT's fractions or SymPy's expressions."""


@dataclass(frozen=True)
class CellModel:
    """`repeated` gives the number of copies of each factor that is repeated. `covariances` holds
    each ``V_k`` of the copies' mean, times the number of `copies`."""

    design: Design
    covariances: Mapping[str, Entries]
    repeated: Mapping[str, sympy.Expr]

    @property
    def copies(self) -> sympy.Expr:
        """How often the cells are copied in all."""
        return sympy.Mul(*self.repeated.values())

    @cached_property
    def symbols(self) -> set[sympy.Symbol]:
        """Those of the counts, the copies and the covariances."""
        entries = (x for rows in self.covariances.values() for row in rows for x in row)
        distinct = {entry for entry in entries if isinstance(entry, sympy.Expr)}
        return sympy.Tuple(self.copies, self.design.layout.rows, *distinct).free_symbols

    @property
    def has_proportions(self) -> bool:
        """Whether each cell's share of the rows is a number, so that a covariate's mean is one."""
        return not self.design.layout.symbolic or isinstance(self.design, GivenColumns)

    @property
    def factors(self) -> tuple[str, ...]:
        """What the labels in a key of the weights are."""
        is_own = isinstance(self.design, GivenColumns)
        return ("row",) if is_own else (*self.design.layout.factors, *self.design.model.covariates)

    @property
    def notes(self) -> list[str]:
        """How to read the keys."""
        same = "Every copy has these weights. A dot stands for every level of its factor."
        return [same] if self.repeated else []

    def keyed(self, means: Sequence[Any], rows: Sequence[Any]) -> list[dict[Levels, sympy.Expr]]:
        """Return the weights on each cell's mean and on each of its rows, under the cell's labels.
        In a design of matrices each given row is a cell."""
        design, layout = self.design, self.design.layout
        if isinstance(design, GivenColumns):
            each = {(row,): rows[cell] for row, cell in enumerate(design.rows, start=1)}
            return [{row: design.replicates * weight for row, weight in each.items()}, each]
        lone = [f in self.repeated and layout.grouping([f]).size == 1 for f in layout.factors]
        keys = [
            (
                *(
                    None if is_lone else x
                    for x, is_lone in zip(layout.cell(cell), lone, strict=True)
                ),
                *cell_label(design, cell)[len(design.model.factors) :],
            )
            for cell in range(layout.size)
        ]
        return [dict(zip(keys, values, strict=True)) for values in (means, rows)]


def cell_model(backend: SymbolicBackend) -> CellModel:
    """Return the cells of a layout, of a pattern, or of a design with correlated errors."""
    cells = backend.plain if isinstance(backend, WithinUnits) else backend
    if isinstance(backend, WithinUnits) and isinstance(cells, BalancedBackend):
        cells = _as_pattern(cells, backend.occasions.factors)
    assert isinstance(cells, ExactBackend | PatternBackend)
    model, covariances = cells.design.model, dict[str, Entries]()
    if isinstance(cells, ExactBackend):
        covariances |= {
            t.name: cells.effect_covariances[t.name].tolist() for t in model.random_terms
        }
    else:
        if fixed := [term.name for term in model.fixed_terms if cells.renewing(term)]:
            raise OptionError(
                f"blue needs the same fixed effects in every copy, but {listing(fixed)} has new "
                "levels in each. Give a small number of copies."
            )
        covariances |= {
            t.name: cells.covariance_entries(t.name, frozenset()) for t in model.random_terms
        }
    if isinstance(backend, WithinUnits):
        covariances[RESIDUAL] = backend.errors_on(cells)
    else:
        inverses = [sympy.S.One / count for count in cells.design.layout.counts.tolist()]
        indices = range(len(inverses))
        covariances[RESIDUAL] = [[inverses[i] if i == j else 0 for j in indices] for i in indices]
    return CellModel(cells.design, covariances, getattr(cells, "copies", {}))


def _as_pattern(backend: BalancedBackend, occasions: Sequence[str]) -> PatternBackend:
    """Return a balanced design as copies of its fixed factors' and its occasions' cells."""
    model = backend.forms.model
    listed = {*fixed_factors(model), *occasions}
    sizes = [backend.levels[factor] if factor in listed else 1 for factor in model.factors]
    if vague := [f for f in model.factors if f in listed and backend.levels[f].free_symbols]:
        raise OptionError(
            f"With a covariance within units, blue needs a number for the levels of "
            f"{listing(vague)}. The numbers of units may stay symbols."
        )
    if sympy.Mul(*sizes) > MAX_PATTERN:
        raise LimitError(
            f"The fixed factors and occasions have over {MAX_PATTERN} cells. Use fewer."
        )
    cells = dict.fromkeys(product(*(range(1, size + 1) for size in sizes)), 1)
    copies = {factor: size for factor, size in backend.levels.items() if factor not in listed}
    return repeated_pattern(model, layout_from_mapping(cells, model.factors), copies)
