"""Intervals for the mean response and for a new observation."""

from __future__ import annotations

from typing import Any

import pandas as pd

from berhureg.errors import InputError
from berhureg.inference.hypotheses import Law
from berhureg.inference.intervals import observation_width, predict_with_error
from berhureg.options import checks
from berhureg.results.base import Saveable


class PredictionResults:
    """Predictions with their uncertainty, from `PenalizedHuberResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The prediction for each row, and its standard error.
    """

    def __init__(
        self, results: Saveable, data: Any, weights: Any, offset: Any, exposure: Any = None
    ) -> None:
        # A pickle holds these attributes by name.
        self._results = results
        fit = results._value
        self.predicted_mean, self.se_mean = linear = predict_with_error(fit, data, offset, exposure)
        if not fit.loss.is_location:
            self._linear = linear
            predictor = linear[0].to_numpy()
            self.predicted_mean = pd.Series(fit.loss.mean(predictor), linear[0].index, name="mean")
            # Under a canonical link, the mean's slope is the loss's curvature.
            self.se_mean = linear[1] * fit.loss.curvature(0 * predictor, predictor, 1.0)
        weights = fit.model.design.weights if weights is None and data is None else weights
        self._weights = checks.non_negative_array("weights", 1.0 if weights is None else weights)
        if len(self._weights) not in (1, len(self.se_mean)) or not self._weights.all():
            raise InputError(f"weights must be positive: one number, or {len(self.se_mean)}.")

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
        fit = self._results._value
        errors = self.se_mean.to_numpy()
        alpha = checks.significance(alpha)
        if obs:
            half = observation_width(fit, errors, self._weights, alpha)
        elif fit.loss.is_location:
            half = Law.of(fit).critical(alpha) * errors
        else:
            predictor, half = self._linear[0], Law.of(fit).critical(alpha) * self._linear[1]
            return pd.DataFrame({0: predictor - half, 1: predictor + half}).apply(fit.loss.mean)
        return pd.DataFrame({0: self.predicted_mean - half, 1: self.predicted_mean + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both kinds of interval, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            One row for each row predicted. Only least squares and Huber's loss have intervals for
            new observations.
        """
        frame = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(False, alpha).to_numpy()
        if self._results._value.loss.is_additive:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(True, alpha).to_numpy()
        return frame

    def __repr__(self) -> str:
        return repr(self.summary_frame())
