"""Name the columns of a fit that separate its rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.fit.value import Fit
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.path import Point
from berhureg.solvers.separation import escape, unpenalized_columns
from berhureg.tuning.information import active_columns

_INVOLVED = 1e-4
"""A column with less than this share of the largest move is carried along by rounding error."""


class Separation(NamedTuple):
    """The columns' `names`, and whether the penalty holds them back."""

    names: list[str]
    is_penalized: bool


def separation(fit: Fit, standardized: Standardized, point: Point) -> Separation | None:
    """Look among the unpenalized columns, and then among all in the model."""
    problem = standardized.problem
    signs = problem.loss.asymptotes(problem.response)
    if signs is None:
        return None
    columns = active_columns(problem, point)
    free = unpenalized_columns(problem, point, columns)
    # Among so many columns for the rows some combination always separates, which is no news.
    is_news = len(columns) < problem.nobs / 2 or not problem.needs_spare_rows
    searched = [free, columns][: 1 + (len(free) < len(columns) and is_news)]
    for part in searched:
        if (direction := escape(problem, point, part)) is not None:
            coordinates = standardized.coordinates.restricted(part)
            moves = np.abs(coordinates.centred(direction)) * fit.sample.deviations(
                coordinates.columns
            )
            involved = coordinates.columns[moves > _INVOLVED * moves.max()]
            alone = [j for j in involved if _separates(fit.design.matrix.column(j), signs)]
            return Separation(list(fit.design.names[alone or involved]), part is not free)
    return None


def _separates(values: np.ndarray, signs: np.ndarray) -> bool:
    """Tell whether a threshold on one column has no row on its wrong side."""
    upper = values[signs >= 0]
    lower = values[signs <= 0]
    return bool(lower.max() <= upper.min() or upper.max() <= lower.min())
