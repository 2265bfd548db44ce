"""Mehrotra's interior-point method, which finds the pattern however poor the guess.

The unknowns ``x ≥ 0`` are the positive and negative parts of the coefficients and of the outliers'
excess, and the scale. Each has a slack ``z ≥ 0``: its cost less its product with the score. The
method follows ``x·z = μ`` towards 0. cvxpy's solvers do the same on a far larger system. See
Mehrotra (1992), On the implementation of a primal-dual interior point method, SIAM Journal on
Optimization 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.objective.hessians import DenseHessian
from berhureg.objective.penalties import Penalty
from berhureg.solvers.huber.dual_active_set.rows import Guess, Rows

_ITERATIONS = 40
"""It needs about ten. More than this means that it is not converging."""
_FIRST_GAP = 0.1
"""The start is moved this far inside. Nearer the boundary, the first steps would be tiny."""
_STEP_SHARE = 0.995
"""Each step goes this share of the way to the boundary, as is customary."""


class _Program:
    """The problem on the free and some penalized columns.

    The unknowns are ordered as: positive parts of the coefficients and of the excess, negative
    parts of both, the scale.
    """

    def __init__(self, rows: Rows, penalty: Penalty, columns: np.ndarray) -> None:
        self.rows = rows
        self.block = rows.columns[columns]
        n_free = rows.problem.n_free
        self.free = rows.columns[:n_free]
        self.free_inverse = 1 / rows.damping[:n_free]
        costs = np.append(penalty.lam * penalty.norm.weights[columns], rows.caps)
        curvature = 2 * penalty.ridge * (np.arange(len(costs)) < len(columns))
        self.costs = np.concatenate([costs, costs, [rows.problem.nobs]])
        self.curvature = np.concatenate([curvature, curvature, [0.0]])
        self.half = len(costs)
        self.width = len(columns)

    def net(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Join the parts, for the coefficients and for the excess."""
        net = x[: self.half] - x[self.half : -1]
        return net[: self.width], net[self.width :]

    def explained(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return how much of the response the unknowns account for."""
        coefs, excess = self.net(x)
        return coefs @ self.block + excess + x[-1] / 2 * score

    def products(self, score: np.ndarray, on_scale: float) -> np.ndarray:
        """Return a score's product with each unknown's column."""
        products = self.block @ score
        return np.concatenate([products, score, -products, -score, [on_scale]])

    def slack(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return what ``z`` should be."""
        return self.costs + self.curvature * x - self.products(score, score @ score / 4)

    def system(self, inverse: np.ndarray, score: np.ndarray, scale: float) -> DenseHessian:
        """Return the matrix for the score's step, given the unknowns' `inverse` curvatures."""
        both = inverse[: self.half] + inverse[self.half : -1]
        root = np.vstack([self.block, self.free, score])
        root *= np.sqrt(np.concatenate([both[: self.width], self.free_inverse, inverse[-1:] / 4]))[
            :, None
        ]
        kernel = root.T @ root
        kernel.ravel()[:: len(score) + 1] += both[self.width :] + scale / 2
        return DenseHessian(kernel, 1e-2 * kernel.diagonal())


class _Iterate(NamedTuple):
    x: np.ndarray
    z: np.ndarray
    free: np.ndarray
    score: np.ndarray


def find_pattern(
    rows: Rows, penalty: Penalty, start: Guess, columns: np.ndarray, gap: float
) -> Guess:
    """Come within a relative `gap` of the minimum over the free and these penalized `columns`."""
    program = _Program(rows, penalty, columns)
    n_free = rows.problem.n_free
    parts = np.append(start.coefs[columns], rows.misfit(start))
    x = np.concatenate([parts, -parts, [start.scale]]).clip(0.0)
    costs = program.costs + program.curvature * x
    objective = np.minimum(x, 10 * rows.problem.unit) @ costs
    z = np.maximum(program.slack(x, start.score), _FIRST_GAP * costs)
    now = _Iterate(x + _FIRST_GAP * objective / len(x) / z, z, start.coefs[:n_free], start.score)
    for _ in range(_ITERATIONS):
        before = now
        now = _advance(program, now)
        if not now.x @ now.z > gap * objective:
            break

    # Of each pair, the one that is on its way to 0 shrank more in the last step.
    present = 1.0 * (now.x / now.z > before.x / before.z)
    coefs, signs = np.zeros((2, len(start.coefs)))
    coefs[:n_free] = now.free
    coefs[columns] = program.net(now.x * present)[0]
    signs[columns], sides = program.net(present)
    score = np.where(sides, sides * rows.caps, now.score.clip(-rows.caps, rows.caps))
    return Guess(coefs, score, float(now.x[-1] * present[-1]), rows.columns @ score, signs, sides)


def _advance(program: _Program, now: _Iterate) -> _Iterate:
    """Aim at ``x·z = 0`` to see how far a step could go, then at the product that can be had."""
    x, z, free, score = now
    slack = program.slack(x, score)
    inverse = 1 / (z / x + program.curvature)
    system = program.system(inverse, score, x[-1])
    free = free + program.free_inverse * (program.free @ score)
    misfit = program.rows.response - program.explained(x, score) - free @ program.free

    def step_to(target: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        dx = inverse * (target / x - slack)
        shift = system.solve(misfit - program.explained(dx, score))
        dx += inverse * program.products(shift, score @ shift / 2)
        dz = (target - z * dx) / x - z
        return dx, dz, shift, _STEP_SHARE / max(-(dx / x).min(), -(dz / z).min(), _STEP_SHARE)

    dx, dz, _, length = step_to(0.0)
    remaining = (x + length * dx) @ (z + length * dz) / (x @ z)
    dx, dz, shift, length = step_to(remaining**3 * (x @ z) / len(x) - dx * dz)
    free_step = free + program.free_inverse * (program.free @ shift) - now.free
    return _Iterate(
        x + length * dx, z + length * dz, now.free + length * free_step, score + length * shift
    )
