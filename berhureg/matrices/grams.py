"""The Gram matrix ``G = A' diag(w) A`` of a sparse ``A``, which is never held as a square array.

A factor's dummies share no row, so their block ``D`` of ``G`` is diagonal. If few other columns are
left, block elimination solves ``Gx = b`` through the small Schur complement:

    G = [[D, C], [C', R]],    (R - C'D⁻¹C)·x₂ = b₂ - C'D⁻¹b₁,    x₁ = D⁻¹(b₁ - C·x₂).

Otherwise conjugate gradients do, with the diagonal as the preconditioner, from products with ``G``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from berhureg.matrices import arrays
from berhureg.matrices.mapped import MappedMatrix
from berhureg.matrices.protocol import ALL, Matrix
from berhureg.matrices.rank import least_squares
from berhureg.matrices.sparse import SparseMatrix

Solver = Callable[[np.ndarray], np.ndarray]
"""Applies an inverse to a vector, or to the columns of a matrix."""
Tolerance = float | np.ndarray
"""One for all the columns of a right side, or one for each."""

_WIDEST_COMPLEMENT = 400
"""Beyond this many other columns, one elimination costs more than a run of conjugate gradients."""
_LARGEST_BORDER = 20_000_000
"""The most cells in ``C``, which is held as an array: 160 MB."""
_FEW_CELLS = 300_000
"""So few rows of the other columns are quicker as an array than through sparse products."""
_MOST_PAIRS = 6
"""With more cells in a row, ``G`` has several times as many as ``A``, and is not formed."""
_LEAST_LEFT = 1e-13
"""The least share of its curvature that a downdate leaves in any direction."""
_MOST_ITERATIONS = 2000
"""Well-connected designs need a few dozen. A chain of factors can need as many as it has links."""


class Gram(ABC):
    """``G`` on ``k`` columns."""

    @property
    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``G``, before any centring if that is known."""

    @abstractmethod
    def times(self, coefs: np.ndarray) -> np.ndarray:
        """Return ``G @ coefs``, for (k) or (k × m) coefficients."""

    def dense(self) -> np.ndarray:
        """Return ``G`` as an array."""
        return self.times(np.eye(len(self.diagonal)))

    @abstractmethod
    def on(self, kept: np.ndarray) -> Gram:
        """Restrict to some positions, in increasing order, with those of the free columns."""

    @abstractmethod
    def solver(self, added: np.ndarray, damping: np.ndarray, tolerance: Tolerance) -> Solver:
        """Invert ``G + diag(added)``. The `damping` is the least that keeps it from being singular.

        An iteration stops once its residual is this `tolerance` of the right side.
        """

    def downdated_solver(
        self, added: np.ndarray, damping: np.ndarray, tolerance: float, downdates: np.ndarray
    ) -> Solver:
        """Do as `solver` less ``V V'``, for (k × m) `downdates`, by Woodbury's identity."""
        plain = self.solver(added, damping, tolerance)
        if not downdates.size:
            return plain
        through = plain(downdates)
        values, vectors = np.linalg.eigh(np.eye(downdates.shape[1]) - downdates.T @ through)
        inverse = vectors / np.maximum(values, _LEAST_LEFT) @ vectors.T

        def solve(right: np.ndarray) -> np.ndarray:
            solved = plain(right)
            return solved + through @ (inverse @ (downdates.T @ solved))

        return solve

    @abstractmethod
    def reweighted(self, weights: np.ndarray) -> Gram:
        """Return ``G`` on all the matrix's columns under other weights."""


def gram_of(matrix: Matrix, weights: np.ndarray | None, n_free: int) -> Gram:
    """Return the quicker form for a sparse matrix, whose first `n_free` columns centre the rest."""
    if not isinstance(matrix, MappedMatrix):
        matrix = MappedMatrix(matrix, sparse.eye_array(matrix.shape[1]), None)
    layout = _Layout.of(matrix, n_free)
    if layout is None:
        return IterativeGram(_Products(matrix, weights), np.arange(matrix.shape[1]))
    weights = arrays.counted(np.ones(matrix.shape[0]), weights)
    return BlockGram(layout, weights, layout.is_lone, layout.centring, *layout.sums(ALL, weights))


