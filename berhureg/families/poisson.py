"""The statistics of counts, with the log of the mean as the predictor.

Counts are often overdispersed. Tuning then uses the dispersion ``Σ(y - μ)²/Σμ``, which is the
variance inflation of the score of a column with no effect. Pearson's ``χ²/df`` is too small if
the overdispersion grows with ``μ``, as under the negative binomial distribution.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from berhureg.counts import are_counts, are_events
from berhureg.errors import InputError
from berhureg.families import overdispersion
from berhureg.families.glm import Discrete, glm_display
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.poisson import Poisson
from berhureg.objective.losses.protocol import Frequencies
from berhureg.objective.problem import Problem

_EXCESS_LEVEL = 0.05
"""The significance level of the test for overdispersion, whose estimate from few rows is noisy."""


@dataclass(frozen=True)
class PoissonFamily(Discrete[Poisson]):
    """Poisson's distribution, with a quasi-likelihood for the selection."""

    loss: Poisson = field(default_factory=Poisson)
    shows_no_excess: bool = field(default=False, compare=False, repr=False)
    """Whether the `measured` dispersion was no more than Poisson's own."""

    display = glm_display(
        "Poisson",
        ratio="rate_ratio",
        assumes=" with Poisson's variance",
        caption="These residuals allow for any overdispersion.",
    )

    def link(self, mean: np.ndarray) -> np.ndarray:
        """Return the logarithm."""
        return np.log(mean)

    def stabilized(self, mean: np.ndarray) -> np.ndarray:
        """Return Anscombe's transform."""
        return 1.5 * mean ** (2 / 3)

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse negative counts, and nothing but zeros."""
        if response.min() < 0:
            raise InputError(f"{name} must be counts, but has the value {response.min():g}.")
        if not response.any():
            raise InputError(f"{name} is 0 in every row used, so the estimates are not finite.")

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return the log of the overall rate."""
        offset = np.zeros(len(response)) if offset is None else offset
        return math.log(total(response, freq)) - float(special.logsumexp(offset, b=freq))

    def tails(
        self, response: np.ndarray, eta: np.ndarray, freq: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Judge overdispersed counts by the negative binomial distribution."""
        means = self.loss.variance(eta)
        if (sizes := overdispersion.fitted_sizes(response, means, freq)) is not None:
            return overdispersion.tails(response, means, sizes)
        counts = np.round(response)
        below = np.where(counts > 0, special.pdtr(np.maximum(counts - 1, 0), means), 0.0)
        equal = np.exp(overdispersion.poisson_log_mass(counts, eta, means))
        return below, equal, special.pdtrc(counts, means)

    def moments(self, problem: Problem, score: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """Add the squared scores, alone and times each row's information."""
        squares = counted(counted(score**2, self.loss.weights), problem.freq)
        return super().moments(problem, score, weights) | {
            "squares": float(squares.sum()),
            "informed": float(squares @ counted(weights, self.loss.weights)),
            "fractional": 1.0 * (not are_counts(problem.response)),
            "response": total(problem.response, problem.freq),
        }

    def dispersion_of(self, sums: Mapping[str, float], df: float) -> float:
        """Estimate the dispersion. For whole counts it is at least Poisson's own."""
        if self.measured is not None:
            return self.measured
        nobs = sums["nobs"]
        # A squared residual is too small by the row's leverage, which grows with its information.
        lacking = sums["informed"] * nobs / sums["information"] * df / max(nobs - df, 1.0)
        least = super().dispersion_of(sums, df)
        least *= 1e-12 * sums["response"] / nobs if sums["fractional"] else 1.0
        return max((sums["squares"] + lacking) / sums["information"], least)

    def linked(self, response: np.ndarray) -> np.ndarray:
        """Return the log of the counts, as tuning estimates their dispersion."""
        return self._linked(response, lifted=True)

    def measured_at(self, problem: Problem, predictor: np.ndarray, df: float) -> Self:
        """Keep the Poisson dispersion, unless the residuals show significant overdispersion."""
        score, weights, found = self.expansion(problem, predictor, df)
        own = super().dispersion_of(self.moments(problem, score, weights), df)
        left = problem.nobs - df
        if are_counts(problem.response):
            is_excess = left >= 1 and special.chdtrc(left, left * found / own) < _EXCESS_LEVEL
            return replace(
                self, measured=found if is_excess else own, shows_no_excess=not is_excess
            )
        if left < 1 and are_events(counted(problem.response, self.loss.weights)):
            # These are rates, whose weights are their exposures.
            return replace(self, measured=1.0, shows_no_excess=True)
        return replace(self, measured=found)

    def log_likelihood(self, response: np.ndarray, predictor: Any, freq: np.ndarray) -> float:
        """Return Poisson's log-likelihood."""
        eta = self.loss.eta(predictor)
        return total(
            counted(
                overdispersion.poisson_log_mass(response, eta, self.mean(eta)), self.loss.weights
            ),
            freq,
        )

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return the log-likelihood, and Pearson's statistic per degree of freedom."""
        pearson = total(self.residuals(response, predictor) ** 2, freq)
        ratio = pearson / df_resid if df_resid > 0 else math.nan
        return {**super().figures(response, predictor, freq, df_resid), "Pearson chi2 / df": ratio}

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Say when Poisson's variance does not hold."""
        response = problem.response
        remedy = "For standard errors that allow for that, use cov_type='HC1'."
        if self.loss.weights is None and not are_counts(response):
            return [
                f"The response is not a count, so its variance need not equal its mean. {remedy}"
            ]
        if self.shows_no_excess:
            return []  # a larger model showed no overdispersion, so any excess is lack of fit
        pearson = total(self.residuals(response, predictor) ** 2, problem.freq)
        # Means near 0 give the statistic a long tail, and no single one may dominate its variance.
        means = np.maximum(self.loss.curvature(response, predictor, scale), 1 / problem.nobs)
        if not (ratio := overdispersion.excess(pearson, 1 / means, problem.freq, df)):
            return []
        text = f"The counts are overdispersed, with {ratio:,.1f} times Poisson's variance. {remedy}"
        return [text + " To model it, use negativebinomial()." * are_counts(response)]
