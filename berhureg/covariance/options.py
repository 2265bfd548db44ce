"""The options that decide the standard errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from berhureg.families import Family
from berhureg.families.estimation import Estimation
from berhureg.matrices.absorbed import Absorbed
from berhureg.preprocessing.dependence import Dependence

COV_TYPES = ("oracle", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "CR3")

K_FIXEF = ("full", "nonnested", "none")
"""Which absorbed levels count in the small-sample factor of clustered standard errors."""


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The options of `fit` that decide the standard errors."""

    kind: str
    groups: np.ndarray | None
    maxlags: int
    use_correction: bool
    shrinkage: bool | None
    use_t: bool
    crossed: np.ndarray | None = None
    """Under two-way clusters, the labels with more levels. `groups` then has those with fewer."""
    k_fixef: str | None = None

    def n_uncounted(self, absorbed: Absorbed) -> int:
        """Return the absorbed degrees of freedom that `k_fixef` leaves out of the count."""
        if not absorbed or self.k_fixef in (None, "full"):
            return 0
        if self.k_fixef == "none":
            return absorbed.rank
        is_nested = np.any([absorbed.nested_in(groups) for groups in self.clusterings], axis=0)
        # The constant counts in any case.
        return absorbed.rank - (1 if is_nested.all() else absorbed.factors(~is_nested).rank)

    @property
    def clusterings(self) -> list[np.ndarray]:
        """Each set of clusters."""
        return [groups for groups in (self.groups, self.crossed) if groups is not None]

    @property
    def dependence(self) -> Dependence:
        """The clusters or the lags, if there are any."""
        return Dependence(self.groups, self.maxlags, self.crossed)

    def df_tests(self, df_resid: float) -> float:
        """Return the degrees of freedom of t tests, which clusters limit."""
        return df_resid if self.groups is None else float(self.groups.max())

    def is_crowded(self, problem: Estimation, n_columns: int) -> bool:
        """Tell whether there are too many columns for standard errors that ignore the shrinkage."""
        return n_columns + needs_residuals(self.kind, problem.family) > math.ceil(problem.nobs)


def needs_residuals(cov_type: str, family: Family) -> bool:
    """Tell whether standard errors rest on the residuals, and not on a known dispersion."""
    return cov_type != "oracle" or family.dispersion is None
