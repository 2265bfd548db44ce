"""The KKT conditions and Newton's step, for a norm on single columns and for one on groups.

Write the penalty as ``λ·Σ w|β|`` plus a smooth part ``q``, and ``g = A'u - ∇q``. At the minimum

    g = λw·sign(β) where β ≠ 0,    and    |g| ≤ λw where β = 0.

For a group, ``|·|`` is the root mean square. Violations are in units of their tolerance, so that 1
or less is a solution.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from berhureg.objective.hessians import Hessian
from berhureg.objective.penalties import Penalty, PenaltyDerivatives
from berhureg.objective.problem import Problem
from berhureg.solvers.states import State

RELATIVE_TOLERANCE = 1e-9
"""A score may miss its threshold by this share. That leaves gaps a tenth of the target or less."""
_SMOOTH_TOLERANCE = 1e-11
"""The same for a column with no threshold, as a share of the score's order of magnitude."""
Slope = Callable[[float], float]
"""A derivative along a step, as a function of the share of it that is taken."""


class KKTConditions:
    """A state with its `score` ``g``, its `active` columns, and every column's violation."""

    __slots__ = ("active", "derivatives", "score", "state", "violations", "worst")

    def __init__(
        self,
        state: State,
        derivatives: PenaltyDerivatives | None,
        score: np.ndarray,
        active: np.ndarray,
        violations: np.ndarray,
    ) -> None:
        self.state = state
        self.derivatives = derivatives
        self.score = score
        self.active = active
        self.violations = violations
        self.worst = float(violations[violations.argmax()])  # several times faster than max()


class StepRule(ABC):
    """How one kind of norm steps. It keeps the last Hessian, which a step may use again."""

    penalty: Penalty
    columns: np.ndarray

    @abstractmethod
    def conditions(self, state: State) -> KKTConditions:
        """Measure the violations at a state."""

    @abstractmethod
    def is_at_origin(self, now: KKTConditions) -> bool:
        """Tell whether every penalized coefficient is 0."""

    @abstractmethod
    def step(self, now: KKTConditions, cautious: bool, reuse: bool) -> tuple[np.ndarray, float]:
        """Return a step and the objective's slope along it. A `cautious` one admits few."""

    @abstractmethod
    def penalty_slope(self, now: KKTConditions, step: np.ndarray) -> Slope:
        """Differentiate the penalty along the last step."""

    def last_penalty_slope(self, now: KKTConditions, end: KKTConditions, step: np.ndarray) -> float:
        """Return that derivative at the step's `end`."""
        return self.penalty_slope(now, step)(1.0)

    def can_reuse_hessian(self, end: KKTConditions) -> bool:
        """Tell whether the last step left the active set as it had assumed."""
        return not end.state.floored and bool(end.active[self.columns].all())


def score_precision(
    problem: Problem, thresholds: np.ndarray, rounding: float = State.rounding
) -> np.ndarray:
    """Return the reciprocal of the error that each entry of the score may have."""
    shares = np.where(thresholds > 0, rounding, _SMOOTH_TOLERANCE)
    return 1 / (RELATIVE_TOLERANCE * thresholds + shares * problem.score_units)


