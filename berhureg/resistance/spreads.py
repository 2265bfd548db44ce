"""The scale for the outlier cutoff, when the response has ties or the variance is unequal.

Ties are not evidence of a small scale, so they set a lower bound on it. A factor's level whose
noise is clearly larger is judged by its own scale. Noise that changes with a numeric column is not
allowed for. These rules are ours. Each only ever widens the cutoff, and only on clear evidence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.matrices import arrays
from berhureg.resistance.outlyingness import SHORTEST_HALF

_TIED_SHARE = 0.1
"""The most that one value of the response counts toward the noise's spread."""
_TIE_FACTORS = {False: 0.8, True: 1.5}
"""The lower bound on the scale as a multiple of the MAD, by whether one value holds the majority.
Without a majority, the bound stays below the usual estimate unless that has collapsed. With one,
the other rows form a long tail."""
_NOISIER_LEVEL = 0.01
"""The significance level at which a factor's level gets its own scale. A false positive only widens
its cutoff a little."""
_FEWEST_IN_LEVEL = 8
"""Fewer rows cannot tell a noisy level from one with outliers."""


class Ties(NamedTuple):
    """A response's ties: each row's `weights` once those are discounted, and the values' `step`."""

    weights: np.ndarray
    step: float
    factor: float

    @classmethod
    def of(cls, response: np.ndarray, freq: np.ndarray) -> Ties | None:
        """Describe the ties, unless no value is shared by a large part of the rows."""
        values, codes, repeats = np.unique(response, return_inverse=True, return_counts=True)
        shares = np.bincount(codes, freq) / freq.sum()
        if len(values) < 2 or not ((shares > _TIED_SHARE) & (repeats > 2)).any():
            return None
        capped = np.minimum(shares, _TIED_SHARE)
        mode = shares.argmax()
        capped[mode] *= shares[mode] < 0.5  # a fit through the majority says nothing of the noise
        step = np.abs(np.delete(values, mode) - values[mode]).min()
        is_grid = len(values) > 2 and repeats[np.abs(values - values[mode]) <= step].min() > 2
        return cls(
            freq * (capped / shares)[codes],
            float(step) * is_grid,
            _TIE_FACTORS[bool(shares[mode] >= 0.5)],
        )

    def least_spread(self, sizes: np.ndarray) -> float:
        """Return the spread below which residuals of these sizes only reflect the ties."""
        return max(self.factor * arrays.median_spread(sizes, self.weights, -1.0), self.step / 2)


def level_spreads(
    scores: np.ndarray,
    kept: np.ndarray,
    freq: np.ndarray,
    levels: list[np.ndarray],
    remote: np.ndarray,
) -> np.ndarray:
    """Return for each row its level's spread if that is clearly above the others', and else 0.

    It comes from the level's kept rows. Too narrow a cutoff leaves those spread evenly up to it, so
    the estimate grows from round to round until the level's noise is in, and stops at any gap.
    """
    spreads = np.zeros(len(scores))
    weights = kept * freq
    for labels in levels:
        counts = np.bincount(labels, weights)
        squares = np.bincount(labels, weights * np.where(kept, scores, 0.0) ** 2)
        own = squares / np.maximum(counts, 1e-9)
        quiet = own <= np.median(own[labels[kept]]) if kept.any() else own >= 0
        quiet[own.argmax()] = False
        if not counts[quiet].sum() > 1:
            continue
        usual = squares[quiet].sum() / counts[quiet].sum()
        ratios = own / max(usual, 1e-18)
        pvalues = special.fdtrc(np.maximum(counts, 1e-9), counts[quiet].sum(), ratios)
        sizes = np.bincount(labels, ~remote)
        is_noisy = (pvalues < _NOISIER_LEVEL) & (ratios > 2) & (sizes >= _FEWEST_IN_LEVEL)
        noisy = np.sqrt(own) * is_noisy
        # A level's majority is no outlier, so where it is out, it shows the level's spread.
        inside = np.bincount(labels, kept & ~remote)
        for level in np.flatnonzero((2 * inside < sizes) & (sizes >= _FEWEST_IN_LEVEL)):
            members = scores[(labels == level) & ~remote]
            noisy[level] = max(noisy[level], _shortest_half_spread(members))
        spreads = np.maximum(spreads, noisy[labels])
    return spreads


def _shortest_half_spread(values: np.ndarray) -> float:
    ranked = np.sort(values)
    half = len(ranked) // 2
    return float((ranked[half:] - ranked[: len(ranked) - half]).min() / SHORTEST_HALF)
