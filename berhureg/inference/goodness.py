"""Compare a fit with the null model: a constant and any offset, or the absorbed effects alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.families.explained import r_squared
from berhureg.families.observed import Observed
from berhureg.fit.value import Fit
from berhureg.fitting.steps import without_penalty
from berhureg.matrices import DenseMatrix, arrays
from berhureg.matrices.absorbed import NOTHING
from berhureg.solvers.null_fit import fit_null
from berhureg.tuning.dispersion import whole_problem


def null_model(fit: Fit, same_alpha: bool = False) -> Observed:
    """Fit a constant to the same rows. An estimated dispersion stays, as in statsmodels."""
    n_rows = len(fit.counts)
    ones = DenseMatrix(np.ones((n_rows, 1)))
    whole = fit.given_sample
    if fit.observed.weights is not fit.model.design.weights:
        whole = replace(whole, weights=fit.observed.weights)
    sample = replace(whole, exog=ones, intercept=0, rounding=np.zeros(1), factors=NOTHING)
    sample = replace(sample, incomplete=None).rows(fit.kept)
    options = replace(fit.model.options, terms=None, constraints=None)
    if same_alpha:
        options = replace(options, family=replace(fit.family, measured=1.0))
    constant = whole_problem(sample, without_penalty(options, np.ones(1, dtype=bool)))
    (level,) = constant.coordinates.params(fit_null(constant.problem).solution.coefs)
    offset = fit.design.offset
    predictor = np.full(n_rows, level) + (0.0 if offset is None else offset)
    family = fit.family.at(constant.problem.family.alpha)
    return replace(fit.observed, family=family, predictor=predictor)


def deviance(observed: Observed) -> float:
    """Add up the rows' deviances."""
    used = observed.counts > 0
    return float(observed.counts[used] @ observed.deviances[used])


def mcfadden(fit: Fit) -> float | None:
    """Return ``1 - llf/llnull``, if those are the logarithms of probabilities."""
    if fit.totals is not None or not fit.observed.has_probabilities:
        return None
    return 1 - fit.observed.log_likelihood / null_model(fit).log_likelihood


def within_r_squared(fit: Fit) -> float:
    """Return the R-squared relative to the absorbed effects alone, or NaN if there are none."""
    sample = fit.sample
    if not sample.absorbed:
        return np.nan
    scaled = fit.scaled_columns(np.zeros(len(fit.params), dtype=bool))
    predictor = scaled.fitted(sample, fit.linear_predictor)
    nothing = DenseMatrix(np.zeros((len(predictor), 0)))
    return r_squared(scaled.problem, predictor, fit.sigma, None, nothing, sample.absorbed)


def pearson_statistic(fit: Fit) -> float:
    """Add up the squares of Pearson's residuals."""
    return arrays.total(np.where(fit.counts > 0, fit.observed.residuals, 0.0) ** 2, fit.counts)
