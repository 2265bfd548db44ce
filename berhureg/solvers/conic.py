"""The objective as a cvxpy program, compiled once and solved for each penalty of a path.

The loss and the norm each write their own conic form, and Clarabel's interior-point method solves
it. Its answer is near the minimiser, with no exact zeros: Newton's method polishes it afterwards.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from berhureg.execution import interruptible
from berhureg.matrices import arrays
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan

_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
"""As far as Clarabel can go. Less would leave in doubt which coefficients are 0."""
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"solver": "CLARABEL", **_TIGHT},
    {"solver": "CLARABEL", "equilibrate_enable": False, "max_step_fraction": 0.9},
)
"""If the first settings fail, the second take shorter steps on the problem as it is scaled."""
_ITERATIONS = 200
"""Clarabel needs about 20. A run that needs this many is not going to converge."""
_MODELLING = threading.RLock()
"""cvxpy keeps counters and modes in globals while it builds and compiles a problem."""


class ConicProgram:
    """The problem in units where the response, the columns and the objective are near 1."""

    def __init__(self, problem: Problem, norm: WeightedL1, null_coefs: np.ndarray) -> None:
        self.problem = problem
        self.norm = norm
        null_resid = problem.residuals(null_coefs)
        # Constraints can force the fit far from the null fit, however well that one does.
        forced = problem.unit * problem.violations(null_coefs).max(initial=0.0)
        size = problem.loss.size(null_resid, problem.freq, problem.negligible_residual)
        self.unit = max(size, forced, 1e-6 * problem.unit)
        self.loss_unit = problem.nobs * self.unit**problem.loss.degree
        if not plan.may_change_units(problem):
            self.unit = 1.0
            self.loss_unit = problem.nobs
        self.responses = [problem.response / self.unit]
        # Gross outliers ruin the solver's accuracy, and winsorizing them keeps the optimum unless
        # the fit moves out to them. The duality gap tells if it does.
        far = problem.far(problem.unit) / problem.unit * self.unit
        if np.abs(null_resid).max() > far:
            winsorized = problem.response - null_resid + null_resid.clip(-far, far)
            response = np.where(np.abs(null_resid) > far, winsorized, problem.response)
            self.responses.insert(0, response / self.unit)
        self.programs: dict[tuple[int, bool, bool], _Compiled] = {}

    def candidates(self, penalty: Penalty) -> Iterator[Solution]:
        """Yield approximate solutions, from one solver setting after another."""
        for settings in _ATTEMPTS:
            for position, response in enumerate(self.responses):
                key = (position, penalty.lam > 0, penalty.ridge > 0)
                if key not in self.programs:
                    with _MODELLING:
                        self.programs[key] = _Compiled(self, response, *key[1:])
                solution = self.programs[key].solve(penalty, settings)
                if solution is not None:
                    yield solution


class _Compiled:
    """One cvxpy problem, whose only parameters are λ and λ₂."""

    def __init__(
        self, owner: ConicProgram, response: np.ndarray, with_norm: bool, with_ridge: bool
    ) -> None:
        self.owner = owner
        problem = owner.problem
        norm = owner.norm
        self.sizes = np.sqrt(problem.column_squares / problem.nobs)
        self.variable = cp.Variable(problem.width)
        coefs = cp.multiply(1 / self.sizes, self.variable)
        self.lam = cp.Parameter(nonneg=True)
        self.ridge = cp.Parameter(nonneg=True)
        shares = arrays.counted(np.full(problem.n_rows, 1 / problem.nobs), problem.freq)
        matrix = problem.matrix.block() / self.sizes
        self.loss = problem.loss.conic(cp, response, matrix, self.variable, shares)
        objective = self.loss.value
        constraints = list(self.loss.constraints)
        if with_norm:
            value, needed = norm.conic(cp, coefs)
            objective = objective + self.lam * value
            constraints = constraints + needed
        if with_ridge:
            objective += self.ridge * cp.sum_squares(coefs[problem.n_free :])

        self.restrictions: list[tuple[np.ndarray, Any]] = []
        if problem.constraints is not None:
            matrix, limits, equal = problem.constraints
            self.row_sizes = np.linalg.norm(matrix / self.sizes, axis=1)
            for rows, is_equality in ((equal, True), (~equal, False)):
                if rows.any():
                    left = (matrix / self.row_sizes[:, None])[rows] @ coefs
                    right = (limits / self.row_sizes)[rows] / owner.unit
                    self.restrictions.append(
                        (rows, left == right if is_equality else left <= right)
                    )
        constraints += [restriction for _, restriction in self.restrictions]
        self.program = cp.Problem(cp.Minimize(objective), constraints)

    def _run(self, solver: str, **settings: Any) -> None:
        """Do as ``Problem.solve`` without its warning, as the duality gap decides convergence."""
        program = self.program
        settings = {"max_iter": _ITERATIONS, **settings}
        with _MODELLING:
            data, chain, inverse = program.get_problem_data(solver, solver_opts=settings)
        found = interruptible(lambda: chain.solve_via_data(program, data, solver_opts=settings))
        with _MODELLING, np.errstate(all="ignore"):
            program.unpack(chain.invert(found, inverse))

    def solve(self, penalty: Penalty, settings: dict[str, Any]) -> Solution | None:
        """Run one solver, and return None if it gives no point."""
        owner = self.owner
        self.lam.value = penalty.lam * owner.unit / owner.loss_unit
        self.ridge.value = penalty.ridge * owner.unit**2 / owner.loss_unit
        try:
            self._run(**settings)
        except (cp.SolverError, ValueError, ArithmeticError):
            return None
        if self.variable.value is None or not np.isfinite(self.variable.value).all():
            return None

        coefs = owner.unit * self.variable.value / self.sizes
        multipliers = None
        if self.restrictions:
            multipliers = np.zeros(len(self.row_sizes))
            for rows, restriction in self.restrictions:
                multipliers[rows] = restriction.dual_value
            multipliers *= owner.loss_unit / owner.unit / self.row_sizes
        if self.loss.read is None:
            return Solution(coefs, 1.0, None, multipliers)
        scale, row_scores = self.loss.read()
        return Solution(coefs, owner.unit * scale, row_scores, multipliers)
