"""K-fold cross-validation of the whole procedure, the scaling and the pilot included.

The score is the mean held-out loss. Each fold is fitted at the same λ per row as the whole sample.
The one-standard-error rule is that of Breiman, Friedman, Olshen and Stone (1984), Classification
and Regression Trees.

The standard errors of the scores leave out what a residual beyond 3 sigma adds to every candidate
alike. Otherwise one outlier would make ``rule="1se"`` choose the empty model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from berhureg.counts import are_counts
from berhureg.errors import InputError
from berhureg.execution import Progress, run_tasks
from berhureg.families import Family
from berhureg.families.held_out import HeldOut, strata
from berhureg.matrices import ALL, arrays
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.tuning.preparation import prepare
from berhureg.tuning.scoring import negated_scores

TRAINED = 1
TESTED = 2
"""A row's roles in a split. They are part of the saved format."""
_MOST_DEALT = 2_000_000
"""More copies than this are divided by a multinomial draw, which needs no array of them."""


class Split(NamedTuple):
    """The rows to test on, and a mask of those to train on, or None for all the others.

    Where only some `copies` of each tested row are held out, the rest of them are trained on.
    """

    tested: np.ndarray
    training: np.ndarray | None
    copies: np.ndarray | None = None

    def trained(self, freq: np.ndarray) -> np.ndarray:
        """Return how often each row counts in training."""
        if self.training is not None:
            return freq * self.training
        counts = freq.copy()
        counts[self.tested] -= self.held_out(freq)
        return counts

    def held_out(self, freq: np.ndarray) -> np.ndarray:
        """Return how often each tested row counts."""
        return freq[self.tested] if self.copies is None else self.copies


class Scores(NamedTuple):
    """Held-out loss per observation and its standard error: a row per λ₂, a column per λ."""

    mean: np.ndarray
    error: np.ndarray
    worst_gap: float


def assign_folds(sample: Sample, family: Family, tuning: Tuning) -> list[Split]:
    """Return the splits that have rows on both sides."""
    folds = tuning.folds
    freq = arrays.counted(np.ones(len(sample.response)), sample.freq)
    if isinstance(folds, int):
        is_counted = tuning.deals_copies and sample.freq is not None and are_counts(freq)
        splits = _dealt(
            strata(family, sample.response), freq if is_counted else None, folds, tuning.seed
        )
    elif folds.ndim == 2:
        splits = [Split(np.flatnonzero(roles == TESTED), roles == TRAINED) for roles in folds]
    else:
        splits = [Split(np.flatnonzero(folds == fold), None) for fold in np.unique(folds)]
    splits = [split for split in splits if split.tested.size and split.trained(freq).any()]
    if not splits:
        raise InputError("No split of cv has rows both to train on and to test on.")
    return splits


