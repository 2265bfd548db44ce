"""Put the effect of a level that has no inlier in the middle of the interval where it is optimal.

If half of a level's rows lie far above the fit and half far below, Huber's loss is flat in that
level's effect, as the absolute loss is between two middle rows. A solver may stop anywhere in that
interval, and at its end a row passes for an inlier. That would change the standard errors, and the
residuals' spread. The rule is ours.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from berhureg.matrices import ALL, SparseMatrix, arrays
from berhureg.matrices.rank import BY_PRODUCTS, is_new, root_and_null
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution

_AT_EDGE = 1e-5
"""A residual within this share of ``M·s`` is at the end of such an interval."""


def centre_flat_levels(problem: Problem, _: Penalty, solution: Solution) -> Solution:
    """Return the chosen minimiser, which is `solution` itself if every level has an inlier."""
    if not solution.scale > 0:
        return solution
    resid = problem.residuals(solution.coefs)
    edge = problem.loss.linear_beyond(solution.scale)
    directions, moves = _flat_directions(problem, np.abs(resid) < (1 - _AT_EDGE) * edge)
    count = moves.shape[1]
    if not count:
        return solution
    rows = moves.indices
    owners = np.repeat(np.arange(count), np.diff(moves.indptr))
    # How far each level may move before a row turns inlier, with the sign of that move.
    slopes = moves.data * np.sign(resid[rows])
    limits = (np.abs(resid[rows]) - edge) / np.where(slopes == 0, 1.0, slopes)
    upper = np.full(count, np.inf)
    lower = -upper
    np.minimum.at(upper, owners[slopes > 0], limits[slopes > 0])
    np.maximum.at(lower, owners[slopes < 0], limits[slopes < 0])
    # Levels of two factors that share a row must share its room too.
    sharing = np.ones(count)
    np.maximum.at(sharing, owners, np.bincount(rows)[rows])
    is_bounded = np.isfinite(upper) & np.isfinite(lower)
    shifts = np.add(upper, lower, out=np.zeros(count), where=is_bounded) / 2 / sharing
    coefs = solution.coefs.copy()
    coefs[: problem.n_free] += directions @ shifts
    return solution._replace(coefs=coefs)


def _flat_directions(
    problem: Problem, inside: np.ndarray
) -> tuple[np.ndarray | sparse.csc_array, sparse.csc_array]:
    """Return the free columns' combinations that move no inlier, a level each, and their moves."""
    matrix = problem.matrix
    free = slice(problem.n_free)
    weights = arrays.counted(1.0 * inside, problem.freq)
    if isinstance(matrix, SparseMatrix):  # the dummies of absorbed factors
        is_flat = (matrix.column_squares(weights) == 0) & matrix.is_held_by_cells
        flat = np.flatnonzero(is_flat[free])
        return sparse.eye_array(problem.n_free, format="csc")[:, flat], matrix.cells[
            :, flat
        ].tocsc()
    # The free columns are orthonormal, so a level is a combination of them.
    gram = matrix.gram(weights, free) / problem.nobs
    null = gram[:, :0]
    precision = max(BY_PRODUCTS, matrix.precision)
    if root_and_null(gram)[1].size or not is_new(gram.diagonal().min(), 1.0, precision):
        shares, axes = np.linalg.eigh(gram)
        null = axes[:, ~is_new(shares, 1.0, precision)]
        null = null[:, arrays.column_squares(matrix.take(ALL, free) @ null, problem.freq) > 0.5]
    if not null.size:
        return null, sparse.csc_array((problem.n_rows, 0))
    moves = matrix.take(ALL, free) @ null
    # Pivoting picks one row of each level, and the basis then has one level in each column.
    picked = linalg.qr(moves.T, mode="r", pivoting=True)[1][: null.shape[1]]
    basis = np.linalg.inv(moves[picked])
    moves = moves @ basis
    return null @ basis, sparse.csc_array(moves * (np.abs(moves) > 1e-7))
