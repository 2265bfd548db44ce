"""Find what an export leaves among the data: a row of totals, and a column of row numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from numbers import Real

import numpy as np

from berhureg.design.data.columns import floats, kind_of
from berhureg.design.data.table import Table

_COLUMNS_READ = 6
"""Each costs a pass over the rows, and two that agree are enough."""
_ROUNDED = 2e-3
"""Totals are often summed before the rows are rounded."""
_COUNTER_NAMES = frozenset({"index", "level_0", "rownames", "row_names", "rowid", "row", "_n"})
_FEWEST_COUNTED = 10
"""In a shorter table, 1, 2, 3 and so on is as likely a dose or a time."""


def find_totals(table: Table, names: Sequence[str]) -> int | None:
    """Return the position of a row that holds the sums of the others, if there is one.

    In a single column this can happen by chance. So two columns must agree, unless the sum is
    exact and in the first or last row.
    """
    votes: Counter[int] = Counter()
    exact = None
    n_read = 0
    for name in names:
        column = table.column(name)
        if column.ndim > 1 or kind_of(column) != "numbers":
            continue
        values = floats(column)
        with np.errstate(all="ignore"):
            half = float(values.sum()) / 2
            if not np.isfinite(half):
                values = np.where(np.isfinite(values), values, 0.0)
                half = float(values.sum()) / 2
        extreme = int(values.argmax() if half > 0 else values.argmin())
        for row in {0, len(values) - 1, extreme}:
            miss = abs(values[row] - half)
            if miss < _ROUNDED / 2 * abs(half) and np.count_nonzero(values) > 4:
                votes[row] += 1
                at_end = row in (0, len(values) - 1) and len(np.unique(values)) > 5
                exact = row if at_end and miss <= 1e-9 * abs(half) else exact
        if (n_read := n_read + 1) == _COLUMNS_READ:
            break
    return next((row for row, count in votes.most_common(1) if count >= 2), exact)


def row_counters(table: Table, names: Sequence[str]) -> set[str]:
    """Return the columns that count the rows from 0 or 1, or that did before rows were dropped."""
    if len(table) < _FEWEST_COUNTED:
        return set()
    labels = table.index.to_numpy()
    starts = {0, 1, *((labels[0], labels[0] + 1) if labels.dtype.kind in "iu" else ())}
    first = table.first_row()
    suspects = [
        name
        for name in names
        if name.casefold() in _COUNTER_NAMES
        or (isinstance(first[name], Real) and first[name] in starts)
    ]
    found = set()
    for name in suspects:
        if (column := table.column(name)).ndim > 1 or kind_of(column) != "numbers":
            continue
        values = floats(column)
        counts = values[0] in (0, 1) and values[2] >= 2 and (np.diff(values) == 1).all()
        is_label = labels.dtype.kind in "iu" and values[0] - labels[0] in (0, 1)
        is_label = is_label and np.ptp(values - labels) == 0 and labels.min() < len(labels)
        is_named = (
            name.casefold() in _COUNTER_NAMES and (values % 1 == 0).all() and column.is_unique
        )
        if counts or is_label or is_named:
            found.add(name)
    return found
