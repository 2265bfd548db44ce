"""Decide what each name in a formula means: a column, the caller's variable, or one of ours."""

from __future__ import annotations

import copy
import sys
import types
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd

from berhureg.design.data.columns import quoted
from berhureg.design.data.rows import per_row
from berhureg.design.data.table import Table
from berhureg.design.formula.functions import CONSTANTS, DEFAULT_VARIABLES, FUNCTIONS
from berhureg.errors import FormulaError, suggest

_ABSENT = object()
_FUNCTION_HINTS = {
    "cut": " Use pd.cut(x, [0, 10, 20]).",
    "s": " For a smooth term use ns(x, df=4) or bs(x, df=5).",
    "interaction": " Write a:b.",
    "lag": " Add the lagged column to the data, with .shift().",
    "Q": " Q takes a column's name in quotes.",
}


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may use: a frame's locals, then its globals.

    `depth` is 0 for the caller of the function that calls this one, 1 for its caller, and so on.
    """
    try:
        frame = sys._getframe(depth + 2)
    except ValueError:
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Meaning(NamedTuple):
    """What the start of a dotted name stands for, and the attributes that follow it."""

    kind: Literal["column", "variable", "builtin"]
    name: str
    attributes: str = ""
    value: Any = None


class Names(Protocol):
    """A source of meanings: the live `Scope` in a fit, or what was saved of it."""

    def has_column(self, name: str) -> bool:
        """Whether the name is a column's."""

    def column(self, name: str) -> str:
        """Check a name that can only be a column."""

    def resolve(self, name: str, called: bool) -> Meaning:
        """Return the meaning of a name, which may contain dots."""


class Scope:
    """The names that a formula can see.

    Columns come first, then the caller's variables, then ours. A name that is called is never a
    column, so that a column named ``C`` or ``log`` does no harm.
    """

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self.table = table
        self._namespace = namespace

    def has_column(self, name: str) -> bool:
        """Whether the name is a column's."""
        return name in self.table

    def column(self, name: str) -> str:
        """Check a name that can only be a column."""
        if name not in self.table and not self._attach(name, self._lookup(name)):
            raise self.unknown(name)
        return name

    def is_attribute_of_column(self, name: str) -> bool:
        """Whether a dotted name continues that of a column, as ``date.dt.year`` does."""
        while "." in name:
            name, _, attribute = name.rpartition(".")
            if name in self.table:
                return hasattr(self.table.column(name), attribute)
        return False

    def resolve(self, name: str, called: bool) -> Meaning:
        """Return the meaning of a name, which may contain dots."""
        if not called and name in self.table:
            return Meaning("column", name)
        head, dot, rest = name.partition(".")
        owner = self._namespace.get(head, DEFAULT_VARIABLES.get(head))
        in_module = isinstance(owner, types.ModuleType) and hasattr(owner, rest.partition(".")[0])
        prefix = name
        while dot and not in_module and name not in FUNCTIONS and "." in prefix:
            prefix = prefix.rpartition(".")[0]
            if prefix in self.table or self._attach(prefix, self._namespace.get(prefix)):
                return Meaning("column", prefix, name[len(prefix) :])
        value = self._lookup(name)
        if (getattr(value, "__module__", None) or "").startswith("patsy.") and (
            (own_name := name.rpartition(".")[2]) in FUNCTIONS and callable(value)
        ):
            return Meaning("builtin", own_name)
        if value is _ABSENT or (called and not callable(value)):
            if name in FUNCTIONS or (name in CONSTANTS and not called):
                return Meaning("builtin", name)
            value = _follow(DEFAULT_VARIABLES, name)
            if value is _ABSENT:
                raise self._unknown_function(name) if called else self.unknown(name)
        if not called and self._attach(name, value):
            return Meaning("column", name)
        if in_module and callable(value):
            return Meaning("variable", head, dot + rest, owner)
        return Meaning("variable", name, "", _snapshot(value, name))

    def _lookup(self, name: str) -> Any:
        return _follow(self._namespace, name)

    def _attach(self, name: str, value: Any) -> bool:
        """Treat a variable with one value per row as a column, so that it follows the rows."""
        per_row_types = np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | pd.Index | list
        if not isinstance(value, per_row_types) or getattr(value, "ndim", 1) not in (1, 2):
            return False
        if len(value) != len(self.table) or not len(value):
            return False
        if isinstance(value, pd.DataFrame):
            raise FormulaError(
                f"The formula refers to the data frame {name!r}. Write the names of its columns "
                "alone, and pass it as the data."
            )
        is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
        self.table.attach(name, value if is_matrix else per_row(value, self.table, repr(name)))
        return True

    def unknown(self, name: str) -> FormulaError:
        """Return the error for a name that should have been a column."""
        value = self._lookup(name)
        if isinstance(value, pd.Series | list) or (isinstance(value, np.ndarray) and value.ndim):
            return FormulaError(
                f"The data have no column {name!r}, and the variable of that name has "
                f"{len(value):,} values for {len(self.table):,} rows. Add it to the data."
            )
        hint = self.table.hint(name)
        for column in self.table.names if not self.table.misread_hint(name) else ():
            if column.startswith(name) and quoted(column) != column:
                hint = f" For the column {column!r} write {quoted(column)}."
                break
        return FormulaError(f"The data have no column {name!r}.{hint}")

    def _unknown_function(self, name: str) -> FormulaError:
        hint = _FUNCTION_HINTS.get(name) or suggest(name, FUNCTIONS)
        if name in self.table:
            hint = f" For a product with the column {name!r} write {name}:(...) or I({name} * ...)."
        return FormulaError(
            f"The formula calls {name}(), but no such function is defined."
            f"{hint or ' Define or import it first.'}"
        )


def _follow(namespace: Mapping[str, Any], name: str) -> Any:
    if name in namespace:
        return namespace[name]
    head, *attributes = name.split(".")
    value = namespace.get(head, _ABSENT)
    for attribute in attributes:
        if value is not _ABSENT:
            value = getattr(value, attribute, _ABSENT)
    return value


def _snapshot(value: Any, name: str) -> Any:
    """Copy data, so that later edits by the caller change nothing."""
    if callable(value) or isinstance(value, types.ModuleType):
        return value
    try:
        if type(value).__module__ == "patsy.contrasts":  # patsy refuses to be copied
            return type(value)(**copy.deepcopy(vars(value)))
        return copy.deepcopy(value)
    except Exception as error:
        raise FormulaError(
            f"The formula uses the variable {name!r}, which cannot be copied ({error}). Compute "
            "the column beforehand and add it to the data."
        ) from error
