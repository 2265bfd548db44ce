"""The variables that terms multiply: their values in the fit, and the same for new rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.data.columns import (
    Values,
    as_series,
    clean,
    clean_matrix,
    floats,
    is_missing,
    kind_of,
    require_numbers,
)
from berhureg.design.data.rows import by_label, finite
from berhureg.design.data.table import Table
from berhureg.design.formula.expressions import Expression
from berhureg.design.formula.functions import Factor
from berhureg.design.formula.levels import level_codes
from berhureg.design.formula.transforms import Learnt, Memory
from berhureg.errors import FormulaError, InputError

_SAMPLE_ROWS = 12
"""These rows go into a saved file, to show later that an expression is unchanged."""
_NOTHING = np.empty(0)
_UNSEEN = "The fit has no coefficient for it: correct it, or make it missing to predict NaN."
_AS_IN_FIT = "It held numbers in the fit."


def compute(
    expression: Expression, inputs: Mapping[str, Values], index: pd.Index, memory: Memory
) -> tuple[Values, Factor | None]:
    """Return an expression's cleaned value for each row, and its declaration as a factor."""
    result = expression.evaluate(inputs, memory)
    factor = result if isinstance(result, Factor) else None
    raw = factor.values if factor else result
    shape = getattr(raw, "shape", (len(raw),) if isinstance(raw, list | tuple | range) else ())
    allowed = (1,) if factor else (1, 2)
    if not isinstance(shape, tuple) or len(shape) not in allowed or 0 in shape:
        shape = ()
    if shape[:1] != (len(index),):
        found = f"{shape[0]:,} values" if shape else f"a {type(raw).__name__}"
        raise FormulaError(
            f"{expression.text} must give one value for each of the {len(index):,} rows, but it "
            f"gives {found}."
        )
    if isinstance(raw, pd.Series | pd.DataFrame) and not raw.index.equals(pd.RangeIndex(len(raw))):
        raw = by_label(raw, index, expression.text)
    if len(shape) == 2 and shape[1] > 1:
        return clean_matrix(raw, expression.name).set_axis(index), None
    return clean(as_series(raw, expression.name), expression.name).set_axis(index), factor


