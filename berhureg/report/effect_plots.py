"""A panel for each variable: its curve or its levels, a band, and the partial residuals."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from berhureg.errors import InputError, listing, warn
from berhureg.families.weighting import Weighting
from berhureg.fit.value import Fit
from berhureg.inference import diagnostics
from berhureg.inference.effects import Effect, Effects
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.options import checks
from berhureg.report import canvas
from berhureg.report.canvas import BLUE, INK, LITERAL, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = 3.4, 2.6
_CURVE_COLOURS = [BLUE, "#009E73", "#E69F00", "#CC79A7", "#332288", "#56B4E9", "#882255", "#999933"]
"""Without the orange that marks outliers."""
_RESIDUAL_GREY = "#707070"
_LONGEST_LEVEL = 22
_LONGEST_TITLE = 40
_MOST_POINTS = 4000
"""A panel draws about this many ordinary rows. More would only blacken it."""
_IN_VIEW = 6.0
"""The axis reaches to residuals of this many sigma. Farther ones are drawn on its edge."""
_SKEWED = 8.0
"""A logged variable gets a logarithmic axis if its median is in the lowest eighth of its range."""


def plot_effects(
    fit: Fit,
    variables: Any,
    ax: Axes | None,
    alpha: float,
    residuals: bool,
    max_panels: int,
    data: Any,
) -> Figure:
    """Draw the named variables, or the strongest in the model."""
    alpha = checks.significance(alpha)
    # Partial residuals are on the scale of the linear predictor, and the plot on that of the mean.
    residuals = checks.flag("residuals", residuals) and np.array_equal(fit.fitted, fit.predictor)
    max_panels = checks.whole_number("max_panels", max_panels, 1)
    effects = Effects(fit, data)
    names = _names(effects, variables, max_panels)
    if ax is not None and len(names) > 1:
        raise InputError(f"`ax` holds one panel. Name one variable of {listing(names)}.")
    found = [effects.effect(name, alpha) for name in names]
    figure, axes = (canvas.panel(ax)[0], [ax]) if ax is not None else _panels(len(names))
    if not found:
        axes[0].text(0.5, 0.5, "no variable was selected", ha="center", transform=axes[0].transAxes)
    for panel, effect in zip(axes, found, strict=False):
        _draw(panel, fit, effect, residuals)
    name = fit.design.endog_name
    name = f"share of successes in {name}" if fit.weighting is Weighting.TRIALS else name
    response = canvas.label(name if fit.design.event is None else f"P({name} = {fit.design.event})")
    if fit.design.offset is not None:
        is_exposure = bool(fit.design.recipe.exposure_option)
        response += "\n(geometric mean exposure)" if is_exposure else "\n(mean offset)"
    for panel in axes[:: _n_across(len(names))]:
        panel.set_ylabel(response, **LITERAL)
    if ax is None and found:
        n_others = len(effects.strongest()) - len(names) if variables is None else 0
        _legend(figure, axes, alpha, len(names), n_others)
        _make_room(figure, axes)
    return figure


def _names(effects: Effects, variables: Any, most: int) -> list[str]:
    if variables is None:
        names = effects.strongest()[:most]
    else:
        is_list = isinstance(variables, Iterable) and not isinstance(variables, str)
        names = list(variables) if is_list else [variables]
        effects.check(names)
    obstacles = {name: reason for name in names if (reason := effects.obstacle(name))}
    if obstacles:
        text = (
            f"Cannot draw {listing(obstacles)}: {listing(dict.fromkeys(obstacles.values()), 3)}. "
            "Add the computed column to the data, and fit again."
        )
        if variables is not None or len(obstacles) == len(names):
            raise InputError(text)
        warn(text)
    return [name for name in names if name not in obstacles]


def _n_across(count: int) -> int:
    return 2 if count == 4 else 4 if count > 9 or count in (7, 8) else min(max(count, 1), 3)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    across = _n_across(count)
    down = math.ceil(max(count, 1) / across)
    width, height = _PANEL_INCHES if count > 1 else (6.0, 3.8)
    figure = canvas.new_figure(width * across, height * down + 0.4)
    axes = [figure.add_subplot(down, across, number + 1) for number in range(max(count, 1))]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, axes


def _make_room(figure: Figure, axes: list[Axes]) -> None:
    """Add the height that slanted labels and legends take, so that the panels keep theirs."""

    def extra(ax: Axes) -> float:
        below = max((text.get_window_extent().height for text in ax.get_xticklabels()), default=0)
        above = legend.get_window_extent().height if (legend := ax.get_legend()) else 0.0
        return (below + above) / figure.dpi

    across = _n_across(len(axes))
    rows = (axes[start : start + across] for start in range(0, len(axes), across))
    figure.set_figheight(figure.get_figheight() + sum(max(map(extra, row)) for row in rows))


def _legend(figure: Figure, axes: list[Axes], alpha: float, count: int, n_others: int) -> None:
    from matplotlib.lines import Line2D

    keys = {f"effect, with {100 * (1 - alpha):g}% band": Line2D([], [], color=BLUE)}
    for line in (line for ax in axes for line in ax.lines):
        if (name := line.get_gid()) not in (None, "effect"):
            colour = _RESIDUAL_GREY if name == "partial residual" else line.get_color()
            style: dict[str, Any] = {"marker": line.get_marker(), "markersize": 4, "linestyle": ""}
            keys.setdefault(str(name), Line2D([], [], color=colour, **style))
    title = f"the strongest {count} of {count + n_others:,} variables" if n_others else None
    layout: dict[str, Any] = {"loc": "outside upper center", "ncols": 5 if count > 2 else 3}
    figure.legend(keys.values(), keys, title=title, frameon=False, fontsize=8, **layout)


def _draw(ax: Axes, fit: Fit, effect: Effect, residuals: bool) -> None:
    axis = effect.axis
    partner = effect.partner
    kept = fit.counts > 0
    count = len(effect.means)
    shifts = np.zeros(count)
    if axis.labels is not None and count > 1:
        shifts = (np.arange(count) - (count - 1) / 2) * 0.7 / count
    extent = []
    for number, (means, widths) in enumerate(zip(effect.means, effect.widths, strict=True)):
        shown = _supported(effect, number, kept)
        x = axis.positions[shown] + shifts[number]
        low, high = fit.family.mean(np.array([means - widths, means + widths]))[:, shown]
        reach = fit.family.mean(
            np.array([means - _IN_VIEW * fit.sigma, means + _IN_VIEW * fit.sigma])
        )
        means = fit.family.mean(means)
        colour = _CURVE_COLOURS[number]
        style: dict[str, Any] = {"color": colour, "zorder": 3, "gid": "effect"}
        if axis.labels is None:
            ax.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0, zorder=2.5)
            ax.plot(x, means[shown], linewidth=1.8 if count < 4 else 1.3, **style)
        else:
            ax.vlines(x, low, high, color=colour, linewidth=1.8, zorder=3)
            size = 6.5 if count * len(means) <= 12 else 4.0
            ax.plot(x, means[shown], "o", ms=size, mec="white", mew=size / 7, **style)
        # A band that flares where there are few rows must not flatten the rest.
        extent += [means[shown], *np.clip([low, high], *reach[:, shown])]
    if partner is not None:
        _partner_legend(ax, effect)
    _x_axis(ax, effect, kept)
    if residuals:
        extent.append(effect.partial[kept & (np.abs(fit.resid) <= _IN_VIEW * _noise(fit))])
    heights = np.concatenate(extent)
    if np.isfinite(heights).any() and (span := np.nanmax(heights) - np.nanmin(heights)):
        ax.set_ylim(np.nanmin(heights) - 0.05 * span, np.nanmax(heights) + 0.05 * span)
    if residuals:
        _residuals(ax, fit, effect, shifts)


def _noise(fit: Fit) -> np.ndarray | float:
    """Return each row's standard deviation."""
    weights = fit.design.weights
    return fit.sigma if weights is None else fit.sigma / np.sqrt(weights)


