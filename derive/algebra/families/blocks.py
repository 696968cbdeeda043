"""Balanced incomplete blocks: v treatments in b blocks of k.

Each treatment is in ``r = b k / v`` blocks and each pair in ``lambda = r (k - 1) / (v - 1)``, so
the incidence matrix has ``N N' = (r - lambda) I + lambda J``. Every treatment contrast therefore
has the same share, ``(r - lambda) / (r k)``, of its squared length between the blocks, and spans a
plane with that part of itself. The other pieces are lines: the mean, the ``b - v`` block contrasts
that no treatment reaches, and the intrablock error. That is James's (1957) algebra.
"""

from collections.abc import Mapping, Sequence
from math import isqrt
from typing import Any

import sympy
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions
from derive.algebra.effects import deviation, fixed_indices
from derive.algebra.pieces import Column, Piece, PiecesBackend
from derive.algebra.sizes import is_below, is_fractional, read_levels, read_size, symbols_of
from derive.algebra.symbolic import Condition
from derive.display.formulas import in_text
from derive.display.printout import WarningNote
from derive.errors import ModelError, OptionError
from derive.model.terms import Model, Term, factor_named, levels_by_factor
from derive.theory.forms import Span, forms_of

_EXAMPLE = "'trt + (1|block)' with levels={'trt': 'v', 'block': 'b'} and block_size='k'"
_MOST_TRIED = 200


class BlocksBackend(PiecesBackend):
    """`sizes` are v, b, k and the rows in each plot."""

    varying = "sizes"

    def __init__(self, model: Model, treatment: str, block: str, sizes: Sequence[Any]) -> None:
        self.treatment, self.block, self.sizes = treatment, block, sizes
        self.symbols = sympy.Tuple(*sizes).free_symbols
        by_size = zip(sizes, (100, 10**9, 3, 2), strict=True)
        typical = {x: value for size, value in reversed([*by_size]) for x in size.free_symbols}
        self.typical = typical | dict.fromkeys(sizes[2].free_symbols, 3)
        arithmetic = Functions(self.symbols, self.typical)
        (v, b, k, n), one, zero = map(arithmetic.read, sizes), arithmetic.one, arithmetic.zero
        r = b * k / v
        together = r * (k - one) / (v - one)
        share = (r - together) / (r * k)
        mean, between, within = (Piece(m, [one], [n]) for m in (one, b - v, b * k - b - v + one))
        plane = Piece(v - one, [share, one - share], [n, n])
        lines = [Column(piece, [one], one) for piece in (mean, between, within)]
        axes = (
            Column(plane, [one, zero], one / share),
            Column(plane, [zero, one], one / (one - share)),
        )
        blocks = {term.name: (*lines, *axes) for term in model.terms}
        blocks[treatment] = Column(mean, [one], r), Column(plane, [one, one], r)
        blocks[block] = (
            Column(mean, [one], k),
            Column(plane, [one, zero], k / share),
            Column(between, [one], k),
        )
        plots = [term for term in model.terms if len(term.factors) == 2]
        forms = forms_of(model, plots[0] if plots and sizes[3] == 1 else None)
        intercept = (Column(mean, [one], b * k),)
        super().__init__(forms, arithmetic, [mean, plane, between, within], intercept, blocks, n)
        self.rows = arithmetic.write(b * k * n)
        self.replication, self.concurrence = arithmetic.write(r), arithmetic.write(together)
        self.share = arithmetic.write(share)
        self.notes = (
            f"Balanced incomplete blocks: each {block} holds {in_text(sizes[2])} of the "
            f"{in_text(sizes[0])} levels of {treatment}. Each level is in "
            f"{in_text(self.replication)} of them, and each pair in {in_text(self.concurrence)}. "
            f"The efficiency factor is {in_text(arithmetic.write(one - share))}.",
            "Such a design is taken to exist. It needs whole numbers there, blocks that are "
            "incomplete and hold 2 or more, and no fewer blocks than treatments.",
        )
        if sizes[3] != 1:
            self.notes += (
                f"replicates = {in_text(sizes[3])} is the rows in each plot. It is not the number "
                "of blocks that hold a treatment, which follows from the other sizes.",
            )

    @property
    def within_df(self) -> sympy.Expr:
        return self.difference(self.rows, self.sizes[1] * self.sizes[2])

    def _levels(self, factor: str) -> sympy.Expr:
        return self.sizes[factor == self.block]

    def complete_df(self, term: Term) -> sympy.Expr:
        return self.difference(self._levels(term.name), 1)

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> list[int]:
        """Return zeros: only the plots can be a nuisance term, and their ``V_k`` is I."""
        return [0] * len(chain)

    def condition(
        self, form: MatrixExpr, other: MatrixExpr | None, components: Sequence[str]
    ) -> Condition | None:
        """Return ``b = v`` if that mends the identity. Nothing else can, as no share is 0 or 1."""
        v, b, *rest = self.sizes
        if not sympy.expand(b - v).free_symbols:
            return None
        square = BlocksBackend(self.forms.model, self.treatment, self.block, [v, v, *rest])
        holds = (
            square.is_uncorrelated(form, other, k) if other else square.is_scaled_projector(form, k)
            for k in components
        )
        return Condition(((b, v),) if all(holds) else (), True)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        """Return a sum of squared deviations, if the form weighs all of a factor's contrasts
        alike."""
        factor, model = terms[0].name, self.forms.model
        weights = [pair for pair in self.spectrum(form, factor) or () if pair[0] != 0]
        if len(terms) > 1 or len(weights) != 1:
            return None
        if self.difference(weights[0][1], self.complete_df(terms[0])) != 0:
            return None
        index = fixed_indices(model, self.symbols)
        squares = deviation(model, index, frozenset([factor])) ** 2
        multiple = self.difference(weights[0][0] / self.rank(form), 0)
        return multiple * sympy.Sum(squares, (index[factor], 1, self._levels(factor)))


