"""Newton's method with one pass for each step, for a few penalties at once.

A step solves the condensed problem at the last point. That is a proximal Newton step (Lee, Sun and
Saunders, 2014, SIAM Journal on Optimization 24) in which the held rows keep their exact loss. A
step that raises the objective is cut to a quarter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from berhureg.families.condensed import Sums, loss_left_out
from berhureg.families.estimation import Estimation
from berhureg.families.summed import require_scale
from berhureg.matrices import DenseMatrix
from berhureg.matrices.arrays import counted, total
from berhureg.matrices.rank import inverse_root, least_squares
from berhureg.objective.duality_gap import TARGET_GAP
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.solution import Solution
from berhureg.partitioned.expansions import Expander
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.null_fit import NullFit
from berhureg.solvers.path import PathSolver, Point
from berhureg.solvers.separation import escape

_MOST_PASSES = 30
"""Two or three are usual. Under separation, a large level's coefficient grows by 1 per pass."""
_SETTLED = 1e-9
"""In the problem's units. After so small a step, what is left is its square."""
_NO_INFORMATION = 1e-2
"""With less information, a shift of one unit on the link scale has a standard error above ten."""
_SETTLED_ROUGHLY = 1.0
"""The largest chi-squared of a last step. The expansion then holds at the solution, to a small
fraction of a standard error."""


@dataclass(eq=False)
class Track:
    """The state of Newton's method for one penalty, in the coordinates of a `template`.

    Attributes
    ----------
    trial
        The point that the next pass is to expand around.
    base, around, sums
        The condensed problem on the shifted columns, the fit that it holds near, and its sums.
    standardized, point
        That problem in these coordinates, and its solution.
    """

    template: Standardized
    penalty: Penalty
    trial: Solution
    is_settled: bool = False

    def __post_init__(self) -> None:
        self.base: Estimation
        self.around: Solution
        self.sums: Sums | None
        self.standardized: Standardized
        self.point: Point
        self._best: Point | None = None

    def advance(self, expander: Expander, fit: Solution, sums: Sums | None, roughly: bool) -> None:
        """Take the sums at the `trial`, whose coefficients on the shifted columns are `fit`."""
        base = expander.condensed(sums, fit)
        standardized = expander.in_coordinates(base, self.template)
        problem = standardized.problem
        unused = NullFit(Solution(np.zeros(problem.width), 1.0), np.zeros(problem.width))
        solver = PathSolver(problem, self.penalty.norm, "newton", unused)
        here = solver.measure(self.penalty, self.trial)
        best = self._best
        if best is not None and not here.objective <= best.objective + 1e-10 * abs(best.objective):
            scale = best.scale + (self.trial.scale - best.scale) / 4
            self.trial = Solution(best.coefs + (self.trial.coefs - best.coefs) / 4, scale)
            return
        point = solver.solve_near(self.penalty, self.trial)
        if point.gap > TARGET_GAP:
            (afresh,) = PathSolver(problem, self.penalty.norm, "newton").solve([self.penalty])
            point = afresh if afresh.gap < point.gap / 10 else point
        require_scale(point.scale)
        self._best = here
        self.base, self.around, self.sums = base, fit, sums
        self.standardized, self.point = standardized, point
        self.is_settled = _is_settled(problem, expander.n_held, here, point, roughly)
        self.trial = Solution(point.coefs, point.scale)

    def separating(self, columns: np.ndarray) -> np.ndarray:
        """Return, as columns, the directions on some unpenalized ones in which the fit is infinite.

        Held rows are searched as in memory. Among the others it shows as a vanishing curvature.
        """
        problem = self.standardized.problem
        point = self.final
        if problem.loss.asymptotes(problem.response) is None or not len(columns):
            return np.zeros((len(columns), 0))
        if (direction := escape(problem, point, columns)) is not None:
            return direction[:, None]
        local = problem.family.expansion(problem, problem.fitted(point), len(columns))
        weights = counted(local.curvature, problem.freq)
        root = inverse_root(problem.gram_on(columns))
        values, axes = np.linalg.eigh(root.T @ problem.matrix.gram(weights, columns) @ root)
        least = max(_NO_INFORMATION * local.dispersion / problem.unit**2, _SETTLED * weights.sum())
        return root @ axes[:, values * problem.nobs < least]

    @property
    def final(self) -> Point:
        """The solution with its whole objective. If it has not settled, the best point measured."""
        assert self._best is not None
        point = self.point if self.is_settled else self._best
        return point._replace(objective=point.objective + loss_left_out(self.base, self.sums))


def _is_settled(problem: Estimation, n_held: int, here: Point, point: Point, roughly: bool) -> bool:
    """Judge a step by how far it moves the condensed rows. The held ones are exact anywhere."""
    if n_held == problem.n_rows:
        return True
    is_condensed = np.arange(problem.n_rows) >= n_held
    squares = (problem.matrix @ (point.coefs - here.coefs)) ** 2 * is_condensed
    rescaled = (point.scale / here.scale - 1) ** 2
    if not roughly:
        moved = total(squares, problem.freq) / problem.nobs / problem.unit**2
        return math.sqrt(moved + rescaled) <= _SETTLED
    local = problem.family.expansion(problem, problem.fitted(point), problem.width)
    rounding = _SETTLED**2 * problem.loss_unit
    gain = total(local.curvature * squares, problem.freq)
    return gain <= max(_SETTLED_ROUGHLY * local.dispersion, rounding) and rescaled <= 1e-5


def settle(expander: Expander, tracks: Sequence[Track], roughly: bool = False) -> None:
    """Make passes until every track has settled, or too many have been made."""
    for _ in range(_MOST_PASSES):
        if not (pending := [track for track in tracks if not track.is_settled]):
            return
        mappings = (expander.rows.mapping(track.template) for track in pending)
        fits = [
            track.trial._replace(coefs=mapping @ track.trial.coefs)
            for track, mapping in zip(pending, mappings, strict=True)
        ]
        for track, fit, sums in zip(pending, fits, expander.expand(fits), strict=True):
            track.advance(expander, fit, sums, roughly)


def sample_fit(expander: Expander, columns: np.ndarray) -> Solution:
    """Fit some shifted columns to the sample, with a ridge that keeps a rare level near 0.

    That is worth one of the sample's rows, at the largest value of each column.
    """
    sample = expander.sample
    cells = sample.matrix.block()[:, columns]
    peaks = np.abs(cells).max(axis=0)
    peaks[peaks == 0] = 1.0
    problem = replace(sample, matrix=DenseMatrix(cells / peaks))
    zero = np.zeros(sample.n_rows)
    curvature = problem.family.typical_curvature(problem, zero, problem.sigma(zero))
    norm = WeightedL1(np.ones(len(columns)))
    level = curvature * problem.nobs / problem.n_rows * (sample.n_rows < expander.rows.sums["rows"])
    (point,) = PathSolver(problem, norm, "newton").solve([Penalty(norm, 0.0, level or curvature)])
    require_scale(point.scale)
    coefs = np.zeros(sample.width)
    coefs[columns] = point.coefs / peaks
    return Solution(coefs, point.scale)


def in_coordinates(expander: Expander, fit: Solution, template: Standardized) -> Solution:
    """Return the coefficients of a `template` that come nearest to a fit of the shifted columns."""
    cells = expander.rows.stand_in(expander.coding.counts_weights).exog.block()
    columns = cells @ expander.rows.mapping(template)
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = 1.0
    return fit._replace(coefs=least_squares(columns / lengths, cells @ fit.coefs) / lengths)
