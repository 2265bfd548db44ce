"""The search for the best set, under a loss whose working response changes with the set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices import ALL, arrays, combined
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.preprocessing.dependence import Dependent
from berhureg.relaxation.candidate import Candidate
from berhureg.relaxation.descent import Descent
from berhureg.relaxation.subsets import best_subset
from berhureg.relaxation.units import Unit
from berhureg.solvers.path import PathSolver, Point, fit_unpenalized
from berhureg.solvers.plan import choose_solver
from berhureg.solvers.separation import escape

ROUNDS = 6
"""The most descents on one start. A set that still changes after these is as good as its rival."""
_STEADY = 0.01
"""Fitted values have settled when they move by less than this share of the noise's variance."""
_TIE_LEVEL = 0.01
"""The significance level of the F test that undoes a tie. A higher one would break more true groups
by chance."""
_SPARING = 1e4
"""A strong effect's column is stretched by this, so that the ridge leaves it alone."""
_MEASURED = 50
"""Design effects are measured for this many columns outside the model: each costs a pass."""
SEPARATED_RIDGE = 0.5 / 2.5**2
"""Columns that separate get a normal prior with a standard deviation of 2.5, after Gelman,
Jakulin, Pittau and Su (2008). It keeps them finite, and hardly moves the others."""


class Search:
    """Descends again and again, as the working response and the design effects follow the set."""

    def __init__(self, descent: Descent, fitted: np.ndarray, dependence: Dependent | None) -> None:
        self.descent = descent
        self.likelihood = descent.likelihood
        self.fitted = fitted
        self.dependence = dependence
        self.curvature = 1.0
        """The loss is about this times the working response's sum of squares."""

    def forget_start(self) -> None:
        """Take the first working response from the fit of every column."""
        problem = self.descent.catalogue.problem
        self.fitted = problem.fitted(fit_unpenalized(problem, "newton"))

    def best(self, units: set[Unit], most: int | None) -> Candidate:
        """Return the best set in reach of `units` that has no tie which the data reject."""
        self.likelihood.most_selected = np.inf
        best = self._settled(units)
        rival = self.descent.restarted(best)
        if rival is not best:
            best = self._settled(set(rival.units), rival)
        if most is not None:
            self.likelihood.most_selected = most
            if len(self.descent.catalogue.untied(best.units)) > most:
                forced = self.descent.forced
                best = self._settled(best_subset(self.likelihood, set(best.units), forced, most))
        while rejected := self._rejected_ties(best):
            self.descent.banned |= rejected
            members = (member for bundle in rejected for member in bundle.members)
            best = self._settled({*best.units, *members} - rejected)
        return best

    def fit(self, problem: Estimation, best: Candidate) -> Point:
        """Fit the problem on the columns of the `best` set."""
        return fit_ridge(problem, best.fit.level * self.curvature)

    def _rejected_ties(self, best: Candidate) -> set[Unit]:
        tied = (unit for unit in best.units if unit.tied and not unit.opposed)
        return {unit for unit in tied if best.plain.tie_pvalue(unit, self.dependence) < _TIE_LEVEL}

    def _settled(self, units: set[Unit], best: Candidate | None = None) -> Candidate:
        if best is not None:
            self._follow(best)
        around = self._around(units, self.fitted)
        for _ in range(ROUNDS):
            best = self.descent.descend(self._scored(units, around))
            is_steady = self._follow(best) <= _STEADY * around.spread**2
            is_same = set(best.units) == units
            if is_steady and is_same:
                break
            units = set(best.units)
            last = around
            around = self._around(units, self.fitted)
            if (is_same or not self.dependence) and around.is_like(last):
                break
        assert best is not None
        return best

    def _around(self, units: set[Unit], fitted: np.ndarray) -> Linearized:
        problem = self.descent.catalogue.problem
        return Linearized(problem, fitted, problem.n_given + sum(unit.width for unit in units))

    def _scored(self, units: set[Unit], around: Linearized) -> Candidate:
        """Score a set under a new working response, and any design effects there."""
        self.likelihood.follow(around)
        self.curvature = around.curvature
        if self.dependence:
            self._measure_design_effects(self.descent.scored(units), self.dependence)
        return self.descent.scored(units)

    def _follow(self, best: Candidate) -> float:
        """Move the fitted values to those of a set, and return the mean square of the change."""
        problem = self.likelihood.problem
        slopes = self.descent.catalogue.basis(best.units)[:, problem.n_free :] @ best.fit.coefs
        before = self.fitted
        self.fitted = self.likelihood.baseline + problem.matrix @ slopes
        return arrays.total((self.fitted - before) ** 2, problem.freq) / problem.nobs

    def _measure_design_effects(self, now: Candidate, dependence: Dependent) -> None:
        blocks = [self.descent.catalogue.blocks[unit.block] for unit in now.units]
        blocks += self.descent.entrants(now, _MEASURED)
        catalogue = self.descent.catalogue
        parts = [[*catalogue.ties_of(b), *b.members[:_MEASURED]] if b.tied else [b] for b in blocks]
        for unit in dict.fromkeys(unit for part in parts for unit in part):
            ratio, df = now.plain.design_effect([unit], dependence)
            # At the usual penalties, F's critical value exceeds chi-squared's by about this factor.
            self.likelihood.design_effects[unit] = ratio * (1 + 4 / df)


def final_basis(best: Candidate) -> sparse.csr_array:
    """Return the columns to fit. A pair chosen for its difference gets its mean back."""
    catalogue = best.likelihood.catalogue
    means = [unit._replace(opposed=False) for unit in best.units if unit.opposed]
    spared = np.append(best.strong, np.ones(len(means), dtype=bool))
    stretch = np.append(np.ones(catalogue.problem.n_free), np.where(spared, _SPARING, 1.0))
    return catalogue.basis([*best.units, *means]) @ sparse.diags_array(stretch)


def on_basis(full: Estimation, basis: sparse.csr_array) -> Estimation:
    """Return the problem whose columns are ``matrix @ basis``, without constraints."""
    used = np.unique(basis.nonzero()[0])
    matrix = combined(full.matrix.take(ALL, used), basis[used])
    return replace(full, matrix=matrix, constraints=None, rounding=None, groups=None)


def fit_ridge(problem: Estimation, level: float) -> Point:
    """Fit a ridge with the parameter `level`, or a larger one if columns separate the classes."""
    norm = WeightedL1(1.0 * (np.arange(problem.width) >= problem.n_free))
    solver = PathSolver(problem, norm, choose_solver("newton", problem, 1))
    level = level if norm.penalized.any() else 0.0
    least = SEPARATED_RIDGE * problem.unit**2
    if (
        norm.penalized.any()
        and level < least
        and problem.loss.asymptotes(problem.response) is not None
    ):
        (point,) = solver.solve([Penalty(norm, 0.0, least)])
        if escape(problem, point) is not None:
            return point
    (point,) = solver.solve([Penalty(norm, 0.0, level)])
    return point
