"""The statistics of two classes, or of successes out of trials, on the scale of the log-odds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from berhureg.counts import are_counts
from berhureg.errors import InputError
from berhureg.families.display import Check
from berhureg.families.glm import Discrete, glm_display
from berhureg.matrices.arrays import counted, total
from berhureg.objective.losses.logistic import Logistic
from berhureg.objective.losses.protocol import Expansion
from berhureg.objective.problem import Problem


@dataclass(frozen=True)
class Binomial(Discrete[Logistic]):
    """A row's response is 0 or 1; or else it is a share, and its weight is its trials."""

    loss: Logistic = field(default_factory=Logistic)

    is_binary = True
    checks = Check.INFLUENCE, Check.LOST_LIKELIHOOD, Check.SHORT_PANEL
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

    def stabilized(self, mean: np.ndarray) -> np.ndarray:
        """Return Anscombe's transform."""
        return special.betainc(2 / 3, 2 / 3, mean) * special.beta(2 / 3, 2 / 3)

    def check_response(self, response: np.ndarray, name: str) -> None:
        """Refuse rows that are all of one class."""
        if response.max() == 0 or response.min() == 1:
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
        Shares that are weighted by their trials get their overdispersion instead.
        """
        expansion = super().expansion(problem, predictor, df)
        if self.loss.weights is None:
            return expansion
        if not are_counts(problem.response):
            squares, variance = (
                total(self.loss.weights * values, problem.freq)
                for values in (expansion.score**2, expansion.curvature)
            )
            excess = squares / variance * problem.nobs / max(problem.nobs - df, 1.0)
            return expansion._replace(dispersion=max(excess, 1.0))
        share = np.average(problem.response, weights=counted(self.loss.weights, problem.freq))
        effects = (
            total(self.loss.weights * squares, problem.freq) / total(squares, problem.freq)
            for squares in (expansion.score**2, self.loss.weights * (problem.response - share) ** 2)
        )
        return expansion._replace(dispersion=max(effects))

    def log_likelihood(self, response: np.ndarray, predictor: Any, freq: np.ndarray) -> float:
        """Return minus the loss, plus the log of the ways to order each row's trials."""
        trials = counted(np.ones(len(response)), self.loss.weights)
        ways = -np.log1p(trials) - special.betaln(
            trials * response + 1, trials * (1 - response) + 1
        )
        return total(ways * (response % 1 > 0), freq) - self.loss.value(response, predictor, freq)
