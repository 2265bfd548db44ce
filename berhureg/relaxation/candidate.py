"""Score a set of units by its posterior probability.

Let ``z`` be the response and ``X`` the units' ``k`` columns, both net of the free columns, with
``G = X'X`` and ``c = X'z``. A set's score is ``-2 log`` of its prior probability, plus the lower of

- ``n·log(z'z - c'G⁻¹c) + k·log(g·n)·(n - 1)/(n - k - 2)``. This is Schwarz's (1978) criterion with
  a correction for few rows, and suits clear effects of any sizes.
- ``n·log(z'z - c'(G + α)⁻¹c) + log det(I + G/α)``, at its best ``α``. This is the marginal
  likelihood of coefficients drawn from ``N(0, σ²/α)``, and suits many weak effects. Strong effects
  would determine ``α`` for all, so they are left unshrunk and get Schwarz's penalty.

Where the noise's variance is known, a sum of squares over it takes the place of ``n·log``. The
combination is ours.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from berhureg.matrices import arrays
from berhureg.matrices.rank import inverse_root
from berhureg.relaxation.likelihood import Likelihood
from berhureg.relaxation.regression import Regression
from berhureg.relaxation.units import Unit

_STRONG = 10.0
"""A block with a larger t statistic is not shrunk. Its own best ridge would shrink it by under
1%."""
_WEAK = 3.0
"""Effects whose prior variance is under this many squared standard errors are too weak to be picked
one by one. Only then does the model with every column have a prior of its own."""
_SLIGHT = 1e-9
"""A ridge below this share of a column's squares marks an exact fit, which needs none."""
_COARSE_LEVELS = np.geomspace(1, 1e-18, 37)
"""The ridge parameter ``α`` is first searched in half decades, relative to its largest value."""
_FINE_LEVELS = np.geomspace(3, 1 / 3, 21)
"""And then in steps of 12%, which move the score by under 0.01 per coefficient."""


class Candidate:
    """A set of units with its `score`, which is lower if better.

    `level` is the ridge's ``α``, or 0 if Schwarz's criterion gives the score. `strong` marks the
    coefficients that the ridge spares.
    """

    def __init__(self, likelihood: Likelihood, units: Iterable[Unit]) -> None:
        self.likelihood = likelihood
        self.units = sorted(units)
        self.size = len({unit.block for unit in self.units})
        self.plain = plain = Regression(likelihood, self.units)
        spare = likelihood.spare_rows(len(plain.coefs))
        explained = plain.coefs**2 / plain.inverse.diagonal()
        noise = likelihood.problem.noise_squares(plain.squares, spare)
        clear = (explained * spare > _STRONG**2 * noise) & (
            spare > _STRONG or likelihood.knows_noise
        )
        blocks = np.array([unit.block for unit in self.units for _ in range(unit.width)])
        named = set(blocks[clear].tolist())
        self._strong_blocks = named.union(*(likelihood.catalogue.margins.get(b, ()) for b in named))
        self.strong = np.isin(blocks, list(self._strong_blocks)) if named else clear
        self.score = self._schwarz_score()
        self.level = 0.0
        # The ridge score penalizes weak effects little, and does not allow for dependent rows.
        if not self.strong.all() and not likelihood.design_effects:
            self.score, self.level = min((self.score, 0.0), self._ridge_score())
        self.score += likelihood.split_prior(self.units)
        n_selected = sum(len(unit.columns) if unit.tied else 1 for unit in self.units)
        if len(plain.coefs) > likelihood.most_coefs or n_selected > likelihood.most_selected:
            self.score = math.inf

    def _schwarz_score(self) -> float:
        likelihood = self.likelihood
        score = float(likelihood.misfit(self.plain.squares)) + likelihood.size_prior(self.size)
        if not self.units:
            return score
        spare = likelihood.spare_rows(len(self.plain.coefs) + 1)
        if spare <= 0:
            return math.inf
        score += likelihood.schwarz_prices(self.units) * likelihood.nobs / spare
        return score + likelihood.surcharge(self.units, likelihood.block_price(self.size - 1))

    def _ridge_score(self) -> tuple[float, float]:
        """Return the score under the best ridge, and that ridge's ``α``."""
        likelihood = self.likelihood
        values, parts, total = self._weak_spectrum()
        strong = [unit for unit in self.units if unit.block in self._strong_blocks]
        strong_price = likelihood.schwarz_prices(strong)
        n_strong = len(self._strong_blocks)
        is_full = self.size == likelihood.catalogue.count
        prior = likelihood.layered_prior(n_strong, self.size, dense=False)
        dense_prior = likelihood.layered_prior(n_strong, self.size, dense=is_full)

        def misfits(levels: np.ndarray) -> np.ndarray:
            explained = (1 / (values + levels[:, None])) @ parts**2
            squares = np.maximum(total - explained, 1e-14 * likelihood.total)
            volume = np.log1p(values / levels[:, None]).sum(axis=1)
            return np.asarray(likelihood.misfit(squares) + volume)

        levels = likelihood.top_level * _COARSE_LEVELS
        levels = np.minimum(levels[misfits(levels).argmin()] * _FINE_LEVELS, levels[0])
        level = float(levels[misfits(levels).argmin()])
        weak_level = max(level, likelihood.top_level / _WEAK)
        score = np.add(misfits(np.array([level, weak_level])), [prior, dense_prior]).min()
        return float(score) + strong_price, level

    def _weak_spectrum(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Net of the strong columns: ``G``'s eigenvalues, ``c`` on its eigenvectors, ``z'z``."""
        gram = self.plain.gram
        scores = self.plain.scores
        total = self.likelihood.total
        if self.strong.any():
            strong = np.flatnonzero(self.strong)
            weak = np.flatnonzero(~self.strong)
            root = inverse_root(arrays.submatrix(gram, strong))
            loadings = root.T @ gram[strong][:, weak]
            explained = scores[strong] @ root
            gram = arrays.submatrix(gram, weak) - loadings.T @ loadings
            scores = scores[weak] - explained @ loadings
            total -= explained @ explained
        values, vectors = np.linalg.eigh(gram)
        parts = np.where(values > 1e-14 * values[-1], scores @ vectors, 0.0)
        return np.maximum(values, 0.0), parts, total

    @cached_property
    def fit(self) -> Regression:
        """The regression that gave the score."""
        is_slight = self.level < _SLIGHT * self.likelihood.top_level
        if not self.level or (is_slight and len(self.strong) < self.likelihood.nobs):
            return self.plain
        return Regression(self.likelihood, self.units, self.level * ~self.strong)

    def price(self, units: Iterable[Unit]) -> float:
        """Approximate what some units add to the score, apart from the prior on their blocks."""
        likelihood = self.likelihood
        units = list(units)
        prices = likelihood.schwarz_prices(units)
        if self.level:
            ratio = likelihood.top_level / self.level
            return min(prices, sum(u.width * math.log1p(ratio / u.width) for u in units))
        return prices + likelihood.surcharge(units, likelihood.block_price(self.size))
