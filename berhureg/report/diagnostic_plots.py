"""The four residual plots that R's ``plot(lm)`` draws, and a resistant fit's outlier map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri, ndtri

from berhureg.fit.value import Fit
from berhureg.inference import diagnostics
from berhureg.matrices import ALL
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.options import checks
from berhureg.report import canvas
from berhureg.report.canvas import BLUE, GREY, INK, LITERAL, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LINEAR_UP_TO = 4.0
"""An axis stays linear until its end is this many times the ordinary values."""
_FADED_FROM = 3000
"""From this many points, they are drawn translucent so that their density shows."""
_MOST_COPIES = 10_000
"""A counted row is drawn as often as it counts, up to this many further points in all."""


def plot_diagnostics(fit: Fit, max_labels: int) -> Figure:
    """Draw residuals against the fit, the normal quantiles and the leverage."""
    max_labels = checks.whole_number("max_labels", max_labels, 0)
    # The first points are the rows themselves, so that a row's position is also its point's.
    points = diagnostics.repeated_rows(fit, _MOST_COPIES)
    fitted = fit.predictor[points]
    leverage = diagnostics.leverage(fit)
    leverage /= 1 + leverage * (fit.counts == 0)  # what a row would have if it were put back
    display = fit.family.display
    residuals = diagnostics.normal_residuals(fit)
    central = residuals(ALL, 0.5)
    listed = diagnostics.outlying_rows(fit, central, OUTLIER_SPREADS)
    named = listed[:max_labels]
    resid = residuals(points, np.random.default_rng(0).random(len(points)))
    resid[listed] = central[listed]  # a listed row is drawn where outliers() has it
    resid = resid.clip(-1e99, 1e99)
    labels = fit.design.row_labels
    quantiles = ndtri((resid.argsort().argsort() + 0.5) / len(resid))
    kept = fit.counts[points] > 0
    outlying = np.isin(np.arange(len(points)), listed) if fit.rejected is None else ~kept
    # Huber's loss does not protect against leverage, so the worst such rows are named too.
    levers = np.argsort(-leverage, kind="stable")[: min(max_labels, 2)]
    levers = levers[leverage[levers] > 3 * leverage.mean()]
    cooks = np.nan_to_num(diagnostics.cooks_distance(fit))
    strongest = np.argsort(-cooks, kind="stable")[: min(max_labels, 3)]
    levers = np.union1d(
        levers, strongest[cooks[strongest] > min(display.cook_levels, default=np.inf)]
    )

    resistant = fit.rejected is not None
    figure = canvas.new_figure(9.0, 10.0 if resistant else 7.0)
    axes = figure.subplot_mosaic("ab;cd;ee" if resistant else "ab;cd")
    if display.caption:
        figure.suptitle(display.caption, fontsize=9)
    versus_fit, normal, location, versus_leverage = (axes[key] for key in "abcd")
    standard = fit.observed.residual_name(fit.weighting)
    across = display.fitted_axis
    root = np.sqrt(np.abs(resid))
    panels = [
        (versus_fit, fitted, resid, "Residuals vs fitted", across, standard),
        (normal, quantiles, resid, "Normal Q-Q", "normal quantile", standard),
        (location, fitted, root, "Scale-location", across, f"√|{standard}|"),
        (versus_leverage, leverage[points], resid, "Residuals vs leverage", "leverage", standard),
    ]
    if resistant:
        distance, dimension = diagnostics.robust_distance(fit)
        title = "Outlier map, with the rows set aside in orange"
        panels.append(
            (
                axes["e"],
                distance[points],
                resid,
                title,
                "robust distance of the predictors",
                standard,
            )
        )
        _compress(axes["e"], "x", distance, 2 * np.median(distance) or 1.0)
        if dimension:
            axes["e"].axvline(
                np.sqrt(chdtri(dimension, 0.025)), color=GREY, linewidth=0.8, linestyle=":"
            )
    for ax, x, y, title, x_name, y_name in panels:
        ax.set(xlabel=x_name, ylabel=y_name)
        ax.set_title(title, loc="left", fontsize=10)
        ax.spines[["top", "right"]].set_visible(False)
        _scatter(ax, x, y, outlying)
        if ax is normal:
            _compress(ax, "x", resid, OUTLIER_SPREADS)  # as the other axis, or the line would bend
            line = np.array([quantiles.min(), quantiles.max()])
            ax.plot(line, _reference(display.qq_points, resid, line), color=INK, linewidth=0.8)
        elif ax is not location:
            for level in (-OUTLIER_SPREADS, 0, OUTLIER_SPREADS):
                ax.axhline(level, color=GREY, linewidth=0.8, linestyle=":" if level else "-")
        if ax is versus_fit or ax is location:
            _running_median(ax, x[kept], y[kept])
        if ax is versus_leverage and display.cook_levels:
            _cook_contours(ax, fit.df_used, display.cook_levels)
        rows = np.union1d(named, levers) if ax is versus_leverage else named
        _name_points(ax, x[rows], y[rows], [canvas.label(labels[row]) for row in rows])
    return figure


def _reference(points: Sequence[float], resid: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Return the Q-Q line: the diagonal, or the line through the quantiles at two `points`."""
    if not points:
        return quantiles
    lower, upper = np.quantile(resid, points)
    left, right = ndtri(points)
    return np.asarray(lower + (quantiles - left) * (upper - lower) / (right - left))