class ColumnRule(StepRule):
    """Coefficients enter and leave one by one, and keep their signs during a step."""

    def __init__(self, state: State, penalty: Penalty) -> None:
        self.penalty = penalty
        self.thresholds = penalty.lam * penalty.norm.weights
        self.smooth = self.thresholds == 0
        self.precision = score_precision(state.problem, self.thresholds, state.rounding)

    def conditions(self, state: State) -> KKTConditions:
        """Measure the violations at a state."""
        derivatives = self.penalty.derivatives(state.coefs)
        score = state.score if derivatives is None else state.score - derivatives.gradient
        signs = np.sign(state.coefs)
        allowed = np.where(signs, 0.0, self.thresholds)
        violations = (np.abs(score - signs * self.thresholds) - allowed) * self.precision
        return KKTConditions(state, derivatives, score, allowed == 0, violations)

    def is_at_origin(self, now: KKTConditions) -> bool:
        """Tell whether the coefficients are at the origin, where the norm has no derivatives."""
        return now.derivatives is None

    def step(self, now: KKTConditions, cautious: bool, reuse: bool) -> tuple[np.ndarray, float]:
        """Solve for the active columns and those that enter, each with the sign of its score."""
        state = now.state
        if not reuse:
            self.columns = _working_columns(now, cautious)
            self.hessian = state.hessian(self.columns).penalized(now.derivatives, self.columns)
        columns = self.columns
        signs = np.sign(np.where(state.coefs, state.coefs, now.score))
        signs[self.smooth] = 0.0
        self.linear = signs * self.thresholds
        descent = (now.score - self.linear)[columns]
        if not reuse:
            self.hessian = state.with_kinks(self.hessian, columns, descent)
        step = np.zeros(len(signs))
        step[columns] = _signed_step(
            self.hessian, descent, state.coefs[columns], signs[columns], cautious
        )
        return step, -float(descent @ step[columns])

    def penalty_slope(self, now: KKTConditions, step: np.ndarray) -> Slope:
        """Differentiate the penalty along the last step."""
        linear = float(self.linear @ step)
        start = now.derivatives

        def slope(length: float) -> float:
            if start is None:
                return linear
            # The origin is reached along a ray, on which the derivative is constant.
            here = self.penalty.derivatives(now.state.coefs + length * step) or start
            return linear + float(here.gradient @ step)

        return slope

    def last_penalty_slope(self, now: KKTConditions, end: KKTConditions, step: np.ndarray) -> float:
        """Return the penalty's slope at the step's end, from the KKT conditions there."""
        here = end.derivatives or now.derivatives
        return float(self.linear @ step) + (float(here.gradient @ step) if here else 0.0)


class GroupRule(StepRule):
    """Whole groups enter and leave.

    A Householder reflection turns each group's first axis along its coefficients. That axis then
    acts as a single coefficient does, and on the others the penalty is a smooth ridge. A group that
    enters moves along its first axis only. This device is ours.
    """

    def __init__(self, state: State, penalty: Penalty) -> None:
        self.penalty = penalty
        self.norm = norm = penalty.norm
        self.thresholds = penalty.lam * norm.weights
        errors = 1 / score_precision(state.problem, self.thresholds, state.rounding)
        self.precision = 1 / norm.magnitudes(errors)

    def conditions(self, state: State) -> KKTConditions:
        """Measure the violations at a state. The score is net of the penalty's gradient."""
        norm = self.norm
        derivatives = self.penalty.derivatives(state.coefs)
        assert derivatives is not None
        active = (norm.magnitudes(state.coefs) > 0) | ~norm.penalized
        score = state.score - derivatives.gradient
        strength = norm.magnitudes(score)
        allowed = np.where(active, 0.0, self.thresholds)
        descent = score * (1 - allowed / np.where(strength > 0, strength, 1.0))
        violations = (strength - allowed) * self.precision
        return KKTConditions(state, derivatives, descent, active, violations)

    def is_at_origin(self, now: KKTConditions) -> bool:
        """Tell whether no penalized group is active."""
        return not (now.active & self.norm.penalized).any()

    def step(self, now: KKTConditions, cautious: bool, reuse: bool) -> tuple[np.ndarray, float]:
        """Solve on the reflected axes."""
        step = np.zeros(len(now.score))
        if reuse:
            solved = self.hessian.solve(self.reflection(now.score[self.columns]))
            step[self.columns] = self.reflection(solved)
        else:
            self.columns = _working_columns(now, cautious)
            step[self.columns] = self._fresh_step(now, cautious)
        return step, -float(now.score @ step)

    def _fresh_step(self, now: KKTConditions, cautious: bool) -> np.ndarray:
        assert now.derivatives is not None and now.derivatives.reflection is not None
        columns = self.columns
        coefs = now.state.coefs[columns]
        active = now.active[columns]
        descent = now.score[columns]
        reflection = now.derivatives.reflection.on(columns)
        groups = reflection.groups
        directions = np.where(active, coefs, descent)
        self.has_all_axes = bool(active.all())
        if not self.has_all_axes:
            reflection = groups.reflection_onto(directions)
        signs = np.sign(reflection(directions)) * groups.leads * self.norm.penalized[columns]
        hessian = now.state.hessian(columns).reflected(reflection)
        hessian = hessian.penalized(now.derivatives._replace(reflection=None), columns)

        axes = np.flatnonzero(active | groups.leads)
        leaders = np.searchsorted(axes, groups.starts[groups.labels[axes]])
        radii = reflection(coefs) * groups.leads
        self.reflection = reflection
        self.hessian = hessian if len(axes) == len(columns) else hessian.on(axes)
        step = np.zeros(len(columns))
        step[axes] = _signed_step(
            self.hessian, reflection(descent)[axes], radii[axes], signs[axes], cautious, leaders
        )
        return np.where(groups.rms(radii + step) > 0, reflection(step), -coefs)

    def can_reuse_hessian(self, end: KKTConditions) -> bool:
        """Refuse after a group has entered, since the Hessian lacks its other axes."""
        return self.has_all_axes and super().can_reuse_hessian(end)

    def penalty_slope(self, now: KKTConditions, step: np.ndarray) -> Slope:
        """Differentiate the penalty along the last step."""

        def slope(length: float) -> float:
            # A group that the step brings to 0 has its slope just before it gets there.
            here = self.penalty.derivatives(now.state.coefs + min(length, 1 - 1e-9) * step)
            return float(here.gradient @ step) if here else 0.0

        return slope


