"""Choose a penalized fit to a Dask frame, and relax it.

The usual search runs on the problem that is condensed at a nearly unpenalized fit, the anchor. With
many rows, the fit at every λ that a criterion could choose is near the anchor. The best few values
of λ are then fitted exactly, and the choice is made among those.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from berhureg.execution import Progress
from berhureg.families.condensed import Gross
from berhureg.families.estimation import Estimation
from berhureg.matrices.arrays import total
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.solution import Solution
from berhureg.partitioned.expansions import Expander
from berhureg.partitioned.newton import Track, in_coordinates, sample_fit, settle
from berhureg.preprocessing.inputs import Estimator, Tuning
from berhureg.preprocessing.standardize import Standardized
from berhureg.procedure import choose
from berhureg.solvers.null_fit import NullFit, fit_null
from berhureg.solvers.path import PathSolver, Point
from berhureg.tuning.information import (
    Reference,
    first_minimum,
    gross_limit,
    information_criterion,
)
from berhureg.tuning.preparation import Prepared, prepare_whole
from berhureg.tuning.search import Estimate, Search
from berhureg.tuning.spectrum import Spectrum

EXACT_LEVELS = 5
_MOST_ROUNDS = 4
"""If another λ is then the best, it and its rivals are fitted exactly too, at most this often."""
_ABOVE_TOP = 1.001
_NEAR = 0.3
"""In standard deviations of the noise, or on the link's scale. Farther from its own fit, the
condensed problem errs more than the sample does."""


def anchor_track(expander: Expander, estimator: Estimator) -> Track:
    """Start the fit of every column. Where it could be infinite, it has a pilot's weakest ridge."""
    template = expander.standardized(estimator)
    like = template.problem
    start = expander.rows.anchors.get(expander.coding.counts_weights)
    start = start or sample_fit(expander, template.coordinates.columns)
    norm = WeightedL1(1.0 * (np.arange(like.width) >= like.n_free))
    level = 0.0
    sample = expander.sample
    if like.width > like.n_free and sample.loss.asymptotes(sample.response) is not None:
        fitted = sample.predictor(start.coefs)
        curvature = sample.family.typical_curvature(sample, fitted, sample.sigma(fitted))
        level = curvature * Spectrum(like).ridge_grid[-1]
    return Track(template, Penalty(norm, 0.0, level), in_coordinates(expander, start, template))


def estimate(
    expander: Expander, estimator: Estimator, tuning: Tuning
) -> tuple[Estimate, dict[int, Track]]:
    """Return the chosen fit, and the tracks of the values of λ that were fitted exactly."""
    anchor = anchor_track(expander, estimator)
    like = anchor.template.problem
    null = None
    if like.width > like.n_free:
        free = anchor.template.restricted(np.arange(like.n_free))
        start = in_coordinates(expander, sample_fit(expander, free.coordinates.columns), free)
        null = Track(free, Penalty.nothing(like.n_free), start)
    if tuning.criterion not in (None, "bic"):
        sample = expander.sample
        coefs = expander.rows.mapping(anchor.template) @ anchor.trial.coefs
        far = gross_limit(sample, sample.sigma(sample.predictor(coefs)))
        expander.gross = Gross(coefs, far) if math.isfinite(far) else None
    settle(expander, [anchor, *filter(None, [null])], roughly=True)
    expander.rows.anchors.setdefault(expander.coding.counts_weights, anchor.around)

    def at_null(standardized: Standardized) -> tuple[Estimation, NullFit] | None:
        if null is None or standardized.problem.width == standardized.problem.n_free:
            return None
        problem = expander.in_coordinates(null.base, standardized).problem
        return problem, fit_null(problem)

    def preparer(estimator: Estimator) -> Prepared:
        whole = expander.in_coordinates(anchor.base, expander.standardized(estimator))
        prepared = prepare_whole(whole, estimator, "newton", at_null(whole))
        return replace(prepared, at_null=at_null(prepared.standardized))

    def searcher(prepared: Prepared) -> Search:
        return Search(None, prepared, tuning, 1, Progress())

    found = choose(preparer, searcher, estimator, tuning)
    if tuning.lams is None and found.prepared.at_null and found.path.points[0].penalty.lam:
        found = _from_the_null_fit(found)
    return _made_exact(expander, _with_far_levels(expander, found, anchor))


