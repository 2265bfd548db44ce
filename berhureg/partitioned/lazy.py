"""Predictions and residuals as lazy Dask Series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from berhureg.fit.value import Fit
from berhureg.inference import intervals
from berhureg.partitioned.passes import Passes
from berhureg.partitioned.reading import Reader
from berhureg.partitioned.source import Source


@dataclass(frozen=True, eq=False)
class _OwnRows:
    fit: Fit
    reader: Reader
    which: str

    def __call__(self, frame: pd.DataFrame, number: int) -> pd.Series:
        parts = [pd.Series([], frame.index[:0], float)]
        for piece, numbers in self.reader.read(frame):
            values = numbers.matrix @ self.fit.params
            values += 0.0 if numbers.offset is None else numbers.offset
            values = values if self.which == "linear" else self.fit.family.mean(values)
            values = numbers.endog - values if self.which == "resid" else values
            parts.append(pd.Series(values, piece.index[numbers.positions]))
        return pd.concat(parts[1:] or parts)


@dataclass(frozen=True, eq=False)
class _NewRows:
    fit: Fit
    which: str

    def __call__(self, frame: pd.DataFrame, number: int) -> pd.Series:
        if not len(frame):
            return pd.Series([], frame.index, float)
        linear = intervals.predict(self.fit, frame, None, None).to_numpy()
        values = linear if self.which == "linear" else self.fit.family.mean(linear)
        return pd.Series(values, frame.index)


def of_own_rows(fit: Fit, source: Source, which: str) -> Any:
    """Return the ``"mean"``, the ``"linear"`` predictor or the ``"resid"`` of the rows used."""
    return source.passes.series(_OwnRows(fit, source.rows.reader, which))


def of_new_rows(fit: Fit, frame: Any, which: str) -> Any:
    """Return the ``"mean"`` or the ``"linear"`` predictor of each row of a Dask frame."""
    recipe = fit.design.recipe
    options = [name for name in (recipe.offset_option, recipe.exposure_option) if name]
    read = [name for variable in recipe.variables() for name in variable.columns]
    passes = Passes(frame, [*recipe.copied, *read, *map(str, options)])
    # A column that is lacking is reported now, and not when the result is computed.
    table = fit.design.recipe.table(frame._meta_nonempty)
    for name in _needed(fit, options):
        table.require(name, "the model needs")
    return passes.series(_NewRows(fit, which))


def _needed(fit: Fit, options: list[Any]) -> list[str]:
    recipe = fit.design.recipe
    blocks = (block for block in recipe.blocks if np.any(fit.params[block.start : block.stop]))
    variables = [*(part.variable for block in blocks for part in block.parts), *recipe.offset_terms]
    copied = [name for name, at in recipe.copied.items() if fit.params[at]]
    return [*copied, *(name for variable in variables for name in variable.columns), *options]
