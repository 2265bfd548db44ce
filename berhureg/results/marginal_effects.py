"""Marginal effects, as a result of their own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from berhureg.inference.marginal_effects import METHODS, MarginalEffects, effects_table
from berhureg.options import checks
from berhureg.results.base import Result


class MarginalEffectsResults(Result[MarginalEffects], wraps=MarginalEffects):
    """The result of `PenalizedHuberResults.get_margeff`, with an entry per variable or level."""

    _table = effects_table
    _layout = "effects_summary:effects_summary"

    @property
    def margeff(self) -> np.ndarray:
        """The effects. `params` has them under their names."""
        return self._value.estimates.copy()

    @property
    def margeff_se(self) -> np.ndarray:
        """Their standard errors, by the delta method."""
        return self._value.errors.copy()

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which take the selected columns as given."""
        return self._column("p_value")

    @checks.known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `tidy` under statsmodels' column names, including its spelling of the last."""
        letter = "t" if self._value.use_t else "z"
        names = [METHODS[self._value.method], "Std. Err.", letter, f"Pr(>|{letter}|)"]
        table = self.tidy(alpha).rename_axis(None)
        return table.set_axis([*names, "Conf. Int. Low", "Cont. Int. Hi."], axis=1)
