"""A normal distribution for columns with missing values, and their conditional moments.

The covariance ``Σ`` comes from the EM algorithm. With too many columns for that, a factor model ``Σ
= L L' + diag(ψ)`` keeps only the principal components that stand out from noise, and some bias can
remain. The response is not used, so new rows are imputed in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from berhureg.imputation.em import moments
from berhureg.imputation.patterns import Patterns
from berhureg.imputation.regression import Cases
from berhureg.matrices import arrays

_CLIP = 4.0
"""The robust fit winsorizes at this many standard deviations, so that one outlier cannot determine
a correlation."""
_MARGIN = 0.25
"""A new row is extrapolated by at most this share of each column's range."""
_MOST_INCOMPLETE = 600
"""With more incomplete columns, each step of EM costs more than the fit."""
_WIDEST_FULL = 2500
"""The same for the number of all columns."""
_MOST_FACTORS = 20
"""The work for each row with missing values grows as the square of the number of factors."""
_LEAST_VARIANCE = 0.02
"""The share of a column that factors are never taken to explain."""


@dataclass(frozen=True, eq=False)
class Normal:
    """The distribution of ``q`` columns, which are standardized by `centres` and `sizes`.

    Attributes
    ----------
    lows, highs
        The range within which values are imputed.
    limits
        Where each standardized column is winsorized.
    means
        Of the standardized columns.
    precision, loadings
        Either the (q × q) ``P = Σ⁻¹``, or the (q × k) ``L``.
    """

    centres: np.ndarray
    sizes: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    limits: np.ndarray
    means: np.ndarray
    precision: np.ndarray | None = None
    loadings: np.ndarray | None = None

    @classmethod
    def margins(cls, values: np.ndarray, counts: np.ndarray) -> Normal:
        """Estimate the margins of (n × q) values with NaN, and leave the covariance unset."""
        seen = ~np.isnan(values)
        n_seen = np.maximum(counts @ seen, 1e-9)
        centres = counts @ np.where(seen, values, 0.0) / n_seen
        offsets = np.where(seen, values - centres, 0.0)
        deviations = np.sqrt(arrays.column_squares(offsets, counts) / n_seen)
        lows = centres + offsets.min(axis=0)
        highs = centres + offsets.max(axis=0)
        sizes = np.where(deviations > 1e-12 * np.abs(centres), deviations, np.inf)
        # A dummy has no tail, however rare it is.
        is_dummy = ((offsets == offsets.min(0)) | (offsets == offsets.max(0)) | ~seen).all(axis=0)
        limits = np.where(is_dummy, np.inf, _CLIP)
        return cls(centres, sizes, lows, highs, limits, np.zeros(len(sizes)))

    @staticmethod
    def is_wide(missing: np.ndarray, nobs: float) -> bool:
        """Tell whether a full covariance of these columns would be too slow, or mostly noise."""
        n_incomplete = int(missing.any(axis=0).sum())
        return missing.shape[1] > min(_WIDEST_FULL, nobs) or n_incomplete > _MOST_INCOMPLETE

    @classmethod
    def robust(cls, values: np.ndarray, freq: np.ndarray | None) -> Normal:
        """Fit winsorized values."""
        cases = Cases.of(len(values), None, freq)
        if cls.is_wide(np.isnan(values), cases.counts.sum()):
            return cls.of_factors(values, cases.counts)
        law = cls.margins(values, cases.counts)
        scores, missing = law._scores(values)
        scores[missing & np.isfinite(law.sizes)] = np.nan
        found = moments(scores, cases, np.zeros(values.shape[1], dtype=bool))
        means = np.average(found.filled, axis=0, weights=cases.counts)
        return replace(law, means=means, precision=found.precision)

    @classmethod
    def of_factors(cls, values: np.ndarray, counts: np.ndarray) -> Normal:
        """Keep the components above the Marchenko-Pastur edge, and subtract their noise."""
        law = cls.margins(values, counts)
        scores, missing = law._scores(values)
        n_seen = np.maximum(counts @ ~missing, 1e-9)
        nobs = counts.sum()
        scaled = scores * np.sqrt(counts)[:, None] / np.sqrt(n_seen)
        is_wide = scaled.shape[1] > len(scaled)
        spectrum, axes = np.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
        spectrum = spectrum[-_MOST_FACTORS:]
        axes = axes[:, -_MOST_FACTORS:]
        ratio = scaled.shape[1] / nobs
        clear = spectrum > 1.2 * (1 + np.sqrt(ratio)) ** 2
        axes = scaled.T @ axes[:, clear] / np.sqrt(spectrum[clear]) if is_wide else axes[:, clear]
        loadings = axes * np.sqrt(spectrum[clear] - 1 - ratio) * np.sqrt(nobs / n_seen)[:, None]
        shares = np.sum(loadings**2, axis=1, keepdims=True) / (1 - _LEAST_VARIANCE)
        return replace(law, loadings=loadings / np.sqrt(np.maximum(shares, 1.0)))

    def around(self, scores: np.ndarray) -> Normal:
        """Return the distribution that clips values only well outside these standardized rows."""
        margin = _MARGIN * np.ptp(scores, axis=0)
        lows = self.centres + self.units * (scores.min(axis=0) - margin)
        highs = self.centres + self.units * (scores.max(axis=0) + margin)
        return replace(self, lows=lows, highs=highs, limits=np.abs(scores).max(axis=0) + margin)

    @property
    def units(self) -> np.ndarray:
        """The `sizes`, with 0 for a constant column."""
        return np.where(np.isfinite(self.sizes), self.sizes, 0.0)

    def _scores(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardized values less their means, with 0 for NaN, and where that is."""
        missing = np.isnan(values)
        scores = ((values - self.centres) / self.sizes).clip(-self.limits, self.limits) - self.means
        scores[missing] = 0.0
        return scores, missing

    def _factor_spreads(self, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``ψ``, and each row's (k × k) covariance of the factors given what it has."""
        assert self.loadings is not None
        count = self.loadings.shape[1]
        own = 1 - np.sum(self.loadings**2, axis=1)
        outers = np.einsum("ji,jk,j->jik", self.loadings, self.loadings, 1 / own)
        information = (~missing @ outers.reshape(len(own), -1)).reshape(len(missing), count, count)
        return own, np.linalg.inv(information + np.eye(count))

    def expected(self, values: np.ndarray) -> np.ndarray:
        """Return the values, with its conditional mean in place of each NaN."""
        scores, missing = self._scores(values)
        if self.precision is not None:
            scores = -Patterns(missing).solve(self.precision, scores @ self.precision)[0]
        else:
            assert self.loadings is not None
            own, spreads = self._factor_spreads(missing)
            factors = np.einsum("bij,bj->bi", spreads, scores / own @ self.loadings)
            scores = factors @ self.loadings.T
        expected = (self.centres + self.units * (scores + self.means)).clip(self.lows, self.highs)
        return np.where(missing, expected, values)

    def deviations(self, missing: np.ndarray) -> np.ndarray:
        """Return each missing value's conditional standard deviation, and 0 elsewhere."""
        if self.precision is None:
            return self.units * np.sqrt(missing * self._factor_spreads(missing[:1])[0])
        variances = np.zeros(missing.shape)
        for rows, columns, spread in Patterns(missing).covariances(self.precision):
            variances[rows[:, None], columns] = np.einsum("bii->bi", spread)
        return self.units * np.sqrt(variances)

    def variances(self, missing: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return ``g'Vg`` for each row's conditional covariance ``V`` and its `slopes` ``g``."""
        slopes = slopes * self.units * missing
        if self.precision is None:
            own, spreads = self._factor_spreads(missing)
            shared = slopes @ self.loadings
            return slopes**2 @ own + np.einsum("bi,bij,bj->b", shared, spreads, shared)
        matter = missing & slopes.any(axis=1, keepdims=True)
        solved, _ = Patterns(matter).solve(self.precision, slopes)
        return np.maximum(np.einsum("ij,ij->i", slopes, solved), 0.0)

    def from_the_others(self, values: np.ndarray) -> np.ndarray:
        """Predict each cell from the rest of its row, taking extreme values as they stand."""
        scores = np.nan_to_num((values - self.centres) / self.sizes - self.means)
        if self.precision is not None:
            scores = scores - scores @ self.precision / self.precision.diagonal()
        else:
            assert self.loadings is not None
            own, spreads = self._factor_spreads(np.zeros((1, values.shape[1]), dtype=bool))
            scores = scores / own @ self.loadings @ spreads[0] @ self.loadings.T
        return self.centres + self.units * (scores + self.means)
