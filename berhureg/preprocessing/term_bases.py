"""Give each term an orthonormal basis that does not depend on how its factors were coded.

With ``[M T] = QR`` for a term's columns ``T`` and its margins' ``M``, the last columns of ``Q``
span what the term adds. A group lasso on that basis is Simon and Tibshirani's (2012),
Standardization and the group lasso penalty, Statistica Sinica 22. Taking the margins out first is
ours.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from berhureg.matrices import ALL, Matrix, arrays, combined
from berhureg.matrices.rank import Precision, independent_columns
from berhureg.preprocessing.coordinates import Mix
from berhureg.preprocessing.inputs import Sample, Terms


def orthonormalize_terms(
    matrix: Matrix,
    sample: Sample,
    terms: Terms,
    columns: np.ndarray,
    n_free: int,
    precision: Precision,
) -> Mix:
    """Map each penalized term's columns to a basis of what it adds to its margins.

    `matrix` holds the design's `columns`, centred and scaled. A column that adds nothing becomes 0.
    """
    labels = terms.labels[columns]
    importance = sample.importance
    length = math.sqrt(matrix.shape[0] if importance is None else importance.sum())
    scrambled = _scrambled(sample.response)
    alone = np.ones(len(columns), dtype=bool)
    own_weights = np.ones(len(columns))
    blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for label, *margins in terms.composite:
        own = np.flatnonzero(labels == label)
        if not own.size or own[0] < n_free:
            continue
        used = np.append(np.flatnonzero(np.isin(labels, margins)), own)
        triangle = matrix.triangular_factor(sample.freq, used)
        kept = independent_columns(triangle, Precision(*(part[used] for part in precision)))
        targets = used[kept][kept >= len(used) - len(own)]
        used = used[kept]
        if targets.size:
            square = np.linalg.qr(triangle[:, kept], mode="r")
            basis = solve_triangular(square, length * np.eye(len(used)))[:, -len(targets) :]
            values = combined(matrix.take(ALL, used), sparse.csr_array(basis))
            axes = _axes(values, scrambled, sample.freq)
            alone[targets] = False
            places = np.repeat(used, len(targets)), np.tile(targets, len(used))
            blocks.append((*places, (basis @ axes).ravel()))
        own_weights[np.setdiff1d(own, targets)] = 0.0

    blocks.append((np.flatnonzero(alone), np.flatnonzero(alone), own_weights[alone]))
    rows, targets, weights = map(np.concatenate, zip(*blocks, strict=True))
    shape = (len(columns),) * 2
    return Mix(
        *(sparse.csr_array((v, (rows, targets)), shape) for v in (weights, np.ones(len(rows))))
    )


def _scrambled(response: np.ndarray) -> np.ndarray:
    """Give each distinct response a number in [-1, 1] that has no trend, whatever its units."""
    distinct, ranks = np.unique(response, return_inverse=True)
    centred = ranks - (len(distinct) - 1) / 2
    return np.sin(centred * np.abs(centred))


def _axes(values: Matrix, scrambled: np.ndarray, freq: np.ndarray | None) -> np.ndarray:
    """Return a rotation of orthonormal columns that depends on neither coding nor row order.

    Some steps look at single columns, and need such axes. They are the eigenvectors of a weighted
    Gram matrix. A row's weight comes from its response, and from its leverage for levels that tie.
    """
    leverage = values.row_squares(np.ones(values.shape[1]))
    weights = 2 + scrambled * leverage / leverage.max()
    return np.linalg.eigh(values.gram(arrays.counted(weights, freq)))[1]
