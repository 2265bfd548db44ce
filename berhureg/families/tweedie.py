"""Tweedie's distribution with the log link, for a response that is 0 or else continuous.

The variance is ``φ·μ^p/w``. Between ``p = 1`` and ``p = 2`` the response is a Poisson number of
Gamma amounts, as a year's insurance claims are. Outside that range the deviance is not convex in
``η``. The density is the series of Dunn and Smyth (2005), Statistics and Computing 15.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from berhureg.errors import InputError
from berhureg.families.display import Display
from berhureg.families.gamma import Gamma
from berhureg.families.glm import LogLinear, glm_display
from berhureg.families.protocol import Family
from berhureg.matrices.arrays import counted, row_chunks, total
from berhureg.objective.losses.deviance import DOMAIN_ROUNDING, LARGEST_PREDICTOR, Deviance
from berhureg.objective.losses.poisson import Poisson
from berhureg.objective.losses.protocol import Predictor

_SERIES = np.arange(-40.0, 41.0)
"""The terms of the density that are summed, in steps from the largest."""


def _exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(values, LARGEST_PREDICTOR))


@dataclass(frozen=True, kw_only=True)
class TweedieDeviance(Deviance):
    """``y·μ^(1-p)/(p - 1) + μ^(2-p)/(2 - p)``, less its value at ``μ = y``."""

    var_power: float

    name = "tweedie"
    is_self_concordant = True

    def _terms(self, response: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return response * _exp((1 - self.var_power) * eta), _exp((2 - self.var_power) * eta)

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Work from ``log(μ/y)``, so that nothing cancels."""
        low, high = 1 - self.var_power, 2 - self.var_power
        base = np.where(response > 0, response, 1.0)
        excess = eta - np.log(base)
        rising, falling = (np.minimum(p * excess, LARGEST_PREDICTOR) for p in (high, low))
        positive = base**high * (np.expm1(rising) / high - np.expm1(falling) / low)
        return np.where(response > 0, positive, np.exp(rising) / high)

    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``(y - μ)·μ^(1-p)``."""
        return np.subtract(*self._terms(response, eta))

    def unit_curvature(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``(p - 1)·y·μ^(1-p) + (2 - p)·μ^(2-p)``."""
        falling, rising = self._terms(response, eta)
        return (self.var_power - 1) * falling + (2 - self.var_power) * np.maximum(rising, 1e-150)

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Evaluate it at the ``η`` that has this score. A zero's score cannot be positive."""
        high = 2 - self.var_power
        base = np.where(response > 0, response, 1.0)
        of_zeros = np.log(np.maximum(-score, 1e-300)) / high
        eta = np.where(response > 0, np.log(base) + self._excess(score / base**high), of_zeros)
        is_outside = (response == 0) & (score > DOMAIN_ROUNDING * response.max() ** high)
        score = np.where(response > 0, score, np.minimum(score, 0.0))
        return np.where(is_outside, np.inf, -score * eta - self.half_deviance(response, eta))

    def _excess(self, score: np.ndarray) -> np.ndarray:
        """Return ``log(μ/y)`` at which ``y = 1`` has this score.

        Its size ``t`` solves ``a·t = log(|u| + exp(-(1 - a)·t))``, where ``a`` is ``p - 1`` for a
        positive score and else ``2 - p``. That is convex, so Newton's method converges from 0.
        """
        share = np.where(score > 0, self.var_power - 1, 2 - self.var_power)
        size = np.zeros(score.shape)
        for _ in range(100):
            fading = np.exp((share - 1) * size)
            whole = np.abs(score) + fading
            step = (np.log(whole) - share * size) / (share + (1 - share) * fading / whole)
            size += step
            if not (step > 1e-8).any():
                break
        return -np.sign(score) * size

    def unit_conic(self, cp: Any, response: np.ndarray, eta: Any) -> Any:
        """Write the two exponentials."""
        low, high = 1 - self.var_power, 2 - self.var_power
        return cp.exp(high * eta) / high - cp.multiply(response / low, cp.exp(low * eta))

    def asymptotes(self, response: np.ndarray) -> np.ndarray:
        """Return -1 for the zeros."""
        return -1.0 * (response == 0)

    def units(self, response: np.ndarray, freq: np.ndarray | None) -> tuple[float, float]:
        """A row's loss has the units of ``y^(2-p)``."""
        unit, size = super().units(response, freq)
        return unit, size * float(np.average(response, weights=freq)) ** (2 - self.var_power)


