"""The bread: the inverse ``B⁻¹`` of a fit's Hessian, and the sandwich that it makes around a meat.

A sandwich is returned as a root ``W`` of ``W W'``. Under two-way clusters it need not be positive
semi-definite, and is ``W·diag(signs)·W'``.
"""

from __future__ import annotations

import math

import numpy as np

from berhureg.matrices import ALL, DenseMatrix, arrays
from berhureg.matrices.rank import inverse_root, null_space, root_and_null, split_spectrum
from berhureg.objective.hessians import DenseHessian, FactoredHessian
from berhureg.objective.penalties import PenaltyDerivatives
from berhureg.objective.problem import Problem

WHOLE_LEVERAGE = 1 - 1e-9
"""A leverage that is 1 but for rounding."""

_DENSE_COLUMNS = 500
"""Beyond this and the number of rows, no square matrix of the columns' size is formed."""


def has_too_many(problem: Problem, columns: np.ndarray) -> bool:
    """Tell whether the columns so outnumber the rows that the bread works in the rows' span."""
    return len(columns) > max(problem.n_rows, _DENSE_COLUMNS) and problem.constraints is None


def meat_root(meat: np.ndarray, signed: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a root of a meat, and its columns' signs if it may be `signed` and any is negative."""
    values, vectors = np.linalg.eigh(meat)
    is_negative = (values < -1e-10 * np.abs(values).max(initial=0.0)) & signed
    sizes = np.sqrt(np.where(is_negative, -values, values.clip(0.0)))
    return vectors * sizes, 1.0 - 2 * is_negative if is_negative.any() else None


class Bread:
    """``B⁻¹ = root·root'``, on the subspace that the binding constraints, in `rules`, leave.

    Attributes
    ----------
    matrix, columns
        The rows ``d`` that a meat is made from. They are the problem's, unless it `has_too_many`.
    null
        The directions in which ``B`` has no inverse.
    plain_root
        The root under equal curvatures and no penalty. It is empty if there are too many columns.
    df
        The trace of the hat matrix.
    """

    def __init__(
        self,
        problem: Problem,
        columns: np.ndarray,
        curvature: np.ndarray,
        derivatives: PenaltyDerivatives | None,
        rules: np.ndarray,
    ) -> None:
        self.freq = problem.freq
        self.matrix = problem.matrix
        self.columns = columns
        self.curvature = curvature
        self._even = 0.0
        """The curvature, if it is the same in every row and is all there is to ``B``."""
        if has_too_many(problem, columns):
            self._factor_by_rows(problem, derivatives)
        else:
            self._factor_by_columns(problem, derivatives, rules)
        self.df = float(self.plain_root.shape[1])
        if derivatives is not None:
            self.df = float(np.sum((self._loss @ self._inner) * self._inner))

    def _factor_by_columns(
        self, problem: Problem, derivatives: PenaltyDerivatives | None, rules: np.ndarray
    ) -> None:
        columns = self.columns
        sizes = np.sqrt(problem.column_squares[columns])
        units = problem.coef_units[columns]
        basis = null_space(rules * units) * units[:, None] if rules.size else None
        noise = None if problem.rounding is None or rules.size else problem.rounding[columns]

        def roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if basis is None:
                return root_and_null(matrix, noise)
            root, null = split_spectrum(basis.T @ matrix @ basis)
            return basis @ root, basis @ null

        self._plain = problem.gram_on(columns, once=True)
        self.plain_root, self.null = roots(self._plain)
        self._loss = self.gram(self.curvature)
        if derivatives is None and np.ptp(self.curvature) == 0:
            self._even = self.curvature[0]
        if self._even:
            self.root = self.plain_root / math.sqrt(self._even)
        else:
            hessian = DenseHessian(self._loss, sizes).penalized(derivatives, columns).matrix
            self.root, self.null = roots(hessian)
            if self.null.shape[1] > len(columns) - self.plain_root.shape[1] and basis is None:
                self._settle_flat_levels()
        self._inner = self.root
        """The root in the coordinates of `matrix`."""

    def _settle_flat_levels(self) -> None:
        """Centre the columns in any level that has no inlier, as absorbing it does."""
        products = self.null.T @ self._plain
        root = split_spectrum(products @ self.null)[0]
        self.root = self.root - self.null @ (root @ (root.T @ (products @ self.root)))

    def _factor_by_rows(self, problem: Problem, derivatives: PenaltyDerivatives | None) -> None:
        """Take ``root = B⁻¹D'R``, with ``R R'`` the inverse of ``D B⁻¹D'``, for the rows ``D``."""
        design = problem.matrix.block(ALL, self.columns)
        weights = arrays.counted(self.curvature, self.freq)
        units = weights.mean() * problem.column_squares[self.columns]
        loss = FactoredHessian(design * np.sqrt(weights)[:, None], units)
        solved = loss.solve_penalized(derivatives, self.columns, design.T)
        self.root = solved @ inverse_root(design @ solved)
        self.null = self.plain_root = self.root[:, :0]
        self.matrix = DenseMatrix(design @ self.root)
        self.columns = np.arange(self.root.shape[1])
        self._inner = np.eye(len(self.columns))
        self._plain = self.matrix.gram(self.freq)
        self._loss = self.gram(self.curvature)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return ``Σ weight·d d'``."""
        if (weights == weights[0]).all():
            return weights[0] * self._plain
        return self.matrix.gram(arrays.counted(weights, self.freq), self.columns)

    def around(
        self, meat: np.ndarray, signed: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a root and the signs of the sandwich around a meat."""
        root, signs = meat_root(self._inner.T @ meat @ self._inner, signed)
        return self.root @ root, signs

    def around_rows(self, variances: np.ndarray, second: np.ndarray | None) -> np.ndarray:
        """Return the root for independent rows, whose scores have these `variances`.

        The rows may have (n × k) `second` scores too, which are independent of the first.
        """
        if second is not None:
            return self.around(self.gram(variances) + arrays.gram(second, self.freq))[0]
        if self._even and np.ptp(variances) == 0:
            return self.root * math.sqrt(variances[0] / self._even)
        return self.around(self.gram(variances))[0]

    def jackknife(
        self, groups: np.ndarray, score: np.ndarray, second: np.ndarray | None
    ) -> np.ndarray:
        """Return a root of ``Σ δ_g δ_g'``, where ``δ_g = (B - B_g)⁻¹ s_g`` leaves out cluster g.

        That is exact under least squares, and else one Newton step. See MacKinnon, Nielsen and Webb
        (2023), Fast and reliable jackknife and bootstrap methods for cluster-robust inference.
        """
        score, curvature = (arrays.counted(values, self.freq) for values in (score, self.curvature))
        shifts = []
        for rows in np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1]):
            block = self.matrix.block(rows, self.columns) @ self._inner
            _, singular, axes = np.linalg.svd(block * np.sqrt(curvature[rows, None]), False)
            room = np.where(singular**2 < WHOLE_LEVERAGE, 1 - singular**2, np.inf)
            sums = score[rows] @ block
            shifts.append(sums + (axes @ sums * (1 / room - 1)) @ axes)
            if second is not None:
                counts = arrays.take(self.freq, rows)
                shifts[-1] += arrays.counted(second[rows].T, counts).sum(axis=1) @ self._inner
        return self.root @ arrays.triangle(np.array(shifts)).T

    def squared_hat_trace(self) -> float:
        """Return the trace of the hat matrix's square."""
        return float(np.sum((self._inner.T @ self._loss @ self._inner) ** 2))

    def leverage(self) -> np.ndarray:
        """Return the hat matrix's diagonal."""
        return self.curvature * self.matrix.row_forms(self._inner, self.columns)

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Return ``root'·Σ value·d``."""
        return (arrays.counted(values, self.freq) @ self.matrix)[self.columns] @ self._inner

    def influence(self, rows: np.ndarray) -> np.ndarray:
        """Return ``B⁻¹ d`` for some rows."""
        return self.root @ (self.matrix.block(rows, self.columns) @ self._inner).T
