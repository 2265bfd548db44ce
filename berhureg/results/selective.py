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
    """

    _table = selective_table
    _layout = "selective_summary:selective_summary"

    method: str = shown("method", "``'conditional'`` or ``'split'``.")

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
        """For each term in the model, the p-value that all its coefficients are 0."""
        return pd.Series(self._value.term_pvalues, self._value.term_names, copy=True)

    def tidy_bundles(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `tidy` for the sum of each bundle, in the units of its first column."""
        return bundle_table(self._value, checks.significance(alpha))

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05, max_terms: int = 30) -> Figure:
        """Draw up to `max_terms` intervals at level ``1 - alpha``, in standard errors."""
        from berhureg.report.plots import plot_selective

        return plot_selective(self._value, ax, checks.significance(alpha), max_terms)
