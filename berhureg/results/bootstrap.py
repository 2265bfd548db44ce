"""What the bootstrap found."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from berhureg.inference.resampling import Bootstrap, bootstrap_table, term_table
from berhureg.results.base import Result, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class BootstrapResults(Result[Bootstrap], wraps=Bootstrap):
    """The coefficients over resamples, from `PenalizedHuberResults.bootstrap`.

    `params` are those of the original fit, and `conf_int` gives percentile intervals.

    Examples
    --------
    >>> import berhureg
    >>> data = berhureg.datasets.load_prostate()
    >>> draws = berhureg.rlm("lpsa ~ lcavol + age", data).fit().bootstrap(n=20)
    >>> print(draws.selection_frequency["lcavol"])
    1.0
    """

    _table = bootstrap_table
    _layout = "bootstrap_summary:bootstrap_summary"

    n: int = shown("n", "The number of resamples drawn.")
    n_failed: int = shown("n_failed", "The number of resamples that could not be fitted.")
    failures: dict[str, int] = shown("failures", "The number of failed resamples, by reason.")
    n_clusters: int | None = shown("n_clusters", "The number of clusters, if those were resampled.")

    @property
    def draws(self) -> pd.DataFrame:
        """A row of coefficients for each resample that could be fitted.

        An entry is NaN where the resample cannot estimate that coefficient, as when it lacks a
        factor's level. The statistics leave those entries out.
        """
        return pd.DataFrame(self._value.draws, self._value.numbers, self._value.names, copy=True)

    @property
    def selection_frequency(self) -> pd.Series:
        """The share of resamples in which each coefficient is not 0."""
        return self._column("selection_frequency")

    @property
    def term_frequency(self) -> pd.Series:
        """`selection_frequency` by term, where terms were selected as wholes."""
        return term_table(self._value)["frequency"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Each coefficient's standard deviation over the resamples, zeros included."""
        return self._column("std_err")

    def plot(self, ax: Axes | None = None, *, max_terms: int = 30) -> Figure:
        """Plot the selection frequencies of the columns that were most often selected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.
        max_terms : int
            The largest number of coefficients to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> draws = berhureg.rlm("lpsa ~ lcavol + age", data).fit().bootstrap(n=20)
        >>> figure = draws.plot()
        """
        from berhureg.report.plots import plot_selection

        return plot_selection(self._value, ax, max_terms)
