"""The check loss, ``ρ(r) = r·(q - [r < 0])``, whose minimiser is the conditional ``q``-quantile.

Its dual is the greatest ``u'y`` with ``q - 1 ≤ u ≤ q``. The solvers round its kink off over a width
that they take for a scale, and bring that to 0.

References
----------
Koenker and Bassett (1978), Regression quantiles, Econometrica 46.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, quantiles
from berhureg.matrices.data import Data
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.losses.protocol import ConicForm, Frequencies, Predictor
from berhureg.objective.losses.quasi import QuasiLikelihood
from berhureg.objective.solution import Solution

_ROUNDING_WIDTH = 10.0
"""The kink is rounded off over this many scales. The solvers' first scale then holds a few percent
of the rows: fewer would make their steps crawl, and more would cost another round."""


@dataclass(frozen=True, kw_only=True)
class Quantile(QuasiLikelihood):
    """The check loss of the quantile `q`."""

    q: float
    name = "quantile"
    degree = 1
    is_homogeneous = True

    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``ρ(r)``, rounded off at a `scale` above 0."""
        resid = response - predictor
        slopes = self.slopes(resid, scale)
        return counted(slopes * (resid - _ROUNDING_WIDTH * scale * slopes / 2), self.roots)

    def slopes(self, resid: np.ndarray, scale: float) -> np.ndarray:
        """Return the scores of rows of weight 1."""
        if scale == 0:
            return self.q - (resid < 0)
        return (resid / (_ROUNDING_WIDTH * scale)).clip(self.q - 1, self.q)

    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``q`` above the fit and ``q - 1`` below it."""
        return counted(self.slopes(response - predictor, scale), self.roots)

    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return that of the rounded part, at a `scale` above 0."""
        slopes = self.slopes(response - predictor, scale)
        inside = (slopes > self.q - 1) & (slopes < self.q)
        return counted(inside / (_ROUNDING_WIDTH * scale), self.roots)

    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``-u·y`` where ``q - 1 ≤ u ≤ q``."""
        return np.where(self.reach(score) <= 1, -score * response, np.inf)

    def reach(self, score: np.ndarray) -> np.ndarray:
        """Return each score over its limit on that side."""
        score = self.unweighted(score)
        return np.maximum(score / self.q, score / (self.q - 1))

    def scale(self, response: np.ndarray, predictor: Predictor, freq: Frequencies) -> float:
        """Return 0, at which the loss is exact."""
        return 0.0

    def linear_beyond(self, scale: float) -> float:
        """Return 0."""
        return 0.0

    def constant_fit(self, data: Data) -> np.ndarray:
        """Return the predictor that is the response's quantile: its middle, if it is a range."""
        ones = np.ones(data.n_rows)
        values = self.unweighted(data.response)
        counts = counted(counted(ones, self.weights), data.freq)
        low = quantiles(values, counts, self.q)
        high = -quantiles(-values, counts, 1 - self.q)
        return counted(ones * (low + high) / 2, self.roots)

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Return the median size of the response, and that times the score's."""
        unit = self.size(response, freq) or 1.0
        return unit, unit * min(self.q, 1 - self.q) * float(counted(np.ones(1), self.roots).mean())

    def dual_points(
        self, data: Data, coefs: np.ndarray, solutions: Sequence[Solution], unit: float
    ) -> DualPoints:
        """Use the scores that the solvers return, as the residuals cannot give them."""
        return _Duals(self, data, coefs, solutions, self.far(unit, 0.0))

    def conic(
        self, cp: Any, response: np.ndarray, matrix: np.ndarray, coefs: Any, shares: np.ndarray
    ) -> ConicForm:
        """Split each residual into its positive and its negative part."""
        above = cp.Variable(len(response), nonneg=True)
        below = cp.Variable(len(response), nonneg=True)
        split = response - matrix @ coefs == above - below
        value = counted(shares, self.roots) @ (self.q * above + (1 - self.q) * below)
        return ConicForm(value, [split], lambda: (0.0, split.dual_value / shares))


class _Duals(DualPoints):
    """Far responses are winsorized, as under Huber's loss, so that none inflates the objective."""

    def __init__(
        self,
        loss: Quantile,
        data: Data,
        coefs: np.ndarray,
        solutions: Sequence[Solution],
        far: float,
    ) -> None:
        self.data = data
        self.coefs = coefs
        self._reach = loss.reach
        resid = data.response - data.predictor(coefs)
        self._resid = resid.clip(-far, far)
        self.loss, self.primal = (
            counted(loss.row_values(part, 0.0, 0.0), data.freq).sum(axis=1)
            for part in (resid, self._resid)
        )
        self._rows = np.empty(resid.shape)
        for row, own, solution in zip(self._rows, resid, solutions, strict=True):
            given = solution.row_scores
            row[:] = loss.score(own, 0.0, solution.scale) if given is None else given
        self.score = counted(self._rows, data.freq) @ data.matrix

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = self.data
        slopes, removed = data.free_slopes((self.score - forces)[:, : data.n_free])
        rows = self._rows - (data.matrix.take(ALL, slice(data.n_free)) @ slopes.T).T
        score = self.score - removed
        self._linear = np.einsum("ij,ij->i", counted(rows, data.freq), self._resid)
        self._linear += np.einsum("ij,ij->i", score, self.coefs)
        return score, 1 / np.maximum(self._reach(rows).max(axis=1), 1.0)

    def value(self, factors: np.ndarray) -> np.ndarray:
        return factors * self._linear
