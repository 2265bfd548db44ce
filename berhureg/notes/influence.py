"""Find the few rows without which a fit would be clearly different.

The suspects are the rows with a Cook's (1977) distance above 1, and the groups with extreme
predictors that mask each other. They count only if leaving them out moves a slope by about its
standard error or more. Both figures come from one scoring step, which is exact under least squares
(Pregibon, 1981, Logistic regression diagnostics).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.errors import InputError
from berhureg.fit.bundles import ties_of, total_rows
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, DenseMatrix, Matrix, arrays, combined
from berhureg.notes.masking import rows_that_hold
from berhureg.objective.problem import Problem

_MOST_COLUMNS = 500
"""A larger model is not looked at, so that the check costs little beside the fit."""
_MOST_NAMED = 10
"""More rows than this are no list to look through, but a part of the data."""
_NEARLY = 0.8
"""A move must be at least this share of the reported standard error."""
_CLEAR = 3.0
"""A column that is out of the model counts if it would have this t-value without the rows."""


class Influence(NamedTuple):
    """Some `rows`, the most influential first. If too many to name, the `columns` moved."""

    rows: np.ndarray
    columns: np.ndarray | None = None


def influential_rows(
    fit: Fit, problem: Problem, columns: np.ndarray, predictor: np.ndarray
) -> Influence | None:
    """Look at a fit that is on these `columns` of a problem."""
    left = problem.nobs - problem.n_absorbed - len(columns)
    is_crowded = len(columns) > _MOST_COLUMNS or left < (problem.nobs / 2 if fit.shrinkage else 3)
    # A quantile has no curvature in which to take a step.
    if is_crowded or fit.loss.outer_share is not None or not fit.sigma > 0:
        return None
    if fit.loss.is_additive:
        score = problem.loss.working(problem, predictor, fit.df_used).response - predictor
        curvature = np.ones(len(score))
    else:
        score, curvature, _ = problem.loss.expansion(problem, predictor, fit.df_used)
    counts = arrays.counted(np.ones(len(score)), problem.freq)
    first = _Step(problem.matrix.take(ALL, columns), score, curvature, counts)
    distances = first.distances(1.0 if fit.loss.is_binary else first.dispersion)
    if fit.loss.resists_outliers:
        # A bounded score understates the pull of an outlier, by up to about half.
        bounded = np.maximum(np.abs(score), problem.negligible_residual)
        distances *= np.clip(np.abs(problem.response - predictor) / bounded, 1.0, 2.0) ** 2
    # By chance alone, a distance is about a squared residual over the degrees of freedom left.
    singles = np.flatnonzero(distances > max(1.0, 10 / left))
    group = extreme = singles[:0]
    if fit.loss.is_additive:
        group, extreme = _masked_rows(fit)
    rows = np.union1d(singles, group)
    if not rows.size:
        return None

    used = fit.in_model
    used[extreme] |= np.isfinite(fit.model.options.weights[extreme]) & bool(group.size)
    steps, errors = _slopes(fit, used, ALL, score, curvature)
    reported = _errors_of_totals(fit)
    # Jackknife errors grow with the very move, which then never quite reaches them.
    errors = np.where(reported > 0, errors.clip(_NEARLY * reported, reported), errors)

    def moved_without(rows: np.ndarray) -> np.ndarray:
        kept = np.delete(np.arange(len(score)), rows)
        others, their_errors = _slopes(fit, used, kept, score, curvature)
        is_in = fit.in_model | (np.abs(others) > _CLEAR * their_errors)
        return np.flatnonzero((np.abs(others - steps) > errors) & is_in & fit.design.slopes)

    named = rows if len(rows) <= _MOST_NAMED else singles
    # A fit without standard errors is only checked for a crowd of rows.
    most = _MOST_NAMED if (fit.bse > 0).any() else 0
    named = named[np.argsort(-distances[named], kind="stable")[:most]]
    # Rows that pull opposite ways cancel when all are left out.
    for some in (named, named[:1])[: len(named)]:
        if moved_without(some).size:
            return Influence(some)
    if len(rows) > _MOST_NAMED and (moved := moved_without(rows)).size:
        return Influence(rows, moved)
    return None


def _masked_rows(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return `rows_that_hold`. Any absorbed effects are taken as fitted, but for their level."""
    sample = fit.sample
    if sample.absorbed is None:
        return rows_that_hold(sample, fit.params)
    width = len(fit.params)
    plain = replace(
        sample,
        response=sample.response - fit.absorbed_part(fit.design.codes),
        exog=DenseMatrix(np.column_stack([sample.exog.block(), np.ones(len(sample.response))])),
        intercept=width,
        factors=None,
    )
    rows, columns = rows_that_hold(plain, np.append(fit.params, 0.0))
    return rows, columns[columns < width]


def _slopes(
    fit: Fit, used: np.ndarray, rows: np.ndarray | slice, score: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step in each slope toward the unpenalized fit of some rows, and its error.

    Those rows alone set the scales, or one gross value would round all the others away.
    """
    steps, errors = np.full((2, len(used)), np.nan)
    try:
        scaled = fit.scaled_columns(used, rows)
    except InputError:  # the other rows have no fit, as when they are all of one class
        return steps, errors
    columns = scaled.coordinates.columns
    sizes = scaled.coordinates.sizes
    ties = ties_of(fit.params, fit.bundles, columns, 1 / sizes)
    matrix = combined(scaled.problem.matrix, ties) if fit.bundles else scaled.problem.matrix
    counts = arrays.counted(np.ones(matrix.shape[0]), scaled.problem.freq)
    found = _Step(matrix, score[rows], curvature[rows], counts)
    lengths = np.linalg.norm(found.root, axis=1)
    is_known = np.linalg.norm(found.null, axis=1) < 1e-6 * lengths
    steps[columns] = ties @ np.where(is_known, found.step, np.nan) / sizes
    errors[columns] = np.abs(ties @ lengths * np.sqrt(found.dispersion) / sizes)
    return steps, errors


def _errors_of_totals(fit: Fit) -> np.ndarray:
    """Return the standard errors, where a bundle's members share that of its total."""
    errors = fit.bse.copy()
    covariance = fit.covariance
    for members, row in zip(fit.bundles, total_rows(fit.params, fit.bundles), strict=True):
        (error,) = covariance.errors(covariance.loadings(row[None, covariance.columns]))
        errors[members] = np.abs(error / row[members]) / len(members)
    return errors


class _Step:
    """The `step` from a fit to the unpenalized one, by weighted least squares on the scores."""

    def __init__(
        self, matrix: Matrix, score: np.ndarray, curvature: np.ndarray, counts: np.ndarray
    ) -> None:
        self.matrix = matrix
        self.curvature = curvature
        self.root, self.null = arrays.split_spectrum(matrix.gram(counts * curvature))
        self.step = self.root @ ((counts * score) @ matrix @ self.root)
        self.score = score - curvature * (matrix @ self.step)
        left = max(1 - self.root.shape[1] / counts.sum(), 1e-12)
        self.dispersion = counts @ self.score**2 / (counts @ curvature) / left

    def distances(self, dispersion: float) -> np.ndarray:
        """Return Cook's distances, with 0 for a row that alone decides a coefficient."""
        forms = self.matrix.row_forms(self.root)
        room = 1 - self.curvature * forms
        total = self.root.shape[1] * dispersion * room**2
        return self.score**2 * forms / np.where((room > 1e-9) & (total > 0), total, np.inf)
