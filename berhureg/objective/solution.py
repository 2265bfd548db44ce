"""The record of a solution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Solution(NamedTuple):
    """A candidate minimiser, with what its duality gap cannot work out from the residuals."""

    coefs: np.ndarray
    scale: float
    row_scores: np.ndarray | None = None
    """The loss's score in each row, where the scale is 0 or rounding would blur it."""
    multipliers: np.ndarray | None = None
    """The constraints' Lagrange multipliers."""
    effects: np.ndarray | None = None
    """What the absorbed levels add to their least-squares effects, under another loss."""
