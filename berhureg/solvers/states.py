"""The loss as Newton's method sees it: a point that can move and report its derivatives.

States never change, so a rejected step costs nothing to undo. Residuals are updated by the step
rather than recomputed, which keeps tiny ones accurate when the scale collapses.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dgemm

from berhureg.criterion import arrays
from berhureg.criterion.arrays import counted, submatrix
from berhureg.criterion.curvature import Curvature, DenseCurvature, from_root, rank_one_update
from berhureg.criterion.losses import Huber, Scale
from berhureg.criterion.problem import Problem


class State:
    """The loss at `coefs`, with its scale at the best value not below `floor`."""

    problem: Problem
    coefs: np.ndarray
    gradient: np.ndarray
    """``A'u``, which is minus the gradient of the loss."""
    scale = 1.0
    floor = 0.0
    multipliers: np.ndarray | None = None
    rounding = 1e-14
    """The error to expect in `gradient`, relative to the problem's `gradient_units`."""

    @property
    def floored(self) -> bool:
        """Whether the scale would go lower if it could."""
        return self.scale <= self.floor

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``, optionally under another floor."""
        raise NotImplementedError

    def curvature(self, columns: np.ndarray, profiled: bool = True) -> Curvature:
        """Return the Hessian on `columns`; unless `profiled`, the one at a fixed scale."""
        raise NotImplementedError

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of the loss at ``coefs + t·step``, as a function of ``t``."""
        return lambda length: -float(self.moved(length * step).gradient @ step)

    def score(self) -> np.ndarray:
        """Return the loss's derivative in each residual. Only for states that keep the rows."""
        raise NotImplementedError

    def inlier_pull(self) -> np.ndarray:
        """Return the inliers' share of `gradient`. Floored states only."""
        raise NotImplementedError

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        """Compare the loss at zero scale, `step` away, with the tangent given by `score`.

        Returns the difference and the size of that loss. Floored states only.
        """
        raise NotImplementedError


class SquaresState(State):
    """Least squares, which needs the rows only on wide data."""

    def __init__(
        self, problem: Problem, coefs: np.ndarray, gradient: np.ndarray | None = None
    ) -> None:
        self.problem, self.coefs = problem, coefs
        if gradient is None:
            gradient = 2 * (counted(problem.residuals(coefs), problem.freq) @ problem.matrix)
        self.gradient = gradient

    def moved(self, step: np.ndarray, floor: float | None = None) -> SquaresState:
        """Return the state at ``coefs + step``."""
        problem = self.problem
        if problem.width <= problem.n_rows:
            change = problem.gram @ step
        else:
            change = counted(problem.matrix @ step, problem.freq) @ problem.matrix
        return SquaresState(problem, self.coefs + step, self.gradient - 2 * change)

    def curvature(self, columns: np.ndarray, profiled: bool = True) -> Curvature:
        """Return the Hessian on `columns`."""
        problem = self.problem
        units = 2 * problem.column_squares[columns]
        if problem.width <= problem.n_rows:
            return DenseCurvature(2 * submatrix(problem.gram, columns), units)
        sizes = math.sqrt(2) if problem.freq is None else np.sqrt(2 * problem.freq)[:, None]
        return from_root(sizes * problem.matrix[:, columns], units)


class SquaresByRowState(SquaresState):
    """Least squares that keeps its residuals, for when the Gram matrix is not accurate enough."""

    rounding = 1e-17

    def __init__(self, problem: Problem, coefs: np.ndarray, resid: np.ndarray) -> None:
        super().__init__(problem, coefs, 2 * (counted(resid, problem.freq) @ problem.matrix))
        self.resid = resid

    def moved(self, step: np.ndarray, floor: float | None = None) -> SquaresByRowState:
        """Return the state at ``coefs + step``."""
        resid = self.resid - self.problem.matrix @ step
        return SquaresByRowState(self.problem, self.coefs + step, resid)

    def score(self) -> np.ndarray:
        """Return the loss's derivative in each residual."""
        return 2 * self.resid


