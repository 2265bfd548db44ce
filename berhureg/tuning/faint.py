"""How many of the selected columns add no more than noise would.

A column's contribution to the fit is ``β·‖x‖``, plus the projections on it of the contributions of
columns that are highly correlated with it. The column is called faint if that is under two standard
deviations of the noise. A t statistic would instead call every member of a correlated group faint,
however strong their common effect. A term is judged by the root mean square of its columns'
contributions. The rule is ours.
"""

from __future__ import annotations

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices.protocol import CHEAP_SQUARE
from berhureg.solvers.path import Point

_FAINT = 2.0
"""About the critical value of a t statistic at the 5% significance level."""
_CLOSE = 0.7
"""Columns this correlated share half of their variance."""


def count_faint(problem: Estimation, point: Point, df: float) -> tuple[int, int]:
    """Count the faint and the selected columns, or terms, of a fit with `df` degrees of freedom."""
    columns = problem.n_free + np.flatnonzero(point.coefs[problem.n_free :])
    if not 0 < len(columns) <= CHEAP_SQUARE:
        return 0, len(columns)
    variance = Linearized(problem, problem.fitted(point), df).sigma ** 2
    gram = problem.gram_on(columns)
    lengths = np.sqrt(problem.column_squares[columns])
    is_close = np.abs(gram) >= _CLOSE * np.outer(lengths, lengths)
    parts = (gram * is_close) @ point.coefs[columns] / lengths
    labels = columns if problem.groups is None else problem.groups[columns]
    _, owners, widths = np.unique(labels, return_inverse=True, return_counts=True)
    squares = np.bincount(owners, parts**2) / widths
    return int(np.count_nonzero(squares < _FAINT**2 * variance)), len(widths)
