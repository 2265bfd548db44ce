"""Build a design, or new rows, from a SciPy sparse matrix that stays sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from berhureg.design.data import limits
from berhureg.design.data.rows import RowSelection, refuse_infinite
from berhureg.errors import InputError
from berhureg.matrices import SparseMatrix


def stays_sparse(values: Any) -> bool:
    """Tell whether values are a sparse matrix of numbers that is better left so."""
    if not sparse.issparse(values) or values.ndim != 2 or values.dtype.kind not in "fiub":
        return False
    n_rows, width = values.shape
    return limits.is_better_sparse(n_rows, width, values.nnz / max(n_rows, 1))


def checked_cells(values: Any) -> sparse.csr_array:
    """Return a copy in double precision, with each non-zero cell stored once."""
    n_rows, width = values.shape
    limits.check_size(n_rows, width, stored=values.nnz / max(n_rows, 1))
    cells = sparse.csr_array(values, copy=True)
    cells.sum_duplicates()  # in the user's type, in which True and True are True
    cells = cells.astype(float, copy=False)
    cells.eliminate_zeros()
    return cells


def screened(cells: sparse.csr_array, names: list[str], rows: RowSelection) -> SparseMatrix:
    """Drop the rows with NaN, refuse infinity, and return those left after a column of ones."""
    for column in np.unique(cells.indices[~np.isfinite(cells.data)]):
        values = cells[:, [column]].toarray()[rows.candidates, 0]
        rows.screen_numbers(names[column], values, is_predictor=True)
    rows.refuse_infinite()
    cells = cells[rows.used()]
    ones = sparse.csr_array(np.ones((cells.shape[0], 1)))
    return SparseMatrix.of(sparse.csr_array(sparse.hstack([ones, cells], format="csr")))


def new_sparse_rows(values: Any, names: list[str], needed: np.ndarray) -> SparseMatrix:
    """Return the `needed` design columns, of which the last are the `names`."""
    if values.shape[1] != len(names):
        raise InputError(
            f"The new data have {values.shape[1]:,} columns, but the model was given "
            f"{len(names):,}. Pass the same columns in the same order, a row per prediction."
        )
    ones = sparse.csr_array(np.ones((values.shape[0], len(needed) - len(names))))
    cells = sparse.csr_array(sparse.hstack([ones, checked_cells(values)], format="csr"))
    cells = cells[:, np.flatnonzero(needed)]
    for column in cells.indices[np.isinf(cells.data)][:1]:
        name = names[np.flatnonzero(needed)[column] - ones.shape[1]]
        refuse_infinite(cells[:, [column]].toarray(), [name], pd.RangeIndex(cells.shape[0]))
    return SparseMatrix.of(cells)
