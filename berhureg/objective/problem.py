"""The data of one minimisation, and the record of a solution."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from berhureg.matrices import ALL, DenseMatrix, Index, MappedMatrix, Matrix, arrays
from berhureg.matrices.absorbed import Absorbed
from berhureg.matrices.grams import Gram, Solver, gram_of, own_cells
from berhureg.matrices.protocol import DENSE_CELLS
from berhureg.objective.losses import Loss

_FAR_SPREADS = 50.0
"""A response this many of the problem's units from a fit is a gross outlier. Any distance beyond
the loss's linear part is exact; a long one seldom lets a fit move out to it."""
_MOST_FREE_IN_ARRAY = 40
"""More free columns of a sparse matrix are absorbed levels, whose Gram matrix is sparse too."""
_WIDEST_SQUARE = 5000
"""A sparse problem with more columns, and rows, is never held as a square array: 200 MB."""
_WIDEST_SQUARE_IF_HUGE = 2000
"""The same for one of over `DENSE_CELLS`, whose other steps take less than this one's spectrum."""


class Constraints(NamedTuple):
    """``matrix @ coefs <= limits``, with equality in the rows marked `equal`."""

    matrix: np.ndarray
    limits: np.ndarray
    equal: np.ndarray


class Solution(NamedTuple):
    """A candidate minimiser, with what its certificate cannot work out from the residuals."""

    coefs: np.ndarray
    scale: float
    row_scores: np.ndarray | None = None
    """The loss's score in each row, where the scale is 0 or rounding would blur it."""
    multipliers: np.ndarray | None = None
    """The constraints' Lagrange multipliers."""
    effects: np.ndarray | None = None
    """What the absorbed levels add to their least-squares effects, under another loss."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``loss(response, matrix @ coefs)`` plus a penalty on all but the first columns.

    Precision weights are already multiplied into the rows. `rounding` is each column's error
    relative to its length, where the data came in less than double precision. Adjacent columns
    with the same label in `groups` are selected together. The response and the columns are net
    of any `absorbed` factors. `variance` is the noise's, if it is known.
    """

    response: np.ndarray
    matrix: Matrix
    n_free: int
    loss: Loss
    freq: np.ndarray | None = None
    constraints: Constraints | None = None
    rounding: np.ndarray | None = None
    groups: np.ndarray | None = None
    absorbed: Absorbed | None = None
    variance: float | None = None

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom that absorbed factors take."""
        return 0 if self.absorbed is None else self.absorbed.rank

    @property
    def n_given(self) -> int:
        """The degrees of freedom that no penalty touches."""
        return self.n_free + self.n_absorbed

    @property
    def n_coefs(self) -> int:
        """The number of coefficients and of absorbed effects."""
        return self.width + self.n_absorbed

    def net(self, values: np.ndarray) -> np.ndarray:
        """Take any absorbed factors' least-squares fit off a value per row."""
        return values if self.absorbed is None else self.absorbed.net(values)

    def fitted(self, coefs: np.ndarray, effects: np.ndarray | None) -> np.ndarray:
        """Return the linear predictor of a solution, with its absorbed effects."""
        if effects is None or self.absorbed is None:
            return self.matrix @ coefs
        return self.matrix @ coefs + self.absorbed.dummies @ effects

    def around(self, coefs: np.ndarray, effects: np.ndarray | None, scale: float) -> Problem:
        """Return a problem that has this solution's residuals and Hessian without its effects.

        Its columns are net of the absorbed factors under the loss's curvature.
        """
        if effects is None or self.absorbed is None:
            return self
        fitted = self.fitted(coefs, effects)
        absorbed = self.absorbed
        if scale > 0:
            absorbed = absorbed.reweighted(self.loss.curvature(self.response, fitted, scale))
        matrix = DenseMatrix(np.asfortranarray(absorbed.net(self.matrix.block())))
        return replace(self, response=self.response - fitted + matrix @ coefs, matrix=matrix)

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
    def needs_spare_rows(self) -> bool:
        """Whether a fit that uses up the rows would pass for a good one, as it hides the noise."""
        return self.is_wide or not self.loss.keeps_dispersion

    @property
    def is_huge(self) -> bool:
        """Whether steps that take the cube of the width must give way to approximations."""
        is_beyond_dense = self.nobs * self.width > DENSE_CELLS
        widest = _WIDEST_SQUARE_IF_HUGE if is_beyond_dense else _WIDEST_SQUARE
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

    def gram_on(self, columns: np.ndarray) -> np.ndarray:
        """Return the inner products among some columns, given in increasing order."""
        if self.is_wide or self.is_huge:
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
        return arrays.split_spectrum(self.free_products[:, : self.n_free])[0]

    @property
    def _has_sparse_free(self) -> bool:
        return self.sparse_gram is not None and self.n_free > _MOST_FREE_IN_ARRAY

    def free_slopes(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve the free columns' normal equations for (m × f) `scores`.

        Returns the slopes, and the products of their fits with all columns.
        """
        if not self._has_sparse_free:
            slopes = scores @ self.free_root @ self.free_root.T
            return slopes, slopes @ self.free_products
        slopes = self._free_solver(scores.T).T
        return slopes, self.gram_times(np.pad(slopes, ((0, 0), (0, self.width - self.n_free))))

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
        squares = self.matrix.column_squares(self.freq)
        return np.where(squares > 0, squares, self.nobs)

    @cached_property
    def _units(self) -> tuple[float, float]:
        return self.loss.units(self.response, self.freq)

    @property
    def unit(self) -> float:
        """A positive size of the fitted values, as robust as the loss."""
        return self._units[0]

    def far(self, scale: float) -> float:
        """Return a distance from the fit at which responses can be winsorized; perhaps infinite."""
        return max(_FAR_SPREADS * self.unit, 2 * self.loss.linear_beyond(scale))

    @property
    def negligible_residual(self) -> float:
        """A residual this small is an exact fit."""
        return 1e-11 * self.unit

    @property
    def exact_squares(self) -> float:
        """A residual sum of squares this small is an exact fit."""
        return self.nobs * (10 * self.negligible_residual) ** 2

    @property
    def loss_unit(self) -> float:
        """The order of magnitude of the loss at zero coefficients."""
        return self.nobs * self._units[1]

    @cached_property
    def score_units(self) -> np.ndarray:
        """The order of magnitude that each entry of the loss's gradient can reach."""
        row_score = 2 * self._units[1] / self.unit
        return row_score * math.sqrt(self.nobs) * np.sqrt(self.column_squares)

    @cached_property
    def coef_units(self) -> np.ndarray:
        """The coefficient with which each column alone would move the fit by one `unit`."""
        return self.unit * np.sqrt(self.nobs / self.column_squares)

    def predictor(self, coefs: np.ndarray) -> np.ndarray:
        """Return the linear predictor, for coefficients along the last axis."""
        return (self.matrix @ coefs.T).T

    def residuals(self, coefs: np.ndarray) -> np.ndarray:
        """Return the residuals of one fit."""
        return self.response - self.matrix @ coefs

    def violations(self, coefs: np.ndarray) -> np.ndarray:
        """Return by how many `coef_units` each constraint fails, negative where it has room."""
        if self.constraints is None:
            return np.zeros((*coefs.shape[:-1], 0))
        matrix, limits, equal = self.constraints
        excess = (coefs @ matrix.T - limits) / (np.abs(matrix) @ self.coef_units)
        return np.where(equal, np.abs(excess), excess)

    def spread(self, resid: np.ndarray, df: float = 0.0) -> float:
        """Estimate the deviation of these residuals, as robustly as the loss."""
        return self.loss.spread(resid, self.freq, self.negligible_residual, df)

    def noise_squares(self, squares: float, df: float) -> float:
        """Return the residual `squares` on `df` degrees of freedom, or what a known noise gives."""
        return squares if self.variance is None else self.variance * df

    def row_scores(self, solution: Solution) -> np.ndarray:
        """Return the loss's score in each row at a solution."""
        if solution.row_scores is not None:
            return solution.row_scores
        return self.loss.score(self.response, self.predictor(solution.coefs), solution.scale)

    def on_columns(self, columns: Index) -> Problem:
        """Return the problem on some columns, the free ones included, without constraints."""
        return self._sibling(self.matrix.take(ALL, columns), columns, self.n_free)

    def unpenalized(self) -> Problem:
        """Return the problem in which every column is free, without constraints."""
        return self._sibling(self.matrix, ALL, self.width)

    def _sibling(self, matrix: Matrix, columns: Index, n_free: int) -> Problem:
        sibling = replace(
            self,
            matrix=matrix,
            n_free=n_free,
            constraints=None,
            rounding=arrays.take(self.rounding, columns),
            groups=arrays.take(self.groups, columns),
        )
        sibling.__dict__["_units"] = self._units  # a median over all rows, the same for both
        return sibling