@dataclass(eq=False)
class Variable:
    """A column or an expression, with all that the fit learnt about it.

    Attributes
    ----------
    name : str
        Its label, which for a column is the column's name.
    expression : Expression or None
        None for a column.
    levels : list or None
        A factor's levels.
    width : int
        The number of columns of a numeric variable.
    learnt : list of dict
        The state of the expression's transforms.
    sample, expected
        The inputs and the result for a few rows of the fit, to check that the expression still
        computes the same.
    row_wise : bool
        False if the value in one row depends on others, as in ``x - x.mean()``. Then the sample
        has all the rows, and no others can be predicted.
    """

    name: str
    expression: Expression | None = None
    levels: list[Any] | None = None
    width: int = 1
    learnt: Sequence[Learnt] = ()
    sample: dict[str, Values] = field(default_factory=dict)
    expected: np.ndarray = field(default_factory=lambda: _NOTHING)
    row_wise: bool = True

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it reads."""
        return self.expression.columns if self.expression else [self.name]

    def encode(self, values: Values, strict: bool = True) -> np.ndarray:
        """Return a factor's codes, with -1 for missing, or else a matrix of floats."""
        if self.levels is not None:
            remedy = _UNSEEN if strict else None
            return level_codes(as_series(values, self.name), self.levels, self.name, remedy)
        matrix = require_numbers(values, self.name, _AS_IN_FIT)
        if matrix.ndim == 1:
            matrix = matrix[:, None]
        if matrix.shape[1] != self.width:
            raise InputError(
                f"{self.name!r} has width {matrix.shape[1]} here, and had {self.width} in the fit."
            )
        return matrix

    def blank(self, n_rows: int) -> np.ndarray:
        """Return what `encode` gives for rows in which it is missing."""
        if self.levels is not None:
            return np.full(n_rows, -1)
        return np.full((n_rows, self.width), np.nan)

    def _replay(
        self, inputs: Mapping[str, Values], rows: np.ndarray, strict: bool = True
    ) -> np.ndarray:
        """Evaluate the expression with what it has learnt; the result is blank outside `rows`."""
        assert self.expression is not None
        index = next(iter(inputs.values())).index
        values, _ = compute(self.expression, inputs, index, Memory(rows, list(self.learnt)))
        out = self.blank(len(rows))
        out[rows] = self.encode(values.iloc[rows], strict)
        return out

    def relearn(self, learnt: Sequence[Learnt]) -> None:
        """Replace the state of the transforms, and what the sample should give with it."""
        self.learnt = learnt
        self.expected = self._replay(self.sample, np.ones(len(self.expected), dtype=bool), False)

    def remember(self, inputs: Mapping[str, Values], used: np.ndarray, encoded: np.ndarray) -> None:
        """Keep a sample of the fit, and find out whether the expression works row by row."""
        assert self.expression is not None
        positions = np.flatnonzero(used)
        first_column = encoded.reshape(len(encoded), -1)[:, 0]
        extremes = [first_column.argmin(), first_column.argmax()]
        spaced = np.linspace(0, len(positions) - 1, _SAMPLE_ROWS).astype(int)
        chosen = np.union1d(spaced, extremes)

        def take(picks: Any) -> dict[str, Values]:
            return {name: values.iloc[positions[picks]] for name, values in inputs.items()}

        self.sample = take(chosen)
        self.expected = encoded[chosen]
        if not inputs:
            self.row_wise = False
        elif self.expression.opaque:
            # A function may fail on a single row without looking at the others.
            self.row_wise = self._gives(self.sample, self.expected) and all(
                self._gives(take([row]), encoded[[row]], if_failing=True) for row in extremes
            )
        if not self.row_wise:
            self.sample = {name: values.copy() for name, values in inputs.items()}
            self.expected = self.blank(len(used))
            self.expected[used] = encoded

    def _gives(
        self, inputs: Mapping[str, Values], expected: np.ndarray, if_failing: bool = False
    ) -> bool:
        first_column = expected.reshape(len(expected), -1)[:, 0]
        rows = ~np.isnan(first_column) if self.levels is None else first_column >= 0
        try:
            found = self._replay(inputs, rows)[rows]
        except FormulaError:
            return if_failing
        except InputError:
            return False
        tolerance = 1e-12 * np.abs(expected[rows]).max()
        return bool(np.allclose(found, expected[rows], rtol=1e-9, atol=tolerance))

    def is_reproducible(self) -> bool:
        """Whether the expression still gives the values that it gave in the fit."""
        return not self.sample or not self.row_wise or self._gives(self.sample, self.expected)

    def for_new_rows(self, table: Table, strict: bool = True) -> np.ndarray:
        """Return what `encode` returns, for the rows of another table."""
        if self.expression is None:
            encoded = self.encode(table.column(self.name), strict)
        else:
            encoded = self._compute_new(self.expression, table, strict)
        return finite(encoded, self.name, table.index, strict)

    def _compute_new(self, expression: Expression, table: Table, strict: bool) -> np.ndarray:
        computed = expression.computed_columns()
        inputs = {name: table.column(name) for name in expression.columns}
        if not self.row_wise:
            if inputs and all(_same(inputs[name], self.sample[name]) for name in inputs):
                return self.expected
            raise InputError(
                f"The value of {expression.text} in one row depends on other rows, so it would "
                "mean something else on new data. Use center(), scale() or mean(), which remember "
                "the fit, or add the computed column to the data and fit again."
            )
        if expression.opaque and not self.is_reproducible():
            raise InputError(
                f"{expression.text} no longer gives the values that it gave in the fit: a "
                "function that it calls, or a variable that the function reads, has changed. "
                "Restore it, or fit again."
            )
        complete = np.ones(len(table), dtype=bool)
        for name in expression.columns:
            if name in computed:
                inputs[name] = _conform(inputs[name], self.sample[name], name, strict)
            if name not in expression.may_be_missing:
                complete &= ~is_missing(inputs[name])
        out = self.blank(len(table))
        if complete.any():
            inputs = {name: values.iloc[complete] for name, values in inputs.items()}
            out[complete] = self._replay(inputs, complete[complete], strict)
        return out


def _same(new: Values, old: Values) -> bool:
    return new.shape == old.shape and (
        new.astype(object).reset_index(drop=True).equals(old.astype(object).reset_index(drop=True))
    )


def _conform(new: Values, old: Values, name: str, strict: bool) -> Values:
    """Give an input the type that it had in the fit, on which comparisons depend."""
    kind = kind_of(old)
    if kind == "categories":
        codes = level_codes(new, old.cat.categories.tolist(), name, _UNSEEN if strict else None)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=old.dtype), index=new.index)
    if kind_of(new) == "categories":
        new = clean(new.astype(object), name)
    if kind == "numbers":
        values = finite(require_numbers(new, name, _AS_IN_FIT), name, new.index, strict)
        return new if isinstance(new, pd.DataFrame) else pd.Series(values, index=new.index)
    if is_missing(new).all():
        return new.astype(object)
    if kind == "booleans" and kind_of(new) == "numbers" and new.dropna().isin([0, 1]).all():
        return clean(pd.Series(floats(new), index=new.index).astype("boolean"), name)
    if kind_of(new) != kind:
        raise InputError(
            f"Column {name!r} holds {kind_of(new)} here, and held {kind} in the fit. Convert it."
        )
    return new
