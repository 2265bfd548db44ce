"""Find the few rows without which a fit would be clearly different.

The suspects are the rows with a Cook's (1977) distance above 1, and the groups with extreme
predictors that mask each other. They count only if leaving them out moves a slope by about its
standard error or more. Both figures come from one scoring step, which is exact under least squares
(Pregibon, 1981, Logistic regression diagnostics).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.covariance.degrees import active_columns
from berhureg.errors import InputError, listing
from berhureg.families.display import Check
from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.fit.bundles import ties_of, total_rows
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, DenseMatrix, Matrix, arrays, combined
from berhureg.matrices.absorbed import NOTHING
from berhureg.matrices.rank import BY_PRODUCTS, split_spectrum
from berhureg.notes.advice import allows
from berhureg.notes.masking import MOST_CHECKED, rows_that_hold
from berhureg.notes.remark import Final, only_if_listed

_MOST_NAMED = 10
"""If more rows than this are influential, the note counts them instead of listing them."""
_NEARLY = 0.8
"""A move must be at least this share of the reported standard error."""
_CLEAR = 3.0
"""A column that is out of the model counts if it would have this t-value without the rows."""


class Influence(NamedTuple):
    """Some `rows`, the most influential first. If too many to name, the `columns` they affect."""

    rows: np.ndarray
    columns: np.ndarray | None = None


_Masked = Callable[[Fit], tuple[np.ndarray, np.ndarray]]
"""Returns the rows that mask each other, and the columns in which they are extreme."""


def influence_notes(fit: Fit, final: Final) -> Iterator[str]:
    """Yield the note on influential rows, from whichever search suits the family."""
    yield from _among_single_rows(fit, final)
    yield from _among_masked_rows(fit, final)


@only_if_listed(Check.INFLUENCE)
def _among_single_rows(fit: Fit, final: Final) -> Iterator[str]:
    none = np.zeros(0, dtype=int)
    return _notes(fit, final, lambda _: (none, none))


@only_if_listed(Check.MASKED_INFLUENCE)
def _among_masked_rows(fit: Fit, final: Final) -> Iterator[str]:
    return _notes(fit, final, _masked_rows)


def _notes(fit: Fit, final: Final, masked: _Masked) -> Iterator[str]:
    problem = final.standardized.problem
    if fit.model.options.resistant or final.is_exact:
        return
    found = _influential_rows(
        fit, problem, active_columns(problem, final.point), final.predictor, masked
    )
    if found is None:
        return
    remedy = "If they may be wrong, use resistant=True." * allows(fit, resistant=True)
    if found.columns is None:
        rows = listing(fit.design.row_labels[found.rows], len(found.rows))
        yield (
            f"Influential rows drive this fit: {rows}. Without them a slope moves by about a "
            f"standard error or more. {remedy or 'If they may be wrong, leave them out.'}"
        )
    else:
        yield (
            f"{len(found.rows):,} rows with extreme predictors go against the trend of the others, "
            f"and move the slope of {listing(fit.design.names[found.columns], 3)}. A skewed column "
            f"may need a transform. {remedy or 'See cooks_distance.'}"
        )


def _influential_rows(
    fit: Fit, problem: Estimation, columns: np.ndarray, predictor: np.ndarray, masked: _Masked
) -> Influence | None:
    """Look at a fit that is on these `columns` of a problem."""
    left = problem.nobs - problem.absorbed.rank - len(columns)
    is_crowded = len(columns) > MOST_CHECKED or left < (problem.nobs / 2 if fit.shrinkage else 3)
    if is_crowded or not fit.sigma > 0:
        return None
    around = Linearized(problem, predictor, fit.df_used)
    score, curvature, _ = around.expansion
    counts = arrays.counted(np.ones(len(score)), problem.freq)
    first = _Step(problem.net_under(curvature).matrix.take(ALL, columns), score, curvature, counts)
    distances = first.distances(problem.dispersion_from(first.dispersion, fit.weight_unit))
    # A bounded score understates the pull of an outlier, by up to about half.
    bounded = np.maximum(np.abs(around.working_resid), problem.negligible_residual)
    distances *= np.clip(np.abs(around.resid) / bounded, 1.0, 2.0) ** 2
    # By chance alone, a distance is about a squared residual over the degrees of freedom left.
    singles = np.flatnonzero(distances > max(1.0, 10 / left))
    group, extreme = masked(fit)
    rows = np.union1d(singles, group)
    if not rows.size:
        return None

    used = fit.in_model
    used[extreme] |= np.isfinite(fit.model.options.weights[extreme]) & bool(group.size)
    steps, errors = _slopes(fit, used, ALL, score, curvature)
    reported = _errors_of_totals(fit)
    # The jackknife's standard errors grow with the move itself, so it never quite reaches them.
    errors = np.where(reported > 0, errors.clip(_NEARLY * reported, reported), errors)

    def moved_without(rows: np.ndarray) -> np.ndarray:
        kept = np.delete(np.arange(len(score)), rows)
        others, their_errors = _slopes(fit, used, kept, score, curvature)
        is_in = fit.in_model | (np.abs(others) > _CLEAR * their_errors)
        return np.flatnonzero((np.abs(others - steps) > errors) & is_in & fit.design.slopes)

    named = rows if len(rows) <= _MOST_NAMED else singles
    # A fit without standard errors is only checked for a large group of rows.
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
    """Return `rows_that_hold`. Any absorbed effects are held fixed, up to a common constant."""
    sample = fit.sample
    if not sample.absorbed:
        return rows_that_hold(sample, fit.params)
    width = len(fit.params)
    plain = replace(
        sample,
        response=sample.response - fit.linear_predictor.of_levels(sample.factors.codes),
        exog=DenseMatrix(np.column_stack([sample.exog.block(), np.ones(len(sample.response))])),
        intercept=width,
        factors=NOTHING,
    )
    rows, columns = rows_that_hold(plain, np.append(fit.params, 0.0))
    return rows, columns[columns < width]


def _slopes(
    fit: Fit, used: np.ndarray, rows: np.ndarray | slice, score: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each slope's step toward the unpenalized fit of some rows, and its standard error.

    Only those rows set the scales. Otherwise one gross outlier would make the other values vanish
    in rounding error.
    """
    steps, errors = np.full((2, len(used)), np.nan)
    try:
        scaled = fit.scaled_columns(used, rows)
    except InputError:  # the other rows have no fit, as when they are all of one class
        return steps, errors
    columns = scaled.coordinates.columns
    sizes = scaled.coordinates.sizes
    ties = ties_of(fit.params, fit.bundles, columns, 1 / sizes)
    matrix = scaled.problem.net_under(curvature[rows]).matrix
    matrix = combined(matrix, ties) if fit.bundles else matrix
    counts = arrays.counted(np.ones(matrix.shape[0]), scaled.problem.freq)
    found = _Step(matrix, score[rows], curvature[rows], counts)
    lengths = np.linalg.norm(found.root, axis=1)
    is_known = np.linalg.norm(found.null, axis=1) < BY_PRODUCTS * lengths
    steps[columns] = ties @ np.where(is_known, found.step, np.nan) / sizes
    errors[columns] = np.abs(ties @ lengths * np.sqrt(found.dispersion) / sizes)
    return steps, errors


def _errors_of_totals(fit: Fit) -> np.ndarray:
    """Return the standard errors, where a bundle's members share that of its total."""
    errors = fit.bse.copy()
    for members, row in zip(fit.bundles, total_rows(fit.params, fit.bundles), strict=True):
        (error,) = fit.covariance.errors_of(row[None])
        errors[members] = np.abs(error / row[members]) / len(members)
    return errors


class _Step:
    """The `step` from a fit to the unpenalized one, by weighted least squares on the scores."""

    def __init__(
        self, matrix: Matrix, score: np.ndarray, curvature: np.ndarray, counts: np.ndarray
    ) -> None:
        self.matrix = matrix
        self.curvature = curvature
        self.root, self.null = split_spectrum(matrix.gram(counts * curvature))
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
