"""The degrees of freedom of a fit.

They are the trace of the hat matrix ``tr(B⁻¹H)``, less the constraints that bind, plus the rank of
any absorbed factors. ``H`` is the loss's Hessian on the columns in the model, and ``B`` adds the
penalty's if the count is effective. Otherwise they are the number of those columns, which for the
lasso is unbiased (Zou, Hastie and Tibshirani, 2007).

Along a path the solvers' Hessians give the trace, which is quick. The final fit reads it off its
`Bread`, which also sees collinear columns, and has the curvature that its covariance takes.
"""

from __future__ import annotations

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.matrices.rank import null_space
from berhureg.solvers import plan
from berhureg.solvers.path import Point
from berhureg.solvers.states import State


class DegreesOfFreedom:
    """Counts the non-zero penalized coefficients, or takes the local hat matrix's trace."""

    def __init__(self, problem: Estimation, effective: bool) -> None:
        self.problem = problem
        self.effective = effective
        self._state: State | None = None

    def __call__(self, point: Point) -> float:
        """Return the degrees of freedom that the penalized columns use at a point."""
        problem = self.problem
        count = float(np.count_nonzero(point.coefs[problem.n_free :]))
        if not count or (problem.constraints is None and not self.effective):
            return count
        columns = active_columns(problem, point)
        rules = binding_rows(problem, point.coefs)[:, columns]
        bound = len(rules) - null_space((rules * problem.coef_units[columns]).T).shape[1]
        if not self.effective:
            return max(count - bound, 0.0)
        # A tiny floor turns the rows that are fitted exactly into the inliers.
        floor = 1e-8 * problem.unit
        if self._state is None or plan.needs_joint(problem):
            problem = problem.around(point, point.scale)
            self._state = plan.start_state(problem, point.coefs, point.scale, floor)
        self._state = self._state.moved(point.coefs - self._state.coefs)
        hessian = self._state.hessian(columns, profiled=False)
        derivatives = point.penalty.derivatives(point.coefs)
        # The free columns have a trace of their own: a level without inliers adds nothing to it.
        free = np.arange(problem.n_free)
        given = hessian.on(free).hat_trace(None, free) if len(free) > 1 else len(free)
        return max(hessian.hat_trace(derivatives, columns) - given - bound, 0.0)

    def total(self, point: Point) -> float:
        """Add those of the free columns and of the absorbed factors."""
        return self.problem.n_given + self(point)


def active_columns(problem: Estimation, point: Point) -> np.ndarray:
    """Return the free columns and the selected ones."""
    selected = point.penalty.norm.magnitudes(point.coefs) > 0
    return np.flatnonzero(selected | (np.arange(problem.width) < problem.n_free))


def binding_rows(problem: Estimation, coefs: np.ndarray) -> np.ndarray:
    """Return the rows of the constraints that hold with equality at `coefs`."""
    if problem.constraints is None:
        return np.zeros((0, problem.width))
    rows = problem.constraints.matrix[problem.violations(coefs) >= -1e-9]
    return rows / (np.abs(rows) @ problem.coef_units)[:, None]
