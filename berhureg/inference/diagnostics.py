"""Row-by-row diagnostics of a fit."""

from __future__ import annotations

import math

import numpy as np

from berhureg.criterion import arrays
from berhureg.design import Design
from berhureg.fit.value import Record


def leverage(design: Design, record: Record) -> np.ndarray:
    """Return the hat matrix's diagonal for least squares on the columns in the model."""
    covariance, freq = record.covariance, design.freq_weights
    block = design.exog[:, covariance.columns]
    block -= block[:, :1] * covariance.centre
    block *= covariance.units
    if design.weights is not None:
        block *= np.sqrt(design.weights)[:, None]
    if block.shape[1] > block.shape[0]:
        block = arrays.triangular_factor(block.T).T
    root, _ = arrays.split_spectrum(arrays.gram(block, freq))
    rotated = block @ root
    return np.minimum(np.einsum("ij,ij->i", rotated, rotated), 1.0)


def huber_weights(resid: np.ndarray, M: float, scale: float, sigma: float) -> np.ndarray:
    """Return ``min(1, M·s/|r|)``. At a scale of 0, only the rows fitted exactly have weight."""
    sizes = np.abs(resid)
    if scale == 0:
        return 1.0 * (sizes <= 1e-8 * sigma if sigma > 0 else np.ones(len(resid)))
    return M * scale / np.maximum(sizes, M * scale)


def held_out_quantile(
    resid: np.ndarray,
    hat: np.ndarray,
    freq: np.ndarray | None,
    edge: float,
    df: float,
    alpha: float,
) -> tuple[float, bool]:
    """Return the size that a new row's residual exceeds with probability `alpha`.

    Each residual is first moved to about where it would be had its row been left out. The flag
    tells whether there are enough rows for this level; if not, the largest size is returned.
    """
    counts = arrays.counted(np.ones(len(resid)), freq)
    share = counts @ (np.abs(resid) <= edge) / counts.sum()
    used = counts @ hat
    hat = np.minimum(hat * (df / used if used > 0 else 0.0), 0.9 * share)
    sizes = np.abs(resid) + np.minimum(np.abs(resid), edge) * hat / (share - hat)
    order = np.argsort(sizes)
    rank = math.ceil((1 - alpha) * (counts.sum() + 1) - 1e-9)
    position = int(np.searchsorted(np.cumsum(counts[order]), rank))
    return float(sizes[order[min(position, len(order) - 1)]]), position < len(order)
