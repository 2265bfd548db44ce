"""The interface of a matrix. Nothing outside this folder reads its cells in any other way."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from berhureg.matrices import arrays
from berhureg.matrices.rank import BY_ITERATION, BY_PRODUCTS, singular_split, split_spectrum

Index = np.ndarray | slice
"""Rows or columns: a slice, an array of positions, or a mask."""
ALL = slice(None)
DENSE_CELLS = 1_000_000_000
"""The most cells that a matrix may store: 8 GB as an array."""

CHEAP_SQUARE = 1000
"""The most columns on which an optional step factors a square array. More cost more than the
fit."""
WIDEST_SQUARE = 5000
"""The most columns of a square array that a sparse matrix is ever given: 200 MB."""


def is_all(index: Index) -> bool:
    """Tell whether an index is `ALL`."""
    return isinstance(index, slice) and index == ALL


class Matrix(ABC):
    """An (n × p) matrix ``A`` that never changes.

    A subclass gives its `shape`, the products on either side, and its parts. The sums over the rows
    then work a chunk at a time, and a subclass that can do them faster overrides them.
    """

    shape: tuple[int, int]
    is_sparse = False
    """Whether most cells are 0 and not stored, so that a `block` of many columns should be
    avoided."""
    precision = 10 * BY_PRODUCTS
    """The precision for `rank`. A matrix centred by a map loses a digit more than its products
    do."""
    __array_ufunc__ = None  # makes NumPy hand `array @ self` to `__rmatmul__`

    @abstractmethod
    def __matmul__(self, coefs: np.ndarray) -> np.ndarray:
        """Return ``A @ coefs``, for (p) or (p × m) coefficients."""

    @abstractmethod
    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ A``, for (n) or (m × n) values."""

    @abstractmethod
    def block(self, rows: Index = ALL, columns: Index = ALL) -> np.ndarray:
        """Return a part as an array. It may be a view, so it must not be written to."""

    @abstractmethod
    def take(self, rows: Index = ALL, columns: Index = ALL) -> Matrix:
        """Return a part as a matrix."""

    @property
    def n_stored(self) -> int:
        """The number of cells that a product reads."""
        return self.shape[0] * self.shape[1]

    def gram(
        self, weights: np.ndarray | None = None, columns: Index = ALL, others: Index | None = None
    ) -> np.ndarray:
        """Return ``A[:, columns]' diag(weights) A[:, others]``, for weights that are not negative.

        Without `others` it is the symmetric matrix on `columns`.
        """
        width = len(np.arange(self.shape[1])[columns])
        if others is not None:
            products = np.zeros((width, self.shape[1]))
            for rows in arrays.row_chunks(self.shape[0], width):
                left = arrays.counted(self.block(rows, columns).T, arrays.take(weights, rows))
                products += left @ self.take(rows)
            return products[:, others]
        result = np.zeros((width, width))
        for rows in arrays.row_chunks(self.shape[0], min(width, 64)):
            part = self.block(rows, columns)
            if weights is not None:
                part = part * np.sqrt(weights[rows], dtype=float)[:, None]
            result += part.T @ part
        return result

    def column_squares(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the diagonal of `gram`."""
        squares = np.zeros(self.shape[1])
        for rows in arrays.row_chunks(*self.shape):
            squares += arrays.column_squares(self.block(rows), arrays.take(weights, rows))
        return squares

    def row_squares(self, weights: np.ndarray) -> np.ndarray:
        """Return ``Σ_j weights_j·A_ij²`` for each row."""
        blocks = (self.block(rows) for rows in arrays.row_chunks(*self.shape))
        return np.concatenate([(block * block) @ weights for block in blocks])

    def row_products(self, columns: np.ndarray) -> np.ndarray:
        """Return the (n × n) products of the rows of ``A[:, columns]``."""
        parts = arrays.row_chunks(len(columns), self.shape[0], 1 << 23)
        grams = (arrays.gram(self.block(ALL, columns[part]).T) for part in parts)
        return sum(grams, np.zeros((self.shape[0],) * 2))

    def row_forms(self, root: np.ndarray, columns: Index = ALL) -> np.ndarray:
        """Return the squared length of each row of ``A[:, columns] @ root``."""
        chunks = arrays.row_chunks(self.shape[0], len(root))
        parts = (self.block(rows, columns) @ root for rows in chunks)
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's least and greatest value."""
        blocks = (self.block(rows) for rows in arrays.row_chunks(*self.shape))
        lows, highs = zip(*((b.min(axis=0), b.max(axis=0)) for b in blocks), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def column(self, position: int) -> np.ndarray:
        """Return one column."""
        return self.block(ALL, slice(position, position + 1))[:, 0]

    def triangular_factor(self, weights: np.ndarray | None, columns: Index = ALL) -> np.ndarray:
        """Return the ``R`` of a QR decomposition, whose ``R'R`` is `gram` without its rounding."""
        triangle = self.block(slice(0), columns)
        for rows in arrays.row_chunks(self.shape[0], min(triangle.shape[1], 32)):
            part = self.block(rows, columns)
            part = part if weights is None else part * np.sqrt(weights[rows, None])
            triangle = arrays.triangle(np.vstack([triangle, part]))
        return triangle

    def split(
        self, weights: np.ndarray | None, columns: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `split_spectrum` for some columns over their `lengths`, with all their digits."""
        root, null = split_spectrum(self.gram(weights, columns) / np.outer(lengths, lengths))
        # A QR decomposition would fill a sparse matrix, and adds nothing if the rank is plain.
        if self.is_sparse or (not null.size and np.sum(root**2) < 1 / BY_PRODUCTS):
            return root, null
        return singular_split(self.triangular_factor(weights, columns) / lengths, BY_ITERATION)

    def held_whole(self) -> tuple[Index, np.ndarray]:
        """Return the columns that are held as an array, and it; or else a sample of the rows."""
        return ALL, self.block(slice(None, None, self.shape[0] // 1000 + 1))

    def exported(self) -> Any:
        """Return the matrix for a library that reads its shape, and at most its dense cells."""
        return self.block()