def _supported(effect: Effect, number: int, kept: np.ndarray) -> np.ndarray:
    """Mark the positions of a curve that its own rows reach."""
    axis = effect.axis
    rows = axis.rows[kept & (effect.curve == number) & ~np.isnan(axis.rows)]
    if axis.labels is not None or not rows.size:
        return np.isin(axis.positions, rows)
    return (axis.positions >= rows.min()) & (axis.positions <= rows.max())


def _partner_legend(ax: Axes, effect: Effect) -> None:
    partner = effect.partner
    assert partner is not None and partner.labels is not None
    labels = [canvas.label(text) for text in partner.labels]
    title = canvas.label(partner.name)
    if len(labels) < partner.n_levels:
        title += f" (most frequent {len(labels)} of {partner.n_levels:,})"
    legend = ax.legend(
        [line for line in ax.lines if line.get_gid() == "effect"][-len(labels) :],
        [" " + text for text in labels],  # matplotlib hides a label that starts with "_"
        title=title,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=max(min(len(labels), 44 // (max(map(len, labels)) + 6)), 1),
        frameon=False,
        fontsize=7,
        title_fontsize=8,
        handlelength=1.2,
        handletextpad=0.2,
        columnspacing=1.0,
        labelspacing=0.2,
        borderaxespad=0.0,
    )
    for text in (legend.get_title(), *legend.get_texts()):
        text.set(**LITERAL)


def _x_axis(ax: Axes, effect: Effect, kept: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    axis = effect.axis
    name = canvas.label(axis.name, _LONGEST_TITLE)
    if axis.labels is not None:
        labels = [canvas.label(text, _LONGEST_LEVEL) for text in axis.labels]
        style: dict[str, Any] = {}
        if len(labels) * (max(map(len, labels)) + 1) > 42:
            style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        if len(labels) > 12:
            style = {"rotation": 90, "fontsize": 6}
        ax.set_xticks(axis.positions, labels, **style, **LITERAL)
        ax.set_xlim(-0.6, len(labels) - 0.4)
        if len(labels) < axis.n_levels:
            name += f" (most frequent {len(labels)} of {axis.n_levels:,})"
    else:
        low, middle, high = np.nanquantile(axis.rows[kept], [0, 0.5, 1])
        if axis.values.dtype.kind == "M":
            ax.xaxis_date()
            ax.tick_params("x", labelrotation=30)
        elif axis.is_logged and low > 0 and _SKEWED * (middle - low) < high - low > 20 * low:
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("")
        else:
            whole = bool((np.nan_to_num(axis.rows) % 1 == 0).all())
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=whole, steps=[1, 2, 5, 10]))
        ax.update_datalim([(low, 0), (high, 0)], updatey=False)
        ax.autoscale_view()
        ax.set_xlim(ax.get_xlim())
    if axis.remark:
        name += f"\n({canvas.label(axis.remark, _LONGEST_TITLE)})"
    ax.set_xlabel(name, **LITERAL)


def _residuals(ax: Axes, fit: Fit, effect: Effect, shifts: np.ndarray) -> None:
    """Draw the partial residuals, and those out of view on the edge."""
    x = effect.axis.rows + shifts[effect.curve]
    y = effect.partial
    rng = np.random.default_rng(0)
    if effect.axis.labels is not None:
        x = x + rng.uniform(-0.25, 0.25, len(x)) / len(shifts)
    known = ~np.isnan(x + y)
    aside = known & (fit.counts == 0)
    outlying = known & ~aside & (np.abs(diagnostics.standardized_residuals(fit)) > OUTLIER_SPREADS)
    ordinary = known & ~aside & ~outlying
    count = max(int(ordinary.sum()), 1)
    # All kinds are thinned alike, or the outliers would look more common than they are.
    draws = rng.random(len(x))
    sampled = draws * count < _MOST_POINTS
    if effect.axis.labels is None:  # the ends of the axis must show their rows
        ranked = np.flatnonzero(known)[np.argsort(x[known])]
        sampled[ranked[:10]] = sampled[ranked[-10:]] = True
    size = float(np.clip(40 / count**0.4, 1.8, 4.0))
    faint = float(np.clip(8 / count**0.5, 0.2, 0.55)) * (1.0 if len(shifts) == 1 else 0.7)
    dots: dict[str, Any] = {"linestyle": "", "markeredgewidth": 0, "rasterized": count > 2000}
    for number in range(len(shifts)):
        own = ordinary & sampled & (effect.curve == number)
        colour = _RESIDUAL_GREY if effect.partner is None else _CURVE_COLOURS[number]
        style: dict[str, Any] = {"color": colour, "alpha": faint, "gid": "partial residual"}
        ax.plot(x[own], y[own], marker="o", markersize=size, zorder=1, **style, **dots)

    seen_x = x.clip(*ax.get_xlim())
    seen_y = y.clip(*ax.get_ylim())
    beyond = (seen_x != x) | (seen_y != y)
    kinds = (
        (outlying & ~beyond, "o", ORANGE, "beyond 3 sigma"),
        (aside & ~beyond, "X", INK, "set aside"),
        (outlying & beyond, "D", ORANGE, "beyond 3 sigma, off the scale"),
        (aside & beyond, "D", INK, "set aside, off the scale"),
    )
    for members, marker, colour, name in kinds:
        is_crowd = members.sum() > 50
        if (members := members & (sampled | ~is_crowd)).any():
            style = {"color": colour, "gid": name, "clip_on": False, "in_layout": False}
            marks: dict[str, Any] = {
                "marker": marker,
                "markersize": size + (0.3 if is_crowd else 1.2),
            }
            ax.plot(seen_x[members], seen_y[members], alpha=0.8, zorder=2, **marks, **style, **dots)
