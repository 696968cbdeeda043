"""Keep a table of formulas readable: long coefficients get names, and a table of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import sympy

from derive.display.formulas import (
    MARGINAL_MEAN,
    UNWRITTEN,
    exceeds,
    formula,
    in_text,
    mean_square,
    quadratic_parts,
    quotient,
    variance,
    weighted_sum,
    words,
)
from derive.display.printout import TIE, Cell, Math, Table

_INLINE = 30
_LISTED = 420
"""The longest, in characters, that is shown in place, and that is shown at all."""

_WHOLE = 1500
"""The same for a formula that is the answer itself."""


@dataclass(frozen=True)
class Alias:
    """A `name` for a polynomial that is better known by its `meaning` than by its `value`."""

    name: sympy.Symbol
    value: sympy.Expr
    meaning: str


class Shorthand:
    """Writes the sums of one printout. `rows` is the number of observations, shown as N if long."""

    def __init__(self, rows: sympy.Expr, aliases: Sequence[Alias] = ()) -> None:
        self._rows, self._aliases = rows, aliases
        self._taken = {symbol.name for symbol in rows.free_symbols}
        self._named: dict[sympy.Symbol, Cell] = {}
        self._names: dict[sympy.Expr, tuple[sympy.Symbol, sympy.Rational]] = {}
        self._notes: dict[str, None] = {}

    def short(self, value: Any) -> sympy.Expr:
        """Return the value, or a name for it."""
        value = self.aliased(sympy.S.One * value)
        multiple, body = value.as_coeff_Mul()
        if value.is_Rational:
            multiple, body = sympy.sign(value), abs(value)
        if body in self._names:
            name, named = self._names[body]
            return name * multiple / named
        written = None if exceeds(value, 2 * _LISTED) else self._with_total(value)
        length = inf if written is None else len(in_text(written))
        if length <= (_INLINE // 2 if value.is_Rational else _INLINE):
            return written
        stem = next(stem for stem in ("k", "c", "coef", "k_") if not self._is_taken(stem))
        name = sympy.Symbol(f"{stem}{len(self._names) + 1}")
        if length > (50 if value.is_Rational else _LISTED):
            self._notes["The result's attributes and its JSON hold every value in full."] = None
        if value.is_Rational:
            self._names[body] = name, 1
            self._named[name] = _about(body) if length > 50 else f"{body}, {_about(body)}"
            return multiple * name
        self._names[body] = name, multiple
        self._named[name] = formula(written) if length <= _LISTED else "too long to print"
        return name

    def aliased(self, value: sympy.Expr) -> sympy.Expr:
        """Return the value with each sum that is a combination of the aliases written in them."""
        if not self._aliases or value.is_Atom:
            return value
        if value.is_Add and (combined := self._combined(value)) is not None:
            return combined
        parts = tuple(map(self.aliased, value.args))
        if value.is_Mul:
            pairs = zip(parts, value.args, strict=True)
            parts = tuple(new if new == old else sympy.factor_terms(new) for new, old in pairs)
        return value.func(*parts)

    def _combined(self, total: sympy.Expr) -> sympy.Expr | None:
        """Return one alias if that will do, or else the earliest that do."""
        wanted = total.as_coefficients_dict()
        tables = [alias.value.as_coefficients_dict() for alias in self._aliases]
        monomials = set().union(*tables)
        if not monomials.issuperset(wanted):
            return None
        every = range(len(tables))
        for chosen in (*([index] for index in every), list(every)):
            rows = [
                [t.get(x, 0) for t in (*(tables[i] for i in chosen), wanted)] for x in monomials
            ]
            reduced, pivots = sympy.Matrix(rows).rref()
            if len(chosen) not in pivots:
                used = [(reduced[i, -1], self._aliases[chosen[j]]) for i, j in enumerate(pivots)]
                self._named |= {alias.name: alias.meaning for share, alias in used if share}
                return sympy.Add(*(share * alias.name for share, alias in used))
        return None

    def _is_taken(self, stem: str) -> bool:
        return any(name.rstrip("0123456789") == stem for name in self._taken)

    def _with_total(self, value: sympy.Expr) -> sympy.Expr:
        rows, total = self._rows, sympy.Symbol("N")
        if "N" in self._taken or not rows.is_Add or len(rows.args) < 3:
            return value
        terms = set(rows.args)
        multiple, body = value.as_coeff_Mul()
        written = body.replace(
            lambda part: part.is_Add and terms <= set(part.args),
            lambda part: sympy.Add(total, *(set(part.args) - terms)),
        )
        if not written.has(total):
            return value
        self._named.setdefault(total, formula(rows))
        return sympy.Mul(multiple, written, evaluate=multiple == 1 or not written.is_Add)

    def value(self, value: Any) -> Math:
        return formula(self.short(value))

    @staticmethod
    def whole(value: sympy.Expr) -> Math:
        """Return the value in its place, if it can be printed at all."""
        if exceeds(value, _WHOLE) or len(in_text(value)) > _WHOLE:
            return Math("too long to print", words("too long to print"))
        return formula(value)

    def fixed(self, quadratic: sympy.Expr, terms: Sequence[str], df: sympy.Expr) -> Math:
        """Return ``m' A m``, which is df times the quadratic of a mean square."""
        return weighted_sum(self._fixed(quadratic, terms, df))

    def _fixed(
        self, quadratic: sympy.Expr, terms: Sequence[str], times: Any = 1
    ) -> list[tuple[Any, Math]]:
        is_balanced = quadratic.has(MARGINAL_MEAN)
        if is_balanced:
            note = "mu[...] is a mean of the fixed part; a dot marks an index that is averaged."
        else:
            quadratic = self.aliased(quadratic)
            if exceeds(quadratic, _LISTED) or len(in_text(quadratic)) > _LISTED:
                quadratic = UNWRITTEN(*map(sympy.Symbol, terms))
            note = "A term's name with a level in brackets is the fixed effect of that level."
            if any(symbol.name.startswith("beta[") for symbol in quadratic.free_symbols):
                note = "beta[x] is the slope on x."
        if quadratic.func == UNWRITTEN:
            note = (
                "Q(...) is a quadratic in the effects of those fixed terms that is too long to "
                "print: the sum of squares of the mean, over its df. derive.matrices gives both."
            )
        self._notes[note] = None
        parts = [(c * times, square) for c, square in quadratic_parts(quadratic)]
        return [(sympy.factor(c) if is_balanced else self.short(c), square) for c, square in parts]

    def expectation(
        self,
        coefficients: Mapping[str, Any],
        quadratic: sympy.Expr | None = None,
        terms: Sequence[str] = (),
    ) -> Math:
        """Variance components, the error's first, and then the quadratic in the fixed `terms`."""
        order = list(coefficients)[::-1]
        parts = [(self.short(coefficients[name]), variance(name)) for name in order]
        return weighted_sum(parts + ([] if quadratic is None else self._fixed(quadratic, terms)))

    def combination(
        self,
        weights: Mapping[str, Any],
        lines: Mapping[str, Mapping[str, Any]],
        target: Mapping[str, Any],
    ) -> Math:
        """Return a weighted sum of mean squares, whose coefficients are `lines`, with expectation
        `target`. Long weights are written by back-substitution, in the coefficients' names."""
        shown: dict[str, sympy.Expr] = {}
        for name, weight in weights.items():
            if not weight.is_Rational and self._names:
                reached = sum(w * self.short(lines[k].get(name, 0)) for k, w in shown.items())
                missing = self.short(target.get(name, 0)) - reached
                weight = sympy.factor(missing / self.short(lines[name][name]))
                shown[name] = self.short(weight) if len(in_text(weight)) > 2 * _INLINE else weight
            else:
                shown[name] = self.short(weight)
        first = next(iter(shown.values()))
        if len(shown) > 1 and (1 / first).as_numer_denom()[1] == 1 and first != 1:
            signs = {name: weight / first for name, weight in shown.items()}
            if all(sign.is_Integer for sign in signs.values()):
                return quotient(_mean_squares(signs), formula(1 / first))
        return _mean_squares(shown)

    @property
    def tables(self) -> tuple[Table, ...]:
        rows = tuple((formula(name), value) for name, value in self._named.items())
        return (Table("Where", ("Name", "Value"), rows),) if rows else ()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes)


def rough(value: sympy.Rational) -> Math:
    """Return ``= value`` for a short fraction, and its leading digits for a long one."""
    if len(in_text(value)) <= _INLINE:
        return Math(f"={TIE}{in_text(value)}", f"= {in_text(value)}")
    return Math(f"is {_about(value)}", rf"\approx {sympy.latex(value.n(8))}")


def _about(value: sympy.Rational) -> str:
    return f"about{TIE}{value.n(8)}"


def _mean_squares(weights: Mapping[str, sympy.Expr]) -> Math:
    return weighted_sum((weight, mean_square(name)) for name, weight in weights.items())
