"""Centre and scale the design's columns, in a copy or by a map on the coefficients.

With an intercept, column ``x`` becomes ``√w·(x - mean)/sd``, where ``w`` are the precision weights
and the moments are weighted, with divisor ``n``. Without one it is not centred.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from berhureg.errors import InputError
from berhureg.matrices import arrays
from berhureg.matrices.arrays import LARGEST, ROUNDING, counted
from berhureg.matrices.dense import DenseMatrix
from berhureg.matrices.mapped import MappedMatrix
from berhureg.matrices.protocol import ALL, Matrix
from berhureg.matrices.sparse import SparseMatrix

_CELLS_NOT_COPIED = 8_000_000
"""A smaller design is copied: 64 MB is no burden, and a copy is quicker to read."""
_ROWS_PER_COLUMN_NOT_COPIED = 200
"""So is a wider one, whose solvers read parts of it again and again."""
_LARGEST_SHIFT_NOT_COPIED = 30.0
"""A map subtracts the means after multiplying, which loses digits as the square of this."""


@dataclass(frozen=True, eq=False)
class WeightedColumns:
    """A design, the position of any intercept in it, and the rows' precisions and frequencies."""

    exog: Matrix
    intercept: int | None
    weights: np.ndarray | None
    freq: np.ndarray | None

    @property
    def nobs(self) -> float:
        """Number of observations: the sum of the frequencies."""
        return float(self.exog.shape[0] if self.freq is None else self.freq.sum())

    @property
    def importance(self) -> np.ndarray | None:
        """Each row's precision weight times its frequency, or None if all are 1."""
        return self.freq if self.weights is None else counted(self.weights, self.freq)

    @property
    def total_importance(self) -> float:
        """The sum of the rows' `importance`."""
        return float(self.exog.shape[0] if self.importance is None else self.importance.sum())

    @property
    def shares(self) -> np.ndarray:
        """Each row's share of the `importance`."""
        importance = counted(np.ones(self.exog.shape[0]), self.importance)
        return importance / importance.sum()

    @property
    def constant(self) -> float:
        """The value in the intercept's column, or 1 without one."""
        return (
            1.0 if self.intercept is None else float(self.exog.block(slice(1))[0, self.intercept])
        )

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Subtract each column's weighted mean."""
        return values - self.shares @ values

    def deviations(self, columns: np.ndarray) -> np.ndarray:
        """Return the weighted standard deviations of some design columns."""
        part = self.exog.take(ALL, columns)
        squares = part.column_squares(self.shares)
        variances = squares - (self.shares @ part) ** 2
        for place in np.flatnonzero(variances < 1e-4 * squares).tolist():  # those have cancelled
            variances[place] = self.shares @ self.centred(part.column(place)) ** 2
        return np.sqrt(variances)


class Scaled(NamedTuple):
    """The columns less their `shifts` and over their `sizes`, and the `lengths` they then have."""

    matrix: Matrix
    shifts: np.ndarray
    sizes: np.ndarray
    lengths: np.ndarray
    constant: np.ndarray


def scale_columns(
    sample: WeightedColumns, columns: np.ndarray, divided: np.ndarray, exact: bool
) -> Scaled:
    """Centre the columns if an intercept leads them, and give those `divided` a variance of 1.

    An array is copied if it is small, or if the caller needs the `exact` columns. Any other kind of
    matrix is always mapped.
    """
    if isinstance(sample.exog, SparseMatrix):
        return _sparse(sample, sample.exog, columns, divided)
    if not isinstance(sample.exog, DenseMatrix):
        return _mapped(sample, columns, divided)[0]
    n_rows = sample.exog.shape[0]
    is_large = n_rows * len(columns) >= _CELLS_NOT_COPIED
    is_tall = n_rows >= _ROWS_PER_COLUMN_NOT_COPIED * len(columns)
    if is_large and is_tall and not exact:
        scaled, is_accurate = _mapped(sample, columns, divided)
        if is_accurate:
            return scaled
    return _copied(sample, columns, divided)


