"""Points of the dual problem, made from the scores of a batch of ``m`` solutions.

For any ``u`` with ``A_free'u = 0``, Fenchel's inequality gives

    loss(Aβ) + penalty(β) ≥ -Σ f·ℓ*(-u) - penalty*(A'u)    for all β.

This module has the loss's side of that bound. See Rockafellar (1970), Convex Analysis, section 31.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from berhureg.matrices.arrays import counted
from berhureg.matrices.data import Data
from berhureg.objective.solution import Solution


class DualPoints(ABC):
    """An entry, or a row, for each solution.

    Attributes
    ----------
    loss
        The loss at the solution.
    primal
        The same for a problem with the same minimiser, in which gross outliers do not count.
    score
        ``A'u`` (m × p), the negative gradient of the loss.
    """

    loss: np.ndarray
    primal: np.ndarray
    score: np.ndarray

    @abstractmethod
    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move ``u`` until ``A'u`` equals the constraints' (m × p) `forces` in the free columns.

        Returns the new ``A'u``, and the largest factor up to 1 that keeps ``u`` in ``ℓ*``'s domain.
        """

    @abstractmethod
    def value(self, factors: np.ndarray) -> np.ndarray:
        """Return ``-Σ f·ℓ*(-t·u)`` at the projected ``u``, for a factor ``t`` per solution."""

    def sharper(self) -> tuple[np.ndarray, DualPoints] | None:
        """Return the solutions whose last `value` was only a loose bound, and better points."""
        return None


class SummedDuals(DualPoints):
    """For a loss whose dual depends on ``u`` only through a few sums, which one pass collects.

    Attributes
    ----------
    squares, products, peaks
        ``u'u``, ``u'r`` and ``max|u|``, with ``r`` the residuals of the problem behind `primal`.
    free_products
        ``A_free'r``.
    """

    squares: np.ndarray
    products: np.ndarray
    peaks: np.ndarray
    free_products: np.ndarray

    def __init__(self, data: Data, coefs: np.ndarray) -> None:
        self.data = data
        self.coefs = coefs

    def adopt_row_scores(self, solutions: Sequence[Solution], far: float) -> None:
        """Use the solvers' own scores. Any scores give a valid bound, but theirs is tighter."""
        data = self.data
        given = [at for at, solution in enumerate(solutions) if solution.row_scores is not None]
        if not given:
            return
        scores = np.array([solutions[at].row_scores for at in given])
        resid = (data.response - data.predictor(self.coefs[given])).clip(-far, far)
        weighted = counted(scores, data.freq)
        self.score[given] = weighted @ data.matrix
        self.squares[given] = np.einsum("ij,ij->i", weighted, scores)
        self.products[given] = np.einsum("ij,ij->i", weighted, resid)
        self.peaks[given] = np.abs(scores).max(axis=1)

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Subtract from ``u`` its regression on the free columns, and update the sums."""
        data = self.data
        n_free = self.data.n_free
        sizes = np.sqrt(np.outer(self.squares, data.column_squares[:n_free]))
        slopes, removed = data.free_slopes((self.score - forces)[:, :n_free], sizes)
        change = np.einsum("ij,ij->i", slopes, removed[:, :n_free] - 2 * self.score[:, :n_free])
        score = self.score - removed
        self.squares = np.maximum(self.squares + change, 0.0)
        # u'y, taken as u'r + (A'u)'β, whose parts are small where u'y's would cancel.
        self.linear = self.products - np.einsum("ij,ij->i", slopes, self.free_products)
        self.linear += np.einsum("ij,ij->i", score, self.coefs)
        return score, self.largest_factors(slopes)

    def largest_factors(self, slopes: np.ndarray) -> np.ndarray:
        """Return how far ``u`` may be scaled, once ``A_free·slopes`` is subtracted from it."""
        return np.ones(len(slopes))
