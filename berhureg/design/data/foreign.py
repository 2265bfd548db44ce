"""Bring polars' and Arrow's tables and columns, and Python's lists, into pandas without loss."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

UNDECLARED = "dictionary"
"""The name that marks categories whose order the user did not choose."""
_EXACT_INTEGERS = 2**53
"""From here on, a float cannot tell neighbouring integers apart."""


def from_list(values: Iterable[Any]) -> pd.Series:
    """Return a column. Long integers stay exact, though pandas makes them floats if one is None."""
    values = list(values)
    column = pd.Series(values)
    if _may_be_rounded(column):
        present = (value for value, known in zip(values, column.notna(), strict=True) if known)
        if all(isinstance(value, numbers.Integral) for value in present):
            return pd.Series(values, dtype=object)
    return column


def to_pandas(data: Any) -> Any:
    """Convert a table or a column that has a method ``to_pandas``."""
    is_polars = type(data).__module__.startswith("polars")
    try:
        converted = data.to_pandas()
    except (ImportError, ValueError):
        # polars converts through pyarrow, which is optional and has no 128-bit integers.
        if not is_polars:
            raise
        if len(data.shape) == 1:
            return from_list(data.to_list()).rename(data.name)
        return pd.DataFrame({column.name: to_pandas(column) for column in data})
    if not is_polars and not type(data).__module__.startswith("pyarrow"):
        return converted
    if isinstance(converted, pd.Series):
        return _mended(converted, data)
    # A table that was made from pandas has the categories that the user declared there.
    is_declared = not is_polars and data.schema.pandas_metadata is not None
    sources = data.get_columns() if is_polars else data.columns
    if not is_polars and len(sources) > converted.shape[1]:
        named = zip(data.schema.names, sources, strict=True)
        sources = [source for name, source in named if name in converted.columns.astype(str)]
    for at, (dtype, source) in enumerate(zip(converted.dtypes.tolist(), sources, strict=False)):
        has_nulls = source.null_count() if is_polars else source.null_count
        if not is_declared if isinstance(dtype, pd.CategoricalDtype) else has_nulls:
            converted.isetitem(at, _mended(converted.iloc[:, at], source))
    return converted


def _mended(column: pd.Series, source: Any) -> pd.Series:
    if _may_be_rounded(column):
        exact = from_list(source.to_pylist() if hasattr(source, "to_pylist") else source.to_list())
        return exact.set_axis(column.index).rename(column.name)
    is_enum = str(getattr(source, "dtype", "")).startswith("Enum")
    if isinstance(column.dtype, pd.CategoricalDtype) and not (column.cat.ordered or is_enum):
        # A dictionary lists its values in order of appearance. That order must not decide which
        # class is the event in a logistic regression.
        return column.cat.rename_categories(column.cat.categories.rename(UNDECLARED))
    return column


def _may_be_rounded(column: pd.Series) -> bool:
    return bool(column.dtype == np.float64 and (column.abs() >= _EXACT_INTEGERS).any())
