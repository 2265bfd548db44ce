"""From a first fit's coefficients to the relaxed fit.

In the first fit, one λ both shrinks and selects. The second stage separates the two, as does
Meinshausen (2007), Relaxed lasso, CSDA 52, from which the name comes. The search and its score are
ours.

Columns that a constraint names stay in or out as the first fit left them, unless the constraint is
a bound that allows 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.preprocessing.dependence import Dependent
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.preprocessing.standardize import Standardized
from berhureg.relaxation.descent import Descent
from berhureg.relaxation.exact_search import ExactSearch
from berhureg.relaxation.likelihood import Likelihood
from berhureg.relaxation.search import Search, final_basis, fit_ridge, on_basis
from berhureg.relaxation.subsets import best_subset
from berhureg.relaxation.units import Catalogue, Unit
from berhureg.solvers.path import Point
from berhureg.tuning.dispersion import whole_problem
from berhureg.tuning.preparation import constrained

_BOUND_ROUNDS = 10
"""The most times that columns held at a bound of 0 make room for others."""


class Relaxed(NamedTuple):
    """The `whole` problem, and the fit of the chosen units, with its bundles' design columns."""

    whole: Standardized
    standardized: Standardized
    point: Point
    params: np.ndarray
    bundles: list[list[int]]


def reselect(
    sample: Sample,
    estimator: Estimator,
    first: LinearPredictor,
    dependence: Dependent | None = None,
    most: int | None = None,
) -> Relaxed:
    """Choose at `most` so many columns again, and fit them."""
    estimator = for_second_stage(estimator)
    whole = whole_problem(sample, estimator)
    return reselect_in(
        whole, estimator, first.params, whole.fitted(sample, first), dependence, most
    )


def for_second_stage(estimator: Estimator) -> Estimator:
    """Return the estimator whose standardized columns the second stage chooses from."""
    return replace(estimator, standardize=True, terms=estimator.hierarchy or estimator.terms)


def reselect_in(
    whole: Standardized,
    estimator: Estimator,
    first: np.ndarray,
    fitted: np.ndarray,
    dependence: Dependent | None,
    most: int | None,
) -> Relaxed:
    """Do as `reselect` in a problem, from the `first` fit's coefficients and `fitted` values."""
    problem = whole.problem
    columns = whole.coordinates.columns
    if problem.width == problem.n_free:
        return _fit(
            whole,
            estimator,
            sparse.csr_array(np.eye(problem.width)),
            partial(fit_ridge, level=0.0),
            [],
        )
    settled, tieable = _roles(estimator)
    catalogue = _catalogue(whole, estimator, tieable)
    penalized = np.arange(problem.width) >= problem.n_free
    chosen = (first[columns] != 0) & penalized
    blocks = partial(_blocks, catalogue, whole, first)
    units = blocks(chosen, _most_to_start(problem))
    forced = blocks(chosen & settled[columns])
    banned = blocks(penalized & settled[columns]) - catalogue.with_margins(forced)
    descent = Descent(Likelihood(catalogue, not chosen.any()), forced, banned)
    kind = Search if problem.family.is_additive else ExactSearch
    search = kind(descent, fitted, dependence)
    if catalogue.margins and 2 * problem.n_coefs < problem.nobs:
        # The first fit depends on the origins of variables with powers or interactions.
        units = set()
        search.forget_start()
    for _ in range(_BOUND_ROUNDS):
        best = search.best(units, most)
        basis = final_basis(best)
        tied = [columns[list(u.columns)].tolist() for u in best.units if u.tied and not u.opposed]
        relaxed = _fit(whole, estimator, basis, partial(search.fit, best=best), tied)
        # The search does not know the bounds. What they hold at 0 must make room for others.
        held = {u for u in best.units if not relaxed.params[columns[list(u.columns)]].any()}
        if estimator.constraints is None or not held - forced:
            break
        units = set(best.units)
        descent.banned |= held - forced
    return relaxed


def shortlist(
    sample: Sample, estimator: Estimator, first: LinearPredictor, most: int
) -> np.ndarray:
    """Mark the free design columns, and the `most` columns or terms of `first` that fit best."""
    estimator = replace(estimator, standardize=True)
    whole = whole_problem(sample, estimator)
    problem = whole.problem
    columns = whole.coordinates.columns
    settled, _ = _roles(estimator)
    catalogue = _catalogue(whole, estimator, np.zeros_like(settled))
    chosen = (first.params[columns] != 0) & (np.arange(problem.width) >= problem.n_free)
    units = _blocks(catalogue, whole, first.params, chosen, _most_to_start(problem, most))
    forced = _blocks(catalogue, whole, first.params, chosen & settled[columns])
    likelihood = Likelihood(catalogue, first_is_empty=False)
    df = problem.n_given + chosen.sum()
    likelihood.follow(Linearized(problem, whole.fitted(sample, first), df))
    kept = estimator.weights == 0
    for unit in best_subset(likelihood, units, forced, most):
        kept[columns[list(unit.columns)]] = True
    return estimator.closure(kept)


def _blocks(
    catalogue: Catalogue,
    whole: Standardized,
    first: np.ndarray,
    marked: np.ndarray,
    most: int | None = None,
) -> set[Unit]:
    """Return the blocks of the marked problem columns, or of the `most` strongest in `first`."""
    coordinates = whole.coordinates
    strongest = np.argsort(-np.abs(first[coordinates.columns] * coordinates.sizes), kind="stable")
    return {catalogue.block_of(int(column)) for column in strongest[marked[strongest]][:most]}


def _most_to_start(problem: Estimation, least: int = 0) -> int | None:
    """On wide data, a start must leave rows to spare."""
    return max(int(problem.nobs / 2), least) if problem.n_coefs > problem.nobs else None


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
    problem = whole.problem
    columns = whole.coordinates.columns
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
                margins[present[0]] = present[1:]
                loose[present] = False
        loose &= np.bincount(estimator.terms.labels)[estimator.terms.labels[columns]] == 1
    return Catalogue(problem, loose, margins)


def _fit(
    whole: Standardized,
    estimator: Estimator,
    basis: sparse.csr_array,
    fit: Callable[[Estimation], Point],
    bundles: list[list[int]],
) -> Relaxed:
    """Fit the ridge on ``matrix @ basis`` under the model's own loss and constraints."""
    problem = on_basis(whole.problem, basis)
    part = replace(whole, problem=problem, coordinates=whole.coordinates.combined(basis))
    part = constrained(part, estimator.constraints)
    point = fit(part.problem)
    params = part.params(point.coefs, estimator.constraints)
    return Relaxed(whole, part, point, params, [tied for tied in bundles if params[tied].all()])
