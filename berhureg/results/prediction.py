"""Intervals for the mean response and for a new observation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from berhureg.design import NewRows
from berhureg.fit import checks
from berhureg.inference.diagnostics import held_out_quantile

if TYPE_CHECKING:
    from berhureg.results.fitted import PenalizedHuberResults


class PredictionResults:
    """Predictions with their uncertainty, from `PenalizedHuberResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The prediction for each row, and its standard error.
    """

    def __init__(self, results: PenalizedHuberResults, rows: NewRows, weights: np.ndarray) -> None:
        record = results._record
        self._results, self._weights = results, weights
        # `rows` has the model's columns in the design's order.
        columns = record.covariance.columns
        exog = rows.exog[:, np.argsort(np.argsort(columns))]
        moving = record.params[columns] != 0
        mean = exog[:, moving] @ record.params[columns][moving] + rows.offset
        error = np.linalg.norm(record.covariance.loadings(exog), axis=1)
        self.predicted_mean = pd.Series(mean, rows.index, name="mean")
        self.se_mean = pd.Series(
            np.where(np.isnan(mean), np.nan, error), rows.index, name="mean_se"
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the mean or, with `obs`, for a new observation.

        Parameters
        ----------
        obs : bool
            Under least squares a new observation's interval assumes Gaussian noise. Under
            Huber's loss it takes its width from the residuals' own quantile.
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            The limits, in columns 0 and 1.
        """
        alpha = checks.significance(alpha)
        critical = self._results._law.critical(alpha)
        half = (
            self._observation_width(alpha, critical) if obs else critical * self.se_mean.to_numpy()
        )
        return pd.DataFrame({0: self.predicted_mean - half, 1: self.predicted_mean + half})

    def _observation_width(self, alpha: float, critical: float) -> np.ndarray:
        results, variance = self._results, self.se_mean.to_numpy() ** 2
        if results.model.loss == "ls" or results.scale == 0:
            return critical * np.sqrt(variance + results.sigma**2 / self._weights)
        design, record = results.model._design, results._record
        size, enough = held_out_quantile(
            results._weighted_resid,
            results.leverage.to_numpy(),
            design.freq_weights,
            results.model.M * results.scale,
            record.df_used,
            alpha,
        )
        size = size if enough else max(size, critical * results.sigma)
        # The quantile already holds an average row's error of estimation.
        average = results.sigma**2 * record.df_used / results.nobs / self._weights
        return np.sqrt(size**2 / self._weights + critical**2 * np.maximum(variance - average, 0.0))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both kinds of interval, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            One row for each row predicted.
        """
        limits = np.hstack([self.conf_int(False, alpha), self.conf_int(True, alpha)])
        return pd.DataFrame(
            np.column_stack([self.predicted_mean, self.se_mean, limits]),
            self.predicted_mean.index,
            ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"],
        )

    def __repr__(self) -> str:
        return repr(self.summary_frame())
