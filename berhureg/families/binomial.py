"""The statistics of two classes, or of successes out of trials, on the scale of the log-odds."""

from __future__ import annotations

from collections.abc import Mapping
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
from berhureg.objective.problem import Problem


@dataclass(frozen=True)
class Binomial(Discrete[Logistic]):
    """The response is 0 or 1, or else a proportion whose weight is the number of trials."""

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
        """Return the log-odds, kept finite even if one class has a weighted proportion of 0."""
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

    def moments(self, problem: Problem, score: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """Under weights, add the squared scores, and each class's weights and their squares."""
        sums = super().moments(problem, score, weights)
        if (own := self.loss.weights) is None:
            return sums
        response = problem.response
        terms = {"squares": score**2, "weighted": own * score**2}
        terms |= {"events": own * response, "events²": own**2 * response}
        terms |= {"others": own * (1 - response), "others²": own**2 * (1 - response)}
        sums |= {name: total(values, problem.freq) for name, values in terms.items()}
        return sums | {"fractional": 1.0 * (not are_counts(response))}

    def dispersion_of(self, sums: Mapping[str, float], df: float) -> float:
        """Under relative weights, return the design effect ``Σw²(y - μ)² / Σw(y - μ)²``.

        Unlike a design effect based on the model's variance, this is valid when the weights depend
        on the class. A close fit shrinks the residuals of the most heavily weighted rows, so the
        value at a constant ``μ`` is a lower bound. For proportions that are weighted by their
        numbers of trials, the overdispersion is returned instead.
        """
        if "weighted" not in sums:
            return super().dispersion_of(sums, df)
        if sums["fractional"]:
            correction = sums["nobs"] / max(sums["nobs"] - df, 1.0)
            return max(sums["weighted"] / sums["information"] * correction, 1.0)
        events = sums["events"]
        others = sums["others"]
        at_constant = sums["events²"] * others / events + sums["others²"] * events / others
        return max(sums["weighted"] / sums["squares"], at_constant / (events + others))

    def log_likelihood(self, response: np.ndarray, predictor: Any, freq: np.ndarray) -> float:
        """Return minus the loss, plus the log of the ways to order each row's trials."""
        trials = counted(np.ones(len(response)), self.loss.weights)
        ways = -np.log1p(trials) - special.betaln(
            trials * response + 1, trials * (1 - response) + 1
        )
        return total(ways * (response % 1 > 0), freq) - self.loss.value(response, predictor, freq)
