"""From the best half of the rows to all the rows that agree with it.

Each row is judged by its standardized residual from a fit to the other kept rows. That is ``r/√(1 -
h)`` if it is kept, and ``r/√(1 + h)`` if not, where ``h`` is its leverage, so good leverage points
stay. This is the test of Atkinson and Riani's (2000) forward search, taken in large steps. The
cutoff narrows for a row so remote that matching its prediction is weak evidence. The rules for
remote rows and for a factor's levels are ours.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.covariance.bread import WHOLE_LEVERAGE
from berhureg.matrices import arrays
from berhureg.matrices.rank import split_spectrum
from berhureg.resistance.spreads import level_spreads
from berhureg.resistance.trimming import Rows

_CUTOFF = 3.1
"""In standard deviations of Gaussian noise. With few rows it widens as Student's t does."""
_STRICTEST = 0.7
"""The cutoff for the least precise prediction, as a multiple of the usual cutoff."""
_ROUNDS = 30
"""The rows nearly always settle in five."""
_VAGUE = 10.0
"""If a prediction's variance exceeds this multiple of the noise's, its row is admitted only after
rows with more precise predictions."""
_VOTERS = 200
"""At most this many such rows are checked against each other. The work grows as its square."""


class Agreement(NamedTuple):
    """The residuals from a fit to the kept rows, and what they would be at average leverage."""

    resid: np.ndarray
    adjusted: np.ndarray
    hat: np.ndarray
    root: np.ndarray
    df: float
    unseen: np.ndarray
    """Marks the rows outside the kept ones' span, of which that fit says nothing."""

    @classmethod
    def of(cls, rows: Rows, kept: np.ndarray) -> Agreement:
        """Fit least squares to the kept rows."""
        weights = kept * rows.freq
        root, null = split_spectrum(arrays.gram(rows.matrix, weights))
        coefs = root @ (weights * rows.response @ rows.matrix @ root)
        resid = rows.response - rows.matrix @ coefs
        hat = np.empty(len(kept))
        for part in arrays.row_chunks(len(kept), len(root)):
            whitened = rows.matrix[part] @ root
            hat[part] = np.einsum("ij,ij->i", whitened, whitened)
        lost = np.abs(rows.matrix @ (null / np.linalg.norm(null, axis=0))).max(axis=1, initial=0.0)
        # Each row is judged as a prediction from the others, which spares good leverage points.
        own = hat * rows.freq
        variance = np.where(own < WHOLE_LEVERAGE, (1 - own) * (1 - own + hat), np.inf)
        variance = np.where(kept, variance, 1 + hat)
        # Matching an imprecise prediction is weak evidence, so the cutoff applies to the density.
        strictness = np.maximum(1 - np.log1p(hat * ~kept) / _CUTOFF**2, _STRICTEST**2)
        df = max(weights.sum() - root.shape[1], 1.0)
        adjusted = np.abs(resid) / np.sqrt(variance * strictness)
        return cls(resid, adjusted, hat, root, df, ~kept & (lost > 1e-4))


def readmitted(
    rows: Rows, kept: np.ndarray, levels: list[np.ndarray], remote: np.ndarray
) -> np.ndarray:
    """Let in the rows that the kept ones predict, and put out the others, until that settles.

    `levels` numbers the levels of each factor, and `remote` marks rows with extreme predictors.
    """
    nobody = np.zeros(len(kept), dtype=bool)
    if not remote.any() or (kept & ~remote) @ rows.freq < 0.7 * (kept @ rows.freq):
        return _settled(rows, kept, levels, remote, nobody, first=True)
    kept = _settled(rows, kept & ~remote, levels, remote, remote, first=True)
    if _agree_by_chance(rows, kept, levels, remote):
        return kept
    return _settled(rows, kept, levels, remote, nobody, first=False)


def _agree_by_chance(
    rows: Rows, kept: np.ndarray, levels: list[np.ndarray], remote: np.ndarray
) -> bool:
    """Tell whether remote rows scatter so evenly about the fit that those near it prove nothing.

    A remote prediction is imprecise, so some of many outliers will match it and then bias the fit.
    """
    fit = Agreement.of(rows, kept)
    limits = _limits(rows, fit, kept, levels, remote, first=False)
    scores = (np.sign(fit.resid) * fit.adjusted / limits)[remote]
    near = np.abs(scores) <= 1
    beside = [(side * scores > 1) & (side * scores <= 4) for side in (1, -1)]
    # Together the two bands are three times as wide as the one between them.
    by_chance = 2 * min(band @ rows.freq[remote] for band in beside) / 3
    return bool(by_chance > 0 and by_chance >= near @ rows.freq[remote] / 4)


