"""Frequency-weighted statistics, and linear algebra on plain arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

_NORMAL_MEDIAN_DEVIATION = 0.6744897501960817
"""The median of ``|z|`` under the standard normal distribution."""
CHUNK_CELLS = 1 << 17
"""A megabyte of cells. More would leave the cache, and fewer would cost more calls."""

ROUNDING = 1e-14
"""Variation below this share of a column's mean is rounding error."""

LARGEST = 1e140
"""Beyond this, or below its reciprocal, sums of squares would overflow or vanish."""


def counted(values: np.ndarray, freq: np.ndarray | None) -> np.ndarray:
    """Multiply each row's value (the last axis) by its frequency."""
    return values if freq is None else values * freq


def total(values: np.ndarray, freq: np.ndarray | None) -> float:
    """Sum over the rows, each counted by its frequency."""
    return float(values.sum() if freq is None else values @ freq)


def n_observations(values: np.ndarray, freq: np.ndarray | None) -> float:
    """Count the rows, each by its frequency."""
    return float(values.shape[-1] if freq is None else freq.sum())


def take(values: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    """Select rows of an optional per-row array."""
    return None if values is None else values[rows]


def submatrix(matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Copy some rows and the same columns, given in increasing order, of a square matrix."""
    return matrix.copy() if len(kept) == len(matrix) else matrix.take(kept, 0).take(kept, 1)


def median(values: np.ndarray, freq: np.ndarray | None, skip: float = 0.0) -> float:
    """Return the median that the repeated rows would have, without the `skip` smallest."""
    if freq is None:
        middle = (len(values) + skip) / 2
        last = len(values) - 1
        low = min(math.ceil(middle) - 1, last)
        high = min(math.floor(middle), last)
        ranked = np.partition(values, high)
        return float(ranked[high] + (ranked[high] if low == high else ranked[:high].max())) / 2
    order = np.argsort(values)
    reached = np.cumsum(freq[order])
    middle = (reached[-1] + skip) / 2
    around = np.searchsorted(reached, middle, "left"), np.searchsorted(reached, middle, "right")
    return float(values[order.take(around, mode="clip")].mean())


def quantiles(values: np.ndarray, counts: np.ndarray, shares: Any) -> np.ndarray:
    """Return the least values that reach these shares of the `counts`."""
    order = np.flatnonzero(counts)
    order = order[np.argsort(values[order])]
    reached = np.cumsum(counts[order])
    places = np.searchsorted(reached, np.multiply(shares, reached[-1] * (1 - 1e-12)))
    return np.asarray(values[order[places]])


def median_spread(
    values: np.ndarray, freq: np.ndarray | None, zero: float = 0.0, skip: float = 0.0
) -> float:
    """Return the median of the magnitudes above `zero`, scaled as the MAD is."""
    sizes = np.abs(values)
    kept = sizes > zero
    if not kept.any():
        return 0.0
    skip = max(skip - total(~kept, freq), 0.0)
    return median(sizes[kept], take(freq, kept), skip) / _NORMAL_MEDIAN_DEVIATION


def winsorized(values: np.ndarray, limit: Any) -> np.ndarray:
    """Clip values at ``±limit``, which may be a column. It is quicker than NumPy's ``clip``."""
    clipped = np.minimum(values, limit)
    return np.maximum(clipped, -limit, out=clipped)


def row_chunks(n_rows: int, width: int, cells: int = CHUNK_CELLS) -> Iterator[slice]:
    """Cut the rows into pieces small enough for `width` columns of them to stay in cache."""
    size = max(cells // max(width, 1), 512)
    for start in range(0, n_rows, size):
        yield slice(start, start + size)


def column_chunks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut the columns into pieces of that size, or into single ones."""
    size = max(CHUNK_CELLS // n_rows, 1)
    return (slice(start, start + size) for start in range(0, width, size))


def gram(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return ``A' diag(weights) A`` for an array, and weights that are not negative."""
    values = values if weights is None else values * np.sqrt(weights, dtype=float)[:, None]
    return values.T @ values


def triangle(values: np.ndarray) -> np.ndarray:
    """Return the ``R`` of an array's QR decomposition."""
    return np.asarray(np.linalg.qr(values, mode="r"))


def column_squares(matrix: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return each column's weighted sum of squares."""
    if weights is None:
        return np.einsum("ij,ij->j", matrix, matrix)
    return np.einsum("ij,ij,i->j", matrix, matrix, weights)


def damped_solver(matrix: np.ndarray, damping: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factor a semi-definite matrix, adding to its diagonal as few times `damping` as will do."""
    for power in range(8 if len(damping) else 0):
        damped = matrix.copy()
        damped.ravel()[:: len(damping) + 1] += 100.0**power * damping
        factor, failed = dpotrf(damped.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            return lambda right: dpotrs(factor, right, lower=1)[0]
    return lambda right: np.zeros(right.shape)
