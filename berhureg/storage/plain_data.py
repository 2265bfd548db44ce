"""Labels, columns and the caller's variables as plain data, and back.

None, booleans, numbers, strings, lists and numeric arrays stand for themselves. Anything else is a
dict whose "type" says what it is. These types are part of the file format: add, never change.
"""

from __future__ import annotations

import datetime
import decimal
import importlib
import sys
import types
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from berhureg.errors import StorageError

# Where to look for NumPy's and SciPy's ufuncs, which may not know their own module.
_UFUNC_MODULES = ("numpy", "scipy.special")
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
}
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")


def to_plain(value: Any, subject: str) -> Any:
    """Return `value` as plain data, or raise an exception that names the `subject`."""

    def plain(item: Any) -> Any:
        return to_plain(item, subject)

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        return value.item()
    if kind is list:
        return [plain(item) for item in value]
    if kind is np.ndarray and value.dtype.kind in "fiub":
        return value
    described = _container(value, plain) or _scalar(value, plain) or _importable(value)
    if described is not None:
        return described
    if callable(value):
        raise StorageError(
            f"Cannot save {subject}: it is a function that another process could not import. "
            "Define it at the top level of a module other than the main script, or add the "
            "computed column to the data."
        )
    raise StorageError(
        f"Cannot save {subject}: a {kind.__name__} is not plain data. Use numbers, strings, dates, "
        "or lists, dicts and arrays of them."
    )


def _container(value: Any, plain: Callable[[Any], Any]) -> dict[str, Any] | None:
    kind = type(value)
    if kind in _COLLECTIONS.values():
        return {"type": kind.__name__, "items": plain(list(value))}
    if kind is dict:
        return {"type": "dict", "keys": plain(list(value)), "values": plain(list(value.values()))}
    if kind is range:
        return {"type": "range", "bounds": [value.start, value.stop, value.step]}
    if kind is np.ndarray and value.dtype.kind in "OUSmM":
        is_time = value.dtype.kind in "mM"
        items = value.view("int64").ravel() if is_time else plain(value.ravel().tolist())
        return {"type": "array", "dtype": value.dtype.str, "shape": [*value.shape], "items": items}
    if isinstance(value, pd.Series):
        values = _column(value.array, plain)
        return {"type": "series", "values": values, "index": plain(value.index)}
    if isinstance(value, pd.DataFrame):
        columns = [_column(column.array, plain) for _, column in value.items()]
        axes = {"index": plain(value.index), "labels": plain(value.columns)}
        return {"type": "frame", "columns": columns, **axes}
    if isinstance(value, pd.MultiIndex):
        used = value.remove_unused_levels()
        codes = [np.asarray(codes) for codes in used.codes]
        return {"type": "multi-index", "levels": plain(list(used.levels)), "codes": codes}
    if isinstance(value, pd.RangeIndex):
        bounds = [value.start, value.stop, value.step]
        return {"type": "range-index", "bounds": bounds, "name": plain(value.name)}
    if isinstance(value, pd.Index):
        is_time = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex)
        labels = {"name": plain(value.name), "freq": value.freqstr if is_time else None}
        return {"type": "index", "values": _column(value.array, plain), **labels}
    return None


def _scalar(value: Any, plain: Callable[[Any], Any]) -> dict[str, Any] | None:
    if value is pd.NA or value is pd.NaT:
        return {"type": "missing", "time": value is pd.NaT}
    if isinstance(value, bytes):
        return {"type": "bytes", "text": value.hex()}
    for name, (kind, _) in _AS_TEXT.items():
        if type(value) is kind:
            return {"type": name, "text": str(value)}
    times = datetime.datetime | datetime.timedelta | np.datetime64 | np.timedelta64
    if isinstance(value, times | pd.Period | pd.Interval):
        return {"type": "element", "values": _column(pd.Series([value]).array, plain)}
    if type(value).__module__ == "patsy.contrasts" and type(value).__name__ in _CONTRASTS:
        return {"type": "contrast", "name": type(value).__name__, "arguments": plain(vars(value))}
    return None


def _importable(value: Any) -> dict[str, Any] | None:
    if isinstance(value, types.ModuleType):
        found = value.__name__ != "__main__" and sys.modules.get(value.__name__) is value
        return {"type": "import", "module": value.__name__, "name": ""} if found else None
    if not callable(value):
        return None
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    for module in (getattr(value, "__module__", None), *_UFUNC_MODULES):
        owner: Any = sys.modules.get(module or "")
        if not name or getattr(owner, "__name__", "__main__") in ("__main__", "__mp_main__"):
            continue
        for attribute in name.split("."):
            owner = getattr(owner, attribute, None)
        if owner is value:
            return {"type": "import", "module": module, "name": name}
    return None


