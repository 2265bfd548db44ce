"""The loss of a generalized linear model: half the deviance, with weights and an offset.

That is minus the log-likelihood at a dispersion of 1, up to a constant. See McCullagh and Nelder
(1989), Generalized Linear Models, chapter 2.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from berhureg.matrices.arrays import counted, n_observations, total
from berhureg.objective.losses.protocol import ConicForm, Frequencies, Predictor
from berhureg.objective.losses.quasi import QuasiLikelihood

LARGEST_PREDICTOR = 200.0
"""A trial step may go anywhere. Beyond this its exponential is held, so that sums stay finite."""
DOMAIN_ROUNDING = 1e-10
"""A dual point this far outside its domain is taken to be on the edge, where separation puts it."""


@dataclass(frozen=True, kw_only=True)
class Deviance(QuasiLikelihood):
    """A subclass gives the loss of one response of weight 1, as functions of ``η``."""

    @abstractmethod
    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the loss, which is 0 where ``μ = y``."""

    @abstractmethod
    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return minus its derivative, ``(y - μ)·(dμ/dη)/V(μ)``."""

    @abstractmethod
    def unit_curvature(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return its second derivative."""

    @abstractmethod
    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return its conjugate at minus the score."""

    @abstractmethod
    def unit_conic(self, cp: Any, response: np.ndarray, eta: Any) -> Any:
        """Write it, up to a constant, in the modelling language `cp`."""

    def eta(self, predictor: Predictor) -> np.ndarray:
        """Return the model's linear predictor, offset included, from a problem's."""
        eta = np.asarray(self.unweighted(predictor))
        return eta if self.offset is None else eta + self.offset

    def beside(self, response: np.ndarray, known: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add the `known` part to the offset."""
        return self.for_rows(self.weights, self.eta(known)), response

    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return half the deviance."""
        return counted(self.half_deviance(response, self.eta(predictor)), self.weights)

    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return the weighted `error`."""
        return counted(self.error(response, self.eta(predictor)), self.roots)

    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``ℓ*(-u)``, to which an offset adds its product with ``u``."""
        score = self.unweighted(score)
        values = self.unit_conjugate(response, score)
        return counted(
            values if self.offset is None else values + score * self.offset, self.weights
        )

    def conic(
        self, cp: Any, response: np.ndarray, matrix: np.ndarray, coefs: Any, shares: np.ndarray
    ) -> ConicForm:
        """Write the mean loss, up to a constant."""
        eta = self.unweighted(matrix.T).T @ coefs + (0.0 if self.offset is None else self.offset)
        return ConicForm(counted(shares, self.weights) @ self.unit_conic(cp, response, eta))

    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return the `unit_curvature`, as the predictor already carries the weights."""
        return self.unit_curvature(response, self.eta(predictor))

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Return 1 twice, but for the weights."""
        weights = counted(np.ones(len(response)), self.weights)
        mean = total(weights, freq) / n_observations(response, freq)
        return mean**0.5, mean
