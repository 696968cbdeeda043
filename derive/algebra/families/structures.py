"""A named correlation structure as a matrix of symbols, from `derive.model.correlations`."""

from collections.abc import Sequence
from itertools import product
from math import prod

import sympy

from derive.errors import LimitError
from derive.model.correlations import EARLIER, LAG, RHO, STRUCTURES
from derive.model.error_structure import ErrorStructure

MAX_OCCASIONS = 24
MAX_PARAMETERS = 55
"""As an unstructured covariance of ten occasions has."""


def structured_covariance(
    errors: ErrorStructure, factors: Sequence[str], shape: Sequence[int]
) -> tuple[sympy.Matrix, str]:
    """Return S, and S in words. Its rows are the combinations of `factors`, which have `shape`
    levels: those that split the parameters first, and the occasion last."""
    check_occasions(prod(shape))
    structure = STRUCTURES[str(errors.correlation)]
    rows = [dict(zip(factors, row, strict=True)) for row in product(*map(range, shape))]
    scaled = {*errors.by, *errors.groups, *[factors[-1]] * structure.heterogeneous}
    kinds = [tuple(row[factor] for factor in factors if factor in scaled) for row in rows]
    scales = {kind: sympy.Symbol(f"s_{n}") for n, kind in enumerate(dict.fromkeys(kinds), 1)}
    scales[kinds[0]] = sympy.S.One
    # With a variance for each row and a correlation for each pair, the entries are free.
    is_free = structure.heterogeneous and {EARLIER, LAG} <= set(structure.indexed_by)
    is_free &= set(errors.groups) <= {*errors.by, factors[-1]}

    def entry(i: int, j: int) -> sympy.Expr:
        (i, j), times = sorted([int(i), int(j)]), sorted(rows[k][factors[-1]] for k in (i, j))
        sets = [[rows[k][factor] + 1 for factor in errors.by] for k in (i, j)]
        if i != j and (sets[0] != sets[1] or times[0] == times[1]):
            return sympy.S.Zero  # No unit has both rows.
        if is_free:
            return sympy.Symbol(
                ("sigma_{}{}" if len(rows) < 10 else "sigma_{:02}{:02}").format(i + 1, j + 1)
            )
        index = {EARLIER: times[0] + 1, LAG: times[1] - times[0]}
        rho = sympy.Symbol(
            "_".join(map(str, ["rho", *sets[0], *map(index.get, structure.indexed_by)]))
        )
        correlation = structure.correlation.xreplace({RHO: rho, LAG: index[LAG]}) if i != j else 1
        return scales[kinds[i]] * scales[kinds[j]] * correlation

    matrix = checked_parameters(sympy.Matrix(len(rows), len(rows), entry))
    if is_free:
        return matrix, "S has sigma_ij for occasions i and j"
    if structure.needs_order:
        written = str(structure.correlation.xreplace({LAG: sympy.Symbol("d")})).replace("**", "^")
        rho = written.replace("rho", "rho_d") if structure.indexed_by else written
        words = f"S has {rho} for occasions that are d steps apart"
    elif structure.indexed_by:
        words = "S has rho_i_d for occasion i and the one d steps later"
    else:
        words = "S has 1 on its diagonal and rho elsewhere"
    if errors.by:
        words += f", with the number of the level of {':'.join(errors.by)} as rho's first index"
    if len(scales) > 1:
        named = ":".join(factor for factor in factors if factor in scaled)
        words += f", times s_i s_j for the levels i and j of {named}; s_1 is 1"
    return matrix, words


def check_occasions(size: int) -> None:
    if size > MAX_OCCASIONS:
        raise LimitError(
            f"A unit has {size} occasions, and the limit is {MAX_OCCASIONS}. Use fewer, or check "
            "that the units share the labels of their occasions."
        )


def checked_parameters(matrix: sympy.Matrix) -> sympy.Matrix:
    if len(matrix.free_symbols) > MAX_PARAMETERS:
        raise LimitError(
            f"The covariance has {len(matrix.free_symbols)} symbols, and the limit is "
            f"{MAX_PARAMETERS}. Use fewer occasions, 'ar1', or a matrix with more structure."
        )
    return matrix
