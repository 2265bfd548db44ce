"""The rows of a finished fit, in the user's units: their residuals, weights and likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from berhureg.counts import are_counts
from berhureg.families.estimation import Estimation
from berhureg.families.glm import Discrete
from berhureg.families.protocol import Family
from berhureg.families.response import on_rows
from berhureg.families.weighting import Weighting
from berhureg.matrices import Index
from berhureg.matrices.arrays import counted, median, median_spread
from berhureg.solvers.null_fit import fit_null


@dataclass(frozen=True, eq=False)
class Observed:
    """Each row's `response`, linear `predictor`, weight and count, and the fit's noise."""

    family: Family
    response: np.ndarray
    predictor: np.ndarray
    weights: np.ndarray | None
    counts: np.ndarray
    scale: float
    scale_se: float
    sigma: float

    @cached_property
    def _weighted(self) -> tuple[Family, np.ndarray, np.ndarray]:
        """The family, response and predictor of the problem that has the fit as its offset."""
        family = replace(self.family, measured=self.scale if self.family.has_scale else None)
        family, response = on_rows(family, self.response, self.weights, self.predictor)
        return family, response, np.zeros(len(response))

    @property
    def residuals(self) -> np.ndarray:
        """Pearson's residuals, times the root of any weight."""
        family, response, predictor = self._weighted
        return family.residuals(response, predictor)

    @property
    def pearson_unit(self) -> float:
        """Pearson's residuals, as statsmodels has them, over the standardized ones."""
        return 1.0 if self.family.is_location else self.sigma

    @property
    def hat_weights(self) -> np.ndarray:
        """The rows' weights in the hat matrix."""
        return counted(self.family.working_weights(self.predictor), self.weights)

    @property
    def robust_weights(self) -> np.ndarray:
        """``min(1, M·s/|r|)`` under Huber's loss. At ``s = 0``, 1 only in the rows on the fit."""
        edge = self.family.loss.linear_beyond(self.scale)
        if math.isinf(edge) or not self.family.is_additive or not (edge or self.sigma > 0):
            return np.ones(len(self.response))
        sizes = np.abs(self.residuals)
        return edge / np.maximum(sizes, edge) if edge else 1.0 * (sizes <= 1e-8 * self.sigma)

    @property
    def log_likelihood(self) -> float:
        """The family's log-likelihood, with the Jacobian of any precision weights."""
        family, response, predictor = self._weighted
        if not family.is_additive:
            return family.log_likelihood(response, predictor, self.counts)
        jacobian = 0.0 if self.weights is None else float(self.counts @ np.log(self.weights) / 2)
        return jacobian + family.log_likelihood(response * (self.counts > 0), 0.0, self.counts)

    def pseudo_r_squared(self, null: Callable[[], Estimation]) -> float | None:
        """Return McFadden's ``1 - llf/llnull`` for classes or counts, given the `null` model."""
        if not isinstance(self.family, Discrete) or not are_counts(self.response):
            return None
        problem = null()
        predictor = problem.fitted(fit_null(problem).solution)
        counts = self.counts[self.counts > 0]
        constant = problem.family.log_likelihood(problem.response, predictor, counts)
        return 1 - self.log_likelihood / constant

    def figures(self, df_resid: float) -> dict[str, float]:
        """Return what a summary shows of the noise, or in its place."""
        family, response, predictor = self._weighted
        if family.is_additive:
            name = family.display.scale
            return {"Sigma": self.sigma, name: self.scale, "Scale std err": self.scale_se}
        return family.figures(response, predictor, self.counts, df_resid)

    def trials(self, reading: Weighting | None) -> np.ndarray:
        """Return how many observations each row stands for."""
        return counted(self.counts, self.weights if reading is Weighting.COUNTS else None)

    def normal_scores(
        self, reading: Weighting | None, df_resid: float
    ) -> Callable[[Index, np.ndarray | float], np.ndarray] | None:
        """Return a function that gives residuals near to normal, unless Pearson's already are.

        It takes some rows and, for each, a share of the step that a discrete response has. Those
        get the quantile residuals of Dunn and Smyth (1996), and others their deviance residuals.
        """
        family = self.family
        if family.is_location:
            return None
        response = self.response
        predictor = self.predictor
        if reading is Weighting.EXPOSURE and self.weights is not None:
            response = (response * self.weights).round()
            predictor = predictor + np.log(self.weights)
        if isinstance(family, Discrete) and are_counts(response):
            tails = np.array(family.tails(response, predictor, self.trials(reading)))
            return lambda rows, shares: _normal_quantiles(tails[:, rows], shares)
        weighted, _, zero = self._weighted
        halves = np.maximum(weighted.loss.row_values(self.response, zero, 1.0), 0.0)
        scores = np.sign(self.residuals) * np.sqrt(halves)
        spread = math.sqrt(self.counts @ halves / max(df_resid, 1.0))
        if family.dispersion is None:
            # One gross response lifts the whole fit, and would hide behind the mean square.
            scores -= median(scores, self.counts)
            used = self.counts.sum() - df_resid
            spread = median_spread(scores, self.counts, skip=round(used))
        scores /= spread or 1.0
        return lambda rows, shares: scores[rows]


def _normal_quantiles(tails: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """Turn the probabilities of a smaller, an equal and a larger response into normal scores."""
    below, equal, above = tails
    lower = below + shares * equal
    upper = above + (1 - shares) * equal
    return np.sign(upper - lower) * special.ndtri(np.minimum(lower, upper).clip(1e-300))
