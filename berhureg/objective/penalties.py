"""The penalties. Each is ``λ·norm(β) + λ₂·Σβ²`` for some norm, with either part optional.

A norm spans all the coefficients of a problem and gives the unpenalized ones a weight of 0.

References
----------
Tibshirani (1996), Regression shrinkage and selection via the lasso, JRSS B 58.
Zou and Hastie (2005), Regularization and variable selection via the elastic net, JRSS B 67.
Owen (2007), A robust hybrid of lasso and ridge regression, Contemporary Mathematics 443.
Lambert-Lacroix and Zwald (2012), The BerHu penalty and the grouped effect, arXiv:1207.6868.
Yuan and Lin (2006), Model selection and estimation in regression with grouped variables, JRSS B 68.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from berhureg.objective.groups import Groups, Reflection


class PenaltyDerivatives(NamedTuple):
    """Derivatives of what a penalty adds to ``λ·Σ w|β|``, which is smooth away from ``β = 0``.

    The Hessian is ``diag(diagonal) - outer(downdate, downdate)``, in the coordinates that
    `reflection` leads to if there is one.
    """

    gradient: np.ndarray
    diagonal: np.ndarray
    downdate: np.ndarray | None = None
    reflection: Reflection | None = None


class WeightedL1:
    """``Σ w|β|``, and the interface that every norm implements.

    `value`, `dual` and, without groups, `derivatives` work along the last axis, so that one call
    serves a whole path.
    """

    separable = True
    """Whether coefficients can leave ``β = 0`` one at a time."""

    def __init__(self, weights: np.ndarray, L: float = math.nan) -> None:
        self.weights = weights
        self.L = L
        self.penalized = weights > 0
        self.inverse = np.divide(1.0, weights, out=np.zeros(len(weights)), where=self.penalized)

    def restricted(self, columns: np.ndarray) -> WeightedL1:
        """Return the same norm on some columns, the others being held at 0."""
        part = copy.copy(self)
        part.weights = self.weights[columns]
        part.penalized = self.penalized[columns]
        part.inverse = self.inverse[columns]
        return part

    def magnitudes(self, values: np.ndarray) -> np.ndarray:
        """Return the size that the norm sees in each entry, which is 0 where it is left out."""
        return np.abs(values)

    def alignment(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return, for each entry, a number that is negative if moving between them crosses 0."""
        return first * second

    def value(self, coefs: np.ndarray) -> np.ndarray:
        """Evaluate the norm."""
        return np.abs(coefs) @ self.weights

    def dual(self, score: np.ndarray) -> np.ndarray:
        """Evaluate the dual norm: the least ``λ`` at which this score leaves ``β`` at 0."""
        return (np.abs(score) * self.inverse).max(axis=-1, initial=0.0)

    def escape(self, score: np.ndarray) -> np.ndarray:
        """Return the direction of steepest descent out of ``β = 0``."""
        ratio = score * self.inverse
        return np.where(np.abs(ratio) >= self.dual(score) * (1 - 1e-12), ratio, 0.0)

    def derivatives(self, coefs: np.ndarray, lam: Any) -> PenaltyDerivatives | None:
        """Differentiate what `lam` times the norm adds to ``λ·Σ w|β|``, if anything."""
        return None

    def tau(self, coefs: np.ndarray) -> np.ndarray:
        """Return the concomitant parameter, NaN for a norm that has none."""
        return np.full(coefs.shape[:-1], np.nan)

    def large(self, coefs: np.ndarray) -> np.ndarray:
        """Mark the coefficients that the norm treats quadratically."""
        return np.zeros(coefs.shape, dtype=bool)

    def conic(self, cp: Any, coefs: Any) -> tuple[Any, list[Any]]:
        """Write the norm, and the constraints it needs, in the modelling language `cp`."""
        return self.weights @ cp.abs(coefs), []


