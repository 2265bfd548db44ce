"""Find the cells that are wrong, so that they can be filled like holes.

A cell is judged by its log odds of being bad. Those start from how far out it lies in its column,
once that is made symmetric, as Raymaekers and Rousseeuw (2021), Transforming variables to central
normality, advise. The rest of its row can acquit it, as in Rousseeuw and Van den Bossche (2018),
Detecting deviating data cells, Technometrics 60. Letting the response vote, by how much better the
row fits with the cell or without, is ours.
"""

from __future__ import annotations

import numpy as np

from berhureg.imputation.by_variable import ByVariable

_EVEN_ODDS = 3.7
"""In deviations. A Gaussian column has one cell in 5,000 further out."""
_SUSPECT = 2.9
"""Nearer cells are not looked at: the response alone could not tell them from its own outliers."""
_SUREST = 4.0
"""The log odds that distance alone can give. Real columns have tails that no transform tames."""
ACQUITTED = -2.0
"""The log odds of a cell that its row bears out. Two bad cells can vouch for each other, so the
response may still convict it."""
_UNEXPLAINED = 0.3
"""The share of its distance that such a cell's row may leave. More lets neighbours' typos pass."""
_FEWEST_VALUES = 10
"""A column with fewer is a code or a rating, and has no tail."""
_PILE_SHARE = 0.1
"""A value that more of the rows share is no part of the column's spread."""
_CLEAR_SKEW = 2.3
"""The bulk must be skewed by this many standard errors, or bad cells could pass for a long tail."""
_ROWS_READ = 5000
"""Quantiles from more rows would change no verdict."""
_TAILS = 5.0
"""The degrees of freedom of the noise's t law. Lighter tails would blame cells for outliers in
y."""


def prior_log_odds(values: np.ndarray) -> np.ndarray:
    """Return each of the (n × q) cells' log odds of being bad, from its column alone.

    They are minus infinity unless the cell is suspect.
    """
    scores = np.nan_to_num(np.abs(symmetric_scores(values)))
    odds = np.minimum((np.minimum(scores, 1e3) ** 2 - _EVEN_ODDS**2) / 2, _SUREST)
    return np.where(scores > _SUSPECT, odds, -np.inf)


def symmetric_scores(values: np.ndarray) -> np.ndarray:
    """Return robust z scores after the shifted logarithm ``log(1 + γz)/γ``, or 0 if no tail.

    ``γ`` makes the 15%, 50% and 85% quantiles evenly spaced. It is 0 unless the bulk is skewed.
    """
    ranked = np.sort(values[:: len(values) // _ROWS_READ + 1], axis=0)
    counts = np.count_nonzero(~np.isnan(ranked), axis=0)
    has_tail = np.count_nonzero(np.diff(ranked, axis=0) > 0, axis=0) + 1 >= _FEWEST_VALUES
    span = max(int(_PILE_SHARE * len(ranked)), 3)
    piled = ranked[span:] == ranked[:-span]
    in_pile = np.zeros(values.shape, dtype=bool)
    for column in np.flatnonzero(piled.any(axis=0) & has_tail):
        piles, sizes = np.unique(ranked[span:, column][piled[:, column]], return_counts=True)
        pile = piles[sizes.argmax()]
        in_pile[:, column] = values[:, column] == pile
        if pile in (ranked[0, column], ranked[counts[column] - 1, column]) or sizes.max() > span:
            ranked[:, column] = np.sort(
                np.where(ranked[:, column] == pile, np.nan, ranked[:, column])
            )

    low, middle, high = _quantiles(ranked, [0.15, 0.5, 0.85])
    spreads = _quantiles(np.sort(np.abs(ranked - middle), axis=0), [0.5])[0] / 0.6745
    has_tail &= (spreads > 0) & (low < middle) & (middle < high)
    with np.errstate(all="ignore"):
        bulk = np.where(
            np.abs(ranked - middle) < 3.5 * spreads, (ranked - middle) / spreads, np.nan
        )
        size = np.count_nonzero(~np.isnan(bulk), axis=0)
        bulk -= np.nansum(bulk, axis=0) / size
        skew = np.nansum(bulk**3, axis=0) / size / (np.nansum(bulk**2, axis=0) / size) ** 1.5
        gamma = (high + low - 2 * middle) / ((high - middle) * (middle - low))
        gamma = np.where(skew * np.sign(gamma) > _CLEAR_SKEW * np.sqrt(6 / size), gamma, 0.0)
        straight = _straightened(ranked - middle, gamma)
        straight[straight * gamma < 0] = np.nan  # a short side would make the long one look wild
        spreads = _quantiles(np.sort(np.abs(straight), axis=0), [0.5])[0] / 0.6745
        # The median's spread is noisy, and bad cells inflate it. The bulk's moments do better.
        for _ in range(2):
            bulk = np.where(np.abs(straight) < 3.5 * spreads, straight, np.nan)
            spreads = np.sqrt(
                np.nansum(bulk**2, axis=0) / np.count_nonzero(~np.isnan(bulk), axis=0)
            )
        scores = _straightened(values - middle, gamma) / spreads
    return np.where(has_tail & ~in_pile, scores, 0.0)


def _straightened(offsets: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Draw the long tail in by the logarithm. The short one has a pole near, and stays as it is."""
    stretch = gamma * offsets
    return np.where(stretch > 1e-9, np.log1p(np.abs(stretch)) / gamma, offsets)


def _quantiles(ranked: np.ndarray, shares: list[float]) -> np.ndarray:
    """Read quantiles off sorted columns whose NaN come last. They do not depend on the sign."""
    last = np.maximum(np.count_nonzero(~np.isnan(ranked), axis=0) - 1, 0)
    places = np.outer(shares, last).round(9)
    below, above = (
        np.take_along_axis(ranked, f(places).astype(int), 0) for f in (np.floor, np.ceil)
    )
    return below + (above - below) * (places % 1)


def borne_out(rows: ByVariable) -> np.ndarray:
    """Mark the cells whose row predicts most of their distance from the mean."""
    cells = rows.incomplete.cells
    values = cells.modelled
    own = slice(values.shape[1])
    predicted = rows.law.from_the_others(rows.incomplete.sources.predictors(cells))[:, own]
    return np.abs(values - predicted) < _UNEXPLAINED * np.abs(values - rows.law.centres[own])


def response_log_odds(
    resid: np.ndarray,
    variances: np.ndarray,
    own: np.ndarray,
    changes: np.ndarray,
    doubts: np.ndarray,
) -> np.ndarray:
    """Return the (n × q) log likelihood ratios of the residual without each cell, over with it.

    Without its suspect cells a row has the residual `resid` and the variance `variances`, of which
    each cell's hole gives its `own` part. Putting the cell back moves the fit by its `changes`, and
    adds `doubts`, the variance of that move.
    """

    def log_density(resid: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return -(np.log(variances) + (_TAILS + 1) * np.log1p(resid**2 / variances / _TAILS)) / 2

    left = np.maximum(variances[:, None] - own, 0.05 * variances[:, None])
    without = log_density(resid, variances)[:, None]
    return without - log_density(resid[:, None] - changes, left + doubts)
