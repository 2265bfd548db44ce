"""How a design's columns are made from the user's data, so that new rows get the same."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.data import limits
from berhureg.design.data.columns import dense, unmask
from berhureg.design.data.precision import relative_rounding
from berhureg.design.data.rows import finite, log_exposure, offset_values, refuse_infinite
from berhureg.design.data.table import Table, as_table, is_table, one_row
from berhureg.design.encoding.dummies import with_sparse_dummies
from berhureg.design.encoding.term_columns import Block, fill
from berhureg.design.formula.variables import Variable
from berhureg.errors import InputError, listing
from berhureg.matrices import DenseMatrix, Matrix

_NEEDED = "the model needs"


@dataclass(frozen=True, eq=False)
class Recipe:
    """The instructions for computing a design's columns and offset from data.

    Attributes
    ----------
    copied : dict
        Design position of each numeric column of the data that enters as it is.
    blocks : list of Block
        All other columns.
    offset_terms : list of Variable
        The formula's ``offset()`` terms.
    offset_option, exposure_option : str or bool
        The column that each option named, or whether it gave values.
    array_columns : list of str or None
        For a model made from arrays, the columns of the user's exog in order.
    array_named : bool
        Whether the user chose those names.
    fingerprints : dict or None
        A hash of each column of the data that is read but not copied, to recognize the fitted data.
    attached : list of str
        The columns that came from the caller's variables, not from the data.
    absorbed : list of Variable
        The factors after ``|``.
    response : Variable or None
        Only if other rows of the same data are to be fitted. It is never saved.
    """

    copied: dict[str, int]
    blocks: list[Block]
    offset_terms: list[Variable] = field(default_factory=list)
    offset_option: str | bool = False
    array_columns: list[str] | None = None
    array_named: bool = False
    fingerprints: dict[str, int] | None = field(default_factory=dict)
    attached: list[str] = field(default_factory=list)
    absorbed: list[Variable] = field(default_factory=list)
    exposure_option: str | bool = False
    response: Variable | None = None

    def variables(self) -> list[Variable]:
        """Return each variable once."""
        in_blocks = [part.variable for block in self.blocks for part in block.parts]
        return list(dict.fromkeys(in_blocks + self.offset_terms + self.absorbed))

    def spread_rounding(self, rounding: np.ndarray) -> np.ndarray:
        """Propagate the data's rounding errors to the columns that are computed from them.

        Several functions of one column share its error, which then cannot make them collinear.
        """
        inputs = {name: rounding[at] for name, at in self.copied.items() if rounding[at]}
        uses = Counter(inputs.keys())
        for variable in self.variables():
            for name, values in variable.sample.items():
                if variable.levels is None and values.ndim == 1 and values.dtype.kind == "f":
                    inputs[name] = relative_rounding(values.dropna().to_numpy()[:, None])[0]
                    uses[name] += variable.width
        for name in [name for name, count in uses.items() if count > 1]:
            inputs[name] = 0.0
            if name in self.copied:
                rounding[self.copied[name]] = 0.0
        for block in self.blocks:
            names = [
                name for part in block.parts if not part.coding for name in part.variable.columns
            ]
            inherited = max((inputs.get(name, 0.0) for name in names), default=0.0)
            columns = slice(block.start, block.stop)
            rounding[columns] = np.maximum(rounding[columns], inherited)
        return rounding

    def table(self, data: Any) -> Table:
        """Read new data in any container that suits the model."""
        if self.array_columns is not None:
            return self._array_table(data, self.array_columns)
        columns = {*self.copied, *(name for v in self.variables() for name in v.columns)}
        if not isinstance(data, pd.Series):
            return as_table(data, lambda _: columns)
        if str(data.name) in columns and columns.isdisjoint(map(str, data.index)):
            return as_table(data.to_frame())
        return one_row(data)

    def _array_table(self, data: Any, names: list[str]) -> Table:
        index = None
        if isinstance(data, pd.Series):
            has_names = not set(names).isdisjoint(map(str, data.index))
            if len(names) == 1 and (len(data) > 1 or not has_names):
                index = data.index
            elif has_names or (self.array_named and not isinstance(data.index, pd.RangeIndex)):
                return one_row(data)
        elif is_table(data):
            table = as_table(data)
            if self.array_named or set(table.names) <= set(names) or not names:
                return table
            if not set(table.names).isdisjoint(names):
                if set(names) <= set(table.names):
                    return table
                raise InputError(
                    f"The model was fitted on an array, whose columns it calls {listing(names)}. "
                    "Use those names, or pass .to_numpy() to match the columns by position."
                )
            return table.renamed(_check_width(len(table.names), names))
        matrix = as_matrix(data, "The new data")
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if len(names) == 1 else (1, -1))
        return matrix_table(matrix, _check_width(matrix.shape[1], names), index)

    def matrix(self, table: Table, needed: np.ndarray, strict: bool = True) -> Matrix:
        """Return the `needed` design columns for the rows of a table.

        Unless `strict`, an unseen level or an infinite value gives NaN rather than an error.
        """
        blocks = [block for block in self.blocks if needed[block.start : block.stop].any()]
        wanted = dict.fromkeys(part.variable for block in blocks for part in block.parts)
        encoded = {variable: _read(variable, table, strict) for variable in wanted}
        return self.assembled(table, needed, encoded, strict)

    def assembled(
        self, table: Table, needed: np.ndarray, encoded: dict[Variable, np.ndarray], strict: bool
    ) -> Matrix:
        """Do as `matrix`, from variables that are already `encoded`."""
        blocks = [block for block in self.blocks if needed[block.start : block.stop].any()]
        full_columns = partial(self._full_columns, table, encoded, strict)
        stored = needed[list(self.copied.values())].sum() + sum(b.n_stored for b in blocks)
        if limits.is_better_sparse(len(table), int(needed.sum()), stored):
            return with_sparse_dummies(blocks, encoded, needed, full_columns, table.index)
        return DenseMatrix(full_columns(needed))

    def codes(self, table: Table, strict: bool = True) -> np.ndarray:
        """Return the (n × f) codes of the absorbed factors, with -1 where one is missing."""
        return np.column_stack([_read(variable, table, strict) for variable in self.absorbed])

    def _full_columns(
        self, table: Table, encoded: dict[Variable, np.ndarray], strict: bool, needed: np.ndarray
    ) -> np.ndarray:
        targets = np.where(needed, np.cumsum(needed) - 1, -1)
        out = np.zeros((len(table), int(needed.sum())), order="F")
        copied = {name: int(targets[at]) for name, at in self.copied.items() if needed[at]}
        plain = {n: at for n, at in copied.items() if table.is_plain(n, or_boolean=True)}
        for name, target in copied.items():
            if name not in plain:
                out[:, target] = _read(Variable(name), table, strict)[:, 0]
        table.copy_plain(plain, slice(None), out)
        for name, values in table.not_finite(list(plain)):
            out[:, plain[name]] = finite(values, name, table.index, strict)

        blocks = [block for block in self.blocks if needed[block.start : block.stop].any()]
        unseen = np.zeros(len(table), dtype=bool)
        for variable in self.variables():
            # An unseen level has no coefficient, even where those of the seen levels are all 0.
            unchecked = (
                variable.levels is not None and variable not in encoded and variable.row_wise
            )
            if unchecked and all(name in table for name in variable.columns):
                codes = variable.for_new_rows(table, strict)
                unseen |= (codes < 0) & (not strict)
        fill(blocks, encoded, targets, out, table.index)
        out[unseen] = np.nan
        return out

    def offset(self, table: Table, given: Any, exposure: Any = None) -> np.ndarray:
        """Return the offset for the rows of a table. What is given stands in for the fit's."""
        if given is not None and self.offset_option is False and self.offset_terms:
            raise InputError("The model reads its offset() from the data, so leave out offset=.")
        total = np.zeros(len(table))
        if (given := _in_place_of(self.offset_option, given, "offset")) is not None:
            total += offset_values(given, table)
            refuse_infinite(total, ["offset"], table.index)
        if (exposure := _in_place_of(self.exposure_option, exposure, "exposure")) is not None:
            total += log_exposure(exposure, table)
        for variable in self.offset_terms:
            total += _read(variable, table)[:, 0]
        return total


