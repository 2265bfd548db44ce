"""Estimate an unknown dispersion when there are many columns relative to the rows.

An estimate from too small a model includes the signal, so the empty model is selected. An estimate
from too large a model is too low, so noise columns are selected. The dispersion is therefore
estimated once, separately from the search for λ:

- for a contingency table, from the model with every column, as in an analysis of deviance;
- otherwise from the columns that pass F tests, which need no dispersion.

Cross-fitting (Fan, Guo and Hao, 2012) has the same aim, but depends on a random split. The rule is
ours.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from berhureg.families.additive import Gaussian
from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.families.protocol import Family
from berhureg.matrices.rank import split_spectrum
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.standardize import Standardized, standardize
from berhureg.solvers.path import fit_unpenalized
from berhureg.tuning.evidence import WIDE_SHARE, forward_test

_LEVEL = 0.05
"""The significance level of the F tests. A false positive lowers the estimate a little, whereas a
missed column can raise it many times over."""
_ROUNDS = 5
"""Each round tests the remaining columns, given the exact fit of those already found."""


def whole_problem(sample: Sample, estimator: Estimator) -> Standardized:
    """Standardize a sample, and fix an unknown dispersion if there are many columns per row.

    A design counts as a table if it has at least half as many rows as a full factorial with two
    levels per variable. With few columns per row, the least penalized fit of each search estimates
    the dispersion well.
    """
    standardized = standardize(sample, estimator)
    problem = standardized.problem
    if problem.family.measured is not None:
        return standardized
    is_crowded = problem.n_coefs > WIDE_SHARE * problem.nobs and problem.width > problem.n_free
    n_variables = sample.n_variables
    is_table = n_variables is not None and n_variables <= math.log2(2 * problem.n_rows)

    @functools.cache
    def kept() -> np.ndarray:
        is_whole = not problem.is_huge and (is_table or not is_crowded)
        return np.ones(problem.width, dtype=bool) if is_whole else _supported(problem)

    def large(family: Family) -> tuple[np.ndarray, float]:
        return _fit(problem.under(family), kept())

    family = problem.family.measured_on(problem, large, is_crowded and not problem.is_huge)
    if family is problem.family:
        return standardized
    return replace(standardized, problem=problem.under(family))


def _fit(problem: Estimation, kept: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the predictor and the degrees of freedom of the unpenalized fit of some columns."""
    part = problem.on_columns(kept)
    rank = split_spectrum(part.matrix.gram(part.freq))[0].shape[1] if part.width else 0
    return part.fitted(fit_unpenalized(part, "newton")), float(rank + part.absorbed.rank)


def _supported(problem: Estimation) -> np.ndarray:
    """Mark the unpenalized columns and the significant ones, tested first on the link scale."""
    kept = np.arange(problem.width) < problem.n_free
    count = problem.width - problem.n_free
    linked = problem.family.linked(problem.response)
    assert linked is not None
    local = problem.under(Gaussian(), response=linked)
    resid = linked
    for number in range(_ROUNDS):
        found = forward_test(local, local.absorbed.net(resid), kept, count, _LEVEL).missing
        size = kept.sum() + found.size + problem.absorbed.rank
        if (number and not found.size) or size > problem.nobs / 2:
            break
        kept[found] = True
        around = Linearized(problem, *_fit(problem, kept))
        local = replace(around.problem, variance=None)
        resid = around.resid
    return kept
