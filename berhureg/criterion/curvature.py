"""Hessians of the criterion on a set of columns, and linear solves with them."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpotrf, dpotrs

from berhureg.criterion.arrays import submatrix
from berhureg.criterion.penalties import Bend

_DAMPING = 1e-13


def _damped_cholesky(matrix: np.ndarray, units: np.ndarray) -> np.ndarray | None:
    """Factor a positive semi-definite matrix, adding to its diagonal as little as it needs."""
    damping = _DAMPING
    while len(units) and damping < 1e3:
        damped = matrix.copy()
        damped.ravel()[:: len(units) + 1] += damping * units
        factor, failed = dpotrf(damped.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            return factor
        damping *= 100
    return None


def rank_one_update(matrix: np.ndarray, factor: float, vector: np.ndarray) -> np.ndarray:
    """Add ``factor·outer(vector, vector)`` to a symmetric matrix, overwriting it."""
    return dger(factor, vector, vector, a=matrix.T, overwrite_a=1).T if len(vector) else matrix


class DenseCurvature:
    """A Hessian held as a matrix. `units` is the size that its diagonal would have at full rank."""

    def __init__(self, matrix: np.ndarray, units: np.ndarray) -> None:
        self.matrix, self.units = matrix, units
        self._factor: np.ndarray | None = None

    def bent(self, bend: Bend | None, columns: np.ndarray) -> DenseCurvature:
        """Add a penalty's Hessian."""
        if bend is None:
            return self
        diagonal = bend.diagonal[columns]
        matrix = self.matrix.copy()
        if bend.downdate is not None:
            matrix = rank_one_update(matrix, -1.0, bend.downdate[columns])
        matrix.ravel()[:: len(columns) + 1] += diagonal
        return DenseCurvature(matrix, self.units + diagonal)

    def stiffened(self, rows: np.ndarray) -> DenseCurvature:
        """Add ``rows' rows``."""
        return DenseCurvature(self.matrix + rows.T @ rows, self.units)

    def on(self, kept: np.ndarray) -> DenseCurvature:
        """Restrict to the positions `kept`."""
        return DenseCurvature(submatrix(self.matrix, kept), self.units[kept])

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector."""
        return self.matrix @ vector

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply the inverse to a vector or to a matrix's columns."""
        if self._factor is None:
            self._factor = _damped_cholesky(self.matrix, self.units)
        if self._factor is None:
            return np.zeros(right.shape)
        return dpotrs(self._factor, right, lower=1)[0]

    def hat_trace(self, bend: Bend | None, columns: np.ndarray) -> float:
        """Return the trace of the hat matrix when a penalty is added to this loss's Hessian."""
        return float(np.trace(self.bent(bend, columns).solve(self.matrix)))


class FactoredCurvature:
    """``root' root + diag(diagonal) - outer(downdate, downdate)``, for more columns than rows."""

    def __init__(
        self,
        root: np.ndarray,
        units: np.ndarray,
        diagonal: np.ndarray | None = None,
        downdate: np.ndarray | None = None,
    ) -> None:
        self.root, self.units = root, units
        self.diagonal = np.zeros(len(units)) if diagonal is None else diagonal
        self.downdate = np.zeros(len(units)) if downdate is None else downdate

    def bent(self, bend: Bend | None, columns: np.ndarray) -> FactoredCurvature:
        """Add a penalty's Hessian."""
        if bend is None:
            return self
        downdate = None if bend.downdate is None else bend.downdate[columns]
        return FactoredCurvature(self.root, self.units, bend.diagonal[columns], downdate)

    def stiffened(self, rows: np.ndarray) -> FactoredCurvature:
        """Add ``rows' rows``."""
        root = np.vstack([self.root, rows])
        return FactoredCurvature(root, self.units, self.diagonal, self.downdate)

    def on(self, kept: np.ndarray) -> FactoredCurvature:
        """Restrict to the positions `kept`."""
        parts = (self.units[kept], self.diagonal[kept], self.downdate[kept])
        return FactoredCurvature(self.root[:, kept], *parts)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector."""
        penalty = self.diagonal * vector - self.downdate * (self.downdate @ vector)
        return self.root.T @ (self.root @ vector) + penalty

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply the inverse to a vector or to a matrix's columns, by Woodbury's identity."""
        solved = self._solve_without_downdate(np.column_stack([right, self.downdate]))
        plain, turned = solved[:, :-1], solved[:, -1]
        remaining = max(1 - self.downdate @ turned, _DAMPING)
        return (plain + np.outer(turned, self.downdate @ plain / remaining)).reshape(right.shape)

    def _solve_without_downdate(self, right: np.ndarray) -> np.ndarray:
        flat = self.diagonal == 0
        inverse = np.divide(1.0, self.diagonal, out=np.zeros(len(flat)), where=~flat)
        scaled, flat_root = self.root * np.sqrt(inverse), self.root[:, flat]
        kernel = scaled @ scaled.T + np.eye(len(scaled))
        sides = np.hstack([flat_root, self.root @ (inverse[:, None] * right)])
        solved = DenseCurvature(kernel, 1e-3 * np.diag(kernel)).solve(sides)
        through, fitted = np.hsplit(solved, [flat_root.shape[1]])
        schur = flat_root.T @ through
        units = np.diag(schur) + _DAMPING * self.units[flat]
        flat_part = DenseCurvature(schur, units).solve(right[flat] - flat_root.T @ fitted)
        solution = inverse[:, None] * (right - self.root.T @ (fitted + through @ flat_part))
        solution[flat] = flat_part
        return solution

    def hat_trace(self, bend: Bend | None, columns: np.ndarray) -> float:
        """Return the trace of the hat matrix when a penalty is added to this loss's Hessian."""
        return float(np.einsum("ij,ji->", self.root, self.bent(bend, columns).solve(self.root.T)))


Curvature = DenseCurvature | FactoredCurvature


def from_root(root: np.ndarray, units: np.ndarray) -> Curvature:
    """Return the Hessian ``root' root`` in the cheaper of the two forms."""
    if root.shape[1] <= 1.5 * root.shape[0] + 100:
        return DenseCurvature(root.T @ root, units)
    return FactoredCurvature(root, units)