def incomplete_blocks(model: Model, levels: Any, block_size: Any, replicates: Any) -> BlocksBackend:
    plots = [term for term in model.terms if len(term.factors) > 1]
    if len(model.factors) != 2 or len(model.terms) - len(plots) != 2:
        raise ModelError(
            f"Balanced incomplete blocks have two crossed factors, as in {_EXAMPLE}. For any "
            "other model, give a layout."
        )
    if any(not term.random or term.centred for term in plots):
        raise ModelError(
            f"With incomplete blocks, {plots[0].name} can only be the plots' error: random and "
            "unrestricted. Drop it, or give a layout."
        )
    if block_size is None or not isinstance(levels, Mapping):
        raise OptionError(f"Give levels and block_size (--block-size), as in {_EXAMPLE}.")
    block, size, is_guess = _blocks(model, block_size)
    (treatment,) = set(model.factors) - {block}
    given = read_levels(model, levels_by_factor(model, levels))
    count = read_size("replicates", 1 if replicates is None else replicates)
    sizes = [given[treatment], given[block], read_size("block_size", size), count]
    symbols_of(sizes, OptionError)
    if reason := _impossibility(*sizes[:3]):
        raise OptionError(
            f"No balanced incomplete block design has {sizes[0]} levels of {treatment} in "
            f"{sizes[1]} blocks of {sizes[2]}: {reason}. Change a size, or give a layout."
        )
    backend = BlocksBackend(model, treatment, block, sizes)
    roles = f"The blocks are the levels of {block}, and the treatments those of {treatment}."
    if is_guess:
        roles = WarningNote(
            f"{roles} That is a guess, as {block} is the random factor. Say which factor is the "
            f"blocks, as block_size={{{treatment!r}: {in_text(sizes[2])!r}}} "
            f"(--block-size {treatment}={in_text(sizes[2])})."
        )
    backend.notes = (roles, *backend.notes)
    return backend


def _blocks(model: Model, block_size: Any) -> tuple[str, Any, bool]:
    """Return the factor that is the blocks, their size, and whether the factor is a guess.

    It is the one that `block_size` names, or the one called a block, or else the random one.
    """
    if isinstance(block_size, Mapping) and len(block_size) == 1:
        ((name, size),) = block_size.items()
        return factor_named(model.factors, name, "block_size"), size, False
    named = [f for f in model.factors if "block" in f.casefold() or f.casefold() == "blk"]
    random = [term.name for term in model.random_terms if len(term.factors) == 1]
    for candidates in (named, random):
        if len(candidates) == 1:
            return candidates[0], block_size, candidates is random
    last = model.factors[-1]
    raise OptionError(
        f"Say which factor is the blocks, as block_size={{{last!r}: 'k'}} (--block-size {last}=k)."
    )


def _impossibility(v: sympy.Expr, b: sympy.Expr, k: sympy.Expr) -> str | None:
    if is_below(k, 2):
        return "a block of one compares nothing"
    if is_below(v - 1, k) or is_below(v, 3):
        return "the blocks would not be incomplete"
    r, together = sympy.cancel(b * k / v), sympy.cancel(b * k * (k - 1) / (v * (v - 1)))
    if is_fractional(r):
        return f"each treatment would have r = {r} replicates, which is no whole number"
    if is_fractional(together):
        return f"each pair would meet in lambda = {together} blocks, which is no whole number"
    if is_below(b, v):
        return "Fisher's inequality asks for as many blocks as treatments"
    if b == v and v.is_Integer and k.is_Integer and not _is_rational_square(v, k, together):
        return "the theorem of Bruck, Ryser and Chowla rules it out"
    is_residual = v.is_Integer and k.is_Integer and together in (1, 2) and r == k + together
    if is_residual and not _is_rational_square(b + 1, r, together):
        return (
            f"it would extend to a symmetric design of {b + 1} blocks (Hall and Connor), which the "
            "theorem of Bruck, Ryser and Chowla rules out"
        )
    is_open = v.is_Integer and b.is_Integer and k.is_Symbol and v < _MOST_TRIED
    if is_open and all(_impossibility(v, b, sympy.Integer(size)) for size in range(2, v)):
        return f"none exists for any {k} from 2 to {v - 1}"
    return None


def _is_rational_square(*sizes: sympy.Integer) -> bool:
    """Return whether ``(k - lambda) I + lambda J`` is ``N N'`` for a rational square matrix N.

    For odd v that needs ``x^2 = (k - lambda) y^2 + (-1)^((v - 1)/2) lambda z^2`` to have a
    solution, which Hilbert's symbol decides at each odd prime.
    """
    v, k, together = map(int, sizes)
    first, second = k - together, (-1) ** (v // 2) * together
    if v % 2 == 0:
        return isqrt(first) ** 2 == first
    for prime in {*sympy.primefactors(first), *sympy.primefactors(second)} - {2}:
        i, j = sympy.multiplicity(prime, first), sympy.multiplicity(prime, second)
        unit = (-1) ** (i * j) * (first // prime**i) ** j * (second // prime**j) ** i
        if pow(unit, prime // 2, prime) != 1:
            return False
    return True
