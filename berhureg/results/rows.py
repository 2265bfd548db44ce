"""Residuals and diagnostics by row."""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd

from berhureg.families.requirements import require_least_squares
from berhureg.fit.value import Fit
from berhureg.inference import diagnostics, imputed_cells
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.options import checks
from berhureg.report.ecosystem import is_anova


class FitRows:
    """Residuals and diagnostics by row, as members of `berhureg.PenalizedHuberResults`."""

    _value: Fit

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._value.design.row_labels.copy(), copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means or quantiles, offset included."""
        return self._by_row(self._value.fitted)

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted values."""
        return self._by_row(self._value.resid)

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals divided by their standard deviations; in a GLM, at a dispersion of 1."""
        fit = self._value
        return self._by_row(diagnostics.standardized_residuals(fit) * fit.observed.pearson_unit)

    @property
    def resid_response(self) -> pd.Series:
        """The same as `resid`."""
        return self.resid

    @property
    def resid_deviance(self) -> pd.Series:
        """The deviance residuals: the signed square roots of the rows' deviances."""
        fit = self._value
        return self._by_row(np.sign(fit.resid) * np.sqrt(fit.observed.deviances))

    resid_dev = resid_deviance

    @property
    def resid_working(self) -> pd.Series:
        """The residuals on the scale of the linear predictor, ``(y - μ)/(dμ/dη)``."""
        fit = self._value
        return self._by_row(fit.resid / fit.family.slope(fit.predictor))

    @property
    def resid_anscombe_unscaled(self) -> pd.Series:
        """Anscombe's residuals, at a dispersion of 1."""
        return self._by_row(self._value.observed.anscombe_residuals)

    @property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe's residuals divided by `sigma`, which are approximately standard normal."""
        return self.resid_anscombe_unscaled / self._value.sigma

    resid_anscombe_scaled = resid_anscombe

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        if is_anova(sys._getframe(1)):
            require_least_squares(
                self._value.family,
                "anova_lm divides sums of squares by `scale`, which is a variance only under least "
                "squares. Use the larger fit's wald_test_terms() or f_test().",
            )
        return float(self._value.observed.residuals**2 @ self._value.counts)

    @property
    def leverage(self) -> pd.Series:
        """Each row's hat value on the model's columns; that of a row set aside can exceed 1."""
        return self._by_row(diagnostics.leverage(self._value))

    @property
    def rejected(self) -> pd.Series:
        """Whether ``resistant=True`` set each row aside."""
        return self._by_row(self._value.counts == 0)

    @property
    def imputed(self) -> pd.DataFrame:
        """By row and variable, whether ``missing="impute"`` imputed a missing value."""
        return imputed_cells.imputed(self._value)

    @property
    def bad_cells(self) -> pd.DataFrame:
        """The cellwise outliers of ``resistant="cells"``, with observed and expected values."""
        return imputed_cells.bad_cells(self._value)

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance of each row, from `resid_pearson` and `leverage`."""
        return self._by_row(diagnostics.cooks_distance(self._value))

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's Huber weight, ``min(1, M·ŝ/|r|)``; 1 under least squares; 0 if set aside."""
        return self._by_row(diagnostics.robust_weights(self._value))

    def outliers(self, threshold: float = OUTLIER_SPREADS) -> pd.DataFrame:
        """List the rows whose residual exceeds `threshold` times `sigma`, and any set aside.

        Parameters
        ----------
        threshold : float
            At 3, about 0.3% of rows with Gaussian noise exceed it. Classes and counts have quantile
            residuals, which allow for any overdispersion.

        Returns
        -------
        pandas.DataFrame
            Those rows under their own labels, the most extreme first.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(res.outliers(threshold=2.5).index.tolist())
        [38, 94, 96, 46, 80]
        """
        return diagnostics.outliers(self._value, checks.positive_number("threshold", threshold))
