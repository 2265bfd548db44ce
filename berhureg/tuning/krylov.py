"""Ridge by generalized cross-validation on a problem too large for its eigenvalues.

``m`` steps of Lanczos's method from a vector ``v`` give nodes ``θ`` and weights ``z²`` such that
``v'f(X'X)v ≈ Σ z²·f(θ)``. From ``v = X'y`` that is the residual sum of squares at every ridge
penalty, and from random signs it is the trace. See Golub and von Matt (1997), Generalized
cross-validation for large-scale problems.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal

from berhureg.families.estimation import Estimation
from berhureg.matrices.arrays import counted
from berhureg.tuning.spectrum import Spectrum

_STEPS = 40
"""The pilot only ranks the columns, so its sums need a few digits."""
_PROBES = 4
"""Over thousands of columns, each probe alone gives the trace to about a percent."""


def spectrum_of(problem: Estimation) -> Spectrum:
    """Return the exact spectrum, unless the problem is huge."""
    return KrylovSpectrum(problem) if problem.is_huge else Spectrum(problem)


class KrylovSpectrum(Spectrum):
    """An approximate spectrum. Each of its `values` stands for `counts` eigenvalues."""

    def __init__(self, problem: Estimation) -> None:
        self.problem = problem
        count = problem.width - problem.n_free
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, count))
        nodes, parts = zip(*(self._ritz(probe)[:2] for probe in probes), strict=True)
        values = np.concatenate(nodes)
        order = np.argsort(values)
        order = order[values[order] > 1e-10 * values.max()]
        self.values = values[order]
        self.counts = np.concatenate(parts)[order] ** 2 / _PROBES

    def _ritz(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nodes, the parts of `start` along their vectors, and those vectors as rows."""
        free = self.problem.n_free
        length = np.linalg.norm(start)
        basis = np.zeros((_STEPS, len(start)))
        basis[0] = start / (length or 1.0)
        diagonal: list[float] = []
        beside: list[float] = []
        for step in range(_STEPS):
            product = self.problem.gram_times(np.append(np.zeros(free), basis[step]))[free:]
            diagonal.append(float(product @ basis[step]))
            for _ in range(2):
                product -= (basis[: step + 1] @ product) @ basis[: step + 1]
            size = float(np.linalg.norm(product))
            if step + 1 == _STEPS or size <= 1e-10 * max(diagonal):
                break
            beside.append(size)
            basis[step + 1] = product / size
        nodes, axes = eigh_tridiagonal(diagonal, beside)
        return nodes, length * axes[0], axes.T @ basis[: len(nodes)]

    def _negligible_shrinkage(self) -> float:
        return 1e-6

    def best_ridge(self, response: np.ndarray) -> tuple[np.ndarray, float]:
        """Fit the ridge that generalized cross-validation prefers. Returns it and its df."""
        problem = self.problem
        free = problem.n_free
        grid = self.ridge_grid[:, None]
        weighted = counted(response, problem.freq)
        products = weighted @ problem.matrix
        level = products[:free] @ problem.free_root
        nodes, parts, vectors = self._ritz(products[free:])
        explained = ((nodes + 2 * grid) / (nodes + grid) ** 2) @ parts**2
        rss = np.maximum(weighted @ response - level @ level - explained, 0.0)
        df = problem.n_given + (self.values / (self.values + grid)) @ self.counts
        # Near interpolation, the approximation errors of the two sums would dominate their ratio.
        is_usable = df <= max(0.9 * problem.nobs, df[0])
        best = int(np.argmin(np.where(is_usable, rss / (problem.nobs - df) ** 2, np.inf)))
        slopes = parts / (nodes + grid[best]) @ vectors
        return np.append(problem.free_root @ level, slopes), float(df[best])
