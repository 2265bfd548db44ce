"""Points of the dual of a smooth loss, for a batch of solutions in one pass over the rows.

Let ``u`` be the rows' scores and ``w`` their curvatures. The dual point is ``u - v``, with

    v = (1 - t)·u + t·m·A_free·δ,

where ``m`` is a row's least curvature in the batch, ``δ`` cancels the score of the free columns,
and ``t`` is the scaling that makes the point feasible.
If ``|ℓ'''| ≤ ℓ''``, which is the self-concordance of Bach (2010, EJS 4), and ``|v| ≤ w``, then

    -Σ ℓ*(v - u) ≥ Σ ℓ + (u - v)'Aβ - Σ v²/w.

The right side needs only sums that do not depend on ``t`` or ``δ``. This use of the bound is ours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from berhureg.matrices.rank import inverse_root
from berhureg.objective.losses.duals import DualPoints

_SLACK = 1e-9
"""If ``Σ v²/w`` is a larger share of the loss, the rows are read again for the exact value."""


class SmoothSums(NamedTuple):
    """The first four have an entry, or a row, for each solution.

    Attributes
    ----------
    loss, score
        ``Σ ℓ``, and ``A'u``.
    pearson
        ``Σ u²/w``.
    steepest
        The largest ``|u|/w``, on the scale of the link.
    free_hessian
        ``A_free' diag(m) A``.
    lightest
        The root of the least weight, over which a row's predictor is its link.
    """

    loss: np.ndarray
    score: np.ndarray
    pearson: np.ndarray
    steepest: np.ndarray
    free_hessian: np.ndarray
    lightest: float


class SmoothDuals(DualPoints):
    """From the `sums` at some `coefs`, which have a row for each solution.

    `reach` bounds the change that slopes on the free columns make in any row. `exact` gives the
    dual points of some of the solutions row by row, if the rows are at hand.
    """

    def __init__(
        self,
        coefs: np.ndarray,
        sums: SmoothSums,
        reach: Callable[[np.ndarray], np.ndarray],
        exact: Callable[[np.ndarray], DualPoints] | None = None,
    ) -> None:
        self.loss = self.primal = sums.loss
        self.score = sums.score
        self._coefs = coefs
        self._sums = sums
        self._reach = reach
        self._exact = exact

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each row in proportion to its curvature."""
        block = self._sums.free_hessian
        free = slice(len(block))
        root = inverse_root(block[:, free])
        slopes = (self.score - forces)[:, free] @ root @ root.T
        removed = slopes @ block
        self._peaks = self._reach(slopes) / self._sums.lightest
        self._shift = np.sqrt(np.abs(np.einsum("ij,ij->i", slopes, removed[:, free])))
        self._linear = np.einsum("ij,ij->i", self.score - removed, self._coefs)
        return self.score - removed, np.ones(len(forces))

    def value(self, factors: np.ndarray) -> np.ndarray:
        """Bound the dual from below. Between ``t = 0`` and ``t = 1`` it is above its chord too."""
        sums = self._sums
        rest = 1 - factors
        squares = (rest * np.sqrt(sums.pearson) + factors * self._shift) ** 2
        squares = np.where(rest * sums.steepest + self._peaks <= 1, squares, np.inf)
        chord = np.where(self._peaks <= 1, rest * sums.loss + factors * self._shift**2, np.inf)
        slack = np.fmin(squares, chord)
        self._loose = np.flatnonzero(~(slack <= _SLACK * sums.loss))
        return sums.loss - slack + factors * self._linear

    def sharper(self) -> tuple[np.ndarray, DualPoints] | None:
        """Read the rows again for the solutions whose bound was too loose."""
        if self._exact is None or not self._loose.size:
            return None
        return self._loose, self._exact(self._loose)
