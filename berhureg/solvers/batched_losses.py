"""A loss at many coefficient vectors at once: (m × p) in, and (m × p × p) Hessians out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from berhureg.matrices.arrays import counted
from berhureg.objective.problem import Problem


def outers(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the outer product of each pair of rows."""
    return np.einsum("ij,ik->ijk", left, right, order="C")


class LossBatch(NamedTuple):
    """The loss at each row of coefficients. `score` is its negative gradient."""

    value: np.ndarray
    scale: np.ndarray
    score: np.ndarray
    hessian: np.ndarray


BatchedLoss = Callable[[np.ndarray, np.ndarray, bool], LossBatch]
"""Its arguments are the coefficients, guesses of the scales, and whether to profile the scale
out."""


class BatchedSquares:
    """Least squares, expanded around its minimum so that no value is lost to cancellation."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.gram = problem.gram
        self.products = counted(problem.response, problem.freq) @ problem.matrix
        self.minimum = np.linalg.solve(self.gram, self.products)

    def __call__(self, coefs: np.ndarray, guess: np.ndarray, profiled: bool) -> LossBatch:
        """Evaluate the loss at each row of coefficients."""
        score = self.products - coefs @ self.gram
        value = np.einsum("ij,ij->i", score, self.minimum - coefs)
        return LossBatch(value, guess, 2 * score, np.tile(2 * self.gram, (len(coefs), 1, 1)))
