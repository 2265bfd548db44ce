"""The design matrix as the fitting procedure sees it, whichever way it is stored."""

from berhureg.matrices.dense import DenseMatrix
from berhureg.matrices.mapped import (
    MappedMatrix,
    combined,
    scaled_rows,
    summed_rows,
    with_leading_rows,
)
from berhureg.matrices.protocol import ALL, Index, Matrix
from berhureg.matrices.sparse import SparseMatrix

__all__ = [
    "ALL",
    "DenseMatrix",
    "Index",
    "MappedMatrix",
    "Matrix",
    "SparseMatrix",
    "combined",
    "scaled_rows",
    "summed_rows",
    "with_leading_rows",
]
