"""The fit with every penalized coefficient at 0, where each path starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.criterion import arrays
from berhureg.criterion.penalties import Penalty
from berhureg.criterion.problem import Problem, Solution
from berhureg.solvers.band import start_state
from berhureg.solvers.newton import RELATIVE_TOLERANCE
from berhureg.solvers.vanishing import first_floor, solve_point


class NullFit(NamedTuple):
    """The fit of the free columns alone, and the loss's pull on every column there."""

    solution: Solution
    gradient: np.ndarray
    spread: float

    def is_optimal(self, penalty: Penalty) -> bool:
        """Tell whether the penalty keeps every coefficient at 0."""
        return bool(penalty.norm.dual(self.gradient) <= penalty.lam * (1 + RELATIVE_TOLERANCE))


def fit_null(problem: Problem) -> NullFit:
    """Fit the free columns with every penalized coefficient at 0."""
    free = problem.on_columns(slice(problem.n_free))
    start = start_state(free, np.zeros(free.width), free.unit, first_floor(free, free.unit))
    solution, _ = solve_point(start, Penalty.nothing(free.width))
    resid = free.residuals(solution.coefs)
    gradient = arrays.counted(free.score(solution), problem.freq) @ problem.matrix
    gradient[np.abs(gradient) <= 1e-13 * problem.gradient_units] = 0.0
    coefs = np.append(solution.coefs, np.zeros(problem.width - free.width))
    return NullFit(solution._replace(coefs=coefs), gradient, problem.spread(resid))
