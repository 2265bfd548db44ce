"""Poisson's loss, ``y·log(y/μ) - (y - μ)`` with ``μ = exp(η)``.

Counts often vary more than Poisson's law allows. The dispersion is then ``Σ(y - μ)²/Σμ``, which is
what a column without effect meets. Pearson's ``χ²/df`` is too small if the excess grows with ``μ``,
as under the negative binomial law.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from berhureg.counts import are_counts, are_events
from berhureg.errors import InputError
from berhureg.families import overdispersion
from berhureg.matrices import Index
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.canonical import (
    DOMAIN_ROUNDING,
    LARGEST_PREDICTOR,
    Canonical,
    normal_quantiles,
)
from berhureg.objective.losses.protocol import Expansion, Frequencies

if TYPE_CHECKING:
    from berhureg.objective.problem import Problem

_NOTED_DISPERSION = 1.25
"""Below this, standard errors are too small by about a tenth at most."""
_EXCESS_LEVEL = 0.05
"""An estimate from few rows is noisy, so it must exceed Poisson's at this level to be used."""
_NOTED_DEVIATIONS = 3.0
"""Pearson's statistic must also lie this many of its deviations above its mean."""


@dataclass(frozen=True, kw_only=True)
class Poisson(Canonical):
    """Half the deviance of Poisson's law, with the log of the mean as the predictor."""

    dispersion: float | None = field(default=None, compare=False, repr=False)
    """If it was measured beforehand. Otherwise each fit has its own."""
    shows_no_excess: bool = field(default=False, compare=False, repr=False)
    """Whether that measurement found no more than Poisson's variance."""
    name = "poisson"
    title = "Poisson"
    explained_name = "Deviance explained"
    assumption = " with Poisson's variance"
    ratio_name = "rate_ratio"

    @property
    def error_name(self) -> str:
        """What its mean over held-out rows is called."""
        return "half deviance"

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse negative counts, and nothing but zeros."""
        if response.min() < 0:
            raise InputError(f"{name} must be counts, but has the value {response.min():g}.")
        if not response.any():
            raise InputError(f"{name} is 0 in every row used, so its log has no finite fit.")

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return the log of the overall rate."""
        offset = np.zeros(len(response)) if offset is None else offset
        return math.log(total(response, freq)) - float(special.logsumexp(offset, b=freq))

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """Return the expected count."""
        return np.exp(np.minimum(predictor, LARGEST_PREDICTOR))

    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Return ``μ``."""
        return self.mean(np.maximum(eta, -LARGEST_PREDICTOR))

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Work from ``log(μ/y)``, so that large counts do not cancel."""
        is_positive = response > 0
        excess = eta - np.log(np.where(is_positive, response, 1.0))
        excess = np.minimum(excess, LARGEST_PREDICTOR)
        return np.where(is_positive, response * (np.expm1(excess) - excess), np.exp(excess))

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``m·log(m/y) + u - u·log y`` for ``m = y - u``, with 1 for ``y`` if that is 0."""
        base = np.where(response > 0, response, 1.0)
        mean = response - score
        logs = np.log1p(np.maximum((response - base - score) / base, 1e-16 - 1))
        values = np.maximum(mean, 0.0) * logs + score * (1 - np.log(base))
        return np.where(mean >= -DOMAIN_ROUNDING * response.max(), values, np.inf)

    def cumulant(self, cp: Any, eta: Any) -> Any:
        """Write ``exp(η)``."""
        return cp.exp(eta)

    def asymptotes(self, response: np.ndarray) -> np.ndarray:
        """Return -1 for the zeros."""
        return -1.0 * (response == 0)

    def tails(self, response: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the probabilities of a smaller, an equal and a larger count."""
        counts = np.round(response)
        mean = self.mean(eta)
        below = np.where(counts > 0, special.pdtr(np.maximum(counts - 1, 0), mean), 0.0)
        return below, np.exp(_log_mass(counts, eta, mean)), special.pdtrc(counts, mean)

    def normal_scores(
        self,
        response: np.ndarray,
        predictor: np.ndarray,
        freq: np.ndarray,
        rows: Index,
        shares: np.ndarray | float,
    ) -> np.ndarray:
        """Judge overdispersed counts by the negative binomial distribution."""
        means = self.variance(predictor)
        if (sizes := overdispersion.fitted_sizes(response, means, freq)) is None:
            return super().normal_scores(response, predictor, freq, rows, shares)
        tails = overdispersion.tails(response[rows], means[rows], sizes[rows])
        return normal_quantiles(tails, shares)

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Estimate the dispersion. For whole counts it is at least Poisson's own."""
        score, curvature, least = super().expansion(problem, predictor, df)
        if self.dispersion is not None:
            return Expansion(score, curvature, self.dispersion)
        information = counted(curvature, self.weights)
        mean = total(information, problem.freq) / problem.nobs
        # A row's leverage, which its residual lacks, grows with its information.
        corrections = 1 + information / mean * df / max(problem.nobs - df, 1.0)
        squares = total(counted(corrections * score**2, self.weights), problem.freq)
        least *= 1.0 if are_counts(problem.response) else 1e-12 * problem.response.mean()
        return Expansion(score, curvature, max(squares / (mean * problem.nobs), least))

    def linked(self, response: np.ndarray) -> np.ndarray:
        """Return the log of the counts, with half of the least one added to keep it finite."""
        logs = np.log(response + response[response > 0].min() / 2)
        return counted(logs if self.offset is None else logs - self.offset, self.roots)

    def with_dispersion_at(self, problem: Problem, predictor: np.ndarray, df: float) -> Self:
        """Keep Poisson's own dispersion, unless the fit has rows to spare that exceed it."""
        own = super().expansion(problem, predictor, df).dispersion
        found = self.expansion(problem, predictor, df).dispersion
        left = problem.nobs - df
        if are_counts(problem.response):
            is_excess = left >= 1 and special.chdtrc(left, left * found / own) < _EXCESS_LEVEL
            return replace(
                self, dispersion=found if is_excess else own, shows_no_excess=not is_excess
            )
        if left < 1 and are_events(counted(problem.response, self.weights)):
            # These are rates, whose weights are their exposures.
            return replace(self, dispersion=1.0, shows_no_excess=True)
        return replace(self, dispersion=found)

    @property
    def keeps_dispersion(self) -> bool:
        """Whether the dispersion was measured beforehand."""
        return self.dispersion is not None

    def log_likelihood(self, response: np.ndarray, predictor: Any, freq: np.ndarray) -> float:
        """Return Poisson's log-likelihood."""
        eta = self.eta(predictor)
        return total(counted(_log_mass(response, eta, self.mean(eta)), self.weights), freq)

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return the log-likelihood, and Pearson's statistic per degree of freedom."""
        pearson = total(self.residuals(response, predictor) ** 2, freq)
        return {
            "Log-likelihood": self.log_likelihood(response, predictor, freq),
            "Pearson chi2 / df": pearson / df_resid if df_resid > 0 else math.nan,
        }

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Say when Poisson's variance does not hold."""
        response = problem.response
        remedy = "For standard errors that allow for that, use cov_type='HC1'."
        if self.weights is None and not are_counts(response):
            return [f"The response is not a count, so its variance need not be its mean. {remedy}"]
        if self.shows_no_excess:
            return []  # a larger fit showed none, so any excess is this one's own misfit
        left = problem.nobs - df
        pearson = total(self.residuals(response, predictor) ** 2, problem.freq)
        # Means near 0 make the statistic's tail long, and no one of them may decide its variance.
        means = np.maximum(self.curvature(response, predictor, scale), 1 / problem.nobs)
        deviation = math.sqrt(total(2 + 1 / means, problem.freq))
        if left < 1 or pearson < max(
            _NOTED_DISPERSION * left, left + _NOTED_DEVIATIONS * deviation
        ):
            return []
        ratio = f"{pearson / left:,.1f}"
        return [f"The counts are overdispersed, with {ratio} times Poisson's variance. {remedy}"]


def _log_mass(counts: np.ndarray, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return counts * eta - mean - special.gammaln(counts + 1)
