"""Predictions, and intervals for the mean response and for a new observation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from berhureg.design import NewRows
from berhureg.errors import InputError
from berhureg.families.blurred import calibrated
from berhureg.families.requirements import require_additive
from berhureg.fit.value import Fit
from berhureg.inference.combinations import Combinations
from berhureg.inference.diagnostics import leverage
from berhureg.inference.hypotheses import Distribution
from berhureg.inference.imputed_cells import imputed_variances, with_new_imputed
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.arrays import counted, row_chunks, take


def _rows(
    fit: Fit, data: Any, needed: np.ndarray, offset: Any, exposure: Any
) -> tuple[NewRows, np.ndarray]:
    """Return the `needed` columns, and the variance that imputed values add to each row's fit."""
    design = fit.design
    if data is not None:
        return with_new_imputed(fit, design.new_rows(data, needed, offset, exposure), needed)
    if offset is not None or exposure is not None:
        name = "exposure" if offset is None else "offset"
        raise InputError(f"`{name}` goes with new data; the fitted rows have their own.")
    own = np.zeros(len(design.endog)) if design.offset is None else design.offset
    rows = NewRows(design.matrix.take(ALL, needed), own, design.row_labels, None, design.codes)
    return rows, imputed_variances(fit)


def predict(fit: Fit, data: Any, offset: Any, exposure: Any) -> pd.Series:
    """Return the linear predictor of new rows, or with no `data` of the fitted ones."""
    rows, variances = _rows(fit, data, fit.params != 0, offset, exposure)
    fitted = fit.linear_predictor.on(fit.params != 0).at(rows.matrix, rows.codes)
    return pd.Series(calibrated(fit.family, fitted + rows.offset, variances), rows.index)


def predict_with_error(
    fit: Fit, data: Any, offset: Any, exposure: Any
) -> tuple[pd.Series, pd.Series]:
    """Return the linear predictors and their standard errors, which allow for imputation."""
    columns = fit.covariance.columns
    rows, variances = _rows(
        fit, data, np.isin(np.arange(len(fit.params)), columns), offset, exposure
    )
    order = np.argsort(np.argsort(columns))  # from the design's order to `columns`
    moving = fit.params[columns] != 0
    mean, error = np.zeros((2, len(rows.index)))
    predictor = fit.linear_predictor.on(columns[moving])
    combinations = Combinations(fit)
    for part in row_chunks(len(mean), len(columns)):
        exog = rows.matrix.block(part)[:, order]
        codes = take(rows.codes, part)
        mean[part] = predictor.at(DenseMatrix(exog[:, moving]), codes) + rows.offset[part]
        error[part] = combinations.of_rows(exog, codes)
    mean = calibrated(fit.family, mean, variances)
    error = np.hypot(error, np.sqrt(variances))
    error = np.where(np.isnan(mean), np.nan, error)
    return pd.Series(mean, rows.index, name="mean"), pd.Series(error, rows.index, name="mean_se")


def observation_width(
    fit: Fit, errors: np.ndarray, weights: np.ndarray, alpha: float
) -> np.ndarray:
    """Return half the width of the interval for new observations with these precision weights."""
    require_additive(fit.family, "An interval for a new observation", "Use the one for the fit.")
    critical = Distribution.of(fit).critical(alpha)
    gaussian = critical * np.sqrt(errors**2 + fit.sigma**2 / weights)
    is_trimmed = fit.rejected is not None and fit.rejected.any()
    is_gaussian = fit.family.loss.is_quadratic or fit.scale == 0
    if is_gaussian and not is_trimmed:
        return gaussian
    size, enough = _held_out_quantile(fit, alpha)
    size = size if enough else max(size, critical * fit.sigma)
    # The quantile already includes the estimation error of an average row.
    average = fit.sigma**2 * fit.df_used / fit.nobs / weights
    width = np.sqrt(size**2 / weights + critical**2 * np.maximum(errors**2 - average, 0.0))
    return np.maximum(width, gaussian) if is_gaussian else width


def _held_out_quantile(fit: Fit, alpha: float) -> tuple[float, bool]:
    """Return the value that a new row's absolute residual exceeds with probability `alpha`.

    Each residual is first moved to about where it would be had its row been left out. Rows that
    were set aside count too, as new ones like them will come. The flag tells whether there are
    enough rows for this quantile; if not, the largest absolute residual is returned.
    """
    resid = fit.observed.residuals
    hat = leverage(fit)
    kept = fit.counts
    edge = fit.family.loss.linear_beyond(fit.scale) or math.inf
    share = kept @ (np.abs(resid) <= edge) / kept.sum()
    used = kept @ hat
    hat = np.minimum(hat * (fit.df_used / used if used > 0 else 0.0), 0.9 * share) * (kept > 0)
    sizes = np.abs(resid) + np.minimum(np.abs(resid), edge) * hat / (share - hat)
    counts = counted(np.ones(len(resid)), fit.design.freq_weights)
    order = np.argsort(sizes)
    rank = math.ceil((1 - alpha) * (counts.sum() + 1) - 1e-9)
    position = int(np.searchsorted(np.cumsum(counts[order]), rank))
    return float(sizes[order[min(position, len(order) - 1)]]), position < len(order)
