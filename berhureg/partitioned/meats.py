"""The meat of the sandwich for a Dask frame, summed over rows or clusters across partitions.

A direction that one cluster decides has no standard error. To find those without gathering any
cluster's rows, each cluster gets a number ``r`` from the hash of its label. On orthonormal columns
``A``, the matrix ``A'r²A - (A'rA)²`` is 0 along just those directions. The test is ours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from berhureg.design.data.columns import factorize, is_missing
from berhureg.design.data.rows import label_at
from berhureg.design.data.table import Table
from berhureg.errors import InputError
from berhureg.families.estimation import Estimation
from berhureg.matrices.arrays import counted
from berhureg.matrices.mapped import summed_rows
from berhureg.matrices.rank import inverse_root
from berhureg.partitioned.expansions import Coding, Expander
from berhureg.partitioned.passes import Gathered, added, reduced
from berhureg.partitioned.reading import Numbers

_CELLS_PER_BUCKET = 20_000_000
"""Clusters are dealt to buckets by their hashes, so that even one per row needs 160 MB in each."""
_VARIANCE_OF_NUMBERS = 1 / 12


class ClusterSums(NamedTuple):
    """The sums of the scores, a row for each of the clusters with these hashed `labels`."""

    labels: np.ndarray
    sums: np.ndarray


class Clustered(NamedTuple):
    """For one set of clusters: their number, the `meat`, and ``A'rA`` and ``A'r²A``."""

    n_clusters: int
    meat: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def visibility(self, gram: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return about how far some directions spread over clusters, from 0 to 1, and those.

        They are combinations of the (p × k) `columns`, whose `gram` is given.
        """
        root = inverse_root(gram)
        basis = columns @ root
        first = basis.T @ self.first @ basis
        shares, axes = np.linalg.eigh(basis.T @ self.second @ basis - first @ first)
        return shares / _VARIANCE_OF_NUMBERS, root @ axes


@dataclass(frozen=True, eq=False)
class Scores:
    """The rows' scores at a fit. Under HC2 or HC3 each is divided by a `power` of ``1 - h``.

    `root` is that of the inverse of the Hessian, on the shifted columns.
    """

    coefs: np.ndarray
    scale: float
    power: int = 0
    root: np.ndarray | None = None

    def meat(self, rows: Estimation) -> np.ndarray:
        """Return the meat of independent rows."""
        given = rows.response, rows.predictor(self.coefs), self.scale
        variances = rows.loss.score(*given) ** 2
        if self.power and self.root is not None:
            room = 1 - rows.loss.curvature(*given) * rows.matrix.row_forms(self.root)
            variances /= np.where(room < 1e-6, np.inf, room) ** self.power
        return rows.matrix.gram(counted(variances, rows.freq))

    def by_cluster(self, rows: Estimation, labels: np.ndarray) -> dict[str, Any]:
        """Return the clusters' sums, and what shows the directions that one of them decides."""
        score = rows.loss.score(rows.response, rows.predictor(self.coefs), self.scale)
        codes, distinct = pd.factorize(labels)
        cells = counted(score, rows.freq), (codes, np.arange(rows.n_rows))
        sums = summed_rows(rows.matrix, sparse.csr_array(cells), np.arange(rows.width)).block()
        numbers = (labels >> np.uint64(11)) / 2.0**53
        return {
            "sums": Gathered((ClusterSums(distinct, sums),)),
            "grams": [rows.matrix.gram(counted(numbers**k, rows.freq)) for k in (1, 2)],
        }


def hashed_labels(piece: pd.DataFrame, positions: np.ndarray, name: str) -> np.ndarray:
    """Hash the labels of some rows, alike whatever type a partition holds them in."""
    column = Table(piece, True).column(name).iloc[positions]
    if (missing := is_missing(column)).any():
        raise InputError(
            f"groups is missing in row {label_at(column.index, missing.argmax())}. Give that row a "
            "label, or leave it out with subset=."
        )
    codes, found = factorize(column)
    distinct = np.asarray(pd.Series(list(found)))
    if distinct.dtype.kind == "f":
        is_whole = (distinct == distinct.round()) & (np.abs(distinct) < 2.0**63)
        whole = np.where(is_whole, distinct, 0).astype(np.int64)
        distinct = np.where(is_whole, whole, distinct.view(np.int64))
    elif distinct.dtype.kind in "iub":
        distinct = distinct.astype(np.int64)
    else:
        distinct = np.array([str(label) for label in found], dtype=object)
    # pandas would give 0 the hash 0, and so would not mix it into a pair's.
    return np.asarray(pd.util.hash_array(pd.util.hash_array(distinct) + np.uint64(1))[codes])


