"""The rows of a finished fit, in the user's units: their residuals, weights and likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from berhureg.counts import are_counts
from berhureg.errors import InputError
from berhureg.families.glm import GLM, Discrete
from berhureg.families.protocol import Family
from berhureg.families.response import on_rows, row_deviances
from berhureg.families.weighting import Weighting
from berhureg.matrices import Index
from berhureg.matrices.arrays import counted, median, median_spread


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

    @property
    def deviances(self) -> np.ndarray:
        """Each row's deviance."""
        return row_deviances(*self._weighted)

    @property
    def anscombe_residuals(self) -> np.ndarray:
        """Anscombe's residuals, at a dispersion of 1."""
        family = self.family
        if not isinstance(family, GLM):
            return self.residuals
        eta = self.predictor
        change = family.stabilized(self.response) - family.stabilized(family.mean(eta))
        variances = family.slope(eta) ** 2 / family.working_weights(eta)
        roots = None if self.weights is None else np.sqrt(self.weights)
        return counted(change / variances ** (1 / 6), roots)

    @property
    def has_probabilities(self) -> bool:
        """Whether the likelihood is a probability, as McFadden's R² needs."""
        is_discrete = isinstance(self.family, Discrete)
        return is_discrete and (self.family.is_binary or are_counts(self.response))

    def classified(self, threshold: float) -> np.ndarray:
        """Count the rows or trials by their class, in rows, and their predicted class."""
        if not self.family.is_binary:
            raise InputError("pred_table() is for two classes, as under logit().")
        weights = counted(self.counts, self.weights)
        predicted = self.family.mean(self.predictor) > threshold
        return np.array([1 - self.response, self.response]) * weights @ np.c_[~predicted, predicted]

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

    def residual_name(self, reading: Weighting | None) -> str:
        """Name the residuals that `normal_scores` gives."""
        is_whole = reading is Weighting.EXPOSURE or are_counts(self.response)
        lacks_steps = isinstance(self.family, Discrete) and not is_whole
        return "deviance residual" if lacks_steps else self.family.display.residual_axis

    def normal_scores(
        self, reading: Weighting | None, df_resid: float
    ) -> Callable[[Index, np.ndarray | float], np.ndarray] | None:
        """Return a function that gives residuals near to normal, unless Pearson's already are.

        It takes some rows and, for each, a position from 0 to 1 within the jump of the distribution
        function. Discrete responses get the quantile residuals of Dunn and Smyth (1996), and others
        get deviance residuals.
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
        halves = self.deviances / 2
        scores = np.sign(self.residuals) * np.sqrt(halves)
        spread = math.sqrt(self.counts @ halves / max(df_resid, 1.0))
        if family.dispersion is None:
            # One gross outlier shifts the whole fit and inflates the mean square, masking itself.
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
