"""An unknown dispersion, where there are many columns for the rows.

At too small a fit it takes in the signal, and the model comes out empty. At too large a fit the
noise has been fitted away, and is then selected. So it is measured once, apart from the search:

- in a table, at the model with every column, as an analysis of deviance does;
- otherwise at the columns that pass F tests, which need no dispersion.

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
"""A false column lowers the estimate a little, and a missed one can raise it manyfold."""
_ROUNDS = 5
"""Each round tests the columns that are left, beside the exact fit of those found."""


def whole_problem(sample: Sample, estimator: Estimator) -> Standardized:
    """Standardize a sample, and fix the dispersion if it is unknown and the columns crowd the rows.

    A design is taken for a table if its rows could nearly cross its variables at two levels.
    With fewer columns, the least penalized fit of each search measures the dispersion well.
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
    """Mark the free columns and those that explain the response, first on the link's scale."""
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
