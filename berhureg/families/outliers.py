"""The reference distribution against which a family's rows are tested for being outliers.

It must be at least as dispersed as the data, or regular rows would be flagged. So counts are taken
to be negative binomial, and weights are used only if they affect a row's own variance.
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from berhureg.counts import are_counts
from berhureg.families.additive import Gaussian
from berhureg.families.negative_binomial import NegativeBinomial
from berhureg.families.poisson import PoissonFamily
from berhureg.families.protocol import Family
from berhureg.families.response import on_rows, row_deviances
from berhureg.families.tweedie import tweedie
from berhureg.families.weighting import Weighting, weighting
from berhureg.matrices.arrays import median, median_spread, take, total


class Kind(Enum):
    """What marks a row as an outlier."""

    RESIDUAL = auto()
    """Its distance from a linear fit."""
    LEVERAGE = auto()
    """The same, if it is also a leverage point. The loss itself is robust to vertical outliers."""
    LIKELIHOOD = auto()
    """An unlikely response."""


def kind_of_outliers(family: Family) -> Kind:
    """Tell how a family's outliers are found."""
    if family.is_additive:
        return Kind.RESIDUAL
    return Kind.LEVERAGE if family.is_location else Kind.LIKELIHOOD


class Judge(NamedTuple):
    """A `family`, and the rows' responses, weights and offsets as it takes them."""

    family: Family
    response: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None

    @classmethod
    def of(
        cls,
        family: Family,
        response: np.ndarray,
        weights: np.ndarray | None,
        offset: np.ndarray | None,
    ) -> Judge:
        """Choose the reference distribution for a model's rows."""
        if family.is_location:
            unit = median_spread(response - median(response, None), None) or 1.0
            shares = None if weights is None else weights / np.median(weights)
            return cls(Gaussian(), response / unit, shares, offset)
        reading = weighting(family, response, weights, "HC1")
        if weights is not None and reading is Weighting.EXPOSURE:
            response = (response * weights).round()
            offset = np.log(weights) + (0.0 if offset is None else offset)
        weights = weights if reading in (Weighting.PRECISION, Weighting.TRIALS) else None
        if isinstance(family, PoissonFamily | NegativeBinomial):
            family = NegativeBinomial() if are_counts(response) else tweedie(1.5)
        return cls(replace(family, measured=None), response, weights, offset)

    @property
    def has_two_values(self) -> bool:
        """Whether each response is a single class. Only its predictors can make that an outlier."""
        return self.family.is_binary and self.weights is None

    @property
    def curvature_unit(self) -> float:
        """The loss over half the deviance."""
        return 2.0 if self.family.is_location else 1.0

    @property
    def strata(self) -> np.ndarray:
        """Label the rows at either end of the response's range, which are trimmed apart."""
        signs = self.family.loss.asymptotes(self.response)
        return np.zeros(len(self.response), int) if signs is None else signs.astype(int) + 1

    def rows(self, rows: np.ndarray) -> Judge:
        """Return the same reference distribution for some of the rows."""
        parts = (take(values, rows) for values in (self.weights, self.offset))
        return Judge(self.family, self.response[rows], *parts)

    def weighted(self) -> tuple[Family, np.ndarray]:
        """Return the family and the response as a problem takes them."""
        return on_rows(self.family, self.response, self.weights, self.offset)

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        """Return each row's deviance."""
        return row_deviances(*self.weighted(), predictor)

    def measured(self, predictor: np.ndarray, counts: np.ndarray, df: float) -> Judge:
        """Return the judge with any ``α`` estimated, at a fit to the rows that have `counts`."""
        kept = np.flatnonzero(counts)
        family, response = self.rows(kept).weighted()
        if not isinstance(family, NegativeBinomial):
            return self
        spare = min(df / counts.sum(), 0.9)
        alpha = family.best_alpha(response, predictor[kept], counts[kept], spare)
        is_same = math.isclose(alpha, family.alpha, rel_tol=0.02)
        return self if is_same else self._replace(family=self.family.at(alpha))

    def dispersion(self, predictor: np.ndarray, counts: np.ndarray, df: float) -> float:
        """Return the largest of that fit's deviance, Pearson's statistic and the family's own."""
        if self.has_two_values:
            return 1.0
        kept = np.flatnonzero(counts)
        own = self.rows(kept)
        family, response = own.weighted()
        sizes = own.deviances(predictor[kept]), family.residuals(response, predictor[kept]) ** 2
        largest = max(total(size, counts[kept]) for size in sizes)
        return max(largest / max(counts.sum() - df, 1.0), self.family.dispersion or 1e-18)
