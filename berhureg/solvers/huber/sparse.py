"""Huber's loss on a sparse matrix, whose Hessian keeps the structure of a `Gram`.

The score is ``(2/s)·A_I'r_I + 2M·A_O'sign(r_O)`` over the inliers and the outliers. Both sums are
carried from the point of the last Hessian by the rows that have changed side since, so that a step
reads the matrix once, and not three times.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from berhureg.matrices.arrays import counted, take
from berhureg.matrices.grams import BlockGram, Gram
from berhureg.objective.hessians import Hessian, SparseHessian
from berhureg.objective.losses import Huber
from berhureg.objective.problem import Problem
from berhureg.solvers.huber.state import HuberState

_FLAT = 1e-9
"""A column without inliers has at most this share of its squares left, which is rounding error."""
_LEAST_BEND = 1e-9
"""Such a column gets at least this share of the curvature that reweighted least squares gives it.
With much more, a small score would move it too slowly toward the next kink. With less, rounding
error would move it."""
_CHANGED_SHARE = 0.1
"""If more of the rows changed side, gathering them costs more than reading all."""
_LONGEST_CARRY = 10.0
"""With collinear dummies a huge step may move no row. Updated sums would keep its rounding
error."""


class _Sums(NamedTuple):
    """At `coefs`: each row's side, ``A_I'A_I``, ``A_I'r_I`` and ``A_O'sign(r_O)``."""

    coefs: np.ndarray
    sides: np.ndarray
    gram: Gram
    inner: np.ndarray
    outer: np.ndarray


class SparseHuberState(HuberState):
    """As `HuberState`, for columns that may have no inlier, such as a rare level's dummy.

    Such a column has no curvature, and one line search cannot find the next kink of thousands. So
    it gets the curvature with which its own step just makes the nearest row an inlier. The device
    is ours.
    """

    def __init__(
        self,
        problem: Problem,
        loss: Huber,
        last: _Sums | None,
        coefs: np.ndarray,
        resid: np.ndarray,
        guess: float,
        floor: float,
        carries: bool = True,
    ) -> None:
        self.problem = problem
        self.loss = loss
        self.last = last
        self.coefs = coefs
        self.resid = resid
        self.floor = floor
        self.carries = carries
        self.scale, self.inside, self.squares = self._fit_scale(resid, guess)
        self.sides = _sides(resid, self.inside)
        self.inner, self.outer = self._sums()
        self.score = 2 / self.scale * self.inner + 2 * loss.M * self.outer

    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        last = self.last
        # At a floor the inliers' residuals are tiny, and an updated sum would lose them to
        # rounding.
        if last and self.carries and isinstance(last.gram, BlockGram) and not self.floored:
            rows = np.flatnonzero(self.sides != last.sides)
            is_near = np.abs(self.coefs - last.coefs).max() < _LONGEST_CARRY * problem.unit
            if is_near and len(rows) < _CHANGED_SHARE * problem.n_rows:
                changes = _changes(last.sides[rows], self.sides[rows], self.resid[rows])
                changes = counted(changes, take(problem.freq, rows))
                inner, outer = changes @ problem.matrix.take(rows)
                inner += last.inner - last.gram.times(self.coefs - last.coefs)
                return inner, outer + last.outer
        # SciPy multiplies two vectors quicker one by one.
        inner = counted(self.resid * self.inside, problem.freq) @ problem.matrix
        return inner, counted(1.0 * self.sides, problem.freq) @ problem.matrix

    @cached_property
    def clipped(self) -> np.ndarray:  # type: ignore[override]
        """The residuals, winsorized at ``±M·s``."""
        return self.loss.clipped(self.resid, self.scale)

    def _inlier_products(self) -> np.ndarray:
        return self.inner

    def moved(self, step: np.ndarray, floor: float | None = None) -> SparseHuberState:
        """Return the state at ``coefs + step``, optionally under another floor."""
        resid = self.problem.matrix @ step
        np.subtract(self.resid, resid, out=resid)
        guess = floor if floor and self.floored else self.scale
        point = self.coefs + step, resid, guess, floor or self.floor
        return SparseHuberState(self.problem, self.loss, self.last, *point, self.carries)

    def _own_sums(self) -> _Sums:
        """Bring the inliers' Gram matrix up to this point."""
        problem = self.problem
        last = self.last
        if last and last.coefs is self.coefs and last.sides is self.sides:
            return last
        known = last.gram if last else problem.sparse_gram
        assert known is not None
        gram = known.reweighted(counted(self.sides == 0, problem.freq))
        self.last = _Sums(self.coefs, self.sides, gram, self.inner, self.outer)
        return self.last

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return the Hessian on `columns`; unless `profiled`, the one at a fixed scale."""
        problem = self.problem
        gram = self._own_sums().gram
        factor = 2 / self.scale
        squares = problem.column_squares
        hessian = SparseHessian.of(gram.on(columns), factor, squares[columns])
        if not profiled or self.floored:
            return hessian
        return hessian.plus(0.0 * columns, self.inner[columns] * math.sqrt(factor / self.squares))

    def with_kinks(self, hessian: Hessian, columns: np.ndarray, descent: np.ndarray) -> Hessian:
        """Give curvature to those of the last Hessian's columns that have no inlier."""
        problem = self.problem
        assert self.last is not None
        flat = np.flatnonzero((self.last.gram.diagonal < _FLAT * problem.column_squares)[columns])
        if not len(flat) or not isinstance(hessian, SparseHessian):
            return hessian
        cells = problem.own_cells[:, columns[flat]]
        owners = np.repeat(flat, np.diff(cells.indptr))
        resid = self.resid[cells.indices]
        # Being net of unpenalized dummies gives a column cells in other rows, inliers among them.
        edge = self.loss.M * self.scale
        # A small score is balanced by a row that is only just an inlier.
        strengths = counted(self.loss.M * np.abs(cells.data), take(problem.freq, cells.indices))
        depths = np.clip(np.abs(descent[owners]) / (strengths + 1e-300), _LEAST_BEND, 0.5)
        distances = np.where(np.abs(resid) < edge, np.inf, np.abs(resid) - (1 - depths) * edge)
        slopes = cells.data * np.sign(resid) / distances
        nearness = np.zeros(len(columns))
        np.maximum.at(nearness, owners, slopes * np.sign(descent[owners]))
        weights = np.where(np.abs(resid) < edge, 0.0, strengths * np.abs(cells.data))
        bound = 2 * np.bincount(owners, weights / np.maximum(np.abs(resid), edge), len(columns))
        wanted = np.maximum(np.abs(descent) * nearness - hessian.diagonal, _LEAST_BEND * bound)
        return hessian.plus(wanted, None)


def _sides(resid: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return 0 for an inlier, and else the residual's sign."""
    return ((resid > 0).view(np.int8) * np.int8(2) - np.int8(1)) * ~inside


def _changes(old: np.ndarray, new: np.ndarray, resid: np.ndarray) -> np.ndarray:
    """Return the factors by which rows that change side enter the inner and the outer sum."""
    return np.array([(np.abs(old) - np.abs(new)) * resid, new - old])
