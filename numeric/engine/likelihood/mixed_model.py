"""A linear mixed model fitted by REML, with inference on its fixed effects."""

from collections.abc import Mapping
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.special import fdtrc

from derive.errors import DataError
from derive.model.design import Design
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import structure_of
from numeric.engine.covariance.random_effects import Effects, Parameter
from numeric.engine.covariance.stacks import around
from numeric.engine.likelihood import small_sample
from numeric.engine.likelihood.hypotheses import Hypothesis, type_three
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.predictions import Predictor
from numeric.engine.likelihood.reml import reml
from numeric.engine.quadratics import quadratic

Method: TypeAlias = Literal["kenward-roger", "satterthwaite"]


class Test(NamedTuple):
    """An approximate F test. Its `method` is Satterthwaite's where Kenward and Roger's fails."""

    F: float
    df1: int
    df2: float
    p: float
    method: Method


class Estimates(NamedTuple):
    """The `covariance` and `df` of a function are NaN if the layout does not determine them."""

    estimates: Floats
    covariance: Floats
    df: Floats


class MixedModel:
    """The fit. Whatever a test or a prediction needs is worked out when it is first asked for.

    A *function* is a row of weights on the working coefficients of `coding`. Get them from
    `hypothesis`, `functions_of` or ``coding.coefficients``.
    """

    def __init__(self, design: Design, cells: Cells) -> None:
        self.design, self._cells = design, cells
        self._structure = structure = structure_of(design, absorb_fixed=False)
        self.coding, self._known = structure.fixed, identify(structure)
        if structure.contrasts_df < 1:
            raise DataError(
                f"The fixed terms have as many effects as there are rows ({cells.layout.rows:,}), "
                "which leaves nothing to estimate a variance from. Drop the highest interaction."
            )
        self._fit = fit = reml(structure, self._known, cells.means, float(cells.within.sum()))
        self._point, self._unit, self._equations = fit.point, fit.unit, fit.equations
        self.converged, self.notes = fit.converged, (*fit.notes, *fit.boundary_notes())
        self._shift = self._known.error_shift(structure)

    @property
    def criterion(self) -> float:
        """-2 times the restricted log likelihood, with the constants that lme4 and SAS include."""
        df, precisions = self._structure.contrasts_df, self._structure.precisions
        coding = -2 * np.log(np.abs(self.coding.coefficients.diagonal())).sum()
        constant = df * np.log(2 * np.pi * self._unit) + np.log(precisions).sum() + coding
        return float(self._point.deviance + constant - self._cells.log_weights)

    @cached_property
    def carrier(self) -> Effects | None:
        """The effects that the error cannot be told from. Their variances include its own."""
        twin, shift = self.design.error_term, self._shift
        for effects in self._structure.effects:
            if twin is not None and effects.term == twin:
                return effects
            if shift is not None and shift[effects.places].any():
                return effects
        return None

    @cached_property
    def _written(self) -> dict[Parameter, Floats]:
        written = self._known.written(self._structure)
        if self.carrier is not None and self.carrier.term is not None:
            written[Parameter(self.carrier.term.name)][-1] = 1
        return written

    @cached_property
    def parameters(self) -> dict[Parameter, float | None]:
        """Each variance and covariance; None if the layout does not determine it."""
        return self._known.values(self._written, self._fit.variances)

    def variance(self, weights: Mapping[str, float]) -> float | None:
        """A weighted sum of variances, which may be determined where its terms are not."""
        row = np.array(list(weights.values())) @ [self._written[Parameter(n)] for n in weights]
        return max(float(row @ self._fit.variances), 0.0) if self._known.estimable(row) else None

    @cached_property
    def _coefficients(self) -> Floats:
        """Without the offset. A second pass wins back the digits that large effects cost."""
        means = self._cells.means[:, None]
        first = self._equations.coefficients(means)
        return (first + self._equations.coefficients(means - self.coding.columns @ first))[:, 0]

    def hypothesis(self, term: Term) -> Hypothesis:
        """That of a fixed term of the design's model. It has no rows if the term has no df."""
        return type_three(self.coding, term, self._structure.precisions)

    def functions_of(self, weights: Floats) -> Floats:
        """The functions that the rows of ``weights @ cell means`` estimate."""
        return (self.coding.columns.T @ weights.T).T

    def efficiency(self, weights: Floats) -> float:
        """The share of the information on what they estimate that the rows of
        ``weights @ cell means`` hold, averaged over those rows, at the fitted variances."""
        functions = self.functions_of(weights)
        best = functions @ self._equations.fixed_covariance @ functions.T * self._unit
        own = weights @ self._structure.times(self._fit.variances, weights.T)
        return float(np.trace(np.linalg.pinv(own, hermitian=True) @ best)) / len(weights)

    def test(self, tested: Term | Floats, method: Method = "kenward-roger") -> Test | None:
        """Test a fixed term, or that some independent functions are all zero.

        None if there is nothing to test, or if the layout does not determine the variance.
        """
        functions = self.hypothesis(tested).functions if isinstance(tested, Term) else tested
        if not len(functions):
            return None
        slopes = functions @ self._point.changes.fixed_covariance @ functions.T
        if not self._is_determined(np.diagonal(slopes, axis1=1, axis2=2)).all():
            return None
        covariance = functions @ self._equations.fixed_covariance @ functions.T
        swings = np.tensordot(self._root(method).T, slopes, 1)
        if method == "satterthwaite":
            df, multiplier = small_sample.satterthwaite_df(covariance, swings), 1.0
        elif found := small_sample.kenward_roger_df(covariance, swings):
            (df, multiplier), covariance = found, functions @ self._adjusted @ functions.T
        else:
            return self.test(functions, "satterthwaite")
        ratio = multiplier * small_sample.wald(self._values(functions), covariance * self._unit)
        return Test(ratio, len(functions), df, float(fdtrc(len(functions), df, ratio)), method)

    def estimate(self, functions: Floats, method: Method = "kenward-roger") -> Estimates:
        """The GLS estimates, each with its df. Kenward and Roger's covariance is their adjusted
        one; Satterthwaite's is the plain ``L (X' V^-1 X)^-1 L'``."""
        changes = self._point.changes.fixed_covariance
        slopes = np.array([((functions @ change) * functions).sum(axis=1) for change in changes])
        covariance = functions @ self._equations.fixed_covariance @ functions.T
        lacking = ~self._is_determined(slopes) | ~functions.any(axis=1)
        variances = np.where(lacking, np.nan, covariance.diagonal())
        df = small_sample.single_df(variances, self._root(method).T @ slopes)
        if method == "kenward-roger":
            covariance = functions @ self._adjusted @ functions.T
        covariance[lacking] = covariance[:, lacking] = np.nan
        return Estimates(self._values(functions), covariance * self._unit, df)

    def estimate_rows(
        self, rows: sparse.csr_array, functions: Floats, method: Method
    ) -> tuple[Floats, Floats, Floats]:
        """The estimates, variances and df that `estimate` gives for ``rows @ functions``.

        Their covariances are not formed, so the rows may be all pairs of some hundred means.
        """

        def variances(covariance: Floats) -> Floats:
            return quadratic(rows, functions @ covariance @ functions.T)

        slopes = np.array([variances(each) for each in self._point.changes.fixed_covariance])
        plain = variances(self._equations.fixed_covariance)
        plain[~self._is_determined(slopes) | (plain <= 0)] = np.nan
        df = small_sample.single_df(plain, self._root(method).T @ slopes)
        adjusted = variances(self._adjusted) if method == "kenward-roger" else plain
        adjusted[np.isnan(plain)] = np.nan
        return rows @ self._values(functions), adjusted * self._unit, df

    def _values(self, functions: Floats) -> Floats:
        return functions @ self._coefficients + functions[:, 0] * self._cells.offset

    def _is_determined(self, slopes: Floats) -> NDArray[np.bool_]:
        """For each variance, from its column of derivatives in the components.

        None is, where rounding has swamped the information on some component.
        """
        sound = (self._point.changes.information.diagonal()[~self._known.absorbed] > 0).all()
        return self._known.estimable(slopes.T, tolerance=1e-4) & bool(sound)

    def _root(self, method: Method) -> Floats:
        return self._observed_root if method == "satterthwaite" else self._expected_root

    @cached_property
    def _observed_root(self) -> Floats:
        return self._point.covariance_root(self._point.hessian)

    @cached_property
    def _expected_root(self) -> Floats:
        return small_sample.expected_root(self._point.changes.information, self._known)

    @cached_property
    def _adjusted(self) -> Floats:
        return small_sample.adjusted_covariance(self._equations.steadied, self._expected_root)

    @cached_property
    def _predictors(self) -> dict[Effects, Predictor]:
        return {
            effects: Predictor(self._point, number)
            for number, effects in enumerate(self._structure.effects)
            if effects is not self.carrier
        }

    @property
    def predictable(self) -> list[Effects]:
        """The sets of effects whose variances are determined."""
        alone = self._known.estimable(np.eye(self._structure.components))
        return [effects for effects in self._structure.effects if alone[effects.places].all()]

    def predict(self, effects: Effects) -> tuple[Floats, Floats]:
        """Their BLUPs as written, levels x k, and the standard deviations of their errors."""
        predictor = self._predictors[effects]
        variances = around(effects.written[None], predictor.error_variances())
        variances = np.maximum(np.diagonal(variances, axis1=1, axis2=2), 0) * self._unit
        return predictor.effects() @ effects.written.T * self._unit**0.5, np.sqrt(variances)

    def fitted(self, design: Design) -> Floats:
        """The fixed and the predicted random effects, without the cells' offset, in each cell of
        this design or of another with the same levels and centres."""
        values = self.coding.every_column(design)[:, self.coding.kept] @ self._coefficients
        for effects, predictor in self._predictors.items():
            own = predictor.effects()[effects.grouping(design).codes] * self._unit**0.5
            values += (effects.values(design) * own).sum(axis=1)
        return values
