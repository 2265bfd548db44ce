"""Find the row of totals that a spreadsheet leaves above or below its data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from berhureg.design.data.columns import floats, kind_of
from berhureg.design.data.table import Table

_COLUMNS_READ = 6
_ROUNDED = 2e-3
"""Totals are often summed before the rows are rounded."""


def find_totals(table: Table, names: Sequence[str]) -> int | None:
    """Return the position of a row that holds the sums of the others, if there is one.

    One column can do so by chance. So two must agree, unless the sum is exact and at an end.
    """
    votes: Counter[int] = Counter()
    exact, n_read = None, 0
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
