"""Decide which rows to set aside, by the kind of outlier that the family has."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from berhureg.families.outliers import Judge, Kind, kind_of_outliers
from berhureg.matrices import DenseMatrix, arrays
from berhureg.matrices.absorbed import NOTHING
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.relaxation import reselect
from berhureg.resistance.copies import distinct_rows
from berhureg.resistance.leverage import move_the_fit, remoteness
from berhureg.resistance.likelihood import CENTRAL, LikelihoodSearch
from berhureg.resistance.linear import agreeing_rows
from berhureg.resistance.scaled import (
    are_few,
    level_labels,
    remote_rows,
    sampled_rows,
    scaled_rows,
)
from berhureg.tuning.preparation import prepare

_MOST_DUMMIES = 200
"""Up to this many absorbed levels, trimming uses dummies. Each step's work grows as their cube."""


def rejected_rows(sample: Sample, estimator: Estimator) -> np.ndarray:
    """Mark the rows that lie far from the model which the majority follows."""
    if sample.counts_trials:
        sample = replace(sample, weights=sample.freq, freq=None, counts_trials=False)
    sample, places = distinct_rows(sample)
    if len(sample.response) < 5:
        return np.zeros(len(places), dtype=bool)
    searches = {
        Kind.RESIDUAL: _by_residual,
        Kind.LEVERAGE: _by_leverage,
        Kind.LIKELIHOOD: _by_likelihood,
    }
    return searches[kind_of_outliers(estimator.family)](sample, estimator)[places]


def _columns(estimator: Estimator) -> np.ndarray:
    return np.flatnonzero(np.isfinite(estimator.weights))


def _by_residual(sample: Sample, estimator: Estimator) -> np.ndarray:
    if sample.absorbed.rank > _MOST_DUMMIES:
        return _by_likelihood(sample, estimator)
    if sample.absorbed:
        sample, estimator = _with_dummies(sample, estimator)
    return ~agreeing_rows(sample, estimator, _columns(estimator))


def _by_leverage(sample: Sample, estimator: Estimator) -> np.ndarray:
    """Reject only outliers that are leverage points, and only if those clearly move the fit.

    A tail quantile depends on the extreme responses, so a large residual alone is not enough.
    """
    columns = _columns(estimator)
    remote = remoteness(sample, columns) > 1
    rejected = _by_residual(sample, estimator) & remote
    # Rows that were picked for their residuals would always seem to pull, so all remote ones count.
    if rejected.any() and are_few(sample, estimator, columns):
        rejected &= move_the_fit(sample, estimator, remote)
    return rejected


def _by_likelihood(sample: Sample, estimator: Estimator) -> np.ndarray:
    """Among many columns, alternate with choosing some on the rows that are kept."""
    columns = _columns(estimator)
    n_rows = len(sample.response)
    counts = arrays.counted(np.ones(n_rows), sample.freq)
    judge = Judge.of(estimator.family, sample.response, sample.weights, sample.offset)

    def agreeing(columns: np.ndarray) -> np.ndarray:
        some = sampled_rows(None, n_rows, len(columns))
        rows, far = scaled_rows(replace(sample, weights=None), columns, some, counts)
        levels = [*level_labels(sample, estimator, columns), *sample.factors.codes.T]
        given = rows.matrix, columns == sample.intercept, counts, sample.factors, levels
        search = LikelihoodSearch(judge, *given, remote_rows(far, levels))
        return search.agreeing(remoteness(sample, columns))

    if are_few(sample, estimator, columns):
        return ~agreeing(columns) if len(columns) < n_rows - 1 else np.zeros(n_rows, dtype=bool)
    sizes = remoteness(sample, columns)
    kept = sizes <= max(np.quantile(sizes, CENTRAL), 1.0)
    kept |= (np.bincount(judge.strata, kept) == 0)[judge.strata]
    for _ in range(2):
        kept = agreeing(_selected(sample.rows(np.flatnonzero(kept)), estimator))
    return ~kept


def _selected(sample: Sample, estimator: Estimator) -> np.ndarray:
    """Return the columns that the second stage chooses, starting from none."""
    free = replace(estimator, constraints=None, hierarchy=None, penalty="lasso", pilot=None)
    prepared = prepare(replace(sample, incomplete=None), free, "newton")
    null = prepared.null.solution
    start = prepared.standardized.predictor(sample, prepared.params(null.coefs), [null])
    params = reselect(replace(sample, incomplete=None), free, start).params
    return np.flatnonzero((params != 0) | (estimator.weights == 0))


def _with_dummies(sample: Sample, estimator: Estimator) -> tuple[Sample, Estimator]:
    """Write a few absorbed levels as an intercept and dummies, which are never penalized."""
    factors = sample.factors
    width = sample.exog.shape[1]
    dummies = np.delete(factors.marks(factors.codes).toarray(), factors.starts[:-1], axis=1)
    added = np.column_stack([np.ones(len(dummies)), dummies])
    starts = width + 1 + factors.starts - np.arange(len(factors.starts))
    terms = [list(range(*span)) for span in pairwise(starts) if span[0] < span[1]]
    plain = replace(
        sample,
        exog=DenseMatrix(np.hstack([sample.exog.block(), added])),
        intercept=width,
        rounding=np.pad(sample.rounding, (0, added.shape[1])),
        factors=NOTHING,
    )
    weights = np.pad(estimator.weights, (0, added.shape[1]))
    coded = [*estimator.factors, *terms]
    return plain, replace(estimator, weights=weights, factors=coded, terms=None)
