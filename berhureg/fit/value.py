"""The `Fit`: a model, its options and the numbers found. All that follows is a function of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from berhureg.covariance.factor import Covariance
from berhureg.covariance.options import needs_residuals
from berhureg.design import Design
from berhureg.errors import InputError
from berhureg.families import Family
from berhureg.families.blurred import calibrated, likelihood_weights
from berhureg.families.observed import Observed
from berhureg.families.weighting import Weighting, weight_unit
from berhureg.fit.bundles import marked_members
from berhureg.fit.model import Model
from berhureg.imputation.filling import Completion
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.arrays import counted
from berhureg.objective.duality_gap import CONVERGED_GAP
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.inputs import Sample
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.preprocessing.standardize import Standardized, standardize
from berhureg.rows import Rows

NEEDS_ROWS = (
    "{} needs the rows in memory, and engine='dask' keeps only their sums. Fit a sample of the "
    "frame, such as frame.sample(frac=0.01), without that option."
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


class Totals(NamedTuple):
    """What a fit keeps of rows that stayed in a Dask frame. Its design then has only a few of them.

    `figures` are those of a summary, `n_events` counts the second of two classes, and `deviations`
    are the columns' standard deviations. The `log_likelihood` is None if sums cannot give it.
    """

    nobs: float
    n_counted: float
    n_events: float
    weighting: str | None
    figures: dict[str, float]
    log_likelihood: float | None
    deviations: np.ndarray
    n_passes: int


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
    the constant too. After the second stage, `ridge` is its ridge penalty parameter, and the path
    is still that of the first stage.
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
    alpha: float | None = None
    alpha_se: float = np.nan
    totals: Totals | None = None

    def require_rows(self, subject: str = "This") -> None:
        """Refuse what needs the rows in memory, if they stayed in a Dask frame."""
        if self.totals is not None:
            raise InputError(NEEDS_ROWS.format(subject))

    @cached_property
    def design(self) -> Design:
        """The model's data, with any values imputed and their rows weighed."""
        design = self.model.design
        if self.completion is None:
            return design
        exog = self.completion.exog
        matrix = design.matrix if exog is None else DenseMatrix(exog)
        return replace(design, matrix=matrix, weights=self.completion.weights)

    @property
    def rows(self) -> Rows:
        """Which rows were set aside, and which values were imputed."""
        return Rows(self.rejected, self.completion)

    @property
    def kept(self) -> np.ndarray | slice:
        """An index of the rows that were not set aside."""
        return self.rows.kept

    @cached_property
    def weighting(self) -> Weighting | None:
        """How the model's weights were read."""
        if self.totals is not None:
            return None if self.totals.weighting is None else Weighting(self.totals.weighting)
        return self.model.weighting(self.options.covariance.kind)

    @property
    def weight_unit(self) -> float:
        """The factor by which the weights inflate a squared residual."""
        return weight_unit(self.family, self.weighting, self.model.design.weights, self.counts)

    @property
    def given_sample(self) -> Sample:
        """The numbers before any value was imputed or any row set aside."""
        self.require_rows()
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
        plain = replace(plain, family=self.family)
        return standardize(self.sample.rows(rows), plain)

    @property
    def n_imputed(self) -> int:
        """The number of numeric cells that were imputed, as missing or as outlying."""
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
    def ignores_imputation(self) -> bool:
        """Whether the standard errors leave out a part of what imputation adds to them."""
        done = self.completion
        if done is None or not (self.n_imputed or self.is_imputed):
            return False
        return (
            done.projection is None or done.projection.law.precision is None or bool(len(done.bad))
        )

    @property
    def counts(self) -> np.ndarray:
        """How many times each row counts in the fit, 0 if it was set aside."""
        self.require_rows()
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
        return self.totals.nobs if self.totals else float(self.counts.sum())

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
        if self.totals is not None:
            return self.totals.n_counted
        may_count = self.weighting in (Weighting.COUNTS, Weighting.TRIALS)
        return self.sample.nobs if may_count else self.nobs

    @property
    def df_counted(self) -> float:
        """The degrees of freedom left among those."""
        return max(self.n_counted - self.df_used, 0.0)

    @property
    def linear_predictor(self) -> LinearPredictor:
        """The coefficients with any absorbed effects, which can be evaluated in any rows."""
        return LinearPredictor(self.params, self.effects, self.design.absorbed)

    @cached_property
    def predictor(self) -> np.ndarray:
        """The link of each row's fitted mean."""
        return calibrated(self.family, self.plain_predictor, self.imputed_variances(self.params))

    @cached_property
    def plain_predictor(self) -> np.ndarray:
        """The linear predictor of the rows, offset included, with imputed values taken as known."""
        self.require_rows()
        design = self.design
        fitted = self.linear_predictor.at(design.matrix, design.codes)
        return fitted if design.offset is None else fitted + design.offset

    def imputed_variances(self, params: np.ndarray) -> np.ndarray:
        """Return the variance that its imputed values add to each row's product with `params`."""
        incomplete = self.given_sample.incomplete if self.completion else None
        if incomplete is None or self.completion is None or self.completion.projection is None:
            return np.zeros(len(self.design.endog))
        missing = incomplete.as_in(self.completion).missing
        return self.completion.projection.variances(missing, params)

    @property
    def family(self) -> Family:
        """The model's family, with any parameter as it was estimated."""
        return self.model.options.family.at(self.alpha)

    @property
    def estimates_alpha(self) -> bool:
        """Whether the family's `alpha` came from the data."""
        return self.alpha is not None and self.family.parameters["alpha"] is None

    @property
    def fitted(self) -> np.ndarray:
        """The fitted values, in the response's units."""
        return self.family.mean(self.predictor)

    @cached_property
    def observed(self) -> Observed:
        """The rows, for their residuals, their weights and their likelihood."""
        weights = likelihood_weights(self.family, self.model.design.weights, self.design.weights)
        rows = self.design.endog, self.predictor, weights, self.counts
        return Observed(self.family, *rows, self.scale, self.scale_se, self.sigma)

    @property
    def figures(self) -> dict[str, float]:
        """What a summary shows of the noise, or in its place."""
        if self.totals is not None:
            return self.totals.figures
        return self.observed.figures(self.df_counted * self.weight_unit)

    @property
    def n_events(self) -> float:
        """The number of rows in the second of two classes."""
        return self.totals.n_events if self.totals else float(self.counts @ self.design.endog)

    def deviations(self, columns: np.ndarray) -> np.ndarray:
        """Return the standard deviations of some design columns."""
        return self.totals.deviations[columns] if self.totals else self.sample.deviations(columns)

    @property
    def needs_residuals(self) -> bool:
        """Whether the standard errors rest on the residuals, and not on a known dispersion."""
        return needs_residuals(self.options.covariance.kind, self.family)

    @property
    def resid(self) -> np.ndarray:
        """The response minus the fitted values."""
        return self.design.endog - self.fitted
