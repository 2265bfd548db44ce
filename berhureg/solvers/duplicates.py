"""Duplicated columns share their coefficient equally, whichever solver found it.

The lasso does not say how equal columns divide their effect, and two solvers would differ. The
objective is convex and symmetric in them, so the average is a minimiser too.
"""

from __future__ import annotations

import numpy as np

from berhureg.objective.groups import Groups
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution

_TOLERANCE = 1e-11
"""Columns this close are one column, up to the rounding of their scaling."""


class Duplicates:
    """The groups of penalized columns that are equal up to sign and have the same weight."""

    def __init__(self, problem: Problem, weights: np.ndarray) -> None:
        self.groups: list[tuple[np.ndarray, np.ndarray]] = []
        if problem.constraints is not None or problem.width - problem.n_free < 2:
            return
        matrix = problem.matrix
        sizes = np.sqrt(problem.column_squares / problem.nobs)
        # Equal columns have equal projections on any vector, so a sort finds the candidates.
        probe = np.resize(
            np.sin(np.arange(1.0, min(problem.n_rows, 9973) + 1) ** 2), problem.n_rows
        )
        marks = np.abs(probe @ matrix)
        order = problem.n_free + np.argsort(marks[problem.n_free :])
        if problem.groups is not None:
            order = order[Groups(problem.groups).widths[order] == 1]
        apart = np.diff(marks[order]) > _TOLERANCE * problem.n_rows * sizes[order[1:]]
        if apart.all():
            return
        for run in np.split(order, np.flatnonzero(apart) + 1):
            while len(run) > 1:
                first = matrix.column(run[0])
                signs = np.array([np.sign(first @ matrix.column(column)) for column in run])
                pairs = zip(run, signs, strict=True)
                distances = np.array(
                    [np.abs(matrix.column(j) * sign - first).max() for j, sign in pairs]
                )
                same = distances <= _TOLERANCE * sizes[run[0]]
                same &= np.isclose(weights[run], weights[run[0]], rtol=1e-8, atol=0)
                same[0] = True
                if same.sum() > 1:
                    self.groups.append((run[same], signs[same]))
                run = run[~same]

    def shared(self, solution: Solution) -> Solution:
        """Average the coefficients in each group. By convexity that is no worse."""
        if not self.groups:
            return solution
        coefs = solution.coefs.copy()
        for columns, signs in self.groups:
            coefs[columns] = signs * np.mean(signs * coefs[columns]) + 0.0
        return solution._replace(coefs=coefs)
