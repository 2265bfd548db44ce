"""Name the levels that have too few rows beyond a quantile for its normal approximation.

A level's own coefficient fits its quantile from its rows alone. With ``m`` of them, the number
beyond the true quantile is binomial, and near normal only if ``m·min(q, 1 - q)`` is 5 or more.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from berhureg.design.encoding.term_columns import Block
from berhureg.design.formula.levels import level_label
from berhureg.errors import listing
from berhureg.families.display import Check
from berhureg.families.estimation import Estimation
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, Matrix, arrays
from berhureg.notes.remark import only_if_listed

_FEWEST_BEYOND = 5
"""With fewer, a test at 5% has up to three times its nominal type I error at q = 0.9."""
_GLIMPSE = 100
"""This many rows are enough to show that most numeric columns have more than two values."""


class _Term(NamedTuple):
    """A term made of factors and two-valued columns."""

    columns: list[int]
    variables: tuple[str, ...]


@only_if_listed(Check.THIN_LEVELS)
def thin_level_notes(fit: Fit, problem: Estimation, predictor: np.ndarray) -> Iterator[str]:
    """Yield one note for all such levels, unless all the standard errors are already in doubt."""
    if np.isnan(fit.bse).all() or problem.family.remarks(problem, predictor, 0.0, fit.df_used):
        return
    share = min(fit.model.options.q, 1 - fit.model.options.q)
    levels = _Levels(fit, _FEWEST_BEYOND / share)
    if names := list(dict.fromkeys([*levels.thin_cells(), *levels.thin_remainders()])):
        weighted = ", allowing for the weights," * (fit.design.weights is not None)
        yield (
            f"Under {_FEWEST_BEYOND} rows{weighted} are expected beyond this quantile where "
            f"{listing(names, 4)}. Tests and intervals that rest on those rows can mislead."
        )


class _Levels:
    """The sets of rows that the columns in the model fit apart from the others."""

    def __init__(self, fit: Fit, fewest: float) -> None:
        self.design = design = fit.design
        self.fewest = fewest
        self.counts = fit.counts
        self.inside = fit.in_model & design.slopes
        self.blocks = {block.start: block for block in design.recipe.blocks}
        self.terms = {}
        for name, at in design.terms.items():
            if (term := self._discrete(name, list(at))) is not None:
                self.terms[name] = term

    def _discrete(self, name: str, columns: list[int]) -> _Term | None:
        parts = [
            p for column in columns if column in self.blocks for p in self.blocks[column].parts
        ]
        term = _Term(columns, tuple(dict.fromkeys(p.variable.name for p in parts)) or (name,))
        if parts and all(part.coding for part in parts):
            return term
        matrix = self.design.matrix
        if not self.inside[columns].any():
            return None
        for rows in (slice(_GLIMPSE), ALL):
            if any(len(np.unique(matrix.block(rows, slice(j, j + 1)))) > 2 for j in columns):
                return None
        return term

    def _are_thin(self, labels: np.ndarray) -> np.ndarray:
        """Mark the rows whose label has too few, by Kish's effective number under weights."""
        once = arrays.counted(self.counts, self.design.weights)
        twice = arrays.counted(once, self.design.weights)
        sums = np.bincount(labels, once)
        is_thin = sums**2 < (1 - 1e-9) * self.fewest * np.bincount(labels, twice)
        return is_thin[labels] & (self.counts > 0)

    def thin_cells(self) -> Iterator[str]:
        """Name each term's levels that have too few rows, except those within one already named."""
        named = np.zeros(len(self.counts), dtype=bool)
        in_model = (item for item in self.terms.items() if self.inside[item[1].columns].any())
        for name, term in sorted(in_model, key=lambda item: len(item[1].variables)):
            is_product = len(term.variables) > 1
            others = self.terms.values() if is_product else [term]
            margins = [t for t in others if set(t.variables) <= set(term.variables)]
            columns = np.sort(np.concatenate([margin.columns for margin in margins]))
            # Levels whose columns were not selected are fitted as one.
            thin = self._are_thin(_patterns(self.design.matrix, columns[self.inside[columns]]))
            rows = np.flatnonzero(thin & ~named if is_product else thin)
            named |= thin
            if rows.size:
                cells = _patterns(self.design.matrix.take(rows), columns)
                firsts = rows[np.unique(cells, return_index=True)[1]]
                yield from sorted(self._cell_name(name, term, row) for row in firsts)

    def thin_remainders(self) -> Iterator[str]:
        """Name the reference level of adjacent 0/1 columns that exclude each other, if thin."""
        runs: list[tuple[list[str], np.ndarray]] = []
        for name, (columns, _) in self.terms.items():
            if len(columns) > 1 or not self.inside[columns[0]]:
                continue
            marks = self.design.matrix.column(columns[0]) != 0
            names, taken = runs.pop() if runs and not (runs[-1][1] & marks).any() else ([], False)
            runs.append(([*names, name], taken | marks))
            if len(runs) > 1 and len(runs[-2][0]) == 1:
                del runs[-2]
        for names, taken in runs:
            if len(names) > 1 and self._are_thin(taken.astype(int))[~taken].any():
                yield f"all of {names[0]} to {names[-1]} are 0"

    def _cell_name(self, name: str, term: _Term, row: int) -> str:
        values = self.design.matrix.block(slice(row, row + 1))[0]
        levels = [self._level(variable, values) for variable in term.variables]
        if None not in levels:
            return " and ".join(f"{v} = {at}" for v, at in zip(term.variables, levels, strict=True))
        return f"{name} is as in row {self.design.row_labels[row]}"

    def _level(self, variable: str, values: np.ndarray) -> str | None:
        """Read a variable's level off its own term's columns in one row, if it has such a term."""
        for term in self.terms.values():
            if term.variables == (variable,):
                block = self.blocks.get(term.columns[0])
                return _decoded(block, values[term.columns])
        return None


def _decoded(block: Block | None, values: np.ndarray) -> str:
    if block is None or (coding := block.parts[0].coding) is None:
        return f"{values[0]:g}"
    levels = block.parts[0].variable.levels or []
    if coding.table.ndim == 2:
        return level_label(levels[np.abs(coding.table - values).sum(axis=1).argmin()])
    codes = (
        coding.table[values != 0]
        if values.any()
        else np.setdiff1d(range(len(levels)), coding.table)
    )
    return level_label(levels[codes[0]])


def _patterns(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Give the same label to rows that are equal in these columns."""
    part = matrix.take(ALL, columns)
    lows, highs = part.extremes()
    probe = (2 + np.sin(np.arange(1.0, len(columns) + 1) ** 2)) / np.where(
        highs > lows, highs - lows, 1.0
    )
    return np.unique(np.round(part @ probe, 9), return_inverse=True)[1]
