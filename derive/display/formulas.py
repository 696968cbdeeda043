"""SymPy expressions three ways: for people in plain text, in LaTeX, and for `sympy.sympify`.

Names are users' text. They are escaped for LaTeX, and quoted where SymPy would misread them.
"""

import builtins
import keyword
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from derive.display.latex import escape
from derive.display.letters import relettered
from derive.display.printout import TIE, Math
from derive.model.terms import RESIDUAL

MARGINAL_MEAN = sympy.Function("mu")
"""``mu(i, dot)`` is the mean of level i of the first fixed factor, averaged over the second."""

SAMPLE_MEAN = sympy.Function("ybar")
"""The same of the responses, with an index for every factor."""

AVERAGED = sympy.Symbol("dot")

UNWRITTEN = sympy.Function("quadratic")
"""A quadratic in the effects of the terms that are its arguments, too long to write out."""

_MEANS = {MARGINAL_MEAN: r"\mu", SAMPLE_MEAN: r"\bar y"}
_SIGNS = {sign: "\\" + sign for sign in "_#$%&{}"} | {"*": r"{\ast}"}
"""Notebooks and LaTeX agree only on escapes outside ``\\text``. Markdown would read a pair of stars
as emphasis, even in a formula."""

_LONG_SUM = 40
_UNBREAKABLE = 60
_MOST_ENTRIES = 16
_GREEK = re.compile("alpha|beta|gamma|delta|epsilon|theta|kappa|lambda|mu|nu|rho|sigma|tau|omega")


class _SourcePrinter(StrPrinter):
    printmethod = None  # or an Indexed would print itself

    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        """Return a sum's terms: sorted, unless it is so long that sorting would be slow."""
        return list(expr.args) if len(expr.args) > _LONG_SUM else expr.as_ordered_terms()

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        name = str(expr.name)
        taken = name in sympy.__all__ or hasattr(builtins, name) or keyword.iskeyword(name)
        is_plain = name.isascii() and name.isidentifier() and name not in ("mu", "quadratic")
        return name if is_plain and not taken else f"Symbol({name!r})"

    _print_Dummy = _print_Symbol

    def _print_Indexed(self, expr: sympy.Indexed) -> str:
        return f"IndexedBase({expr.base.name!r})[{self.stringify(expr.indices, ', ')}]"

    def _print_MatrixSymbol(self, expr: sympy.MatrixSymbol) -> str:
        return f"MatrixSymbol({expr.name!r}, {self.stringify(expr.shape, ', ')})"

    def _print_Str(self, expr: sympy.Basic) -> str:
        return f"Str({expr.name!r})"

    def _print_BlockMatrix(self, expr: sympy.BlockMatrix) -> str:
        return f"BlockMatrix({self._print(expr.blocks.tolist())})"

    def _by_name(self, expr: sympy.MatrixExpr) -> str:
        return f"{type(expr).__name__}({self.stringify(expr.args, ', ')})"

    _print_Identity = _print_OneMatrix = _print_ZeroMatrix = _by_name
    _print_MatMul = _print_MatAdd = _by_name


class _TextPrinter(_SourcePrinter):
    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        return str(expr.name)

    _print_Dummy = _print_Symbol

    def _print_Pow(self, expr: sympy.Pow, rational: bool = False) -> str:
        if expr.exp.is_Integer and expr.exp > 0:
            return f"{self.parenthesize(expr.base, 60)}^{expr.exp}"
        return str(super()._print_Pow(expr, rational))

    def _print_Function(self, expr: sympy.Expr) -> str:
        if expr.func in _MEANS:
            return self._subscripted("y" if _is_observation(expr) else expr.func.name, expr.args)
        if expr.func == UNWRITTEN:
            return f"Q({self.stringify(expr.args, ', ')})"
        return str(super()._print_Function(expr))

    def _subscripted(self, name: str, indices: Iterable[sympy.Symbol]) -> str:
        return f"{name}[{''.join('.' if i == AVERAGED else str(i) for i in indices)}]"

    def _print_Indexed(self, expr: sympy.Indexed) -> str:
        return self._subscripted(expr.base.name, expr.indices)

    def _print_Mul(self, expr: sympy.Mul) -> str:
        weight, square = _split(expr) if expr.has(sympy.Indexed) else (1, 1)
        if 1 in (weight, square):
            return str(super()._print_Mul(expr))
        return f"{self.parenthesize(weight, 40)}*{self._print(square)}"

    def _print_Sum(self, expr: sympy.Sum) -> str:
        if (total := _dotted(expr)) is not None:
            return self._print_Indexed(total)
        indices, summand = "".join(i.name for i in _summed(expr)), self._print(expr.function)
        is_bracketed = expr.function.is_Pow and summand.startswith("(")
        return f"sum_{indices}{summand if is_bracketed else f'({summand})'}"

    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        return _reading_order(expr)


