"""A matrix that is another one times a sparse map, and is never stored.

Centring, scaling and orthogonalizing all replace ``X`` by ``XT``. Applying ``T`` to the
coefficients instead saves a copy of a large ``X``, and keeps a sparse one sparse. It costs
accuracy where ``T`` cancels large columns, so the caller must see that it does not.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from berhureg.matrices import arrays
from berhureg.matrices.dense import DenseMatrix
from berhureg.matrices.protocol import ALL, Index, Matrix, is_all
from berhureg.matrices.sparse import SparseMatrix

_COPIED_SHARE = 0.25
"""A part this small is copied. Products with it then read a fraction of the cells."""
_DENSE_MAP_SHARE = 0.1
"""A map this full is applied to an array as an array: BLAS is ten times faster per entry."""
_SIMPLE_ENTRIES = 40
"""With more entries per column, a map has mixed whole terms or many free columns."""
_QR_COLUMNS = 64
"""Beyond this, the QR decomposition of a sparse matrix's rows costs more than the whole fit."""


class MappedMatrix(Matrix):
    """Stands for ``diag(roots) @ raw @ mapping``, with an (n × q) `raw` and a (q × p) `mapping`."""

    def __init__(self, raw: Matrix, mapping: sparse.sparray, roots: np.ndarray | None) -> None:
        self.raw = raw
        self.mapping = sparse.csc_array(mapping)
        self.roots = roots
        self.shape = (raw.shape[0], mapping.shape[1])
        self.is_sparse = raw.is_sparse

    @cached_property
    def transposed_map(self) -> sparse.csr_array:
        """The transpose of `mapping`, which SciPy would build anew for each product."""
        return self.mapping.T

    @property
    def is_simple(self) -> bool:
        """Whether the map only scales the columns, and takes a few of them off the others."""
        return bool(self.mapping.nnz <= _SIMPLE_ENTRIES * self.shape[1])

    @property
    def n_stored(self) -> int:
        """The number of cells that a product reads."""
        return self.raw.n_stored

    def __matmul__(self, coefs: np.ndarray) -> np.ndarray:
        return arrays.counted((self.raw @ (self.mapping @ coefs)).T, self.roots).T

    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        return (self.transposed_map @ (arrays.counted(values, self.roots) @ self.raw).T).T

    def _sources(self, columns: Index) -> tuple[Index, sparse.csr_array]:
        """Return the raw columns behind some of ours, and the transposed map from those."""
        if is_all(columns):
            return ALL, self.transposed_map
        part = self.transposed_map[np.arange(self.shape[1])[columns]]
        sources = np.unique(part.indices)
        return sources, part[:, sources]

    def block(self, rows: Index = ALL, columns: Index = ALL) -> np.ndarray:
        """Compute a part as an array."""
        sources, mapping = self._sources(columns)
        part = _quickest(mapping) @ self.raw.block(rows, sources).T
        return arrays.counted(part, arrays.take(self.roots, rows)).T

    def take(self, rows: Index = ALL, columns: Index = ALL) -> Matrix:
        """Return a part; as a copy if it has few of the columns, which is then quicker to read."""
        part = self
        if not is_all(rows):
            part = copy.copy(self)
            part.raw = self.raw.take(rows)
            part.roots = arrays.take(self.roots, rows)
            part.shape = (part.raw.shape[0], self.shape[1])
        if is_all(columns):
            return part
        mapping = self.mapping[:, np.arange(self.shape[1])[columns]]
        if part.shape[0] * mapping.shape[1] <= _COPIED_SHARE * part.n_stored:
            return DenseMatrix(part.block(ALL, columns))
        if self.is_sparse:  # its columns are cheap to copy, and the others then go unread
            sources = np.unique(mapping.indices)
            return MappedMatrix(part.raw.take(ALL, sources), mapping[sources], part.roots)
        return MappedMatrix(part.raw, mapping, part.roots)

    def raw_weights(self, weights: np.ndarray | None) -> np.ndarray | None:
        """Return the weights that give the same sums on the rows of `raw`."""
        return weights if self.roots is None else arrays.counted(self.roots**2, weights)

    def gram(
        self, weights: np.ndarray | None = None, columns: Index = ALL, others: Index | None = None
    ) -> np.ndarray:
        """Map the raw columns' weighted products."""
        sources, left = self._sources(columns)
        more, right = (None, left) if others is None else self._sources(others)
        products = self.raw.gram(self.raw_weights(weights), sources, more)
        return np.ascontiguousarray((_quickest(right) @ (_quickest(left) @ products).T).T)

    def row_forms(self, root: np.ndarray, columns: Index = ALL) -> np.ndarray:
        """Map the root rather than the rows."""
        sources, mapping = self._sources(columns)
        forms = self.raw.row_forms(_quickest(mapping).T @ root, sources)
        return forms if self.roots is None else forms * self.roots**2

    def triangular_factor(self, weights: np.ndarray | None, columns: Index = ALL) -> np.ndarray:
        """Return ``R``; for many sparse columns from the Gram matrix, with half the digits."""
        if not self.is_sparse or len(np.arange(self.shape[1])[columns]) <= _QR_COLUMNS:
            return Matrix.triangular_factor(self.take(ALL, columns), weights)
        gram = self.gram(weights, columns)
        # Each column's error must be a share of its own length, so that an empty one stays empty.
        lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        units = np.where(lengths > 0, lengths, 1.0)
        values, vectors = np.linalg.eigh(gram / np.outer(units, units))
        return arrays.triangle((vectors * np.sqrt(np.maximum(values, 0.0))).T * lengths)

    def column_squares(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the diagonal of `gram`, without the rest of it.

        Split ``T`` into the few rows ``L`` that columns share, and the rest ``D``, which has at
        most one entry per column. Then ``diag(T'GT)`` needs only the diagonal of ``G`` and its rows
        ``L``.
        """
        if self.is_sparse and not self.is_simple:
            return np.maximum(self.gram(weights).diagonal(), 0.0)
        weights = self.raw_weights(weights)
        rows = sparse.csr_array(self.mapping)
        is_shared = np.diff(rows.indptr) > 1
        own = rows * ~is_shared[:, None]
        several = np.flatnonzero((own != 0).sum(axis=0) > 1)
        is_shared[self.mapping[:, several].indices] = True
        own = sparse.csr_array(rows * ~is_shared[:, None])
        squares = own.power(2).T @ self.raw.column_squares(weights)
        if len(shared := np.flatnonzero(is_shared)):
            products = self.raw.gram(weights, shared, ALL)
            through = ((self.mapping + own).T @ products.T).T
            squares += np.asarray((rows[shared] * through).sum(axis=0))
        return np.maximum(squares, 0.0)


def _quickest(mapping: sparse.sparray) -> sparse.sparray | np.ndarray:
    is_full = mapping.nnz > _DENSE_MAP_SHARE * mapping.shape[0] * mapping.shape[1]
    return mapping.toarray() if is_full else mapping


def combined(matrix: Matrix, mapping: sparse.sparray) -> Matrix:
    """Return ``matrix @ mapping``: as a new array if `matrix` is one, and else as a map."""
    if isinstance(matrix, DenseMatrix):
        return DenseMatrix((_quickest(mapping.T) @ matrix.values.T).T)
    if isinstance(matrix, MappedMatrix):
        product = sparse.csc_array(_quickest(matrix.mapping) @ _quickest(mapping))
        return MappedMatrix(matrix.raw, product, matrix.roots)
    return MappedMatrix(matrix, mapping, None)


def with_leading_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """Return `combined` for the identity map whose first ``k`` rows are these (k × p) ones."""
    count, width = rows.shape
    if isinstance(matrix, DenseMatrix):  # a dense product is many times faster than a sparse one
        values = (rows.T @ matrix.values[:, :count].T).T
        values[:, count:] += matrix.values[:, count:]
        return DenseMatrix(values)
    rest = sparse.eye_array(width - count, width, k=count)
    return combined(matrix, sparse.vstack([sparse.csr_array(rows), rest], format="csr"))


def shifted_columns(matrix: Matrix, shifts: np.ndarray) -> Matrix:
    """Subtract a number from each column. A sparse matrix stays so if only full ones move."""
    if not shifts.any():
        return matrix
    if isinstance(matrix, SparseMatrix) and not shifts[matrix.is_held_by_cells].any():
        return matrix.less(shifts[matrix.full])
    return DenseMatrix(matrix.block() - shifts)


def scaled_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """Multiply each row by its factor: in a new array if `matrix` is one, and else by a map."""
    if isinstance(matrix, DenseMatrix):
        return DenseMatrix(matrix.values * factors[:, None])
    if isinstance(matrix, MappedMatrix):
        return MappedMatrix(matrix.raw, matrix.mapping, arrays.counted(factors, matrix.roots))
    return MappedMatrix(matrix, sparse.eye_array(matrix.shape[1]), factors)


def summed_rows(matrix: Matrix, weights: sparse.csr_array, columns: np.ndarray) -> Matrix:
    """Return ``weights @ matrix[:, columns]``, such as clusters' sums. Sparse sums stay sparse."""
    if isinstance(matrix, MappedMatrix):
        sources, mapping = matrix._sources(columns)
        weights = weights if matrix.roots is None else sparse.csr_array(weights * matrix.roots)
        return combined(
            summed_rows(matrix.raw, weights, np.arange(matrix.raw.shape[1])[sources]), mapping.T
        )
    if isinstance(matrix, SparseMatrix):
        part = matrix.take(ALL, columns)
        cells = sparse.csr_array(weights @ part.cells)
        return SparseMatrix(cells, part.full, weights @ part.values)
    sums = np.empty((weights.shape[0], len(columns)), order="F")
    for some in arrays.column_chunks(matrix.shape[0], len(columns)):
        sums[:, some] = weights @ matrix.block(ALL, columns[some])
    return DenseMatrix(sums)
