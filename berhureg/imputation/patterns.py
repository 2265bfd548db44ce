"""Patterns of missing values, and their conditional distributions given a precision matrix.

With the precision matrix ``P = Σ⁻¹``, a row's missing part ``m`` given its observed part ``o`` has

    mean  -P_mm⁻¹·P_mo·z_o    and    covariance  V = P_mm⁻¹.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_CELLS_AT_A_TIME = 1 << 20
"""Rows with equally many missing values are solved together, in batches of 8 MB."""


def missing_together(missing: np.ndarray) -> list[np.ndarray]:
    """Group the columns that are missing in the same rows, as a factor's dummies are."""
    groups: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(missing.any(axis=0)).tolist():
        groups.setdefault(np.packbits(missing[:, column]).tobytes(), []).append(column)
    return [np.array(columns) for columns in groups.values()]


class Patterns:
    """The rows that have any of the (n × q) `missing` values, in batches."""

    def __init__(self, missing: np.ndarray) -> None:
        self._batches = []
        counts = missing.sum(axis=1)
        for count in np.unique(counts[counts > 0]).tolist():
            alike = np.flatnonzero(counts == count)
            size = max(_CELLS_AT_A_TIME // count**2, 1)
            for start in range(0, len(alike), size):
                rows = alike[start : start + size]
                columns = missing[rows].nonzero()[1].reshape(-1, count)
                distinct, which = np.unique(columns, axis=0, return_inverse=True)
                self._batches.append((rows, columns, distinct, which.ravel()))

    def covariances(self, precision: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield ``b`` rows that lack ``m`` values each, their (b × m) columns, and their ``V``."""
        for rows, columns, distinct, which in self._batches:
            blocks = precision[distinct[:, :, None], distinct[:, None, :]]
            yield rows, columns, np.linalg.inv(blocks)[which]

    def solve(
        self, precision: np.ndarray, right: np.ndarray, counts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's ``V`` times its row of `right`, and the sum of ``V`` times `counts`."""
        width = len(precision)
        solved = np.zeros(right.shape)
        total = np.zeros(width * width)
        for rows, columns, spread in self.covariances(precision):
            cells = rows[:, None], columns
            solved[cells] = np.einsum("bij,bj->bi", spread, right[cells])
            if counts is not None:
                places = columns[:, :, None] * width + columns[:, None, :]
                spread *= counts[rows, None, None]
                total += np.bincount(places.ravel(), spread.ravel(), width * width)
        return solved, total.reshape(width, width)
