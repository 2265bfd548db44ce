"""The `Fit`: a model, its options and the numbers found. All that follows is a function of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from berhureg.covariance.factor import Covariance
from berhureg.design import Design
from berhureg.families.weighting import Weighting, weighting
from berhureg.fit.bundles import marked_members
from berhureg.fit.imputed import with_holes_filled
from berhureg.imputation.filling import Completion, Incomplete
from berhureg.imputation.projection import Projection
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.arrays import counted
from berhureg.objective.duality_gap import CONVERGED_GAP
from berhureg.objective.losses import Loss
from berhureg.options.fit_options import FitOptions
from berhureg.options.loss_options import check_loss
from berhureg.options.model_options import resolve_model_options
from berhureg.options.refusals import check_options
from berhureg.options.term_options import hierarchy, with_groups
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.standardize import Standardized, standardize
from berhureg.rows import Rows


@dataclass(frozen=True, eq=False)
class Model:
    """The data, and what to fit to them. `projection` imputed the design, if that is known."""

    design: Design
    options: Estimator
    projection: Projection | None = None

    @classmethod
    def of(cls, design: Design, loss: str, keywords: Mapping[str, Any]) -> Model:
        """Match the user's keywords to a design."""
        design = with_groups(design, keywords.get("groups"))
        options = resolve_model_options(design, loss, keywords)
        check_loss(design, options)
        check_options(design, options)
        return cls(*with_holes_filled(design, options))

    def estimator(self, relaxed: bool) -> Estimator:
        """Return the options as the procedure takes them, with what a second stage would need."""
        if not relaxed:
            return self.options
        return replace(self.options, hierarchy=hierarchy(self.design, self.options.terms))

    def sample(self, cov_type: str) -> Sample:
        """Return the design's numbers as the procedure takes them, with the weights read."""
        d = self.design
        weights = d.weights
        freq = d.freq_weights
        if weights is not None and weighting(d, self.options.loss, cov_type) is Weighting.COUNTS:
            freq = counted(weights.round(), freq)
            weights = None
        response = d.endog
        offset = d.offset
        if offset is not None and self.options.loss.is_location:
            response = response - offset
            offset = None
        incomplete = None
        if d.sources is not None:
            free = self.options.weights == 0
            incomplete = Incomplete(d.sources, d.sources.cells, free, weights, self.projection)
        return Sample(
            response=response,
            exog=d.matrix,
            intercept=d.intercept,
            weights=weights,
            freq=freq,
            rounding=d.rounding,
            incomplete=incomplete,
            factors=d.absorbed,
            offset=offset,
            n_variables=d.n_variables,
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """The fits along the grid. Each array has an entry, or a row, per λ."""

    lams: np.ndarray
    params: np.ndarray
    criterion: np.ndarray
    criterion_se: np.ndarray
    df: np.ndarray
    scale: np.ndarray
    tau: np.ndarray
    gap: np.ndarray
    by_cvxpy: np.ndarray


class DoubleSelection(NamedTuple):
    """The design columns of a treatment, and of the controls chosen for the response and for it."""

    treatment: list[int]
    for_response: list[int]
    for_treatment: list[int]


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit found. Arrays have an entry per design column.

    `berhureg.PenalizedHuberResults` describes the fields that it shows under the same names.
    `large` marks BerHu's large group, `chosen` is the position on the path, and `df_used` counts
    the constant too. After the second stage, `ridge` is its level and the path is the first's.
    `shortlist` marks the columns that the path was limited to, if ``max_selected`` cut it down.
    `effects` has an entry for each level of the absorbed factors.
    """

    model: Model
    options: FitOptions
    params: np.ndarray
    penalty_weights: np.ndarray
    large: np.ndarray
    lam: float
    lam2: float
    tau: float
    objective: float
    duality_gap: float
    solver: str
    criterion: str | None
    pilot: str | None
    path: Trace
    chosen: int
    scale: float
    scale_se: float
    sigma: float
    df_used: float
    has_constant: bool
    rsquared: float
    shrinkage: bool
    bse: np.ndarray
    covariance: Covariance
    rejected: np.ndarray | None
    notes: list[str] = field(default_factory=list)
    bundles: list[list[int]] = field(default_factory=list)
    ridge: float = 0.0
    completion: Completion | None = None
    shortlist: np.ndarray | None = None
    double_selection: DoubleSelection | None = None
    effects: np.ndarray | None = None

    @cached_property
    def design(self) -> Design:
        """The model's data, with any cells filled and their rows weighed."""
        design = self.model.design
        if self.completion is None:
            return design
        exog = self.completion.exog
        matrix = design.matrix if exog is None else DenseMatrix(exog)
        return replace(design, matrix=matrix, weights=self.completion.weights)

    @property
    def rows(self) -> Rows:
        """How the rows were made fit for use."""
        return Rows(self.rejected, self.completion)

    @property
    def kept(self) -> np.ndarray | slice:
        """An index of the rows that were not set aside."""
        return self.rows.kept

    @cached_property
    def weighting(self) -> Weighting | None:
        """How the model's weights were read."""
        return weighting(self.model.design, self.loss, self.options.covariance.kind)

    @property
    def given_sample(self) -> Sample:
        """The numbers before any cell was filled or row set aside."""
        return self.model.sample(self.options.covariance.kind)

    @property
    def sample(self) -> Sample:
        """The numbers that the coefficients were fitted to."""
        return self.rows.of(self.given_sample)

    def scaled_columns(self, marked: np.ndarray, rows: np.ndarray | slice = ALL) -> Standardized:
        """Centre and scale some columns of the `sample`, and drop none of them as collinear."""
        weights = np.where(marked, 1.0, np.inf)
        options = self.model.options
        plain = replace(options, weights=weights, terms=None, constraints=None, standardize=True)
        return standardize(self.sample.rows(rows), plain)

    @property
    def n_filled(self) -> int:
        """The number of numeric cells that were filled, as holes or as bad ones."""
        sources = self.model.design.sources
        if sources is None or self.completion is None:
            return 0
        return int(np.isnan(sources.cells.modelled).sum()) + len(self.completion.bad)

    @cached_property
    def is_imputed(self) -> bool:
        """Whether the model has a column in which missing values were imputed."""
        sources = self.model.design.sources
        if sources is None or not sources.holes.any():
            return False
        return bool(np.isnan(sources.with_missing(sources.cells))[:, self.in_model].any())

    @property
    def ignores_filling(self) -> bool:
        """Whether the errors leave out a part of what filling cells adds to them."""
        done = self.completion
        if done is None or not (self.n_filled or self.is_imputed):
            return False
        return (
            done.projection is None or done.projection.law.precision is None or bool(len(done.bad))
        )

    @property
    def counts(self) -> np.ndarray:
        """How many times each row counts in the fit, 0 if it was set aside."""
        counts = np.ones(len(self.design.endog)) if self.rejected is None else 1.0 * ~self.rejected
        return counted(counts, self.design.freq_weights)

    @property
    def selected(self) -> np.ndarray:
        """Marks the non-zero coefficients, the intercept aside."""
        return (self.params != 0) & self.design.slopes

    @property
    def in_model(self) -> np.ndarray:
        """Marks the columns that are selected or unpenalized, or a margin of such a term."""
        return np.isin(np.arange(len(self.params)), self.covariance.columns)

    @property
    def selected_terms(self) -> dict[str, tuple[int, ...]]:
        """The terms with a column in the model, the intercept aside, and all their columns."""
        by_terms = self.model.options.terms is not None
        inside = set(
            np.flatnonzero(self.in_model & self.design.slopes if by_terms else self.selected)
        )
        return {name: at for name, at in self.design.terms.items() if not inside.isdisjoint(at)}

    @property
    def bundle_members(self) -> list[list[str]]:
        """Each bundle's columns as tables list them, with a mark on those that are reversed."""
        return [marked_members(self.params, at, self.design.names[at]) for at in self.bundles]

    @property
    def converged(self) -> bool:
        """Whether the duality gap is at most 1e-6."""
        return self.duality_gap <= CONVERGED_GAP

    @cached_property
    def nobs(self) -> float:
        """The number of rows used, each counted by its frequency weight."""
        return float(self.counts.sum())

    @property
    def df_model(self) -> float:
        """The degrees of freedom used, the constant aside; effective ones under `shrinkage`."""
        return max(self.df_used - self.has_constant, 0.0)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom left."""
        return max(self.nobs - self.df_used, 0.0)

    @cached_property
    def n_counted(self) -> float:
        """`nobs`, but with the trials that whole `weights` count. Statistics take this one."""
        return self.sample.nobs if self.weighting is Weighting.COUNTS else self.nobs

    @property
    def df_counted(self) -> float:
        """The degrees of freedom left among those."""
        return max(self.n_counted - self.df_used, 0.0)

    @cached_property
    def predictor(self) -> np.ndarray:
        """The linear predictor, offset included."""
        design = self.design
        fitted = design.matrix @ self.params + (0.0 if design.offset is None else design.offset)
        return fitted + self.absorbed_part(design.codes)

    @property
    def loss(self) -> Loss:
        """The model's loss."""
        return self.model.options.loss

    @property
    def fitted(self) -> np.ndarray:
        """The fitted values, in the response's units."""
        return self.loss.mean(self.predictor)

    @property
    def weighted(self) -> tuple[Loss, np.ndarray, np.ndarray]:
        """The loss under the rows' weights, and the response and the predictor that it takes."""
        return self.loss.weighted(self.design.endog, self.predictor, self.design.weights)

    def absorbed_part(self, codes: np.ndarray | None) -> np.ndarray | float:
        """Add up the effects of rows with these absorbed levels; NaN where the data do not tell."""
        absorbed = self.design.absorbed
        if absorbed is None or codes is None or self.effects is None:
            return 0.0
        return absorbed.total(self.effects, codes)

    @property
    def resid(self) -> np.ndarray:
        """The response minus the fitted values."""
        return self.design.endog - self.fitted

    @property
    def weighted_resid(self) -> np.ndarray:
        """Pearson's residuals; for a location loss, the plain ones times the root of any weight."""
        if not self.loss.is_location:
            loss, response, predictor = self.weighted
            return loss.residuals(response, predictor)
        weights = self.design.weights
        return self.resid * (1.0 if weights is None else np.sqrt(weights))
