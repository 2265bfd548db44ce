"""Impute each column of the design by its linear projection on the columns observed in that row.

The imputation error is then uncorrelated with every observed column: dummies, absorbed effects,
squares and products included. So it acts as additional noise, and least squares stays consistent if
values are missing completely at random. Huber's loss also needs that noise to be roughly symmetric.
A square or a product is imputed as a column of its own, and an imputed dummy need not be 0 or 1.
See Dagenais (1973), Journal of Econometrics 1, and Seaman, Bartlett and White (2012), BMC Medical
Research Methodology 12.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from berhureg.imputation.em import moments
from berhureg.imputation.normal import Normal
from berhureg.imputation.regression import Cases
from berhureg.matrices.absorbed import Absorbed


@dataclass(frozen=True, eq=False)
class Projection:
    """The columns' distribution, `law`, net of any absorbed factors, which have these `effects`.

    `ridge`, `inflation` and `converged` are as in `berhureg.imputation.em.Moments`.
    """

    law: Normal
    effects: np.ndarray | None
    ridge: np.ndarray
    inflation: np.ndarray
    converged: bool = True

    @classmethod
    def fit(cls, values: np.ndarray, cases: Cases, free: np.ndarray) -> Projection:
        """Fit a design with NaN. As in the model, no ridge touches the `free` columns."""
        law = Normal.margins(values, cases.importance)
        missing = np.isnan(values)
        varies = np.isfinite(law.sizes)
        free = free & varies & ~missing.any(axis=0)
        width = len(free)
        factors = replace(cases.factors, roots=None, freq=cases.importance)
        has_levels = sum(factors.sizes) > 1
        spare = cases.counts.sum() - free.sum() - factors.rank + 1
        if Normal.is_wide(missing[:, varies & ~free], spare):
            effects = _means_by_level(values, law, factors) if has_levels else None
            within = values if effects is None else values - factors.total(effects, factors.codes).T
            law = Normal.of_factors(within, cases.importance)
            return cls(law, effects, np.zeros(width), np.ones(width))

        scores = np.where(varies, (values - law.centres) / law.sizes, 0.0)
        found = moments(scores, cases, free)
        effects = factors.effects(found.filled)
        within = found.filled - (factors.dummies @ effects if has_levels else 0.0)
        law = replace(law, precision=found.precision).around(within)
        record = found.ridge, found.inflation, found.converged
        if not has_levels:
            return cls(replace(law, means=effects[0]), None, *record)
        return cls(law, effects * law.units, *record)

    def fill(
        self, values: np.ndarray, factors: Absorbed | None, codes: np.ndarray | None
    ) -> np.ndarray:
        """Impute rows that have these `codes` of the fitted `factors`."""
        levels: np.ndarray | float = 0.0
        if self.effects is not None:
            assert factors is not None
            assert codes is not None
            levels = factors.total(self.effects, codes).T
        filled = self.law.expected(values - levels) + levels
        return np.asfortranarray(np.where(np.isnan(values), filled, values))

    def variances(self, missing: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Return ``β'Vβ``, the variance that its `missing` values add to each row's fit."""
        return self.law.variances(missing, params * np.sqrt(self.inflation))


def _means_by_level(values: np.ndarray, law: Normal, factors: Absorbed) -> np.ndarray:
    """Return the levels' effects on each column, from the rows that have it."""
    effects = factors.effects(np.nan_to_num(values - law.centres))
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        observed = factors.reweighted(1.0 * ~np.isnan(values[:, column]))
        effects[:, column] = observed.effects(
            np.nan_to_num(values[:, column] - law.centres[column])
        )
    return effects
