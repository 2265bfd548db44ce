"""Everything that precedes the choice of λ: scaling, the pilot, the weights, the constraints.

By default the columns have a standard deviation of 1, and the weights are scaled to
``mean(1/w) = 1``. Otherwise BerHu's terms ``Σ 1/w`` and ``Σ w·B`` would move in opposite directions
with the units of the response, and no λ could make up for that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from berhureg.errors import InputError
from berhureg.families.estimation import Estimation
from berhureg.matrices import arrays
from berhureg.objective.penalties import WeightedL1, by_groups
from berhureg.objective.problem import Constraints
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.null_fit import NullFit, fit_null
from berhureg.solvers.path import PathSolver
from berhureg.tuning.dispersion import whole_problem
from berhureg.tuning.pilots import Pilot, fit_pilot


@dataclass(frozen=True, eq=False)
class Prepared:
    """A problem that lacks only its value of λ.

    `whole` is the problem before the pilot removed any column, and `n_candidates` counts its
    penalized ones. `screened_out` are the design columns that the pilot removed although they are
    clearly significant. If the problem is an approximation that is valid only near its own best
    fit, `at_null` holds one that is valid near the null fit, together with that fit.
    """

    estimator: Estimator
    whole: Standardized
    standardized: Standardized
    norm: WeightedL1
    null: NullFit
    pilot: Pilot | None
    n_candidates: int
    screened_out: np.ndarray
    at_null: tuple[Estimation, NullFit] | None = None

    @property
    def problem(self) -> Estimation:
        """The problem to solve."""
        return self.standardized.problem

    def path_solver(self, solver: str) -> PathSolver:
        """Return a solver that starts at the null fit."""
        return PathSolver(self.problem, self.norm, solver, self.null)

    @property
    def origin(self) -> tuple[Estimation, NullFit]:
        """The problem and its null fit, as they set the grids."""
        return self.at_null or (self.problem, self.null)

    @property
    def top(self) -> float:
        """``λ_max``, below which the first column enters."""
        return float(self.norm.dual(self.origin[1].score))

    def by_design_column(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Spread a value per problem column over the design's, with `absent` for the others."""
        coordinates = self.standardized.coordinates
        spread = np.full(coordinates.n_columns, absent)
        spread[coordinates.columns] = values
        return spread

    def params(self, coefs: np.ndarray) -> np.ndarray:
        """Map along the last axis to the user's coefficients."""
        return self.standardized.params(coefs, self.estimator.constraints)


def prepare(sample: Sample, estimator: Estimator, solver: str) -> Prepared:
    """Standardize the sample and work out the penalty's weights."""
    return prepare_whole(whole_problem(sample, estimator), estimator, solver)


def prepare_whole(
    whole: Standardized,
    estimator: Estimator,
    solver: str,
    at_null: tuple[Estimation, NullFit] | None = None,
) -> Prepared:
    """Work out the penalty's weights for a problem that has every column. See `Prepared`."""
    standardized = whole
    problem = standardized.problem
    n_free = standardized.problem.n_free
    null = fit_null(problem)
    pilot = None
    columns = standardized.coordinates.columns
    weights = estimator.weights[columns[n_free:]]
    if (
        estimator.pilot
        and len(weights)
        and null.score[n_free:].any()
        and problem.span(null.solution) > 0
    ):
        pilot_solver = "cvxpy" if solver == "cvxpy" else "newton"
        pilot = fit_pilot(
            estimator.pilot, estimator.penalty_kind, problem, null, pilot_solver, at_null
        )
        sizes = _pilot_sizes(pilot, problem, estimator, columns[n_free:])
        weights = _adaptive_weights(sizes, estimator)

    finite = np.isfinite(weights)
    if not finite.all():
        kept = np.append(np.ones(n_free, dtype=bool), finite)
        standardized = standardized.restricted(kept)
        weights = weights[finite]
        solution = null.solution._replace(coefs=null.solution.coefs[kept])
        null = null._replace(solution=solution, score=null.score[kept])
    if estimator.standardize and len(weights):
        weights = weights * np.mean(1 / weights)

    standardized = constrained(standardized, estimator.constraints)
    norm = estimator.penalty_kind.make_norm(np.append(np.zeros(n_free), weights), estimator.L)
    norm = by_groups(norm, standardized.problem.groups)
    missing = columns[list(pilot.missing if pilot else ())]
    if pilot and pilot.stands_in:
        estimator = replace(estimator, pilot="ridge")  # a fold has fewer rows to show the need
    screened_out = missing[~estimator.constrained[missing]]
    return Prepared(estimator, whole, standardized, norm, null, pilot, len(finite), screened_out)


