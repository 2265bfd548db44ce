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
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from berhureg.matrices.arrays import counted, median_spread, n_observations, take, total
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.losses.huber_duals import HuberDuals
from berhureg.objective.losses.protocol import ConicForm, Frequencies, Loss, Predictor, Working

if TYPE_CHECKING:
    from berhureg.objective.problem import Problem, Solution

_COLLAPSE_RATIO = 0.4
"""A deviation from ``s`` below this share of the median's shows that ``s`` is collapsing."""
_SORTED_ROWS = 2000
"""Up to here one sort finds the scale. Beyond, Newton's method from a subsample's is quicker."""
_SCALE_ITERATIONS = 8
"""Newton's method gets this many steps before the sort, which always ends, takes over."""
_CONIC_ZERO = 1e-7
"""An interior-point method brings a scale of 0 this low, in units of the noise."""
_CROWDED = 0.19
"""With more coefficients per row than this, the deviation can be off by a half."""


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
    title = "Huber"
    degree = 1
    is_homogeneous = True
    scale_name = "Huber scale"
    explained_name = "Robust R-squared"

    @property
    def label(self) -> str:
        """Its name for a summary."""
        return f"Huber, M={self.M:g}"

    def linear_beyond(self, scale: float) -> float:
        """Return ``M·s``."""
        return self.M * scale

    def clipped(self, resid: np.ndarray, scale: Any) -> np.ndarray:
        """Winsorize at ``±M·s``. The score is this times ``2/s``. `scale` may be a column."""
        edge = self.M * scale
        clipped = np.minimum(resid, edge)
        return np.maximum(clipped, -edge, out=clipped)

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

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Return the median size of the response, twice."""
        unit = median_spread(response, freq) or 1.0
        return unit, unit

    def dual_points(
        self, problem: Problem, coefs: np.ndarray, solutions: Sequence[Solution]
    ) -> DualPoints:
        """Get the sums for a whole batch from one pass over the rows."""
        return HuberDuals(self, problem, coefs, solutions)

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

    @cached_property
    def gaussian_scale(self) -> float:
        """``c(M)``: the scale's limit under standard Gaussian noise, 0 when ``M ≤ 1``."""
        if self.M <= 1 + 1e-6:
            return 0.0

        def excess(scale: float) -> float:
            edge = self.M * scale
            tail = math.erfc(edge / math.sqrt(2))
            inner = 1 - tail - edge * math.sqrt(2 / math.pi) * math.exp(-edge * edge / 2)
            return inner / scale**2 + self.M**2 * tail - 1

        return float(brentq(excess, (self.M - 1) / self.M * 0.1, 2.0, xtol=1e-14))

    def spread(
        self, resid: np.ndarray, freq: np.ndarray | None, zero: float = 0.0, df: float = 0.0
    ) -> float:
        """Estimate the noise's deviation from a fit with `df` degrees of freedom.

        This is ``s/c(M)·n/(n - df)``. Where ``s`` has collapsed, or is about to, it is the
        normalized median of the residuals that were not fitted exactly (to within `zero`).
        """
        nobs = n_observations(resid, freq)
        scale = self.scale(resid, 0.0, freq)
        usable = scale > zero and self.gaussian_scale > 0 and df < nobs
        estimate = scale / self.gaussian_scale * nobs / (nobs - df) if usable else 0.0
        # A count shows that the median is low enough, more cheaply than the median itself.
        if (
            usable
            and 2 * total(np.abs(resid) > estimate, freq)
            < total(np.abs(resid) > zero, freq) - df - 1
        ):
            return estimate
        fallback = median_spread(resid, freq, zero, skip=round(df))
        return estimate if estimate > _COLLAPSE_RATIO * fallback else fallback

    def typical_scale(self, spread: float) -> float:
        """Return ``c(M)`` times the deviation."""
        return self.gaussian_scale * spread

    def typical_curvature(self, problem: Problem, predictor: np.ndarray, spread: float) -> float:
        """Return the deviation's reciprocal, as the loss has the response's units."""
        return 1 / (spread or 1.0)

    def working(self, problem: Problem, predictor: np.ndarray, df: float) -> Working:
        """Add to a fit its clipped residuals, over the share of inliers."""
        resid = problem.response - predictor
        # The deviation, unlike the scale, does not collapse as the fit uses up the rows.
        spread = problem.spread(resid, min(df, problem.nobs / 2))
        ratio = max(self.gaussian_scale, 0.3)
        clipped = self.clipped(resid, ratio * spread)
        inliers = max(total(clipped == resid, problem.freq) / problem.nobs, 0.6)
        curvature = inliers / (ratio * (spread or problem.unit))
        return Working(predictor + clipped / inliers, spread, curvature)

    def reported_scale(self, scale: Any, variance: Any) -> Any:
        """Return the concomitant scale."""
        return scale

    def scale_error(self, resid: np.ndarray, freq: Frequencies, scale: float, df: float) -> float:
        """Return the standard error of ``s``, by Lambert-Lacroix and Zwald's Theorem 2."""
        nobs = n_observations(resid, freq)
        squares = (resid / scale) ** 2
        # Their Z is 1 - min(r²/s², M²), and their D_s is the inliers' mean of r²/s³.
        variance = total((1 - np.minimum(squares, self.M**2)) ** 2, freq) / nobs
        curvature = total(np.where(squares <= self.M**2, squares, 0.0), freq) / nobs / scale
        return math.sqrt(variance / nobs) / (2 * curvature) if curvature > 0 else math.nan

    def robust_weights(self, resid: np.ndarray, scale: float, spread: float) -> np.ndarray:
        """Return ``min(1, M·s/|r|)``. At a scale of 0, only the rows fitted exactly have weight."""
        edge = self.M * scale
        if edge:
            return edge / np.maximum(np.abs(resid), edge)
        return 1.0 * (np.abs(resid) <= 1e-8 * spread) if spread > 0 else np.ones(len(resid))

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return that of the density proportional to ``exp(-H(r/σ)/2)/σ``, at its best ``σ``."""
        sizes = np.abs(response - predictor)
        nobs = freq.sum()
        M = self.M
        if not sizes.any():
            return math.inf

        def slope(log_scale: float) -> float:
            z = sizes / math.exp(log_scale)
            return float(freq @ (z * np.minimum(z, M)) - nobs)

        largest = math.log(freq @ sizes**2 / nobs) / 2
        scale = math.exp(brentq(slope, largest - 60, largest + 1, xtol=1e-13))
        area = math.sqrt(2 * math.pi) * math.erf(M / math.sqrt(2)) + 2 * math.exp(-M * M / 2) / M
        halves = self.row_values(sizes / scale, 0.0, 1.0) / 2
        return float(-nobs * math.log(scale * area) - freq @ halves)

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Say when the scale has collapsed, or rests on too few rows."""
        remarks = []
        if _CROWDED * problem.nobs < df < problem.nobs:
            remarks.append(
                f"With only {problem.nobs / df:.1f} rows per coefficient, Huber's sigma cannot be "
                "trusted, nor the intervals and outliers that rest on it. Compare with ols()."
            )
        if scale == 0:
            remarks.append(
                "Huber's scale is 0, as happens with many tied responses, many columns for the "
                "rows, or M <= 1. The fit is by least absolute deviations, and has no standard "
                "errors."
            )
        return remarks
