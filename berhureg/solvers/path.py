"""Solve a sequence of penalties with either back end, and compute every point's duality gap.

The gap is computed from the data, whichever solver found the point.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from berhureg.errors import SolverError
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.arrays import counted
from berhureg.objective.duality_gap import CONVERGED_GAP, TARGET_GAP, Certificate, certify
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.constrained import refine
from berhureg.solvers.duplicates import Duplicates
from berhureg.solvers.joint import joint_coefs, joint_norm, joint_problem
from berhureg.solvers.null_fit import NullFit, fit_null
from berhureg.solvers.patience import Patience
from berhureg.solvers.tie_breaking import tie_breaker
from berhureg.solvers.warm_starts import NewtonPath, solve_from

if TYPE_CHECKING:
    from berhureg.solvers.conic import ConicProgram


class Point(NamedTuple):
    """A point of a path, with its duality gap."""

    penalty: Penalty
    coefs: np.ndarray
    scale: float
    loss: float
    objective: float
    gap: float
    solver: str
    effects: np.ndarray | None = None


class PathSolver:
    """Solves penalties that share one norm, in decreasing order, over any number of calls."""

    def __init__(
        self, problem: Problem, norm: WeightedL1, solver: str, null: NullFit | None = None
    ) -> None:
        self.problem = problem
        self.norm = norm
        self.solver = solver
        self.null = null or fit_null(problem)
        self._break_tie = tie_breaker(problem)
        self._repairs = self._failures = 0
        self._retries = Patience(plan.FAILURES_ALLOWED)
        self._last_constrained: Solution | None = None

    def solve(self, penalties: Sequence[Penalty]) -> Iterator[Point]:
        """Yield a point for each penalty. Work is done lazily, so a caller may stop early."""
        problem = self.problem
        if plan.needs_joint(problem):
            yield from self._solve_jointly(penalties)
            return
        if plan.uses_row_space(problem, penalties):
            yield from self._solve_in_row_space(penalties)
            return
        if self.solver == "cvxpy" and problem.width:
            yield from map(self._solve_conic, penalties)
            return
        while penalties:
            count = plan.levels_per_certificate(problem, self._newton.dual is not None)
            solutions, certificate = self._newton.solve(penalties[:count])
            points = _points(penalties, solutions, certificate, "newton")
            for point, solution in zip(points, solutions, strict=True):
                if point.gap <= TARGET_GAP:
                    yield self._canonical(point, solution)
                else:
                    yield self._repair(point, solution)
            penalties = penalties[len(solutions) :]

    def solve_near(self, penalty: Penalty, start: Solution) -> Point:
        """Solve one penalty from a point near its solution."""
        return self._certified(penalty, solve_from(self.problem, penalty, start), "newton")

    def measure(self, penalty: Penalty, solution: Solution) -> Point:
        """Return any candidate with its objective and its duality gap."""
        return self._measured(penalty, solution, "newton")

    @cached_property
    def duplicates(self) -> Duplicates:
        """The columns that share a coefficient equally."""
        return Duplicates(self.problem, self.norm.weights)

    @cached_property
    def _joint(self) -> PathSolver:
        problem = joint_problem(self.problem)
        solution = self.null.solution
        count = problem.width - self.problem.width
        null = self.null._replace(
            solution=solution._replace(coefs=joint_coefs(solution)),
            score=np.append(np.zeros(count), self.null.score),
        )
        return PathSolver(problem, joint_norm(self.norm, count), "newton", null)

    def _solve_jointly(self, penalties: Sequence[Penalty]) -> Iterator[Point]:
        """Solve for the absorbed effects too, and take them out of the coefficients."""
        joint = self._joint
        points = joint.solve([penalty._replace(norm=joint.norm) for penalty in penalties])
        for penalty, point in zip(penalties, points, strict=True):
            effects, coefs = np.split(point.coefs, [joint.problem.width - self.problem.width])
            yield point._replace(penalty=penalty, coefs=coefs, effects=effects)

    @cached_property
    def _newton(self) -> NewtonPath:
        return NewtonPath(self.problem, self.norm, self.null, self.duplicates)

    @cached_property
    def _conic(self) -> ConicProgram:
        from berhureg.solvers.conic import ConicProgram

        return ConicProgram(self.problem, self.norm, self.null.solution.coefs)

    def _certified(self, penalty: Penalty, solution: Solution, solver: str) -> Point:
        shared = self.duplicates.shared(solution)
        return self._canonical(self._measured(penalty, shared, solver), shared)

    def _measured(self, penalty: Penalty, solution: Solution, solver: str) -> Point:
        certificate = certify(self.problem, [penalty], [solution])
        return _points([penalty], [solution], certificate, solver)[0]

    def _canonical(self, point: Point, solution: Solution) -> Point:
        """Move to the chosen one of several minimisers. The null fit goes before any other."""
        if solution.coefs is self.null.solution.coefs or point.gap > CONVERGED_GAP:
            return point
        chosen = self._break_tie(point.penalty, solution)
        if chosen is solution:
            return point
        if chosen.scale > 0:  # only outliers have moved, which changes neither score nor loss
            return point._replace(coefs=chosen.coefs)
        moved = self._measured(point.penalty, chosen, point.solver)
        return moved if moved.gap <= max(2 * point.gap, TARGET_GAP) else point

    def _repair(self, point: Point, solution: Solution) -> Point:
        """Try again without the rounding error that the updates accumulated, then try cvxpy."""
        if not self._retries.is_spent:
            fresh = solve_from(self.problem, point.penalty, solution)
            self._newton.restart(fresh, point.penalty)
            again = self._certified(point.penalty, fresh, "newton")
            self._retries.count(again.gap <= max(point.gap / 2, CONVERGED_GAP))
            point = min(point, again, key=_gap)
        affordable = plan.can_afford_repair(self.problem, self._repairs + 1)
        if (
            point.gap <= 10 * TARGET_GAP
            or not affordable
            or self._failures >= plan.FAILURES_ALLOWED
        ):
            return point
        self._repairs += 1
        conic = self._solve_conic(point.penalty, point)
        # Next to interpolation both gaps are rounding error, which is no reason to change solver.
        return point if point.gap <= min(10 * conic.gap, CONVERGED_GAP) else conic

    def _solve_conic(self, penalty: Penalty, best: Point | None = None) -> Point:
        if self.null.is_optimal(penalty):
            null = self.null.solution
            if (constraints := self.problem.constraints) is not None:
                # If it violates a constraint, its gap is infinite.
                null = null._replace(multipliers=np.zeros(len(constraints.limits)))
            point = self._certified(penalty, null, "cvxpy")
            if point.gap <= TARGET_GAP:
                return point
        for solution in self._conic_candidates(penalty):
            point = self._certified(penalty, solution, "cvxpy")
            best = point if best is None else min(best, point, key=_gap)
            if best.gap <= 10 * TARGET_GAP:
                self._last_constrained = None if solution.multipliers is None else solution
                return best
        self._failures = self._failures + 1
        self._last_constrained = None
        if best is None or not np.isfinite(best.objective):
            raise SolverError(
                f"No solver found a solution at lam={penalty.lam or penalty.ridge:.6g}. Try "
                "standardize=True, fewer constraints, or removing nearly collinear columns."
            )
        return best

    def _conic_candidates(self, penalty: Penalty) -> Iterator[Solution]:
        """Yield solutions to try, the cheapest first."""
        if self._last_constrained is not None:
            yield refine(self.problem, penalty, self._last_constrained)
        polish = solve_from if self.problem.constraints is None else refine
        for rough in self._conic.candidates(penalty):
            rough = self._zeroed(penalty, rough)
            yield polish(self.problem, penalty, rough)
            yield rough
            if self._failures >= plan.FAILURES_ALLOWED:
                return  # other settings did not help the points before this one

    def _zeroed(self, penalty: Penalty, rough: Solution) -> Solution:
        """Zero the coefficients that an interior-point method only brings close to 0.

        At the optimum a coefficient is 0 or its score is at its limit, so of the two, the one that
        is nearer to holding is taken to hold.
        """
        problem = self.problem
        score = counted(problem.row_scores(rough), problem.freq) @ problem.matrix
        if problem.constraints is not None:
            score -= rough.multipliers @ problem.constraints.matrix
        size = self.norm.magnitudes
        slack = (penalty.lam * self.norm.weights - size(score)) / size(problem.score_units)
        zero = (size(rough.coefs) / size(problem.coef_units) < slack) & self.norm.penalized
        return rough._replace(coefs=np.where(zero, 0.0, rough.coefs))

    def _solve_in_row_space(self, penalties: Sequence[Penalty]) -> Iterator[Point]:
        """Ridge's solution lies in the span of the rows, which has at most ``n`` dimensions."""
        problem = self.problem
        n_free = self.problem.n_free
        basis, triangle = np.linalg.qr(problem.matrix.block(ALL, slice(n_free, None)).T)
        matrix = DenseMatrix(np.hstack([problem.matrix.block(ALL, slice(n_free)), triangle.T]))
        small = replace(problem, matrix=matrix, rounding=None, groups=None)
        norm = WeightedL1(1.0 * (np.arange(small.width) >= n_free))
        solver = PathSolver(small, norm, self.solver)
        points = solver.solve([penalty._replace(norm=norm) for penalty in penalties])
        for penalty, point in zip(penalties, points, strict=True):
            coefs = np.append(point.coefs[:n_free], basis @ point.coefs[n_free:])
            yield point._replace(penalty=penalty, coefs=coefs)


def fit_unpenalized(problem: Problem, solver: str) -> Point:
    """Fit every column, with no penalty and no constraints."""
    nothing = Penalty.nothing(problem.width)
    return next(PathSolver(problem.unpenalized(), nothing.norm, solver).solve([nothing]))


def _gap(point: Point) -> float:
    return point.gap


def _points(
    penalties: Sequence[Penalty], solutions: list[Solution], certificate: Certificate, solver: str
) -> list[Point]:
    """Describe the solutions of the first few penalties."""
    measures = np.column_stack(certificate[:3]).tolist()
    return [
        Point(penalty, solution.coefs, solution.scale, loss, objective, gap, solver)
        for penalty, solution, (loss, objective, gap) in zip(
            penalties, solutions, measures, strict=False
        )
    ]
