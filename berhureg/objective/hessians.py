"""Hessians of the objective on ``k`` columns, and linear solves with them.

One is held as a (k × k) matrix and solved by Cholesky's method. Where ``k`` is far above the number
of rows, it is held as an (n × k) root ``R`` and solved by Woodbury's identity,

    (R'R + D)⁻¹ = D⁻¹ - D⁻¹R'(I + R D⁻¹ R')⁻¹ R D⁻¹.

That of a sparse matrix is held as a `Gram`, plus a diagonal, less one or two outer products.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dger

from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, damped_solver, submatrix, take
from berhureg.matrices.data import Data
from berhureg.matrices.grams import Gram, Solver
from berhureg.objective.groups import Reflection
from berhureg.objective.penalties import PenaltyDerivatives

_DAMPING = 1e-13
"""The least that is added to a diagonal, relative to it. More would slow Newton's last steps."""
_STEP_TOLERANCE = 1e-5
"""An iterative solve leaves this share of the gradient. Two steps then reach the KKT tolerance."""
_PROBES = 16
"""A trace over thousands of columns is then within a few degrees of freedom."""
_WIDEST_EXACT_TRACE = 2500
"""Beyond this many columns, a trace is estimated by Hutchinson's random probes."""


def rank_one_update(matrix: np.ndarray, factor: float, vector: np.ndarray) -> np.ndarray:
    """Add ``factor·outer(vector, vector)`` to a symmetric matrix, overwriting it."""
    return dger(factor, vector, vector, a=matrix.T, overwrite_a=1).T if len(vector) else matrix


