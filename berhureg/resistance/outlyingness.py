"""How far rows lie from the bulk, by measures with a high breakdown point.

The shortest half is Rousseeuw and Leroy's (1988) estimate of scale. The distances take
concentration steps toward the minimum covariance determinant, as in Rousseeuw and Van Driessen
(1999), Technometrics 41, from one start. The treatment of piles of equal values is ours.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr, chdtri

from berhureg.matrices import arrays
from berhureg.matrices.rank import split_spectrum

SHORTEST_HALF = 1.349
"""The length of the shortest half of the standard normal distribution."""
_FEW_VALUES = 4
"""A column with no more distinct values than this is not checked for extreme values."""
_ROWS_READ = 1000
"""A location from this many rows is off by 4% of a standard deviation."""
_COMPONENTS = 3
"""A cluster shows in the first few principal components, and each further one adds false
positives."""
_PILE_SHARE = 0.25
"""A value that this share of the rows have, a "pile", would shrink the shortest half badly."""

REMOTE = 5.0
"""A cell this many standard deviations out is extreme. Fewer would catch skewed columns' tails."""


def evenly_spaced(n_rows: int, count: int) -> np.ndarray:
    """Pick about `count` rows from all over, in a pattern that no period of the data can match."""
    if n_rows <= count:
        return np.arange(n_rows)
    return np.unique((np.arange(count) * 0.6180339887498949 % 1 * n_rows).astype(int))


def representatives(freq: np.ndarray | None, n_rows: int, count: int) -> np.ndarray:
    """Pick about `count` of the rows as if they were repeated by their frequencies."""
    if freq is None:
        return evenly_spaced(n_rows, count)
    reached = np.cumsum(freq)
    copies = max(round(reached[-1]), n_rows)
    return np.searchsorted(reached, (evenly_spaced(copies, count) + 0.5) * reached[-1] / copies)


def shortest_halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's centre and spread, and mark the columns with more than a few values.

    They come from the shortest interval that holds half of the values. Unlike the median, it stays
    put when two fifths of them move to one side.
    """
    ranked = np.sort(values[evenly_spaced(len(values), _ROWS_READ)], axis=0)
    half = len(ranked) // 2
    columns = np.arange(ranked.shape[1])
    lengths = ranked[half:] - ranked[: len(ranked) - half]
    # Rounded values tie, and then the middle of the ties is free of the column's sign and units.
    ties = lengths <= lengths.min(axis=0) * (1 + 1e-9)
    middles = (ranked[half:] + ranked[: len(ranked) - half]) / 2
    centres = (middles * ties).sum(axis=0) / ties.sum(axis=0)
    spreads = lengths.min(axis=0) / SHORTEST_HALF
    for column in columns[spreads == 0]:
        # Only rounding separates the centre from the value that most rows share.
        centres[column] = ranked[half, column]
        spreads[column] = arrays.median_spread(values[:, column] - centres[column], None) or 1.0
    varied = np.count_nonzero(np.diff(ranked, axis=0), axis=0) >= _FEW_VALUES
    return centres, spreads, varied


def locations(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refine `shortest_halves` by the moments of the values near them.

    A tight cluster at the centre shrinks the shortest half, and one to the side stretches it. A
    pile of equal values, as the zeros of a spline or an interaction, says nothing of the spread.
    """
    centres, spreads, varied = shortest_halves(values)
    some = values[evenly_spaced(len(values), _ROWS_READ)]
    piles = _piles(some, centres, spreads)
    low, high = np.quantile(some, [0.15, 0.85], axis=0)
    nearer_side = np.minimum(centres - low, high - centres)
    spreads = np.where(varied, np.clip(nearer_side, spreads, 20 * spreads), spreads)
    piled = varied & ~np.isnan(piles)
    off_pile = some != piles
    for column in np.flatnonzero(piled):
        centres[column] = piles[column]
        sizes = np.abs(some[off_pile[:, column], column] - piles[column])
        spreads[column] = np.quantile(sizes, 0.38) / 0.5  # as under the normal distribution
    for cutoff in (2.5, 2.5, 3.5, 3.5, 3.5):
        offsets = some - centres
        near = (np.abs(offsets) <= cutoff * spreads) & (off_pile | ~piled)
        offsets *= near
        shifts = offsets.sum(axis=0) / near.sum(axis=0) * ~piled
        variances = np.einsum("ij,ij->j", offsets, offsets) / near.sum(axis=0) - shifts**2
        usable = varied & (variances > 1e-6 * spreads**2)
        centres = centres + shifts * usable
        spreads = np.where(usable, np.abs(variances) ** 0.5, spreads)
    return centres, spreads, varied


