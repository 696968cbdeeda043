"""The conditions for a chi-square and for independence, for ``y ~ N(m, V)``.

Write ``y = m + L z`` with ``L L' = V``. Then ``y'Ay = z'L'ALz + 2 m'ALz + m'Am``, which is ``c``
times a chi-square exactly when

    VAVAV = c VAV,    VAVAm = c VAm,    m'AVAm = c m'Am,

and is independent of ``y'By`` exactly when ``VAVBV``, ``VAVBm``, ``VBVAm`` and ``m'AVBm`` are 0.
``AVA = cA`` and ``AVB = 0`` imply these, and are the same as these if ``V`` is not singular, so
they are tried first.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from math import prod

import sympy
from flint import fmpq, fmpq_mat

from derive.algebra.rational_functions import Quotient
from derive.calls.form_checks.inputs import Problem
from derive.calls.form_checks.polynomials import Budget, PolyMatrix, Ring
from derive.calls.form_checks.signs import can_be_positive, is_never_positive
from derive.calls.form_checks.vanishing import Judge
from derive.errors import DataError


@dataclass(frozen=True)
class Step:
    """One condition. If it is not met, `value` is what `witness` is at `place`, counted from 1.

    Conditions and witnesses are spelled in the letters of this module, and of no user.
    """

    condition: str
    holds: bool | None
    witness: str = ""
    place: tuple[int, int] | None = None
    value: sympy.Expr | None = None
    residual: PolyMatrix | None = None


@dataclass(frozen=True)
class Law:
    """What was found of one form. `scale` is the only ``c`` that can serve, if there is one."""

    steps: tuple[Step, ...]
    scale: Quotient | None = None
    df: int | None = None
    remark: str | None = None


def all_hold(steps: Iterable[Step]) -> bool | None:
    verdicts = {step.holds for step in steps}
    return False if False in verdicts else None if None in verdicts else True


class Normal:
    """A normal vector and its forms, in one ring. A product is named by its letters: "m'AVA"."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem = problem
        self.ring = Ring(problem.entries(), budget)
        self.judge = Judge(self.ring)
        self.notes = list(problem.notes)
        self._slack = fmpq(problem.slack.numerator, problem.slack.denominator)
        try:
            self._products = {n: self.ring.matrix(rows) for n, rows in problem.matrices.items()}
        except ZeroDivisionError:
            raise DataError("An entry divides by an expression that is zero. Correct it.") from None
        for name in problem.matrices:
            if name != "m":
                self._symmetrize(name)

    def __getitem__(self, word: str) -> PolyMatrix:
        if word not in self._products:
            if word == "m'":
                product = self["m"].T
            elif word.startswith("m'") and word.endswith("m"):
                product = self["m'"] @ self[word[2:]]
            elif word.endswith("m"):
                product = self[word[0]] @ self[word[1:]]
            else:
                product = self[word[:-1]] @ self[word[-1]]
            self._products[word] = product
        return self._products[word]

    def _symmetrize(self, name: str) -> None:
        matrix = self[name]
        skew = matrix - matrix.T
        finding = self.judge.inspect(skew)
        if finding.is_zero:
            return
        half = self.ring.read(sympy.S.Half)
        self._products[name] = matrix - skew * half
        if self._is_rounding(skew, name):
            return
        if name == "V":
            i, j = (index + 1 for index in finding.place)
            raise DataError(
                f"V must be symmetric to be a covariance. Make its entries ({i}, {j}) and "
                f"({j}, {i}) the same."
            )
        self.notes.append(
            f"{name} is not symmetric, so it was replaced by ({name} + {name}')/2, which gives "
            "the same form."
        )

    def _is_rounding(self, residual: PolyMatrix, word: str) -> bool:
        """Return whether floats' rounding could be all that keeps a product of these letters from
        0."""
        if not self._slack:
            return False
        sizes = (self[letter].largest() for letter in word.replace("'", ""))
        return bool(residual.largest() <= self._slack * prod(sizes))

    def sign(self, name: str) -> int | None:
        """Return 1 or -1 for a multiple of a semidefinite constant matrix, 0 if that is indefinite,
        and None for any other."""
        matrix = self[name]
        order = matrix.shape[0]
        if len(matrix.parts) != 1 or order**4 * matrix.bits > 5e10:
            return None
        (part,) = matrix.parts.values()
        margin = fmpq_mat(order, order)
        for i in range(order):
            margin[i, i] = self._slack * matrix.largest() if i == 0 else margin[0, 0]
        signs = (sign for sign in (1, -1) if is_semidefinite(sign * part + margin))
        return next(signs, 0)

    def is_constant(self, name: str) -> bool:
        matrix = self[name]
        return matrix.bottom.is_constant() and not any(map(any, matrix.parts))

    def check_covariance(self) -> None:
        """Refuse a V that cannot be a covariance, and say so where that has to be assumed."""
        sign, constant = self.sign("V"), self.is_constant("V")
        negative = not self._slack and self._has_negative_diagonal("V")
        if sign == 0 or (sign == -1 and constant) or negative:
            raise DataError(
                "V is no covariance: it gives some combination of y a negative variance. Check "
                "its entries, and that it was passed after the forms."
            )
        if self["V"].parts and (sign is None or not constant):
            self.notes.append("V is taken to be a covariance, that is, positive semidefinite.")

    def _has_negative_diagonal(self, word: str) -> bool:
        """Return whether some entry of the diagonal is never positive, and not always zero."""
        matrix = self[word]
        entries = (matrix.entry(i, i) for i in range(matrix.shape[0]))
        distinct = {(str(entry.top), str(entry.bottom)): entry for entry in entries if entry}
        return any(
            is_never_positive(self.ring.expression(entry))
            and self.judge.is_zero(entry.top) is False
            for entry in distinct.values()
        )

    @cached_property
    def is_regular(self) -> bool:
        """Whether V is proved not singular, for all but special values of its symbols."""
        order = self["V"].shape[0]
        if self._slack or order**3 * self["V"].bits > 1e9:
            return False
        return any(specimen.rank() == order for specimen in self.judge.specimens(self["V"]))

    def is_null(self, word: str) -> Step:
        return self.vanishes(self[word], f"{word} = 0", word, word)

    def equation(self, left: str, c: str, right: str, scale: Quotient) -> Step:
        residual = self[left] - self[right] * scale
        return self.vanishes(residual, f"{left} = {c} {right}", f"{left} - {c} {right}", left)

    def vanishes(self, residual: PolyMatrix, condition: str, witness: str, word: str) -> Step:
        finding = self.judge.inspect(residual)
        if finding.is_zero:
            return Step(condition, True)
        holds = None if self._is_rounding(residual, word) else finding.is_zero
        i, j = finding.place
        place = None if residual.shape == (1, 1) else (i + 1, j + 1)
        value = self.ring.expression(residual.entry(i, j))
        return Step(condition, holds, witness, place, value, residual)

    def law(self, a: str, c: str = "c") -> Law:
        """Return whether the form named `a` is a chi-square times a positive scale, named `c`."""
        step, scale = self._proportional(f"{a}V{a}", c, a)
        steps, semidefinite = [step], a
        if not step.holds and not self.is_regular:
            semidefinite = f"V{a}V"
            step, scale = self._proportional(f"V{a}V{a}V", c, f"V{a}V")
            steps = [step]
            if step.holds and scale is not None and self["m"].parts:
                steps.append(self.equation(f"V{a}V{a}m", c, f"V{a}m", scale))
                steps.append(self.equation(f"m'{a}V{a}m", c, f"m'{a}m", scale))
        if not all_hold(steps):
            return Law(tuple(steps), scale)
        is_flat = scale is None or self.judge.is_zero(scale.top)
        if scale is None or is_flat is not False:
            remark = f"V{a}V = 0, so y'{a}y is constant or linear in y: it has no df."
            step = Step(f"V{a}V != 0", False if is_flat else None)
            return Law((step,), remark=remark if is_flat else None)
        df = self._df(a, scale)
        if df is None:
            return Law((*steps, Step(f"tr({a}V) = {c} df", None)), scale)
        scale = self[f"{a}V"].trace() / self.ring.read(df)
        value = self.ring.expression(scale)
        # With c > 0, the right side of the identity is as semidefinite as its left.
        positive = can_be_positive(value)
        if (
            positive is False
            or (self.is_constant(a) and self.sign(a) == -1)
            or self._has_negative_diagonal(semidefinite)
        ):
            remark = f"y'{a}y is never positive: it is -{a} that gives a scaled chi-square."
            return Law((*steps, Step(f"{c} > 0", False, c, value=value)), scale, None, remark)
        if positive is None:
            remark = f"No values of the symbols were found at which the scale {c} is positive."
            return Law((*steps, Step(f"{c} > 0", None, c, value=value)), scale, None, remark)
        return Law(tuple(steps), scale, df)

    def _proportional(self, left: str, c: str, right: str) -> tuple[Step, Quotient | None]:
        """Return ``left = c right``, with the ``c`` that the first non-zero entry of `right`
        demands."""
        matrix, condition = self[right], f"{left} = {c} {right}"
        finding = self.judge.inspect(matrix)
        if finding.is_zero:
            return Step(condition, True), None
        if finding.is_zero is None or self._is_rounding(matrix, right):
            return Step(condition, None), None
        place = finding.place
        if self._slack:
            coefficients = ((max(map(abs, p.coeffs())), (i, j)) for i, j, p in matrix.nonzero())
            place = max(coefficients)[1] if self.judge.all_free else place
        scale = self[left].entry(*place) / matrix.entry(*place)
        return self.equation(left, c, right, scale), scale

    def _df(self, a: str, scale: Quotient) -> int | None:
        count = self[f"{a}V"].trace() / scale
        whole = range(1, self[a].shape[0] + 1)
        return next((df for df in whole if self.judge.is_zero(count.top - df * count.bottom)), None)

    def ratio(self) -> tuple[Law, Law, tuple[Step, ...]]:
        """Return the two laws, and all that an F needs. If both are chi-squares, one scale comes
        last."""
        above, below = self.law("A", "c_A"), self.law("B", "c_B")
        steps = [*above.steps, *below.steps, *self.independence()]
        if self["m"].parts:
            steps.append(self.is_null("m'Bm"))
        if above.df and below.df and above.scale and below.scale:
            unit = self.ring.matrix([[sympy.S.One]])
            gap = unit * (above.scale - below.scale)
            steps.append(self.vanishes(gap, "c_A = c_B", "c_A - c_B", word="AV"))
        return above, below, tuple(steps)

    def noncentrality(self, a: str, scale: Quotient) -> sympy.Expr:
        return self.ring.expression(self[f"m'{a}m"].entry() / scale)

    def independence(self) -> tuple[Step, ...]:
        step = self.is_null("AVB")
        if step.holds or self.is_regular:
            return (step,)
        words = ["VAVBV", "VAVBm", "VBVAm", "m'AVBm"] if self["m"].parts else ["VAVBV"]
        return tuple(self.is_null(word) for word in words)


def is_semidefinite(matrix: fmpq_mat) -> bool:
    """Return whether a symmetric M is semidefinite: ``det(xI + M)`` has no negative coefficient."""
    return all(coefficient >= 0 for coefficient in (-matrix).charpoly().coeffs())