class DenseHessian:
    """A Hessian held as a matrix. `units` is the size that its diagonal would have at full rank."""

    def __init__(self, matrix: np.ndarray, units: np.ndarray) -> None:
        self.matrix = matrix
        self.units = units
        self._solver: Solver | None = None

    def penalized(
        self, derivatives: PenaltyDerivatives | None, columns: np.ndarray
    ) -> DenseHessian:
        """Add a penalty's Hessian."""
        if derivatives is None:
            return self
        if derivatives.reflection is not None:
            reflection = derivatives.reflection.on(columns)
            return (
                self.reflected(reflection)
                .penalized(derivatives._replace(reflection=None), columns)
                .reflected(reflection)
            )
        diagonal = derivatives.diagonal[columns]
        matrix = self.matrix.copy()
        if derivatives.downdate is not None:
            matrix = rank_one_update(matrix, -1.0, derivatives.downdate[columns])
        matrix.ravel()[:: len(columns) + 1] += diagonal
        return DenseHessian(matrix, self.units + diagonal)

    def reflected(self, reflection: Reflection) -> DenseHessian:
        """Express the Hessian in reflected coordinates."""
        return DenseHessian(reflection.both_sides(self.matrix), reflection.groups.rms(self.units))

    def solve_penalized(
        self, derivatives: PenaltyDerivatives | None, columns: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Solve with a penalty's Hessian added."""
        return self.penalized(derivatives, columns).solve(right)

    def augmented(self, rows: np.ndarray) -> DenseHessian:
        """Add ``rows' rows``."""
        return DenseHessian(self.matrix + rows.T @ rows, self.units)

    def on(self, kept: np.ndarray) -> DenseHessian:
        """Restrict to the positions `kept`."""
        return DenseHessian(submatrix(self.matrix, kept), self.units[kept])

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector."""
        return self.matrix @ vector

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply the inverse to a vector or to a matrix's columns."""
        if self._solver is None:
            self._solver = damped_solver(self.matrix, _DAMPING * self.units)
        return self._solver(right)

    def hat_trace(self, derivatives: PenaltyDerivatives | None, columns: np.ndarray) -> float:
        """Return the trace of the hat matrix when a penalty is added to this loss's Hessian."""
        return float(np.trace(self.penalized(derivatives, columns).solve(self.matrix)))


class FactoredHessian:
    """``root' root + diag(diagonal) - outer(downdate, downdate)``, for more columns than rows."""

    def __init__(
        self,
        root: np.ndarray,
        units: np.ndarray,
        diagonal: np.ndarray | None = None,
        downdate: np.ndarray | None = None,
    ) -> None:
        self.root = root
        self.units = units
        self.diagonal = np.zeros(len(units)) if diagonal is None else diagonal
        self.downdate = np.zeros(len(units)) if downdate is None else downdate

    def penalized(
        self, derivatives: PenaltyDerivatives | None, columns: np.ndarray
    ) -> FactoredHessian:
        """Add a penalty's Hessian that needs no reflection."""
        if derivatives is None:
            return self
        downdate = None if derivatives.downdate is None else derivatives.downdate[columns]
        return FactoredHessian(self.root, self.units, derivatives.diagonal[columns], downdate)

    def reflected(self, reflection: Reflection) -> FactoredHessian:
        """Express a loss's Hessian in reflected coordinates."""
        return FactoredHessian(reflection(self.root), reflection.groups.rms(self.units))

    def solve_penalized(
        self, derivatives: PenaltyDerivatives | None, columns: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Solve with a penalty's Hessian added."""
        if derivatives is None or derivatives.reflection is None:
            return self.penalized(derivatives, columns).solve(right)
        reflection = derivatives.reflection.on(columns)
        return reflection(
            self.reflected(reflection)
            .penalized(derivatives, columns)
            .solve(reflection(right.T).T)
            .T
        ).T

    def augmented(self, rows: np.ndarray) -> FactoredHessian:
        """Add ``rows' rows``."""
        root = np.vstack([self.root, rows])
        return FactoredHessian(root, self.units, self.diagonal, self.downdate)

    def on(self, kept: np.ndarray) -> FactoredHessian:
        """Restrict to the positions `kept`."""
        parts = (self.units[kept], self.diagonal[kept], self.downdate[kept])
        return FactoredHessian(self.root[:, kept], *parts)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector."""
        penalty = self.diagonal * vector - self.downdate * (self.downdate @ vector)
        return self.root.T @ (self.root @ vector) + penalty

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply the inverse to a vector or to a matrix's columns, by Woodbury's identity."""
        plain = self._woodbury.solve(right)
        (solved, remaining) = self._correction
        return plain + np.multiply.outer(solved, self.downdate @ plain / remaining)

    @cached_property
    def _correction(self) -> tuple[np.ndarray, float]:
        """The two parts of Sherman and Morrison's correction for the downdate."""
        solved = self._woodbury.solve(self.downdate) if self.downdate.any() else self.downdate
        return solved, max(1 - float(self.downdate @ solved), _DAMPING)

    @cached_property
    def _woodbury(self) -> _Woodbury:
        return _Woodbury(self.root, self.diagonal, self.units)

    def hat_trace(self, derivatives: PenaltyDerivatives | None, columns: np.ndarray) -> float:
        """Return the trace of the hat matrix when a penalty is added to this loss's Hessian."""
        loss = (
            self.reflected(derivatives.reflection.on(columns))
            if derivatives and derivatives.reflection
            else self
        )
        whole = loss.penalized(derivatives, columns)
        solved, remaining = whole._correction
        return whole._woodbury.hat_trace() + float(np.sum((loss.root @ solved) ** 2)) / remaining


class _Woodbury:
    """The inverse of ``root' root + diag(diagonal)``, through a matrix of the rows' size.

    The flat columns, whose diagonal entry is 0, enter by their Schur complement.
    """

    def __init__(self, root: np.ndarray, diagonal: np.ndarray, units: np.ndarray) -> None:
        self.root = root
        self.flat = diagonal == 0
        self.inverse = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=~self.flat)
        scaled = root * np.sqrt(self.inverse)
        kernel = scaled @ scaled.T + np.eye(len(root))
        self.kernel = DenseHessian(kernel, 1e-3 * np.diag(kernel))
        self.through = self.kernel.solve(root[:, self.flat])
        schur = root[:, self.flat].T @ self.through
        self.schur = DenseHessian(schur, np.diag(schur) + _DAMPING * units[self.flat])

    def solve(self, right: np.ndarray) -> np.ndarray:
        root = self.root
        flat = self.flat
        fitted = self.kernel.solve(root @ (self.inverse * right.T).T)
        flat_part = self.schur.solve(right[flat] - root[:, flat].T @ fitted)
        solution = (self.inverse * (right - root.T @ (fitted + self.through @ flat_part)).T).T
        solution[flat] = flat_part
        return solution

    def hat_trace(self) -> float:
        unexplained = np.trace(self.kernel.solve(np.eye(len(self.root))))
        by_flat = np.sum(self.through.T * self.schur.solve(self.through.T))
        return float(len(self.root) - unexplained + by_flat)


@dataclass(frozen=True, eq=False)
class SparseHessian:
    """``factor·gram + diag(diagonal) - V V'``, where ``V`` are the (k × m) `downdates`."""

    gram: Gram
    factor: float
    units: np.ndarray
    diagonal: np.ndarray
    downdates: np.ndarray

    @classmethod
    def of(cls, gram: Gram, factor: float, squares: np.ndarray) -> SparseHessian:
        """Return ``factor·gram``, whose columns have these sums of `squares` over all rows."""
        count = len(squares)
        return cls(gram, factor, factor * squares, np.zeros(count), np.zeros((count, 0)))

    def plus(self, diagonal: np.ndarray, downdate: np.ndarray | None) -> SparseHessian:
        """Add a diagonal, and subtract an outer product."""
        both = self.downdates if downdate is None else np.column_stack([self.downdates, downdate])
        return replace(self, diagonal=self.diagonal + diagonal, downdates=both)

    def penalized(self, derivatives: PenaltyDerivatives | None, columns: np.ndarray) -> Hessian:
        """Add a penalty's Hessian."""
        if derivatives is None:
            return self
        if derivatives.reflection is not None:
            return self._dense().penalized(derivatives, columns)
        return self.plus(derivatives.diagonal[columns], take(derivatives.downdate, columns))

    def _dense(self) -> DenseHessian:
        matrix = self.factor * self.gram.dense() - self.downdates @ self.downdates.T
        return DenseHessian(matrix + np.diag(self.diagonal), self.units)

    def reflected(self, reflection: Reflection) -> DenseHessian:
        """Express the Hessian in reflected coordinates, which fill it."""
        return self._dense().reflected(reflection)

    def augmented(self, rows: np.ndarray) -> DenseHessian:
        """Add ``rows' rows``."""
        return self._dense().augmented(rows)

    def solve_penalized(
        self, derivatives: PenaltyDerivatives | None, columns: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Solve with a penalty's Hessian added."""
        return self.penalized(derivatives, columns).solve(right)

    def on(self, kept: np.ndarray) -> SparseHessian:
        """Restrict to the positions `kept`."""
        parts = (self.units[kept], self.diagonal[kept], self.downdates[kept])
        return SparseHessian(self.gram.on(kept), self.factor, *parts)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector, or a matrix's columns."""
        penalty = (self.diagonal * vector.T).T - self.downdates @ (self.downdates.T @ vector)
        return self.factor * self.gram.times(vector) + penalty

    @cached_property
    def _solver(self) -> Solver:
        damping = _DAMPING * (self.units + self.diagonal)
        diagonals = self.diagonal / self.factor, damping / self.factor
        downdates = self.downdates / np.sqrt(self.factor)
        return self.gram.downdated_solver(*diagonals, _STEP_TOLERANCE, downdates)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply the inverse."""
        return self._solver(right) / self.factor

    def hat_trace(self, derivatives: PenaltyDerivatives | None, columns: np.ndarray) -> float:
        """Return the trace of the hat matrix when a penalty is added to this loss's Hessian."""
        count = len(columns)
        if count <= _WIDEST_EXACT_TRACE:
            return self._dense().hat_trace(derivatives, columns)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (count, _PROBES))
        solved = self.solve_penalized(derivatives, columns, self.times(probes))
        return float(np.sum(probes * solved)) / _PROBES


Hessian = DenseHessian | FactoredHessian | SparseHessian


def hessian_of(
    data: Data, weights: np.ndarray | float, columns: np.ndarray, units: np.ndarray
) -> Hessian:
    """Return ``A' diag(weights) A`` on some columns, in the cheapest of the three forms.

    One number stands for the weight of every observation. An array includes the frequencies.
    """
    if (gram := data.sparse_gram) is not None:
        if isinstance(weights, float):
            return SparseHessian.of(gram.on(columns), weights, units / weights)
        return SparseHessian.of(gram.reweighted(weights).on(columns), 1.0, units)
    if isinstance(weights, float):
        if not data.is_wide:
            return DenseHessian(weights * submatrix(data.gram, columns), units)
        weights = counted(np.full(data.n_rows, weights), data.freq)
    rows = ALL if weights.all() else weights.nonzero()[0]
    if rows is ALL and not data.is_wide:
        return DenseHessian(data.matrix.gram(weights, columns), units)
    return from_root(np.sqrt(weights[rows, None]) * data.matrix.block(rows, columns), units)


def from_root(root: np.ndarray, units: np.ndarray) -> Hessian:
    """Return the Hessian ``root' root`` in the cheaper of the two forms."""
    if root.shape[1] <= 1.5 * root.shape[0] + 100:
        return DenseHessian(root.T @ root, units)
    return FactoredHessian(root, units)
