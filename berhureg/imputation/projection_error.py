"""What imputation adds to the covariance of a fit.

The projection is estimated, and all the rows that lack a column share its error. To first order,
for the columns ``J`` that are missing together, that moves the fit of an imputed row ``i`` by

    Σ_l H_il·g_iJ'r_lJ,    g_i = V_i·β,    r_l = P·x_l,

over the rows ``l`` that have those columns. ``H`` is the hat matrix of their regression on all the
others. So each row ``l`` has a second score, which joins the sandwich's meat. The formula is ours.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from berhureg.imputation.patterns import Patterns, missing_together
from berhureg.imputation.projection import Projection
from berhureg.imputation.regression import Cases, Regression


class ProjectionError:
    """The error of a `projection` that imputed the `missing` values of `exog`.

    The `cases` have the user's weights. The fit has these `params` and `weights`, and its weights
    took `noise` for ``σ²``.
    """

    def __init__(
        self,
        projection: Projection,
        exog: np.ndarray,
        missing: np.ndarray,
        cases: Cases,
        params: np.ndarray,
        weights: np.ndarray,
        noise: float,
    ) -> None:
        self.projection = projection
        self.exog = exog
        self.missing = missing
        self.cases = cases
        self.params = params
        self.weights = weights
        self.noise = noise

    def score_variances(self, common: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return each row's variance of the score, for standard errors that assume equal variance.

        That assumption is about the response's noise, and not about the imputation errors. So the
        part of a row's variance that is due to imputation is estimated by its squared `score`, and
        the rest by the `common` estimate.
        """
        counts = self.cases.counts
        observed = score**2 * (counts @ common) / max(counts @ score**2, 1e-300)
        variances = self.noise + self.projection.variances(self.missing, self.params)
        weighted = variances * self.weights / self.cases.weights
        share = self.noise / variances
        # The rows with little imputation error estimate the noise's variance best.
        size = (counts * share) @ observed / ((counts * share) @ weighted)
        return share * weighted * size + (1 - share) * observed

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """The sets of columns that are missing together, and have an effect."""
        return [group for group in missing_together(self.missing) if self.params[group].any()]

    def guesses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows that lack some columns, and the weighted variance of those columns' part.

        That is the error in each row if nothing is known of them, as in a level that has none.
        """
        for group in self._groups:
            seen = ~self.missing[:, group[0]]
            part = self.exog[np.ix_(seen, group)] @ self.params[group]
            variance = np.cov(part, aweights=self.cases.importance[seen], ddof=0)
            yield np.flatnonzero(~seen), variance * self.weights[~seen]

    @cached_property
    def _scores(self) -> np.ndarray:
        """The standardized columns, within the levels of the factors."""
        law = self.projection.law
        return Regression(self.exog[:, :0], self.cases).within(
            (self.exog - law.centres) / law.sizes
        )

    def scores(self, slopes: np.ndarray) -> np.ndarray:
        """Return each row's (n × k) second score.

        `slopes` has the derivatives of the first scores by the rows' weighted residuals.
        """
        law = self.projection.law
        result = np.zeros(slopes.shape)
        if law.precision is None:
            return result
        cases = self.cases
        coefs = np.broadcast_to(self.params * law.units, self.missing.shape)
        shifts, _ = Patterns(self.missing).solve(law.precision, coefs)
        slopes = slopes * (np.sqrt(self.weights) * cases.counts)[:, None]
        for group in self._groups:
            observed = cases.observed(~self.missing[:, group[0]])
            rest = np.delete(np.arange(len(self.params)), group)
            regression = Regression(self._scores[:, rest], observed, self.projection.ridge[rest])
            resid = self._scores @ law.precision[:, group] * ~self.missing[:, group]
            resid *= np.sqrt(self.projection.inflation[group]) * cases.weights[:, None]
            for column, own in zip(group, resid.T, strict=True):
                loads = slopes * (shifts[:, column] / observed.importance)[:, None]
                result -= own[:, None] * (loads - regression.net(loads))
        return result
