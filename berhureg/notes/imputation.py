"""Say what was not imputed, and when an imputation is in doubt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from berhureg.errors import listing
from berhureg.families.estimation import Estimation
from berhureg.fit.value import Fit
from berhureg.imputation.patterns import missing_together
from berhureg.notes.complete_cases import disagreement
from berhureg.solvers.path import Point


def imputation_notes(fit: Fit, problem: Estimation, point: Point) -> Iterator[str]:
    """Yield the notes on a fit that was made at this point of this problem."""
    sources = fit.design.sources
    if sources is None or not sources.holes.any():
        return
    if own := sources.own_levels:
        yield (
            f"The missing values of {listing(own)} seem to mean something, such as 'none'. They "
            "are not imputed, and are treated as a category of their own."
        )
    missing = np.isnan(sources.with_missing(sources.cells)) & fit.in_model
    projection = fit.completion and fit.completion.projection
    if apart := _never_together(missing):
        first, second = fit.design.names[apart]
        yield (
            f"{first} and {second} are never observed in the same row, so the data cannot tell "
            "their effects apart. Leave one of them out."
        )
    elif projection and not projection.converged and missing.any():
        yield (
            "The imputation did not converge, as when columns are seldom observed together. Leave "
            "out those with the most missing values."
        )
    if (names := disagreement(fit, problem, point)) is not None:
        subject = listing(names, 3) if names else "the mean of the response"
        yield (
            f"This fit and the complete cases disagree beyond chance on {subject}. The values may "
            "not be missing completely at random, and then either fit may be biased. Compare with "
            "missing='drop', or recode NA if it means 'none'."
        )


def _never_together(missing: np.ndarray) -> list[int]:
    """Return two columns that are never observed in the same row, if there are any."""
    columns = np.array([group[0] for group in missing_together(missing)], dtype=int)
    seen = 1.0 * ~missing[:, columns]
    return columns[np.argwhere(seen.T @ seen == 0)[:1].ravel()].tolist()
