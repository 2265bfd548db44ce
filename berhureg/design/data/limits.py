"""Sizes past which a formula or a design is refused before it is expanded or allocated."""

from __future__ import annotations

from berhureg.errors import InputError
from berhureg.matrices.protocol import DENSE_CELLS

MAX_COLUMNS = 200_000
MAX_CELLS = DENSE_CELLS
MAX_FORMULA_LENGTH = 1_000_000
MAX_NESTING = 50
MAX_EXPRESSION_TOKENS = 1_000
MAX_VARIABLES_PER_TERM = 32
MAX_FACTORS_PER_TERM = 8
MAX_CONTRAST_LEVELS = 2_000
_FEWEST_SPARSE_CELLS = 4_000_000
"""A smaller design is held as an array, on which the solvers' steps have less overhead."""
_FEWEST_SPARSE_CELLS_IF_WIDE = 100_000_000
"""A wide design stays dense up to this size, because the algorithms for p > n read arrays."""
_SPARSE_SHARE = 0.25
"""Beyond this share of stored cells, BLAS on the array is quicker."""


def is_better_sparse(n_rows: int, n_columns: int, stored: float) -> bool:
    """Tell whether to use sparse storage, given that a row has `stored` non-zero entries."""
    cells = n_rows * n_columns
    fewest = _FEWEST_SPARSE_CELLS if n_rows >= 4 * n_columns else _FEWEST_SPARSE_CELLS_IF_WIDE
    return cells > MAX_CELLS or (cells >= fewest and stored <= _SPARSE_SHARE * n_columns)


def check_size(n_rows: int, n_columns: int, culprit: str = "", stored: float | None = None) -> None:
    """Refuse a design with too many columns, or too many cells if a row has `stored` of them.

    `culprit` is a sentence for the message that names the cause.
    """
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"The design would have {n_columns:,} or more columns; the limit is {MAX_COLUMNS:,}."
            f"{culprit} Use fewer predictors, interactions or factor levels."
        )
    cells = n_rows * (n_columns if stored is None else stored)
    if cells > MAX_CELLS:
        raise InputError(
            f"The design would have {n_rows:,} rows by {n_columns:,} columns, which takes "
            f"{8e-9 * cells:,.0f} GB, and the limit is {MAX_CELLS:,} cells."
            f"{culprit} Use fewer rows, predictors, interactions or factor levels, or fit a Dask "
            "frame with engine='dask'."
        )