class BerHu(WeightedL1):
    """``min over τ ≥ 0 of τ·(Σ 1/w + Σ w·B_L(β/τ))``.

    ``B_L(z)`` is ``|z|`` up to ``L``, and ``(z² + L²)/(2L)`` beyond. The penalty is Owen's (2007),
    with Lambert-Lacroix and Zwald's weights. They give ``τ`` in closed form for equal weights. The
    weighted form and the dual norm are ours.
    """

    separable = False

    def __init__(self, weights: np.ndarray, L: float) -> None:
        super().__init__(weights, L)
        self.tau_cost = float(self.inverse.sum())

    def _level(self, sizes: np.ndarray, offset: float) -> np.ndarray:
        """Solve ``Σ w·(sizes²/t² - 1)₊ = offset`` for ``t``.

        Each set of leading sizes bounds ``t`` from below, and the true set is tight.
        """
        order = (-sizes).argsort(axis=-1)
        weights = self.weights[order]
        ranked = sizes[order] if sizes.ndim == 1 else np.sort(sizes)[:, ::-1]
        bounds = (weights * ranked * ranked).cumsum(-1) / (offset + weights.cumsum(-1))
        return np.sqrt(bounds[bounds.argmax()] if sizes.ndim == 1 else bounds.max(axis=-1))

    def _knee(self, coefs: np.ndarray) -> np.ndarray:
        """Return ``L·τ``, where the penalty turns from linear to quadratic."""
        return self._level(np.abs(coefs), 2 * self.tau_cost / self.L)

    def tau(self, coefs: np.ndarray) -> np.ndarray:
        """Return the ``τ`` that minimises the penalty."""
        return self._knee(coefs) / self.L

    def large(self, coefs: np.ndarray) -> np.ndarray:
        """Mark the large group, ``|β| > L·τ``."""
        return (np.abs(coefs) > self._knee(coefs)[..., None]) & self.penalized

    def value(self, coefs: np.ndarray) -> np.ndarray:
        """Evaluate the penalty at its best ``τ``."""
        knee = self._knee(coefs)
        beyond = np.maximum(np.abs(coefs) - knee[..., None], 0.0) ** 2 @ self.weights
        quadratic = beyond / np.where(knee > 0, 2 * knee, 1.0)
        return super().value(coefs) + knee / self.L * self.tau_cost + quadratic

    def dual(self, score: np.ndarray) -> np.ndarray:
        """Evaluate the dual norm."""
        return self._level(np.abs(score) * self.inverse, 2 * self.tau_cost / self.L)

    def derivatives(self, coefs: np.ndarray, lam: Any) -> PenaltyDerivatives | None:
        """Differentiate the large group's quadratic part, with ``τ`` kept at its best."""
        knee = self._knee(coefs)[..., None]
        if not np.count_nonzero(knee):
            return None
        beyond = coefs - np.minimum(np.maximum(coefs, -knee), knee)
        diagonal = lam / knee * self.weights * (beyond != 0)
        scaled = diagonal * coefs
        size = np.sqrt(np.add.reduce(scaled * coefs, -1, keepdims=True))
        return PenaltyDerivatives(diagonal * beyond, diagonal, scaled / (size + 1e-300))

    def conic(self, cp: Any, coefs: Any) -> tuple[Any, list[Any]]:
        """Write the penalty as a second-order cone program."""
        columns = np.flatnonzero(self.penalized)
        weights = self.weights[columns]
        sizes = cp.abs(coefs[columns])
        tau = cp.Variable(nonneg=True)
        beyond = cp.Variable(len(columns), nonneg=True)
        quadratic = cp.quad_over_lin(cp.multiply(np.sqrt(weights), beyond), tau) / (2 * self.L)
        value = tau * self.tau_cost + weights @ sizes + quadratic
        return value, [beyond >= sizes - self.L * tau]


