"""The negative binomial distribution of counts, whose variance is ``μ + α·μ²``.

An unknown ``α`` is estimated once, in a model with every column that may have an effect, and is
then used along the whole path. It maximises

    log-likelihood + (k/2n)·Σ log(1 + α·μ),

where ``k`` counts that model's penalized columns. The second term is Cox and Reid's (1987)
adjustment with equal leverages. Without it, columns with no effect would fit part of the
overdispersion. Without a penalty ``k`` is 0, and this is the maximum likelihood estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import optimize, special

from berhureg.counts import are_counts
from berhureg.errors import InputError
from berhureg.families import overdispersion
from berhureg.families.glm import Discrete, LogLinear, glm_display
from berhureg.families.poisson import PoissonFamily
from berhureg.families.protocol import Family, LargeFit
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.negative_binomial import NegativeBinomialDeviance
from berhureg.objective.losses.protocol import Information, Predictor
from berhureg.objective.problem import Problem

_CROWDED = 0.1
"""With more unpenalized coefficients per row, ``α`` is too small by a sixth or more."""


@dataclass(frozen=True)
class NegativeBinomial(LogLinear[NegativeBinomialDeviance], Discrete[NegativeBinomialDeviance]):
    """Overdispersed counts. Unless `alpha` `is_given`, the loss holds a provisional value of it."""

    loss: NegativeBinomialDeviance = field(default=NegativeBinomialDeviance(alpha=1.0))
    is_given: bool = False

    display = glm_display(
        "Negative Binomial",
        label="negative binomial",
        ratio="rate_ratio",
        assumes=" with the negative binomial variance",
    )

    @classmethod
    def of(cls, alpha: float | None = None, **_: Any) -> Self:
        """Return the family with this ``α``, or with one that is to be estimated."""
        return cls() if alpha is None else cls(NegativeBinomialDeviance(alpha=alpha), True)

    @property
    def parameters(self) -> dict[str, Any]:
        """``α``, if it is given."""
        return {"alpha": self.loss.alpha if self.is_given else None}

    @property
    def alpha(self) -> float:
        """The ``α`` in use."""
        return self.loss.alpha

    def at(self, alpha: float) -> Self:
        """Return the family at an estimate of ``α``."""
        return replace(self, loss=replace(self.loss, alpha=alpha))

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse what is not a count."""
        super().check_response(response, name)
        if not are_counts(response):
            value = response[np.abs(response - response.round()).argmax()]
            raise InputError(
                f"{name} must be whole counts, but has the value {value:g}. For a rate, give the "
                "count and its `exposure`. For an amount, use glm() with family='tweedie'."
            )

    def stabilized(self, mean: np.ndarray) -> np.ndarray:
        """Return Anscombe's transform."""
        return 1.5 * mean ** (2 / 3) * special.hyp2f1(2 / 3, 1 / 3, 5 / 3, -self.alpha * mean)

    def tails(
        self, response: np.ndarray, eta: np.ndarray, freq: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the probabilities of a smaller, an equal and a larger count."""
        if not self.alpha:
            return PoissonFamily().tails(response, eta, freq)
        return overdispersion.tails(response, self.mean(eta), np.full(len(eta), 1 / self.alpha))

    def linked(self, response: np.ndarray) -> np.ndarray:
        """Return the log of the counts."""
        return self._linked(response, lifted=True)

    def measured_on(self, problem: Problem, large: LargeFit, is_crowded: bool) -> Family:
        """Alternate between the coefficients and ``α``. The two are nearly orthogonal."""
        if self.is_given:
            return self
        family = self
        for _ in range(50):
            before = family.alpha
            predictor, df = large(family)
            spare = (df - problem.n_given) / problem.nobs
            family = self.at(self.best_alpha(problem.response, predictor, problem.freq, spare))
            if math.isclose(family.alpha, before, rel_tol=1e-6):
                break
        return replace(family, measured=1.0)

    def best_alpha(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray | None, spare: float
    ) -> float:
        """Maximise the adjusted likelihood at a fit that has `spare` penalized columns per row."""
        profile = self._profile(response, predictor, freq, spare)
        mean = float(np.average(response, weights=freq))
        found = optimize.minimize_scalar(
            lambda log_alpha: -profile(math.exp(log_alpha)),
            bounds=(math.log(1e-5 / max(mean, 1.0)), 12.0),
            options={"xatol": 1e-8},
        )
        return math.exp(found.x) if -found.fun > profile(0.0) else 0.0

    def _profile(
        self, response: np.ndarray, predictor: Predictor, freq: np.ndarray | None, spare: float
    ) -> Callable[[float], float]:
        """Return the adjusted log-likelihood as a function of ``α``."""
        eta = self.loss.eta(predictor)
        means = self.loss.mean(eta)
        weights = counted(counted(np.ones(len(response)), freq), self.loss.weights)
        counts, codes = np.unique(response, return_inverse=True)
        tallies = np.bincount(codes, weights)
        constant = float(weights @ (response * eta))

        def log_likelihood(alpha: float) -> float:
            if not alpha:
                return constant - float(weights @ means + tallies @ special.gammaln(counts + 1))
            size = 1 / alpha
            ways = counts * math.log(alpha) - special.betaln(size, counts + 1)
            ways -= np.log(size + counts)
            shares = weights * (response + size - spare / 2)
            return constant + float(tallies @ ways - shares @ np.log1p(alpha * means))

        return log_likelihood

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return the log-likelihood at this ``α``."""
        return self._profile(response, predictor, freq, 0.0)(self.alpha)

    def information(
        self, problem: Problem, columns: np.ndarray, predictor: np.ndarray, scale: float
    ) -> Information:
        """With an estimated ``α``, return the observed information, as statsmodels does."""
        rows = super().information(problem, columns, predictor, scale)
        alpha = self.alpha
        if self.is_given or not alpha:
            return rows
        profile = self._profile(problem.response, predictor, problem.freq, 0.0)
        low, middle, high = (profile(alpha * share) for share in (0.999, 1.0, 1.001))
        curvature = (2 * middle - low - high) / (0.001 * alpha) ** 2
        nuisance = rows.score * rows.expected, curvature
        observed = rows.observed
        return Information(rows.score, observed, observed, lambda _: observed, nuisance)

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Add ``α``."""
        name = "Alpha (given)" if self.is_given else "Alpha"
        return {**super().figures(response, predictor, freq, df_resid), name: self.alpha}

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Say when ``α`` is 0, or too small."""
        if self.is_given:
            pearson = total(self.residuals(problem.response, predictor) ** 2, problem.freq)
            means = self.loss.mean(self.loss.eta(predictor))
            kurtosis = 6 * self.alpha + 1 / np.maximum(means, 1 / problem.nobs)
            if ratio := overdispersion.excess(pearson, kurtosis, problem.freq, df):
                return [
                    f"The counts have {ratio:,.1f} times the variance that this alpha gives. "
                    "Leave alpha out, or use cov_type='HC1'."
                ]
        elif not self.alpha:
            return ["The counts show no overdispersion, so alpha is 0 and the fit is Poisson's."]
        elif problem.n_given > _CROWDED * problem.nobs:
            return [
                f"With only {problem.nobs / problem.n_given:.1f} rows per unpenalized coefficient, "
                "alpha and the standard errors are too small. Use cov_type='HC3'."
            ]
        return []
