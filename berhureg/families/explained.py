"""R-squared: the proportional reduction in loss from the intercept-only model."""

from __future__ import annotations

import math

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.matrices import Matrix
from berhureg.matrices.absorbed import NOTHING, Absorbed
from berhureg.objective.problem import Problem
from berhureg.solvers.null_fit import fit_null


def r_squared(
    problem: Estimation,
    predictor: np.ndarray,
    sigma: float,
    whole: np.ndarray | None,
    constant: Matrix,
    absorbed: Absorbed = NOTHING,
) -> float:
    """Compare a fit's loss with that of the `constant` column or the `absorbed` factors alone.

    `whole` is the response before any absorbed factors were partialled out. Additive families are
    compared in squared units of the response. Under a robust loss the outliers are first
    winsorized, so that they do not dominate the comparison.
    """
    loss = problem.loss
    if not problem.family.is_additive:
        baseline = _baseline(problem, problem.response, constant, absorbed)
        return 1 - loss.value(problem.response, predictor, problem.freq) / baseline
    whole = problem.response if whole is None else whole
    resid = problem.response - predictor
    clipped = problem.winsorized(resid, sigma)
    whole = np.where(clipped == resid, whole, whole - resid + clipped)
    ratio = loss.value(clipped, 0.0, problem.freq) / _baseline(problem, whole, constant, absorbed)
    return 1 - ratio ** (2 / loss.degree)


def _baseline(
    problem: Estimation, response: np.ndarray, constant: Matrix, absorbed: Absorbed
) -> float:
    """Return the loss of a constant alone, or NaN if that leaves nothing to explain."""
    if absorbed and problem.family.is_location:
        response = absorbed.net(response)
    given = constant, constant.shape[1], problem.loss
    alone = Problem(response, *given, absorbed=absorbed, freq=problem.freq)
    value = problem.loss.value(response, alone.fitted(fit_null(alone).solution), problem.freq)
    return value if value > 0 else math.nan
