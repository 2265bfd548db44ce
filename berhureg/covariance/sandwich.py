"""The sandwich ``B⁻¹·meat·B⁻¹`` on the free and selected columns, in a problem's coordinates.

``B = Σ ℓ''·d d'`` over the rows ``d`` of those columns, plus the penalty's Hessian under shrinkage.
The meat is ``Σ u²·d d'`` (White, 1980), with the leverage corrections of MacKinnon and White
(1985); the same over clusters' sums (Liang and Zeger, 1986); or over Bartlett's windows (Newey and
West, 1987). That the selection can be ignored as ``n`` grows is Lambert-Lacroix and Zwald's Theorem
2.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from berhureg.covariance.bread import Clusters, DenseBread, WideBread
from berhureg.errors import InputError
from berhureg.imputation.projection_error import ProjectionError
from berhureg.matrices import ALL
from berhureg.matrices.absorbed import Absorbed
from berhureg.matrices.arrays import counted, inverse_root, total
from berhureg.objective.losses import Loss
from berhureg.objective.problem import Problem
from berhureg.preprocessing.dependence import signed_clusters
from berhureg.solvers.path import Point
from berhureg.solvers.separation import escape, unpenalized_columns
from berhureg.tuning.information import DegreesOfFreedom, binding_rows

COV_TYPES = ("oracle", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "CR3")
_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
"""The power of ``1 - h`` that divides each squared score."""
_DENSE_COLUMNS = 500
"""Beyond this and the number of rows, no square matrix of the columns' size is formed."""
WIDEST_COVARIANCE = 5000
"""A huge problem with more columns in the model gets no errors: each square array is 200 MB."""
K_FIXEF = ("full", "nonnested", "none")
"""Which absorbed levels count in the small-sample factor of cluster errors."""


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The options of `fit` that decide the standard errors."""

    kind: str
    groups: np.ndarray | None
    maxlags: int
    use_correction: bool
    shrinkage: bool | None
    use_t: bool
    crossed: np.ndarray | None = None
    """Under two-way clusters, the labels with more levels. `groups` then has those with fewer."""
    k_fixef: str | None = None

    def n_uncounted(self, absorbed: Absorbed | None) -> int:
        """Return the absorbed degrees of freedom that `k_fixef` leaves out of the count."""
        if absorbed is None or self.k_fixef in (None, "full"):
            return 0
        if self.k_fixef == "none":
            return absorbed.rank
        clusterings = [groups for groups in (self.groups, self.crossed) if groups is not None]
        is_nested = np.any([absorbed.nested_in(groups) for groups in clusterings], axis=0)
        # The constant counts in any case.
        return absorbed.rank - (1 if is_nested.all() else absorbed.factors(~is_nested).rank)

    def needs_residuals(self, loss: Loss) -> bool:
        """Tell whether the errors rest on the residuals, and not on a law's known variance."""
        return self.kind != "oracle" or loss.is_location

    def is_crowded(self, problem: Problem, n_columns: int) -> bool:
        """Tell whether so many columns have errors only if their shrinkage is allowed for."""
        return n_columns + self.needs_residuals(problem.loss) > math.ceil(problem.nobs)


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


