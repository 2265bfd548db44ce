"""What the fitting procedure is given: the rows, the estimator, and how to tune it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from berhureg.families import Family
from berhureg.imputation.filling import Incomplete
from berhureg.imputation.projection_error import ProjectionError
from berhureg.imputation.regression import Cases
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.absorbed import NOTHING, Absorbed
from berhureg.matrices.arrays import counted, take
from berhureg.matrices.scaling import WeightedColumns
from berhureg.objective.penalties import PENALTIES, PenaltyKind
from berhureg.objective.problem import Constraints, Fitted
from berhureg.preprocessing.dependence import Dependence
from berhureg.preprocessing.predictor import LinearPredictor


@dataclass(frozen=True, eq=False)
class Sample(WeightedColumns):
    """The rows, in the user's units. `response` has any offset subtracted, unless that is `offset`.

    `rounding` is the relative error of each column's values, 0 in double precision. If `exog` has
    imputed values, `incomplete` can impute again. The columns were made from `n_variables`.
    If it `counts_trials`, each response is the share of successes among its `freq` trials.
    """

    response: np.ndarray
    rounding: np.ndarray
    incomplete: Incomplete | None = None
    factors: Absorbed = NOTHING
    offset: np.ndarray | None = None
    n_variables: int | None = None
    counts_trials: bool = False

    @cached_property
    def absorbed(self) -> Absorbed:
        """The absorbed `factors`, under this sample's weights."""
        return self.factors.weighted(self.weights, self.freq)

    def _effects(self, params: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Regress `origin`, less the fits of (m × p) coefficients, on the levels. Gives (L × m)."""
        used = np.flatnonzero(params.any(axis=0))
        if len(params) <= len(used):
            values = origin - (self.exog @ params.T).T
            return self.absorbed.effects(counted(values, self.absorbed.roots).T)
        values = np.vstack([origin, self.exog.block(ALL, used).T])
        effects = self.absorbed.effects(counted(values, self.absorbed.roots).T)
        return effects[:, :1] - effects[:, 1:] @ params[:, used].T

    def predictor(
        self, params: np.ndarray, points: Sequence[Fitted], origin: np.ndarray
    ) -> LinearPredictor:
        """Return the fit at one point, or at m, whose coefficients are these (p) or (m × p) ones.

        A point has only what its absorbed effects add to those of a regression of the `origin`.
        """
        if not self.absorbed:
            return LinearPredictor(params, None, self.absorbed)
        effects = self._effects(np.atleast_2d(params), origin)
        for own, point in zip(effects.T, points, strict=True):
            own += 0.0 if point.effects is None else point.effects
        return LinearPredictor(params, effects.reshape(-1, *params.shape[:-1]), self.absorbed)

    def fitted(self, predictor: LinearPredictor, rows: np.ndarray | slice = ALL) -> np.ndarray:
        """Evaluate a linear predictor in some of the rows, without any offset."""
        if isinstance(rows, slice):
            return predictor.at(self.exog, self.factors.codes)
        return predictor.at(self.exog.take(rows), self.factors.rows(rows).codes)

    @property
    def has_level(self) -> bool:
        """Whether an intercept, or absorbed factors, take up a constant in the response."""
        return self.intercept is not None or bool(self.absorbed)

    def rows(self, rows: np.ndarray | slice) -> Sample:
        """Return the sample of some rows, which may repeat; a slice stands for all."""
        if isinstance(rows, slice):
            return self
        return replace(
            self,
            response=self.response[rows],
            exog=self.exog.take(rows),
            weights=take(self.weights, rows),
            freq=take(self.freq, rows),
            offset=take(self.offset, rows),
            incomplete=None if self.incomplete is None else self.incomplete.rows(rows),
            factors=self.factors.rows(rows),
        )

    def by_trial(self) -> tuple[Sample, np.ndarray | slice]:
        """Give a row's successes and its failures a row each, so that trials can be resampled.

        Also returns the row that each came from.
        """
        if not self.counts_trials or self.freq is None:
            return self, ALL
        successes = np.round(self.response * self.freq)
        counts = np.column_stack([successes, self.freq - successes])
        rows, classes = np.nonzero(counts > 0)
        changes: dict[str, Any] = {"response": 1.0 - classes, "freq": counts[rows, classes]}
        return replace(self.rows(rows), **changes, counts_trials=False), rows

    @property
    def cases(self) -> Cases:
        """The rows as imputation takes them, with the weights that the user gave."""
        weights = self.weights if self.incomplete is None else self.incomplete.weights
        return Cases.of(len(self.response), weights, self.freq, self.factors)

    def imputed_from(self, training: np.ndarray) -> Sample:
        """Impute from the `training` rows alone, so that the other rows are truly held out."""
        if self.incomplete is None or not self.incomplete.missing.any():
            return self
        _, exog = self.incomplete.impute(self.cases, training)
        return replace(self, exog=DenseMatrix(exog), incomplete=None)

    def projection_error(self, params: np.ndarray) -> ProjectionError | None:
        """Return what imputation adds to the covariance of these coefficients, if anything."""
        done = self.incomplete and self.incomplete.done
        if self.incomplete is None or not done or done.projection is None or not done.noise:
            return None
        missing = self.incomplete.missing
        if self.weights is None or not missing[:, params != 0].any():
            return None
        given = done.projection, self.exog.block(), missing, self.cases
        return ProjectionError(*given, params, self.weights, done.noise)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms that enter and leave as wholes.

    Attributes
    ----------
    labels
        For each design column, the position of its term's first column.
    composite
        A list for each term that is more than one plain column: its label, then its margins'.
        A term comes after its margins.
    """

    labels: np.ndarray
    composite: list[list[int]]

    @property
    def columns(self) -> list[list[int]]:
        """The design columns of each composite term."""
        return [np.flatnonzero(self.labels == term[0]).tolist() for term in self.composite]

    def closure(self, marked: np.ndarray) -> np.ndarray:
        """Extend marks on design columns to their whole terms, and to those terms' margins."""
        labels = set(self.labels[marked].tolist())
        margins = (margin for term in self.composite if term[0] in labels for margin in term)
        return np.isin(self.labels, [*labels, *margins])


@dataclass(frozen=True, eq=False)
class Estimator:
    """A model's checked options, in terms of the design's columns.

    Attributes
    ----------
    pilot
        The fit that is to give the weights. None if they need none.
    weights
        One per design column: 0 if unpenalized, infinite if left out.
    constraints
        With the bounds among them.
    terms
        None if columns are selected one by one.
    factors
        The columns of each term that consists of factors alone.
    hierarchy
        What takes the place of `terms` in the second stage. It is worked out when needed.
    """

    family: Family
    penalty: str
    M: float
    L: float
    gamma: float
    standardize: bool
    pilot: str | None
    weights: np.ndarray
    constraints: Constraints | None
    terms: Terms | None
    resistant: bool | str
    factors: list[list[int]]
    hierarchy: Terms | None = None
    q: float = 0.5

    @property
    def penalty_kind(self) -> PenaltyKind:
        """What the penalty's name stands for."""
        return PENALTIES[self.penalty]

    @property
    def constrained(self) -> np.ndarray:
        """Mark the design columns that a bound or a constraint names."""
        if self.constraints is None:
            return np.zeros(len(self.weights), dtype=bool)
        return self.closure(np.asarray(self.constraints.matrix.any(axis=0)))

    def closure(self, marked: np.ndarray) -> np.ndarray:
        """Extend marks on design columns to all that must be in the model with them."""
        return self.terms.closure(marked) if self.terms and self.penalty_kind.penalizes else marked

    def n_selected(self, params: np.ndarray) -> int:
        """Count the penalized columns in a model, or its terms if those are selected whole."""
        selected = self.closure(params != 0) & (self.weights > 0)
        return int(selected.sum()) if self.terms is None else len(set(self.terms.labels[selected]))


@dataclass(frozen=True, eq=False)
class Tuning:
    """The options of `fit` that decide the coefficients. A grid of None is automatic.

    `folds` is their number, a fold per row, or a matrix with each row's role in each split.
    `dependence` describes any clusters or serial correlation to the second stage. If `deals_copies`
    is set and `folds` is a number, the copies of a row with a frequency are divided among folds.
    """

    lams: np.ndarray | None
    lam2s: np.ndarray | None
    criterion: str | None
    effective_df: bool
    folds: int | np.ndarray
    rule: str
    solver: str
    seed: int
    relax: bool = False
    dependence: Dependence | None = None
    max_selected: int | None = None
    deals_copies: bool = True
    scoring: Any = None

    def on_rows(self, rows: np.ndarray | slice) -> Tuning:
        """Return the options for a sample of some of the rows."""
        folds = self.folds if isinstance(self.folds, int) else self.folds[..., rows]
        dependence = None if self.dependence is None else self.dependence.on_rows(rows)
        return replace(self, folds=folds, dependence=dependence)
