"""Intervals for the mean response and for a new observation."""

from __future__ import annotations

from typing import Any

import pandas as pd

from berhureg.errors import InputError
from berhureg.inference.hypotheses import Distribution
from berhureg.inference.intervals import observation_width, predict_with_error
from berhureg.options import checks
from berhureg.results.base import Saveable


class PredictionResults:
    """Predictions with their uncertainty, from `PenalizedHuberResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The prediction for each row, and its standard error.

    Examples
    --------
    >>> import berhureg
    >>> data = berhureg.datasets.load_prostate()
    >>> res = berhureg.rlm("lpsa ~ .", data).fit()
    >>> prediction = res.get_prediction(data.head(2))
    >>> print(prediction.predicted_mean.round(2).tolist())
    [0.81, 0.79]
    """

    def __init__(
        self, results: Saveable, data: Any, weights: Any, offset: Any, exposure: Any = None
    ) -> None:
        # A pickle holds these attributes by name.
        self._results = results
        fit = results._value
        self._linear = predictor, error = predict_with_error(fit, data, offset, exposure)
        eta = predictor.to_numpy(copy=True)
        self.predicted_mean = pd.Series(fit.family.mean(eta), predictor.index, name="mean")
        self.se_mean = error * fit.family.slope(eta)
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
            Huber's loss it takes its width from a quantile of the residuals.
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The limits, in columns 0 and 1.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.rlm("lpsa ~ .", data).fit()
        >>> prediction = res.get_prediction(data.head(2))
        >>> print(prediction.conf_int(obs=True).iloc[0].round(1).tolist())
        [-0.8, 2.4]
        """
        fit = self._results._value
        alpha = checks.significance(alpha)
        # Earlier releases' pickles lack this where the link is the identity.
        predictor, error = getattr(self, "_linear", (self.predicted_mean, self.se_mean))
        half = Distribution.of(fit).critical(alpha) * error.to_numpy()
        if obs:
            half = observation_width(fit, error.to_numpy(), self._weights, alpha)
        limits = [fit.family.mean(predictor.to_numpy() + sign * half) for sign in (-1, 1)]
        return pd.DataFrame(dict(enumerate(limits)), predictor.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both kinds of interval, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            One row for each row predicted. Only least squares and Huber's loss have intervals for
            new observations.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.rlm("lpsa ~ .", data).fit()
        >>> prediction = res.get_prediction(data.head(2))
        >>> print(list(prediction.summary_frame()))
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
        """
        frame = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        for kind in self._results._value.family.display.intervals:
            limits = self.conf_int(kind == "obs", alpha)
            frame[[f"{kind}_ci_lower", f"{kind}_ci_upper"]] = limits.to_numpy()
        return frame

    def __repr__(self) -> str:
        return repr(self.summary_frame())
