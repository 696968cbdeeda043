"""What each family shows of its matrices: a form, a part of the covariance, and their trace.

The values come from the backend. A board only chooses the notation that makes them plain.
"""

from collections.abc import Iterator, Sequence

import sympy
from sympy import MatrixExpr

from derive.algebra.balanced import BalancedBackend
from derive.algebra.effects import fixed_indices, index_letters
from derive.algebra.exact import ExactBackend
from derive.algebra.families.blocks import BlocksBackend
from derive.algebra.families.nested import NestedBackend
from derive.algebra.families.squares import SquareBackend
from derive.algebra.families.within_units import WithinUnits
from derive.algebra.kronecker import Kronecker
from derive.algebra.strata import Stratum
from derive.algebra.symbolic import SymbolicBackend
from derive.display.formulas import (
    AVERAGED,
    SAMPLE_MEAN,
    formula,
    joined,
    matrix_formula,
    weighted_sum,
)
from derive.display.notation import equation, grouped, math, say
from derive.display.printout import Math, Passage
from derive.display.shorthand import Shorthand
from derive.errors import listing
from derive.model.terms import RESIDUAL, Term
from derive.options import SSType
from derive.theory.forms import COUNTS, UNIT, Reduction, Span

_PLAIN_TYPES: tuple[SSType, ...] = (1, 2)
_MOST_STRATA = 4
"""A form of more Kronecker products than this is shown by its means alone."""


class Board:
    """Any backend, with nothing but the model's own matrices."""

    def __init__(self, backend: SymbolicBackend, write: Shorthand) -> None:
        self.backend, self.write, self.model = backend, write, backend.forms.model

    def key(self) -> Iterator[Passage]:
        """Yield what the notation of the covariance means."""
        yield from ()

    def covariance(self, term: Term) -> list[Math]:
        """Return further spellings of ``Z G Z'``."""
        return []

    def form(self, form: MatrixExpr, name: str) -> Iterator[Passage]:
        """Yield further spellings of a line's form, or of its sum of squares."""
        yield from ()

    def simplest(self, form: MatrixExpr, name: str) -> MatrixExpr:
        """Return the plainest way to write a line's form."""
        return form

    def rule(self) -> Iterator[Passage]:
        """Yield how the traces are found."""
        yield from ()

    def trace(self, form: MatrixExpr, component: str) -> list[Math]:
        """Return the steps from ``tr(A V_k)`` to its value, for a random term."""
        spectrum = [pair for pair in self.backend.spectrum(form, component) or () if pair[0] != 0]
        products = [math("{} * {}", *(grouped(formula(x)) for x in pair)) for pair in spectrum]
        return [joined(products, " + ", " + ")] if products else []


class StrataBoard(Board):
    """A design whose averaging operators commute: a factorial, or a square."""

    backend: BalancedBackend

    def simplest(self, form: MatrixExpr, name: str) -> MatrixExpr:
        """Return the simplest type of sum of squares that equals this one, as many do with
        balance."""
        strata, forms = self.backend.evaluate(form).strata, self.backend.forms
        plainer = (forms.sums_of_squares(ss)[name] for ss in _PLAIN_TYPES)
        return next((one for one in plainer if self.backend.evaluate(one).strata == strata), form)

    def _combination(self, form: MatrixExpr, name: str) -> dict[Stratum | None, int]:
        """Return the form as a signed sum of averages, by Moebius inversion. None is the single
        row."""
        weights: dict[Stratum | None, int] = {}
        chosen = self.backend.evaluate(form).strata
        if name == RESIDUAL:
            strata = self.backend.identity()
            weights[None], chosen = 1, strata - chosen
        for stratum in sorted(self.backend.identity(), key=lambda s: (-len(s), sorted(s))):
            above = (w for other, w in weights.items() if other is not None and stratum < other)
            wanted = (stratum in chosen) * (-1 if name == RESIDUAL else 1)
            if weight := wanted - sum(above):
                weights[stratum] = weight
        return weights

    def form(self, form: MatrixExpr, name: str) -> Iterator[Passage]:
        backend, weights = self.backend, self._combination(form, name)
        fixed = fixed_indices(self.model, backend.symbols)
        free = index_letters([*backend.symbols, *fixed.values()])
        index: dict[str | None, sympy.Symbol] = {**fixed}  # type: ignore[dict-item]
        index |= {f: next(free) for f in self.model.factors if f not in fixed}
        index |= {None: next(free)} if backend.replicates != 1 else {}
        means = (
            weight
            * SAMPLE_MEAN(*(i if s is None or f in s else AVERAGED for f, i in index.items()))
            for s, weight in weights.items()
        )
        used = [f for f in index if any(s is None or f in s for s in weights)]
        factors = [f for f in used if f is not None]
        rows = 1 if None in weights else backend.replicates * backend.cells_within(factors)
        total = sympy.Sum(sympy.Add(*means) ** 2, *((index[f], 1, sympy.oo) for f in used))
        legend = (f"{i.name} for {f or 'the rows of a cell'}" for f, i in index.items())
        yield say(
            "In means, with {}, and a dot for an index that is averaged:", listing(legend, 99)
        )
        yield equation(math("SS[{}]", name), weighted_sum([(rows, formula(total))]))

    def rule(self) -> Iterator[Passage]:
        yield say(
            "The form and each part of `V` commute, so a trace is an eigenvalue times its df."
        )


