"""The validated response and design matrix of a fit, and the design matrix of new rows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from berhureg.design.data import limits
from berhureg.design.data.columns import as_series, floats, kind_of
from berhureg.design.data.precision import relative_rounding
from berhureg.design.data.rows import InputRows, by_label, label_at
from berhureg.design.data.table import Table, as_table
from berhureg.design.encoding.from_sparse import new_sparse_rows, stays_sparse
from berhureg.design.encoding.new_rows import Recipe
from berhureg.design.encoding.sources import Sources
from berhureg.errors import DataWarning, InputError, listing, suggest, warn
from berhureg.matrices import ALL, DenseMatrix, Matrix
from berhureg.matrices.absorbed import NOTHING, Absorbed


@dataclass(frozen=True, eq=False)
class NewRows:
    """Design columns for new data, a row for each of its rows. NaN marks what is missing."""

    matrix: Matrix
    offset: np.ndarray
    index: pd.Index
    table: Table | None = None
    codes: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A response and a design matrix, with their names. All arrays are finite and read-only.

    Attributes
    ----------
    endog, matrix
        The response, with the offset still in it, and the columns.
    intercept
        Position of the non-zero constant column that serves as the intercept.
    terms
        Each term's name, and the positions of its columns.
    offset
        The option plus any ``offset()`` terms.
    n_missing
        The number of rows dropped for missing values.
    recipe, input_rows
        How the columns are made from data, and where the rows used lie in the data given.
    notes
        What the user should know about the data.
    spare
        The data's other columns, which may be named as labels. They are never saved.
    sources
        The variables behind the columns, with their missing values, if any are to be imputed.
    codes
        The (n × f) levels of any absorbed factors.
    event
        For a response of two classes, the label of the one that is coded as 1.
    option_names
        The name of the column or Series that gave the weights, the offset or the exposure.
    """

    endog: np.ndarray
    matrix: Matrix
    endog_name: str
    exog_names: tuple[str, ...]
    intercept: int | None
    terms: Mapping[str, tuple[int, ...]]
    row_labels: pd.Index
    weights: np.ndarray | None
    freq_weights: np.ndarray | None
    offset: np.ndarray | None
    n_missing: int
    formula: str | None
    recipe: Recipe
    input_rows: InputRows
    notes: tuple[str, ...] = ()
    spare: Table | None = None
    sources: Sources | None = None
    codes: np.ndarray | None = None
    event: str | None = None
    option_names: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _, held = self.matrix.held_whole()
        for array in (self.endog, held, self.weights, self.freq_weights, self.offset):
            if array is not None:
                array.flags.writeable = False

    def __repr__(self) -> str:
        n_rows, n_columns = self.matrix.shape
        return f"<Design of {self.endog_name!r}: {n_rows:,} rows, {n_columns:,} columns>"

    @property
    def exog(self) -> np.ndarray:
        """The matrix as a read-only array. A sparse matrix is converted to a dense one."""
        limits.check_size(*self.matrix.shape, " It is sparse, and `exog` would be an array.")
        values = self.matrix.block()
        values.flags.writeable = False
        return values

    @cached_property
    def absorbed(self) -> Absorbed:
        """The factors after ``|``, if any, under the rows' weights."""
        if self.codes is None:
            return NOTHING
        sizes = [len(variable.levels or ()) for variable in self.recipe.absorbed]
        roots = None if self.weights is None else np.sqrt(self.weights)
        return Absorbed(self.codes, sizes, roots, self.freq_weights)

    @cached_property
    def names(self) -> pd.Index:
        """The columns' names."""
        return pd.Index(self.exog_names)

    @cached_property
    def n_variables(self) -> int:
        """The number of variables that the columns were made from."""
        coded = {part.variable.name for block in self.recipe.blocks for part in block.parts}
        return len(coded | set(self.recipe.copied)) + len(self.recipe.absorbed)

    @property
    def slopes(self) -> np.ndarray:
        """Marks the columns other than the intercept."""
        return np.arange(len(self.exog_names)) != self.intercept

    @cached_property
    def rounding(self) -> np.ndarray:
        """Each column's relative rounding error, where its data came in reduced precision."""
        columns, values = self.matrix.held_whole()
        rounding = np.zeros(self.matrix.shape[1])
        rounding[columns] = relative_rounding(values)
        if self.intercept is not None:
            rounding[self.intercept] = 0.0
        return self.recipe.spread_rounding(rounding)

    def columns_of(self, names: Any, option: str) -> list[int]:
        """Return the positions of the columns that an option names, each once, in that order.

        Spacing, quoting and the order of an interaction do not matter, and ``g`` stands for
        ``C(g)``. With arrays, an integer is a position in the user's exog.
        """
        several = isinstance(names, Iterable) and not (
            isinstance(names, str) or sparse.issparse(names)
        )
        found = (self._find(name, option) for name in (names if several else [names]))
        return list(dict.fromkeys(position for positions in found for position in positions))

    @cached_property
    def _by_name(self) -> dict[str, tuple[int, ...]]:
        return {**self.terms, **{name: (at,) for at, name in enumerate(self.exog_names)}}

    def _find(self, name: Any, option: str) -> tuple[int, ...]:
        given = self.recipe.array_columns
        if given is not None and isinstance(name, int | np.integer) and not isinstance(name, bool):
            if not -len(given) <= name < len(given):
                raise InputError(
                    f"{option} has the position {name}, but exog has {len(given):,} columns, "
                    "counted from 0."
                )
            name = given[name]
        if not isinstance(name, str):
            raise InputError(f"{option} takes names of columns or terms, not {name!r}.")
        if name in self._by_name:
            return self._by_name[name]
        for unwrap in (False, True):
            wanted = _loose_name(name, unwrap)
            matches = [known for known in self._by_name if _loose_name(known, unwrap) == wanted]
            if len(matches) == 1:
                return self._by_name[matches[0]]
            if matches:
                raise InputError(
                    f"{option} names {name!r}, which could be any of "
                    f"{listing(map(repr, matches))}. Write one of these."
                )
        hint = suggest(name, self._by_name) or f" The terms are {listing(self.terms)}."
        raise InputError(f"{option} names {name!r}, which is not in the model.{hint}")

    def align(self, values: Any, option: str) -> np.ndarray:
        """Return per-row labels, such as clusters or folds, for the rows used.

        `values` has one for every row of the data, or for every row used. A Series is aligned by
        its index, and a string names a column of the data.
        """
        if isinstance(values, str):
            values = self._labels_named(values, option)
        series = as_series(values, option)
        count, positions, labelled = self.input_rows
        by_index = labelled and isinstance(values, pd.Series | pd.DataFrame)
        if len(series) == count:
            chosen = series if positions is None else series.iloc[positions]
            if not by_index or chosen.index.equals(self.row_labels):
                series = chosen
        if by_index:
            series = by_label(series, self.row_labels, option)
        if len(series) != len(self.endog):
            used = f", of which {len(self.endog):,} are used" if positions is not None else ""
            raise InputError(
                f"{option} has {len(series):,} labels, but the data have {count:,} rows{used}. "
                "Give one label per row."
            )
        if (missing := series.isna().to_numpy()).any():
            raise InputError(
                f"{option} is missing in row {label_at(self.row_labels, missing.argmax())}. Give "
                "that row a label, or leave it out with subset=."
            )
        return np.array(series.to_numpy())

    def _labels_named(self, name: str, option: str) -> Any:
        if self.sources is not None and name in self.recipe.copied:  # not its imputed values
            return self.sources.cells.values[:, self.sources.names.index(name)]
        if name in self.recipe.copied:
            return self.matrix.column(self.recipe.copied[name])
        if name in self.row_labels.names and name not in (self.spare or ()):
            return self.row_labels.get_level_values(name)
        if self.spare is None:
            raise InputError(
                f"{option} names {name!r}, but a saved model keeps only the columns that it uses. "
                f"Pass the labels themselves, as data[{name!r}]."
            )
        self.spare.require(name, f"is given as {option}")
        # NumPy has no integers with missing values, and floats would merge long labels.
        return as_series(self.spare.column(name), option).array[self.input_rows.used]

    def new_rows(
        self, data: Any, needed: np.ndarray, offset: Any = None, exposure: Any = None
    ) -> NewRows:
        """Return design columns for new data, made as those of the fit were.

        Data that feed only the columns not marked `needed` may be absent. A Series or a dict of
        scalars is one row. `offset` and `exposure` are required if the model's were values.
        """
        needed = np.asarray(needed, dtype=bool)
        names = self.recipe.array_columns
        matrix: Matrix
        codes = None
        if names is not None and self.sources is None and stays_sparse(data):
            matrix = new_sparse_rows(data, names, needed)
            table = as_table(pd.DataFrame(index=pd.RangeIndex(matrix.shape[0])))
        else:
            table = self.recipe.table(data)
            matrix, codes = self._coded(table, needed)
        self._warn_of_changed_intercept(matrix, needed)
        try:
            total = self.recipe.offset(table, offset, exposure)
        except InputError:
            is_given = offset is not None or exposure is not None
            if is_given or self.offset is None or not self._was_fitted_on(table):
                raise
            total = np.full(len(table), np.nan)
            total[self.input_rows.used] = self.offset
        return NewRows(matrix, total, table.index, table, codes)

    def _coded(self, table: Table, needed: np.ndarray) -> tuple[Matrix, np.ndarray | None]:
        """Return the `needed` columns of a table's rows, and their absorbed levels."""
        recipe = self.recipe
        try:
            return recipe.matrix(table, needed), recipe.codes(table) if recipe.absorbed else None
        except InputError:
            if not self._was_fitted_on(table):
                raise
        codes = recipe.codes(table, strict=False) if recipe.absorbed else None
        return self._matrix_of_fitted_table(table, needed), codes

    def _was_fitted_on(self, table: Table) -> bool:
        """Tell whether a table holds, in the same rows, the data that made this design."""
        fingerprints = self.recipe.fingerprints
        rows = self.input_rows
        if fingerprints is None or len(table) != rows.total:
            return False
        if any(
            name not in table or table.fingerprint(name) != mark
            for name, mark in fingerprints.items()
        ):
            return False
        copied = {n: at for n, at in self.recipe.copied.items() if n not in self.recipe.attached}
        return bool(fingerprints or copied) and all(
            name in table
            and _are_equal(table.column(name).iloc[rows.used], self._labels_named(name, ""))
            for name in copied
        )

    def _matrix_of_fitted_table(self, table: Table, needed: np.ndarray) -> Matrix:
        """The rows that the fit left out may hold anything. What cannot be coded there is NaN."""
        try:
            matrix = self.recipe.matrix(table, needed, strict=False)
            if matrix.is_sparse:
                return matrix
            values = np.array(matrix.block())
        except InputError:
            values = np.full((len(table), int(needed.sum())), np.nan)
        values[self.input_rows.used] = self.matrix.block(ALL, needed)
        return DenseMatrix(values)

    def _warn_of_changed_intercept(self, matrix: Matrix, needed: np.ndarray) -> None:
        if self.intercept is None or not needed[self.intercept]:
            return
        values = matrix.column(int(needed[: self.intercept].sum()))
        constant = self.matrix.block(slice(1))[0, self.intercept]
        if (changed := np.abs(values - constant) > 1e-6 * abs(constant)).any():
            warn(
                f"{self.exog_names[self.intercept]!r} was {constant:g} in every row of the fit, so "
                f"it served as the intercept. Here it is {values[changed][0]:g}, which rescales "
                "the intercept. Leave that column out of the model, or give it its old value.",
                DataWarning,
            )


def _are_equal(column: Any, values: np.ndarray) -> bool:
    is_numeric = kind_of(column) in ("numbers", "booleans")
    return is_numeric and np.array_equal(floats(column), values, equal_nan=True)


def _loose_name(name: str, unwrap_factors: bool) -> list[str]:
    """Reduce a name to what its other spellings share."""
    text = re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", name)
    text = re.sub(r"[\s`]", "", text).replace("**", "^").replace("'", '"')
    parts = text.split(":")
    if unwrap_factors:
        wrapper = r"^(?:(?:C|factor|as\.factor|ordered|relevel)\()+([^,()]+)(?:,.*)?\)"
        parts = [re.sub(wrapper, r"\1", part) for part in parts]
    return sorted(parts)
