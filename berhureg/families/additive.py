"""The families whose response is a linear fit plus noise, such as that of least squares."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from berhureg.families.display import Check, Display
from berhureg.families.protocol import Family, L
from berhureg.objective.losses import LeastSquares, Loss
from berhureg.objective.losses.protocol import Expansion, Predictor
from berhureg.objective.problem import Problem


@dataclass(frozen=True)
class Additive(Family[L]):
    """The noise scale is estimated from the residuals, so every criterion profiles it out."""

    is_additive = True
    dispersion = None

    @property
    def display(self) -> Display:
        """Name it after its loss."""
        title = title_of(self.loss)
        is_symmetric = self.loss.resists_outliers
        noise = " with symmetric noise" if is_symmetric else " with noise"
        return Display(
            title=title,
            label=title,
            error=f"{title} loss",
            assumes=f"{noise} of equal variance",
            assumes_if_robust=noise * is_symmetric,
            intervals=("mean", "obs"),
            cook_levels=(0.5, 1.0),
        )

    @property
    def checks(self) -> Collection[Check]:
        """The usual checks, and those for outliers and ties if the loss is robust."""
        robust = (Check.OUTLIERS, Check.TIES) if self.loss.resists_outliers else ()
        usual = Check.BINARY_RESPONSE, Check.CONFOUNDING, Check.EVEN_NOISE, Check.MASKED_INFLUENCE
        return *usual, *robust

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Give every row the mean curvature.

        The working responses are then Huber's pseudo-observations (Robust Statistics, 1981,
        chapter 7).
        """
        spread = self.working_spread(problem, problem.response - predictor, df)
        score = self.loss.score(problem.response, predictor, self.typical_scale(spread))
        curvature = 2 * self.typical_curvature(problem, predictor, spread)
        return Expansion(score, np.full(len(score), curvature), curvature * spread**2)

    def working_spread(self, problem: Problem, resid: np.ndarray, df: float) -> float:
        """Return `spread`, allowing for at most half of the rows as degrees of freedom."""
        zero = problem.negligible_residual
        return self.spread(resid, problem.freq, zero, min(df, problem.nobs / 2))


@dataclass(frozen=True)
class Gaussian(Additive[LeastSquares]):
    """Least squares."""

    loss: LeastSquares = field(default_factory=LeastSquares)

    @property
    def display(self) -> Display:
        """The labels that summaries and plots use."""
        return replace(
            super().display, title="Least Squares", label="least squares", error="squared error"
        )

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return the Gaussian log-likelihood."""
        nobs = freq.sum()
        variance = freq @ (response - predictor) ** 2 / nobs
        return float(-nobs / 2 * (math.log(2 * math.pi * variance) + 1)) if variance else math.inf


def title_of(loss: Loss) -> str:
    """Return the title that a loss gives itself, or else its name."""
    return str(getattr(loss, "title", loss.name))
