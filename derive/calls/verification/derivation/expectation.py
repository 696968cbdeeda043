"""The first half of a derivation: the covariance, the form, each trace, and the expectation."""

from collections.abc import Iterator, Sequence

from sympy import MatMul, MatrixExpr

from derive.algebra.covariates import GivenColumns
from derive.algebra.families.within_units import WithinUnits
from derive.algebra.symbolic import SymbolicBackend
from derive.calls.verification.derivation.boards import board_for
from derive.calls.verification.verdicts import Findings
from derive.display.formulas import exceeds, formula, joined, variance
from derive.display.letters import lettered
from derive.display.notation import equation, grouped, math, over, say
from derive.display.printout import Math, Passage
from derive.display.shorthand import Shorthand
from derive.errors import listing
from derive.model.terms import RESIDUAL, Term
from derive.options import SS_NAMES
from derive.theory.forms import COUNTS, UNIT, Beyond, Span

Passages = Iterator[Passage]

_IN_PLACE = 300
"""The most nodes of a trace that is written out."""


class Working:
    """The matrices are those of the rows, where the error's part of the covariance is I.

    The form of the line `name` is A. Another line's is B with that line's name, and is `derived`
    before any step uses it.
    """

    def __init__(self, backend: SymbolicBackend, found: Findings, name: str) -> None:
        self.name, self.derived = name, {name}
        self._own, self._other = math("A"), math("B")
        self.backend, self.found, self.model = backend, found, found.model
        self.forms = backend.forms.sums_of_squares(found.ss)
        self.write = Shorthand(found.rows, found.aliases)
        self.board = board_for(backend, self.write)
        taken = {symbol.name for symbol in found.rows.free_symbols}
        self.scale = math("kappa" if "c" in taken else "c")

    def letter(self, name: str) -> Math:
        """Return the name of a line's form."""
        return self._own if name == self.name else math("{}[{}]", self._other, name)

    def derive(self, name: str, with_expectation: bool = True) -> Passages:
        """Yield the steps for another line's form, unless they stand above."""
        if name not in self.derived:
            self.derived.add(name)
            yield say("The line {} has the form `{}`:", name, self.letter(name))
            with lettered({"A": self.letter(name)}):
                steps = [*self.form(name), *(self._traces(name) if with_expectation else ())]
            yield from steps

    def covariance(self) -> Passages:
        design = getattr(self.backend, "design", None)
        given = design.random if isinstance(design, GivenColumns) else {}
        fixed = listing(["the intercept", *(term.name for term in self.model.fixed_terms)], most=99)
        yield say(
            "The {} responses `y` are normal. Their mean `mu = X beta` holds {}. Each random term "
            "adds `Z u`, where `Z` {}, so their covariance is",
            self.write.value(self.found.rows),
            fixed,
            "is its given matrix" if given else "gives each row its level's effect",
        )
        parts = (math("{} V[{}]", variance(k), k) for k in self.backend.forms.components)
        yield equation(math("V"), joined(parts, " + ", " + "))
        for term in self.model.random_terms:
            has_G = given[term.name][1] is not None if given else self._is_tied(term)
            own = math("Z G Z'" if has_G else "Z Z'")
            yield equation(math("V[{}]", term.name), own, *self.board.covariance(term))
        if self.backend.correlations:
            yield say(
                "To that add a part for {}, which drops out of every form.",
                listing(self.backend.correlations),
            )
        if not given and any(term.covariates for term in self.model.random_terms):
            yield say("For a random slope, each row of `Z` is multiplied by its covariate.")
        is_correlated = isinstance(self.backend, WithinUnits)
        if self.model.errors.weights is not None:
            yield say("Each row is first multiplied by the root of its weight.")
        if self.backend.forms.error_groups:
            yield say("The part of a group of errors is diagonal, with 1 in that group's rows.")
        else:
            yield equation(math("V[{}]", RESIDUAL), math("S" if is_correlated else "I"))
        if is_correlated:
            yield say("Here `S` stands for all units: each has the block that the notes give.")
        if any(G is not None for _, G in given.values()):
            yield say("`G` is the given covariance of the term's effects.")
        elif any(map(self._is_tied, self.model.random_terms)):
            yield say("`G` is the covariance of effects that sum to zero over a factor's levels.")
        if self.model.random_terms:
            yield from self.board.key()

    def _is_tied(self, term: Term) -> bool:
        drawn = getattr(self.board.backend, "population", {})
        return bool(term.centred or set(drawn).intersection(self.model.crossed(term)))

    def _terms(self, blocks: Sequence[MatrixExpr]) -> list[Term]:
        """Return the terms whose columns these are, or are restricted from."""
        incidence = self.backend.forms.incidence.items()
        return [term for term, z in incidence if any(block.has(z) for block in blocks)]

    def columns(self, span: Span) -> str:
        """Return a span in words."""
        own = self._terms([block for block in span.args if not isinstance(block, Beyond)])
        held = [t.name for t in self.model.terms if any(u == t or u.contains(t) for u in own)]
        said = listing(["the intercept", *held], most=99)
        for beyond in (block for block in span.args if isinstance(block, Beyond)):
            finer = listing((term.name for term in self._terms(beyond.args[0].args)), most=99)
            coarser = listing((term.name for term in self._terms(beyond.args[1].args)), most=99)
            said += f", and those effects of {finer or 'finer terms'} that sum to zero within "
            said += f"each level of {coarser}"
        return said

    def projections(self, letter: Math, form: MatrixExpr) -> Passages:
        """Yield a form as the difference of two projectors, and its rank."""
        is_unweighted = isinstance(form, MatMul)
        weights, larger, smaller = (form.args[1] if is_unweighted else form).args
        if larger == Span(UNIT):
            yield say("`{} = I - P0`, where `P0` projects on {}.", letter, self.columns(smaller))
            top, ranks = self.found.rows, math("rank(I) - rank(P0)")
        else:
            yield say(
                f"`{{}} = {'h (P1 - P0)' if is_unweighted else 'P1 - P0'}`, where `P1` "
                "projects on {}; and `P0` on {}.",
                letter,
                *map(self.columns, (larger, smaller)),
            )
            top, ranks = self.backend.rank(larger), math("rank(P1) - rank(P0)")
        if is_unweighted:
            yield say(
                "It acts on the cell means, with equal weights; `h` is the harmonic mean of the "
                "counts."
            )
        elif weights != COUNTS:
            yield say("These projections give less weight to the rows of the larger units.")
        top, bottom = (self.backend.difference(x, 0) for x in (top, self.backend.rank(smaller)))
        value, df = self.write.value, self.backend.difference(top, bottom)
        yield equation(
            math("df"), ranks, math("{} - {}", value(top), grouped(value(bottom))), value(df)
        )

    def form(self, name: str) -> Passages:
        yield equation(math("SS[{}]", name), math("y'A y"))
        if name in self.backend.forms.error_groups:
            yield say(
                "`A` projects on the residual's contrasts that involve this group's rows "
                "alone. There are {}.",
                self.write.value(self.found.lines[name].df),
            )
            return
        plainer = self.board.simplest(self.forms[name], name)
        yield from self.projections(math("A"), plainer)
        if plainer != self.forms[name] and self.found.ss != 1:
            yield say("By balance, that is the {} form too.", SS_NAMES[self.found.ss])
        if self.found.lines[name].df == 0:
            yield say("The form is zero, so there is no mean square.")
        else:
            yield from self.board.form(self.forms[name], name)

    def expectation(self, name: str) -> Passages:
        yield say("`E(y'A y) = tr(A V) + mu'A mu`, and `tr(A V)` has a part for each component.")
        if len(self.found.lines[name].coefficients) > 1:
            yield from self.board.rule()
        yield from self._traces(name)

    def _traces(self, name: str) -> Passages:
        line, value = self.found.lines[name], self.write.value
        for k in self.backend.forms.components:
            trace = math("tr(A V[{}])", k)
            if k not in line.coefficients:
                yield equation(trace, math("0"))
                continue
            total = self.backend.difference(line.coefficients[k] * line.df, 0)
            if k in self.backend.forms.error_groups:
                working = []
            elif k != RESIDUAL:
                working = self.board.trace(self.forms[name], k)
            else:
                working = [math("tr(A)")] * (total == line.df and self.found.ss != "unweighted")
            total = self.write.aliased(total)
            yield equation(
                trace, *working, value(total) if exceeds(total, _IN_PLACE) else formula(total)
            )
        if line.fixed_terms:
            yield equation(math("mu'A mu"), self.write.fixed(line.fixed, line.fixed_terms, line.df))
        else:
            yield say("`A X = 0`, so `mu'A mu = 0`.")
        yield say("Divide by the df:")
        yield equation(math("E(MS[{}])", name), self.mean(name))

    def mean(self, name: str) -> Math:
        """Return a line's expected mean square."""
        line = self.found.lines[name]
        quadratic = line.fixed if line.fixed_terms else None
        return self.write.expectation(line.coefficients, quadratic, line.fixed_terms)

    def scaled(self, name: str, scale: Math) -> Math:
        return over(math("SS[{}]", name), scale)
