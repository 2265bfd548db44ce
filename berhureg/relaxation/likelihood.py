"""What the scores of all sets share: the response, the columns' products, and the prior.

The prior on sets is Scott and Berger's (2010), which spreads each size's probability evenly over
the sets of that size. The odds of the sizes and the cost of splitting a bundle are ours.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices import arrays
from berhureg.objective.solution import Solution
from berhureg.relaxation.units import Catalogue, Unit
from berhureg.tuning.evidence import log_choose

_SIZE_POWER = 2.0
"""Sizes ``k`` have prior odds ``(k + 1)**-power``. Lower lets noise in, higher loses effects."""
_EMPTY_COSTS = {True: -2.5, False: 4.0}
"""What is added to the empty model's score, by whether the first fit was empty too. If it was, a
single weak effect may be missed so that pure noise selects nothing. If it was not, the penalty
keeps real effects in small samples."""
_PRIOR_VARIANCE = 5.0
"""``g``: an effect's prior variance over the noise's. Schwarz's value of 1 admits a noise column in
one fit in eight at 100 rows under Huber's loss. A higher ``g`` loses effects near ``t = 4``."""
_SPLIT_COST = 5.0
"""Splitting a bundle of ``b`` adds this times ``log(b - 1)`` to the score, since a large one has
many ways to look split by chance. A lower value breaks true groups, and a higher one keeps a tie
where one member clearly has the effect."""
_CONTRAST_CREDIT = 2.0
"""About ``-log(1 - r²)``. The difference of near-duplicates is poorly determined, so its penalty is
lower by this much."""


