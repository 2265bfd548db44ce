"""Condense the rows, in one pass, to a small problem that matches their loss near each fit.

Rows of high leverage, such as those of a rare level, are poorly approximated by a quadratic. They
are fetched once and held as they are. Leverages add up to the number of columns, so there cannot be
many of them. The other rows are condensed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from berhureg.errors import InputError
from berhureg.families import Family
from berhureg.families.condensed import Bulk, Gross, Sums, condensed, expansion_sums, without_rows
from berhureg.families.estimation import Estimation
from berhureg.families.response import on_rows, without_offset
from berhureg.matrices import DenseMatrix
from berhureg.matrices.arrays import counted
from berhureg.matrices.mapped import scaled_rows, shifted_columns
from berhureg.matrices.rank import inverse_root
from berhureg.objective.solution import Solution
from berhureg.partitioned.passes import Gathered, added
from berhureg.partitioned.reading import Numbers, Reader, stacked
from berhureg.partitioned.rows import Rows
from berhureg.preprocessing.inputs import Estimator
from berhureg.preprocessing.standardize import Standardized

HELD_ROWS = 20_000
HELD_ROWS_PER_COLUMN = 300
"""The larger of these two limits the number of rows that are held. A factor's level is held whole
if it has fewer rows than that limit divided by the number of columns."""
_HELD_CELLS = 20_000_000
"""A limit on those rows times the columns: 160 MB."""


@dataclass(frozen=True, eq=False)
class Coding:
    """Makes a problem of some rows, on the shifted columns and net of a rough intercept `level`.

    A row is held if its product with `leverage_root`, times its weight, has a square above 1. With
    no such root, all rows are.
    """

    reader: Reader
    family: Family
    shifts: np.ndarray
    level: float
    counts_weights: bool
    leverage_root: np.ndarray | None

    def problem(self, numbers: Numbers, counts: np.ndarray | None = None) -> Estimation:
        """Return the problem of rows that are shifted already, each of which `counts` so often."""
        weights = numbers.weights
        freq = numbers.freq_weights if counts is None else counted(counts, numbers.freq_weights)
        if weights is not None and self.counts_weights:
            freq = counted(weights.round(), freq)
            weights = None
        offset = np.full(len(numbers.endog), self.level)
        offset += 0.0 if numbers.offset is None else numbers.offset
        family, response = on_rows(self.family, numbers.endog, weights, offset)
        matrix = (
            numbers.matrix if weights is None else scaled_rows(numbers.matrix, np.sqrt(weights))
        )
        return Estimation(response, matrix, 0, family.loss, family=family, freq=freq)

    def shifted(self, numbers: Numbers) -> Numbers:
        """Subtract the shifts."""
        return numbers._replace(matrix=shifted_columns(numbers.matrix, self.shifts))

    def read(self, frame: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Numbers]]:
        """Yield the pieces of a partition, with their shifted numbers."""
        return ((piece, self.shifted(numbers)) for piece, numbers in self.reader.read(frame))

    def split(self, numbers: Numbers) -> tuple[np.ndarray, Estimation | None]:
        """Return the positions of the rows to hold, and the problem of the others."""
        if self.leverage_root is None:
            return np.arange(len(numbers.endog)), None
        forms = numbers.matrix.row_forms(self.leverage_root)
        is_held = counted(counted(forms, numbers.weights), numbers.freq_weights) > 1
        if is_held.all():
            return np.flatnonzero(is_held), None
        rest = numbers.on_rows(np.flatnonzero(~is_held)) if is_held.any() else numbers
        return np.flatnonzero(is_held), self.problem(rest)


@dataclass(frozen=True, eq=False)
class _Expand:
    coding: Coding
    fits: Sequence[Solution]
    gross: Gross | None
    is_first: bool

    def __call__(self, frame: pd.DataFrame, number: int) -> dict[str, Any] | None:
        return added(*(self._of_piece(numbers) for _, numbers in self.coding.read(frame)))

    def _of_piece(self, numbers: Numbers) -> dict[str, Any]:
        held, bulk = self.coding.split(numbers)
        found: dict[str, Any] = {"mark": numbers.mark}
        if bulk is not None:
            found["sums"] = [expansion_sums(bulk, *fit[:2], self.gross) for fit in self.fits]
        if self.is_first and bulk is not None:
            found["bulk"] = bulk.nobs, bulk.gram
        if self.is_first and len(held):
            found["held"] = Gathered((stacked([numbers.on_rows(held)]),))
        return found


class Expander:
    """Expands the loss of all the `rows` around fits of the shifted columns."""

    def __init__(self, rows: Rows, counts_weights: bool) -> None:
        self.rows = rows
        self.gross: Gross | None = None
        self._parts: tuple[Estimation, Bulk] | None = None
        design = rows.model.design
        family = rows.model.options.family
        level = 0.0
        if design.intercept is not None:
            sample = rows.sample
            response, offset = without_offset(family, sample.endog, sample.offset)
            counts = counted(counted(rows.counts, sample.freq_weights), sample.weights)
            level = family.level(response, offset, counts)
        root = None
        width = len(rows.shifts)
        most = max(HELD_ROWS, min(HELD_ROWS_PER_COLUMN * width, _HELD_CELLS // width))
        if rows.sums["rows"] > most:
            root = inverse_root(rows.sums["gram"])
            root = root * np.sqrt(most / max(root.shape[1], 1))
        self.coding = Coding(rows.reader, family, rows.shifts, level, counts_weights, root)

    @cached_property
    def sample(self) -> Estimation:
        """The problem of the sample, weighted to stand for all the rows."""
        return self.coding.problem(self.coding.shifted(self.rows.sample), self.rows.counts)

    @property
    def n_held(self) -> int:
        """The number of rows that are held. They come first in each problem."""
        assert self._parts is not None
        return self._parts[0].n_rows

    def expand(self, fits: Sequence[Solution]) -> list[Sums | None]:
        """Make a pass, and return the sums of the condensed rows at each fit."""
        found = self.rows.passes.run(_Expand(self.coding, fits, self.gross, self._parts is None))
        self.check(found)
        if self._parts is None:
            held = without_rows(self.sample)
            if "held" in found:
                held = self.coding.problem(stacked(found["held"].items))
            self._parts = held, Bulk(*found.get("bulk", (0.0, np.zeros((0, 0)))))
        return list(found.get("sums", [None] * len(fits)))

    def check(self, found: dict[str, Any] | None) -> None:
        """Refuse a pass that saw other rows than the first did."""
        if found is None or not np.allclose(found["mark"], self.rows.sums["mark"], 1e-11, 0.0):
            raise InputError(
                "The frame gave other rows in this pass than in the first. Its files may have "
                "changed, or it may draw random numbers. Write it to Parquet, or persist() it."
            )

    def condensed(self, sums: Sums | None, fit: Solution) -> Estimation:
        """Return the small problem that has these sums at this fit."""
        assert self._parts is not None
        return condensed(*self._parts, sums, fit.coefs, fit.scale)

    def standardized(self, estimator: Estimator) -> Standardized:
        """Return an estimator's coordinates. Only the Gram matrix of its problem means anything."""
        return self.rows.standardized(estimator, self.coding.counts_weights, self.coding.level)

    def in_coordinates(self, problem: Estimation, template: Standardized) -> Standardized:
        """Put a problem on the shifted columns into the coordinates of a `template`."""
        like = template.problem
        matrix = DenseMatrix(np.asfortranarray(problem.matrix @ self.rows.mapping(template)))
        changes = {"n_free": like.n_free, "groups": like.groups, "rounding": like.rounding}
        return replace(template, problem=replace(problem, matrix=matrix, **changes))  # type: ignore[arg-type]
