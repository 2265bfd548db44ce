"""Rows with missing values, how a fit imputed them, and the weights that they get.

If a row's missing values have the conditional covariance ``V``, its response has the variance
``σ² + β'Vβ`` about the imputed row's fit. Weights restore the efficiency of least squares. See
Little (1992), Regression with missing X's: a review, JASA 87.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from berhureg.families import Family
from berhureg.imputation.normal import Normal
from berhureg.imputation.projection import Projection
from berhureg.imputation.regression import Cases
from berhureg.matrices import arrays

_LEAST_NOISE = 0.01
"""``σ²`` is at least this share of the median ``β'Vβ``, since a smaller value cannot be estimated
from few complete rows."""
_NOISE_ROUNDS = 12
"""Each iteration gives more weight to the rows that are most informative about ``σ²``."""


class Sources(Protocol):
    """The way from variables to design columns. `berhureg.design` has the details."""

    @property
    def indicators(self) -> list[int]:
        """The numeric variables whose missing values have a column of their own."""

    def with_missing(self, cells: Any) -> np.ndarray:
        """Return the design's columns, with NaN wherever a value is to be imputed."""

    def predictors(self, cells: Any) -> np.ndarray:
        """Return the ``q`` numeric variables, and then whatever else may help to predict them."""

    def columns(self, cells: Any, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the design's columns, for these moments of the unknown numbers."""

    def changes(
        self,
        cells: Any,
        means: np.ndarray,
        deviations: np.ndarray,
        params: np.ndarray,
        trials: np.ndarray,
    ) -> np.ndarray:
        """Return how far each unknown number would move its row's fit at other values."""


@dataclass(frozen=True, eq=False)
class Completion:
    """How a fit imputed its rows.

    Attributes
    ----------
    law
        The variables' distribution, if cellwise outliers were judged by it. Without a `projection`,
        as in format 3, it also imputes new rows.
    exog
        The design, if it differs from the model's.
    weights
        The rows' precision weights, allowing for their imputed values.
    bad, expected
        The (k × 2) rows and variables of the cellwise outliers, and their conditional means.
    noise
        The ``σ²`` in the weights.
    """

    law: Normal | None
    exog: np.ndarray | None
    weights: np.ndarray | None
    bad: np.ndarray
    expected: np.ndarray
    projection: Projection | None
    noise: float


@dataclass(frozen=True, eq=False)
class Incomplete:
    """Rows whose `cells` may lack values.

    `free` marks the design's unpenalized columns, and `weights` are the user's. `known` is the
    projection of exactly these rows, if it has been fitted. `done` is how a fit completed them.
    """

    sources: Sources
    cells: Any
    free: np.ndarray
    weights: np.ndarray | None = None
    known: Projection | None = None
    done: Completion | None = None

    @cached_property
    def values(self) -> np.ndarray:
        """The design, with NaN wherever a value is to be imputed."""
        return self.sources.with_missing(self.cells)

    @property
    def missing(self) -> np.ndarray:
        """Marks those values."""
        return np.isnan(self.values)

    def rows(self, rows: np.ndarray) -> Incomplete:
        """Return some of the rows."""
        weights = arrays.take(self.weights, rows)
        return replace(self, cells=self.cells.rows(rows), weights=weights, known=None)

    def without(self, bad: np.ndarray) -> Incomplete:
        """Treat the marked cells of the (n × q) numeric variables as missing."""
        if not bad.any():
            return self
        modelled = np.where(bad, np.nan, self.cells.modelled)
        return replace(self, cells=self.cells._replace(modelled=modelled), known=None)

    def as_in(self, done: Completion) -> Incomplete:
        """Return the rows as a fit used them, with its cellwise outliers set to missing."""
        bad = np.zeros(self.cells.modelled.shape, dtype=bool)
        bad[tuple(done.bad.T)] = True
        return replace(self.without(bad), done=done)

    def impute(
        self, cases: Cases, training: np.ndarray | None = None
    ) -> tuple[Projection, np.ndarray]:
        """Fit the projection to the `training` rows, by default all, and impute every row."""
        fitted = cases if training is None else cases.rows(training)
        projection = self.known if training is None else None
        if projection is None:
            values = self.values if training is None else self.values[training]
            projection = Projection.fit(values, fitted, self.free)
        return projection, projection.fill(self.values, fitted.factors, cases.factors.codes)


def noise_variance(
    resid: np.ndarray, added: np.ndarray, freq: np.ndarray | None, family: Family, df: float
) -> float:
    """Solve for the ``σ²`` at which residuals of variance ``σ² + added`` have a spread of 1."""
    nobs = arrays.n_observations(resid, freq)
    least = max(_LEAST_NOISE * arrays.median(added, freq), 1e-8 * added.max())
    variance = max(np.nan_to_num(family.spread(resid, freq, 0.0, df)) ** 2, least)
    for _ in range(_NOISE_ROUNDS if variance and added.any() else 0):
        say = arrays.counted(variance / (variance + added), freq)
        scaled = resid / np.sqrt(variance + added)
        ratio = family.spread(scaled, say * (nobs / say.sum()), 0.0, df) ** 2
        variance = max(variance * np.nan_to_num(ratio), least)
    return float(variance)


def relative_weights(
    projection: Projection, missing: np.ndarray, params: np.ndarray, noise: float, cases: Cases
) -> np.ndarray:
    """Return weights in proportion to ``1/(σ² + β'Vβ·n/n₀)``, for ``n₀`` observed values.

    The imputed rows share the projection's estimation error. So however many they are, they cannot
    carry much more information than the rows that it was fitted to. Each column has its own ``n₀``,
    and ``β`` comes from a rough fit. The rule is ours.
    """
    nobs = cases.counts.sum()
    excess = nobs / np.maximum(cases.counts @ ~missing, 1.0)
    variances = noise + projection.variances(missing, params)
    weights = 1 / (noise + projection.variances(missing, params * np.sqrt(excess)))
    # At this scale the weighted residuals still have the variance σ² on average.
    return weights * noise * nobs / (cases.counts @ (weights * variances))


def bias_limits(
    biases: np.ndarray, added: np.ndarray, noise: float, cases: Cases, shares: np.ndarray
) -> np.ndarray:
    """Return factors on the weights, which keep the imputed rows' `biases` from adding up.

    Under a link function, the unknown part of a row's linear predictor also shifts its mean, and
    that bias does not shrink as the sample grows. At full weight, the biases could move a
    chi-squared statistic by ``B = Σ w·bias²/σ²``. The factor ``1/√(1 + 4B)`` keeps that under a
    quarter, which is half a standard error, so the fit tends to that of the complete cases. A row's
    part of ``B`` is proportional to the square of its `added` variance. `shares` are the working
    weights. The rule is ours.
    """
    weights = cases.importance * shares * (added > 0)
    total = weights @ np.nan_to_num(biases) ** 2 / noise
    if not total > 0:
        return np.ones(len(added))
    factors = (1 + 4 * total * added**2 * weights.sum() / (weights @ added**2)) ** -0.5
    return np.asarray(factors * cases.counts.sum() / (cases.counts @ factors))
