"""The losses that the rows' weights multiply, as they do a quasi-likelihood.

Under the other losses, the weights are precisions, and scale the residuals.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from berhureg.matrices.arrays import take
from berhureg.objective.losses.protocol import Loss


@dataclass(frozen=True, kw_only=True)
class QuasiLikelihood(Loss):
    """A loss that each row's entry in `weights` multiplies."""

    weights: np.ndarray | None = field(default=None, compare=False, repr=False)
    offset: np.ndarray | None = field(default=None, compare=False, repr=False)

    def for_rows(self, weights: np.ndarray | None, offset: np.ndarray | None) -> Self:
        """Keep the rows' weights and offset."""
        return replace(self, weights=weights, offset=offset)

    def on_rows(self, rows: np.ndarray | slice) -> Self:
        """Keep the weights and the offset of some rows."""
        return self.for_rows(take(self.weights, rows), take(self.offset, rows))

    @cached_property
    def roots(self) -> np.ndarray | None:
        """The roots of the weights."""
        return None if self.weights is None else np.sqrt(self.weights)

    def unweighted(self, values: Any) -> Any:
        """Undo the multiplication of each row by its root."""
        return values if self.roots is None else values / self.roots
