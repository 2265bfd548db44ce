"""Smoothing continuation: solve at one λ where the loss's scale may be 0.

At ``s = 0`` the loss has kinks. So the scale is held at a floor ``ε``, which rounds them off. Once
the floor is low enough for the signs and the inliers ``I`` to have settled, the minimiser is linear
in it, and one step ``H⁻¹·A_I'u_I`` reaches ``ε = 0`` exactly. The floored problem's score is a dual
point of the true one, and tells when that is so.

This follows Madsen and Nielsen's (1993) finite smoothing algorithm for least absolute deviations.
"""

from __future__ import annotations

import numpy as np

from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.active_set import minimize
from berhureg.solvers.states import State

_FIRST_FLOOR = 1e-2
"""In the problem's units. A lower one would make the first, long steps crawl among the kinks."""
_LAST_FLOOR = 1e-12
"""Below this, residuals are rounding error."""
_FLOOR_RATIO = 0.03
"""The ratio of each floor to the last. A smaller one needs fewer floors, and more steps on each."""
_LIMIT_GAP = 2e-9
"""The limit is taken at this relative gap, a fifth of the duality gap's target."""


def first_floor(problem: Problem, scale: float = 0.0) -> float:
    """Return the floor to start from, when the scale is expected near `scale`."""
    highest = _FIRST_FLOOR * problem.unit
    return min(highest, _FLOOR_RATIO * scale) if scale > 0 else highest


def floor_below(problem: Problem, limit: float) -> float:
    """Return the first standard floor below a limit, so that all algorithms end on the same one."""
    floor = first_floor(problem)
    while floor > max(limit, _LAST_FLOOR * problem.unit):
        floor *= _FLOOR_RATIO
    return floor


def solve_point(state: State, penalty: Penalty) -> tuple[Solution, State]:
    """Minimise from `state`. Returns the solution, and a warm start for the next λ."""
    problem = state.problem
    state = first = minimize(state, penalty)
    while state.floored:
        step = _step_to_zero_floor(state, penalty)
        if _is_limit(state, penalty, step) or state.floor < _LAST_FLOOR * problem.unit:
            return Solution(state.coefs + step, 0.0, state.row_scores(), state.multipliers), first
        lower = state.moved((1 - _FLOOR_RATIO) * step, _FLOOR_RATIO * state.floor)
        state = minimize(lower, penalty)
        first = state if state.floor >= state.lowest_start * problem.unit else first
    return Solution(state.coefs, state.scale, None, state.multipliers), state


def solve_with_score(state: State, penalty: Penalty) -> Solution:
    """Minimise from a state that keeps the rows, and hand its score to the duality gap.

    When residuals are tiny relative to the response, as with nearly equal columns, the last steps
    are too small to change the coefficients. Residuals recomputed from those would be dominated by
    rounding error, and give a loose bound. The state's own residuals were updated by those steps,
    and any score gives a valid bound.
    """
    solution, state = solve_point(state, penalty)
    return (
        solution
        if solution.row_scores is not None
        else solution._replace(row_scores=state.row_scores())
    )


def _step_to_zero_floor(state: State, penalty: Penalty) -> np.ndarray:
    coefs = state.coefs
    kinked = penalty.lam * penalty.norm.weights > 0
    magnitudes = penalty.norm.magnitudes
    columns = np.flatnonzero((magnitudes(coefs) > 0) | ~kinked)
    step = np.zeros(len(coefs))
    score = state.inlier_score()[columns]
    step[columns] = state.hessian(columns).solve_penalized(
        penalty.derivatives(coefs), columns, score
    )
    # What vanishes with the floor is 0 in the limit.
    rounding = 1e-4 * magnitudes(step) + 1e-13 * magnitudes(state.problem.coef_units)
    crosses = kinked & (penalty.norm.alignment(coefs + step, coefs) < 0)
    vanishes = (magnitudes(coefs + step) <= rounding) | crosses
    return np.where(vanishes, -coefs, step)


def _is_limit(state: State, penalty: Penalty, step: np.ndarray) -> bool:
    """Check the duality gap between the extrapolated point and the floored problem's score."""
    limit = state.coefs + step
    loss_gap, loss = state.limit_gap(step)
    value = penalty.value(limit)
    tangent = penalty.value(state.coefs) + float(state.score @ step)
    allowed = _LIMIT_GAP * (loss + value) + 1e-14 * state.problem.loss_unit
    return loss_gap + abs(value - tangent) <= allowed
