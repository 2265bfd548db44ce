"""A fitted model: its coefficients and statistics. Its other members come from the mixins."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from berhureg.fit.value import Fit
from berhureg.inference import hypotheses
from berhureg.inference.fixed_effects import fixed_effects
from berhureg.inference.grouping import grouping_table
from berhureg.options import checks
from berhureg.report.ecosystem import register_with_stargazer
from berhureg.results.base import Result, shown, wrap
from berhureg.results.figures import FitFigures
from berhureg.results.hypotheses import FitTests
from berhureg.results.new_rows import FitPredictions
from berhureg.results.path import RegularizationPath, regularization_path
from berhureg.results.plots import FitPlots
from berhureg.results.refits import Refits
from berhureg.results.rows import FitRows


class PenalizedHuberResults(
    FitTests, FitFigures, FitRows, FitPredictions, Refits, FitPlots, Result[Fit], wraps=Fit
):
    """The result of `PenalizedHuber.fit`.

    A name that statsmodels also has means the same, except that under Huber's loss `scale` is the
    concomitant scale, and RLM's `scale` is `sigma` here. Each access returns a fresh copy.

    Attributes
    ----------
    model : PenalizedHuber
        The model that was fitted.

    Examples
    --------
    >>> import berhureg
    >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
    >>> print(res.selected)
    ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45']
    >>> print(f"{res.params['lcavol']:.2f} ({res.bse['lcavol']:.2f})")
    0.53 (0.08)
    """

    model: Any
    _table = hypotheses.coefficient_table
    _layout = "summary:fit_summary"

    _without_rows: ClassVar[Any]
    """The subclass for a fit whose rows stayed in a Dask frame."""

    @classmethod
    def _of(cls, value: Fit, model: Any = None) -> Self:
        if value.totals is not None and not issubclass(cls, cls._without_rows):
            return cls._without_rows._of(value, model)
        results = super()._of(value)
        results.model = model or wrap(value.model)
        register_with_stargazer(PenalizedHuberResults)
        return results

    lam: float = shown("lam", "The penalty parameter λ.")
    lam2: float = shown("lam2", "The elastic net's ridge parameter; 0 under other penalties.")
    tau: float = shown("tau", "BerHu's concomitant parameter; NaN under other penalties.")
    criterion: str | None = shown("criterion", "The criterion that chose `lam`, if any.")
    pilot: str | None = shown("pilot", "The fit that gave the adaptive weights, if there was one.")
    objective: float = shown("objective", "The loss plus the penalty, on the standardized columns.")
    duality_gap: float = shown("duality_gap", "A bound on the objective's relative suboptimality.")
    converged: bool = shown("converged", "Whether the duality gap is at most 1e-6.")
    solver: str = shown("solver", "``'newton'`` or ``'cvxpy'``: the one that solved this fit.")
    cov_type: str = shown("options.covariance.kind", "The kind of covariance.")
    shrinkage: bool = shown("shrinkage", "Whether the covariance has the penalty's curvature.")
    use_t: bool = shown(
        "options.covariance.use_t", "Whether tests use t, not the normal distribution."
    )
    scale: float = shown(
        "scale", "Huber's concomitant scale ŝ, or the residual variance or dispersion."
    )
    scale_se: float = shown("scale_se", "The standard error of `scale`.")
    sigma: float = shown("sigma", "The noise's standard deviation, comparable between the losses.")
    alpha: float | None = shown("alpha", "The negative binomial's α, as given or as estimated.")
    alpha_se: float = shown("alpha_se", "The standard error of an estimated `alpha`.")
    nobs: float = shown("nobs", "The number of rows used, each counted by its frequency weight.")
    df_model: float = shown("df_model", "The model's degrees of freedom, excluding the constant.")
    df_resid: float = shown("df_resid", "The residual degrees of freedom.")
    rsquared: float = shown("rsquared", "R², or its counterpart under another loss.")

    def _by_column(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._value.design.names.copy(), copy=True)

    @property
    def params(self) -> pd.Series:
        """All coefficients, in the original units of the data; exactly 0 where not selected."""
        return self._by_column(self._value.params)

    @property
    def selected(self) -> list[str]:
        """The columns with non-zero coefficients, excluding the intercept."""
        return list(self._value.design.names[self._value.selected])

    @property
    def selected_terms(self) -> list[str]:
        """The terms, or the `groups`, that have a column in the model, excluding the intercept."""
        return list(self._value.selected_terms)

    @property
    def bundles(self) -> list[list[str]]:
        """After `relax`, the sets of selected columns that the data cannot tell apart."""
        return [list(self._value.design.names[columns]) for columns in self._value.bundles]

    def tidy_bundles(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of `tidy` for the total effect of each bundle.

        A bundle is a set of nearly collinear columns that `relax` could not tell apart.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each bundle: the sum of its effects, in the units of its first column.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> data["twin"] = data["lcavol"] + 0.001 * data["age"]
        >>> res = berhureg.rlm("lpsa ~ lcavol + twin + lweight", data).fit().relax()
        >>> print(res.bundles)
        [['lcavol', 'twin']]
        >>> print(res.tidy_bundles()["coef"].round(2).tolist())
        [0.59]
        """
        return hypotheses.bundle_totals(self._value, checks.significance(alpha))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the odds ratios of a logistic regression.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The exponentials of the coefficients, with confidence intervals and p-values.

        Examples
        --------
        >>> import berhureg
        >>> from statsmodels.datasets import anes96
        >>> data = anes96.load_pandas().data
        >>> res = berhureg.logit("vote ~ PID + selfLR", data).fit()
        >>> print(res.odds_ratios()["odds_ratio"].round(2).to_dict())
        {'Intercept': 0.0, 'PID': 2.9, 'selfLR': 1.79}
        """
        return hypotheses.ratio_table(self._value, "odds_ratio", checks.significance(alpha))

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the rate ratios of a model with a log link.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The exponentials of the coefficients, with confidence intervals and p-values.

        Examples
        --------
        >>> import berhureg
        >>> from statsmodels.datasets import anes96
        >>> data = anes96.load_pandas().data
        >>> res = berhureg.poisson("TVnews ~ age", data, penalty="none").fit()
        >>> print(res.rate_ratios()["rate_ratio"].round(2).to_dict())
        {'Intercept': 1.62, 'age': 1.02}
        """
        return hypotheses.ratio_table(self._value, "rate_ratio", checks.significance(alpha))

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed factor's effects by level. The first factor's include the intercept."""
        return fixed_effects(self._value)

    @property
    def large_group(self) -> list[str]:
        """The selected columns that BerHu penalizes quadratically."""
        return list(self._value.design.names[self._value.large])

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where not selected or not estimable."""
        return self._by_column(self._value.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients divided by their standard errors."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which take the selected columns as given."""
        return self._column("p_value")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Returns
        -------
        pandas.DataFrame
            The rows and columns of coefficients that were not selected are 0.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(f"{res.cov_params().loc['lcavol', 'lcavol']:.3f}")
        0.006
        """
        covariance = self._value.covariance
        names = self._value.design.names
        loadings = covariance.coefficient_loadings()
        matrix = np.zeros((len(names),) * 2)
        matrix[np.ix_(covariance.columns, covariance.columns)] = covariance.products(
            loadings, loadings
        )
        return pd.DataFrame(matrix, names.copy(), names.copy())

    @property
    def penalty_weights(self) -> pd.Series:
        """The penalty weights: 0 for an unpenalized column, infinite for one left out."""
        return self._by_column(self._value.penalty_weights)[self._value.design.slopes]

    @property
    def notes(self) -> list[str]:
        """What was unusual about this fit, as the summary prints it."""
        return list(self._value.notes)

    @property
    def path(self) -> RegularizationPath:
        """The fits along the grid of λ."""
        return regularization_path(self._value)

    def grouping(self) -> pd.DataFrame:
        """Compare the differences between coefficients with the BerHu paper's grouping bound.

        The bound is the paper's Theorem 1. It needs least squares with a BerHu penalty, as no such
        bound has been proved for Huber's loss.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of selected columns, the most correlated first. `difference` is
            ``|w_i·β_i - w_j·β_j|`` on the standardized columns, and is at most `bound`.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.ols("lpsa ~ .", data).fit(solver="newton")
        >>> table = res.grouping()
        >>> print((table["difference"] <= table["bound"]).all())
        True
        """
        return grouping_table(self._value)

    def __repr__(self) -> str:
        from berhureg.report.summary import brief

        return brief(self._value)

    def _repr_html_(self) -> str:
        from berhureg.report.summary import fit_summary

        return fit_summary(self._value, 0.05, None, max_rows=50).as_html()
