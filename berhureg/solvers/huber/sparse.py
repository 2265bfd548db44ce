"""Huber's loss on a sparse matrix, whose Hessian keeps the structure of a `Gram`.

The score is ``(2/s)·A_I'r_I + 2M·A_O'sign(r_O)`` over the inliers and the outliers. Both sums are
carried from the point of the last Hessian by the rows that have changed side since, so that a step
reads the matrix once, and not three times. A short step reads only a band of rows near ``±M·s``,
by the safe rule of `screening`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from berhureg.matrices import MappedMatrix
from berhureg.matrices.arrays import counted, take, total
from berhureg.matrices.grams import BlockGram, Gram
from berhureg.objective.hessians import Hessian, SparseHessian
from berhureg.objective.losses import Huber
from berhureg.objective.problem import Problem
from berhureg.solvers.huber.state import HuberState

_FLAT = 1e-9
"""A column without inliers has at most this share of its squares left, which is rounding error."""
_LEAST_BEND = 1e-9
"""Such a column gets at least this share of the curvature that reweighted least squares gives it.
Much more would make a weak pull crawl toward the next kink, and less would let rounding move it."""
_CHANGED_SHARE = 0.1
"""If more of the rows changed side, gathering them costs more than reading all."""
_LONGEST_CARRY = 10.0
"""Redundant levels let a step be huge and move no row. Carried sums would keep its rounding."""
_FEWEST_BANDED_ROWS = 100_000
"""Fewer rows are read in the time that it takes to gather a band."""
_BAND_SHARES = 0.03, 0.15
"""The least and the greatest share of the rows in a band. A wider one lasts for more steps."""


class _Reach:
    """Bounds each row's move by Cauchy and Schwarz, on the stored columns at unit mean square."""

    def __init__(self, problem: Problem) -> None:
        matrix = problem.matrix
        self.map = matrix.mapping if isinstance(matrix, MappedMatrix) else None
        self.raw = matrix.raw if isinstance(matrix, MappedMatrix) else matrix
        self.roots = matrix.roots if isinstance(matrix, MappedMatrix) else None

    @cached_property
    def _squares(self) -> np.ndarray:
        weights = None if self.roots is None else self.roots**2
        return self.raw.column_squares(weights) / self.raw.shape[0]

    @cached_property
    def inverse_lengths(self) -> np.ndarray:
        """Turn a row's distance from ``±M·s`` into the `distance` at which it may get there."""
        squares = self.raw.row_squares(1 / np.where(self._squares > 0, self._squares, np.inf))
        return 1 / np.sqrt(counted(counted(squares, self.roots), self.roots) + 1)

    def distance(self, shift: np.ndarray, edge_shift: float) -> float:
        """Measure a change of the coefficients and of ``M·s``."""
        shift = shift if self.map is None else self.map @ shift
        return math.sqrt(shift**2 @ self._squares + edge_shift**2)


class _Sums(NamedTuple):
    """At `coefs`: each row's side, ``A_I'A_I``, ``A_I'r_I`` and ``A_O'sign(r_O)``."""

    coefs: np.ndarray
    sides: np.ndarray
    gram: Gram
    inner: np.ndarray
    outer: np.ndarray
    reach: _Reach


class SparseHuberState(HuberState):
    """As `HuberState`, for columns that may have no inlier, as a rare level often has not.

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
        # Beside a floor the inliers' residuals are tiny, and carrying their sum would drown them.
        if last and self.carries and isinstance(last.gram, BlockGram) and not self.floored:
            rows = np.flatnonzero(self.sides != last.sides)
            is_near = np.abs(self.coefs - last.coefs).max() < _LONGEST_CARRY * problem.unit
            if is_near and len(rows) < _CHANGED_SHARE * problem.n_rows:
                changes = _changes(last.sides[rows], self.sides[rows], self.resid[rows])
                changes = counted(changes, take(problem.freq, rows))
                inner, outer = changes @ problem.matrix.take(rows)
                inner += last.inner - last.gram.times(self.coefs - last.coefs)
                return inner, outer + last.outer
        values = counted(np.array([self.resid * self.inside, self.sides]), problem.freq)
        inner, outer = values @ problem.matrix
        return inner, outer

    @cached_property
    def clipped(self) -> np.ndarray:  # type: ignore[override]
        """The residuals, winsorized at ``±M·s``."""
        return self.loss.clipped(self.resid, self.scale)

    def _inlier_products(self) -> np.ndarray:
        return self.inner

    def moved(self, step: np.ndarray, floor: float | None = None) -> SparseHuberState:
        """Return the state at ``coefs + step``, optionally under another floor."""
        if band := self._band_for(step):
            return band.state(self, self.coefs + step, floor)
        resid = self.problem.matrix @ step
        np.subtract(self.resid, resid, out=resid)
        guess = floor if floor and self.floored else self.scale
        point = self.coefs + step, resid, guess, floor or self.floor
        return SparseHuberState(self.problem, self.loss, self.last, *point, self.carries)

    def _band_for(self, step: np.ndarray) -> _Band | None:
        """Gather the rows that twice this step could bring to another side, if they are few."""
        last = self.last
        if not (last and self.carries and isinstance(last.gram, BlockGram)) or self.floored:
            return None
        if self.problem.n_rows < _FEWEST_BANDED_ROWS:
            return None
        some = slice(None, None, self.problem.n_rows // 2000 + 1)
        margins = np.sort(self._margins(last.reach, some))
        least, most = (margins[int(share * len(margins))] for share in _BAND_SHARES)
        radius = max(2 * last.reach.distance(step, 0.0), least)
        if radius > most:
            return None
        rows = np.flatnonzero(self._margins(last.reach, slice(None)) < radius)
        return _Band(self, self._own_sums(), rows, radius)

    def _margins(self, reach: _Reach, rows: slice) -> np.ndarray:
        margins = np.abs(self.resid[rows])
        margins -= self.loss.M * self.scale
        margins *= reach.inverse_lengths[rows]
        return np.abs(margins, out=margins)

    def _own_sums(self) -> _Sums:
        """Bring the inliers' Gram matrix up to this point."""
        problem = self.problem
        last = self.last
        if last and last.coefs is self.coefs and last.sides is self.sides:
            return last
        known = last.gram if last else problem.sparse_gram
        assert known is not None
        gram = known.reweighted(counted(self.sides == 0, problem.freq))
        reach = last.reach if last else _Reach(problem)
        self.last = _Sums(self.coefs, self.sides, gram, self.inner, self.outer, reach)
        return self.last

    def _resid_of(self, rows: np.ndarray) -> np.ndarray:
        return self.resid[rows]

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
        resid = self._resid_of(cells.indices)
        # Being net of unpenalized dummies gives a column cells in other rows, inliers among them.
        edge = self.loss.M * self.scale
        # A weak pull is balanced by a row that is only just an inlier.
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


