"""The statistics of Huber's loss with a concomitant scale ``s``.

See Huber (1981), Robust Statistics, chapter 7.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from berhureg.families.additive import Additive
from berhureg.families.display import Display
from berhureg.matrices.arrays import median_spread, n_observations, total
from berhureg.objective.losses import Huber
from berhureg.objective.losses.protocol import Expansion, Frequencies, Predictor
from berhureg.objective.problem import Problem

_COLLAPSE_RATIO = 0.4
"""A standard deviation from ``s`` below this share of the MAD shows that ``s`` is collapsing."""

_CROWDED = 0.19
"""With more coefficients per row than this, the standard deviation can be off by 50%."""


@functools.lru_cache
def gaussian_scale(M: float) -> float:
    """Return ``c(M)``: the scale's limit under standard Gaussian noise, 0 when ``M ≤ 1``."""
    if M <= 1 + 1e-6:
        return 0.0

    def excess(scale: float) -> float:
        edge = M * scale
        tail = math.erfc(edge / math.sqrt(2))
        inner = 1 - tail - edge * math.sqrt(2 / math.pi) * math.exp(-edge * edge / 2)
        return inner / scale**2 + M**2 * tail - 1

    return float(brentq(excess, (M - 1) / M * 0.1, 2.0, xtol=1e-14))


@dataclass(frozen=True)
class HuberFamily(Additive[Huber]):
    """Noise that is Gaussian in the middle, and may have any tails."""

    @property
    def display(self) -> Display:
        """The labels that summaries and plots use."""
        return replace(
            super().display,
            title="Huber",
            label=f"Huber, M={self.loss.M:g}",
            error="Huber loss",
            explained="Robust R-squared",
            scale="Huber scale",
        )

    def spread(
        self, resid: np.ndarray, freq: np.ndarray | None, zero: float = 0.0, df: float = 0.0
    ) -> float:
        """Estimate the noise's standard deviation from a fit with `df` degrees of freedom.

        This is ``s/c(M)·n/(n - df)``. Where ``s`` has collapsed, or is about to, it is the
        MAD of the residuals that were not fitted exactly (to within `zero`).
        """
        nobs = n_observations(resid, freq)
        scale = self.loss.scale(resid, 0.0, freq)
        usable = scale > zero and gaussian_scale(self.loss.M) > 0 and df < nobs
        estimate = scale / gaussian_scale(self.loss.M) * nobs / (nobs - df) if usable else 0.0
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
        """Return ``c(M)`` times the standard deviation."""
        return gaussian_scale(self.loss.M) * spread

    def typical_curvature(self, problem: Problem, predictor: np.ndarray, spread: float) -> float:
        """Return one over the standard deviation, as the loss has the response's units."""
        return 1 / (spread or 1.0)

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Use the clipped residuals divided by the proportion of inliers as working residuals."""
        resid = problem.response - predictor
        # The standard deviation, unlike the scale, does not collapse as the fit nears saturation.
        spread = self.working_spread(problem, resid, df)
        ratio = max(gaussian_scale(self.loss.M), 0.3)
        clipped = self.loss.clipped(resid, ratio * spread)
        inliers = max(total(clipped == resid, problem.freq) / problem.nobs, 0.6)
        steepness = 2 / (ratio * (spread or problem.unit))
        curvature = steepness * inliers
        return Expansion(steepness * clipped, np.full(len(resid), curvature), curvature * spread**2)

    def reported_scale(self, scale: Any, variance: Any) -> Any:
        """Return the concomitant scale."""
        return scale

    def scale_error(self, resid: np.ndarray, freq: Frequencies, scale: float, df: float) -> float:
        """Return the standard error of ``s``, by Lambert-Lacroix and Zwald's Theorem 2."""
        nobs = n_observations(resid, freq)
        squares = (resid / scale) ** 2
        # Their Z is 1 - min(r²/s², M²), and their D_s is the inliers' mean of r²/s³.
        variance = total((1 - np.minimum(squares, self.loss.M**2)) ** 2, freq) / nobs
        curvature = total(np.where(squares <= self.loss.M**2, squares, 0.0), freq) / nobs / scale
        return math.sqrt(variance / nobs) / (2 * curvature) if curvature > 0 else math.nan

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return that of the density proportional to ``exp(-H(r/σ)/2)/σ``, at its best ``σ``."""
        sizes = np.abs(response - predictor)
        nobs = freq.sum()
        M = self.loss.M
        if not sizes.any():
            return math.inf

        def slope(log_scale: float) -> float:
            z = sizes / math.exp(log_scale)
            return float(freq @ (z * np.minimum(z, M)) - nobs)

        largest = math.log(freq @ sizes**2 / nobs) / 2
        scale = math.exp(brentq(slope, largest - 60, largest + 1, xtol=1e-13))
        area = math.sqrt(2 * math.pi) * math.erf(M / math.sqrt(2)) + 2 * math.exp(-M * M / 2) / M
        halves = self.loss.row_values(sizes / scale, 0.0, 1.0) / 2
        return float(-nobs * math.log(scale * area) - freq @ halves)

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Say when the scale has collapsed, or rests on too few rows."""
        remarks = []
        if _CROWDED * problem.nobs < df < problem.nobs:
            remarks.append(
                f"With only {problem.nobs / df:.1f} rows per coefficient, Huber's sigma cannot be "
                "trusted, nor can the intervals and outlier flags based on it. Compare with ols()."
            )
        if scale == 0:
            remarks.append(
                "Huber's scale is 0, as happens with many tied responses, few rows per "
                "column, or M <= 1. The fit is by least absolute deviations, and has no standard "
                "errors."
            )
        return remarks
