"""Distinguish counts from other numbers."""

from __future__ import annotations

import numpy as np

_UNLIKELY_FACTOR = 500
"""A common divisor is suspect if true counts would share it less than once in this many times."""


def are_counts(values: np.ndarray) -> bool:
    """Tell whether numbers are non-negative integers, up to rounding error."""
    whole = np.round(values)
    return bool(((np.abs(values - whole) <= 1e-9 * whole) & (whole < 2.0**53)).all())


def are_events(products: np.ndarray) -> bool:
    """Tell whether rates times their weights are counts, even from single precision.

    Rates per thousand also give whole numbers, but those have a common divisor that true counts
    would be unlikely to share by chance.
    """
    counts = products.round()
    if (np.abs(products - counts) > np.minimum(2e-7 * counts, 0.01)).any():
        return False
    counts = counts[counts > 0].astype(np.int64)
    return bool((len(counts) - 1) * np.log(np.gcd.reduce(counts)) < np.log(_UNLIKELY_FACTOR))
