"""Turn a partition into numbers, by the recipe that the formula learnt from the sample."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.columns import kind_of
from berhureg.design.data.rows import RowSelection, refuse_infinite
from berhureg.design.data.table import Table
from berhureg.design.encoding.classes import trials_of
from berhureg.design.encoding.new_rows import Recipe
from berhureg.design.formula.variables import Variable
from berhureg.errors import InputError
from berhureg.matrices import DenseMatrix, Matrix
from berhureg.matrices.arrays import row_chunks, take
from berhureg.matrices.protocol import CHEAP_SQUARE

_CELLS_AT_A_TIME = 1 << 22
"""A partition is read in pieces of 32 MB, so that its design needs little more than its frame."""
DEPENDS_ON_OTHERS = (
    "The value of {} in one row depends on other rows, which may lie in other partitions. Use "
    "center(), scale() or mean(), or add the computed column to the frame."
)


class Numbers(NamedTuple):
    """The rows that a fit uses of some table, and their `positions` in it."""

    positions: np.ndarray
    matrix: Matrix
    endog: np.ndarray
    weights: np.ndarray | None
    freq_weights: np.ndarray | None
    offset: np.ndarray | None

    @property
    def mark(self) -> np.ndarray:
        """Sums that would differ if a later pass saw other rows: one for each column, and more."""
        given = (part for part in self[2:] if part is not None)
        others = [np.abs(np.arctan(part)).sum() for part in given]
        return np.concatenate([self.matrix.column_squares(), others, [len(self.endog)]])

    def on_rows(self, rows: np.ndarray) -> Numbers:
        """Return some of the rows."""
        optional = (take(part, rows) for part in (self.weights, self.freq_weights, self.offset))
        return Numbers(self.positions[rows], self.matrix.take(rows), self.endog[rows], *optional)


def stacked(parts: Sequence[Numbers]) -> Numbers:
    """Put rows together, with their matrix as an array."""
    positions, matrices, *others = zip(*parts, strict=True)
    cells = np.asfortranarray(np.vstack([matrix.block() for matrix in matrices]))
    joined: Any = (None if values[0] is None else np.concatenate(values) for values in others)
    return Numbers(np.concatenate(positions), DenseMatrix(cells), *joined)


class UnseenError(InputError):
    """Some `rows` have levels that the sample lacks."""

    rows: pd.DataFrame


class Screened(NamedTuple):
    """The rows of a piece that have every value, and what was dropped.

    `undefined` counts, for each expression, the rows in which its inputs are there and it is NaN.
    """

    rows: RowSelection
    frame: pd.DataFrame
    table: Table
    encoded: dict[Variable, np.ndarray]
    undefined: dict[str, int]


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads the `width` columns of a `recipe`, with the model's `row_options`."""

    recipe: Recipe
    width: int
    row_options: dict[str, Any]

    @property
    def variables(self) -> list[Variable]:
        """The response, and every variable that is not copied as it is."""
        assert self.recipe.response is not None
        return [self.recipe.response, *self.recipe.variables()]

    def pieces(self, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """Cut a partition into pieces."""
        stored = len(self.recipe.copied) + sum(block.n_stored for block in self.recipe.blocks)
        for rows in row_chunks(len(frame), round(max(stored, self.width / 4)), _CELLS_AT_A_TIME):
            yield frame.iloc[rows]

    def read(self, frame: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Numbers]]:
        """Yield the pieces of a partition that have rows to use, with their numbers."""
        for piece in self.pieces(frame):
            if len((screened := self.screened(piece)).table):
                yield piece, self.numbers(screened)

    def screened(self, frame: pd.DataFrame) -> Screened:
        """Drop the rows that a fit in memory would drop, and encode the variables in the others."""
        whole = Table(frame, True)
        rows = RowSelection(whole, **self.row_options, is_part=True)
        plain = [name for name in self.recipe.copied if whole.is_plain(name)]
        rows.screen_plain(plain)
        needed = [name for name in self.recipe.copied if name not in plain]
        for variable in self.variables:
            spared = variable.expression.may_be_missing if variable.expression else ()
            needed += [name for name in variable.columns if name not in spared]
        for name in dict.fromkeys(needed):
            rows.screen(name, whole.column(name).iloc[rows.candidates], False)
        rows.refuse_infinite()

        table = whole if rows.keep.all() and len(rows.keep) == len(frame) else _used(frame, rows)
        encoded: dict[Variable, np.ndarray] = {}
        undefined: dict[str, int] = {}
        # A level that occurs only where a number is undefined is no level of the fit.
        for variable in sorted(self.variables, key=lambda variable: variable.levels is not None):
            if not len(table):
                break
            values = encoded[variable] = _encoded(variable, table, frame, rows)
            lost = values < 0 if variable.levels is not None else np.isnan(values).any(axis=1)
            if lost.any():
                undefined[variable.name] = int(lost.sum())
                rows.drop(variable.name, _among_kept(rows, lost))
            elif variable is self.recipe.response and variable.width == 2:
                lost = self._weigh_by_trials(rows, values)
            if lost.any():
                encoded = {each: part[~lost] for each, part in encoded.items()}
                table = _used(frame, rows)
        return Screened(rows, frame, table, encoded, undefined)

    def _weigh_by_trials(self, rows: RowSelection, pair: np.ndarray) -> np.ndarray:
        """Take the sums of successes and failures as weights, and mark the rows that have none."""
        trials = np.ones(len(rows.keep))
        trials[rows.keep] = own = trials_of(pair, self.variables[0].name) if pair.any() else 0.0
        rows.weigh_by_trials(trials)
        return np.broadcast_to(np.equal(own, 0), len(pair))

    def numbers(self, screened: Screened) -> Numbers:
        """Build the design of screened rows, of which there must be some."""
        rows, _, table, encoded, _ = screened
        values = encoded[self.variables[0]]
        endog = 1.0 * values if values.ndim == 1 else values[:, 0]
        weights = rows.option("weights")
        if values.shape[1:] == (2,):
            endog = endog.round() / weights
        offset = rows.offset()
        for variable in self.recipe.offset_terms:
            offset = encoded[variable][:, 0] + (0.0 if offset is None else offset)
        if offset is not None:
            refuse_infinite(offset, ["offset"], table.index)
        matrix = self.recipe.assembled(table, np.ones(self.width, dtype=bool), encoded, True)
        positions = np.arange(len(rows.table))[rows.used()]
        return Numbers(positions, matrix, endog, weights, rows.option("freq_weights"), offset)


