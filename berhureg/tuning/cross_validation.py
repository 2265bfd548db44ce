"""K-fold cross-validation of the whole procedure, the scaling and the pilot included.

The score is the mean held-out loss, and the rule of one standard error is that of Breiman,
Friedman, Olshen and Stone (1984), Classification and Regression Trees. Leaving out of that error
what an outlier adds to every candidate alike is ours.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from berhureg.errors import InputError
from berhureg.execution import Progress, run_tasks
from berhureg.matrices import arrays
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.objective.problem import Problem
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.solvers.path import Point
from berhureg.tuning.information import winsorized_response
from berhureg.tuning.preparation import prepare

TRAINED = 1
TESTED = 2
"""A row's roles in a split. They are part of the saved format."""


class Split(NamedTuple):
    """The rows to test on, and a mask of those to train on, or None for all the others."""

    tested: np.ndarray
    training: np.ndarray | None

    def trained(self, n_rows: int) -> np.ndarray:
        """Return the positions of the rows to train on."""
        if self.training is None:
            return np.delete(np.arange(n_rows), self.tested)
        return np.flatnonzero(self.training)


class Scores(NamedTuple):
    """Held-out loss per observation and its standard error: a row per λ₂, a column per λ."""

    mean: np.ndarray
    error: np.ndarray
    worst_gap: float


def assign_folds(problem: Problem, tuning: Tuning) -> list[Split]:
    """Return the splits that have rows on both sides."""
    n_rows = problem.n_rows
    if not isinstance(tuning.folds, int) and tuning.folds.ndim == 2:
        splits = [Split(np.flatnonzero(r == TESTED), r == TRAINED) for r in tuning.folds]
    else:
        labels = _fold_labels(problem, tuning)
        splits = [Split(np.flatnonzero(labels == fold), None) for fold in np.unique(labels)]
    splits = [split for split in splits if split.tested.size and split.trained(n_rows).size]
    if not splits:
        raise InputError("No split of cv has rows both to train on and to test on.")
    return splits


def _fold_labels(problem: Problem, tuning: Tuning) -> np.ndarray:
    """Deal the rows out at random; class by class, if the response has two."""
    n_rows = problem.n_rows
    if not isinstance(tuning.folds, int):
        return tuning.folds
    if tuning.folds > n_rows:
        raise InputError(
            f"Cross-validation with cv={tuning.folds} needs at least as many rows, and there are "
            f"{n_rows}. Lower cv, use criterion='bic', or fix lam."
        )
    ranks = np.random.default_rng(tuning.seed).permutation(n_rows)
    if problem.loss.is_binary:
        ranks = np.argsort(np.lexsort((ranks, problem.response)))
    return ranks % tuning.folds


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Scores grids of penalties on fixed folds.

    `reference` holds the fitted values of one full-data fit, and `spread` its noise level. They
    set the scale of the robust loss, and what each outlier adds to every candidate alike.
    """

    sample: Sample
    estimator: Estimator
    folds: list[Split]
    solver: str
    reference: np.ndarray
    spread: float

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

        freq = arrays.counted(np.ones(len(self.reference)), self.sample.freq)
        sizes = np.array([freq[fold.tested].sum() for fold in self.folds])
        shares = sizes / sizes.sum()
        means = (sums - common[:, None, None]) / sizes[:, None, None]
        mean = np.tensordot(shares, means, 1)
        error = np.sqrt(np.tensordot(shares, (means - mean) ** 2, 1) / (len(sizes) - 1 or np.nan))
        if not self.estimator.loss.resists_outliers:
            mean += common.sum() / sizes.sum()  # stays the plain mean loss
        return Scores(mean, error, float(gaps.max()))

    def _score_fold(
        self, fold: Split, lams: np.ndarray, lam2s: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        trained = fold.trained(len(self.reference))
        sample = self.sample.filled_from(trained)
        training = sample.rows(trained)
        self.estimator.loss.check_response(training.response, "Without one fold, the response")
        prepared = prepare(training, self.estimator, self.solver)
        share = training.nobs / self.sample.nobs
        family = self.estimator.family
        points = [
            point
            for lam2 in lam2s
            for point in prepared.path_solver(self.solver).solve(
                [family.at(prepared.norm, share * lam, share * lam2) for lam in lams]
            )
        ]
        params = prepared.standardized.coordinates.params(np.array([p.coefs for p in points]))
        effects = (
            np.zeros(0) if training.absorbed is None else all_effects(training, params, points)
        )

        held_out = fold.tested
        sums = np.zeros(len(params))
        common = 0.0
        for part in arrays.row_chunks(len(held_out), len(params)):
            rows = held_out[part]
            fits = (sample.exog.take(rows) @ params.T).T
            if training.absorbed is not None and sample.factors is not None:
                fits += training.absorbed.total(effects, sample.factors.codes[rows])
                # A level that the fold has not seen tells no candidate from another.
                fits = np.where(np.isnan(fits), self.reference[rows], fits)
            losses, shared = self._row_losses(rows, fits)
            freq = arrays.take(self.sample.freq, rows)
            sums += arrays.counted(losses, freq).sum(axis=1)
            common += arrays.total(shared, freq)
        return sums.reshape(len(lam2s), -1), common, max(point.gap for point in points)

    def _row_losses(self, rows: np.ndarray, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each candidate's loss on each row, and the part that is an outlier's own."""
        sample = self.sample
        weights = arrays.take(sample.weights, rows)
        if sample.offset is not None:
            fits = fits + sample.offset[rows]
        loss, response, fits = self.estimator.loss.weighted(sample.response[rows], fits, weights)
        if not loss.is_location:
            return loss.row_values(response, fits, 1.0), np.zeros(len(rows))
        reference = self.reference[rows] * (1.0 if weights is None else np.sqrt(weights))
        far = OUTLIER_SPREADS * self.spread
        scale = loss.typical_scale(self.spread)
        if loss.resists_outliers:
            margin = max(far, loss.linear_beyond(scale))
            response = winsorized_response(response, fits, reference, margin)
        resid = response - reference
        own = loss.row_values(resid, 0.0, scale) - loss.row_values(
            resid.clip(-far, far), 0.0, scale
        )
        return loss.row_values(response, fits, scale), own


def all_effects(sample: Sample, params: np.ndarray, points: list[Point]) -> np.ndarray:
    """Return the absorbed levels' (L × m) effects at some points, which have these `params`."""
    effects = sample.effects(params)
    for place, point in enumerate(points):
        effects[:, place] += 0.0 if point.effects is None else point.effects
    return effects


def within_one_error(mean: np.ndarray, error: np.ndarray, best: int) -> int:
    """Return the most penalized position whose score is within one error of the best."""
    limit = mean[best] + error[best]
    return int(np.argmax(mean <= limit)) if math.isfinite(limit) else best
