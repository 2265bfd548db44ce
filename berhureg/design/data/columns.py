"""Reduce the many dtypes of real data to a few, and refuse columns that would be misread."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from berhureg.design.data import limits
from berhureg.design.data.foreign import from_list, to_pandas
from berhureg.errors import InputError, listing

# A DataFrame stands for a variable of several numeric columns.
Values: TypeAlias = "pd.Series | pd.DataFrame"
Kind = Literal["numbers", "booleans", "text", "categories", "dates or durations"]

_NUMBER_LIKE = re.compile(
    r"[<>]?=?\s*\(?[-+−]?[$€£¥]?\s*[-+]?(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£¥]?\)?"
)
_RANGE_LIKE = re.compile(
    r"([<>]=?|[≤≥])\s*\S*\d.*|[(\[]\s*-?[\d.]+,\s+-?[\d.]+\s*[)\]]|\d+\s*(\+|(-|–|to)\s*\d+)"
)
_FEW_LEVELS = 12
"""In a column that also has ranges, integers this close together are bins, not measurements."""
_DATE_LIKE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{4}))([T ]\d\d?:\d\d.*)?"
)
_MISSING_MARKS = frozenset(
    {"", "?", "-", "--", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing"}
)
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_NEARLY_ALL = 0.8
"""Text counts as numbers or dates if this share looks so. Less would reject real factors."""
_LONG_COLUMN = 10_000
"""In a shorter column, looking for repeated objects saves nothing."""
_TIME_TYPES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def unmask(values: Any) -> Any:
    """Turn the masked entries of a masked array into missing values."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    is_long = values.dtype.kind in "iu" and np.abs(values.data * 1.0).max(initial=0) >= 2**53
    numeric = values.dtype.kind in "fiu" and not is_long
    filled = np.array(values.data, dtype=float if numeric else object)
    filled[np.ma.getmaskarray(values)] = np.nan
    return filled


def dense(values: Any) -> Any:
    """Turn a SciPy sparse matrix into an array, if it is within the size limit."""
    if not hasattr(values, "toarray"):
        return values
    limits.check_size(values.shape[0], values.shape[-1] if values.ndim > 1 else 1)
    return values.toarray()


def as_series(values: Any, name: str) -> pd.Series:
    """Wrap one value per row, held in any one-dimensional container or a single column."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values.to_flat_index() if isinstance(values, pd.Index) else values)
    if hasattr(values, "to_pandas"):
        return as_series(to_pandas(values), name)
    if isinstance(values, list | tuple | range):
        if not (len(values) and isinstance(values[0], list | np.ndarray)):
            return from_list(values)
        values = np.array(values, dtype=object)
    array = np.asarray(unmask(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.names:
        found = f"has shape {array.shape}" if array.ndim else f"is a {type(values).__name__}"
        raise InputError(f"{name!r} must hold one value per row, but it {found}.")
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False)


def clean(column: pd.Series, name: str) -> pd.Series:
    """Convert to float64, integers, booleans, objects, a categorical, or leave as times."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # a dictionary
        column = to_pandas(column.array.__arrow_array__()).set_axis(column.index)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return column
    if dtype.kind == "c":
        raise _complex_error(name)
    if dtype.kind in "iub":
        if isinstance(dtype, np.dtype):
            return column
        full, nullable = {"i": ("int64", "Int64"), "u": ("uint64", "UInt64")}.get(
            dtype.kind, ("bool", "boolean")
        )
        return column.astype(nullable if column.hasnans else full)
    if dtype.kind == "f":
        return pd.Series(floats(column), index=column.index, copy=False)
    return _clean_objects(column, name)