class _TypesetPrinter(LatexPrinter):
    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        return _reading_order(expr)

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        name = str(expr.name)
        if found := re.fullmatch(r"var\((.*)\)", name, re.DOTALL):
            return variance(found[1]).latex
        if found := re.fullmatch(r"(.+?)\[(.*)\]", name, re.DOTALL):
            stem = r"\beta" if found[1] == "beta" else words(found[1])
            return f"{stem}_{{{words(found[2])}}}"
        if found := re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]+))?", name):
            stem, index = found[1], found[2] or found[3]
            letter = stem if len(stem) == 1 else rf"\mathit{{{stem}}}"
            letter = rf"\{stem}" if _GREEK.fullmatch(stem) else letter
            return f"{letter}_{{{index}}}" if index else letter
        return words(name)

    _print_Dummy = _print_Symbol

    def _print_Function(self, expr: sympy.Expr, exp: str | None = None) -> str:
        if expr.func in _MEANS:
            letter = "y" if _is_observation(expr) else _MEANS[expr.func]
            return self._subscripted(letter, expr.args) + (f"^{{{exp}}}" if exp else "")
        if expr.func == UNWRITTEN:
            return f"Q({', '.join(words(term.name) for term in expr.args)})"
        return str(super()._print_Function(expr, exp))

    def _subscripted(self, letter: str, indices: Iterable[sympy.Symbol]) -> str:
        written = (r"\cdot" if i == AVERAGED else self._print(i) for i in indices)
        return f"{letter}_{{{' '.join(written)}}}"

    def _print_Indexed(self, expr: sympy.Indexed) -> str:
        letter = self._print(expr.base.label)
        return self._subscripted(f"{{{letter}}}" if "_" in letter else letter, expr.indices)

    def _print_Sum(self, expr: sympy.Sum) -> str:
        if (total := _dotted(expr)) is not None:
            return self._print_Indexed(total)
        indices = " ".join(map(self._print, _summed(expr)))
        return rf"\sum_{{{indices}}} {self._print(expr.function)}"

    def _print_Mul(self, expr: sympy.Mul) -> str:
        """Write a long quotient on the line, where it can break; and so one of fractions."""
        weight, square = _split(expr) if expr.has(sympy.Indexed) else (1, 1)
        if 1 not in (weight, square):
            return f"{self._bracketed(weight)} {self._print(square)}"
        is_stacked = any("/" in in_text(part) for part in expr.atoms(sympy.Add))
        if len(in_text(expr)) <= _UNBREAKABLE and not is_stacked:
            return str(super()._print_Mul(expr))
        sign = "-" if expr.could_extract_minus_sign() else ""
        top, bottom = (
            [self._bracketed(factor) for factor in sympy.Mul.make_args(side)]
            for side in sympy.fraction(-expr if sign else expr, exact=True)
        )
        divisor = bottom[0] if len(bottom) == 1 else f"({' '.join(bottom)})"
        return sign + " ".join(top) + ("" if divisor == "1" else rf" \,/\, {divisor}")

    def _needs_mul_brackets(self, expr: sympy.Expr, **position: bool) -> bool:
        return _dotted(expr) is None and bool(super()._needs_mul_brackets(expr, **position))

    def _print_Pow(self, expr: sympy.Pow) -> str:
        if (total := _dotted(expr.base)) is not None:
            return str(self._print(total**expr.exp))
        if not expr.base.is_Add or len(in_text(expr)) <= _UNBREAKABLE // 2:
            return str(super()._print_Pow(expr))
        power = "" if abs(expr.exp) == 1 else f"^{{{abs(expr.exp)}}}"
        return f"{'1/' if expr.exp < 0 else ''}{self._bracketed(expr.base)}{power}"

    def _bracketed(self, expr: sympy.Expr) -> str:
        return f"({self._print(expr)})" if expr.is_Add else str(self._print(expr))


def _is_observation(mean: sympy.Expr) -> bool:
    return mean.func == SAMPLE_MEAN and AVERAGED not in mean.args


