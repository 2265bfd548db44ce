"""Find the rows whose response is too unlikely under the model that the others follow.

A row's "surprise" is the likelihood ratio statistic for a shift in its own mean (Williams, 1987),

    T = min over η of  deviance(y, η)/φ + (η - η₋)²/v,

where ``η₋`` is its prediction from the other kept rows, and ``v`` that prediction's variance. Then
``exp(-T/2)`` is a conservative p-value, and Benjamini and Hochberg's (1995) rule sets the cutoff.
It is strict for one outlier and eases for many, so clean data seldom lose a row.

1. Start from the rows with central predictors, less those that fit worst.
2. Admit and remove rows that are not leverage points, until the set stops changing.
3. Admit the leverage points that pass, unless together they pull the fit away from the other rows.
   Then admit only the nearer half of them, and so on.

The better half of each class, and of each level of a factor, is always kept. That rule, the start
and the third step are ours.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.families.outliers import Judge
from berhureg.families.response import absorbed_origin
from berhureg.matrices import DenseMatrix, arrays
from berhureg.matrices.absorbed import Absorbed
from berhureg.matrices.rank import inverse_root
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.path import PathSolver

CENTRAL = 0.75
"""The share of the rows that count as central. The search breaks down if the share of bad leverage
points exceeds the remainder."""

_TRIMMED = 0.15
"""The share of the central rows that the start leaves out for their responses."""

_FALSE_SHARE = 0.3
"""The nominal false discovery rate. The p-values are so conservative that the real one is far
lower."""

_PULL_LEVELS = {True: 0.005, False: 0.2}
"""The significance levels of the first test of the leverage points, and of the later tests, which
are made once some of them are known to be bad."""

_HARMLESS = 0.5
"""Leverage points are kept if they add less than this each to the other rows' deviance, however
many they are. In a large table, any slight misfit would be significant."""

_SMALL_LEVEL = 30
"""A factor's level with fewer rows starts with all that are not leverage points, so that one
outlier cannot dominate it."""

_PRIOR_VARIANCE = 25.0
"""The prior variance of a scaled column's coefficient. It only keeps the estimates finite under
separation or collinearity."""

_ROUNDS = 20
"""The rows nearly always settle in five."""


class _Fit(NamedTuple):
    """Every row's `predictor` and its variance at a dispersion of 1, and the fit's `df`."""

    predictor: np.ndarray
    forms: np.ndarray
    df: float


class LikelihoodSearch:
    """Judges rows that have these scaled `columns`, of which `free` marks any intercept.

    `levels` numbers each factor's levels, and `remote` marks the rows with an extreme cell.
    """

    def __init__(
        self,
        judge: Judge,
        columns: np.ndarray,
        free: np.ndarray,
        counts: np.ndarray,
        factors: Absorbed,
        levels: list[np.ndarray],
        remote: np.ndarray,
    ) -> None:
        self.judge = judge
        roots = arrays.counted(np.ones(len(counts)), judge.weights) ** 0.5
        self.matrix = columns[:, np.argsort(~free, kind="stable")] * roots[:, None]
        self.n_free = int(free.sum())
        self.counts = counts
        self.absorbed = factors.weighted(judge.weights, counts)
        self.levels = levels
        self.strata = judge.strata
        self.remote = remote
        self._dispersion = 1.0

    def agreeing(self, remoteness: np.ndarray) -> np.ndarray:
        """Mark the rows that follow the model. A `remoteness` above 1 marks a leverage point."""
        # The predictors alone must decide. Adding a rare class's rows would bias the first fit.
        classes = [(self.strata == label) & ~self.remote for label in np.unique(self.strata)]
        limit = max(
            self._quantile(remoteness, remoteness >= 0, CENTRAL),
            *(self._quantile(remoteness, rows, 0.5) for rows in classes if rows.any()),
            0.0,
        )
        central = remoteness <= limit * (1 + 1e-9)
        for labels in self.levels:
            central |= (np.bincount(labels, self.counts) < _SMALL_LEVEL)[labels] & (remoteness <= 1)
        central = self._with_every_level(central, remoteness)
        ordinary = central | (remoteness <= 1)
        kept, passing = self._settled(self._start(central), central, ordinary)
        entering = passing & ~ordinary
        is_first = True
        while entering.any() and self._pull(kept, entering) < _PULL_LEVELS[is_first]:
            is_first = False
            entering &= remoteness < self._quantile(remoteness, entering, 0.5) * (1 - 1e-9)
        return self._settled(kept | entering, central, ordinary | entering)[0]

    def _quantile(self, values: np.ndarray, rows: np.ndarray, share: float) -> float:
        return float(arrays.quantiles(values[rows], self.counts[rows], share))

    def _start(self, central: np.ndarray) -> np.ndarray:
        """Take concentration steps, separately among the zeros and among the other responses."""
        kept = central
        for _ in range(0 if self.judge.has_two_values else 3):
            surprises = self._surprises(kept, self._fit(kept))
            kept = central.copy()
            for stratum in np.unique(self.strata[central]):
                own = central & (self.strata == stratum)
                limit = self._quantile(surprises, own, 1 - _TRIMMED)
                kept[own] = surprises[own] <= limit * (1 + 1e-6)
            kept = self._with_every_level(kept, surprises)
        return kept

    def _settled(
        self, kept: np.ndarray, central: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Let the `allowed` rows in and out until that settles. Also marks all rows that pass."""
        seen: set[bytes] = set()
        while kept.tobytes() not in seen and len(seen) < _ROUNDS:
            seen.add(kept.tobytes())
            fit = self._fit(kept)
            before = self.judge
            self.judge = before.measured(fit.predictor, self.counts * kept, fit.df)
            surprises = self._surprises(kept, fit if self.judge is before else self._fit(kept))
            if self.judge.has_two_values:
                surprises[central] = 0.0
            passing = surprises < self._limit(surprises)
            kept = self._with_every_level(passing & allowed, surprises)
        return kept, passing

    def _limit(self, surprises: np.ndarray) -> float:
        """Return the least surprise of a row that is set aside. Those stay a minority."""
        order = np.argsort(-surprises, kind="stable")
        shares = np.cumsum(self.counts[order]) / self.counts.sum()
        fails = (surprises[order] > -2 * np.log(_FALSE_SHARE * shares)) & (shares < 0.4)
        return float(surprises[order][fails].min(initial=math.inf))

    def _pull(self, kept: np.ndarray, entering: np.ndarray) -> float:
        """Return the p-value of how much the `kept` rows' deviance rises once others enter.

        Under the model its mean is the sum of the entering rows' leverages.
        """
        family, response = self.judge.weighted()
        loss = family.loss
        before, after = self._fit(kept), self._fit(kept | entering)
        rises = self.judge.deviances(after.predictor) - self.judge.deviances(before.predictor)
        rise = rises[kept] @ self.counts[kept] / self._dispersion
        if rise < _HARMLESS * self.counts[entering].sum():
            return 1.0
        hat = after.forms * loss.curvature(response, after.predictor, 1.0) * self.counts
        return float(special.chdtrc(max(hat[entering].sum(), 1.0), max(rise, 0.0)))

    def _with_every_level(self, kept: np.ndarray, surprises: np.ndarray) -> np.ndarray:
        """Keep the better half of the rows that are not remote, in each level and each class."""
        kept = kept.copy()
        rows = np.flatnonzero(~self.remote)
        for labels in (labels[rows] for labels in (*self.levels, self.strata)):
            order = np.lexsort((surprises[rows], ~kept[rows], labels))
            counts = self.counts[rows][order]
            totals = np.bincount(labels[order], counts)
            before = np.cumsum(counts) - counts - (np.cumsum(totals) - totals)[labels[order]]
            kept[rows[order][2 * before < totals[labels[order]]]] = True
        # Without some class, or any positive count, there would be no fit.
        return kept | (np.bincount(self.strata, kept) == 0)[self.strata]

    def _surprises(self, kept: np.ndarray, fit: _Fit) -> np.ndarray:
        """Return each row's ``T``. One Newton step leaves a kept row out of the `fit`."""
        judge = self.judge
        self._dispersion = judge.dispersion(fit.predictor, self.counts * kept, fit.df)
        family, response = judge.weighted()
        hat = fit.forms * family.loss.curvature(response, fit.predictor, 1.0)
        forms = fit.forms / np.where(kept, np.maximum(1 - hat, 1e-9), 1.0)
        predictor = fit.predictor - kept * forms * family.loss.score(response, fit.predictor, 1.0)
        surprises = judge.deviances(predictor)
        rows = np.flatnonzero(surprises > self._dispersion)
        surprises[rows] = _profiled(judge.rows(rows), predictor[rows], forms[rows])
        return surprises / self._dispersion

    def _fit(self, kept: np.ndarray) -> _Fit:
        rows = np.flatnonzero(kept)
        family, response = self.judge.rows(rows).weighted()
        absorbed = self.absorbed.rows(rows)
        matrix = absorbed.net(self.matrix[rows])
        origin = absorbed_origin(family, response, 0.0)
        net = absorbed.net(origin)
        given = response - origin + net, DenseMatrix(np.asfortranarray(matrix)), self.n_free
        problem = Problem(*given, family.loss, absorbed=absorbed, freq=self.counts[rows])
        norm = WeightedL1(1.0 * (np.arange(problem.width) >= self.n_free))
        ridge = min(self._dispersion, 1.0) / _PRIOR_VARIANCE
        (point,) = PathSolver(problem, norm, "newton").solve([Penalty(norm, 0.0, ridge / 2)])

        left = problem.fitted(point) + origin - net - self.matrix[rows] @ point.coefs
        effects = Solution(point.coefs, 1.0, effects=absorbed.split(left)[1])
        whole = replace(problem, matrix=DenseMatrix(self.matrix), absorbed=self.absorbed)
        predictor = whole.fitted(effects)
        curvature = np.zeros(len(kept))
        curvature[rows] = family.loss.curvature(problem.response, problem.fitted(point), 1.0)
        weighted = self.absorbed.reweighted(curvature)
        columns = weighted.net(self.matrix)
        hessian = arrays.gram(columns, curvature * self.counts) + np.diag(ridge * norm.weights)
        forms = DenseMatrix(columns).row_forms(inverse_root(hessian))
        forms += weighted.row_forms("`resistant`")
        return _Fit(predictor, forms, float((forms * curvature) @ self.counts))


def _profiled(judge: Judge, predictor: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """Return ``φ·T``, by bisection on the derivative in each row."""
    if not len(forms):
        return forms
    family, response = judge.weighted()
    signs = np.sign(family.loss.score(response, predictor, 1.0))
    variances = np.maximum(judge.curvature_unit * forms, 1e-300)
    # The shift is sought by its logarithm, as its bracket spans many orders of magnitude.
    high = np.log(np.maximum(judge.deviances(predictor) * variances, 1e-300)) / 2
    low = np.minimum(high, 0.0) - 20
    for _ in range(30):
        middle = (low + high) / 2
        shifts = signs * np.exp(middle)
        slopes = family.loss.score(response, predictor + shifts, 1.0) * forms - shifts
        low = np.where(signs * slopes > 0, middle, low)
        high = np.where(signs * slopes > 0, high, middle)
    return judge.deviances(predictor + shifts) + shifts**2 / variances
