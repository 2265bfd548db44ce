"""Find where a target is selected, along the line on which only its own estimate moves.

The target is a coefficient of the model with every column, and the only condition is its own
selection, as in Liu, Markovic and Tibshirani (2018), More powerful post-selection inference. They
find the region in closed form for the lasso. Finding it by running the whole procedure is ours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from berhureg.errors import BerhuregError
from berhureg.fitting.steps import Plain
from berhureg.inference.selective.targets import Measure, Target
from berhureg.matrices import ALL, Matrix
from berhureg.objective.duality_gap import CONVERGED_GAP
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.procedure import coefficients

_FARTHEST = 50.0
"""A column that is not selected this many standard errors out is taken never to be."""
_CLEAR = 6.0
"""For a statistic this far from a boundary, the boundary's exact position hardly matters."""
_FINEST = 0.005
"""In standard errors. Near the observed statistic, the p-value is proportional to the distance."""
_STRONG = 7.5
"""Beyond this statistic, one fit at half of it replaces the search. That moves the end of an
interval by about 0.02 standard errors at most."""
_CARRIED = 1.4
"""The radius that selects a term was found in one direction. This is the margin for the others."""


class Line(NamedTuple):
    """The observed statistic, the region that selects the target, its rank, and failed fits."""

    statistic: float
    region: list[float]
    rank: int = 1
    failures: int = 0


@dataclass(frozen=True, eq=False)
class LineSearch:
    """Repeats the procedure with the response moved. `full` is the fit of all of `full_exog`.

    `rays` has the searches of the terms that are selected as wholes.
    """

    sample: Sample
    estimator: Estimator
    tuning: Tuning
    full: Plain
    full_exog: Matrix
    params: np.ndarray
    rays: Sequence[tuple[Target, Line]] = ()

    def along(self, target: Target) -> Line:
        """Search a single estimate's whole line, or the ray on which several grow together."""
        measure = Measure.of(target, self.full)
        rank = len(measure.estimates)
        single = rank == 1
        whitening = measure.whitening()
        if whitening is None:
            return Line(math.nan, [])
        scores = np.abs(whitening) @ measure.estimates if single else whitening @ measure.estimates
        observed = float(scores[0] if single else np.linalg.norm(scores))
        is_free = not self.estimator.weights[target.columns].all()
        if is_free or self._is_carried_by_its_term(target, observed):
            return Line(observed, [-math.inf if single else 0.0, math.inf], rank)
        unit = np.abs(whitening) if single else (scores / observed @ whitening)[None]
        shift = self._response_shift(unit @ measure.loadings)
        # A lone coefficient is 0 somewhere between its signs, so a few points find where.
        terms = self.estimator.hierarchy or self.estimator.terms
        signed = len(target.rows) == 1 and (
            terms is None or not any(terms.labels[target.columns[0]] in t for t in terms.composite)
        )
        failures = []

        def state(params: np.ndarray) -> int:
            own = params[target.columns]
            return int(np.sign(target.rows[0] @ own)) if signed else int(own.any())

        def state_at(statistic: float) -> int:
            moved = replace(
                self.sample, response=self.sample.response + (statistic - observed) * shift
            )
            try:
                params, gap = coefficients(moved, self.estimator, self.tuning)
            except BerhuregError:
                params = 0 * self.params
                gap = math.inf
            failures.append(gap > CONVERGED_GAP)
            return state(params)

        now = state(self.params) or 1
        noise = 0.0 if single else math.sqrt(rank)
        halfway = observed / 2
        if abs(halfway) > noise + _STRONG / 2 and state_at(halfway) == now:
            # The exact boundary below that hardly matters, and ending it here is conservative.
            region = [-math.inf, -abs(halfway)] * single + [abs(halfway), math.inf]
            return Line(observed, region, rank, sum(failures))
        if single:
            scan = [-3.0, 0.0, 3.0] if signed else [-4.5, -3.0, -1.5, 0.0, 1.5, 3.0, 4.5]
        else:
            scan = np.arange(0.0, noise + 5, 1.25).tolist()
        return Line(observed, _region(state_at, scan, observed, now, single), rank, sum(failures))

    def _is_carried_by_its_term(self, target: Target, statistic: float) -> bool:
        """Tell whether the rest of a column's term is strong enough to keep it in the model.

        Along the column's line, the term's squared radius is the column's square plus a constant.
        """
        for term, ray in self.rays:
            if target.columns[0] in term.columns and ray.rank > 1 and ray.region:
                return ray.statistic**2 - statistic**2 > (_CARRIED * ray.region[-2]) ** 2
        return False

    def _response_shift(self, loadings: np.ndarray) -> np.ndarray:
        """Return the change of the response that raises the statistic by 1.

        The full fit then moves by its covariance with the statistic, and its residuals stay.
        """
        covariance = self.full.covariance
        moves = covariance.factor @ loadings[0]
        exog = self.full_exog.block(ALL, covariance.columns)
        return (exog - exog[:, :1] * covariance.centre) @ moves


def _region(
    state_at: Callable[[float], int],
    scan: list[float],
    observed: float,
    state: int,
    whole_line: bool,
) -> list[float]:
    """Scan, go on outwards while unselected, and bisect wherever neighbouring states differ."""
    if abs(observed) > max(scan) + 3.5:
        scan = [*scan, observed - math.copysign(3.0, observed)]
    states = {point: state_at(point) for point in scan if abs(point - observed) > 0.25 or not point}
    states[observed] = state
    for end, direction in [(max, 1.0), (min, -1.0)][: 1 + whole_line]:
        while not states[last := end(states)] and abs(last) < _FARTHEST:
            further = last + direction * max(abs(last), 3.0)
            states[further] = state_at(further)

    points = sorted(states)
    pending = list(pairwise(points))
    while pending:
        low, high = pending.pop()
        if states[low] != states[high] and high - low > _tolerance(low, high, observed):
            middle = (low + high) / 2
            states[middle] = state_at(middle)
            pending += [(low, middle), (middle, high)]

    points = sorted(states)
    region = [-math.inf if whole_line else 0.0] * bool(states[points[0]])
    for low, high in pairwise(points):
        if bool(states[low]) != bool(states[high]):
            region.append((low + high) / 2)
    return region + [math.inf] * (len(region) % 2)


def _tolerance(low: float, high: float, observed: float) -> float:
    """Place a boundary to a small part of a standard error, and of its distance from the data."""
    distance = max(low - observed, observed - high)
    if distance > _CLEAR and abs(observed) > _CLEAR:
        return 1.0
    return min(max(0.4 * distance, _FINEST), 0.1)
