"""Among many columns, find those by which rows should be judged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.matrices import ALL, arrays
from berhureg.matrices.absorbed import NOTHING
from berhureg.objective.penalties import Penalty
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.relaxation import reselect
from berhureg.resistance.outlyingness import locations
from berhureg.tuning.preparation import prepare

_LITTLE_EXPLAINED = 0.5
"""If the residuals' scale is over this share of the response's, a second, slower search is made."""
_REWEIGHTINGS = 7
"""Fewer often stop before the effects stand out."""
_LASSO_SHARES = (0.35, 0.5)
"""The shares of the rows that a reweighted lasso may use. A larger one would fit the outliers."""
_WEIGHT_FLOOR = 0.2
"""``ε``, relative to the largest coefficient. A lower one makes early mistakes irreversible."""


def columns_that_matter(sample: Sample, estimator: Estimator, thorough: bool) -> np.ndarray:
    """Run the second stage from nothing and, if that explains little, from a reweighted lasso."""
    start = np.zeros(len(estimator.weights))
    if sample.intercept is not None:
        start[sample.intercept] = np.median(sample.response) / sample.constant

    def spread(params: np.ndarray) -> float:
        resid = sample.response - sample.exog @ params
        return arrays.median_spread(resid, None, skip=int(np.count_nonzero(params)))

    def relaxed(first: np.ndarray) -> np.ndarray:
        return reselect(sample, estimator, LinearPredictor(first, None, NOTHING)).params

    params = relaxed(start)
    for share in _LASSO_SHARES if thorough else ():
        if spread(params) > _LITTLE_EXPLAINED * spread(start):
            rival = relaxed(_reweighted_lasso(sample, estimator, share))
            params = rival if spread(rival) < spread(params) / 2 else params
    return np.flatnonzero((params != 0) | (estimator.weights == 0))


def _reweighted_lasso(sample: Sample, estimator: Estimator, share: float) -> np.ndarray:
    """Fit the lasso again and again with weights ``1/(|β| + ε)``, which finds more effects.

    The scheme is that of Candès, Wakin and Boyd (2008), Enhancing sparsity by reweighted l1
    minimization, Journal of Fourier Analysis and Applications 14.
    """
    lasso = replace(estimator, penalty="lasso", pilot=None, standardize=True)
    for _ in range(_REWEIGHTINGS):
        prepared = prepare(sample, lasso, "newton")
        n_free = prepared.problem.n_free
        coefs = prepared.null.solution.coefs
        lams = prepared.top * np.geomspace(1, 0.1, 25)[1:]
        for point in prepared.path_solver("newton").solve(
            [Penalty(prepared.norm, lam) for lam in lams]
        ):
            if np.count_nonzero(point.coefs[n_free:]) > share * sample.nobs:
                break
            coefs = point.coefs
        sizes = prepared.norm.magnitudes(coefs)
        if not sizes[n_free:].any():
            break
        sizes = prepared.by_design_column(sizes / sizes[n_free:].max(), 0.0)
        lasso = replace(lasso, weights=estimator.weights / (sizes + _WEIGHT_FLOOR))
    return prepared.params(coefs)


def telling_columns(sample: Sample, columns: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Screen on the kept rows, and without either tail of the response, where a cluster may lie."""
    low, high = np.quantile(sample.response, [0.2, 0.8])
    screens = (kept, 12), (sample.response >= low, 40), (sample.response <= high, 40)
    found = [
        _most_associated(sample.rows(np.flatnonzero(rows)), columns, len(kept) // rows_per_column)
        for rows, rows_per_column in screens
    ]
    return np.concatenate(found)


def _most_associated(sample: Sample, columns: np.ndarray, count: int) -> np.ndarray:
    """Return the columns whose correlation with the response, both clipped, is strongest."""
    values = np.column_stack([sample.exog.block(ALL, columns), sample.response])
    centres, spreads, _ = locations(values)
    tamed = ((values - centres) / spreads).clip(-1.5, 1.5)
    tamed -= tamed.mean(axis=0)
    lengths = np.linalg.norm(tamed[:, :-1], axis=0) + 1e-12
    strength = np.abs(tamed[:, -1] @ tamed[:, :-1]) / lengths
    return columns[np.argsort(-strength)[:count]]
