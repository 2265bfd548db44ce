"""The plots of a fit. matplotlib is imported when the first is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from berhureg.fit.value import Fit
from berhureg.options import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FitPlots:
    """The plotting methods of `berhureg.PenalizedHuberResults`."""

    _value: Fit

    @checks.known_keywords
    def plot_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        ax: Axes | None = None,
        alpha: float = 0.05,
        residuals: bool = True,
        max_panels: int = 12,
        data: Any = None,
    ) -> Figure:
        """Draw what each selected variable does, in its own units, the strongest first.

        A curve is the mean prediction if every row had that value of the variable. A variable in
        an interaction gets a curve for each level, or for three values, of its strongest partner.
        The bands take the selection as given. A bundle is drawn as one variable, and columns that
        are collinear with a variable's move with it.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data, such as ``"x"`` for ``bs(x, 5)``, or ``"Bundle 1"``. By default
            those in the model.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single variable.
        alpha : float
            The bands are pointwise, at level ``1 - alpha``.
        residuals : bool
            Whether to draw the partial residuals: each row's residual, added to its curve.
        max_panels : int
            The most variables to draw, if they are not named.
        data : DataFrame, optional
            The table of the fit. A loaded result needs it for factors and transforms.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from berhureg.report.effect_plots import plot_effects

        return plot_effects(self._value, variables, ax, alpha, residuals, max_panels, data)

    def plot_path(self, ax: Axes | None = None, *, max_labels: int = 20) -> Figure:
        """Draw the coefficients against λ, naming up to `max_labels` of the selected ones."""
        from berhureg.report.plots import plot_path

        return plot_path(self._value, ax, max_labels)

    def plot_criterion(self, ax: Axes | None = None) -> Figure:
        """Draw the criterion against λ, with error bars under cross-validation."""
        from berhureg.report.plots import plot_criterion

        return plot_criterion(self._value, ax)

    def plot_coefficients(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        max_terms: int = 30,
        standardized: bool | None = None,
    ) -> Figure:
        """Draw up to `max_terms` selected coefficients with intervals at level ``1 - alpha``.

        With `standardized`, each is multiplied by its column's standard deviation. By default that
        is done if the columns' units would otherwise hide a strong effect. A bundle's total is
        drawn above its members.
        """
        from berhureg.report.coefficient_plot import plot_coefficients

        return plot_coefficients(self._value, ax, alpha, max_terms, standardized)

    def plot_diagnostics(self, *, max_labels: int = 5) -> Figure:
        """Draw the four residual plots of R's ``plot(lm)``, naming up to `max_labels` outliers.

        A resistant fit adds the outlier map: residuals against the predictors' robust distance.
        """
        from berhureg.report.diagnostic_plots import plot_diagnostics

        return plot_diagnostics(self._value, max_labels)

    def plot_cells(
        self, ax: Axes | None = None, *, max_rows: int = 40, max_variables: int = 40
    ) -> Figure:
        """Map the outlying and the imputed cells, in the rows and variables that have the worst."""
        from berhureg.report.cell_plot import plot_cells

        return plot_cells(self._value, ax, max_rows, max_variables)
