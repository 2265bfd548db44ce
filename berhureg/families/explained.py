"""How much of a constant's loss a fit saves."""

from __future__ import annotations

import math

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.matrices import Matrix
from berhureg.objective.problem import Problem
from berhureg.solvers.null_fit import fit_null


def r_squared(
    problem: Estimation, predictor: np.ndarray, sigma: float, whole: np.ndarray, constant: Matrix
) -> float:
    """Compare a fit's loss with that of the `constant` column alone, which may be absent.

    `whole` is the response before any absorbed factors took their part. Additive families are
    compared in its units squared. One that resists outliers first winsorizes them, so that they do
    not drown the comparison.
    """
    loss = problem.loss
    if not problem.family.is_additive:
        baseline = _baseline(problem, whole, constant)
        return 1 - loss.value(problem.response, predictor, problem.freq) / baseline
    resid = problem.response - predictor
    clipped = problem.winsorized(resid, sigma)
    whole = np.where(clipped == resid, whole, whole - resid + clipped)
    ratio = loss.value(clipped, 0.0, problem.freq) / _baseline(problem, whole, constant)
    return 1 - ratio ** (2 / loss.degree)


def _baseline(problem: Problem, response: np.ndarray, constant: Matrix) -> float:
    """Return the loss of a constant alone, or NaN if that leaves nothing to explain."""
    alone = Problem(response, constant, constant.shape[1], problem.loss, freq=problem.freq)
    value = problem.loss.value(response, alone.fitted(fit_null(alone).solution), problem.freq)
    return value if value > 0 else math.nan
