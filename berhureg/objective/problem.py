"""One minimisation: the data, a loss, and the units in which to judge a solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from berhureg.matrices import ALL, Index, Matrix, arrays
from berhureg.matrices.absorbed import NOTHING, Absorbed
from berhureg.matrices.data import Data
from berhureg.matrices.rank import inverse_root
from berhureg.objective.losses import Loss
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.solution import Solution


class Constraints(NamedTuple):
    """``matrix @ coefs <= limits``, with equality in the rows marked `equal`."""

    matrix: np.ndarray
    limits: np.ndarray
    equal: np.ndarray


class Fitted(Protocol):
    """A solution, or a point of a path."""

    @property
    def coefs(self) -> np.ndarray:
        """The columns' coefficients."""

    @property
    def effects(self) -> np.ndarray | None:
        """What the absorbed levels add to the fit of the columns, if anything."""


@dataclass(frozen=True, eq=False)
class Problem(Data):
    """Minimise ``loss(response, matrix @ coefs)`` plus a penalty on all but the first columns.

    Precision weights are already multiplied into the rows. `rounding` is each column's error
    relative to its length, where the data came in less than double precision. Adjacent columns
    with the same label in `groups` are selected together. The response and the columns are net
    of the `absorbed` factors.
    """

    loss: Loss
    constraints: Constraints | None = None
    rounding: np.ndarray | None = None
    groups: np.ndarray | None = None
    absorbed: Absorbed = NOTHING

    @property
    def n_given(self) -> int:
        """The degrees of freedom of the unpenalized columns and the absorbed factors."""
        return self.n_free + self.absorbed.rank

    @property
    def n_coefs(self) -> int:
        """The number of coefficients and of absorbed effects."""
        return self.width + self.absorbed.rank

    def fitted(self, solution: Fitted) -> np.ndarray:
        """Return the linear predictor of a solution, with its absorbed effects."""
        fitted = self.matrix @ solution.coefs
        effects = solution.effects
        return fitted if effects is None else fitted + self.absorbed.dummies @ effects

    def around(self, solution: Fitted, scale: float) -> Self:
        """Return a problem that has this solution's residuals and Hessian without its effects.

        Its columns are net of the absorbed factors under the loss's curvature.
        """
        if solution.effects is None:
            return self
        fitted = self.fitted(solution)
        net = self
        if scale > 0:
            net = self.net_under(self.loss.curvature(self.response, fitted, scale))
        loss, response = self.loss.beside(self.response, fitted - net.matrix @ solution.coefs)
        return replace(net, loss=loss, response=response)

    def net_under(self, curvature: np.ndarray) -> Self:
        """Return the problem whose columns are net of the absorbed factors under these weights."""
        if not self.absorbed or not np.ptp(curvature):
            return self
        return replace(self, matrix=self.absorbed.reweighted(curvature).net_columns(self.matrix))

    def row_forms(self, curvature: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return ``d'H⁻¹d`` for each row ``d`` of some columns and of the absorbed dummies."""
        matrix = self.net_under(curvature).matrix
        root = inverse_root(matrix.gram(arrays.counted(curvature, self.freq), columns))
        of_levels = self.absorbed.reweighted(curvature).row_forms("Leaving out single rows")
        return matrix.row_forms(root, columns) + of_levels

    @cached_property
    def _units(self) -> tuple[float, float]:
        return self.loss.units(self.response, self.freq)

    @property
    def unit(self) -> float:
        """A positive size of the fitted values, as robust as the loss."""
        return self._units[0]

    def far(self, scale: float) -> float:
        """Return a distance from the fit at which responses can be winsorized; perhaps infinite."""
        return self.loss.far(self.unit, scale)

    @property
    def negligible_residual(self) -> float:
        """A residual this small is an exact fit."""
        return 1e-11 * self.unit

    @property
    def exact_squares(self) -> float:
        """A residual sum of squares this small is an exact fit."""
        return self.nobs * (10 * self.negligible_residual) ** 2

    @property
    def loss_unit(self) -> float:
        """The order of magnitude of the loss at zero coefficients."""
        return self.nobs * self._units[1]

    @cached_property
    def score_units(self) -> np.ndarray:
        """The order of magnitude that each entry of the loss's gradient can reach."""
        row_score = 2 * self._units[1] / self.unit
        return row_score * math.sqrt(self.nobs) * np.sqrt(self.column_squares)

    @cached_property
    def coef_units(self) -> np.ndarray:
        """The coefficient with which each column alone would move the fit by one `unit`."""
        return self.unit * np.sqrt(self.nobs / self.column_squares)

    def violations(self, coefs: np.ndarray) -> np.ndarray:
        """Return by how many `coef_units` each constraint fails, negative where it has room."""
        if self.constraints is None:
            return np.zeros((*coefs.shape[:-1], 0))
        matrix, limits, equal = self.constraints
        excess = (coefs @ matrix.T - limits) / (np.abs(matrix) @ self.coef_units)
        return np.where(equal, np.abs(excess), excess)

    def row_scores(self, solution: Solution) -> np.ndarray:
        """Return the loss's score in each row at a solution."""
        if solution.row_scores is not None:
            return solution.row_scores
        return self.loss.score(self.response, self.predictor(solution.coefs), solution.scale)

    def dual_points(self, coefs: np.ndarray, solutions: Sequence[Solution]) -> DualPoints:
        """Turn the scores at some solutions, with (m × p) `coefs`, into points of the dual."""
        return self.loss.dual_points(self, coefs, solutions, self.unit)

    def on_columns(self, columns: Index) -> Self:
        """Return the problem on some columns, the free ones included, without constraints."""
        return self._sibling(self.matrix.take(ALL, columns), columns, self.n_free)

    def on_rows(self, rows: Index, factor: float = 1.0) -> Self:
        """Return the problem on some rows, each of which counts `factor` times as often."""
        response = self.response[rows]
        freq = arrays.counted(np.full(len(response), factor), arrays.take(self.freq, rows))
        matrix = self.matrix.take(rows)
        loss = self.loss.on_rows(rows)
        return replace(self, response=response, matrix=matrix, loss=loss, freq=freq)

    def standing_for(
        self, response: np.ndarray, matrix: Matrix, freq: np.ndarray, loss: Loss
    ) -> Self:
        """Return a problem whose few rows stand for these, and which is judged in these units."""
        small = replace(self, response=response, matrix=matrix, freq=freq, loss=loss)
        small.__dict__.update(_units=self._units, nobs=self.nobs)
        small.__dict__.update(column_squares=self.column_squares)
        return small

    def unpenalized(self) -> Self:
        """Return the problem in which every column is free, without constraints."""
        return self._sibling(self.matrix, ALL, self.width)

    def _sibling(self, matrix: Matrix, columns: Index, n_free: int) -> Self:
        sibling = replace(
            self,
            matrix=matrix,
            n_free=n_free,
            constraints=None,
            rounding=arrays.take(self.rounding, columns),
            groups=arrays.take(self.groups, columns),
        )
        sibling.__dict__["_units"] = self._units  # a median over all rows, the same for both
        return sibling