class InlierGram:
    """The Gram matrix of the inliers, updated only for the rows that change side."""

    def __init__(
        self, matrix: np.ndarray, freq: np.ndarray | None, inside: np.ndarray, value: np.ndarray
    ) -> None:
        self.matrix, self.freq, self.inside, self.value = matrix, freq, inside, value

    def at(self, inside: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of the rows marked `inside`. The next call overwrites it."""
        changed = (inside != self.inside).nonzero()[0]
        if 3 * len(changed) > len(inside):
            self.value += arrays.gram(self.matrix, counted(inside & ~self.inside, self.freq))
            if (left := self.inside & ~inside).any():
                self.value -= arrays.gram(self.matrix, counted(left, self.freq))
        elif len(changed):
            signs = counted(inside[changed] * 2.0 - 1.0, arrays.take(self.freq, changed))
            for part in arrays.row_chunks(len(changed), len(self.value)):
                rows = arrays.rows_of(self.matrix, changed[part])
                signed = rows.T * signs[part]
                self.value = dgemm(1.0, signed, rows, 1.0, self.value.T, overwrite_c=1).T
        self.inside = inside
        return self.value


class HuberState(State):
    """Huber's loss, worked out from every row."""

    def __init__(
        self,
        problem: Problem,
        gram: InlierGram | None,
        coefs: np.ndarray,
        resid: np.ndarray,
        guess: float,
        floor: float,
    ) -> None:
        assert isinstance(problem.loss, Huber)
        self.problem, self.loss, self.gram = problem, problem.loss, gram
        self.coefs, self.resid, self.floor = coefs, resid, floor
        self.scale, self.inside, self.squares = self._fit_scale(resid, guess)
        self.clipped = self._clip(resid, self.scale)
        self.gradient = (2 / self.scale) * (counted(self.clipped, problem.freq) @ problem.matrix)

    @classmethod
    def at(cls, problem: Problem, coefs: np.ndarray, guess: float, floor: float) -> HuberState:
        """Start afresh at `coefs`."""
        gram = None
        if problem.width <= problem.n_rows:
            nobody, zeros = np.zeros(problem.n_rows, dtype=bool), np.zeros((problem.width,) * 2)
            gram = InlierGram(problem.matrix, problem.freq, nobody, zeros)
        return cls(problem, gram, coefs, problem.residuals(coefs), guess, floor)

    def _fit_scale(self, resid: np.ndarray, guess: float) -> Scale:
        problem = self.problem
        return self.loss.fit_scale(resid, problem.freq, problem.nobs, 0.0, guess, self.floor)

    def _clip(self, resid: np.ndarray, scale: float) -> np.ndarray:
        edge = self.loss.M * scale
        return np.minimum(np.maximum(resid, -edge), edge)

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``, optionally under another floor."""
        resid = self.resid - self.problem.matrix @ step
        guess = floor if floor and self.floored else self.scale
        return HuberState(
            self.problem, self.gram, self.coefs + step, resid, guess, floor or self.floor
        )

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of the loss at ``coefs + t·step``, as a function of ``t``."""
        change = self.problem.matrix @ step
        weighted = counted(change, self.problem.freq)

        def slope(length: float) -> float:
            resid = self.resid - length * change
            scale = self._fit_scale(resid, self.scale).value
            return -2 / scale * float(self._clip(resid, scale) @ weighted)

        return slope

    def _inlier_products(self) -> np.ndarray:
        return counted(self.clipped * self.inside, self.problem.freq) @ self.problem.matrix

    def curvature(self, columns: np.ndarray, profiled: bool = True) -> Curvature:
        """Return the Hessian on `columns`; unless `profiled`, the one at a fixed scale."""
        problem, factor = self.problem, 2 / self.scale
        units = factor * problem.column_squares[columns]
        profiled = profiled and not self.floored
        if self.gram is not None and not self.floored:
            gram = submatrix(self.gram.at(self.inside), columns)
            products = self._inlier_products()[columns] if profiled else None
            return huber_curvature(gram, products, self.squares, factor, units)
        rows = self.inside.nonzero()[0]
        sizes = np.sqrt(counted(np.full(len(rows), factor), arrays.take(problem.freq, rows)))
        if problem.width > problem.n_rows:  # whole columns are contiguous, and here short
            root = problem.matrix.T[columns].take(rows, 1).T
        else:
            root = problem.matrix[rows][:, columns]
        root *= sizes[:, None]
        if profiled:
            along = sizes * self.resid[rows] / math.sqrt(factor * self.squares)
            root -= np.outer(along @ root, along).T
        return from_root(root, units)

    def score(self) -> np.ndarray:
        """Return the loss's derivative in each residual."""
        return (2 / self.scale) * self.clipped

    def inlier_pull(self) -> np.ndarray:
        """Return the inliers' share of `gradient`."""
        return (2 / self.scale) * self._inlier_products()

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        """Compare the loss at zero scale, `step` away, with the tangent given by `score`."""
        problem, peak = self.problem, 2 * self.loss.M
        resid = (self.resid - problem.matrix @ step).clip(-problem.unit, problem.unit)
        loss = peak * arrays.total(np.abs(resid), problem.freq)
        return loss - arrays.total(self.score() * resid, problem.freq), loss


def huber_curvature(
    gram: np.ndarray, products: np.ndarray | None, squares: float, factor: float, units: np.ndarray
) -> DenseCurvature:
    """Turn the inliers' Gram matrix, in place, into the Hessian with the scale profiled out."""
    if products is not None:
        gram = rank_one_update(gram, -1 / squares, products)
    gram *= factor
    return DenseCurvature(gram, units)


def state_by_row(problem: Problem, coefs: np.ndarray, guess: float, floor: float) -> State:
    """Return a state at `coefs` that keeps every row's residual, and so has a `score`."""
    if isinstance(problem.loss, Huber):
        return HuberState.at(problem, coefs, guess, floor)
    return SquaresByRowState(problem, coefs, problem.residuals(coefs))
