"""Score a set of units by the marginal likelihood of a ridge model, and foresee small changes.

With coefficients drawn from ``N(0, σ²/α)``, and ``σ`` and ``α`` at their best, ``-2 log`` of it is
``n·log(z'z - c'(G + α)⁻¹c) + log det(I + G/α)``, where ``G = X'X`` and ``c = X'z``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from berhureg.criterion import arrays
from berhureg.tuning.evidence import log_choose
from berhureg.tuning.relaxation.units import Catalogue, Unit

_SIZE_POWER = 2.0
"""Sizes ``k`` have prior odds ``(k + 1)**-power``. At 0, noise would pass for many tiny effects."""
_SPLIT_COST = 2.0
"""With ``4·log(size)`` more, as a large bundle has many ways to look split by chance."""
_COARSE_LEVELS = np.geomspace(1, 1e-18, 37)
_FINE_LEVELS = np.geomspace(3, 1 / 3, 21)


class Likelihood:
    """What all sets of units share: a response, and the products of each unit's columns."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue, self.problem = catalogue, catalogue.problem
        problem = self.problem
        self.nobs = problem.nobs - problem.n_free
        self.top_level = float(np.mean(problem.column_squares[problem.n_free :]))
        """At this ``α`` an effect is expected to be one standard error. None is taken for less."""
        self._products: dict[Unit, np.ndarray] = {}

    def explain(self, response: np.ndarray) -> None:
        """Take this response, less its fit by the free columns, as the one to explain."""
        problem, free = self.problem, self.problem.matrix[:, : self.problem.n_free]
        root, _ = arrays.split_spectrum(problem.free_products[:, : problem.n_free])
        self.baseline = free @ (root @ (arrays.counted(response, problem.freq) @ free @ root))
        weighted = arrays.counted(response - self.baseline, problem.freq)
        self.pulls = weighted @ problem.matrix
        self.total = max(float(weighted @ (response - self.baseline)), problem.exact_squares)

    def products(self, units: Iterable[Unit]) -> np.ndarray:
        """Return the products of the units' columns with all of the problem's."""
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

    def prior(self, units: list[Unit]) -> float:
        """Return ``-2 log`` of a set's prior probability. A split bundle counts as its columns."""
        blocks = self.catalogue.blocks
        split = {unit.block for unit in units if blocks[unit.block].tied and not unit.tied}
        sizes = [len(blocks[block].columns) for block in split]
        count = self.catalogue.count + sum(sizes) - len(sizes)
        size_cost = _SIZE_POWER * math.log1p(len(units))
        split_cost = sum(_SPLIT_COST + 4 * math.log(size) for size in sizes)
        return 2 * (float(log_choose(count, len(units))) + size_cost) + split_cost

    def price(self, size: int) -> float:
        """Return about what the prior charges for one more unit in a set of this size."""
        ways = max(self.catalogue.count - size, 1) / (size + 1)
        return 2 * (math.log(ways) + _SIZE_POWER * math.log1p(1 / (size + 1)))


