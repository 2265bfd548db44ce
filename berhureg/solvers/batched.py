"""Newton's method for every λ of a small path at once, with one row of each array per λ.

On small problems the interpreter costs more than the arithmetic, so a hundred values of λ together
take little longer than one. This method has none of the safeguards of `active_set`, which takes
over the values that do not converge here. The arrangement is ours.

With ``m`` values of λ and ``p`` columns, coefficients and scores are (m × p), and Hessians are (m ×
p × p).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers import plan
from berhureg.solvers.batched_losses import BatchedLoss, LossBatch, outers
from berhureg.solvers.null_fit import NullFit
from berhureg.solvers.step_rules import score_precision

_ITERATIONS = 16
"""Nearly all fits converge in half as many. The rest go to the active-set method."""
_COARSE_STRIDE = 7
"""Every seventh λ is solved first. The others then start so near that two steps are enough."""
_TINY_CELLS = 1000
"""Below this, one more round of calls costs more than the steps that it saves."""


def solve_batched(
    problem: Problem, penalties: Sequence[Penalty], null: NullFit
) -> list[Solution | None]:
    """Solve at values of λ where some column enters. None marks a fit that did not converge.

    Unless the problem is tiny, a few values go first, and the others start by interpolation.
    """
    norm = penalties[0].norm
    count = len(penalties)
    levels = np.array([penalty[1:] for penalty in penalties])
    losses = plan.batched_loss(problem)
    points = np.full((count, problem.width + 1), np.nan)

    stride = _COARSE_STRIDE if problem.matrix.n_stored > _TINY_CELLS else 1
    few = np.unique([*range(0, count, stride), count - 1])
    starts = _leave_null(problem, norm, levels[few], null)
    points[few] = _iterate(problem, losses, norm, levels[few], starts, near=False)
    solved = few[~np.isnan(points[few, 0])]
    if solved.size and len(few) < count:
        rest = np.delete(np.arange(count), few)
        sizes = -levels.sum(axis=1)
        between = [np.interp(sizes[rest], sizes[solved], values) for values in points[solved].T]
        points[rest] = _iterate(
            problem, losses, norm, levels[rest], np.column_stack(between), near=True
        )
    pairs = zip(points[:, :-1], points[:, -1].tolist(), strict=True)
    return [Solution(coefs, scale) if scale > 0 else None for coefs, scale in pairs]


def _iterate(
    problem: Problem,
    losses: BatchedLoss,
    norm: WeightedL1,
    levels: np.ndarray,
    starts: np.ndarray,
    near: bool,
) -> np.ndarray:
    """Minimise at each pair of λ and λ₂. A point is the coefficients and the scale, or NaN."""
    points = np.full(starts.shape, np.nan)
    rows = np.arange(len(starts))
    coefs = starts[:, :-1]
    scale = starts[:, -1]
    step = np.zeros(coefs.shape)
    record = np.full(len(coefs), np.inf)
    # A fit that diverges is abandoned.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for iteration in range(_ITERATIONS):
            trial = coefs + step
            loss = losses(trial, scale, near or iteration > 0)
            now = _add_penalty(problem, loss, trial, norm, levels[rows])
            better = now.value < record * (1 + 1e-12)
            done = now.error <= 1
            if n_done := np.count_nonzero(done):
                points[rows[done]] = np.column_stack([trial, loss.scale])[done]
            if n_done == len(rows):
                break
            go = better & ~done
            step = step / 4
            coefs[go] = trial[go]
            scale[go] = loss.scale[go]
            record[go] = now.value[go]
            step[go] = _signed_steps(now, trial, go.nonzero()[0])
            if n_done:
                left = ~done
                rows = rows[left]
                coefs = coefs[left]
                scale = scale[left]
                step = step[left]
                record = record[left]
    return points


class _Criteria(NamedTuple):
    """The criterion at each row of coefficients. Those `moving` are active or about to enter."""

    value: np.ndarray
    error: np.ndarray
    signs: np.ndarray
    moving: np.ndarray
    descent: np.ndarray
    hessian: np.ndarray


def _add_penalty(
    problem: Problem, loss: LossBatch, coefs: np.ndarray, norm: WeightedL1, levels: np.ndarray
) -> _Criteria:
    lam = levels[:, :1]
    ridge = levels[:, 1:] * norm.penalized
    thresholds = lam * norm.weights
    diagonal = 2 * ridge
    hessian = loss.hessian
    score = loss.score - diagonal * coefs
    costs = thresholds * np.abs(coefs) + ridge * coefs * coefs
    if (
        derivatives := norm.derivatives(coefs, lam)
    ) is not None and derivatives.downdate is not None:
        # A norm equals its gradient times the coefficients.
        costs += derivatives.gradient * coefs
        score = score - derivatives.gradient
        diagonal = diagonal + derivatives.diagonal
        hessian -= outers(derivatives.downdate, derivatives.downdate)
    damping = 1e-13 * problem.column_squares / loss.scale[:, None]
    hessian.reshape(len(coefs), -1)[:, :: problem.width + 1] += diagonal + damping

    signs = np.sign(np.where(coefs, coefs, score)) * (thresholds > 0)
    descent = score - signs * thresholds
    moving = (coefs != 0) | (descent * signs >= 0)
    errors = np.abs(descent) * moving * score_precision(problem, thresholds)
    value = loss.value + costs.sum(axis=1)
    return _Criteria(value, errors.max(axis=1), signs, moving, descent, hessian)


def _leave_null(
    problem: Problem, norm: WeightedL1, levels: np.ndarray, null: NullFit
) -> np.ndarray:
    """Step off ``β = 0``, where BerHu has no derivative, along the ray of steepest descent."""
    (lam, ridge) = levels.T
    direction = norm.escape(null.score)
    scale = null.solution.scale
    slope = null.score @ direction - lam * norm.value(direction)
    curvature = direction @ problem.gram @ direction / scale + ridge * (direction @ direction)
    coefs = null.solution.coefs + np.outer(slope / (2 * curvature), direction)
    return np.column_stack([coefs, np.full(len(coefs), scale)])


def _signed_steps(now: _Criteria, coefs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Take Newton's step in some rows, and again with what changes sign held at 0."""
    step = np.zeros(coefs.shape)
    identity = np.eye(coefs.shape[1])
    moving = now.moving
    pending = rows
    while pending.size:
        free = moving[pending]
        system = now.hessian[pending]
        system[~free] = identity[(~free).nonzero()[1]]
        right = np.where(free, now.descent[pending], -coefs[pending])
        step[pending] = np.where(free, np.linalg.solve(system, right[..., None])[..., 0], right)
        crossed = (coefs + step) * now.signs < 0
        moving = moving & ~crossed
        pending = crossed.any(axis=1).nonzero()[0]
    return step[rows]
