"""The few units of a set that leave the least sum of squares.

Stopping the path early would give a poor fit, since under BerHu several columns enter at once and
the first are shrunk hard. Instead, backward elimination and forward selection each give a start,
and single replacements improve it (Miller, 2002, Subset Selection in Regression, chapter 3). The
best subset of all may be missed.
"""

from __future__ import annotations

from berhureg.errors import InputError
from berhureg.relaxation.likelihood import Likelihood
from berhureg.relaxation.regression import Regression
from berhureg.relaxation.units import Unit

_MOST_REPLACED = 30
"""In a larger subset one replacement gains little, and trying them all costs many fits."""


def best_subset(
    likelihood: Likelihood, units: set[Unit], forced: set[Unit], most: int
) -> set[Unit]:
    """Keep at most `most` columns or terms of `units`, with all of `forced` and any margins."""
    catalogue = likelihood.catalogue
    forced = catalogue.with_margins(catalogue.untied(forced))
    if len(forced) > most:
        raise InputError(
            f"max_selected={most} is too few: the bounds and constraints keep {len(forced)} "
            "columns or terms in this fit. Raise it, or loosen them."
        )
    subsets = _Subsets(likelihood, catalogue.with_margins(catalogue.untied(units)), forced, most)
    starts = subsets.filled(subsets.eliminated()), subsets.filled(forced)
    return min(map(subsets.improved, starts), key=subsets.squares)


class _Subsets:
    def __init__(
        self, likelihood: Likelihood, pool: set[Unit], forced: set[Unit], most: int
    ) -> None:
        self.likelihood = likelihood
        self.catalogue = likelihood.catalogue
        self.pool = pool | forced
        self.forced = forced
        self.most = most

    def _fit(self, units: set[Unit]) -> Regression:
        return Regression(self.likelihood, sorted(units))

    def squares(self, units: set[Unit]) -> float:
        return self._fit(units).squares

    def _removable(self, units: set[Unit]) -> list[Unit]:
        return sorted(units.difference(self.forced, *map(self.catalogue.margins_of, units)))

    def eliminated(self) -> set[Unit]:
        """Drop the least useful unit until few enough are left; many at once while far off."""
        units = set(self.pool)
        while (excess := len(units) - self.most) > 0:
            fit = self._fit(units)
            ranked = sorted(self._removable(units), key=lambda unit: fit.loss_without([unit]))
            units.difference_update(ranked[: 1 + excess // _MOST_REPLACED])
        return units

    def filled(self, units: set[Unit]) -> set[Unit]:
        """Add the most useful unit, with its margins, for as long as there is room."""
        while True:
            steps = (self.catalogue.with_margins([u]) - units for u in sorted(self.pool - units))
            allowed = [step for step in steps if len(units) + len(step) <= self.most]
            if not allowed:
                return units
            fit = self._fit(units)
            units = units | max(allowed, key=lambda step: self._gain(fit, step))

    @staticmethod
    def _gain(fit: Regression, step: set[Unit]) -> float:
        columns = [column for unit in step for column in unit.columns]
        if len(columns) == 1:
            return float(fit.gain_of_each_column[columns[0]])
        return fit.gain_of(sorted(step)) / len(step)

    def improved(self, units: set[Unit]) -> set[Unit]:
        """Replace one unit at a time, for as long as that helps."""
        while len(units) <= _MOST_REPLACED:
            rivals = (self.filled(units - {unit}) for unit in self._removable(units))
            best = min(rivals, key=self.squares, default=units)
            if self.squares(best) >= (1 - 1e-9) * self.squares(units):
                break
            units = best
        return units