def sandwich(
    problem: Problem,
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
    many = len(columns) > max(problem.n_rows, _DENSE_COLUMNS) and problem.constraints is None
    is_too_large = problem.is_huge and len(columns) > WIDEST_COVARIANCE
    if not problem.loss.has_errors(point.scale) or (many and derivatives is None) or is_too_large:
        df = problem.n_given + DegreesOfFreedom(problem, effective=shrinkage)(point)
        return Sandwich(columns, *nothing, min(df, nobs), min(df, nobs), shrinkage)

    rows = problem.loss.information_on(
        problem, columns, problem.fitted(point.coefs, point.effects), point.scale
    )
    if options.kind != "oracle":
        problem = problem.around(point.coefs, point.effects, point.scale)
    score = rows.score
    curvature = rows.expected if options.kind == "oracle" else rows.observed
    rules = binding_rows(problem, point.coefs)[:, columns]
    given = problem, columns, curvature, derivatives
    bread = WideBread(*given) if many else DenseBread(*given, rules)
    df = bread.df + problem.n_absorbed
    null = np.hstack([bread.null, _escaping(problem, point, columns)])
    if nobs - df < 1e-6 and options.needs_residuals(problem.loss):
        return Sandwich(columns, *nothing, df, df, shrinkage)

    noise_df = df
    if derivatives is not None and df > nobs / 2 and problem.loss.is_quadratic:
        # Near interpolation n - tr(H) is far above the residuals' tr((I - H)²), and would make
        # the noise vanish.
        noise_df = 2 * df - bread.squared_hat_trace() - problem.n_absorbed
    inflation = nobs / max(nobs - noise_df, 1e-12) if options.kind == "HC1" else 1.0
    signs = None
    if imputation is not None and isinstance(bread, DenseBread):
        bread.imputation = imputation.scores(
            problem.matrix.block(ALL, columns) * curvature[:, None]
        )
    if options.kind == "oracle":
        variances = rows.variance(noise_df)
        if imputation is not None:
            variances = variances * _crowding(problem, columns, rows.observed, noise_df)
            variances = imputation.score_variances(variances, score)
        factor = bread.around(variances)
    elif options.groups is not None:
        n_groups = options.groups.max() + 1
        if options.kind == "CR3":
            if (
                problem.absorbed is not None
                and not problem.absorbed.nested_in(options.groups).all()
            ):
                raise InputError(
                    "cov_type='CR3' needs each absorbed level to lie within one cluster. Write the "
                    "other factors as C(g), with unpenalized='C(g)', or use cov_type='cluster'."
                )
            factor = bread.jackknife(options.groups, score, curvature)
            inflation = 1.0 if options.use_correction else (n_groups - 1) / n_groups
        else:
            factor, signs = bread.around_clusters(_clusters(options), score)
            counted = df - options.n_uncounted(problem.absorbed)
            inflation = (nobs - 1) / (nobs - counted) if options.use_correction else 1.0
        for groups in (options.groups, options.crossed):
            if groups is not None:
                null = np.hstack([null, bread.within_one_cluster(groups)])
    elif options.kind == "HAC":
        factor = bread.around_windows(score, options.maxlags)
        inflation = nobs / (nobs - df) if options.use_correction else 1.0
    elif options.kind in _LEVERAGE_POWERS:
        room = 1 - curvature * bread.row_forms()
        if problem.absorbed is not None:
            forms = problem.absorbed.reweighted(curvature).row_forms(f"cov_type={options.kind!r}")
            room -= curvature * forms
        # A row that decides its own fit has no residual to tell its variance.
        alone = room < 1e-6
        # One that its absorbed level decides has no say in the slopes.
        telling = alone & (curvature * bread.row_forms() > 1e-9) if alone.any() else alone
        null = np.hstack([null, bread.influence(np.flatnonzero(telling))])
        factor = bread.around(
            score**2 / np.where(alone, np.inf, room) ** _LEVERAGE_POWERS[options.kind]
        )
    else:
        factor = bread.around(score**2)
    if options.kind != "oracle":
        null = np.hstack(
            [null, bread.without_residuals(np.abs(resid) <= 1e-7 * problem.spread(resid))]
        )
    factor = math.sqrt(inflation) * factor
    if imputation is not None and isinstance(bread, DenseBread):
        factor = np.hstack([factor, *(bread.around_guess(*part) for part in imputation.guesses())])
        signs = None if signs is None else np.append(signs, np.ones(factor.shape[1] - len(signs)))
    return Sandwich(columns, factor, null, df, noise_df, shrinkage, signs)


def _crowding(problem: Problem, columns: np.ndarray, curvature: np.ndarray, df: float) -> float:
    """Return the factor by which Huber's ``K²`` is off when ``q/n`` is not small.

    With ``k`` inliers whose columns have the rank ``r``, his ``K = 1 + (q/n)(n - k)/k`` is the
    first-order form of ``(1 - q/n)·k/(k - r)`` (Bellec, Shen and Zhang, 2022). Imputed fits take
    the latter. Complete data keep Huber's, as statsmodels does.
    """
    inside = curvature > 0
    if inside.all():
        return 1.0
    root = inverse_root(problem.matrix.gram(problem.freq, columns))
    kept = root.T @ problem.matrix.gram(counted(1.0 * inside, problem.freq), columns) @ root
    rank = df - np.count_nonzero(np.linalg.eigvalsh(kept) < 1e-9)
    if problem.absorbed is not None:
        rank -= problem.absorbed.rank - problem.absorbed.rows(inside).rank
    share = df / problem.nobs
    inliers = total(inside, problem.freq)
    exact = (1 - share) * inliers / max(inliers - rank, 1.0)
    return float((exact / (1 + share * (problem.nobs - inliers) / inliers)) ** 2)


def _escaping(problem: Problem, point: Point, columns: np.ndarray) -> np.ndarray:
    """Return, as a column, any direction in which separation takes an estimate to infinity."""
    free = unpenalized_columns(problem, point, columns)
    direction = escape(problem, point, free)
    if direction is None:
        return np.zeros((len(columns), 0))
    return np.pad(direction, (0, len(columns) - len(free)))[:, None]


def _clusters(options: CovarianceOptions) -> Clusters:
    """Return each set of clusters with its factor in the meat.

    Two-way clusters add the two meats, and subtract that of their intersections (Cameron, Gelbach
    and Miller, 2011).
    """
    assert options.groups is not None
    signed = signed_clusters(options.groups, options.crossed)
    if not options.use_correction:
        return signed
    return [(sign * (groups.max() + 1) / groups.max(), groups) for sign, groups in signed]
