"""Run a fit from the design to its record."""

from __future__ import annotations

import numpy as np

from berhureg.criterion.losses import Huber
from berhureg.design import Design
from berhureg.execution import Progress
from berhureg.fit.covariance import Covariance
from berhureg.fit.fit_options import FitOptions
from berhureg.fit.goodness import r_squared, spans_constant
from berhureg.fit.model_options import ModelOptions
from berhureg.fit.notes import issue_remarks
from berhureg.fit.sandwich import sandwich, scale_error
from berhureg.fit.value import Record
from berhureg.tuning.inputs import Sample
from berhureg.tuning.procedure import estimate


def sample_of(design: Design) -> Sample:
    """Return the design's numbers."""
    response = design.endog if design.offset is None else design.endog - design.offset
    return Sample(
        response,
        design.exog,
        design.intercept,
        design.weights,
        design.freq_weights,
        design.rounding,
    )


def fit_record(
    design: Design, model: ModelOptions, options: FitOptions, n_jobs: int | None, progress: Progress
) -> Record:
    """Fit the model, estimate the covariance, and issue any warnings."""
    sample, estimator = sample_of(design), model.estimator()
    found = estimate(sample, estimator, options.tuning, n_jobs, progress)
    prepared, point, points = found.prepared, found.point, found.path.points
    problem, coordinates = prepared.problem, prepared.standardized.coordinates
    robust = isinstance(problem.loss, Huber)

    resid = problem.residuals(point.coefs)
    cover = sandwich(problem, point, resid, options.covariance)
    covariance = Covariance.of(cover, problem, coordinates)
    loadings = covariance.coefficient_loadings()
    fixed = covariance.is_constant(loadings) & (problem.constraints is not None)
    bse = np.full(coordinates.n_columns, np.nan)
    bse[covariance.columns] = np.where(fixed, np.nan, np.linalg.norm(loadings, axis=1))
    sigma = problem.spread(resid, cover.noise_df)
    has_constant = spans_constant(sample, problem, cover.columns)
    large = np.zeros(coordinates.n_columns, dtype=bool)
    large[coordinates.columns] = prepared.norm.large(point.coefs) & (point.penalty.lam > 0)

    df = problem.n_free - coordinates.has_intercept + np.array(found.path.df)
    left = np.where(problem.nobs - df - has_constant > 0, problem.nobs - df - has_constant, np.nan)
    path = {
        "lam": found.lams,
        "params": found.params(points, estimator),
        "criterion": found.values,
        "criterion_se": found.errors,
        "df": df,
        "scale": np.array([p.scale if robust else p.loss for p in points])
        / (1 if robust else left),
        "tau": prepared.norm.tau(np.array([p.coefs for p in points])),
        "gap": np.array([p.gap for p in points]),
        "by_cvxpy": np.array([p.solver == "cvxpy" for p in points]),
    }

    return Record(
        params=path["params"][found.chosen],
        penalty_weights=prepared.design_weights(),
        large=large,
        lam=float(found.lams[found.chosen]),
        lam2=float(found.path.lam2),
        tau=float(path["tau"][found.chosen]),
        objective=point.objective,
        duality_gap=point.gap,
        solver=point.solver,
        criterion=found.criterion,
        pilot=prepared.pilot.name if prepared.pilot else None,
        path=path,
        chosen=found.chosen,
        scale=float(point.scale if robust else sigma**2),
        scale_se=scale_error(problem, point, resid, cover.noise_df),
        sigma=sigma,
        df_used=cover.df,
        has_constant=has_constant,
        rsquared=r_squared(sample, problem, resid, sigma, has_constant),
        shrinkage=cover.shrinkage,
        bse=bse,
        covariance=covariance,
        notes=issue_remarks(
            design, options, found, resid, cover.df, covariance.columns, loadings, fixed
        ),
    )
