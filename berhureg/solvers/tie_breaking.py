"""Of all the minimisers of a piecewise linear loss, the one whose fit is nearest to a constant.

A quantile fit is often not unique: any value between a group's two middle rows is its median.
Which one a solver finds depends on rounding, and so on the order of the rows.

One optimal score ``u`` describes them all, by complementary slackness. A row whose score is inside
its limits stays on the fit, and any other stays on its side. A constraint with a multiplier stays
tight. The penalized coefficients stay where ``g'β`` equals the penalty, for ``g = A'u - C'μ``.
On that polyhedron we minimise ``Σ f·w·(η - c)²``, where ``c`` is the response's own quantile. The
result depends neither on the order of rows and columns, nor on their units or coding. The rule is
ours.

The score needs no such rule, as the smoothing ends on the optimal one of least norm.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from berhureg.matrices import arrays
from berhureg.matrices.rank import is_new, least_squares, null_space
from berhureg.objective.groups import Groups
from berhureg.objective.losses import Quantile
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.huber.flat_levels import centre_flat_levels
from berhureg.solvers.least_distance import nearest_point

_AT_LIMIT = 1e-6
"""A score within this share of its limit is at it. The solvers' scores are good to about 1e-9."""
_NEGLIGIBLE = 1e-11
"""In the problem's units, a residual, a coefficient or a move this small is rounding error."""
_ON_THE_FIT = 1e-13
"""A fit that misses its rows by less needs no correction."""
_SLIGHT_RIDGE = 1e-7
"""A ridge below this share of the loss is too weak for the solvers to break a tie by it."""
_UNSEEN = 1e-8
"""Collinear columns can move without moving the fit. Their own sizes then count by this share."""


class _Cone(NamedTuple):
    """The moves ``axes @ t`` of `columns` that keep the penalty linear, if ``walls @ β ≤ 0``."""

    columns: np.ndarray
    axes: np.ndarray
    walls: np.ndarray


def tie_breaker(problem: Problem) -> Callable[[Penalty, Solution], Solution]:
    """Return the function that takes every minimiser under a penalty to the same one."""
    if plan.may_have_flat_levels(problem):
        return partial(centre_flat_levels, problem)
    loss = plan.piecewise_linear_loss(problem)
    return (lambda _, solution: solution) if loss is None else _TieBreaker(problem, loss)


