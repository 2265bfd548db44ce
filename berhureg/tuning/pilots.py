"""The first fits from which adaptive penalties take their weights ``w = |pilot|^-γ``.

Adaptive weights are Zou's (2006), The adaptive lasso and its oracle properties, JASA 101. The
choice of pilot by the data's shape is ours:

- The adaptive lasso takes the unpenalized fit. Ridge replaces it if the coefficients are not
  identified, if Huber's scale is 0, or under separation.
- BerHu and the elastic net take ridge. Among correlated columns an unpenalized pilot is erratic,
  and its weights would undo the grouping.
- With many columns per row, BerHu takes the elastic net, whose zeros are left out of the fit. If
  that drops a clearly significant column and there are enough rows, ridge replaces it.
"""

from __future__ import annotations

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from berhureg.covariance.degrees import DegreesOfFreedom
from berhureg.errors import InputError
from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices import arrays
from berhureg.matrices.rank import split_spectrum
from berhureg.objective.penalties import Penalty, PenaltyKind, WeightedL1, by_groups
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.null_fit import NullFit
from berhureg.solvers.path import PathSolver, Point, fit_unpenalized
from berhureg.solvers.separation import escape
from berhureg.tuning.evidence import WIDE_SHARE, Evidence
from berhureg.tuning.information import Reference, first_minimum, has_turned, information_criterion
from berhureg.tuning.krylov import spectrum_of
from berhureg.tuning.spectrum import Spectrum

PILOTS = ("auto", "unpenalized", "ridge", "elastic-net")
_RIDGE_ROUNDS = 30
"""The iteration converges in about five rounds. The weights need only a rough pilot."""
_RIDGE_STRIDE = 5
"""Where each λ needs an iterative solver, every fifth value of the grid is enough."""
_RIDGE_MARGIN = 2
_RIDGE_RUN = 5
"""On tall data the scan starts `_RIDGE_MARGIN` values of λ early, and solves this many at a
time."""
_MOST_RIDGE_SHARE = 0.75
"""With more degrees of freedom per row, the residuals no longer estimate the dispersion."""
_WIDE_SHARE_IF_HUGE = 0.05
"""Among thousands of columns, a ridge pilot lets the noise swamp BerHu's group much sooner."""
_DEEPER_GRIDS = 4
"""Each reaches four decades further, for a small effect beside a huge one."""
_LEVELS_PER_DECADE = 25
_SLIGHT = 1e-4
"""A share of the loss that moves no criterion."""


class Pilot(NamedTuple):
    """A pilot's name, its penalized coefficients, and its duality gap where it has one.

    `missing` are the problem's columns that it left out although they are clearly significant.
    `stands_in` marks a ridge pilot that replaced a pilot with such omissions.
    """

    name: str
    slopes: np.ndarray
    gap: float = 0.0
    missing: tuple[int, ...] = ()
    stands_in: bool = False


def fit_pilot(
    choice: str,
    kind: PenaltyKind,
    problem: Estimation,
    null: NullFit,
    solver: str,
    at_null: tuple[Estimation, NullFit] | None = None,
) -> Pilot:
    """Fit the pilot that `choice` names, or the one that suits the penalty and the data.

    Its grid comes from the problem and the null fit in `at_null`, if those are given.
    """
    origin = at_null or (problem, null)
    name = choice
    if choice == "auto":
        share = _WIDE_SHARE_IF_HUGE if problem.is_huge else WIDE_SHARE
        wide = problem.width - problem.n_free > share * problem.nobs
        name = (kind.wide_pilot if wide else None) or kind.pilot or "ridge"
    if name == "elastic-net":
        pilot = _elastic_net(problem, null, solver, origin)
        can_stand_in = choice == "auto" and problem.n_coefs <= problem.nobs and not problem.is_huge
        if pilot.missing and can_stand_in:
            return Pilot("ridge", _ridge(problem, null)[problem.n_free :], stands_in=True)
        return pilot
    if name == "unpenalized":
        if _is_identified(problem):
            point = fit_unpenalized(problem, solver)
            is_regular = problem.has_errors(point.scale) and escape(problem, point) is None
            if is_regular or choice != "auto":
                return Pilot(name, point.coefs[problem.n_free :], point.gap)
        elif choice != "auto" and problem.is_huge:
            raise InputError("pilot='unpenalized' cannot fit a design this large. Use 'ridge'.")
        elif choice != "auto":
            raise InputError(
                "pilot='unpenalized' needs more rows than columns and no collinear columns, in "
                f"every fold and resample too; there are {problem.nobs:g} rows and "
                f"{problem.width} columns. Use pilot='auto' or pilot='ridge'."
            )
    return Pilot("ridge", _ridge(problem, null)[problem.n_free :])


def _is_identified(problem: Estimation) -> bool:
    width = problem.n_coefs
    if width > problem.n_rows or width >= problem.nobs or problem.is_huge:
        return False
    return not split_spectrum(problem.gram, problem.rounding)[1].size


def _ridge(problem: Estimation, null: NullFit) -> np.ndarray:
    """Ridge tuned by generalized cross-validation, iterated on the working response.

    Under Huber's loss, that response is the fitted values plus the clipped residuals divided by the
    share of inliers.
    """
    spectrum = spectrum_of(problem)
    if not problem.family.is_additive:
        return _likeliest_ridge(problem, null, spectrum)
    fitted = problem.fitted(null.solution)
    around = Linearized(problem, fitted, problem.n_given)
    for _ in range(_RIDGE_ROUNDS):
        net, effects = problem.absorbed.split(around.response)
        coefs, df = spectrum.best_ridge(net)
        before = fitted
        fitted = problem.fitted(Solution(coefs, 1.0, effects=effects))
        # Done when the change is a small part of a coefficient's standard error.
        if arrays.total((fitted - before) ** 2, problem.freq) <= 1e-3 * df * around.spread**2:
            break
        last = around
        around = Linearized(problem, fitted, df)
        if around.is_like(last):
            break
    return coefs


