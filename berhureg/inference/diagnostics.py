"""Row-by-row diagnostics of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from berhureg.counts import are_counts
from berhureg.errors import InputError
from berhureg.fit.bundles import ties_of
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, DenseMatrix, Index, arrays, combined
from berhureg.matrices.data import Data
from berhureg.matrices.protocol import WIDEST_SQUARE
from berhureg.matrices.rank import BY_ITERATION, singular_split
from berhureg.matrices.scaling import scale_columns
from berhureg.resistance.outlyingness import robust_distances


def leverage(fit: Fit) -> np.ndarray:
    """Return the hat matrix's diagonal on the model's columns, under any working weights.

    A bundle counts as one column, as it does in the degrees of freedom.
    """
    design = fit.design
    columns = fit.covariance.columns
    counts = fit.counts
    sample = replace(
        fit.given_sample, exog=design.matrix, weights=fit.observed.hat_weights, freq=counts
    )
    if len(columns) > WIDEST_SQUARE and Data(sample.response, design.matrix, 0).is_huge:
        raise InputError(f"Leverages cannot be computed with over {WIDEST_SQUARE:,} columns.")
    scaled = scale_columns(sample, columns, np.ones(len(columns), dtype=bool), False)
    matrix = sample.absorbed.net_columns(scaled.matrix)
    if fit.bundles:
        matrix = combined(matrix, ties_of(fit.params, fit.bundles, columns, 1 / scaled.sizes))
    if matrix.shape[1] > matrix.shape[0]:
        matrix = DenseMatrix(singular_split(arrays.triangle(matrix.block().T), BY_ITERATION)[0])
    lengths = np.sqrt(matrix.column_squares(counts))
    lengths[lengths == 0] = 1.0
    root, _ = matrix.split(counts, np.arange(len(lengths)), lengths)
    hat = matrix.row_forms(root / lengths[:, None])
    hat += sample.absorbed.row_forms("This diagnostic")
    return np.minimum(hat, np.where(counts > 0, 1.0, np.inf))


def standardized_residuals(fit: Fit) -> np.ndarray:
    """Return the weighted residuals over sigma."""
    # The residuals of an exact fit are rounding error, and none of them stands out.
    exact = not fit.sigma > 1e-13 * np.median(np.abs(fit.predictor))
    if exact and fit.rejected is not None:
        return np.where(fit.rejected, np.copysign(np.inf, fit.resid), 0.0)
    return 0.0 * fit.resid if exact else fit.observed.residuals / fit.sigma


def normal_residuals(fit: Fit) -> Callable[[Index, np.ndarray | float], np.ndarray]:
    """Return a function that gives residuals to set against the normal distribution.

    It takes some rows, which may repeat, and for each a number in [0, 1] that says where to read
    a discrete response's distribution function within its jump.
    """
    scores = fit.observed.normal_scores(fit.weighting, fit.df_resid)
    return scores or (lambda rows, _: standardized_residuals(fit)[rows])


def repeated_rows(fit: Fit, most: int) -> np.ndarray:
    """List every row, and then further copies of counted rows, thinned to at `most` this many."""
    trials = fit.observed.trials(fit.weighting)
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
    return sizes**2 * hat / room**2 / (fit.df_used or np.nan) / fit.weight_unit


def robust_weights(fit: Fit) -> np.ndarray:
    """Return each row's weight under the loss, or 0 if it was set aside."""
    return fit.observed.robust_weights * (fit.counts > 0)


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
        "std_resid": normal_residuals(fit)(ALL, 0.5),
        "robust_weight": robust_weights(fit),
        "leverage": leverage(fit),
    }
    if fit.rejected is not None:
        columns["rejected"] = fit.rejected
    rows = outlying_rows(fit, columns["std_resid"], threshold)
    labels = fit.design.row_labels[rows]
    return pd.DataFrame({name: values[rows] for name, values in columns.items()}, labels)
