"""The sandwich ``B⁻¹·meat·B⁻¹`` on the free and selected columns, in a problem's coordinates.

``B = Σ ℓ''·d d'`` over the rows ``d`` of those columns, plus the penalty's Hessian under shrinkage.
That the selection can be ignored as ``n`` grows is Lambert-Lacroix and Zwald's Theorem 2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from berhureg.covariance.bread import Bread, has_too_many
from berhureg.covariance.confined import Confinement
from berhureg.covariance.degrees import DegreesOfFreedom, binding_rows
from berhureg.covariance.meats import Meat
from berhureg.covariance.options import CovarianceOptions, needs_residuals
from berhureg.families.estimation import Estimation
from berhureg.imputation.projection_error import ProjectionError
from berhureg.matrices.arrays import total
from berhureg.matrices.protocol import WIDEST_SQUARE
from berhureg.solvers.path import Point
from berhureg.solvers.separation import escape, unpenalized_columns


class Sandwich(NamedTuple):
    """The covariance ``factor @ factor.T`` of the coefficients on `columns`.

    Combinations that are not orthogonal to `null` cannot be estimated. `df` is the degrees of
    freedom that the fit used, and `noise_df` what to allow for them in estimating the noise. Where
    there is no covariance at all, `factor` is NaN. Its columns' `signs` are None if all are 1.
    """

    columns: np.ndarray
    factor: np.ndarray
    null: np.ndarray
    df: float
    noise_df: float
    shrinkage: bool
    signs: np.ndarray | None = None
    nuisance_se: float = math.nan


def sandwich(
    problem: Estimation,
    point: Point,
    columns: np.ndarray,
    resid: np.ndarray,
    options: CovarianceOptions,
    imputation: ProjectionError | None = None,
) -> Sandwich:
    """Estimate the covariance of the `columns` in the model at a fitted point."""
    nobs = problem.nobs
    shrinkage = options.shrinkage
    if shrinkage is None:
        is_ridge = point.penalty.ridge > 0 and not point.penalty.lam
        shrinkage = is_ridge or options.is_crowded(problem, len(columns))
    derivatives = point.penalty.derivatives(point.coefs) if shrinkage else None
    nothing = np.full((len(columns), 1), np.nan), np.zeros((len(columns), 0))
    is_singular = derivatives is None and has_too_many(problem, columns)
    is_too_large = problem.is_huge and len(columns) > WIDEST_SQUARE
    if not problem.has_errors(point.scale) or is_singular or is_too_large:
        df = min(DegreesOfFreedom(problem, effective=shrinkage).total(point), nobs)
        return Sandwich(columns, *nothing, df, df, shrinkage)

    rows = problem.family.information(problem, columns, problem.fitted(point), point.scale)
    is_robust = options.kind != "oracle"
    curvature = rows.observed if is_robust else rows.expected
    problem = problem.net_under(curvature)
    rules = binding_rows(problem, point.coefs)[:, columns]
    bread = Bread(problem, columns, curvature, derivatives, rules)
    df = bread.df + problem.absorbed.rank
    if nobs - df < 1e-6 and needs_residuals(options.kind, problem.family):
        return Sandwich(columns, *nothing, df, df, shrinkage)
    noise_df = df if derivatives is None else problem.noise_df(df, bread.squared_hat_trace)

    factor, signs, unknown = Meat(problem, bread, rows, options, imputation).sandwich(df, noise_df)
    null = [bread.null, _escaping(problem, point, columns), unknown]
    confinement = Confinement(problem, columns, bread.plain_root)
    null += map(confinement.within_one_cluster, options.clusterings)
    if is_robust:
        null.append(confinement.without_residuals(np.abs(resid) <= 1e-7 * problem.spread(resid)))
    if imputation is not None:
        guesses = (confinement.around_guess(*part) for part in imputation.guesses())
        factor = np.hstack([factor, *guesses])
        signs = None if signs is None else np.append(signs, np.ones(factor.shape[1] - len(signs)))
    nuisance_se = math.nan
    if rows.nuisance is not None and not is_robust:
        moves, nuisance_se = _through_nuisance(problem, bread, *rows.nuisance)
        factor = np.column_stack([factor, moves * np.nan_to_num(nuisance_se)])
    return Sandwich(columns, factor, np.hstack(null), df, noise_df, shrinkage, signs, nuisance_se)


def _through_nuisance(
    problem: Estimation, bread: Bread, cross: np.ndarray, own: float
) -> tuple[np.ndarray, float]:
    """Return how the coefficients move with a nuisance parameter, and its standard error.

    If ``c`` is its cross information with the coefficients and ``d`` its own information, those are
    ``B⁻¹c`` and ``(d - c'B⁻¹c)^(-1/2)``.
    """
    along = bread.whitened(cross)
    ratios = cross / bread.curvature
    of_levels = ratios - problem.absorbed.reweighted(bread.curvature).net(ratios)
    left = own - along @ along - total(cross * of_levels, problem.freq)
    return bread.root @ along, left**-0.5 if left > 0 else math.nan


def _escaping(problem: Estimation, point: Point, columns: np.ndarray) -> np.ndarray:
    """Return, as a column, any direction in which separation takes an estimate to infinity."""
    free = unpenalized_columns(problem, point, columns)
    direction = escape(problem, point, free)
    if direction is None:
        return np.zeros((len(columns), 0))
    return np.pad(direction, (0, len(columns) - len(free)))[:, None]
