"""Run a fit from the design to its record, and tell the user what they need to know of it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from berhureg.criterion.certificate import CONVERGED_GAP
from berhureg.criterion.losses import Huber
from berhureg.design import Design
from berhureg.errors import (
    BerhuregWarning,
    ConvergenceWarning,
    DataWarning,
    TuningWarning,
    listing,
    warn,
)
from berhureg.execution import Progress
from berhureg.fit_options import FitOptions
from berhureg.inference.covariance import Covariance
from berhureg.inference.goodness import r_squared, spans_constant
from berhureg.inference.sandwich import sandwich, scale_error
from berhureg.model_options import ModelOptions
from berhureg.record import Record
from berhureg.tuning.inputs import Sample, Tuning
from berhureg.tuning.procedure import Estimate, estimate

_Remark = tuple[str, type[BerhuregWarning] | None]


def sample_of(design: Design) -> Sample:
    """Return the design's numbers."""
    response = design.endog if design.offset is None else design.endog - design.offset
    return Sample(response, design.exog, design.intercept, design.weights, design.freq_weights)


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

    names = np.array(design.exog_names, dtype=object)
    remarks = [
        *_convergence_remarks(found),
        *_tuning_remarks(found, options.tuning),
        *_column_remarks(found, names),
        *_degeneracy_remarks(found, resid, cover.df),
        *_error_remarks(names[covariance.columns], loadings, fixed),
    ]
    for text, category in remarks:
        if category is not None:
            warn(text, category)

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
        rsquared=r_squared(sample, prepared, resid, has_constant),
        shrinkage=cover.shrinkage,
        bse=bse,
        covariance=covariance,
        notes=[text for text, _ in remarks],
    )


def _convergence_remarks(found: Estimate) -> Iterator[_Remark]:
    remedy = "Nearly collinear or badly scaled columns are the usual cause."
    worst = max(found.side_gap, *(point.gap for point in found.path.points))
    if found.point.gap > CONVERGED_GAP:
        text = f"The fit did not converge: its duality gap is {found.point.gap:.1e}, above 1e-6."
        yield f"{text} {remedy}", ConvergenceWarning
    elif worst > CONVERGED_GAP:
        text = f"Some fits made in choosing lam did not converge (duality gap up to {worst:.1e})."
        yield f"{text} The chosen one did. {remedy}", ConvergenceWarning


def _tuning_remarks(found: Estimate, tuning: Tuning) -> Iterator[_Remark]:
    if found.criterion is None:
        return
    is_empty = not found.point.coefs[found.prepared.problem.n_free :].any()
    lam, lam2 = found.lams[found.chosen], found.path.lam2
    for name, grid, best in (("lam", tuning.lams, lam), ("lam2", tuning.lam2s, lam2)):
        # Nothing lies beyond 0, nor beyond the empty model.
        if grid is None or len(grid) < 2 or best == 0 or is_empty:
            continue
        if best in (grid.min(), grid.max()):
            end = "smallest" if best == grid.min() else "largest"
            text = f"The best {name}, {best:.4g}, is the {end} of your grid."
            yield f"{text} Extend the grid, or leave {name} to the automatic one.", TuningWarning


def _column_remarks(found: Estimate, names: np.ndarray) -> Iterator[_Remark]:
    standardized = found.prepared.standardized
    if standardized.constant.size:
        yield f"Constant, so given coefficient 0: {listing(names[standardized.constant])}.", None
    if standardized.aliased.size:
        dropped = listing(names[standardized.aliased])
        yield f"Dropped, as collinear with earlier or unpenalized columns: {dropped}.", DataWarning


def _degeneracy_remarks(found: Estimate, resid: np.ndarray, df: float) -> Iterator[_Remark]:
    problem = found.prepared.problem
    if not problem.response.any():
        yield "The response is constant: there is nothing to explain.", None
    elif problem.nobs - df < 1e-6:
        yield "The fit has as many parameters as rows, so there are no standard errors.", None
    elif np.abs(resid).max() <= 1e-6 * problem.unit:
        yield "The fit is exact or nearly so: standard errors and tests mean little.", None
    if found.point.scale == 0:
        text = (
            "Huber's scale is 0, as happens with many tied responses, many columns for the rows, "
            "or M <= 1. The fit is by least absolute deviations, and has no standard errors."
        )
        yield text, None


def _error_remarks(names: np.ndarray, loadings: np.ndarray, fixed: np.ndarray) -> Iterator[_Remark]:
    unknown = np.isnan(loadings).any(axis=1)
    if unknown.any() and not (unknown.all() and loadings.shape[1] == 1):
        text = "No standard error can be estimated (collinear columns, or too few rows behind it)"
        yield f"{text} for: {listing(names[unknown])}.", None
    if fixed.any():
        text = "Held at a bound or fixed by constraints, so without a standard error"
        yield f"{text}: {listing(names[fixed])}.", None
