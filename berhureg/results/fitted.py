"""A fitted model: its coefficients and figures. Its other members are in this package's mixins."""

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
    concomitant scale, and RLM's `scale` is our `sigma`. Each access returns a fresh copy.

    Attributes
    ----------
    model : PenalizedHuber
        The model that was fitted.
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

    lam: float = shown("lam", "The penalty level.")
    lam2: float = shown("lam2", "The elastic net's ridge level; 0 under other penalties.")
    tau: float = shown("tau", "BerHu's concomitant parameter; NaN under other penalties.")
    criterion: str | None = shown("criterion", "What chose `lam`, if anything had to.")
    pilot: str | None = shown("pilot", "The fit that gave the adaptive weights, if there was one.")
    objective: float = shown("objective", "The loss plus the penalty, on the standardized columns.")
    duality_gap: float = shown("duality_gap", "A proven limit on the objective's relative excess.")
    converged: bool = shown("converged", "Whether the duality gap is at most 1e-6.")
    solver: str = shown("solver", "``'newton'`` or ``'cvxpy'``: the one that solved this fit.")
    cov_type: str = shown("options.covariance.kind", "The kind of covariance.")
    shrinkage: bool = shown("shrinkage", "Whether the covariance has the penalty's curvature.")
    use_t: bool = shown(
        "options.covariance.use_t", "Whether tests use t, not the normal distribution."
    )
    scale: float = shown("scale", "Huber's concomitant scale ŝ; else the residual variance.")
    scale_se: float = shown("scale_se", "The standard error of `scale`.")
    sigma: float = shown("sigma", "The noise's standard deviation, comparable between the losses.")
    alpha: float | None = shown("alpha", "The negative binomial's α, as given or as estimated.")
    alpha_se: float = shown("alpha_se", "The standard error of an estimated `alpha`.")
    nobs: float = shown("nobs", "The number of rows used, each counted by its frequency weight.")
    df_model: float = shown("df_model", "The degrees of freedom used, the constant aside.")
    df_resid: float = shown("df_resid", "The degrees of freedom left.")
    rsquared: float = shown("rsquared", "R², or its counterpart under another loss.")

    def _by_column(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._value.design.names.copy(), copy=True)

    @property
    def params(self) -> pd.Series:
        """All coefficients, in your units; exactly 0 where not selected."""
        return self._by_column(self._value.params)

    @property
    def selected(self) -> list[str]:
        """The columns with non-zero coefficients, the intercept aside."""
        return list(self._value.design.names[self._value.selected])

    @property
    def selected_terms(self) -> list[str]:
        """The terms, or the `groups`, that have a column in the model; the intercept aside."""
        return list(self._value.selected_terms)

    @property
    def bundles(self) -> list[list[str]]:
        """After `relax`, the sets of selected columns that the data cannot tell apart."""
        return [list(self._value.design.names[columns]) for columns in self._value.bundles]

    def tidy_bundles(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `tidy` for the sum of each bundle, in the units of its first column."""
        return hypotheses.bundle_totals(self._value, checks.significance(alpha))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Under the logistic loss, return the coefficients' exponentials, with intervals."""
        return hypotheses.ratio_table(self._value, "odds_ratio", checks.significance(alpha))

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Under a log link, return the coefficients' exponentials, with intervals."""
        return hypotheses.ratio_table(self._value, "rate_ratio", checks.significance(alpha))

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed factor's effects by level. The first factor's hold the intercept."""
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
        """The coefficients over their standard errors."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which take the selected columns as given."""
        return self._column("p_value")

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance, with zero rows and columns where not selected."""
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
        """The weights as used: 0 for an unpenalized column, infinite for one left out."""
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
        """Set the grouping bound of the paper's Theorem 1 beside what it bounds.

        For least squares with a BerHu penalty only: under Huber's loss the question is open.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of selected columns, the most correlated first. `difference` is
            ``|w_i·β_i - w_j·β_j|`` on the standardized columns, and is at most `bound`.
        """
        return grouping_table(self._value)

    def __repr__(self) -> str:
        from berhureg.report.summary import brief

        return brief(self._value)

    def _repr_html_(self) -> str:
        from berhureg.report.summary import fit_summary

        return fit_summary(self._value, 0.05, None, max_rows=50).as_html()
