"""A regression on some units, from cross-products alone, and the effect of changing its units.

With ``A = (G + α)⁻¹`` and coefficients ``b = Ac``, dropping the coefficients ``P`` raises the sum
of squares by ``b_P' A_PP⁻¹ b_P``. Adding columns ``W`` lowers it by ``s'(C + α)⁻¹s``, where
``s = W'r`` and ``C = W'W - W'X A X'W``. These are the identities of stepwise regression.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg.lapack import dpotrf, dpotri

from berhureg.matrices import arrays
from berhureg.matrices.rank import at_least_rounding, inverse_root, is_new, new_directions
from berhureg.preprocessing.dependence import Dependent, DesignEffect
from berhureg.relaxation.likelihood import Likelihood
from berhureg.relaxation.units import Unit


class Partial(NamedTuple):
    """Columns net of a fit: their `gram` ``C`` and `scores` ``s``, beside its `squares`.

    `whole` is the largest sum of squares that the columns had before.
    """

    gram: np.ndarray
    scores: np.ndarray
    squares: float
    level: float
    whole: float
    likelihood: Likelihood

    def explained(self, combinations: np.ndarray | None = None) -> tuple[float, int]:
        """Return the squares that the columns, or combinations of them, explain, and their rank."""
        gram = self.gram
        scores = self.scores
        if combinations is not None:
            gram = combinations.T @ gram @ combinations
            scores = scores @ combinations
        values, vectors = new_directions(gram, self.whole)
        parts = scores @ vectors
        return float(parts**2 @ (1 / (values + self.level))), len(values)

    def gain(self, combinations: np.ndarray | None = None) -> float:
        """Return the gain from adding them."""
        return float(self.likelihood.gain(self.explained(combinations)[0], self.squares))

    def forward(self, allowed: list[int], most: int) -> Iterator[tuple[list[int], float]]:
        """Add the `allowed` columns greedily, and yield those added so far with their gain."""
        gram = self.gram
        scores = self.scores
        added: list[int] = []
        explained = 0.0
        for _ in range(most):
            left = [j for j in allowed if j not in added and is_new(gram[j, j], self.whole)]
            if not left:
                return
            best = max(left, key=lambda j: scores[j] ** 2 / (gram[j, j] + self.level))
            loadings = gram[best] / (gram[best, best] + self.level)
            explained += scores[best] ** 2 / (gram[best, best] + self.level)
            scores = scores - loadings * scores[best]
            gram = gram - np.outer(loadings, gram[best])
            added = [*added, best]
            yield added, float(self.likelihood.gain(explained, self.squares))


class Regression:
    """The fit ``(G + diag(ridge))⁻¹c`` of some units. Gains are falls in the misfit."""

    def __init__(
        self, likelihood: Likelihood, units: list[Unit], ridge: np.ndarray | None = None
    ) -> None:
        self.likelihood = likelihood
        self.units = units
        self.products = likelihood.products(units)
        self.gram = likelihood.combine(units, self.products)
        self.scores = likelihood.combine(units, likelihood.scores)
        self.level = 0.0 if ridge is None else float(ridge.max())
        self.inverse = _inverse(self.gram if ridge is None else self.gram + np.diag(ridge))
        self.coefs = self.inverse @ self.scores
        # This form is stationary in the coefficients, so their rounding error hardly shows.
        bent = self.gram @ self.coefs + (0.0 if ridge is None else ridge * self.coefs)
        explained = float(self.coefs @ (2 * self.scores - bent))
        self.squares = max(likelihood.total - explained, 1e-14 * likelihood.total)

    @cached_property
    def places(self) -> dict[Unit, range]:
        """Where each unit's coefficients are."""
        stops = np.cumsum([unit.width for unit in self.units], dtype=int).tolist()
        return {u: range(stop - u.width, stop) for u, stop in zip(self.units, stops, strict=True)}

    def _gain(self, explained: np.ndarray | float) -> np.ndarray:
        return self.likelihood.gain(explained, self.squares)

    @cached_property
    def _outside(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every column ``x``: ``(G + α)⁻¹X'x``, ``x'r``, and ``x'x + α - x'X(G + α)⁻¹X'x``."""
        likelihood = self.likelihood
        loadings = self.inverse @ self.products
        squares = likelihood.problem.column_squares
        residual_squares = squares - np.einsum("ij,ij->j", loadings, self.products)
        # What is left of a column in the set's span is rounding error, and explains nothing.
        residual_squares = at_least_rounding(residual_squares, squares)
        scores = likelihood.scores - self.coefs @ self.products
        return loadings, scores, residual_squares + self.level

    @cached_property
    def gain_of_each_column(self) -> np.ndarray:
        """The predicted gain from adding each problem column alone."""
        _, scores, residual_squares = self._outside
        return self._gain(scores**2 / residual_squares)

    def gain_of_exchanges(self) -> np.ndarray:
        """Predict the gain from replacing each coefficient (a row) by each problem column."""
        loadings, scores, residual_squares = self._outside
        pivots = np.diag(self.inverse)[:, None]
        shares = self.coefs[:, None] / pivots
        scores = scores + loadings * shares
        residual_squares = residual_squares + loadings**2 / pivots
        return self._gain(scores**2 / residual_squares - shares**2 * pivots)

    def partial(self, units: list[Unit], without: Iterable[Unit] = ()) -> Partial:
        """Take some units' columns net of this fit, or of the fit `without` some of its own."""
        likelihood = self.likelihood
        loadings, scores = (likelihood.combine(units, part) for part in self._outside[:2])
        own = likelihood.combine(units, likelihood.products(units))
        gram = own - loadings.T @ likelihood.combine(units, self.products)
        squares = self.squares
        if places := [place for unit in without for place in self.places[unit]]:
            root = inverse_root(self.inverse[places][:, places])
            freed = root.T @ loadings[places]
            lost = self.coefs[places] @ root
            gram = gram + freed.T @ freed
            scores = scores + lost @ freed
            squares = squares + lost @ lost
        return Partial(gram, scores, squares, self.level, own.diagonal().max(), likelihood)

    def gain_of(self, units: list[Unit]) -> float:
        """Predict the gain if these units were added."""
        if len(units) == len(units[0].columns) == 1:
            return float(self.gain_of_each_column[units[0].columns[0]])
        return self.partial(units).gain()

    @cached_property
    def _dropping_each(self) -> np.ndarray:
        return -self._gain(-(self.coefs**2) / np.diag(self.inverse))

    def loss_without(self, units: Iterable[Unit]) -> float:
        """Predict the rise in the misfit if these units are dropped."""
        places = [place for unit in units for place in self.places[unit]]
        if len(places) == 1:
            return float(self._dropping_each[places[0]])
        values, vectors = np.linalg.eigh(self.inverse[np.ix_(places, places)])
        values = np.maximum(values, 1e-16 * values[-1])
        parts = self.coefs[places] @ vectors
        return -float(self._gain(-(parts**2 @ (1 / values))))

    @cached_property
    def _columns(self) -> np.ndarray:
        return self.likelihood.catalogue.columns_of(self.units, self.likelihood.problem.matrix)

    def design_effect(self, units: list[Unit], dependence: Dependent) -> DesignEffect:
        """Measure the design effect of units that are all in the set, or all outside it."""
        likelihood = self.likelihood
        if units[0] in self.places:
            places = [place for unit in units for place in self.places[unit]]
            added = self._columns @ self.inverse[:, places]
        else:
            added = likelihood.catalogue.columns_of(units, likelihood.problem.matrix)
            squares = arrays.column_squares(added, None)
            added = added - self._columns @ likelihood.combine(units, self._outside[0])
            added = added[:, is_new(arrays.column_squares(added, None), squares)]
        resid = likelihood.response - self._columns @ self.coefs
        effect = dependence.design_effect(added, resid, likelihood.problem.freq)
        # It is measured against the residuals' variance, which a known one need not equal.
        noise = likelihood.problem.noise_squares(self.squares, likelihood.nobs - len(self.coefs))
        return effect._replace(ratio=effect.ratio * (self.squares / max(noise, 1e-300)))

    def tie_pvalue(self, bundle: Unit, dependence: Dependent | None) -> float:
        """Test by F that the members of a bundle in the set share its effect equally."""
        others = bundle.members[1:]
        explained, rank = self.partial(others).explained()
        df = self.likelihood.nobs - len(self.coefs) - rank
        if not rank or df < 1 or explained <= 1e-10 * self.likelihood.total:
            return 1.0
        effect = self.design_effect(others, dependence) if dependence else DesignEffect()
        rest = max(self.squares - explained, 1e-14 * self.squares)
        variance = self.likelihood.problem.noise_squares(rest, df) / df
        statistic = explained / rank / variance / effect.ratio
        return float(special.fdtrc(rank, min(df, effect.df), statistic))


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Invert a Gram matrix. Along collinear columns the result is huge, but finite."""
    if not len(gram):
        return gram
    sizes = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
    for damping in 1e-13 * 100.0 ** np.arange(8):
        factor, failed = dpotrf(gram + np.diag(damping * sizes), lower=1)
        if not failed:
            break
    lower = dpotri(factor, lower=1)[0]
    return lower + np.tril(lower, -1).T
