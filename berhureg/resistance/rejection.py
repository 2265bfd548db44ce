"""Decide which rows to set aside: by all the columns, or among many by those that matter.

A trimmed fit followed by readmission is the reweighted LTS of Rousseeuw and Leroy (1987), Robust
Regression and Outlier Detection. The alternation with a choice of columns is ours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.families.huber import HuberFamily
from berhureg.matrices import ALL, DenseMatrix, arrays
from berhureg.objective.losses import Huber
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.resistance.copies import as_evidence, distinct_rows, limited
from berhureg.resistance.outlyingness import (
    REMOTE,
    evenly_spaced,
    locations,
    outlyingness,
    representatives,
    robust_scores,
)
from berhureg.resistance.readmission import readmitted
from berhureg.resistance.screening import columns_that_matter, telling_columns
from berhureg.resistance.spreads import Ties
from berhureg.resistance.trimming import Rows, trimmed_half

_ROWS_PER_COLUMN = 4
"""With fewer, half of the rows can be fitted too well by all the columns."""
_SUBSAMPLE = 1000
"""Trimming on more rows costs time, and readmission uses them all anyway."""
_SPARSE_ROUNDS = 4
"""Rows and columns nearly always settle in two."""


def rejected_rows(sample: Sample, estimator: Estimator) -> np.ndarray:
    """Mark the rows that lie far from the linear model which the majority follows."""
    columns = np.flatnonzero(np.isfinite(estimator.weights))
    sample, places = distinct_rows(sample)
    n_rows = len(sample.response)
    if n_rows < 5:
        return np.zeros(len(places), dtype=bool)
    are_few = len(columns) <= max(n_rows / _ROWS_PER_COLUMN, min(8, n_rows / 2))
    if are_few or not estimator.weights[columns].any():
        return ~_agreeing(sample, estimator, columns, [])[places]
    return ~_agreeing_among_many(sample, estimator, columns)[places]


def _agreeing(
    sample: Sample, estimator: Estimator, columns: np.ndarray, starts: list[np.ndarray]
) -> np.ndarray:
    """Mark the rows that follow the majority's model on these columns."""
    n_rows = len(sample.response)
    if not 0 < len(columns) < n_rows - 1:
        return np.ones(n_rows, dtype=bool)
    freq = limited(sample.freq, len(columns))
    some = representatives(freq, n_rows, max(_SUBSAMPLE, 10 * len(columns)))
    rows, far = _scaled_rows(sample, columns, some, as_evidence(freq, n_rows))
    levels = _levels(sample, estimator, columns)
    kept = np.zeros(n_rows, dtype=bool)
    kept[some[trimmed_half(rows.some(some), [start[some] for start in starts])]] = True
    return readmitted(rows, kept, levels, _remote_rows(far, levels))


def _agreeing_among_many(sample: Sample, estimator: Estimator, columns: np.ndarray) -> np.ndarray:
    """Alternate between choosing columns on the kept rows, and rows by the chosen columns."""
    scores = robust_scores(np.column_stack([sample.exog.block(ALL, columns), sample.response]))
    remoteness = outlyingness(scores)
    kept = remoteness <= np.clip(REMOTE, *np.quantile(remoteness, [0.6, 0.75]))
    robust = replace(estimator, family=HuberFamily(Huber(1.345)), constraints=None, hierarchy=None)
    uncounted = replace(sample, freq=None, incomplete=None)
    for number in range(_SPARSE_ROUNDS):
        # The first round has too few rows to tell many effects from noise.
        chosen = columns_that_matter(uncounted.rows(np.flatnonzero(kept)), robust, number > 0)
        if not number:  # bad rows that are still in may have hidden the columns that betray them
            chosen = np.union1d(chosen, telling_columns(sample, columns, kept))
        before = kept
        kept = _agreeing(sample, estimator, chosen, [kept])
        if number and np.array_equal(before, kept):
            break
    return kept


def _scaled_rows(
    sample: Sample, columns: np.ndarray, some: np.ndarray, freq: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """Scale the rows in a way that no gross value can upset, and mark the extreme cells."""
    matrix = sample.exog.block(ALL, columns)
    response = sample.response[:, None].copy()
    matrix = np.array(matrix, order="F")  # a block must not be written to
    shifted = sample.intercept is not None
    far = np.zeros(matrix.shape, dtype=bool)
    for values in (matrix, response):
        centres, spreads, varied = locations(values[some])
        for part in arrays.row_chunks(len(values), values.shape[1]):
            scores = (values[part] - centres) / spreads
            if values is matrix:
                far[part] = (np.abs(scores) > REMOTE) & varied
            values[part] = (scores if shifted else values[part] / spreads).clip(-1e12, 1e12)
    matrix[:, columns == sample.intercept] = 1.0
    ties = Ties.of(response[:, 0], freq)
    if sample.weights is not None:
        roots = np.sqrt(sample.weights / np.median(sample.weights))[:, None]
        matrix *= roots
        response *= roots
    return Rows(matrix, response[:, 0], freq, ties), far


def _remote_rows(far: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """Mark the rows with an extreme cell, unless their whole level has one in that column.

    That is by design, as with the zeros of a slope for another level.
    """
    remote = np.zeros(len(far), dtype=bool)
    for cells in far.T[far.any(axis=0)]:
        shared = (np.bincount(labels, ~cells)[labels] == 0 for labels in levels)
        remote |= cells & ~np.any(list(shared), axis=0)
    return remote


def _levels(sample: Sample, estimator: Estimator, columns: np.ndarray) -> list[np.ndarray]:
    """Number the rows by the levels of each factor, and of each other column with two values.

    The rows in which it was imputed count as one further level, or each would be its own.
    """
    exog = sample.exog if sample.incomplete is None else DenseMatrix(sample.incomplete.values)
    factors = [term for term in estimator.factors if np.isin(term, columns).any()]
    coded = {column for term in factors for column in term}
    glimpse = np.sort(exog.block(evenly_spaced(len(sample.response), 200), columns), axis=0)
    simple = columns[np.count_nonzero(np.diff(glimpse, axis=0) > 0, axis=0) <= 1]
    levels = []
    for term in [*factors, *([column] for column in simple if column not in coded)]:
        # Different rows of contrasts have different projections on an arbitrary direction.
        marks = sum(np.sqrt(2.0 + 1.7 * at) * exog.column(j) for at, j in enumerate(term))
        values, labels = np.unique(marks, return_inverse=True)
        count = np.count_nonzero(~np.isnan(values))
        if count == 2 or (count > 2 and term[0] in coded):
            levels.append(labels)
    return levels
