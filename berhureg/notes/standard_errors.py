"""Say why a standard error is missing, or too large."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from berhureg.errors import listing
from berhureg.fit.value import Fit
from berhureg.matrices.protocol import WIDEST_SQUARE

_MUCH_LARGER_ERRORS = 1.1
"""The two counts of absorbed levels get a note if their standard errors differ by this factor."""


def error_notes(fit: Fit) -> list[str]:
    """Return the notes on a fit's standard errors."""
    return [*_missing_errors(fit), *_nested_levels(fit), *_hidden_residuals(fit)]


def _missing_errors(fit: Fit) -> Iterator[str]:
    columns = fit.covariance.columns
    cov_type = fit.options.covariance.kind
    names = fit.design.names[columns]
    loadings = fit.covariance.coefficient_loadings()
    unknown = np.isnan(loadings).any(axis=1)
    negative = np.isnan(fit.covariance.errors(loadings)) & ~unknown
    fixed = np.isnan(fit.bse[columns]) & ~unknown & ~negative
    if unknown.all() and len(columns) > WIDEST_SQUARE:
        yield f"With over {WIDEST_SQUARE:,} columns in the model, standard errors are not computed."
    elif unknown.any() and (cov_type != "oracle" or not (unknown.all() and loadings.shape[1] == 1)):
        clustered = fit.options.covariance.groups is not None
        cause = "it rests on one cluster" if clustered else "it rests on too few rows"
        others = fit.family.display.causes
        text = f"No standard error can be estimated ({others}, or {cause})"
        yield f"{text} for: {listing(names[unknown])}."
    if negative.any():
        text = "The two-way cluster variance is negative, so there is no standard error"
        yield f"{text} for: {listing(names[negative])}. Cluster by one of the two sets."
    if fixed.any():
        text = "Held at a bound or fixed by constraints, so without a standard error"
        yield f"{text}: {listing(names[fixed])}."


def _nested_levels(fit: Fit) -> Iterator[str]:
    options = fit.options.on_rows(fit.kept).covariance
    if options.kind != "cluster" or not options.use_correction or options.k_fixef is not None:
        return
    if not fit.design.absorbed:
        return
    nested = replace(options, k_fixef="nonnested").n_uncounted(fit.sample.factors)
    if fit.df_resid and (ratio := math.sqrt(1 + nested / fit.df_resid)) > _MUCH_LARGER_ERRORS:
        yield (
            "As in statsmodels, absorbed levels that lie within clusters count as parameters, "
            f"which makes the standard errors {ratio:.2f} times too large. To leave them out, as "
            "fixest does, add 'k_fixef': 'nonnested' to cov_kwds."
        )


def _hidden_residuals(fit: Fit) -> Iterator[str]:
    """Say when a shrunken fit so nearly interpolates that only a jackknife sees the noise."""
    kind = fit.options.covariance.kind
    is_uncorrected = kind in ("HC0", "HC2", "HAC", "cluster")
    if is_uncorrected and fit.shrinkage and fit.df_used > fit.nobs / 2 and (fit.bse > 0).any():
        remedy = "'CR3', with one set of clusters" if kind == "cluster" else "'HC3'"
        yield (
            f"The fit takes {fit.df_used:.0f} of {fit.nobs:g} degrees of freedom, so its residuals "
            f"understate the noise, and {kind} standard errors are too small. Switch to "
            f"cov_type={remedy}."
        )
