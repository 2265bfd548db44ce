"""A treatment's effect, with the controls that predict either the response or the treatment.

In ``y = θ·t + x'β + e`` and ``t = x'γ + v``, leaving out a control biases ``θ`` in proportion to
its ``β`` times its ``γ``. Selecting for both equations leaves out only those where both are small.
See Belloni, Chernozhukov and Hansen (2014), Inference on treatment effects after selection among
high-dimensional controls, Review of Economic Studies 81. They select by the lasso, and we by the
second stage. Under a link, the treatment's equation has the working weights, as in Belloni,
Chernozhukov and Wei (2016), Journal of Business and Economic Statistics 34.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from berhureg.covariance.options import CovarianceOptions
from berhureg.design import Design, lower_columns
from berhureg.errors import InputError, listing
from berhureg.execution import single_threaded
from berhureg.families import Family
from berhureg.families.additive import Gaussian
from berhureg.fit.value import DoubleSelection, Fit
from berhureg.fitting.steps import make_fit, no_tuning, without_penalty
from berhureg.inference.term_structure import columns_read
from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.standardize import standardize
from berhureg.procedure import coefficients


def double_selection(fit: Fit, names: Any, covariance: CovarianceOptions) -> Fit:
    """Choose the controls for the treatment of these `names`, and fit them without a penalty."""
    options = fit.model.options
    _check_model(options)
    dependence = fit.options.tuning.dependence
    if covariance.groups is not None or covariance.maxlags:
        dependence = covariance.dependence
    tuning = replace(fit.options.tuning, dependence=dependence, max_selected=None)
    fit = replace(fit, options=FitOptions(tuning, replace(covariance, shrinkage=None)))
    lower = lower_columns(fit.design)
    treatment = _treatment_columns(fit, names, lower)
    weights = np.where((options.weights > 0) & np.isfinite(options.weights), 1.0, options.weights)
    margins = [margin for column in treatment for margin in lower.get(column, ())]
    weights[[margin for margin in margins if np.isfinite(weights[margin])]] = 0.0
    weights[treatment] = np.inf
    sample = replace(fit.sample, incomplete=None)
    with single_threaded():
        for_response = _chosen(fit, sample, weights, options.family)
        for_treatment = np.zeros_like(for_response)
        linear = replace(sample, weights=_treatment_weights(fit, sample), offset=None)
        for values in _treatment_values(sample, treatment):
            equation = replace(linear, response=values, counts_trials=False)
            for_treatment |= _chosen(fit, equation, weights, Gaussian())
        controls = for_response | for_treatment | (weights == 0)
        _check_identified(fit, controls, treatment)
    controls[treatment] = True
    tuning = no_tuning(tuning)
    model = replace(fit.model, options=without_penalty(options, controls))
    final = make_fit(model, replace(fit.options, tuning=tuning), rows=fit.rows)
    sides = (np.flatnonzero(side).tolist() for side in (for_response, for_treatment))
    return replace(final, double_selection=DoubleSelection(treatment, *sides))


def controls_table(fit: Fit) -> pd.DataFrame:
    """Mark, for each control of a double selection, the sides that chose it."""
    found = fit.double_selection
    if found is None:
        return pd.DataFrame(columns=["for_response", "for_treatment"], dtype=bool)
    columns = np.setdiff1d(np.flatnonzero(fit.in_model & fit.design.slopes), found.treatment)
    sides = {
        "for_response": np.isin(columns, found.for_response),
        "for_treatment": np.isin(columns, found.for_treatment),
    }
    return pd.DataFrame(sides, fit.design.names[columns])


def _check_model(options: Estimator) -> None:
    if not options.penalty_kind.selects:
        raise InputError(
            f"double_selection() chooses controls, and penalty={options.penalty!r} chooses none. "
            "Call it on a fit by BerHu, the lasso or the elastic net, before any refit()."
        )
    if options.constraints is not None:
        raise InputError(
            "double_selection() does not go with bounds or constraints: any effect that they keep "
            "a control from explaining would be attributed to the treatment. Leave them out."
        )


def _treatment_columns(fit: Fit, names: Any, lower: dict[int, set[int]]) -> list[int]:
    """Return the whole terms of these names, which no control may be made from."""
    design = fit.design
    named = set(design.columns_of(names, "treatment"))
    terms = [at for at in design.terms.values() if not named.isdisjoint(at)]
    allowed = np.isfinite(fit.model.options.weights)
    treatment = sorted(column for at in terms for column in at if allowed[column])
    if not treatment or design.intercept in treatment:
        raise InputError(
            f"The treatment must name terms of the model, other than the intercept and those with "
            f"an infinite penalty weight, and it is {names!r}."
        )
    if derived := _made_from(design, treatment, lower, allowed):
        raise InputError(
            f"Computed from the treatment, so not usable as a control: {listing(derived)}. Name "
            "each as a treatment too, in a list, or leave it out of the model."
        )
    return treatment


def _made_from(
    design: Design, treatment: list[int], lower: dict[int, set[int]], allowed: np.ndarray
) -> list[str]:
    """Name the other terms that are functions of a treatment."""
    reads = columns_read(design)
    own = {reads[column] for column in treatment if reads[column]}

    def is_derived(column: int) -> bool:
        rests_on_it = not lower.get(column, set()).isdisjoint(treatment)
        return rests_on_it or any(names <= reads[column] for names in own)

    others = set(np.flatnonzero(allowed).tolist()).difference(treatment)
    return [n for n, at in design.terms.items() if any(map(is_derived, others.intersection(at)))]


def _treatment_values(sample: Sample, treatment: list[int]) -> list[np.ndarray]:
    """Return the treatment's columns, and for a factor the dummy of its reference level too."""
    values = sample.exog.block(ALL, np.array(treatment))
    rest = 1 - values.sum(axis=1)
    is_factor = len(treatment) > 1 and np.isin(values, (0, 1)).all() and rest.min() == 0
    return [*np.array(values.T), *[rest] * bool(is_factor)]


