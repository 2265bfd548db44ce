"""Points of the dual problem, made from the scores of a batch of ``m`` solutions.

For any ``u`` with ``A_free'u = 0``, Fenchel's inequality gives

    loss(Aβ) + penalty(β) ≥ -Σ f·ℓ*(-u) - penalty*(A'u)    for all β.

This module has the loss's side of that bound. See Rockafellar (1970), Convex Analysis, section 31.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, inverse_root, total

if TYPE_CHECKING:
    from berhureg.objective.problem import Problem, Solution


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


class RowwiseDuals(DualPoints):
    """For any smooth loss, from its `conjugate` in each row."""

    def __init__(self, problem: Problem, coefs: np.ndarray, solutions: Sequence[Solution]) -> None:
        self.problem = problem
        loss = problem.loss
        response = problem.response
        self._predictors = problem.predictor(coefs)
        self._scales = [solution.scale for solution in solutions]
        self._rows = np.empty(self._predictors.shape)
        self.loss = self.primal = np.empty(len(coefs))
        for at, (predictor, solution) in enumerate(zip(self._predictors, solutions, strict=True)):
            self.loss[at] = loss.value(response, predictor, problem.freq)
            scores = solution.row_scores
            if scores is None:
                scores = loss.score(response, predictor, solution.scale)
            self._rows[at] = scores
        self.score = counted(self._rows, problem.freq) @ problem.matrix

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each row in proportion to its curvature, which keeps it inside the domain."""
        problem = self.problem
        free = problem.matrix.take(ALL, slice(problem.n_free))
        excess = (self.score - forces)[:, : problem.n_free]
        self._projected = self._rows.copy()
        for at, (predictor, scale) in enumerate(zip(self._predictors, self._scales, strict=True)):
            curvature = problem.loss.curvature(problem.response, predictor, scale)
            root = inverse_root(free.gram(counted(curvature, problem.freq)))
            self._projected[at] -= curvature * (free @ (root @ (excess[at] @ root)))
        return counted(self._projected, problem.freq) @ problem.matrix, np.ones(len(forces))

    def value(self, factors: np.ndarray) -> np.ndarray:
        """Sum the conjugate over the rows."""
        problem = self.problem
        scaled = (factor * row for factor, row in zip(factors, self._projected, strict=True))
        conjugates = (problem.loss.conjugate(problem.response, row) for row in scaled)
        return -np.array([total(values, problem.freq) for values in conjugates])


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

    def __init__(self, problem: Problem, coefs: np.ndarray) -> None:
        self.problem = problem
        self.coefs = coefs

    def adopt_row_scores(self, solutions: Sequence[Solution], far: float) -> None:
        """Take the scores that solvers brought. Any give a valid bound, and theirs are sharper."""
        problem = self.problem
        given = [at for at, solution in enumerate(solutions) if solution.row_scores is not None]
        if not given:
            return
        scores = np.array([solutions[at].row_scores for at in given])
        resid = (problem.response - problem.predictor(self.coefs[given])).clip(-far, far)
        weighted = counted(scores, problem.freq)
        self.score[given] = weighted @ problem.matrix
        self.squares[given] = np.einsum("ij,ij->i", weighted, scores)
        self.products[given] = np.einsum("ij,ij->i", weighted, resid)
        self.peaks[given] = np.abs(scores).max(axis=1)

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Subtract from ``u`` its regression on the free columns, and update the sums."""
        problem = self.problem
        n_free = self.problem.n_free
        slopes, removed = problem.free_slopes((self.score - forces)[:, :n_free])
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
