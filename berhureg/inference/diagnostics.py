"""Row-by-row diagnostics of a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from berhureg.counts import are_counts
from berhureg.covariance.sandwich import WIDEST_COVARIANCE
from berhureg.errors import InputError
from berhureg.families.weighting import Weighting
from berhureg.fit.bundles import ties_of
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, arrays
from berhureg.preprocessing.scaling import scale_columns
from berhureg.resistance.outlyingness import robust_distances


def leverage(fit: Fit) -> np.ndarray:
    """Return the hat matrix's diagonal on the model's columns, under any working weights.

    A bundle counts as one column, as it does in the degrees of freedom.
    """
    design = fit.design
    covariance = fit.covariance
    freq = fit.counts
    weights = design.weights
    if not fit.loss.is_location:
        weights = arrays.counted(fit.loss.curvature(design.endog, fit.predictor, 1.0), weights)
    if design.matrix.is_sparse:
        return _sparse_leverage(fit, weights)
    block = design.matrix.block(ALL, covariance.columns)
    block = block - block[:, :1] * covariance.centre
    block *= covariance.units
    if fit.bundles:
        block = block @ ties_of(fit.params, fit.bundles, covariance.columns, covariance.units)
    if weights is not None:
        block *= np.sqrt(weights)[:, None]
    by_levels: np.ndarray | float = 0.0
    if design.absorbed is not None:
        block = design.absorbed.net(block)
        by_levels = design.absorbed.row_forms("This diagnostic")
    if block.shape[1] > block.shape[0]:
        block = arrays.triangle(block.T).T
    root, _ = arrays.split_spectrum(arrays.gram(block, freq))
    rotated = block @ root
    hat = np.einsum("ij,ij->i", rotated, rotated) + by_levels
    return np.minimum(hat, np.where(freq > 0, 1.0, np.inf))


def _sparse_leverage(fit: Fit, weights: np.ndarray | None) -> np.ndarray:
    columns = fit.covariance.columns
    if len(columns) > WIDEST_COVARIANCE:
        raise InputError(f"Leverages are out of reach with over {WIDEST_COVARIANCE:,} columns.")
    sample = replace(fit.given_sample, weights=weights, freq=fit.design.freq_weights)
    scaled = scale_columns(sample, columns, np.ones(len(columns), bool), False)
    ties = ties_of(fit.params, fit.bundles, columns, 1 / scaled.sizes)
    root = ties @ arrays.inverse_root(ties.T @ scaled.matrix.gram(fit.counts) @ ties)
    hat = scaled.matrix.row_forms(root)
    return np.minimum(hat, np.where(fit.counts > 0, 1.0, np.inf))


def standardized_residuals(fit: Fit) -> np.ndarray:
    """Return the weighted residuals over sigma."""
    # The residuals of an exact fit are rounding error, and none of them stands out.
    exact = not fit.sigma > 1e-13 * np.median(np.abs(fit.predictor))
    if exact and fit.rejected is not None:
        return np.where(fit.rejected, np.copysign(np.inf, fit.resid), 0.0)
    return 0.0 * fit.resid if exact else fit.weighted_resid / fit.sigma


def normal_residuals(fit: Fit, jittered: np.ndarray | None = None) -> np.ndarray:
    """Return residuals to set against the normal distribution, which Pearson's of counts are not.

    A discrete response takes the middle of its step. The rows `jittered`, which may repeat, each
    take a random point of it, and only they are returned. Counts are judged by the negative
    binomial distribution if they are overdispersed.
    """
    rows = ALL if jittered is None else jittered
    shares = 0.5 if jittered is None else np.random.default_rng(0).random(len(jittered))
    response = fit.design.endog
    predictor = fit.predictor
    if fit.weighting is Weighting.EXPOSURE and (exposure := fit.design.weights) is not None:
        response = (response * exposure).round()
        predictor = predictor + np.log(exposure)
    if not (fit.loss.is_location or are_counts(response)):
        return _scaled_deviances(fit)[rows]
    scores = fit.loss.normal_scores(response, predictor, _trials(fit), rows, shares)
    return standardized_residuals(fit)[rows] if scores is None else scores


def _scaled_deviances(fit: Fit) -> np.ndarray:
    """Return the deviance residuals over their root mean square, for a response of any size."""
    loss, response, predictor = fit.weighted
    halves = np.maximum(loss.row_values(response, predictor, 1.0), 0.0)
    mean = fit.counts @ halves / max(fit.df_resid, 1.0)
    return np.sign(fit.resid) * np.sqrt(halves / (mean or 1.0))


def _trials(fit: Fit) -> np.ndarray:
    """Return how many observations each row stands for."""
    weights = fit.design.weights if fit.weighting is Weighting.COUNTS else None
    return arrays.counted(fit.counts, weights)


def repeated_rows(fit: Fit, most: int) -> np.ndarray:
    """List every row, and then further copies of counted rows, thinned to at `most` this many."""
    trials = _trials(fit)
    reached = np.cumsum(np.maximum(trials - 1, 0.0))
    count = int(min(reached[-1], most)) if are_counts(trials) else 0
    copies = np.searchsorted(reached, (np.arange(count) + 0.5) * reached[-1] / max(count, 1))
    return np.append(np.arange(len(trials)), copies)


def cooks_distance(fit: Fit) -> np.ndarray:
    """Return ``z²·h/(k·(1 - h)²)`` for standardized residuals ``z`` and ``k`` coefficients.

    For a row that was set aside, it is the distance by which putting it back would move the fit.
    """
    hat = leverage(fit)
    room = np.where(fit.counts > 0, 1 - hat, 1 + hat)
    room[room < 1e-9] = np.nan
    sizes = np.where(hat > 0, standardized_residuals(fit), 0.0)
    return sizes**2 * hat / room**2 / (fit.df_used or np.nan)


def robust_weights(fit: Fit) -> np.ndarray:
    """Return each row's weight under the loss, or 0 if it was set aside."""
    weights = fit.model.options.loss.robust_weights(fit.weighted_resid, fit.scale, fit.sigma)
    return weights * (fit.counts > 0)


