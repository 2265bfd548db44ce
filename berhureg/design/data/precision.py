"""Tell from a column's values whether it came in single or half precision.

The values decide, not the dtype: they survive a cast to float64 and a saved file, and a float32
column of small whole numbers is exact.
"""

from __future__ import annotations

import numpy as np

_ROWS_READ = 200
"""If this many values all fit in 24 bits, that is not by chance."""


def relative_rounding(matrix: np.ndarray) -> np.ndarray:
    """Return the largest relative rounding error of each column, 0 for double precision."""
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    rounding = np.zeros(matrix.shape[1])
    suspects = np.flatnonzero(_fits(matrix[:: len(matrix) // 4 + 1], 24).all(axis=0))
    values = matrix[:: len(matrix) // _ROWS_READ + 1, suspects]
    fractional = (values != np.round(values)).any(axis=0)
    single = _fits(values, 24).all(axis=0) & ~_fits(values, 21).all(axis=0)
    rounding[suspects[single & (fractional | (np.abs(values) > 2**25).any(axis=0))]] = 2.0**-24
    # Halves and quarters can fill 11 bits too, but only the largest of them do.
    exponents = np.where(_fits(values, 10), np.nan, np.frexp(values)[1])
    spread_out = np.fmax.reduce(exponents) - np.fmin.reduce(exponents) >= 2
    rounding[suspects[_fits(values, 11).all(axis=0) & spread_out & fractional]] = 2.0**-11
    return rounding


def _fits(values: np.ndarray, bits: int) -> np.ndarray:
    """Mark the values that have at most this many significant bits."""
    mantissas = np.frexp(values)[0] * 2.0**bits
    return np.asarray(mantissas == np.round(mantissas))
