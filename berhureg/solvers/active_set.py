"""An active-set Newton method for one value of λ.

With the active set and its signs fixed, the objective is smooth. Each iteration

1. measures each column's violation of the Karush-Kuhn-Tucker (KKT) conditions;
2. takes Newton's step on the active columns and the worst violators, stopping a coefficient at
   exactly 0 rather than let it change sign;
3. searches along the step, unless the violations fell as they do when Newton's method converges.

What a step is depends on the norm, and is left to a rule in `step_rules`. The scheme is that of
Osborne, Presnell and Turlach (2000), On the LASSO and its dual, JCGS 9. Its extension to BerHu and
to a concomitant scale is ours.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from berhureg.objective.penalties import Grouped, Penalty
from berhureg.solvers.patience import Patience
from berhureg.solvers.states import State
from berhureg.solvers.step_rules import RELATIVE_TOLERANCE, ColumnRule, GroupRule, Slope, StepRule

_WILD = 10.0
"""A valid step cannot predict a decrease of many times the loss, but a singular Hessian's can."""
_UNMOVED = 0.99
"""A full step that leaves this share of its slope is following rounding error, or has stalled."""
_POLISH_BELOW = 5e3
"""Under this violation the last Hessian is as good as a new one, and saves a factorization."""


def minimize(state: State, penalty: Penalty) -> State:
    """Iterate from `state` to the minimum of the loss plus `penalty`."""
    problem = state.problem
    norm = penalty.norm
    if not problem.width:
        return state
    is_grouped = penalty.lam and isinstance(norm, Grouped)
    rule: StepRule = (GroupRule if is_grouped else ColumnRule)(state, penalty)
    enters_jointly = penalty.lam > 0 and not norm.separable

    now = rule.conditions(state)
    record = np.inf
    patience = Patience()
    cautious = polishing = False
    for _ in range(200 + 20 * min(problem.width, problem.n_rows)):
        state = now.state
        if enters_jointly and rule.is_at_origin(now):
            # At β = 0 the conditions on single coefficients do not show which should enter.
            now.violations[norm.penalized] = 0.0
            if now.violations.max() <= 1 or patience.is_spent:
                if norm.dual(state.score) <= penalty.lam * (1 + RELATIVE_TOLERANCE):
                    break
                now = rule.conditions(_leave_origin(state, penalty))
                record = np.inf
                patience = Patience()
                continue
        elif now.worst <= 1 or patience.is_spent:
            break
        record = min(record, now.worst)

        step, first_slope = rule.step(now, cautious or state.floored, polishing)
        if not first_slope < 0:
            if not polishing:
                patience.give_up()
            polishing = False
            continue
        trial = rule.conditions(state.moved(step))
        # A step past the minimum is kept only if it shows Newton's fast convergence. The scale
        # reveals a step that is far too long, which a bounded score does not.
        gain = 1e-3 if state.floored or trial.state.floored else 0.5
        converging = trial.worst <= max(gain * record, 1) and trial.state.scale < 1.2 * state.scale
        cautious = False
        length = 1.0
        is_futile = False
        if not converging or -first_slope > _WILD * problem.loss_unit:
            last_slope = rule.last_penalty_slope(now, trial, step) - float(trial.state.score @ step)
            if not last_slope <= -1e-9 * first_slope:
                slope = _sum_of(state.slope_along(step), rule.penalty_slope(now, step))
                length = _find_root(slope, first_slope, last_slope, 1e-9 if state.floored else 1e-3)
                trial = rule.conditions(state.moved(length * step))
                cautious = length < 0.3
            elif last_slope < _UNMOVED * first_slope:
                is_futile = bool((trial.active == now.active).all())

        patience.note(trial.worst, 0.0 if is_futile else -first_slope * length / problem.loss_unit)
        nearly_done = 1 < trial.worst < min(_POLISH_BELOW, 1e-3 * now.worst)
        polishing = nearly_done and not polishing and rule.can_reuse_hessian(trial)
        now = trial
    return now.state


def _sum_of(first: Slope, second: Slope) -> Slope:
    return lambda length: first(length) + second(length)


def _constant(value: float) -> Slope:
    return lambda _: value


def _find_root(slope: Slope, first: float, last: float, tolerance: float) -> float:
    """Find where an increasing slope, `first` at 0 and `last` at 1, changes sign."""
    known = {0.0: first, 1.0: last}

    def remembered(length: float) -> float:
        if length not in known:
            value = slope(length)
            known[length] = 0.0 if 0.01 * first < value <= 0 else value
        return known[length]

    low = 0.5
    high = 1.0
    # A singular Hessian can make the step too long by many orders of magnitude.
    while low > 1e-30 and remembered(low) > 0:
        high = low
        low *= 0.25 if low > 0.01 else 1e-3
    low = low if low > 1e-30 else 0.0
    return float(brentq(remembered, low, high, xtol=1e-300, rtol=tolerance, disp=False))


def _leave_origin(state: State, penalty: Penalty) -> State:
    """Minimise along the ray on which the objective falls fastest from ``β = 0``."""
    direction = penalty.norm.escape(state.score)
    direction /= np.abs(direction / state.problem.coef_units).max()
    cost = penalty.lam * float(penalty.norm.value(direction))
    first = cost - float(state.score @ direction)
    columns = np.flatnonzero((direction != 0) | ~penalty.norm.penalized)
    curvature = direction[columns] @ state.hessian(columns, False).times(direction[columns])
    length = min(-first / curvature, 1.0) if curvature > 0 else 1.0
    for _ in range(60):
        step = length * direction
        slope = _sum_of(state.slope_along(step), _constant(length * cost))
        if (last := slope(1.0)) > 0:
            return state.moved(_find_root(slope, length * first, last, 1e-3) * step)
        if last > 0.5 * length * first:
            break
        length *= 4
    return state.moved(step)