class _TieBreaker:
    def __init__(self, problem: Problem, loss: Quantile) -> None:
        self.problem = problem
        self._loss = loss

    def __call__(self, penalty: Penalty, solution: Solution) -> Solution:
        """Return the chosen minimiser: `solution` itself, if it is that already."""
        problem = self.problem
        if solution.row_scores is None or not plan.breaks_ties(problem, solution):
            return solution
        pinned = np.flatnonzero(self._loss.reach(solution.row_scores) < 1 - _AT_LIMIT)
        coefs = self._through(pinned, penalty, solution)
        cone = self._cone(penalty, solution)
        fixed = np.vstack([self._rows(pinned, cone.columns), self._tight(solution, cone.columns)])
        free = null_space(fixed @ cone.axes)
        if free.size:
            coefs = self._nearest(solution._replace(coefs=coefs), cone, cone.axes @ free)
        vanishes = np.abs(coefs) <= 10 * _NEGLIGIBLE * problem.coef_units
        coefs = np.where(vanishes & penalty.norm.penalized, 0.0, coefs)
        return solution if (coefs == solution.coefs).all() else solution._replace(coefs=coefs)

    @cached_property
    def _constant(self) -> np.ndarray:
        return self._loss.constant_fit(self.problem)

    def _rows(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some cells, in units in which a coefficient and a fitted value are near 1."""
        problem = self.problem
        return problem.matrix.block(rows, columns) * (problem.coef_units[columns] / problem.unit)

    @cached_property
    def _rules(self) -> np.ndarray:
        """The constraints' rows in the same units, as `Problem.violations` has them."""
        problem = self.problem
        if problem.constraints is None:
            return np.zeros((0, problem.width))
        rules = problem.constraints.matrix * problem.coef_units
        return rules / np.abs(rules).sum(axis=1, keepdims=True)

    def _tight(self, solution: Solution, columns: np.ndarray) -> np.ndarray:
        """Return the constraints that every minimiser meets with equality."""
        problem = self.problem
        if problem.constraints is None or solution.multipliers is None:
            return self._rules[:, columns]
        matrix, _, equal = problem.constraints
        forces = solution.multipliers * (np.abs(matrix) @ problem.coef_units)
        return self._rules[equal | (forces > _AT_LIMIT * problem.loss_unit / problem.nobs)][
            :, columns
        ]

    def _through(self, rows: np.ndarray, penalty: Penalty, solution: Solution) -> np.ndarray:
        """Put the fit on these rows exactly. Under a curved norm the smoothing leaves it near."""
        problem = self.problem
        coefs = solution.coefs
        missed = (problem.response[rows] - problem.matrix.take(rows) @ coefs) / problem.unit
        if np.abs(missed).max(initial=0.0) <= _ON_THE_FIT:
            return coefs
        columns = np.flatnonzero((coefs != 0) | (penalty.lam * penalty.norm.weights == 0))
        binding = self._rules[problem.violations(coefs) >= -1e-9][:, columns]
        system = np.vstack([self._rows(rows, columns), binding])
        step = least_squares(system, np.pad(missed, (0, len(binding))))
        coefs = coefs.copy()
        coefs[columns] += step * problem.coef_units[columns]
        return coefs

    def _cone(self, penalty: Penalty, solution: Solution) -> _Cone:
        """Describe what the penalty allows, with the coefficients in their units.

        A column or group whose score is at its threshold may take any size along that score. Those
        beyond it are BerHu's large group: they grow together, and the others stay below its knee.
        """
        problem = self.problem
        norm = penalty.norm
        curvature = penalty.ridge * norm.penalized * norm.magnitudes(problem.coef_units) ** 2
        flat = curvature <= _SLIGHT_RIDGE * problem.loss_unit
        free = flat & (penalty.lam * norm.weights == 0)
        ratios = score = np.zeros(problem.width)
        if penalty.lam and not free[flat].all():
            forces = arrays.counted(problem.row_scores(solution), problem.freq) @ problem.matrix
            forces -= 2 * penalty.ridge * norm.penalized * solution.coefs
            if problem.constraints is not None:
                forces -= solution.multipliers @ problem.constraints.matrix
            if norm.dual(forces) >= (1 - _AT_LIMIT) * penalty.lam:
                score = flat * forces * norm.inverse / penalty.lam
                ratios = norm.magnitudes(score)
        columns = np.flatnonzero(free | (ratios >= 1 - _AT_LIMIT))
        units = problem.coef_units[columns]
        free = free[columns]
        large = ratios[columns] > 1 + _AT_LIMIT
        small = ~free & ~large
        labels = getattr(norm, "groups", Groups(np.arange(problem.width))).labels[columns]
        members = [small & (labels == label) for label in np.unique(labels[small])]
        rays = np.array([*members, large][: len(members) + bool(large.any())], dtype=float)
        rays = rays.reshape(len(rays), len(columns)) * score[columns]
        # Each reads from the coefficients how far they lie along its ray.
        gauges = rays * units / (rays * rays).sum(axis=1, keepdims=True)
        walls = np.vstack([-gauges, gauges[:-1] - gauges[-1]]) if large.any() else -gauges
        axes = np.vstack([np.eye(len(columns))[free], _normalized(rays / units)]).T
        return _Cone(columns, axes, _normalized(walls))

    def _nearest(self, solution: Solution, cone: _Cone, moves: np.ndarray) -> np.ndarray:
        """Return the coefficients of the least varied fit that `moves` can reach."""
        problem = self.problem
        columns = cone.columns
        units = problem.coef_units[columns]
        start = solution.coefs[columns] / units
        matrix = problem.matrix
        fitted = matrix @ solution.coefs
        scales = units / problem.unit
        gram = problem.gram_on(columns) * np.outer(scales, scales) / problem.nobs
        values, vectors = np.linalg.eigh(moves.T @ gram @ moves)
        unseen = ~is_new(values, 1.0)
        moves = moves @ vectors / np.sqrt(np.where(unseen, _UNSEEN, values))
        pull = (arrays.counted(self._constant - fitted, problem.freq) @ matrix)[columns] * scales
        target = np.where(
            unseen, -_UNSEEN * start @ moves, pull @ moves / problem.nobs / problem.unit
        )

        scores = problem.row_scores(solution)
        sides = np.sign(scores) * (self._loss.reach(scores) >= 1 - _AT_LIMIT)
        walls = np.vstack([cone.walls, self._rules[:, columns]]) @ moves
        room = np.concatenate(
            [
                sides * (problem.response - fitted) / problem.unit,
                -cone.walls @ start,
                -problem.violations(solution.coefs),
            ]
        )

        def step(point: np.ndarray) -> np.ndarray:
            change = np.zeros(problem.width)
            change[columns] = moves @ point * units
            return change

        def excess(point: np.ndarray) -> np.ndarray:
            return np.append(sides * (matrix @ step(point)) / problem.unit, walls @ point) - room

        def normal(place: int) -> np.ndarray:
            if place >= problem.n_rows:
                return np.asarray(walls[place - problem.n_rows])
            return np.asarray(sides[place] * self._rows(np.array([place]), columns)[0] @ moves)

        # The start may be slightly on the wrong side of some rows. These moves correct that if they
        # can.
        point = nearest_point(target, excess, normal, _NEGLIGIBLE)
        if point is None:
            room = room.clip(0.0)
            point = nearest_point(target, excess, normal, _NEGLIGIBLE)
        return solution.coefs if point is None else solution.coefs + step(point)


def _normalized(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))