def own_cells(matrix: Matrix) -> sparse.csc_array:
    """Return a sparse matrix's stored cells by column, scaled as it is but not centred."""
    if isinstance(matrix, SparseMatrix):
        return sparse.csc_array(matrix.cells)
    assert isinstance(matrix, MappedMatrix)
    cells = own_cells(matrix.raw) @ matrix.mapping
    return sparse.csc_array(cells if matrix.roots is None else cells * matrix.roots[:, None])


@dataclass(frozen=True, eq=False)
class _Layout:
    """A mapped matrix, split into its lone columns, which share no row, and the others.

    Column ``j`` of the lone ones is ``sizes_j·dummies_j`` plus the free ones times ``centring_j``.
    The others are ``rest @ mapping``.
    """

    is_lone: np.ndarray
    dummies: SparseMatrix
    sizes: np.ndarray
    centring: np.ndarray
    rest: SparseMatrix
    mapping: sparse.csr_array
    squared_roots: np.ndarray | None

    @classmethod
    def of(cls, matrix: MappedMatrix, n_free: int) -> _Layout | None:
        """Split a matrix, unless too many columns would be left."""
        raw = matrix.raw
        assert isinstance(raw, SparseMatrix)
        by_row = sparse.csr_array(matrix.mapping)
        by_row.eliminate_zeros()
        sources = raw.disjoint[np.diff(by_row.indptr)[raw.disjoint] == 1]
        columns, firsts = np.unique(by_row.indices[by_row.indptr[sources]], return_index=True)
        sources = sources[firsts]
        width = matrix.shape[1]
        n_others = width - len(columns)
        if n_others > _WIDEST_COMPLEMENT or n_others * len(columns) > _LARGEST_BORDER:
            return None
        is_lone = np.isin(np.arange(width), columns)
        is_other = ~np.isin(np.arange(raw.shape[1]), sources) & (np.diff(by_row.indptr) > 0)
        others = by_row[np.flatnonzero(is_other)]
        centres = others[:, columns]
        shared = np.flatnonzero(np.diff(centres.indptr))
        centring = np.zeros((0, len(columns)))
        if len(shared):
            free = others[:, :n_free]
            if is_lone[:n_free].any() or not np.isin(free.nonzero()[0], shared).all():
                return None
            wanted = centres[shared].toarray()
            centring = least_squares(free[shared].toarray(), wanted)
            if not np.allclose(free[shared] @ centring, wanted, 0, 1e-12 * np.abs(wanted).max()):
                return None
        return cls(
            is_lone=is_lone,
            dummies=raw.take(ALL, sources),
            sizes=by_row.data[by_row.indptr[sources]],
            centring=centring.T,
            rest=raw.take(ALL, is_other),
            mapping=sparse.csr_array(others[:, np.flatnonzero(~is_lone)].T),
            squared_roots=None if matrix.roots is None else matrix.roots**2,
        )

    def sums(self, rows: np.ndarray | slice, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return ``D``, ``C`` and ``R`` of some rows, whose weights may have either sign."""
        weights = arrays.counted(weights, arrays.take(self.squared_roots, rows))
        dummies = self.dummies.take(rows)
        rest = self.rest.take(rows)
        if rest.shape[0] * rest.shape[1] <= _FEW_CELLS:
            block = self.mapping @ rest.block().T
            weighted = block * weights
            border = (weighted @ dummies).T * self.sizes[:, None]
            return dummies.column_squares(weights) * self.sizes**2, border, weighted @ block.T
        border = (self.mapping @ rest.products(weights, dummies)).T * self.sizes[:, None]
        corner = self.mapping @ (self.mapping @ rest.products(weights, rest)).T
        return dummies.column_squares(weights) * self.sizes**2, border, corner


@dataclass(frozen=True, eq=False)
class BlockGram(Gram):
    """``E'[[D, C], [C', R]]E``, where ``E`` moves the lone columns' centring to the free ones.

    ``D`` is `lone` (m), ``C`` is `border` (m × r) and ``R`` is `corner` (r × r).
    """

    layout: _Layout
    weights: np.ndarray
    is_lone: np.ndarray
    centring: np.ndarray
    lone: np.ndarray
    border: np.ndarray
    corner: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonals of ``D`` and of ``R``."""
        return self._joined(self.lone, self.corner.diagonal())

    def _joined(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        joined = np.empty((len(self.is_lone), *first.shape[1:]))
        joined[self.is_lone] = first
        joined[~self.is_lone] = second
        return joined

    def times(self, coefs: np.ndarray) -> np.ndarray:
        """Return ``G @ coefs``."""
        free = slice(self.centring.shape[1])
        first = coefs[self.is_lone]
        second = coefs[~self.is_lone]
        second[free] += self.centring.T @ first
        lower = self.border.T @ first + self.corner @ second
        upper = (self.lone * first.T).T + self.border @ second + self.centring @ lower[free]
        return self._joined(upper, lower)

    def on(self, kept: np.ndarray) -> Gram:
        """Restrict to some positions."""
        is_lone = self.is_lone[kept]
        before = np.cumsum(self.is_lone)[kept]
        first = before[is_lone] - 1
        second = (kept - before)[~is_lone]
        border = self.border[first]
        return BlockGram(
            self.layout,
            self.weights,
            is_lone,
            self.centring[first],
            self.lone[first],
            border if len(second) == border.shape[1] else border[:, second],
            arrays.submatrix(self.corner, second),
        )

    def solver(self, added: np.ndarray, damping: np.ndarray, tolerance: Tolerance) -> Solver:
        """Factor the Schur complement."""
        is_lone = self.is_lone
        free = slice(self.centring.shape[1])
        inverse = 1 / (np.maximum(self.lone, 0.0) + (added + damping)[is_lone])
        schur = self.corner - arrays.gram(self.border, inverse) + np.diag(added[~is_lone])
        solve_schur = arrays.damped_solver(schur, damping[~is_lone])

        def solve(right: np.ndarray) -> np.ndarray:
            lower = right[~is_lone]
            upper = right[is_lone] - self.centring @ lower[free]
            second = solve_schur(lower - self.border.T @ (inverse * upper.T).T)
            first = (inverse * (upper - self.border @ second).T).T
            second[free] -= self.centring.T @ first
            return self._joined(first, second)

        return solve

    def reweighted(self, weights: np.ndarray) -> Gram:
        """Add the rows whose weights differ."""
        changed = np.flatnonzero(weights != self.weights)
        if not len(changed):
            return self
        if 3 * len(changed) > len(weights):
            lone, border, corner = self.layout.sums(ALL, 1.0 * weights)
        else:
            lone, border, corner = self.layout.sums(
                changed, 1.0 * weights[changed] - self.weights[changed]
            )
            lone += self.lone
            border += self.border
            corner += self.corner
        return replace(self, weights=weights, lone=lone, border=border, corner=corner)


class _Products:
    """Products with ``G`` on all columns: through its sparse cells if they are few, else ``A``."""

    def __init__(self, matrix: MappedMatrix, weights: np.ndarray | None) -> None:
        assert isinstance(matrix.raw, SparseMatrix)
        self.matrix = matrix
        self.raw = matrix.raw
        self.weights = weights

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``G``, before the centring of the sparse columns."""
        matrix = self.matrix
        squares = self.raw.column_squares(matrix.raw_weights(self.weights))
        squares[self.raw.full] = 0.0
        own = np.asarray(matrix.mapping.power(2).T @ squares)
        full = np.flatnonzero(abs(matrix.mapping).T @ self.raw.is_held_by_cells == 0)
        own[full] = arrays.column_squares(matrix.block(ALL, full), self.weights)
        return own

    @cached_property
    def _cells(self) -> sparse.csr_array | None:
        counts = np.diff(self.raw.cells.indptr).astype(float)
        if counts @ counts > _MOST_PAIRS * counts.sum():
            return None
        return self.raw.sparse_products(self.matrix.raw_weights(self.weights))

    def times(self, coefs: np.ndarray) -> np.ndarray:
        """Return ``G @ coefs``."""
        matrix = self.matrix
        if self._cells is None:
            return (arrays.counted((matrix @ coefs).T, self.weights) @ matrix).T
        return np.asarray(matrix.transposed_map @ (self._cells @ (matrix.mapping @ coefs)))

    def reweighted(self, weights: np.ndarray) -> _Products:
        """Return the products under other weights; by adding the rows that differ, if few do."""
        products = _Products(self.matrix, weights)
        if self.weights is None or self._cells is None:
            return products
        changed = np.flatnonzero(weights != self.weights)
        if not len(changed):
            return self
        if 10 * len(changed) < len(weights):
            rows = self.matrix.take(changed)
            assert isinstance(rows, MappedMatrix)
            added = _Products(rows, weights[changed] - self.weights[changed])
            products.diagonal = np.maximum(self.diagonal + added.diagonal, 0.0)
            cells = added.raw.sparse_products(rows.raw_weights(added.weights))
            products._cells = self._cells + cells
        return products


@dataclass(frozen=True, eq=False)
class IterativeGram(Gram):
    """``G`` on some `columns`, which is used only through its `products` with vectors."""

    products: _Products
    columns: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``G``, before the centring of the sparse columns."""
        return self.products.diagonal[self.columns]

    def times(self, coefs: np.ndarray) -> np.ndarray:
        """Return ``G @ coefs``."""
        whole = np.zeros((self.products.matrix.shape[1], *coefs.shape[1:]))
        whole[self.columns] = coefs
        return self.products.times(whole)[self.columns]

    def dense(self) -> np.ndarray:
        """Return ``G`` as an array."""
        return self.products.matrix.gram(self.products.weights, self.columns)

    def on(self, kept: np.ndarray) -> Gram:
        """Restrict to some positions."""
        return replace(self, columns=self.columns[kept])

    def solver(self, added: np.ndarray, damping: np.ndarray, tolerance: Tolerance) -> Solver:
        """Return conjugate gradients."""
        return self.downdated_solver(added, damping, tolerance, np.zeros((len(added), 0)))

    def downdated_solver(
        self, added: np.ndarray, damping: np.ndarray, tolerance: Tolerance, downdates: np.ndarray
    ) -> Solver:
        """Put the downdates into the products, which saves a run of iterations for each."""
        added = added + damping
        scales = 1 / (self.diagonal + added)

        def times(coefs: np.ndarray) -> np.ndarray:
            return self.times(coefs) + added * coefs - downdates @ (coefs @ downdates)

        def solve(right: np.ndarray) -> np.ndarray:
            # SciPy multiplies a few vectors quicker one by one, and each can then stop on its own.
            columns = right.reshape(len(right), -1).T
            solved = np.empty(columns.shape)
            for place, share in enumerate(np.broadcast_to(tolerance, len(columns))):
                solved[place] = _conjugate_gradients(times, scales, columns[place], share)
            return solved.T.reshape(right.shape)

        return solve

    def reweighted(self, weights: np.ndarray) -> Gram:
        """Return ``G`` under other weights."""
        return replace(self, products=self.products.reweighted(1.0 * weights))


def _conjugate_gradients(
    times: Solver, scales: np.ndarray, right: np.ndarray, tolerance: float
) -> np.ndarray:
    """Solve for one right side by Hestenes and Stiefel's method."""
    solution = np.zeros(len(right))
    resid = right.copy()
    direction = scales * resid
    size = resid @ direction
    target = tolerance**2 * size
    for _ in range(_MOST_ITERATIONS):
        if not size > target:
            break
        product = times(direction)
        curvature = direction @ product
        if not curvature > 0:
            break
        solution += size / curvature * direction
        resid -= size / curvature * product
        scaled = scales * resid
        before = size
        size = resid @ scaled
        direction = scaled + size / before * direction
    return solution
