"""A response and its columns, with the products that are worth keeping."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from berhureg.matrices import arrays
from berhureg.matrices.grams import Gram, Solver, gram_of, own_cells
from berhureg.matrices.mapped import MappedMatrix
from berhureg.matrices.protocol import ALL, DENSE_CELLS, WIDEST_SQUARE, Matrix
from berhureg.matrices.rank import inverse_root, split_spectrum

_MOST_FREE_IN_ARRAY = 40
"""More free columns of a sparse matrix are absorbed levels, whose Gram matrix is sparse too."""

_SOLVED = 2e-11
"""Scores below this share of their size are near rounding error, and are not iterated on."""

_WIDEST_SQUARE_IF_HUGE = 2000
"""`WIDEST_SQUARE` for over `DENSE_CELLS` cells, where the eigenvalues would dominate the time."""


@dataclass(frozen=True, eq=False)
class Data:
    """A `response`, and a `matrix` whose first `n_free` columns are unpenalized ("free").

    Each row counts `freq` times. How the matrix is stored decides here how its products are made.
    """

    response: np.ndarray
    matrix: Matrix
    n_free: int
    freq: np.ndarray | None = field(default=None, kw_only=True)

    @cached_property
    def n_rows(self) -> int:
        """Number of stored rows."""
        return self.matrix.shape[0]

    @cached_property
    def width(self) -> int:
        """Number of coefficients."""
        return self.matrix.shape[1]

    @cached_property
    def nobs(self) -> float:
        """Number of observations: the sum of the frequencies."""
        return float(self.n_rows if self.freq is None else self.freq.sum())

    @property
    def is_wide(self) -> bool:
        """Whether there are more columns than rows, so that `gram` would outgrow the matrix."""
        return self.width > self.n_rows

    @property
    def is_huge(self) -> bool:
        """Whether steps whose cost is cubic in the width must be replaced by approximations."""
        is_beyond_dense = self.nobs * self.width > DENSE_CELLS
        widest = _WIDEST_SQUARE_IF_HUGE if is_beyond_dense else WIDEST_SQUARE
        return self.matrix.is_sparse and min(self.width, self.n_rows) > widest

    @cached_property
    def sparse_gram(self) -> Gram | None:
        """`gram` in a form that keeps a sparse matrix's structure, if there is any to keep."""
        matrix = self.matrix
        is_mixed = isinstance(matrix, MappedMatrix) and not matrix.is_simple
        if not matrix.is_sparse or is_mixed or not self.width:
            return None
        return gram_of(matrix, self.freq, self.n_free)

    @cached_property
    def own_cells(self) -> sparse.csc_array:
        """A sparse matrix's cells by column, before any centring."""
        return own_cells(self.matrix)

    @cached_property
    def gram(self) -> np.ndarray:
        """The columns' (p × p) inner products. Not for wide data."""
        return self.matrix.gram(self.freq)

    def gram_times(self, coefs: np.ndarray) -> np.ndarray:
        """Multiply by `gram`, along the last axis."""
        if self.sparse_gram is not None:
            return self.sparse_gram.times(coefs.T).T
        if self.is_wide:
            return arrays.counted((self.matrix @ coefs.T).T, self.freq) @ self.matrix
        return coefs @ self.gram

    def products(self, columns: np.ndarray | list[int]) -> np.ndarray:
        """Return the inner products of some columns with all columns."""
        if self.is_wide or self.is_huge:
            return self.matrix.gram(self.freq, np.asarray(columns, dtype=int), ALL)
        return self.gram[columns]

    def gram_on(self, columns: np.ndarray, once: bool = False) -> np.ndarray:
        """Return the inner products among some columns, given in increasing order.

        If they are needed only `once`, those of the other columns are not worked out.
        """
        if self.is_wide or self.is_huge or (once and "gram" not in self.__dict__):
            return self.matrix.gram(self.freq, columns)
        return arrays.submatrix(self.gram, columns)

    @cached_property
    def free_products(self) -> np.ndarray:
        """The inner products of the free columns with all columns."""
        if self.n_free == self.width or "gram" in self.__dict__:
            return self.gram[: self.n_free]
        return self.matrix.gram(self.freq, slice(self.n_free), ALL)

    @cached_property
    def free_root(self) -> np.ndarray:
        """A root ``W`` of the inverse of the free columns' Gram matrix, which is ``W W'``."""
        return split_spectrum(self.free_products[:, : self.n_free])[0]

    @property
    def _has_sparse_free(self) -> bool:
        return self.sparse_gram is not None and self.n_free > _MOST_FREE_IN_ARRAY

    def free_slopes(
        self, scores: np.ndarray, sizes: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the free columns' normal equations for (m × f) `scores`, which could reach `sizes`.

        Returns the slopes, and the products of their fits with all columns.
        """
        if not self._has_sparse_free:
            slopes = scores @ self.free_root @ self.free_root.T
            return slopes, slopes @ self.free_products
        is_left = (np.abs(scores) > _SOLVED * sizes).any(axis=1)
        slopes = self._free_solver(scores.T * is_left).T
        return slopes, self.gram_times(np.pad(slopes, ((0, 0), (0, self.width - self.n_free))))

    def weighted_free_slopes(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Solve the free columns' normal equations under other weights, for one row of `scores`."""
        if self.sparse_gram is None or not self._has_sparse_free:
            root = inverse_root(self.matrix.gram(weights, slice(self.n_free)))
            return np.asarray(root @ (scores @ root))
        gram = self.sparse_gram.reweighted(weights).on(np.arange(self.n_free))
        squares = gram.diagonal + 1e-12 * gram.diagonal.max()
        return gram.solver(0 * squares, 1e-10 * squares, 1e-4)(scores)

    @cached_property
    def _free_solver(self) -> Solver:
        assert self.sparse_gram is not None
        squares = self.column_squares[: self.n_free]
        return self.sparse_gram.on(np.arange(self.n_free)).solver(0 * squares, 1e-7 * squares, 1e-2)

    def free_peaks(self, slopes: np.ndarray) -> np.ndarray:
        """Bound the largest magnitude in the fit of each row of (m × f) slopes."""
        if not self._has_sparse_free:
            return np.abs(slopes) @ self._largest_free_cells
        padded = np.pad(slopes, ((0, 0), (0, self.width - self.n_free)))
        return np.array([np.abs(self.matrix @ coefs).max() for coefs in padded])

    @cached_property
    def _largest_free_cells(self) -> np.ndarray:
        lows, highs = self.matrix.take(ALL, slice(self.n_free)).extremes()
        return np.maximum(highs, -lows)

    @cached_property
    def column_squares(self) -> np.ndarray:
        """Each column's sum of squares, kept above 0 because it serves as a unit."""
        is_known = "gram" in self.__dict__ and not self.matrix.is_sparse
        squares = self.gram.diagonal() if is_known else self.matrix.column_squares(self.freq)
        return np.where(squares > 0, squares, self.nobs)

    def regressed(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Return least-squares coefficients on some columns, unless that takes a square array."""
        if self.sparse_gram is None:
            return None
        damping = 1e-10 * self.column_squares[columns]
        solve = self.sparse_gram.on(columns).solver(0.0 * columns, damping, 1e-6)
        coefs = np.zeros(self.width)
        coefs[columns] = solve((arrays.counted(values, self.freq) @ self.matrix)[columns])
        return coefs

    def predictor(self, coefs: np.ndarray) -> np.ndarray:
        """Multiply the matrix by coefficients, along their last axis."""
        return (self.matrix @ coefs.T).T

    def pieces(self, coefs: np.ndarray) -> Iterator[tuple[slice, Matrix, np.ndarray]]:
        """Yield chunks of rows, each with its part of the matrix and of the (m × n) predictors."""
        # Each chunk of a sparse matrix reads all the coefficients, so it must be larger than they
        # are.
        cells = max(arrays.CHUNK_CELLS, 8 * coefs.size * self.matrix.is_sparse)
        for rows in arrays.row_chunks(self.n_rows, len(coefs), cells):
            block = self.matrix.take(rows)
            yield rows, block, (block @ coefs.T).T

    def residuals(self, coefs: np.ndarray) -> np.ndarray:
        """Return the residuals of one fit."""
        return self.response - self.matrix @ coefs
