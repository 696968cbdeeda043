"""A balanced design whose errors have a variance for each group, as in ``Residual(A)``.

Each stratum's projector is a Kronecker product of a part on the groups and a part on the other
factors. So a form is a sum, over the strata of those others, of a projector P on the groups: a
*slice*. A group's ``V_k`` is ``e e' / n`` in every slice, with e its unit vector, and by symmetry
``e' P e = rank(P) / groups``. Everything then follows from the ranks of the slices:

- ``A V_k A = c A`` just when every slice of A has rank one, or none;
- ``A V_k B = 0`` just when A and B share no slice;
- a group's own residual has one contrast for each slice in which the residual has full rank.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import sympy
from flint import fmpq, fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import in_general, rational
from derive.algebra.balanced import BalancedBackend, Projector
from derive.algebra.strata import Stratum, innermost
from derive.algebra.symbolic import Spectrum, Witness
from derive.display.printout import Math
from derive.errors import OptionError, listing
from derive.model.design import MAX_ERROR_GROUPS, error_name, too_many_groups
from derive.model.terms import RESIDUAL, Model

_SHARED = Math("tr(A V_k B V_k)", "tr(A V_k B V_k)")


class GroupedErrors(BalancedBackend):
    """The groups' factors have numbers of levels, labelled from 1. Other sizes may be symbols."""

    def __init__(
        self,
        model: Model,
        levels: Mapping[str, sympy.Expr],
        replicates: sympy.Expr,
        population: Mapping[str, sympy.Expr] | None = None,
    ) -> None:
        self._factors = factors = model.errors.groups
        if vague := [factor for factor in factors if levels[factor].free_symbols]:
            raise OptionError(
                f"{model.errors.written['groups']} needs a number for the levels of "
                f"{listing(vague)}. The other sizes may stay symbols."
            )
        if absent := [p for factor in factors for p in model.parents(factor) if p not in factors]:
            raise OptionError(
                f"The levels of a nested factor are counted within each parent, so name the "
                f"parents too, as Residual({':'.join([*dict.fromkeys(absent), *factors])})."
            )
        self._count = prod(int(levels[factor]) for factor in factors)
        if self._count > MAX_ERROR_GROUPS:
            raise too_many_groups(model, self._count)
        labels = product(*(range(1, levels[factor] + 1) for factor in factors))
        super().__init__(model, levels, replicates, population, tuple(map(error_name, labels)))
        self._own = {form: name for name, form in self.forms.group_residuals.items()}

    def evaluate(self, expr: MatrixExpr) -> Any:
        """Return the form's strata. A group's own residual has none, as it is free of every
        term."""
        if expr in self.forms.group_residuals.values():
            return Projector(frozenset(), self.arithmetic.read(self.replicates))
        return super().evaluate(expr)

    def _slices(self, form: MatrixExpr, group: str | None = None) -> dict[Stratum, int]:
        """The rank of each slice of the form, as far as the errors of `group` can see it."""
        if form in self._own:
            residual = self._slices(self.forms.residual) if group in (None, self._own[form]) else {}
            return {others: 1 for others, rank in residual.items() if rank == self._count}
        ranks = Counter[Stratum]()
        for stratum in self.evaluate(form).strata:
            ranks[stratum.difference(self._factors)] += int(self._size(stratum, self._factors))
        return ranks

    def _size(self, stratum: Stratum, factors: Any) -> sympy.Expr:
        """The part of a stratum's dimension that comes from these factors."""
        contrasted = innermost(self.forms.model, stratum)
        return sympy.Mul(*(self.levels[f] - int(f in contrasted) for f in stratum if f in factors))

    def _leverage(self, form: MatrixExpr, rank: int) -> sympy.Rational:
        """``e' P e``, for a slice of this rank."""
        return sympy.S.One if form in self._own else sympy.Rational(rank, self._count)

    def _sum(self, values: Mapping[Stratum, Any]) -> sympy.Expr:
        """The sum of a value over the slices, each as often as its stratum has df."""
        parts = (value * self._size(others, others) for others, value in values.items())
        return self.difference(sympy.Add(*parts), 0)

    def rank(self, expr: MatrixExpr) -> sympy.Expr:
        return self._sum(self._slices(expr)) if expr in self._own else super().rank(expr)

    def group_within_df(self, group: str) -> sympy.Expr:
        return self.difference(self.within_df / self._count, 0)

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        if component not in self.forms.error_groups:
            return super().trace(form, component)
        slices = self._slices(form, component)
        return self._sum({others: self._leverage(form, rank) for others, rank in slices.items()})

    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        """Return ``tr(A V_j B V_k)``. Neither form is ever a group's own residual, which is
        independent of every term's sum of squares."""
        groups = self.forms.error_groups
        if j not in groups and k not in groups:
            return super().trace_product(form, j, other, k)
        if j not in groups or k not in groups:
            # A random term's covariance commutes with the forms, and the groups share it equally.
            whole = super().trace_product(form, RESIDUAL, other, j if k in groups else k)
            return self.difference(whole / self._count, 0)
        entries = [Counter[Stratum]() for _ in (form, other)]
        for own, each in zip(entries, (form, other), strict=True):
            for stratum in self.evaluate(each).strata:
                entry = self._on_groups(stratum)[groups.index(j), groups.index(k)]
                own[stratum.difference(self._factors)] += rational(fmpq(entry))
        return self._sum({others: x * entries[1][others] for others, x in entries[0].items()})

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        if component not in self.forms.error_groups:
            return super().is_scaled_projector(form, component)
        return all(rank == 1 for rank in self._slices(form, component).values())

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        if component not in self.forms.error_groups:
            return super().is_uncorrelated(form, other, component)
        return self._slices(form, component).keys().isdisjoint(self._slices(other, component))

    def spectrum(self, form: MatrixExpr, component: str) -> Spectrum:
        """Return the eigenvalues of ``A V_k``. A slice has one, ``e' P e``, and otherwise zeros."""
        if component not in self.forms.error_groups:
            return super().spectrum(form, component)
        slices = self._slices(form, component)
        found = [
            (self._leverage(form, rank), self._sum({s: 1 for s in slices if slices[s] == rank}))
            for rank in sorted(set(slices.values()), reverse=True)
        ]
        zeros = self.difference(self.rank(form), self._sum(dict.fromkeys(slices, 1)))
        return (*found, *[(sympy.S.Zero, zeros)] * (zeros != 0))

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        if other is None or component not in self.forms.error_groups:
            return super().witness(form, other, component)
        first, second = self._slices(form, component), self._slices(other, component)
        shared = {
            others: self._leverage(form, rank) * self._leverage(other, second[others])
            for others, rank in first.items()
            if others in second
        }
        return Witness(component, value=self._sum(shared), quantity=_SHARED)

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        """Each ``Q V_k Q`` slice by slice, with Q the projector on the error contrasts."""
        means = self.evaluate(self.forms.span(self.forms.model.fixed_terms))
        projectors = {s: self._on_groups(s) for s in self.identity() - means}
        slices = defaultdict(list)
        for stratum in projectors:
            slices[stratum.difference(self._factors)].append(stratum)

        def entries(name: str, strata: list[Stratum]) -> Any:
            if name in self.forms.error_groups:
                column = sum(projectors[s][self.forms.error_groups.index(name)] for s in strata)
                return np.outer(column, column).ravel()
            weights = {s: in_general(p.weight) for p in self.covariances[name] for s in p.strata}
            return np.ravel(sum(weights.get(s, 0) * projectors[s] for s in strata))

        rows = [[x for own in slices.values() for x in entries(name, own)] for name in components]
        return fmpq_mat(rows).transpose() if rows else fmpq_mat(0, 0)

    def _on_groups(self, stratum: Stratum) -> Any:
        """The part of a stratum's projector that acts on the groups."""
        contrasted, matrix = innermost(self.forms.model, stratum), np.full((1, 1), fmpq(1))
        for factor in self._factors:
            size = int(self.levels[factor])
            mean, same = np.full((size, size), fmpq(1, size)), np.eye(size, dtype=object)
            kept = same - mean if factor in contrasted else same
            matrix = np.kron(matrix, kept if factor in stratum else mean)
        return matrix