def _likeliest_ridge(problem: Estimation, null: NullFit, spectrum: Spectrum) -> np.ndarray:
    """Ridge at the λ with the highest marginal likelihood, by Laplace's approximation.

    That minimises ``2·objective/φ + Σ log(1 + m·d/(2λ))``, over the columns' eigenvalues ``d``,
    with the mean curvature ``m``. Cross-validating a working response would drift toward
    separation.
    """
    start = problem.fitted(null.solution)
    curvature = problem.family.typical_curvature(problem, start, problem.sigma(start))
    levels = curvature * spectrum.ridge_grid[::_RIDGE_STRIDE]
    if plan.is_tall(problem):
        # The loss's expansion at the null fit shows which values of λ are far too high to be best.
        dispersion = problem.family.expansion(problem, start, problem.n_given).dispersion
        bends = spectrum.values * curvature
        parts = null.score[problem.n_free :] @ spectrum.vectors
        gains = (parts**2 / (bends + levels[:, None])).sum(axis=1) / (2 * dispersion)
        scores = np.log1p(bends / levels[:, None]).sum(axis=1) - gains
        skipped = max(int(np.append(np.diff(scores) > 0, True).argmax()) - _RIDGE_MARGIN, 0)
        runs = np.array_split(levels[skipped:], math.ceil((len(levels) - skipped) / _RIDGE_RUN))
        best, coefs = _scan_ridge(problem, null, spectrum, curvature, runs)
        if best or not skipped:
            return coefs
    return _scan_ridge(problem, null, spectrum, curvature, list(levels[:, None]))[1]


def _scan_ridge(
    problem: Estimation,
    null: NullFit,
    spectrum: Spectrum,
    curvature: float,
    runs: list[np.ndarray],
) -> tuple[int, np.ndarray]:
    """Solve runs of λ until the likelihood is past its peak. Returns the best index and fit."""
    norm = WeightedL1(1.0 * (np.arange(problem.width) >= problem.n_free))
    path = PathSolver(problem, norm, "newton", null)
    solved = (path.solve([Penalty(norm, 0.0, level) for level in run]) for run in runs)
    points: list[Point] = []
    volumes = []
    for point in chain.from_iterable(solved):
        points.append(point)
        level = point.penalty.ridge
        ratios = spectrum.values * curvature / level
        df = problem.n_given + float(np.sum(spectrum.counts * ratios / (1 + ratios)))
        local = problem.family.expansion(problem, problem.fitted(point), df)
        curvature = arrays.total(local.curvature, problem.freq) / problem.nobs / 2
        volumes.append(np.sum(spectrum.counts * np.log1p(spectrum.values * curvature / level)))
        scores = 2 * np.array([point.objective for point in points]) / local.dispersion + volumes
        best = int(scores.argmin())
        is_full = df > _MOST_RIDGE_SHARE * problem.nobs and problem.needs_spare_rows
        if best < len(points) - 2 or is_full:
            break
    return best, points[best].coefs


def _elastic_net(
    problem: Estimation, null: NullFit, solver: str, origin: tuple[Estimation, NullFit]
) -> Pilot:
    """The elastic net with equal L1 and L2 weights on a standardized response.

    Robust BIC tunes it among the models that are not empty, so it usually keeps a few columns even
    of pure noise.
    """
    norm = by_groups(WeightedL1(1.0 * (np.arange(problem.width) >= problem.n_free)), problem.groups)
    path = PathSolver(problem, norm, solver, null)
    degrees = DegreesOfFreedom(problem, effective=not problem.is_huge)
    evidence = Evidence(problem, problem.width - problem.n_free)
    points: list[Point] = []
    df: list[float] = []
    top = float(norm.dual(origin[1].score))
    span = origin[0].span(origin[1].solution)
    for depth in range(_DEEPER_GRIDS):
        lams = top * 1e-4**depth * np.geomspace(1, 1e-4, 100)[1:]
        for point in path.solve([Penalty(norm, lam, lam / (2 * span)) for lam in lams]):
            used = degrees(point)
            if points and used > problem.nobs / 2 and problem.needs_spare_rows:
                break
            points.append(point)
            df.append(used)
            if problem.is_huge and has_turned(problem, points, df, np.log(problem.nobs)):
                break
        reference = Reference.of(problem, points[-1], df[-1])
        values = information_criterion("robust-bic", problem, points, np.array(df), 0, reference)
        best = points[first_minimum(values, 1e-10)]
        missing = tuple(evidence.against(best).missing.tolist())
        if not missing or points[-1].penalty.lam > lams[-1] or _has_ended(points, missing):
            break
    return Pilot("elastic-net", best.coefs[problem.n_free :], best.gap, missing)


def _has_ended(points: list[Point], missing: tuple[int, ...]) -> bool:
    """Tell whether a path has the `missing` columns, and its last decade has lowered no loss."""
    before = points[-_LEVELS_PER_DECADE:][0]
    last = points[-1]
    return bool(last.coefs[list(missing)].all()) and before.loss - last.loss < _SLIGHT * last.loss
