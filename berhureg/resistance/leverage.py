"""Leverage points: how remote a row's predictors are, and whether some such rows move a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from berhureg.matrices import ALL
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.standardize import standardize
from berhureg.resistance.outlyingness import (
    has_pile,
    outlyingness,
    robust_distances,
    robust_scores,
)
from berhureg.resistance.scaled import (
    ROWS_PER_COLUMN,
)
from berhureg.solvers.path import fit_unpenalized

_REMOTE_CELL = 3.5
"""In standard deviations. One cell this far out makes a leverage point, whatever the others."""


def remoteness(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """Return how far out each row's predictors lie, where about 1% of normal ones exceed 1."""
    values = sample.exog.block(ALL, columns)
    for codes in sample.factors.codes.T:
        values = values - pd.DataFrame(values).groupby(codes).transform("median").to_numpy()
    sizes = outlyingness(robust_scores(values)) / _REMOTE_CELL
    if ROWS_PER_COLUMN * len(columns) <= len(values):
        distances, rank = robust_distances(values[:, ~has_pile(values)])
        sizes = np.maximum(sizes, distances / special.chdtri(max(rank, 1), 0.01) ** 0.5)
    return sizes


def move_the_fit(sample: Sample, estimator: Estimator, rows: np.ndarray) -> bool:
    """Tell whether the marked rows raise the others' loss by more than is significant at 5%."""
    weights = np.where(np.isfinite(estimator.weights), 0.0, np.inf)
    plain = replace(estimator, penalty="none", weights=weights, constraints=None, terms=None)
    whole = standardize(sample, plain)
    point = fit_unpenalized(whole.problem, "newton")
    pulled = whole.predictor(sample, whole.params(point.coefs, None), [point])
    others = sample.rows(np.flatnonzero(~rows))
    part = standardize(others, plain)
    problem = part.problem
    best = fit_unpenalized(problem, "newton")
    rise = (
        problem.loss.value(problem.response, part.fitted(others, pulled), problem.freq) - best.loss
    )
    dispersion = problem.family.expansion(problem, problem.fitted(best), problem.width).dispersion
    return bool(special.chdtrc(max(problem.width, 1), max(2 * rise / dispersion, 0.0)) < 0.05)
