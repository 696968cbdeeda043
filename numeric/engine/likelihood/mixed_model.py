"""A linear mixed model fitted by REML, with inference on its fixed effects."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.special import fdtrc

from derive.model.design import Design
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.random_effects import Effects, Parameter
from numeric.engine.likelihood import small_sample
from numeric.engine.likelihood.mixed_design import MixedDesign
from numeric.engine.likelihood.predictions import JointCovariance, Predictor, prediction_errors
from numeric.engine.likelihood.reml import reml
from numeric.engine.quadratics import quadratic

Method: TypeAlias = Literal["kenward-roger", "satterthwaite"]
Information: TypeAlias = Literal["observed", "expected"]

LEAST_DF = 0.5
"""A variance that rests on fewer df is not estimated at all: its t's 95% point is over 160."""


class Test(NamedTuple):
    """An approximate F test. Its `method` is Satterthwaite's where Kenward and Roger's fails."""

    F: float
    df1: int
    df2: float
    p: float
    method: Method


class Estimates(NamedTuple):
    """The `covariance` and `df` of a function are NaN if the fit does not determine them."""

    estimates: Floats
    covariance: Floats
    df: Floats


class MixedModel:
    """The fit. Whatever a test or a prediction needs is worked out when it is first asked for.

    A *function* is a row of weights on the working coefficients of `coding`. Get them from
    `hypothesis`, `functions_of` or ``coding.coefficients``. Fits of several responses can share
    one `MixedDesign`.
    """

    def __init__(
        self, design: Design | MixedDesign, cells: Cells, information: Information | None = None
    ) -> None:
        shared = design if isinstance(design, MixedDesign) else MixedDesign(design)
        self.design, self.coding, self.hypothesis = shared.design, shared.coding, shared.hypothesis
        self.covariance, self._known = shared.arrangement.model, shared.identification
        self._cells, self._information = cells, information
        fit = reml(shared.arrangement, self._known, cells.means, cells.within)
        self.theta, self.converged, self.notes = fit.theta, fit.converged, fit.notes
        self._point, self._unit, self._equations = fit.point, fit.unit, fit.point.equations

    @property
    def criterion(self) -> float:
        """-2 times the restricted log likelihood, with the constants that lme4 and SAS include."""
        scale = self._equations.arrangement.contrasts_df * np.log(2 * np.pi * self._unit)
        coding = -2 * np.log(np.abs(self.coding.coefficients.diagonal())).sum()
        weights = np.log(self.covariance.errors.precisions).sum() - self._cells.log_weights
        return float(self._point.deviance + scale + coding + weights)

    @property
    def free_parameters(self) -> int:
        """How many parameters of V the layout determines, less those estimated at zero."""
        counted = self._known.needed & (self.theta != 0)
        counted[self.covariance.correlations] = True
        return int(counted.sum()) - len(self._known.null_space_of(counted))

    @cached_property
    def error_effects(self) -> Effects | None:
        """The effects that the error cannot be told from. Their variances include its own."""
        twin, shift = self.design.error_term, self._known.error_shift
        for effects in self.covariance.effects if self.covariance.has_plain_errors else ():
            if twin is not None and effects.term == twin:
                return effects
            if shift is not None and shift[effects.indices].any():
                return effects
        return None

    @cached_property
    def _written(self) -> dict[Parameter, Floats]:
        written = self._known.written()
        if self.error_effects is not None and self.error_effects.term is not None:
            written[Parameter(self.error_effects.term.name)][-1] = 1
        return written

    @cached_property
    def parameters(self) -> dict[Parameter, float | None]:
        """Each parameter as written; None if the layout does not determine it."""
        return self._known.values(self._written, self.theta)

    def variance(self, weights: Mapping[str, float]) -> float | None:
        """Return a weighted sum of variances, which may be determined where its terms are not."""
        row = np.array(list(weights.values())) @ [self._written[Parameter(n)] for n in weights]
        return max(float(row @ self.theta), 0.0) if self._known.estimable(row) else None

    @cached_property
    def _coefficients(self) -> Floats:
        """Without the offset. A second pass wins back the digits that large effects cost."""
        means = self._cells.means[:, None]
        first = self._equations.coefficients(means)
        return (first + self._equations.coefficients(means - self.coding.columns @ first))[:, 0]

    def functions_of(self, weights: Floats) -> Floats:
        """Return the functions that the rows of ``weights @ cell means`` estimate."""
        return (self.coding.columns.T @ weights.T).T

    def times(self, vectors: Floats) -> Floats:
        """Return ``V vectors`` for the fitted V, up to a common factor."""
        return self.covariance.times(self._equations.phi, vectors)

    def least_covariance(self, weights: Floats) -> Floats:
        """Return the covariance of the GLS estimates of the means of ``weights @ cell means``, on
        the scale of `times`."""
        functions = self.functions_of(weights)
        return functions @ self._equations.fixed_covariance @ functions.T

    def information(self, method: Method) -> Information:
        """Return the kind of information that was asked for, or else the observed, as in SAS, mmrm
        and lmerTest. With plain errors Kenward and Roger's takes the expected, as in pbkrtest."""
        as_pbkrtest = method == "kenward-roger" and not self.design.model.errors.has_parameters
        return self._information or ("expected" if as_pbkrtest else "observed")

    def test(self, tested: Term | Floats, method: Method = "kenward-roger") -> Test | None:
        """Test a fixed term, or that some independent functions are all zero.

        None if there is nothing to test, or if the fit does not determine the variance.
        """
        functions = self.hypothesis(tested).functions if isinstance(tested, Term) else tested
        if not len(functions) or not self.converged:
            return None
        slopes = functions @ self._point.derivatives.fixed_covariance @ functions.T
        if not self._is_determined(np.diagonal(slopes, axis1=1, axis2=2)).all():
            return None
        covariance = functions @ self._equations.fixed_covariance @ functions.T
        slopes = np.tensordot(self._root(method).T, slopes, 1)
        if method == "satterthwaite":
            df, multiplier = small_sample.satterthwaite_df(covariance, slopes), 1.0
        elif found := small_sample.kenward_roger_df(covariance, slopes):
            (df, multiplier), covariance = found, functions @ self._adjusted @ functions.T
        else:
            return self.test(functions, "satterthwaite")
        if df < LEAST_DF:
            return self.test(functions, "satterthwaite") if method == "kenward-roger" else None
        ratio = multiplier * small_sample.wald(self._values(functions), covariance * self._unit)
        return Test(ratio, len(functions), df, float(fdtrc(len(functions), df, ratio)), method)

    def estimate(self, functions: Floats, method: Method = "kenward-roger") -> Estimates:
        """Return the GLS estimates, each with its df. Kenward and Roger's covariance is their
        adjusted one; Satterthwaite's is the plain ``L (X' V^-1 X)^-1 L'``."""
        df, matrix = self._df(lambda own: (functions @ own * functions).sum(axis=1), method)
        covariance = functions @ matrix @ functions.T
        covariance[np.isnan(df)] = covariance[:, np.isnan(df)] = np.nan
        return Estimates(self._values(functions), covariance, df)

    def estimate_rows(
        self, rows: sparse.csr_array, functions: Floats, method: Method
    ) -> tuple[Floats, Floats, Floats]:
        """Return the estimates, variances and df that `estimate` gives for ``rows @ functions``.

        Their covariances are not formed, so the rows may be all pairs of some hundred means.
        """

        def variances(covariance: Floats) -> Floats:
            return quadratic(rows, functions @ covariance @ functions.T)

        df, matrix = self._df(variances, method)
        return rows @ self._values(functions), np.where(np.isnan(df), np.nan, variances(matrix)), df

    def _df(self, variances: Callable[[Floats], Floats], method: Method) -> tuple[Floats, Floats]:
        """Return the df of the functions whose `variances` follow from a covariance of the
        coefficients, NaN where there are none; and the method's covariance of the coefficients."""
        covariance = self._equations.fixed_covariance
        plain = variances(covariance)
        if not self.converged:
            return np.full(len(plain), np.nan), covariance
        slopes = np.array([variances(each) for each in self._point.derivatives.fixed_covariance])
        plain[~self._is_determined(slopes) | (plain <= 0)] = np.nan
        df = small_sample.single_df(plain, self._root(method).T @ slopes)
        return df, self._unit * (self._adjusted if method == "kenward-roger" else covariance)

    def _values(self, functions: Floats) -> Floats:
        return functions @ self._coefficients + functions[:, 0] * self._cells.offset

    def _is_determined(self, slopes: Floats) -> NDArray[np.bool_]:
        """Return whether each variance is estimable, from its derivatives in the parameters.

        None is, where rounding has swamped the information on some parameter.
        """
        sound = (self._point.derivatives.information.diagonal()[~self._known.absorbed] > 0).all()
        return self._known.estimable(slopes.T, tolerance=1e-4) & bool(sound)

    def _root(self, method: Method) -> Floats:
        """Return R, where ``R R'`` is the method's covariance of the estimated theta."""
        observed = self.information(method) == "observed"
        return self._observed_root if observed else self._expected_root

    @cached_property
    def _observed_root(self) -> Floats:
        return self._point.covariance_root(self._point.hessian)

    @cached_property
    def _expected_root(self) -> Floats:
        return small_sample.expected_root(self._point.derivatives.information, self._known)

    @cached_property
    def _adjusted(self) -> Floats:
        point = self._point.stabilized
        root = self.covariance.jacobian(point.theta) @ self._root("kenward-roger")
        return small_sample.adjusted_covariance(point.equations, root)

    @cached_property
    def _predictors(self) -> dict[Effects, Predictor]:
        effects = (each for each in self.covariance.effects if each is not self.error_effects)
        return {each: Predictor(self._point, each) for each in effects}

    @property
    def predictable(self) -> list[Effects]:
        """The sets of effects whose variances are determined."""
        alone = self._known.estimable(np.eye(len(self.theta)))
        return [effects for effects in self.covariance.effects if alone[effects.indices].all()]

    def predict(self, effects: Effects) -> tuple[Floats, Floats]:
        """Return the BLUPs as written, levels x k, and the standard deviations of their errors."""
        predictor, written = self._predictors[effects], effects.written * self._unit**0.5
        variances = np.einsum("ij,gjk,ik->gi", written, predictor.error_variances(), written)
        return predictor.effects() @ written.T, np.sqrt(np.maximum(variances, 0))

    def fitted(self, design: Design) -> Floats:
        """Return the fixed and the predicted random effects, without the cells' offset, in each
        cell of this design or of another with the same levels and centres."""
        values = self.coding.every_column(design)[:, self.coding.kept] @ self._coefficients
        for effects, predictor in self._predictors.items():
            own = predictor.effects()[effects.grouping(design).codes] * self._unit**0.5
            values += (effects.values(design) * own).sum(axis=1)
        return values

    def predict_targets(self, functions: Floats, joint: JointCovariance) -> Floats:
        """Return the BLUPs of targets with the means ``functions @ b`` and this covariance."""
        projected = np.r_[self._point.projected, np.zeros(len(functions))][:, None]
        random = joint(self._point.theta, None, projected)[self.design.layout.size :, 0]
        return self._values(functions) + random * self._unit**0.5

    def target_errors(
        self, functions: Floats, targets: Floats, joint: JointCovariance, method: Method
    ) -> tuple[Floats, Floats]:
        """Return the standard errors and df of `prediction_errors`; NaN if not estimable."""
        if not self.converged:
            return np.full(len(functions), np.nan), np.full(len(functions), np.nan)
        point, root = self._point.stabilized, self._root(method)
        enlarged = root if method == "kenward-roger" else None
        plain, added, slopes = prediction_errors(point, functions, targets, joint, enlarged)
        plain[~self._is_determined(slopes) | (plain <= 0)] = np.nan
        return np.sqrt((plain + added) * self._unit), small_sample.single_df(plain, root.T @ slopes)
