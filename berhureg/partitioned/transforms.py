"""Let transforms such as ``scale`` and ``poly`` learn from all the rows, and not from the sample.

They need only a few moments. Gauss's quadrature with ``k`` nodes has the same moments below ``2k``
as the values that it replaces (Golub and Welsch, 1969, Mathematics of Computation 23). So each
partition sends a few weighted values, and those are condensed again as they are merged.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from berhureg.design.data.columns import Values
from berhureg.design.formula.transforms import Learnt, Memory, recurrence
from berhureg.design.formula.variables import Variable, compute
from berhureg.matrices.rank import BY_COLUMNS


@dataclass(frozen=True)
class Quadrature:
    """Values with `counts`, which stand for many as far as the moments below twice `order` go."""

    values: np.ndarray
    counts: np.ndarray
    order: int

    def condensed(self) -> Quadrature:
        """Return one with at most `order` values."""
        middle = np.average(self.values, weights=self.counts)
        spread = np.abs(self.values - middle).max()
        if not np.ptp(self.values):
            return Quadrature(self.values[:1], np.array([self.counts.sum()]), self.order)
        shifts, norms = recurrence((self.values - middle) / spread, self.counts, self.order)
        size = int(np.append(np.less(norms[1:-1], BY_COLUMNS), True).argmax()) + 1
        nodes, vectors = eigh_tridiagonal(shifts[:size], norms[1:size])
        return Quadrature(middle + spread * nodes, (norms[0] * vectors[0]) ** 2, self.order)

    def __add__(self, other: Quadrature) -> Quadrature:
        values = np.append(self.values, other.values)
        return Quadrature(values, np.append(self.counts, other.counts), self.order).condensed()


class _Listener(Memory):
    """Replays what was learnt, and notes what each transform is called with."""

    def __init__(self, n_rows: int, learnt: list[Learnt]) -> None:
        super().__init__(np.ones(n_rows, dtype=bool), learnt)
        self.calls: list[tuple[Callable[..., dict[str, Any]], np.ndarray, int]] = []

    def recall(self, learn: Callable[..., dict[str, Any]], x: np.ndarray, order: int = 0) -> Learnt:
        self.calls.append((learn, x[self.usable(x)], order if x.ndim == 1 else 0))
        return super().recall(learn, x)


def _calls(variable: Variable, inputs: dict[str, Values]) -> list[Any]:
    assert variable.expression is not None
    index = next(iter(inputs.values())).index
    listener = _Listener(len(index), list(variable.learnt))
    compute(variable.expression, inputs, index, listener)
    return listener.calls


def orders(variable: Variable) -> list[int]:
    """Return the order of moments that each of its transforms needs, or 0 if those will not do."""
    return [order for *_, order in _calls(variable, variable.sample)] if variable.learnt else []


def quadratures(variable: Variable, inputs: dict[str, Values]) -> list[Quadrature | None]:
    """Condense what each of a variable's transforms sees in some rows."""
    return [
        Quadrature(seen, np.ones(len(seen)), order).condensed() if order and len(seen) else None
        for _, seen, order in _calls(variable, inputs)
    ]


def relearn(variable: Variable, found: list[Quadrature | None]) -> None:
    """Have a variable's transforms learn again, from the `quadratures` of all the rows."""
    learnt = list(variable.learnt)
    for at, ((learn, *_), seen) in enumerate(
        zip(_calls(variable, variable.sample), found, strict=True)
    ):
        if seen is not None:
            numbers = learn(seen.values, seen.counts)
            learnt[at] = {name: np.array(value, dtype=float) for name, value in numbers.items()}
    variable.relearn(learnt)
