"""The statistics of a response of 0 or 1, with the log-odds as the predictor."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from berhureg.errors import InputError
from berhureg.families.glm import Discrete, glm_display
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.logistic import Logistic
from berhureg.objective.losses.protocol import Expansion
from berhureg.objective.problem import Problem


@dataclass(frozen=True)
class Binomial(Discrete[Logistic]):
    """Bernoulli's distribution."""

    loss: Logistic = field(default_factory=Logistic)

    is_binary = True
    display = glm_display(
        "Logistic",
        label="logistic",
        error="log loss",
        explained="Pseudo R-squared",
        ratio="odds_ratio",
        causes="collinear columns, separation",
    )

    def link(self, mean: np.ndarray) -> np.ndarray:
        """Return the log-odds, which are finite even if the weights leave one class no share."""
        return special.logit(np.clip(mean, 1e-300, 1 - 1e-16))

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse rows that are all of one class."""
        if response.min() == response.max():
            raise InputError(f"{name} has only one class in the rows used, and needs two.")

    def tails(
        self, response: np.ndarray, eta: np.ndarray, freq: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the probabilities of a smaller, an equal and a larger response."""
        margins = self.loss.asymptotes(response) * eta
        other = special.expit(-margins)
        return response * other, special.expit(margins), (1 - response) * other

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Give relative weights the design effect ``Σw²(y - μ)² / Σw(y - μ)²``.

        Unlike one from the model's variance, it holds when the weights depend on the class. A close
        fit hides the residuals of the heaviest rows, so it is at least that of a constant ``μ``.
        """
        expansion = super().expansion(problem, predictor, df)
        if self.loss.weights is None:
            return expansion
        share = np.average(problem.response, weights=counted(self.loss.weights, problem.freq))
        effects = (
            total(self.loss.weights * squares, problem.freq) / total(squares, problem.freq)
            for squares in (expansion.score**2, self.loss.weights * (problem.response - share) ** 2)
        )
        return expansion._replace(dispersion=max(effects))

    def log_likelihood(self, response: np.ndarray, predictor: Any, freq: np.ndarray) -> float:
        """Return minus the loss."""
        return -self.loss.value(response, predictor, freq)
