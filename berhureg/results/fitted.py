"""A fitted model, and everything that an analyst can ask of it."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.errors import InputError, check_choice
from berhureg.execution import Progress
from berhureg.fit.value import Fit
from berhureg.fitting import steps
from berhureg.inference import diagnostics, filled_cells, hypotheses, intervals, resampling
from berhureg.inference.coded_rows import design_matrix
from berhureg.inference.double_selection import controls_table, double_selection
from berhureg.inference.fixed_effects import fixed_effects
from berhureg.inference.grouping import grouping_table
from berhureg.inference.hypotheses import Law
from berhureg.inference.likelihood import log_likelihood
from berhureg.inference.selective import METHODS, selective
from berhureg.inference.term_table import term_table
from berhureg.notes.collected import with_confounding_of
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.options import checks
from berhureg.options.fit_options import revised_covariance
from berhureg.options.folds import group_codes
from berhureg.report.ecosystem import refuse_anova, register_with_stargazer
from berhureg.results.base import Result, shown, wrap
from berhureg.results.bootstrap import BootstrapResults
from berhureg.results.path import RegularizationPath, regularization_path
from berhureg.results.plots import FitPlots
from berhureg.results.prediction import PredictionResults
from berhureg.results.selective import SelectiveResults

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class PenalizedHuberResults(FitPlots, Result[Fit], wraps=Fit):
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
    _layout = "fit_summary"

    @classmethod
    def _of(cls, value: Fit, model: Any = None) -> Self:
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
    use_t: bool = shown("options.covariance.use_t", "Whether tests use t, not the normal law.")
    scale: float = shown("scale", "Huber's concomitant scale ŝ; else the residual variance.")
    scale_se: float = shown("scale_se", "The standard error of `scale`.")
    sigma: float = shown("sigma", "The noise's standard deviation, comparable between the losses.")
    nobs: float = shown("nobs", "The number of rows used, each counted by its frequency weight.")
    df_model: float = shown("df_model", "The degrees of freedom used, the constant aside.")
    df_resid: float = shown("df_resid", "The degrees of freedom left.")
    rsquared: float = shown("rsquared", "R², or its counterpart under another loss.")

    def _by_column(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._value.design.names.copy(), copy=True)

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._value.design.row_labels.copy(), copy=True)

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
        """Under Poisson's loss, return the coefficients' exponentials, with intervals."""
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

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the degrees of freedom."""
        fit = self._value
        total = fit.n_counted - fit.has_constant
        return 1 - (1 - self.rsquared) * total / fit.df_counted if fit.df_counted else np.nan

    @property
    def llf(self) -> float:
        """The log-likelihood at `params`: of the law that the loss belongs to."""
        return log_likelihood(self._value)

    @property
    def aic(self) -> float:
        """``-2·llf + 2·k``, where ``k`` is `df_model` and the constant."""
        return -2 * self.llf + 2 * self._value.df_used

    @property
    def bic(self) -> float:
        """``-2·llf + log(nobs)·k``. The criterion that chose `lam` is in `path`."""
        return float(-2 * self.llf + np.log(self._value.n_counted) * self._value.df_used)

    @property
    def fvalue(self) -> float:
        """Wald's F that the selected columns add nothing to a constant or to absorbed effects."""
        return hypotheses.overall_test(self._value)[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. After a selection it is too small."""
        return hypotheses.overall_test(self._value)[2]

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
        """The residuals over their standard deviations under the model."""
        return self._by_row(diagnostics.standardized_residuals(self._value))

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        if not self._value.model.options.loss.is_quadratic:
            refuse_anova(
                sys._getframe(1),
                "divides sums of squares by `scale`, which is a variance only under least squares. "
                "Use the larger fit's wald_test_terms() or f_test().",
            )
        return float(self._value.weighted_resid**2 @ self._value.counts)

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
        """By row and variable, whether ``missing="impute"`` filled a hole."""
        return filled_cells.imputed(self._value)

    @property
    def bad_cells(self) -> pd.DataFrame:
        """What ``resistant="cells"`` found: each cell's row, variable, value and expected value."""
        return filled_cells.bad_cells(self._value)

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
        """
        return diagnostics.outliers(self._value, checks.positive_number("threshold", threshold))

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses on selected coefficients, one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Text such as ``"a = b"``, a matrix ``R`` with a column per coefficient for
            ``R @ params = 0``, or a pair ``(R, q)``.
        use_t : bool, optional
            Overrides the fit's choice between Student's t and the normal law.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._value, r_matrix, Law.of(self._value, use_t))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses on selected coefficients, jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            F or chi-squared. By default F if the fit uses Student's t.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.wald_test(self._value, r_matrix, Law.of(self._value, use_f))

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Return `wald_test` with the F law."""
        return self.wald_test(r_matrix, use_f=True)

    @checks.known_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term in the model, on its selected columns, taking the selection as given.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with its name.
        combine_terms : list of str, optional
            Each adds a joint test of the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row per test.
        """
        extra = checks.listed("extra_constraints", extra_constraints)
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in extra):
            raise InputError("extra_constraints must list pairs of a name and a hypothesis.")
        parts = checks.listed("combine_terms", combine_terms)
        combined = [checks.text("Each of combine_terms", part) for part in parts]
        return hypotheses.term_tests(self._value, skip_single, extra, combined)

    def term_table(self) -> pd.DataFrame:
        """Return a row for each term: whether it is in, its test, and how much it explains.

        Returns
        -------
        pandas.DataFrame
            `selected` and `df` describe the term's columns in the model. `sum_sq`, `F` and
            `p_value` are of type II: they take the term after all others that do not contain it.
            The test uses the fit's covariance, and takes the selection as given. `share` divides
            the variation of the fitted values among the terms, and adds up to 1. Among collinear
            columns, a term is tested on what it adds to the others. After `relax`, each bundle
            has a further row with its test and `sum_sq`, and its members have the shares.
        """
        return term_table(self._value)

    def design_matrix(self, data: Any = None) -> pd.DataFrame:
        """Code rows as the fit did, so that a product with `params` predicts.

        Any offset and any absorbed effects must be added to that product.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            New rows, with every variable of the model. By default, the rows of the fit.

        Returns
        -------
        pandas.DataFrame
            A column for each entry of `params`, in that order.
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
            Predict with the fit `at` this level, or at each of these.
        which : {"mean", "linear"}
            The response's mean or quantile, or the linear predictor. Under the logistic loss
            those are the event's probability and its log-odds.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        pandas.Series
            One value for each row, NaN where a selected column is missing and not imputed. With
            several levels, a DataFrame with a column for each.
        """
        data = _new_data(data, exog)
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
        return pd.Series(self._value.loss.mean(linear.to_numpy()), linear.index)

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
        """
        return PredictionResults(self, _new_data(data, exog), weights, offset, exposure)

    def at(self, lam: float) -> PenalizedHuberResults:
        """Return the fit at another penalty level, solved exactly, with the same pilot and `lam2`.

        Parameters
        ----------
        lam : float
            It need not lie on the grid. A relaxed result is relaxed again at the new level.

        Returns
        -------
        PenalizedHuberResults
        """
        level = 0.0 if not np.iterable(lam) and lam == 0 else checks.positive_number("lam", lam)
        return self._of(steps.at_level(self._value, level))

    def relax(self) -> PenalizedHuberResults:
        """Choose the columns again, now that they need not be shrunk to be chosen.

        Columns are added and dropped while the model's posterior probability rises. Near-duplicates
        that the data cannot tell apart form a bundle, and a power or an interaction brings its
        lower terms. Only weak effects are shrunk. Clusters and serial correlation count as they do
        in the covariance.

        Returns
        -------
        PenalizedHuberResults
            With `bundles`. Its `lam` and `path` are those of this first stage.
        """
        return self._of(steps.relax(self._value), self.model)

    @checks.known_keywords
    def refit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> PenalizedHuberResults:
        """Fit the selected columns again, without a penalty.

        The loss, the rows and the constraints stay. Columns that were dropped stay at 0.

        Parameters
        ----------
        cov_type, cov_kwds, use_t : optional
            As for `PenalizedHuber.fit`. By default, those of this fit.

        Returns
        -------
        PenalizedHuberResults
        """
        fit = self._value
        changes = (cov_type, cov_kwds, use_t)
        covariance = revised_covariance(fit.design, fit.loss, fit.options.covariance, *changes)
        return self._of(with_confounding_of(fit, steps.refit(fit, covariance)))

    @checks.known_keywords
    def double_selection(
        self,
        treatment: Any,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> PenalizedHuberResults:
        """Estimate a treatment's effect, with controls chosen for both it and the response.

        All the other terms are candidates, whatever this fit selected, and `unpenalized` ones stay
        in. The treatment's p-value and interval allow for the selection. The controls' do not.

        Parameters
        ----------
        treatment : name or list of names
            Terms of the model: numeric, binary or factors.
        cov_type, cov_kwds, use_t : optional
            As for `PenalizedHuber.fit`. By default, those of this fit.

        Returns
        -------
        PenalizedHuberResults
            The fit of the treatment and its `controls` without a penalty.
        """
        fit = self._value
        changes = (cov_type, cov_kwds, use_t)
        covariance = revised_covariance(fit.design, fit.loss, fit.options.covariance, *changes)
        return self._of(double_selection(fit, treatment, covariance))

    @property
    def controls(self) -> pd.DataFrame:
        """After `double_selection`, whether each control was chosen for each side; else empty."""
        return controls_table(self._value)

    @checks.known_keywords
    def bootstrap(
        self,
        n: int = 500,
        *,
        seed: int = 0,
        groups: ArrayLike | str | None = None,
        n_jobs: int | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> BootstrapResults:
        """Repeat the whole procedure, pilot and tuning included, on resampled data.

        Parameters
        ----------
        n : int
            The number of resamples.
        seed : int
            Decides the resamples.
        groups : array_like or column name, optional
            A label per row, to resample whole clusters. By default those of
            ``cov_type="cluster"``, if the fit used it; else single rows.
        n_jobs, progress
            As for `PenalizedHuber.fit`. The result does not depend on them.

        Returns
        -------
        BootstrapResults
        """
        n = checks.whole_number("n", n, 2)
        seed = checks.whole_number("seed", seed, 0)
        checks.execution_options(n_jobs, progress)
        fit = self._value
        codes = self._value.options.covariance.groups
        codes = codes if groups is None else group_codes(fit.design, groups, "groups")
        with Progress(progress, "Bootstrap", "resample") as bar:
            return BootstrapResults._of(resampling.bootstrap(fit, n, seed, codes, n_jobs, bar))

    @checks.known_keywords
    def selective(
        self,
        method: str = "auto",
        *,
        n_splits: int = 25,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> SelectiveResults:
        """Return p-values and intervals that allow for the selection.

        The target is each selected column's coefficient in the model with every column. The whole
        procedure is repeated, with its pilot, its tuning and any `relax`.

        Parameters
        ----------
        method : {"auto", "conditional", "split"}
            ``"conditional"`` finds the responses that would have selected each column, and needs
            the model with every column to be identified. Where it is not, ``"auto"`` takes
            ``"split"``, which selects on one half of the rows and tests on the other.
        n_splits, seed : int
            The number of splits, and what decides them.
        n_jobs, progress
            As for `PenalizedHuber.fit`. The result does not depend on them.

        Returns
        -------
        SelectiveResults
        """
        method = check_choice("method", method, METHODS)
        splits = checks.whole_number("n_splits", n_splits, 1), checks.whole_number("seed", seed)
        checks.execution_options(n_jobs, progress)
        with Progress(progress, "Selective inference", "step") as bar:
            return SelectiveResults._of(selective(self._value, method, *splits, n_jobs, bar))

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


def _new_data(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise InputError("`exog` is another name for `data`. Give only one of them.")
    return exog if data is None else data
