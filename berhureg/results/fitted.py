"""A fitted model, and everything that an analyst can ask of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.design import NewRows
from berhureg.errors import InputError
from berhureg.execution import Progress, single_threaded
from berhureg.fit import checks
from berhureg.fit.covariance import Covariance
from berhureg.fit.fit_options import FitOptions, group_codes, resolve_covariance
from berhureg.fit.sandwich import CovarianceOptions
from berhureg.fit.steps import fit_record, sample_of
from berhureg.fit.value import Record
from berhureg.inference import hypotheses
from berhureg.inference.grouping import grouping_table
from berhureg.inference.resampling import Resampler
from berhureg.report.ecosystem import register_with_stargazer
from berhureg.results.base import Saveable, as_plain
from berhureg.results.bootstrap import BootstrapResults
from berhureg.results.members import ResultMembers
from berhureg.results.prediction import PredictionResults
from berhureg.tuning.inputs import Sample, Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults

    from berhureg.model import PenalizedHuber


class PenalizedHuberResults(ResultMembers, Saveable):
    """The result of `PenalizedHuber.fit`.

    A name that statsmodels also has means the same, except that under Huber's loss `scale` is the
    concomitant scale, and RLM's `scale` is our `sigma`.
    """

    _kind = "results"

    def __init__(self, model: PenalizedHuber, options: FitOptions, record: Record) -> None:
        self.model, self._options, self._record = model, options, record
        register_with_stargazer(PenalizedHuberResults)

    @property
    def _sample(self) -> Sample:
        return sample_of(self.model._design)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Return the report, with intervals at level ``1 - alpha``.

        It is a statsmodels ``Summary``: print it, or export it with ``as_html``, ``as_latex``
        or ``as_csv``.
        """
        from berhureg.report.summary import fit_summary

        return fit_summary(self, checks.significance(alpha), title)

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
        law = self._law if use_t is None else self._law._replace(use_t=use_t)
        return hypotheses.t_test(self._record, self.model.exog_names, r_matrix, law)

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
        law = self._law if use_f is None else self._law._replace(use_t=use_f)
        return hypotheses.wald_test(self._record, self.model.exog_names, r_matrix, law)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Return `wald_test` with the F law."""
        return self.wald_test(r_matrix, use_f=True)

    def _rows(self, data: Any, needed: np.ndarray, offset: ArrayLike | None) -> NewRows:
        design = self.model._design
        if data is not None:
            return design.new_rows(data, needed, offset)
        if offset is not None:
            raise InputError("`offset` goes with new data; the fitted rows have their own.")
        own = np.zeros(len(design.endog)) if design.offset is None else design.offset
        return NewRows(design.exog[:, needed], own, design.row_labels)

    @checks.known_keywords
    def predict(self, data: Any = None, *, offset: ArrayLike | None = None) -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            New rows, laid out as the model's were. Only the selected columns are needed. By
            default, the rows of the fit.
        offset : array_like, optional
            The new rows' offset, if the model's was given as an array.

        Returns
        -------
        pandas.Series
            One value for each row, NaN where a selected column is missing.
        """
        params = self._record.params
        rows = self._rows(data, params != 0, offset)
        return pd.Series(rows.exog @ params[params != 0] + rows.offset, rows.index)

    @checks.known_keywords
    def get_prediction(
        self, data: Any = None, *, weights: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> PredictionResults:
        """Predict with intervals, which the result's ``summary_frame()`` gives.

        Parameters
        ----------
        data, offset
            As for `predict`.
        weights : float or array_like, optional
            The rows' precision weights, for the intervals of new observations. By default 1 for
            new rows, and the model's own for the rows of the fit.

        Returns
        -------
        PredictionResults
        """
        needed = np.isin(np.arange(len(self._record.params)), self._record.covariance.columns)
        rows = self._rows(data, needed, offset)
        if weights is None and data is None:
            weights = self.model._design.weights
        precision = checks.non_negative_array("weights", 1.0 if weights is None else weights)
        if len(precision) not in (1, len(rows.index)) or not precision.all():
            raise InputError(f"weights must be positive: one number, or {len(rows.index)}.")
        return PredictionResults(self, rows, precision)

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
        design, covariance = self.model._design, self._options.covariance
        given = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t, "shrinkage": None}
        if cov_type is not None or cov_kwds is not None:
            given["cov_type"] = cov_type or covariance.kind
            covariance = resolve_covariance(design, given)
        elif use_t is not None:
            covariance = replace(covariance, use_t=checks.flag("use_t", use_t))
        weights = np.full(len(self._record.params), np.inf)
        weights[self._record.covariance.columns] = 0.0
        plain = replace(self.model._options, penalty="none", pilot=None, weights=weights)
        tuning = replace(self._options.tuning, lams=np.zeros(1), lam2s=np.zeros(1), criterion=None)
        options = FitOptions(tuning, replace(covariance, shrinkage=None))
        with single_threaded():
            record = fit_record(design, plain, options, None, Progress())
        return PenalizedHuberResults(self.model._assemble(design, plain), options, record)

    @checks.known_keywords
    def bootstrap(
        self,
        n: int = 500,
        *,
        seed: int = 0,
        groups: ArrayLike | None = None,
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
        groups : array_like, optional
            A label per row, to resample whole clusters. By default those of
            ``cov_type="cluster"``, if the fit used it; else single rows.
        n_jobs, progress
            As for `PenalizedHuber.fit`. The result does not depend on them.

        Returns
        -------
        BootstrapResults
        """
        n, seed = checks.whole_number("n", n, 2), checks.whole_number("seed", seed, 0)
        checks.execution_options(n_jobs, progress)
        design, tuning = self.model._design, self._options.tuning
        codes = self._options.covariance.groups
        codes = codes if groups is None else group_codes(design, groups, "groups")
        if tuning.solver == "auto":
            tuning = replace(tuning, solver="newton")  # so many fits are no small job
        resampler = Resampler(self._sample, self.model._options.estimator(), tuning, codes, seed)
        with Progress(progress, "Bootstrap", "resample") as bar:
            draws, failures = resampler.run(n, n_jobs, bar)
        frame = pd.DataFrame(np.array(list(draws.values())), list(draws), self._names.copy())
        n_clusters = None if codes is None else int(codes.max()) + 1
        return BootstrapResults(self.params, frame, failures, self._intercept_name, n_clusters)

    def grouping(self) -> pd.DataFrame:
        """Set the grouping bound of the paper's Theorem 1 beside what it bounds.

        For least squares with a BerHu penalty only: under Huber's loss the question is open.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of selected columns, the most correlated first. `difference` is
            ``|w_i·β_i - w_j·β_j|`` on the standardized columns, and is at most `bound`.
        """
        return grouping_table(self._sample, self._names, self.model._options, self._record)

    def plot_path(self, ax: Axes | None = None, *, max_labels: int = 20) -> Figure:
        """Draw the coefficients against λ, naming up to `max_labels` of the selected ones."""
        from berhureg.report.plots import plot_path

        return plot_path(self, ax, max_labels)

    def plot_criterion(self, ax: Axes | None = None) -> Figure:
        """Draw the criterion against λ, with error bars under cross-validation."""
        from berhureg.report.plots import plot_criterion

        return plot_criterion(self, ax)

    def plot_coefficients(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        max_terms: int = 30,
        standardized: bool = False,
    ) -> Figure:
        """Draw up to `max_terms` selected coefficients with intervals at level ``1 - alpha``.

        With `standardized`, each is multiplied by its column's standard deviation.
        """
        from berhureg.report.plots import plot_coefficients

        return plot_coefficients(self, ax, alpha, max_terms, standardized)

    def plot_diagnostics(self, *, max_labels: int = 5) -> Figure:
        """Draw the four residual plots of R's ``plot(lm)``, naming up to `max_labels` outliers."""
        from berhureg.report.diagnostic_plots import plot_diagnostics

        return plot_diagnostics(self, max_labels)

    def _to_state(self, portable: bool) -> dict[str, Any]:
        own = {"fit": as_plain(self._options), "record": as_plain(self._record)}
        return {**self.model._to_state(portable), **own}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PenalizedHuberResults:
        fit, record = state["fit"], state["record"]
        return cls(
            Saveable._kinds["model"]._from_state(state),
            FitOptions(Tuning(**fit["tuning"]), CovarianceOptions(**fit["covariance"])),
            Record(**{**record, "covariance": Covariance(**record["covariance"])}),
        )

    def __repr__(self) -> str:
        from berhureg.report.summary import brief

        return brief(self)

    def _repr_html_(self) -> str:
        from berhureg.report.summary import fit_summary

        return fit_summary(self, 0.05, None, max_rows=50).as_html()
