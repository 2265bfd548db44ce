"""One read-only view of the containers that users pass as data."""

from __future__ import annotations

import os
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from berhureg.design.data.columns import (
    Values,
    as_series,
    clean,
    clean_matrix,
    factorize,
    floats,
    joined_columns_hint,
    kind_of,
)
from berhureg.design.data.foreign import from_list, to_pandas
from berhureg.design.data.lazy import Unread, lazy_source
from berhureg.design.data.spelling import twin_hint
from berhureg.errors import InputError, suggest

# pandas is slow per call, and one call for everything could copy the whole frame. So a short table
# is read in blocks of columns. A tall one is read through views of its columns, in strips of rows
# that stay in the cache even if the data are stored row by row.
_BLOCK_CELLS = 250_000
_TALL = 20_000
_STRIP_ROWS = 8_192
_ROWS_SEARCHED = 30
"""A header that lies below a title is looked for in this many rows."""
_NUMBER = re.compile(r"-?[\d.]+")
_READERS = {
    **dict.fromkeys([".xlsx", ".xls", ".ods"], "read_excel"),
    **dict.fromkeys([".feather", ".arrow"], "read_feather"),
    **dict.fromkeys([".sas7bdat", ".xpt"], "read_sas"),
    ".parquet": "read_parquet",
    ".dta": "read_stata",
    ".sav": "read_spss",
    ".json": "read_json",
    ".tsv": "read_table",
}