def _clean_objects(column: pd.Series, name: str) -> pd.Series:
    cells = np.array(column.astype(object), dtype=object)
    which, distinct = _distinct_objects(cells)
    missing = pd.isna(distinct)
    present = distinct[~missing]
    cells[missing[which]] = np.nan
    objects = pd.Series(cells, index=column.index, dtype=object)
    inferred = pd.api.types.infer_dtype(present)
    if inferred == "string":
        return objects
    if inferred == "boolean":
        return objects.astype("boolean" if missing.any() else bool)
    if inferred == "decimal" and _are_long_integers(present):
        cells[~missing[which]] = [int(cell) for cell in cells[~missing[which]]]
        return _clean_objects(pd.Series(cells, index=column.index, dtype=object), name)
    if inferred == "integer" and max(map(abs, present)) < 2**63:
        return objects.astype("Int64" if missing.any() else "int64")
    if inferred == "integer" and min(present) >= 0 and max(present) < 2**64:
        unsigned = np.where(missing[which], 0, cells).astype(np.uint64)
        return clean(pd.Series(unsigned, column.index, "UInt64").mask(missing[which]), name)
    if inferred == "integer" and _are_long_integers(present):
        return objects
    types = set(map(type, present))
    if all(issubclass(found, numbers.Real | decimal.Decimal | np.bool_) for found in types):
        try:
            return objects.astype(float)
        except OverflowError:
            raise InputError(f"Column {name!r} holds a number beyond 1e308. Rescale it.") from None
    if any(issubclass(found, complex) for found in types):
        raise _complex_error(name)
    for found in types:
        if issubclass(found, list | set | Mapping | np.ndarray) or found.__hash__ is None:
            raise InputError(
                f"Column {name!r} holds a {found.__name__} in a cell. Give each number or label "
                "a column of its own."
            )
    return objects


def _are_long_integers(values: np.ndarray) -> bool:
    """Tell whether these are integers, some of which would become equal as floats."""
    distinct = set(values)
    if not all(abs(value) < 1e300 and value == int(value) for value in distinct):
        return False
    return len(set(map(float, distinct))) < len(distinct)


def _complex_error(name: str) -> InputError:
    return InputError(
        f"Column {name!r} holds complex numbers. Use their real part or their absolute value."
    )


def clean_matrix(values: Any, name: str) -> pd.DataFrame:
    """Convert a variable of several columns to floats."""
    values = dense(values)
    frame = values if isinstance(values, pd.DataFrame) else pd.DataFrame(np.asarray(unmask(values)))
    matrix = np.empty(frame.shape)
    for position, (_, column) in enumerate(frame.items()):
        label = f"{name}[{position}]"
        matrix[:, position] = require_numbers(clean(column, label), label)
    return pd.DataFrame(matrix, copy=False)


def kind_of(column: Values) -> Kind:
    """Say what a cleaned column holds."""
    if isinstance(column, pd.DataFrame) or column.dtype.kind in "fiu":
        return "numbers"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    if column.dtype.kind == "b":
        return "booleans"
    if len(column) and isinstance(column.iloc[0], str):  # which saves reading the rest
        return "text"
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column) in _TIME_TYPES:
        return "dates or durations"
    return "text"


def floats(column: Values) -> np.ndarray:
    """Return numbers or booleans as float64, with NaN where missing; may be a view."""
    if isinstance(column, pd.DataFrame) or isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def is_missing(column: Values) -> np.ndarray:
    """Return, for each row, whether a value is missing."""
    if isinstance(column, pd.Series) and column.dtype == object:
        which, distinct = _distinct_objects(column.to_numpy())
        return pd.isna(distinct)[which]
    missing = column.isna().to_numpy()
    return missing.any(axis=1) if missing.ndim == 2 else missing


def require_numbers(column: Values, name: str, remedy: str = "") -> np.ndarray:
    """Return a cleaned column as floats, or say why it is not numeric and what to do."""
    kind = kind_of(column)
    if kind in ("numbers", "booleans"):
        return floats(column)
    if is_missing(column).all():
        return np.full(len(column), np.nan)
    if kind == "text" and (hint := joined_columns_hint(name)) and _splits_alike(column, name):
        raise InputError(f"{name!r} must be numeric, but it holds text.{hint}")
    if kind != "categories":
        refuse_disguised(column, name, may_be_factor=False)
    examples = listing(map(repr, column.dropna().unique()[:3].tolist()))
    raise InputError(
        f"{name!r} must be numeric, but it holds {kind} such as {examples}. "
        + (remedy or "Convert it to numbers.")
    )


def _splits_alike(column: pd.Series, name: str) -> bool:
    first = str(column.dropna().iloc[0])
    return any(0 < name.count(mark) == first.count(mark) for mark in _SEPARATORS)


