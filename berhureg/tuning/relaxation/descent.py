"""Improve a set of units by small changes, for as long as its score falls."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from berhureg.tuning.relaxation.likelihood import Candidate, Likelihood
from berhureg.tuning.relaxation.units import Unit

_SHORTLIST = 6
_LONGEST_SPLIT = 12
_Change = tuple[float, set[Unit]]
"""Units to add or to drop, after the change in the score that is foreseen."""


class Descent:
    """Searches the sets that hold all of `forced` and none of `banned`."""

    def __init__(self, likelihood: Likelihood, forced: set[Unit], banned: set[Unit]) -> None:
        self.likelihood, self.catalogue = likelihood, likelihood.catalogue
        self.forced, self.banned = forced, banned

    def best_of(self, start: set[Unit]) -> Candidate:
        """Descend from `start`, from nothing and, if it is in the running, from everything."""
        ends = [self._descend(self._scored(units)) for units in (start, set())]
        problem = self.likelihood.problem
        if problem.width < problem.nobs:
            blocks = map(self.catalogue.block_of, range(problem.n_free, problem.width))
            full = self._scored(set(blocks))
            if full.score < min(end.score for end in ends) + self.catalogue.count / 2:
                ends.append(self._descend(full))
        return min(ends, key=lambda end: end.score)

    def _scored(self, units: Iterable[Unit]) -> Candidate:
        allowed = [unit for unit in units if self._allows(unit)]
        return Candidate(self.likelihood, self.catalogue.with_margins([*allowed, *self.forced]))

    def _allows(self, unit: Unit) -> bool:
        return not self.banned or self.banned.isdisjoint(self.catalogue.with_margins([unit]))

    def _descend(self, now: Candidate) -> Candidate:
        # First, or a bundle whose members pull apart would be dropped as having no effect.
        now = self._regrouped(now)
        while True:
            trials = (self._scored(units) for units in self._proposals(now))
            better = next((trial for trial in trials if trial.score < now.score - 1e-6), now)
            if better is now and (better := self._regrouped(now)) is now:
                return now
            now = better

    def _proposals(self, now: Candidate) -> Iterator[set[Unit]]:
        present = set(now.units)
        for units in _batches(self._drops(now)):
            yield present - units
        for units in _batches(self._additions(now)):
            yield present | units
        yield from self._exchanges(now)

    def _drops(self, now: Candidate) -> Iterator[_Change]:
        margins, price = self.catalogue.margins, self.likelihood.price(max(len(now.units) - 1, 0))
        resting = [unit for unit in now.units if margins.get(unit.block)]
        for unit in now.units:
            units = {unit, *(other for other in resting if unit.block in margins[other.block])}
            if units.isdisjoint(self.forced):
                yield now.dropping(units) - price * len(units), units

    def _additions(self, now: Candidate) -> Iterator[_Change]:
        catalogue = self.catalogue
        present = set(now.units)
        price = self.likelihood.price(len(now.units))
        changes = now.adding_each_column()
        changes[self._unavailable(now)] = np.inf
        count = min(max(_SHORTLIST, len(present) // 2), len(changes))
        keenest = np.argpartition(changes, count - 1)[:count]
        keenest = keenest[np.argsort(changes[keenest])]
        options = [self._entrant(now, int(j)) for j in keenest if changes[j] + price < 3]
        for unit in dict.fromkeys([*options, *catalogue.terms]):
            if unit not in present and self._allows(unit):
                units = catalogue.with_margins([unit]) - present
                single = len(units) == len(unit.columns) == 1
                change = changes[unit.columns[0]] if single else now.adding(sorted(units))
                yield change + price * len(units), units

    def _exchanges(self, now: Candidate) -> Iterator[set[Unit]]:
        changes = now.exchanging_columns()
        changes[:, self._unavailable(now)] = np.inf
        movable = [unit for unit in now.units if unit.width == 1 and unit not in self.forced]
        options = sorted((float(changes[now.places[u][0]].min()), u) for u in movable)
        for change, unit in options[:3]:
            if change < 3:
                entrant = self._entrant(now, int(changes[now.places[unit][0]].argmin()))
                yield set(now.units) - {unit} | {entrant}

    def _unavailable(self, now: Candidate) -> list[int]:
        taken = [*now.units, *(unit for unit in self.banned if not unit.tied)]
        return [*range(self.likelihood.problem.n_free), *(j for u in taken for j in u.columns)]

    def _entrant(self, now: Candidate, column: int) -> Unit:
        """Return the unit by which a column would enter: alone, if its bundle is split."""
        block = self.catalogue.block_of(column)
        split = any(unit.block == block.block for unit in now.units) or block in self.banned
        return Unit(block.block, (column,)) if block.tied and split else block

    def _regrouped(self, now: Candidate) -> Candidate:
        """Try each bundle in the model tied, and split into its best few members or all."""
        blocks = (self.catalogue.blocks[unit.block] for unit in now.units)
        for bundle in dict.fromkeys(block for block in blocks if block.tied):
            for trial in self._groupings(bundle, {u for u in now.units if u.block != bundle.block}):
                now = trial if trial.score < now.score - 1e-6 else now
        return now

    def _groupings(self, bundle: Unit, others: set[Unit]) -> Iterator[Candidate]:
        members = [Unit(bundle.block, (column,)) for column in bundle.columns]
        yield self._scored(others | {bundle})
        if len(members) + len(others) < self.likelihood.nobs / 2:
            yield self._scored(others.union(members))
        trial = self._scored(others)
        for count in range(min(len(members) - 1, _LONGEST_SPLIT)):
            changes = trial.adding_each_column()[[member.columns[0] for member in members]]
            if count and changes.min() > 0:
                return
            trial = self._scored([*trial.units, members.pop(int(changes.argmin()))])
            yield trial


def _batches(changes: Iterable[_Change]) -> Iterator[set[Unit]]:
    """Yield all the promising changes together, then the better half of them, and so on.

    The best few follow one by one, as what is foreseen leaves out the change of ``α``.
    """
    ranked = sorted(changes, key=lambda change: change[0])
    count = sum(change < 0 for change, _ in ranked)
    while count > 1:
        yield set().union(*(units for _, units in ranked[:count]))
        count //= 2
    yield from (units for change, units in ranked[:2] if change < 3)
