"""Select on half of the rows and estimate on the other half, many times over.

Twice the median p-value is valid by Meinshausen, Meier and Bühlmann (2009), P-values for
high-dimensional regression, JASA 104. The share for the columns that a split leaves out is ours.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from berhureg.counts import are_counts
from berhureg.errors import BerhuregError
from berhureg.fitting.steps import Plain, plain_fit
from berhureg.inference.selective.targets import Measure, Target
from berhureg.matrices.arrays import counted
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.procedure import coefficients

_SELECTED_SHARE = 0.9
"""The share of the significance level for a split's selected columns. The others get the rest."""
_ROWS_PER_COLUMN = 3
"""The second half takes no more columns than it can estimate well."""


@dataclass(frozen=True, eq=False)
class Splitter:
    """Draws and fits splits. Each has its own random stream, whoever runs it.

    One half selects on the columns of `sample`, and the other estimates on those of `tested`.
    """

    sample: Sample
    tested: Sample
    model: Estimator
    estimator: Estimator
    options: FitOptions
    targets: list[Target]
    seed: int

    def run(self, number: int) -> np.ndarray:
        """Return a row per target: estimate, standard error, df, multiplicity, joint p-value."""
        first, second = self._halves(np.random.default_rng([self.seed, number]))
        outcome = np.full((len(self.targets), 5), np.nan)
        try:
            self.model.family.check_response(second[0].response, "The response")
            chosen = self._select(first, second)
        except BerhuregError:
            return outcome
        penalized = np.isfinite(self.model.weights) & (self.model.weights > 0)
        fits: dict[bytes, Plain] = {}
        for row, target in zip(outcome, self.targets, strict=True):
            columns = chosen.copy()
            columns[target.columns] = True
            columns = self.estimator.closure(columns) & np.isfinite(self.model.weights)
            if columns.tobytes() not in fits:
                fits[columns.tobytes()] = plain_fit(second[0], self.model, second[1], columns)
            plain = fits[columns.tobytes()]
            measure = Measure.of(target, plain)
            df = plain.df if self.options.covariance.use_t else math.inf
            if not penalized[target.columns].any():
                multiplicity = 1.0
            elif chosen[target.columns].any():
                multiplicity = np.count_nonzero(chosen & penalized) / _SELECTED_SHARE
            else:
                multiplicity = np.count_nonzero(penalized) / (1 - _SELECTED_SHARE)
            row[:] = (
                measure.estimates[0],
                measure.error,
                df,
                multiplicity,
                _joint_pvalue(measure, df),
            )
        return outcome

    def _halves(self, rng: np.random.Generator) -> list[tuple[Sample, FitOptions]]:
        """Divide the clusters, the copies of repeated rows, or else the rows."""
        sample = self.sample
        groups = self.options.covariance.groups
        freq = counted(np.ones(len(sample.response)), sample.freq)
        if groups is None and sample.freq is not None and are_counts(freq):
            first = 1.0 * rng.binomial(freq.round().astype(int), 0.5)
        else:
            units = np.arange(len(freq)) if groups is None else groups
            first = freq * (rng.permutation(units.max() + 1) % 2)[units]
        halves = []
        for sample, counts in ((self.sample, first), (self.tested, freq - first)):
            rows = np.flatnonzero(counts)
            half = replace(sample.rows(rows), freq=None if sample.freq is None else counts[rows])
            halves.append((half, self.options.on_rows(rows)))
        return halves

    def _select(
        self, first: tuple[Sample, FitOptions], second: tuple[Sample, FitOptions]
    ) -> np.ndarray:
        """Mark the selected columns; the strongest, if the second half cannot estimate them all."""
        sample = first[0]
        free = self.model.weights == 0
        params, _ = coefficients(sample, self.estimator, first[1].tuning)
        columns = np.flatnonzero((params != 0) & ~free)
        strength = np.abs(params[columns]) * sample.deviations(columns)
        room = max(
            int(second[0].nobs / _ROWS_PER_COLUMN) - int(free.sum()) - second[0].absorbed.rank, 1
        )
        return free | np.isin(np.arange(len(free)), columns[np.argsort(-strength)[:room]])


def _joint_pvalue(measure: Measure, df: float) -> float:
    if (whitening := measure.whitening()) is None:
        return math.nan
    rank = len(whitening)
    squares = float(np.sum((whitening @ measure.estimates) ** 2))
    return float(
        special.chdtrc(rank, squares) if math.isinf(df) else special.fdtrc(rank, df, squares / rank)
    )
