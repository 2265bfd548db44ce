"""The steps from a model to its `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg import relaxation
from berhureg.covariance.factor import Covariance
from berhureg.covariance.options import CovarianceOptions
from berhureg.errors import InputError
from berhureg.execution import Progress, single_threaded
from berhureg.fit.bundles import with_unknown_shares
from berhureg.fit.model import Model
from berhureg.fit.value import Fit
from berhureg.fitting.measures import (
    chosen_fields,
    final_at,
    measure,
    solution_fields,
    standard_errors,
    uncertainty_fields,
)
from berhureg.notes.collected import first_stage_notes, second_stage_notes, unrelaxed_notes
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.procedure import first_stage
from berhureg.rows import Rows


def make_fit(
    model: Model,
    options: FitOptions,
    n_jobs: int | None = None,
    progress: Progress | None = None,
    rows: Rows | None = None,
    shortlist: np.ndarray | None = None,
) -> Fit:
    """Choose the coefficients, measure their uncertainty, and issue any warnings.

    Values are imputed and rows set aside first, unless `rows` already holds that result. The
    `shortlist` of columns under ``max_selected`` can be passed in the same way.
    """
    with single_threaded():
        given = model.sample(options.covariance.kind)
        rows, sample, found = first_stage(
            given, model.options, options.tuning, n_jobs, progress, rows, shortlist
        )
        final, measured = measure(sample, found, options.on_rows(rows.kept).covariance)
        choice = chosen_fields(found, measured["has_constant"])
        effects = found.predictor(sample).normalized_effects
        fit = Fit(model, options, **choice, **measured, **rows._asdict(), effects=effects)
        return replace(fit, notes=first_stage_notes(fit, final, found))


def at_level(fit: Fit, lam: float) -> Fit:
    """Fit at another λ, with the same pilot, λ₂ and rows, and the second stage if it was run."""
    model = fit.model
    if lam and not model.options.penalty_kind.penalizes:
        raise InputError("This fit has no penalty, so it cannot be fitted at another lam.")
    if fit.pilot:
        model = replace(model, options=replace(model.options, pilot=fit.pilot))
    lams = np.array([lam])
    lam2s = np.array([fit.lam2])
    tuning = replace(fit.options.tuning, lams=lams, lam2s=lam2s, criterion=None, relax=False)
    options = replace(fit.options, tuning=tuning)
    first = make_fit(model, options, rows=fit.rows, shortlist=fit.shortlist)
    return relax(first) if fit.options.tuning.relax else first


def require_selection(fit: Fit) -> None:
    """Refuse to relax a fit that selected nothing."""
    model = fit.model
    if not model.options.penalty_kind.selects:
        raise InputError(
            f"relax() follows a penalty that selects columns, not penalty={model.options.penalty!r}"
            ". Call it on a fit by BerHu, the lasso or the elastic net, before any refit()."
        )


def relax(fit: Fit) -> Fit:
    """Run the second stage. The penalty parameter λ and the path stay those of the first."""
    model = fit.model
    options = fit.options
    sample = fit.sample
    require_selection(fit)
    if options.tuning.relax:
        return fit
    on_rows = options.on_rows(fit.kept)
    with single_threaded():
        estimator = model.estimator(True)
        first = fit.linear_predictor
        found = relaxation.relax(sample, estimator, first, on_rows.tuning, fit.criterion)
        if found is None:
            return replace(fit, notes=unrelaxed_notes(fit))
        problem = found.standardized.problem
        point = found.point
        final = final_at(found.whole, found.standardized, point)
        # As in the first stage, the standard errors leave out the shrinkage unless they cannot.
        given = on_rows.covariance
        shrinkage = given.shrinkage or given.is_crowded(problem, problem.width)
        covariance = replace(given, shrinkage=shrinkage)
        relaxed = replace(
            fit,
            options=replace(options, tuning=replace(options.tuning, relax=True)),
            params=found.params,
            large=np.zeros_like(fit.large),
            bundles=found.bundles,
            ridge=point.penalty.ridge,
            effects=found.standardized.predictor(sample, found.params, [point]).normalized_effects,
            **solution_fields(point),
            **uncertainty_fields(sample, final, np.arange(problem.width), covariance),
        )
        if relaxed.bundles:
            relaxed = _with_honest_members(relaxed, problem.constraints is not None)
        return replace(relaxed, notes=second_stage_notes(relaxed, final, fit))


def _with_honest_members(fit: Fit, is_constrained: bool) -> Fit:
    """Let the members' standard errors allow for not knowing how a bundle's effect is shared."""
    untied = plain_fit(fit.sample, fit.model.options, fit.options.on_rows(fit.kept), fit.in_model)
    covariance = with_unknown_shares(
        fit.covariance, fit.params, fit.bundles, untied.covariance, untied.params
    )
    bse = standard_errors(covariance, len(fit.params), is_constrained)
    return replace(fit, covariance=covariance, bse=bse)


def refit(fit: Fit, covariance: CovarianceOptions) -> Fit:
    """Fit the columns in the model again, without a penalty."""
    plain = without_penalty(fit.model.options, fit.in_model)
    options = FitOptions(no_tuning(fit.options.tuning), replace(covariance, shrinkage=None))
    return make_fit(replace(fit.model, options=plain), options, rows=fit.rows)


class Plain(NamedTuple):
    """An unpenalized fit, and the degrees of freedom of its tests."""

    params: np.ndarray
    covariance: Covariance
    df: float


def plain_fit(sample: Sample, model: Estimator, options: FitOptions, columns: np.ndarray) -> Plain:
    """Fit the marked columns with no penalty, no constraints and no notes."""
    estimator = replace(without_penalty(model, columns), constraints=None)
    tuning = replace(no_tuning(options.tuning), solver="newton")
    *_, found = first_stage(sample, estimator, tuning, rows=Rows())
    _, measured = measure(sample, found, replace(options.covariance, shrinkage=False))
    df = options.covariance.df_tests(sample.nobs - measured["df_used"])
    return Plain(found.prepared.params(found.point.coefs), measured["covariance"], df)


def without_penalty(model: Estimator, columns: np.ndarray) -> Estimator:
    """Return the estimator that fits the marked columns alone, unpenalized."""
    return replace(model, penalty="none", pilot=None, weights=np.where(columns, 0.0, np.inf))


def no_tuning(tuning: Tuning) -> Tuning:
    """Return the options of a fit that has nothing to choose."""
    zero = np.zeros(1)
    return replace(tuning, lams=zero, lam2s=zero, criterion=None, relax=False, max_selected=None)