def constrained(standardized: Standardized, constraints: Constraints | None) -> Standardized:
    """Put the user's constraints on a problem."""
    if constraints is None:
        return standardized
    check_feasible(constraints, standardized.coordinates.columns)
    pulled_back = standardized.coordinates.pull_back(constraints)
    return replace(standardized, problem=replace(standardized.problem, constraints=pulled_back))


def _pilot_sizes(
    pilot: Pilot, problem: Estimation, estimator: Estimator, columns: np.ndarray
) -> np.ndarray:
    """Return the magnitudes of the pilot's coefficients, of which a 0 leaves the column out.

    The pilot ignores constraints, so it may not rule out a column that they name, nor a margin of
    a term that it keeps. Such a column counts as the pilot's weakest, or as one standard error
    from 0 if that is less.
    """
    groups = arrays.take(problem.groups, slice(problem.n_free, None))
    magnitudes = by_groups(WeightedL1(np.ones(len(columns))), groups).magnitudes
    sizes = magnitudes(pilot.slopes)
    units = 1 / magnitudes(1 / problem.coef_units[problem.n_free :])
    effects = sizes / units
    kept = effects > 1e-12 * max(effects.max(), 1e-2)
    weakest = effects.min(where=kept, initial=1 / math.sqrt(problem.nobs))
    needed = estimator.constrained
    needed[columns[kept]] = True
    return np.where(kept, sizes, estimator.closure(needed)[columns] * weakest * units)


def _adaptive_weights(sizes: np.ndarray, estimator: Estimator) -> np.ndarray:
    if estimator.standardize and sizes.any():
        sizes /= sizes.max()  # the scaling that follows undoes this, and the power cannot overflow
    with np.errstate(divide="ignore", over="ignore"):
        weights = sizes**-estimator.gamma
    return np.where(sizes > 0, np.minimum(weights, 1e100), np.inf)


def _is_feasible(matrix: np.ndarray, limits: np.ndarray, equal: np.ndarray) -> bool:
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
    return bool(outcome.status != 2)


def check_feasible(constraints: Constraints, columns: np.ndarray) -> None:
    """Raise an error unless coefficients on `columns` alone can meet the constraints."""
    matrix, limits, equal = constraints
    everything = len(columns) == matrix.shape[1]
    matrix = np.column_stack([matrix[:, columns], np.zeros(len(matrix))])
    matrix = matrix[:, np.append(matrix[:, :-1].any(axis=0), True)]
    # HiGHS has absolute tolerances, which must not depend on the user's units.
    sizes = np.abs(matrix).max(axis=1)
    sizes[sizes == 0] = 1.0
    matrix = matrix / sizes[:, None]
    limits = limits / sizes
    # A huge limit would swamp the others, so each size of limit is tried with only the smaller
    # ones.
    magnitudes = np.abs(limits)
    for top in np.unique(np.ceil(np.log10(magnitudes[magnitudes > 0]) / 3)).tolist() or [0]:
        rows = magnitudes <= 1.001 * 1000.0**top
        if not _is_feasible(matrix[rows], limits[rows], equal[rows]):
            break
    else:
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
