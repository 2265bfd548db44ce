"""The sandwich ``B⁻¹·meat·B⁻¹`` on the free and selected columns, in a problem's coordinates.

``B = Σ ℓ''·d d'`` over the rows ``d`` of those columns, plus the penalty's Hessian under shrinkage.
The meat is ``Σ u²·d d'`` (White, 1980), with the leverage corrections of MacKinnon and White
(1985); the same over clusters' sums (Liang and Zeger, 1986); or over Bartlett's windows (Newey and
West, 1987). That the selection can be ignored as ``n`` grows is Lambert-Lacroix and Zwald's Theorem
2.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from berhureg.errors import InputError
from berhureg.matrices import ALL, arrays
from berhureg.objective.hessians import DenseHessian, FactoredHessian
from berhureg.objective.losses import Loss
from berhureg.objective.penalties import PenaltyDerivatives
from berhureg.objective.problem import Problem
from berhureg.preprocessing.dependence import signed_clusters, window_sums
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
_WHOLE = 1 - 1e-9
"""A leverage that is 1 but for rounding."""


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
    there is no covariance at all, `factor` is NaN.
    """

    columns: np.ndarray
    factor: np.ndarray
    null: np.ndarray
    df: float
    noise_df: float
    shrinkage: bool


def sandwich(
    problem: Problem,
    point: Point,
    columns: np.ndarray,
    resid: np.ndarray,
    options: CovarianceOptions,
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
    bread = _WideBread(*given) if many else _DenseBread(*given, rules)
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
    if options.kind == "oracle":
        factor = bread.around(rows.variance(noise_df))
    elif options.groups is not None:
        n_groups = options.groups.max() + 1
        if options.kind == "CR3":
            if problem.absorbed is not None and not problem.absorbed.are_nested_in(options.groups):
                raise InputError(
                    "cov_type='CR3' needs each absorbed level to lie within one cluster. Write the "
                    "other factors as C(g), with unpenalized='C(g)', or use cov_type='cluster'."
                )
            factor = bread.jackknife(options.groups, score, curvature)
            inflation = 1.0 if options.use_correction else (n_groups - 1) / n_groups
        else:
            weighted = arrays.counted(score, problem.freq)
            factor = bread.around_clusters(list(_cluster_sums(options, weighted)))
            inflation = (nobs - 1) / (nobs - df) if options.use_correction else 1.0
        for groups in (options.groups, options.crossed):
            if groups is not None:
                null = np.hstack([null, bread.within_one_cluster(groups)])
    elif options.kind == "HAC":
        factor = bread.around_sums(lambda values: window_sums(values.T * score, options.maxlags).T)
        inflation = nobs / (nobs - df) if options.use_correction else 1.0
    elif options.kind in _LEVERAGE_POWERS:
        room = 1 - curvature * bread.row_forms()
        if problem.absorbed is not None:
            forms = problem.absorbed.reweighted(curvature).row_forms(f"cov_type={options.kind!r}")
            room -= curvature * forms
        # A row that decides its own fit has no residual to tell its variance.
        alone = room < 1e-9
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
    return Sandwich(columns, math.sqrt(inflation) * factor, null, df, noise_df, shrinkage)


def _escaping(problem: Problem, point: Point, columns: np.ndarray) -> np.ndarray:
    """Return, as a column, any direction in which separation takes an estimate to infinity."""
    free = unpenalized_columns(problem, point, columns)
    direction = escape(problem, point, free)
    if direction is None:
        return np.zeros((len(columns), 0))
    return np.pad(direction, (0, len(columns) - len(free)))[:, None]


def _cluster_sums(
    options: CovarianceOptions, score: np.ndarray
) -> Iterator[tuple[float, sparse.csr_array]]:
    """Yield the (G × n) maps from rows to clusters' scores, each with its factor in the meat.

    Two-way clusters add the two meats, and subtract that of their intersections (Cameron, Gelbach
    and Miller, 2011).
    """
    assert options.groups is not None
    for sign, groups in signed_clusters(options.groups, options.crossed):
        count = groups.max() + 1
        factor = sign * count / (count - 1) if options.use_correction else sign
        yield factor, sparse.csr_array((score, (groups, np.arange(len(score)))))


def _members(groups: np.ndarray) -> list[np.ndarray]:
    """List the rows of each cluster."""
    return np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])


