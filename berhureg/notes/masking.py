"""A cheap check whether a few rows with extreme predictors drive an ordinary fit.

The model is fitted again to a sample of the other rows. An extreme row is a bad leverage point if
that model contradicts it, and the fit has moved toward it by more than chance. The check is ours.
"""

from __future__ import annotations

import numpy as np

from berhureg.matrices import ALL, arrays
from berhureg.matrices.rank import split_spectrum
from berhureg.preprocessing.inputs import Sample
from berhureg.resistance.outlyingness import (
    REMOTE,
    evenly_spaced,
    locations,
    shortest_halves,
)

_OUTWEIGHING = 10.0
"""A row outweighs all the others if its prediction's variance is this many times the noise's."""
MOST_CHECKED = 500
"""A larger model is not checked for influential rows. Of a wider design, only the model is read."""
_ROWS_READ = 400
"""Enough rows to locate the bulk of the data. The check must be cheap compared with any fit."""
_MOST_SUSPECT_COLUMNS = 20
"""Each costs a pass over the rows."""


def rows_that_hold(sample: Sample, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the extreme rows that the other rows contradict, and that the fit follows instead.

    Also returns the columns in which some rows are extreme.
    """
    none = np.zeros(0, dtype=int)
    n_rows, width = sample.exog.shape
    model = np.flatnonzero(params)
    if len(model) > MOST_CHECKED:
        return none, none
    columns = np.arange(width) if width <= MOST_CHECKED else model
    exog = sample.exog if width <= MOST_CHECKED else sample.exog.take(ALL, columns)
    some = exog.block(_distinct(sample, evenly_spaced(n_rows, _ROWS_READ)))
    centres, spreads, varied = shortest_halves(some)
    lows, highs = exog.extremes()
    remoteness = np.maximum(highs - centres, centres - lows) / spreads * varied
    suspects = np.argsort(-remoteness)[
        : min(np.count_nonzero(remoteness > REMOTE), _MOST_SUSPECT_COLUMNS)
    ]
    extreme = np.zeros(n_rows, dtype=bool)
    if suspects.size:
        for column, centre, spread, _ in zip(suspects, *locations(some[:, suspects]), strict=True):
            extreme |= np.abs(exog.column(column) - centre) > REMOTE * spread
    used = np.union1d(
        model, [*columns[suspects], *[sample.intercept] * (sample.intercept is not None)]
    ).astype(int)
    ordinary = np.flatnonzero(~extreme)
    if not extreme.any() or len(ordinary) < max(n_rows / 2, 2 * len(used) + 5):
        return none, none

    some = ordinary[evenly_spaced(len(ordinary), max(_ROWS_READ, 3 * len(used)))]
    ordinary = _distinct(sample, some)
    rows = np.append(ordinary, np.flatnonzero(extreme)[evenly_spaced(int(extreme.sum()), 10_000)])
    roots = np.ones(len(rows)) if sample.weights is None else np.sqrt(sample.weights[rows])
    raw = sample.exog.block(rows, used)
    response = sample.response[rows] * roots
    fitted = raw @ params[used] * roots
    if sample.intercept is not None:
        raw = raw - raw[0] * (used != sample.intercept)
    matrix = raw * roots[:, None]
    trusted = np.arange(len(rows)) < len(ordinary)
    for _ in range(2):  # the second fit is without the first one's outliers
        root, null = split_spectrum(arrays.gram(matrix[trusted]))
        whitened = matrix @ root
        resid = response - whitened @ (response[trusted] @ whitened[trusted])
        spread = arrays.median_spread(resid[trusted], None, skip=root.shape[1])
        trusted = trusted & (np.abs(resid) <= 4 * spread)
    hat = np.einsum("ij,ij->i", whitened, whitened)
    shift = (fitted - (response - resid)) * np.sign(resid)
    # A row that outweighs all the others is worth a note on weaker evidence.
    evidence = np.where(hat > _OUTWEIGHING, 2.5, 4.0) * spread
    contradicted = np.abs(resid) > evidence * np.sqrt(1 + hat)
    followed = shift > np.maximum(np.abs(resid) / 10, 0.75 * evidence * np.sqrt(hat))
    followed &= np.abs(matrix @ null).sum(axis=1) < 1e-6
    holding = contradicted & followed & (np.arange(len(rows)) >= len(ordinary)) & (spread > 0)
    return rows[holding], columns[suspects]


def _distinct(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Drop repeated rows, beside which all others would look extreme."""
    marks = np.column_stack([sample.response[rows], sample.exog.block(rows, slice(10))])
    return rows[np.unique(marks, axis=0, return_index=True)[1]]