def _compress(ax: Axes, name: str, values: np.ndarray, ordinary: float) -> None:
    """Turn an axis logarithmic beyond the `ordinary`, so that one outlier cannot hide the rest."""
    ratio = np.abs(values).max() / ordinary
    if ratio > _LINEAR_UP_TO:
        from matplotlib.ticker import SymmetricalLogLocator

        scale = {"linthresh": ordinary, "linscale": max(np.log10(ratio) / 2, 1.0)}
        getattr(ax, f"set_{name}scale")("symlog", **scale)
        axis = getattr(ax, f"{name}axis")
        if ratio < 1e3:
            axis.set_major_locator(SymmetricalLogLocator(axis.get_transform(), subs=(1.0, 3.0)))
        axis.set_major_formatter("{x:g}")


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, outlying: np.ndarray) -> None:
    _compress(ax, "y", y, OUTLIER_SPREADS)
    isolated = _isolated(ax, x, y) if len(x) > _FADED_FROM else np.zeros(len(x), dtype=bool)
    for members, colour in ((~outlying, BLUE), (outlying, ORANGE)):
        for part in (members & ~isolated, members & isolated)[: 1 + isolated.any()]:
            count = int(part.sum())
            is_crowd = count > 1000 and not isolated[part].any()
            ax.plot(
                x[part],
                y[part],
                "o",
                color=colour,
                markersize=4 if len(x) <= 1000 else 1.5 if is_crowd else 2.5,
                markeredgewidth=0,
                alpha=float(np.clip(_FADED_FROM / count, 0.06, 0.8)) if is_crowd else 0.8,
                rasterized=count > 2000,
            )
    ax.margins(0.08)


def _isolated(ax: Axes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Mark the points that have few others in their part of the panel, and must not fade."""
    places = np.column_stack(
        [ax.xaxis.get_transform().transform(x), ax.yaxis.get_transform().transform(y)]
    )
    places = np.nan_to_num(places)
    cells = ((places - places.min(axis=0)) / (np.ptp(places, axis=0) + 1e-300) * 39.99).astype(int)
    cells = cells @ np.array([40, 1])
    return np.bincount(cells)[cells] <= 2


def _cook_contours(ax: Axes, df: float, levels: Sequence[float]) -> None:
    ax.autoscale_view()
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # the contours must not widen the view
    hat = np.linspace(1e-6, min(ax.get_xlim()[1], 1.0), 200)
    for level, dashes in zip(levels, ("--", "-."), strict=True):
        size = np.sqrt(level * df / hat) * (1 - hat)
        x = [*hat, np.nan, *hat]
        y = [*size, np.nan, *-size]
        ax.plot(x, y, dashes, color=INK, linewidth=0.7, label=f"{level:g}")
    layout: dict[str, Any] = {
        "loc": "lower right",
        "bbox_to_anchor": (1, 1),
        "ncols": 2,
        "borderaxespad": 0,
    }
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(handles, [f"Cook's D {labels[0]}", labels[1]], frameon=False, fontsize=8, **layout)


def _running_median(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    bins = min(len(x) // 15, 25)
    if bins >= 3 and np.ptp(x) > 0:
        # Tied values share a bin, or the order of their rows would make a trend.
        places = np.round((x - x.min()) / np.ptp(x), 9)
        labels = np.searchsorted(np.sort(places), places) * bins // len(x)
        parts = (labels == label for label in np.unique(labels))
        medians = np.array([(np.median(x[part]), np.median(y[part])) for part in parts])
        ax.plot(*medians.T, color=INK, linewidth=1.2)


def _name_points(ax: Axes, x: np.ndarray, y: np.ndarray, names: list[str]) -> None:
    if not names:
        return
    ax.autoscale_view()
    ax.get_ylim()  # settles the pending limits
    places = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    heights = canvas.spread_out(places[:, 1], canvas.line_height(ax, 8))
    for name, point, place, height in zip(
        names, zip(x, y, strict=True), places, heights, strict=True
    ):
        rightward = place[0] < 0.7
        ax.annotate(
            name,
            point,
            (place[0] + (0.03 if rightward else -0.03), height),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0},
            fontsize=8,
            ha="left" if rightward else "right",
            va="center",
            **LITERAL,
        )
