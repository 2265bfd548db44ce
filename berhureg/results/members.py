"""The numbers of a result, as labelled pandas objects. Each access returns a fresh copy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from berhureg.criterion import arrays
from berhureg.criterion.certificate import CONVERGED_GAP
from berhureg.criterion.losses import OUTLIER_SPREADS
from berhureg.fit import checks
from berhureg.inference import diagnostics
from berhureg.inference.hypotheses import Law

if TYPE_CHECKING:
    from berhureg.fit.fit_options import FitOptions
    from berhureg.fit.value import Record
    from berhureg.model import PenalizedHuber


@dataclass(frozen=True, eq=False, repr=False)
class RegularizationPath:
    """The fits along the grid of λ, at the chosen `lam2`.

    Attributes
    ----------
    lams : numpy.ndarray
        The grid, in decreasing order.
    params : pandas.DataFrame
        The coefficients in your units, a row per λ.
    table : pandas.DataFrame
        A row per λ: `criterion` (with `criterion_se` under cross-validation), `df` without the
        intercept, `scale`, `tau`, the duality `gap` and the `solver`.
    """

    lams: np.ndarray
    params: pd.DataFrame
    table: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.table)


class ResultMembers:
    """The part of `PenalizedHuberResults` that only reads the fit."""

    model: PenalizedHuber
    _options: FitOptions
    _record: Record

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.exog_names)

    @property
    def _slopes(self) -> np.ndarray:
        return np.arange(len(self._names)) != self.model._design.intercept

    @property
    def _intercept_name(self) -> str | None:
        return None if self._slopes.all() else self._names[self.model._design.intercept]

    def _by_column(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._names.copy(), copy=True)

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self.model._design.row_labels.copy(), copy=True)

    @property
    def _law(self) -> Law:
        groups = self._options.covariance.groups
        df = self.df_resid if groups is None else float(groups.max())
        return Law(df, self.use_t, self.cov_type, self.model._options.constraints is not None)

    @property
    def params(self) -> pd.Series:
        """All coefficients, in your units; exactly 0 where not selected."""
        return self._by_column(self._record.params)

    @property
    def selected(self) -> list[str]:
        """The columns with non-zero coefficients, the intercept aside."""
        return list(self._names[(self._record.params != 0) & self._slopes])

    @property
    def large_group(self) -> list[str]:
        """The selected columns that BerHu penalizes quadratically."""
        return list(self._names[self._record.large])

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where not selected or not estimable."""
        return self._by_column(self._record.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which take the selected columns as given."""
        return self._by_column(self._law.pvalues(self.tvalues.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals at level ``1 - alpha``, in columns 0 and 1; NaN where `bse` is."""
        half = self._law.critical(checks.significance(alpha)) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance, with zero rows and columns where not selected."""
        covariance = self._record.covariance
        loadings, matrix = covariance.coefficient_loadings(), np.zeros((len(self._names),) * 2)
        matrix[np.ix_(covariance.columns, covariance.columns)] = loadings @ loadings.T
        return pd.DataFrame(matrix, self._names.copy(), self._names.copy())

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of all coefficients, with intervals at level ``1 - alpha``."""
        limits = self.conf_int(alpha)
        columns = {
            "coef": self.params,
            "std_err": self.bse,
            "statistic": self.tvalues,
            "p_value": self.pvalues,
            "ci_lower": limits[0],
            "ci_upper": limits[1],
            "selected": self._record.params != 0,
            "large_group": self._record.large.copy(),
        }
        return pd.DataFrame(columns).rename_axis("term")

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._options.covariance.kind

    @property
    def shrinkage(self) -> bool:
        """Whether the covariance accounts for the penalty's curvature."""
        return self._record.shrinkage

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal law."""
        return self._options.covariance.use_t

    @property
    def scale(self) -> float:
        """Huber's concomitant scale ŝ; under least squares, the residual variance."""
        return self._record.scale

    @property
    def scale_se(self) -> float:
        """The standard error of `scale`."""
        return self._record.scale_se

    @property
    def sigma(self) -> float:
        """The noise's standard deviation, comparable between the losses on Gaussian noise."""
        return self._record.sigma

    @property
    def tau(self) -> float:
        """BerHu's concomitant parameter; NaN under other penalties."""
        return self._record.tau

    @property
    def lam(self) -> float:
        """The penalty level."""
        return self._record.lam

    @property
    def lam2(self) -> float:
        """The elastic net's ridge level; 0 under other penalties."""
        return self._record.lam2

    @property
    def criterion(self) -> str | None:
        """What chose `lam`, if anything had to."""
        return self._record.criterion

    @property
    def pilot(self) -> str | None:
        """The fit that gave the adaptive weights, if there was one."""
        return self._record.pilot

    @property
    def penalty_weights(self) -> pd.Series:
        """The weights as used: 0 for an unpenalized column, infinite for one left out."""
        return self._by_column(self._record.penalty_weights)[self._slopes]

    @property
    def objective(self) -> float:
        """The loss plus the penalty, on the standardized columns."""
        return self._record.objective

    @property
    def duality_gap(self) -> float:
        """A proven limit on how far the objective is above its minimum, relative to it."""
        return self._record.duality_gap

    @property
    def converged(self) -> bool:
        """Whether the duality gap is at most 1e-6."""
        return self.duality_gap <= CONVERGED_GAP

    @property
    def solver(self) -> str:
        """``"newton"`` or ``"cvxpy"``: the one that solved the chosen fit."""
        return self._record.solver

    @property
    def notes(self) -> list[str]:
        """What was unusual about this fit, as the summary prints it."""
        return list(self._record.notes)

    @property
    def path(self) -> RegularizationPath:
        """The fits along the grid of λ."""
        path = {name: values.copy() for name, values in self._record.path.items()}
        lams, params = path.pop("lam"), path.pop("params")
        index = pd.Index(lams, name="lam", copy=True)
        path["solver"] = np.where(path.pop("by_cvxpy"), "cvxpy", "newton")
        if self.criterion != "cv":
            del path["criterion_se"]
        frame = pd.DataFrame(params, index, self._names.copy())
        return RegularizationPath(lams, frame, pd.DataFrame(path, index))

    @property
    def nobs(self) -> float:
        """The number of rows used, each counted by its frequency weight."""
        design = self.model._design
        return float(
            len(design.endog) if design.freq_weights is None else design.freq_weights.sum()
        )

    @property
    def df_model(self) -> float:
        """The degrees of freedom used, the constant aside; effective ones under `shrinkage`."""
        return max(self._record.df_used - self._record.has_constant, 0.0)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom left."""
        return max(self.nobs - self._record.df_used, 0.0)

    @property
    def rsquared(self) -> float:
        """R². Under Huber's loss, ``1 - (loss / a constant's loss)²``, with outliers pulled in."""
        return self._record.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the degrees of freedom."""
        if not self.df_resid:
            return math.nan
        return 1 - (1 - self.rsquared) * (self.nobs - self._record.has_constant) / self.df_resid

    @cached_property
    def _fitted(self) -> np.ndarray:
        design = self.model._design
        return design.exog @ self._record.params + (0.0 if design.offset is None else design.offset)

    @property
    def _weighted_resid(self) -> np.ndarray:
        weights = self.model._design.weights
        return (self.model.endog - self._fitted) * (1.0 if weights is None else np.sqrt(weights))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, offset included."""
        return self._by_row(self._fitted)

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted values."""
        return self._by_row(self.model.endog - self._fitted)

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals, times the root of any precision weight, over `sigma`."""
        resid = self._weighted_resid
        # The residuals of an exact fit are rounding error, and none of them stands out.
        exact = not self.sigma > 1e-13 * np.median(np.abs(self._fitted))
        return self._by_row(0.0 * resid if exact else resid / self.sigma)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return arrays.total(self._weighted_resid**2, self.model._design.freq_weights)

    @cached_property
    def _leverage(self) -> np.ndarray:
        return diagnostics.leverage(self.model._design, self._record)

    @property
    def leverage(self) -> pd.Series:
        """Each row's hat value on the model's columns. Huber's loss does not bound its pull."""
        return self._by_row(self._leverage)

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's Huber weight, ``min(1, M·ŝ/|r|)``; all 1 under least squares."""
        resid = self._weighted_resid
        if self.model.loss == "ls":
            return self._by_row(np.ones(len(resid)))
        return self._by_row(diagnostics.huber_weights(resid, self.model.M, self.scale, self.sigma))

    def outliers(self, threshold: float = OUTLIER_SPREADS) -> pd.DataFrame:
        """List the rows whose residual exceeds `threshold` times `sigma`.

        Parameters
        ----------
        threshold : float
            At 3, about 0.3% of rows with Gaussian noise exceed it.

        Returns
        -------
        pandas.DataFrame
            Those rows under their own labels, the most extreme first.
        """
        columns = {
            "observed": self.model.endog,
            "fitted": self._fitted,
            "resid": self.resid.to_numpy(),
            "std_resid": self.resid_pearson.to_numpy(),
            "robust_weight": self.robust_weights.to_numpy(),
            "leverage": self._leverage,
        }
        sizes = np.abs(columns["std_resid"])
        rows = np.flatnonzero(sizes > checks.positive_number("threshold", threshold))
        rows = rows[np.argsort(-sizes[rows], kind="stable")]
        labels = self.model._design.row_labels[rows]
        return pd.DataFrame({name: values[rows] for name, values in columns.items()}, labels)
