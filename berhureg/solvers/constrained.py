"""Refine a conic solution under constraints, by the method of multipliers.

The conic solver's duals start the multipliers. Newton steps on the augmented Lagrangian then put
zeros and active constraints exactly where the optimality conditions want them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from berhureg.criterion.curvature import Curvature
from berhureg.criterion.penalties import Penalty
from berhureg.criterion.problem import Constraints, Problem, Solution
from berhureg.solvers.states import State, state_by_row
from berhureg.solvers.vanishing import first_floor, solve_with_score

_STIFFNESS = 1e4
_ROUNDS = 30


class _Augmented(State):
    """A loss plus the constraints' augmented Lagrangian.

    `raw` is ``multipliers + stiffness·(matrix @ coefs - limits)``, updated by the step.
    """

    def __init__(
        self, inner: State, constraints: Constraints, stiffness: np.ndarray, raw: np.ndarray
    ) -> None:
        self.inner, self.constraints, self.stiffness, self.raw = inner, constraints, stiffness, raw
        self.problem, self.coefs = inner.problem, inner.coefs
        self.scale, self.floor = inner.scale, inner.floor
        self.multipliers = _admissible(raw, constraints)
        self.gradient = inner.gradient - self.multipliers @ constraints.matrix

    def _raw_change(self, step: np.ndarray) -> np.ndarray:
        return self.stiffness * (self.constraints.matrix @ step)

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        raw = self.raw + self._raw_change(step)
        return _Augmented(self.inner.moved(step, floor), self.constraints, self.stiffness, raw)

    def curvature(self, columns: np.ndarray, profiled: bool = True) -> Curvature:
        binding = self.constraints.equal | (self.raw > 0)
        rows = self.constraints.matrix[binding][:, columns] * np.sqrt(self.stiffness[binding, None])
        return self.inner.curvature(columns, profiled).stiffened(rows)

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        inner, change = self.inner.slope_along(step), self._raw_change(step)

        def slope(length: float) -> float:
            multipliers = _admissible(self.raw + length * change, self.constraints)
            return inner(length) + float(multipliers @ (change / self.stiffness))

        return slope

    def score(self) -> np.ndarray:
        return self.inner.score()

    def inlier_pull(self) -> np.ndarray:
        return self.inner.inlier_pull()

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        gap, loss = self.inner.limit_gap(step)
        shift = _admissible(self.raw + self._raw_change(step), self.constraints)
        shift -= _admissible(self.raw, self.constraints)
        return gap + float(np.abs(shift) @ np.abs(self.constraints.matrix @ step)), loss


def _admissible(multipliers: np.ndarray, constraints: Constraints) -> np.ndarray:
    return np.where(constraints.equal, multipliers, np.maximum(multipliers, 0.0))


def refine(problem: Problem, penalty: Penalty, start: Solution) -> Solution:
    """Polish a solution that comes with its multipliers."""
    constraints, solution = problem.constraints, start
    assert constraints is not None
    matrix, limits, equal = constraints
    units = np.abs(matrix) @ problem.coef_units
    stiffness = _STIFFNESS * problem.loss_unit / units**2
    if problem.loss.degree == 1 and start.scale > 0:
        stiffness *= min(problem.unit / start.scale, 1e4)

    for _ in range(_ROUNDS):
        floor = first_floor(problem, solution.scale)
        inner = state_by_row(problem, solution.coefs, solution.scale, floor)
        raw = solution.multipliers + stiffness * (matrix @ solution.coefs - limits)
        solution = solve_with_score(_Augmented(inner, constraints, stiffness, raw), penalty)
        excess = matrix @ solution.coefs - limits
        misfit = np.where(equal | (solution.multipliers != 0), np.abs(excess), excess)
        if (misfit <= 1e-14 * (units + np.abs(limits))).all():
            break
    return solution