def _working_columns(now: KKTConditions, cautious: bool) -> np.ndarray:
    """Choose the coefficients to solve for: the active ones, and the worst violators."""
    violations = now.violations
    entering = (violations > 1) & ~now.active
    count = np.count_nonzero(entering)
    if count > 1 or (count and cautious):
        # Letting coefficients in before the others have settled makes them go in and out.
        least = violations.max(where=now.active, initial=0.0) if cautious else 0.0
        room = 1 if now.state.floored else 8
        room += int(np.count_nonzero(now.active)) // (4 if cautious else 1)
        if count > room:
            least = max(least, np.partition(violations[entering], -room)[-room])
        entering &= violations >= least * (1 - 1e-9)
    return (now.active | entering).nonzero()[0]


def _signed_step(
    hessian: Hessian,
    descent: np.ndarray,
    coefs: np.ndarray,
    signs: np.ndarray,
    cautious: bool,
    leaders: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """Decrease the quadratic model without letting a coefficient change sign.

    Where a coefficient stops at 0, so do those that name it in `leaders`.
    """
    step = hessian.solve(descent)
    crossed = (coefs + step) * signs < 0
    if not np.count_nonzero(crossed):
        return step

    def pinned_at_zero(pinned: np.ndarray) -> np.ndarray:
        pinned = pinned[leaders]
        step = np.where(pinned, -coefs, 0.0)
        kept = (~pinned).nonzero()[0]
        step[kept] = hessian.on(kept).solve((descent - hessian.times(step))[kept])
        return step

    def decrease(step: np.ndarray) -> float:
        return float(step @ (descent - hessian.times(step) / 2))

    pinned = np.zeros(len(coefs), dtype=bool)
    while (refused := crossed & (coefs == 0)).any():
        pinned |= refused
        step = pinned_at_zero(pinned)
        crossed = (coefs + step) * signs < 0
    if not crossed.any():
        return step

    lengths = np.divide(-coefs, step, out=np.full(len(coefs), np.inf), where=crossed)
    first = lengths <= lengths.min() * (1 + 1e-12)
    short = np.where(first, -coefs, lengths.min() * step)
    if not isinstance(leaders, slice):
        whole = np.where(first[leaders], -coefs, short)
        short = whole if decrease(whole) > 0.1 * decrease(short) else short
    for _ in range(0 if cautious else 4):
        pinned |= crossed
        step = pinned_at_zero(pinned)
        crossed = (coefs + step) * signs < 0
        if not crossed.any():
            return step if decrease(step) > decrease(short) else short
    return short
