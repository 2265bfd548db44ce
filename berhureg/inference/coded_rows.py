"""The design matrix of any rows, for other libraries to compute with."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.data import limits
from berhureg.fit.value import Fit
from berhureg.inference.imputed_cells import with_new_imputed
from berhureg.matrices import Matrix


def design_matrix(fit: Fit, data: Any) -> pd.DataFrame:
    """Code new rows as the fit's were, or with no `data` return the fit's."""
    design = fit.design
    if data is None:
        return _frame(design.matrix, design.row_labels, design.names)
    needed = np.ones(len(fit.params), dtype=bool)
    offset = None if design.recipe.offset_option is False else 0.0
    exposure = None if design.recipe.exposure_option is False else 1.0
    rows, _ = with_new_imputed(fit, design.new_rows(data, needed, offset, exposure), needed)
    return _frame(rows.matrix, rows.index, design.names)


def _frame(matrix: Matrix, rows: pd.Index, names: pd.Index) -> pd.DataFrame:
    limits.check_size(*matrix.shape, " design_matrix() returns it as an array.")
    return pd.DataFrame(np.array(matrix.block()), rows.copy(), names.copy())
