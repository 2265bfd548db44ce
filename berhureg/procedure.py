"""The whole fitting procedure, in order: impute, set outlying rows aside, estimate, relax.

A fit runs it once. The bootstrap and selective inference run it repeatedly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from berhureg.execution import Progress
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.relaxation import relax, shortlist
from berhureg.rows import Rows, prepared_rows
from berhureg.solvers.path import fit_unpenalized
from berhureg.tuning.dispersion import whole_problem
from berhureg.tuning.grids import GRID_DEPTH
from berhureg.tuning.leave_one_out import checked_by_leave_one_out
from berhureg.tuning.omissions import Candidates, Noise, left_out
from berhureg.tuning.preparation import Prepared, prepare
from berhureg.tuning.search import Estimate, Search

_LEVEL_IF_EMPTY = 0.025
"""The significance level at which an empty fit is tested for omitted columns. It is higher than the
usual one, and pure noise gets a column about this often."""


def first_stage(
    sample: Sample,
    estimator: Estimator,
    tuning: Tuning,
    n_jobs: int | None = 1,
    progress: Progress | None = None,
    rows: Rows | None = None,
    allowed: np.ndarray | None = None,
) -> tuple[Rows, Sample, Estimate]:
    """Prepare the `rows`, unless that is done, and choose a penalized fit to them.

    A fit that exceeds ``max_selected`` is made again on the best few of its columns, unless those
    `allowed` are known. Stopping the path early would shrink them hard, and would often leave none:
    under BerHu several columns enter at once.
    """
    rows = rows or prepared_rows(sample, estimator, tuning)
    used = rows.of(sample)
    tuning = tuning.on_rows(rows.kept)
    if allowed is None:
        found = _estimate(used, estimator, tuning, n_jobs, progress)
        params = found.prepared.params(found.point.coefs)
        if tuning.max_selected is None or estimator.n_selected(params) <= tuning.max_selected:
            return rows, used, found
        allowed = shortlist(used, estimator, found.predictor(used), tuning.max_selected)
    # A dispersion estimated from these few columns would include the effects of all the others.
    family = whole_problem(used, estimator).problem.family
    few = replace(estimator, family=family, weights=np.where(allowed, estimator.weights, np.inf))
    return rows, used, replace(_estimate(used, few, tuning, n_jobs, progress), shortlist=allowed)


def _estimate(
    sample: Sample,
    estimator: Estimator,
    tuning: Tuning,
    n_jobs: int | None,
    progress: Progress | None,
) -> Estimate:
    def search(prepared: Prepared) -> Search:
        return Search(sample, prepared, tuning, n_jobs, progress or Progress())

    return choose(partial(prepare, sample, solver=tuning.solver), search, estimator, tuning)


def choose(
    preparer: Callable[[Estimator], Prepared],
    searcher: Callable[[Prepared], Search],
    estimator: Estimator,
    tuning: Tuning,
) -> Estimate:
    """Choose a penalized fit, by the steps that prepare an estimator and search its path.

    After a ridge pilot, BerHu lets in many noise columns together with the real ones. BIC's penalty
    for them can exceed what the real ones gain, so that the empty model wins. Under
    ``pilot="auto"``, a tuned fit that omits a significant column is therefore made again with the
    other of the ridge and elastic-net pilots. The new fit is kept if it has such a column and a
    better criterion. Huge designs and fits at a fixed λ are not made again for this reason.
    """
    levels = [grid for grid in (tuning.lams, tuning.lam2s) if grid is not None]
    if tuning.lams is not None and tuning.lam2s is not None and not np.concatenate(levels).any():
        # With no penalty every column is free, and collinear ones must be dropped.
        weights = np.where(np.isinf(estimator.weights), np.inf, 0.0)
        estimator = replace(estimator, weights=weights, pilot=None)
    prepared = preparer(estimator)
    if estimator.pilot == "auto" and _screen_outlasts_penalty(prepared, tuning.lams):
        prepared = preparer(replace(estimator, pilot="ridge"))
    search = searcher(prepared)
    found = search.run()
    if estimator.pilot == "auto" and prepared.pilot and (lacking := _lacking(found)):
        other = "ridge" if prepared.pilot.name == "elastic-net" else "elastic-net"
        prepared = preparer(replace(estimator, pilot=other))
        rival = searcher(prepared).run()
        mends = prepared.params(rival.point.coefs)[lacking].any()
        found = rival if mends and search.score(rival) < found.values[found.chosen] else found
    return checked_by_leave_one_out(found)


def _lacking(found: Estimate) -> list[int]:
    """Return the design columns that a criterion left out although they are clearly significant.

    The test takes the rows as independent, as the criterion does, so that the coefficients do not
    depend on the kind of covariance.
    """
    prepared = found.prepared
    problem = prepared.problem
    estimator = prepared.estimator
    if found.criterion is None or len(found.lams) < 2 or prepared.whole.problem.is_huge:
        return []
    point = found.point
    in_model = estimator.closure((prepared.params(point.coefs) != 0) | (estimator.weights == 0))
    terms = estimator.factors if estimator.terms is None else estimator.terms.columns
    candidates = Candidates(~in_model, terms, estimator.terms is not None)
    predictor = problem.fitted(point)
    noise = Noise(found.df, problem.sigma(predictor, found.df))
    level = None if point.coefs[problem.n_free :].any() else _LEVEL_IF_EMPTY
    groups = left_out(prepared.whole, predictor, in_model, candidates, noise, level)
    return [column for group in groups for column in group.tolist()]


def _screen_outlasts_penalty(prepared: Prepared, lams: np.ndarray | None) -> bool:
    """Tell whether λ is so small that only the pilot keeps the fit from the unpenalized one."""
    problem = prepared.problem
    norm = prepared.norm
    width = problem.n_free + prepared.n_candidates
    if lams is None or not problem.width < width <= problem.nobs:
        return False
    if lams.max() >= 0.999 * GRID_DEPTH * prepared.top:
        return False
    noise_score = problem.score_units / np.sqrt(problem.nobs)
    if problem.loss.is_quadratic:  # its score, unlike a bounded one, shrinks with the noise
        sigma = problem.sigma(problem.fitted(fit_unpenalized(problem, "newton")))
        noise_score = noise_score * sigma / problem.unit
    return bool((lams.max() * norm.weights < 0.01 * noise_score).all())


def coefficients(sample: Sample, estimator: Estimator, tuning: Tuning) -> tuple[np.ndarray, float]:
    """Run every stage, and return only the user's coefficients and their duality gap."""
    if tuning.solver == "auto":
        tuning = replace(tuning, solver="newton")  # this is one of many fits, so speed matters
    rows, sample, found = first_stage(sample, estimator, tuning)
    if tuning.relax:
        on_rows = tuning.on_rows(rows.kept)
        if relaxed := relax(sample, estimator, found.predictor(sample), on_rows, found.criterion):
            return relaxed.params, relaxed.point.gap
    return found.prepared.params(found.point.coefs), found.point.gap
