"""Which columns add nothing to those before them, at the precision of the data.

This is Gram and Schmidt's process, run twice per column as is usual for accuracy. Carrying each
column's rounding error through it is ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Precision(NamedTuple):
    """For each column: what share of it must be new, its rounding error's length, and its own."""

    tolerances: np.ndarray
    errors: np.ndarray
    lengths: np.ndarray


def independent_columns(matrix: np.ndarray, precision: Precision) -> np.ndarray:
    """Keep each column that is not a combination of the kept ones before it, as R's lm does."""
    lengths = np.linalg.norm(matrix, axis=0)
    basis = np.zeros((min(matrix.shape), len(matrix)))
    # How much of each column's rounding error each vector of the basis holds.
    basis_errors = np.zeros((len(basis), matrix.shape[1]))
    kept: list[int] = []
    for column in range(matrix.shape[1]):
        rest = matrix[:, column]
        known = basis[: len(kept)]
        error = -(known @ rest) @ basis_errors[: len(kept)]
        error[column] = precision.errors[column]
        for _ in range(2):
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        least = precision.tolerances[[*kept, column]].max() * lengths[column]
        if length > least + np.linalg.norm(error):
            basis[len(kept)] = rest / length
            basis_errors[len(kept)] = error / length
            kept.append(column)
            if len(kept) == len(basis):
                break
    return np.array(kept, dtype=int)
