"""The fit with every penalized coefficient at 0, where each path starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.matrices import arrays
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.joint import joint_problem
from berhureg.solvers.smoothing import first_floor, solve_point
from berhureg.solvers.step_rules import RELATIVE_TOLERANCE
from berhureg.solvers.tie_breaking import tie_breaker


class NullFit(NamedTuple):
    """The fit of the free columns alone, and the loss's score in every column there."""

    solution: Solution
    score: np.ndarray

    def is_optimal(self, penalty: Penalty) -> bool:
        """Tell whether the penalty keeps every coefficient at 0."""
        return bool(penalty.norm.dual(self.score) <= penalty.lam * (1 + RELATIVE_TOLERANCE))


def fit_null(problem: Problem) -> NullFit:
    """Fit the free columns with every penalized coefficient at 0."""
    if plan.needs_joint(problem):
        joint = joint_problem(problem)
        count = joint.width - problem.width
        found = fit_null(joint)
        effects, coefs = np.split(found.solution.coefs, [count])
        solution = found.solution._replace(coefs=coefs, effects=effects)
        return NullFit(solution, found.score[count:])
    free = problem.on_columns(slice(problem.n_free))
    start = plan.start_state(free, np.zeros(free.width), free.unit, first_floor(free, free.unit))
    nothing = Penalty.nothing(free.width)
    solution = tie_breaker(free)(nothing, solve_point(start, nothing)[0])
    score = arrays.counted(free.row_scores(solution), problem.freq) @ problem.matrix
    score[np.abs(score) <= 1e-13 * problem.score_units] = 0.0
    coefs = np.append(solution.coefs, np.zeros(problem.width - free.width))
    return NullFit(solution._replace(coefs=coefs), score)
