"""The interface of a family: the distribution of a response, together with its loss.

A family implements these members. The code that all families share is in this package's other
modules. Only the `loss` is known to the solvers.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from berhureg.errors import InputError
from berhureg.families.display import Check, Display
from berhureg.matrices.arrays import counted, median, n_observations, total
from berhureg.objective.losses import Loss
from berhureg.objective.losses.protocol import Expansion, Frequencies, Information, Predictor
from berhureg.objective.problem import Problem

L = TypeVar("L", bound=Loss, covariant=True)

LargeFit = Callable[["Family"], tuple[np.ndarray, float]]
"""Fits a family with every column that may have an effect. Returns the predictor and its df."""


@dataclass(frozen=True)
class Family(ABC, Generic[L]):
    """A subclass must give its `display`, its `dispersion` and its `expansion`."""

    loss: L
    measured: float | None = field(default=None, compare=False, repr=False, kw_only=True)
    """The dispersion, if it was measured beforehand and no `expansion` need estimate it."""

    is_location: ClassVar[bool] = True
    """Whether the loss depends on the residual alone, so that the response may be shifted."""
    is_additive: ClassVar[bool] = False
    """Whether the response is the predictor plus identically distributed noise of unknown scale."""
    is_binary: ClassVar[bool] = False
    """Whether the response has two classes, coded 0 and 1."""

    @property
    @abstractmethod
    def display(self) -> Display:
        """What reports show of it."""

    @property
    @abstractmethod
    def dispersion(self) -> float | None:
        """The dispersion that the default standard errors take, or None if they estimate it."""

    @property
    def parameters(self) -> dict[str, Any]:
        """What, beside its name and the model's `M`, is needed to build it again."""
        return {}

    @property
    def alpha(self) -> float | None:
        """A parameter of the variance function that `measured_on` may estimate, if it has one."""
        return None

    def at(self, alpha: Any) -> Self:
        """Return the family at that estimate."""
        return self

    @property
    def has_scale(self) -> bool:
        """Whether a result's `scale` is estimated. If not, it is the dispersion, or else 1."""
        return self.dispersion is None

    @property
    def checks(self) -> Collection[Check]:
        """The optional checks that suit it."""
        return Check.INFLUENCE, Check.BINARY_RESPONSE

    @abstractmethod
    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Return the scores, the working weights and the dispersion at a fit of `df` degrees."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Turn the linear predictor into the response's units."""
        return eta

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return ``dμ/dη``."""
        return np.ones(len(eta))

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        """Return ``(dμ/dη)²/V(μ)``, for the variance function ``V``."""
        return np.ones(len(eta))

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Raise `InputError` for a response that has no finite fit, or no meaning."""
        return

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return a rough intercept, from which the solvers start."""
        return median(response, freq)

    def residuals(self, response: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        """Return residuals that have equal variances, if the model holds."""
        return response - predictor

    def spread(
        self, resid: np.ndarray, freq: Frequencies, zero: float = 0.0, df: float = 0.0
    ) -> float:
        """Estimate their standard deviation. Residuals up to `zero` count as fitted exactly."""
        left = n_observations(resid, freq) - df
        return math.sqrt(counted(resid, freq) @ resid / left) if left > 1e-8 else math.nan

    def typical_scale(self, spread: float) -> float:
        """Return the loss's scale to expect of noise with this standard deviation."""
        return 1.0

    def typical_curvature(self, problem: Problem, predictor: np.ndarray, spread: float) -> float:
        """Return the approximate ratio of the loss to a sum of squares, around a poor fit."""
        curvature = self.loss.curvature(problem.response, predictor, self.typical_scale(spread))
        return total(curvature, problem.freq) / problem.nobs / 2

    def linked(self, response: np.ndarray) -> np.ndarray | None:
        """Return the response on the predictor's scale, if the dispersion can be `measured_at`."""
        return None

    def measured_on(self, problem: Problem, large: LargeFit, is_crowded: bool) -> Family:
        """Estimate what a whole path shares: by default the dispersion, if `is_crowded`."""
        if not is_crowded or self.linked(problem.response) is None:
            return self
        return self.measured_at(problem, *large(self))

    def measured_at(self, problem: Problem, predictor: np.ndarray, df: float) -> Self:
        """Keep this fit's dispersion for every later `expansion`, if it has any residual df."""
        found = self.expansion(problem, predictor, df).dispersion
        return replace(self, measured=found) if problem.nobs - df >= 1 else self

    def information(
        self, problem: Problem, columns: np.ndarray, predictor: np.ndarray, scale: float
    ) -> Information:
        """Return the rows' parts of the covariance of an M-estimate on some `columns`.

        The model's own is ``K²·Σu²/(n - q)/mean(ℓ'')²·(D'D)⁻¹``, with Huber's correction
        ``K = 1 + (q/n)·var(ℓ'')/mean(ℓ'')²`` (Robust Statistics, 1981, section 7.6).
        """
        nobs = problem.nobs
        freq = problem.freq
        score = self.loss.score(problem.response, predictor, scale)
        observed = self.loss.curvature(problem.response, predictor, scale)
        mean = total(observed, freq) / nobs
        unevenness = total((observed / mean - 1) ** 2, freq) / nobs

        def variance(df: float) -> np.ndarray:
            correction = (1 + df / nobs * unevenness) ** 2
            return np.full(len(score), correction * total(score**2, freq) / max(nobs - df, 1e-12))

        return Information(score, observed, np.full(len(score), mean), variance)

    def reported_scale(self, scale: Any, variance: Any) -> Any:
        """Choose what a result shows as `scale`, given the loss's own and the noise's variance."""
        return variance if self.has_scale else np.full_like(scale, self.dispersion or 1.0)

    def scale_error(self, resid: np.ndarray, freq: Frequencies, scale: float, df: float) -> float:
        """Return the standard error of `reported_scale`, whatever the noise's distribution."""
        if not self.has_scale:
            return math.nan
        nobs = n_observations(resid, freq)
        mean = total(resid**2, freq) / nobs
        return mean * math.sqrt(total((resid**2 / (mean or 1.0) - 1) ** 2, freq)) / (nobs - df)

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return the log-likelihood, at its best scale or at the `measured` dispersion."""
        raise InputError(f"The loss {self.loss.name!r} has no likelihood.")

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return further figures for a summary."""
        return {}

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Return the notes specific to this family on a fit with `df` degrees of freedom."""
        return []
