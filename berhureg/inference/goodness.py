"""How much of the response a fit explains."""

from __future__ import annotations

import math

import numpy as np

from berhureg.criterion import arrays
from berhureg.criterion.problem import Problem
from berhureg.solvers.newton_path import fit_null
from berhureg.tuning.inputs import Sample
from berhureg.tuning.preparation import Prepared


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


def r_squared(sample: Sample, prepared: Prepared, resid: np.ndarray, has_constant: bool) -> float:
    """Return 1 minus the squared ratio of the fit's spread to that of a constant alone."""
    problem = prepared.problem
    if not has_constant:
        baseline = problem.spread(problem.response)
    elif sample.intercept is not None and problem.n_free == 1:
        baseline = prepared.null.spread
    else:
        ones = _constant_column(sample)[:, None]
        baseline = fit_null(Problem(problem.response, ones, 1, problem.loss, problem.freq)).spread
    return 1 - (problem.spread(resid) / baseline) ** 2 if baseline > 0 else math.nan


def _constant_column(sample: Sample) -> np.ndarray:
    return np.ones(len(sample.response)) if sample.weights is None else np.sqrt(sample.weights)
