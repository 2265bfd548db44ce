"""Which rows a model uses: the subset, the weights, and missing or infinite values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.counts import are_counts
from berhureg.design.data.columns import (
    Values,
    as_series,
    clean,
    floats,
    is_missing,
    kind_of,
    require_numbers,
)
from berhureg.design.data.table import Table
from berhureg.design.data.totals import find_totals
from berhureg.errors import DataWarning, InputError, check_choice, listing, warn

_NAMED_OPTIONS = ("weights", "freq_weights", "offset", "exposure")
_NOTED_LOSS = 0.1
_WARNED_LOSS = 0.5
"""If more than these shares of the rows are dropped, there is a note or a warning."""
FRACTIONAL_COUNTS = (
    "freq_weights count repeated rows, but these are not whole numbers. They are taken to mean "
    "{:.6g} observations. For relative importance use `weights`, whose scale does not matter."
)


class InputRows(NamedTuple):
    """The number of rows given, the positions of those used (None: all), and if they had labels."""

    total: int
    positions: np.ndarray | None
    labelled: bool

    @property
    def used(self) -> np.ndarray | slice:
        """An index of the rows used."""
        return slice(None) if self.positions is None else self.positions


def label_at(index: pd.Index, position: Any) -> str:
    """Show one row's label in a message."""
    return repr(index[[int(position)]].tolist()[0])


def by_label(values: pd.Series, index: pd.Index, option: str) -> pd.Series:
    """Put a Series in the order of `index`, or refuse if the labels do not settle that order."""
    if values.index.equals(index):
        return values
    remedy = "Give it the data's index, or pass its .to_numpy() to match rows by position."
    if not (values.index.is_unique and index.is_unique):
        raise InputError(
            f"The index of {option} differs from the data's, and repeated labels make it "
            f"impossible to align them. {remedy}"
        )
    positions = values.index.to_flat_index().get_indexer(index.to_flat_index())
    if (positions < 0).any():
        raise InputError(
            f"The index of {option} lacks the data's row {label_at(index, positions.argmin())}. "
            + remedy
        )
    return values.iloc[positions]


def per_row(values: Any, table: Table, option: str) -> pd.Series:
    """Read an option that is a column's name, a Series or an array, in the table's row order."""
    if isinstance(values, str):
        table.require(values, f"is given as {option}")
        return as_series(table.column(values), values)
    series = as_series(values, option)
    if table.labelled and isinstance(values, pd.Series | pd.DataFrame):
        series = by_label(series, table.index, option)
    if len(series) != len(table):
        raise InputError(
            f"{option} has {len(series):,} values, but the data have {len(table):,} rows. "
            "Give one value per row."
        )
    return clean(series, option)


def offset_values(offset: Any, table: Table, option: str = "offset") -> np.ndarray:
    """Read an offset, which may also be one number for all rows."""
    if isinstance(offset, int | float | np.integer | np.floating):
        return np.full(len(table), float(offset))
    return require_numbers(per_row(offset, table, option), option)