def _summed(expr: sympy.Sum) -> list[sympy.Symbol]:
    """Return the indices, with each before those whose range depends on it."""
    is_nested = any(limit[2].has(sympy.Indexed) for limit in expr.limits)
    return list(expr.variables[::-1] if is_nested else expr.variables)


def _dotted(expr: sympy.Expr) -> sympy.Indexed | None:
    """Return a plain total of counts, with a dot for each index that is summed."""
    if isinstance(expr, sympy.Sum) and isinstance(expr.function, sympy.Indexed):
        return expr.function.xreplace(dict.fromkeys(expr.variables, AVERAGED))
    return None


def _reading_order(expr: sympy.Expr) -> list[sympy.Expr]:
    """Return a sum's terms, a positive one first, and marginal means from finest to coarsest."""
    terms = list(expr.args) if len(expr.args) > _LONG_SUM else expr.as_ordered_terms()
    means = [term.as_coeff_Mul()[1] for term in terms]
    if all(mean.func in _MEANS for mean in means):
        dots = [[index == AVERAGED for index in mean.args] for mean in means]
        return [terms[i] for i in sorted(range(len(terms)), key=lambda i: (sum(dots[i]), dots[i]))]
    if any(power.exp < 0 for power in expr.atoms(sympy.Pow)):
        terms.sort(key=lambda term: (term.could_extract_minus_sign(), _names(term)))
    first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
    return [first, *(term for term in terms if term is not first)]


def exceeds(expr: sympy.Expr, nodes: int) -> bool:
    """Return whether an expression has more than so many nodes, found without reading it all."""
    return next(islice(sympy.preorder_traversal(expr), nodes, None), None) is not None


def _names(expr: sympy.Expr) -> list[str]:
    return sorted(symbol.name for symbol in expr.free_symbols if type(symbol) is not sympy.Indexed)


