"""Absorbed effects under a loss that is not quadratic, which must be solved with the slopes.

Taking the levels' means off once is right only if every row has the same curvature. So the dummies
join the problem as free, sparse columns, whose coefficients correct those means.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from berhureg.matrices import SparseMatrix
from berhureg.objective.penalties import Grouped, WeightedL1
from berhureg.objective.problem import Fitted, Problem


def joint_problem(problem: Problem) -> Problem:
    """Return the problem with a free column for each absorbed level, before its own columns."""
    dummies = problem.absorbed.dummies.cells
    count = dummies.shape[1]
    shape = problem.n_rows, count + problem.width
    cells = sparse.csr_array((dummies.data, dummies.indices, dummies.indptr), shape)
    matrix = SparseMatrix(cells, count + np.arange(problem.width), problem.matrix.block())
    groups = None if problem.groups is None else _with_lone_labels(problem.groups, count)
    n_free = count + problem.n_free
    return Problem(problem.response, matrix, n_free, problem.loss, freq=problem.freq, groups=groups)


def joint_coefs(solution: Fitted) -> np.ndarray:
    """Return a solution's coefficients in that problem."""
    assert solution.effects is not None
    return np.append(solution.effects, solution.coefs)


def joint_norm(norm: WeightedL1, count: int) -> WeightedL1:
    """Return the same norm after `count` more free columns."""
    if isinstance(norm, Grouped):
        return Grouped(joint_norm(norm.base, count), _with_lone_labels(norm.groups.labels, count))
    return type(norm)(np.append(np.zeros(count), norm.weights), norm.L)


def _with_lone_labels(labels: np.ndarray, count: int) -> np.ndarray:
    return np.append(labels.min(initial=0) - 1 - np.arange(count), labels)
