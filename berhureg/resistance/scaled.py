"""The rows as the searches take them: scaled, with their levels and their extreme cells."""

from __future__ import annotations

import numpy as np

from berhureg.matrices import ALL, DenseMatrix, arrays
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.resistance.outlyingness import (
    REMOTE,
    evenly_spaced,
    locations,
    representatives,
)
from berhureg.resistance.spreads import Ties
from berhureg.resistance.trimming import Rows

ROWS_PER_COLUMN = 4
"""With fewer rows per column, a model with all the columns can overfit half of the rows."""


def scaled_rows(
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


def remote_rows(far: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """Mark the rows with an extreme cell, unless their whole level has one in that column.

    That is by design, as with the zeros of a slope for another level.
    """
    remote = np.zeros(len(far), dtype=bool)
    for cells in far.T[far.any(axis=0)]:
        shared = (np.bincount(labels, ~cells)[labels] == 0 for labels in levels)
        remote |= cells & ~np.any(list(shared), axis=0)
    return remote


def level_labels(sample: Sample, estimator: Estimator, columns: np.ndarray) -> list[np.ndarray]:
    """Number the rows by the levels of each factor, and of each other column with two values.

    The rows in which it was imputed count as one further level, or each would be its own.
    """
    exog = sample.exog
    if sample.incomplete is not None:
        values = sample.incomplete.values
        exog = DenseMatrix(np.hstack([values, exog.block(ALL, slice(values.shape[1], None))]))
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


def sampled_rows(freq: np.ndarray | None, n_rows: int, n_columns: int) -> np.ndarray:
    """Pick the rows that set the scales and the start. More would cost time, and add little."""
    return representatives(freq, n_rows, max(1000, 10 * n_columns))


def are_few(sample: Sample, estimator: Estimator, columns: np.ndarray) -> bool:
    """Tell whether all the columns can judge the rows. Too many would fit any half of them."""
    n_rows = len(sample.response)
    most = max(n_rows / ROWS_PER_COLUMN, min(8, n_rows / 2))
    return len(columns) <= most or not estimator.weights[columns].any()