def _in_place_of(option: str | bool, given: Any, name: str) -> Any:
    """Return what new rows take for an option of the fit, or None if it had none."""
    if given is None and option is True:
        raise InputError(
            f"The model was fitted with {name} values, so new rows need theirs: pass {name}=."
        )
    if given is not None and option is False:
        raise InputError(f"The model has no {name}, so leave out {name}=.")
    return option if given is None and option is not False else given


def _read(variable: Variable, table: Table, strict: bool = True) -> np.ndarray:
    for name in variable.columns:
        table.require(name, _NEEDED)
    return variable.for_new_rows(table, strict)


def _check_width(width: int, names: list[str]) -> list[str]:
    if width != len(names):
        raise InputError(
            f"The new data have {width:,} columns, but the model was given {len(names):,}: "
            f"{listing(names)}. Pass the same columns in the same order, a row per prediction."
        )
    return names


def as_matrix(values: Any, subject: str) -> np.ndarray:
    """Return unnamed values as an array of at most two dimensions."""
    if isinstance(values, str | os.PathLike):
        as_table(values)  # which names a reader
    values = dense(values)
    try:
        matrix = np.asarray(unmask(values))
    except ValueError as error:
        raise InputError(f"{subject} must have rows of equal length.") from error
    if matrix.dtype.kind in "US" and isinstance(values, list | tuple):
        matrix = np.array(values, dtype=object)  # keep the numbers, so that the text is named
    if matrix.ndim > 2 or (matrix.ndim == 0 and matrix.dtype.kind not in "fiub"):
        found = f"an array of shape {matrix.shape}" if matrix.ndim else f"a {type(values).__name__}"
        raise InputError(f"{subject} must be a matrix with a row per observation, not {found}.")
    return matrix.astype(matrix.dtype.newbyteorder("="), copy=False)


def matrix_table(matrix: np.ndarray, names: list[str], index: pd.Index | None) -> Table:
    """View a matrix as a table."""
    frame = pd.DataFrame(matrix, columns=names, index=index, copy=False)
    return Table(frame, labelled=index is not None)