class Candidate:
    """A set of units with its best ridge level and its score, which is lower if better."""

    def __init__(self, likelihood: Likelihood, units: Iterable[Unit]) -> None:
        self.likelihood, self.units = likelihood, sorted(units)
        self.products = likelihood.products(self.units)
        values, self.vectors = np.linalg.eigh(likelihood.combine(self.units, self.products))
        self.values = np.maximum(values, 0.0)
        self.parts = likelihood.combine(self.units, likelihood.pulls) @ self.vectors
        self.parts[values <= 1e-14 * values.max(initial=0.0)] = 0.0
        levels = likelihood.top_level * _COARSE_LEVELS
        levels = np.minimum(levels[self._misfits(levels)[0].argmin()] * _FINE_LEVELS, levels[0])
        misfits, squares = self._misfits(levels)
        best = misfits.argmin()
        self.level, self.squares = float(levels[best]), float(squares[best])
        self.prior = likelihood.prior(self.units)
        self.score = float(misfits[best]) + self.prior

    def _misfits(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifted, total = self.values + levels[:, None], self.likelihood.total
        squares = np.maximum(total - (1 / shifted) @ self.parts**2, 1e-14 * total)
        volume = np.log(shifted / levels[:, None]).sum(axis=1)
        return self.likelihood.nobs * np.log(squares) + volume, squares

    @property
    def is_exact(self) -> bool:
        """Whether independent columns leave only rounding error, so that no ridge is called for."""
        independent = self.values.min(initial=np.inf) > 1e-8 * self.values.max(initial=0.0)
        return bool(independent and self.squares <= 1e-13 * self.likelihood.total)

    @cached_property
    def inverse(self) -> np.ndarray:
        """``(G + α)⁻¹``."""
        return (self.vectors / (self.values + self.level)) @ self.vectors.T

    @cached_property
    def coefs(self) -> np.ndarray:
        """The ridge coefficients of the units' columns."""
        return self.vectors @ (self.parts / (self.values + self.level))

    @cached_property
    def places(self) -> dict[Unit, range]:
        """Where each unit's coefficients are."""
        stops = np.cumsum([unit.width for unit in self.units], dtype=int).tolist()
        return {u: range(stop - u.width, stop) for u, stop in zip(self.units, stops, strict=True)}

    def _change(self, squares: np.ndarray | float, volume: np.ndarray | float) -> np.ndarray:
        """Return the misfit's change, at this ``α``, when these are added to its two parts."""
        ratio = np.maximum(1 + squares / self.squares, 1e-14)
        return np.asarray(self.likelihood.nobs * np.log(ratio) + volume)

    @cached_property
    def _outside(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's regression on the units, its product with the residual, and its news."""
        loadings, likelihood = self.inverse @ self.products, self.likelihood
        squares = likelihood.problem.column_squares
        fresh = np.maximum(
            squares - np.einsum("ij,ij->j", loadings, self.products), 1e-12 * squares
        )
        return loadings, likelihood.pulls - self.coefs @ self.products, fresh + self.level

    def adding_each_column(self) -> np.ndarray:
        """Foresee the misfit's change for each problem column that might be added alone."""
        _, pulls, fresh = self._outside
        return self._change(-(pulls**2) / fresh, np.log(fresh / self.level))

    def exchanging_columns(self) -> np.ndarray:
        """Foresee it for each coefficient (a row) that might give way to each problem column."""
        (loadings, pulls, fresh), pivots = self._outside, np.diag(self.inverse)[:, None]
        shares = self.coefs[:, None] / pivots
        pulls, fresh = pulls + loadings * shares, fresh + loadings**2 / pivots
        return self._change(shares**2 * pivots - pulls**2 / fresh, np.log(pivots * fresh))

    def adding(self, units: list[Unit]) -> float:
        """Foresee the misfit's change if these units were added."""
        likelihood, (loadings, pulls, _) = self.likelihood, self._outside
        own = likelihood.combine(units, likelihood.products(units))
        known = likelihood.combine(units, loadings).T @ likelihood.combine(units, self.products)
        values, vectors = np.linalg.eigh(own - known)
        values = np.maximum(values, 0.0) + self.level
        parts = likelihood.combine(units, pulls) @ vectors
        return float(self._change(-(parts**2 @ (1 / values)), np.log(values / self.level).sum()))

    @cached_property
    def _dropping_each(self) -> np.ndarray:
        pivots = np.diag(self.inverse)
        return self._change(self.coefs**2 / pivots, np.log(self.level * pivots))

    def dropping(self, units: Iterable[Unit]) -> float:
        """Foresee the misfit's change if these units were dropped."""
        places = [place for unit in units for place in self.places[unit]]
        if len(places) == 1:
            return float(self._dropping_each[places[0]])
        values, vectors = np.linalg.eigh(self.inverse[np.ix_(places, places)])
        values, parts = np.maximum(values, 1e-16 * values[-1]), self.coefs[places] @ vectors
        return float(self._change(parts**2 @ (1 / values), np.log(self.level * values).sum()))
