"""A path on tall data in a few passes, each of which serves many λ by one matrix product.

With many rows the loss is nearly quadratic between neighbouring values of λ (Wang and Leng, 2007,
Unified LASSO estimation by least squares approximation, JASA 102).

1. At every few values of λ, the anchors, the score ``g`` and Hessian ``H`` are computed exactly.
2. Between two anchors ``H`` is interpolated linearly, and ``g`` by Hermite's cubic. Each λ is
   solved on that quadratic model, without reading a row.
3. A pass computes the true score at every λ, which corrects the models. Each pass gains two or
   three digits, and a fit has converged when its next correction would be negligible.

The arrangement is ours. It has no safeguards, so `active_set` takes over the fits that do not
converge.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from berhureg.matrices.arrays import counted, row_chunks, submatrix, take
from berhureg.matrices.rank import root_and_null
from berhureg.objective.hessians import DenseHessian
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.active_set import minimize
from berhureg.solvers.sampled import solve_sample
from berhureg.solvers.states import State

_ANCHOR_CHANGE = 0.25
"""The Hessian should change by this share between anchors. A smaller share needs more anchors, and
a larger one more passes."""
_BROKEN_CHANGE = 1.0
"""After such a change the quadratic model is no guide."""
_GROWTH = 2
"""The distance between anchors grows by at most this factor."""
_FIRST_REACH = 0.04
"""The first such distance, in the problem's units."""
_TOLERANCE = 5e-9
"""The error to leave in the coefficients, in the problem's units."""
_MOST_PASSES = 7
_SLOW = 0.5
"""A fit is abandoned if a correction is this share of the one before."""


class _Model(NamedTuple):
    """A quadratic with this `score` and `hessian` at `coefs`."""

    coefs: np.ndarray
    score: np.ndarray
    hessian: np.ndarray

    def toward(self, other: _Model, share: float) -> _Model:
        """Return the model at a `share` of the way to another."""
        step = other.coefs - self.coefs
        change = other.score - self.score
        bends = (1 - share) * (self.hessian @ step + change)
        bends -= share * (other.hessian @ step + change)
        score = self.score + share * change - share * (1 - share) * bends
        hessian = self.hessian + share * (other.hessian - self.hessian)
        return _Model(self.coefs + share * step, score, hessian)


class _ModelState(State):
    """A quadratic model in place of the loss."""

    def __init__(self, problem: Problem, model: _Model, coefs: np.ndarray) -> None:
        self.problem = problem
        self.model = model
        self.coefs = coefs
        self.score = model.score - model.hessian @ (coefs - model.coefs)

    def moved(self, step: np.ndarray, floor: float | None = None) -> State:
        return _ModelState(self.problem, self.model, self.coefs + step)

    def hessian(self, columns: np.ndarray, profiled: bool = True) -> DenseHessian:
        matrix = submatrix(self.model.hessian, columns)
        return DenseHessian(matrix, matrix.diagonal())


class _Level(NamedTuple):
    """The `coefs` at one λ, and the `hessian` near them.

    `move` is the size of the last correction, and `contraction` the share of it that is expected
    to be wrong.
    """

    coefs: np.ndarray
    hessian: np.ndarray
    move: float
    contraction: float

    @property
    def is_settled(self) -> bool:
        """Whether the next correction would be negligible."""
        return self.move * self.contraction <= _TOLERANCE


