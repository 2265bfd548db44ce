"""Safe screening of rows: Huber's loss on many rows, reading only those near ``±M·s``.

A pass over all rows sets an anchor ``(β₀, s₀)``. By Cauchy and Schwarz, row ``i`` cannot cross the
threshold while

    ‖(β - β₀, M·(s - s₀))‖ < ||r_i| - M·s₀| / ‖(a_i, 1)‖.

So within some radius only the rows of a narrow band can change side, and the others enter through
the inliers' Gram matrix and the outliers' signed sum. Beyond it, a new anchor is set. The rule is
ours, in the spirit of Ogawa, Suzuki and Takeuchi's (2013) safe screening of an SVM's rows.
"""

from __future__ import annotations

import math

import numpy as np

from berhureg.matrices import DenseMatrix, arrays
from berhureg.matrices.arrays import counted, submatrix, take
from berhureg.objective.hessians import Hessian
from berhureg.objective.losses import Huber
from berhureg.objective.problem import Problem
from berhureg.solvers.huber.state import HuberState, InlierGram, profiled_hessian
from berhureg.solvers.states import State

_BAND_SHARE = 0.02
"""The share of the rows in the band. A wider one makes steps slower, and anchors rarer."""
_BAND_ROWS_AT_LEAST = 400
"""Fewer rows save nothing beside the interpreter's time."""


def screened_state(
    problem: Problem, loss: Huber, coefs: np.ndarray, guess: float, floor: float
) -> State:
    """Read every row at `coefs`, and return a state that reads only the band near there."""
    return _RowSums(problem, loss).set_anchor(coefs, guess, floor)


