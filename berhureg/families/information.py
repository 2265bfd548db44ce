"""What each row adds to the covariance of a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from berhureg.matrices.arrays import total
from berhureg.objective.problem import Problem


class Information(NamedTuple):
    """The rows' parts of a sandwich ``B⁻¹·meat·B⁻¹``.

    The robust covariances take the `score` and the `observed` curvature. The model's own takes the
    `expected` curvature, and the score's `variance` with its correction for few rows.
    """

    score: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    variance: Callable[[float], np.ndarray]


def m_information(problem: Problem, predictor: np.ndarray, scale: float) -> Information:
    """Return the parts of an M-estimate's covariance.

    The model's own is ``K²·Σu²/(n - q)/mean(ℓ'')²·(D'D)⁻¹``, with Huber's correction
    ``K = 1 + (q/n)·var(ℓ'')/mean(ℓ'')²`` (Robust Statistics, 1981, section 7.6).
    """
    nobs = problem.nobs
    freq = problem.freq
    score = problem.loss.score(problem.response, predictor, scale)
    observed = problem.loss.curvature(problem.response, predictor, scale)
    mean = total(observed, freq) / nobs
    unevenness = total((observed / mean - 1) ** 2, freq) / nobs

    def variance(df: float) -> np.ndarray:
        correction = (1 + df / nobs * unevenness) ** 2
        return np.full(len(score), correction * total(score**2, freq) / max(nobs - df, 1e-12))

    return Information(score, observed, np.full(len(score), mean), variance)
