"""Follow a path by exchanges, with the interior-point method at any λ where they fail."""

from __future__ import annotations

import numpy as np

from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.huber.dual_active_set.exchange import Exchange
from berhureg.solvers.huber.dual_active_set.interior import find_pattern
from berhureg.solvers.huber.dual_active_set.rows import Guess, Rows

_COLUMNS_PER_ROW = 1.8
"""The interior-point method gets this many columns per row. Fewer would often miss one."""
_FIRST_GAP = 1e-6
"""At this gap its pattern is nearly always right. If not, it is asked for a smaller one."""
_ATTEMPTS = 5
"""After this many attempts, Newton's method takes over at this λ."""


class DualActiveSet:
    """Solves penalties in decreasing order, from the solution `last` at λ = `lam`."""

    def __init__(self, problem: Problem, last: Solution, lam: float) -> None:
        self.rows = Rows(problem)
        self.trail = [(lam, self.rows.guess(last))]
        self.exchange: Exchange | None = None
        self.n_solved = 0

    def solve(self, penalty: Penalty) -> Solution | None:
        """Return the solution, or None where the pattern stays in doubt, as among tied columns."""
        if self.exchange is None or self.exchange.ridge != penalty.ridge:
            self.exchange = Exchange(self.rows, penalty)
        with np.errstate(all="ignore"):  # a guess that diverges is abandoned
            found = self.exchange.settle(penalty, self._predicted(penalty.lam))
            found = found or self._from_interior(self.exchange, penalty)
        if found is None:
            return None
        self.trail = [self.trail[-1], (penalty.lam, found)]
        self.n_solved = self.n_solved + 1
        return self.rows.solution(found)

    def _predicted(self, lam: float) -> Guess:
        """Extrapolate the last two solutions, under the last one's pattern."""
        (far, first) = self.trail[0]
        (near, last) = self.trail[-1]
        if not 0 < near - lam <= 1.5 * (far - near):
            return last
        ahead = (near - lam) / (far - near)
        coefs = last.coefs + ahead * (last.coefs - first.coefs) * (last.coefs != 0)
        score = last.score + ahead * (last.score - first.score) * (last.sides == 0)
        scale = max(last.scale + ahead * (last.scale - first.scale), 0.3 * last.scale)
        return Guess(coefs, score, scale, self.rows.columns @ score, last.signs, last.sides)

    def _from_interior(self, exchange: Exchange, penalty: Penalty) -> Guess | None:
        """Try the columns with the largest scores, and add more while others should enter."""
        norm = penalty.norm
        last = self.trail[-1][1]
        gap = _FIRST_GAP
        chosen = last.signs != 0
        violations = np.abs(last.column_scores) * norm.inverse
        extra = int(_COLUMNS_PER_ROW * self.rows.problem.n_rows)
        for _ in range(_ATTEMPTS):
            chosen[np.argsort(-violations * ~chosen)[:extra]] = True
            columns = np.flatnonzero(chosen & norm.penalized)
            guess = find_pattern(self.rows, penalty, last, columns, gap)
            violations = np.abs(guess.column_scores) * norm.inverse
            asking = int(np.count_nonzero(violations * ~chosen > penalty.lam))
            # A ridge lets exchanges bring in the columns that were overlooked.
            if (penalty.ridge or not asking) and (found := exchange.settle(penalty, guess)):
                return found
            extra = 4 * asking + 20
            gap = gap if asking else gap / 100
        return None
