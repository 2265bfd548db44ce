"""Solve the optimality conditions for a guessed pattern of signs and outliers, then correct it.

From a good guess that takes a few rounds. From a poor one it may cycle, and gives up. With ``D``
the curvature of the active columns' penalty and ``v`` their KKT violations, the coefficients move
by ``D⁻¹(v + A'δu)``. That leaves an (n × n) system for the inliers' score, whose matrix is
``A D⁻¹ A' + s/2``.
"""

from __future__ import annotations

import math

import numpy as np

from berhureg.matrices.arrays import submatrix
from berhureg.objective.hessians import DenseHessian
from berhureg.objective.penalties import Penalty
from berhureg.solvers.huber.dual_active_set.rows import Guess, Rows
from berhureg.solvers.step_rules import score_precision

_ROUNDS = 14
"""A guess that needs more costs about as much as the interior-point method."""
_SETBACKS_ALLOWED = 2
"""Rounds that do not lessen the changes, before the guess is taken to cycle."""
_TOLERANCE = 1e-12
"""The rows' conditions hold to this share, which is a little above their rounding."""


class Exchange:
    """Solves at one λ₂. It keeps ``A D⁻¹ A'`` over the columns in the model as they come and go."""

    def __init__(self, rows: Rows, penalty: Penalty) -> None:
        self.rows = rows
        self.ridge = penalty.ridge
        self.free = ~penalty.norm.penalized
        self.curvature = 2 * penalty.ridge * penalty.norm.penalized
        self.inverse = 1 / np.maximum(self.curvature, rows.damping)
        self.active = np.zeros(len(self.inverse), dtype=bool)
        self.kernel = np.zeros((len(rows.response),) * 2)
        self.zero = _TOLERANCE * rows.problem.unit * rows.roots

    def settle(self, penalty: Penalty, guess: Guess) -> Guess | None:
        """Return the solution, or None."""
        thresholds = penalty.lam * penalty.norm.weights
        tolerances = 1 / score_precision(self.rows.problem, thresholds)
        limits = np.where(self.free, np.inf, thresholds + tolerances)
        fewest = math.inf
        setbacks = 0
        for _ in range(_ROUNDS):
            misfit = self.rows.misfit(guess)
            guess, changes = self._mended(guess, misfit, limits)
            active = (guess.signs != 0) | self.free
            violations = (
                guess.column_scores - self.curvature * guess.coefs - thresholds * guess.signs
            ) * active
            if changes:
                setbacks = setbacks + (changes >= fewest)
                fewest = min(fewest, changes)
                if setbacks > _SETBACKS_ALLOWED or changes > 2 * fewest + 16:
                    break
            elif self._rows_agree(guess, misfit) and (np.abs(violations) <= tolerances).all():
                return guess
            guess = self._step(guess, active, violations, misfit)
        return None

    def _mended(self, guess: Guess, misfit: np.ndarray, limits: np.ndarray) -> tuple[Guess, int]:
        """Change the pattern wherever the point contradicts it, and count the changes."""
        coefs, score, _, column_scores, signs, sides = guess
        entering = (np.abs(column_scores) > limits) & (signs == 0)
        leaving = (coefs * signs < 0) & ~self.free
        freed = misfit * sides < -self.zero
        capped = np.abs(score) > self.rows.caps * (1 + _TOLERANCE)
        if changes := sum(map(np.count_nonzero, (entering, leaving, freed, capped))):
            signs = np.where(entering, np.sign(column_scores), signs * ~leaving)
            guess = guess._replace(
                signs=signs, sides=np.where(capped, np.sign(score), sides * ~freed)
            )
        return guess, int(changes)

    def _rows_agree(self, guess: Guess, misfit: np.ndarray) -> bool:
        excess = guess.score @ guess.score / (4 * self.rows.problem.nobs) - 1
        scale_fits = (abs(excess) if guess.scale else excess) <= _TOLERANCE
        return bool(scale_fits and (np.abs(misfit) <= self.zero)[guess.sides == 0].all())

    def _step(
        self, guess: Guess, active: np.ndarray, violations: np.ndarray, misfit: np.ndarray
    ) -> Guess:
        """Take Newton's step for the pattern, with the coefficients eliminated."""
        coefs, score, scale, column_scores, signs, sides = guess
        rows = self.rows
        inside = (sides == 0).nonzero()[0]
        inverse = self.inverse * active
        pinned = sides * rows.caps
        shift = (pinned - score) * (sides != 0)
        moved = shift.nonzero()[0]
        pinned_violations = (
            violations + rows.columns[:, moved] @ shift[moved] if moved.size else violations
        )
        step = np.where(active, inverse * pinned_violations, -coefs)

        kernel = submatrix(self._kernel_on(active), inside)
        kernel.ravel()[:: len(inside) + 1] += scale / 2
        system = DenseHessian(kernel, kernel.diagonal())
        shift[inside] = system.solve((misfit - rows.fitted(step))[inside])
        inner = (score + shift)[inside]
        room = 4 * rows.problem.nobs - pinned @ pinned
        falling = system.solve(inner / 2)
        length, scale = _fit_scale(inner, falling, scale, room, rows.problem.unit)
        shift[inside] -= length * falling

        # `inverse` is large, so the step must come from the shift and not from a rounded score.
        change = rows.columns @ shift
        score = np.where(sides, pinned, score + shift)
        coefs = (coefs + inverse * (violations + change)) * active
        return Guess(coefs, score, scale, column_scores + change, signs, sides)

    def _kernel_on(self, active: np.ndarray) -> np.ndarray:
        changed = (active != self.active).nonzero()[0]
        if changed.size:
            block = self.rows.columns[changed]
            weights = np.where(active[changed], 1.0, -1.0) * self.inverse[changed]
            self.kernel += (block.T * weights) @ block
        self.active = active
        return self.kernel


def _fit_scale(
    score: np.ndarray, falling: np.ndarray, scale: float, room: float, unit: float
) -> tuple[float, float]:
    """Move the scale, at most to 0, until the inliers' score has `room` as its sum of squares.

    A change ``d`` is taken to subtract ``d/(1 + θd)`` times `falling`, which is exact for the
    lasso. Returns that multiple and the new scale.
    """
    excess = score @ score - room
    along = score @ falling
    squares = falling @ falling
    if not along > 0 or (scale == 0 and excess <= 0):
        return 0.0, scale
    theta = squares / along
    discriminant = along * along - squares * excess
    if discriminant > 0:
        length = excess / (along + math.sqrt(discriminant))
        change = length / (1 - theta * length)
    else:
        change = scale or 1e-2 * unit  # too many outliers for any scale
    change = max(change, -scale)
    return change / (1 + theta * change), scale + change
