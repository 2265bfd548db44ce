"""A rough fit from some of the rows, for when an algorithm for tall data has no warm start."""

from __future__ import annotations

import numpy as np

from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.solvers import plan
from berhureg.solvers.active_set import minimize
from berhureg.solvers.smoothing import first_floor

_SAMPLE_ROWS_PER_COLUMN = 500
"""A fit to this many rows per column is near enough to serve as a start."""


def solve_sample(problem: Problem, penalty: Penalty, start: np.ndarray) -> np.ndarray:
    """Return rough coefficients, from some of the rows and with any kinks rounded off."""
    stride = problem.n_rows // (_SAMPLE_ROWS_PER_COLUMN * problem.width) + 1
    part = problem.on_rows(np.arange(0, problem.n_rows, stride), stride)
    return minimize(plan.start_state(part, start, 1.0, first_floor(problem)), penalty).coefs
