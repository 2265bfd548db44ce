"""The logistic loss, ``log(1 + exp(η)) - y·η`` for a response of 0 or 1.

Its conjugate is minus the entropy of the probability ``y - u``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from berhureg.errors import InputError
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.canonical import DOMAIN_ROUNDING, LARGEST_PREDICTOR, Canonical
from berhureg.objective.losses.protocol import Expansion, Frequencies

if TYPE_CHECKING:
    from berhureg.objective.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Logistic(Canonical):
    """Minus the log-likelihood of Bernoulli's law, with the log-odds as the predictor."""

    name = "logit"
    title = "Logistic"
    is_binary = True
    explained_name = "Pseudo R-squared"
    ratio_name = "odds_ratio"

    @property
    def label(self) -> str:
        """Its name for a summary."""
        return "logistic"

    @property
    def error_name(self) -> str:
        """What its mean over held-out rows is called."""
        return "log loss"

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse rows that are all of one class."""
        if response.min() == response.max():
            raise InputError(f"{name} has only one class in the rows used, and needs two.")

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return the log-odds of the events, less the mean offset."""
        events = total(response, freq)
        others = total(1 - response, freq)
        shift = 0.0 if offset is None else total(offset, freq) / (events + others)
        return float(np.log(events / others)) - shift

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """Return the probability of the event."""
        return 1 / (1 + np.exp(np.minimum(-predictor, LARGEST_PREDICTOR)))

    def error(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return ``y - μ`` as the other class's probability, which does not cancel."""
        signs = self.asymptotes(response)
        return signs / (1 + np.exp(np.minimum(signs * eta, LARGEST_PREDICTOR)))

    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Return ``μ(1 - μ)``."""
        odds = np.exp(-np.minimum(np.abs(eta), LARGEST_PREDICTOR))
        return odds / (1 + odds) ** 2

    def half_deviance(self, response: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return minus the log of the observed class's probability."""
        return np.log1p(np.exp(-np.abs(eta))) + np.maximum((1 - 2 * response) * eta, 0.0)

    def unit_conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return minus the entropy."""
        miss = self.asymptotes(response) * score
        inside = miss.clip(1e-300, 1 - 1e-16)
        values = inside * np.log(inside) + (1 - inside) * np.log1p(-inside)
        return np.where(np.abs(miss - inside) <= DOMAIN_ROUNDING, values, np.inf)

    def cumulant(self, cp: Any, eta: Any) -> Any:
        """Write ``log(1 + exp(η))``."""
        return cp.logistic(eta)

    def asymptotes(self, response: np.ndarray) -> np.ndarray:
        """Return 1 for the events and -1 for the others."""
        return 2 * response - 1

    def tails(self, response: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the probabilities of a smaller, an equal and a larger response."""
        margins = self.asymptotes(response) * eta
        other = special.expit(-margins)
        return response * other, special.expit(margins), (1 - response) * other

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Give relative weights the design effect ``Σw²(y - μ)² / Σw(y - μ)²``.

        Unlike one from the law's variance, it holds when the weights depend on the class. A close
        fit hides the residuals of the heaviest rows, so it is at least that of a constant ``μ``.
        """
        expansion = super().expansion(problem, predictor, df)
        if self.weights is None:
            return expansion
        share = np.average(problem.response, weights=counted(self.weights, problem.freq))
        effects = (
            total(self.weights * squares, problem.freq) / total(squares, problem.freq)
            for squares in (expansion.score**2, self.weights * (problem.response - share) ** 2)
        )
        return expansion._replace(dispersion=max(effects))

    def log_likelihood(self, response: np.ndarray, predictor: Any, freq: np.ndarray) -> float:
        """Return minus the loss."""
        return -self.value(response, predictor, freq)

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return the log-likelihood."""
        return {"Log-likelihood": self.log_likelihood(response, predictor, freq)}
