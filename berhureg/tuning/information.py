"""Degrees of freedom and information criteria along a path."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from berhureg.criterion.arrays import total
from berhureg.criterion.losses import Huber
from berhureg.criterion.problem import Problem
from berhureg.solvers.band import start_state
from berhureg.solvers.path import Point
from berhureg.solvers.states import State

CRITERIA = ("bic", "robust-bic", "aic", "ebic", "cv")
_GROSS_SPREADS = 20.0


class DegreesOfFreedom:
    """Counts the non-zero penalized coefficients, or takes the local hat matrix's trace."""

    def __init__(self, problem: Problem, effective: bool) -> None:
        self.problem, self.effective = problem, effective
        self._state: State | None = None

    def __call__(self, point: Point) -> float:
        """Return the degrees of freedom that the penalized columns use at a point."""
        problem = self.problem
        count = float(np.count_nonzero(point.coefs[problem.n_free :]))
        if not count or (problem.constraints is None and not self.effective):
            return count
        columns = active_columns(problem, point)
        rules = binding_rows(problem, point.coefs)[:, columns]
        bound = int(np.linalg.matrix_rank(rules)) if rules.size else 0
        if not self.effective:
            return max(count - bound, 0.0)
        # A tiny floor turns the rows that are fitted exactly into the inliers.
        floor = 1e-8 * problem.unit
        if self._state is None:
            self._state = start_state(problem, point.coefs, point.scale, floor)
        self._state = self._state.moved(point.coefs - self._state.coefs)
        curvature = self._state.curvature(columns, profiled=False)
        bend = point.penalty.bend(point.coefs)
        trace = curvature.hat_trace(bend, columns) - problem.n_free
        return max(trace - bound, 0.0)


def active_columns(problem: Problem, point: Point) -> np.ndarray:
    """Return the free columns and the selected ones."""
    selected = point.penalty.norm.magnitudes(point.coefs) > 0
    return np.flatnonzero(selected | (np.arange(problem.width) < problem.n_free))


def binding_rows(problem: Problem, coefs: np.ndarray) -> np.ndarray:
    """Return the rows of the constraints that hold with equality at `coefs`."""
    if problem.constraints is None:
        return np.zeros((0, problem.width))
    rows = problem.constraints.matrix[problem.violations(coefs) >= -1e-9]
    return rows / (np.abs(rows) @ problem.coef_units)[:, None]


class Reference(NamedTuple):
    """The least penalized admissible fit, which says which rows are gross outliers."""

    fitted: np.ndarray
    spread: float

    @classmethod
    def of(cls, problem: Problem, point: Point, df: float) -> Reference:
        """Describe the fit at a point whose penalized columns use `df` degrees of freedom."""
        fitted = problem.matrix @ point.coefs
        return cls(fitted, problem.spread(problem.response - fitted, df + problem.n_free))


def pulled_in(
    response: np.ndarray, fits: np.ndarray, reference: np.ndarray, margin: float
) -> np.ndarray:
    """Move each response to within `margin` of all its fits, of which `fits` has a row each.

    Where Huber's loss is linear beyond `margin`, that takes the same constant off every fit's
    loss, and no outlier is left to drown their differences in rounding.
    """
    low = np.minimum(fits.min(axis=0), reference) - margin
    return response.clip(low, np.maximum(fits.max(axis=0), reference) + margin)


def _robust_losses(problem: Problem, points: Sequence[Point], reference: Reference) -> np.ndarray:
    """Take off each loss what the gross outliers add to it at the reference fit."""
    losses, slope = np.array([point.loss for point in points]), 2 * problem.loss.M
    far = _GROSS_SPREADS * reference.spread

    def constant(response: np.ndarray) -> float:
        excess = np.maximum(np.abs(response - reference.fitted) - far, 0.0)
        return slope * total(excess, problem.freq)

    if (whole := constant(problem.response)) < 1e3 * problem.loss_unit:
        return losses - whole
    response = problem.response.copy()
    gross = np.flatnonzero(np.abs(response - reference.fitted) > far)
    fits = np.array([point.coefs for point in points]) @ problem.matrix[gross].T
    margin = max(far, slope * max(point.scale for point in points))
    response[gross] = pulled_in(response[gross], fits, reference.fitted[gross], margin)
    resids = (response - problem.matrix @ point.coefs for point in points)
    return np.array([problem.loss.value(r, problem.freq) for r in resids]) - constant(response)


def information_criterion(
    name: str,
    problem: Problem,
    points: Sequence[Point],
    df: np.ndarray,
    n_candidates: int,
    reference: Reference,
) -> np.ndarray:
    """Return ``log(loss) + price·df/n`` at each point, the price being halved for Huber's loss."""
    nobs = problem.nobs
    price = {"aic": 2.0, "ebic": math.log(nobs * max(n_candidates, 1))}.get(name, math.log(nobs))
    if isinstance(problem.loss, Huber) and name != "bic":
        losses = _robust_losses(problem, points, reference)
    else:
        losses = np.array([point.loss for point in points])
    # Exact fits all have the same loss, so that the sparsest wins.
    exact = nobs * (problem.exact_squares / nobs) ** (problem.loss.degree / 2)
    return np.log(np.maximum(losses, exact)) + price * df * problem.loss.degree / (2 * nobs)


def first_minimum(values: np.ndarray, tolerance: float) -> int:
    """Return the position of the least value; among near ties, the first and most penalized."""
    return int(np.argmax(values <= values.min() + tolerance))
