"""The steps from a model of a Dask frame to its `Fit`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from berhureg.covariance.degrees import active_columns
from berhureg.errors import ConvergenceWarning, warn
from berhureg.execution import Progress, single_threaded
from berhureg.families.registry import bic_for
from berhureg.families.weighting import Weighting
from berhureg.fit.bundles import with_unknown_shares
from berhureg.fit.value import Fit
from berhureg.fitting.measures import chosen_fields, solution_fields, standard_errors
from berhureg.fitting.steps import require_selection, without_penalty
from berhureg.matrices.arrays import counted
from berhureg.notes.collected import BUNDLES
from berhureg.notes.columns import column_remarks, factor_notes
from berhureg.notes.remark import Remark
from berhureg.notes.response import remarks_on_ties, remarks_on_weights
from berhureg.notes.search import ABOUT_THE_PATH, convergence_remarks, limit_remarks, tuning_remarks
from berhureg.notes.separation import INVOLVED, Separation
from berhureg.notes.standard_errors import error_notes
from berhureg.objective.penalties import Penalty
from berhureg.objective.solution import Solution
from berhureg.options.fit_options import FitOptions, resolve_fit_options
from berhureg.partitioned.design_effects import SummedDependence
from berhureg.partitioned.estimation import anchor_track, estimate
from berhureg.partitioned.expansions import Expander
from berhureg.partitioned.newton import Track, in_coordinates, settle
from berhureg.partitioned.source import Source
from berhureg.partitioned.uncertainty import Measured, measure
from berhureg.relaxation.search import SEPARATED_RIDGE
from berhureg.relaxation.second_stage import for_second_stage, reselect_in
from berhureg.solvers.separation import unpenalized_columns

_USUAL_PASSES = 9
_STILL_MOVING = (
    "The coefficients were still moving after the last pass, by too little to show in the duality "
    "gap. Nearly collinear columns are the usual cause."
)


def make_fit(source: Source, lam: Any, given: Mapping[str, Any], progress: Progress) -> Fit:
    """Choose the coefficients, measure their uncertainty, and issue any warnings."""
    source.watched_by(progress)
    clusters = source.clusters(given)
    progress.expect(_USUAL_PASSES)
    with single_threaded():
        rows = source.rows
        options = _resolved(source, lam, given, clusters)
        reading = rows.sampled.weighting(options.covariance.kind)
        expander = Expander(rows, _counts_weights(reading, options))
        found, tracks = estimate(expander, rows.model.options, options.tuning)
        track = tracks[found.chosen]
        standardized = track.standardized
        columns = standardized.coordinates.with_margins(
            active_columns(standardized.problem, found.point)
        )
        measured = measure(expander, track, columns, options.covariance, clusters, reading)
        choice = chosen_fields(found, measured.fields["has_constant"])
        scale, gap = np.full((2, len(found.lams)), np.nan)
        for at, each in tracks.items():
            problem = each.standardized.problem
            df = problem.n_given + found.path.df[at]
            variance = problem.sigma(problem.fitted(each.final), df) ** 2
            scale[at] = problem.family.reported_scale(each.final.scale, variance)
            gap[at] = each.final.gap
        choice["path"] = replace(choice["path"], scale=scale, gap=gap)
        options = replace(options, covariance=measured.options)
        fit = Fit(rows.model, options, **choice, **measured.fields, rejected=None)
        remarks = [*tuning_remarks(found, options.tuning), *limit_remarks(found)]
        return _with_notes(fit, source, track, measured, remarks)


def _resolved(
    source: Source, lam: Any, given: Mapping[str, Any], clusters: Sequence[str]
) -> FitOptions:
    """Match the options to the sample, with two made-up clusters in place of the user's."""
    sampled = source.rows.sampled
    if clusters:
        labels = np.arange(len(sampled.design.endog)) % 2
        given = {**given, "cov_kwds": {**given["cov_kwds"], "groups": labels}}
    options = resolve_fit_options(sampled.design, sampled.options, lam, given)
    tuning = replace(options.tuning, solver="newton")
    if tuning.criterion == "cv":  # the default of ridge and of the elastic net
        tuning = replace(tuning, criterion=bic_for(sampled.options.family))
    if tuning.dependence is not None:
        tuning = replace(tuning, dependence=tuning.dependence._replace(clusters=None))
    return FitOptions(tuning, replace(options.covariance, groups=None))


def _counts_weights(reading: Weighting | None, options: FitOptions) -> bool:
    counts_trials = reading is Weighting.TRIALS and options.covariance.kind == "oracle"
    return reading is Weighting.COUNTS or counts_trials


