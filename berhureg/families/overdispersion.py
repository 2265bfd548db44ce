"""The negative binomial distribution around a Poisson fit, by which outliers are judged.

Its variance is ``μ + α·μ^p``, where ``p`` is 1 or 2 (Cameron and Trivedi, 1986, Journal of Applied
Econometrics 1). Both ``α`` and ``p`` maximise the likelihood at the fitted means.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special

from berhureg.matrices.arrays import n_observations, total

_EVIDENCE = 4.8
"""The gain in log-likelihood that shows overdispersion, in a one-sided test at about 0.1%."""
_ROWS_READ = 5000
"""Enough to estimate one parameter."""
_FAR = 1e-5
"""A count with a smaller tail probability is left out of the estimate, or it would mask itself."""

_NOTED_DISPERSION = 1.25
"""Below this, standard errors are too small by about a tenth at most."""

_NOTED_DEVIATIONS = 3.0
"""Pearson's statistic must also lie this many of its standard deviations above its mean."""


def excess(pearson: float, kurtosis: np.ndarray, freq: np.ndarray | None, df: float) -> float:
    """Return Pearson's statistic per degree of freedom if it is clearly above 1, and else 0.

    The statistic's variance is the sum of 2 plus each row's excess `kurtosis`.
    """
    left = n_observations(kurtosis, freq) - df
    deviation = math.sqrt(max(total(2 + kurtosis, freq), 0.0))
    limit = max(_NOTED_DISPERSION * left, left + _NOTED_DEVIATIONS * deviation)
    return pearson / left if left >= 1 and pearson >= limit else 0.0


def fitted_sizes(counts: np.ndarray, means: np.ndarray, freq: np.ndarray) -> np.ndarray | None:
    """Return each row's size ``μ²/(variance - μ)``, or None if Poisson's distribution will do."""
    rows = np.lexsort((counts, means))[:: len(counts) // _ROWS_READ + 1]
    rows = rows[freq[rows] > 0]
    # The first estimate omits the most extreme 1% of rows, and the second readmits most of them.
    deviations = np.abs(counts[rows] - means[rows]) / np.sqrt(means[rows])
    kept = rows[deviations < np.quantile(deviations, 0.99) * (1 - 1e-9)]
    for _ in range(2):
        if not kept.size:
            return None
        gain, sizes = _best(counts[kept], means[kept], freq[kept], means)
        below, equal, above = tails(counts[rows], means[rows], sizes[rows])
        kept = rows[np.minimum(below, above) + equal > _FAR]
    return sizes if gain > _EVIDENCE else None


def tails(counts: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the probabilities of a smaller, an equal and a larger count."""
    share = means / (sizes + means)
    below = np.where(counts > 0, special.betainc(sizes, np.maximum(counts, 1), 1 - share), 0.0)
    above = special.betainc(counts + 1, sizes, share)
    return below, np.exp(_log_mass(counts, means, sizes)), above


def poisson_log_mass(counts: np.ndarray, eta: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the log of each count's probability under Poisson's distribution."""
    return counts * eta - means - special.gammaln(counts + 1)


def _best(
    counts: np.ndarray, means: np.ndarray, freq: np.ndarray, all_means: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the gain over Poisson's log-likelihood, and the sizes at `all_means`."""
    poisson = freq @ poisson_log_mass(counts, np.log(means), means)
    typical = means.mean()
    found = []
    for power in (0, 1):
        best = optimize.minimize_scalar(
            lambda log_size, shape: -freq @ _log_mass(counts, means, np.exp(log_size) * shape),
            bounds=(-7.0, np.log(typical) + 9),
            args=((means / typical) ** power,),
        )
        found.append((-best.fun - poisson, np.exp(best.x) * (all_means / typical) ** power))
    return max(found, key=lambda pair: pair[0])


def _log_mass(counts: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    ways = -special.betaln(sizes, counts + 1) - np.log(sizes + counts)
    return np.asarray(ways - sizes * np.log1p(means / sizes) - counts * np.log1p(sizes / means))
