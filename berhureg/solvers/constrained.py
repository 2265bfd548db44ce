"""Refine a conic solution under constraints, by the method of multipliers.

The conic solver's duals start the multipliers. Newton steps on the augmented Lagrangian then put
zeros and active constraints exactly where the optimality conditions want them. For ``Cβ ≤ b``
with multipliers ``μ`` and stiffness ``ρ``, each round minimises the objective plus

    Σ (max(μ + ρ·(Cβ - b), 0)² - μ²)/(2ρ),

and takes that maximum as the next ``μ``. See Rockafellar (1973), The multiplier method of Hestenes
and Powell applied to convex programming, Journal of Optimization Theory and Applications 12.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from berhureg.objective.hessians import Hessian
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Constraints, Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.patience import Patience
from berhureg.solvers.plan import state_by_row
from berhureg.solvers.smoothing import first_floor, solve_with_score
from berhureg.solvers.states import State

_STIFFNESS = 1e4
"""``ρ`` over the loss's curvature. Each round gains about this factor; more would cost digits."""
_IDLE_ROUNDS = 2
"""Each round solves a whole problem, and should gain far more than a factor of 2."""


class _Augmented(State):
    """A loss plus the constraints' augmented Lagrangian.

    `raw` is ``multipliers + stiffness·(matrix @ coefs - limits)``, updated by the step.
    """

    def __init__(
        self, inner: State, constraints: Constraints, stiffness: np.ndarray, raw: np.ndarray
    ) -> None:
        self.inner = inner
        self.constraints = constraints
        self.stiffness = stiffness
        self.raw = raw
        self.problem = inner.problem
        self.coefs = inner.coefs
        self.scale = inner.scale
        self.floor = inner.floor
        self.multipliers = _admissible(raw, constraints)
        self.score = inner.score - self.multipliers @ constraints.matrix

    def _raw_change(self, step: np.ndarray) -> np.ndarray:
        return self.stiffness * (self.constraints.matrix @ step)

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        raw = self.raw + self._raw_change(step)
        return _Augmented(self.inner.moved(step, floor), self.constraints, self.stiffness, raw)

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        binding = self.constraints.equal | (self.raw > 0)
        rows = self.constraints.matrix[binding][:, columns] * np.sqrt(self.stiffness[binding, None])
        return self.inner.hessian(columns, profiled).augmented(rows)

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        inner = self.inner.slope_along(step)
        change = self._raw_change(step)

        def slope(length: float) -> float:
            multipliers = _admissible(self.raw + length * change, self.constraints)
            return inner(length) + float(multipliers @ (change / self.stiffness))

        return slope

    def row_scores(self) -> np.ndarray:
        return self.inner.row_scores()

    def inlier_score(self) -> np.ndarray:
        return self.inner.inlier_score()

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        gap, loss = self.inner.limit_gap(step)
        shift = _admissible(self.raw + self._raw_change(step), self.constraints)
        shift -= _admissible(self.raw, self.constraints)
        return gap + float(np.abs(shift) @ np.abs(self.constraints.matrix @ step)), loss


def _admissible(multipliers: np.ndarray, constraints: Constraints) -> np.ndarray:
    return np.where(constraints.equal, multipliers, np.maximum(multipliers, 0.0))


def refine(problem: Problem, penalty: Penalty, start: Solution) -> Solution:
    """Polish a solution that comes with its multipliers."""
    constraints = problem.constraints
    solution = start
    assert constraints is not None
    matrix, limits, equal = constraints
    units = np.abs(matrix) @ problem.coef_units
    stiffness = _STIFFNESS * problem.loss_unit / units**2
    # The curvature of a loss of degree 1 grows as its scale falls.
    stiffness *= (problem.unit / max(start.scale, 1e-4 * problem.unit)) ** (2 - problem.loss.degree)
    multipliers = start.multipliers
    patience = Patience(_IDLE_ROUNDS)
    while not patience.is_spent:
        # The start is near the solution, so the highest smoothing floor can be skipped.
        floor = first_floor(problem, solution.scale or first_floor(problem))
        inner = state_by_row(problem, solution.coefs, solution.scale, floor)
        raw = multipliers + stiffness * (matrix @ solution.coefs - limits)
        solution = solve_with_score(_Augmented(inner, constraints, stiffness, raw), penalty)
        excess = matrix @ solution.coefs - limits
        misfit = np.where(equal | (solution.multipliers != 0), np.abs(excess), excess)
        if (error := float((misfit / (units + np.abs(limits))).max())) <= 1e-14:
            break
        patience.note(error)
        # At a scale of 0 the solution is extrapolated, and its own multipliers predate that step.
        at_limit = _admissible(multipliers + stiffness * excess, constraints)
        multipliers = solution.multipliers if solution.scale else at_limit
    return solution
