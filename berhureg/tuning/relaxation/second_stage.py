"""From a first fit's coefficients to the relaxed fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from berhureg.criterion.losses import Huber
from berhureg.criterion.penalties import Penalty, WeightedL1
from berhureg.criterion.problem import Problem
from berhureg.solvers.path import PathSolver, Point, choose_solver
from berhureg.tuning.inputs import Estimator, Sample
from berhureg.tuning.pilots import pseudo_response
from berhureg.tuning.preparation import constrained
from berhureg.tuning.relaxation.descent import Descent
from berhureg.tuning.relaxation.likelihood import Candidate, Likelihood
from berhureg.tuning.relaxation.units import Catalogue, Unit
from berhureg.tuning.standardize import Standardized, standardize

_HUBER_ROUNDS = 6
_BOUND_ROUNDS = 10


class Relaxed(NamedTuple):
    """The ridge fit of the chosen units, the user's coefficients, and the bundles' columns."""

    standardized: Standardized
    point: Point
    params: np.ndarray
    bundles: list[list[int]]


def relax(sample: Sample, estimator: Estimator, first: np.ndarray) -> Relaxed:
    """Choose the columns again, starting from the coefficients `first`, and fit them by ridge."""
    whole = standardize(sample, replace(estimator, standardize=True))
    problem, columns = whole.problem, whole.coordinates.columns
    if problem.width == problem.n_free:
        return _fit(whole, estimator, sparse.csr_array(np.eye(problem.width)), 0.0, [])
    settled, tieable = _roles(estimator)
    catalogue = _catalogue(whole, estimator, tieable)
    penalized = np.arange(problem.width) >= problem.n_free
    chosen = (first[columns] != 0) & penalized

    def blocks(marked: np.ndarray) -> set[Unit]:
        strongest = np.argsort(-np.abs(first[columns] * whole.coordinates.sizes), kind="stable")
        return {catalogue.block_of(int(column)) for column in strongest[marked[strongest]]}

    units, forced = blocks(chosen), blocks(chosen & settled[columns])
    banned = blocks(penalized & settled[columns]) - catalogue.with_margins(forced)
    descent = Descent(Likelihood(catalogue), forced, banned)
    roots = 1.0 if sample.weights is None else np.sqrt(sample.weights)
    fitted = (sample.exog @ first - whole.coordinates.level) * roots
    for _ in range(_BOUND_ROUNDS):
        best, fitted, level = _choose(descent, units, fitted)
        tied = [columns[list(unit.columns)].tolist() for unit in best.units if unit.tied]
        relaxed = _fit(whole, estimator, _basis(catalogue, best.units), level, tied)
        # The search does not know the bounds. What they hold at 0 must make room for others.
        held = {u for u in best.units if not relaxed.params[columns[list(u.columns)]].any()}
        if estimator.constraints is None or not held - forced:
            break
        units, descent.banned = set(best.units), descent.banned | held - forced
    return relaxed


def _roles(estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """Mark the design columns whose selection the first fit settles, and those that may be tied.

    A column can come and go freely only under bounds of its own that allow 0.
    """
    nothing = np.zeros(len(estimator.weights), dtype=bool)
    if estimator.constraints is None:
        return nothing, ~nothing
    matrix, limits, equal = estimator.constraints
    lenient = (np.count_nonzero(matrix, axis=1) == 1) & (limits >= 0) & ~equal
    settled = estimator.closure(matrix[~lenient].any(axis=0))
    return settled, ~settled & ~matrix[limits != 0].any(axis=0)


def _catalogue(whole: Standardized, estimator: Estimator, tieable: np.ndarray) -> Catalogue:
    problem, columns = whole.problem, whole.coordinates.columns
    loose = tieable[columns] & (np.arange(problem.width) >= problem.n_free)
    margins: dict[int, list[int]] = {}
    if estimator.terms is not None:
        labels, starts = np.unique(estimator.terms.labels[columns], return_index=True)
        first = {
            label: int(at) for label, at in zip(labels, starts, strict=True) if at >= problem.n_free
        }
        for term in estimator.terms.composite:
            present = [first[label] for label in term if label in first]
            if term[0] in first and len(present) > 1:
                margins[present[0]], loose[present] = present[1:], False
        loose &= np.bincount(estimator.terms.labels)[estimator.terms.labels[columns]] == 1
    return Catalogue(problem, loose, margins)


def _choose(
    descent: Descent, units: set[Unit], fitted: np.ndarray
) -> tuple[Candidate, np.ndarray, float]:
    """Return the best set, its fitted values, and its ridge level under the problem's loss."""
    likelihood, problem = descent.likelihood, descent.likelihood.problem
    if not isinstance(problem.loss, Huber):
        likelihood.explain(problem.response)
        best = descent.best_of(units)
        return best, fitted, 0.0 if best.is_exact else best.level
    for number in range(_HUBER_ROUNDS):
        df = problem.n_free + sum(unit.width for unit in units)
        pseudo = pseudo_response(problem, fitted, df)
        likelihood.explain(pseudo.response)
        best = descent.best_of(units)
        slopes = _basis(descent.catalogue, best.units)[:, problem.n_free :] @ best.coefs
        before, fitted = fitted, likelihood.baseline + problem.matrix @ slopes
        settled = np.mean((fitted - before) ** 2) < 0.1 * pseudo.spread**2
        if set(best.units) == units and (number or settled):
            break
        units = set(best.units)
    return best, fitted, best.level * pseudo.curvature


def _basis(catalogue: Catalogue, units: list[Unit]) -> sparse.csr_array:
    """Return the free columns and the units' as combinations of the problem's columns."""
    n_free = catalogue.problem.n_free
    scales, starts = catalogue.layout(units)
    rows = [*range(n_free), *(column for unit in units for column in unit.columns)]
    owners = np.cumsum(np.isin(np.arange(len(scales)), starts)) - 1
    places = np.array(rows, dtype=int), np.append(np.arange(n_free), n_free + owners)
    shape = catalogue.problem.width, n_free + len(starts)
    return sparse.csr_array((np.append(np.ones(n_free), scales), places), shape)


def _fit(
    whole: Standardized,
    estimator: Estimator,
    basis: sparse.csr_array,
    level: float,
    bundles: list[list[int]],
) -> Relaxed:
    """Fit the ridge on ``matrix @ basis`` under the model's own loss and constraints."""
    full = whole.problem
    used = np.unique(basis.nonzero()[0])
    matrix = np.asfortranarray((basis[used].T @ full.matrix[:, used].T).T)
    problem = Problem(full.response, matrix, full.n_free, full.loss, full.freq)
    part = replace(whole, problem=problem, coordinates=whole.coordinates.combined(basis))
    part = constrained(part, estimator.constraints)
    norm = WeightedL1(1.0 * (np.arange(problem.width) >= problem.n_free))
    solver = PathSolver(part.problem, norm, choose_solver("newton", part.problem, 1))
    (point,) = solver.solve([Penalty(norm, 0.0, level if norm.penalized.any() else 0.0)])
    params = part.params(point.coefs, estimator.constraints)
    return Relaxed(part, point, params, [members for members in bundles if params[members].all()])
