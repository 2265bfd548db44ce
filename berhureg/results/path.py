"""The fits along the grid of λ, as pandas objects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from berhureg.fit.value import Fit


@dataclass(frozen=True, eq=False, repr=False)
class RegularizationPath:
    """The fits along the grid of λ, at the chosen `lam2`.

    Attributes
    ----------
    lams : numpy.ndarray
        The grid, in decreasing order.
    params : pandas.DataFrame
        The coefficients in the original units of the data, a row per λ.
    table : pandas.DataFrame
        A row per λ: `criterion` (with `criterion_se` under cross-validation), `df` without the
        intercept, `scale`, `tau`, the duality `gap` and the `solver`.

    Examples
    --------
    >>> import berhureg
    >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
    >>> path = res.path
    >>> print(list(path.table))
    ['criterion', 'df', 'scale', 'tau', 'gap', 'solver']
    """

    lams: np.ndarray
    params: pd.DataFrame
    table: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.table)


def regularization_path(fit: Fit) -> RegularizationPath:
    """Label a fit's path."""
    path = fit.path
    index = pd.Index(fit.path.lams, name="lam", copy=True)
    names = ["criterion", *["criterion_se"] * (fit.criterion == "cv"), "df", "scale", "tau", "gap"]
    table = pd.DataFrame({name: getattr(path, name) for name in names}, index)
    table["solver"] = np.where(path.by_cvxpy, "cvxpy", "newton")
    params = pd.DataFrame(path.params, index, fit.design.names.copy(), copy=True)
    return RegularizationPath(path.lams.copy(), params, table)