def _split(expr: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """Return a product as its coefficient and its part in the fixed effects."""

    def is_parameter(factor: sympy.Expr) -> bool:
        return factor.has(*_MEANS) or any(name.endswith("]") for name in _names(factor))

    body, coefficient = sympy.sift(sympy.Mul.make_args(expr), is_parameter, binary=True)
    return sympy.Mul(*coefficient), sympy.Mul(*body)


def words(text: str) -> str:
    """Return LaTeX that shows any text inside a formula."""
    pieces = re.findall(r"[_#$%&{}*]|[^_#$%&{}*]+", text)
    written = (_SIGNS.get(piece) or rf"\text{{{escape(piece)}}}" for piece in pieces)
    return f"{{{''.join(written)}}}"


@lru_cache(maxsize=4096)
def source(expr: Any) -> str:
    """Return a string that `sympy.sympify` reads back as the expression.

    >>> source(sympy.Symbol("N") * sympy.Symbol("n") / 2)
    "Symbol('N')*n/2"
    """
    return str(_SourcePrinter().doprint(expr))


def source_cell(expr: Any) -> Math:
    """Return the expression's `source` as a cell of CSV. In a frame it may be a number."""
    return Math(source(expr), "")


def sources(values: Mapping[str, Any] | None) -> dict[str, str] | None:
    return None if values is None else {name: source(value) for name, value in values.items()}


@lru_cache(maxsize=4096)
def in_text(expr: Any) -> str:
    return str(_TextPrinter().doprint(expr))


def formula(expr: Any) -> Math:
    """Return an expression for a table."""
    return Math(in_text(expr), str(_TypesetPrinter().doprint(expr)))


def matrix_formula(expr: sympy.MatrixExpr) -> Math:
    """Return an unexpanded matrix, with ``I``, ``J`` and ``1`` marked with their sizes."""
    if isinstance(expr, sympy.MatrixSymbol):
        name = expr.name.removesuffix("[]")
        return formula(sympy.Symbol(name)) if name == expr.name else Math(expr.name, words(name))
    if hasattr(expr, "written"):
        return expr.written()
    if isinstance(expr, sympy.MatrixBase):
        return _entries_formula(expr)
    if isinstance(expr, sympy.Transpose):
        inner = _matrix_factor(expr.arg)
        return Math(f"{inner.text}'", f"{{{inner.latex}}}'")
    if isinstance(expr, sympy.ZeroMatrix):
        return Math("0", "0")
    if isinstance(expr, sympy.Identity | sympy.OneMatrix):
        letter = "I" if expr.is_Identity else "1" if expr.cols == 1 else "J"
        name, size = relettered(Math(letter, letter)), formula(expr.rows)
        return Math(f"{name.text}[{size.text}]", f"{name.latex}_{{{size.latex}}}")
    if isinstance(expr, sympy.BlockMatrix):
        blocks = joined(map(matrix_formula, expr.blocks), *[", " if expr.cols != 1 else "; "] * 2)
        return Math(f"[{blocks.text}]", f"[{blocks.latex}]")
    if isinstance(expr, sympy.KroneckerProduct):
        return joined(map(_matrix_factor, expr.args), " x ", r" \otimes ")
    parts = []
    for term in sorted(expr.args if expr.is_MatAdd else [expr], key=lambda t: not t.is_Identity):
        scalar, factors = term.as_coeff_matrices() if term.is_MatMul else (1, [term])
        parts.append((scalar, joined(map(_matrix_factor, factors), " ", r"\,")))
    return weighted_sum(parts)


def _entries_formula(matrix: sympy.MatrixBase) -> Math:
    """Return a small matrix row by row, and a large one as its size."""
    if len(matrix) > _MOST_ENTRIES or exceeds(sympy.Tuple(*matrix), 5 * _MOST_ENTRIES):
        size = f"[{matrix.rows} by {matrix.cols}]"
        return Math(size, words(size))
    rows = (joined(map(formula, row), f",{TIE}", ", ") for row in matrix.tolist())
    inside = joined(rows, "; ", r";\ ")
    return Math(f"[{inside.text}]", f"[{inside.latex}]")


def _matrix_factor(expr: sympy.MatrixExpr) -> Math:
    written = matrix_formula(expr)
    if isinstance(expr, sympy.MatAdd | sympy.KroneckerProduct):
        return Math(f"({written.text})", f"({written.latex})")
    return written


def joined(parts: Iterable[Math], text: str, latex: str) -> Math:
    listed = list(parts)
    return Math(text.join(p.text for p in listed), latex.join(p.latex for p in listed))


def variance_symbol(component: str) -> sympy.Symbol:
    """Return the symbol of a variance component, such as ``var(A:B)``."""
    return sympy.Symbol(f"var({component})")


def variance(component: str) -> Math:
    if component.startswith("cov(") and ", " in component:
        return Math(component, words(component))
    latex = r"\sigma^2" if component == RESIDUAL else rf"\sigma^2_{words(component)}"
    return Math(f"var({component})", f"{{{latex}}}")


def mean_square(term: str) -> Math:
    return Math(f"MS({term})", rf"\mathit{{MS}}_{words(term)}")


def weighted_sum(parts: Iterable[tuple[Any, Math]]) -> Math:
    """Return ``c1 x1 + c2 x2 + ...``, in the order given."""
    text, latex = "", ""
    for coefficient, item in parts:
        weight = sympy.S.One * coefficient
        sign = "-" if weight.could_extract_minus_sign() and not weight.is_Add else "+"
        size = formula(-weight if sign == "-" else weight)
        if weight.is_Add:
            size = Math(f"({size.text})", f"({size.latex})")
        if size.text != "1":
            item = Math(f"{size.text}{TIE}{item.text}", rf"{size.latex}\,{item.latex}")
        if len(item.text) <= _UNBREAKABLE:
            item = Math(item.text.replace(" ", TIE), item.latex)
        text += f" {sign}{TIE}{item.text}" if text else sign.strip("+") + item.text
        latex += f" {sign} {item.latex}" if latex else sign.strip("+") + item.latex
    return Math(text or "0", latex or "0")


def quotient(top: Math, below: Math) -> Math:
    """Return a sum over a divisor."""
    if set(below.text) & set(f"+-*/ {TIE}"):
        below = Math(f"({below.text})", f"({below.latex})")
    return Math(f"({top.text}) /{TIE}{below.text}", f"({top.latex}) / {below.latex}")


def quadratic_parts(quadratic: sympy.Expr) -> list[tuple[sympy.Expr, Math]]:
    """Return a fixed quadratic as the coefficients and squares of a `weighted_sum`."""
    if quadratic.func == UNWRITTEN:
        return [(sympy.S.One, formula(quadratic))]
    parts = [(c, formula(body)) for c, body in map(_split, sympy.Add.make_args(quadratic))]
    return sorted(parts, key=lambda part: (len(part[1].text), part[1].text))
