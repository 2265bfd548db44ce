"""Marginal effects, as a result of their own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from berhureg.inference.marginal_effects import METHODS, MarginalEffects, effects_table
from berhureg.options import checks
from berhureg.results.base import Result


class MarginalEffectsResults(Result[MarginalEffects], wraps=MarginalEffects):
    """Marginal effects, from `PenalizedHuberResults.get_margeff`.

    There is an entry for each variable, or for each level of a factor.

    Examples
    --------
    >>> import berhureg
    >>> from statsmodels.datasets import anes96
    >>> data = anes96.load_pandas().data
    >>> res = berhureg.logit("vote ~ PID + selfLR", data).fit()
    >>> effects = res.get_margeff()
    >>> print(effects.params.round(2).to_dict())
    {'PID': 0.08, 'selfLR': 0.05}
    """

    _table = effects_table
    _layout = "effects_summary:effects_summary"

    @property
    def margeff(self) -> np.ndarray:
        """The marginal effects, as an array. `params` has the same values with their names."""
        return self._value.estimates.copy()

    @property
    def margeff_se(self) -> np.ndarray:
        """The standard errors of the marginal effects, by the delta method."""
        return self._value.errors.copy()

    @property
    def tvalues(self) -> pd.Series:
        """The effects divided by their standard errors."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which take the selected columns as given."""
        return self._column("p_value")

    @checks.known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of `tidy` under the column names of statsmodels.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each effect. The last column's name is misspelled, as it is in statsmodels.

        Examples
        --------
        >>> import berhureg
        >>> from statsmodels.datasets import anes96
        >>> data = anes96.load_pandas().data
        >>> res = berhureg.logit("vote ~ PID + selfLR", data).fit()
        >>> effects = res.get_margeff()
        >>> print(effects.summary_frame()["dy/dx"].round(2).to_dict())
        {'PID': 0.08, 'selfLR': 0.05}
        """
        letter = "t" if self._value.use_t else "z"
        names = [METHODS[self._value.method], "Std. Err.", letter, f"Pr(>|{letter}|)"]
        table = self.tidy(alpha).rename_axis(None)
        return table.set_axis([*names, "Conf. Int. Low", "Cont. Int. Hi."], axis=1)
