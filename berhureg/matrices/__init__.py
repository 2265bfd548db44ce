"""The design matrix as the fitting procedure sees it, whichever way it is stored."""

from berhureg.matrices.dense import DenseMatrix
from berhureg.matrices.mapped import MappedMatrix, combined, with_leading_rows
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
    "with_leading_rows",
]
