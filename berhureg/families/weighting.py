"""How a model's `weights` are interpreted. Selection, folds and the covariance all agree on it."""

from __future__ import annotations

from enum import StrEnum

import numpy as np

from berhureg.counts import are_counts, are_events
from berhureg.families.protocol import Family

_MOST_CELLS = 4
"""Up to this many rows are a table, whose counts may well be the same within each class."""


class Weighting(StrEnum):
    """An interpretation of the weights, as a summary names it."""

    PRECISION = "precisions"
    COUNTS = "counts"
    TRIALS = "trials"
    EXPOSURE = "exposures"
    RELATIVE = "relative"


def weighting(
    family: Family, response: np.ndarray, weights: np.ndarray | None, cov_type: str
) -> Weighting | None:
    """Decide how to interpret the weights, if there are any.

    Where the response's distribution fixes its variance, whole numbers are frequency weights, as in
    R's ``glm``. With a robust covariance they are sampling weights, as they are there.
    """
    if weights is None or (weights == 1).all():
        return None
    if family.dispersion is None:
        return Weighting.PRECISION if family.has_scale else Weighting.RELATIVE
    if not are_counts(response):
        if family.is_binary:
            return Weighting.TRIALS
        return Weighting.EXPOSURE if are_events(weights * response) else Weighting.RELATIVE
    is_counted = cov_type == "oracle" and count_rows(family, response, weights)
    return Weighting.COUNTS if is_counted else Weighting.RELATIVE


def weight_unit(
    family: Family, reading: Weighting | None, weights: np.ndarray | None, counts: np.ndarray
) -> float:
    """Return the mean of relative weights if the family fixes the variance, and otherwise 1."""
    if reading is not Weighting.RELATIVE or weights is None or family.dispersion is None:
        return 1.0
    return float(np.average(weights, weights=counts))


def count_rows(family: Family, response: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether sample weights, which multiply each row's loss, stand for repeated rows.

    They must under an additive family, whose `weights` do not multiply the loss. Elsewhere they do
    if they are whole numbers that neither balance classes nor weigh rates or means.
    """
    if family.has_scale:
        return family.is_additive
    if not are_counts(weights):
        return False
    if not family.is_binary:
        return family.is_location or are_counts(response)
    by_class = (np.unique(weights[response == label]) for label in (0, 1))
    follow_class = all(len(values) == 1 for values in by_class) and np.ptp(weights) > 0
    return not follow_class or len(weights) <= _MOST_CELLS
