"""Tables that hold a query rather than its result: polars, Dask, DuckDB and Arrow data sets."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.foreign import to_pandas
from berhureg.errors import InputError, listing

_LONG_INTEGERS = re.compile(r"U?HUGEINT|DECIMAL\((1[6-9]|[23]\d), ?0\)")


@contextmanager
def _reading(subject: str) -> Iterator[None]:
    """Turn whatever another library raises for a query into our error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {subject} from the data's query ({type(error).__name__}: "
            f"{str(error).strip().rstrip('.')}). Correct the query, or collect the data while "
            "their source is open."
        ) from error


class Source(NamedTuple):
    """A lazy table's column `names`, and the means to `read` some of them."""

    names: list[str]
    read: Callable[[list[str]], pd.DataFrame]

    def collect(self, wanted: Collection[str]) -> tuple[pd.DataFrame, Unread]:
        """Fetch the `wanted` columns. The others are represented by empty placeholder columns."""
        wanted = set(wanted)
        fetched = [name for name in self.names if name in wanted] or self.names[:1]
        with _reading(f"the columns {listing(fetched, 4)}"):
            frame = self.read(fetched)
        unread = [name for name in self.names if name not in fetched]
        empty = pd.arrays.SparseArray(np.full(len(frame), np.nan))
        read = {str(label): column.array for label, column in frame.items()}
        columns = {n: read.get(n, empty) for n in self.names if n in read or n in unread}
        whole = pd.DataFrame(columns, frame.index, copy=False)
        return whole, Unread(self, frozenset(unread), fetched, _order_mark(frame) if unread else 0)


class Unread(NamedTuple):
    """The columns `names` that were not fetched, and a hash of the fetched rows in their order."""

    source: Source
    names: frozenset[str]
    fetched: list[str]
    mark: int

    def fetch(self, name: str) -> pd.Series:
        """Run the query again for one more column, such as the labels of clusters."""
        with _reading(f"the column {name!r}"):
            frame = self.source.read([*self.fetched, name])
        position = [str(label) for label in frame.columns].index(name)
        if _order_mark(frame.drop(columns=frame.columns[position])) != self.mark:
            raise InputError(
                f"Column {name!r} cannot be matched to the rows, as the data's query gave other "
                "rows or another order this time. Collect the data first."
            )
        return frame.iloc[:, position]


def _order_mark(frame: pd.DataFrame) -> int:
    return hash(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())


@_reading("the names of the columns")
def lazy_source(data: Any) -> Source | None:
    """Return the way to read a lazy table, or None if `data` is not one. No library is imported."""
    kind = type(data)
    if kind.__name__ == "LazyFrame" and hasattr(data, "collect_schema"):
        return Source(data.collect_schema().names(), lambda names: _from_polars(data, names))
    if kind.__name__ == "DuckDBPyRelation":
        return Source(list(data.columns), lambda names: _from_duckdb(data, names))
    if kind.__module__.startswith("pyarrow") and hasattr(kind, "scanner"):
        return Source(data.schema.names, lambda names: to_pandas(data.to_table(columns=names)))
    if is_dask_frame(data):
        labels = {str(label): label for label in data.columns}
        return Source(list(labels), lambda names: data[[labels[n] for n in names]].compute())
    return None


def is_dask_frame(data: Any) -> bool:
    """Tell whether `data` is a Dask data frame, without importing Dask."""
    return type(data).__module__.startswith("dask") and type(data).__name__ == "DataFrame"


def _from_polars(data: Any, names: list[str]) -> pd.DataFrame:
    import polars

    # By position, as polars reads a name such as "^x$" as a pattern.
    places = {name: at for at, name in enumerate(data.collect_schema().names())}
    return to_pandas(data.select(polars.nth([places[name] for name in names])).collect())


def _from_duckdb(data: Any, names: list[str]) -> pd.DataFrame:
    """Fetch the integers that pandas has no type for as text, or they would become floats."""
    types = dict(zip(data.columns, map(str, data.types), strict=True))
    long = [name for name in names if _LONG_INTEGERS.fullmatch(types[name])]
    quoted = {name: '"' + name.replace('"', '""') + '"' for name in names}
    parts = (
        f"{text}::VARCHAR AS {text}" if name in long else text for name, text in quoted.items()
    )
    frame = data.project(", ".join(parts)).df()
    for name in long:
        frame[name] = [Decimal(text) if isinstance(text, str) else None for text in frame[name]]
    return frame