def _treatment_weights(fit: Fit, sample: Sample) -> np.ndarray | None:
    """Weigh the rows of the treatment's equation as the response's equation does."""
    working = fit.family.working_weights(fit.predictor[fit.kept])
    if not np.ptp(working):
        return sample.weights
    return counted(np.maximum(working / working.mean(), 1e-6), sample.weights)


def _chosen(fit: Fit, sample: Sample, weights: np.ndarray, family: Family) -> np.ndarray:
    """Mark the penalized columns that explain a sample's response.

    The fit's penalty and its λ were meant for another response, so the defaults are used.
    """
    estimator = replace(
        fit.model.estimator(relaxed=True),
        family=family,
        penalty="adaptive-lasso",
        pilot="ridge",
        standardize=True,
        weights=weights,
        resistant=False,
    )
    tuning = replace(
        fit.options.tuning.on_rows(fit.kept),
        lams=None,
        lam2s=np.zeros(1),
        criterion="robust-bic",
        effective_df=False,
        rule="min",
        solver="newton",
        relax=True,
    )
    params, _ = coefficients(sample, estimator, tuning)
    return estimator.closure(params != 0) & (weights > 0) & np.isfinite(weights)


def _check_identified(fit: Fit, controls: np.ndarray, treatment: list[int]) -> None:
    """Refuse a treatment that is collinear with the controls: it would absorb their effect."""
    both = controls.copy()
    both[treatment] = True
    without, together = (
        standardize(fit.sample, without_penalty(fit.model.options, columns)).problem.width
        for columns in (controls, both)
    )
    if together - without < len(treatment) or together + fit.design.absorbed.rank >= fit.nobs:
        absorbed = [variable.name for variable in fit.design.recipe.absorbed]
        kinds = {"the absorbed factors": absorbed, "the controls": list(fit.design.names[controls])}
        others = " and ".join(
            f"{kind} ({listing(names)})" for kind, names in kinds.items() if names
        )
        raise InputError(
            f"The effect of {listing(fit.design.names[treatment])} cannot be separated from that "
            f"of {others or 'the others'}: they determine it exactly, or leave no residual degrees "
            "of freedom."
        )
