"""Huber's loss at many coefficient vectors at once, with the Hessians of `state`."""

from __future__ import annotations

import numpy as np

from berhureg.matrices.arrays import counted
from berhureg.objective.losses import Huber
from berhureg.objective.problem import Problem
from berhureg.solvers.batched_losses import LossBatch, outers
from berhureg.solvers.smoothing import first_floor

_SCALE_ITERATIONS = 8
"""A fit whose scale needs more iterations goes to the active-set method."""


class BatchedHuber:
    """Huber's loss, which is NaN where the scale has all but vanished."""

    def __init__(self, problem: Problem, loss: Huber) -> None:
        self.loss = loss
        self.matrix = problem.matrix.block()
        self.problem = problem
        self.floor = 1e-3 * first_floor(problem)
        self.freq = counted(np.ones(problem.n_rows), problem.freq)
        self.weighted = self.matrix * self.freq[:, None]
        self.outers = outers(self.weighted, self.matrix).reshape(problem.n_rows, -1)

    def _fit_scales(self, squares: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
        """Run `Huber.fit_scale`'s iteration. Returns the scales, NaN if not found, and inliers."""
        bound = self.loss.M**2
        nobs = self.problem.nobs
        limit = bound * scale * scale
        inside = np.empty(squares.shape)
        count = np.less_equal(squares, limit[:, None], out=inside) @ self.freq
        for _ in range(_SCALE_ITERATIONS):
            inner = (squares * inside) @ self.freq
            left = count - (nobs - nobs / bound)
            limit = np.where(left > 0, inner / left, 4 * limit)
            before = count
            count = np.less_equal(squares, limit[:, None], out=inside) @ self.freq
            if not np.count_nonzero(count - before):
                break
        scale = np.sqrt(limit / bound)
        found = (count == before) & (left > 0) & (scale > self.floor)
        return np.where(found, scale, np.nan), inside, inner

    def __call__(self, coefs: np.ndarray, guess: np.ndarray, profiled: bool) -> LossBatch:
        """Evaluate the loss at each row of coefficients."""
        problem = self.problem
        resid = problem.response - coefs @ self.matrix.T
        scale, inside, inner = self._fit_scales(resid * resid, guess)
        factor = 2 / scale[:, None]
        clipped = self.loss.clipped(resid, scale[:, None])
        # At the best scale the loss equals the score times the residuals.
        value = (clipped * resid) @ self.freq * factor[:, 0]
        hessian = (inside * factor @ self.outers).reshape(len(coefs), problem.width, -1)
        if profiled:
            # While the scale is still falling fast, allowing for that overshoots.
            products = (clipped * inside) @ self.weighted * (scale > 0.9 * guess)[:, None]
            hessian -= outers(products, products * factor / inner[:, None])
        return LossBatch(value, scale, factor * (clipped @ self.weighted), hessian)
