"""Choose between the two methods of selective inference, and run one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from berhureg.design.data import limits
from berhureg.errors import ConvergenceWarning, InputError, listing, warn
from berhureg.execution import Progress, run_each, single_threaded
from berhureg.families.display import Check
from berhureg.families.requirements import require_additive
from berhureg.fit.value import Fit
from berhureg.inference.selective import truncated
from berhureg.inference.selective.full_model import FullModel, full_model, testing_options
from berhureg.inference.selective.line_search import LineSearch
from berhureg.inference.selective.splitting import Splitter
from berhureg.inference.selective.targets import Measure, Target, single_targets, term_targets
from berhureg.inference.selective.value import Selective, upper_median
from berhureg.matrices import ALL, arrays
from berhureg.matrices.rank import split_spectrum
from berhureg.notes.confounding import CONFOUNDED, confounding
from berhureg.notes.remark import only_if_listed
from berhureg.notes.set_aside import UNEVEN_NOISE
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.standardize import standardize

METHODS = ("auto", "conditional", "split")
_FEWEST_ROWS_TO_SPLIT = 10
"""Each half needs at least five rows to test one column."""


def check_selective(fit: Fit) -> None:
    """Refuse a fit that no method can take."""
    fit.require_rows("selective()")
    if not fit.model.options.penalty_kind.selects:
        raise InputError(
            f"selective() allows for a selection, and penalty={fit.model.options.penalty!r} makes "
            "none. Call it on a fit by BerHu, the lasso or the elastic net, before any refit()."
        )
    if fit.n_imputed:
        raise InputError(
            "selective() does not go with imputed values. They are predicted from the other "
            "columns, so any flaw in the imputation model shifts the imputed column's effect onto "
            "those, and the p-values would not be valid. Use bootstrap(), which repeats the "
            "imputation in each resample."
        )
    groups = fit.options.on_rows(fit.kept).covariance.groups
    if groups is not None and False in fit.sample.factors.nested_in(groups):
        raise InputError(
            "With clusters, selective() uses the cluster jackknife, which needs each absorbed "
            "level to lie within one cluster. Write the other factors as C(g), with "
            "unpenalized='C(g)'."
        )
    if fit.options.covariance.crossed is not None:
        raise InputError("selective() does not go with two sets of clusters. Use the coarser one.")
    limits.check_size(*fit.design.matrix.shape, " selective() needs it as an array.")
    varying = np.not_equal(*fit.sample.exog.extremes()) | ~fit.design.slopes
    n_columns = np.count_nonzero(np.isfinite(fit.model.options.weights) & varying)
    if _must_split(fit) or n_columns + fit.design.absorbed.rank > fit.nobs - 1:
        _check_splitting(fit)


def _must_split(fit: Fit) -> bool:
    """Tell whether the response cannot be moved along a line, as the conditional method needs."""
    return not fit.family.is_additive


def _check_splitting(fit: Fit) -> None:
    options = fit.options.on_rows(fit.kept)
    groups = options.covariance.groups
    if fit.rejected is not None:
        raise InputError(
            "Sample splitting does not go with resistant=True: the rows were set aside by a model "
            "chosen on all of them, so neither half would be independent of the selection."
        )
    if options.covariance.kind == "HAC":
        raise InputError(
            "Sample splitting needs independent halves, but cov_type='HAC' says that the rows are "
            "dependent."
        )
    if fit.n_counted < _FEWEST_ROWS_TO_SPLIT or (groups is not None and groups.max() < 3):
        raise InputError("Sample splitting needs at least 10 rows, and with clusters at least 4.")


def selective(
    fit: Fit, method: str, n_splits: int, seed: int, n_jobs: int | None, progress: Progress
) -> Selective:
    """Test the selected columns, bundles and terms of a fit, allowing for their selection."""
    check_selective(fit)
    if method == "conditional":
        require_additive(fit.family, "method='conditional'", "Use method='split'.")
    method = "split" if _must_split(fit) else method
    singles = single_targets(fit)
    terms = term_targets(fit)
    wide_terms = [target for target in terms.values() if len(target.columns) > 1]
    options = testing_options(fit)
    with single_threaded():
        full = full_model(fit, options, wants_fit=method != "split")
    notes = [*full.notes, *(note for note in fit.notes if note.startswith(UNEVEN_NOISE))]
    if full.fit is not None:
        numbers = _conditional(fit, options, full, singles, wide_terms, n_jobs, progress)
    elif method == "conditional" or (method == "auto" and fit.rejected is not None):
        remedy = "Use method='split'" + ", without resistant=True" * (fit.rejected is not None)
        raise InputError(
            f"method='conditional' needs standard errors in the model with every column, but "
            f"{full.obstacle}. {remedy}."
        )
    else:
        targets = [*singles, *wide_terms]
        numbers = _split(
            fit, options, full, targets, len(singles), n_splits, seed, n_jobs, progress
        )
        notes += [f"The sample is split because {full.obstacle}."] * (method == "auto")
    numbers["notes"] = [*_treatment_notes(fit, numbers["method"]), *numbers["notes"], *notes]

    names = fit.design.names
    design = fit.design
    targets = [*singles[: int(fit.selected.sum())], *wide_terms]
    pvalues = numbers.pop("pvalues")
    pvalues = [*pvalues[: len(targets) - len(wide_terms)], *pvalues[len(singles) :]]
    by_columns = {tuple(t.columns): p for t, p in zip(targets, pvalues, strict=True)}
    labels = [*names[fit.selected], *(n for n, t in terms.items() if len(t.columns) > 1)]
    if lost := [label for label, p in zip(labels, pvalues, strict=True) if np.isnan(p)]:
        numbers["notes"].append(
            f"The data give no standard error, so no test, for: {listing(lost)}."
        )
    return Selective(
        subject=design.formula or design.endog_name,
        response=design.endog_name,
        nobs=fit.nobs,
        covariance=options.covariance.kind,
        use_t=options.covariance.use_t,
        names=list(names[fit.selected]),
        bundles=[list(names[members]) for members in fit.bundles],
        term_names=list(terms),
        term_pvalues=np.array([by_columns.get(tuple(t.columns), np.nan) for t in terms.values()]),
        **numbers,
    )


@only_if_listed(Check.CONFOUNDING)
def _treatment_notes(fit: Fit, method: str) -> Iterator[str]:
    """Point to double selection if controls predict an unpenalized term."""
    options = fit.model.options
    is_free = options.weights == 0
    is_noted = any(note.startswith(CONFOUNDED) for note in fit.notes)
    # A split may leave out any control, even one that the fit has.
    if not (is_free & fit.design.slopes).any() or not (is_noted or method == "split"):
        return
    whole = standardize(fit.sample, options)
    found = confounding(fit, whole, fit.in_model if is_noted else is_free)
    if found is None:
        return
    if method == "split":
        consequence = "which absorbs their effects in a split that leaves them out. To test it"
    else:
        consequence = "which is adjusted here for every control. To keep only those needed"
    yield (
        f"Controls ({listing(found.controls, 3)}) strongly predict {listing(found.terms, 3)}, "
        f"{consequence}, use double_selection({found.terms[0]!r})."
    )


def _conditional(
    fit: Fit,
    options: FitOptions,
    model: FullModel,
    singles: list[Target],
    terms: list[Target],
    n_jobs: int | None,
    progress: Progress,
) -> dict[str, Any]:
    full = model.fit
    assert full is not None
    # The line lies in the columns' span, so it moves no residual and sets no other row aside.
    estimator = replace(fit.model.estimator(options.tuning.relax), resistant=False)
    search = LineSearch(
        replace(fit.sample, incomplete=None),
        estimator,
        options.tuning,
        full,
        model.sample.exog,
        fit.params,
    )
    rays = run_each(search.along, terms, n_jobs, progress)
    if estimator.terms is not None:
        search = replace(search, rays=list(zip(terms, rays, strict=True)))
    lines = [*run_each(search.along, singles, n_jobs, progress), *rays]
    degrees = [_degrees_of_freedom(options, model, target) for target in [*singles, *terms]]
    pvalues = []
    for (statistic, region, rank, _), df in zip(lines, degrees, strict=True):
        if not region or (rank > full.df and options.covariance.groups is not None):
            pvalues.append(math.nan)
        elif rank == 1:
            pvalues.append(truncated.pvalue(statistic, region, df))
        else:
            pvalues.append(truncated.radial_pvalue(statistic, region, rank, df))
    notes = ["The rows that were set aside are taken as given."] * (fit.rejected is not None)
    if failures := sum(line.failures for line in lines):
        notes.append(f"{failures} of the search's fits failed or did not converge.")
        warn(notes[-1], ConvergenceWarning)
    measures = [Measure.of(target, full) for target in singles]
    return {
        "method": "conditional",
        "estimates": np.array([[measure.estimates[0] for measure in measures]]),
        "errors": np.array([[measure.error for measure in measures]]),
        "df": np.array([degrees[: len(singles)]]),
        "multiplicity": np.ones((1, len(singles))),
        "regions": [line.region for line in lines[: len(singles)]],
        "pvalues": pvalues,
        "notes": notes,
    }


def _degrees_of_freedom(options: FitOptions, model: FullModel, target: Target) -> float:
    """Return the degrees of freedom of a target's standard error: few, if few clusters dominate.

    With ``w`` the clusters' shares of the estimate's variance under independent rows, they are
    ``1/Σw² - 1``. This is Satterthwaite's rule, in the manner of Bell and McCaffrey (2002).
    """
    full = model.fit
    sample = model.sample
    groups = options.covariance.groups
    assert full is not None
    if not options.covariance.use_t:
        return math.inf
    if groups is None or len(target.rows) > 1:
        return full.df
    covariance = full.covariance
    block = sample.exog.block(ALL, covariance.columns)
    block = block - block[:, :1] * covariance.centre
    block = (
        replace(sample.factors, roots=None, freq=sample.shares).net(block)
        if sample.factors
        else block
    )
    root, _ = split_spectrum(arrays.gram(block, sample.shares))
    row = target.rows[0] @ np.equal.outer(target.columns, covariance.columns)
    shares = np.bincount(groups, sample.shares * (block @ (root @ (row @ root))) ** 2)
    effective = shares.sum() ** 2 / (shares @ shares) if shares.any() else math.inf
    return float(np.clip(effective - 1, 1.0, full.df))


def _split(
    fit: Fit,
    options: FitOptions,
    full: FullModel,
    targets: list[Target],
    n_singles: int,
    count: int,
    seed: int,
    n_jobs: int | None,
    progress: Progress,
) -> dict[str, Any]:
    _check_splitting(fit)
    estimator = fit.model.estimator(options.tuning.relax)
    if estimator.resistant == "cells":  # no cell was outlying, or this would have been refused
        estimator = replace(estimator, resistant=False)
    trials, rows = replace(fit.sample, incomplete=None).by_trial()
    splitter = Splitter(
        trials,
        full.sample.by_trial()[0],
        fit.model.options,
        estimator,
        options.on_rows(rows),
        targets,
        seed,
    )
    outcomes = np.array(run_each(splitter.run, range(count), n_jobs, progress))
    estimates, errors, df, multiplicity, plain = np.moveaxis(outcomes, 2, 0)
    medians = np.array([upper_median(values, count) for values in (plain * multiplicity).T])
    return {
        "method": "split",
        "estimates": estimates[:, :n_singles],
        "errors": errors[:, :n_singles],
        "df": df[:, :n_singles],
        "multiplicity": multiplicity[:, :n_singles],
        "regions": [],
        "pvalues": list(np.where(np.isinf(medians), np.nan, np.minimum(2 * medians, 1.0))),
        "notes": [],
    }
