"""A sparse matrix whose rows repeat, as those of a few factors' dummies do in a long table."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from berhureg.matrices import arrays
from berhureg.matrices.protocol import Index, is_all
from berhureg.matrices.sparse import SparseMatrix

FEWEST_REPEATS = 3
"""With fewer rows to each distinct one, looking them up costs as much as reading them all."""


class RepeatedRows(SparseMatrix):
    """Its `cells` are the rows `which` of `distinct`, and products read each of those once."""

    def __init__(
        self, distinct: sparse.csr_array, which: np.ndarray, full: np.ndarray, values: np.ndarray
    ) -> None:
        self.distinct = SparseMatrix(distinct, full[:0], np.zeros((distinct.shape[0], 0)))
        self.which = which
        self.full = full
        self.values = values
        self.shape = (len(which), distinct.shape[1])

    def __reduce__(self) -> tuple[type, tuple]:
        return RepeatedRows, (self.distinct.cells, self.which, self.full, self.values)

    @cached_property
    def cells(self) -> sparse.csr_array:  # type: ignore[override]
        """Every row's cells, for the few steps that need them."""
        return self.distinct.cells[self.which]

    @cached_property
    def n_stored(self) -> int:
        """The number of cells that it stands for."""
        return int(np.diff(self.distinct.cells.indptr) @ self._counts) + self.values.size

    @cached_property
    def _counts(self) -> np.ndarray:
        return 1.0 * np.bincount(self.which, None, self.distinct.shape[0])

    def _summed(self, values: np.ndarray | None) -> np.ndarray:
        """Add up (n) or (m × n) values over the copies of each distinct row; None stands for 1."""
        if values is None:
            return self._counts
        count = self.distinct.shape[0]
        sums = [np.bincount(self.which, row, count) for row in np.atleast_2d(values)]
        return np.reshape(sums, (*values.shape[:-1], count))

    def _cells_times(self, coefs: np.ndarray) -> np.ndarray:
        return (self.distinct @ coefs).take(self.which, axis=0, mode="clip")  # skips the check

    def _times_cells(self, values: np.ndarray) -> np.ndarray:
        return self._summed(values) @ self.distinct

    def _cell_products(self, weights: np.ndarray | None, right: SparseMatrix) -> sparse.csr_array:
        if isinstance(right, RepeatedRows) and right.which is self.which:
            return self.distinct._cell_products(self._summed(weights), right.distinct)
        return super()._cell_products(weights, right)

    def _cell_squares(self, weights: np.ndarray | None) -> np.ndarray:
        return self.distinct._cell_squares(self._summed(weights))

    def _cell_extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.distinct.take(self._counts > 0)._cell_extremes()

    def _part(
        self, rows: Index, columns: Index, full: np.ndarray, values: np.ndarray
    ) -> SparseMatrix:
        distinct = self.distinct.cells if is_all(columns) else self.distinct.cells[:, columns]
        which = self.which if is_all(rows) else self.which[rows]
        if len(which) < FEWEST_REPEATS * distinct.shape[0]:
            return SparseMatrix(distinct[which], full, values)
        return RepeatedRows(distinct, which, full, values)

    def row_squares(self, weights: np.ndarray) -> np.ndarray:
        """Return ``Σ_j weights_j·A_ij²`` for each row."""
        squares = self.distinct.row_squares(weights)[self.which]
        return squares + arrays.column_squares(self.values.T, weights[self.full])

    @cached_property
    def disjoint(self) -> np.ndarray:
        """The most columns in a run of which no two share a row."""
        return np.setdiff1d(self.distinct.disjoint, self.full)
