"""Name the columns of a fit that separate its rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from berhureg.covariance.degrees import active_columns
from berhureg.errors import DataWarning, listing
from berhureg.fit.value import Fit
from berhureg.notes.remark import Final, Remark
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.path import Point
from berhureg.solvers.separation import escape, unpenalized_columns

INVOLVED = 1e-4
"""A column with less than this share of the largest move is carried along by rounding error."""

_FEW_RESIDUALS = (
    "The classes are nearly separated, so few rows have a residual, and {} standard errors are "
    "too small. Use cov_type='HC3'."
)


class Separation(NamedTuple):
    """The columns' `names`, whether they are penalized, and which `rows` they separate."""

    names: list[str]
    is_penalized: bool
    rows: str

    @property
    def remark(self) -> Remark:
        """A note if the penalty keeps their coefficients finite, and otherwise a warning."""
        text = f"Separation: {self.rows} can be predicted perfectly from {listing(self.names)}."
        if self.is_penalized:
            return (
                f"{text} Only the penalty keeps the fit finite, so tests mean little there.",
                None,
            )
        remedy = "Penalize or drop those columns, or merge those levels."
        return (
            f"{text} The maximum likelihood estimate is infinite, so this fit is arbitrary. "
            f"{remedy}",
            DataWarning,
        )


def separation_remarks(fit: Fit, final: Final) -> Iterator[Remark]:
    """Say which columns separate the rows, or else that few rows have a residual."""
    if (found := _separation(fit, final.standardized, final.point)) is None:
        kind = fit.options.covariance.kind
        if kind in ("HC0", "HC1") and final.standardized.problem.separates(1 - fit.rsquared):
            yield _FEW_RESIDUALS.format(kind), None
        return
    yield found.remark


def _separation(fit: Fit, standardized: Standardized, point: Point) -> Separation | None:
    """Look among the unpenalized columns, and then among all in the model."""
    problem = standardized.problem
    signs = problem.loss.asymptotes(problem.response)
    if signs is None:
        return None
    columns = active_columns(problem, point)
    free = unpenalized_columns(problem, point, columns)
    # With so many columns per row, some combination always separates, so that is not reported.
    is_news = len(columns) < problem.nobs / 2 or not problem.needs_spare_rows
    searched = [free, columns][: 1 + (len(free) < len(columns) and is_news)]
    for part in searched:
        if (direction := escape(problem, point, part)) is not None:
            coordinates = standardized.coordinates.restricted(part)
            sample = fit.sample
            exog = sample.exog
            moves = np.abs(coordinates.centred(direction)) * sample.deviations(coordinates.columns)
            involved = coordinates.columns[moves > INVOLVED * moves.max()]
            alone = [j for j in involved if _separates(exog.column(j), signs)]
            rows = "the class of some rows" if signs.max() > 0 else "some zeros"
            return Separation(list(fit.design.names[alone or involved]), part is not free, rows)
    return None


def _separates(values: np.ndarray, signs: np.ndarray) -> bool:
    """Tell whether a threshold on one column has no row on its wrong side."""
    upper = values[signs >= 0]
    lower = values[signs <= 0]
    return bool(lower.max() <= upper.min() or upper.max() <= lower.min())
