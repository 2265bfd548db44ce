"""How much of the response a fit explains."""

from __future__ import annotations

import math

import numpy as np

from berhureg.matrices import ALL, DenseMatrix, arrays
from berhureg.objective.problem import Problem
from berhureg.preprocessing.inputs import Sample
from berhureg.solvers.null_fit import fit_null


def spans_constant(sample: Sample, problem: Problem, columns: np.ndarray) -> bool:
    """Tell whether the model has an intercept, if only as the sum of a factor's dummies."""
    if sample.intercept is not None or sample.absorbed is not None:
        return True
    if not 0 < len(columns) < problem.n_rows:
        return False
    design = problem.matrix.take(ALL, columns)
    ones = _constant_column(sample)
    root, _ = arrays.split_spectrum(design.gram())
    rest = ones - design @ (root @ (root.T @ (ones @ design)))
    return bool(np.linalg.norm(rest) <= 1e-10 * np.linalg.norm(ones))


def r_squared(
    sample: Sample, problem: Problem, predictor: np.ndarray, sigma: float, has_constant: bool
) -> float:
    """Compare the fit's loss with that of a constant alone.

    Additive losses are compared in the response's units squared. One that resists outliers first
    winsorizes them, so that they do not drown the comparison.
    """
    loss = problem.loss
    response = problem.response
    if not loss.is_additive:
        baseline = _baseline(sample, problem, response, has_constant)
        return 1 - loss.value(response, predictor, problem.freq) / baseline
    resid = response - predictor
    winsorized = loss.winsorized(resid, sigma)
    if problem.absorbed is not None:  # which explain their part too, as dummies would
        response = sample.centred(sample.response) * _constant_column(sample)
    response = np.where(winsorized == resid, response, response - resid + winsorized)
    baseline = _baseline(sample, problem, response, has_constant)
    return 1 - (loss.value(winsorized, 0.0, problem.freq) / baseline) ** (2 / loss.degree)


def _baseline(sample: Sample, problem: Problem, response: np.ndarray, has_constant: bool) -> float:
    """Return the loss of a constant alone, or NaN if that leaves nothing to explain."""
    constant = DenseMatrix(_constant_column(sample)[:, None][:, : int(has_constant)])
    alone = Problem(response, constant, int(has_constant), problem.loss, problem.freq)
    fitted = alone.predictor(fit_null(alone).solution.coefs)
    value = problem.loss.value(response, fitted, problem.freq)
    return value if value > 0 else math.nan


def _constant_column(sample: Sample) -> np.ndarray:
    return np.ones(len(sample.response)) if sample.weights is None else np.sqrt(sample.weights)
