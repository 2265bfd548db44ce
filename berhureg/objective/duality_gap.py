"""Duality gaps: how far above the optimum each of a batch of solutions can be.

The gap is computed from the data, independently of the solver. The loss's score ``u`` is
projected off the free columns, and scaled by the largest ``t ≤ 1`` that makes it feasible. Then

    optimum ≥ -Σ ℓ*(-t·u) - t·μ'b - Σ (t·|g| - λw)₊²/(4λ₂),    g = A'u - C'μ,

for constraints ``Cβ ≤ b`` with multipliers ``μ``. Without a ridge part the last sum is absent, and
``t·g`` must lie in the dual norm's ball of radius ``λ``. Scaling the score is as in Kim, Koh,
Lustig, Boyd and Gorinevsky (2007), An interior-point method for large-scale l1-regularized least
squares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution

CONVERGED_GAP = 1e-6
"""A larger relative gap gives a warning. Rounding keeps some converged fits not far below it."""
TARGET_GAP = 1e-8
"""Solvers try again above this gap, well before a fit would count as not converged."""
EXACT_FIT = 1e-6
"""Residuals below this fraction of the response are an exact fit, whose objective is too small to
measure a relative gap against."""
_FEASIBILITY_TOLERANCE = 1e-10
"""How far a constraint may fail, relative to the coefficients. Less would reject rounding error."""


class Certificate(NamedTuple):
    """The loss, objective and duality gap, with one entry or row per solution."""

    loss: np.ndarray
    objective: np.ndarray
    gap: np.ndarray
    score: np.ndarray
    """``A'u``: the negative gradient of the loss in every column."""


def certify(
    problem: Problem, penalties: Sequence[Penalty], solutions: Sequence[Solution]
) -> Certificate:
    """Bound the suboptimality of each solution under its penalty. All share one norm."""
    coefs = np.array([solution.coefs for solution in solutions])
    lam = np.array([penalty.lam for penalty in penalties])
    ridge = np.array([penalty.ridge for penalty in penalties])
    norm = penalties[0].norm
    penalty = lam * norm.value(coefs) + ridge * (coefs * coefs @ norm.penalized)

    duals = problem.dual_points(coefs, solutions)
    primal = duals.primal + penalty
    size = np.maximum(primal, EXACT_FIT**problem.loss.degree * problem.loss_unit)
    gap = (primal - _lower_bound(problem, duals, solutions, penalties)) / size

    # At a λ of 0, or nearly, the bound of the unpenalized problem is the better one.
    doubtful = np.flatnonzero(~(gap <= TARGET_GAP) & (penalty <= CONVERGED_GAP * size))
    if doubtful.size and problem.n_free < problem.width <= problem.n_rows and not problem.is_huge:
        relaxed = replace(problem.unpenalized(), constraints=problem.constraints)
        chosen = [solutions[point] for point in doubtful.tolist()]
        retried = relaxed.dual_points(coefs[doubtful], chosen)
        bound = _lower_bound(relaxed, retried, chosen, None)
        gap[doubtful] = np.fmin(gap[doubtful], (primal[doubtful] - bound) / size[doubtful])

    magnitude = 1 + np.abs(coefs / problem.coef_units).max(axis=1, initial=0.0)
    violation = problem.violations(coefs).max(axis=1, initial=0.0)
    is_void = np.isnan(gap) | (violation > _FEASIBILITY_TOLERANCE * magnitude)
    gap = np.where(is_void, np.inf, np.maximum(gap, 0.0))
    return Certificate(duals.loss, duals.loss + penalty, gap, duals.score)


def _lower_bound(
    problem: Problem,
    duals: DualPoints,
    solutions: Sequence[Solution],
    penalties: Sequence[Penalty] | None,
) -> np.ndarray:
    """Make each score dual feasible, by projecting and scaling it, and return its value."""
    forces = np.zeros(duals.score.shape)
    cost_of_limits = 0.0
    if problem.constraints is not None:
        multipliers = np.array([solution.multipliers for solution in solutions])
        forces = multipliers @ problem.constraints.matrix
        cost_of_limits = multipliers @ problem.constraints.limits
    score, factors = duals.project(forces)
    score = score - forces

    # Free columns that are collinear leave a part that only the multipliers can cancel.
    n_free = problem.n_free
    stray = np.abs(score[:, :n_free]) > 1e-8 * problem.score_units[:n_free]
    factors = np.where(stray.any(axis=1), 0.0, factors)

    penalty_conjugate = 0.0
    if penalties is not None:
        norm = penalties[0].norm
        lam = np.array([penalty.lam for penalty in penalties])
        ridge = np.array([penalty.ridge for penalty in penalties])
        dual_norm = norm.dual(score)
        limited = (ridge == 0) & (dual_norm * factors > lam)
        factors[limited] = lam[limited] / dual_norm[limited]
        if ridge.any():
            excess = factors[:, None] * norm.magnitudes(score) - lam[:, None] * norm.weights
            squares = np.maximum(excess, 0.0) ** 2 @ norm.penalized
            penalty_conjugate = squares / np.where(ridge > 0, 4 * ridge, np.inf)
    bound = np.maximum(duals.value(factors) - factors * cost_of_limits - penalty_conjugate, 0.0)
    if (sharper := duals.sharper()) is not None:
        some, exact = sharper
        theirs = None if penalties is None else [penalties[at] for at in some]
        bound[some] = _lower_bound(problem, exact, [solutions[at] for at in some], theirs)
    return bound