def log_exposure(exposure: Any, table: Table, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Read an exposure in some rows, and return its logarithm, which is the offset."""
    values = offset_values(exposure, table, "exposure")[rows]
    if (bad := (values <= 0) | np.isinf(values)).any():
        raise InputError(
            f"exposure is {values[bad][0]:g} in row {label_at(table.index[rows], bad.argmax())}. "
            "It must be positive and finite: leave that row out with subset=."
        )
    return np.asarray(np.log(values))


def refuse_infinite(values: np.ndarray, names: Sequence[str], index: pd.Index) -> None:
    """Raise for the first infinite value of a vector, or of a matrix with a name per column."""
    infinite = np.isinf(values)
    if infinite.any():
        place = tuple(np.argwhere(infinite)[0])
        name = names[place[-1]] if len(names) > 1 else names[0]
        raise InputError(
            f"{name!r} is {values[place]} in row {label_at(index, place[0])}. Correct the value, "
            "or replace it with NaN to treat it as missing."
        )


def finite(values: np.ndarray, name: str, index: pd.Index, strict: bool) -> np.ndarray:
    """Refuse infinite values if `strict`, and otherwise make them missing."""
    if strict or values.dtype.kind != "f":
        refuse_infinite(values, [name], index)
        return values
    return np.where(np.isinf(values), np.nan, values)


def _subset_positions(subset: Any, table: Table) -> np.ndarray:
    if isinstance(subset, slice):
        try:
            return pd.Series(np.arange(len(table)), index=table.index).loc[subset].to_numpy()
        except (KeyError, TypeError) as error:
            raise InputError(f"subset {subset} does not fit the data's index.") from error
    named = isinstance(subset, str)
    given = per_row(subset, table, "subset") if named else as_series(subset, "subset")
    given = clean(given, "subset")
    if kind_of(given) == "booleans":
        return np.flatnonzero(floats(per_row(subset, table, "subset")) == 1)
    zero_one = kind_of(given) == "numbers" and bool(given.dropna().isin([0, 1]).all())
    if named and zero_one:
        return np.flatnonzero(floats(given) == 1)
    if named:
        raise InputError(f"Column {subset!r}, given as subset, must hold True and False.")
    if zero_one and len(given) == len(table) > 2:
        raise InputError(
            "subset holds only 0 and 1, which would be read as row labels. For a mask, pass "
            "subset.astype(bool)."
        )
    labels = pd.Index(given, tupleize_cols=False)
    index = table.index.to_flat_index()
    positions = index.get_indexer_for(labels)
    if (positions < 0).any():
        absent = listing(map(repr, labels[~labels.isin(index)].tolist()), 3)
        raise InputError(
            f"subset has labels that are not in the data's index: {absent}. Give a boolean mask "
            "or index labels."
        )
    return positions


def _costliest(counts: Mapping[str, int]) -> str:
    """List the columns with the most missing values, down to a tenth of the largest count."""
    ranked = sorted(counts.items(), key=lambda item: -item[1])
    return listing((f"{name!r} ({n:,})" for name, n in ranked if 10 * n >= ranked[0][1]), 5)


def lost_rows(n_missing: int, n_kept: int, counts: Mapping[str, int], remedy: str) -> list[str]:
    """Return a note if many rows were dropped for missing values, and warn if most were."""
    given = n_missing + n_kept
    if n_missing <= _NOTED_LOSS * given:
        return []
    text = (
        f"{n_missing:,} of {given:,} rows were dropped for missing values, mostly in "
        f"{_costliest(counts)}.{remedy}"
    )
    if n_missing > _WARNED_LOSS * given:
        warn(text, DataWarning)
    return [text]


class RowSelection:
    """The rows that a model may use, narrowed as missing values come to light.

    Attributes
    ----------
    candidates : ndarray or slice
        Positions in the table of the rows in the subset.
    index : pandas.Index
        Their labels.
    keep : ndarray of bool
        Which of them are still kept.
    named : list of str
        The columns that the options name.
    is_part : bool
        Whether the table is one part of the data, which may then be left without rows.
    """

    def __init__(
        self,
        table: Table,
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
        exposure: Any = None,
        is_part: bool = False,
    ) -> None:
        self.is_part = is_part
        per_row_options = weights, freq_weights, offset, exposure
        self.named = [option for option in (*per_row_options, subset) if isinstance(option, str)]
        self.exposure_option = exposure if isinstance(exposure, str) else exposure is not None
        self.offset_option = offset if isinstance(offset, str) else offset is not None
        self._may_drop = check_choice("missing", missing, ("drop", "raise", "impute")) != "raise"
        self.imputes = missing == "impute"
        names = (getattr(option, "name", option) for option in per_row_options)
        pairs = zip(_NAMED_OPTIONS, names, strict=True)
        self._option_names = {key: name for key, name in pairs if isinstance(name, str) and name}
        self.table = table
        self.candidates = slice(None) if subset is None else _subset_positions(subset, table)
        self.index = table.index[self.candidates]
        if not len(table):
            raise InputError("The data have no rows.")
        if not len(self.index) and not is_part:
            raise InputError("subset selects no rows.")
        self.keep = np.ones(len(self.index), dtype=bool)
        self.notes: list[str] = []
        self._imputable = np.ones(len(self.index), dtype=bool)
        self.missing_counts: dict[str, int] = {}
        self._infinite: list[tuple[str, np.ndarray, np.ndarray]] = []
        self._options: dict[str, np.ndarray] = {}
        for option, given in (("weights", weights), ("freq_weights", freq_weights)):
            if given is not None:
                self._read_weights(option, given)
        if offset is not None:
            self._options["offset"] = offset_values(offset, table)[self.candidates]
        if exposure is not None:
            self._options["exposure"] = log_exposure(exposure, table, self.candidates)
        self._eligible = self.keep.copy()
        if not self.keep.any() and not is_part:
            raise InputError("Every row has weight 0, so no rows are left to fit.")
        for option, values in self._options.items():
            self.screen_numbers(option, values)

    def _read_weights(self, option: str, given: Any) -> None:
        values = require_numbers(per_row(given, self.table, option), option)[self.candidates]
        if (negative := values < 0).any():
            raise InputError(
                f"{option} is {values[negative][0]:g} in row "
                f"{label_at(self.index, negative.argmax())}. Weights must be positive, or 0 to "
                "leave a row out."
            )
        is_checked = option == "freq_weights" and not self.is_part
        if is_checked and not are_counts(values[np.isfinite(values)]):
            self.remark(FRACTIONAL_COUNTS.format(np.nansum(values)))
        self.keep &= values != 0
        self._options[option] = values

    def weigh_by_trials(self, trials: np.ndarray) -> None:
        """Take a number of trials for each candidate row as its weight."""
        if "weights" in self._options:
            raise InputError(
                "Successes and failures bring their own weights, which are the numbers of trials. "
                "Leave out `weights`, or use freq_weights for groups that repeat."
            )
        self._options["weights"] = trials
        self.leave_out(trials == 0)

    def leave_out(self, rows: np.ndarray) -> None:
        """Leave out the marked candidates, for a reason other than a missing value."""
        self._eligible &= ~(rows & self.keep)
        self.keep &= ~rows

    def remark(self, text: str) -> None:
        """Warn of something in the data, and keep it for the summary."""
        self.notes.append(text)
        warn(text, DataWarning)

    def check_for_totals(self, names: Sequence[str]) -> None:
        """Warn if a kept row holds the sums of the others in these columns."""
        position = find_totals(self.table, names)
        if position is not None and position in np.arange(len(self.table))[self.used()]:
            self.remark(
                f"Row {label_at(self.table.index, position)} holds the sums of the other rows, so "
                "it looks like a row of totals. It is fitted as an observation: drop it."
            )

    def drop(self, name: str, missing: np.ndarray, is_predictor: bool = False) -> None:
        """Drop the rows where `name` is missing, unless `missing=` says to impute or to raise."""
        missing = missing & self._eligible
        if not (count := int(missing.sum())):
            return
        if count == self._eligible.sum() and not self.is_part:
            raise InputError(
                f"{name!r} is missing in every row, so no rows are left. Leave it out of the model."
            )
        if is_predictor and self.imputes:
            return
        if not is_predictor:
            self._imputable &= ~missing
        if not self._may_drop:
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise InputError(
                f"{name!r} is missing (NaN) in row {label_at(self.index, missing.argmax())}"
                f"{others}. Supply the values, or pass missing='drop' to leave such rows out."
                + " missing='impute' keeps them."
                * is_predictor
            )
        self.missing_counts[name] = count
        self.keep &= ~missing
        if not self.keep.any() and not self.is_part:
            raise InputError(
                "Every row has a missing value, so no rows are left. Impute or leave out the "
                "columns with the most missing values: "
                f"{_costliest(self.missing_counts)}.{self._remedy}"
            )

    @property
    def _remedy(self) -> str:
        is_helpful = 2 * np.sum(self._eligible & ~self.keep & self._imputable) > self.n_missing
        return " missing='impute' keeps rows that lack a predictor." * bool(is_helpful)

    def screen_numbers(self, name: str, values: np.ndarray, is_predictor: bool = False) -> None:
        """Drop the candidate rows where `values` is NaN, and note where it is infinite."""
        if np.isfinite(values).all():
            return
        for column in values.reshape(len(values), -1).T:
            self.drop(name, np.isnan(column), is_predictor)
            if len(rows := np.flatnonzero(np.isinf(column))):
                self._infinite.append((name, rows, column[rows]))

    def screen(self, name: str, values: Values, is_predictor: bool) -> None:
        """Screen a cleaned column of any kind, given for the candidate rows."""
        if kind_of(values) == "numbers":
            self.screen_numbers(name, floats(values), is_predictor)
        else:
            self.drop(name, is_missing(values), is_predictor)

    def screen_plain(self, names: Sequence[str]) -> None:
        """Screen plain numeric predictors of the table."""
        for name, values in self.table.not_finite(names):
            self.screen_numbers(name, values[self.candidates], is_predictor=True)

    def refuse_infinite(self) -> None:
        """Raise if an infinite value seen so far lies in a row that is still kept."""
        for name, rows, values in self._infinite:
            kept = self.keep[rows]
            refuse_infinite(values[kept], [name], self.index[rows[kept]])

    @property
    def n_missing(self) -> int:
        """The number of rows dropped for missing values."""
        return int(self._eligible.sum() - self.keep.sum())

    def used(self) -> np.ndarray | slice:
        """Return the positions in the table of the kept rows."""
        if self.keep.all():
            return self.candidates
        return np.arange(len(self.table))[self.candidates][self.keep]

    def option(self, name: str) -> np.ndarray | None:
        """Return a copy of the weights, frequencies or offset of the kept rows."""
        return self._options[name][self.keep] if name in self._options else None

    def offset(self) -> np.ndarray | None:
        """Return the offset of the kept rows, with the log of any exposure."""
        parts = [part for part in map(self.option, ("offset", "exposure")) if part is not None]
        return np.sum(parts, axis=0) if parts else None

    def description(self) -> dict[str, Any]:
        """Return the fields of a design that describe its rows, and warn if most were dropped."""
        self.notes += lost_rows(self.n_missing, self.keep.sum(), self.missing_counts, self._remedy)
        used = self.used()
        positions = None if isinstance(used, slice) else used
        return {
            **{name: self.option(name) for name in ("weights", "freq_weights")},
            "n_missing": self.n_missing,
            "input_rows": InputRows(len(self.table), positions, self.table.labelled),
            "notes": tuple(self.notes),
            "option_names": self._option_names,
        }

    def labels(self) -> pd.Index:
        """Return a copy of the labels of the kept rows."""
        return self.table.index[self.used()].copy(deep=True)
