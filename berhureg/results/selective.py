"""Tests and intervals that allow for the selection."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import pandas as pd

from berhureg.inference.selective import Selective, bundle_table, selective_table
from berhureg.options import checks
from berhureg.report.ecosystem import register_with_stargazer
from berhureg.results.base import Result, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SelectiveResults(Result[Selective], wraps=Selective):
    """The result of `PenalizedHuberResults.selective`, labelled by selected column.

    `params` are unpenalized estimates of the coefficients in the model with every column. They are
    not corrected for the selection; `pvalues` and `conf_int` are.

    Examples
    --------
    >>> import berhureg
    >>> data = berhureg.datasets.load_prostate()
    >>> selective = berhureg.rlm("lpsa ~ lcavol + age", data).fit().selective()
    >>> print(selective.pvalues["lcavol"] < 0.01)
    True
    """

    _table = selective_table
    _layout = "selective_summary:selective_summary"

    method: str = shown("method", "The method used: ``'conditional'`` or ``'split'``.")

    nobs: float = shown("nobs", "The number of rows used, each counted by its frequency weight.")

    @classmethod
    def _of(cls, value: Selective) -> Self:
        register_with_stargazer(SelectiveResults)
        return super()._of(value)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._value.response

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, which do not allow for the selection."""
        return self._column("std_err")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values that allow for the selection."""
        return self._column("p_value")

    @property
    def term_pvalues(self) -> pd.Series:
        """For each term in the model, the p-value of the test that all its coefficients are 0."""
        return pd.Series(self._value.term_pvalues, self._value.term_names, copy=True)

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
        >>> print(len(res.selective().tidy_bundles()))
        1
        """
        return bundle_table(self._value, checks.significance(alpha))

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05, max_terms: int = 30) -> Figure:
        """Plot the selective confidence intervals, in units of standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.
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
        >>> selective = berhureg.rlm("lpsa ~ lcavol + age", data).fit().selective()
        >>> figure = selective.plot()
        """
        from berhureg.report.plots import plot_selective

        return plot_selective(self._value, ax, checks.significance(alpha), max_terms)
