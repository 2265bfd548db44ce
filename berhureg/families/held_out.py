"""The loss of candidate fits on held-out rows.

An outlier adds about the same amount to the loss of every candidate. That amount is left out of the
standard error and, if the loss is robust, out of the loss too. This adjustment is ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.families.protocol import Family
from berhureg.families.response import on_rows
from berhureg.matrices.arrays import counted, median_spread
from berhureg.objective.losses import OUTLIER_SPREADS

_CERTAIN = 15.0
"""A bound on the scale of the link. Under separation a fold's predictions exceed it, wherever the
solver stops, so clipping them here gives every λ the same loss."""


class HeldOut(NamedTuple):
    """Scores held-out rows relative to the fit to all rows, whose noise has this `spread`."""

    family: Family
    spread: float

    @classmethod
    def beside(cls, problem: Estimation, predictor: np.ndarray, df: float) -> HeldOut:
        """Measure the noise of that fit, so that no outlier inflates it."""
        resid = problem.response - predictor
        if problem.loss.resists_outliers:
            return cls(problem.family, problem.spread(resid, df))
        return cls(problem.family, median_spread(resid, problem.freq, skip=round(df)))

    def losses(
        self,
        response: np.ndarray,
        weights: np.ndarray | None,
        offset: np.ndarray | None,
        fits: np.ndarray,
        reference: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss of the (m × n) `fits` in each row, and the part due to being an outlier.

        `reference` is the fit to all the rows. Like `fits`, it lacks the offset.
        """
        family, response = on_rows(self.family, response, weights, offset)
        loss = family.loss
        roots = None if weights is None else np.sqrt(weights)
        nothing = np.zeros(len(response))
        if not family.is_location:
            low = np.minimum(reference, 0.0) - _CERTAIN
            fits = fits.clip(low, np.maximum(reference, 0.0) + _CERTAIN)
            return loss.row_values(response, counted(fits, roots), 1.0), nothing
        fits = counted(fits, roots)
        reference = counted(reference, roots)
        far = OUTLIER_SPREADS * self.spread
        scale = family.typical_scale(self.spread)
        if loss.resists_outliers:
            margin = max(far, loss.linear_beyond(scale))
            response = winsorized_response(response, fits, reference, margin)
        resid = response - reference
        ordinary = loss.row_values(resid.clip(-far, far), 0.0, scale)
        own = loss.row_values(resid, 0.0, scale) - ordinary
        losses = loss.row_values(response, fits, scale)
        return (losses - own, nothing) if loss.resists_outliers else (losses, own)


def winsorized_response(
    response: np.ndarray, fits: np.ndarray, reference: np.ndarray, margin: float
) -> np.ndarray:
    """Move each response to within `margin` of all its fits, of which `fits` has a row each.

    Where the loss is linear beyond `margin`, that takes the same constant off every fit's loss, so
    that the differences between fits are not lost to rounding beside a huge outlier.
    """
    low = np.minimum(fits.min(axis=0), reference) - margin
    return response.clip(low, np.maximum(fits.max(axis=0), reference) + margin)


def strata(family: Family, response: np.ndarray) -> np.ndarray:
    """Label the rows so that each fold can get its share of both classes, if there are two."""
    return response * family.is_binary


def as_scored(
    family: Family, response: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """Return rows, their responses, their weights and any classes, as a scorer takes them.

    A share of successes becomes a row for each class.
    """
    if not family.is_binary:
        return np.arange(len(response)), response, weights, None
    parts = np.column_stack([1 - response, response]) * weights[:, None]
    rows, classes = np.nonzero(parts)
    return rows, classes, parts[rows, classes], np.arange(2)