class Grouped(WeightedL1):
    """Another norm, with the root mean square of ``β``'s group in place of each ``|β|``.

    Around the lasso that is the group lasso, ``Σ w·√k·‖β_g‖`` over groups of ``k`` columns.
    """

    def __init__(self, base: WeightedL1, labels: np.ndarray) -> None:
        super().__init__(base.weights)
        self.base = base
        self.groups = Groups(labels)
        self.separable = base.separable

    def restricted(self, columns: np.ndarray) -> Grouped:
        """Return the same norm on some whole groups."""
        return Grouped(self.base.restricted(columns), self.groups.labels[columns])

    def magnitudes(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square of each entry's group."""
        return self.groups.rms(values)

    def alignment(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the inner product over each entry's group."""
        return self.groups.total(first * second)

    def value(self, coefs: np.ndarray) -> np.ndarray:
        """Evaluate the norm."""
        return self.base.value(self.magnitudes(coefs))

    def dual(self, score: np.ndarray) -> np.ndarray:
        """Evaluate the dual norm."""
        return self.base.dual(self.magnitudes(score))

    def escape(self, score: np.ndarray) -> np.ndarray:
        """Return the direction of steepest descent out of ``β = 0``."""
        sizes = self.magnitudes(score)
        return self.base.escape(sizes) * score / np.where(sizes > 0, sizes, 1.0)

    def derivatives(self, coefs: np.ndarray, lam: float) -> PenaltyDerivatives:
        """Differentiate the whole norm, on axes along and across each group's direction."""
        groups = self.groups
        sizes = self.magnitudes(coefs)
        along = self.base.derivatives(sizes, lam) or PenaltyDerivatives(*np.zeros((2, len(sizes))))
        across = (lam * self.weights + along.gradient) / np.where(sizes > 0, sizes, np.inf)
        reflection = groups.reflection_onto(coefs)
        downdate = along.downdate
        if downdate is not None:
            downdate = downdate * np.sqrt(groups.widths) * np.sign(reflection(coefs)) * groups.leads
        return PenaltyDerivatives(
            across * coefs, np.where(groups.leads, along.diagonal, across), downdate, reflection
        )

    def tau(self, coefs: np.ndarray) -> np.ndarray:
        """Return the concomitant parameter, NaN for a norm that has none."""
        return self.base.tau(self.magnitudes(coefs))

    def large(self, coefs: np.ndarray) -> np.ndarray:
        """Mark the groups that the norm treats quadratically."""
        return self.base.large(self.magnitudes(coefs))

    def conic(self, cp: Any, coefs: Any) -> tuple[Any, list[Any]]:
        """Write the norm with a second-order cone for each group."""
        groups = self.groups
        sizes = cp.Variable(len(self.groups.starts), nonneg=True)
        value, needed = self.base.conic(cp, sizes[groups.labels])
        for width in np.unique(groups.widths[self.penalized]):
            starts = np.flatnonzero(groups.leads & self.penalized & (groups.widths == width))
            members = cp.vstack([coefs[starts + offset] for offset in range(width)])
            needed.append(cp.SOC(math.sqrt(width) * sizes[groups.labels[starts]], members))
        return value, needed


def by_groups(norm: WeightedL1, labels: np.ndarray | None) -> WeightedL1:
    """Make a norm act on the groups that `labels` define, if any has several columns."""
    if labels is None or not (labels[1:] == labels[:-1]).any():
        return norm
    return Grouped(norm, labels)


class Penalty(NamedTuple):
    """``lam·norm(β) + ridge·Σβ²`` over the penalized coefficients."""

    norm: WeightedL1
    lam: float
    ridge: float = 0.0

    @classmethod
    def nothing(cls, width: int) -> Penalty:
        """Return the penalty that is 0 on `width` coefficients."""
        return cls(WeightedL1(np.zeros(width)), 0.0)

    @property
    def level(self) -> float:
        """The penalty parameter that decreases along a path: `lam`, or `ridge` if `lam` is 0."""
        return self.lam or self.ridge

    def value(self, coefs: np.ndarray) -> float:
        """Evaluate the penalty."""
        squares = coefs * coefs @ self.norm.penalized
        return float(self.lam * self.norm.value(coefs) + self.ridge * squares)

    def derivatives(self, coefs: np.ndarray) -> PenaltyDerivatives | None:
        """Differentiate what the penalty adds to ``λ·Σ w|β|``, if anything."""
        derivatives = self.norm.derivatives(coefs, self.lam) if self.lam else None
        if not self.ridge:
            return derivatives
        diagonal = 2 * self.ridge * self.norm.penalized
        if derivatives is None:
            return PenaltyDerivatives(diagonal * coefs, diagonal)
        return PenaltyDerivatives(
            derivatives.gradient + diagonal * coefs,
            derivatives.diagonal + diagonal,
            *derivatives[2:],
        )


@dataclass(frozen=True)
class PenaltyKind:
    """What a penalty's name stands for.

    Attributes
    ----------
    norm
        The norm that ``lam`` multiplies. Without one, ``lam`` multiplies ``Σβ²``.
    has_lam2
        Whether ``lam2·Σβ²`` is added.
    pilot, wide_pilot
        The automatic source of adaptive weights, on ordinary and on wide data.
    """

    norm: type[WeightedL1] | None = None
    has_lam2: bool = False
    pilot: str | None = None
    wide_pilot: str | None = None
    penalizes: bool = True

    @property
    def selects(self) -> bool:
        """Whether the penalty sets coefficients to 0."""
        return self.norm is not None

    @property
    def is_ridge(self) -> bool:
        """Whether the penalty shrinks without selecting."""
        return self.penalizes and self.norm is None

    def make_norm(self, weights: np.ndarray, L: float) -> WeightedL1:
        """Build the norm for these weights."""
        return (self.norm if self.norm and weights.any() else WeightedL1)(weights, L)

    def at(self, norm: WeightedL1, lam: float, lam2: float) -> Penalty:
        """Build the penalty at the user's ``lam`` and ``lam2``."""
        return Penalty(norm, 0.0, lam) if self.is_ridge else Penalty(norm, lam, lam2)


PENALTIES = {
    "none": PenaltyKind(penalizes=False),
    "ridge": PenaltyKind(),
    "lasso": PenaltyKind(WeightedL1),
    "adaptive-lasso": PenaltyKind(WeightedL1, pilot="unpenalized"),
    "elastic-net": PenaltyKind(WeightedL1, has_lam2=True),
    "adaptive-elastic-net": PenaltyKind(WeightedL1, has_lam2=True, pilot="ridge"),
    "berhu": PenaltyKind(BerHu),
    "adaptive-berhu": PenaltyKind(BerHu, pilot="ridge", wide_pilot="elastic-net"),
}
