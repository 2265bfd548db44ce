"""The whole fitting procedure: prepare, solve the paths, and choose a point."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from berhureg.criterion import arrays
from berhureg.criterion.losses import Huber
from berhureg.execution import Progress
from berhureg.solvers.path import PathSolver, Point, choose_solver
from berhureg.tuning.cross_validation import CrossValidation, assign_folds, within_one_error
from berhureg.tuning.evidence import CONTENT, WIDE_SHARE, Evidence, Verdict
from berhureg.tuning.information import (
    DegreesOfFreedom,
    Reference,
    first_minimum,
    information_criterion,
)
from berhureg.tuning.inputs import Estimator, Sample, Tuning
from berhureg.tuning.preparation import Prepared, prepare
from berhureg.tuning.spectrum import GRID_SIZE, Spectrum

_GRID_DEPTH = 1e-4
_ROUTINE_DECADES = 4
_MOST_DECADES = 30


@dataclass(eq=False)
class Path:
    """The fits at one λ₂, solved as far down the grid as has been asked."""

    lam2: float
    solver: PathSolver
    degrees: DegreesOfFreedom
    points: list[Point] = field(default_factory=list)
    df: list[float] = field(default_factory=list)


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
    limit: str | None
    """The limit of the search that bore on the choice: size, grid, folds or pilot."""
    missing: np.ndarray
    """The design columns that the limit kept out, although the data clearly call for them."""

    @property
    def point(self) -> Point:
        """The chosen fit."""
        return self.path.points[self.chosen]

    def params(self, points: list[Point], estimator: Estimator) -> np.ndarray:
        """Return the user's coefficients at some points, those on a bound exactly on it."""
        problem, coordinates = self.prepared.problem, self.prepared.standardized.coordinates
        params = coordinates.params(np.array([point.coefs for point in points]))
        if estimator.constraints is not None:
            units = np.zeros(coordinates.n_columns)
            units[coordinates.columns] = problem.unit / np.abs(coordinates.sizes)
            for row, limit in zip(*estimator.constraints[:2], strict=True):
                if len(involved := np.flatnonzero(row)) == 1:
                    column, bound = involved[0], limit / row[involved[0]] + 0.0
                    params[np.abs(params[:, column] - bound) <= 1e-9 * units[column], column] = (
                        bound
                    )
        return params


def estimate(
    sample: Sample,
    estimator: Estimator,
    tuning: Tuning,
    n_jobs: int | None = 1,
    progress: Progress | None = None,
) -> Estimate:
    """Run the whole procedure on a sample."""
    levels = [grid for grid in (tuning.lams, tuning.lam2s) if grid is not None]
    if tuning.lams is not None and tuning.lam2s is not None and not np.concatenate(levels).any():
        # With no penalty every column is free, and collinear ones must be dropped.
        weights = np.where(np.isinf(estimator.weights), np.inf, 0.0)
        estimator = replace(estimator, weights=weights, pilot=None)
    prepared = prepare(sample, estimator, tuning.solver)
    if estimator.pilot == "auto" and _screen_outlasts_penalty(prepared, tuning.lams):
        estimator = replace(estimator, pilot="ridge")
        prepared = prepare(sample, estimator, tuning.solver)
    if prepared.pilot and prepared.pilot.stands_in:
        estimator = replace(estimator, pilot="ridge")  # a fold has fewer rows to show the need
    return _Search(sample, estimator, prepared, tuning, n_jobs, progress or Progress()).run()


def _screen_outlasts_penalty(prepared: Prepared, lams: np.ndarray | None) -> bool:
    """Tell whether λ is so small that only the pilot keeps the fit from the unpenalized one."""
    problem, norm = prepared.problem, prepared.norm
    width = problem.n_free + prepared.n_candidates
    if lams is None or not problem.width < width <= problem.nobs:
        return False
    if lams.max() >= 0.999 * _GRID_DEPTH * norm.dual(prepared.null.gradient):
        return False
    noise_pull = problem.gradient_units / np.sqrt(problem.nobs)
    if not isinstance(problem.loss, Huber):
        fitted = np.linalg.lstsq(problem.matrix, problem.response)[0]
        noise_pull = noise_pull * problem.spread(problem.residuals(fitted)) / problem.unit
    return bool((lams.max() * norm.weights < 0.01 * noise_pull).all())


