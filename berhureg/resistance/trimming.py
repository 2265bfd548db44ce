"""Least trimmed squares by concentration steps, with deterministic starts for wide tables.

LTS minimises the sum of the smallest half of the squared residuals. A concentration step fits the
current half, and takes the half that this fits best: Rousseeuw and Van Driessen (2006), Computing
LTS regression for large data sets. A half is penalized if many of its rows are remote in one
direction, since a tight cluster is easy to fit. That penalty and the starts from rankings are ours.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from berhureg.matrices import arrays
from berhureg.resistance.outlyingness import component_scores, outlyingness, robust_scores
from berhureg.resistance.spreads import Ties

_RANDOM_STARTS = 300
"""With 40% of outliers and six columns, this many almost surely include a clean subset."""
_RANDOM_UP_TO_COLUMNS = 12
"""Beyond this, a random subset is hardly ever clean."""
_FINALISTS = 8
"""Only these get the long runs of steps."""
_FAR = (3.0, 7.0)
"""The remoteness at which a row starts to count against a fit, and at which it counts in full."""
_FAR_COST = 12.0
"""The penalty for remote rows, on the scale of the log of the trimmed squares. A higher one would
reject good leverage points."""
_TAIL_SHARE = 0.2
"""A long tail alone can make this share of the rows remote, so smaller shares are penalized
alike."""
_JUDGED_SHARE = 0.58
"""Fits are judged on more than half of the rows, so that a tight cluster of 40% cannot win."""


class Rows(NamedTuple):
    """Robustly scaled rows, times the roots of any precision weights."""

    matrix: np.ndarray
    response: np.ndarray
    freq: np.ndarray
    """Ignored in trimming, which is given a row for each copy."""
    ties: Ties | None = None

    def some(self, rows: np.ndarray) -> Rows:
        """Return some of the rows."""
        return Rows(self.matrix[rows], self.response[rows], self.freq[rows])

    def smallest(self, sizes: np.ndarray, share: float) -> np.ndarray:
        """Mark, along the last axis, this share of the rows; more if the columns need them."""
        nobs, width = self.matrix.shape
        needed = min((nobs + width + 1) // 2, max(_JUDGED_SHARE * nobs, 2.5 * width))
        rank = math.ceil(min(max(share * nobs, needed), nobs) - 1e-9) - 1
        return np.asarray(sizes <= np.partition(sizes, rank, axis=-1)[..., [rank]] * (1 + 1e-9))

    def residuals(self, subsets: np.ndarray) -> np.ndarray:
        """Fit least squares to each marked subset, and return the sizes of all rows' residuals."""
        weights = 1.0 * subsets
        width = self.matrix.shape[1]
        if width <= _RANDOM_UP_TO_COLUMNS:
            squares = (self.matrix[:, :, None] * self.matrix[:, None, :]).reshape(-1, width**2)
            grams = (weights @ squares).reshape(-1, width, width)
        else:
            parts = (self.matrix[subset] for subset in subsets)
            grams = np.array([arrays.gram(part) for part in parts])
        # A subset may lack a factor's level. The damping then gives that level no effect.
        diagonals = np.einsum("bii->bi", grams)
        diagonals += 1e-10 * np.where(diagonals > 0, diagonals, 1.0)
        coefs = np.linalg.solve(grams, (weights * self.response @ self.matrix)[..., None])[..., 0]
        return np.abs(self.response - coefs @ self.matrix.T)


def trimmed_half(rows: Rows, extra_starts: list[np.ndarray]) -> np.ndarray:
    """Mark the half of the rows that one linear model fits best."""
    scores = robust_scores(rows.matrix)
    distances = np.abs(np.hstack([scores, component_scores(scores)]))
    orders = _orders(rows, scores, distances.max(axis=1, initial=0.0))
    far = np.interp(distances, _FAR, (0.0, 1.0))
    subsets = np.vstack([rows.smallest(orders, 0.5), *extra_starts])
    if rows.matrix.shape[1] <= _RANDOM_UP_TO_COLUMNS:
        subsets = np.vstack([subsets, _random_starts(rows, far)])
    sizes = _concentrated(rows, subsets, 2)
    best = np.argsort(_badness(rows, sizes, far), kind="stable")[: _FINALISTS // 2]
    sizes = _concentrated(rows, rows.smallest(sizes[best], 0.5), 8)
    return rows.smallest(sizes[_badness(rows, sizes, far).argmin()], 0.5)


def _orders(rows: Rows, scores: np.ndarray, remoteness: np.ndarray) -> np.ndarray:
    """Rank the rows in several ways, of which at least one should put the outliers last."""
    response = robust_scores(rows.response[:, None])
    joint = np.hstack([scores, response])
    orders = [
        np.maximum(remoteness, outlyingness(joint)),
        np.linalg.norm(joint, axis=1),
        rows.residuals(np.ones((1, len(joint)), dtype=bool))[0],
    ]
    # A cluster to one side leaves the other side's half clean.
    directions = np.hstack([response, component_scores(joint)]).T
    orders += [*directions, *-directions]
    if scores.size:
        longest_tail = np.argmax(np.minimum(scores**2, 100).sum(axis=0))
        orders += [remoteness, np.abs(scores[:, longest_tail])]
    return np.array(orders)


def _random_starts(rows: Rows, far: np.ndarray) -> np.ndarray:
    """Return the most promising halves that grow from exact fits to a few rows."""
    count, width = rows.matrix.shape
    draws = np.random.default_rng(0).random((_RANDOM_STARTS, min(count, 300)))
    elemental = draws <= np.sort(draws, axis=1)[:, [min(width, draws.shape[1]) - 1]]
    some = np.linspace(0, count - 1, draws.shape[1]).astype(int)
    few = rows.some(some)
    sizes = _concentrated(few, elemental, 3)
    best = np.argsort(_badness(few, sizes, far[some]), kind="stable")[:_FINALISTS]
    subsets = np.zeros((len(best), count), dtype=bool)
    subsets[:, some] = few.smallest(sizes[best], 0.5)
    return subsets


def _concentrated(rows: Rows, subsets: np.ndarray, steps: int) -> np.ndarray:
    """Fit each subset and take the half that it fits best, again and again."""
    sizes = rows.residuals(subsets)
    for _ in range(steps - 1):
        before = subsets
        subsets = rows.smallest(sizes, 0.5)
        if np.array_equal(before, subsets):
            break
        sizes = rows.residuals(subsets)
    return sizes


def _badness(rows: Rows, sizes: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Score fits by their trimmed squares, plus a penalty for relying on a remote cluster.

    `far` has a column per direction. Long tails make most rows remote in some direction, and only
    a cluster makes many remote in the same one.
    """
    half = rows.smallest(sizes, 0.5)
    judged = rows.smallest(sizes, _JUDGED_SHARE)
    capped = np.minimum(sizes, 4 * (sizes * half).max(axis=1, keepdims=True))
    squares = np.mean(capped**2, axis=1, where=judged)
    far_share = (half @ far).max(axis=1, initial=0.0) / half.sum(axis=1)
    return np.log(np.maximum(squares, 1e-18)) + _FAR_COST * np.maximum(far_share, _TAIL_SHARE)
