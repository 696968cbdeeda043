"""From a formula's correlated errors, such as ``ar1(visit|id)``, to the backend that has them.

The expectations and the proofs are those of `covariance=`. The test is chosen as `anova` chooses
it: on the table of independent errors, by a backend that knows which F ratios survive.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

from sympy import MatrixExpr

from derive.algebra.balanced import BalancedBackend
from derive.algebra.exact import ExactBackend
from derive.algebra.families.occasions import BalancedOccasions, LayoutOccasions, Occasions
from derive.algebra.families.repeated import check_one_row, described
from derive.algebra.families.structures import structured_covariance
from derive.algebra.families.within_units import WithinUnits
from derive.algebra.symbolic import SymbolicBackend
from derive.errors import OptionError, listing
from derive.model.error_structure import ErrorStructure
from derive.model.terms import Model
from derive.theory.multivariate import UnitTable


def correlated_errors(plain: SymbolicBackend, errors: ErrorStructure) -> WithinUnits:
    """Return the backend of `plain`, whose errors are independent, with these errors instead."""
    errors.refuse("A derivation with correlated errors", allow=("groups", "correlation"))
    check_one_row(plain)
    model = replace(plain.forms.model, errors=errors)
    chooser: _OnLayout | _Balanced
    if isinstance(plain, BalancedBackend):
        chooser = _Balanced(model, plain.levels, plain.replicates)
    elif isinstance(plain, ExactBackend):
        chooser = _OnLayout(replace(plain.design, model=model), plain.arithmetic)
    else:
        raise OptionError(
            f"{errors.written['correlation']} needs numbers for the covariates, and a layout that "
            "is written out in full. For symbolic sizes, give levels in place of layout and repeat."
        )
    backend, words = _with_errors(plain, errors)
    backend.chooser = chooser
    return described(backend, ":".join(errors.unit), words)


def _with_errors(
    plain: BalancedBackend | ExactBackend, errors: ErrorStructure
) -> tuple[WithinUnits, str]:
    """Return the backend with these errors, and their covariance in words."""
    model, occasion = plain.forms.model, str(errors.occasion)
    occasions: Occasions
    if isinstance(plain, ExactBackend):
        factors = dict.fromkeys(f for f in (*errors.by, *errors.groups) if f != occasion)
        occasions = LayoutOccasions(plain, frozenset(errors.unit), [*factors, occasion])
    elif others := sorted({*errors.by, *errors.groups} - {occasion}):
        raise OptionError(
            f"A covariance for each level of {listing(others)} needs the cells written out. Give "
            "a layout in place of levels."
        )
    else:
        unit = frozenset(errors.unit).union(*map(model.parents, errors.unit))
        occasions = BalancedOccasions(plain, unit)
        if list(occasions.factors) != [occasion]:
            raise OptionError(
                f"{errors.written['correlation']} allows a unit one row for each {occasion}, but "
                f"here {listing(occasions.factors) or 'nothing'} would vary within it. Nest the "
                "units in the other factors, as (1|arm:id)."
            )
    matrix, words = structured_covariance(errors, occasions.factors, occasions.shape)
    return WithinUnits(plain, occasions, matrix), words


class _OnLayout(ExactBackend):
    def survives(self, form: MatrixExpr, other: MatrixExpr) -> bool:
        return not self._correlated.equations((form, other), (form, other))

    @cached_property
    def _correlated(self) -> WithinUnits:
        return _with_errors(self, self.forms.model.errors)[0]


class _Balanced(BalancedBackend):
    def survives(self, form: MatrixExpr, other: MatrixExpr) -> bool:
        return not self._correlated.equations((form, other), (form, other))

    def unit_tables(self) -> list[UnitTable]:
        return self._correlated.unit_tables()

    def in_basis(self, model: Model) -> Self:
        return type(self)(model, self.levels, self.replicates)

    @cached_property
    def _correlated(self) -> WithinUnits:
        return _with_errors(self, self.forms.model.errors)[0]
