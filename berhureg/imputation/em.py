"""The means and the covariance of columns with missing values, by the EM algorithm.

The model is ``Z = F·B + E``, where ``F`` has the factors and the free complete columns, ``Z`` has
the other columns, and the rows of ``E`` have the covariance ``Ψ``. Each step imputes ``Z`` by its
conditional means and then sets

    Ψ = (E'E + Σ V + κ·diag(ψ)) / (n - rank F + κ).

That is EM for the normal distribution (Dempster, Laird and Rubin, 1977), with the divisor of
restricted maximum likelihood. It is consistent under any distribution if values are missing
completely at random. The steps are extrapolated as in Varadhan and Roland (2008), Scandinavian
Journal of Statistics 35.

The ridge penalty is ours. Its ``ψ`` is each column's variance given the others, and not its
marginal variance, so that it stays small for nearly collinear columns. ``κ`` falls to 0 as the
number of complete rows grows. The penalty does not apply to ``F``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from berhureg.imputation.patterns import Patterns, missing_together
from berhureg.imputation.regression import Cases, Regression
from berhureg.matrices import arrays

_RIDGE_ROWS = 0.15
"""``κ`` per column. A larger value shifts effects to proxies, and a smaller one is noisy."""
_AMPLE_ROWS = 10
"""With this many complete rows per column, there is no ridge."""
_LEAST_VARIANCE = 1e-10
"""The share of a column's variance that is never explained, so that ``Ψ`` has an inverse."""
_MOST_INFLATION = 10.0
"""The cap on `Moments.inflation`, which cannot be estimated if a regression nearly interpolates."""
_TOLERANCE = 0.01
"""EM stops when each column's imputation is within ``√tolerance`` standard errors of its limit."""
_MOST_CYCLES = 25
"""A cycle has three steps. After this many, only poorly determined values are still changing."""


class Moments(NamedTuple):
    """The result of the EM algorithm.

    Attributes
    ----------
    filled
        The columns, with conditional means in place of the missing values.
    precision
        Of all the columns, within the factors' levels.
    ridge
        What was added to each column's sum of squares.
    inflation
        For each column, the squared error of its regression on new rows over that on its own.
    converged
        Whether the imputed values had stopped moving.
    """

    filled: np.ndarray
    precision: np.ndarray
    ridge: np.ndarray
    inflation: np.ndarray
    converged: bool


class _State(NamedTuple):
    """The imputed values of the incomplete columns, and ``Σ V``."""

    filled: np.ndarray
    unknown: np.ndarray


def moments(values: np.ndarray, cases: Cases, free: np.ndarray) -> Moments:
    """Fit (n × p) standardized values with NaN. The `free` columns must be complete.

    A column of zeros takes no part.
    """
    missing = np.isnan(values)
    empty = ~values.any(axis=0)
    incomplete = np.flatnonzero(missing.any(axis=0))
    others = np.append(incomplete, np.flatnonzero(~free & ~missing.any(axis=0) & ~empty))
    fixed = Regression(values[:, free], cases)
    algorithm = _Algorithm(values[:, others], values[:, free], fixed, cases)
    filled = values.copy()
    converged = algorithm.run()
    filled[:, incomplete] = algorithm.state.filled

    width = len(free)
    to_residuals = np.zeros((width, len(others)))
    to_residuals[others, np.arange(len(others))] = 1.0
    to_residuals[free] = -fixed.slopes(filled[:, others])
    precision = to_residuals @ algorithm.precision @ to_residuals.T
    precision[np.ix_(free, free)] += _inverse(fixed.gram / cases.counts.sum())
    precision[empty, empty] = 1.0
    ridge = np.zeros(width)
    ridge[others] = algorithm.kappa * algorithm.prior
    inflation = np.ones(width)
    inflation[others] = algorithm.inflation
    return Moments(filled, precision, ridge, inflation, converged)


