"""Everything that precedes the choice of λ: scaling, the pilot, the weights, the constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from berhureg.criterion.penalties import WeightedL1
from berhureg.criterion.problem import Constraints, Problem
from berhureg.errors import InputError
from berhureg.solvers.newton_path import NullFit, fit_null
from berhureg.solvers.path import PathSolver
from berhureg.tuning.inputs import Estimator, Sample
from berhureg.tuning.pilots import Pilot, fit_pilot
from berhureg.tuning.standardize import Standardized, standardize


@dataclass(frozen=True, eq=False)
class Prepared:
    """A problem that lacks only its penalty level.

    `n_candidates` counts the penalized columns before the pilot removed any, and `screened_out`
    are the design columns that it removed although the data clearly call for them.
    """

    estimator: Estimator
    standardized: Standardized
    norm: WeightedL1
    null: NullFit
    pilot: Pilot | None
    n_candidates: int
    screened_out: np.ndarray

    @property
    def problem(self) -> Problem:
        """The problem to solve."""
        return self.standardized.problem

    def path_solver(self, solver: str) -> PathSolver:
        """Return a solver that starts at the null fit."""
        return PathSolver(self.problem, self.norm, solver, self.null)

    @property
    def top(self) -> float:
        """``λ_max``, below which the first column enters."""
        return float(self.norm.dual(self.null.gradient))

    def by_design_column(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Spread a value per problem column over the design's, with `absent` for the others."""
        coordinates = self.standardized.coordinates
        spread = np.full(coordinates.n_columns, absent)
        spread[coordinates.columns] = values
        return spread

    def params(self, coefs: np.ndarray) -> np.ndarray:
        """Map along the last axis to the user's coefficients, those on a bound exactly on it."""
        coordinates, constraints = self.standardized.coordinates, self.estimator.constraints
        params = coordinates.params(coefs)
        if constraints is None:
            return params
        tolerance = self.by_design_column(1e-9 * self.problem.unit / np.abs(coordinates.sizes), 0.0)
        is_bound = np.count_nonzero(constraints.matrix, axis=1) == 1
        for row, limit in zip(
            constraints.matrix[is_bound], constraints.limits[is_bound], strict=True
        ):
            column = int(np.flatnonzero(row)[0])
            bound, values = limit / row[column] + 0.0, params[..., column]
            params[..., column] = np.where(abs(values - bound) <= tolerance[column], bound, values)
        return params


def prepare(sample: Sample, estimator: Estimator, solver: str) -> Prepared:
    """Standardize the sample and work out the penalty's weights."""
    standardized = standardize(sample, estimator)
    problem, n_free = standardized.problem, standardized.problem.n_free
    null, pilot = fit_null(problem), None
    columns = standardized.coordinates.columns
    weights = estimator.weights[columns[n_free:]]
    if estimator.pilot and len(weights) and null.gradient[n_free:].any() and null.spread > 0:
        pilot_solver = "cvxpy" if solver == "cvxpy" else "newton"
        pilot = fit_pilot(estimator.pilot, estimator.family, problem, null, pilot_solver)
        sizes = _pilot_sizes(pilot, problem, estimator.constrained[columns[n_free:]])
        weights = _adaptive_weights(sizes, estimator)

    finite = np.isfinite(weights)
    if not finite.all():
        kept = np.append(np.ones(n_free, dtype=bool), finite)
        standardized, weights = standardized.restricted(kept), weights[finite]
        solution = null.solution._replace(coefs=null.solution.coefs[kept])
        null = null._replace(solution=solution, gradient=null.gradient[kept])
    if estimator.standardize and len(weights):
        weights = weights * np.mean(1 / weights)

    if estimator.constraints is not None:
        check_feasible(estimator.constraints, standardized.coordinates.columns)
        constraints = standardized.coordinates.pull_back(estimator.constraints)
        constrained = replace(standardized.problem, constraints=constraints)
        standardized = replace(standardized, problem=constrained)
    norm = estimator.family.make_norm(np.append(np.zeros(n_free), weights), estimator.L)
    missing = columns[list(pilot.missing if pilot else ())]
    if pilot and pilot.stands_in:
        estimator = replace(estimator, pilot="ridge")  # a fold has fewer rows to show the need
    screened_out = missing[~estimator.constrained[missing]]
    return Prepared(estimator, standardized, norm, null, pilot, len(finite), screened_out)


def _pilot_sizes(pilot: Pilot, problem: Problem, constrained: np.ndarray) -> np.ndarray:
    """Return the magnitudes of the pilot's coefficients, of which a 0 leaves the column out.

    The pilot ignores constraints, so it may not rule out a column that they name. Such a column
    counts as the pilot's weakest, or as one standard error from 0 if that is less.
    """
    units = problem.coef_units[problem.n_free :]
    effects = np.abs(pilot.slopes) / units
    kept = effects > 1e-12 * max(effects.max(), 1e-2)
    weakest = effects.min(where=kept, initial=1 / math.sqrt(problem.nobs))
    return np.where(kept, np.abs(pilot.slopes), constrained * weakest * units)


def _adaptive_weights(sizes: np.ndarray, estimator: Estimator) -> np.ndarray:
    if estimator.standardize and sizes.any():
        sizes /= sizes.max()  # the scaling that follows undoes this, and the power cannot overflow
    with np.errstate(divide="ignore", over="ignore"):
        weights = sizes**-estimator.gamma
    return np.where(sizes > 0, np.minimum(weights, 1e100), np.inf)


def check_feasible(constraints: Constraints, columns: np.ndarray) -> None:
    """Raise an error unless coefficients on `columns` alone can meet the constraints."""
    matrix, limits, equal = constraints
    everything = len(columns) == matrix.shape[1]
    matrix = np.column_stack([matrix[:, columns], np.zeros(len(matrix))])
    matrix = matrix[:, np.append(matrix[:, :-1].any(axis=0), True)]
    # HiGHS has absolute tolerances, which must not depend on the user's units.
    sizes = np.abs(matrix).max(axis=1)
    sizes[sizes == 0] = 1.0
    matrix, limits = matrix / sizes[:, None], limits / sizes
    limits = limits / (np.abs(limits).max() or 1.0)
    outcome = linprog(
        np.zeros(matrix.shape[1]),
        A_ub=matrix[~equal],
        b_ub=limits[~equal],
        A_eq=matrix[equal],
        b_eq=limits[equal],
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if outcome.status != 2:
        return
    if everything:
        raise InputError(
            "The bounds and constraints are infeasible: no coefficients meet them all. "
            "Remove or loosen one."
        )
    raise InputError(
        "The bounds and constraints are infeasible once the columns that were left out (by an "
        "infinite penalty weight or a refit) are held at 0. List those columns in "
        "`unpenalized`, or loosen the constraints."
    )