class Likelihood:
    """What all sets of units share: a response, and the products of each unit's columns."""

    def __init__(self, catalogue: Catalogue, first_is_empty: bool) -> None:
        self.empty_cost = _EMPTY_COSTS[first_is_empty]
        self.catalogue = catalogue
        problem = catalogue.problem
        self._adopt(problem)
        self.nobs = problem.nobs - problem.n_given
        self.most_coefs = math.inf if problem.n_coefs <= problem.nobs else 0.75 * self.nobs
        """Among more columns than rows, some set of nearly ``n`` fits any response."""
        self.knows_noise = not problem.needs_spare_rows
        self.most_selected = math.inf
        """A set of more columns or terms than this is ruled out."""
        self.design_effects: dict[Unit, float] = {}
        """Under dependent rows, the factor by which a unit's evidence is overstated."""

    def _adopt(self, problem: Estimation) -> None:
        """Take the products from this problem, whose columns stand for the catalogue's."""
        self.problem = problem
        self.top_level = float(np.mean(problem.column_squares[problem.n_free :]))
        """The largest ``α``, at which an effect's prior standard deviation is one standard
        error."""
        self._products: dict[Unit, np.ndarray] = {}

    def spare_rows(self, n_coefs: int) -> float:
        """Return the residual degrees of freedom, or all the rows if the variance is known."""
        return self.nobs if self.knows_noise else self.nobs - n_coefs

    def misfit(self, squares: Any) -> Any:
        """Turn a sum of squares into ``-2 log`` of the likelihood, up to a constant."""
        variance = self.problem.variance
        return self.nobs * np.log(squares) if variance is None else squares / variance

    def gain(self, explained: np.ndarray | float, squares: float) -> np.ndarray:
        """Return the fall in `misfit`, when this much of a sum of `squares` is explained."""
        if self.problem.variance is not None:
            return np.asarray(explained / self.problem.variance)
        return np.asarray(-self.nobs * np.log(np.maximum(1 - explained / squares, 1e-14)))

    def follow(self, around: Linearized) -> None:
        """Take this working response, less its fit by the free columns, as the one to explain."""
        problem = around.problem
        if problem is not self.problem:
            self._adopt(problem)
        response = around.response
        free = problem.on_columns(slice(problem.n_free))
        root = problem.free_root
        coefs = root @ (arrays.counted(response, problem.freq) @ free.matrix @ root)
        _, effects = problem.absorbed.split(response)
        self.baseline = free.fitted(Solution(coefs, 1.0, effects=effects))
        self.response = response - self.baseline
        weighted = arrays.counted(self.response, problem.freq)
        self.scores = weighted @ problem.matrix
        self.total = max(float(weighted @ self.response), problem.exact_squares)

    def products(self, units: Iterable[Unit]) -> np.ndarray:
        """Return the (k × p) products of the units' columns with all of the problem's."""
        parts = [np.zeros((0, self.problem.width))]
        for unit in units:
            if unit not in self._products:
                scales, starts = self.catalogue.layout([unit])
                products = scales[:, None] * self.problem.products(list(unit.columns))
                self._products[unit] = np.add.reduceat(products, starts)
            parts.append(self._products[unit])
        return np.concatenate(parts)

    def combine(self, units: Iterable[Unit], values: np.ndarray) -> np.ndarray:
        """Turn values for the problem's columns, on the last axis, into values for the units'."""
        units = list(units)
        columns = [column for unit in units for column in unit.columns]
        taken = values[..., columns]
        if len(columns) == len(units):
            return taken
        scales, starts = self.catalogue.layout(units)
        return np.add.reduceat(taken * scales, starts, axis=-1)

    def size_prior(self, size: int) -> float:
        """Return ``-2 log`` of the prior probability of one set of this many blocks.

        ``C(m, k)`` falls again beyond ``k = m/2``, which would reward a large set for adding the
        remaining noise columns. So it is held at its maximum.
        """
        count = self.catalogue.count
        ways = float(log_choose(count, min(size, count // 2)))
        return 2 * (ways + _SIZE_POWER * math.log1p(size)) + self.empty_cost * (size == 0)

    def layered_prior(self, n_strong: int, size: int, dense: bool) -> float:
        """Return the same for naming some strong blocks, and then the weak ones among the rest.

        If the weak ones are `dense`, they are all the rest, and cost as much as naming two.
        """
        n_weak = size - n_strong
        weak = self.size_prior(min(n_weak, 2) if dense else n_weak)
        return weak * bool(n_weak) + self.size_prior(n_strong) * bool(n_strong)

    def split_prior(self, units: list[Unit]) -> float:
        """Return the prior's penalty for selecting some members of bundles, or their difference."""
        members = Counter(unit.block for unit in units if self.catalogue.is_member(unit))
        blocks = self.catalogue.blocks
        splits = sum(_split_cost(len(blocks[block].columns), n) for block, n in members.items())
        return splits + _split_cost(2, 1) * sum(unit.opposed for unit in units)

    def block_price(self, size: int) -> float:
        """Return the prior's penalty for one more block in a set of this many."""
        return self.size_prior(size + 1) - self.size_prior(size)

    def schwarz_price(self, unit: Unit, effect: float = 1.0) -> float:
        """Return ``log(g·n)`` per coefficient. A whole term has the prior of a single column."""
        return unit.width * math.log1p(_PRIOR_VARIANCE * self.nobs / unit.width / effect)

    def schwarz_prices(self, units: list[Unit]) -> float:
        """Add up Schwarz's penalties. Units of one block are near-duplicates."""
        contrasts = len(units) - len({unit.block for unit in units})
        return sum(map(self.schwarz_price, units)) - _CONTRAST_CREDIT * contrasts

    def surcharge(self, units: Iterable[Unit], price: float) -> float:
        """Return the extra penalty for the units' design effects, if a block's penalty is `price`.

        Multiplying a unit's whole penalty by its design effect, which is its robust variance over
        its ordinary one, is equivalent to dividing its evidence by it.
        """
        total = 0.0
        for unit in units if self.design_effects else ():
            effect = self.design_effects.get(unit, 1.0)
            total += effect * (self.schwarz_price(unit, effect) + price)
            total -= self.schwarz_price(unit) + price
        return total


@cache
def _split_cost(size: int, count: int) -> float:
    """Return the penalty for choosing how many of a bundle's members are in, and which."""
    ways = float(log_choose(size, min(count, size // 2))) + 2 * math.log(max(count - 1, 1))
    return 2 * ways + _SPLIT_COST * math.log(size - 1)
