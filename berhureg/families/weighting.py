"""What a model's `weights` mean. One reading serves the selection, the folds and the errors."""

from __future__ import annotations

from enum import StrEnum

import numpy as np

from berhureg.counts import are_counts, are_events
from berhureg.design import Design
from berhureg.objective.losses import Loss

_MOST_CELLS = 4
"""Up to this many rows are a table, whose counts may well be the same within each class."""


class Weighting(StrEnum):
    """A reading of the weights, as a summary names it."""

    PRECISION = "precisions"
    COUNTS = "counts"
    EXPOSURE = "exposures"
    RELATIVE = "relative"


def weighting(design: Design, loss: Loss, cov_type: str) -> Weighting | None:
    """Read the weights, if there are any.

    Where the response's law fixes its variance, whole numbers count rows, as in R's ``glm``. A
    robust covariance declares them to be sampling weights, as it does there.
    """
    weights = design.weights
    if weights is None or (weights == 1).all():
        return None
    if loss.is_location:
        return Weighting.PRECISION if loss.is_additive else Weighting.RELATIVE
    if not are_counts(design.endog):
        return Weighting.EXPOSURE if are_events(weights * design.endog) else Weighting.RELATIVE
    return (
        Weighting.COUNTS
        if cov_type == "oracle" and count_rows(design, loss)
        else Weighting.RELATIVE
    )


def count_rows(design: Design, loss: Loss) -> bool:
    """Tell whether the weights are whole numbers that neither balance classes nor weigh rates."""
    weights = design.weights
    if weights is None or not are_counts(weights):
        return False
    if not loss.is_binary:
        return loss.is_location or are_counts(design.endog)
    by_class = (np.unique(weights[design.endog == label]) for label in (0, 1))
    follow_class = all(len(values) == 1 for values in by_class) and np.ptp(weights) > 0
    return not follow_class or len(weights) <= _MOST_CELLS
