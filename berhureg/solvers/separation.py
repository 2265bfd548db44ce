"""Separation: a direction of the coefficients along which the loss falls for ever.

The maximum likelihood then has no finite solution (Albert and Anderson, 1984, Biometrika 71).
Newton's method ends once the score vanishes, but its next step would still move the separated rows'
predictor by about 1. Where a solution exists, that step is rounding error.
"""

from __future__ import annotations

import numpy as np

from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.solvers.active_set import minimize
from berhureg.solvers.joint import joint_coefs, joint_problem
from berhureg.solvers.path import Point
from berhureg.solvers.plan import needs_joint, start_state

_MOST_COLUMNS = 3000
"""A larger model is not fitted without its penalty only to look for separation."""
_LAST_STEP = 1e-3
"""In the problem's units. The Hessian's damping can shorten an escaping step to about a tenth."""
_WRONG_WAY = 0.01
"""A row that has nearly converged may still move by this share of the largest move."""


def unpenalized_columns(problem: Problem, point: Point, columns: np.ndarray) -> np.ndarray:
    """Return those of a point's `columns` whose coefficients are free to diverge."""
    is_penalized = point.penalty.lam or point.penalty.ridge
    return columns[: problem.n_free] if is_penalized else columns


def escape(problem: Problem, point: Point, columns: np.ndarray | None = None) -> np.ndarray | None:
    """Return such a direction on `columns`, by default all, if there is one."""
    signs = problem.loss.asymptotes(problem.response)
    coefs = point.coefs if columns is None else point.coefs[columns]
    if signs is None or problem.constraints is not None or not 0 < len(coefs) <= _MOST_COLUMNS:
        return None
    plain = (problem if columns is None else problem.on_columns(columns)).unpenalized()
    width = plain.width
    if needs_joint(plain):
        plain = joint_problem(plain)
        coefs = joint_coefs(point._replace(coefs=coefs))
    if np.count_nonzero(coefs[-width:]) < np.count_nonzero(point.coefs):
        coefs = np.zeros(len(coefs))  # without the other columns, the loss may be flat at these
    state = minimize(start_state(plain, coefs, 1.0, 0.0), Penalty.nothing(plain.width))
    step = state.hessian(np.arange(plain.width)).solve(state.score)
    moves = plain.matrix @ step
    largest = np.abs(moves).max()
    # A row that moves the wrong way would stop the fall, so the step is then no such direction.
    wrong = np.where(signs == 0, np.abs(moves), -signs * moves).max()
    is_escape = largest > _LAST_STEP * problem.unit and wrong < _WRONG_WAY * largest
    return step[-width:] if is_escape else None
