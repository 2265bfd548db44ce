"""The eigenvalues of the penalized columns, and ridge fits by least squares through them.

With ``X'X = V diag(d) V'`` and ``z = V'X'y/√d``, ridge with penalty ``α`` has ``df = Σ d/(d + α)``,
and its RSS exceeds that of least squares by ``Σ (α·z/(d + α))²``. Generalized cross-validation
minimises ``RSS/(n - df)²``: Golub, Heath and Wahba (1979), Technometrics 21.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted

GRID_SIZE = 100
"""As glmnet's. Steps of 10% in λ are finer than any criterion can tell apart."""


class Spectrum:
    """Decomposes ``X'X``, or ``XX'`` if smaller. ``X`` is orthogonal to the free columns."""

    def __init__(self, problem: Estimation) -> None:
        self.problem = problem
        free = problem.n_free
        self.wide = problem.is_wide
        if self.wide:
            self.roots = np.sqrt(counted(np.ones(problem.n_rows), problem.freq))
            products = problem.matrix.row_products(np.arange(free, problem.width))
            products *= np.outer(self.roots, self.roots)
        else:
            products = problem.gram[free:, free:]
        values, vectors = np.linalg.eigh(products)
        kept = values > 1e-13 * values[-1]
        self.values = values[kept]
        self.vectors = vectors[:, kept]
        self.counts = np.ones(len(self.values))

    @cached_property
    def ridge_grid(self) -> np.ndarray:
        """Return least-squares ridge penalties, from nearly total shrinkage to nearly none."""
        smallest = max(self.values[0], 1e-8 * self.values[-1])
        return np.geomspace(1e2 * self.values[-1], 1e-4 * smallest, GRID_SIZE)

    def lam2_grid(self) -> np.ndarray:
        """Return a few values for the elastic net's ridge part, the first of them negligible."""
        smallest = max(self.values[0], 1e-3 * self.values[-1])
        spanning = np.geomspace(0.01 * smallest, 0.3 * self.values[-1], 4)
        return np.append(self._negligible_shrinkage() * smallest, spanning)

    def _negligible_shrinkage(self) -> float:
        """Return a share of the fit that is small beside its standard error too."""
        width = self.problem.n_coefs
        if width >= self.problem.n_rows:
            return 1e-6
        _, parts, unexplained = self._decompose(self.problem.response)
        noise = unexplained / (self.problem.nobs - width)
        return min(1e-6, math.sqrt(noise / (parts @ parts))) if noise > 0 and parts.any() else 1e-6

    def _decompose(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return a response's parts along the free columns and the eigenvectors, and the rest."""
        problem = self.problem
        free = self.problem.n_free
        weighted = counted(response, problem.freq)
        products = weighted @ (
            problem.matrix.take(ALL, slice(free)) if self.wide else problem.matrix
        )
        level = products[:free] @ problem.free_root
        if self.wide:
            parts = (self.roots * response) @ self.vectors
        else:
            parts = products[free:] @ self.vectors / np.sqrt(self.values)
        total = weighted @ response
        return level, parts, max(total - level @ level - parts @ parts, 1e-14 * total)

    @cached_property
    def _shrinkage(self) -> tuple[np.ndarray, np.ndarray]:
        """Along the grid: the squared share that each eigenvector loses, and the df left."""
        lost = self.ridge_grid[:, None] / (self.ridge_grid[:, None] + self.values)
        return lost**2, self.problem.n_given + (1 - lost).sum(axis=1)

    def best_ridge(self, response: np.ndarray) -> tuple[np.ndarray, float]:
        """Fit the ridge that generalized cross-validation prefers. Returns it and its df."""
        problem = self.problem
        free = self.problem.n_free
        level, parts, unexplained = self._decompose(response)
        grid = self.ridge_grid
        (lost_squares, df) = self._shrinkage
        rss = (unexplained if df[-1] < problem.nobs - 0.5 else 0.0) + lost_squares @ parts**2
        best = int(np.argmin(rss / np.maximum(problem.nobs - df, 1e-12) ** 2))
        shrunk = parts / (self.values + grid[best])
        if self.wide:
            slopes = ((self.roots * (self.vectors @ shrunk)) @ problem.matrix)[free:]
        else:
            slopes = self.vectors @ (np.sqrt(self.values) * shrunk)
        return np.append(problem.free_root @ level, slopes), float(df[best])
