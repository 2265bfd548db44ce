"""What is measured at a chosen point: the noise, the standard errors and the path."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from berhureg.covariance.degrees import active_columns
from berhureg.covariance.factor import Covariance
from berhureg.covariance.options import CovarianceOptions
from berhureg.covariance.sandwich import Sandwich, sandwich
from berhureg.families.estimation import Estimation
from berhureg.families.explained import r_squared
from berhureg.fit.value import Trace
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.rank import BY_COLUMNS, is_new, split_spectrum
from berhureg.notes.remark import Final
from berhureg.preprocessing.inputs import Sample
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.path import Point
from berhureg.tuning.search import Estimate


def measure(
    sample: Sample, found: Estimate, options: CovarianceOptions
) -> tuple[Final, dict[str, Any]]:
    """Describe the chosen point, and return the fields of a `Fit` that measure its uncertainty."""
    standardized = found.prepared.standardized
    point = found.point
    columns = standardized.coordinates.with_margins(active_columns(standardized.problem, point))
    final = final_at(found.prepared.whole, standardized, point)
    return final, uncertainty_fields(sample, final, columns, options)


def final_at(whole: Standardized, standardized: Standardized, point: Point) -> Final:
    """Work out the fitted values and the residuals at a point."""
    problem = standardized.problem
    predictor = problem.fitted(point)
    resid = problem.family.residuals(problem.response, predictor)
    return Final(whole, standardized, point, predictor, resid)


def chosen_fields(found: Estimate, has_constant: bool) -> dict[str, Any]:
    """Describe the chosen point, and how it was chosen."""
    prepared = found.prepared
    point = found.point
    path = _trace(found, has_constant)
    large = prepared.norm.large(point.coefs) & (point.penalty.lam > 0)
    return {
        "params": path.params[found.chosen],
        "penalty_weights": prepared.by_design_column(prepared.norm.weights, np.inf),
        "large": prepared.by_design_column(large, False),
        "lam": float(path.lams[found.chosen]),
        "lam2": float(found.path.lam2),
        "tau": float(path.tau[found.chosen]),
        **solution_fields(point),
        "criterion": found.criterion,
        "pilot": prepared.pilot.name if prepared.pilot else None,
        "path": path,
        "chosen": found.chosen,
        "shortlist": found.shortlist,
    }


def solution_fields(point: Point) -> dict[str, Any]:
    """Return the fields of a `Fit` that say how well a point was solved."""
    return {"objective": point.objective, "duality_gap": point.gap, "solver": point.solver}


def uncertainty_fields(
    sample: Sample, final: Final, columns: np.ndarray, options: CovarianceOptions
) -> dict[str, Any]:
    """Measure the noise, and the standard errors of the problem's `columns` in the model."""
    standardized = final.standardized
    imputation = sample.projection_error(standardized.params(final.point.coefs, None))
    cover = sandwich(standardized.problem, final.point, columns, final.resid, options, imputation)
    return {**_noise(sample, final, cover), **error_fields(standardized, cover)}


def _noise(sample: Sample, final: Final, cover: Sandwich) -> dict[str, Any]:
    """Measure what the fit leaves unexplained."""
    problem = final.standardized.problem
    point = final.point
    resid = final.resid
    sigma = problem.spread(resid, cover.noise_df)
    scale_se = math.nan
    if point.scale > 0 and problem.nobs - cover.noise_df >= 1e-6:
        scale_se = problem.family.scale_error(resid, problem.freq, point.scale, cover.noise_df)
    has_constant = spans_constant(sample, problem, cover.columns)
    ones = _constant_column(sample)
    constant = DenseMatrix(ones[:, None][:, : int(has_constant)])
    # Absorbed factors explain their part too, as dummies would.
    whole = sample.centred(sample.response) * ones if sample.absorbed else None
    return {
        "sigma": sigma,
        "scale": float(problem.family.reported_scale(point.scale, sigma**2)),
        "scale_se": scale_se,
        "alpha": problem.family.alpha,
        "alpha_se": cover.nuisance_se,
        "df_used": cover.df,
        "has_constant": has_constant,
        "rsquared": r_squared(problem, final.predictor, sigma, whole, constant),
    }


def error_fields(standardized: Standardized, cover: Sandwich) -> dict[str, Any]:
    """Carry the covariance over to the user's units."""
    problem = standardized.problem
    coordinates = standardized.coordinates
    covariance = Covariance.of(cover, problem, coordinates)
    bse = standard_errors(covariance, coordinates.n_columns, problem.constraints is not None)
    return {"covariance": covariance, "bse": bse, "shrinkage": cover.shrinkage}


def standard_errors(covariance: Covariance, n_columns: int, is_constrained: bool) -> np.ndarray:
    """Return a standard error per design column. What constraints fix has none."""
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
    has_level = prepared.standardized.coordinates.has_intercept or bool(problem.absorbed)
    df = problem.n_given - has_level + np.array(found.path.df)
    left = problem.nobs - df - has_constant
    return Trace(
        lams=found.lams,
        params=prepared.params(coefs),
        criterion=found.values,
        criterion_se=found.errors,
        df=df,
        scale=problem.scales(points, left),
        tau=prepared.norm.tau(coefs),
        gap=np.array([point.gap for point in points]),
        by_cvxpy=np.array([point.solver == "cvxpy" for point in points]),
    )


def spans_constant(sample: Sample, problem: Estimation, columns: np.ndarray) -> bool:
    """Tell whether the model has an intercept, if only as the sum of a factor's dummies."""
    if sample.has_level:
        return True
    if not 0 < len(columns) < problem.n_rows:
        return False
    design = problem.matrix.take(ALL, columns)
    ones = _constant_column(sample)
    root, _ = split_spectrum(design.gram())
    rest = ones - design @ (root @ (root.T @ (ones @ design)))
    return not is_new(rest @ rest, ones @ ones, BY_COLUMNS)


def _constant_column(sample: Sample) -> np.ndarray:
    return np.ones(len(sample.response)) if sample.weights is None else np.sqrt(sample.weights)
