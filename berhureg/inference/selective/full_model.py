"""The model with every column, whose coefficients selective inference is about."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.design import lower_columns
from berhureg.errors import listing
from berhureg.fit.value import Fit
from berhureg.fitting.steps import Plain, plain_fit
from berhureg.matrices import ALL, DenseMatrix
from berhureg.matrices.rank import least_squares
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.inputs import Sample
from berhureg.preprocessing.standardize import standardize


class FullModel(NamedTuple):
    """Its `sample`, its fit or the `obstacle` to one, and notes on how it was made."""

    sample: Sample
    fit: Plain | None
    obstacle: str
    notes: list[str]


def testing_options(fit: Fit) -> FitOptions:
    """Return the fit's options for the rows kept, with clusters by the jackknife and Student's t.

    Selection favours the columns whose standard errors happen to be too small, and the usual
    clustered ones are too small to begin with. A known dispersion is not trusted either, as counts
    are often overdispersed.
    """
    options = fit.options.on_rows(fit.kept)
    if not fit.needs_residuals:
        return replace(options, covariance=replace(options.covariance, kind="HC3"))
    if options.covariance.kind != "cluster":
        return options
    jackknife = replace(options.covariance, kind="CR3", use_correction=True, use_t=True)
    return replace(options, covariance=jackknife)


def full_model(fit: Fit, options: FitOptions, wants_fit: bool) -> FullModel:
    """Fit every column that adds something, without a penalty."""
    sample, netted = _with_dropped_terms_netted(fit)
    notes = []
    if netted:
        notes.append(
            f"{listing(netted)} left the model, so lower terms are tested as averages over the "
            "rows, and not at 0."
        )
    varying = np.not_equal(*sample.exog.extremes()) | ~fit.design.slopes
    columns = np.isfinite(fit.model.options.weights) & varying
    if not wants_fit or columns.sum() + sample.absorbed.rank > min(
        len(sample.response), sample.nobs - 1
    ):
        return FullModel(sample, None, "there are no more rows than columns", notes)
    redundant = _redundant(fit, sample, columns)
    columns[redundant] = False
    plain = plain_fit(sample, fit.model.options, options, columns)
    if np.isnan(plain.covariance.factor).any():
        return FullModel(sample, None, "Huber's scale is 0 in the model with every column", notes)
    if len(redundant):
        names = listing(fit.design.names[redundant])
        notes.append(f"Left out of the model with every column, as collinear with others: {names}.")
    return FullModel(sample, plain, "", notes)


def _with_dropped_terms_netted(fit: Fit) -> tuple[Sample, list[str]]:
    """Take each absent power or interaction net of its lower columns.

    The model spans the same, but a lower column's coefficient is no longer its effect at 0.
    """
    sample = fit.sample
    design = fit.design
    inside = fit.in_model
    lower = {j: sorted(below) for j, below in lower_columns(design).items() if not inside[j]}
    allowed = np.isfinite(fit.model.options.weights)
    lower = {j: [k for k in below if allowed[k]] for j, below in lower.items() if allowed[j]}
    lower = {j: below for j, below in lower.items() if inside[below].any()}
    if not lower:
        return sample, []
    exog = np.array(sample.exog.block(), order="F")
    roots = np.sqrt(sample.shares)[:, None]
    for column, below in lower.items():
        values = sample.exog.block(ALL, np.array([*below, column]))
        values = sample.centred(values) if fit.has_constant else values
        values = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
        slopes = least_squares(roots * values[:, :-1], roots * values[:, -1:])
        net = values[:, -1] - values[:, :-1] @ slopes[:, 0]
        exog[:, column] = net * (np.abs(net).max() > 1e-10)
    names = [name for name, at in design.terms.items() if not lower.keys().isdisjoint(at)]
    return replace(sample, exog=DenseMatrix(exog)), names


def _redundant(fit: Fit, sample: Sample, columns: np.ndarray) -> np.ndarray:
    """Return the columns that are collinear with others. Those in the fit are dropped last."""
    order = np.argsort(~fit.in_model, kind="stable")
    intercept = None if sample.intercept is None else int(np.argmax(order == sample.intercept))
    ordered = replace(
        sample,
        exog=sample.exog.take(ALL, order),
        intercept=intercept,
        rounding=sample.rounding[order],
    )
    free = np.where(columns[order], 0.0, np.inf)
    estimator = replace(fit.model.options, weights=free, constraints=None, terms=None)
    return np.sort(order[standardize(ordered, estimator).aliased])
