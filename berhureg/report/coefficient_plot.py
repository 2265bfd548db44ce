"""The selected coefficients and the bundles' totals, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from berhureg.fit.value import Fit
from berhureg.inference.hypotheses import bundle_totals, coefficient_table
from berhureg.inference.term_table import term_shares
from berhureg.options import checks
from berhureg.report import canvas
from berhureg.report.canvas import BLUE, GREY, INK, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STRONG = 0.25
_NEXT_TO_ZERO = 0.04
"""An effect of this share of the strongest must not lie within this share of the axis from 0."""
_COLOURS = {"large group": ORANGE, "bundle": ORANGE, "its members": GREY, "other selected": BLUE}


def plot_coefficients(
    fit: Fit, ax: Axes | None, alpha: float, max_terms: int, standardized: bool | None
) -> Figure:
    """Draw the selected coefficients, or the strongest of them, with their intervals."""
    max_terms = checks.whole_number("max_terms", max_terms, 1)
    lines = _lines(fit, alpha)
    shown = lines.iloc[
        np.sort(np.argsort(-lines["strength"].to_numpy(), kind="stable")[:max_terms])
    ]
    numbers = shown[["coef", "ci_lower", "ci_upper"]].to_numpy()
    is_automatic = standardized is None
    if is_automatic:
        standardized = _hidden(numbers, shown).size > 0
    if standardized:
        numbers = numbers * shown[["deviation"]].to_numpy()
    coefs, lower, upper = numbers.T

    names = shown.index if standardized else shown.index + shown["unit"]
    figure, ax, rows = canvas.named_rows(ax, names)
    for kind, colour in _COLOURS.items():
        if (members := (shown["kind"] == kind).to_numpy()).any():
            ax.hlines(rows[members], lower[members], upper[members], color=colour, linewidth=1.5)
            ax.plot(coefs[members], rows[members], "o", color=colour, markersize=5, label=kind)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)
    title = canvas.STANDARDIZED if standardized else "coefficient"
    title += f", with {100 * (1 - alpha):g}% interval" if np.isfinite(lower).any() else ""
    # Collinear columns can have huge coefficients or intervals in any units.
    if is_automatic and (hidden := _hidden(numbers, shown)).size:
        linear = 10 ** np.floor(np.log10(hidden.min()))
        ax.set_xscale("symlog", linthresh=linear)
        title += f"\n(logarithmic beyond ±{linear:g})"
    ax.set_xlabel(title)
    if (shown["kind"] != "other selected").any():
        canvas.legend_above(ax, "right")
    if len(shown) < len(lines):
        ax.set_title(f"strongest {len(shown)} of {len(lines):,}", loc="left", fontsize=9)
    if lines.empty:
        ax.text(0.5, 0.5, "no column was selected", ha="center", transform=ax.transAxes)
    return figure


def _lines(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return a row for each selected column, and for each bundle before its members.

    A line `leads` its term or bundle if it has the largest standardized coefficient there. Its
    `strength` is then the root of that term's share, and the others' are in proportion.
    """
    table = coefficient_table(fit, alpha).assign(unit="")
    columns = np.flatnonzero(fit.selected)
    deviations = np.zeros(len(table))
    deviations[columns] = fit.sample.deviations(columns)
    strength = np.abs(fit.params) * deviations
    leads = fit.selected
    for name, share in term_shares(fit).items():
        at = list(fit.design.terms[name])
        largest = strength[at].max()
        leads[at] = strength[at] == largest
        strength[at] *= np.sqrt(np.nan_to_num(share)) / (largest or 1.0)
    kinds = np.where(fit.large, "large group", "other selected").astype(object)
    places = np.arange(len(table), dtype=float)
    totals = bundle_totals(fit, alpha).assign(kind="bundle", leads=True)
    totals.index = [f"Bundle {number}" for number in range(1, len(totals) + 1)]
    for name, members in zip(totals.index, fit.bundles, strict=True):
        first = members[0]
        totals.loc[name, "unit"] = f", per unit of {table.index[first]}"
        totals.loc[name, "deviation"] = deviations[first]
        totals.loc[name, "strength"] = np.linalg.norm(strength[members])
        totals.loc[name, "place"] = first - 0.5
        kinds[members] = "its members"
        leads[members] = False
        places[members] = first
    table = table.assign(
        deviation=deviations, strength=strength, leads=leads, kind=kinds, place=places
    ).iloc[columns]
    return pd.concat([table, totals]).sort_values("place", kind="stable") if fit.bundles else table


def _hidden(numbers: np.ndarray, lines: pd.DataFrame) -> np.ndarray:
    """Return the sizes of the strong coefficients, first in their rows, that lie next to 0."""
    if lines.empty:
        return np.zeros(0)
    sizes = np.abs(numbers[:, 0])
    is_strong = lines["leads"] & (lines["strength"] > _STRONG * lines["strength"].max())
    return sizes[is_strong.to_numpy() & (sizes < _NEXT_TO_ZERO * np.nanmax(np.abs(numbers)))]
