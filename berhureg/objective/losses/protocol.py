"""What the optimizer asks of a loss. The statistics are in `berhureg.families`.

A loss is ``Σ f_i·ℓ(y_i, η_i; s)``, for the response ``y``, the linear predictor ``η``, frequencies
``f`` and, if it has one, a concomitant scale ``s``. Arrays have the rows on their last axis. Where
only residuals are at hand they stand for ``y``, with 0 for ``η``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from berhureg.errors import InputError
from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, median_spread, n_observations, total
from berhureg.matrices.data import Data
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.solution import Solution

_FAR_UNITS = 50.0
"""A response this many units from a fit is a gross outlier. Winsorizing anywhere in the loss's
linear part is exact, and at this distance a fit seldom moves out to the winsorized value."""

Predictor = np.ndarray | float
Frequencies = np.ndarray | None


class ConicForm(NamedTuple):
    """A mean loss as a cvxpy expression, and the constraints that it needs.

    Once the program is solved, `read` returns the scale and, if the residuals cannot give them, the
    rows' scores.
    """

    value: Any
    constraints: Sequence[Any] = ()
    read: Callable[[], tuple[float, np.ndarray | None]] | None = None


class Expansion(NamedTuple):
    """A loss to second order around a fit: each row's `score` and expected `curvature`.

    The curvatures are the working weights, and the score over them is the working residual. Twice
    the fall in loss from a column with no effect is `dispersion` times a chi-squared variable.
    """

    score: np.ndarray
    curvature: np.ndarray
    dispersion: float


class Information(NamedTuple):
    """The rows' parts of a sandwich ``B⁻¹·meat·B⁻¹``.

    The robust covariances take the `score` and the `observed` curvature. The model's own takes the
    `expected` curvature, and the score's `variance` with its small-sample correction.
    """

    score: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    variance: Callable[[float], np.ndarray]
    nuisance: tuple[np.ndarray, float] | None = None
    """For a nuisance parameter: its cross information with each row's ``η``, and its own."""


class Loss(ABC):
    """A convex loss. The four abstract methods are enough to minimise a smooth one."""

    name: ClassVar[str]
    """As ``model.loss`` shows it."""
    degree: ClassVar[int] = 2
    """The loss grows as the residuals to this power."""
    is_homogeneous: ClassVar[bool] = False
    """Whether it does so exactly, so that a solver may change the response's units."""
    is_quadratic: ClassVar[bool] = False
    """Whether it is the sum of squares."""

    @abstractmethod
    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``ℓ`` in each row."""

    @abstractmethod
    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``u = -∂ℓ/∂η`` in each row."""

    @abstractmethod
    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``∂²ℓ/∂η²`` in each row."""

    @abstractmethod
    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``ℓ*(-u)``, the greatest ``-u·η - ℓ(y, η)``, in each row. It may be infinite."""

    def for_rows(self, weights: np.ndarray | None, offset: np.ndarray | None) -> Self:
        """Return the loss of rows whose predictor is multiplied by the root of their `weights`."""
        return self

    def on_rows(self, rows: np.ndarray | slice) -> Self:
        """Return the loss of some of its rows."""
        return self

    def beside(self, response: np.ndarray, known: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the loss and the response of the predictor less a `known` part of it."""
        return self, response - known

    def scale(self, response: np.ndarray, predictor: Predictor, freq: Frequencies) -> float:
        """Return the scale that minimises the loss. One that has none holds it at 1."""
        return 1.0

    def value(self, response: np.ndarray, predictor: Predictor, freq: Frequencies) -> float:
        """Return the loss at its best scale."""
        scale = self.scale(response, predictor, freq)
        return total(self.row_values(response, predictor, scale), freq)

    def linear_beyond(self, scale: float) -> float:
        """Return the size of residual beyond which the loss is linear, if there is one."""
        return math.inf

    @property
    def resists_outliers(self) -> bool:
        """Whether the loss is linear far out, so that moving a far response changes no fit."""
        return math.isfinite(self.linear_beyond(1.0))

    def far(self, unit: float, scale: float) -> float:
        """Return a distance from the fit at which responses can be winsorized; perhaps infinite."""
        return max(_FAR_UNITS * unit, 2 * self.linear_beyond(scale))

    def asymptotes(self, response: np.ndarray) -> np.ndarray | None:
        """Mark by 1 or -1 the rows whose loss falls for ever as ``η`` goes that way, if any can."""
        return None

    def size(self, values: np.ndarray, freq: Frequencies, zero: float = 0.0) -> float:
        """Return the size of some values, as robustly as the loss. Those up to `zero` are 0."""
        if self.resists_outliers:
            return median_spread(values, freq, zero)
        return math.sqrt(counted(values, freq) @ values / n_observations(values, freq))

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Return positive sizes of ``η`` and of one row's loss, against which to judge zero."""
        unit = self.size(response, freq) or 1.0
        return unit, unit**self.degree

    def dual_points(
        self, data: Data, coefs: np.ndarray, solutions: Sequence[Solution], unit: float
    ) -> DualPoints:
        """Turn the scores at some solutions, with (m × p) `coefs`, into points of the dual."""
        return _RowwiseDuals(self, data, coefs, solutions)

    def conic(
        self, cp: Any, response: np.ndarray, matrix: np.ndarray, coefs: Any, shares: np.ndarray
    ) -> ConicForm:
        """Write the mean loss, with the rows' `shares`, in the modelling language `cp`."""
        raise InputError(
            f"The loss {self.name!r} has no conic form, so it cannot take solver='cvxpy', bounds "
            "or constraints."
        )

    @property
    def has_conic_form(self) -> bool:
        """Whether `conic` is written."""
        return type(self).conic is not Loss.conic


class _RowwiseDuals(DualPoints):
    """For any smooth loss, from its `conjugate` in each row."""

    def __init__(
        self, loss: Loss, data: Data, coefs: np.ndarray, solutions: Sequence[Solution]
    ) -> None:
        self.data = data
        self._loss = loss
        response = data.response
        self._predictors = data.predictor(coefs)
        self._scales = [solution.scale for solution in solutions]
        self._rows = np.empty(self._predictors.shape)
        self.loss = self.primal = np.empty(len(coefs))
        for at, (predictor, solution) in enumerate(zip(self._predictors, solutions, strict=True)):
            self.loss[at] = loss.value(response, predictor, data.freq)
            scores = solution.row_scores
            if scores is None:
                scores = loss.score(response, predictor, solution.scale)
            self._rows[at] = scores
        self.score = counted(self._rows, data.freq) @ data.matrix

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each row in proportion to its curvature, which keeps it inside the domain."""
        data = self.data
        free = data.matrix.take(ALL, slice(data.n_free))
        excess = (self.score - forces)[:, : data.n_free]
        self._projected = self._rows.copy()
        for at, (predictor, scale) in enumerate(zip(self._predictors, self._scales, strict=True)):
            curvature = self._loss.curvature(data.response, predictor, scale)
            slopes = data.weighted_free_slopes(counted(curvature, data.freq), excess[at])
            self._projected[at] -= curvature * (free @ slopes)
        return counted(self._projected, data.freq) @ data.matrix, np.ones(len(forces))

    def value(self, factors: np.ndarray) -> np.ndarray:
        """Sum the conjugate over the rows."""
        data = self.data
        scaled = (factor * row for factor, row in zip(factors, self._projected, strict=True))
        conjugates = (self._loss.conjugate(data.response, row) for row in scaled)
        return -np.array([total(values, data.freq) for values in conjugates])
