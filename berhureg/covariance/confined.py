"""The combinations of coefficients that a few rows determine alone, leaving no residual."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from berhureg.covariance.bread import WHOLE_LEVERAGE, meat_root
from berhureg.matrices import arrays
from berhureg.objective.problem import Problem

_SHARE_BESIDE_LEVELS = 0.2
"""Absorbing factors spreads a column that is confined to one cluster over the other clusters. That
cluster keeps at least a quarter of it, as it does in a panel of two units and two periods."""


class Confinement:
    """Looks among some `columns`. `root` is that of the inverse of their plain Gram matrix."""

    def __init__(self, problem: Problem, columns: np.ndarray, root: np.ndarray) -> None:
        self.problem = problem
        self.columns = columns
        self.root = root

    @cached_property
    def _leverage(self) -> np.ndarray:
        """Each stored row's hat value under least squares; 0 if the columns could fit any rows."""
        if not 0 < self.root.shape[1] < self.problem.n_rows:
            return np.zeros(self.problem.n_rows)
        return arrays.counted(
            self.problem.matrix.row_forms(self.root, self.columns), self.problem.freq
        )

    def _shares_in(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some directions' shares of their sums of squares in `rows`, and the directions."""
        block = self.problem.matrix.block(rows, self.columns) @ self.root
        if self.problem.freq is not None:
            block *= np.sqrt(self.problem.freq[rows, None])
        _, singular, directions = np.linalg.svd(block, full_matrices=False)
        return singular**2, self.root @ directions.T

    def _confined_to(self, rows: np.ndarray) -> np.ndarray:
        """Return the directions of the coefficients that move the fit in these rows only."""
        problem = self.problem
        shares, directions = self._shares_in(rows)
        if not problem.absorbed or len(rows) == problem.n_rows:
            return directions[:, shares > WHOLE_LEVERAGE]
        if shares.max(initial=0.0) < _SHARE_BESIDE_LEVELS:
            return directions[:, :0]
        # The absorbed effects can undo a move in the other rows.
        others = np.delete(np.arange(problem.n_rows), rows)
        moves = problem.matrix.block(others, self.columns) @ self.root
        left = problem.absorbed.rows(others).net(moves)
        squares, axes = np.linalg.eigh(arrays.gram(left, arrays.take(problem.freq, others)))
        return self.root @ axes[:, squares < 1 - WHOLE_LEVERAGE]

    def around_guess(self, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return a root of the covariance from an error shared by each level within `rows`."""
        directions = self._confined_to(rows) if self.root.size else self.root
        if not directions.size:
            return directions
        moves = self.problem.matrix.block(rows, self.columns) @ directions
        # A row's leverage is its share of its factor level, all of whose rows have the same error.
        leverage = np.einsum("ij,ij->i", moves, moves)
        weights = variances / np.where(leverage > 1 - WHOLE_LEVERAGE, leverage, np.inf)
        meat = arrays.gram(moves, arrays.counted(weights, arrays.take(self.problem.freq, rows)))
        return directions @ meat_root(meat)[0]

    def within_one_cluster(self, groups: np.ndarray) -> np.ndarray:
        """Return the directions that one cluster determines. Its residuals cancel along them."""
        least = _SHARE_BESIDE_LEVELS if self.problem.absorbed else WHOLE_LEVERAGE
        suspects = np.flatnonzero(np.bincount(groups, self._leverage) > least)
        confined = [self._confined_to(np.flatnonzero(groups == group)) for group in suspects]
        return np.hstack([self.root[:, :0], *confined])

    def without_residuals(self, exact: np.ndarray) -> np.ndarray:
        """Return the directions that rest on rows whose residuals say nothing of their variance."""
        silent = np.flatnonzero((exact & (self._leverage > 0)) | (self._leverage > WHOLE_LEVERAGE))
        return self._confined_to(silent) if silent.size else self.root[:, :0]
