"""The point of a polyhedron that is nearest to a target: minimise ``‖z - t‖`` with ``G·z ≤ h``.

From the target, each round takes the worst violated inequality and moves along those that bind
until it holds, letting go of any whose multiplier reaches 0. This is the dual method of Goldfarb
and Idnani (1983), Mathematical Programming 27, for a Hessian that is the identity.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

_DEPENDENT = 1e-9
"""A normal with less than this share outside the span of the binding ones lies in that span."""
_ROUNDS_PER_DIMENSION = 30
"""It needs about two. The limit only stops a cycle that rounding might cause."""


def nearest_point(
    target: np.ndarray,
    excess: Callable[[np.ndarray], np.ndarray],
    normal: Callable[[int], np.ndarray],
    tolerance: float,
) -> np.ndarray | None:
    """Return the nearest point, or None if rounding hides it.

    `excess` gives ``G·z - h`` and `normal` a row of ``G``, so that ``G`` need not be stored.
    """
    point = target
    axes = np.eye(len(target))
    triangle = np.zeros((len(target), 0))
    multipliers = np.zeros(0)
    for _ in range(_ROUNDS_PER_DIMENSION * (len(target) + 1)):
        violations = excess(point)
        worst = int(violations.argmax())
        left = float(violations[worst])
        if left <= tolerance:
            return point
        row = normal(worst)
        multipliers = np.append(multipliers, 0.0)
        while True:
            count = triangle.shape[1]
            inside, outside = np.split(row @ axes, [count])
            shares = linalg.solve_triangular(triangle[:count], inside) if count else inside
            room = np.full(count + 1, np.inf)
            np.divide(multipliers[:count], shares, out=room[:count], where=shares > _DEPENDENT)
            if np.linalg.norm(outside) > _DEPENDENT * np.linalg.norm(row):
                room[count] = left / (outside @ outside)
            first = int(room.argmin())
            length = room[first]
            if np.isinf(length):
                return None
            point = point - length * (axes[:, count:] @ outside)
            left -= length * (outside @ outside)
            multipliers += length * np.append(-shares, 1.0)
            if first == count:
                axes, triangle = linalg.qr_insert(axes, triangle, row, count, "col")
                break
            axes, triangle = linalg.qr_delete(axes, triangle, first, which="col")
            multipliers = np.delete(multipliers, first)
    return None
