"""Matrices of the cell means that remember the pure error: the sum of squares within the cells.

That sum is the error variance times a chi-square that is independent of the means, so no matrix of
the means can hold it. These two equal plain matrices, and tell the checks what is left out. They
keep that through `subs`, sums and scalar multiples; any other operation gives a plain matrix.
"""

from typing import Any, Self

import sympy
from sympy import ImmutableDenseMatrix


class _Remembering(ImmutableDenseMatrix):
    """`pure_scale` is a multiple that the sum of squares within cells has, on `pure_df` df."""

    pure_scale: sympy.Expr
    pure_df: sympy.Expr

    @classmethod
    def of(cls, matrix: Any, scale: Any, df: Any = 0) -> Self:
        """Return a matrix that remembers this scale and df."""
        made = super()._fromrep(matrix._rep)
        made.pure_scale, made.pure_df = sympy.S(scale), sympy.S(df)
        return made

    @classmethod
    def _fromrep(cls, rep: Any) -> ImmutableDenseMatrix:
        return ImmutableDenseMatrix._fromrep(rep)

    @property
    def plain(self) -> ImmutableDenseMatrix:
        """The same matrix, which remembers nothing."""
        return ImmutableDenseMatrix._fromrep(self._rep)

    @property
    def func(self) -> type:
        return ImmutableDenseMatrix

    def __dir__(self) -> list[str]:
        """Return the methods. A tool that reads each attribute would trip on SymPy's properties."""
        return [name for name in dir(type(self)) if callable(getattr(type(self), name, None))]

    def _sympyrepr(self, printer: Any) -> str:
        return str(printer._print(self.plain))

    def __hash__(self) -> int:
        return hash(self.plain)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.of, (self.plain, self.pure_scale, self.pure_df)

    def subs(self, *args: Any, **kwargs: Any) -> Self:
        args = tuple(list(x) if hasattr(x, "__next__") else x for x in args)
        return self.of(
            *(x.subs(*args, **kwargs) for x in (self.plain, self.pure_scale, self.pure_df))
        )

    def xreplace(self, rule: Any) -> Self:
        return self.of(*(x.xreplace(rule) for x in (self.plain, self.pure_scale, self.pure_df)))

    def as_immutable(self) -> Self:
        return self

    def __mul__(self, other: Any) -> Any:
        product = self.plain * _plain(other)
        is_scalar = getattr(other, "shape", ()) == () and isinstance(product, ImmutableDenseMatrix)
        return self.of(product, self.pure_scale * other, self.pure_df) if is_scalar else product

    def __rmul__(self, other: Any) -> Any:
        return self * other if getattr(other, "shape", ()) == () else other * self.plain

    def __truediv__(self, other: Any) -> Any:
        return self * (sympy.S.One / other)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        total = self.plain + _plain(other)
        scale = self.pure_scale + (other.pure_scale if type(other) is type(self) else 0)
        return (
            self.of(total, scale, self.pure_df)
            if isinstance(total, ImmutableDenseMatrix)
            else total
        )

    __radd__ = __add__
    _op_priority = ImmutableDenseMatrix._op_priority + 1e-4


def _plain(value: Any) -> Any:
    return value.plain if isinstance(value, _Remembering) else value


class CellResidual(_Remembering):
    """The lack of fit of the cell means, to which `pure_scale` times the pure error adds."""


class CellCovariance(_Remembering):
    """The covariance of the cell means, in which one observation's error has `pure_scale`."""