def _sparse(
    sample: WeightedColumns, exog: SparseMatrix, columns: np.ndarray, divided: np.ndarray
) -> Scaled:
    """Map the columns, after centring the full ones in a copy if their means are too large."""
    scaled, is_accurate = _mapped(sample, columns, divided)
    if is_accurate:
        return scaled
    shifts = np.zeros(exog.shape[1])
    if sample.intercept is not None:
        shifts[exog.full] = np.median(exog.values[:: exog.shape[0] // 1000 + 1], axis=0)
        shifts[sample.intercept] = 0.0
    shifted = exog.less(shifts[exog.full])
    lows, highs = (part[columns] for part in shifted.extremes())
    _check_magnitudes(np.array([lows, highs]), np.maximum(highs, -lows), columns)
    scaled, _ = _mapped(replace(sample, exog=shifted), columns, divided)
    return scaled._replace(shifts=scaled.shifts + shifts[columns])


def _mapped(
    sample: WeightedColumns, columns: np.ndarray, divided: np.ndarray
) -> tuple[Scaled, bool]:
    """Scale by the raw moments, and tell whether those show every column's variation."""
    exog = sample.exog
    total = sample.total_importance
    with np.errstate(over="ignore", invalid="ignore"):
        means = (sample.shares @ exog)[columns]
        squares = exog.column_squares(sample.importance)[columns] / total
        deviations = np.sqrt(np.maximum(squares - means * means, 0.0))
    flat = ~(deviations > 1e-6 * np.abs(means))
    lows, highs = exog.take(ALL, columns[flat]).extremes()
    flat[flat] = lows == highs
    deviations[flat] = 0.0
    is_accurate = (deviations < LARGEST) & (deviations > 1 / LARGEST)
    is_accurate &= np.abs(means) <= _LARGEST_SHIFT_NOT_COPIED * deviations

    sizes = np.where(divided & ~flat, deviations, 1.0)
    if sample.intercept is None:
        sizes = np.where(divided & flat & (means != 0), np.abs(means), sizes)
        deviations = np.sqrt(squares)
        means = np.zeros(len(columns))
    else:
        sizes[0] = deviations[0] = sample.constant
        means[0] = 0.0
        flat[0] = False
        is_accurate[0] = True
    factors = (deviations != 0) / sizes
    targets = np.arange(len(columns))
    shape = (exog.shape[1], len(columns))
    mapping = sparse.csr_array((factors, (columns, targets)), shape)
    if sample.intercept is not None:
        places = np.full(len(columns), sample.intercept), targets
        mapping -= sparse.csr_array((means * factors / sample.constant, places), shape)
    roots = None if sample.weights is None else np.sqrt(sample.weights)
    lengths = deviations / sizes * math.sqrt(total)
    scaled = Scaled(MappedMatrix(exog, mapping, roots), means, sizes, lengths, flat)
    return scaled, bool((is_accurate | flat).all())


def _copied(sample: WeightedColumns, columns: np.ndarray, divided: np.ndarray) -> Scaled:
    """Measure and copy the columns a few at a time, while they are in the cache."""
    n_rows = sample.exog.shape[0]
    has_intercept = sample.intercept is not None
    shifts, sizes, lengths = np.zeros((3, len(columns)))
    constant = np.zeros(len(columns), dtype=bool)
    shares = sample.shares
    importance = sample.importance
    total = sample.total_importance

    width = max(100_000 // n_rows, 1)
    out = np.empty((n_rows, len(columns)), order="F")
    for start in range(0, len(columns), width):
        part = slice(start, start + width)
        chosen = columns[part]
        block = out[:, part]
        adjacent = (np.diff(chosen) == 1).all()  # then no copy is needed
        raw = sample.exog.block(ALL, slice(chosen[0], chosen[-1] + 1) if adjacent else chosen)
        means = shares @ raw
        np.subtract(raw, means, out=block)
        leftover = shares @ block
        block -= leftover
        means += leftover
        with np.errstate(over="ignore"):
            deviations = np.sqrt(arrays.column_squares(block, importance) / total)
        flat = deviations <= ROUNDING * np.abs(means)
        _check_magnitudes(block, deviations, chosen)

        size = np.where(divided[part] & ~flat, deviations, 1.0)
        if has_intercept:
            block[:, flat] = deviations[flat] = 0.0
            if start == 0:
                block[:, 0] = size[0] = deviations[0] = raw[0, 0]
                means[0] = 0.0
                flat[0] = False
            shifts[part] = means
        else:
            block[:] = raw
            deviations = np.hypot(deviations, means)
            size = np.where(divided[part] & flat & (means != 0), np.abs(means), size)
        block *= 1 / size
        if sample.weights is not None:
            block *= np.sqrt(sample.weights)[:, None]
        sizes[part] = size
        lengths[part] = deviations / size
        constant[part] = flat
    return Scaled(DenseMatrix(out), shifts, sizes, lengths * math.sqrt(total), constant)


def _check_magnitudes(block: np.ndarray, deviations: np.ndarray, columns: np.ndarray) -> None:
    for position in np.flatnonzero(~((deviations < LARGEST) & (deviations > 1 / LARGEST))):
        peak = np.abs(block[:, position]).max()
        if peak > 0:
            raise InputError(
                f"Column {columns[position]} of the design, counting from 0, varies by "
                f"{peak:.3g}, too extreme to square. Rescale it."
            )