def _piles(values: np.ndarray, centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the one value in each shortest half that many rows share, or NaN."""
    ranked = np.sort(values, axis=0)
    span = max(int(_PILE_SHARE * len(values)), 2)
    shared = ranked[span:] == ranked[:-span]
    shared &= np.abs(ranked[span:] - centres) <= (0.5 + 1e-9) * SHORTEST_HALF * spreads
    lowest = ranked[span:].min(axis=0, where=shared, initial=np.inf)
    highest = ranked[span:].max(axis=0, where=shared, initial=-np.inf)
    return np.where(lowest == highest, lowest, np.nan)


def has_pile(values: np.ndarray) -> np.ndarray:
    """Mark the columns in which so many rows share a value that a compact half would be flat."""
    ranked = np.sort(values[evenly_spaced(len(values), _ROWS_READ)], axis=0)
    span = max(int(_PILE_SHARE * len(ranked)), 2)
    return np.asarray((ranked[span:] == ranked[:-span]).any(axis=0))


def robust_scores(values: np.ndarray) -> np.ndarray:
    """Centre and scale the columns that have more than a few values, and leave out the others."""
    centres, spreads, varied = locations(values)
    return (values[:, varied] - centres[varied]) / spreads[varied]


def component_scores(scores: np.ndarray) -> np.ndarray:
    """Project on the leading principal components, along which a cluster of outliers lies."""
    if scores.shape[1] < 2:
        return scores[:, :0]
    tamed = scores.clip(-10, 10)
    tamed = tamed - tamed.mean(axis=0)
    if tamed.shape[1] > len(tamed):
        return robust_scores(np.linalg.eigh(tamed @ tamed.T)[1][:, -_COMPONENTS:])
    return robust_scores(tamed @ np.linalg.eigh(tamed.T @ tamed)[1][:, -_COMPONENTS:])


def outlyingness(scores: np.ndarray) -> np.ndarray:
    """Return each row's largest score, in a column or in a leading component."""
    return np.abs(np.hstack([scores, component_scores(scores)])).max(axis=1, initial=0.0)


def robust_distances(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return Mahalanobis distances from the most compact majority, and their dimension."""
    scores = robust_scores(values)
    count, width = scores.shape
    if not width:
        return np.zeros(count), 0
    some = evenly_spaced(count, max(_ROWS_READ, 20 * width))
    part = scores[some]
    squares = outlyingness(scores[some])
    for step in range(12):
        # Concentrate on the nearest half first, and then let in all that are not far from it.
        share = 0.5 + min(width / len(part), 0.8) / 2
        inside = squares <= (np.quantile(squares, share) if step < 6 else chdtri(width, 0.005))
        if inside.sum() <= width + 1:
            inside = squares <= np.quantile(squares, share)
        centre = part[inside].mean(axis=0)
        root, _ = split_spectrum(arrays.gram(part[inside] - centre) / inside.sum())
        kept = inside.mean() if step < 6 else 0.995
        root *= np.sqrt(chdtr(width + 2, chdtri(width, 1 - kept)) / kept)
        squares = np.sum(((part - centre) @ root) ** 2, axis=1)
    return np.linalg.norm((scores - centre) @ root, axis=1), root.shape[1]