def robust_distance(fit: Fit) -> tuple[np.ndarray, int]:
    """Return how far each row's predictors lie from the majority's, and in how many dimensions.

    The columns of a factor or a basis are flat over many rows, beside which all others would look
    remote. So terms with a factor are left out, and a basis counts by its leading component.
    """
    design = fit.design
    recipe = fit.design.recipe
    candidates = design.slopes & np.isfinite(fit.model.options.weights)
    used = candidates if 5 * candidates.sum() <= len(fit.counts) else fit.selected
    spans = [slice(at, at + 1) for at in recipe.copied.values()]
    spans += [slice(b.start, b.stop) for b in recipe.blocks if not any(p.coding for p in b.parts)]
    spans = [span for span in spans if used[span].any()][: len(fit.counts) // 3]
    positions = [_leading_component(design.matrix.block(ALL, span)) for span in spans]
    return robust_distances(np.column_stack([np.empty((len(fit.counts), 0)), *positions]))


def _leading_component(columns: np.ndarray) -> np.ndarray:
    # Among orthogonal polynomials, which vary alike, this picks the linear one.
    columns = columns * 0.8 ** np.arange(columns.shape[1])
    return columns @ np.linalg.eigh(arrays.gram(columns - columns.mean(axis=0)))[1][:, -1]


def outlying_rows(fit: Fit, resid: np.ndarray, threshold: float) -> np.ndarray:
    """Return the rows whose `resid` is beyond `threshold`, or set aside; the most extreme first."""
    rows = np.flatnonzero((np.abs(resid) > threshold) | (fit.counts == 0))
    return rows[np.argsort(-np.abs(resid[rows]), kind="stable")]


def outliers(fit: Fit, threshold: float) -> pd.DataFrame:
    """Tabulate the `outlying_rows`."""
    columns = {
        "observed": fit.design.endog,
        "fitted": fit.fitted,
        "resid": fit.resid,
        "std_resid": normal_residuals(fit),
        "robust_weight": robust_weights(fit),
        "leverage": leverage(fit),
    }
    if fit.rejected is not None:
        columns["rejected"] = fit.rejected
    rows = outlying_rows(fit, columns["std_resid"], threshold)
    labels = fit.design.row_labels[rows]
    return pd.DataFrame({name: values[rows] for name, values in columns.items()}, labels)
