"""The effects of absorbed factors, under the names of their levels."""

from __future__ import annotations

import numpy as np
import pandas as pd

from berhureg.fit.value import Fit


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    """Return a Series for each absorbed factor, if there are any."""
    absorbed = fit.design.absorbed
    if fit.effects is None:
        return {}
    parts = np.split(fit.effects, absorbed.starts[1:-1])
    return {
        variable.name: pd.Series(effects, variable.levels, name=variable.name, copy=True)
        for variable, effects in zip(fit.design.recipe.absorbed, parts, strict=True)
    }
