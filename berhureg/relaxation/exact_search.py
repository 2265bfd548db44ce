"""The search under a family that is not additive, which compares sets by their exact fits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.preprocessing.dependence import Dependent
from berhureg.relaxation.candidate import Candidate
from berhureg.relaxation.descent import Descent
from berhureg.relaxation.search import ROUNDS, Search, final_basis, fit_ridge, on_basis
from berhureg.relaxation.units import Unit
from berhureg.solvers.path import Point

_MOST_RIDGE_COST = 3.0
"""The largest rise in scaled deviance per coefficient. At its best ``α``, a ridge adds about 1 at
most."""


class _Visit(NamedTuple):
    """A set's exact fit: twice its loss, its complexity penalty, dispersion and fitted values."""

    deviance: float
    price: float
    dispersion: float
    fitted: np.ndarray


class ExactSearch(Search):
    """For a loss whose quadratic expansion holds only near its own fit.

    Each set that a descent ends on is fitted exactly, and the next descent starts from the
    expansion there. The best of those sets is kept. Wald's statistic can vanish for a huge effect
    (Hauck and Donner, 1977), so the last set need not be the best.
    """

    def __init__(self, descent: Descent, fitted: np.ndarray, dependence: Dependent | None) -> None:
        super().__init__(descent, fitted, dependence)
        self._visits: dict[frozenset[Unit], _Visit] = {}
        self._spare_start: np.ndarray | None = None

    def forget_start(self) -> None:
        """Start from the empty set, but keep the first fit's expansion in case the search stalls.

        The empty set's dispersion includes all the real effects, and can hide every one of them.
        """
        self._spare_start = self.fitted

    def _settled(self, units: set[Unit], best: Candidate | None = None) -> Candidate:
        best = best or self._expanded(units, self.fitted)
        seen: set[frozenset[Unit]] = set()
        while (key := frozenset(best.units)) not in seen and len(seen) < ROUNDS:
            seen.add(key)
            best = self.descent.descend(self._visited(best))
        allowed = {k: v for k, v in self._visits.items() if k in seen or self._is_allowed(k)}
        dispersion = min(visit.dispersion for visit in allowed.values())
        key = min(allowed, key=lambda k: allowed[k].deviance / dispersion + allowed[k].price)
        if not key and (start := self._spare_start) is not None:
            self._spare_start = None
            return self._settled(units, self.descent.descend(self._expanded(units, start)))
        self.fitted = allowed[key].fitted
        return self._expanded(set(key), self.fitted)

    def fit(self, problem: Estimation, best: Candidate) -> Point:
        """Drop a ridge that raises the deviance far more than the quadratic expansion predicted.

        Where the loss flattens, a huge effect has a small Wald statistic, and so passes for a weak
        one that needs shrinking.
        """
        point = super().fit(problem, best)
        if not best.fit.level or problem.loss.asymptotes(problem.response) is None:
            return point
        plain = fit_ridge(problem, 0.0)
        cost = 2 * (point.loss - plain.loss) / self._dispersion
        return plain if cost > _MOST_RIDGE_COST * (len(best.strong) + 1) else point

    @property
    def _dispersion(self) -> float:
        return 2 * self.curvature * self.likelihood.problem.noise_squares(0.0, 1.0)

    def _is_allowed(self, units: frozenset[Unit]) -> bool:
        size = len(self.descent.catalogue.untied(units))
        return size <= self.likelihood.most_selected and self.descent.banned.isdisjoint(units)

    def _expanded(self, units: set[Unit], fitted: np.ndarray) -> Candidate:
        return self._scored(units, self._around(units, fitted))

    def _visited(self, candidate: Candidate) -> Candidate:
        """Fit a set exactly, note its score, and return it under the expansion there."""
        problem = on_basis(self.descent.catalogue.problem, final_basis(candidate))
        point = self.fit(problem, candidate)
        fitted = problem.fitted(point)
        now = self._expanded(set(candidate.units), fitted)
        # The score less the loss, which leaves the complexity penalty and the ridge's own term.
        rest = now.fit.squares - now.fit.level * float(np.sum(now.fit.coefs[~now.strong] ** 2))
        price = now.score - float(self.likelihood.misfit(rest))
        visit = _Visit(2 * point.loss, price, self._dispersion, fitted)
        if len(self.descent.catalogue.untied(now.units)) > self.likelihood.most_selected:
            visit = visit._replace(price=np.inf)
        self._visits[frozenset(now.units)] = visit
        return now
