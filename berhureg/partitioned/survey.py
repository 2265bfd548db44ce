"""A bounded sample of a Dask frame, from which a formula can learn what it needs.

The sample has the rows whose contents have the smallest hashes, so it does not depend on their
order or on the partitions. It also has "witnesses", which are rows that a random sample could miss:
one for each level of a factor, each column's extremes, and a value that is not a whole number.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.rows import RowSelection
from berhureg.design.data.table import Table
from berhureg.matrices.protocol import CHEAP_SQUARE
from berhureg.partitioned.passes import Passes, reduced

SAMPLE_ROWS = 20_000
"""A fit to so many rows is within about 1% of the whole fit, which is a good start."""
_NUMERIC_LEVELS = 100
"""A numeric column with more values is seldom a factor. If it is, a later pass finds its levels."""


class Drawn(NamedTuple):
    """Some rows with their `hashes`, drawn from `n_rows`."""

    frame: pd.DataFrame
    hashes: np.ndarray
    n_rows: int

    @property
    def is_random(self) -> np.ndarray:
        """Marks the rows that are there by their hash, and not only as witnesses."""
        if len(self.hashes) <= SAMPLE_ROWS:
            return np.ones(len(self.hashes), dtype=bool)
        return np.asarray(self.hashes < np.partition(self.hashes, SAMPLE_ROWS)[SAMPLE_ROWS])

    @property
    def counts(self) -> np.ndarray:
        """How many rows of the frame each stands for."""
        is_random = self.is_random
        return np.where(is_random, (self.n_rows - np.sum(~is_random)) / is_random.sum(), 1.0)

    def with_witnesses(self, frames: Sequence[pd.DataFrame]) -> Drawn:
        """Add further rows."""
        last = np.full(sum(map(len, frames)), np.iinfo(np.uint64).max, np.uint64)
        return self._replace(
            frame=joined([self.frame, *frames]), hashes=np.append(self.hashes, last)
        )


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate partitions as Dask does, which unites their categories."""
    from dask.dataframe.dispatch import concat

    return concat(list(frames), uniform=True)


def draw(passes: Passes, row_options: dict[str, Any]) -> Drawn:
    """Draw the sample, among the rows that the subset and the weights leave in."""
    return passes.computed(reduced(passes.tasks(_Draw(row_options)), _merged))


@dataclass(frozen=True)
class _Draw:
    row_options: dict[str, Any]

    def __call__(self, frame: pd.DataFrame, number: int) -> Drawn | None:
        if not len(frame):
            return None
        rows = RowSelection(Table(frame, True), **self.row_options, is_part=True)
        frame = frame.iloc[rows.used()]
        return _thinned(Drawn(frame, _hashes(frame, number), len(frame))) if len(frame) else None


def _hashes(frame: pd.DataFrame, number: int) -> np.ndarray:
    """Hash each row. Equal rows are told apart by their places, or they would be drawn together."""
    hashes = pd.util.hash_pandas_object(frame, index=False)
    places = pd.util.hash_array(np.arange(len(frame), dtype=np.uint64) + np.uint64(number << 40))
    return np.where(hashes.duplicated(keep=False), hashes.to_numpy() ^ places, hashes.to_numpy())


def _merged(*parts: Drawn | None) -> Drawn | None:
    present = [part for part in parts if part is not None]
    if not present:
        return None
    frames, hashes, counts = zip(*present, strict=True)
    return _thinned(Drawn(joined(frames), np.concatenate(hashes), sum(counts)))


def _thinned(drawn: Drawn) -> Drawn:
    frame, hashes, n_rows = drawn
    if len(frame) <= SAMPLE_ROWS:
        return drawn
    kept = hashes <= np.partition(hashes, SAMPLE_ROWS)[SAMPLE_ROWS]
    gaps = np.zeros(len(frame), dtype=int)
    for _, column in frame.items():
        gaps += column.isna().to_numpy()
    # A witness should survive the dropping of rows with missing values.
    order = np.lexsort((hashes, gaps))
    fullest = np.flatnonzero(gaps == gaps.min()) if np.ptp(gaps) else None
    for _, column in frame.items():
        for rows in _witnesses(column, order, hashes, fullest):
            kept[rows] = True
    return Drawn(frame.iloc[kept], hashes[kept], n_rows)


def _witnesses(
    column: pd.Series, order: np.ndarray, hashes: np.ndarray, fullest: np.ndarray | None
) -> Iterator[np.ndarray]:
    """Yield the positions of a column's levels, and of its extremes."""
    is_numeric = pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c"
    most = _NUMERIC_LEVELS if is_numeric else CHEAP_SQUARE + 1
    if column.iloc[order[: 2 * most]].nunique() <= most:
        firsts = order[~column.iloc[order].duplicated().to_numpy()]
        if len(firsts) <= most + 1:
            yield firsts
    if not is_numeric:
        return
    values = column.to_numpy(float, na_value=np.nan)
    for rows in [np.arange(len(values)), *([] if fullest is None else [fullest])]:
        part = values if len(rows) == len(values) else values[rows]
        with np.errstate(invalid="ignore"):
            fractions = np.abs(part - part.round())
        for sizes in (part, -part, fractions):
            tied = rows[sizes == np.fmax.reduce(sizes)]
            if len(tied):
                yield tied[hashes[tied].argmin()]
