"""Score the paths by a criterion, and choose a point. Ties go to the more penalized fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from berhureg.covariance.degrees import DegreesOfFreedom
from berhureg.execution import Progress
from berhureg.families.held_out import HeldOut
from berhureg.preprocessing.inputs import Sample, Tuning
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.solvers.path import Point
from berhureg.solvers.plan import choose_solver
from berhureg.tuning.cross_validation import (
    CrossValidation,
    assign_folds,
    within_one_error,
)
from berhureg.tuning.grids import Path, first_grids
from berhureg.tuning.information import Reference, first_minimum, information_criterion, price_of
from berhureg.tuning.limits import Binding, Limits
from berhureg.tuning.preparation import Prepared


@dataclass(frozen=True, eq=False)
class Estimate:
    """The chosen path and point, and the evidence for them."""

    prepared: Prepared
    lams: np.ndarray
    path: Path
    chosen: int
    criterion: str | None
    values: np.ndarray
    errors: np.ndarray
    side_gap: float
    """The worst duality gap in the pilot, the folds and the other paths."""
    binding: Binding
    shortlist: np.ndarray | None = None
    """If `max_selected` reduced the fit, marks the design columns that it could still use."""

    @property
    def point(self) -> Point:
        """The chosen fit."""
        return self.path.points[self.chosen]

    @property
    def df(self) -> float:
        """Its degrees of freedom, including those of the unpenalized coefficients."""
        return self.prepared.problem.n_given + self.path.df[self.chosen]

    def predictor(self, sample: Sample) -> LinearPredictor:
        """Return the chosen fit of the `sample`, in the user's units."""
        params = self.prepared.params(self.point.coefs)
        return self.prepared.standardized.predictor(sample, params, [self.point])


