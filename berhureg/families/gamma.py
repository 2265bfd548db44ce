"""The Gamma distribution with the log link, for a positive response whose spread follows its mean.

The variance is ``φ·μ²/w``, and half the deviance is ``y/μ - 1 - log(y/μ)``. See McCullagh and
Nelder (1989), Generalized Linear Models, chapter 8.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from berhureg.errors import InputError
from berhureg.families.glm import LogLinear, glm_display
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.deviance import DOMAIN_ROUNDING, LARGEST_PREDICTOR, Deviance
from berhureg.objective.losses.protocol import Predictor


@dataclass(frozen=True, kw_only=True)
class GammaDeviance(Deviance):
    """Each function works from ``log(y/μ)``, and so is free of the response's units."""

    name = "gamma"
    is_self_concordant = True

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``y/μ - 1 - log(y/μ)``."""
        return self.error(response, eta) - (np.log(response) - eta)

    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``y/μ - 1``."""
        return np.expm1(np.minimum(np.log(response) - eta, LARGEST_PREDICTOR))

    def unit_curvature(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``y/μ``."""
        return np.exp(np.minimum(np.log(response) - eta, LARGEST_PREDICTOR))

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``(1 + u)·log(1 + u) - u - u·log y`` where ``u ≥ -1``."""
        inside = np.maximum(score, -1.0)
        values = special.xlog1py(1 + inside, inside) - score - score * np.log(response)
        return np.where(score >= -1 - DOMAIN_ROUNDING, values, np.inf)

    def unit_conic(self, cp: Any, response: np.ndarray, eta: Any) -> Any:
        """Write ``y/μ - log(y/μ)``."""
        return cp.exp(np.log(response) - eta) - (np.log(response) - eta)


@dataclass(frozen=True)
class Gamma(LogLinear[GammaDeviance]):
    """A constant coefficient of variation, which is estimated from the residuals."""

    loss: GammaDeviance = field(default_factory=GammaDeviance)

    dispersion = None
    display = glm_display(
        "Gamma",
        ratio="rate_ratio",
        assumes=" with a constant coefficient of variation",
        residual_axis="deviance residual",
    )

    def stabilized(self, mean: np.ndarray) -> np.ndarray:
        """Return Anscombe's transform."""
        return 3 * np.cbrt(mean)

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse 0 and negative values."""
        if response.min() <= 0:
            raise InputError(f"{name} must be positive, but has the value {response.min():g}.")

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return it at the `measured` dispersion, as statsmodels does."""
        if not (dispersion := self.dispersion or self.measured):
            return np.inf
        shapes = counted(np.full(len(response), 1 / dispersion), self.loss.weights)
        halves = self.loss.half_deviance(response, self.loss.eta(predictor))
        constants = shapes * (np.log(shapes) - 1) - special.gammaln(shapes)
        # That cancels at a huge shape, where Stirling's formula is exact enough.
        constants = np.where(shapes < 1e7, constants, np.log(shapes / (2 * np.pi)) / 2)
        return total(constants - shapes * halves - np.log(response), freq)
