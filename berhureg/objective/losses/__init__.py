"""The losses. Each implements the protocol `Loss`."""

from __future__ import annotations

from collections.abc import Callable

from berhureg.objective.losses.huber import Huber
from berhureg.objective.losses.least_squares import LeastSquares
from berhureg.objective.losses.protocol import Loss
from berhureg.objective.losses.quantile import Quantile

__all__ = ["LOSSES", "OUTLIER_SPREADS", "Huber", "LeastSquares", "Loss", "Quantile"]

OUTLIER_SPREADS = 3.0
"""A residual beyond this many standard deviations is an outlier, as 0.3% of Gaussian noise is."""

LOSSES: dict[str, Callable[..., Loss]] = {}
"""Names for losses that come without a family, each as a function of the model's options."""
