"""A working set of rows for the check loss, which is linear in every row that is off the fit.

The rows far above a guessed fit are replaced by their mean, and so are those far below. If each is
still on its side at the smaller problem's solution, that solves the whole problem. This is the
preprocessing of Portnoy and Koenker (1997), The Gaussian hare and the Laplacian tortoise,
Statistical Science 12. Guessing from the last two values of λ follows Chernozhukov, Fernández-Val
and Melly (2022), Fast algorithms for the quantile regression process, Empirical Economics 62.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from berhureg.matrices import DenseMatrix
from berhureg.matrices.arrays import counted, take
from berhureg.objective.losses import Quantile
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.sampled import solve_sample
from berhureg.solvers.smoothing import first_floor, floor_below, solve_point
from berhureg.solvers.states import State

_ROUNDED_SHARE = 0.2
"""The first floor is below this share of the working set's mean distance from the fit."""


class NearRows:
    """Solves values of λ in decreasing order, from the solution `start` at the larger λ `level`."""

    def __init__(self, problem: Problem, loss: Quantile, start: np.ndarray, level: float) -> None:
        self.problem = problem
        self.loss = loss
        self._trail = [(level, start)]
        squares = problem.matrix.row_squares(problem.nobs / problem.column_squares)
        self._inverse_lengths = 1 / np.sqrt(np.maximum(squares, 1e-12))
        self._fewest = round(math.sqrt(problem.n_rows * problem.width))
        self._count = self._fewest
        self._sides = np.zeros(problem.n_rows)
        self._state: State | None = None

    def solve(self, penalties: Sequence[Penalty]) -> list[Solution | None]:
        """Return a solution for each λ."""
        return [self._solve(penalty) for penalty in penalties]

    def _solve(self, penalty: Penalty) -> Solution:
        problem = self.problem
        guess = self._guess(penalty)
        resid = problem.residuals(guess)
        if self._state is None or self._count > self._fewest or self._strays(resid).any():
            self._count = max(min(self._count, problem.n_rows // 3) * 2 // 3, self._fewest)
            self._state = self._pooled(guess, resid, self._nearest(resid))
        while True:
            solution, self._state = solve_point(self._state, penalty)
            reached = problem.residuals(solution.coefs)
            strays = self._strays(reached)
            if not strays.any():
                break
            if np.count_nonzero(strays) < self._count:
                is_near = (self._sides == 0) | strays | self._nearest(reached)
                self._state = self._pooled(solution.coefs, reached, is_near)
            else:
                self._count *= 4
                self._state = self._pooled(guess, resid, (self._sides == 0) | self._nearest(resid))
        self._trail = [self._trail[-1], (penalty.level, solution.coefs)]
        assert solution.row_scores is not None
        near = self._sides == 0
        scores = self.loss.score(self._sides, 0.0, 0.0)
        scores[near] = solution.row_scores[: np.count_nonzero(near)]
        return solution._replace(row_scores=scores)

    def _guess(self, penalty: Penalty) -> np.ndarray:
        (before, first), (level, last) = self._trail[0], self._trail[-1]
        if np.isinf(level):
            self._count *= 8
            return solve_sample(self.problem, penalty, last)
        if not level < before < np.inf:
            return last
        coefs = last + (last - first) * min((level - penalty.level) / (before - level), 1.0)
        return np.where(penalty.norm.alignment(coefs, last) > 0, coefs, 0.0)

    def _strays(self, resid: np.ndarray) -> np.ndarray:
        """Mark the rows outside the working set that are not clearly on their side."""
        return (self._sides * resid <= self.problem.negligible_residual) & (self._sides != 0)

    def _nearest(self, resid: np.ndarray) -> np.ndarray:
        """Mark the rows that the smallest changes of the coefficients would put on the fit."""
        distances = np.abs(resid) * self._inverse_lengths
        some = distances[:: len(distances) // 4000 + 1]
        limit = np.quantile(some, min(self._count / len(resid), 1.0))
        return (distances <= limit) | (np.abs(resid) <= 10 * self.problem.negligible_residual)

    def _pooled(self, coefs: np.ndarray, resid: np.ndarray, is_near: np.ndarray) -> State:
        """Return the state of the problem that has the marked rows, and the others' two means."""
        problem = self.problem
        if 2 * np.count_nonzero(is_near) > problem.n_rows:
            self._sides = np.zeros(problem.n_rows)
            self._count = problem.n_rows
            return plan.start_state(problem, coefs, 0.0, first_floor(problem))
        self._sides = np.sign(resid) * ~is_near
        near = np.flatnonzero(is_near)
        shares = np.array([self._sides > 0, self._sides < 0], dtype=float)
        shares = counted(counted(shares, problem.freq), self.loss.roots)
        totals = shares.sum(axis=1)
        divisors = np.maximum(totals, 1e-300)
        means = shares @ problem.matrix / divisors[:, None]
        # Any distance on the right side will do, so gross outliers are winsorized.
        pooled = means @ coefs + shares @ resid.clip(-problem.unit, problem.unit) / divisors
        ones = np.ones(len(near))
        weights = take(self.loss.weights, near)
        part = problem.standing_for(
            np.append(problem.response[near], pooled),
            DenseMatrix(np.vstack([problem.matrix.block(near), means])),
            np.append(counted(ones, take(problem.freq, near)), totals),
            self.loss.for_rows(None if weights is None else np.append(weights, [1.0, 1.0]), None),
        )
        floor = floor_below(problem, _ROUNDED_SHARE * np.abs(resid[near]).mean() or np.inf)
        return plan.start_state(part, coefs, 0.0, floor)
