"""Standard errors of linear combinations of the coefficients and of any absorbed effects.

Write ``x'β + d'α`` as ``δ'β + d'γ``, where ``δ = x - E'd``, ``E`` holds the columns' regressions on
the dummies ``D``, and ``γ = α + Eβ``. To first order ``γ`` moves by ``(D'WD)⁻D'u``, for the scores
``u`` and the curvatures ``W``. So the fit's own meat gives its variance, and its covariance with
``β``, with no square array of the levels. The result equals that of a fit with dummies.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from berhureg.covariance.bread import Bread
from berhureg.covariance.meats import Meat
from berhureg.errors import InputError
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, arrays


class Combinations:
    """Gives the standard errors of a fit's combinations."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def mean_levels(self, shares: np.ndarray) -> np.ndarray:
        """Sum the absorbed dummies over the rows, for (m × n) `shares`."""
        design = self.fit.design
        return shares @ design.absorbed.marks(design.codes) if design.absorbed else shares[:, :0]

    def of_rows(self, rows: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        """Return the standard errors of single rows' linear predictors."""
        absorbed = self.fit.design.absorbed
        if not absorbed:
            return self.errors(rows, rows[:, :0])
        clusterings = self.fit.options.covariance.clusterings
        if any(absorbed.nested_in(groups).any() for groups in clusterings):
            raise InputError(
                "An absorbed level lies within one cluster, so its effect has no clustered "
                "standard error, and nor has a prediction. Use another cov_type, such as 'HC1'."
            )
        return self.errors(rows, absorbed.marks(codes))

    def errors(self, rows: np.ndarray, levels: np.ndarray | sparse.csr_array) -> np.ndarray:
        """Return standard errors for `rows` of the columns and `levels` of the absorbed dummies."""
        covariance = self.fit.covariance
        if not levels.shape[1] or np.isnan(covariance.factor).all():
            return covariance.errors(covariance.loadings(rows))
        return self._levels.errors(rows, sparse.csr_array(levels))

    @cached_property
    def _levels(self) -> _Levels:
        return _Levels(self.fit)


class _Levels:
    def __init__(self, fit: Fit) -> None:
        self.covariance = fit.covariance
        sample = fit.sample
        options = fit.options.on_rows(fit.kept).covariance
        scaled = fit.scaled_columns(fit.in_model)
        problem = scaled.problem
        columns = np.arange(problem.width)
        predictor = scaled.fitted(sample, fit.linear_predictor)
        scale = problem.loss.scale(problem.response, predictor, problem.freq)
        rows = problem.family.information(problem, columns, predictor, scale)
        curvature = rows.expected if options.kind == "oracle" else rows.observed
        problem = problem.net_under(curvature)
        bread = Bread(problem, columns, curvature, None, np.zeros((0, 0)))
        absorbed = problem.absorbed.reweighted(curvature)
        self.diagonal, self.root = absorbed.inverse("This standard error")
        raw = sample.exog.block(ALL, fit.covariance.columns)
        self.effects = absorbed.effects(arrays.counted(raw.T, absorbed.roots).T)

        dummies = (
            absorbed.marks(absorbed.codes)
            * arrays.counted(np.ones(len(raw)), absorbed.roots)[:, None]
        )
        parts = Meat(problem, bread, rows, options, None).summing(fit.df_used)
        self.sums = [(factor, sparse.csr_array(S @ dummies)) for factor, S in parts]
        self.through = sum(factor * (K.T @ (K @ self.root)) for factor, K in self.sums)
        self.inner = self.root.T @ self.through

        # Under shrinkage, constraints or ties, this covariance is small and is left out.
        self.cross = np.zeros(self.effects.shape)
        if not (fit.shrinkage or fit.bundles or fit.model.options.constraints is not None):
            influence = scaled.coordinates.params(bread.influence(np.arange(len(raw))).T)
            influence = influence[:, fit.covariance.columns]
            pairs = zip(parts, self.sums, strict=True)
            cross = sum(f * (K.T @ (S @ influence)) for (f, S), (_, K) in pairs)
            self.cross = self.diagonal[:, None] * cross + self.root @ (self.root.T @ cross)

    def errors(self, rows: np.ndarray, levels: sparse.csr_array) -> np.ndarray:
        net = rows - levels @ self.effects
        variances = self.covariance.errors(self.covariance.loadings(net)) ** 2
        variances += 2 * np.einsum("ij,ij->i", levels @ self.cross, net)
        own = sparse.csr_array(levels * self.diagonal)
        own.eliminate_zeros()
        is_single = np.diff(own.indptr).max() <= 1
        for factor, sums in self.sums:
            if is_single:
                variances += factor * (own.power(2) @ sums.power(2).sum(axis=0))
            else:
                variances += factor * (own @ sums.T).power(2).sum(axis=1)
        for part in arrays.row_chunks(len(rows), self.root.shape[1]):
            shared = levels[part] @ self.root
            loads = 2 * (own[part] @ self.through) + shared @ self.inner
            variances[part] += np.einsum("ij,ij->i", loads, shared)
        return np.sqrt(np.where(variances < 0, np.nan, variances))
