"""Absorbed factors: the projection off their dummies ``D``, which are never columns of a problem.

By the theorem of Frisch, Waugh and Lovell, least squares on ``[D X]`` has the slopes of ``My`` on
``MX``, where ``M = I - D(D'D)⁺D'``. The normal equations ``D'D·α = D'v`` are solved as in `grams`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, compress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from berhureg.errors import InputError, SolverError
from berhureg.matrices import arrays
from berhureg.matrices.dense import DenseMatrix
from berhureg.matrices.grams import Gram, gram_of
from berhureg.matrices.protocol import ALL, Matrix
from berhureg.matrices.rank import new_directions
from berhureg.matrices.sparse import SparseMatrix

_TOLERANCE = 1e-11
"""The share of a column that may be left along the dummies. Slopes are then good to ten digits."""
_RESTARTS = 20
"""Factors that are linked only through long chains need this many runs of conjugate gradients."""
_WIDEST_EXACT = 3000
"""The most levels, apart from those of the largest factor, for which a square array is factored."""
_NO_WEIGHT = 1e-9
"""What a row of weight 0 counts for, so that a level with only such rows still has a mean."""


@dataclass(frozen=True, eq=False)
class Absorbed:
    """Factors with `sizes` levels each, and the (n × f) `codes` of the rows.

    Each row of ``D`` is multiplied by its entry in `roots`, and counts `freq` times.
    """

    codes: np.ndarray
    sizes: Sequence[int]
    roots: np.ndarray | None = None
    freq: np.ndarray | None = None

    def __bool__(self) -> bool:
        return bool(self.sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        """The position of each factor's first level among all, and then their number."""
        return np.cumsum([0, *self.sizes])

    @cached_property
    def dummies(self) -> SparseMatrix:
        """``D``, with a column for every level."""
        n_rows, count = self.codes.shape
        values = np.repeat(arrays.counted(np.ones(n_rows), self.roots), count)
        columns = (self.codes + self.starts[:-1]).ravel().astype(np.int32)
        rows = np.arange(0, len(values) + 1, count, dtype=np.int32)
        cells = sparse.csr_array((values, columns, rows), (n_rows, self.starts[-1]))
        return SparseMatrix(cells, np.zeros(0, dtype=int), np.zeros((n_rows, 0)))

    @cached_property
    def _gram(self) -> Gram:
        return gram_of(self.dummies, self.freq, 0)

    def rows(self, rows: np.ndarray) -> Absorbed:
        """Return the same factors on some of the rows."""
        parts = (arrays.take(values, rows) for values in (self.roots, self.freq))
        return Absorbed(self.codes[rows], self.sizes, *parts)

    def factors(self, marked: np.ndarray) -> Absorbed:
        """Return the marked factors alone."""
        return replace(self, codes=self.codes[:, marked], sizes=list(compress(self.sizes, marked)))

    def reweighted(self, weights: np.ndarray) -> Absorbed:
        """Return the projection in which the rows count by these weights too."""
        weights = np.maximum(weights, _NO_WEIGHT * weights.mean())
        return replace(self, freq=arrays.counted(weights, self.freq))

    def with_rows_times(self, factors: np.ndarray) -> Absorbed:
        """Return the factors whose dummies' rows are multiplied by these numbers."""
        return replace(self, roots=arrays.counted(factors, self.roots)) if self else self

    def effects(self, values: np.ndarray) -> np.ndarray:
        """Regress (n) or (n × m) values on the dummies."""
        squares = self._gram.diagonal
        squares = np.where(squares > 0, squares, squares.max())
        columns = values.reshape(len(values), -1)
        lengths = np.sqrt(arrays.column_squares(columns, self.freq)) + 1e-300
        effects = np.zeros((len(squares), columns.shape[1]))
        rest = columns
        for _ in range(_RESTARTS):
            right = (arrays.counted(rest.T, self.freq) @ self.dummies).T
            left = np.sqrt(arrays.column_squares(right, 1 / squares)) / lengths
            if (left <= 10 * _TOLERANCE).all():
                return effects.reshape(len(squares), *values.shape[1:])
            tolerance = _TOLERANCE / np.maximum(left, _TOLERANCE)
            effects += self._gram.solver(0 * squares, 1e-12 * squares, tolerance)(right)
            rest = columns - self.dummies @ effects
        raise SolverError(
            "The absorbed effects did not converge, as few rows link the factors' levels. Absorb "
            "fewer factors, or leave out the levels that few rows connect to the rest."
        )

    def net(self, values: np.ndarray) -> np.ndarray:
        """Return ``M @ values``."""
        return self.split(values)[0]

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return ``M @ values``, and the effects that were taken off."""
        effects = self.effects(values)
        return values - self.dummies @ effects, effects

    def net_columns(self, matrix: Matrix) -> Matrix:
        """Return ``M @ matrix``."""
        return DenseMatrix(np.asfortranarray(self.net(matrix.block())))

    def weighted(self, weights: np.ndarray | None, freq: np.ndarray | None) -> Absorbed:
        """Return the same factors under these precision weights and frequencies."""
        roots = None if weights is None else np.sqrt(weights)
        ones = np.ones(1)
        has_roots = np.array_equal(arrays.counted(ones, self.roots), arrays.counted(ones, roots))
        return self if has_roots and self.freq is freq else replace(self, roots=roots, freq=freq)

    @cached_property
    def _components(self) -> dict[tuple[int, int], np.ndarray]:
        """For each pair of factors, label the levels of both by the rows that link them."""
        labels = {}
        for first, second in combinations(range(len(self.sizes)), 2):
            links = self.codes[:, first], self.codes[:, second] + self.sizes[first]
            count = self.sizes[first] + self.sizes[second]
            graph = sparse.csr_array((np.ones(len(self.codes)), links), (count, count))
            labels[first, second] = connected_components(graph, directed=False)[1]
        return labels

    @cached_property
    def counts(self) -> list[np.ndarray]:
        """The number of rows in each level, by factor."""
        return [
            np.bincount(own, None, size) for own, size in zip(self.codes.T, self.sizes, strict=True)
        ]

    @cached_property
    def rank(self) -> int:
        """The rank of ``D``.

        Each connected component of two factors' levels lowers the rank by one. That is exact for
        two factors. For more it is exact if `_complement` is affordable, and else an upper bound.
        """
        present = [np.count_nonzero(counts) for counts in self.counts]
        if len(present) > 2 and self._is_small:
            return int(present[int(np.argmax(self.sizes))] + self._complement[1].shape[1])
        redundant = np.zeros(len(present), dtype=int)
        for (first, second), labels in self._components.items():
            count = len(np.unique(labels[: self.sizes[first]][self.counts[first] > 0]))
            redundant[second] = max(redundant[second], count)
        return int(sum(present) - redundant.sum())

    def total(self, effects: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Add up the effects of rows with (m × f) codes; NaN where the sum is not estimable."""
        known = (codes >= 0).all(axis=1)
        for own, counts in zip(codes.T, self.counts, strict=True):
            known &= counts[own] > 0
        for (first, second), labels in self._components.items():
            known &= labels[codes[:, first]] == labels[codes[:, second] + self.sizes[first]]
        sums = sum(effects[own + start] for own, start in zip(codes.T, self.starts, strict=False))
        return np.where(known, np.transpose(sums), np.nan)

    def normalized(self, effects: np.ndarray) -> np.ndarray:
        """Move effects to the first factor, until each linked set of another starts at 0."""
        effects = effects.copy()
        size = self.sizes[0]
        for second in range(1, len(self.sizes)):
            labels = self._components[0, second]
            own = effects[self.starts[second] : self.starts[second + 1]]
            shifts = np.zeros(labels.max() + 1)
            sets, firsts = np.unique(labels[size:], return_index=True)
            shifts[sets] = own[firsts]
            own -= shifts[labels[size:]]
            effects[:size] += shifts[labels[:size]]
        return effects

    @property
    def _is_small(self) -> bool:
        return sum(self.sizes) - max(self.sizes) <= _WIDEST_EXACT

    @cached_property
    def _complement(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``c`` and ``U`` such that ``diag(c) + U U'`` is a generalized inverse of ``D'D``.

        The largest factor is eliminated, and ``U`` comes from the Schur complement of the others.
        """
        is_own = np.repeat(np.arange(len(self.sizes)) == np.argmax(self.sizes), self.sizes)
        own, rest = self.dummies.take(ALL, is_own).cells, self.dummies.take(ALL, ~is_own).cells
        weighted = sparse.csr_array(own.T * arrays.counted(np.ones(own.shape[0]), self.freq))
        squares = (weighted @ own).diagonal()
        diagonal = np.zeros(len(is_own))
        diagonal[is_own] = 1 / np.where(squares > 0, squares, np.inf)
        border = weighted @ rest
        means = sparse.csr_array(border * diagonal[is_own, None])
        corner = SparseMatrix(rest, np.zeros(0, dtype=int), self.dummies.values).gram(self.freq)
        sizes = np.sqrt(np.where(corner.diagonal() > 0, corner.diagonal(), 1.0))
        schur = (corner - (border.T @ means).toarray()) / np.outer(sizes, sizes)
        values, vectors = new_directions(schur, 1.0)
        root = np.empty((len(is_own), len(values)))
        root[~is_own] = vectors / np.sqrt(values) / sizes[:, None]
        root[is_own] = -(means @ root[~is_own])
        return diagonal, root

    def inverse(self, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts ``c`` and ``U`` of ``(D'D)⁻``, unless there are too many levels."""
        if not self._is_small:
            raise InputError(
                f"{purpose} needs the variances of the absorbed effects, which cannot be computed "
                f"with over {_WIDEST_EXACT:,} absorbed levels outside the largest factor."
            )
        return self._complement

    def row_forms(self, purpose: str) -> np.ndarray:
        """Return ``d'(D'D)⁺d`` for each row ``d``, which is the dummies' part of its leverage."""
        diagonal, root = self.inverse(purpose)
        cells = self.dummies.cells
        parts = (cells[rows] @ root for rows in arrays.row_chunks(cells.shape[0], root.shape[1]))
        shared = np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])
        return cells.power(2) @ diagonal + shared

    def marks(self, codes: np.ndarray | None) -> sparse.csr_array:
        """Return the unweighted dummies of rows with (m × f) codes. A missing level counts as 0."""
        assert codes is not None
        return Absorbed(codes.clip(0), self.sizes).dummies.cells

    def nested_in(self, groups: np.ndarray) -> np.ndarray:
        """Mark the factors of which every level lies within one of the clusters `groups`."""
        nested = []
        for own, size in zip(self.codes.T, self.sizes, strict=True):
            homes = np.zeros(size, dtype=int)
            homes[own] = groups
            nested.append((homes[own] == groups).all())
        return np.array(nested)


class _Nothing(Absorbed):
    """No factors. Callers treat them as any others, and so need not ask whether there are some."""

    rank = 0

    def rows(self, rows: np.ndarray) -> Absorbed:
        return self

    def reweighted(self, weights: np.ndarray) -> Absorbed:
        return self

    def weighted(self, weights: np.ndarray | None, freq: np.ndarray | None) -> Absorbed:
        return self

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return values, None

    def net_columns(self, matrix: Matrix) -> Matrix:
        return matrix

    def row_forms(self, purpose: str) -> np.ndarray:
        return np.zeros(1)


NOTHING: Absorbed = _Nothing(np.zeros((0, 0), dtype=int), ())
