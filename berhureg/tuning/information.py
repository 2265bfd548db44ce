"""Information criteria along a path.

A criterion is ``log(loss) + price·df·degree/(2n)``. Here ``price`` is the penalty per degree of
freedom: ``log n`` for BIC (Schwarz, 1978), 2 for AIC (Akaike, 1974) and ``log n + log p`` for the
extended BIC (Chen and Chen, 2008, with γ = ½). A family with a dispersion has its deviance in place
of ``log(loss)``.

Huber's loss grows with an outlier until the fit no longer matters to its logarithm, so plain BIC
would choose the empty model. The robust form, which every criterion but ``"bic"`` takes, subtracts
the gross outliers' contribution from the loss. That form is ours.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.families.held_out import winsorized_response
from berhureg.matrices.arrays import total
from berhureg.objective.losses import OUTLIER_SPREADS
from berhureg.solvers.path import Point

CRITERIA = ("bic", "robust-bic", "aic", "ebic", "cv")
_GROSS_SPREADS = 20.0
"""A residual beyond this many sigma is a gross outlier. Smaller outliers change the criterion
little, and subtracting their contribution would favour large models."""
_TURN_COLUMNS = 100
"""A criterion counts as past its minimum only after this many more columns have entered, and at
least half as many as the best fit has."""
_TURN_SHARE = 0.2
"""Even without shrinkage, the gain in fit from those columns must fall short of the criterion's
penalty for them by this share. The gain from real effects is many times that penalty."""


class Reference(NamedTuple):
    """The least penalized admissible fit, which says which rows are gross outliers."""

    fitted: np.ndarray
    spread: float
    df: float

    @classmethod
    def of(cls, problem: Estimation, point: Point, df: float) -> Reference:
        """Describe the fit at a point whose penalized columns use `df` degrees of freedom."""
        fitted = problem.fitted(point)
        df += problem.n_given
        return cls(fitted, problem.sigma(fitted, df), df)


def gross_limit(problem: Estimation, spread: float) -> float:
    """Return the size of residual from which a robust criterion takes a row as a gross outlier."""
    return problem.outlier_limit(spread) * _GROSS_SPREADS / OUTLIER_SPREADS


def _robust_losses(
    problem: Estimation, points: Sequence[Point], losses: np.ndarray, reference: Reference
) -> np.ndarray:
    """Subtract from each loss what the gross outliers add to it at the reference fit."""
    loss = problem.loss
    far = gross_limit(problem, reference.spread)
    gross = np.flatnonzero(np.abs(problem.response - reference.fitted) > far)
    if not gross.size:
        return losses

    def constant(response: np.ndarray) -> float:
        resid = response - reference.fitted
        return total(loss.row_values(resid, resid.clip(-far, far), 0.0), problem.freq)

    if (whole := constant(problem.response)) < 1e3 * problem.loss_unit:
        return losses - whole
    response = problem.response.copy()
    fits = np.array([problem.fitted(point)[gross] for point in points])
    margin = max(far, 2 * loss.linear_beyond(max(point.scale for point in points)))
    response[gross] = winsorized_response(response[gross], fits, reference.fitted[gross], margin)
    values = [loss.value(response, problem.fitted(p), problem.freq) for p in points]
    return np.array(values) - constant(response)


def price_of(name: str, nobs: float, n_candidates: int) -> float:
    """Return a criterion's penalty per degree of freedom. Cross-validation is treated as AIC."""
    prices = {"aic": 2.0, "cv": 2.0, "ebic": math.log(nobs * max(n_candidates, 1))}
    return prices.get(name, math.log(nobs))


def has_turned(
    problem: Estimation, points: Sequence[Point], df: Sequence[float], price: float
) -> bool:
    """Tell whether a criterion has risen so far above its minimum that it will not come back.

    The last fit's loss is extrapolated to what it would be without shrinkage, as the excess is
    proportional to ``λ²``. The rule is ours. It assumes that columns enter in order of strength, so
    that later ones improve the fit less.
    """

    def last_fit() -> tuple[np.ndarray, float]:
        return problem.fitted(points[-1]), df[-1] + problem.n_given

    misfit = problem.misfit(np.array([point.loss for point in points]), last_fit)
    misfit = 2 * problem.nobs * misfit / problem.loss.degree
    best = int(np.argmin(misfit + price * np.array(df)))
    more = df[-1] - df[best]
    if more < max(_TURN_COLUMNS, df[best] / 2) or not points[-1].penalty.lam:
        return False
    ratio = (points[-2].penalty.lam / points[-1].penalty.lam) ** 2
    unshrunk = misfit[-1] - (misfit[-2] - misfit[-1]) / (ratio - 1)
    return bool(misfit[best] - unshrunk <= (1 - _TURN_SHARE) * price * more)


def information_criterion(
    name: str,
    problem: Estimation,
    points: Sequence[Point],
    df: np.ndarray,
    n_candidates: int,
    reference: Reference,
) -> np.ndarray:
    """Return the criterion at each point."""
    nobs = problem.nobs
    price = price_of(name, nobs, n_candidates)
    losses = np.array([point.loss for point in points])
    if name != "bic":
        losses = _robust_losses(problem, points, losses, reference)
    misfit = problem.misfit(losses, lambda: (reference.fitted, reference.df))
    return misfit + price * df * problem.loss.degree / (2 * nobs)


def first_minimum(values: np.ndarray, tolerance: float) -> int:
    """Return the position of the least value; among near ties, the first and most penalized."""
    return int(np.argmax(values <= values.min() + tolerance))
