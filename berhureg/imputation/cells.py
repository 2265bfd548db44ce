"""Detect cellwise outliers, so that they can be imputed as missing values are.

Each cell gets log odds of being an outlier. They start from its robust z score, after its column is
transformed to symmetry, as Raymaekers and Rousseeuw (2021), Transforming variables to central
normality, advise. They fall if the rest of its row predicts it, as in Rousseeuw and Van den Bossche
(2018), Detecting deviating data cells, Technometrics 60. The odds are then multiplied by the
likelihood ratio of the row's residual without the cell and with it, under a t distribution. That
use of the response is ours.
"""

from __future__ import annotations

import numpy as np

from berhureg.imputation.by_variable import ByVariable

_EVEN_ODDS = 3.7
"""The z score at which the odds are even. A Gaussian column has one cell in 5,000 further out."""
_SUSPECT = 2.9
"""A cell with a smaller z score is never flagged, since the response alone could not distinguish it
from an outlier in y."""
_SUREST = 4.0
"""The largest log odds from the z score alone. Real columns can be heavy-tailed even after the
transformation."""
ACQUITTED = -2.0
"""The log odds of a cell that the rest of its row predicts. Two outlying cells can predict each
other, so the odds stay high enough for the response to flag it."""
_UNEXPLAINED = 0.3
"""A cell counts as predicted if the prediction error is under this share of its distance from the
mean. A larger share would miss typos in correlated columns."""
_FEWEST_VALUES = 10
"""A column with fewer distinct values is taken to be a code or a rating, and is not checked."""
_PILE_SHARE = 0.1
"""A value that occurs in more than this share of the rows is not used to estimate the scale."""
_CLEAR_SKEW = 2.3
"""A column is transformed only if the skewness of its bulk exceeds this many standard errors.
Otherwise outliers could be mistaken for a long tail."""
_ROWS_READ = 5000
"""The quantiles use about this many rows at most. More would not change which cells are flagged."""
_TAILS = 5.0
"""The degrees of freedom of the noise's t distribution. With lighter tails, outliers in y would be
attributed to cells."""


def prior_log_odds(values: np.ndarray) -> np.ndarray:
    """Return each of the (n × q) cells' log odds of being an outlier, from its column alone.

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
        # The MAD is noisy, and outliers inflate it. The moments of the bulk are more accurate.
        for _ in range(2):
            bulk = np.where(np.abs(straight) < 3.5 * spreads, straight, np.nan)
            spreads = np.sqrt(
                np.nansum(bulk**2, axis=0) / np.count_nonzero(~np.isnan(bulk), axis=0)
            )
        scores = _straightened(values - middle, gamma) / spreads
    return np.where(has_tail & ~in_pile, scores, 0.0)


def _straightened(offsets: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Take the logarithm on the long side only, since its pole is near the short side."""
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

    Without its suspect cells, a row has the residual `resid` and the variance `variances`. `own` is
    the part of that variance which comes from treating each cell as missing. Restoring the cell
    moves the fitted value by `changes`, and adds `doubts`, the variance of that move.
    """

    def log_density(resid: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return -(np.log(variances) + (_TAILS + 1) * np.log1p(resid**2 / variances / _TAILS)) / 2

    left = np.maximum(variances[:, None] - own, 0.05 * variances[:, None])
    without = log_density(resid, variances)[:, None]
    return without - log_density(resid[:, None] - changes, left + doubts)