class FewPasses:
    """Solves runs of λ, from the solution `start` at the larger λ `level`."""

    def __init__(self, problem: Problem, start: np.ndarray, level: float) -> None:
        self.problem = problem
        self._start = start
        self._level = level
        self._anchor: _Model | None = None
        self._reach = _FIRST_REACH

    def solve(self, penalties: Sequence[Penalty]) -> list[Solution | None]:
        """Return a solution for each λ, or None for one that did not converge."""
        levels = self._interpolated(penalties)
        pending = [at for at, level in enumerate(levels) if not level.is_settled]
        for count in range(_MOST_PASSES):
            if not pending:
                break
            scores = self._scores(np.array([levels[at].coefs for at in pending]))
            for at, score in zip(pending, scores, strict=True):
                before = levels[at]
                model = _Model(before.coefs, score, before.hessian)
                coefs = self._minimum(model, penalties[at], before.coefs)
                move = self._size(coefs - before.coefs)
                contraction = move / before.move if count else before.contraction
                levels[at] = _Level(coefs, before.hessian, move, contraction)
            pending = [at for at in pending if levels[at].contraction < _SLOW]
            pending = [at for at in pending if not levels[at].is_settled]
        found = [Solution(level.coefs, 1.0) if level.is_settled else None for level in levels]
        return found + [None] * (len(penalties) - len(levels))

    def _interpolated(self, penalties: Sequence[Penalty]) -> list[_Level]:
        """Set anchors along the run, and solve as many values of λ as those reach."""
        if self._anchor is None and np.isinf(self._level):
            self._start = solve_sample(self.problem, penalties[0], self._start)
            self._level = penalties[0].level
        self._anchor = self._anchor or self._read(self._start)
        levels: list[_Level] = []
        while self._reach and len(levels) < len(penalties):
            last = self._anchor
            run, coefs = self._within_reach(last, penalties[len(levels) :])
            anchor = self._read(coefs)
            change = _relative_change(last.hessian, anchor.hessian)
            growth = min(_ANCHOR_CHANGE / max(change, 1e-12), _GROWTH)
            self._reach = max(self._size(coefs - last.coefs), self._reach / _GROWTH) * growth
            if change < _BROKEN_CHANGE:
                levels += self._between(last, anchor, run, change)
                self._anchor = anchor
                self._level = run[-1].level
            elif len(run) == 1:
                self._reach = 0.0
        return levels

    def _within_reach(
        self, last: _Model, penalties: Sequence[Penalty]
    ) -> tuple[Sequence[Penalty], np.ndarray]:
        """Return the values of λ up to the next anchor, and the model's solution at the last."""
        while True:
            coefs = self._minimum(last, penalties[-1], last.coefs)
            size = self._size(coefs - last.coefs)
            if size <= self._reach or len(penalties) == 1:
                return penalties, coefs
            # The path is about linear in λ.
            lowest = self._level - (self._level - penalties[-1].level) * self._reach / size
            penalties = penalties[: max(sum(p.level >= lowest for p in penalties[:-1]), 1)]

    def _between(
        self, first: _Model, last: _Model, run: Sequence[Penalty], change: float
    ) -> Iterator[_Level]:
        """Solve each λ from one anchor to the next, whose Hessians differ by `change`."""
        span = self._level - run[-1].level
        chord = last.coefs - first.coefs
        along = last.hessian @ chord
        along /= along @ chord or 1.0
        cubic_error = change * self._size(chord) / 10
        coefs = first.coefs
        for penalty in run:
            model = first.toward(last, (self._level - penalty.level) / span if span else 1.0)
            coefs = self._minimum(model, penalty, np.where(coefs == 0, 0.0, model.coefs))
            move = self._size(coefs - model.coefs) + cubic_error
            share = np.clip(along @ (coefs - first.coefs), 0.0, 1.5)
            hessian = first.hessian + share * (last.hessian - first.hessian)
            yield _Level(coefs, hessian, move, change / 4)

    def _size(self, step: np.ndarray) -> float:
        return float(np.abs(step / self.problem.coef_units).max())

    def _minimum(self, model: _Model, penalty: Penalty, start: np.ndarray) -> np.ndarray:
        return minimize(_ModelState(self.problem, model, start), penalty).coefs

    def _read(self, coefs: np.ndarray) -> _Model:
        problem = self.problem
        score = np.zeros(problem.width)
        hessian = np.zeros((problem.width,) * 2)
        for rows in row_chunks(problem.n_rows, min(problem.matrix.n_stored // problem.n_rows, 16)):
            block = problem.matrix.take(rows)
            loss = problem.loss.on_rows(rows)
            freq = take(problem.freq, rows)
            given = problem.response[rows], block @ coefs, 1.0
            score += counted(loss.score(*given), freq) @ block
            hessian += block.gram(counted(loss.curvature(*given), freq))
        return _Model(coefs, score, hessian)

    def _scores(self, coefs: np.ndarray) -> np.ndarray:
        problem = self.problem
        scores = np.zeros(coefs.shape)
        for rows, block, predictors in problem.pieces(coefs):
            values = problem.loss.on_rows(rows).score(problem.response[rows], predictors, 1.0)
            scores += counted(values, take(problem.freq, rows)) @ block
        return scores


def _relative_change(first: np.ndarray, second: np.ndarray) -> float:
    """Return the log of the largest ratio between two Hessians in any direction."""
    root, null = root_and_null(first)
    if null.size or not np.isfinite(second).all():
        return np.inf
    ratios = np.linalg.eigvalsh(root.T @ second @ root)[[0, -1]]
    return float(np.abs(np.log(np.maximum(ratios, 1e-300))).max())
