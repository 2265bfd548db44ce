"""Poisson's loss, ``y·log(y/μ) - (y - μ)`` with ``μ = exp(η)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.objective.losses.canonical import Canonical
from berhureg.objective.losses.deviance import DOMAIN_ROUNDING, LARGEST_PREDICTOR

_LARGEST_PLAIN_COUNT = 1e4
"""Up to here ``y·log(y/μ) - (y - μ)`` keeps eleven digits."""


@dataclass(frozen=True, kw_only=True)
class Poisson(Canonical):
    """Half the deviance of Poisson's distribution, with the log of the mean as the predictor."""

    name = "poisson"
    is_self_concordant = True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the expected count."""
        return np.exp(np.minimum(eta, LARGEST_PREDICTOR))

    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Return ``μ``."""
        return self.mean(np.maximum(eta, -LARGEST_PREDICTOR))

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Work from ``log(μ/y)``, so that large counts do not cancel."""
        is_positive = response > 0
        excess = eta - np.log(np.where(is_positive, response, 1.0))
        excess = np.minimum(excess, LARGEST_PREDICTOR)
        return np.where(is_positive, response * (np.expm1(excess) - excess), np.exp(excess))

    def derivatives(self, response: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take one exponential for all three, unless the counts are so large that they cancel."""
        if response.max() > _LARGEST_PLAIN_COUNT:
            return super().derivatives(response, eta)
        means = eta.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR)
        values = np.log(np.where(response > 0, response, 1.0)) - eta
        values *= response
        errors = response - np.exp(means, out=means)
        values -= errors
        return values, errors, means

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``m·log(m/y) + u - u·log y`` for ``m = y - u``, with 1 for ``y`` if that is 0."""
        base = np.where(response > 0, response, 1.0)
        mean = response - score
        logs = np.log1p(np.maximum((response - base - score) / base, 1e-16 - 1))
        values = np.maximum(mean, 0.0) * logs + score * (1 - np.log(base))
        return np.where(mean >= -DOMAIN_ROUNDING * response.max(), values, np.inf)

    def cumulant(self, cp: Any, eta: Any) -> Any:
        """Write ``exp(η)``."""
        return cp.exp(eta)

    def asymptotes(self, response: np.ndarray) -> np.ndarray:
        """Return -1 for the zeros."""
        return -1.0 * (response == 0)
