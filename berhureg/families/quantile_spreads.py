"""How the noise scale varies over the rows, which sets each row's bandwidth in Powell's kernel.

A common bandwidth is too narrow for a noisy group: few of its rows fall within it, so its density
estimate is erratic. So ``log s = x'γ`` is fitted by ``Σ x·(ψ(ρ(r)/s) - mean ψ) = 0``, where
``ρ`` is the check loss and ``ψ`` caps it. The kernel stays consistent if that model is wrong.

The model is used only if equal spread is rejected. The test is Glejser's (1969) in Koenker's (1981)
studentized form, ``n·R²`` of the absolute residuals on the columns. The caps are ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, median, total
from berhureg.matrices.rank import inverse_root
from berhureg.objective.problem import Problem

_LEVEL = 0.01
"""The test's significance level. Heteroskedasticity that it misses is too mild to matter."""
_CAP = 3.3
"""Sizes count up to this many times their median, so that no outlier sets a scale."""
_ROUNDS = 12
"""A round multiplies a scale by up to about 10, or divides it by e. A bandwidth may be rough."""
_ROWS_PER_COLUMN = 4
"""With fewer, the scales would follow the noise."""


class Spreads(NamedTuple):
    """Each row's scale, up to a common factor, and the leverage of one copy of it."""

    scales: np.ndarray
    leverages: np.ndarray


class _Regression:
    """Least squares on a constant, some columns and the weights' logarithm, the rows unweighted."""

    def __init__(self, problem: Problem, columns: np.ndarray, weights: np.ndarray | None) -> None:
        self.freq = problem.freq
        self.matrix = problem.matrix.take(ALL, columns)
        ones = np.ones(problem.n_rows)
        self.undo = ones if weights is None else weights**-0.5
        logs = np.log(self.undo / self.undo.max())
        self.extra = np.array([ones, logs] if np.ptp(logs) > 1e-9 else [ones])
        border = np.array([self._products(values) for values in self.extra])
        self.gram = gram = self.matrix.gram(counted(self.undo**2, self.freq))
        self.root = inverse_root(np.vstack([np.hstack([gram, border[:, : len(gram)].T]), border]))

    def _products(self, values: np.ndarray) -> np.ndarray:
        values = counted(values, self.freq)
        return np.append(values * self.undo @ self.matrix, self.extra @ values)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        coefs = self.root @ (self._products(values) @ self.root)
        own, extra = np.split(coefs, [self.matrix.shape[1]])
        return np.asarray(self.matrix @ own * self.undo + extra @ self.extra)


def relative_spreads(
    problem: Problem,
    columns: np.ndarray,
    resid: np.ndarray,
    q: float,
    weights: np.ndarray | None,
) -> Spreads | None:
    """Return the rows' scales, or None if the `columns` show no sign of unequal ones.

    The `resid` are unweighted, and exactly 0 in the rows that the fit passes through.
    """
    if _ROWS_PER_COLUMN * len(columns) > problem.nobs or not len(columns) or not resid.any():
        return None
    regression = _Regression(problem, columns, weights)
    if not _is_unequal(regression, resid, problem.nobs):
        return None
    freq = problem.freq
    sizes = resid * (q - (resid < 0))
    off = resid != 0
    # A row fitted exactly says nothing of the scale. The median keeps a small group near the rest.
    sizes[~off] = median(sizes[off], None if freq is None else freq[off])
    logs = np.zeros(len(resid))
    for _ in range(_ROUNDS):
        capped = _capped(sizes * np.exp(-logs), freq)
        logs += regression.fitted(capped * problem.nobs / total(capped, freq) - 1)
    # A row with extreme predictors is mostly on the fit, and its scale would be extrapolated.
    scales = np.exp(logs.clip(logs[off].min(), logs[off].max()))
    forms = regression.matrix.row_forms(inverse_root(regression.gram))
    return Spreads(scales, forms * regression.undo**2)


def _capped(sizes: np.ndarray, freq: np.ndarray | None) -> np.ndarray:
    return np.minimum(sizes, _CAP * median(sizes, freq))


def _is_unequal(regression: _Regression, resid: np.ndarray, nobs: float) -> bool:
    """Test the absolute residuals of a central Huber fit, as an extreme quantile's is too noisy."""
    freq = regression.freq
    rank = regression.root.shape[1]
    off = resid != 0
    limit = median(np.abs(resid[off]), None if freq is None else freq[off])
    resid = resid - median(resid, freq)
    for _ in range(_ROUNDS):
        resid = resid - regression.fitted(resid.clip(-limit, limit))
        limit = max(2 * median(np.abs(resid), freq), 0.1 * limit)
    sizes = np.minimum(np.abs(resid), _CAP * limit / 2)
    sizes -= total(sizes, freq) / nobs
    squares = total(sizes**2, freq)
    if rank < 2 or squares <= 1e-12 * nobs * limit**2:
        return False
    explained = total(regression.fitted(sizes) ** 2, freq)
    return bool(special.chdtrc(rank - 1, nobs * explained / squares) < _LEVEL)
