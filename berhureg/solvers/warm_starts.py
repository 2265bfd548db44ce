"""Follow a path of penalties with warm-started Newton steps, on a working set of columns.

Each λ starts from a polynomial through the last solutions. With many columns it is solved on those
with the largest scores, and the ``A'u`` computed for the duality gap shows whether any other
violates its KKT condition. This is the scheme of Friedman, Hastie and Tibshirani (2010),
Regularization paths for generalized linear models via coordinate descent, JSS 33, with Newton's
method inside.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from berhureg.objective.duality_gap import Certificate, certify
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.batched import solve_batched
from berhureg.solvers.duplicates import Duplicates
from berhureg.solvers.few_passes import FewPasses
from berhureg.solvers.huber.dual_active_set import DualActiveSet
from berhureg.solvers.near_rows import NearRows
from berhureg.solvers.null_fit import NullFit
from berhureg.solvers.smoothing import first_floor, solve_point, solve_with_score
from berhureg.solvers.states import State
from berhureg.solvers.step_rules import RELATIVE_TOLERANCE

_FIRST_WORKING_SET = 40
"""The working set has room for this many columns beyond the model. Fewer means more restarts."""
_NEAR = 0.9
_LIKELY = 0.8
_POSSIBLE = 0.5
"""Shares of a column's threshold. Before a run, if any score exceeds `_NEAR`, all columns beyond
`_POSSIBLE` are admitted. After a violation, all beyond `_LIKELY` are. Lower shares make the working
set wider, and higher ones cause more restarts."""
_LONGEST_WIDE_JUMP = 0.5
"""On wide data λ falls by at most this factor at a time."""
_PREDICTOR_DEGREE = 2
"""A higher degree extrapolates rounding and kinks."""


def solve_from(problem: Problem, penalty: Penalty, start: Solution) -> Solution:
    """Minimise from a given point, with every sum taken afresh from the rows."""
    floor = first_floor(problem, start.scale)
    return solve_with_score(plan.state_by_row(problem, start.coefs, start.scale, floor), penalty)


class NewtonPath:
    """Solves penalties in decreasing order, each from the one before."""

    def __init__(
        self, problem: Problem, norm: WeightedL1, null: NullFit, duplicates: Duplicates
    ) -> None:
        self.problem = problem
        self.norm = norm
        self.null = null
        self.duplicates = duplicates
        self.screens = plan.uses_working_set(problem)
        self.working = np.arange(problem.width) < (problem.n_free if self.screens else np.inf)
        self.score = null.score
        self.dual_failures = 0
        """How many values of λ the dual method had to leave to Newton's method."""
        self.restart(null.solution, None)

    def restart(self, solution: Solution, penalty: Penalty | None) -> None:
        """Continue from this solution."""
        self.last = solution
        self.last_penalty = penalty
        self.working = self.norm.magnitudes(1.0 * (self.working | (solution.coefs != 0))) > 0
        self.state: State | None = None
        self.trail: list[tuple[float, np.ndarray]] = []
        self.dual: DualActiveSet | None = None
        self.tall: FewPasses | NearRows | None = None
        self.part: Problem | None = None

    def solve(self, penalties: Sequence[Penalty]) -> tuple[list[Solution], Certificate]:
        """Solve a leading run of `penalties`, with duality gaps: at least one, usually all."""
        self._approach(penalties[0])
        return self._solve_run(penalties)

    def _approach(self, target: Penalty) -> None:
        """On wide data a long jump down in λ lets too many columns in: take it in steps."""
        if not plan.needs_short_steps(self.problem) or not target.lam:
            return
        top = float(target.norm.dual(self.null.score))
        lam = min(top, self.last_penalty.lam) if self.last_penalty else top
        while (lam := lam * _LONGEST_WIDE_JUMP) > max(target.lam, 1e-6 * top):
            self._solve_run([target._replace(lam=lam)])

    def _solve_run(self, penalties: Sequence[Penalty]) -> tuple[list[Solution], Certificate]:
        if solutions := self._solve_in_dual(penalties):
            certificate = certify(self.problem, penalties[: len(solutions)], solutions)
            self.score = certificate.score[-1]
            return solutions, certificate
        has_spare = np.count_nonzero(self.working) >= 3 * self._room
        if self.screens and not has_spare and self._missing(self.score, penalties[-1], _NEAR).any():
            self._admit(self.score, penalties[-1], _POSSIBLE)
        while True:
            solutions = self._solve_on_working_set(penalties)
            penalties = penalties[: len(solutions)]
            certificate = certify(self.problem, penalties, solutions)
            good = len(penalties)
            if not self.working.all():
                pairs = zip(certificate.score, penalties, strict=True)
                short = [bool(self._missing(*pair).any()) for pair in pairs]
                good = short.index(True) if True in short else good
            reached = min(good, len(penalties) - 1)
            self.last = solutions[reached]
            self.last_penalty = penalties[reached]
            self.score = certificate.score[reached]
            if good < len(penalties):
                self._admit(self.score, penalties[good], _LIKELY)
            if good:
                return solutions[:good], Certificate(*(part[:good] for part in certificate))

    def _is_for_dual(self, penalty: Penalty, last: Solution) -> bool:
        return self.dual_failures < plan.FAILURES_ALLOWED and plan.uses_dual(
            self.problem, penalty, last
        )

    def _solve_in_dual(self, penalties: Sequence[Penalty]) -> list[Solution]:
        """Solve a leading run in the space of the rows, if the model is large enough for that."""
        if self.last_penalty is None or not self._is_for_dual(penalties[0], self.last):
            return []
        dual = self.dual or DualActiveSet(self.problem, self.last, self.last_penalty.lam)
        solutions: list[Solution] = []
        # Runs start short, as the search for λ often stops at the first large model.
        for penalty in penalties[: 1 + dual.n_solved // 4]:
            if (solution := dual.solve(penalty)) is None:
                break
            solutions.append(self.duplicates.shared(solution))
        if solutions:
            self.restart(solutions[-1], penalties[len(solutions) - 1])
        self.dual = dual if solution else None
        self.dual_failures += solution is None
        return solutions

    def _missing(self, score: np.ndarray, penalty: Penalty, share: float = 1.0) -> np.ndarray:
        """Mark the absent columns whose score exceeds this `share` of their threshold."""
        if self.null.is_optimal(penalty):
            return np.zeros(len(score), dtype=bool)
        limits = share * (1 + RELATIVE_TOLERANCE) * penalty.lam * penalty.norm.weights
        return (penalty.norm.magnitudes(score) > limits) & ~self.working

    @property
    def _room(self) -> int:
        return _FIRST_WORKING_SET + int(np.count_nonzero(self.last.coefs))

    def _admit(self, score: np.ndarray, penalty: Penalty, share: float) -> None:
        """Enlarge the working set by the columns with the largest scores."""
        candidates = np.flatnonzero(self._missing(score, penalty, share))
        violations = (penalty.norm.magnitudes(score) * penalty.norm.inverse)[candidates]
        room = max(self._room, int(self.working.sum()) // 2) if penalty.lam else len(candidates)
        self.working = self.working.copy()
        self.working[candidates[np.argsort(-violations)[:room]]] = True
        if 3 * np.count_nonzero(self.working) > 2 * len(self.working):
            self.working[:] = True
        self.restart(self.last, self.last_penalty)

    def _solve_on_working_set(self, penalties: Sequence[Penalty]) -> list[Solution]:
        columns = np.flatnonzero(self.working)
        whole = len(columns) == self.problem.width
        norm = penalties[0].norm.restricted(columns)
        if self.part is None:
            self.part = self.problem if whole else self.problem.on_columns(columns)
        part = self.part

        def spread(solution: Solution) -> Solution:
            coefs = np.zeros(self.problem.width)
            coefs[columns] = solution.coefs
            return solution._replace(coefs=coefs)

        empty = len(list(takewhile(self.null.is_optimal, penalties)))
        rest = [penalty._replace(norm=norm) for penalty in penalties[empty:]]
        found = [known and spread(known) for known in self._together(part, columns, rest)]
        solutions = []
        for penalty, known in zip(penalties, [self.null.solution] * empty + found, strict=True):
            if known is not None:
                self.last = known
                self.state = None
                self.trail = []
                solutions.append(known)
                continue
            if self.state is None:
                floor = first_floor(part, self.last.scale)
                self.state = plan.start_state(
                    part, self.last.coefs[columns], self.last.scale, floor
                )
            level = penalty.level
            solution, self.state = solve_point(
                self._predicted(self.state, level, norm), Penalty(norm, penalty.lam, penalty.ridge)
            )
            self._remember(level, self.state.coefs)
            solutions.append(self.duplicates.shared(spread(solution)))
            if self._is_for_dual(penalty, solution):
                break
        return solutions

    def _together(
        self, part: Problem, columns: np.ndarray, penalties: Sequence[Penalty]
    ) -> list[Solution | None]:
        """Solve all values of λ at once, if possible. None marks one that is still unsolved."""
        if self.null.solution.scale > 0 and plan.uses_batch(
            self.problem, self.norm, len(penalties)
        ):
            return solve_batched(self.problem, penalties, self.null)
        if penalties and self.tall is None:
            before = self.last_penalty or Penalty(self.norm, float(self.norm.dual(self.null.score)))
            # The null fit is a close start only if the path begins where its first column enters.
            is_near = self.last_penalty or penalties[0].lam > _LONGEST_WIDE_JUMP * before.lam
            start = self.last.coefs[columns], before.level if is_near else np.inf
            if len(penalties) > 1 and plan.uses_few_passes(self.problem):
                self.tall = FewPasses(part, *start)
            elif (loss := plan.loss_for_near_rows(self.problem)) is not None:
                self.tall = NearRows(part, loss, *start)
        return self.tall.solve(penalties) if self.tall else [None] * len(penalties)

    def _remember(self, level: float, coefs: np.ndarray) -> None:
        """Keep the last few solutions; only two, if a column has just gone in or out."""
        trail = [point for point in self.trail if point[0] > level]
        turned = trail and np.count_nonzero(np.logical_xor(trail[-1][1], coefs))
        self.trail = [*trail[-1 if turned else -_PREDICTOR_DEGREE :], (level, coefs)]

    def _predicted(self, state: State, level: float, norm: WeightedL1) -> State:
        """Extrapolate the last solutions to the next λ, which saves a Newton step."""
        if state.floored:
            floor = first_floor(state.problem)
            is_near = bool(self.trail) and level > _LONGEST_WIDE_JUMP * self.trail[-1][0]
            may_stay = is_near and state.floor >= state.lowest_start * state.problem.unit
            return (
                state if state.floor >= floor or may_stay else state.moved(0 * state.coefs, floor)
            )
        if len(self.trail) < 2:
            return state
        levels, solutions = zip(*self.trail, strict=True)
        if not 0 < levels[-1] - level <= 1.5 * (levels[-2] - levels[-1]):
            return state
        lagrange = [math.prod([(level - b) / (a - b) for b in levels if b != a]) for a in levels]
        coefs = solutions[-1]
        step = np.dot(lagrange, solutions) - coefs
        step = np.where(norm.alignment(coefs + step, coefs) > 0, step, -coefs)
        return state.moved(step, first_floor(state.problem, state.scale))