@dataclass(frozen=True, eq=False)
class _WithMeats:
    coding: Coding
    scores: Scores | None
    clusters: Sequence[str]
    more: Callable[[Numbers, Estimation], Any] | None

    def __call__(self, frame: pd.DataFrame, number: int) -> dict[str, Any] | None:
        return added(*(self._of_piece(*pair) for pair in self.coding.read(frame)))

    def _of_piece(self, piece: pd.DataFrame, numbers: Numbers) -> dict[str, Any]:
        rows = self.coding.problem(numbers)
        found = {"mark": numbers.mark, "more": self.more and self.more(numbers, rows)}
        if self.scores is None or not self.clusters:
            return found | {"meat": self.scores and self.scores.meat(rows)}
        sets = [hashed_labels(piece, numbers.positions, name) for name in self.clusters]
        if len(sets) > 1:
            sets.append(pd.util.hash_array(pd.util.hash_array(sets[0]) ^ sets[1]))
        return found | {"clusters": [self.scores.by_cluster(rows, labels) for labels in sets]}


def meat_pass(
    expander: Expander,
    scores: Scores | None,
    clusters: Sequence[str],
    more: Callable[[Numbers, Estimation], Any] | None = None,
) -> tuple[np.ndarray | None, list[Clustered], Any]:
    """Return the meat of rows, those of each set of `clusters` and their pairs, and `more` sums."""
    import dask

    rows = expander.rows
    tasks = rows.passes.tasks(_WithMeats(expander.coding, scores, clusters, more), clusters)
    n_buckets = math.ceil(rows.sums["rows"] * len(rows.shifts) / _CELLS_PER_BUCKET)
    n_buckets = min(n_buckets, len(tasks), 64)
    meats = []
    for which in range(2 * len(clusters) - 1):
        buckets = (
            reduced([dask.delayed(_bucket)(task, which, at, n_buckets) for task in tasks], _merged)
            for at in range(n_buckets)
        )
        meats.append(reduced([dask.delayed(_meat)(bucket) for bucket in buckets], added))
    plain = reduced([dask.delayed(_without_clusters)(task) for task in tasks], added)
    found, meats = rows.passes.computed(dask.delayed(lambda *parts: parts)(plain, meats))
    expander.check(found)
    sets = [Clustered(*own, *grams) for own, grams in zip(meats, found["grams"], strict=True)]
    if any(own.n_clusters < 2 for own in sets):
        raise InputError("groups needs at least two clusters, and the rows used have one.")
    return found.get("meat"), sets, found["more"]


def _without_clusters(found: dict[str, Any] | None) -> dict[str, Any] | None:
    if found is None:
        return None
    return found | {"clusters": None, "grams": [own["grams"] for own in found.get("clusters", ())]}


def _bucket(found: dict[str, Any] | None, which: int, at: int, count: int) -> ClusterSums | None:
    if found is None:
        return None
    pieces = found["clusters"][which]["sums"].items
    marks = (labels % np.uint64(count) == at for labels, _ in pieces)
    return _merged(
        *(ClusterSums(p.labels[m], p.sums[m]) for p, m in zip(pieces, marks, strict=True))
    )


def _merged(*parts: ClusterSums | None) -> ClusterSums | None:
    present = [part for part in parts if part is not None and len(part.labels)]
    if not present:
        return None
    labels, sums = map(np.concatenate, zip(*present, strict=True))
    codes, distinct = pd.factorize(labels)
    summing = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return ClusterSums(distinct, summing @ sums)


def _meat(bucket: ClusterSums | None) -> tuple[int, np.ndarray] | None:
    return None if bucket is None else (len(bucket.labels), bucket.sums.T @ bucket.sums)
