"""Find the rows that follow a linear model: by all the columns, or by those that matter.

A trimmed fit followed by readmission is the reweighted LTS of Rousseeuw and Leroy (1987), Robust
Regression and Outlier Detection. The alternation with a choice of columns is ours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.families.huber import HuberFamily
from berhureg.matrices import ALL
from berhureg.objective.losses import Huber
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.resistance.copies import as_evidence, limited
from berhureg.resistance.outlyingness import (
    REMOTE,
    outlyingness,
    robust_scores,
)
from berhureg.resistance.readmission import readmitted
from berhureg.resistance.scaled import (
    are_few,
    level_labels,
    remote_rows,
    sampled_rows,
    scaled_rows,
)
from berhureg.resistance.screening import columns_that_matter, telling_columns
from berhureg.resistance.trimming import trimmed_half

_SPARSE_ROUNDS = 4
"""Rows and columns nearly always settle in two."""


def agreeing_rows(sample: Sample, estimator: Estimator, columns: np.ndarray) -> np.ndarray:
    """Mark the rows that lie near the linear model which the majority follows."""
    if are_few(sample, estimator, columns):
        return _agreeing(sample, estimator, columns, [])
    return _agreeing_among_many(sample, estimator, columns)


def _agreeing(
    sample: Sample, estimator: Estimator, columns: np.ndarray, starts: list[np.ndarray]
) -> np.ndarray:
    """Mark the rows that follow the majority's model on these columns."""
    n_rows = len(sample.response)
    if not 0 < len(columns) < n_rows - 1:
        return np.ones(n_rows, dtype=bool)
    freq = limited(sample.freq, len(columns))
    some = sampled_rows(freq, n_rows, len(columns))
    rows, far = scaled_rows(sample, columns, some, as_evidence(freq, n_rows))
    levels = level_labels(sample, estimator, columns)
    kept = np.zeros(n_rows, dtype=bool)
    kept[some[trimmed_half(rows.some(some), [start[some] for start in starts])]] = True
    return readmitted(rows, kept, levels, remote_rows(far, levels))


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
        if not number:  # outliers that are still in may have masked the columns that reveal them
            chosen = np.union1d(chosen, telling_columns(sample, columns, kept))
        before = kept
        kept = _agreeing(sample, estimator, chosen, [kept])
        if number and np.array_equal(before, kept):
            break
    return kept
