"""The steps from a model to its `Fit`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from berhureg import relaxation
from berhureg.covariance.factor import Covariance
from berhureg.covariance.sandwich import CovarianceOptions, Sandwich, sandwich
from berhureg.errors import InputError
from berhureg.execution import Progress, single_threaded
from berhureg.fit.bundles import with_unknown_shares
from berhureg.fit.value import Fit, Model, Trace
from berhureg.fitting.goodness import r_squared, spans_constant
from berhureg.notes.collected import Final, first_stage_notes, second_stage_notes, unrelaxed_notes
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.preprocessing.standardize import Standardized
from berhureg.procedure import first_stage
from berhureg.rows import Rows
from berhureg.solvers.path import Point
from berhureg.tuning.cross_validation import all_effects
from berhureg.tuning.information import active_columns
from berhureg.tuning.search import Estimate


def make_fit(
    model: Model,
    options: FitOptions,
    n_jobs: int | None = None,
    progress: Progress | None = None,
    rows: Rows | None = None,
    shortlist: np.ndarray | None = None,
) -> Fit:
    """Choose the coefficients, measure their uncertainty, and issue any warnings.

    Cells are filled and rows set aside first, unless those `rows` are known. So may be the
    `shortlist` of columns under ``max_selected``.
    """
    with single_threaded():
        given = model.sample(options.covariance.kind)
        rows, sample, found = first_stage(
            given, model.options, options.tuning, n_jobs, progress, rows, shortlist
        )
        final, measured = _measured(sample, found, options.on_rows(rows.kept).covariance)
        choice = _choice(found, _trace(found, measured["has_constant"]))
        effects = _effects(sample, choice["params"], found.point)
        fit = Fit(model, options, **choice, **measured, **rows._asdict(), effects=effects)
        return replace(fit, notes=first_stage_notes(fit, final, found))


def at_level(fit: Fit, lam: float) -> Fit:
    """Fit at another λ, with the same pilot, λ₂ and rows, and the second stage if it was run."""
    model = fit.model
    if lam and not model.options.penalty_kind.penalizes:
        raise InputError("This fit has no penalty, so it has no other level of lam.")
    if fit.pilot:
        model = replace(model, options=replace(model.options, pilot=fit.pilot))
    lams = np.array([lam])
    lam2s = np.array([fit.lam2])
    tuning = replace(fit.options.tuning, lams=lams, lam2s=lam2s, criterion=None, relax=False)
    options = replace(fit.options, tuning=tuning)
    first = make_fit(model, options, rows=fit.rows, shortlist=fit.shortlist)
    return relax(first) if fit.options.tuning.relax else first


def relax(fit: Fit) -> Fit:
    """Run the second stage. The penalty level and the path stay those of the first."""
    model = fit.model
    options = fit.options
    sample = fit.sample
    if not model.options.penalty_kind.selects:
        raise InputError(
            f"relax() follows a penalty that selects columns, not penalty={model.options.penalty!r}"
            ". Call it on a fit by BerHu, the lasso or the elastic net, before any refit()."
        )
    if options.tuning.relax:
        return fit
    on_rows = options.on_rows(fit.kept)
    with single_threaded():
        estimator = model.estimator(True)
        predictor = sample.exog @ fit.params + fit.absorbed_part(fit.design.codes)
        first = relaxation.First(fit.params, predictor)
        found = relaxation.relax(sample, estimator, first, on_rows.tuning, fit.criterion)
        if found is None:
            return replace(fit, notes=unrelaxed_notes(fit))
        problem = found.standardized.problem
        point = found.point
        final = _final(found.whole, found.standardized, point)
        # As in the first stage, the errors leave out the shrinkage unless they cannot.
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
            effects=_effects(sample, found.params, point),
            **_solution(point),
            **_uncertainty(sample, final, np.arange(problem.width), covariance),
        )
        if relaxed.bundles:
            relaxed = _with_honest_members(relaxed, problem.constraints is not None)
        return replace(relaxed, notes=second_stage_notes(relaxed, final, fit))


def _with_honest_members(fit: Fit, is_constrained: bool) -> Fit:
    """Let the errors of a bundle's members allow for not knowing how its effect is shared."""
    untied = plain_fit(fit.sample, fit.model.options, fit.options.on_rows(fit.kept), fit.in_model)
    covariance = with_unknown_shares(
        fit.covariance, fit.params, fit.bundles, untied.covariance, untied.params
    )
    bse = _standard_errors(covariance, len(fit.params), is_constrained)
    return replace(fit, covariance=covariance, bse=bse)


def refit(fit: Fit, covariance: CovarianceOptions) -> Fit:
    """Fit the columns in the model again, without a penalty."""
    plain = _without_penalty(fit.model.options, fit.in_model)
    options = FitOptions(_no_tuning(fit.options.tuning), replace(covariance, shrinkage=None))
    return make_fit(replace(fit.model, options=plain), options, rows=fit.rows)


class Plain(NamedTuple):
    """An unpenalized fit, and the degrees of freedom of its tests."""

    params: np.ndarray
    covariance: Covariance
    df: float


def plain_fit(sample: Sample, model: Estimator, options: FitOptions, columns: np.ndarray) -> Plain:
    """Fit the marked columns with no penalty, no constraints and no notes."""
    estimator = replace(_without_penalty(model, columns), constraints=None)
    tuning = replace(_no_tuning(options.tuning), solver="newton")
    *_, found = first_stage(sample, estimator, tuning, rows=Rows())
    _, measured = _measured(sample, found, replace(options.covariance, shrinkage=False))
    groups = options.covariance.groups
    df = sample.nobs - measured["df_used"] if groups is None else float(groups.max())
    return Plain(found.prepared.params(found.point.coefs), measured["covariance"], df)


