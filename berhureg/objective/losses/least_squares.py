"""Least squares: ``ℓ = (y - η)²``, whose conjugate is ``ℓ*(-u) = u²/4 - u·y``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.matrices import DenseMatrix
from berhureg.matrices.arrays import counted
from berhureg.matrices.data import Data
from berhureg.objective.losses.duals import DualPoints, SummedDuals
from berhureg.objective.losses.protocol import ConicForm, Loss, Predictor
from berhureg.objective.solution import Solution


@dataclass(frozen=True)
class LeastSquares(Loss):
    """``Σ r²``."""

    name = "ls"
    is_homogeneous = True
    is_quadratic = True

    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``r²``."""
        return (response - predictor) ** 2

    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``2r``."""
        return 2 * (response - predictor)

    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return 2."""
        return np.full(len(response), 2.0)

    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``u²/4 - u·y``."""
        return score * (score / 4 - response)

    def dual_points(
        self, data: Data, coefs: np.ndarray, solutions: Sequence[Solution], unit: float
    ) -> DualPoints:
        """Get the sums for a whole batch from one pass over the rows."""
        return _Duals(data, coefs, solutions)

    def conic(
        self, cp: Any, response: np.ndarray, matrix: np.ndarray, coefs: Any, shares: np.ndarray
    ) -> ConicForm:
        """Use the triangular factor, which has the same sum of squares in fewer rows."""
        factor = DenseMatrix(np.column_stack([matrix, response])).triangular_factor(shares)
        return ConicForm(cp.sum_squares(factor[:, -1] - factor[:, :-1] @ coefs))


class _Duals(SummedDuals):
    """Expands around the last fit, the closest, which avoids cancellation in the sums."""

    def __init__(self, data: Data, coefs: np.ndarray, solutions: Sequence[Solution]) -> None:
        super().__init__(data, coefs)
        resid = data.residuals(coefs[-1])
        weighted = counted(resid, data.freq)
        last_products = weighted @ data.matrix
        shifts = coefs - coefs[-1]
        products = last_products - data.gram_times(shifts)
        fall = np.einsum("ij,ij->i", shifts, last_products + products)
        self.loss = self.primal = np.maximum(weighted @ resid - fall, 0.0)
        self.score = 2 * products
        self.squares = 4 * self.loss
        self.products = 2 * self.loss
        self.free_products = products[:, : data.n_free]
        self.peaks = np.zeros(len(coefs))
        self.adopt_row_scores(solutions, math.inf)

    def value(self, factors: np.ndarray) -> np.ndarray:
        return factors * self.linear - factors**2 * self.squares / 4
