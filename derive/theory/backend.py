"""What every backend of the forms can answer. Expected mean squares and plans rest on this."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from sympy import MatrixExpr

from derive.model.design import Design
from derive.model.terms import RESIDUAL, Correlated, Model, Term
from derive.theory.forms import Forms, Reduction, Span

if TYPE_CHECKING:
    from derive.theory.multivariate import UnitTable


class Backend(ABC):
    """The forms of one model, evaluated in one arithmetic.

    Scalars are floats in the compiled backend and SymPy values in the other two. ``V_k`` is the
    covariance that a unit of one component gives the cell means: ``Z G Z'``, or ``D^-1`` for
    the error. Components go by name.

    A form here acts on the cell means alone: the within-cell sum of squares, which is always
    the error variance times an independent chi-square, is added by the callers.
    """

    forms: Forms

    @property
    def numeric_design(self) -> Design | None:
        """The model on its layout, if that is given wholly in numbers."""
        return None

    def in_basis(self, model: Model) -> Self:
        """Return the backend of the same layout and the same model, but with the correlated
        effects written as in `model`. One with no `numeric_design` returns itself."""
        return self

    def contrasts(self, form: Any) -> NDArray[np.float64]:
        """Return columns ``L`` with ``A = L L'``, for a form weighted by the precisions. Only a
        backend with a `numeric_design` can."""
        raise NotImplementedError

    def joint_covariance(self, forms: Sequence[Any], component: str) -> NDArray[np.float64]:
        """Return ``L' V_k L``, where ``L`` holds the `contrasts` of all these forms."""
        raise NotImplementedError

    def unit_tables(self) -> Iterable["UnitTable"]:
        """Return each way to arrange all the cells as units x occasions, the finest units first."""
        return ()

    @property
    @abstractmethod
    def within_df(self) -> Any:
        """Rows less cells."""

    def group_within_df(self, group: str) -> Any:
        """Rows less cells, in one of the `Forms.error_groups`."""
        raise NotImplementedError

    def within_df_of(self, line: str) -> Any:
        """The df within cells that a line of the table includes. A term's includes none."""
        if line in self.forms.error_groups:
            return self.group_within_df(line)
        return self.within_df if line == RESIDUAL else 0

    def survives(self, form: MatrixExpr, other: MatrixExpr) -> bool:
        """Whether the ratio of two forms, an exact F with independent errors, is one at all the
        parameters of the model's correlated errors."""
        return False

    @abstractmethod
    def rank(self, expr: MatrixExpr) -> Any:
        """The rank of a span or of a form."""

    @abstractmethod
    def trace(self, form: MatrixExpr, component: str) -> Any:
        """``tr(A V_k)``, and exactly 0 where it vanishes."""

    def has_variance_from(self, form: MatrixExpr, component: str) -> bool:
        """Whether the component contributes variance to the form: ``A V_k`` is not zero."""
        return bool(self.trace(form, component) != 0)

    def sees_one_effect(self, forms: Sequence[MatrixExpr], block: Correlated, zero: Term) -> bool:
        """Whether these forms depend on only one combination of each unit's correlated effects, so
        that its covariances do not matter. The effects of the term `zero` are taken to be zero."""
        terms = [self.forms.model.term(name) for name in block.terms if name != zero.name]
        seen = [
            term for term in terms if any(self.has_variance_from(form, term.name) for form in forms)
        ]
        return len(seen) < 2 and all(
            term.factors == block.factors and "poly(" not in term.name for term in seen
        )

    @abstractmethod
    def involves(self, form: MatrixExpr, term: Term) -> bool:
        """Whether ``A Z`` is not zero, so that the form depends on the term's effects."""

    def ignores(self, form: Reduction, span: Span) -> bool:
        """Whether ``A X = 0``, for columns ``X`` within the larger of the form's two spans."""
        null = form.args[2]
        return bool(self.difference(self.rank(Span(*null.args, *span.args)), self.rank(null)) == 0)

    @abstractmethod
    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        """Whether ``A V_k A = c A`` for some scalar ``c``, zero included."""

    @abstractmethod
    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        """Whether ``A V_k B = 0``."""

    @abstractmethod
    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> Sequence[Any]:
        """``rank(lam I - L)`` at each stage of the equalized test, the finest term first.

        With symbolic counts, an upper bound. Raises `LimitError` if it is out of reach.
        """

    @abstractmethod
    def difference(self, left: Any, right: Any) -> Any:
        """``left - right`` in its simplest form, and exactly 0 where they are equal."""
