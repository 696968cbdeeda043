"""The correlation structures of a unit's errors, under the names that R's mmrm gives them.

To add one, write a line in `STRUCTURES`. The formula language, the proofs and REML all read it.
"""

from dataclasses import dataclass, replace

import sympy

FIRST, SECOND = sympy.symbols("first second", positive=True)
"""The variances of the two errors."""

RHO = sympy.Symbol("rho", real=True)
LAG = sympy.Symbol("lag", integer=True, positive=True)
EARLIER = sympy.Symbol("earlier", integer=True, nonnegative=True)
"""The two occasions are numbered `EARLIER` and ``EARLIER + LAG``."""

SIZE = sympy.Symbol("size", integer=True, positive=True)
"""The most errors that a unit has."""


@dataclass(frozen=True)
class CorrelationStructure:
    """Two errors of a unit have the `correlation`, an expression in `RHO` and `LAG`.

    There is one `RHO`, from `least` to 1, for each value of the symbols in `indexed_by`. If the
    structure is `heterogeneous`, each occasion has its own variance.
    """

    description: str
    correlation: sympy.Expr
    indexed_by: tuple[sympy.Symbol, ...] = ()
    heterogeneous: bool = False
    least: sympy.Expr = sympy.S.NegativeOne

    @property
    def covariance(self) -> sympy.Expr:
        """The covariance of the two errors."""
        return sympy.sqrt(FIRST * SECOND) * self.correlation

    @property
    def needs_order(self) -> bool:
        """Whether the correlation of two occasions depends on how many steps they are apart."""
        return self.correlation.has(LAG) or self.indexed_by == (LAG,)

    def with_own_variances(self) -> "CorrelationStructure":
        return replace(self, description=f"heterogeneous {self.description}", heterogeneous=True)


_AUTOREGRESSIVE = CorrelationStructure("first-order autoregressive", RHO**LAG)
_COMPOUND_SYMMETRIC = CorrelationStructure("compound symmetric", RHO, least=-1 / (SIZE - 1))
_TOEPLITZ = CorrelationStructure("Toeplitz", RHO, indexed_by=(LAG,))

STRUCTURES = {
    "ar1": _AUTOREGRESSIVE,
    "ar1h": _AUTOREGRESSIVE.with_own_variances(),
    "cs": _COMPOUND_SYMMETRIC,
    "csh": _COMPOUND_SYMMETRIC.with_own_variances(),
    "toep": _TOEPLITZ,
    "toeph": _TOEPLITZ.with_own_variances(),
    "us": CorrelationStructure("unstructured", RHO, indexed_by=(EARLIER, LAG), heterogeneous=True),
}
