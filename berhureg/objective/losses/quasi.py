"""What the losses share that are not additive: weights on the loss itself, and a dispersion.

With ``φ`` the dispersion, ``2·loss/φ`` serves as a deviance. That is quasi-likelihood (Wedderburn,
1974, Biometrika 61). ``φ`` is the variance of the score of a column that has no effect, over its
curvature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from berhureg.matrices.arrays import total
from berhureg.objective.losses.protocol import Frequencies, Loss

if TYPE_CHECKING:
    from berhureg.objective.problem import Problem


@dataclass(frozen=True, kw_only=True)
class QuasiLikelihood(Loss):
    """A loss that each row's entry in `weights` multiplies."""

    weights: np.ndarray | None = field(default=None, compare=False, repr=False)
    offset: np.ndarray | None = field(default=None, compare=False, repr=False)
    is_additive = False

    def for_rows(self, weights: np.ndarray | None, offset: np.ndarray | None) -> Self:
        """Keep the rows' weights and offset."""
        return replace(self, weights=weights, offset=offset)

    @cached_property
    def roots(self) -> np.ndarray | None:
        """The roots of the weights."""
        return None if self.weights is None else np.sqrt(self.weights)

    def unweighted(self, values: Any) -> Any:
        """Undo the multiplication of each row by its root."""
        return values if self.roots is None else values / self.roots

    def mean_weight(self, problem: Problem) -> float:
        """Return the mean of the rows' weights."""
        return 1.0 if self.weights is None else total(self.weights, problem.freq) / problem.nobs

    def misfit(
        self, values: np.ndarray, problem: Problem, fit: Callable[[], tuple[np.ndarray, float]]
    ) -> np.ndarray:
        """Divide by the dispersion of the generous fit."""
        dispersion = self.expansion(problem, *fit()).dispersion
        return self.degree * values / (dispersion * problem.nobs)

    def reported_scale(self, scale: Any, variance: Any) -> Any:
        """Return 1, as statsmodels does."""
        return np.ones_like(scale)

    def scale_error(self, resid: np.ndarray, freq: Frequencies, scale: float, df: float) -> float:
        """Return NaN, as no scale is fitted."""
        return math.nan
