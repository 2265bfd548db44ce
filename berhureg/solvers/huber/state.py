"""Huber's loss with its scale profiled out, as Newton's method sees it.

With ``I`` the inliers and ``c`` the residuals clipped at ``±M·s``, the score is ``(2/s)·A'c``.
Holding ``s`` at its best takes a rank-one term off the Hessian:

    (2/s)·(A_I'A_I - A_I'r_I r_I'A_I / r_I'r_I).

Where the scale rests on its floor, it is fixed, and that term is absent.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dgemm

from berhureg.matrices import Matrix, arrays
from berhureg.matrices.arrays import counted, submatrix
from berhureg.objective.hessians import DenseHessian, Hessian, from_root, rank_one_update
from berhureg.objective.losses.huber import Huber, Scale
from berhureg.objective.problem import Problem
from berhureg.solvers.states import State


class InlierGram:
    """The Gram matrix of the inliers, updated only for the rows that change side."""

    def __init__(
        self, matrix: Matrix, freq: np.ndarray | None, inside: np.ndarray, value: np.ndarray
    ) -> None:
        self.matrix = matrix
        self.freq = freq
        self.inside = inside
        self.value = value

    def at(self, inside: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of the rows marked `inside`. The next call overwrites it."""
        changed = (inside != self.inside).nonzero()[0]
        if 3 * len(changed) > len(inside):
            self.value += self.matrix.gram(counted(inside & ~self.inside, self.freq))
            if (left := self.inside & ~inside).any():
                self.value -= self.matrix.gram(counted(left, self.freq))
        elif len(changed):
            signs = counted(inside[changed] * 2.0 - 1.0, arrays.take(self.freq, changed))
            for part in arrays.row_chunks(len(changed), len(self.value)):
                rows = self.matrix.block(changed[part])
                signed = rows.T * signs[part]
                self.value = dgemm(1.0, signed, rows, 1.0, self.value.T, overwrite_c=1).T
        self.inside = inside
        return self.value


class HuberState(State):
    """Huber's loss, worked out from every row."""

    # Among many tied rows, the first floor has other signs than the rest, and is a poor start.
    lowest_start = 2e-4

    def __init__(
        self,
        problem: Problem,
        loss: Huber,
        gram: InlierGram | None,
        coefs: np.ndarray,
        resid: np.ndarray,
        guess: float,
        floor: float,
    ) -> None:
        self.problem = problem
        self.loss = loss
        self.gram = gram
        self.coefs = coefs
        self.resid = resid
        self.floor = floor
        self.scale, self.inside, self.squares = self._fit_scale(resid, guess)
        self.clipped = self.loss.clipped(resid, self.scale)
        self.score = (2 / self.scale) * (counted(self.clipped, problem.freq) @ problem.matrix)

    @classmethod
    def at(
        cls, problem: Problem, loss: Huber, coefs: np.ndarray, guess: float, floor: float
    ) -> HuberState:
        """Start afresh at `coefs`."""
        gram = None
        if not problem.is_wide:
            nobody = np.zeros(problem.n_rows, dtype=bool)
            zeros = np.zeros((problem.width,) * 2)
            gram = InlierGram(problem.matrix, problem.freq, nobody, zeros)
        return cls(problem, loss, gram, coefs, problem.residuals(coefs), guess, floor)

    def _fit_scale(self, resid: np.ndarray, guess: float) -> Scale:
        problem = self.problem
        return self.loss.fit_scale(resid, problem.freq, problem.nobs, 0.0, guess, self.floor)

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``, optionally under another floor."""
        resid = self.resid - self.problem.matrix @ step
        guess = floor if floor and self.floored else self.scale
        return HuberState(
            self.problem, self.loss, self.gram, self.coefs + step, resid, guess, floor or self.floor
        )

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of the loss at ``coefs + t·step``, as a function of ``t``."""
        change = self.problem.matrix @ step
        weighted = counted(change, self.problem.freq)

        def slope(length: float) -> float:
            resid = self.resid - length * change
            scale = self._fit_scale(resid, self.scale).value
            return -2 / scale * float(self.loss.clipped(resid, scale) @ weighted)

        return slope

    def _inlier_products(self) -> np.ndarray:
        return counted(self.clipped * self.inside, self.problem.freq) @ self.problem.matrix

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return the Hessian on `columns`; unless `profiled`, the one at a fixed scale."""
        problem = self.problem
        factor = 2 / self.scale
        units = factor * problem.column_squares[columns]
        profiled = profiled and not self.floored
        if self.gram is not None and not self.floored:
            gram = submatrix(self.gram.at(self.inside), columns)
            products = self._inlier_products()[columns] if profiled else None
            return profiled_hessian(gram, products, self.squares, factor, units)
        rows = self.inside.nonzero()[0]
        sizes = np.sqrt(counted(np.full(len(rows), factor), arrays.take(problem.freq, rows)))
        root = problem.matrix.block(rows, columns) * sizes[:, None]
        if profiled:
            along = sizes * self.resid[rows] / math.sqrt(factor * self.squares)
            root -= np.outer(along @ root, along).T
        return from_root(root, units)

    def row_scores(self) -> np.ndarray:
        """Return the loss's score in each row."""
        return (2 / self.scale) * self.clipped

    def inlier_score(self) -> np.ndarray:
        """Return the inliers' share of `score`."""
        return (2 / self.scale) * self._inlier_products()

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        """Compare the loss at zero scale, `step` away, with the tangent given by `row_scores`."""
        problem = self.problem
        peak = 2 * self.loss.M
        resid = (self.resid - problem.matrix @ step).clip(-problem.unit, problem.unit)
        loss = peak * arrays.total(np.abs(resid), problem.freq)
        return loss - arrays.total(self.row_scores() * resid, problem.freq), loss


def profiled_hessian(
    gram: np.ndarray, products: np.ndarray | None, squares: float, factor: float, units: np.ndarray
) -> DenseHessian:
    """Turn the inliers' Gram matrix, in place, into the Hessian with the scale profiled out."""
    if products is not None:
        gram = rank_one_update(gram, -1 / squares, products)
    gram *= factor
    return DenseHessian(gram, units)
