"""Approximate leave-one-out loss, which sets the shrinkage when classes are nearly separated.

There a few rows carry all the loss, and a fit can drive it toward 0 with no more columns. A
criterion that counts columns then cannot see overfitting. One Newton step leaves out row ``i``:

    η₋ᵢ = ηᵢ - qᵢ·uᵢ/(1 - vᵢ·qᵢ),    qᵢ = xᵢ'H⁻¹xᵢ,

for its score ``u``, its curvature ``v`` and the Hessian ``H`` on the selected columns. See Rahnama
Rad and Maleki (2020), A scalable estimate of the out-of-sample prediction error via approximate
leave-one-out cross-validation, JRSS B 82. When to use it is our rule.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from berhureg.counts import are_counts
from berhureg.covariance.degrees import active_columns
from berhureg.families.estimation import Estimation
from berhureg.matrices import arrays
from berhureg.solvers.path import Point
from berhureg.tuning.evidence import WIDE_SHARE
from berhureg.tuning.information import first_minimum
from berhureg.tuning.limits import Binding
from berhureg.tuning.search import Estimate

LEAVE_ONE_OUT = "loo"
"""A result's `criterion` when the leave-one-out loss chose λ."""
CLEARLY_WORSE = 1.1
"""A fit is replaced only if its leave-one-out loss is this many times the smallest."""


def checked_by_leave_one_out(found: Estimate) -> Estimate:
    """Let leave-one-out overrule an information criterion, if the classes nearly separate."""
    prepared = found.prepared
    problem = prepared.problem
    if found.criterion in (None, "cv") or len(found.lams) < 2 or found.path.lam2:
        return found
    if not problem.is_nearly_separated(problem.fitted(found.point)):
        return found
    # With many columns the pilot overfits the rows, so the loss of a larger fit is too optimistic.
    is_crowded = prepared.n_candidates > WIDE_SHARE * problem.nobs
    points = found.path.points[: found.chosen + 1 if is_crowded else None]
    values = np.full(len(found.lams), np.inf)
    values[: len(points)] = [leave_one_out(problem, point) for point in points]
    if values[found.chosen] <= CLEARLY_WORSE * values.min():
        return found
    best = first_minimum(values, 1e-6 * values.min())
    return replace(found, chosen=best, criterion=LEAVE_ONE_OUT, values=values, binding=Binding())


def leave_one_out(problem: Estimation, point: Point) -> float:
    """Return the mean of each row's loss under the fit to the other rows.

    ``H`` excludes the penalty, whose adaptive weights themselves depend on the row left out.
    """
    loss = problem.loss
    columns = active_columns(problem, point)
    predictor = problem.fitted(point)
    curvature = loss.curvature(problem.response, predictor, point.scale)
    forms = problem.row_forms(curvature, columns)
    room = np.maximum(1 - curvature * forms, 1e-9)
    # A row of counts leaves out one of its trials, which is either a success or a failure.
    response = problem.response
    is_counted = problem.freq is not None and not are_counts(response)
    parts: list[tuple[Any, Any]] = (
        [(1.0, response), (0.0, 1 - response)] if is_counted else [(response, 1.0)]
    )
    total = 0.0
    for outcome, share in parts:
        outcome = np.broadcast_to(outcome, response.shape)
        held_out = predictor - forms * loss.score(outcome, predictor, point.scale) / room
        total += arrays.total(share * loss.row_values(outcome, held_out, point.scale), problem.freq)
    return total / problem.nobs