class SquareBoard(StrataBoard):
    def key(self) -> Iterator[Passage]:
        yield say(
            "`P[{}]` replaces each response by the mean at its level of the term. Any two factors "
            "of a square cross evenly, so the product of their `P` is that of the overall mean.",
            "term",
        )

    def covariance(self, term: Term) -> list[Math]:
        backend = self.backend
        if term.centred or backend.sampled(self.model, term):
            return []
        rows = backend.replicates * backend.cells_within(term.determines)
        return [weighted_sum([(rows, math("P[{}]", term.name))])]


class FactorialBoard(StrataBoard):
    def __init__(self, backend: BalancedBackend, write: Shorthand) -> None:
        super().__init__(backend, write)
        self._by_row = bool(backend.replicates != 1)
        self._kronecker = Kronecker(backend, self._by_row)

    def key(self) -> Iterator[Passage]:
        order = listing([*self.model.factors, *["the rows of a cell"] * self._by_row], most=99)
        yield say(
            "`I` is an identity matrix and `J` a square of ones, of the size shown. A Kronecker "
            "product `x` has a block for each of {}.",
            order,
        )

    def covariance(self, term: Term) -> list[Math]:
        return [matrix_formula(self._kronecker.covariance(term))]

    def form(self, form: MatrixExpr, name: str) -> Iterator[Passage]:
        if len(self.backend.evaluate(form).strata) <= _MOST_STRATA:
            yield equation(math("A"), matrix_formula(self._kronecker.form(form, name)))
        yield from super().form(form, name)

    def rule(self) -> Iterator[Passage]:
        yield say(
            "Multiply block by block. With blocks of size `n`, `(J/n) J = J = n (J/n)` and "
            "`(I - J/n) J = 0`. So a trace is an eigenvalue times its df."
        )


class BlocksBoard(Board):
    backend: BlocksBackend

    def rule(self) -> Iterator[Passage]:
        backend = self.backend
        yield say(
            "Let `N` be the incidence matrix of {} and {}. Each treatment is in `r = {}` blocks "
            "and each pair in `lambda = {}`, so",
            *(backend.treatment, backend.block, backend.replication, backend.concurrence),
        )
        yield equation(math("N N'"), math("(r - lambda) I + lambda J"))
        yield say(
            "Every treatment contrast therefore has the share {} of its squared length "
            "between the blocks, and {} block contrasts meet no treatment. That "
            "gives the eigenvalues, and a trace adds each times its df.",
            backend.share,
            backend.difference(backend.sizes[1], backend.sizes[0]),
        )


class NestedBoard(Board):
    backend: NestedBackend

    def form(self, form: MatrixExpr, name: str) -> Iterator[Passage]:
        backend = self.backend
        yield say("In means, with a dot for an index that is summed or averaged:")
        if name == RESIDUAL:
            total = backend.within_squares()
        else:
            total = backend.squares(backend.stage_of(name), backend.depth + 1, SAMPLE_MEAN)
        yield equation(math("SS[{}]", name), formula(total))

    def rule(self) -> Iterator[Passage]:
        yield say(
            "If `P` averages within groups, `tr(P Z Z')` adds up, over those groups, the squared "
            "sizes of their levels of `Z` over their own size. It is the number of rows if each "
            "group lies within one level."
        )

    def trace(self, form: MatrixExpr, component: str) -> list[Math]:
        backend = self.backend
        (layer,), stage = backend.evaluate(form).layers, backend.stage_of(component)
        return _difference(component, *(backend.projected(d, stage) for d in (layer, layer - 1)))


class LayoutBoard(Board):
    backend: ExactBackend

    def trace(self, form: MatrixExpr, component: str) -> list[Math]:
        backend = self.backend
        if not isinstance(form, Reduction) or form.args[0] != COUNTS:
            return []
        covariance, counts = backend.covariance(component), backend.counts.entries
        whole = backend.arithmetic.write_sum([n * covariance[c, c] for c, n in enumerate(counts)])
        misfits = (
            backend.trace(Reduction(COUNTS, Span(UNIT), s), component) for s in form.args[1:]
        )
        fitted = (self.write.short(backend.difference(whole, misfit)) for misfit in misfits)
        return _difference(component, *fitted)


def _difference(component: str, *traces: sympy.Expr) -> list[Math]:
    larger, smaller = map(formula, traces)
    return [
        math("tr(P1 V[{}]) - tr(P0 V[{}])", component, component),
        math("{} - {}", larger, grouped(smaller)),
    ]


_BOARDS: Sequence[tuple[type, type[Board]]] = (
    (SquareBackend, SquareBoard),
    (BalancedBackend, FactorialBoard),
    (BlocksBackend, BlocksBoard),
    (NestedBackend, NestedBoard),
    (ExactBackend, LayoutBoard),
)


def board_for(backend: SymbolicBackend, write: Shorthand) -> Board:
    plain = backend.plain if isinstance(backend, WithinUnits) else backend
    return next((b for kind, b in _BOARDS if isinstance(plain, kind)), Board)(plain, write)
