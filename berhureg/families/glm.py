"""Generalized linear models: a link, a variance function ``V`` and a dispersion ``φ``.

The working weights are ``(dμ/dη)²/V(μ)``. Where ``φ`` is unknown, it is Pearson's statistic over
the degrees of freedom left. See McCullagh and Nelder (1989), Generalized Linear Models, chapter 2.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from berhureg.errors import InputError
from berhureg.families.display import Check, Display
from berhureg.families.protocol import Family
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.deviance import Deviance
from berhureg.objective.losses.protocol import Expansion, Frequencies, Information, Predictor
from berhureg.objective.problem import Problem

D = TypeVar("D", bound=Deviance, covariant=True)


def glm_display(title: str, **words: Any) -> Display:
    """Return the labels of a generalized linear model, with any that differ from the defaults."""
    usual = Display(
        title=title,
        label=title,
        error="half deviance",
        explained="Deviance explained",
        fitted_axis="linear predictor",
        residual_axis="quantile residual",
    )
    return replace(usual, **words)


@dataclass(frozen=True)
class GLM(Family[D]):
    """A subclass gives its `display`, its `dispersion`, and the abstract methods below."""

    is_location = False

    @property
    def checks(self) -> Collection[Check]:
        """Likelihoods of two fits can be compared only at one dispersion."""
        return Check.INFLUENCE, *[Check.LOST_LIKELIHOOD] * (self.dispersion is not None)

    @abstractmethod
    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return the log-likelihood, at the `measured` dispersion if that is unknown."""

    @abstractmethod
    def link(self, mean: np.ndarray) -> np.ndarray:
        """Return ``η``."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return ``μ``."""

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return ``dμ/dη``."""

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        """Return the loss's curvature at ``y = μ``. It is linear in ``y``, so that is its mean."""
        return self.loss.unit_curvature(self.mean(eta), eta)

    def stabilized(self, mean: np.ndarray) -> np.ndarray:
        """Return Anscombe's transform ``∫V(μ)^(-1/3) dμ``, which makes a response near normal."""
        raise InputError(f"The loss {self.loss.name!r} has no Anscombe residuals.")

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return the link of the mean response, less the mean offset."""
        shift = 0.0 if offset is None else np.average(offset, weights=freq)
        with np.errstate(divide="ignore", invalid="ignore"):
            level = float(self.link(np.average(response, weights=freq)) - shift)
        if not math.isfinite(level):
            raise InputError("The link of the mean response is not finite, so there is no fit.")
        return level

    def residuals(self, response: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        """Return Pearson's residuals."""
        weights = self.working_weights(self.loss.eta(predictor))
        return self.loss.score(response, predictor, 1.0) / np.sqrt(weights)

    def spread(
        self, resid: np.ndarray, freq: Frequencies, zero: float = 0.0, df: float = 0.0
    ) -> float:
        """Return the root of the dispersion."""
        known = self.dispersion
        return super().spread(resid, freq, zero, df) if known is None else math.sqrt(known)

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Return the working weights, and the dispersion that the rows' `moments` give."""
        score = self.loss.score(problem.response, predictor, 1.0)
        weights = self.working_weights(self.loss.eta(predictor))
        moments = self.moments(problem, score, weights)
        return Expansion(score, weights, self.dispersion_of(moments, df))

    def moments(self, problem: Problem, score: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """Return the sums behind `dispersion_of`, which add up over any parts of the rows."""
        freq = problem.freq
        if self.dispersion is None:
            pearson = total(score**2 / weights, freq)
            return {"nobs": problem.nobs, "pearson": pearson, "exact": problem.exact_squares}
        information = counted(weights, self.loss.weights)
        return {
            "nobs": problem.nobs,
            "information": total(information, freq),
            "variance": total(counted(information, self.loss.weights), freq),
        }

    def dispersion_of(self, sums: Mapping[str, float], df: float) -> float:
        """Estimate an unknown dispersion. Multiply a known one by the weights' design effect."""
        if self.dispersion is not None:
            return self.dispersion * (sums["variance"] / sums["information"])
        return self.measured or max(sums["pearson"], sums["exact"]) / max(sums["nobs"] - df, 1.0)

    def linked(self, response: np.ndarray) -> np.ndarray | None:
        """Return the link of the response, if the dispersion is unknown."""
        return None if self.dispersion is not None else self._linked(response, not response.all())

    def _linked(self, response: np.ndarray, lifted: bool) -> np.ndarray:
        """If `lifted`, add half of the least positive response, which keeps a logarithm finite."""
        eta = self.link(response + lifted * response[response > 0].min() / 2)
        offset = self.loss.offset
        return counted(eta if offset is None else eta - offset, self.loss.roots)

    def information(
        self, problem: Problem, columns: np.ndarray, predictor: np.ndarray, scale: float
    ) -> Information:
        """Return Fisher's information, which times the dispersion is the variance of the score."""
        score = self.loss.score(problem.response, predictor, scale)
        observed = self.loss.curvature(problem.response, predictor, scale)
        expected = self.working_weights(self.loss.eta(predictor))

        def variance(df: float) -> np.ndarray:
            return expected * self.spread(score / np.sqrt(expected), problem.freq, 0.0, df) ** 2

        return Information(score, observed, expected, variance)

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return the log-likelihood, and the dispersion if it was estimated."""
        figures = {"Log-likelihood": self.log_likelihood(response, predictor, freq)}
        return figures if self.measured is None else {**figures, "Dispersion": self.measured}


@dataclass(frozen=True)
class LogLinear(GLM[D]):
    """A mean that is the exponential of the predictor. The response may be 0, and not less."""

    def link(self, mean: np.ndarray) -> np.ndarray:
        """Return the logarithm."""
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the exponential, short of an overflow."""
        return np.exp(np.minimum(eta, 700.0))

    slope = mean

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse negative values, and nothing but zeros."""
        if response.min() < 0:
            raise InputError(f"{name} must not be negative, but has the value {response.min():g}.")
        if not response.any():
            raise InputError(f"{name} is 0 in every row used, so the estimates are not finite.")


@dataclass(frozen=True)
class Discrete(GLM[D]):
    """Classes or counts, whose distribution fixes their variance."""

    dispersion = 1.0

    def mean(self: Discrete[Any], eta: np.ndarray) -> np.ndarray:
        """Return ``μ``, as a canonical loss has it."""
        return self.loss.mean(eta)

    def slope(self: Discrete[Any], eta: np.ndarray) -> np.ndarray:
        """Return ``V(μ)``, which is the slope under the canonical link."""
        return self.loss.variance(eta)

    @abstractmethod
    def tails(
        self, response: np.ndarray, eta: np.ndarray, freq: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the probabilities of a smaller, an equal and a larger response."""
