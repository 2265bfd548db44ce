"""The meat of each kind of sandwich covariance, with its small-sample correction.

The robust meat is ``Σ u²·d d'`` (White, 1980), with the leverage corrections of MacKinnon and White
(1985); the same over clusters' sums (Liang and Zeger, 1986); or over Bartlett's windows (Newey and
West, 1987). The family gives the meat of the default covariance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from berhureg.covariance.bread import WHOLE_LEVERAGE, Bread
from berhureg.covariance.options import CovarianceOptions
from berhureg.errors import InputError
from berhureg.imputation.projection_error import ProjectionError
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.arrays import total
from berhureg.matrices.rank import inverse_root, new_directions
from berhureg.objective.losses.protocol import Information
from berhureg.objective.problem import Problem
from berhureg.preprocessing.dependence import Dependence

LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
"""The power of ``1 - h`` that divides each squared score."""


class Meat:
    """The variance of the scores in some `rows`, to which any `imputation` adds its own."""

    def __init__(
        self,
        problem: Problem,
        bread: Bread,
        rows: Information,
        options: CovarianceOptions,
        imputation: ProjectionError | None,
    ) -> None:
        self.problem = problem
        self.bread = bread
        self.rows = rows
        self.options = options
        self.imputation = imputation
        self.second = None
        """The rows' (n × k) scores through the projection that imputed others."""
        if imputation is not None:
            slopes = bread.matrix.block(ALL, bread.columns) * bread.curvature[:, None]
            self.second = imputation.scores(slopes)

    def sandwich(
        self, df: float, noise_df: float
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return the sandwich's root and signs, and the directions with no estimable variance."""
        kind = self.options.kind
        unknown = self.bread.null[:, :0]
        if kind in ("cluster", "HAC"):
            return *self._summed(df), unknown
        if kind == "CR3":
            return self._jackknife(), None, unknown
        variances, unknown = self._variances(noise_df)
        root = self.bread.around_rows(variances, self.second)
        return math.sqrt(self._inflation(noise_df)) * root, None, unknown

    def _inflation(self, df: float) -> float:
        nobs = self.problem.nobs
        return nobs / max(nobs - df, 1e-12) if self.options.kind == "HC1" else 1.0

    def summing(self, df: float) -> list[tuple[float, sparse.csr_array]]:
        """Return pairs ``f, S`` such that any columns ``A`` have the meat ``Σ f·A'S'S A``."""
        freq = self.problem.freq
        if self.options.kind in ("cluster", "HAC", "CR3"):
            return [(f, part.summing(self.rows.score, freq)) for f, part in self._parts(df)]
        return [(self._inflation(df), Dependence().summing(np.sqrt(self._variances(df)[0]), freq))]

    def _variances(self, noise_df: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances of independent rows' scores, and the directions that have none."""
        kind = self.options.kind
        unknown = self.bread.null[:, :0]
        variances = self.rows.score**2
        if kind == "oracle":
            variances = self._model_variances(noise_df)
        elif kind in LEVERAGE_POWERS:
            room, unknown = self._room()
            variances = variances / room ** LEVERAGE_POWERS[kind]
        return variances, unknown

    def _parts(self, df: float) -> Iterator[tuple[float, Dependence]]:
        """Yield each set of clusters, or the windows, with statsmodels' correction."""
        options = self.options
        nobs = self.problem.nobs
        left = nobs - df + options.n_uncounted(self.problem.absorbed)
        for factor, part in options.dependence.parts():
            if options.use_correction:
                count = nobs if part.clusters is None else part.clusters.max() + 1
                factor *= count / (count - 1) * (nobs - 1) / left
            yield factor, part

    def _summed(self, df: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Sum the scores over clusters or windows."""
        matrix = self.bread.matrix
        columns = self.bread.columns
        score = self.rows.score
        if self.second is not None:
            matrix = DenseMatrix(matrix.block(ALL, columns) * score[:, None] + self.second)
            columns = np.arange(len(columns))
            score = np.ones(len(score))
        meat = np.zeros((len(columns),) * 2)
        for factor, part in self._parts(df):
            meat += factor * part.sums(matrix, columns, score, self.problem.freq).gram()
        return self.bread.around(meat, signed=self.options.crossed is not None)

    def _jackknife(self) -> np.ndarray:
        groups = self.options.groups
        assert groups is not None
        if False in self.problem.absorbed.nested_in(groups):
            raise InputError(
                "cov_type='CR3' needs each absorbed level to lie within one cluster. Write the "
                "other factors as C(g), with unpenalized='C(g)', or use cov_type='cluster'."
            )
        inflation = 1.0 if self.options.use_correction else groups.max() / (groups.max() + 1)
        return math.sqrt(inflation) * self.bread.jackknife(groups, self.rows.score, self.second)

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``1 - h``, and the directions that rest on rows with a leverage of 1."""
        curvature = self.bread.curvature
        leverage = self.bread.leverage()
        absorbed = self.problem.absorbed.reweighted(curvature)
        room = 1 - leverage - curvature * absorbed.row_forms(f"cov_type={self.options.kind!r}")
        # A row with a leverage of 1 has no residual from which to estimate its variance.
        alone = room < 1e-6
        # A row that its absorbed effect fits exactly has no influence on the slopes.
        telling = np.flatnonzero(alone & (leverage > 1 - WHOLE_LEVERAGE))
        return np.where(alone, np.inf, room), self.bread.influence(telling)

    def _model_variances(self, noise_df: float) -> np.ndarray:
        variances = self.rows.variance(noise_df)
        if self.imputation is None:
            return variances
        return self.imputation.score_variances(
            variances * self._crowding(noise_df), self.rows.score
        )

    def _crowding(self, df: float) -> float:
        """Return the factor by which Huber's ``K²`` is off when ``q/n`` is not small.

        With ``k`` inliers whose columns have the rank ``r``, his ``K = 1 + (q/n)(n - k)/k`` is the
        first-order form of ``(1 - q/n)·k/(k - r)`` (Bellec, Shen and Zhang, 2022). Imputed fits
        take the latter. Complete data keep Huber's, as statsmodels does.
        """
        problem = self.problem
        inside = self.rows.observed > 0
        if inside.all():
            return 1.0
        root = inverse_root(self.bread.gram(np.ones(len(inside))))
        shares, _ = new_directions(root.T @ self.bread.gram(1.0 * inside) @ root, 1.0)
        lost = (
            root.shape[1] - len(shares) + problem.absorbed.rank - problem.absorbed.rows(inside).rank
        )
        share = df / problem.nobs
        inliers = total(inside, problem.freq)
        exact = (1 - share) * inliers / max(inliers - (df - lost), 1.0)
        return float((exact / (1 + share * (problem.nobs - inliers) / inliers)) ** 2)