def refuse_disguised(column: pd.Series, name: str, may_be_factor: bool = True) -> None:
    """Refuse dates, and text that is mostly numbers or dates: each value would get a dummy."""
    if_factor = (
        f" If it is a factor, write C({quoted(name)}) or give it a categorical dtype."
        if may_be_factor
        else ""
    )
    if kind_of(column) == "dates or durations":
        raise InputError(
            f"Column {name!r} holds dates or durations. Make it numeric first: "
            "(dates - dates.min()).dt.days or dates.dt.year for dates, "
            f"durations.dt.total_seconds() for durations.{if_factor}"
        )
    codes, found = factorize(column)
    distinct = np.fromiter(found, dtype=object, count=len(found))
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    texts = [str(value).strip() for value in distinct]
    informative = np.array([text.casefold() not in _MISSING_MARKS for text in texts], dtype=bool)

    def nearly_all(pattern: re.Pattern[str]) -> bool:
        matches = np.array([len(t) < 64 and bool(pattern.fullmatch(t)) for t in texts], dtype=bool)
        by_row = counts[matches].sum() >= _NEARLY_ALL * counts[informative].sum()
        by_value = matches.sum() >= max(10, _NEARLY_ALL * informative.sum())
        return bool(matches.any() and (by_row or by_value))

    if nearly_all(_DATE_LIKE):
        raise InputError(
            f"Column {name!r} holds dates as text, such as {distinct[informative][0]!r}. Parse it "
            "with pandas.to_datetime and make it numeric, for instance with "
            f"(dates - dates.min()).dt.days.{if_factor}"
        )
    if nearly_all(_NUMBER_LIKE) and not _are_ranges(texts):
        unreadable = pd.isna(pd.to_numeric(np.array(texts, dtype=object), errors="coerce"))
        examples = listing(map(repr, (distinct[unreadable] if unreadable.any() else distinct)[:4]))
        if name in texts:
            raise InputError(
                f"Column {name!r} holds its own name among its numbers, so the header is repeated "
                "in the data. Drop those rows, and convert it with pandas.to_numeric."
            )
        raise InputError(
            f"Column {name!r} looks numeric but is text, with values such as {examples}. Convert "
            "it with pandas.to_numeric (errors='coerce' makes the unreadable values missing), or "
            f"read the file with na_values=, decimal= or thousands=.{if_factor}"
        )


def _are_ranges(texts: list[str]) -> bool:
    """Tell bins such as "< 50" or "0", "1", ">= 2" from measurements with a detection limit."""
    plain = [t for t in texts if _NUMBER_LIKE.fullmatch(t) and not _RANGE_LIKE.fullmatch(t)]
    if not any(map(_RANGE_LIKE.fullmatch, texts)) or not all(map(str.isdecimal, plain)):
        return False
    return not plain or max(map(int, plain)) - min(map(int, plain)) < _FEW_LEVELS


def factorize(values: Any) -> tuple[np.ndarray, list[Any]]:
    """Number the distinct values, with -1 for missing ones, and list them."""
    if values.dtype != object:
        codes, found = pd.factorize(values)
        return codes, found.tolist()
    # pandas hashes pure text as C strings, which in some versions end at a NUL or fail on a
    # lone surrogate. One cell of another type makes it compare Python objects.
    which, cells = _distinct_objects(np.asarray(values))
    try:
        codes, found = pd.factorize(np.append(cells, np.array([object()])))
    except TypeError as error:
        raise InputError(f"Each label must be a number or a text ({error}).") from None
    return codes[:-1][which], found[:-1].tolist()


def _distinct_objects(cells: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
    """Return an index and objects that it turns into `cells`, in the order of first appearance.

    A long column of labels mostly points to a few objects. An array's bytes are their addresses,
    which are ten times quicker to hash than the objects are.
    """
    if len(cells) < _LONG_COLUMN:
        return slice(None), cells
    addresses = np.frombuffer(cells.tobytes(), dtype=np.intp)
    if len(pd.unique(addresses[:_LONG_COLUMN])) > _LONG_COLUMN / 2:
        return slice(None), cells
    which, found = pd.factorize(addresses)
    distinct = np.empty(len(found), dtype=np.intp)
    distinct[which] = np.arange(len(cells))
    return which, cells[distinct]


def joined_columns_hint(name: str) -> str:
    """Return a sentence if a column's name looks like several that were not split."""
    for separator, called in _SEPARATORS.items():
        if separator in name:
            return (
                f" The column {name[:60]!r} looks like several joined by {called}: read the file "
                f"with sep={separator!r}."
            )
    return ""


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"
