"""The rule for numerical rank: which columns, or combinations of them, depend on the others.

A column is "new" if the length of its residual on the others, relative to its own length, exceeds
the precision with which that ratio was computed. The rule is free of the columns' units. The
precision depends on the computation alone, and no other module has a cutoff of its own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from berhureg.matrices.arrays import triangle

BY_COLUMNS = 1e-9
"""The precision of a length that comes from the columns themselves. R's lm has 1e-7."""
BY_ITERATION = 1e-8
"""The same once absorbed factors are taken out, which is done by iteration."""
BY_PRODUCTS = 1e-6
"""The same for a length that comes from inner products, which have half of the digits."""


def is_new(left: Any, whole: Any, precision: float = BY_PRODUCTS) -> Any:
    """Tell whether the sum of squares `left` of a `whole` one is more than rounding error."""
    return left > precision**2 * whole


def at_least_rounding(left: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Raise sums of squares that are not new to the cutoff, so that they can serve as divisors."""
    return np.maximum(left, BY_PRODUCTS**2 * whole)


def new_directions(gram: np.ndarray, whole: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues that are new, and their eigenvectors.

    `gram` holds the products of some columns net of others. Before that was taken off, the longest
    of them had the sum of squares `whole`.
    """
    values, vectors = np.linalg.eigh(gram)
    new = is_new(values, whole)
    return values[new], vectors[:, new]


def split_spectrum(
    matrix: np.ndarray, rounding: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a root ``W`` of a positive semi-definite matrix's inverse, and its null space.

    ``W W'`` is a generalized inverse. The rank is judged at unit diagonal, free of the units. For
    a Gram matrix, `rounding` is each column's error relative to its length.
    """
    sizes = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    noise = 0.0 if rounding is None else rounding**2 @ vectors**2
    positive = is_new(values - noise, max(values.max(initial=0.0), 1.0))
    vectors /= sizes[:, None]
    return vectors[:, positive] / np.sqrt(values[positive]), vectors[:, ~positive]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return `split_spectrum`'s root, or Cholesky's where the rank is plainly full."""
    return root_and_null(matrix)[0]


def root_and_null(
    matrix: np.ndarray, rounding: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `split_spectrum`, but by Cholesky's quicker method where the rank is plainly full."""
    factor, failed = dpotrf(matrix, lower=1)
    if len(matrix) and not failed:
        root = dtrtri(factor, lower=1, overwrite_c=1)[0].T
        noise = 0.0 if rounding is None else 100 * rounding.max() ** 2
        if np.einsum("ij,ij,i->", root, root, matrix.diagonal()) * (1e-8 + noise) < 1:
            return root, root[:, :0]
    return split_spectrum(matrix, rounding)


def singular_split(rows: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Do as `split_spectrum` for ``rows' rows``, with all digits. Entries must be of order 1."""
    _, singular, axes = np.linalg.svd(rows)
    rank = np.count_nonzero(is_new(singular**2, singular.max(initial=1.0) ** 2, precision))
    return axes[:rank].T / singular[:rank], axes[rank:].T


def null_space(rows: np.ndarray, precision: float = BY_COLUMNS) -> np.ndarray:
    """Return an orthonormal basis of what a matrix takes to 0. Its entries must be of order 1."""
    count, width = rows.shape
    if not rows.size:
        return np.eye(width)
    if count >= width:
        # Cholesky's method is a quick way to see that the rank is plainly full.
        if not dpotrf(rows.T @ rows - 1e-9 * count * np.eye(width))[1]:
            return np.zeros((width, 0))
        rows = triangle(rows)
    return singular_split(rows, precision)[1]


def perpendicular(vector: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the directions that are orthogonal to a vector."""
    return null_space(vector[None] / (np.linalg.norm(vector) or 1.0))


def least_squares(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the minimum-norm least-squares coefficients. The columns must be of similar sizes."""
    return np.asarray(np.linalg.lstsq(matrix, values, rcond=BY_COLUMNS)[0])


class Precision(NamedTuple):
    """For each column: the share that must be new, the length of its rounding error, its length."""

    tolerances: np.ndarray
    errors: np.ndarray
    lengths: np.ndarray


def independent_columns(matrix: np.ndarray, precision: Precision) -> np.ndarray:
    """Keep each column that is not a combination of the kept ones before it, as R's lm does.

    This is Gram and Schmidt's process, run twice per column as is usual for accuracy. Carrying each
    column's rounding error through it is ours.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    basis = np.zeros((min(matrix.shape), len(matrix)))
    # How much of each column's rounding error each vector of the basis holds.
    basis_errors = np.zeros((len(basis), matrix.shape[1]))
    kept: list[int] = []
    for column in range(matrix.shape[1]):
        rest = matrix[:, column]
        known = basis[: len(kept)]
        error = -(known @ rest) @ basis_errors[: len(kept)]
        error[column] = precision.errors[column]
        for _ in range(2):
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        least = precision.tolerances[[*kept, column]].max() * lengths[column]
        if length > least + np.linalg.norm(error):
            basis[len(kept)] = rest / length
            basis_errors[len(kept)] = error / length
            kept.append(column)
            if len(kept) == len(basis):
                break
    return np.array(kept, dtype=int)
