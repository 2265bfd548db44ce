"""The coefficients' covariance in the user's units, held as a factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from berhureg.covariance.sandwich import Sandwich
from berhureg.families.estimation import Estimation
from berhureg.matrices.arrays import counted
from berhureg.matrices.rank import BY_PRODUCTS, split_spectrum
from berhureg.preprocessing.coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the coefficients in the model.

    It describes the coefficients of the centred columns, so that a prediction's variance does not
    cancel away when a column's mean is huge. Wide data needs no square matrix.

    Attributes
    ----------
    columns
        The design columns in the model, any intercept first.
    centre
        What was subtracted from each, as a multiple of the intercept's column.
    factor
        The covariance is ``factor·diag(signs)·factor'``.
    null
        The directions that are not identified by the data, each of length 1 in `units`.
    units
        A natural size for each coefficient.
    signs
        None if all are 1. Only two-way clusters subtract, and can make a variance negative.
    """

    columns: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    null: np.ndarray
    units: np.ndarray
    signs: np.ndarray | None = None

    @classmethod
    def of(cls, sandwich: Sandwich, problem: Estimation, coordinates: Coordinates) -> Covariance:
        """Carry a sandwich over from the problem's coordinates."""
        part = coordinates.restricted(sandwich.columns)
        lengths = np.sqrt(problem.column_squares[sandwich.columns] / problem.nobs)
        units = 1 / np.abs(part.sizes) / (lengths if part.mix is None else 1.0)
        null = part.centred(sandwich.null.T).T
        null /= np.linalg.norm(null / units[:, None], axis=0)
        factor = part.centred(sandwich.factor.T).T
        return cls(part.columns, part.centre, factor, null, units, sandwich.signs)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the covariances between two sets of combinations, from their `loadings`."""
        return counted(left, self.signs) @ right.T

    def errors(self, loadings: np.ndarray) -> np.ndarray:
        """Return the standard errors of combinations with these `loadings`."""
        if self.signs is None:
            return np.linalg.norm(loadings, axis=1)
        variances = loadings**2 @ self.signs
        return np.sqrt(np.where(variances < 0, np.nan, variances))

    def errors_of(self, matrix: np.ndarray) -> np.ndarray:
        """Return the standard errors of ``matrix @ params``, over all the design's columns."""
        return self.errors(self.loadings(matrix[:, self.columns]))

    def loadings(self, rows: np.ndarray) -> np.ndarray:
        """Return a root of the covariance of ``rows @ params[columns]``; NaN if not estimable."""
        rows = rows - rows[:, :1] * self.centre
        lost = np.linalg.norm(rows @ self.null, axis=1)
        unknown = lost > BY_PRODUCTS * np.linalg.norm(rows * self.units, axis=1)
        return np.where(unknown[:, None], np.nan, rows @ self.factor)

    def coefficient_loadings(self) -> np.ndarray:
        """Return `loadings` of the identity, without building it."""
        unknown = np.linalg.norm(self.null, axis=1) > BY_PRODUCTS * self.units
        result = np.where(unknown[:, None], np.nan, self.factor)
        result[:1] = self.loadings(np.eye(1, len(self.columns)))
        return result

    def count_independent(self, rows: np.ndarray) -> int:
        """Return the rank of some combinations of the coefficients, whatever their units."""
        scaled = (rows - rows[:, :1] * self.centre) * self.units
        return split_spectrum(scaled @ scaled.T)[0].shape[1]

    def is_constant(self, loadings: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Mark the combinations, by default the coefficients, that constraints hold fixed."""
        spreads = np.linalg.norm(self.factor, axis=1)
        typical = (spreads / self.units).max(initial=0.0)
        sizes = self.units if rows is None else np.linalg.norm(rows * self.units, axis=1)
        return np.linalg.norm(loadings, axis=1) <= 1e-9 * typical * sizes