def _dealt(labels: np.ndarray, copies: np.ndarray | None, n_folds: int, seed: int) -> list[Split]:
    """Assign the rows, or their `copies`, to random folds, stratified by their `labels`."""
    rng = np.random.default_rng(seed)
    counts = np.ones(len(labels), dtype=int) if copies is None else copies.round().astype(int)
    if n_folds > counts.sum():
        raise InputError(
            f"Cross-validation with cv={n_folds} needs at least as many rows, and there are "
            f"{counts.sum()}. Lower cv, use criterion='bic', or fix lam."
        )
    if copies is not None and counts.sum() > _MOST_DEALT:
        shares = rng.multinomial(counts, np.full(n_folds, 1 / n_folds)).T
        return [Split(np.flatnonzero(share), None, 1.0 * share[share > 0]) for share in shares]
    rows = np.repeat(np.arange(len(labels)), counts)
    ranks = np.argsort(np.lexsort((rng.permutation(len(rows)), labels[rows])))
    hands = (np.unique(rows[ranks % n_folds == k], return_counts=True) for k in range(n_folds))
    return [Split(tested, None, None if copies is None else 1.0 * held) for tested, held in hands]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Scores grids of penalties on fixed folds.

    `reference` holds the fitted values of one fit to all the rows. The held-out loss is computed
    relative to that fit, unless scikit-learn's `scoring` is given.
    """

    sample: Sample
    estimator: Estimator
    folds: list[Split]
    solver: str
    reference: np.ndarray
    held_out: HeldOut
    scoring: Any = None

    def scores(
        self, lams: np.ndarray, lam2s: np.ndarray, n_jobs: int | None, progress: Progress
    ) -> Scores:
        """Refit without each fold in turn, and score every pair of penalties on it."""
        tasks = [(fold, lams, lam2s) for fold in self.folds]
        progress.expect(len(tasks) * lams.size * lam2s.size)
        outcomes = []
        for outcome in run_tasks(self._score_fold, tasks, n_jobs):
            outcomes.append(outcome)
            progress.advance(lams.size * lam2s.size)
        sums, common, gaps = map(np.array, zip(*outcomes, strict=True))

        sizes = np.array([fold.held_out(self._freq).sum() for fold in self.folds])
        shares = sizes / sizes.sum()
        means = (sums - common[:, None, None]) / sizes[:, None, None]
        mean = np.tensordot(shares, means, 1)
        error = np.sqrt(np.tensordot(shares, (means - mean) ** 2, 1) / (len(sizes) - 1 or np.nan))
        mean += common.sum() / sizes.sum()
        return Scores(mean, error, float(gaps.max()))

    @property
    def _freq(self) -> np.ndarray:
        return arrays.counted(np.ones(len(self.reference)), self.sample.freq)

    def _score_fold(
        self, fold: Split, lams: np.ndarray, lam2s: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        counts = fold.trained(self._freq)
        trained = np.flatnonzero(counts)
        sample = self.sample if fold.copies is None else replace(self.sample, freq=counts)
        sample = sample.imputed_from(trained)
        training = sample.rows(trained)
        self.estimator.family.check_response(training.response, "Without one fold, the response")
        prepared = prepare(training, self.estimator, self.solver)
        share = training.nobs / self.sample.nobs
        kind = self.estimator.penalty_kind
        points = [
            point
            for lam2 in lam2s
            for point in prepared.path_solver(self.solver).solve(
                [kind.at(prepared.norm, share * lam, share * lam2) for lam in lams]
            )
        ]
        params = prepared.standardized.coordinates.params(np.array([p.coefs for p in points]))
        predictor = prepared.standardized.predictor(training, params, points)
        held_counts = fold.held_out(self._freq)
        sums = np.zeros(len(params))
        common = 0.0
        parts = arrays.row_chunks(len(fold.tested), len(params)) if self.scoring is None else [ALL]
        for part in parts:
            rows = fold.tested[part]
            reference = self.reference[rows]
            fits = sample.fitted(predictor, rows)
            # Rows of an absorbed level that the training rows lack cannot distinguish the
            # candidates.
            np.copyto(fits, reference, where=np.isnan(fits))
            given = arrays.take(sample.weights, rows), arrays.take(sample.offset, rows)
            if self.scoring is None:
                losses, shared = self.held_out.losses(
                    sample.response[rows], *given, fits, reference
                )
                sums += (losses * held_counts[part]).sum(axis=1)
                common += arrays.total(shared, held_counts[part])
            else:
                tested = replace(sample.rows(rows), freq=held_counts)
                scores = negated_scores(self.scoring, self.held_out.family, tested, fits)
                sums = scores * held_counts.sum()
        return sums.reshape(len(lam2s), -1), common, max(point.gap for point in points)


def within_one_error(mean: np.ndarray, error: np.ndarray, best: int) -> int:
    """Return the most penalized position whose score is within one standard error of the best."""
    limit = mean[best] + error[best]
    return int(np.argmax(mean <= limit)) if math.isfinite(limit) else best
