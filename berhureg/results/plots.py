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
        """Plot the effect of each selected variable, in its own units, the strongest first.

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
            The significance level: the bands have pointwise coverage ``1 - alpha``.
        residuals : bool
            Whether to draw the partial residuals: each row's residual, added to its curve.
        max_panels : int
            The most variables to draw, if they are not named.
        data : DataFrame, optional
            The data of the fit. A loaded result needs it for factors and transforms.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> figure = res.plot_effects("lcavol")
        """
        from berhureg.report.effect_plots import plot_effects

        return plot_effects(self._value, variables, ax, alpha, residuals, max_panels, data)

    def plot_path(self, ax: Axes | None = None, *, max_labels: int = 20) -> Figure:
        """Plot the coefficients against λ, and label the selected ones.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.
        max_labels : int
            The largest number of labels to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> figure = res.plot_path()
        """
        from berhureg.report.plots import plot_path

        return plot_path(self._value, ax, max_labels)

    def plot_criterion(self, ax: Axes | None = None) -> Figure:
        """Plot the tuning criterion against λ, with error bars under cross-validation.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> figure = res.plot_criterion()
        """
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
        """Plot the selected coefficients with their confidence intervals.

        A bundle's total is drawn above its members.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.
        max_terms : int
            The largest number of coefficients to draw.
        standardized : bool, optional
            Whether to multiply each coefficient by its column's standard deviation. By default that
            is done if the columns' units would otherwise hide a strong effect.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> figure = res.plot_coefficients()
        """
        from berhureg.report.coefficient_plot import plot_coefficients

        return plot_coefficients(self._value, ax, alpha, max_terms, standardized)

    def plot_diagnostics(self, *, max_labels: int = 5) -> Figure:
        """Draw the four residual plots of R's ``plot(lm)``, and label the outliers.

        A resistant fit adds the outlier map: residuals against the predictors' robust distance.

        Parameters
        ----------
        max_labels : int
            The largest number of labels to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> figure = res.plot_diagnostics()
        """
        from berhureg.report.diagnostic_plots import plot_diagnostics

        return plot_diagnostics(self._value, max_labels)

    def plot_cells(
        self, ax: Axes | None = None, *, max_rows: int = 40, max_variables: int = 40
    ) -> Figure:
        """Draw a map of the cellwise outliers and the imputed values.

        It shows the rows and the variables that are most affected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.
        max_rows : int
            The largest number of rows to show.
        max_variables : int
            The largest number of variables to show.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> data.loc[data.index[:3], "lweight"] = float("nan")
        >>> res = berhureg.rlm("lpsa ~ lcavol + lweight", data, missing="impute").fit()
        >>> figure = res.plot_cells()
        """
        from berhureg.report.cell_plot import plot_cells

        return plot_cells(self._value, ax, max_rows, max_variables)
