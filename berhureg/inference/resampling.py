"""Repeat the whole fitting procedure on resampled rows or clusters.

This is the pairs bootstrap, with percentile intervals: Efron and Tibshirani (1993).
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from berhureg.errors import BerhuregError, ConvergenceWarning, InputError, SolverError, warn
from berhureg.execution import Progress, run_tasks
from berhureg.fit.value import Fit
from berhureg.inference.identification import unidentified
from berhureg.matrices import arrays
from berhureg.objective.duality_gap import CONVERGED_GAP
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.procedure import coefficients

_CELLS_PER_TASK = 50_000
"""Small resamples go to a worker in batches of about this size, to offset the overhead."""
_LARGEST_BATCH = 10
"""Larger batches would make the progress bar jump."""
_ROWS_PER_COLUMN = 2
"""With fewer distinct rows per column, the second stage could interpolate the copies."""


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A fit's coefficients, and in `draws` those of each resample that could be fitted.

    `terms` has each term's columns, if terms were selected as wholes.
    """

    names: list[str]
    params: np.ndarray
    numbers: np.ndarray
    draws: np.ndarray
    failures: dict[str, int]
    intercept: str | None
    n_clusters: int | None
    terms: dict[str, list[int]] | None

    @property
    def n_failed(self) -> int:
        """The number of resamples that could not be fitted."""
        return sum(self.failures.values())

    @property
    def n(self) -> int:
        """The number of resamples drawn."""
        return len(self.draws) + self.n_failed


def bootstrap(
    fit: Fit, n: int, seed: int, groups: np.ndarray | None, n_jobs: int | None, progress: Progress
) -> Bootstrap:
    """Fit `n` resamples of the rows, or of the clusters that `groups` numbers."""
    tuning = fit.options.tuning
    design = fit.design
    check_resampling(fit, groups)
    sample, rows = fit.given_sample.by_trial()
    tuning = tuning.on_rows(rows)
    groups = arrays.take(groups, rows)
    # A row that is drawn twice must not be on both sides of a fold, unless it stood for many.
    tuning = replace(tuning, deals_copies=sample.freq is not None and groups is None)
    resampler = _Resampler(sample, fit.model.estimator(tuning.relax), tuning, groups, seed)
    draws, failures = resampler.run(n, n_jobs, progress)
    return Bootstrap(
        names=list(design.exog_names),
        params=fit.params,
        numbers=np.array(list(draws)),
        draws=np.array(list(draws.values())),
        failures=failures,
        intercept=None if design.intercept is None else design.exog_names[design.intercept],
        n_clusters=None if groups is None else int(groups.max()) + 1,
        terms=None
        if fit.model.options.terms is None
        else {n: list(at) for n, at in design.terms.items()},
    )


def check_resampling(fit: Fit, groups: np.ndarray | None) -> None:
    """Refuse to resample rows, or the clusters `groups`, if that would ignore their dependence."""
    fit.require_rows("bootstrap()")
    covariance = fit.options.covariance
    if groups is None and covariance.kind == "HAC":
        raise InputError(
            "Resampling single rows would ignore their dependence in time. Give `groups`, a label "
            "for each block of consecutive rows."
        )
    if groups is not None and groups is covariance.groups and covariance.crossed is not None:
        raise InputError(
            "Two sets of clusters cannot be resampled at once. Give `groups`, one set."
        )


def bootstrap_table(boot: Bootstrap, alpha: float) -> pd.DataFrame:
    """Return a row per coefficient: estimate, selection frequency, standard error, interval."""
    draws = pd.DataFrame(boot.draws, columns=boot.names)
    columns = {
        "coef": pd.Series(boot.params, boot.names),
        "selection_frequency": (draws.abs() > 0).sum() / draws.count(),
        "std_err": draws.std(),
        "ci_lower": draws.quantile(alpha / 2),
        "ci_upper": draws.quantile(1 - alpha / 2),
        "resamples": draws.count(),
    }
    return pd.DataFrame(columns).rename_axis("term")


def term_table(boot: Bootstrap) -> pd.DataFrame:
    """Return how often each term was in the model, and whether it is in the original fit."""
    terms = boot.terms or {name: [column] for column, name in enumerate(boot.names)}
    rows = {}
    for name, columns in terms.items():
        draws = boot.draws[:, columns]
        known = ~np.isnan(draws).all(axis=1)
        share = (np.abs(draws[known]) > 0).any(axis=1).mean() if known.any() else np.nan
        rows[name] = share, bool(boot.params[columns].any())
    return pd.DataFrame.from_dict(rows, orient="index", columns=["frequency", "in_fit"])


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Draws and fits resamples. Each has its own random stream, whoever runs it."""

    sample: Sample
    estimator: Estimator
    tuning: Tuning
    groups: np.ndarray | None
    seed: int

    def run(
        self, n: int, n_jobs: int | None, progress: Progress
    ) -> tuple[dict[int, np.ndarray], dict[str, int]]:
        """Return the coefficients by resample number, and how many failed for each reason."""
        size = int(np.clip(_CELLS_PER_TASK // max(self.sample.exog.n_stored, 1), 1, _LARGEST_BATCH))
        tasks = [(range(start, min(start + size, n)),) for start in range(0, n, size)]
        progress.expect(n)
        outcomes: list[np.ndarray | str] = []
        for batch in run_tasks(self._fit_batch, tasks, n_jobs):
            outcomes += batch
            progress.advance(len(batch))
        draws = {i: row for i, row in enumerate(outcomes) if not isinstance(row, str)}
        failures = dict(Counter(row for row in outcomes if isinstance(row, str)).most_common())
        if failures:
            text = f"{n - len(draws)} of {n} resamples failed. {next(iter(failures))}"
            if len(draws) < 2:
                raise SolverError(text)
            warn(text, ConvergenceWarning)
        return draws, failures

    def _fit_batch(self, numbers: range) -> list[np.ndarray | str]:
        return [self._fit(number) for number in numbers]

    def _counts(self, rng: np.random.Generator) -> np.ndarray:
        sample = self.sample
        freq = arrays.counted(np.ones(len(sample.response)), sample.freq)
        if self.groups is None:
            return 1.0 * rng.multinomial(round(sample.nobs), freq / freq.sum())
        n_groups = self.groups.max() + 1
        return freq * rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups))[self.groups]

    def _weighted(self, drawn: Sample, counts: np.ndarray) -> Sample:
        """Repeat the drawn rows by their counts, or among many columns weigh them by those.

        Copies agree exactly, which the second stage would take for a reason to interpolate them.
        """
        if not self.tuning.relax or _ROWS_PER_COLUMN * drawn.exog.shape[1] <= len(counts):
            return replace(drawn, freq=counts)
        shares = counts if drawn.freq is None else counts / drawn.freq
        return replace(drawn, weights=arrays.counted(shares, drawn.weights))

    def _fit(self, number: int) -> np.ndarray | str:
        counts = self._counts(np.random.default_rng([self.seed, number]))
        rows = np.flatnonzero(counts)
        resample = self._weighted(self.sample.rows(rows), counts[rows])
        try:
            params, gap = coefficients(resample, self.estimator, self.tuning.on_rows(rows))
        except BerhuregError as error:
            return str(error)
        if gap > CONVERGED_GAP:
            return "The fit did not converge."
        lost = unidentified(resample, self.estimator.factors, self.sample)
        params[lost & ~self._unidentified] = np.nan
        return params

    @cached_property
    def _unidentified(self) -> np.ndarray:
        return unidentified(self.sample, self.estimator.factors, self.sample)