class _RowSums:
    """Sums over all rows at the latest anchor, carried to the next by the rows that change side."""

    def __init__(self, problem: Problem, loss: Huber) -> None:
        self.problem = problem
        self.loss = loss
        self.sizes = np.sqrt(problem.column_squares / problem.nobs)
        self.inverse_lengths = 1 / np.sqrt(problem.matrix.row_squares(self.sizes**-2) + 1)
        self.sides: np.ndarray | None = None
        self.coefs, self.inner, self.outer = np.zeros((3, problem.width))
        self.gram = np.zeros((problem.width,) * 2)

    def set_anchor(self, coefs: np.ndarray, guess: float, floor: float) -> State:
        """Read every row at `coefs`, and return the state there."""
        problem = self.problem
        resid = problem.response - problem.matrix @ coefs
        scale = self.loss.fit_scale(resid, problem.freq, problem.nobs, 0.0, guess, floor)
        if scale.value <= floor:
            return HuberState.at(problem, self.loss, coefs, floor, floor)
        edge = self.loss.M * scale.value
        self._account(coefs, resid, (resid > edge).view(np.int8) - (resid < -edge).view(np.int8))

        margins = np.abs(resid)
        margins -= edge
        np.abs(margins, out=margins)
        margins *= self.inverse_lengths
        sample = margins[:: max(len(margins) // 1000, 1)]
        share = min(max(_BAND_SHARE, _BAND_ROWS_AT_LEAST / len(margins)), 0.5)
        rank = int(share * len(sample))
        radius = float(np.partition(sample, rank)[rank])
        band = (margins < radius).nonzero()[0]
        anchor = _Anchor(self, band, resid[band], scale.value, scale.squares, radius)
        return ScreenedState(anchor, coefs, scale.value, floor)

    def _account(self, coefs: np.ndarray, resid: np.ndarray, sides: np.ndarray) -> None:
        """Bring the inliers' Gram matrix and products, and the outliers' signed sum, up to date."""
        matrix = self.problem.matrix
        freq = self.problem.freq
        changed = None if self.sides is None else (sides != self.sides).nonzero()[0]
        if self.sides is None or changed is None or 4 * len(changed) > len(sides):
            inside = counted(sides == 0, freq)
            self.gram = matrix.gram(inside)
            self.inner = (resid * inside) @ matrix
            self.outer = counted(sides.astype(float), freq) @ matrix
        else:
            self.inner = self.inner - self.gram @ (coefs - self.coefs)
            for part in arrays.row_chunks(len(changed), len(coefs)):
                rows = changed[part]
                block = matrix.block(rows)
                old = self.sides[rows]
                new = sides[rows]
                joined = counted((np.abs(old) - np.abs(new)).astype(float), take(freq, rows))
                self.gram = self.gram + (block.T * joined) @ block
                self.inner += (joined * resid[rows]) @ block
                self.outer = self.outer + counted(1.0 * (new - old), take(freq, rows)) @ block
        self.sides = sides
        self.coefs = coefs


class _Anchor:
    """The band's rows, and the sums over all rows, at one point."""

    def __init__(
        self,
        sums: _RowSums,
        band: np.ndarray,
        resid: np.ndarray,
        scale: float,
        squares: float,
        radius: float,
    ) -> None:
        assert sums.sides is not None
        problem = sums.problem
        M = sums.loss.M
        self.sums = sums
        self.coefs = sums.coefs
        self.scale = scale
        self.radius = radius
        self.matrix = DenseMatrix(problem.matrix.block(band))
        self.freq = take(problem.freq, band)
        self.resid = resid
        self.sides = sums.sides[band].astype(float)
        self.inside = self.sides == 0
        self.gram = sums.gram
        self.inner = sums.inner
        self.outer = 2 * M * sums.outer
        self.squares = squares
        self.current_gram = InlierGram(self.matrix, self.freq, self.inside, sums.gram.copy())
        outside = arrays.total(sums.sides != 0, problem.freq)
        self.room = problem.nobs - M * M * (outside - arrays.total(~self.inside, self.freq))

    def distance(self, coefs: np.ndarray, scale: float) -> float:
        """Return how far a point is, in the sense in which `radius` is safe."""
        shift = (coefs - self.coefs) * self.sums.sizes
        return math.hypot(math.sqrt(shift @ shift), self.sums.loss.M * (scale - self.scale))


class ScreenedState(State):
    """Huber's loss near an anchor. Its scale is never at the floor."""

    def __init__(self, anchor: _Anchor, coefs: np.ndarray, guess: float, floor: float) -> None:
        self.anchor = anchor
        self.problem = anchor.sums.problem
        self.coefs = coefs
        self.floor = floor
        loss = anchor.sums.loss
        shift = coefs - anchor.coefs
        resid = anchor.resid - anchor.matrix @ shift
        inner = anchor.inner - anchor.gram @ shift
        squares = anchor.squares - float(shift @ (anchor.inner + inner))
        # The anchor's sums keep every row on its old side: take the band's share out of them.
        assumed = counted(resid * anchor.inside, anchor.freq)
        extra = max(squares - float(assumed @ resid), 0.0)
        self.scale, self.inside, self.squares = loss.fit_scale(
            resid, anchor.freq, anchor.room, extra, guess, floor
        )
        edge = loss.M * self.scale
        beyond = loss.clipped(resid, self.scale) - edge * anchor.sides
        clipped_products = inner + (counted(beyond, anchor.freq) - assumed) @ anchor.matrix
        self.score = 2 / self.scale * clipped_products + anchor.outer
        self.resid = resid
        self.anchored_inner = inner

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        """Return the state at ``coefs + step``, optionally under another floor."""
        anchor = self.anchor
        coefs = self.coefs + step
        floor = floor or self.floor
        guess = self.scale
        if anchor.distance(coefs, guess) < anchor.radius:
            state = ScreenedState(anchor, coefs, guess, floor)
            if anchor.distance(coefs, state.scale) < anchor.radius and not state.floored:
                return state
        return anchor.sums.set_anchor(coefs, guess, floor)

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> Hessian:
        """Return the Hessian on `columns`; unless `profiled`, the one at a fixed scale."""
        anchor = self.anchor
        factor = 2 / self.scale
        gram = submatrix(anchor.current_gram.at(self.inside), columns)
        units = factor * self.problem.column_squares[columns]
        joined = counted(self.resid * self.inside - self.resid * anchor.inside, anchor.freq)
        products = (self.anchored_inner + joined @ anchor.matrix)[columns] if profiled else None
        return profiled_hessian(gram, products, self.squares, factor, units)