@dataclass(frozen=True, kw_only=True)
class QuasiPoissonDeviance(Poisson):
    """The limit at ``p = 1``."""

    var_power: float = 1.0

    name = "tweedie"


@dataclass(frozen=True)
class Tweedie(LogLinear[Any]):
    """The variance is a power of the mean, times a dispersion estimated from the residuals."""

    dispersion = None

    @property
    def parameters(self) -> dict[str, Any]:
        """The power."""
        return {"var_power": self.loss.var_power}

    @property
    def display(self) -> Display:
        """The labels that summaries and plots use."""
        power = f"{self.loss.var_power:g}"
        usual = glm_display("Tweedie", ratio="rate_ratio", residual_axis="deviance residual")
        assumes = f" with a variance in proportion to the mean to the power {power}"
        return replace(usual, label=f"Tweedie, p={power}", assumes=assumes)

    def stabilized(self, mean: np.ndarray) -> np.ndarray:
        """Return Anscombe's transform."""
        power = 1 - self.loss.var_power / 3
        return mean**power / power

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return it at the `measured` dispersion, as statsmodels does; NaN at ``p = 1``."""
        if self.loss.var_power == 1 or not self.measured:
            return np.nan
        dispersions = self.measured / counted(np.ones(len(response)), self.loss.weights)
        logs = -self.loss.half_deviance(response, self.loss.eta(predictor)) / dispersions
        positive = np.flatnonzero(response)
        for part in row_chunks(len(positive), len(_SERIES)):
            rows = positive[part]
            logs[rows] += self._saturated(response[rows], dispersions[rows])
        return total(logs, freq)

    def _saturated(self, response: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
        """Return the log of the density at ``μ = y``, by summing over the number of amounts.

        Where that number is large the terms form a wide bell curve, which a coarser grid can sum.
        """
        power = self.loss.var_power
        shape = (2 - power) / (power - 1)
        expected = (response ** (2 - power) / (2 - power) / dispersions)[:, None]
        steps = np.maximum(np.sqrt(expected / (1 + shape)) // 2, 1.0)
        counts = np.round(expected) + steps * _SERIES
        numbers = np.maximum(counts, 1.0)
        terms = numbers * np.log(expected) - expected - special.gammaln(numbers + 1)
        terms += shape * (numbers * np.log(shape * expected) - expected)
        terms -= special.gammaln(shape * numbers)
        series = special.logsumexp(terms, axis=1, b=steps * (counts >= 1)) - np.log(response)
        # Beyond this the terms cancel, and the saddlepoint approximation is exact enough.
        saddlepoint = -np.log(2 * np.pi * dispersions * response**power) / 2
        return np.where(expected[:, 0] < 1e7, series, saddlepoint)


def tweedie(var_power: float | None = None, **_: Any) -> Family:
    """Return the family with this power. At 1 that is the quasi-Poisson one, and at 2 Gamma."""
    if var_power is None or not 1 <= var_power <= 2:
        raise InputError(
            f"The Tweedie family needs var_power from 1 to 2, such as 1.5, and it is {var_power}. "
            "Its deviance is not convex for other powers."
        )
    if var_power == 2:
        return Gamma()
    is_poisson = var_power == 1
    return Tweedie(QuasiPoissonDeviance() if is_poisson else TweedieDeviance(var_power=var_power))
