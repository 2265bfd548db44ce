"""Theorem 1's bound on how far apart BerHu puts the coefficients of correlated columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from berhureg.errors import InputError
from berhureg.families.requirements import require_least_squares
from berhureg.fit.value import Fit
from berhureg.matrices import ALL, arrays


def grouping_table(fit: Fit) -> pd.DataFrame:
    """Return both sides of the bound for each pair of selected, penalized columns."""
    _check_applies(fit)
    sample = fit.sample
    model = fit.model.options
    columns = np.flatnonzero((fit.params != 0) & (fit.penalty_weights > 0))
    raw = np.column_stack([sample.response, sample.exog.block(ALL, columns)])
    products = arrays.gram(sample.centred(raw), sample.importance)
    lengths = np.sqrt(np.diag(products)[1:])
    lengths[lengths == 0] = 1.0
    correlations = products[1:, 1:] / np.outer(lengths, lengths)
    if sample.intercept is None:
        products = arrays.gram(raw, sample.importance)
    sizes = sample.deviations(columns) if model.standardize else np.ones(len(columns))
    sizes[sizes == 0] = 1.0
    inner = products[1:, 1:] / np.outer(sizes, sizes)

    coefs = fit.params[columns] * sizes
    knee = model.L * fit.tau
    first, second = np.triu_indices(len(columns), 1)
    reach = np.minimum(np.abs(coefs) / knee, 1.0)
    overlap = 2 * reach[first] * reach[second] * inner[first, second]
    distance = np.sqrt(np.maximum(inner[first, first] + inner[second, second] - overlap, 0.0))
    weighted = coefs * fit.penalty_weights[columns]
    labels = fit.design.names[columns]
    table = pd.DataFrame(
        {
            "first": labels[first],
            "second": labels[second],
            "correlation": correlations[first, second],
            "difference": np.abs(weighted[first] - weighted[second]),
            "bound": 2 * knee / fit.lam * np.sqrt(products[0, 0]) * distance,
        }
    )
    return table.sort_values("correlation", ascending=False, kind="stable", ignore_index=True)


def _check_applies(fit: Fit) -> None:
    model = fit.model.options
    require_least_squares(
        fit.family,
        "The grouping bound is proved for least squares only: for other losses the paper leaves it "
        "open. Fit with berhureg.ols to see it.",
    )
    if np.isnan(fit.tau) or fit.lam == 0:
        raise InputError(
            "The grouping bound needs a BerHu penalty that is active: penalty='berhu' or "
            "'adaptive-berhu', lam above 0, and some penalized columns."
        )
    if model.constraints is not None:
        raise InputError("The grouping bound does not hold under bounds or constraints.")
    if fit.options.tuning.relax or (model.terms is not None and model.terms.composite):
        raise InputError("The grouping bound does not hold after relax(), nor for whole terms.")
