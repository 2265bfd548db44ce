"""Build dummy columns and their interactions as a sparse matrix, from the factors' codes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from berhureg.design.data.rows import refuse_infinite
from berhureg.design.encoding.term_columns import Block
from berhureg.design.formula.variables import Variable
from berhureg.matrices import SparseMatrix
from berhureg.matrices.repeated import FEWEST_REPEATS, RepeatedRows


def with_sparse_dummies(
    blocks: Sequence[Block],
    encoded: Mapping[Variable, np.ndarray],
    needed: np.ndarray,
    full_columns: Callable[[np.ndarray], np.ndarray],
    index: pd.Index,
) -> SparseMatrix:
    """Return the `needed` columns. `full_columns` builds those without dummies, given a mask.

    A row with a missing value has NaN in one column of each block that reads it.
    """
    targets = np.where(needed, np.cumsum(needed) - 1, -1).astype(np.int32)
    is_full = needed.copy()
    entries: list[tuple[np.ndarray, np.ndarray]] = []
    for block in blocks:
        if block.has_dummies and needed[block.start : block.stop].any():
            is_full[block.start : block.stop] = False
            entries += _entries(block, encoded, targets, index)
    shape = len(index), int(needed.sum())
    if repeats := _repeats(entries, shape):
        which, examples = repeats
        entries = [(columns[examples], values[examples]) for columns, values in entries]
        distinct = _cells(entries, (len(examples), shape[1]))
        return RepeatedRows(distinct, which, targets[is_full], full_columns(is_full))
    return SparseMatrix(_cells(entries, shape), targets[is_full], full_columns(is_full))


def _repeats(
    entries: Sequence[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Number the distinct rows and find one of each, if they are few and hold only 0 and 1."""
    n_rows, width = shape
    if not entries or not all((values == 1).all() for _, values in entries):
        return None
    keys = np.zeros(n_rows, dtype=np.int64)
    for columns, _ in entries:
        if keys.max(initial=0) >= 2**62 // (width + 1):  # the next digit would overflow
            keys = pd.factorize(keys)[0].astype(np.int64)
        keys *= width + 1
        keys += columns + 1
    which, found = pd.factorize(keys)
    if not 0 < FEWEST_REPEATS * len(found) <= n_rows:
        return None
    examples = np.empty(len(found), dtype=int)
    examples[which] = np.arange(n_rows)
    return which, examples


def _entries(
    block: Block, encoded: Mapping[Variable, np.ndarray], targets: np.ndarray, index: pd.Index
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each row's column, or -1, and its value, for each product of the other parts."""
    own = targets[block.start : block.stop]
    strides = [math.prod(part.width for part in block.parts[:at]) for at in range(len(block.parts))]
    position = np.zeros(len(index), dtype=np.int32)
    is_zero = np.zeros(len(index), dtype=bool)
    is_missing = is_zero.copy()
    others = []
    for part, stride in zip(block.parts, strides, strict=True):
        if part.coding is None or not part.is_dummies:
            others.append((part, stride))
            continue
        codes = encoded[part.variable]
        places = np.full(len(part.variable.levels or ()) + 1, -1, dtype=np.int32)
        places[part.coding.table] = np.arange(part.width)
        is_zero |= (picks := places[codes]) < 0
        is_missing |= codes < 0
        position += np.maximum(picks, 0) * stride
    for picks in itertools.product(*(range(part.width) for part, _ in others)):
        values = np.where(is_missing, np.nan, 1.0)
        shift = 0
        for ((variable, coding), stride), pick in zip(others, picks, strict=True):
            numbers = encoded[variable]
            with np.errstate(over="ignore", invalid="ignore"):
                values *= coding.column(numbers, pick) if coding else numbers[:, pick]
            shift += pick * stride
        if others:
            refuse_infinite(values, [":".join(p.variable.name for p in block.parts)], index)
        columns = np.where(is_zero | (values == 0), np.int32(-1), own[position + shift])
        columns[np.isnan(values)] = own[own >= 0][0]
        yield columns, values


def _cells(
    entries: Iterable[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> sparse.csr_array:
    entries = list(entries)
    if not entries:
        return sparse.csr_array(shape)
    columns, values = (np.column_stack(part) for part in zip(*entries, strict=True))
    stored = columns >= 0
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    np.cumsum(stored.sum(axis=1), out=starts[1:])
    cells = sparse.csr_array((values[stored], columns[stored], starts), shape)
    cells.sum_duplicates()
    return cells