def _root_of(root: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """Return a root of ``root·meat·root'``, with any negative eigenvalues of `meat` taken as 0."""
    values, vectors = np.linalg.eigh(meat)
    return root @ (vectors * np.sqrt(np.maximum(values, 0.0)))


class _DenseBread:
    """``B⁻¹``, on the subspace that the binding constraints leave."""

    def __init__(
        self,
        problem: Problem,
        columns: np.ndarray,
        curvature: np.ndarray,
        derivatives: PenaltyDerivatives | None,
        rules: np.ndarray,
    ) -> None:
        self.problem = problem
        self.columns = columns
        is_known = problem.matrix.is_sparse and not (problem.is_wide or problem.is_huge)
        self.plain = (
            problem.gram_on(columns) if is_known else problem.matrix.gram(problem.freq, columns)
        )
        sizes = np.sqrt(problem.column_squares[columns])
        basis = linalg.null_space(rules / sizes) / sizes[:, None] if rules.size else None
        noise = None if problem.rounding is None or rules.size else problem.rounding[columns]

        def roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if basis is None:
                return arrays.root_and_null(matrix, noise)
            root, null = arrays.split_spectrum(basis.T @ matrix @ basis)
            return basis @ root, basis @ null

        self.plain_root, self.null = roots(self.plain)
        self._even = curvature[0] if derivatives is None and np.ptp(curvature) == 0 else 0.0
        """The curvature, if it is the same in every row and is all there is to ``B``."""
        self.loss = self._gram(curvature)
        if self._even:
            self.root = self.plain_root / math.sqrt(self._even)
        else:
            hessian = DenseHessian(self.loss, sizes).penalized(derivatives, columns).matrix
            self.root, self.null = roots(hessian)
        self.df = float(self.plain_root.shape[1])
        if derivatives is not None:
            self.df = float(np.sum((self.loss @ self.root) * self.root))

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        if (weights == weights[0]).all():
            return weights[0] * self.plain
        weights = arrays.counted(weights, self.problem.freq)
        return self.problem.matrix.gram(weights, self.columns)

    def _around_meat(self, meat: np.ndarray) -> np.ndarray:
        return _root_of(self.root, self.root.T @ meat @ self.root)

    def around(self, weights: np.ndarray) -> np.ndarray:
        """Return a root of the sandwich whose meat is ``Σ weight·d d'`` over the rows ``d``."""
        if self._even and np.ptp(weights) == 0:
            return self.root * math.sqrt(weights[0] / self._even)
        return self._around_meat(self._gram(weights))

    def around_clusters(self, sums: list[tuple[float, sparse.csr_array]]) -> np.ndarray:
        """Return a root of the sandwich whose meat adds up those of the `_cluster_sums`."""
        meats = (
            factor * self.problem.matrix.summed_gram(part, self.columns) for factor, part in sums
        )
        return _root_of(self.root, self.root.T @ sum(meats) @ self.root)

    def around_sums(self, combine: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return a root of the sandwich whose meat is that of the rows' weighted sums."""
        sums = np.array(
            [combine(self.problem.matrix.column(column)) for column in self.columns], ndmin=2
        )
        return self._around_meat(sums[: len(self.columns)] @ sums[: len(self.columns)].T)

    def jackknife(self, groups: np.ndarray, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return a root of ``Σ δ_g δ_g'``, where ``δ_g = (B - B_g)⁻¹ s_g`` leaves out cluster g.

        That is exact under least squares, and else one Newton step. See MacKinnon, Nielsen and Webb
        (2023), Fast and reliable jackknife and bootstrap methods for cluster-robust inference.
        """
        problem = self.problem
        score, curvature = (arrays.counted(values, problem.freq) for values in (score, curvature))
        shifts = []
        for rows in _members(groups):
            block = problem.matrix.block(rows, self.columns) @ self.root
            _, singular, axes = np.linalg.svd(block * np.sqrt(curvature[rows, None]), False)
            room = np.where(singular**2 < _WHOLE, 1 - singular**2, np.inf)
            sums = score[rows] @ block
            shifts.append(sums + (axes @ sums * (1 / room - 1)) @ axes)
        return self.root @ arrays.triangle(np.array(shifts)).T

    def squared_hat_trace(self) -> float:
        """Return the trace of the hat matrix's square."""
        return float(np.sum((self.root.T @ self.loss @ self.root) ** 2))

    def row_forms(self, root: np.ndarray | None = None) -> np.ndarray:
        """Return ``d' B⁻¹ d`` for each row, or the same around another root."""
        return self.problem.matrix.row_forms(self.root if root is None else root, self.columns)

    @cached_property
    def _leverage(self) -> np.ndarray:
        """Each stored row's hat value under least squares; 0 if the columns could fit any rows."""
        if self.plain_root.shape[1] >= self.problem.n_rows:
            return np.zeros(self.problem.n_rows)
        return arrays.counted(self.row_forms(self.plain_root), self.problem.freq)

    def _confined_to(self, rows: np.ndarray) -> np.ndarray:
        """Return the directions of the coefficients that move the fit in these rows only."""
        block = self.problem.matrix.block(rows, self.columns) @ self.plain_root
        if self.problem.freq is not None:
            block *= np.sqrt(self.problem.freq[rows, None])
        _, shares, directions = np.linalg.svd(block, full_matrices=False)
        return self.plain_root @ directions[shares**2 > _WHOLE].T

    def within_one_cluster(self, groups: np.ndarray) -> np.ndarray:
        """Return the directions that one cluster decides. Its residuals cancel along them."""
        suspects = np.flatnonzero(np.bincount(groups, self._leverage) > _WHOLE)
        confined = [self._confined_to(np.flatnonzero(groups == group)) for group in suspects]
        return np.hstack([self.null[:, :0], *confined])

    def without_residuals(self, exact: np.ndarray) -> np.ndarray:
        """Return the directions that rest on rows whose residuals say nothing of their variance."""
        silent = np.flatnonzero((exact & (self._leverage > 0)) | (self._leverage > _WHOLE))
        return self._confined_to(silent) if silent.size else self.null[:, :0]

    def influence(self, rows: np.ndarray) -> np.ndarray:
        """Return ``B⁻¹ d`` for some rows."""
        return self.root @ (self.problem.matrix.block(rows, self.columns) @ self.root).T


class _WideBread:
    """The same operations with no square matrix of the columns' size."""

    def __init__(
        self,
        problem: Problem,
        columns: np.ndarray,
        curvature: np.ndarray,
        derivatives: PenaltyDerivatives | None,
    ) -> None:
        self.freq = problem.freq
        self.design = problem.matrix.block(ALL, columns)
        self.weights = weights = arrays.counted(curvature, self.freq)
        units = weights.mean() * problem.column_squares[columns]
        loss = FactoredHessian(self.design * np.sqrt(weights)[:, None], units)
        self.solved = loss.solve_penalized(derivatives, columns, self.design.T)
        self.df = float(weights @ self.row_forms())
        self.null = np.zeros((len(columns), 0))

    def around(self, weights: np.ndarray) -> np.ndarray:
        return self.solved * np.sqrt(arrays.counted(weights, self.freq))

    def around_sums(self, combine: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return combine(self.solved.T).T

    def around_clusters(self, sums: list[tuple[float, sparse.csr_array]]) -> np.ndarray:
        if len(sums) == 1:
            return math.sqrt(sums[0][0]) * (sums[0][1] @ self.solved.T).T
        basis, triangle = np.linalg.qr(self.solved)
        meats = (factor * arrays.gram(part @ triangle.T) for factor, part in sums)
        return _root_of(basis, np.sum(list(meats), axis=0))

    def jackknife(self, groups: np.ndarray, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        score = arrays.counted(score, self.freq)
        shifts = []
        for rows in _members(groups):
            own = self.weights[rows, None] * (self.design[rows] @ self.solved[:, rows])
            adjusted = np.linalg.lstsq(np.eye(len(rows)) - own, score[rows], rcond=1e-9)[0]
            shifts.append(self.solved[:, rows] @ adjusted)
        return np.array(shifts).T

    def squared_hat_trace(self) -> float:
        hat = self.design @ self.solved * self.weights
        return float(np.sum(hat * hat.T))

    def row_forms(self) -> np.ndarray:
        return np.einsum("ij,ji->i", self.design, self.solved)

    def influence(self, rows: np.ndarray) -> np.ndarray:
        return self.solved[:, rows]

    def within_one_cluster(self, groups: np.ndarray) -> np.ndarray:
        return self.null

    def without_residuals(self, exact: np.ndarray) -> np.ndarray:
        return self.null
