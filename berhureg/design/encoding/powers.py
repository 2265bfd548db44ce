"""Find the numeric columns that are a power of another, or a written product of two others.

The values decide, so that ``I(age**2)``, ``I((age - 40)^2)`` and an ``agesq`` that was computed
beforehand are all recognized as squares of ``age``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from berhureg.design.encoding.design import Design
from berhureg.matrices.rank import least_squares

_HIGHEST_DEGREE = 5
"""Beyond this, any smooth function would pass for a polynomial."""
_EXACT = 1e-4
"""A polynomial is exact if its residual norm is below this share of that of the next lower
degree. A power stored in single precision passes, and a logarithm over a narrow range does not."""
_MOST_SCREENED = 1000
"""Every pair of columns is screened up to this many; beyond it, those that the formula relates."""
_SCREENING_ROWS = 48
"""Few enough to compare all pairs at once, and far more than a polynomial can fit."""
_VERIFYING_ROWS = 5000
"""Each pair that passes the screen costs a regression on this many rows."""


def monomials(design: Design) -> dict[int, Counter[int]]:
    """Return for each power or product its base columns, each with its degree."""
    reads = {at: frozenset([name]) for name, at in design.recipe.copied.items()}
    computed: list[int] = []
    for block in design.recipe.blocks:
        if len(block.parts) == 1 and not block.parts[0].coding:
            computed += range(block.start, block.stop)
            sources = frozenset(block.parts[0].variable.columns)
            reads |= dict.fromkeys(range(block.start, block.stop), sources)
    related = {j: [k for k in reads if k != j and reads[k] <= reads[j]] for j in computed}
    pairs = {(power, base) for power, bases in related.items() for base in bases}
    if len(reads) <= _MOST_SCREENED:
        pairs.update(_screened_pairs(design, sorted(reads)))

    rows = slice(None, None, len(design.endog) // _VERIFYING_ROWS + 1)

    def values(*columns: int) -> np.ndarray:
        block = design.matrix.block(rows, np.array(columns))
        if design.sources is None:
            return block.T
        return block[design.sources.complete_rows(list(columns))[rows]].T

    degrees = [(_degree(*values(*pair)), *pair) for pair in pairs]
    found: dict[int, Counter[int]] = {}
    bases = set()
    # The highest degree goes first, so that x⁴ is a power of x and not of x².
    for degree, power, base in sorted(degrees, reverse=True):
        if degree and power not in found and power not in bases and base not in found:
            found[power] = Counter({base: degree})
            bases.add(base)
    for product in (j for j in computed if len(reads[j]) > 1 and j not in found):
        simpler = (k for k in related[product] if reads[k] < reads[product])
        for pair in combinations(simpler, 2):
            if _is_product(*values(product, *pair)):
                found[product] = sum((found.get(k, Counter([k])) for k in pair), Counter())
                break
    return found


def _screened_pairs(design: Design, columns: list[int]) -> Iterator[tuple[int, int]]:
    """Yield the pairs in which the first is a polynomial of the second on a few rows."""
    count = len(design.endog)
    rows = np.unique(np.linspace(0, count - 1, _SCREENING_ROWS).astype(int))
    values = design.matrix.block(rows, np.array(columns, dtype=int))
    varied = np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0) >= 2
    if len(rows) < _HIGHEST_DEGREE + 3 or varied.sum() < 2:
        return
    values = _standardized(values[:, varied])
    powers = values.T[:, :, None] ** np.arange(_HIGHEST_DEGREE + 1)
    bases = np.linalg.qr(powers)[0]
    # Two directions per base column that are orthogonal to all of its polynomials.
    probes = np.sin(np.arange(1.0, 2 * len(rows) + 1) ** 2).reshape(-1, 2)
    probes = probes - bases @ (bases.transpose(0, 2, 1) @ probes)
    misses = np.abs(probes[..., 0] @ values) + np.abs(probes[..., 1] @ values)
    np.fill_diagonal(misses, np.inf)
    named = np.array(columns)[varied].tolist()
    yield from ((named[power], named[base]) for base, power in np.argwhere(misses < 1e-3))


def _standardized(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    peaks = np.abs(centred).max(axis=0)
    return centred / np.where(peaks > 0, peaks, 1.0)


def _leftover(values: np.ndarray, *columns: np.ndarray) -> float:
    """Return the length of the residuals from a constant and these columns."""
    matrix = _standardized(np.column_stack(columns))
    values = _standardized(values)
    return float(np.linalg.norm(values - matrix @ least_squares(matrix, values)))


def _degree(values: np.ndarray, base: np.ndarray) -> int:
    """Return the degree of `values` as a polynomial of `base`, or 0 if it is none or linear."""
    distinct = len(np.unique(base))
    if distinct < 3:
        return 0
    scaled = _standardized(base)
    before = _leftover(values, scaled)
    if before <= 1e-6 * np.linalg.norm(_standardized(values)):
        return 0
    if distinct == 3:  # any function of three values is a quadratic, so ask for the square itself
        return 2 * (_leftover(values, (base / np.abs(base).max()) ** 2) <= _EXACT * before)
    for degree in range(2, min(_HIGHEST_DEGREE, distinct - 2) + 1):
        left = _leftover(values, *(scaled**power for power in range(1, degree + 1)))
        if left <= _EXACT * before:
            return degree
        before = left
    return 0


def _is_product(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    if len(values) < 6:
        return False
    additive = _leftover(values, first, second)
    crossed = _leftover(values, first, second, _standardized(first) * _standardized(second))
    return bool(additive > 1e-6 and crossed <= _EXACT * additive)
