"""Each variable's conditional mean and standard deviation, and its effect on the fitted values.

Cellwise outliers are detected from these, since a cell belongs to a variable and not to a column of
the design. Results that were saved in format 3 also use them to impute new rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from berhureg.imputation.filling import Incomplete
from berhureg.imputation.normal import Normal


@dataclass(frozen=True, eq=False)
class ByVariable:
    """Rows whose variables have the normal distribution `law`."""

    incomplete: Incomplete
    law: Normal

    @classmethod
    def fit(cls, incomplete: Incomplete, freq: np.ndarray | None) -> ByVariable:
        """Fit a normal distribution to the winsorized rows."""
        return cls(incomplete, Normal.robust(incomplete.sources.predictors(incomplete.cells), freq))

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n × q) means and standard deviations of the numeric variables."""
        sources = self.incomplete.sources
        cells = self.incomplete.cells
        predictors = sources.predictors(cells)
        width = cells.modelled.shape[1]
        means = self.law.expected(predictors)[:, :width]
        deviations = self.law.deviations(np.isnan(predictors))[:, :width]
        for source in sources.indicators:  # there is no value to guess
            absent = np.isnan(cells.values[:, source])
            means[absent, source] = self.law.centres[source]
            deviations[absent, source] = 0.0
        return means, deviations

    @cached_property
    def exog(self) -> np.ndarray:
        """The design, with the expectation of each transform."""
        return self.incomplete.sources.columns(self.incomplete.cells, *self.moments)

    def changes(self, params: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Return how far each unknown value alone moves its row's fit at (t × n × q) `trials`."""
        sources = self.incomplete.sources
        return sources.changes(self.incomplete.cells, *self.moments, params, trials)

    def variances(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance that unknown values add to each row's fit, and each one's part."""
        means, deviations = self.moments
        step = math.sqrt(3) * deviations
        low, high = self.changes(params, np.array([means - step, means + step]))
        missing = np.isnan(self.incomplete.sources.predictors(self.incomplete.cells))
        slopes = np.zeros(missing.shape)
        slopes[:, : step.shape[1]] = (high - low) / np.where(step > 0, 2 * step, np.inf)
        # A parabola c·z² has the variance 2c², and lies 2c above its mean at z = ±√3.
        curved = (high + low) ** 2 / 8
        parts = (high - low) ** 2 / 12 + curved
        return self.law.variances(missing, slopes) + curved.sum(axis=1), parts
