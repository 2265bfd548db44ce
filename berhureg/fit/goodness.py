"""How much of the response a fit explains."""

from __future__ import annotations

import math

import numpy as np

from berhureg.criterion import arrays
from berhureg.criterion.losses import OUTLIER_SPREADS, Huber
from berhureg.criterion.problem import Problem
from berhureg.solvers.null_fit import fit_null
from berhureg.tuning.inputs import Sample


def spans_constant(sample: Sample, problem: Problem, columns: np.ndarray) -> bool:
    """Tell whether the model has an intercept, if only as the sum of a factor's dummies."""
    if sample.intercept is not None:
        return True
    if not 0 < len(columns) < problem.n_rows:
        return False
    design, ones = problem.matrix[:, columns], _constant_column(sample)
    root, _ = arrays.split_spectrum(design.T @ design)
    rest = ones - design @ (root @ (root.T @ (ones @ design)))
    return bool(np.linalg.norm(rest) <= 1e-10 * np.linalg.norm(ones))


def r_squared(
    sample: Sample, problem: Problem, resid: np.ndarray, sigma: float, has_constant: bool
) -> float:
    """Compare the fit's loss with that of a constant alone, both in the response's units squared.

    Under Huber's loss, outliers are first pulled in, so that they do not drown the comparison.
    """
    loss, response = problem.loss, problem.response
    if isinstance(loss, Huber):
        pulled = resid.clip(-OUTLIER_SPREADS * sigma, OUTLIER_SPREADS * sigma)
        response, resid = np.where(pulled == resid, response, response - resid + pulled), pulled
    constant = _constant_column(sample)[:, None][:, : int(has_constant)]
    alone = Problem(response, constant, int(has_constant), loss, problem.freq)
    baseline = loss.value(alone.residuals(fit_null(alone).solution.coefs), problem.freq)
    if not baseline > 0:
        return math.nan
    return 1 - (loss.value(resid, problem.freq) / baseline) ** (2 / loss.degree)


def _constant_column(sample: Sample) -> np.ndarray:
    return np.ones(len(sample.response)) if sample.weights is None else np.sqrt(sample.weights)