class _Search:
    """Walks down the grid of λ, and moves its limits where the data call for it."""

    def __init__(
        self,
        sample: Sample,
        estimator: Estimator,
        prepared: Prepared,
        tuning: Tuning,
        n_jobs: int | None,
        progress: Progress,
    ) -> None:
        self.sample, self.estimator, self.tuning = sample, estimator, tuning
        self.n_jobs, self.progress = n_jobs, progress
        self.prepared, self.evidence = prepared, Evidence(prepared.problem, prepared.n_candidates)
        self.problem = problem = prepared.problem
        self.lams, self.lam2s = self._grids()
        nothing_to_choose = problem.width == problem.n_free
        self.criterion = None if nothing_to_choose else tuning.criterion
        self.folds = assign_folds(problem.n_rows, tuning) if self.criterion == "cv" else None

        n_paths = len(self.lam2s) * (1 if self.folds is None else self.folds.max() + 2)
        self.solver = choose_solver(tuning.solver, problem, n_paths * len(self.lams))
        self.paths = [
            Path(
                lam2,
                prepared.path_solver(self.solver),
                DegreesOfFreedom(problem, tuning.effective_df),
            )
            for lam2 in self.lam2s
        ]
        wide = prepared.n_candidates > problem.nobs / 2
        self.df_limit = problem.nobs / 2 if wide else np.inf
        self.side_gap = prepared.pilot.gap if prepared.pilot else 0.0
        self.validation: CrossValidation | None = None
        self.decades = 0
        self.values, self.errors = np.zeros((2, len(self.lam2s), 0))

    def _grids(self) -> tuple[np.ndarray, np.ndarray]:
        problem, null = self.problem, self.prepared.null
        lams, lam2s = self.tuning.lams, self.tuning.lam2s
        top = float(self.prepared.norm.dual(null.gradient))
        if problem.width == problem.n_free or top == 0:
            lams = np.zeros(1) if lams is None else lams
            return lams, np.zeros(1) if lam2s is None else lam2s
        is_ridge = self.estimator.family.is_ridge
        if lam2s is None or (lams is None and is_ridge):
            spectrum = Spectrum(problem)
            # Huber's loss is in the response's units where a sum of squares is in their square.
            unit = null.spread if isinstance(problem.loss, Huber) and null.spread else 1.0
            lam2s = spectrum.lam2_grid() / unit if lam2s is None else lam2s
            lams = spectrum.ridge_grid() / unit if lams is None and is_ridge else lams
        return top * np.geomspace(1, _GRID_DEPTH, GRID_SIZE) if lams is None else lams, lam2s

    def run(self) -> Estimate:
        """Score the grid, move the limits while they bind, and choose."""
        while True:
            if self.criterion == "cv":
                self._cross_validate()
            else:
                self._score_by_information()
            tolerance = 1e-10 * (np.abs(self.values.min()) if self.criterion == "cv" else 1.0)
            row, best = divmod(first_minimum(self.values.ravel(), tolerance), len(self.lams))
            path = self.paths[row]
            self._solve(path)
            limit, verdict = self._binding_limit(path, best)
            if not self._move_limit(limit, verdict, path.df[best]):
                break

        if self.tuning.rule == "1se" and self.criterion == "cv":
            best = within_one_error(self.values[row], self.errors[row], best)
        others = (point.gap for other in self.paths if other is not path for point in other.points)
        solved = slice(len(path.points))
        return Estimate(
            self.prepared,
            self.lams[solved],
            path,
            best,
            self.criterion,
            self.values[row, solved] if self.criterion else np.full(len(path.points), np.nan),
            self.errors[row, solved],
            max(self.side_gap, max(others, default=0.0)),
            limit,
            self.prepared.standardized.coordinates.columns[verdict.missing],
        )

    def _solve(self, path: Path) -> None:
        """Solve the rest of the grid; an automatic one only until the fits are inadmissible."""
        stops = self.tuning.lams is None and self.criterion != "cv"
        if stops and path.df and path.df[-1] > self.df_limit:
            return
        family, norm = self.estimator.family, self.prepared.norm
        penalties = [
            family.at(norm, lam, path.lam2) for lam in self.lams[len(path.points) :].tolist()
        ]
        self.progress.expect(len(penalties))
        for point in path.solver.solve(penalties):
            path.points.append(point)
            path.df.append(path.degrees(point))
            self.progress.advance()
            if stops and path.df[-1] > self.df_limit:
                break

    def _reference(self) -> tuple[Point, float]:
        """Return the least penalized admissible fit and its degrees of freedom."""
        path = self.paths[0]
        self._solve(path)
        last = max((i for i, df in enumerate(path.df) if df <= self.df_limit), default=0)
        return path.points[last], path.df[last]

    def _score_by_information(self) -> None:
        self.values = np.full((len(self.lam2s), len(self.lams)), np.inf)
        self.errors = np.full(self.values.shape, np.nan)
        if self.criterion is None:
            return
        reference = Reference.of(self.problem, *self._reference())
        for values, path in zip(self.values, self.paths, strict=True):
            self._solve(path)
            df, candidates = np.array(path.df), self.prepared.n_candidates
            scored = information_criterion(
                self.criterion, self.problem, path.points, df, candidates, reference
            )
            values[: len(df)] = np.where(df <= max(self.df_limit, df.min()), scored, np.inf)

    def _cross_validate(self) -> None:
        if self.validation is None:
            assert self.folds is not None
            point, df = self._reference()
            problem = self.problem
            resid = problem.residuals(point.coefs)
            if isinstance(problem.loss, Huber):
                spread = Reference.of(problem, point, df).spread
            else:
                spread = arrays.median_spread(resid, problem.freq, skip=round(df) + problem.n_free)
            fitted = self.sample.exog @ self.prepared.standardized.coordinates.params(point.coefs)
            self.validation = CrossValidation(
                self.sample, self.estimator, self.folds, self.solver, fitted, spread
            )
        unscored = self.lams[self.values.shape[1] :]
        scores = self.validation.scores(unscored, self.lam2s, self.n_jobs, self.progress)
        self.values = np.hstack([self.values, scores.mean])
        self.errors = np.hstack([self.errors, scores.error])
        self.side_gap = max(self.side_gap, scores.worst_gap)

    def _binding_limit(self, path: Path, best: int) -> tuple[str | None, Verdict]:
        """Name the limit that bears on the choice, with the evidence against that choice."""
        chosen, last = path.points[best].coefs, path.points[-1].coefs
        if self.criterion is None or len(self.lams) < 2:
            return None, CONTENT
        if self.criterion != "cv" and max(path.df) > self.df_limit:
            verdict = self.evidence.against(chosen)
            at_cap = best + 1 < len(path.df) and path.df[best + 1] > self.df_limit
            if at_cap or verdict.missing.size or verdict.shrunk or self._may_be_dense(path, best):
                return "size", verdict
            return None, CONTENT
        if self.tuning.lams is None:
            if self._end_is_best(path, best):
                return "grid", CONTENT
            lacks_columns = not last[self.problem.n_free :].all()
            if lacks_columns and (verdict := self.evidence.against(last)).missing.size:
                return "grid", verdict
        if self.prepared.n_candidates > WIDE_SHARE * self.problem.nobs:
            verdict = self.evidence.against(chosen)
            if self.criterion == "cv" and (verdict.missing.size or verdict.shrunk):
                return "folds", verdict
            if self.prepared.pilot and verdict.missing.size:
                return "pilot", verdict
            if self.prepared.pilot and self._may_be_dense(path, best):
                return "pilot", CONTENT
        return None, CONTENT

    def _may_be_dense(self, path: Path, best: int) -> bool:
        """Without spare rows, what a fit leaves unexplained may be noise or many small effects."""
        if self._is_identified or not path.points[0].loss:
            return False
        unexplained = (path.points[best].loss / path.points[0].loss) ** (
            2 / self.problem.loss.degree
        )
        return unexplained > 0.5 and self.tuning.lams is None

    @property
    def _is_identified(self) -> bool:
        return self.problem.n_free + self.prepared.n_candidates <= self.problem.nobs

    def _move_limit(self, limit: str | None, verdict: Verdict, df: float) -> bool:
        """Widen the search if it can be widened. `df` is the size of the fit that was judged."""
        problem = self.problem
        if limit == "grid" and self.decades < _MOST_DECADES:
            steps = round(np.log(0.1) / np.log(self.lams[-1] / self.lams[-2]))
            self.lams = np.append(self.lams, self.lams[-1] * np.geomspace(1, 0.1, steps + 1)[1:])
            self.decades += 1
            return True
        if limit == "size" and self._is_identified and (verdict.missing.size or verdict.shrunk):
            # The supported columns count as given, and the cap applies to the rows that they leave.
            supported = df + len(verdict.missing)
            raised = supported + (problem.nobs - problem.n_free - supported) / 2
            if raised >= self.df_limit + 0.5:
                self.df_limit = raised
                return True
        return False

    def _end_is_best(self, path: Path, best: int) -> bool:
        """Tell whether the grid's end is best while columns are out or shrinkage still shows."""
        if best == 0 or best < len(self.lams) - 1:
            return False
        problem, (before, last) = self.problem, path.points[-2:]
        if not last.coefs[problem.n_free :].all() and self.decades < _ROUTINE_DECADES:
            return True
        # Huber's shrinkage is in proportion to the scale, and wide data is fitted exactly.
        if isinstance(problem.loss, Huber) or problem.width >= problem.n_rows:
            return False
        inexact = last.loss > problem.exact_squares
        return inexact and before.loss - last.loss > 0.1 * last.loss / problem.nobs
