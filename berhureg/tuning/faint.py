"""How many of the selected columns add no more than noise would.

A column is faint if its part of the fit, ``β·‖x‖``, is under two deviations of the noise. Unlike a
t statistic, that does not fall when a column is correlated with others, so a group whose members
share a strong effect is not faint. A term is judged by the root mean square of its columns' parts.
The rule is ours.
"""

from __future__ import annotations

import numpy as np

from berhureg.matrices import arrays
from berhureg.objective.problem import Problem
from berhureg.solvers.path import Point

_FAINT = 2.0


def count_faint(problem: Problem, point: Point, df: float) -> tuple[int, int]:
    """Return the numbers of faint and of selected columns, or terms, in a fit of `df` degrees."""
    columns = problem.n_free + np.flatnonzero(point.coefs[problem.n_free :])
    predictor = problem.fitted(point.coefs, point.effects)
    if problem.loss.is_additive:
        squares = problem.column_squares[columns]
        variance = problem.spread(problem.response - predictor, df) ** 2
    else:
        _, curvature, variance = problem.loss.expansion(problem, predictor, df)
        squares = problem.matrix.column_squares(arrays.counted(curvature, problem.freq))[columns]
    labels = columns if problem.groups is None else problem.groups[columns]
    _, owners, widths = np.unique(labels, return_inverse=True, return_counts=True)
    parts = np.bincount(owners, point.coefs[columns] ** 2 * squares) / widths
    return int(np.count_nonzero(parts < _FAINT**2 * variance)), len(widths)
