"""The deviance under the canonical link, with the score ``y - μ`` and the curvature ``V(μ)``."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.matrices.arrays import counted, n_observations, total
from berhureg.objective.losses.deviance import DOMAIN_ROUNDING as DOMAIN_ROUNDING
from berhureg.objective.losses.deviance import LARGEST_PREDICTOR as LARGEST_PREDICTOR
from berhureg.objective.losses.deviance import Deviance
from berhureg.objective.losses.protocol import Frequencies


@dataclass(frozen=True, kw_only=True)
class Canonical(Deviance):
    """A subclass gives the moments of one response of weight 1, and its deviance."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return ``μ``."""

    @abstractmethod
    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Return ``V(μ)``."""

    @abstractmethod
    def cumulant(self, cp: Any, eta: Any) -> Any:
        """Write ``b(η)``, whose derivative is ``μ``, in the modelling language `cp`."""

    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``y - μ``."""
        return response - self.mean(eta)

    def unit_curvature(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``V(μ)``."""
        return self.variance(eta)

    def unit_conic(self, cp: Any, response: np.ndarray, eta: Any) -> Any:
        """Write ``b(η) - y·η``."""
        return self.cumulant(cp, eta) - cp.multiply(response, eta)

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Use the mean response as the size of a row's loss."""
        size = total(counted(response, self.weights), freq) / n_observations(response, freq)
        return super().units(response, freq)[0], size
