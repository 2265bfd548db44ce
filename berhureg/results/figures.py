"""Measures of goodness of fit."""

from __future__ import annotations

import numpy as np
from scipy import special

from berhureg.families.weighting import Weighting
from berhureg.fit.value import Fit
from berhureg.inference import goodness
from berhureg.options import checks


class FitFigures:
    """Measures of goodness of fit, as members of `berhureg.PenalizedHuberResults`."""

    _value: Fit

    @property
    def _n_parameters(self) -> float:
        return self._value.df_used + self._value.estimates_alpha

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the degrees of freedom."""
        fit = self._value
        total = fit.n_counted - fit.has_constant
        return 1 - (1 - fit.rsquared) * total / fit.df_counted if fit.df_counted else np.nan

    @property
    def llf(self) -> float:
        """The log-likelihood at `params`, under the distribution that goes with the loss."""
        return self._value.observed.log_likelihood

    @property
    def aic(self) -> float:
        """The AIC, ``-2·llf + 2·k``; ``k`` counts `df_model`, the constant and a fitted `alpha`."""
        return -2 * self.llf + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """The BIC, ``-2·llf + log(nobs)·k``. The criterion that chose `lam` is in `path`."""
        return float(-2 * self.llf + np.log(self._value.n_counted) * self._n_parameters)

    @property
    def rsquared_within(self) -> float:
        """`rsquared` relative to a model of the absorbed effects alone; NaN if there are none."""
        return goodness.within_r_squared(self._value)

    @property
    def llnull(self) -> float:
        """The log-likelihood of the null model, which has only a constant and any offset."""
        return goodness.null_model(self._value).log_likelihood

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic against a constant, ``2·(llf - llnull)``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`. It is too small after selection, and NaN under relative weights."""
        df = self._value.df_model * (self._value.weighting is not Weighting.RELATIVE)
        return float(special.chdtrc(df, max(self.llr, 0.0))) if df else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf/llnull`` for classes and counts; `rsquared` for other responses."""
        pseudo = goodness.mcfadden(self._value)
        return self._value.rsquared if pseudo is None else pseudo

    @property
    def deviance(self) -> float:
        """The deviance, at a dispersion of 1. Huber's loss and the check loss have none."""
        return goodness.deviance(self._value.observed)

    @property
    def null_deviance(self) -> float:
        """The deviance of the null model, which has only a constant and any offset."""
        return goodness.deviance(goodness.null_model(self._value, same_alpha=True))

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals, at a dispersion of 1."""
        return goodness.pearson_statistic(self._value)

    @checks.known_keywords
    def pred_table(self, threshold: float = 0.5) -> np.ndarray:
        """Return the confusion matrix of a logistic regression.

        Parameters
        ----------
        threshold : float
            The event is predicted where its fitted probability is above this.

        Returns
        -------
        numpy.ndarray
            Entry ``[i, j]`` counts the rows or trials of class ``i`` that are predicted as ``j``.

        Examples
        --------
        >>> import berhureg
        >>> from statsmodels.datasets import anes96
        >>> data = anes96.load_pandas().data
        >>> res = berhureg.logit("vote ~ PID + selfLR", data).fit()
        >>> print(res.pred_table().tolist())
        [[495.0, 56.0], [33.0, 360.0]]
        """
        return self._value.observed.classified(checks.probability("threshold", threshold))
