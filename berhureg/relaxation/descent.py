"""Improve a set of units by small changes, for as long as its score falls.

This is stepwise search. The effect of each change is first approximated at the set's present ridge
parameter, which is fast, and only the promising changes are scored exactly.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from berhureg.relaxation.candidate import Candidate
from berhureg.relaxation.likelihood import Likelihood
from berhureg.relaxation.units import Unit

_SHORTLIST = 6
"""The fewest columns that are looked at for entry. More costs time, and seldom finds more."""
_LONGEST_SPLIT = 12
"""The most members that a bundle is split into, one by one, in a single move."""
_BENEFIT_OF_DOUBT = 2.0
"""A change that is predicted to raise the score by less than this is still scored exactly."""
_FORWARD_STEPS = 5
"""Forward selection from the empty set takes this many steps, even if some raise the score."""
_LARGEST_RESTARTED = 40
"""Beyond this many units, other starts cost several first fits and end on sets as good."""
_Change = tuple[float, set[Unit]]
"""The predicted change in score, and the units to add if absent and to drop if present."""


class Descent:
    """Searches the sets that hold all of `forced` and none of `banned`."""

    def __init__(self, likelihood: Likelihood, forced: set[Unit], banned: set[Unit]) -> None:
        self.likelihood = likelihood
        self.catalogue = likelihood.catalogue
        self.forced = forced
        self.banned = banned

    def descend(self, now: Candidate) -> Candidate:
        """Change a set until no small change improves it."""
        # Regrouping comes first, or a bundle whose members' effects cancel would be dropped.
        moves = deque([self._regroupings, self._drops, self._additions, self._exchanges])
        idle = 0
        while idle < len(moves):
            present = set(now.units)
            trials = (self.scored(present ^ change) for change in _batches(moves[0](now)))
            if better := next((trial for trial in trials if trial.score < now.score - 1e-6), None):
                now = better
                idle = 0
            else:
                moves.rotate(-1)
                idle += 1
        return now

    def restarted(self, best: Candidate) -> Candidate:
        """Compare `best` with the descents from the empty set and from the full set."""
        problem = self.likelihood.problem
        is_small = len(best.units) <= _LARGEST_RESTARTED
        ends = [best]
        if is_small:
            ends.append(self.descend(min(self._forward(), key=lambda start: start.score)))
        if problem.n_coefs < problem.nobs and not problem.is_huge:
            blocks = set(map(self.catalogue.block_of, range(problem.n_free, problem.width)))
            untied = {unit for b in blocks for unit in (b.members if b.tied else [b])}
            starts = [blocks] if untied == blocks else [blocks, untied]
            full = min(map(self.scored, starts), key=lambda start: start.score)
            if full.score < best.score or len(blocks) <= _LARGEST_RESTARTED:
                ends.append(self.descend(full))
        return min(ends, key=lambda end: end.score)

    def _forward(self) -> Iterator[Candidate]:
        """Yield the first steps of forward selection, as effects may matter only jointly."""
        now = self.scored([])
        yield now
        for _ in range(_FORWARD_STEPS):
            if not (changes := list(self._additions(now))):
                return
            now = self.scored({*now.units, *min(changes, key=lambda change: change[0])[1]})
            yield now

    def scored(self, units: Iterable[Unit]) -> Candidate:
        """Score some units, without those banned and with those forced or needed."""
        allowed = [unit for unit in units if self._allows(unit)]
        return Candidate(self.likelihood, self.catalogue.with_margins([*allowed, *self.forced]))

    def _allows(self, unit: Unit) -> bool:
        return not self.banned or self.banned.isdisjoint(self.catalogue.with_margins([unit]))

    def _drops(self, now: Candidate) -> Iterator[_Change]:
        margins = self.catalogue.margins
        block_price = self.likelihood.block_price(max(now.size - 1, 0))
        resting = [unit for unit in now.units if margins.get(unit.block)]
        for unit in now.units:
            units = {unit, *(other for other in resting if unit.block in margins[other.block])}
            if units.isdisjoint(self.forced) and not self.catalogue.is_member(unit):
                saving = now.price(units) + block_price * len(units)
                yield now.fit.loss_without(units) - saving, units

    def entrants(self, now: Candidate, count: int) -> list[Unit]:
        """List the absent blocks of the `count` strongest columns, and those of several columns."""
        catalogue = self.catalogue
        gains = now.fit.gain_of_each_column.copy()
        gains[self._unavailable(now)] = -np.inf
        strongest = np.argsort(-gains)[:count]
        blocks = [catalogue.block_of(int(j)) for j in strongest if gains[j] > -np.inf]
        present = {unit.block for unit in now.units}
        return [b for b in dict.fromkeys([*blocks, *catalogue.composite]) if b.block not in present]

    def _additions(self, now: Candidate) -> Iterator[_Change]:
        block_price = self.likelihood.block_price(now.size)
        present = set(now.units)
        count = max(_SHORTLIST, len(present) // 2, len(self.likelihood.design_effects))
        for block in self.entrants(now, count):
            if block.tied:
                for cost, units in self._groupings(now, block, [])[:1]:
                    yield cost + block_price, units
            elif self._allows(block):
                units = self.catalogue.with_margins([block]) - present
                price = now.price(units) + block_price * len(units)
                yield price - now.fit.gain_of(sorted(units)), units

    def _exchanges(self, now: Candidate) -> Iterator[_Change]:
        catalogue = self.catalogue
        gains = now.fit.gain_of_exchanges()
        gains[:, self._unavailable(now)] = -np.inf
        fixed = self.forced.union(*map(catalogue.margins_of, now.units))
        movable = [unit for unit in now.units if unit.width == 1 and unit not in fixed]
        for unit in movable:
            row = gains[now.fit.places[unit][0]]
            if row.max() > 0:
                yield -float(row.max()), {unit, catalogue.block_of(int(row.argmax()))}

    def _unavailable(self, now: Candidate) -> list[int]:
        blocks = self.catalogue.blocks
        taken = [*(blocks[u.block] for u in now.units), *(u for u in self.banned if not u.tied)]
        return [*range(self.likelihood.problem.n_free), *(j for u in taken for j in u.columns)]

    def _regroupings(self, now: Candidate) -> Iterator[_Change]:
        """Offer each bundle in the model its best other grouping, or to leave if it is split."""
        present: dict[Unit, list[Unit]] = {}
        for unit in now.units:
            if (block := self.catalogue.blocks[unit.block]).tied:
                present.setdefault(block, []).append(unit)
        for bundle, units in present.items():
            groupings = self._groupings(now, bundle, units)
            if bundle not in units:
                groupings.append((-self.likelihood.block_price(now.size - 1), set()))
            cost = now.price(units) + self.likelihood.split_prior(units)
            cost -= now.fit.loss_without(units)
            others = [(other - cost, new ^ set(units)) for other, new in groupings]
            others = [(change, toggled) for change, toggled in others if toggled]
            if others:
                yield min(others, key=lambda other: other[0])

    def _groupings(self, now: Candidate, bundle: Unit, present: list[Unit]) -> list[_Change]:
        """Rank the bundle tied, its best few members, and all of them, in place of `present`."""
        partial = now.fit.partial(bundle.members, present)
        members = bundle.members
        allowed = [place for place, member in enumerate(members) if self._allows(member)]
        options = [
            ([members[place] for place in places], gain)
            for places, gain in partial.forward(allowed, _LONGEST_SPLIT)
        ]
        spare = self.likelihood.nobs / 2 - len(now.units)
        if _LONGEST_SPLIT < len(allowed) == len(members) < spare:
            options.append((members, partial.gain(np.eye(len(members)))))
        for tie in self.catalogue.ties_of(bundle):
            if self._allows(tie) and len(allowed) == len(members):
                options.append(([tie], partial.gain(self.catalogue.layout([tie])[0][:, None])))
        costs = (now.price(u) + self.likelihood.split_prior(u) - gain for u, gain in options)
        ranked = zip(costs, (set(units) for units, _ in options), strict=True)
        return sorted(ranked, key=lambda option: option[0])


def _batches(changes: Iterable[_Change]) -> Iterator[set[Unit]]:
    """Yield all the promising changes together, then the better half of them, and so on.

    The best few follow one by one, since the predicted scores ignore the change in ``α``.
    """
    ranked = sorted(changes, key=lambda change: change[0])
    count = sum(change < 0 for change, _ in ranked)
    while count > 1:
        yield set().union(*(units for _, units in ranked[:count]))
        count //= 2
    yield from (units for change, units in ranked[:2] if change < _BENEFIT_OF_DOUBT)
