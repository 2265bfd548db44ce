"""Predictions from a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.errors import InputError, check_choice
from berhureg.fit.value import Fit
from berhureg.inference import intervals
from berhureg.inference.coded_rows import design_matrix
from berhureg.inference.marginal_effects import METHODS, PLACES, Request, marginal_effects
from berhureg.options import checks
from berhureg.results.base import Saveable
from berhureg.results.marginal_effects import MarginalEffectsResults
from berhureg.results.prediction import PredictionResults


class FitPredictions(Saveable[Fit]):
    """Predictions from a fit, as members of `berhureg.PenalizedHuberResults`."""

    at: Callable[..., Any]

    def design_matrix(self, data: Any = None) -> pd.DataFrame:
        """Return the design matrix, whose product with `params` is the linear predictor.

        Any offset and any absorbed effects must be added to that product.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            New rows, with every variable of the model. By default, the rows of the fit.

        Returns
        -------
        pandas.DataFrame
            A column for each entry of `params`, in that order.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.rlm("lpsa ~ .", data).fit()
        >>> print((res.design_matrix(data.head(2)) @ res.params).round(2).tolist())
        [0.81, 0.79]
        """
        return design_matrix(self._value, data)

    @checks.known_keywords
    def predict(
        self,
        data: Any = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        lam: ArrayLike | None = None,
        which: str = "mean",
        exog: Any = None,
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            New rows, laid out as the model's were. Only the selected columns are needed. By
            default, the rows of the fit.
        offset, exposure : array_like, optional
            Those of the new rows, if the model's were given as arrays.
        lam : float or sequence, optional
            Predict from the fit at this value of λ, or at each of these values. See `at`.
        which : {"mean", "linear"}
            The response's mean or quantile, or the linear predictor. Under the logistic loss
            those are the event's probability and its log-odds.
        exog : DataFrame or array_like, optional
            statsmodels' name for `data`.

        Returns
        -------
        pandas.Series
            One value for each row, NaN where a selected column is missing and not imputed. With
            several values of `lam`, a DataFrame with a column for each.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.rlm("lpsa ~ .", data).fit()
        >>> print(res.predict(data.head(2)).round(2).tolist())
        [0.81, 0.79]
        """
        data = new_data(data, exog)
        if lam is not None:
            lams = checks.non_negative_array("lam", lam)
            if not lams.size:
                raise InputError("lam is empty. Give at least one value, or leave it out.")
            columns = [
                self.at(level).predict(data, offset=offset, exposure=exposure, which=which)
                for level in lams
            ]
            return pd.concat(columns, axis=1, keys=lams) if np.ndim(lam) else columns[0]
        linear = intervals.predict(self._value, data, offset, exposure)
        if check_choice("which", which, ("mean", "linear")) == "linear":
            return linear
        return pd.Series(self._value.family.mean(linear.to_numpy()), linear.index)

    @checks.known_keywords
    def get_prediction(
        self,
        data: Any = None,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        exog: Any = None,
    ) -> PredictionResults:
        """Predict with intervals, which the result's ``summary_frame()`` gives.

        Parameters
        ----------
        data, offset, exposure, exog
            As for `predict`.
        weights : float or array_like, optional
            The rows' precision weights, for the intervals of new observations. By default 1 for
            new rows, and the model's own for the rows of the fit.

        Returns
        -------
        PredictionResults
            The predictions, with their standard errors and intervals.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.rlm("lpsa ~ .", data).fit()
        >>> prediction = res.get_prediction(data.head(2))
        >>> print(prediction.predicted_mean.round(2).tolist())
        [0.81, 0.79]
        """
        return PredictionResults(self, new_data(data, exog), weights, offset, exposure)

    @checks.known_keywords
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool | None = None,
        count: bool = False,
        *,
        data: Any = None,
    ) -> MarginalEffectsResults:
        """Return the marginal effect of each selected variable on the mean response.

        An effect runs through every term that the variable enters: its powers, splines and
        interactions. A factor has an effect for each level, against its reference level.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average each row's own effect; or take the effect where the numeric variables are at
            that value, and each factor's levels at their shares.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or one of the two semi-elasticities.
        atexog : dict, optional
            Values at which to hold variables, by name.
        dummy : bool, optional
            Whether a numeric variable of 0 and 1 gets the change from 0 to 1, as a factor does by
            default. False gives factors a derivative too, which is statsmodels' default.
        count : bool
            Whether a count variable gets half the change from ``x - 1`` to ``x + 1``.
        data : DataFrame, optional
            The data of the fit. A loaded result needs it for factors and transforms.

        Returns
        -------
        MarginalEffectsResults
            With `summary` and `summary_frame`. Standard errors are by the delta method.

        Examples
        --------
        >>> import berhureg
        >>> from statsmodels.datasets import anes96
        >>> data = anes96.load_pandas().data
        >>> res = berhureg.logit("vote ~ PID + selfLR", data).fit()
        >>> effects = res.get_margeff()
        >>> print(effects.params.round(2).to_dict())
        {'PID': 0.08, 'selfLR': 0.05}
        """
        if atexog is not None and not isinstance(atexog, Mapping):
            raise InputError(f"atexog must be a dict such as {{'age': 40}}, not {atexog!r}.")
        request = Request(
            check_choice("at", at, PLACES),
            check_choice("method", method, METHODS),
            atexog or {},
            checks.optional(checks.flag)("dummy", dummy),
            checks.flag("count", count),
        )
        return MarginalEffectsResults._of(marginal_effects(self._value, request, data))


def new_data(data: Any, exog: Any) -> Any:
    """Return the new rows, under whichever of their two names they were given."""
    if data is not None and exog is not None:
        raise InputError("`exog` is another name for `data`. Give only one of them.")
    return exog if data is None else data
