"""A matrix whose full columns are held as an array, and the others by their non-zero cells."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemv

from berhureg.matrices import arrays
from berhureg.matrices.dense import DenseMatrix
from berhureg.matrices.protocol import ALL, Index, Matrix, is_all

_FULL_SHARE = 0.5
"""A column with more non-zero cells is held whole, which is smaller and lets it be centred."""
_CELLS_AT_A_TIME = 1 << 22
"""Full columns are weighted in pieces of 32 MB."""


class SparseMatrix(Matrix):
    """The (n × p) `cells`, whose empty columns at the positions `full` are those of `values`."""

    is_sparse = True

    def __init__(self, cells: sparse.csr_array, full: np.ndarray, values: np.ndarray) -> None:
        self.cells = cells
        self.full = full
        self.values = values
        self.shape = (cells.shape[0], cells.shape[1])

    @classmethod
    def of(cls, cells: sparse.csr_array) -> SparseMatrix:
        """Take the full columns out of a sparse array."""
        is_full = (
            np.bincount(cells.indices, minlength=cells.shape[1]) > _FULL_SHARE * cells.shape[0]
        )
        rest = cells.copy()
        rest.data[is_full[rest.indices]] = 0.0
        rest.eliminate_zeros()
        full = np.flatnonzero(is_full)
        return cls(rest, full, cells[:, full].toarray(order="F"))

    def __reduce__(self) -> tuple[type, tuple]:
        return SparseMatrix, (self.cells, self.full, self.values)  # without what is cached

    @property
    def n_stored(self) -> int:
        """The number of cells that a product reads."""
        return int(self.cells.nnz) + self.values.size

    @property
    def is_held_by_cells(self) -> np.ndarray:
        """Marks the columns that are not `full`."""
        return ~np.isin(np.arange(self.shape[1]), self.full)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.cells.T

    def _cells_times(self, coefs: np.ndarray) -> np.ndarray:
        return self.cells @ coefs

    def _times_cells(self, values: np.ndarray) -> np.ndarray:
        return (self._transposed @ values.T).T

    def __matmul__(self, coefs: np.ndarray) -> np.ndarray:
        if coefs.shape[1:] == (1,):
            return (self @ coefs[:, 0])[:, None]
        product = self._cells_times(coefs)
        if not len(self.full):
            return product
        # BLAS adds in place, which saves a pass over the rows.
        if coefs.ndim == 1 and self.values.size and self.values.flags.f_contiguous:
            return dgemv(1.0, self.values, coefs[self.full], 1.0, product, overwrite_y=1)
        product += self.values @ coefs[self.full]
        return product

    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        products = self._times_cells(values)
        products[..., self.full] = values @ self.values
        return products

    def take(self, rows: Index = ALL, columns: Index = ALL) -> SparseMatrix:
        """Return a part as a matrix."""
        if is_all(rows) and is_all(columns):
            return self
        whole = DenseMatrix(self.values)
        if is_all(columns):
            return self._part(rows, ALL, self.full, whole.block(rows))
        positions = np.arange(self.shape[1])[columns]
        full = np.flatnonzero(np.isin(positions, self.full))
        places = np.searchsorted(self.full, positions[full])
        is_run = len(places) and (np.diff(places) == 1).all()  # then no copy is needed
        values = whole.block(rows, slice(places[0], places[-1] + 1) if is_run else places)
        if len(full) == len(positions):
            return SparseMatrix(sparse.csr_array(values.shape), full, values)
        return self._part(rows, positions, full, values)

    def _part(
        self, rows: Index, columns: Index, full: np.ndarray, values: np.ndarray
    ) -> SparseMatrix:
        """Return a part of the cells, with these full columns."""
        cells = self.cells if is_all(rows) else self.cells[rows]
        return SparseMatrix(cells if is_all(columns) else cells[:, columns], full, values)

    def block(self, rows: Index = ALL, columns: Index = ALL) -> np.ndarray:
        """Return a part as an array."""
        part = self.take(rows, columns)
        if len(part.full) == part.shape[1]:
            return part.values
        block = part.cells.toarray()
        block[:, part.full] = part.values
        return block

    def gram(
        self, weights: np.ndarray | None = None, columns: Index = ALL, others: Index | None = None
    ) -> np.ndarray:
        """Return the weighted products of columns, reading the non-zero cells only."""
        left = self.take(ALL, columns)
        right = left if others is None else self.take(ALL, others)
        return left.products(weights, right)

    def _cell_products(self, weights: np.ndarray | None, right: SparseMatrix) -> sparse.csr_array:
        cells = self.cells
        if weights is not None:
            scaled = cells.data * np.repeat(weights, np.diff(cells.indptr))
            cells = sparse.csr_array((scaled, cells.indices, cells.indptr), cells.shape)
        return cells.T.tocsr() @ right.cells

    def _full_products(self, weights: np.ndarray | None, right: SparseMatrix) -> np.ndarray:
        """Return ``values' diag(weights) right``, with no copy of many rows."""
        chunks = list(arrays.row_chunks(self.shape[0], len(self.full), _CELLS_AT_A_TIME))
        products = np.zeros((len(self.full), right.shape[1]))
        for rows in chunks if len(chunks) > 1 else [ALL]:
            products += arrays.counted(
                self.values[rows].T, arrays.take(weights, rows)
            ) @ right.take(rows)
        return products

    def products(self, weights: np.ndarray | None, right: SparseMatrix) -> np.ndarray:
        """Return ``A' diag(weights) right``, for weights of any sign."""
        products = self._cell_products(weights, right).toarray()
        if len(self.full):
            products[self.full] = self._full_products(weights, right)
        if right is self:
            products[:, self.full] = products[self.full].T
        elif len(right.full):
            products[:, right.full] = right._full_products(weights, self).T
        return np.asarray(products)

    def sparse_products(self, weights: np.ndarray | None) -> sparse.csr_array:
        """Return `gram` as a sparse array."""
        rows = self._full_products(weights, self)
        rows[:, self.full] /= 2  # as the transpose adds that corner again
        count = len(self.full)
        places = sparse.csr_array((np.ones(count), (self.full, np.arange(count))), rows.T.shape)
        border = places @ sparse.csr_array(rows)
        return sparse.csr_array(self._cell_products(weights, self) + border + border.T)

    def _squared(self) -> sparse.csr_array:
        cells = self.cells
        return sparse.csr_array((cells.data**2, cells.indices, cells.indptr), cells.shape)

    def _cell_squares(self, weights: np.ndarray | None) -> np.ndarray:
        return self._squared().T @ arrays.counted(np.ones(self.shape[0]), weights)

    def column_squares(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each column's weighted sum of squares."""
        squares = self._cell_squares(weights)
        squares[self.full] = arrays.column_squares(self.values, weights)
        return np.asarray(squares)

    def row_squares(self, weights: np.ndarray) -> np.ndarray:
        """Return ``Σ_j weights_j·A_ij²`` for each row."""
        return self._squared() @ weights + DenseMatrix(self.values).row_squares(weights[self.full])

    def row_forms(self, root: np.ndarray, columns: Index = ALL) -> np.ndarray:
        """Return the squared length of each row of ``A[:, columns] @ root``."""
        part = self.take(ALL, columns)
        root = np.ascontiguousarray(root)
        chunks = (part.take(rows) @ root for rows in arrays.row_chunks(self.shape[0], len(root)))
        return np.concatenate([np.einsum("ij,ij->i", chunk, chunk) for chunk in chunks])

    def held_whole(self) -> tuple[Index, np.ndarray]:
        """Return the `full` columns, and their array."""
        return self.full, self.values

    def exported(self) -> sparse.csr_array:
        """Return the sparse cells."""
        return self.cells

    def _cell_extremes(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self.cells
        has_zero = np.bincount(cells.indices, minlength=self.shape[1]) < self.shape[0]
        lows = np.where(has_zero, 0.0, np.inf)
        highs = -lows
        np.minimum.at(lows, cells.indices, cells.data)
        np.maximum.at(highs, cells.indices, cells.data)
        return lows, highs

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's least and greatest value."""
        lows, highs = self._cell_extremes()
        lows[self.full], highs[self.full] = DenseMatrix(self.values).extremes()
        return lows, highs + 0.0

    def less(self, shifts: np.ndarray) -> SparseMatrix:
        """Subtract a number from each of the `full` columns, in a copy."""
        return self._part(ALL, ALL, self.full, self.values - shifts)

    @cached_property
    def disjoint(self) -> np.ndarray:
        """The most columns in a run of which no two share a row, as a factor's dummies are."""
        cells = self.cells if self.cells.has_sorted_indices else self.cells.sorted_indices()
        follows = np.ones(cells.nnz + 1, dtype=bool)
        follows[cells.indptr] = False
        later = np.flatnonzero(follows)
        earliest = np.zeros(self.shape[1], dtype=cells.indices.dtype)
        np.maximum.at(earliest, cells.indices[later], cells.indices[later - 1] + 1)
        starts = np.maximum.accumulate(earliest)
        stop = int(np.argmax(np.arange(self.shape[1]) - starts))
        return np.setdiff1d(np.arange(starts[stop], stop + 1), self.full)
