"""The problem with its frequencies multiplied into the rows, and a point of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.matrices.arrays import counted
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution

_DAMPING = 1e-7
"""Less would cost the steps their accuracy, and more would cost more steps."""


class Guess(NamedTuple):
    """A point, and the pattern that is taken to hold there.

    `score` is ``u`` (n), and `column_scores` is ``A'u`` (p). `signs` is 0 for a column outside the
    model, and `sides` for an inlier.
    """

    coefs: np.ndarray
    score: np.ndarray
    scale: float
    column_scores: np.ndarray
    signs: np.ndarray
    sides: np.ndarray


class Rows:
    """A row that counts ``f`` times is multiplied by ``√f``, and so are its score and its cap."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.roots = np.ones(problem.n_rows) if problem.freq is None else np.sqrt(problem.freq)
        self.columns = counted(
            problem.matrix.block().T, None if problem.freq is None else self.roots
        )
        self.response = problem.response * self.roots
        self.caps = 2 * problem.loss.linear_beyond(1.0) * self.roots
        self.damping = _DAMPING * problem.column_squares / problem.unit
        """A little curvature for the columns that have none. It changes steps, not solutions."""

    def fitted(self, coefs: np.ndarray) -> np.ndarray:
        """Multiply by the matrix, reading only the columns in use if they are few."""
        if 4 * np.count_nonzero(coefs) > len(coefs):
            return coefs @ self.columns
        used = coefs.nonzero()[0]
        return coefs[used] @ self.columns[used]

    def misfit(self, guess: Guess) -> np.ndarray:
        """Return ``r - s·u/2``, which should be 0 for an inlier."""
        return self.response - self.fitted(guess.coefs) - guess.scale / 2 * guess.score

    def guess(self, solution: Solution) -> Guess:
        """Translate a solution of the problem."""
        score = self.problem.row_scores(solution) * self.roots
        signs = np.sign(solution.coefs)
        sides = np.sign(score) * (np.abs(score) >= self.caps * (1 - 1e-12))
        return Guess(solution.coefs, score, solution.scale, self.columns @ score, signs, sides)

    def solution(self, guess: Guess) -> Solution:
        """Translate back."""
        return Solution(guess.coefs + 0.0, guess.scale, guess.score / self.roots)
