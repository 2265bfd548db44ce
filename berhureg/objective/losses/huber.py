"""Huber's loss with a concomitant scale.

With ``H(z) = z²`` up to ``|z| = M`` and ``2M|z| - M²`` beyond, the loss is the least over ``s ≥ 0``
of ``n·s + Σ s·H(r/s)``. It is jointly convex in ``β`` and ``s``, and is ``2M·Σ|r|`` at ``s = 0``.
Its dual is the greatest ``u'y`` with ``|u| ≤ 2M`` in each row and ``u'u ≤ 4n``.

References
----------
Huber (1981), Robust Statistics, chapter 7.
Owen (2007), A robust hybrid of lasso and ridge regression, Contemporary Mathematics 443.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from berhureg.matrices.arrays import counted, n_observations, take, total, winsorized
from berhureg.matrices.data import Data
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.losses.huber_duals import HuberDuals
from berhureg.objective.losses.protocol import ConicForm, Frequencies, Loss, Predictor
from berhureg.objective.solution import Solution

_SORTED_ROWS = 2000
"""Up to this many rows, one sort finds the scale. With more it is quicker to use Newton's method,
starting from the scale of a subsample."""
_SCALE_ITERATIONS = 8
"""Newton's method gets this many steps before the sort, which always ends, takes over."""
_CONIC_ZERO = 1e-7
"""An interior-point method brings a scale of 0 this low, in units of the noise."""


class Scale(NamedTuple):
    """Huber's scale, the rows within ``±M·s``, and their sum of squares."""

    value: float
    inside: np.ndarray
    squares: float


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss with the threshold `M`, in units of its scale."""

    M: float
    name = "huber"
    degree = 1
    is_homogeneous = True

    def linear_beyond(self, scale: float) -> float:
        """Return ``M·s``."""
        return self.M * scale

    def clipped(self, resid: np.ndarray, scale: Any) -> np.ndarray:
        """Winsorize at ``±M·s``. The score is this times ``2/s``. `scale` may be a column."""
        return winsorized(resid, self.M * scale)

    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``s·H(r/s)``, which leaves out the ``s`` that each row adds."""
        resid = response - predictor
        if scale == 0:
            return 2 * self.M * np.abs(resid)
        clipped = self.clipped(resid, scale)
        return clipped * (2 * resid - clipped) / scale

    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``2·clip(r/s, ±M)``."""
        return 2 / scale * self.clipped(response - predictor, scale)

    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``2/s`` for the inliers, at a fixed scale."""
        return 2 / scale * (np.abs(response - predictor) <= self.M * scale)

    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``-u·y`` where ``|u| ≤ 2M``. Minimising over the scale adds ``u'u ≤ 4n``."""
        return np.where(np.abs(score) <= 2 * self.M, -score * response, np.inf)

    def value(self, response: np.ndarray, predictor: Predictor, freq: Frequencies) -> float:
        """Return the loss at its best scale."""
        resid = response - predictor
        scale = self.scale(resid, 0.0, freq)
        return n_observations(resid, freq) * scale + total(self.row_values(resid, 0.0, scale), freq)

    def scale(self, response: np.ndarray, predictor: Predictor, freq: Frequencies) -> float:
        """Return the ``s`` that minimises the loss."""
        resid = response - predictor
        nobs = n_observations(resid, freq)
        if len(resid) <= _SORTED_ROWS:
            return math.sqrt(self._squared_scale(resid * resid, freq, nobs))
        some = slice(None, None, 2 * len(resid) // _SORTED_ROWS)
        guess = self.scale(resid[some], 0.0, take(freq, some))
        return self.fit_scale(resid, freq, nobs, 0.0, guess, 0.0).value

    def fit_scale(
        self,
        resid: np.ndarray,
        freq: np.ndarray | None,
        room: float,
        extra: float,
        guess: float,
        floor: float,
    ) -> Scale:
        """Solve ``extra/s² + Σ min(r²/s², M²) = room`` for ``s ≥ floor``, starting from `guess`.

        This is Newton's method in ``1/s²``, which from a good guess beats the closed form's sort.
        """
        squares = resid * resid
        bound = self.M**2
        weighted = counted(squares, freq)
        scale = max(guess, floor)
        previous = -1.0
        inner = 0.0
        for iteration in range(_SCALE_ITERATIONS + 1):
            inside = squares <= bound * scale * scale
            n_inside = int(np.count_nonzero(inside))
            if n_inside == previous:
                break
            inner = extra + float(weighted.dot(inside))
            outside = len(inside) - n_inside if freq is None else float(freq.dot(~inside))
            left = room - bound * outside
            if left > 0 and iteration < _SCALE_ITERATIONS - 1:
                better = max(math.sqrt(inner / left), floor)
                previous = n_inside
            else:
                better = max(math.sqrt(self._squared_scale(squares, freq, room, extra)), floor)
                inside = squares <= bound * better * better
                return Scale(better, inside, extra + float(weighted.dot(inside)))
            if better == scale:
                break
            scale = better
        return Scale(scale, inside, inner)

    def _squared_scale(
        self, squares: np.ndarray, freq: np.ndarray | None, room: float, extra: float = 0.0
    ) -> float:
        """Solve ``extra/s² + Σ min(r²/s², M²) = room`` for ``s²`` by one sort; 0 if none does."""
        if freq is None:
            inside = np.sort(squares)
            outside = np.arange(len(squares), -1, -1)
        else:
            order = np.argsort(squares)
            inside = (squares * freq)[order]
            outside = np.append(np.cumsum(freq[order][::-1])[::-1], 0.0)
        # Every split into inliers and outliers bounds s² from above, and the true one is tight.
        left = room - self.M**2 * outside
        sums = extra + np.append(0.0, np.cumsum(inside))
        usable = left > 0 if self.M > 1 else left >= 0
        return float(np.min(sums[usable] / np.maximum(left[usable], 1e-300), initial=np.inf))

    def dual_points(
        self, data: Data, coefs: np.ndarray, solutions: Sequence[Solution], unit: float
    ) -> DualPoints:
        """Get the sums for a whole batch from one pass over the rows."""
        largest = max(solution.scale for solution in solutions)
        return HuberDuals(self.M, data, coefs, solutions, self.far(unit, largest))

    def conic(
        self, cp: Any, response: np.ndarray, matrix: np.ndarray, coefs: Any, shares: np.ndarray
    ) -> ConicForm:
        """Split each residual into a part that is squared and one that is not, as Owen does."""
        scale = cp.Variable(nonneg=True)
        inner = cp.Variable(len(response))
        outer = cp.Variable(len(response))
        split = response - matrix @ coefs == inner + outer
        quadratic = cp.quad_over_lin(cp.multiply(np.sqrt(shares), inner), scale)

        def read() -> tuple[float, np.ndarray | None]:
            if scale.value > _CONIC_ZERO:
                return float(scale.value), None
            return 0.0, split.dual_value / shares

        return ConicForm(scale + quadratic + 2 * self.M * shares @ cp.abs(outer), [split], read)
