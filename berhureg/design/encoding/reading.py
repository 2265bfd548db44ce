"""Read a formula's variables from the rows of a table, and settle which rows are used."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.data.columns import (
    Values,
    factorize,
    is_missing,
    kind_of,
    quoted,
    refuse_disguised,
    require_numbers,
)
from berhureg.design.data.rows import RowSelection, label_at, refuse_infinite
from berhureg.design.encoding.classes import trials_of, two_classes
from berhureg.design.encoding.contrasts import MISSING_LEVEL
from berhureg.design.formula.functions import Factor
from berhureg.design.formula.levels import learn_levels, warn_of_near_matches
from berhureg.design.formula.transforms import Memory
from berhureg.design.formula.variables import Variable, compute
from berhureg.errors import DataWarning, FormulaError, InputError, warn

_IDENTIFIER_SHARE = 0.9
"""Text with this many levels per row is an identifier. Less would reject genuine factors."""


@dataclass
class Reading:
    """A variable while it is being fitted, with its values in the rows of the subset."""

    variable: Variable
    rows: RowSelection
    is_predictor: bool

    def __post_init__(self) -> None:
        expression = self.variable.expression
        rows = self.rows
        self._inputs = {name: rows.table.column(name) for name in self.variable.columns}
        if not isinstance(rows.candidates, slice):
            self._inputs = {name: v.iloc[rows.candidates] for name, v in self._inputs.items()}
        self._whole = np.ones(len(rows.index), dtype=bool)
        for name, values in self._inputs.items():
            if not (expression and name in expression.may_be_missing):
                rows.screen(name, values, self.is_predictor)
                if rows.imputes:
                    self._whole &= ~is_missing(values)
        self._values: Any = self._inputs.get(self.variable.name)
        self._declared: Factor | None = None
        self._covered = np.ones(len(rows.index), dtype=bool)

    @property
    def _known(self) -> np.ndarray:
        """Marks the kept rows in which the variable is not missing."""
        return self.rows.keep & self._whole

    def compute(self) -> None:
        """Evaluate the expression, and drop the rows where it has no value."""
        expression = self.variable.expression
        rows = self.rows
        assert expression is not None
        if not expression.expects_text:
            for name in expression.computed_columns():
                if kind_of(self._inputs[name]) == "text":
                    refuse_disguised(self._inputs[name], name)
        # Rows that are dropped still take part, so that `x.shift()` sees true neighbours. Code
        # that cannot handle their missing values gets the complete rows only.
        try:
            self._evaluate(np.ones(len(rows.index), dtype=bool))
        except FormulaError:
            if self._known.all():
                raise
            self._evaluate(self._known)
        undefined = np.zeros(len(rows.index), dtype=bool)
        undefined[self._covered] = is_missing(self._values)
        if (undefined := undefined & self._known).any():
            rows.drop(expression.name, undefined)
            count = int(undefined.sum())
            warn(
                f"{expression.name} is undefined (NaN) in {count:,} row{'s' * (count > 1)}, first "
                f"in row {label_at(rows.index, undefined.argmax())}. Such rows are dropped.",
                DataWarning,
            )

    def check_comparisons(self) -> None:
        """Warn if the expression compares a column with a text that it has in another spelling."""
        expression = self.variable.expression
        for name, texts in (expression.compared if expression else {}).items():
            if (values := self._inputs[name]).ndim == 1:
                warn_of_near_matches(_take(values, self.rows.keep), name, texts)

    def _evaluate(self, covered: np.ndarray) -> None:
        assert self.variable.expression is not None
        inputs = {name: _take(values, covered) for name, values in self._inputs.items()}
        memory = Memory(self._known[covered])
        index = self.rows.index if covered.all() else self.rows.index[covered]
        self._values, self._declared = compute(self.variable.expression, inputs, index, memory)
        self.variable.learnt = memory.learnt
        self._covered = covered

    def _used(self) -> Values:
        return _take(self._values, self._known[self._covered])

    def _refuse_as_given(self, read: Callable[[Values], Any]) -> Any:
        """Read the rows used. If that fails, base the error message on all the rows given."""
        try:
            return read(self._used())
        except InputError as error:
            failure = error
        read(self._values)
        raise failure

    def numbers(self, role: str) -> np.ndarray:
        """Return a copy of the values of a variable that must be one numeric column."""
        values = self._used()
        name = self.variable.name
        if self._declared or (values.ndim == 2 and values.shape[1] > 1):
            found = "a factor" if self._declared else f"{values.shape[1]} columns"
            remedy = " Fit one response at a time. Two columns of counts go with logit()."
            remedy *= role == "The response" and not self._declared
            raise FormulaError(f"{role} must be one numeric column, but {name} is {found}.{remedy}")
        remedy = f"{role} is a number: convert it, or compare it, as in I({quoted(name)} == ...)."
        numbers = self._refuse_as_given(lambda rows: require_numbers(rows, name, remedy))
        numbers = np.array(numbers).reshape(-1)
        refuse_infinite(numbers, [name], values.index)
        return numbers

    def classes(self) -> tuple[np.ndarray, str | None]:
        """Return the codes of two classes and the second's label, or proportions of successes."""
        values = self._used()
        name = self.variable.name
        if values.ndim == 2 and values.shape[1] > 1:
            trials = np.ones(len(self.rows.keep))
            trials[self._known] = trials_of(require_numbers(values, name), name)
            self.rows.weigh_by_trials(trials)
            return require_numbers(self._used(), name)[:, 0].round() / trials[self._known], None
        if values.ndim == 2:
            values = pd.Series(self.numbers("The response"), values.index)
        return two_classes(values, name, self._declared, self.rows.option("weights"))

    def as_response(self, endog: np.ndarray, event: str | None) -> Variable:
        """Return a variable that codes the response of other rows in the same way as `endog`."""
        values = self._used()
        twin = copy.copy(self)
        twin.variable = replace(self.variable, levels=None)
        if event is None:
            twin.variable.width = values.shape[1] if values.ndim == 2 else 1
        else:
            twin.variable.levels = values.iloc[[endog.argmin(), endog.argmax()]].tolist()
        twin.encode()
        return twin.variable

    def level_codes(self) -> np.ndarray:
        """Number the values of a variable that is to be absorbed, in any order."""
        if self._used().ndim > 1:
            raise FormulaError(f"{self.variable.name} has several columns, so cannot be absorbed.")
        return factorize(self._used())[0]

    def learn_type(self, from_dot: bool) -> Factor | None:
        """Record the levels of a factor, which is returned, or the width of a numeric variable."""
        values = self._used()
        variable = self.variable
        if not len(values):
            raise InputError(f"{variable.name} is missing in every row that has a response.")
        kind = kind_of(values)
        if kind == "numbers" and not self._declared:
            variable.width = values.shape[1] if values.ndim == 2 else 1
            return None
        if kind in ("text", "dates or durations") and not self._declared:
            self._refuse_as_given(lambda rows: refuse_disguised(rows, variable.name))
        factor = replace(self._declared or Factor(None), values=values)
        if kind == "text" and from_dot and _is_identifier(values, self.rows.keep.sum()):
            _refuse_identifier(self._values.dropna(), variable.name)
        variable.levels = learn_levels(factor, variable.name, bool(self._declared))
        from_integers = all(v.ndim == 1 and v.dtype.kind in "iu" for v in self._inputs.values())
        if from_integers and all(isinstance(v, float) and v.is_integer() for v in variable.levels):
            variable.levels = [int(level) for level in variable.levels]
        if len(values) < self.rows.keep.sum():
            variable.levels = [*variable.levels, MISSING_LEVEL]
        return factor

    def as_factor(self) -> np.ndarray:
        """Return the codes of a variable whose values are levels, whatever their type."""
        if self._used().ndim > 1:
            self.level_codes()  # which refuses that
        self._declared = self._declared or Factor(None)
        self.learn_type(from_dot=False)
        return self.encode()

    def encode(self) -> np.ndarray:
        """Return the codes or numbers of the rows used."""
        values = self._used()
        encoded = self.variable.encode(values)
        refuse_infinite(encoded, [self.variable.name], values.index)
        if self.variable.expression:
            inputs = {name: _take(v, self._covered) for name, v in self._inputs.items()}
            self.variable.remember(inputs, self._known[self._covered], encoded)
        if len(encoded) == self.rows.keep.sum():
            return encoded
        with_holes = self.variable.blank(int(self.rows.keep.sum()))
        with_holes[self._whole[self.rows.keep]] = encoded
        return with_holes


def _take(values: Values, mask: np.ndarray) -> Values:
    return values if mask.all() else values.iloc[mask]


def settle_rows(readings: list[Reading], rows: RowSelection) -> None:
    """Compute the expressions, and have transforms learn again until no more rows drop out."""
    rows.refuse_infinite()
    pending = [reading for reading in readings if reading.variable.expression]
    while pending:
        before = rows.n_missing
        for reading in pending:
            reading.compute()
        if rows.n_missing == before:
            return
        pending = [reading for reading in pending if reading.variable.learnt]


def _is_identifier(values: pd.Series, n_rows: int) -> bool:
    count = values.nunique()
    return bool(count > 2 and count >= _IDENTIFIER_SHARE * n_rows)


def _refuse_identifier(values: pd.Series, name: str) -> None:
    if _is_identifier(values, len(values)):
        count = values.nunique()
        raise InputError(
            f"Column {name!r} has {count:,} different texts in {len(values):,} rows, so it looks "
            f"like an identifier, and '.' would give each a dummy. Leave it out with "
            f"'- {quoted(name)}', or write C({quoted(name)}) if it is a factor."
        )
