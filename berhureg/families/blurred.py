"""The effect, in each family, of the uncertainty that imputation leaves in the linear predictor.

In an additive family it only adds noise. Under a link it also shifts the mean: a log-linear mean
rises, and a probability is drawn toward one half. A quantile in either tail moves outward.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from berhureg.families.additive import Gaussian
from berhureg.families.glm import GLM
from berhureg.families.protocol import Family
from berhureg.matrices.arrays import total

_NODES, _MASSES = hermegauss(21)


def averaged(
    function: Callable[[np.ndarray], np.ndarray], eta: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Average a function of `eta` plus a normal error, by Gauss-Hermite quadrature."""
    values = np.array(function(eta), dtype=float)
    if (rows := np.flatnonzero(variances > 0)).size:
        nodes = eta[rows, None] + np.sqrt(variances[rows, None]) * _NODES
        values[rows] = function(nodes.ravel()).reshape(nodes.shape) @ _MASSES / _MASSES.sum()
    return values


def calibrated(family: Family, eta: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the link of the mean response when `eta` has a normal error with these `variances`."""
    rows = np.flatnonzero(variances > 0)
    if not isinstance(family, GLM) or not rows.size:
        return eta
    with np.errstate(divide="ignore"):
        moved = family.link(averaged(family.mean, eta[rows], variances[rows]))
    eta = eta.copy()
    eta[rows] = np.where(np.isfinite(moved), moved, eta[rows])
    return eta


def covariance_if_imputed(family: Family) -> str:
    """Name the default covariance. A GLM's variance function does not hold in imputed rows."""
    return "oracle" if family.is_additive else "HC3"


def likelihood_weights(
    family: Family, given: np.ndarray | None, lowered: np.ndarray | None
) -> np.ndarray | None:
    """Choose between the user's weights and imputation's, which are precisions only if additive."""
    return lowered if family.is_additive else given


class Working(NamedTuple):
    """A fit's rows on the scale of its linear predictor `eta`, which includes any offset.

    The `resid` have one variance, which `noise` estimates. The `shares` are the working weights
    over their mean.
    """

    family: Family
    eta: np.ndarray
    resid: np.ndarray
    shares: np.ndarray
    noise: Family

    @classmethod
    def of(
        cls, family: Family, response: np.ndarray, eta: np.ndarray, counts: np.ndarray
    ) -> Working:
        """Take the working residuals, times the root of their `shares`."""
        if family.is_location:
            return cls(family, eta, response - eta, np.ones(len(eta)), family)
        weights = family.working_weights(eta)
        mean = total(weights, counts) / counts.sum()
        resid = family.residuals(response, eta) / np.sqrt(mean)
        return cls(family, eta, resid, weights / mean, Gaussian())

    def biases(self, variances: np.ndarray, noise: float) -> np.ndarray:
        """Return each row's bias from an error with these `variances`. `noise` is a variance."""
        family = self.family
        if family.is_additive or not family.is_location:
            return calibrated(family, self.eta, variances) - self.eta
        # A skewed error shifts even the median, about as far as a normal one shifts a quartile.
        reach = max(abs(special.ndtri(getattr(family.loss, "q", 0.5))), 0.7)
        return np.asarray(reach * (np.sqrt(noise + variances) - np.sqrt(noise)))
