"""Plots of the path, the criterion, the bootstrap and selective intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from berhureg.errors import InputError
from berhureg.fit.value import Fit
from berhureg.inference.resampling import Bootstrap, term_table
from berhureg.inference.selective import Selective, bundle_table, selective_table
from berhureg.matrices import ALL, arrays
from berhureg.options import checks
from berhureg.report import canvas
from berhureg.report.canvas import BLUE, GREY, INK, LITERAL, ORANGE
from berhureg.report.summary import CRITERION_NAMES
from berhureg.tuning.scoring import scoring_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_TERM_SIZE = "standard deviation of the term's contribution"


def _lambda_axis(fit: Fit, ax: Axes | None) -> tuple[Figure, Axes]:
    lams = fit.path.lams
    if len(lams) < 2:
        raise InputError(
            "This fit has a single value of lam, so there is no path to draw. Fit a penalized "
            "model with lam=None or with a grid."
        )
    figure, ax = canvas.panel(ax)
    if lams[-1] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=lams[-2])
    ax.set_xlabel("penalty parameter λ")
    ax.axvline(fit.lam, color=INK, linestyle="--", linewidth=1, label=f"chosen λ = {fit.lam:.3g}")
    return figure, ax


def plot_path(fit: Fit, ax: Axes | None, max_labels: int) -> Figure:
    """Draw the standardized coefficients against λ."""
    from matplotlib.collections import LineCollection  # after canvas, which names the extra

    max_labels = checks.whole_number("max_labels", max_labels, 0)
    figure, ax = _lambda_axis(fit, ax)
    names, curves, large, selected = _curves(fit)
    gap = canvas.line_height(ax, canvas.LABEL_POINTS)
    room = min(max_labels, int(1 / gap))
    named = np.arange(len(names)) if len(names) <= room else np.flatnonzero(selected)
    named = named[np.argsort(-np.abs(curves[fit.chosen, named]), kind="stable")][:room]
    colours = np.where(selected, BLUE, GREY).astype(object)
    own = named[selected[named]]
    own = own[np.argsort(-curves[-1, own], kind="stable")]  # so that neighbours differ
    colours[own] = np.resize(canvas.DISTINCT, len(own))

    styles = [
        (large, "-", 1.8, "large group"),
        (
            selected & ~large,
            "--" if large.any() else "-",
            1.3,
            "other selected" if large.any() else "selected",
        ),
        (~selected, "-", 0.7, "not selected"),
    ]
    for depth, (members, dashes, width, name) in enumerate(styles):
        if count := int(members.sum()):
            segments = [np.column_stack([fit.path.lams, curve]) for curve in curves.T[members]]
            lines = LineCollection(segments, colors=list(colours[members]), linestyles=dashes)
            lines.set(linewidth=width if count <= 50 else 0.5, zorder=1.9 - depth / 10)
            lines.set(rasterized=count > 300, alpha=0.3 if count > 300 else 1.0)
            ax.add_collection(lines)
            key: dict[str, Any] = {
                "color": GREY if depth == 2 else INK,
                "linewidth": width,
                "linestyle": dashes,
            }
            ax.plot([], [], label=f"{name} ({count:,})", **key)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.autoscale_view()
    ax.set_xlim(fit.path.lams[0], fit.path.lams[-1])
    ax.set_ylabel(canvas.STANDARDIZED if fit.model.options.terms is None else _TERM_SIZE)
    if fit.options.tuning.relax:
        ax.set_xlabel("penalty parameter λ of the first stage; the second stage made the selection")
    canvas.legend_above(ax, "left")

    low, high = ax.get_ylim()
    ends = (curves[-1, named] - low) / (high - low)
    for position, end, height in zip(named, ends, canvas.spread_out(ends, gap), strict=True):
        colour = colours[position] if selected[position] else "#777777"
        arrow = {"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (0, 0.5), "shrinkB": 0}
        ax.annotate(
            canvas.label(names[position]),
            (1, end),
            (1.035, height),
            xycoords="axes fraction",
            arrowprops=arrow,
            color=colour,
            fontsize=canvas.LABEL_POINTS,
            va="center",
            **LITERAL,
        )
    return figure


def _curves(fit: Fit) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """Return the names and the curves of the columns or terms, and mark the large and selected."""
    params = fit.path.params
    moving = (params.any(axis=0) | fit.selected) & fit.design.slopes
    if fit.model.options.terms is None:
        columns = np.flatnonzero(moving)
        curves = params[:, columns] * fit.deviations(columns)
        return fit.design.names[columns], curves, fit.large[columns], fit.selected[columns]
    terms = {name: list(at) for name, at in fit.design.terms.items() if moving[list(at)].any()}
    curves = np.zeros((len(params), len(terms)))
    sample = fit.sample
    for position, at in enumerate(terms.values()):
        products = arrays.gram(sample.centred(sample.exog.block(ALL, np.array(at))), sample.shares)
        curves[:, position] = np.sqrt(np.abs(np.sum(params[:, at] @ products * params[:, at], 1)))
    firsts = [at[0] for at in terms.values()]
    return pd.Index(terms), curves, fit.large[firsts], pd.Index(terms).isin(fit.selected_terms)


def plot_criterion(fit: Fit, ax: Axes | None) -> Figure:
    """Draw what chose λ, with the number of selected columns along the top."""
    figure, ax = _lambda_axis(fit, ax)
    path = fit.path
    values = np.where(np.isinf(path.criterion), np.nan, path.criterion)
    if fit.criterion == "cv":
        errors = path.criterion_se
        ax.errorbar(
            path.lams, values, errors, fmt="none", ecolor=GREY, lw=0.8, label="± 1 standard error"
        )
        scoring = fit.options.tuning.scoring
        name = fit.family.display.error if scoring is None else f"{scoring_name(scoring)}, negated"
        ax.set_ylabel(f"cross-validated {name}")
    else:
        ax.set_ylabel(CRITERION_NAMES.get(fit.criterion or "", "criterion"))
    ax.plot(path.lams, values, "o-", color=BLUE, markersize=2.5, linewidth=1)
    ax.plot(fit.lam, values[fit.chosen], "o", color=ORANGE, markersize=7, zorder=3)
    ax.invert_xaxis()
    ax.legend(loc="upper right", edgecolor="none", framealpha=0.9, fontsize=8)

    ticks = np.unique(np.linspace(0, len(path.lams) - 1, 10).round().astype(int))
    ticks = ticks[path.lams[ticks] > 0]
    top = ax.secondary_xaxis("top")
    top.set_xticks(path.lams[ticks], [f"{round(df, 1):g}" for df in path.df[ticks]])
    top.minorticks_off()
    top.set_xlabel("degrees of freedom")
    return figure


def plot_selection(boot: Bootstrap, ax: Axes | None, max_terms: int) -> Figure:
    """Draw how often each column was selected."""
    max_terms = checks.whole_number("max_terms", max_terms, 1)
    table = term_table(boot).drop(boot.intercept, errors="ignore")
    frequency = table["frequency"]
    shown = frequency.sort_values(ascending=False, kind="stable").iloc[:max_terms]
    figure, ax, rows = canvas.named_rows(ax, shown.index)
    in_fit = table["in_fit"][shown.index].to_numpy(dtype=bool)
    for members, colour, name in ((in_fit, BLUE, "in the fit"), (~in_fit, GREY, "not in the fit")):
        if members.any():
            ax.barh(rows[members], shown[members], height=0.7, color=colour, label=name)
    ax.set_xlim(0, 1)
    unit = "column" if boot.terms is None else "term"
    ax.set_xlabel(f"share of {len(boot.draws):,} resamples that selected the {unit}")
    if len(shown):
        canvas.legend_above(ax, "right")
    if len(shown) < len(frequency):
        ax.set_title(f"top {len(shown)} of {len(frequency):,}", loc="left", fontsize=9)
    return figure


def plot_selective(found: Selective, ax: Axes | None, alpha: float, max_terms: int) -> Figure:
    """Draw the intervals that allow for the selection, each in units of its standard error."""
    bundles = bundle_table(found, alpha).rename(lambda members: f"sum of {members}")
    table = pd.concat([bundles, selective_table(found, alpha)])
    strongest = np.argsort(table["p_value"].to_numpy(), kind="stable")
    shown = table.iloc[np.sort(strongest[: checks.whole_number("max_terms", max_terms, 1)])]
    figure, ax, rows = canvas.named_rows(ax, shown.index)
    scaled = shown[["coef", "ci_lower", "ci_upper"]].div(shown["std_err"], axis=0).to_numpy()
    clear = shown["p_value"].to_numpy() < alpha
    for members, colour, name in ((clear, ORANGE, f"p < {alpha:g}"), (~clear, BLUE, "others")):
        if members.any():
            ax.hlines(rows[members], *scaled[members, 1:].T, color=colour, linewidth=1.5)
            ax.plot(scaled[members, 0], rows[members], "o", color=colour, markersize=5, label=name)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_xlabel(f"estimate and {100 * (1 - alpha):g}% selective interval, in standard errors")
    if len(shown):
        canvas.legend_above(ax, "right")
    if len(shown) < len(table):
        ax.set_title(f"clearest {len(shown)} of {len(table):,}", loc="left", fontsize=9)
    return figure