def _column(values: Any, plain: Callable[[Any], Any]) -> dict[str, Any]:
    """Describe a pandas array."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = {"codes": np.array(values.codes), "categories": plain(values.categories)}
        return {"type": "categorical", **parts, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "periods", "ordinals": np.array(values.asi8), "dtype": str(dtype)}
    if isinstance(dtype, pd.IntervalDtype):
        sides = {"left": plain(values.left), "right": plain(values.right)}
        return {"type": "intervals", **sides, "closed": values.closed}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = plain(values.tz_convert(None).to_numpy())
        return {"type": "zoned", "utc": utc, "zone": _zone_name(dtype.tz)}
    wrappers = pd.arrays.NumpyExtensionArray | pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray
    if isinstance(values, wrappers) and not isinstance(dtype, pd.StringDtype):
        return {"type": "numpy", "array": plain(np.array(values))}
    items = [None if item is pd.NA else item for item in values.tolist()]
    return {"type": "extension", "items": plain(items), "dtype": str(dtype)}


def _zone_name(zone: Any) -> str | float:
    """Return a time zone's key in the tz database, or else its offset in seconds."""
    key = getattr(zone, "key", None) or getattr(zone, "zone", None)
    key = key or str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    if key:
        try:
            return zoneinfo.ZoneInfo(key).key
        except (ValueError, zoneinfo.ZoneInfoNotFoundError):
            pass
    return (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def from_plain(plain: Any) -> Any:
    """Invert `to_plain`."""
    if isinstance(plain, list):
        return [from_plain(item) for item in plain]
    if not isinstance(plain, dict):
        return plain
    kind = plain["type"]
    if kind in _AS_TEXT:
        return _AS_TEXT[kind][1](plain["text"])
    parts = {key: from_plain(part) for key, part in plain.items() if key != "type"}
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](parts["items"])
    return _BUILDERS[kind](**parts)


def _import(module: str, name: str) -> Any:
    try:
        found = importlib.import_module(module)
        for attribute in filter(None, name.split(".")):
            found = getattr(found, attribute)
    except (ImportError, AttributeError) as error:
        raise StorageError(
            f"The saved formula uses {f'{module}.{name}'.rstrip('.')}, which cannot be imported "
            f"({error}). Install it or put it on the path, and load again."
        ) from error
    return found


def _array(dtype: str, shape: list[int], items: Any) -> np.ndarray:
    if isinstance(items, np.ndarray):
        return items.view(dtype).reshape(shape)
    return np.fromiter(items, dtype=object, count=len(items)).astype(dtype).reshape(shape)


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    try:
        return type(index)(index, freq=freq) if freq else index
    except ValueError:  # a custom calendar has no name, and pandas renames frequencies
        return index


def _extension(items: list[Any], dtype: str) -> Any:
    # The text dtype of pandas 3 is unknown to pandas 2, and Arrow's dtypes need pyarrow.
    if dtype != "str" or pd.Series([""]).dtype != object:
        try:
            return pd.array(items, dtype=dtype)
        except (TypeError, ValueError, ImportError, NotImplementedError):
            pass
    return _array("O", [len(items)], items)


def _zoned(utc: np.ndarray, zone: str | float) -> Any:
    tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(tz).array


def _series(values: Any, index: pd.Index) -> pd.Series:
    return pd.Series(values, index=index, dtype=values.dtype)


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    cells = {at: _series(column, pd.RangeIndex(len(index))) for at, column in enumerate(columns)}
    return pd.DataFrame(cells, index=range(len(index))).set_axis(index).set_axis(labels, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "range": lambda bounds: range(*bounds),
    "array": _array,
    "series": _series,
    "frame": _frame,
    "multi-index": lambda levels, codes: pd.MultiIndex(
        levels, codes, names=[level.name for level in levels]
    ),
    "range-index": lambda bounds, name: pd.RangeIndex(*bounds, name=name),
    "index": _index,
    "missing": lambda time: pd.NaT if time else pd.NA,
    "bytes": lambda text: bytes.fromhex(text),
    "element": lambda values: pd.Series(values).iloc[0],
    "contrast": lambda name, arguments: _import("patsy", name)(**arguments),
    "import": _import,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(
        left, right, closed
    ),
    "zoned": _zoned,
    "numpy": lambda array: array,
    "extension": _extension,
}