class Table:
    """Columns by name, with row labels.

    Attributes
    ----------
    names : list of str
        The data's own columns, in order.
    index : pandas.Index
        Row labels.
    labelled : bool
        Whether the labels are the user's, so that a Series can be aligned with them.
    """

    def __init__(self, frame: pd.DataFrame, labelled: bool, unread: Unread | None = None) -> None:
        self._unread = unread
        self._frame = frame
        self.index = frame.index
        self.labelled = labelled
        self.names = [str(label) for label in frame.columns.tolist()]
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self._kinds = {
            name: dtype.kind
            for name, dtype in zip(self.names, frame.dtypes.tolist(), strict=True)
            if isinstance(dtype, np.dtype) and name not in self._repeated
        }
        self._cleaned: dict[str, Values] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._positions or name in self._cleaned

    def attach(self, name: str, values: Any) -> None:
        """Add a column or matrix, given in row order, without touching the user's container."""
        if np.ndim(values) == 2:
            self._cleaned[name] = clean_matrix(values, name).set_axis(self.index)
        else:
            self._cleaned[name] = clean(as_series(values, name), name).set_axis(self.index)

    def empty_columns(self) -> list[str]:
        """Return the columns of the data that have no value at all."""
        starts_missing = self._frame.iloc[:1].isna().to_numpy().all(axis=0)
        known = {*self._cleaned, *self._repeated, *(self._unread.names if self._unread else ())}
        return [
            self.names[position]
            for position in np.flatnonzero(starts_missing)
            if self.names[position] not in known and self._frame.iloc[:, position].isna().all()
        ]

    def first_row(self) -> dict[str, Any]:
        """Return the first value of each column."""
        return dict(zip(self.names, self._frame.iloc[:1].to_numpy(dtype=object)[0], strict=True))

    def is_own(self, name: str) -> bool:
        """Whether a column came with the data, and not from the caller's variables."""
        return name in self._positions

    def without(self, names: Collection[str]) -> Table:
        """Return the other columns, safe from later edits to the user's frame."""
        others = [position for position, name in enumerate(self.names) if name not in names]
        return Table(self._frame.iloc[:, others], self.labelled, self._unread)

    def renamed(self, names: Sequence[str]) -> Table:
        """Return the same columns under other names."""
        return Table(self._frame.set_axis(names, axis=1), self.labelled)

    def is_plain(self, name: str, or_boolean: bool = False) -> bool:
        """Whether the column already holds NumPy integers or floats."""
        return self._kinds.get(name, "O") in ("fiub" if or_boolean else "fiu")

    def require(self, name: str, purpose: str) -> None:
        """Raise unless the column exists; `purpose` completes "which ..."."""
        if name not in self:
            raise InputError(
                f"The data have no column {name!r}, which {purpose}."
                f"{self.hint(name) or ' Add that column.'}"
            )

    def hint(self, name: str) -> str:
        """Return a sentence on what the user may have meant by an unknown column."""
        if name in self.index.names:
            return " It is in the index: pass data.reset_index()."
        return self.misread_hint(name) or suggest(name, self.names)

    def misread_hint(self, name: str) -> str:
        """Return a sentence if the file seems to have been read with the wrong options."""
        if hint := twin_hint(name, self.names):
            return hint
        for column in self.names[:_ROWS_SEARCHED]:
            if name in _fields(column) and column != name:
                hint = joined_columns_hint(column)
                if hint and (len(self.names) == 1 or ";" in column or "\t" in column):
                    return hint
        if len(self.names) == 1 and name in self.names[0].split() and name != self.names[0].strip():
            return " The one column looks like several joined by spaces: read with sep=r'\\s+'."
        top = self._frame.iloc[:_ROWS_SEARCHED, :_ROWS_SEARCHED]
        for number, row in enumerate(top.itertuples(name=None), 1):
            # Under a title of one cell, pandas puts all columns but the last into the index.
            cells = [*row[0], *row[1:]] if isinstance(row[0], tuple) else row
            if any(isinstance(cell, str) and name in _fields(cell) for cell in cells):
                return (
                    f" That name is in row {number} of the data, so the header lies below a title "
                    "or was not read as one: set header= or skiprows= when you read the file."
                )
        if self.names and all(map(_NUMBER.fullmatch, self.names)):
            return " Its names are numbers, as when a file has no header: read it with names=."
        return joined_columns_hint(self.names[0]) if len(self.names) == 1 else ""

    def fingerprint(self, name: str) -> int:
        """Return a hash of a column's values and their order."""
        column = self.column(name)
        if kind_of(column) in ("numbers", "booleans"):
            return zlib.crc32(floats(column).tobytes())
        codes, found = factorize(column)
        return zlib.crc32(
            ascii(list(map(str, found))).encode(), zlib.crc32(codes.astype("int64").tobytes())
        )

    def column(self, name: str) -> Values:
        """Return a column in one of the few dtypes of `columns.clean`."""
        if name in self._repeated:
            raise InputError(
                f"The data have {self.names.count(name)} columns named {name!r}. "
                "Rename or drop all but one."
            )
        if name not in self._cleaned and self._unread and name in self._unread.names:
            self._cleaned[name] = clean(self._unread.fetch(name), name).set_axis(self.index)
        if name not in self._cleaned:
            self._cleaned[name] = clean(self._frame.iloc[:, self._positions[name]], name)
        return self._cleaned[name]

    def _blocks(self, names: Sequence[str]) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few plain columns of a short table at a time, with their place in `names`."""
        step = _BLOCK_CELLS // max(1, len(self))
        for start in range(0, len(names), step):
            part = slice(start, start + step)
            positions = [self._positions[name] for name in names[part]]
            first = positions[0]
            count = len(positions)
            adjacent = positions == list(range(first, first + count))
            chosen = self._frame.iloc[:, slice(first, first + count) if adjacent else positions]
            yield part, chosen.to_numpy(dtype=float)

    def _views(self, names: Iterable[str]) -> list[np.ndarray]:
        columns = [column for _, column in self._frame.items()]  # far quicker than `iloc`
        return [columns[self._positions[name]].to_numpy() for name in names]

    def _strips(self, views: list[np.ndarray], n_rows: int) -> Iterator[slice]:
        """Cut the rows into strips, unless each column is stored in one piece."""
        whole = all(view.flags.contiguous for view in views)
        step = max(n_rows, 1) if whole else _STRIP_ROWS
        return (slice(start, start + step) for start in range(0, n_rows, step))

    def not_finite(self, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and values of each plain column that holds NaN or infinity."""
        if len(self) <= _TALL:
            for part, block in self._blocks(names):
                for position in np.flatnonzero(~np.isfinite(block).all(axis=0)):
                    yield names[part.start + position], block[:, position]
            return
        views = dict(zip(names, self._views(names), strict=True))
        finite = dict.fromkeys(names, True)
        for strip in self._strips(list(views.values()), len(self)):
            for name, view in views.items():
                finite[name] = finite[name] and np.isfinite(view[strip]).all()
        yield from ((name, views[name]) for name in names if not finite[name])

    def copy_plain(
        self, targets: Mapping[str, int], rows: np.ndarray | slice, out: np.ndarray
    ) -> None:
        """Write each plain column into its column of `out`; `rows` are positions, or all."""
        positions = list(targets.values())
        if len(self) <= _TALL:
            for part, block in self._blocks(list(targets)):
                out[:, positions[part]] = block[rows]
            return
        views = self._views(targets)
        for strip in self._strips(views, len(out)):
            source = strip if isinstance(rows, slice) else rows[strip]
            for position, view in zip(positions, views, strict=True):
                out[strip, position] = view[source]


