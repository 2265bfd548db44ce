"""Test whether a fit leaves out columns for which the data give strong evidence.

The search has limits that keep noise columns out: the pilot's screening, a cap on the model's size,
and the end of the grid. Each limit is relaxed if this test rejects the fit. Columns are added by
forward selection, and the p-value of the F test of ``j`` of the ``m`` candidates is multiplied by
``C(m, j)`` to correct for that selection. Under Huber's loss, outliers are first winsorized. The
test is ours.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.covariance.degrees import DegreesOfFreedom
from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices import arrays
from berhureg.matrices.rank import is_new
from berhureg.solvers.path import Point, fit_unpenalized
from berhureg.tuning.partial import Regressed

WIDE_SHARE = 0.4
"""Beyond this many columns per row, BerHu does badly after a ridge pilot: the noise columns
dominate ``Σ 1/w``, and swamp the group of large coefficients."""
_LEVEL = 1e-3
"""The significance level. It is low because a rejection relaxes a limit that keeps noise out."""
_SAME_LOSS = 1e-7
"""Losses of converged fits that differ by less than this share are equal."""
_STEPS_WHEN_VERY_WIDE = 3
"""Each step reads all the columns, and more steps would not pass the multiplicity correction."""


class Verdict(NamedTuple):
    """The columns that a fit clearly lacks, and whether it clearly shrinks the others too much."""

    missing: np.ndarray
    shrunk: bool = False

    @property
    def rejects(self) -> bool:
        """Whether either test rejects the fit."""
        return bool(self.missing.size or self.shrunk)


ACCEPTED = Verdict(np.zeros(0, dtype=int))


class Evidence:
    """Tests fits of one problem, whose penalized columns came from `n_candidates`."""

    def __init__(self, problem: Estimation, n_candidates: int) -> None:
        self.problem = problem
        self.n_candidates = n_candidates

    def against(self, point: Point) -> Verdict:
        """Judge the fit at a point."""
        problem = self.problem
        coefs = point.coefs
        kept = (coefs != 0) | (np.arange(problem.width) < problem.n_free)
        if problem.constraints is not None:
            kept |= problem.constraints.matrix.any(axis=0)
        if np.count_nonzero(kept) + problem.absorbed.rank + 1 > problem.nobs:
            return ACCEPTED
        # With rows tied at the loss's kink, a column can be significant yet not lower the loss.
        is_kinked = point.scale == 0 and not (problem.is_wide or problem.is_huge)
        if is_kinked and point.loss <= (1 + _SAME_LOSS) * self._full_fit.loss:
            return ACCEPTED
        df = DegreesOfFreedom(problem, effective=False).total(point)
        around = Linearized(problem, problem.fitted(point), df)
        local = around.problem
        responses = self._responses(local, around.resid, df)
        if local.is_huge:
            return Verdict(clear_columns(local, next(responses), kept, _LEVEL))
        for response in map(local.absorbed.net, responses):
            verdict = forward_test(local, response, kept, self.n_candidates, _LEVEL)
            if verdict.rejects:
                return verdict
        return ACCEPTED

    def _responses(self, local: Estimation, resid: np.ndarray, df: float) -> Iterator[np.ndarray]:
        """Yield the residuals to explain. Under a poor fit, outliers and lack of fit look alike."""
        spread = local.spread(resid, df)
        yield local.winsorized(resid, spread)
        is_crowded = WIDE_SHARE * local.nobs < self.n_candidates and not local.is_wide
        if is_crowded and math.isfinite(local.outlier_limit(spread)):
            yield resid
            if local.n_coefs + 2 < local.n_rows:
                yield resid - self._outliers_of_full_fit

    @cached_property
    def _full_fit(self) -> Point:
        return fit_unpenalized(self.problem, "newton")

    @cached_property
    def _outliers_of_full_fit(self) -> np.ndarray:
        problem = self.problem
        point = self._full_fit
        resid = problem.response - problem.fitted(point)
        return resid - problem.winsorized(resid, problem.spread(resid, problem.n_coefs))


def forward_test(
    problem: Estimation, resid: np.ndarray, kept: np.ndarray, n_candidates: int, level: float
) -> Verdict:
    """Regress the residuals on the kept columns, then on the best of the others in turn."""
    weighted = arrays.counted(resid, problem.freq)
    model = Regressed(problem, kept, weighted @ problem.matrix, float(weighted @ resid))
    explained = model.explained
    left = model.df
    rss = model.rss
    misfit = rss + explained @ explained
    if misfit <= problem.exact_squares:
        return ACCEPTED
    share = max(rss / misfit, 0.0)
    shrunk = share < 0.25 and special.betainc(left / 2, len(explained) / 2, share) < level
    if not is_new(rss, misfit) or rss <= problem.exact_squares:
        return Verdict(ACCEPTED.missing, shrunk)

    most = min(int(np.count_nonzero(~kept)), math.ceil(left) - 1)
    if problem.width > 2 * problem.n_rows:
        most = min(most, _STEPS_WHEN_VERY_WIDE)
    added, gains = _add_greedily(problem, model, most)
    sizes = np.arange(1, len(added) + 1)
    remaining = np.maximum(1 - np.cumsum(gains) / rss, 1e-14)
    tails = special.betainc((left - sizes) / 2, sizes / 2, remaining)
    candidates = n_candidates + problem.n_free - int(kept.sum())
    # The weights 1/j(j + 1) divide the significance level among the model sizes. The test of all
    # the remaining columns also has a weight of one half.
    shares = np.where(sizes == candidates, 0.5, 1 / (sizes * (sizes + 1)))
    log_pvalues = np.log(np.maximum(tails, 1e-300) / shares) + log_choose(candidates, sizes)
    clear = len(added) and log_pvalues.min() < math.log(level)
    return Verdict(added[: log_pvalues.argmin() + 1] if clear else ACCEPTED.missing, shrunk)


def _add_greedily(
    problem: Estimation, model: Regressed, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return columns in the order of forward selection, and the sum of squares each explains."""
    squares = problem.column_squares
    residual_squares = model.squares
    scores = model.scores
    known = len(model.loadings)
    loadings = np.vstack([model.loadings, np.empty((most, len(scores)))])
    added = []
    gains = []
    for row in range(known, known + most):
        divisors = np.where(is_new(residual_squares, squares), residual_squares, np.inf)
        explained = scores**2 / divisors
        best = int(explained.argmax())
        if not explained[best] > 0:
            break
        overlap = problem.products([best])[0] - loadings[:row, best] @ loadings[:row]
        length = math.sqrt(residual_squares[best])
        loadings[row] = overlap / length
        scores = scores - loadings[row] * scores[best] / length
        residual_squares = residual_squares - loadings[row] ** 2
        added.append(best)
        gains.append(explained[best])
    return np.array(added, dtype=int), np.array(gains)


def clear_columns(
    problem: Estimation, resid: np.ndarray, kept: np.ndarray, level: float
) -> np.ndarray:
    """Test each absent column of a huge problem alone, strongest first, with no Gram matrix.

    The statistic uses the column's whole sum of squares, and not its residual sum of squares given
    the model. That can only understate its t statistic.
    """
    columns = np.flatnonzero(kept)
    absent = np.flatnonzero(~kept)
    if not len(absent) or (coefs := problem.regressed(resid, columns)) is None:
        return absent[:0]
    squares = problem.column_squares
    resid = resid - problem.matrix @ coefs
    weighted = arrays.counted(resid, problem.freq)
    df = problem.nobs - len(columns)
    variance = max(problem.noise_squares(weighted @ resid, df), problem.exact_squares) / df
    statistics = ((weighted @ problem.matrix) ** 2 / squares)[absent] / variance
    order = np.argsort(-statistics)
    return absent[order[special.fdtrc(1, df, statistics[order]) * len(absent) < level]]


def log_choose(total: float, chosen: np.ndarray | float) -> np.ndarray:
    """Return the logarithm of the binomial coefficient."""
    return -np.log(total + 1) - special.betaln(total - chosen + 1, chosen + 1)
