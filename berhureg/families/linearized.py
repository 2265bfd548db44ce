"""The least-squares problem that acts as a loss does around one fit.

With the score ``u`` and the curvature ``v`` over its mean ``m``, the rows are multiplied by ``√v``
and the response is ``√v·η + u/(m·√v)``. This is one step of iteratively reweighted least squares
(Nelder and Wedderburn, 1972). The noise has the known variance ``φ/m``, for the dispersion ``φ``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from berhureg.matrices import ALL, DenseMatrix, MappedMatrix, Matrix, arrays, with_leading_rows
from berhureg.objective.losses import LeastSquares
from berhureg.objective.problem import Problem

_LEAST_CURVATURE = 1e-8
"""Over the mean. A row with less would have a residual whose square drowns the others."""


class Linearized(NamedTuple):
    """The `problem`, the fit's `resid` in it, and the loss over its sum of squares."""

    problem: Problem
    resid: np.ndarray
    curvature: float


def linearized(problem: Problem, predictor: np.ndarray, df: float) -> Linearized:
    """Expand the loss around a fit. The penalized columns keep their coefficients."""
    score, curvature, dispersion = problem.loss.expansion(problem, predictor, df)
    mean = arrays.total(curvature, problem.freq) / problem.nobs
    roots = np.sqrt(np.maximum(curvature / mean, _LEAST_CURVATURE))
    resid = score / (mean * roots)
    local = replace(
        problem,
        response=roots * predictor + resid,
        matrix=_reweighted(problem, roots) if np.ptp(roots) else problem.matrix,
        loss=LeastSquares(),
        variance=dispersion / mean,
    )
    return Linearized(local, resid, mean / 2)


def _reweighted(problem: Problem, roots: np.ndarray) -> Matrix:
    """Multiply the rows, and make the penalized columns orthogonal to the free ones again."""
    matrix = problem.matrix
    if isinstance(matrix, DenseMatrix):
        matrix = DenseMatrix(matrix.values * roots[:, None])
    elif isinstance(matrix, MappedMatrix):
        matrix = MappedMatrix(matrix.raw, matrix.mapping, arrays.counted(roots, matrix.roots))
    else:
        matrix = MappedMatrix(matrix, sparse.eye_array(problem.width), roots)
    n_free = problem.n_free
    if not 0 < n_free < problem.width:
        return matrix
    products = matrix.gram(problem.freq, slice(n_free), ALL)
    root = arrays.inverse_root(products[:, :n_free])
    slopes = root @ (root.T @ products[:, n_free:])
    return with_leading_rows(matrix, np.hstack([np.eye(n_free), -slopes]))