def require_row_wise(screened: Screened) -> None:
    """Refuse an expression that gives other values when some of the rows are taken away.

    The sample need not show that, as ``x.fillna(x.mean())`` differs only where ``x`` is missing.
    """
    used = screened.rows.used()
    for variable, values in screened.encoded.items():
        if variable.expression is None or not variable.expression.opaque or len(values) < 2:
            continue
        order = np.argsort(values.reshape(len(values), -1)[:, 0], kind="stable")
        for half in np.array_split(order[::-1], 2):
            table = Table(screened.frame.iloc[used].iloc[half], True)
            again = variable.for_new_rows(table, strict=False)
            if not np.allclose(again, values[half], 1e-9, 1e-12 * np.abs(values).max()):
                raise InputError(DEPENDS_ON_OTHERS.format(variable.name))


def _used(frame: pd.DataFrame, rows: RowSelection) -> Table:
    return Table(frame.iloc[rows.used()], True)


def _among_kept(rows: RowSelection, marked: np.ndarray) -> np.ndarray:
    spread = np.zeros(len(rows.keep), dtype=bool)
    spread[rows.keep] = marked
    return spread


def _encoded(variable: Variable, table: Table, frame: pd.DataFrame, rows: RowSelection) -> Any:
    """Encode a variable. If it has a new level, raise an exception with a row for each."""
    try:
        return variable.for_new_rows(table)
    except InputError as error:
        if variable.levels is None:
            raise
        suspects = frame.iloc[rows.used()].iloc[variable.for_new_rows(table, strict=False) < 0]
        if not len(suspects):
            raise
        inputs = [label for label in frame.columns if str(label) in variable.columns]
        unseen = UnseenError(str(error))
        is_labels = all(kind_of(table.column(name)) != "numbers" for name in variable.columns)
        suspects = suspects.drop_duplicates(inputs)
        unseen.rows = suspects.iloc[:: 1 if is_labels else len(suspects) // CHEAP_SQUARE + 1]
        unseen.rows = unseen.rows.iloc[: CHEAP_SQUARE + 1]
        raise unseen from None
