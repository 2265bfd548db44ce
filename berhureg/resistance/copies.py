"""Merge duplicate rows, and limit the weight that any one row gets from its count.

Duplicates agree exactly, whatever the model. If each counted as independent evidence, a few rows
with large counts would form a majority that a fit can interpolate. The limit is ours.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from berhureg.matrices import arrays
from berhureg.preprocessing.inputs import Sample

_ROWS_PER_COLUMN = 5
"""No row has over ``1/(this·columns)`` of the total count. A higher value would distort real
counts."""


def distinct_rows(sample: Sample) -> tuple[Sample, np.ndarray]:
    """Return each distinct row once, with its count, and the position of every row among those."""
    n_rows = len(sample.response)
    others = [values for values in (sample.weights, sample.offset) if values is not None]
    labels = np.zeros(n_rows, dtype=np.int64)
    predictors = map(sample.exog.column, range(sample.exog.shape[1]))
    for column in chain([sample.response], others, sample.factors.codes.T, predictors):
        codes, values = pd.factorize(column + 0.0)
        labels, seen = pd.factorize(labels * len(values) + codes)
        if len(seen) == n_rows:
            return sample, labels
    firsts = np.unique(labels, return_index=True)[1]
    counts = np.bincount(labels, arrays.counted(np.ones(n_rows), sample.freq))
    return replace(sample.rows(firsts), freq=counts), labels


def limited(freq: np.ndarray | None, n_columns: int) -> np.ndarray | None:
    """Cut the largest counts, until it takes several rows per column to hold half of the total."""
    parts = _ROWS_PER_COLUMN * n_columns
    if freq is None or len(freq) <= parts or (freq == freq[0]).all():
        return None
    # With the j largest cut to c, and S the sum of the others, c = (S + j·c)/parts.
    ranked = np.sort(freq)[::-1]
    sums = ranked[::-1].cumsum()[::-1][:parts]
    return np.minimum(freq, (sums / (parts - np.arange(parts))).min())


def as_evidence(freq: np.ndarray | None, n_rows: int) -> np.ndarray:
    """Scale counts so that they add up to Kish's effective number of rows, ``(Σf)²/Σf²``."""
    return np.ones(n_rows) if freq is None else freq * freq.sum() / (freq @ freq)
