"""The columns of the data behind a fit, and whether they can be given other values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.encoding.contrasts import MISSING_LEVEL
from berhureg.design.formula.variables import Variable
from berhureg.errors import InputError
from berhureg.fit.value import Fit
from berhureg.inference.term_structure import columns_read


class Variables:
    """The variables behind the design columns `inside`. `data` is the table if the fit lacks it."""

    def __init__(self, fit: Fit, data: Any, inside: np.ndarray) -> None:
        self.fit = fit
        self.design = design = fit.design
        self.reads = columns_read(design)
        self.inside = inside
        self.columns: dict[str, list[int]] = {}
        """The columns in the model that each variable enters."""
        for column in np.sort(inside):
            for name in sorted(self.reads[column]):
                self.columns.setdefault(name, []).append(int(column))
        self.table = design.spare
        if data is not None:
            self.table = design.recipe.table(data)
            if not design._was_fitted_on(self.table):
                raise InputError(
                    "`data` must be the table that the model was fitted on, unchanged."
                )

    def obstacle(self, name: str) -> str:
        """Say why a variable cannot be given other values, if it cannot."""
        recipe = self.design.recipe
        if any(name in factor.columns for factor in recipe.absorbed):
            return f"{name} also has absorbed effects"
        inside = self.columns[name]
        blocks = (b for b in recipe.blocks if any(b.start <= j < b.stop for j in inside))
        offsets = self._offset_terms([name])
        for variable in (*(part.variable for block in blocks for part in block.parts), *offsets):
            if not variable.row_wise:
                return f"{variable.name} depends on other rows"
        for other in (*self._reached([name]), *(n for term in offsets for n in term.columns)):
            if other in recipe.copied:
                continue
            if self.table is None:
                raise InputError(
                    f"A saved result keeps the coded columns of {other!r}, and not its values. "
                    "Pass the table of the fit as data=."
                )
            if other not in self.table or self.table.column(other).ndim > 1:
                return f"{other} is not a single column of the data"
        return ""

    def _offset_terms(self, names: Sequence[str]) -> list[Variable]:
        return [t for t in self.design.recipe.offset_terms if not set(names).isdisjoint(t.columns)]

    def _reached(self, names: Sequence[str]) -> list[str]:
        """Return some variables, and those that share a column with them."""
        shared = (other for name in names for j in self.columns[name] for other in self.reads[j])
        return sorted(set(shared))

    def _values(self, name: str) -> pd.Series:
        """Return a variable in the rows of the fit, with NaN for whatever was imputed."""
        design = self.design
        sources = design.sources
        if sources is not None and name in sources.names:
            source = sources.names.index(name)
            values = pd.Series(sources.cells.values[:, source], copy=True)
            if (completion := self.fit.completion) is not None:
                values.iloc[completion.bad[completion.bad[:, 1] == source, 0]] = np.nan
            return values
        if name in design.recipe.copied:
            return pd.Series(design.matrix.column(design.recipe.copied[name]))
        assert self.table is not None
        column = self.table.column(name).iloc[design.input_rows.used].reset_index(drop=True)
        factors = [] if sources is None else self._factors(name)
        if sources is not None and factors and factors[0].name in sources.own_levels:
            return column.astype(object).fillna(MISSING_LEVEL)
        return column

    def _factors(self, name: str) -> list[Variable]:
        """Return the factors that have a variable's values as their levels."""
        return [
            variable
            for variable in self.design.recipe.variables()
            if variable.levels is not None
            and name
            == (variable.expression.factor_column if variable.expression else variable.name)
        ]
