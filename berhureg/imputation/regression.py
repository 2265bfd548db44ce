"""Weighted regression on some columns and on absorbed factors, or else on a constant."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from berhureg.matrices import arrays
from berhureg.matrices.absorbed import NOTHING, Absorbed
from berhureg.matrices.rank import BY_ITERATION, inverse_root, is_new

_UNOBSERVED = 1e-6
"""The weight of a row that lacks the response. It only affects what the others do not identify."""


class Cases(NamedTuple):
    """Each row's weight, with a mean of 1, its count, and its levels of the factors."""

    weights: np.ndarray
    counts: np.ndarray
    factors: Absorbed

    @classmethod
    def of(
        cls,
        n_rows: int,
        weights: np.ndarray | None,
        freq: np.ndarray | None,
        factors: Absorbed = NOTHING,
    ) -> Cases:
        """Fill in the defaults. Without `factors`, all rows share one level."""
        counts = arrays.counted(np.ones(n_rows), freq)
        weights = arrays.counted(np.ones(n_rows), weights)
        factors = factors or Absorbed(np.zeros((n_rows, 1), dtype=int), [1])
        return cls(weights * (counts.sum() / (counts @ weights)), counts, factors)

    @property
    def importance(self) -> np.ndarray:
        """Each row's weight times its count."""
        return self.weights * self.counts

    def rows(self, rows: np.ndarray) -> Cases:
        """Return some of the rows."""
        return Cases.of(len(rows), self.weights[rows], self.counts[rows], self.factors.rows(rows))

    def observed(self, seen: np.ndarray) -> Cases:
        """Give all but the marked rows next to no weight."""
        return self._replace(weights=self.weights * np.where(seen, 1.0, _UNOBSERVED))


class Regression:
    """Least squares on (n × k) `columns` and the factors, with any `ridge` on each column."""

    def __init__(self, columns: np.ndarray, cases: Cases, ridge: np.ndarray | None = None) -> None:
        self.weights = cases.weights
        self.importance = cases.importance
        self.factors = replace(cases.factors, roots=None, freq=self.importance)
        self.columns = self.within(columns)
        left, whole = (arrays.column_squares(c, self.importance) for c in (self.columns, columns))
        self.columns[:, ~is_new(left, whole, BY_ITERATION)] = 0.0
        self.gram = arrays.gram(self.columns, self.importance)
        self._root = inverse_root(self.gram if ridge is None else self.gram + np.diag(ridge))

    @property
    def rank(self) -> int:
        """The degrees of freedom that a fit without a ridge takes."""
        return self.factors.rank + self._root.shape[1]

    @cached_property
    def influences(self) -> np.ndarray:
        """The (n × k) change in the `slopes` for a unit change in one copy of each row."""
        return (self.columns @ self._root) @ self._root.T * self.weights[:, None]

    def within(self, values: np.ndarray) -> np.ndarray:
        """Take the factors' fit off (n × m) values."""
        if sum(self.factors.sizes) == 1:
            return values - self.importance @ values / self.importance.sum()
        return self.factors.net(values) if values.size else values.copy()

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the columns' (k × m) coefficients."""
        return self._root @ (self._root.T @ ((self.columns.T * self.importance) @ values))

    def net(self, values: np.ndarray) -> np.ndarray:
        """Return the residuals of (n × m) values."""
        values = self.within(values)
        return values - self.columns @ self.slopes(values) if self.columns.size else values