def _fields(text: str) -> list[str]:
    return [field.strip("\"' \ufeff") for field in re.split(r"[;\t|,]", text)]


def is_table(data: Any) -> bool:
    """Whether `data` is a container whose columns have names."""
    if sparse.issparse(data):  # a DOK matrix is a dict too
        return False
    return (
        isinstance(data, pd.DataFrame | Mapping)
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or (isinstance(data, list) and bool(data) and all(isinstance(r, Mapping) for r in data))
        or lazy_source(data) is not None
        or (hasattr(data, "to_pandas") and len(getattr(data, "shape", ())) == 2)
    )


def as_table(data: Any, wanted: Callable[[list[str]], Collection[str]] = list) -> Table:
    """Wrap a DataFrame, a polars or Arrow table, a dict of columns, or records.

    Of a lazy table, only the columns that `wanted` picks from its names are fetched at once.
    """
    if isinstance(data, str | os.PathLike):
        suffix = os.path.splitext(data)[1].lower()
        raise InputError(
            f"The data must be a table, and {os.fspath(data)[:80]!r} looks like a file's path. "
            f"Read it first, with pandas.{_READERS.get(suffix, 'read_csv')}."
        )
    if not is_table(data):
        remedy = (
            "Call its collect() or compute() method first."
            if hasattr(data, "collect") or hasattr(data, "compute")
            else "Pass a DataFrame or a dict of columns."
        )
        raise InputError(
            f"The data must have named columns, and a {type(data).__name__} has none. {remedy}"
        )
    if source := lazy_source(data):
        frame, unread = source.collect(wanted(source.names))
        return Table(frame, not frame.index.equals(pd.RangeIndex(len(frame))), unread)
    if isinstance(data, pd.DataFrame):
        return Table(data, labelled=True)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray):
        return _from_mapping({name: data[name] for name in data.dtype.names or ()})
    if isinstance(data, list):
        keys = dict.fromkeys(key for record in data for key in record)
        columns = {key: from_list(record.get(key, np.nan) for record in data) for key in keys}
        return Table(pd.DataFrame(columns, pd.RangeIndex(len(data))), labelled=False)
    frame = to_pandas(data)
    return Table(frame, labelled=not frame.index.equals(pd.RangeIndex(len(frame))))


def one_row(values: pd.Series) -> Table:
    """Read a Series, such as ``data.iloc[0]``, as a table of one row."""
    label = 0 if values.name is None else values.name
    frame = pd.DataFrame([values.tolist()], columns=values.index, index=pd.Index([label]))
    return Table(frame, labelled=False)


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    columns = {}
    matrices = {}
    scalars = {}
    for key, values in data.items():
        if not pd.api.types.is_list_like(values) and not hasattr(values, "to_numpy"):
            scalars[key] = values.item() if isinstance(values, np.ndarray) else values
        elif getattr(values, "ndim", 1) == 2:
            matrices[key] = values
        else:
            columns[key] = as_series(values, str(key))
    lengths = {key: values.shape[0] for key, values in (columns | matrices).items()}
    first, n_rows = next(iter(lengths.items()), (None, 1))
    for key, length in lengths.items():
        if length != n_rows:
            raise InputError(
                f"Column {key!r} has {length:,} values and column {first!r} has {n_rows:,}. "
                "All columns must have the same length."
            )
    indexes = {k: v.index for k, v in data.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first, index = next(iter(indexes.items()), (None, pd.RangeIndex(n_rows)))
    for key, other in indexes.items():
        if not other.equals(index):
            raise InputError(
                f"Columns {first!r} and {key!r} have different indexes. Align them first, for "
                "instance with pandas.DataFrame(data)."
            )
    # A matrix holds its place in the column order with an empty column.
    cells = {key: columns[key].array if key in columns else scalars.get(key) for key in data}
    table = Table(pd.DataFrame(cells, index=index, copy=False), labelled=bool(indexes))
    for key, values in matrices.items():
        table.attach(str(key), values)
    return table
