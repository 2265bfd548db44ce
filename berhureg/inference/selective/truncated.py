"""Student's t, or with infinite `df` the normal distribution, truncated to a region.

A region is a flat, increasing list of the ends of its intervals. Probabilities are computed as
logarithms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.optimize import brentq


def _log_cdf(x: np.ndarray, df: float) -> np.ndarray:
    if math.isinf(df):
        return special.log_ndtr(x)
    tail = special.stdtr(df, x)
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), special.log_ndtr(x))


def _log_mass(ends: np.ndarray, df: float) -> float:
    low = ends[::2]
    high = ends[1::2]
    low, high = low[low < high], high[low < high]
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)  # use the near tail
    upper = _log_cdf(high, df)
    with np.errstate(divide="ignore"):
        masses = upper + np.log(-np.expm1(_log_cdf(low, df) - upper))
    return float(np.logaddexp.reduce(masses, initial=-np.inf))


def _log_odds_above(z: float, region: Sequence[float], mean: float, df: float) -> float:
    ends = np.array(region) - mean
    return _log_mass(np.maximum(ends, z - mean), df) - _log_mass(np.minimum(ends, z - mean), df)


def pvalue(z: float, region: Sequence[float], df: float) -> float:
    """Return twice the smaller tail at `z`, for a distribution centred on 0."""
    return 2 * float(special.expit(-abs(_log_odds_above(z, region, 0.0, df))))


def interval(z: float, region: Sequence[float], df: float, alpha: float) -> list[float]:
    """Return the centres under which `z` lies in neither tail of probability ``alpha/2``."""
    odds = float(special.logit(alpha / 2))
    return [_centre(z, region, df, target) for target in (odds, -odds)]


def _centre(z: float, region: Sequence[float], df: float, target: float) -> float:
    def miss(mean: float) -> float:
        return _log_odds_above(z, region, mean, df) - target

    direction = 1.0 if miss(z) < 0 else -1.0
    near = z
    for distance in 2.0 ** np.arange(22 if math.isinf(df) else 11):
        far = z + direction * distance
        if direction * miss(far) > 0:
            return float(brentq(miss, near, far, xtol=1e-10))
        near = far
    # Student's tails are too heavy to rule out any centre beside a region with only one side.
    return direction * math.inf if math.isinf(df) else _centre(z, region, math.inf, target)


def radial_pvalue(radius: float, region: Sequence[float], rank: int, df: float) -> float:
    """Return the upper tail at `radius` of the length of `rank` such variables."""
    ends = np.array(region)

    def mass(ends: np.ndarray) -> float:
        tails = (
            special.chdtrc(rank, ends**2)
            if math.isinf(df)
            else special.fdtrc(rank, df, ends**2 / rank)
        )
        return float(tails[::2].sum() - tails[1::2].sum())

    whole = mass(ends)
    if whole > 0:
        return mass(np.maximum(ends, radius)) / whole
    return 0.0 if radius > ends[0] + 1 else math.nan  # both tails underflow
