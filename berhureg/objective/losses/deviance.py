"""The loss of a generalized linear model: half the deviance, with weights and an offset.

That is minus the log-likelihood at a dispersion of 1, up to a constant. See McCullagh and Nelder
(1989), Generalized Linear Models, chapter 2.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, n_observations, take, total
from berhureg.matrices.data import Data
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.losses.protocol import ConicForm, Frequencies, Loss, Predictor
from berhureg.objective.losses.quasi import QuasiLikelihood
from berhureg.objective.losses.smooth_duals import SmoothDuals, SmoothSums
from berhureg.objective.solution import Solution

LARGEST_PREDICTOR = 200.0
"""The predictor is capped here before it is exponentiated, so that any trial step stays finite."""
DOMAIN_ROUNDING = 1e-10
"""A dual point this far outside its domain is taken to be on the edge, where separation puts it."""
_MOST_FREE_IN_PASS = 40
"""With more free columns, their products with all the others cost more than a second pass."""


@dataclass(frozen=True, kw_only=True)
class Deviance(QuasiLikelihood):
    """A subclass gives the loss of one response of weight 1, as functions of ``η``."""

    is_self_concordant: ClassVar[bool] = False
    """Whether ``|ℓ'''| ≤ ℓ''`` everywhere, so that sums over the rows bound the duality gap."""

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

    def derivatives(self, response: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the loss, the `error` and the curvature, which may share their work."""
        parts = self.half_deviance, self.error, self.unit_curvature
        return tuple(part(response, eta) for part in parts)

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

    def dual_points(
        self, data: Data, coefs: np.ndarray, solutions: Sequence[Solution], unit: float
    ) -> DualPoints:
        """Get the sums for a whole batch from one pass over the rows, if they suffice."""

        def exact(some: np.ndarray) -> DualPoints:
            return Loss.dual_points(self, data, coefs[some], [solutions[at] for at in some], unit)

        has_scores = any(solution.row_scores is not None for solution in solutions)
        if has_scores or not self.is_self_concordant or data.n_free > _MOST_FREE_IN_PASS:
            return exact(np.arange(len(coefs)))
        return SmoothDuals(coefs, self.sums(data, coefs), data.free_peaks, exact)

    def sums(self, data: Data, coefs: np.ndarray) -> SmoothSums:
        """Read the rows once, for the duality gaps of (m × p) `coefs`."""
        loss, pearson, steepest = np.zeros((3, len(coefs)))
        score = np.zeros(coefs.shape)
        least = np.empty(data.n_rows)
        for rows, block, predictors in data.pieces(coefs):
            freq = take(data.freq, rows)
            own = self.on_rows(rows)
            values, errors, curvatures = own.derivatives(data.response[rows], own.eta(predictors))
            importance = counted(counted(np.ones(block.shape[0]), freq), own.weights)
            loss += values @ importance
            score += counted(counted(errors, own.roots), freq) @ block
            least[rows] = curvatures.min(axis=0)
            ratios = np.divide(errors, curvatures, out=values)
            steepest = np.maximum(steepest, np.maximum(ratios.max(axis=1), -ratios.min(axis=1)))
            pearson += np.multiply(ratios, errors, out=ratios) @ importance
        free_hessian = data.matrix.gram(counted(least, data.freq), slice(data.n_free), ALL)
        lightest = 1.0 if self.roots is None else float(self.roots.min())
        return SmoothSums(loss, score, pearson, steepest, free_hessian, lightest)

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
        """Return the sizes of ``η`` and of a row's loss, which are both 1 without weights."""
        weights = counted(np.ones(len(response)), self.weights)
        mean = total(weights, freq) / n_observations(response, freq)
        return mean**0.5, mean
