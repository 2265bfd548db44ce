"""The inverse ``B⁻¹`` of a fit's Hessian, and the sandwiches that it makes around each meat.

A sandwich is returned as a root ``W`` of ``W W'``. Under two-way clusters it need not be positive
semi-definite, and is ``W·diag(signs)·W'``.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from berhureg.matrices import ALL, DenseMatrix, arrays
from berhureg.objective.hessians import DenseHessian, FactoredHessian
from berhureg.objective.penalties import PenaltyDerivatives
from berhureg.objective.problem import Problem
from berhureg.preprocessing.dependence import window_sums

_WHOLE = 1 - 1e-9
"""A leverage that is 1 but for rounding."""
_SHARE_BESIDE_LEVELS = 0.2
"""Absorbing factors spreads a column that one cluster decides over the others. That cluster keeps
at least a quarter of it, which it does in a panel of two units and two periods."""
Clusters = list[tuple[float, np.ndarray]]
"""Sets of clusters, each after its factor in the meat."""


def _members(groups: np.ndarray) -> list[np.ndarray]:
    """List the rows of each cluster."""
    return np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])


def _summing(groups: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """Return the (G × n) map from rows to their clusters' weighted sums."""
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))))


def _signed_root(root: np.ndarray, meat: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a root of ``root·meat·root'``, and its columns' signs if any is negative."""
    values, vectors = np.linalg.eigh(meat)
    is_negative = values < -1e-10 * np.abs(values).max(initial=0.0)
    sizes = np.sqrt(np.where(is_negative, -values, values.clip(0.0)))
    return root @ (vectors * sizes), 1.0 - 2 * is_negative if is_negative.any() else None


class DenseBread:
    """``B⁻¹``, on the subspace that the binding constraints leave."""

    imputation: np.ndarray | None = None
    """The rows' (n × k) scores through the projection that imputed others. They join any meat."""

    def __init__(
        self,
        problem: Problem,
        columns: np.ndarray,
        curvature: np.ndarray,
        derivatives: PenaltyDerivatives | None,
        rules: np.ndarray,
    ) -> None:
        self.problem = problem
        self.columns = columns
        is_known = problem.matrix.is_sparse and not (problem.is_wide or problem.is_huge)
        self.plain = (
            problem.gram_on(columns) if is_known else problem.matrix.gram(problem.freq, columns)
        )
        sizes = np.sqrt(problem.column_squares[columns])
        basis = linalg.null_space(rules / sizes) / sizes[:, None] if rules.size else None
        noise = None if problem.rounding is None or rules.size else problem.rounding[columns]

        def roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if basis is None:
                return arrays.root_and_null(matrix, noise)
            root, null = arrays.split_spectrum(basis.T @ matrix @ basis)
            return basis @ root, basis @ null

        self.plain_root, self.null = roots(self.plain)
        self._even = curvature[0] if derivatives is None and np.ptp(curvature) == 0 else 0.0
        """The curvature, if it is the same in every row and is all there is to ``B``."""
        self.loss = self._gram(curvature)
        if self._even:
            self.root = self.plain_root / math.sqrt(self._even)
        else:
            hessian = DenseHessian(self.loss, sizes).penalized(derivatives, columns).matrix
            self.root, self.null = roots(hessian)
            if self.null.shape[1] > len(columns) - self.plain_root.shape[1] and basis is None:
                self._settle_flat_levels()
        self.df = float(self.plain_root.shape[1])
        if derivatives is not None:
            self.df = float(np.sum((self.loss @ self.root) * self.root))

    def _settle_flat_levels(self) -> None:
        """Centre the columns in any level that has no inlier, as absorbing it does."""
        products = self.null.T @ self.plain
        root = arrays.split_spectrum(products @ self.null)[0]
        self.root = self.root - self.null @ (root @ (root.T @ (products @ self.root)))

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        if (weights == weights[0]).all():
            return weights[0] * self.plain
        weights = arrays.counted(weights, self.problem.freq)
        return self.problem.matrix.gram(weights, self.columns)

    def _around_meat(self, meat: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.root.T @ meat @ self.root)
        return self.root @ (vectors * np.sqrt(np.maximum(values, 0.0)))

    def around(self, weights: np.ndarray) -> np.ndarray:
        """Return a root of the sandwich whose meat is ``Σ weight·d d'`` over the rows ``d``."""
        if self.imputation is not None:
            second = arrays.gram(self.imputation, self.problem.freq)
            return self._around_meat(self._gram(weights) + second)
        if self._even and np.ptp(weights) == 0:
            return self.root * math.sqrt(weights[0] / self._even)
        return self._around_meat(self._gram(weights))

    def around_clusters(
        self, clusters: Clusters, score: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a root and the signs of the sandwich around the clusters' sums of scores."""
        matrix = self.problem.matrix
        columns = self.columns
        if self.imputation is not None:
            matrix = DenseMatrix(matrix.block(ALL, columns) * score[:, None] + self.imputation)
            columns = np.arange(len(columns))
            score = np.ones(len(score))
        score = arrays.counted(score, self.problem.freq)
        meat = sum(f * matrix.summed_gram(_summing(g, score), columns) for f, g in clusters)
        return _signed_root(self.root, self.root.T @ meat @ self.root)

    def around_windows(self, score: np.ndarray, maxlags: int) -> np.ndarray:
        """Return a root of the sandwich around the scores' sums over Bartlett's windows."""
        sums = np.empty((len(self.columns), len(window_sums(score, maxlags))))
        for place, column in enumerate(self.columns):
            second = 0.0 if self.imputation is None else self.imputation[:, place]
            sums[place] = window_sums(self.problem.matrix.column(column) * score + second, maxlags)
        return self._around_meat(sums @ sums.T)

    def jackknife(self, groups: np.ndarray, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return a root of ``Σ δ_g δ_g'``, where ``δ_g = (B - B_g)⁻¹ s_g`` leaves out cluster g.

        That is exact under least squares, and else one Newton step. See MacKinnon, Nielsen and Webb
        (2023), Fast and reliable jackknife and bootstrap methods for cluster-robust inference.
        """
        problem = self.problem
        score, curvature = (arrays.counted(values, problem.freq) for values in (score, curvature))
        shifts = []
        for rows in _members(groups):
            block = problem.matrix.block(rows, self.columns) @ self.root
            _, singular, axes = np.linalg.svd(block * np.sqrt(curvature[rows, None]), False)
            room = np.where(singular**2 < _WHOLE, 1 - singular**2, np.inf)
            sums = score[rows] @ block
            shifts.append(sums + (axes @ sums * (1 / room - 1)) @ axes)
            if self.imputation is not None:
                counts = arrays.take(problem.freq, rows)
                shifts[-1] += (
                    arrays.counted(self.imputation[rows].T, counts).sum(axis=1) @ self.root
                )
        return self.root @ arrays.triangle(np.array(shifts)).T

    def squared_hat_trace(self) -> float:
        """Return the trace of the hat matrix's square."""
        return float(np.sum((self.root.T @ self.loss @ self.root) ** 2))

    def row_forms(self, root: np.ndarray | None = None) -> np.ndarray:
        """Return ``d' B⁻¹ d`` for each row, or the same around another root."""
        return self.problem.matrix.row_forms(self.root if root is None else root, self.columns)

    @cached_property
    def _leverage(self) -> np.ndarray:
        """Each stored row's hat value under least squares; 0 if the columns could fit any rows."""
        if self.plain_root.shape[1] >= self.problem.n_rows:
            return np.zeros(self.problem.n_rows)
        return arrays.counted(self.row_forms(self.plain_root), self.problem.freq)

    def _shares_in(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shares of their squares that some directions have in these rows, and those."""
        block = self.problem.matrix.block(rows, self.columns) @ self.plain_root
        if self.problem.freq is not None:
            block *= np.sqrt(self.problem.freq[rows, None])
        _, singular, directions = np.linalg.svd(block, full_matrices=False)
        return singular**2, self.plain_root @ directions.T

    def _confined_to(self, rows: np.ndarray) -> np.ndarray:
        """Return the directions of the coefficients that move the fit in these rows only."""
        problem = self.problem
        shares, directions = self._shares_in(rows)
        if problem.absorbed is None or len(rows) == problem.n_rows:
            return directions[:, shares > _WHOLE]
        if shares.max(initial=0.0) < _SHARE_BESIDE_LEVELS:
            return directions[:, :0]
        # The absorbed effects can undo a move in the other rows.
        others = np.delete(np.arange(problem.n_rows), rows)
        moves = problem.matrix.block(others, self.columns) @ self.plain_root
        left = problem.absorbed.rows(others).net(moves)
        squares, axes = np.linalg.eigh(arrays.gram(left, arrays.take(problem.freq, others)))
        return self.plain_root @ axes[:, squares < 1 - _WHOLE]

    def around_guess(self, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return a root of the covariance from an error shared by each level within `rows`."""
        directions = self._confined_to(rows)
        if not directions.size:
            return directions
        moves = self.problem.matrix.block(rows, self.columns) @ directions
        # A row's leverage is its share of its level, all of whose rows err together.
        leverage = np.einsum("ij,ij->i", moves, moves)
        weights = variances / np.where(leverage > 1 - _WHOLE, leverage, np.inf)
        meat = arrays.gram(moves, arrays.counted(weights, arrays.take(self.problem.freq, rows)))
        return _signed_root(directions, meat)[0]

    def within_one_cluster(self, groups: np.ndarray) -> np.ndarray:
        """Return the directions that one cluster decides. Its residuals cancel along them."""
        least = _WHOLE if self.problem.absorbed is None else _SHARE_BESIDE_LEVELS
        suspects = np.flatnonzero(np.bincount(groups, self._leverage) > least)
        confined = [self._confined_to(np.flatnonzero(groups == group)) for group in suspects]
        return np.hstack([self.null[:, :0], *confined])

    def without_residuals(self, exact: np.ndarray) -> np.ndarray:
        """Return the directions that rest on rows whose residuals say nothing of their variance."""
        silent = np.flatnonzero((exact & (self._leverage > 0)) | (self._leverage > _WHOLE))
        return self._confined_to(silent) if silent.size else self.null[:, :0]

    def influence(self, rows: np.ndarray) -> np.ndarray:
        """Return ``B⁻¹ d`` for some rows."""
        return self.root @ (self.problem.matrix.block(rows, self.columns) @ self.root).T


class WideBread:
    """The same operations with no square matrix of the columns' size."""

    def __init__(
        self,
        problem: Problem,
        columns: np.ndarray,
        curvature: np.ndarray,
        derivatives: PenaltyDerivatives | None,
    ) -> None:
        self.freq = problem.freq
        self.design = problem.matrix.block(ALL, columns)
        self.weights = weights = arrays.counted(curvature, self.freq)
        units = weights.mean() * problem.column_squares[columns]
        loss = FactoredHessian(self.design * np.sqrt(weights)[:, None], units)
        self.solved = loss.solve_penalized(derivatives, columns, self.design.T)
        self.df = float(weights @ self.row_forms())
        self.null = np.zeros((len(columns), 0))

    def around(self, weights: np.ndarray) -> np.ndarray:
        """Return a root of the sandwich whose meat is ``Σ weight·d d'``."""
        return self.solved * np.sqrt(arrays.counted(weights, self.freq))

    def around_windows(self, score: np.ndarray, maxlags: int) -> np.ndarray:
        """Return a root of the sandwich around Bartlett's windows."""
        return window_sums(self.solved * score, maxlags)

    def around_clusters(
        self, clusters: Clusters, score: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a root and the signs of the sandwich around the clusters' sums."""
        score = arrays.counted(score, self.freq)
        if len(clusters) == 1:
            ((factor, groups),) = clusters
            return math.sqrt(factor) * (_summing(groups, score) @ self.solved.T).T, None
        basis, triangle = np.linalg.qr(self.solved)
        meats = [f * arrays.gram(_summing(g, score) @ triangle.T) for f, g in clusters]
        return _signed_root(basis, np.sum(meats, axis=0))

    def jackknife(self, groups: np.ndarray, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return the changes from leaving out each cluster."""
        score = arrays.counted(score, self.freq)
        shifts = []
        for rows in _members(groups):
            own = self.weights[rows, None] * (self.design[rows] @ self.solved[:, rows])
            adjusted = np.linalg.lstsq(np.eye(len(rows)) - own, score[rows], rcond=1e-9)[0]
            shifts.append(self.solved[:, rows] @ adjusted)
        return np.array(shifts).T

    def squared_hat_trace(self) -> float:
        """Return the trace of the hat matrix's square."""
        hat = self.design @ self.solved * self.weights
        return float(np.sum(hat * hat.T))

    def row_forms(self) -> np.ndarray:
        """Return ``d' B⁻¹ d`` for each row."""
        return np.einsum("ij,ji->i", self.design, self.solved)

    def influence(self, rows: np.ndarray) -> np.ndarray:
        """Return ``B⁻¹ d`` for some rows."""
        return self.solved[:, rows]

    def within_one_cluster(self, groups: np.ndarray) -> np.ndarray:
        """Return no direction, as the penalty holds them all."""
        return self.null

    def without_residuals(self, exact: np.ndarray) -> np.ndarray:
        """Return no direction, as the penalty holds them all."""
        return self.null
