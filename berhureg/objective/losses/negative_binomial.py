"""Half the deviance of the negative binomial distribution, ``V(μ) = μ + α·μ²``, with the log link.

It is ``y·log(y/μ) + (y + 1/α)·log((1 + α·μ)/(1 + α·y))``, and is Poisson's at ``α = 0``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.matrices.arrays import counted, n_observations, total
from berhureg.objective.losses.deviance import DOMAIN_ROUNDING, LARGEST_PREDICTOR, Deviance
from berhureg.objective.losses.protocol import Frequencies


@dataclass(frozen=True, kw_only=True)
class NegativeBinomialDeviance(Deviance):
    """The loss at a given `alpha`."""

    alpha: float

    name = "negativebinomial"
    is_self_concordant = True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the expected count."""
        return np.exp(np.clip(eta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR))

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Work from the relative change in ``1 + α·μ``, so that a small ``α`` does not cancel."""
        alpha = self.alpha
        change = (self.mean(eta) - response) / (1 + alpha * response)
        if alpha:
            change = np.log1p(np.maximum(alpha * change, 1e-16 - 1)) / alpha
        shortfall = np.log(np.where(response > 0, response, 1.0)) - eta
        shortfall = np.maximum(shortfall, -LARGEST_PREDICTOR)
        return response * shortfall + (1 + alpha * response) * change

    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``(y - μ)/(1 + α·μ)``."""
        mean = self.mean(eta)
        return (response - mean) / (1 + self.alpha * mean)

    def unit_curvature(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``μ·(1 + α·y)/(1 + α·μ)²``."""
        mean = self.mean(eta)
        return mean * (1 + self.alpha * response) / (1 + self.alpha * mean) ** 2

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Evaluate it where ``μ = (y - u)/(1 + α·u)``, if both of those are positive."""
        slack = DOMAIN_ROUNDING * response.max()
        room = 1 + self.alpha * score
        is_inside = (score <= response + slack) & (room >= -DOMAIN_ROUNDING)
        eta = np.log(np.maximum(response - score, 1e-80) / np.maximum(room, 1e-16))
        score = np.minimum(score, response)
        return np.where(is_inside, -score * eta - self.half_deviance(response, eta), np.inf)

    def unit_conic(self, cp: Any, response: np.ndarray, eta: Any) -> Any:
        """Write ``(y + 1/α)·log(1 + α·μ) - y·η``."""
        linear = cp.multiply(response, eta)
        if not self.alpha:
            return cp.exp(eta) - linear
        sizes = response + 1 / self.alpha
        return cp.multiply(sizes, cp.logistic(eta + np.log(self.alpha))) - linear

    def asymptotes(self, response: np.ndarray) -> np.ndarray:
        """Return -1 for the zeros."""
        return -1.0 * (response == 0)

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Take the curvature at ``μ = y`` for the size of a row's loss."""
        sizes = counted(response / (1 + self.alpha * response), self.weights)
        return super().units(response, freq)[0], total(sizes, freq) / n_observations(sizes, freq)
