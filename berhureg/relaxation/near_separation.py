"""The second stage, with its guard against a set that separates two classes by chance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices import arrays
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.relaxation.second_stage import Relaxed, reselect
from berhureg.solvers.null_fit import fit_null
from berhureg.solvers.path import PathSolver
from berhureg.solvers.plan import choose_solver
from berhureg.solvers.separation import escape
from berhureg.tuning.leave_one_out import LEAVE_ONE_OUT

_RELATED = 2.0
"""The size of a z statistic that is significant at about 5%."""
_WEAKER_RIDGES = np.geomspace(0.5, 2.0**-24, 24)
"""Multiples of the ridge that keeps separating columns finite."""


def relax(
    sample: Sample,
    estimator: Estimator,
    first: LinearPredictor,
    tuning: Tuning,
    criterion: str | None,
) -> Relaxed | None:
    """Choose the columns again, starting from the `first` fit, and fit them.

    Where two classes are nearly separated, a small subset of many useful columns can separate them
    by chance, and the likelihood cannot show it. That is suspected if leave-one-out was the first
    fit's `criterion`, or if the new columns separate the classes. None is then returned, so that
    the first fit is kept, unless most of the dropped columns, tested one at a time, are unrelated
    to the response. If the new columns separate the classes, their ridge penalty is lowered until
    the likelihood is as high as the first fit's. The rule is ours.
    """
    relaxed = reselect(sample, estimator, first, tuning.dependence, tuning.max_selected)
    whole = relaxed.whole
    fitted = whole.fitted(sample, first)
    if criterion != LEAVE_ONE_OUT and not whole.problem.is_nearly_separated(fitted):
        return relaxed
    unbounded = replace(relaxed.standardized.problem, constraints=None)
    separates = escape(unbounded, relaxed.point) is not None
    if criterion != LEAVE_ONE_OUT and not separates:
        return relaxed
    dropped = ((first.params != 0) & (relaxed.params == 0))[whole.coordinates.columns]
    if 2 * np.count_nonzero(_unrelated(whole.problem)[dropped]) <= np.count_nonzero(dropped):
        return None
    loss = whole.problem.loss.value(whole.problem.response, fitted, whole.problem.freq)
    return _as_close_as(loss, relaxed, estimator) if separates else relaxed


def _unrelated(problem: Estimation) -> np.ndarray:
    """Mark the columns whose score test, beside the free columns alone, is not significant."""
    null = fit_null(problem)
    local = Linearized(problem, problem.fitted(null.solution), problem.n_given).problem
    scores = arrays.counted(local.response, local.freq) @ local.matrix
    return scores**2 < _RELATED**2 * local.column_squares * local.noise_squares(0.0, 1.0)


def _as_close_as(loss: float, relaxed: Relaxed, estimator: Estimator) -> Relaxed:
    """Weaken the ridge on separating columns until their fit has at most this `loss`."""
    problem = relaxed.standardized.problem
    point = relaxed.point
    solver = PathSolver(problem, point.penalty.norm, choose_solver("newton", problem, 1))
    for level in point.penalty.ridge * _WEAKER_RIDGES:
        if point.loss <= loss:
            break
        (point,) = solver.solve([point.penalty._replace(ridge=level)])
    params = relaxed.standardized.params(point.coefs, estimator.constraints)
    return relaxed._replace(point=point, params=params)
