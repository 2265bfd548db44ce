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
from berhureg.solvers.path import Point
from berhureg.solvers.plan import start_state

_LAST_STEP = 1e-3
"""In the problem's units. The Hessian's damping can shorten an escaping step to about a tenth."""


def escape(problem: Problem, point: Point, columns: np.ndarray | None = None) -> np.ndarray | None:
    """Return such a direction on `columns`, which hold all that a point uses, if there is one."""
    if problem.loss.asymptotes(problem.response) is None:
        return None
    coefs = point.coefs if columns is None else point.coefs[columns]
    plain = (problem if columns is None else problem.on_columns(columns)).unpenalized()
    state = minimize(start_state(plain, coefs, 1.0, 0.0), Penalty.nothing(plain.width))
    step = state.hessian(np.arange(plain.width)).solve(state.score)
    return step if np.abs(plain.matrix @ step).max() > _LAST_STEP * problem.unit else None
