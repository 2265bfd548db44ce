"""What the second stage adds and drops: columns, bundles of near-duplicates, and whole terms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from berhureg.families.estimation import Estimation
from berhureg.matrices import ALL, Matrix
from berhureg.matrices.protocol import CHEAP_SQUARE

_BUNDLED = 0.8
"""Columns this correlated may be tied. Below it, the wrong one of a pair seldom looks better."""
_NEIGHBOURLY = 0.6
"""Columns less correlated than this with a candidate are not looked at for its bundle."""


class Unit(NamedTuple):
    """Problem columns with one coefficient between them if `tied`, and else with one each.

    `block` names the bundle, term or column that the unit is, or is part of, by its first column.
    A tied pair is `opposed` if the coefficient is on its difference, and not on its mean.
    """

    block: int
    columns: tuple[int, ...]
    tied: bool = False
    opposed: bool = False

    @property
    def width(self) -> int:
        """The number of its coefficients."""
        return 1 if self.tied else len(self.columns)

    @property
    def members(self) -> list[Unit]:
        """A bundle's columns, each as a unit of its own."""
        return [Unit(self.block, (column,)) for column in self.columns]


class Catalogue:
    """The blocks of a problem's penalized columns. Bundles form among those marked `loose`."""

    def __init__(
        self, problem: Estimation, loose: np.ndarray, margins: dict[int, list[int]]
    ) -> None:
        self.problem = problem
        self.margins = margins
        self.blocks: dict[int, Unit] = {}
        self.signs = np.ones(problem.width)
        self.composite: list[Unit] = []
        """The blocks of several columns, whose effect need not show in any one of them."""
        self._differences: dict[int, list[float]] = {}
        self._unclustered = loose.copy()
        labels = np.arange(problem.width) if problem.groups is None else problem.groups
        starts = problem.n_free + np.flatnonzero(np.diff(labels[problem.n_free :], prepend=-np.inf))
        for start, stop in zip(starts, [*starts[1:], problem.width], strict=False):
            if stop > start + 1 or not loose[start]:
                self._record(Unit(int(start), tuple(range(start, stop))))
        self.count = len(starts)
        """The number of blocks; of columns, where they are too many to cluster in advance."""
        if np.count_nonzero(loose) <= CHEAP_SQUARE:
            for members in self._clusters(np.flatnonzero(loose)):
                self._bundle(members)
                self.count -= len(members) - 1

    def block_of(self, column: int) -> Unit:
        """Return the whole block that a column belongs to."""
        if column not in self.blocks:
            closeness = np.abs(self.problem.products([column])[0]) / self._lengths
            closeness *= self._unclustered / self._lengths[column]
            near = np.flatnonzero(closeness >= _NEIGHBOURLY)
            near = np.union1d(near[np.argsort(-closeness[near])[:CHEAP_SQUARE]], [column])
            self._bundle(next(members for members in self._clusters(near) if column in members))
        return self.blocks[column]

    def with_margins(self, units: Iterable[Unit]) -> set[Unit]:
        """Add to some units the terms that they rest on."""
        units = set(units)
        return units.union(*map(self.margins_of, units)) if self.margins else units

    def untied(self, units: Iterable[Unit]) -> set[Unit]:
        """Replace each bundle by its members, which leaves a unit per selected column or term."""
        return {part for unit in units for part in (unit.members if unit.tied else [unit])}

    def ties_of(self, bundle: Unit) -> list[Unit]:
        """Return the ways for a bundle to have one coefficient: a mean, or a difference."""
        return [bundle, *[bundle._replace(opposed=True)] * (bundle.block in self._differences)]

    def is_member(self, unit: Unit) -> bool:
        """Tell whether a unit is one column of a split bundle."""
        return not unit.tied and self.blocks[unit.block].tied

    def margins_of(self, unit: Unit) -> list[Unit]:
        """Return the terms that a unit rests on."""
        return [self.blocks[margin] for margin in self.margins.get(unit.block, ())]

    def basis(self, units: list[Unit]) -> sparse.csr_array:
        """Return the free columns and the units' as combinations of the problem's columns."""
        n_free = self.problem.n_free
        scales, starts = self.layout(units)
        rows = [*range(n_free), *(column for unit in units for column in unit.columns)]
        owners = np.cumsum(np.isin(np.arange(len(scales)), starts)) - 1
        places = np.array(rows, dtype=int), np.append(np.arange(n_free), n_free + owners)
        shape = self.problem.width, n_free + len(starts)
        return sparse.csr_array((np.append(np.ones(n_free), scales), places), shape)

    def columns_of(self, units: list[Unit], matrix: Matrix) -> np.ndarray:
        """Return the units' (n × k) columns in a matrix."""
        scales, starts = self.layout(units)
        columns = matrix.block(ALL, np.array([j for u in units for j in u.columns], int))
        return np.add.reduceat(columns * scales, starts, axis=1) if units else columns

    def layout(self, units: Iterable[Unit]) -> tuple[np.ndarray, list[int]]:
        """Return a factor for each of the units' columns, and where each coefficient's run starts.

        A bundle is the mean of its members, with their signs aligned. A difference and a term are
        scaled so that their effects are held as likely as a single column's.
        """
        scales: list[float] = []
        starts: list[int] = []
        for block, columns, tied, opposed in units:
            size = len(columns)
            if size == 1 or tied:
                starts.append(len(scales))
            else:
                starts += range(len(scales), len(scales) + size)
            if opposed:
                scales += self._differences[block]
            elif tied:
                scales += [self.signs[column] / size for column in columns]
            else:
                scales += [size**-0.5] * size
        return np.array(scales), starts

    @property
    def _lengths(self) -> np.ndarray:
        return np.sqrt(self.problem.column_squares)

    def _correlations(self, columns: np.ndarray) -> np.ndarray:
        lengths = self._lengths[columns]
        return self.problem.gram_on(columns) / np.outer(lengths, lengths)

    def _clusters(self, columns: np.ndarray) -> list[np.ndarray]:
        """Cut the average linkage on ``1 - |r|``."""
        closeness = np.abs(self._correlations(columns))
        paired = (closeness >= _BUNDLED).sum(axis=0) > 1
        clusters = list(columns[~paired, None])
        if paired.any():
            from scipy.cluster.hierarchy import average, fcluster

            distances = 1 - closeness[np.ix_(paired, paired)][np.triu_indices(paired.sum(), 1)]
            labels = fcluster(average(np.maximum(distances, 0.0)), 1 - _BUNDLED, "distance")
            clusters += [columns[paired][labels == label] for label in np.unique(labels)]
        return clusters

    def _bundle(self, members: np.ndarray) -> None:
        if len(members) > 1:
            correlations = self._correlations(members)[0]
            self.signs[members] = np.where(correlations < 0, -1.0, 1.0)
            if len(members) == 2 and (variance := 2 - 2 * abs(correlations[1])) > 1e-8:
                scales = self.signs[members] * [1, -1] / np.sqrt(variance)
                self._differences[int(members[0])] = scales.tolist()
        self._unclustered[members] = False
        self._record(Unit(int(members[0]), tuple(members.tolist()), len(members) > 1))

    def _record(self, unit: Unit) -> None:
        self.blocks.update(dict.fromkeys(unit.columns, unit))
        if len(unit.columns) > 1:
            self.composite.append(unit)
