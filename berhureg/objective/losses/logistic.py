"""The logistic loss, ``log(1 + exp(η)) - y·η``, for a response of 0 or 1 or an observed proportion.

A proportion's loss is the mean of its trials' losses, and so is not 0 at ``μ = y``. The conjugate
is minus the entropy of the probability ``y - u``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.objective.losses.canonical import Canonical
from berhureg.objective.losses.deviance import DOMAIN_ROUNDING, LARGEST_PREDICTOR


@dataclass(frozen=True, kw_only=True)
class Logistic(Canonical):
    """Minus the log-likelihood of Bernoulli's distribution, with the log-odds as the predictor."""

    name = "logit"
    is_self_concordant = True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the probability of the event."""
        return 1 / (1 + np.exp(np.minimum(-eta, LARGEST_PREDICTOR)))

    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``y - μ`` from the less likely class's probability, which does not cancel."""
        odds = _smaller_odds(eta)
        odds /= 1 + odds
        return response - ~np.signbit(eta) + np.copysign(odds, eta, out=odds)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Return ``μ(1 - μ)``."""
        odds = _smaller_odds(eta)
        return odds / (1 + odds) ** 2

    def derivatives(self, response: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take one exponential for all three, and the plain logarithm, which is far quicker."""
        odds = _smaller_odds(eta)
        whole = 1 + odds
        smaller = np.divide(odds, whole, out=odds)
        curvatures = smaller / whole
        values = np.log(whole, out=whole)
        misses = response - ~np.signbit(eta)
        values -= misses * eta
        misses += np.copysign(smaller, eta, out=smaller)
        return values, misses, curvatures

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return minus the log of the observed class's probability."""
        return np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - response) * eta

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return minus the entropy, from the probability of the class that the row has less of."""
        miss = np.where(response > 0.5, 1 - response + score, response - score)
        inside = miss.clip(1e-300, 1 - 1e-16)
        values = inside * np.log(inside) + (1 - inside) * np.log1p(-inside)
        return np.where(np.abs(miss - inside) <= DOMAIN_ROUNDING, values, np.inf)

    def cumulant(self, cp: Any, eta: Any) -> Any:
        """Write ``log(1 + exp(η))``."""
        return cp.logistic(eta)

    def asymptotes(self, response: np.ndarray) -> np.ndarray:
        """Return 1 where all trials succeed, and -1 where all fail."""
        return 1.0 * (response == 1) - (response == 0)


def _smaller_odds(eta: np.ndarray) -> np.ndarray:
    """Return the odds of the less likely class."""
    odds = np.asarray(np.copysign(eta, -1.0))
    np.maximum(odds, -LARGEST_PREDICTOR, out=odds)
    return np.exp(odds, out=odds)
