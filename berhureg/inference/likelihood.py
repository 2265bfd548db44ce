"""The log-likelihood of a fit, at its coefficients and the best scale for them."""

from __future__ import annotations

import numpy as np

from berhureg.fit.value import Fit


def log_likelihood(fit: Fit) -> float:
    """Evaluate the loss's likelihood, with the Jacobian of any precision weights."""
    counts = fit.counts
    if not fit.loss.is_additive:
        loss, response, predictor = fit.weighted
        return loss.log_likelihood(response, predictor, counts)
    weights = fit.design.weights
    jacobian = 0.0 if weights is None else float(counts @ np.log(weights) / 2)
    resid = fit.weighted_resid * (counts > 0)
    return jacobian + fit.model.options.loss.log_likelihood(resid, 0.0, counts)
