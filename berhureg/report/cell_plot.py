"""A map of the cells that a fit replaced, after Rousseeuw and Van den Bossche's cell map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from berhureg.errors import InputError
from berhureg.fit.value import Fit
from berhureg.inference.imputed_cells import bad_cells
from berhureg.options import checks
from berhureg.report import canvas
from berhureg.report.canvas import BLUE, GREY, LITERAL, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = (("as given", "#F3F3F3"), ("missing", GREY), ("too low", BLUE), ("too high", ORANGE))


def plot_cells(fit: Fit, ax: Axes | None, max_rows: int, max_variables: int) -> Figure:
    """Colour the missing and outlying cells, and print the outlying values if there is room."""
    from matplotlib.colors import ListedColormap  # after canvas, which names the extra
    from matplotlib.patches import Patch

    max_rows = checks.whole_number("max_rows", max_rows, 1)
    max_variables = checks.whole_number("max_variables", max_variables, 1)
    sources = fit.design.sources
    done = fit.completion
    if sources is None or done is None:
        raise InputError("plot_cells() needs a fit with resistant='cells' or missing='impute'.")
    names = list(dict.fromkeys([*sources.names, *sources.hole_names]))
    kinds = np.zeros((len(sources.holes), len(names)), dtype=int)
    kinds[:, [names.index(name) for name in sources.hole_names]] = sources.holes
    rows, columns = done.bad.T
    expected = bad_cells(fit)["expected"].to_numpy(dtype=float)
    kinds[rows, columns] = 2 + (sources.cells.values[rows, columns] > expected)
    # The most extreme cellwise outliers come first, and missing values only break ties.
    gravity = 1e-6 * (kinds == 1)
    if done.law is not None:
        distances = np.abs(sources.cells.modelled[rows, columns] - done.expected)
        gravity[rows, columns] = distances / done.law.sizes[columns]
    shown_rows = _worst(gravity.sum(axis=1), max_rows)
    shown = _worst(gravity[shown_rows].sum(axis=0), max_variables)

    size = 2.5 + min(0.55 * len(shown), 8.0), 2.0 + 0.19 * len(shown_rows)
    figure, ax = canvas.panel(ax, max(size[0], 5.0), size[1])
    if not len(shown_rows):
        ax.text(0.5, 0.5, "no cell was outlying or missing", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return figure
    part = kinds[np.ix_(shown_rows, shown)]
    colours = ListedColormap([colour for _, colour in _KINDS])
    ax.pcolormesh(part, cmap=colours, vmin=0, vmax=3, edgecolors="white", linewidth=0.8)
    if len(shown) <= 15:
        for row, column in np.argwhere(part > 1):
            text = f"{sources.cells.values[shown_rows[row], shown[column]]:.4g}"
            ax.text(
                column + 0.5, row + 0.55, text, color="white", fontsize=7, ha="center", va="center"
            )
    labels = [canvas.label(label) for label in fit.design.row_labels[shown_rows]]
    ax.set_yticks(np.arange(len(labels)) + 0.5, labels, fontsize=8, **LITERAL)
    labels = [canvas.label(names[column]) for column in shown]
    ax.set_xticks(
        np.arange(len(labels)) + 0.5, labels, fontsize=8, rotation=45, ha="right", **LITERAL
    )
    ax.set_ylim(len(shown_rows), 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    affected = np.count_nonzero(kinds.any(axis=1))
    ax.set_ylabel(
        "row"
        if affected == len(shown_rows)
        else f"the worst {len(shown_rows)} of {affected:,} rows"
    )
    keys = [
        Patch(color=colour, label=name)
        for kind, (name, colour) in enumerate(_KINDS)
        if kind and (part == kind).any()
    ]
    ax.legend(
        handles=keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=8
    )
    return figure


def _worst(gravity: np.ndarray, count: int) -> np.ndarray:
    """Return in their own order the positions of the largest entries, if those are above 0."""
    ranked = np.argsort(-gravity, kind="stable")[:count]
    return np.sort(ranked[gravity[ranked] > 0])
