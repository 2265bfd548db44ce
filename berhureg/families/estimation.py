"""An optimization problem together with its family, and the statistics that depend on both."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from berhureg.families.protocol import Family
from berhureg.matrices import arrays
from berhureg.matrices.arrays import total
from berhureg.matrices.protocol import CHEAP_SQUARE
from berhureg.objective.duality_gap import EXACT_FIT
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.objective.problem import Fitted, Problem
from berhureg.solvers.null_fit import fit_null
from berhureg.solvers.path import Point

_NEARLY_SEPARATED = 0.25
"""Below this fraction of the null model's loss, the remaining loss comes from only a few rows."""


@dataclass(frozen=True, eq=False)
class Estimation(Problem):
    """A problem with the `family` of its loss. `variance` is the noise's, if it is known."""

    family: Family = field(kw_only=True)
    variance: float | None = None

    def under(self, family: Family, **changes: Any) -> Estimation:
        """Return the problem under another family, with any other changes."""
        return replace(self, loss=family.loss, family=family, **changes)

    @property
    def needs_spare_rows(self) -> bool:
        """Whether a saturated fit would look good, because it leaves no estimate of the noise."""
        return self.is_wide or self.family.measured is None

    def separates(self, share: float, limit: float = _NEARLY_SEPARATED) -> bool:
        """Tell whether a fit with this `share` of the null loss nearly separates two classes."""
        return self.family.is_binary and share < limit

    def is_nearly_separated(self, predictor: np.ndarray) -> bool:
        """Tell the same of a fit's predictor, if there are few enough columns to act on it."""
        if not self.family.is_binary or self.n_coefs > CHEAP_SQUARE:
            return False
        fits = predictor, self.fitted(fit_null(self).solution)
        left, whole = (self.loss.value(self.response, fit, self.freq) for fit in fits)
        return self.separates(left / whole if whole else 1.0)

    def is_exact(self, resid: np.ndarray) -> bool:
        """Tell whether residuals are nearly 0. Those of separated classes do not count."""
        return not self.family.is_binary and np.abs(resid).max() <= EXACT_FIT * self.unit

    def dispersion_from(self, estimate: float, unit: float) -> float:
        """Return an estimate from the residuals; or for two classes the `unit` of their weights."""
        return unit if self.family.is_binary else estimate

    def spread(self, resid: np.ndarray, df: float = 0.0) -> float:
        """Estimate the standard deviation of some residuals, as robustly as the loss."""
        return self.family.spread(resid, self.freq, self.negligible_residual, df)

    def sigma(self, predictor: np.ndarray, df: float = 0.0) -> float:
        """Return the `spread` of a fit's residuals."""
        if self.family.dispersion is not None:
            return math.sqrt(self.family.dispersion)
        return self.spread(self.family.residuals(self.response, predictor), df)

    def span(self, null: Fitted) -> float:
        """Return the range that a fit has to explain beyond the `null` one, in units of ``η``."""
        return self.sigma(self.fitted(null)) if self.family.is_location else 1.0

    def quadratic_range(self, predictor: np.ndarray) -> float:
        """Return the size of a change in the `predictor` over which the loss's curvature varies."""
        return self.sigma(predictor) if self.family.is_location else self.unit

    def outlier_limit(self, spread: float) -> float:
        """Return the absolute residual that marks an outlier; infinite if the loss isn't robust."""
        return OUTLIER_SPREADS * spread if self.loss.resists_outliers else math.inf

    def winsorized(self, resid: np.ndarray, spread: float) -> np.ndarray:
        """Move residuals to within the `outlier_limit`."""
        limit = self.outlier_limit(spread)
        return resid if math.isinf(limit) else arrays.winsorized(resid, limit)

    def noise_squares(self, squares: float, df: float) -> float:
        """Return the residual `squares` on `df` degrees of freedom, or what a known noise gives."""
        return squares if self.variance is None else self.variance * df

    def misfit(self, losses: np.ndarray, fit: Callable[[], tuple[np.ndarray, float]]) -> np.ndarray:
        """Turn values of the loss into ``-degree/n`` times a log-likelihood, up to a constant.

        With the noise's size profiled out, that is their logarithm. Otherwise ``2·loss/φ`` serves
        as a deviance (Wedderburn, 1974, Biometrika 61). `fit` gives the predictor and the degrees
        of freedom of the large model in which the dispersion ``φ`` is then measured.
        """
        degree = self.loss.degree
        if not self.family.is_additive:
            return degree * losses / (self.family.expansion(self, *fit()).dispersion * self.nobs)
        # Exact fits all have the same loss, so that the sparsest wins.
        exact = self.nobs * (self.exact_squares / self.nobs) ** (degree / 2)
        return np.log(np.maximum(losses, exact))

    def scales(self, points: Sequence[Point], left: np.ndarray) -> np.ndarray:
        """Return the `scale` to report for fits with these degrees of freedom `left`."""
        squares = [point.loss for point in points]
        if self.family.has_scale and not self.family.is_additive:
            resids = (self.family.residuals(self.response, self.fitted(p)) for p in points)
            squares = [total(resid**2, self.freq) for resid in resids]
        own = np.array([point.scale for point in points])
        return self.family.reported_scale(own, squares / np.where(left > 0, left, np.nan))

    def has_errors(self, scale: float) -> bool:
        """Tell whether a fit at this scale of the loss has a curvature, and so standard errors."""
        return scale != 0 or not self.family.is_additive

    def noise_df(self, df: float, squared_trace: Callable[[], float]) -> float:
        """Return the degrees of freedom that a shrunken fit takes from the noise's estimate.

        Near interpolation ``n - tr(H)`` is far above the residuals' ``tr((I - H)²)``, and would
        make the noise vanish. Only least squares has a hat matrix ``H`` that gives the latter.
        """
        if df > self.nobs / 2 and self.loss.is_quadratic:
            return 2 * df - squared_trace() - self.absorbed.rank
        return df

    def remarks(self, predictor: np.ndarray, scale: float, df: float, is_robust: bool) -> list[str]:
        """Return the family's remarks. Robust standard errors do not rest on a fixed variance."""
        if is_robust and self.family.dispersion is not None:
            return []
        return self.family.remarks(self, predictor, scale, df)
