"""The design matrix of any rows, for other libraries to compute with."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from berhureg.fit.value import Fit
from berhureg.inference.filled_cells import with_new_holes_filled


def design_matrix(fit: Fit, data: Any) -> pd.DataFrame:
    """Code new rows as the fit's were, or with no `data` return the fit's."""
    design = fit.design
    if data is None:
        values = np.array(design.matrix.block())
        return pd.DataFrame(values, design.row_labels.copy(), design.names.copy())
    needed = np.ones(len(fit.params), dtype=bool)
    offset = None if design.recipe.offset_option is False else 0.0
    rows, _ = with_new_holes_filled(fit, design.new_rows(data, needed, offset), needed)
    return pd.DataFrame(rows.exog, rows.index.copy(), design.names.copy())