class Search:
    """Holds the paths and their scores, which have a row per λ₂ and a column per λ.

    Only cross-validation needs the `sample`.
    """

    def __init__(
        self,
        sample: Sample | None,
        prepared: Prepared,
        tuning: Tuning,
        n_jobs: int | None,
        progress: Progress,
    ) -> None:
        self.sample = sample
        self.prepared = prepared
        self.problem = prepared.problem
        self.tuning = tuning
        self.n_jobs = n_jobs
        self.progress = progress
        lams, self.lam2s = first_grids(prepared, tuning)
        self.limits = Limits(prepared, tuning, lams)
        self.criterion = tuning.criterion if self.problem.width > self.problem.n_free else None
        self.folds = None
        if self.criterion == "cv":
            assert sample is not None
            self._trials, rows = sample.by_trial()
            self.folds = assign_folds(self._trials, self.problem.family, tuning.on_rows(rows))
        n_paths = len(self.lam2s) * (1 if self.folds is None else len(self.folds) + 1)
        self.solver = choose_solver(tuning.solver, self.problem, n_paths * len(lams))
        self.paths = [self._new_path(lam2) for lam2 in self.lam2s]
        self.values, self.errors = np.zeros((2, len(self.lam2s), 0))
        self.side_gap = prepared.pilot.gap if prepared.pilot else 0.0

    def run(self) -> Estimate:
        """Score the grid, relax the limits while they bind, and choose."""
        while True:
            row, best = self._best()
            path = self._solved(self.paths[row])
            has_choice = self.criterion and len(self.limits.lams) > 1
            binding = self.limits.binding(path, self.values[row], best) if has_choice else Binding()
            if not self.limits.move(binding, path.df[best]):
                break
        if self.tuning.rule == "1se" and self.criterion == "cv":
            best = within_one_error(self.values[row], self.errors[row], best)
        gaps = [point.gap for other in self.paths if other is not path for point in other.points]
        solved = slice(len(path.points))
        values = self.values[row, solved] if self.criterion else np.full(len(path.points), np.nan)
        return Estimate(
            prepared=self.prepared,
            lams=self.limits.lams[solved],
            path=path,
            chosen=best,
            criterion=self.criterion,
            values=values,
            errors=self.errors[row, solved],
            side_gap=max([self.side_gap, *gaps]),
            binding=binding,
        )

    def score(self, found: Estimate) -> float:
        """Score another search's choice on the same rows, with this search's noise estimate."""
        problem = found.prepared.problem
        assert self.criterion is not None
        if self.criterion == "cv":
            validation = replace(self._validation, estimator=found.prepared.estimator)
            levels = found.lams[[found.chosen]], np.array([found.path.lam2])
            return float(validation.scores(*levels, self.n_jobs, self.progress).mean[0, 0])
        reference = Reference.of(self.problem, *self._reference())
        df = np.array([found.path.df[found.chosen]])
        count = self.prepared.n_candidates
        values = information_criterion(self.criterion, problem, [found.point], df, count, reference)
        return float(values[0])

    def _new_path(self, lam2: float) -> Path:
        solver = self.prepared.path_solver(self.solver)
        kind = self.prepared.estimator.penalty_kind
        return Path(kind, lam2, solver, DegreesOfFreedom(self.problem, self.tuning.effective_df))

    def _solved(self, path: Path) -> Path:
        """Solve the rest of the grid; an automatic one only until the fits are inadmissible."""
        stops = self.tuning.lams is None and self.criterion != "cv"
        price = 0.0
        if self.problem.is_huge and self.tuning.lams is None and path is self.paths[0]:
            price = price_of(self.criterion or "bic", self.problem.nobs, self.prepared.n_candidates)
        limit = self.limits.df_limit if stops else np.inf
        path.solve(self.limits.lams, limit, self.progress, price)
        if price and path.has_turned(price):
            self.limits.end_at(len(path.points))
        return path

    def _best(self) -> tuple[int, int]:
        """Bring the scores up to date, and return the row and the column of the best."""
        self._solved(self.paths[0])  # which may shorten the grid
        if self.criterion == "cv":
            self._cross_validate()
        else:
            self._score_by_information()
        tolerance = 1e-10 * (np.abs(self.values.min()) if self.criterion == "cv" else 1.0)
        return divmod(first_minimum(self.values.ravel(), tolerance), self.values.shape[1])

    def _reference(self) -> tuple[Point, float]:
        """Return the least penalized admissible fit and its degrees of freedom."""
        path = self._solved(self.paths[0])
        last = max((i for i, df in enumerate(path.df) if df <= self.limits.df_limit), default=0)
        return path.points[last], path.df[last]

    def _score_by_information(self) -> None:
        self.values = np.full((len(self.lam2s), len(self.limits.lams)), np.inf)
        self.errors = np.full(self.values.shape, np.nan)
        if self.criterion is None:
            return
        reference = Reference.of(self.problem, *self._reference())
        for values, path in zip(self.values, map(self._solved, self.paths), strict=True):
            df = np.array(path.df)
            candidates = self.prepared.n_candidates
            scored = information_criterion(
                self.criterion, self.problem, path.points, df, candidates, reference
            )
            values[: len(df)] = np.where(df <= max(self.limits.df_limit, df.min()), scored, np.inf)

    @cached_property
    def _validation(self) -> CrossValidation:
        assert self.folds is not None and self.sample is not None
        problem = self.problem
        (point, df) = self._reference()
        held_out = HeldOut.beside(problem, problem.fitted(point), problem.n_given + df)
        standardized = self.prepared.standardized
        params = standardized.coordinates.params(point.coefs)
        fitted = self._trials.fitted(standardized.predictor(self.sample, params, [point]))
        given = self._trials, self.prepared.estimator, self.folds, self.solver
        return CrossValidation(*given, fitted, held_out, self.tuning.scoring)

    def _cross_validate(self) -> None:
        unscored = self.limits.lams[self.values.shape[1] :]
        scores = self._validation.scores(unscored, self.lam2s, self.n_jobs, self.progress)
        self.values = np.hstack([self.values, scores.mean])
        self.errors = np.hstack([self.errors, scores.error])
        self.side_gap = max(self.side_gap, scores.worst_gap)
