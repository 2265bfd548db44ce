"""How much dependent rows, or unequal variances, weaken the evidence for a column.

Let ``Q`` (n × q) be an orthonormal basis of what some columns add to a model, and ``e`` the
residuals once they are in. With ``s_g`` the sum of ``Q_i·e_i`` over the rows of cluster ``g``, the
design effect is ``Σ‖s_g‖²`` over its expectation under independent noise of equal variance. The
ordinary F statistic over the design effect is Rao and Scott's first-order correction. For one
column it is the square of a cluster-robust t.

References
----------
Rao and Scott (1981), The analysis of categorical data from complex sample surveys, JASA 76.
Newey and West (1987), A simple, positive semi-definite, heteroskedasticity and autocorrelation
consistent covariance matrix, Econometrica 55.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from berhureg.matrices import ALL, DenseMatrix, Matrix, arrays
from berhureg.matrices.mapped import summed_rows
from berhureg.matrices.rank import split_spectrum

_LEAST_VISIBLE = 0.2
"""Residuals cancel along a column that is confined to one cluster. If less than this share of its
variance can show in them, the design effect would be mostly noise, and is taken as 1."""


class DesignEffect(NamedTuple):
    """The ratio of an estimate's true to its nominal variance, on `df` degrees of freedom."""

    ratio: float = 1.0
    df: float = math.inf

    @classmethod
    def of_two_ways(cls, first: DesignEffect, second: DesignEffect, both: DesignEffect) -> Self:
        """Combine the effects of two sets of clusters with that of their intersections."""
        ratio = max(first.ratio + second.ratio - both.ratio, first.ratio, second.ratio)
        return cls(ratio, min(first.df, second.df))


class Dependent(Protocol):
    """What the second stage asks of dependent rows."""

    def design_effect(
        self, added: np.ndarray, resid: np.ndarray, freq: np.ndarray | None
    ) -> DesignEffect:
        """Measure it for the (n × q) columns `added`, which are net of the rest of the model."""


class Dependence(NamedTuple):
    """Rows depend on those of their cluster, or on those up to `maxlags` away.

    `crossed` is a second set of clusters. With none of these, rows are independent but may have
    unequal variances.
    """

    clusters: np.ndarray | None = None
    maxlags: int = 0
    crossed: np.ndarray | None = None

    def on_rows(self, rows: np.ndarray | slice) -> Dependence:
        """Return the same for a sample of some of the rows."""
        if self.clusters is None:
            return self
        clusters, crossed = (renumbered(labels, rows) for labels in (self.clusters, self.crossed))
        return self._replace(clusters=clusters, crossed=crossed)

    def parts(self) -> list[tuple[float, Dependence]]:
        """Return itself; or two sets of clusters and, with a minus sign, their intersections.

        Their meats add up to that of two-way clusters (Cameron, Gelbach and Miller, 2011).
        """
        if self.clusters is None or self.crossed is None:
            return [(1.0, self)]
        pairs = self.clusters.astype(np.int64) * (self.crossed.max() + 1) + self.crossed
        sets = self.clusters, self.crossed, np.unique(pairs, return_inverse=True)[1]
        return [(sign, Dependence(own)) for sign, own in zip((1.0, 1.0, -1.0), sets, strict=True)]

    def summing(self, score: np.ndarray, freq: np.ndarray | None) -> sparse.csr_array:
        """Return the matrix that takes the `sums` of any columns."""
        count = len(score)
        if self.clusters is not None:
            return sparse.csr_array(
                (arrays.counted(score, freq), (self.clusters, np.arange(count)))
            )
        score = score if freq is None else score * np.sqrt(freq)
        lags = np.arange(self.maxlags + 1)
        bands = np.tile(score / math.sqrt(len(lags)), (len(lags), 1))
        return sparse.csr_array(sparse.dia_array((bands, -lags), (count + self.maxlags, count)))

    def sums(
        self, matrix: Matrix, columns: np.ndarray, score: np.ndarray, freq: np.ndarray | None
    ) -> Matrix:
        """Sum the rows of some columns, times their `score`, over each independent unit.

        The sums' Gram matrix is the meat of a sandwich. Any second set of clusters is ignored.
        """
        if self.clusters is not None:
            return summed_rows(matrix, self.summing(score, freq), columns)
        score = score if freq is None else score * np.sqrt(freq)
        sums = np.empty((len(columns), len(_window_sums(score, self.maxlags))))
        for part in arrays.column_chunks(len(score), len(columns)):
            sums[part] = _window_sums(matrix.block(ALL, columns[part]).T * score, self.maxlags)
        return DenseMatrix(sums.T)

    def variances(
        self, values: np.ndarray, score: np.ndarray, freq: np.ndarray | None
    ) -> np.ndarray:
        """Return the diagonal of that meat, for (n × q) values."""
        columns = np.arange(values.shape[1])
        return self.sums(DenseMatrix(values), columns, score, freq).column_squares()

    def design_effect(
        self, added: np.ndarray, resid: np.ndarray, freq: np.ndarray | None
    ) -> DesignEffect:
        """Measure it for the (n × q) columns `added`, which are net of the rest of the model."""
        if len(parts := self.parts()) > 1:
            effects = (part.design_effect(added, resid, freq) for _, part in parts)
            return DesignEffect.of_two_ways(*effects)
        basis = added @ split_spectrum(arrays.gram(added, freq))[0]
        rank = basis.shape[1]
        resid = resid - basis @ (arrays.counted(resid, freq) @ basis)
        nobs = arrays.total(np.ones(len(resid)), freq)
        variance = arrays.total(resid * resid, freq) / max(nobs - rank, 1.0)
        if not rank or not variance > 0:
            return DesignEffect()
        # The sum of tr(H_gg²) over the clusters is the variance that fitting takes off the sums.
        hidden = sum(self.variances(basis, column, freq).sum() for column in basis.T)
        visible = 1 - hidden / rank
        if visible < _LEAST_VISIBLE:
            return DesignEffect()
        observed = self.variances(basis, resid, freq).sum() / rank
        ratio = observed / (visible * variance)
        return DesignEffect(max(float(ratio), 1e-8), float(rank * visible / hidden))


def renumbered(labels: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    """Number from 0 the clusters of some rows."""
    if labels is None or isinstance(rows, slice):
        return labels
    return np.unique(labels[rows], return_inverse=True)[1]


def _window_sums(values: np.ndarray, maxlags: int) -> np.ndarray:
    """Sum over every window of ``maxlags + 1`` rows: their squares give Bartlett's weights."""
    if not maxlags:
        return values
    count = values.shape[-1]
    lags = min(maxlags, count - 1)
    running = np.cumsum(values, axis=-1)
    sums = running[..., np.minimum(np.arange(count + lags), count - 1)]
    sums[..., lags + 1 :] -= running[..., : count - 1]
    sums[..., count - 1] *= math.sqrt(maxlags - lags + 1)  # longer windows all hold every row
    return sums / math.sqrt(maxlags + 1)