def _settled(
    rows: Rows,
    kept: np.ndarray,
    levels: list[np.ndarray],
    remote: np.ndarray,
    barred: np.ndarray,
    first: bool,
) -> np.ndarray:
    seen = set()
    for number in range(_ROUNDS):
        fit = Agreement.of(rows, kept)
        limit = _limits(rows, fit, kept, levels, remote, first and not number)
        before = kept
        kept = (fit.adjusted <= limit) & ~fit.unseen & ~barred
        waiting = _waiting(rows, fit, kept & ~before & (number < _ROUNDS // 2), limit)
        kept &= ~waiting
        for labels in [*levels, 1 * fit.unseen]:
            kept = _with_every_level(kept, labels, fit.resid, limit, remote)
        changed = np.count_nonzero(kept != before)
        is_steady = number and changed <= 1e-3 * len(kept) and not waiting.any()
        if is_steady or kept.tobytes() in seen:
            break
        seen.add(kept.tobytes())
    return kept


def _waiting(rows: Rows, fit: Agreement, entering: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Mark the imprecisely predicted entering rows that must wait for a later round.

    Only those with the most precise predictions, and that agree with most others, enter now. At the
    end of a spline, one outlier admitted early would exclude the good rows beyond it.
    """
    waiting = entering & (fit.hat > _VAGUE)
    if not waiting.any():
        return waiting
    vague = np.flatnonzero(waiting)[np.argsort(fit.hat[waiting])[:_VOTERS]]
    whitened = rows.matrix[vague] @ fit.root
    hat = fit.hat[vague]
    resid = fit.resid[vague]
    # Column j holds what becomes of the others' predictions once row j is in.
    cross = whitened @ whitened.T
    misses = resid[:, None] - cross * resid / (1 + hat)
    variances = 1 + hat[:, None] - cross**2 / (1 + hat)
    support = rows.freq[vague] @ (misses**2 <= limit[vague, None] ** 2 * variances)
    backed = vague[support >= np.median(support)]
    surest = fit.hat[entering & ~waiting].min(initial=fit.hat[backed].min())
    waiting[backed[fit.hat[backed] <= 3 * surest]] = False
    return waiting


def _limits(
    rows: Rows,
    fit: Agreement,
    kept: np.ndarray,
    levels: list[np.ndarray],
    remote: np.ndarray,
    first: bool,
) -> np.ndarray:
    """Return how large each row's adjusted residual may be."""
    cutoff = float(-special.stdtrit(fit.df, special.ndtr(-_CUTOFF)))
    scores = np.sign(fit.resid) * fit.adjusted
    # The best half says nothing of a level's spread: it may hold few of its rows, or all.
    own = level_spreads(scores, kept, rows.freq, [] if first else levels, remote | fit.unseen)
    usual = _deviation(rows, fit, kept, first, own == 0)
    if rows.ties is not None:
        usual = max(usual, rows.ties.least_spread(fit.adjusted))
    return np.maximum(cutoff * np.maximum(own, usual), 1e-9)


def _deviation(
    rows: Rows, fit: Agreement, kept: np.ndarray, first: bool, usual: np.ndarray
) -> float:
    """Estimate the noise in the `usual` rows, allowing for the rows that were cut off."""
    nobs = rows.freq.sum()
    count = kept @ rows.freq
    if first:
        # The best half fits too well, so the median is taken over all rows.
        return arrays.median_spread(
            fit.adjusted[~fit.unseen],
            rows.freq[~fit.unseen],
            -1.0,
            skip=min(count - fit.df, 0.12 * nobs),
        )
    edge = _CUTOFF if nobs > count else math.inf
    inner = special.chdtr(3, edge**2) / special.chdtr(1, edge**2)
    weights = rows.freq * (kept & usual if (kept & usual).any() else kept)
    df = fit.df * weights.sum() / count
    return math.sqrt(weights @ np.where(weights > 0, fit.resid, 0.0) ** 2 / df / inner)


def _with_every_level(
    kept: np.ndarray, labels: np.ndarray, resid: np.ndarray, limit: np.ndarray, remote: np.ndarray
) -> np.ndarray:
    """Centre a level on its median row if most of it is rejected, so that none is lost whole."""
    totals = np.bincount(labels)
    inside = np.bincount(labels, kept)
    for level in np.flatnonzero(2 * inside < totals):
        members = np.flatnonzero(labels == level)
        voters = members[~remote[members]]
        if not voters.size:  # one such row fits itself, and harms nothing else
            voters = members[[np.abs(resid[members]).argmin()]]
        ranked = np.sort(resid[voters])
        middle = min(ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2], key=abs)
        agreeing = voters[np.abs(resid[voters] - middle) <= limit[voters]]
        if len(agreeing) > inside[level]:
            kept[members] = False
            kept[agreeing] = True
    return kept
