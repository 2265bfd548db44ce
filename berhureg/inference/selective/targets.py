"""What selective inference is about: selected columns, bundles' sums and whole terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.fit.bundles import total_row
from berhureg.fit.value import Fit
from berhureg.fitting.steps import Plain
from berhureg.matrices.rank import split_spectrum


class Target(NamedTuple):
    """Combinations `rows` of the coefficients of some design columns, tested together."""

    columns: list[int]
    rows: np.ndarray


class Measure(NamedTuple):
    """A target under an unpenalized fit: its `estimates`, and a root of their covariance."""

    estimates: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(cls, target: Target, plain: Plain) -> Measure:
        """Read off a fit what it can estimate of a target, or NaN if that is nothing.

        A column that the fit left out, as empty or collinear, counts as 0.
        """
        rows = target.rows @ np.equal.outer(target.columns, plain.covariance.columns)
        estimates = target.rows @ plain.params[target.columns]
        loadings = plain.covariance.loadings(rows)
        known = rows.any(axis=1) & ~np.isnan(loadings).any(axis=1)
        if known.any():
            return cls(estimates[known], loadings[known])
        return cls(estimates[:1] if rows.any() else np.full(1, np.nan), np.full((1, 1), np.nan))

    @property
    def error(self) -> float:
        """The standard error of a single estimate."""
        return float(np.linalg.norm(self.loadings))

    def whitening(self) -> np.ndarray | None:
        """Return the matrix that makes the estimates independent, if all have standard errors."""
        if np.isnan(self.loadings).any():
            return None
        root, null = split_spectrum(self.loadings @ self.loadings.T)
        return None if null.size else root.T


def single_targets(fit: Fit) -> list[Target]:
    """Return each selected column, and then each bundle's sum in its first column's units."""
    targets = [Target([int(column)], np.ones((1, 1))) for column in np.flatnonzero(fit.selected)]
    return targets + [Target(at, total_row(fit.params, at)[None]) for at in fit.bundles]


def term_targets(fit: Fit) -> dict[str, Target]:
    """Return each term in the model, with all its columns that the user did not rule out."""
    allowed = np.isfinite(fit.model.options.weights)
    columns = {name: [j for j in at if allowed[j]] for name, at in fit.selected_terms.items()}
    return {name: Target(at, np.eye(len(at))) for name, at in columns.items()}
