"""A matrix held as an array, best column by column."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import daxpy

from berhureg.matrices import arrays
from berhureg.matrices.protocol import ALL, Index, Matrix
from berhureg.matrices.rank import BY_COLUMNS

_ROWS_PER_CALL = 4000
"""From this many rows, a call per column in use costs less than reading the unused columns."""


class DenseMatrix(Matrix):
    """The matrix whose cells are `values`."""

    precision = BY_COLUMNS

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])
        self._skips_zeros = len(values) >= _ROWS_PER_CALL and values.strides[0] == values.itemsize

    def __matmul__(self, coefs: np.ndarray) -> np.ndarray:
        if coefs.ndim > 1:
            is_used = coefs.any(axis=1)
            is_sparse = self._skips_zeros and 2 * np.count_nonzero(is_used) < len(coefs)
            used = is_used if is_sparse else ALL
            return (coefs[used].T @ self.values.T[used]).T  # each fit then lies in one piece
        if not self._skips_zeros or 2 * np.count_nonzero(coefs) > len(coefs):
            return self.values @ coefs
        fitted = np.zeros(self.shape[0])
        for column in coefs.nonzero()[0]:
            fitted = daxpy(self.values[:, column], fitted, a=coefs[column])
        return fitted

    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        return values @ self.values

    def block(self, rows: Index = ALL, columns: Index = ALL) -> np.ndarray:
        """Return a part, gathering along the axis on which the cells lie together."""
        values = self.values
        if isinstance(rows, slice):
            return values[rows, columns]
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        if (
            isinstance(columns, slice)
            or 2 * len(rows) > len(values)
            or len(values) < values.shape[1]
        ):
            values = values[:, columns]
            columns = ALL
        part = values.T.take(rows, axis=1).T if values.flags.f_contiguous else values[rows]
        return part[:, columns]

    def take(self, rows: Index = ALL, columns: Index = ALL) -> Matrix:
        """Return a part as a matrix."""
        return DenseMatrix(self.block(rows, columns))

    def gram(
        self, weights: np.ndarray | None = None, columns: Index = ALL, others: Index | None = None
    ) -> np.ndarray:
        """Return the weighted products of columns, in one call where that needs no copy."""
        if weights is None and others is None and isinstance(columns, slice):
            return self.values[:, columns].T @ self.values[:, columns]
        return super().gram(weights, columns, others)

    def column_squares(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each column's weighted sum of squares."""
        return arrays.column_squares(self.values, weights)

    def held_whole(self) -> tuple[Index, np.ndarray]:
        """Return all the columns, and their array."""
        return ALL, self.values

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's least and greatest value."""
        return self.values.min(axis=0), self.values.max(axis=0)
