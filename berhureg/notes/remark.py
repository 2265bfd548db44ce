"""What every note is made from, and the one switch for those that suit some families only."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from berhureg.errors import BerhuregWarning
from berhureg.families.display import Check
from berhureg.fit.value import Fit
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.path import Point

F = TypeVar("F", bound=Callable[..., Iterator[Any]])

Remark = tuple[str, type[BerhuregWarning] | None]
"""A note, and the kind of warning that it is also issued as, if any."""


class Final(NamedTuple):
    """The problem with every column, the one that gave the fit, its solution and its fit."""

    whole: Standardized
    standardized: Standardized
    point: Point
    predictor: np.ndarray
    resid: np.ndarray

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are nearly 0."""
        return self.standardized.problem.is_exact(self.resid)


def only_if_listed(check: Check) -> Callable[[F], F]:
    """Make a function of a fit yield no note, unless the fit's family lists this `check`."""

    def decorate(notes: F) -> F:
        @functools.wraps(notes)
        def switched(fit: Fit, *arguments: Any) -> Iterator[Any]:
            if check in fit.family.checks:
                yield from notes(fit, *arguments)

        return cast(F, switched)

    return decorate