def _inverse(covariance: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(covariance + _LEAST_VARIANCE * np.eye(len(covariance)))
    return (inverse + inverse.T) / 2


class _Algorithm:
    """EM for the columns `values`, of which the incomplete ones come first."""

    def __init__(
        self, values: np.ndarray, free: np.ndarray, fixed: Regression, cases: Cases
    ) -> None:
        missing = np.isnan(values)
        width = values.shape[1]
        self.own = own = slice(int(missing.any(axis=0).sum()))
        self.fixed = fixed
        self.cases = cases
        self.patterns = Patterns(missing[:, own])
        self.left = max(cases.counts.sum() - fixed.rank, 1.0)
        self.seen = cases.counts @ ~missing
        self.spare = np.full(width, self.left)
        """Each column's observed rows, less the degrees of freedom that ``F`` takes in them."""
        self.beside = np.full(width, width - 1.0)
        """The number of columns that can be observed where it is missing."""

        filled = np.nan_to_num(values)
        groups = missing_together(missing)
        for group in groups:
            self._start(filled, group, ~missing[:, group[0]], free)
        self.resid = fixed.net(filled)
        self.gram = arrays.gram(self.resid, cases.importance)
        # Where a level has no observed value, a missing one fits it and adds nothing to Σ V.
        absent = (self.left - self.spare)[own].clip(0.0)
        self.shares = np.sqrt(absent / (cases.counts @ missing[:, own]))
        unknown = np.zeros((own.stop, own.stop))
        for group in groups:
            block = np.ix_(group, group)
            unknown[block] = self.gram[block] * absent[group] / self.spare[group]
        self.state = _State(filled[:, own], unknown)

        n_complete = cases.counts @ ~missing.any(axis=1) - fixed.rank
        need = np.clip(1 - n_complete / (_AMPLE_ROWS * max(width, 1)), 0.0, 1.0)
        self.kappa = need * (1 + _RIDGE_ROWS * width * max(1.0, width / self.left))
        self.prior = self.variances = self.gram.diagonal() / self.spare
        self.inflation = np.ones(width)
        self.precision = np.eye(width)

    def _start(
        self, filled: np.ndarray, group: np.ndarray, seen: np.ndarray, free: np.ndarray
    ) -> None:
        """Impute columns that are missing together from ``F``, and count their rows."""
        self.beside[group] = len(self.beside) - len(group)
        rank = 1
        if self.fixed.rank > 1:
            rows = np.flatnonzero(seen)
            rank = Regression(free[rows], self.cases.rows(rows)).rank
            resid = Regression(free, self.cases.observed(seen)).net(filled[:, group])
            filled[:, group] -= resid * ~seen[:, None]
        self.spare[group] = np.maximum(self.seen[group] - rank, 1.0)

    def run(self) -> bool:
        """Advance the `state`, and tell whether it has converged."""
        longest = 4.0
        for _ in range(_MOST_CYCLES):
            start = self.state
            first = self._step(start)
            self.state = self._step(first)
            step = _State(*(b - a for a, b in zip(start, first, strict=True)))
            bend = _State(*(c - b - r for b, c, r in zip(first, self.state, step, strict=True)))
            size = self._squared_length(step)
            stride = max(math.sqrt(size / max(self._squared_length(bend), 1e-300)), 1.0)
            if size * stride**2 <= _TOLERANCE * self.own.stop:
                return True
            if stride > longest:
                stride = longest
                longest *= 4
            parts = zip(start, step, bend, strict=True)
            ahead = _State(*(x + 2 * stride * r + stride**2 * v for x, r, v in parts))
            # No variance may be extrapolated to much below where plain steps have taken it.
            if np.linalg.eigvalsh(ahead.unknown - self.state.unknown / 10)[0] < -_LEAST_VARIANCE:
                ahead = ahead._replace(unknown=self.state.unknown)
            self.state = self._step(ahead)
        return False

    def _step(self, state: _State) -> _State:
        """Estimate ``Ψ`` from the imputed values, and impute again."""
        own = self.own
        self.resid[:, own] = self.fixed.net(state.filled)
        self.gram[own] = (self.resid[:, own].T * self.cases.importance) @ self.resid
        self.gram[:, own] = self.gram[own].T
        squares = self.gram + np.diag(self.kappa * self.prior)
        squares[own, own] += state.unknown
        self.precision = _inverse(squares / (self.left + self.kappa))

        diagonal = self.precision.diagonal()
        shrunk = self.kappa * self.prior @ diagonal / (self.left + self.kappa)
        df = self.beside * (1 - shrunk / max(len(diagonal), 1))
        self.inflation = self.seen / np.maximum(self.spare - df, self.seen / _MOST_INFLATION)
        # Columns that nearly determine each other share one column's ridge.
        sharing = self.precision**2 @ (1 / diagonal) / diagonal
        self.prior = np.minimum(self.variances, self.inflation / diagonal / sharing)

        pulls = self.resid @ self.precision[:, own]
        moves, unknown = self.patterns.solve(self.precision[own, own], pulls, self.cases.counts)
        return _State(state.filled - moves, unknown * np.outer(self.shares, self.shares))

    def _squared_length(self, change: _State) -> float:
        """Measure a change on the scale of a chi-squared statistic."""
        precision = self.precision[self.own, self.own]
        relative = precision @ change.unknown
        means = np.sum(arrays.gram(change.filled, self.cases.importance) * precision)
        return float(means + np.sum(relative * relative.T) / (2 * self.left))
