"""Points of the dual of Huber's loss, for a batch of solutions in one pass over the rows.

The gap is that of the problem in which far responses are winsorized, which has the same minimiser.
Otherwise one gross outlier would inflate the objective, and make any fit look converged. That
device is ours.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, take, winsorized
from berhureg.matrices.data import Data
from berhureg.objective.losses.duals import SummedDuals
from berhureg.objective.solution import Solution


class HuberDuals(SummedDuals):
    """The dual is ``u'y``, over ``|u| ≤ 2M`` and ``u'u ≤ 4n``. `far` is as `Loss.far` gives it."""

    def __init__(
        self, M: float, data: Data, coefs: np.ndarray, solutions: Sequence[Solution], far: float
    ) -> None:
        super().__init__(data, coefs)
        self.steepest = 2 * M
        count = len(coefs)
        scales = np.array([solution.scale for solution in solutions])
        collapsed = scales == 0
        free = data.matrix.take(ALL, slice(data.n_free))

        clipped_products = np.zeros(coefs.shape)
        self.free_products = np.zeros((count, data.n_free))
        squares, products, absolute, beyond = np.zeros((4, count))
        for rows, block, resid in data.pieces(coefs):
            freq = take(data.freq, rows)
            np.subtract(data.response[rows], resid, out=resid)
            if resid.max() > far or resid.min() < -far:
                remote = np.flatnonzero(((resid > far) | (resid < -far)).any(axis=0))
                excess = np.maximum(np.abs(resid[:, remote]) - far, 0.0)
                beyond += counted(excess, take(freq, remote)).sum(axis=1)
                resid[:, remote] = resid[:, remote].clip(-far, far)
            clipped = winsorized(resid, M * scales[:, None])
            if collapsed.any():
                absolute[collapsed] += counted(np.abs(resid[collapsed]), freq).sum(axis=1)
            weighted = counted(clipped, freq)
            clipped_products += weighted @ block
            squares += np.einsum("ij,ij->i", weighted, clipped)
            products += np.einsum("ij,ij->i", weighted, resid)
            self.free_products += counted(resid, freq) @ free.take(rows)

        to_score = 2 / np.where(scales > 0, scales, 2.0)
        self.primal = data.nobs * scales + to_score * (products - squares / 2)
        self.primal[collapsed] = self.steepest * absolute[collapsed]
        self.loss = self.primal + self.steepest * beyond
        self.score = to_score[:, None] * clipped_products
        self.squares = to_score**2 * squares
        self.products = to_score * products
        self.peaks = np.full(count, self.steepest)
        self.adopt_row_scores(solutions, far)

    def largest_factors(self, slopes: np.ndarray) -> np.ndarray:
        """Scale ``u`` back into the box and the ball."""
        data = self.data
        peaks = self.peaks + data.free_peaks(slopes)
        excess = np.maximum(peaks / self.steepest, np.sqrt(self.squares / (4 * data.nobs)))
        return 1 / np.maximum(excess, 1.0)

    def value(self, factors: np.ndarray) -> np.ndarray:
        """Return ``t·u'y``."""
        return factors * self.linear
