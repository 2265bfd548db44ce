"""The loss as Newton's method sees it: a point that can move and report its derivatives.

States never change, so a rejected step costs nothing to undo. Residuals are updated by the step
rather than recomputed, which keeps tiny ones accurate when the scale collapses.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from berhureg.matrices.arrays import counted, total
from berhureg.objective.hessians import Hessian, hessian_of
from berhureg.objective.problem import Problem

_STALE = 0.05
"""A Hessian serves until some row's curvature is off by this share. The steps that this adds cost
less than the Hessians that it saves."""


class State:
    """The loss at `coefs`, with its scale at the best value not below `floor`."""

    problem: Problem
    coefs: np.ndarray
    score: np.ndarray
    """``A'u``, the negative gradient of the loss."""
    scale = 1.0
    floor = 0.0
    multipliers: np.ndarray | None = None
    rounding = 1e-14
    """The error to expect in `score`, relative to the problem's `score_units`."""
    lowest_start = math.inf
    """The next λ may start from a floor this low, in the problem's units."""

    @property
    def floored(self) -> bool:
        """Whether the scale would go lower if it could."""
        return self.scale <= self.floor

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``, optionally under another floor."""
        raise NotImplementedError

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return the Hessian on `columns`; unless `profiled`, the one at a fixed scale."""
        raise NotImplementedError

    def with_kinks(self, hessian: Hessian, columns: np.ndarray, descent: np.ndarray) -> Hessian:
        """Allow for kinks that a step along `descent` would meet, where that needs any change."""
        return hessian

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of the loss at ``coefs + t·step``, as a function of ``t``."""
        return lambda length: -float(self.moved(length * step).score @ step)

    def row_scores(self) -> np.ndarray:
        """Return the loss's score in each row. Only for states that keep the rows."""
        raise NotImplementedError

    def inlier_score(self) -> np.ndarray:
        """Return the inliers' share of `score`. Floored states only."""
        raise NotImplementedError

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        """Compare the loss at zero scale, `step` away, with the tangent given by `row_scores`.

        Returns the difference and the size of that loss. Floored states only.
        """
        raise NotImplementedError


class SquaresState(State):
    """Least squares, which needs the rows only on wide data."""

    def __init__(
        self, problem: Problem, coefs: np.ndarray, score: np.ndarray | None = None
    ) -> None:
        self.problem = problem
        self.coefs = coefs
        if score is None:
            score = 2 * (counted(problem.residuals(coefs), problem.freq) @ problem.matrix)
        self.score = score

    def moved(self, step: np.ndarray, floor: float | None = None) -> SquaresState:
        """Return the state at ``coefs + step``."""
        change = self.problem.gram_times(step)
        return SquaresState(self.problem, self.coefs + step, self.score - 2 * change)

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return the Hessian on `columns`."""
        return hessian_of(self.problem, 2.0, columns, 2 * self.problem.column_squares[columns])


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

    def row_scores(self) -> np.ndarray:
        """Return the loss's score in each row."""
        return 2 * self.resid


class RowwiseState(State):
    """Any smooth loss, from its score and curvature in each row."""

    def __init__(
        self,
        problem: Problem,
        coefs: np.ndarray,
        predictor: np.ndarray,
        last: tuple[np.ndarray, Hessian] | None = None,
    ) -> None:
        self.last = last
        """The rows' weights in the last Hessian on all columns, and that Hessian."""
        self.problem = problem
        self.coefs = coefs
        self.predictor = predictor
        self._row_scores = problem.loss.score(problem.response, predictor, self.scale)
        self.score = counted(self._row_scores, problem.freq) @ problem.matrix

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``."""
        predictor = self.predictor + self.problem.matrix @ step
        return RowwiseState(self.problem, self.coefs + step, predictor, self.last)

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return ``A' diag(ℓ'') A`` on `columns`. For a step, which is `profiled`, one nearby."""
        problem = self.problem
        curvature = problem.loss.curvature(problem.response, self.predictor, self.scale)
        weights = counted(curvature, problem.freq)
        units = weights.sum() / problem.nobs * problem.column_squares
        if 2 * len(columns) < problem.width or not profiled:
            return hessian_of(problem, weights, columns, units[columns])
        if self.last is None or (np.abs(weights - self.last[0]) > _STALE * weights).any():
            self.last = weights, hessian_of(problem, weights, np.arange(problem.width), units)
        return self.last[1].on(columns)

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of the loss at ``coefs + t·step``, as a function of ``t``."""
        problem = self.problem
        change = problem.matrix @ step
        weighted = counted(change, problem.freq)

        def slope(length: float) -> float:
            predictor = self.predictor + length * change
            return -float(problem.loss.score(problem.response, predictor, self.scale) @ weighted)

        return slope

    def row_scores(self) -> np.ndarray:
        """Return the loss's score in each row."""
        return self._row_scores


class RoundedState(State):
    """A loss with a kink at 0, which is rounded off at the scale `floor`."""

    # Few rows change side from one λ to the next, so repeating every floor triples the steps.
    lowest_start = 5e-6

    def __init__(
        self, problem: Problem, coefs: np.ndarray, resid: np.ndarray, floor: float
    ) -> None:
        self.problem = problem
        self.coefs = coefs
        self.resid = resid
        self.scale = self.floor = floor
        self._row_scores = problem.loss.score(resid, 0.0, floor)
        self.score = counted(self._row_scores, problem.freq) @ problem.matrix

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``, optionally under another floor."""
        resid = self.resid - self.problem.matrix @ step
        return RoundedState(self.problem, self.coefs + step, resid, floor or self.floor)

    @cached_property
    def _weights(self) -> np.ndarray:
        return counted(self.problem.loss.curvature(self.resid, 0.0, self.floor), self.problem.freq)

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return the Hessian on `columns`, which only the rows near the kink add to."""
        problem = self.problem
        squares = problem.column_squares[columns]
        units = problem.score_units[columns] / self.floor * np.sqrt(squares / problem.nobs)
        return hessian_of(problem, self._weights, columns, units)

    def slope_along(self, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of the loss at ``coefs + t·step``, as a function of ``t``."""
        loss = self.problem.loss
        change = self.problem.matrix @ step
        weighted = counted(change, self.problem.freq)
        return lambda length: -float(loss.score(self.resid, length * change, self.floor) @ weighted)

    def row_scores(self) -> np.ndarray:
        """Return the loss's score in each row."""
        return self._row_scores

    def inlier_score(self) -> np.ndarray:
        """Return the share of `score` that comes from the rows near the kink."""
        return (self._weights * self.resid) @ self.problem.matrix

    def limit_gap(self, step: np.ndarray) -> tuple[float, float]:
        """Compare the exact loss, `step` away, with the tangent given by `row_scores`."""
        problem = self.problem
        resid = (self.resid - problem.matrix @ step).clip(-problem.unit, problem.unit)
        loss = total(problem.loss.row_values(resid, 0.0, 0.0), problem.freq)
        return loss - total(self._row_scores * resid, problem.freq), loss