class _Band:
    """The only `rows` that can change side within `radius` of the `anchor`, which has `sums`."""

    def __init__(
        self, anchor: SparseHuberState, sums: _Sums, rows: np.ndarray, radius: float
    ) -> None:
        problem = anchor.problem
        self.anchor = anchor
        self.sums = sums
        self.rows = rows
        self.radius = radius
        self.matrix = problem.matrix.take(rows)
        self.freq = take(problem.freq, rows)
        self.resid = anchor.resid[rows]
        self.sides = anchor.sides[rows]
        outside = total(anchor.sides != 0, problem.freq) - total(self.sides != 0, self.freq)
        self.room = problem.nobs - anchor.loss.M**2 * outside

    def _holds(self, coefs: np.ndarray, scale: float) -> bool:
        anchor = self.anchor
        edge_shift = anchor.loss.M * (scale - anchor.scale)
        return self.sums.reach.distance(coefs - anchor.coefs, edge_shift) < self.radius

    def state(
        self, before: SparseHuberState, coefs: np.ndarray, floor: float | None
    ) -> SparseHuberState:
        """Return the state at `coefs`: from the band where that is safe, and else from all rows."""
        floor = floor or before.floor
        if self._holds(coefs, before.scale):
            state = _BandedState(self, before.last, coefs, before.scale, floor)
            if self._holds(coefs, state.scale) and not state.floored:
                return state
        anchor = self.anchor
        point = coefs, self.resid_at(coefs), before.scale, floor
        return SparseHuberState(anchor.problem, anchor.loss, before.last, *point)

    def resid_at(self, coefs: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the residuals of any rows."""
        anchor = self.anchor
        change = anchor.problem.matrix.take(rows) @ (coefs - anchor.coefs)
        return np.subtract(anchor.resid[rows], change, out=change)


class _BandedState(SparseHuberState):
    """Huber's loss near a band's anchor. Its scale is never at the floor."""

    def __init__(
        self, band: _Band, last: _Sums | None, coefs: np.ndarray, guess: float, floor: float
    ) -> None:
        anchor = band.anchor
        self.band = band
        self.problem = anchor.problem
        self.loss = anchor.loss
        self.last = last
        self.coefs = coefs
        self.floor = floor
        shift = coefs - anchor.coefs
        resid = band.resid - band.matrix @ shift
        inner = anchor.inner - band.sums.gram.times(shift)
        squares = anchor.squares - float(shift @ (anchor.inner + inner))
        # The anchor's sums keep every row on its old side: take the band's share out of them.
        assumed = counted(resid * (band.sides == 0), band.freq)
        extra = max(squares - float(assumed @ resid), 0.0)
        self.scale, inside, self.squares = self.loss.fit_scale(
            resid, band.freq, band.room, extra, guess, floor
        )
        sides = _sides(resid, inside)
        self.sides = anchor.sides.copy()
        self.sides[band.rows] = sides
        self.inner = inner
        self.outer = anchor.outer
        if len(changed := np.flatnonzero(sides != band.sides)):
            changes = _changes(band.sides[changed], sides[changed], resid[changed])
            added = counted(changes, take(band.freq, changed)) @ band.matrix.take(changed)
            self.inner = self.inner + added[0]
            self.outer = self.outer + added[1]
        self.score = 2 / self.scale * self.inner + 2 * self.loss.M * self.outer

    @cached_property
    def resid(self) -> np.ndarray:  # type: ignore[override]
        """The residuals of all rows, which few steps ask for."""
        return self.band.resid_at(self.coefs)

    def _resid_of(self, rows: np.ndarray) -> np.ndarray:
        return self.band.resid_at(self.coefs, rows)

    def _band_for(self, step: np.ndarray) -> _Band:
        return self.band


def _changes(old: np.ndarray, new: np.ndarray, resid: np.ndarray) -> np.ndarray:
    """Return the factors by which rows that change side enter the inner and the outer sum."""
    return np.array([(np.abs(old) - np.abs(new)) * resid, new - old])
