"""Row-by-row diagnostics of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from berhureg.criterion import arrays
from berhureg.fit.value import Fit


def leverage(fit: Fit) -> np.ndarray:
    """Return the hat matrix's diagonal for least squares on the columns in the model."""
    design, covariance, freq = fit.design, fit.covariance, fit.counts
    block = design.exog[:, covariance.columns]
    block -= block[:, :1] * covariance.centre
    block *= covariance.units
    if design.weights is not None:
        block *= np.sqrt(design.weights)[:, None]
    if block.shape[1] > block.shape[0]:
        block = arrays.triangular_factor(block.T).T
    root, _ = arrays.split_spectrum(arrays.gram(block, freq))
    rotated = block @ root
    return np.minimum(np.einsum("ij,ij->i", rotated, rotated), np.where(freq > 0, 1.0, np.inf))


def standardized_residuals(fit: Fit) -> np.ndarray:
    """Return the weighted residuals over sigma."""
    # The residuals of an exact fit are rounding error, and none of them stands out.
    exact = not fit.sigma > 1e-13 * np.median(np.abs(fit.fitted))
    return 0.0 * fit.resid if exact else fit.weighted_resid / fit.sigma


def cooks_distance(fit: Fit) -> np.ndarray:
    """Return ``z²·h/(k·(1 - h)²)`` for standardized residuals ``z`` and ``k`` coefficients.

    For a row that was set aside, it is the distance by which putting it back would move the fit.
    """
    hat = leverage(fit)
    room = np.where(fit.counts > 0, 1 - hat, 1 + hat)
    room[room < 1e-9] = np.nan
    return standardized_residuals(fit) ** 2 * hat / room**2 / (fit.df_used or np.nan)


def robust_weights(fit: Fit) -> np.ndarray:
    """Return ``min(1, M·s/|r|)``. At a scale of 0, only the rows fitted exactly have weight."""
    sizes, edge = np.abs(fit.weighted_resid), fit.model.options.M * fit.scale
    if fit.model.options.loss == "ls" or not (edge or fit.sigma > 0):
        return np.ones(len(sizes))
    return edge / np.maximum(sizes, edge) if edge else 1.0 * (sizes <= 1e-8 * fit.sigma)


def outliers(fit: Fit, threshold: float) -> pd.DataFrame:
    """List the rows beyond `threshold` times sigma, the most extreme first."""
    columns = {
        "observed": fit.design.endog,
        "fitted": fit.fitted,
        "resid": fit.resid,
        "std_resid": standardized_residuals(fit),
        "robust_weight": robust_weights(fit),
        "leverage": leverage(fit),
    }
    sizes = np.abs(columns["std_resid"])
    rows = np.flatnonzero(sizes > threshold)
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    labels = fit.design.row_labels[rows]
    return pd.DataFrame({name: values[rows] for name, values in columns.items()}, labels)