def _without_penalty(model: Estimator, columns: np.ndarray) -> Estimator:
    return replace(model, penalty="none", pilot=None, weights=np.where(columns, 0.0, np.inf))


def _no_tuning(tuning: Tuning) -> Tuning:
    zero = np.zeros(1)
    return replace(tuning, lams=zero, lam2s=zero, criterion=None, relax=False, max_selected=None)


def _measured(
    sample: Sample, found: Estimate, options: CovarianceOptions
) -> tuple[Final, dict[str, Any]]:
    standardized = found.prepared.standardized
    point = found.point
    columns = standardized.coordinates.with_margins(active_columns(standardized.problem, point))
    final = _final(found.prepared.whole, standardized, point)
    return final, _uncertainty(sample, final, columns, options)


def _final(whole: Standardized, standardized: Standardized, point: Point) -> Final:
    problem = standardized.problem
    predictor = problem.fitted(point.coefs, point.effects)
    resid = problem.loss.residuals(problem.response, predictor)
    return Final(whole, standardized, point, predictor, resid)


def _effects(sample: Sample, params: np.ndarray, point: Point) -> np.ndarray | None:
    if sample.absorbed is None:
        return None
    return sample.absorbed.normalized(all_effects(sample, params[None], [point])[:, 0])


def _choice(found: Estimate, path: Trace) -> dict[str, Any]:
    """Describe the chosen point, and how it was chosen."""
    prepared = found.prepared
    point = found.point
    large = prepared.norm.large(point.coefs) & (point.penalty.lam > 0)
    return {
        "params": path.params[found.chosen],
        "penalty_weights": prepared.by_design_column(prepared.norm.weights, np.inf),
        "large": prepared.by_design_column(large, False),
        "lam": float(path.lams[found.chosen]),
        "lam2": float(found.path.lam2),
        "tau": float(path.tau[found.chosen]),
        **_solution(point),
        "criterion": found.criterion,
        "pilot": prepared.pilot.name if prepared.pilot else None,
        "path": path,
        "chosen": found.chosen,
        "shortlist": found.shortlist,
    }


def _solution(point: Point) -> dict[str, Any]:
    return {"objective": point.objective, "duality_gap": point.gap, "solver": point.solver}


def _uncertainty(
    sample: Sample, final: Final, columns: np.ndarray, options: CovarianceOptions
) -> dict[str, Any]:
    """Measure the noise, and the errors of the problem's `columns` that are in the model."""
    standardized = final.standardized
    imputation = sample.projection_error(standardized.params(final.point.coefs, None))
    cover = sandwich(standardized.problem, final.point, columns, final.resid, options, imputation)
    return {**_noise(sample, final, cover), **_errors(final, cover)}


def _noise(sample: Sample, final: Final, cover: Sandwich) -> dict[str, Any]:
    """Measure what the fit leaves unexplained."""
    problem = final.standardized.problem
    point = final.point
    resid = final.resid
    sigma = problem.spread(resid, cover.noise_df)
    scale_se = math.nan
    if point.scale > 0 and problem.nobs - cover.noise_df >= 1e-6:
        scale_se = problem.loss.scale_error(resid, problem.freq, point.scale, cover.noise_df)
    has_constant = spans_constant(sample, problem, cover.columns)
    return {
        "sigma": sigma,
        "scale": float(problem.loss.reported_scale(point.scale, sigma**2)),
        "scale_se": scale_se,
        "df_used": cover.df,
        "has_constant": has_constant,
        "rsquared": r_squared(sample, problem, final.predictor, sigma, has_constant),
    }


def _errors(final: Final, cover: Sandwich) -> dict[str, Any]:
    """Carry the covariance over to the user's units."""
    problem = final.standardized.problem
    coordinates = final.standardized.coordinates
    covariance = Covariance.of(cover, problem, coordinates)
    bse = _standard_errors(covariance, coordinates.n_columns, problem.constraints is not None)
    return {"covariance": covariance, "bse": bse, "shrinkage": cover.shrinkage}


def _standard_errors(covariance: Covariance, n_columns: int, is_constrained: bool) -> np.ndarray:
    """Return an error per design column. What constraints fix has none."""
    loadings = covariance.coefficient_loadings()
    fixed = covariance.is_constant(loadings) & is_constrained
    bse = np.full(n_columns, np.nan)
    bse[covariance.columns] = np.where(fixed, np.nan, covariance.errors(loadings))
    return bse


def _trace(found: Estimate, has_constant: bool) -> Trace:
    """Tabulate the path."""
    prepared = found.prepared
    problem = found.prepared.problem
    points = found.path.points
    coefs = np.array([point.coefs for point in points])
    has_intercept = prepared.standardized.coordinates.has_intercept or problem.absorbed is not None
    df = problem.n_given - has_intercept + np.array(found.path.df)
    left = problem.nobs - df - has_constant
    variance = np.array([point.loss for point in points]) / np.where(left > 0, left, np.nan)
    scale = problem.loss.reported_scale(np.array([point.scale for point in points]), variance)
    return Trace(
        lams=found.lams,
        params=prepared.params(coefs),
        criterion=found.values,
        criterion_se=found.errors,
        df=df,
        scale=scale,
        tau=prepared.norm.tau(coefs),
        gap=np.array([point.gap for point in points]),
        by_cvxpy=np.array([point.solver == "cvxpy" for point in points]),
    )
