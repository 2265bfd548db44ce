"""The one rule that ends a loop which has stopped making progress.

A round makes progress if it halves the least error so far, or lowers the objective by more than
rounding could. The rule counts rounds and never reads the clock, so a call always gives the same
result. The duality gap decides whether the point that a loop ends on has converged.
"""

from __future__ import annotations

import math

_IDLE_ROUNDS = 8
"""Newton's method can need a few rounds without progress to change its active set."""
_LEAST_GAIN = 1e-14
"""As a share of the loss at zero coefficients."""


class Patience:
    """Counts the rounds since a loop last made progress."""

    def __init__(self, rounds: int = _IDLE_ROUNDS) -> None:
        self._rounds = rounds
        self._record = math.inf
        self._idle = 0

    @property
    def is_spent(self) -> bool:
        """Whether the loop should end."""
        return self._idle >= self._rounds

    def note(self, error: float, gain: float = 0.0) -> None:
        """Record a round's remaining `error`, and its relative `gain` in the objective."""
        has_progressed = error < self._record / 2 or gain > _LEAST_GAIN
        self._record = min(self._record, error) if has_progressed else self._record
        self.count(has_progressed)

    def count(self, has_progressed: bool) -> None:
        """Record a round that the caller has judged."""
        self._idle = 0 if has_progressed else self._idle + 1

    def give_up(self) -> None:
        """End the loop, which has no step left to try."""
        self._idle = self._rounds
