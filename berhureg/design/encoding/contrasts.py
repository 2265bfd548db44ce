"""The columns that code a factor's levels."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from scipy.linalg import block_diag

from berhureg.design.data import limits
from berhureg.design.formula.levels import find_reference, level_label
from berhureg.errors import FormulaError

MISSING_LEVEL = "<NA>"
"""The last level of a factor that has missing values, if its rows are kept."""


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of a factor.

    Attributes
    ----------
    table : ndarray
        A matrix with a row per level. Or, for dummies, the level that each column marks, as the
        matrix would grow with the square of the levels.
    suffixes : tuple of str
        What each column adds to the factor's name.
    """

    table: np.ndarray
    suffixes: tuple[str, ...]

    @property
    def reference(self) -> int | None:
        """The level at which every column is 0, if there is one."""
        if self.table.ndim == 2:
            levels = np.flatnonzero(~self.table.any(axis=1))
        else:
            levels = np.setdiff1d(np.arange(len(self.table) + 1), self.table)
        return int(levels[0]) if len(levels) else None

    def column(self, codes: np.ndarray, position: int) -> np.ndarray:
        """Return one column, with NaN where the code is -1."""
        if self.table.ndim == 2:
            return np.append(self.table[:, position], np.nan)[codes]
        return np.where(codes < 0, np.nan, codes == self.table[position])


def code_factor(
    levels: list[Any], contrast: Any, full: bool, name: str, has_missing: bool = False
) -> Coding:
    """Code a factor with a column per level if `full`, and otherwise with one fewer.

    If it `has_missing`, its last level stands for the missing values, and is not the user's.
    """
    labels = [level_label(level) for level in levels]
    if len(levels) == 1 and not full:
        return Coding(np.zeros((1, 1)), (f"[T.{labels[0]}]",))
    if contrast is None or contrast is patsy.Treatment or type(contrast) is patsy.Treatment:
        marked = list(range(len(levels)))
        if not full:
            reference = getattr(contrast, "reference", None)
            del marked[0 if reference is None else find_reference(levels, reference, name)]
        prefix = "" if full else "T."
        return Coding(np.array(marked), tuple(f"[{prefix}{labels[at]}]" for at in marked))
    if len(levels) > 2 and has_missing:
        # The level for missing values takes no part in an ordering or a mean of the other levels,
        # unless the user's contrast matrix has a row for it.
        with contextlib.suppress(FormulaError):
            known = code_factor(levels[:-1], contrast, full, name)
            suffix = f"[{'' if full else 'T.'}{MISSING_LEVEL}]"
            return Coding(block_diag(known.table, 1.0), (*known.suffixes, suffix))
    if len(levels) > limits.MAX_CONTRAST_LEVELS:
        raise FormulaError(
            f"{name} has {len(levels):,} levels, and the limit for contrasts other than "
            f"Treatment is {limits.MAX_CONTRAST_LEVELS:,}. Use the default contrasts."
        )
    try:
        with np.errstate(all="ignore"):
            coded = code_contrast_matrix(full, levels, contrast)
        matrix = np.array(coded.matrix, dtype=float)
        if matrix.ndim != 2 or len(matrix) != len(levels) or not np.isfinite(matrix).all():
            raise ValueError(f"they need a finite row for each of the {len(levels)} levels used")
    except Exception as error:
        raise FormulaError(
            f"Cannot apply the contrasts of {name}: {error}. Give Treatment, Sum, Helmert, Diff, "
            "Poly or a matrix."
        ) from error
    return Coding(matrix, tuple(coded.column_suffixes))
