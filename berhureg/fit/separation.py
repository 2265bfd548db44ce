"""Name the columns of a fit that separate its rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.fit.value import Fit
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.path import Point
from berhureg.solvers.separation import escape
from berhureg.tuning.information import active_columns

_MOST_COLUMNS = 2000
"""A larger model is not fitted without its penalty only for the sake of a note."""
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
    if signs is None or problem.constraints is not None:
        return None
    columns = active_columns(problem, point)
    is_penalized = bool(point.penalty.lam or point.penalty.ridge)
    free = columns[: problem.n_free] if is_penalized else columns
    # Among so many columns for the rows some combination always separates, which is no news.
    searched = [free, columns][: 1 + (len(free) < len(columns) < problem.nobs / 2)]
    for part in searched:
        if not (part > 0).any() or len(part) > _MOST_COLUMNS:
            continue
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
