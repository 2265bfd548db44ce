"""What the bootstrap found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from berhureg.fit import checks
from berhureg.results.base import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class BootstrapResults(Saveable):
    """The coefficients over resamples, from `PenalizedHuberResults.bootstrap`.

    Attributes
    ----------
    params : pandas.Series
        The coefficients of the original fit.
    draws : pandas.DataFrame
        A row of coefficients for each resample that could be fitted. An entry is NaN where the
        resample says nothing of that coefficient, as when it lacks a factor's level. The
        statistics leave those entries out.
    n, n_failed : int
        The numbers of resamples drawn, and of those that could not be fitted.
    failures : dict
        How many failed for each reason.
    n_clusters : int or None
        The number of clusters, if clusters rather than rows were resampled.
    """

    _kind = "bootstrap"

    def __init__(
        self,
        params: pd.Series,
        draws: pd.DataFrame,
        failures: dict[str, int],
        intercept: str | None,
        n_clusters: int | None,
    ) -> None:
        self.params, self.draws, self.failures = params, draws, failures
        self._intercept, self.n_clusters = intercept, n_clusters
        self.n_failed = sum(failures.values())
        self.n = len(draws) + self.n_failed

    @property
    def selection_frequency(self) -> pd.Series:
        """The share of resamples in which each coefficient is not 0."""
        return (self.draws.abs() > 0).sum() / self.draws.count()

    @property
    def bse(self) -> pd.Series:
        """Each coefficient's standard deviation over the resamples, zeros included."""
        return self.draws.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            The limits, in columns 0 and 1.
        """
        alpha = checks.significance(alpha)
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).set_axis([0, 1]).T

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per coefficient: estimate, selection frequency, error and interval."""
        limits = self.conf_int(alpha)
        columns = {
            "coef": self.params,
            "selection_frequency": self.selection_frequency,
            "std_err": self.bse,
            "ci_lower": limits[0],
            "ci_upper": limits[1],
            "resamples": self.draws.count(),
        }
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the report, which exports as the fit's summary does."""
        from berhureg.report.summary import bootstrap_summary

        return bootstrap_summary(self, alpha)

    def plot(self, ax: Axes | None = None, *, max_terms: int = 30) -> Figure:
        """Draw the selection frequencies of the `max_terms` most often selected columns."""
        from berhureg.report.plots import plot_selection

        return plot_selection(self, ax, max_terms)

    def _to_state(self, portable: bool) -> dict[str, Any]:
        return {
            "names": list(self.params.index),
            "params": self.params.to_numpy(copy=True),
            "numbers": self.draws.index.to_numpy(copy=True),
            "draws": self.draws.to_numpy(copy=True),
            "failures": dict(self.failures),
            "intercept": self._intercept,
            "n_clusters": self.n_clusters,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> BootstrapResults:
        params = pd.Series(state["params"], state["names"])
        draws = pd.DataFrame(state["draws"], state["numbers"], state["names"])
        return cls(params, draws, state["failures"], state["intercept"], state["n_clusters"])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