def _from_the_null_fit(found: Estimate) -> Estimate:
    """Make the path's first fit empty, as in memory. ``λ_max`` itself is known only roughly."""
    problem, null = found.prepared.origin
    lams = found.lams.copy()
    lams[0] *= _ABOVE_TOP
    first, *others = found.path.points
    solver = PathSolver(problem, found.prepared.norm, "newton", null)
    empty = solver.measure(first.penalty._replace(lam=lams[0]), null.solution)
    return _rescored(replace(found, lams=lams), [empty, *others])


def _with_far_levels(expander: Expander, found: Estimate, anchor: Track) -> Estimate:
    """Estimate from the sample the coefficients at each λ whose fit is far from the anchor."""
    prepared = found.prepared
    problem = prepared.problem
    at_anchor = anchor.base.predictor(anchor.around.coefs)
    is_condensed = np.arange(problem.n_rows) >= expander.n_held
    size = problem.quadratic_range(at_anchor)
    points = list(found.path.points)
    moves = (problem.fitted(point) - at_anchor for point in points)
    squares = np.array([total(move**2 * is_condensed, problem.freq) for move in moves])
    is_null = [prepared.origin[1].is_optimal(point.penalty) for point in points]
    far = np.flatnonzero((squares > (_NEAR * size) ** 2 * problem.nobs) & ~np.array(is_null))
    sample = expander.in_coordinates(expander.sample, prepared.standardized).problem
    solver = PathSolver(sample, prepared.norm, "newton")
    for at, point in zip(far, solver.solve([points[at].penalty for at in far]), strict=True):
        if point.scale > 0:
            points[at] = points[at]._replace(coefs=point.coefs, scale=point.scale)
    return replace(found, path=replace(found.path, points=points))


def _rescored(found: Estimate, points: list[Point]) -> Estimate:
    """Return the estimate with other points on its path, and their values of the criterion."""
    path = found.path
    pairs = zip(points, path.points, path.df, strict=True)
    df = [old_df if new is old else path.degrees(new) for new, old, old_df in pairs]
    found = replace(found, path=replace(path, points=points, df=df))
    if found.criterion not in ("bic", "robust-bic", "aic", "ebic") or len(points) < 2:
        return found
    prepared = found.prepared
    reference = Reference.of(prepared.problem, points[-1], df[-1])
    values = information_criterion(
        found.criterion, prepared.problem, points, np.array(df), prepared.n_candidates, reference
    )
    return replace(found, values=values, chosen=first_minimum(values, 1e-10))


def _made_exact(expander: Expander, found: Estimate) -> tuple[Estimate, dict[int, Track]]:
    tracks: dict[int, Track] = {}
    for _ in range(_MOST_ROUNDS):
        if found.chosen in tracks:
            return found, tracks
        points = list(found.path.points)
        new = {
            at: Track(found.prepared.standardized, points[at].penalty, Solution(*points[at][1:3]))
            for at in _rivals(found, tracks)
        }
        settle(expander, list(new.values()))
        for at, track in new.items():
            points[at] = track.final
        tracks |= new
        found = _rescored(found, points)
    return replace(found, chosen=min(tracks, key=lambda at: (found.values[at], at))), tracks


def _rivals(found: Estimate, exact: dict[int, Track]) -> list[int]:
    """Return the best three values of λ, and then the best for other sets of columns."""
    ranked = [found.chosen, *np.argsort(found.values, kind="stable").tolist()]
    ranked = [at for at in dict.fromkeys(ranked) if at not in exact]
    firsts: dict[bytes, int] = {}
    for at in ranked:
        firsts.setdefault((found.path.points[at].coefs != 0).tobytes(), at)
    return list(dict.fromkeys([*ranked[:3], *firsts.values(), *ranked]))[:EXACT_LEVELS]
