"""The meat of each kind of covariance, with its correction for few rows.

The robust meat is ``Σ u²·d d'`` (White, 1980), with the leverage corrections of MacKinnon and White
(1985); the same over clusters' sums (Liang and Zeger, 1986); or over Bartlett's windows (Newey and
West, 1987). The family gives the meat of the default covariance.
"""

from __future__ import annotations

import math

import numpy as np

from berhureg.covariance.bread import WHOLE_LEVERAGE, Bread
from berhureg.covariance.options import CovarianceOptions
from berhureg.errors import InputError
from berhureg.imputation.projection_error import ProjectionError
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.arrays import total
from berhureg.matrices.rank import inverse_root, new_directions
from berhureg.objective.losses.protocol import Information
from berhureg.objective.problem import Problem

_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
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
        """Return the sandwich's root and signs, and the directions that this meat cannot tell."""
        kind = self.options.kind
        unknown = self.bread.null[:, :0]
        if kind in ("cluster", "HAC"):
            return *self._summed(df), unknown
        if kind == "CR3":
            return self._jackknife(), None, unknown
        variances = self.rows.score**2
        inflation = 1.0
        if kind == "oracle":
            variances = self._model_variances(noise_df)
        elif kind == "HC1":
            inflation = self.problem.nobs / max(self.problem.nobs - noise_df, 1e-12)
        elif kind in _LEVERAGE_POWERS:
            room, unknown = self._room()
            variances = variances / room ** _LEVERAGE_POWERS[kind]
        return math.sqrt(inflation) * self.bread.around_rows(variances, self.second), None, unknown

    def _summed(self, df: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Sum the scores over clusters or windows, with statsmodels' corrections."""
        options = self.options
        nobs = self.problem.nobs
        matrix = self.bread.matrix
        columns = self.bread.columns
        score = self.rows.score
        if self.second is not None:
            matrix = DenseMatrix(matrix.block(ALL, columns) * score[:, None] + self.second)
            columns = np.arange(len(columns))
            score = np.ones(len(score))
        left = nobs - df + options.n_uncounted(self.problem.absorbed)
        meat = np.zeros((len(columns),) * 2)
        for factor, part in options.dependence.parts():
            sums = part.sums(matrix, columns, score, self.problem.freq)
            if options.use_correction:
                count = nobs if part.clusters is None else sums.shape[0]
                factor *= count / (count - 1) * (nobs - 1) / left
            meat += factor * sums.gram()
        return self.bread.around(meat, signed=options.crossed is not None)

    def _jackknife(self) -> np.ndarray:
        groups = self.options.groups
        assert groups is not None
        if not self.problem.absorbed.nested_in(groups).all():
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
        # A row that decides its own fit has no residual to tell its variance.
        alone = room < 1e-6
        # One that its absorbed level decides has no say in the slopes.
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
