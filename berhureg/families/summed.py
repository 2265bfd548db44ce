"""The figures of a summary, from sums over parts of the rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.errors import InputError
from berhureg.families import overdispersion
from berhureg.families.condensed import Bulk, Sums, condensed, expansion_sums, without_rows
from berhureg.families.estimation import Estimation
from berhureg.families.glm import GLM
from berhureg.families.observed import Observed
from berhureg.families.protocol import Family
from berhureg.families.registry import FAMILIES, is_named
from berhureg.families.requirements import require_curvature
from berhureg.matrices import DenseMatrix
from berhureg.matrices.arrays import total, winsorized
from berhureg.objective.solution import Solution
from berhureg.solvers.null_fit import fit_null

_COLLAPSED = (
    "Huber's scale is 0 on these data, as happens when about half of the responses are tied. The "
    "loss is then not smooth, and engine='dask' needs a smooth loss. Use ols(), or fit a sample "
    "in memory."
)


def require_summable(family: Family, options: dict[str, object]) -> None:
    """Refuse a family that cannot be fitted from sums over the rows."""
    require_curvature(family, "engine='dask'", "Use rlm(), or fit a sample in memory.")
    if family.loss.name not in FAMILIES or not is_named(family, options):
        raise InputError("engine='dask' takes the built-in losses, and no loss of your own.")
    if family.alpha is not None and family.parameters["alpha"] is None:
        raise InputError(
            "engine='dask' needs the negative binomial's alpha to be given, as estimating it takes "
            "many passes. Take res.alpha from a fit to a sample of the frame."
        )
    if family.is_additive and not family.typical_scale(1.0):
        raise InputError("engine='dask' needs M above 1, or else Huber's loss is not smooth.")


def require_scale(scale: float) -> None:
    """Refuse a fit at which Huber's scale has collapsed."""
    if not scale > 0:
        raise InputError(_COLLAPSED)


class Baseline(NamedTuple):
    """What R² compares a fit with: a constant, if it `has_constant`, near the solution `start`.

    Under Huber's loss, residuals are first winsorized at a multiple of `sigma`.
    """

    has_constant: bool
    sigma: float
    start: Solution | None = None

    def problem(self, rows: Estimation, predictor: np.ndarray, ones: np.ndarray) -> Estimation:
        """Return the problem of the constant alone, whose column is `ones`."""
        response = rows.response
        if math.isfinite(rows.outlier_limit(self.sigma)):
            response = predictor + rows.winsorized(response - predictor, self.sigma)
        matrix = DenseMatrix(ones[:, None][:, : int(self.has_constant)])
        return replace(rows, response=response, matrix=matrix, n_free=matrix.shape[1], groups=None)

    def near(self, sample: Estimation, sample_mean: float, mean: float) -> Baseline:
        """Start from a sample's fit of the constant, moved to suit the `mean` of all responses."""
        start = fit_null(sample).solution
        if isinstance(family := sample.family, GLM):
            shift = family.link(np.array(mean)) - family.link(np.array(sample_mean))
            start = start._replace(coefs=start.coefs + shift)
        return self._replace(start=start)

    def sums(self, rows: Estimation, predictor: np.ndarray, scale: float, ones: np.ndarray) -> Sums:
        """Sum the fit's loss, and the constant's with its derivatives."""
        assert self.start is not None
        alone = self.problem(rows, predictor, ones)
        return {
            "fit": total(rows.loss.row_values(alone.response, predictor, scale), rows.freq),
            "nobs": rows.nobs,
            "gram": alone.gram,
            "constant": expansion_sums(alone, self.start.coefs, self.start.scale),
        }

    def explained(self, sample: Estimation, sums: Sums, scale: float) -> float:
        """Return R², as `r_squared` defines it. The `sample` is a `problem` of the constant."""
        assert self.start is not None
        loss = sums["fit"] + sums["nobs"] * scale * sample.loss.resists_outliers
        if self.has_constant or sample.family.is_additive:
            bulk = Bulk(sums["nobs"], sums["gram"])
            alone = condensed(without_rows(sample), bulk, sums["constant"], *self.start[:2])
            best = alone.fitted(fit_null(alone).solution)
            baseline = alone.loss.value(alone.response, best, alone.freq)
        else:
            baseline = sums["constant"]["loss"]
        power = 2 / sample.loss.degree if sample.family.is_additive else 1.0
        return float(1 - (loss / baseline) ** power) if baseline > 0 else math.nan


def noise_sums(rows: Estimation, predictor: np.ndarray, scale: float) -> np.ndarray:
    """Count the inliers and the outliers, and sum the inliers' squares and fourth powers."""
    edge = rows.loss.linear_beyond(scale)
    resid = rows.family.residuals(rows.response, predictor)
    inside = np.abs(resid) <= edge
    squares = (winsorized(resid, edge) * inside) ** 2
    return np.array([total(part, rows.freq) for part in (inside, ~inside, squares, squares**2)])


def scale_error(family: Family, sums: np.ndarray, scale: float, df: float) -> float:
    """Return the family's `scale_error`, through three residuals that have these `noise_sums`."""
    inliers, outliers, squares, fourth = sums
    size = math.sqrt(fourth / squares) if squares else 0.0
    count = squares / size**2 if size else 0.0
    far = 2 * family.loss.linear_beyond(scale) if outliers else 0.0
    freq = np.array([count, inliers - count, outliers])
    return family.scale_error(np.array([size, 0.0, far]), freq, scale, df)


def likelihood_sums(rows: Observed) -> np.ndarray:
    """Sum what the log-likelihood needs, and the squared Pearson residuals."""
    pearson = float(rows.counts @ rows.residuals**2)
    if not rows.family.is_additive:
        return np.array([rows.log_likelihood, pearson])
    jacobian = 0.0 if rows.weights is None else rows.counts @ np.log(rows.weights) / 2
    return np.array([jacobian, pearson])


def log_likelihood(family: Family, sums: np.ndarray, nobs: float) -> float | None:
    """Return it from `likelihood_sums`. Huber's needs a scale of its own, and so more passes."""
    if not family.is_additive:
        return float(sums[0])
    if not family.loss.is_quadratic:
        return None
    resid = np.array([math.sqrt(sums[1] / nobs)])
    return float(sums[0] + family.log_likelihood(resid, 0.0, np.array([nobs])))


def figures(sample: Observed, sums: np.ndarray, df_resid: float) -> dict[str, float]:
    """Return the figures that a `sample` would show, with those that are sums over all rows."""
    whole = {"Log-likelihood": float(sums[0]), "Pearson chi2 / df": float(sums[1] / df_resid)}
    return {name: whole.get(name, value) for name, value in sample.figures(df_resid).items()}


def overdispersion_remarks(sample: Observed, sums: np.ndarray, nobs: float, df: float) -> list[str]:
    """Say when counts vary more than their family allows. The `sample` gives the test's margin."""
    if sample.family.dispersion is None:
        return []
    kurtosis = 6 * (sample.family.alpha or 0.0) + 1 / np.maximum(sample.hat_weights, 1 / nobs)
    freq = sample.counts * nobs / sample.counts.sum()
    if not (ratio := overdispersion.excess(float(sums[1]), kurtosis, freq, df)):
        return []
    return [
        f"The response is overdispersed, with {ratio:,.1f} times the variance of its family. For "
        "standard errors that allow for that, use cov_type='HC1'."
    ]