def relax(fit: Fit, source: Source, clusters: Sequence[str], progress: Progress) -> Fit:
    """Run the second stage on the condensed rows, and make its fit exact."""
    require_selection(fit)
    if fit.options.tuning.relax:
        return fit
    source.watched_by(progress)
    progress.expect(_USUAL_PASSES - 4)
    rows = source.rows
    with single_threaded():
        expander = Expander(rows, _counts_weights(fit.weighting, fit.options))
        estimator = for_second_stage(rows.sampled.estimator(True))
        anchor = anchor_track(expander, estimator)
        settle(expander, [anchor], roughly=True)
        dependence = None
        if fit.options.tuning.dependence is not None:
            dependence = SummedDependence(expander, anchor, clusters)
        whole = anchor.standardized
        first = fit.params.copy()
        if (intercept := fit.design.intercept) is not None:
            constant = fit.design.matrix.column(intercept)[0]
            first[intercept] += (first @ rows.shifts - expander.coding.level) / constant
        fitted = anchor.base.predictor(first)
        found = reselect_in(whole, estimator, fit.params, fitted, dependence, None)
        track = Track(found.standardized, found.point.penalty, Solution(*found.point[1:3]))
        settle(expander, [track])
        problem = track.standardized.problem
        least = SEPARATED_RIDGE * problem.unit**2
        if track.penalty.ridge < least and track.separating(np.arange(problem.width)).size:
            start = Solution(*found.point[1:3])
            track = Track(found.standardized, track.penalty._replace(ridge=least), start)
            settle(expander, [track])
        given = fit.options.covariance
        covariance = replace(given, groups=None, crossed=None, shrinkage=bool(given.shrinkage))
        columns = np.arange(track.standardized.problem.width)
        measured = measure(expander, track, columns, covariance, clusters, fit.weighting)
        point = track.final
        relaxed = replace(
            fit,
            options=replace(fit.options, tuning=replace(fit.options.tuning, relax=True)),
            params=track.standardized.params(point.coefs, None),
            large=np.zeros_like(fit.large),
            bundles=found.bundles,
            ridge=point.penalty.ridge,
            **solution_fields(point),
            **measured.fields,
        )
        if relaxed.bundles:
            relaxed = _with_honest_members(relaxed, expander, track, clusters)
        remarks: list[Remark] = [(n, None) for n in fit.notes if n.startswith(ABOUT_THE_PATH)]
        remarks += [(BUNDLES, None)] * bool(relaxed.bundles)
        return _with_notes(relaxed, source, track, measured, remarks)


def _with_honest_members(fit: Fit, expander: Expander, tied: Track, clusters: Sequence[str]) -> Fit:
    """Let the members' standard errors allow for not knowing how a bundle's effect is shared."""
    template = expander.standardized(without_penalty(fit.model.options, fit.in_model))
    width = template.problem.width
    track = Track(template, Penalty.nothing(width), in_coordinates(expander, tied.around, template))
    settle(expander, [track])
    options = replace(fit.options.covariance, groups=None, crossed=None, shrinkage=False)
    untied = measure(expander, track, np.arange(width), options, clusters, fit.weighting).fields
    params = track.standardized.params(track.final.coefs, None)
    covariance = with_unknown_shares(
        fit.covariance, fit.params, fit.bundles, untied["covariance"], params
    )
    bse = standard_errors(covariance, len(fit.params), False)
    totals = fit.totals and fit.totals._replace(n_passes=untied["totals"].n_passes)
    return replace(fit, covariance=covariance, bse=bse, totals=totals)


def _with_notes(
    fit: Fit, source: Source, track: Track, measured: Measured, remarks: list[Remark]
) -> Fit:
    sample = source.rows.sample
    remarks = [
        *((text, None) for text in [*fit.design.notes, *measured.remarks]),
        *_solution_remarks(fit, track),
        *remarks_on_ties(fit, sample.endog, counted(source.rows.counts, sample.freq_weights)),
        *remarks_on_weights(fit.weighting, source.rows.sampled.weighting("oracle")),
        *remarks,
        *column_remarks(track.standardized, fit.design),
        *((text, None) for text in [*error_notes(fit), *factor_notes(fit, track.standardized)]),
    ]
    for text, category in remarks:
        if category is not None:
            warn(text, category)
    return replace(fit, notes=[text for text, _ in remarks])


def _solution_remarks(fit: Fit, track: Track) -> Iterator[Remark]:
    """Note any separation, and warn if the fit did not converge."""
    problem = track.standardized.problem
    point = track.final
    columns = active_columns(problem, point)
    free = unpenalized_columns(problem, point, columns)
    for part in (free, columns):
        if (directions := track.separating(part)).size:
            coordinates = track.standardized.coordinates.restricted(part)
            moves = np.abs(coordinates.centred(directions.T)) * fit.deviations(coordinates.columns)
            is_involved = (moves > INVOLVED * moves.max(axis=1, keepdims=True)).any(axis=0)
            names = list(fit.design.names[coordinates.columns[is_involved]])
            yield Separation(names, part is not free, "some responses").remark
            if part is free:
                return
    if track.is_settled or not fit.converged:
        yield from convergence_remarks(point, None)
    else:
        yield _STILL_MOVING, ConvergenceWarning
