"""The values of a variable at which its effect is drawn."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.columns import floats
from berhureg.design.formula.levels import level_label

_GRID = 80
"""A curve is computed at this many even steps, and as many quantiles, which follow a skew."""

_SECTIONS = (0.1, 0.5, 0.9)
"""The quantiles of a numeric partner that get a curve each."""


class Axis(NamedTuple):
    """The `values` of a variable at which to predict, and their `positions` in a plot.

    `rows` has each row's position, NaN if it has none. A factor has `labels`, of its `n_levels`.
    A number `is_logged` if the model has only its logarithm. `remark` says what moves with it.
    """

    name: str
    values: pd.Series
    positions: np.ndarray
    rows: np.ndarray
    labels: list[str] | None = None
    n_levels: int = 0
    is_logged: bool = False
    remark: str = ""


def factor_axis(name: str, values: pd.Series, order: list[Any] | None, most: int) -> Axis:
    """Lay out the `most` frequent levels of a factor, in any given `order`."""
    counts = values.value_counts()
    counts = counts[counts > 0]
    shown = counts.index[:most]
    known = order or counts.sort_index().index.tolist()
    levels = [level for level in known if level in shown]
    rows = pd.Index(levels, dtype=object).get_indexer(values.astype(object))
    firsts = [int(np.argmax(rows == position)) for position in range(len(levels))]
    return Axis(
        name=name,
        values=values.iloc[firsts].reset_index(drop=True),
        positions=np.arange(len(levels), dtype=float),
        rows=np.where(rows < 0, np.nan, rows),
        labels=[
            f"{level:g}" if isinstance(level, float) else level_label(level) for level in levels
        ],
        n_levels=len(counts),
    )


def numeric_axis(name: str, values: pd.Series, kept: np.ndarray) -> Axis:
    """Lay a grid over a number, or over a date, whose position is in days since 1970."""
    if is_date := values.dtype.kind == "M":
        rows = floats((values - pd.Timestamp(0, tz=values.dt.tz)) / pd.Timedelta(days=1))
    else:
        rows = floats(values)
    seen = np.sort(rows[~np.isnan(rows)])
    positions = np.unique(seen)
    if len(positions) > _GRID:
        positions = np.unique(seen[np.linspace(0, len(seen) - 1, _GRID).astype(int)])
    if is_date:
        order = np.argsort(rows)
        firsts = order[np.searchsorted(rows[order], positions)]
        return Axis(name, values.iloc[firsts].reset_index(drop=True), positions, rows)
    steps = np.linspace(np.nanmin(rows[kept]), np.nanmax(rows[kept]), _GRID)
    positions = np.union1d(positions, steps)
    return Axis(name, pd.Series(positions), positions, rows)


def sections(axis: Axis) -> Axis:
    """Keep a low, a middle and a high value of a number."""
    quantiles = np.nanquantile(axis.rows, _SECTIONS)
    observed = np.flatnonzero(np.isin(axis.positions, axis.rows))
    nearest = np.unique(observed[np.abs(axis.positions[observed, None] - quantiles).argmin(axis=0)])
    values = axis.values.iloc[nearest].reset_index(drop=True)
    labels = [f"{value:.4g}" if isinstance(value, float) else str(value) for value in values]
    return Axis(axis.name, values, axis.positions[nearest], axis.rows, labels, len(labels))
