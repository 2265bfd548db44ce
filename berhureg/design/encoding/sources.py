"""The variables behind a design's columns, and where they are missing.

A source is a numeric column of the data, or an expression that is not a function of a single
column. Each transform ``f`` of a source is interpolated from the rows in which the source is
observed. For a missing value with mean ``m`` and standard deviation ``s``, the expectation of ``f``
is computed by Gauss-Hermite quadrature at ``m`` and ``m ± √3·s``. Interactions are then formed as
usual.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.columns import floats, is_missing, kind_of
from berhureg.design.data.table import Table
from berhureg.design.encoding.contrasts import MISSING_LEVEL
from berhureg.design.encoding.new_rows import Recipe
from berhureg.design.encoding.term_columns import fill
from berhureg.design.formula.variables import Variable
from berhureg.errors import InputError

_MOST_LEVELS = 30
"""A factor with more levels is left out of the model for the predictors' joint distribution,
because its dummies would make up most of that model."""
_NODE = math.sqrt(3)
"""The outer nodes of the three-point rule, which is exact up to the fifth power."""


class Cells(NamedTuple):
    """Some rows of the data, with NaN or a code of -1 for each missing value.

    `values` has the (n × q) sources as the data have them, and `modelled` as the predictors' model
    sees them. `encoded` has the codes or numbers of each variable that blocks are made from.
    """

    values: np.ndarray
    modelled: np.ndarray
    encoded: list[np.ndarray]

    def rows(self, rows: np.ndarray) -> Cells:
        """Return some of the rows."""
        return Cells(self.values[rows], self.modelled[rows], [part[rows] for part in self.encoded])


@dataclass(frozen=True, eq=False)
class Sources:
    """The mapping from the sources to a design's columns, and the `cells` of the fit.

    Attributes
    ----------
    names
        The names of the sources.
    origins
        For each variable, the source behind each of its columns. A factor has none.
    stand_ins
        For each source, the variable that is modelled in its place, as ``log(x)`` is; or -1.
    hole_names, holes
        The data's columns that the predictors read, and where those are missing.
    fills_new_rows
        Whether the user asked to impute missing values, and not only to replace cellwise outliers.
    indicators, defaults
        The sources whose missing values have a design column of their own, and the value that
        they hold there. Those columns come last.
    imputed_factors
        The variables whose missing values are imputed, rather than treated as a level of their own.
    """

    recipe: Recipe
    names: list[str]
    origins: list[list[int]]
    stand_ins: list[int]
    cells: Cells
    hole_names: list[str]
    holes: np.ndarray
    fills_new_rows: bool
    indicators: list[int] = field(default_factory=list)
    defaults: list[float] = field(default_factory=list)
    imputed_factors: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        exog: np.ndarray,
        encoded: Mapping[Variable, np.ndarray],
        table: Table,
        used: np.ndarray | slice,
        fills_new_rows: bool,
    ) -> Sources:
        """Find the sources of a design whose `exog` still has its missing values."""
        variables = _variables(recipe)
        values = {name: exog[:, column] for name, column in recipe.copied.items()}
        keys: list[list[str]] = []
        for variable in variables:
            if variable.levels is not None:
                keys.append([])
            elif name := _sole_column(variable, table):
                values.setdefault(name, floats(table.column(name))[used])
                keys.append([name] * variable.width)
            else:
                keys.append([_label(variable, at) for at in range(variable.width)])
                values.update(zip(keys[-1], encoded[variable].T, strict=True))
        places = {name: at for at, name in enumerate(values)}
        matrix = np.column_stack([exog[:, :0], *values.values()])
        modelled = matrix.copy()
        stand_ins = [-1] * len(places)
        uses = Counter([*recipe.copied, *(name for names in keys for name in names)])
        for number, (variable, names) in enumerate(zip(variables, keys, strict=True)):
            is_alone = len(names) == 1 and uses[names[0]] == 1 and names[0] != variable.name
            if is_alone and _is_monotone(values[names[0]], encoded[variable][:, 0]):
                stand_ins[places[names[0]]] = number
                modelled[:, places[names[0]]] = encoded[variable][:, 0]

        read = [*recipe.copied, *(name for variable in variables for name in variable.columns)]
        hole_names = list(dict.fromkeys(read))
        holes = [
            np.isnan(values[name]) if name in values else is_missing(table.column(name))[used]
            for name in hole_names
        ]
        return cls(
            recipe=recipe,
            names=list(values),
            origins=[[places[name] for name in names] for names in keys],
            stand_ins=stand_ins,
            cells=Cells(matrix, modelled, [encoded[variable] for variable in variables]),
            hole_names=hole_names,
            holes=np.column_stack([np.zeros((len(exog), 0), dtype=bool), *holes]),
            fills_new_rows=fills_new_rows,
            imputed_factors=[
                number
                for number, variable in enumerate(variables)
                # With a single level, all that a factor tells is whether it is missing.
                if len(variable.levels or ()) > 2 and (encoded[variable] < 0).any()
            ],
        )

    @cached_property
    def variables(self) -> list[Variable]:
        """The variables that blocks are made from."""
        return _variables(self.recipe)

    @cached_property
    def width(self) -> int:
        """The number of design columns."""
        stops = [
            *(b.stop for b in self.recipe.blocks),
            *(j + 1 for j in self.recipe.copied.values()),
        ]
        return max(stops) + len(self.indicators)

    def read(self, table: Table) -> Cells:
        """Read new rows. A column that is absent or unreadable counts as missing in every row."""

        def attempt(variable: Variable) -> np.ndarray:
            try:
                if all(name in table for name in variable.columns):
                    return variable.for_new_rows(table, strict=False)
            except InputError:
                pass
            return variable.blank(len(table))

        encoded = [attempt(variable) for variable in self.variables]
        own = {
            _label(variable, at): numbers[:, at]
            for variable, numbers in zip(self.variables, encoded, strict=True)
            for at in range(variable.width * (variable.levels is None))
        }
        values = np.empty((len(table), len(self.names)), order="F")
        plain = {name: at for at, name in enumerate(self.names) if table.is_plain(name)}
        table.copy_plain(plain, slice(None), values)
        for at, name in enumerate(self.names):
            if name not in plain:
                values[:, at] = own[name] if name in own else attempt(Variable(name))[:, 0]
        values[np.isinf(values)] = np.nan
        modelled = values.copy()
        for at, number in enumerate(self.stand_ins):
            if number >= 0:
                modelled[:, at] = encoded[number][:, 0]
        return Cells(values, modelled, encoded)

    def with_missing(self, cells: Cells) -> np.ndarray:
        """Return the design's columns, with NaN wherever a value is to be imputed."""
        means = cells.modelled.copy()
        for source, default in zip(self.indicators, self.defaults, strict=True):
            means[np.isnan(cells.values[:, source]), source] = default
        exog = self.columns(cells, means, np.zeros(means.shape))
        for number in self.imputed_factors:
            exog[np.ix_(cells.encoded[number] < 0, self.columns_of_factor(number))] = np.nan
        return exog

    def columns_of_factor(self, number: int) -> np.ndarray:
        """Return the design columns that are made from one of the `variables`."""
        return self._columns_of({self.variables[number]})

    def columns_of_number(self, source: int) -> np.ndarray:
        """Return the design columns that are made from a source."""
        made = {v for v, own in zip(self.variables, self.origins, strict=True) if source in own}
        copied = self.recipe.copied.get(self.names[source])
        return (
            self._columns_of(made) if copied is None else np.append(self._columns_of(made), copied)
        )

    def _columns_of(self, variables: set[Variable]) -> np.ndarray:
        blocks = (b for b in self.recipe.blocks if any(p.variable in variables for p in b.parts))
        return np.array([j for block in blocks for j in range(block.start, block.stop)], dtype=int)

    @property
    def own_levels(self) -> list[str]:
        """The variables whose missing values are a level of their own, and are not imputed."""
        factors = (
            variable.name
            for number, variable in enumerate(self.variables)
            if variable.levels and number not in self.imputed_factors
            if (self.cells.encoded[number] < 0).any()
        )
        return [*(self.names[source] for source in self.indicators), *factors]

    @cached_property
    def idle_columns(self) -> list[int]:
        """The columns of the level ``<NA>`` of imputed factors, which hold only zeros."""
        imputed = {self.variables[number] for number in self.imputed_factors}
        return [
            position
            for block in self.recipe.blocks
            if any(part.variable in imputed for part in block.parts)
            for position, picks in block.columns()
            if any(
                part.variable in imputed and part.label(pick).endswith(f"{MISSING_LEVEL}]")
                for part, pick in zip(block.parts, picks, strict=True)
            )
        ]

    def predictors(self, cells: Cells) -> np.ndarray:
        """Return what the predictors' model covers: the sources, then small factors' dummies."""
        parts = [cells.modelled]
        for variable, codes in zip(self.variables, self._with_missing_levels(cells), strict=True):
            if variable.levels is not None and len(variable.levels) <= _MOST_LEVELS:
                dummies = codes[:, None] == np.arange(1, len(variable.levels))
                parts.append(np.where(codes[:, None] < 0, np.nan, dummies))
        return np.hstack(parts)

    def _with_missing_levels(self, cells: Cells) -> list[np.ndarray]:
        return [
            np.where(part < 0, len(v.levels) - 1, part)
            if v.levels and v.levels[-1] == MISSING_LEVEL
            else part
            for v, part in zip(self.variables, cells.encoded, strict=True)
        ]

    def _curve(self, source: int, known: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Interpolate at `points` a function of a source, from its `known` values in the fit."""
        abscissas = self.cells.modelled[:, source]
        seen = ~np.isnan(abscissas + known)
        ranked, firsts = np.unique(abscissas[seen], return_index=True)
        return np.interp(points, ranked, known[seen][firsts])

    def as_in_data(self, source: int, modelled: np.ndarray) -> np.ndarray:
        """Turn modelled values of a source back into the data's."""
        if self.stand_ins[source] < 0:
            return modelled
        return self._curve(source, self.cells.values[:, source], modelled)

    def _completed(
        self, cells: Cells, means: np.ndarray, deviations: np.ndarray
    ) -> dict[Variable, np.ndarray]:
        """Return each variable, with its expectation in place of each missing value."""
        completed = dict(zip(self.variables, self._with_missing_levels(cells), strict=True))
        for variable, origins, known in zip(
            self.variables, self.origins, self.cells.encoded, strict=True
        ):
            completed[variable] = numbers = completed[variable].copy()
            for at, source in enumerate(origins):
                if len(rows := np.flatnonzero(np.isnan(cells.modelled[:, source]))):
                    nodes = means[rows, source] + np.outer(
                        [-_NODE, 0, _NODE], deviations[rows, source]
                    )
                    is_itself = np.array_equal(known[:, at], self.cells.modelled[:, source], True)
                    values = nodes if is_itself else self._curve(source, known[:, at], nodes)
                    numbers[rows, at] = np.array([1, 4, 1]) / 6 @ values
        return completed

    def columns(self, cells: Cells, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the design's columns, with the missing values imputed.

        `means` and `deviations` are the (n × q) means and standard deviations of those values.
        """
        copied = list(self.recipe.copied.values())
        out = np.empty((len(means), self.width), order="F")
        out[:, copied] = means[:, : len(copied)]
        completed = self._completed(cells, means, deviations)
        fill(self.recipe.blocks, completed, np.arange(self.width), out, pd.RangeIndex(len(out)))
        out[:, self.width - len(self.indicators) :] = np.isnan(cells.values[:, self.indicators])
        return out

    def changes(
        self,
        cells: Cells,
        means: np.ndarray,
        deviations: np.ndarray,
        params: np.ndarray,
        trials: np.ndarray,
    ) -> np.ndarray:
        """Return the change in a row's fit if one missing value alone took each of its `trials`.

        The trial values and the result are (t × n × q).
        """
        holes = np.isnan(cells.modelled)
        slopes = np.zeros(len(self.names))
        slopes[: len(self.recipe.copied)] = params[list(self.recipe.copied.values())]
        changes = np.where(holes, trials - means, 0.0) * slopes
        blocks = [b for b in self.recipe.blocks if b.parts and params[b.start : b.stop].any()]
        completed = self._completed(cells, means, deviations) if blocks else {}
        numbers = {variable: number for number, variable in enumerate(self.variables)}
        for block in blocks:
            members = [part.variable for part in block.parts]
            targets = np.arange(self.width) - block.start
            for source in {source for v in members for source in self.origins[numbers[v]]}:
                if not len(rows := np.flatnonzero(holes[:, source])):
                    continue
                parts = {variable: completed[variable][rows] for variable in members}
                effects = []
                for trial in (None, *trials[:, rows, source]):
                    if trial is not None:
                        self._move(parts, source, trial)
                    out = np.empty((len(rows), block.stop - block.start), order="F")
                    fill([block], parts, targets, out, pd.RangeIndex(len(rows)))
                    effects.append(out @ params[block.start : block.stop])
                changes[:, rows, source] += np.nan_to_num(np.array(effects[1:]) - effects[0])
        return changes

    def _move(self, parts: Mapping[Variable, np.ndarray], source: int, values: np.ndarray) -> None:
        """Overwrite what some variables take from a source, as if it had these values."""
        for variable, numbers in parts.items():
            number = self.variables.index(variable)
            for at in np.flatnonzero(np.equal(self.origins[number], source)):
                numbers[:, at] = self._curve(source, self.cells.encoded[number][:, at], values)

    def complete_rows(self, columns: list[int]) -> np.ndarray:
        """Mark the rows of the fit in which these design columns depend on no missing value."""
        names = {name for name, at in self.recipe.copied.items() if at in columns}
        for block in self.recipe.blocks:
            if any(block.start <= column < block.stop for column in columns):
                names.update(name for part in block.parts for name in part.variable.columns)
        return np.asarray(~self.holes[:, np.isin(self.hole_names, list(names))].any(axis=1))


def _variables(recipe: Recipe) -> list[Variable]:
    return list(dict.fromkeys(part.variable for block in recipe.blocks for part in block.parts))


def _label(variable: Variable, column: int) -> str:
    return variable.name + f"[{column}]" * (variable.width > 1)


def _sole_column(variable: Variable, table: Table) -> str:
    """Return the one numeric column of which a variable is a function, row by row, or ``""``."""
    handles_holes = variable.expression is not None and any(variable.expression.may_be_missing)
    if len(variable.columns) != 1 or handles_holes or not variable.row_wise:
        return ""
    column = table.column(variable.columns[0])
    return variable.columns[0] if column.ndim == 1 and kind_of(column) == "numbers" else ""


def _is_monotone(inputs: np.ndarray, outputs: np.ndarray) -> bool:
    seen = ~np.isnan(inputs + outputs)
    steps = np.diff(outputs[seen][np.unique(inputs[seen], return_index=True)[1]])
    return bool((steps > 0).all() or (steps < 0).all())
