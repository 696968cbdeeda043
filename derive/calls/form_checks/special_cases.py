"""Values of the symbols for which a condition that fails in general would hold.

Candidates come from factoring the entries that should vanish, and solving any factor that is
linear in a symbol. Each is then put into the user's matrices and the whole check is run again,
so every case reported is proved. Others may exist.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TypeAlias

import sympy

from derive.algebra.entries import is_usable
from derive.calls.form_checks.conditions import Normal, Step, all_hold, is_semidefinite
from derive.calls.form_checks.polynomials import Polynomial, Ring
from derive.calls.form_checks.vanishing import is_free
from derive.errors import DataError, LimitError

Case: TypeAlias = dict[sympy.Expr, sympy.Expr]
Check: TypeAlias = Callable[[Normal], Sequence[Step]]

_WORK = 2e9
_MOST_CASES = 4
_MOST_ENTRIES = 400
_MOST_TERMS = 300
_MOST_ROUNDS = 4


def special_cases(normal: Normal, steps: Sequence[Step], check: Check) -> tuple[Case, ...]:
    """Return substitutions under which `check`, whose result on `normal` was `steps`, is passed."""
    cases: list[Case] = []
    normal.ring.budget.units = _WORK
    if any(map(is_free, normal.ring.unknowns)) and all_hold(steps) is False:
        with suppress(LimitError):
            for case in islice(_search(normal, steps, check, _MOST_ROUNDS), 3 * _MOST_CASES):
                if not any(_implies(case, other) for other in cases):
                    cases = [other for other in cases if not _implies(other, case)] + [case]
    return tuple(sorted(cases, key=lambda case: (len(case), len(str(case))))[:_MOST_CASES])


def _search(normal: Normal, steps: Sequence[Step], check: Check, rounds: int) -> Iterator[Case]:
    residual = next((s.residual for s in steps if s.holds is False and s.residual), None)
    if residual is None or not rounds:
        return
    entries = [polynomial for _, _, polynomial in islice(residual.nonzero(), _MOST_ENTRIES)]
    tried: list[Case] = []
    for case in _solutions(normal.ring, entries):
        if any(_implies(case, other) for other in tried):
            continue
        if (narrowed := _narrow(normal, case)) is None:
            continue
        tried.append(case)
        outcome = check(narrowed)
        if all_hold(outcome):
            yield case
        else:
            yield from (_then(case, rest) for rest in _search(narrowed, outcome, check, rounds - 1))


def _narrow(normal: Normal, case: Case) -> Normal | None:
    """Return the problem in a special case; None if that is impossible, or leaves nothing
    random."""
    if any(_contradicts(symbol, value) for symbol, value in case.items()):
        return None
    normal.ring.budget.spend(2e7 + 3e4 * normal["V"].shape[0] ** 2)
    problem = normal.problem.where(case)
    if not all(map(is_usable, problem.entries())):
        return None
    try:
        narrowed = Normal(problem, normal.ring.budget)
    except DataError:
        return None
    if not all(narrowed[name].parts for name in problem.matrices if name != "m"):
        return None
    normal.ring.budget.spend(normal["V"].shape[0] ** 4 * 2)
    diagonal = sympy.Tuple(*(row[i] for i, row in enumerate(normal.problem.matrices["V"])))
    uncorrelated = {x: sympy.Integer(int(diagonal.has(x))) for x in narrowed.ring.unknowns}
    specimens = list(narrowed.judge.specimens(narrowed["V"], uncorrelated))
    return narrowed if not specimens or any(map(is_semidefinite, specimens)) else None


def _contradicts(symbol: sympy.Expr, value: sympy.Expr) -> bool:
    """Return whether a value breaks a symbol's assumptions. A positive one may still go to 0."""
    return bool(
        (symbol.is_nonnegative and value.is_negative)
        or (symbol.is_nonpositive and value.is_positive)
        or (symbol.is_integer and value.is_integer is False)
    )


def _solutions(ring: Ring, polynomials: list[Polynomial]) -> Iterator[Case]:
    """Yield substitutions that are likely to make all the polynomials vanish."""
    ring.budget.spend(1e6 + 2e4 * sum(map(len, polynomials)))
    distinct = {str(p / p.leading_coefficient()): p for p in polynomials if not p.is_zero()}
    if not distinct:
        yield {}
        return
    smallest = min(distinct.values(), key=lambda p: (len(p), p.total_degree()))
    if len(smallest) > _MOST_TERMS:
        return
    for factor in _linear_pieces(ring, smallest):
        index = _pivot(ring, factor)
        if index is None:
            continue
        slope = factor.derivative(index)
        rest = slope * ring.ring.gens()[index] - factor
        step = {ring.unknowns[index]: ring.expression(ring.quotient(rest, slope))}
        if not _contradicts(*next(iter(step.items()))):
            reduced = [_put(ring, p, index, rest, slope) for p in distinct.values()]
            yield from (_then(step, later) for later in _solutions(ring, reduced))


def _linear_pieces(ring: Ring, polynomial: Polynomial) -> Iterator[Polynomial]:
    """Yield a polynomial's factors, with a partial derivative in place of a sum of squares."""
    for factor, _ in sorted(ring.factors(polynomial)[1], key=lambda item: len(item[0])):
        if _pivot(ring, factor) is None and factor.total_degree() == 2:
            factor = factor.derivative(list(factor.degrees()).index(max(factor.degrees())))
        yield factor


def _pivot(ring: Ring, factor: Polynomial) -> int | None:
    """Return the symbol to solve for: the last of those that enter linearly with the simplest
    slope."""
    degrees = zip(ring.unknowns, factor.degrees(), strict=False)
    linear = [index for index, (x, degree) in enumerate(degrees) if degree == 1 and is_free(x)]
    return min(reversed(linear), key=lambda at: factor.derivative(at).total_degree(), default=None)


def _put(
    ring: Ring, polynomial: Polynomial, index: int, above: Polynomial, below: Polynomial
) -> Polynomial:
    """Return the numerator of the polynomial with ``above / below`` put for one unknown, by
    Horner."""
    unknown, coefficients = ring.ring.gens()[index], []
    while not polynomial.is_zero():
        polynomial, coefficient = divmod(polynomial, unknown)
        coefficients.append(coefficient)
    total, power = coefficients.pop(), ring.one.top
    for coefficient in reversed(coefficients):
        power = ring.product(power, below)
        total = ring.product(total, above) + ring.product(coefficient, power)
    return total


def _then(first: Case, later: Case) -> Case:
    case = {symbol: value.xreplace(later) for symbol, value in first.items()} | later
    return dict(sorted(case.items(), key=lambda item: sympy.default_sort_key(item[0])))


def _implies(case: Case, other: Case) -> bool:
    return all(sympy.cancel((x - value).xreplace(case)) == 0 for x, value in other.items())
