"""The least-squares problem that approximates a loss in the neighbourhood of one fit.

With the score ``u`` and the curvature ``v`` over its mean ``m``, the rows are multiplied by ``√v``
and the response is ``√v·η + u/(m·√v)``. This is one step of iteratively reweighted least squares
(Nelder and Wedderburn, 1972). The noise has the variance ``φ/m``, for the dispersion ``φ``.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from berhureg.families.additive import Gaussian
from berhureg.families.estimation import Estimation
from berhureg.matrices import ALL, Matrix, arrays, with_leading_rows
from berhureg.matrices.absorbed import Absorbed
from berhureg.matrices.mapped import scaled_rows
from berhureg.matrices.rank import inverse_root, is_new
from berhureg.objective.losses.protocol import Expansion
from berhureg.objective.problem import Problem

_LEAST_CURVATURE = 1e-8
"""Relative to the mean curvature. A row with less would dominate the residual sum of squares."""


class Linearized:
    """A problem's loss to second order around a fit of `df` degrees of freedom.

    The penalized columns keep their coefficients. Each part is worked out when it is first needed.
    """

    def __init__(self, problem: Estimation, predictor: np.ndarray, df: float) -> None:
        self._whole = problem
        self._predictor = predictor
        self._df = df

    @cached_property
    def expansion(self) -> Expansion:
        """The family's scores, working weights and dispersion."""
        return self._whole.family.expansion(self._whole, self._predictor, self._df)

    @cached_property
    def _mean(self) -> float:
        return arrays.total(self.expansion.curvature, self._whole.freq) / self._whole.nobs

    @cached_property
    def _roots(self) -> np.ndarray | None:
        """The roots of the working weights over their mean, or None if all are equal."""
        weights = self.expansion.curvature
        if np.ptp(weights) <= 100 * arrays.ROUNDING * self._mean:
            return None
        return np.sqrt(np.maximum(weights / self._mean, _LEAST_CURVATURE))

    @cached_property
    def working_resid(self) -> np.ndarray:
        """The working response less the fit."""
        return self.expansion.score / arrays.counted(np.array(self._mean), self._roots)

    @property
    def curvature(self) -> float:
        """The ratio of the loss to the sum of squares."""
        return self._mean / 2

    @property
    def spread(self) -> float:
        """The standard deviation of the working response's noise."""
        return math.sqrt(self.expansion.dispersion / self._mean)

    @cached_property
    def response(self) -> np.ndarray:
        """The working response."""
        return arrays.counted(self._predictor, self._roots) + self.working_resid

    @cached_property
    def problem(self) -> Estimation:
        """The problem whose columns explain the `response`, and the `resid`.

        Under an additive family it is the problem itself, whose tests estimate the noise anew.
        """
        whole = self._whole
        if whole.family.is_additive:
            return whole
        changes: dict[str, Any] = {"variance": self.expansion.dispersion / self._mean}
        if self._roots is not None:
            absorbed = whole.absorbed.with_rows_times(self._roots)
            changes |= {"absorbed": absorbed, "matrix": _reweighted(whole, self._roots, absorbed)}
        return whole.under(Gaussian(), response=self.response, **changes)

    @cached_property
    def resid(self) -> np.ndarray:
        """The fit's residuals in that `problem`, with any outliers as they are."""
        whole = self._whole
        return whole.response - self._predictor if whole.family.is_additive else self.working_resid

    @property
    def sigma(self) -> float:
        """The standard deviation of the `resid`."""
        whole = self._whole
        return whole.spread(self.resid, self._df) if whole.family.is_additive else self.spread

    def is_like(self, other: Linearized) -> bool:
        """Tell whether another fit has the same working response, as all do under least squares."""
        change = self.response - other.response
        return not is_new(change @ change, self.response @ self.response, arrays.ROUNDING)


def _reweighted(problem: Problem, roots: np.ndarray, absorbed: Absorbed) -> Matrix:
    """Multiply the rows, and make the penalized columns orthogonal to the free ones again."""
    matrix = absorbed.net_columns(scaled_rows(problem.matrix, roots))
    n_free = problem.n_free
    if not 0 < n_free < problem.width:
        return matrix
    products = matrix.gram(problem.freq, slice(n_free), ALL)
    root = inverse_root(products[:, :n_free])
    slopes = root @ (root.T @ products[:, n_free:])
    return with_leading_rows(matrix, np.hstack([np.eye(n_free), -slopes]))
