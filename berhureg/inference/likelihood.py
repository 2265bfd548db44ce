"""The log-likelihood of a fit, at its coefficients and the best scale for them."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from berhureg.fit.value import Fit


def log_likelihood(fit: Fit) -> float:
    """Evaluate it for noise with density ``exp(-H(r/σ)/2)/σ``, up to its constant.

    ``H`` is the square under least squares, which gives the normal law, and else Huber's function.
    """
    counts, nobs, weights = fit.counts, fit.nobs, fit.design.weights
    sizes = np.abs(fit.weighted_resid) * (counts > 0)
    if not sizes.any():
        return math.inf
    jacobian = 0.0 if weights is None else counts @ np.log(weights) / 2
    largest = math.sqrt(counts @ sizes**2 / nobs)
    if fit.model.options.loss == "ls":
        return float(jacobian - nobs / 2 * (math.log(2 * math.pi * largest**2) + 1))

    M = fit.model.options.M

    def slope(log_scale: float) -> float:
        z = sizes / math.exp(log_scale)
        return float(counts @ (z * np.minimum(z, M))) - nobs

    scale = math.exp(brentq(slope, math.log(largest) - 60, math.log(largest) + 1, xtol=1e-13))
    z = sizes / scale
    clipped = np.minimum(z, M)
    area = math.sqrt(2 * math.pi) * math.erf(M / math.sqrt(2)) + 2 * math.exp(-M * M / 2) / M
    return float(jacobian - nobs * math.log(scale * area) - counts @ (clipped * (z - clipped / 2)))
