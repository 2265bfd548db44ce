"""The coefficients that a resample does not identify, as when a factor has lost a level."""

from __future__ import annotations

import numpy as np

from berhureg.matrices import ALL, arrays, with_leading_rows
from berhureg.matrices.rank import BY_ITERATION, BY_PRODUCTS, is_new, root_and_null
from berhureg.preprocessing.inputs import Sample


def unidentified(sample: Sample, factors: list[list[int]], whole: Sample) -> np.ndarray:
    """Mark the coefficients that a `sample` of the rows of the `whole` does not identify.

    `factors` has each factor's columns.
    """
    n_rows, width = whole.exog.shape
    if sample.absorbed:
        exog = sample.exog.block()
        net = sample.absorbed.net(arrays.counted(exog.T, sample.absorbed.roots).T)
        return np.asarray(~is_new(np.abs(net).max(0) ** 2, np.abs(exog).max(0) ** 2, BY_ITERATION))
    # The exact test needs a square array, which must be small beside the stored cells.
    if 3 * width**2 <= whole.exog.n_stored:
        return _in_null_space(sample)
    lows, highs = sample.exog.extremes()
    if sample.intercept is None:
        return np.asarray((lows == 0) & (highs == 0))
    lost = (lows == highs) & (np.arange(width) != sample.intercept)
    for columns in factors if 3 * width <= n_rows else ():  # wide rows are collinear by nature
        if (sample.exog @ (1.0 * np.isin(np.arange(width), columns)) == 1).all():
            lost[[sample.intercept, *columns]] = True  # the reference level is gone
    return lost


def _in_null_space(sample: Sample) -> np.ndarray:
    """Mark the coefficients that some null direction of the columns moves."""
    exog = sample.exog
    n_rows, width = exog.shape
    order = np.argsort(np.arange(width) != sample.intercept, kind="stable")
    centre = np.zeros(width)
    if sample.intercept is not None:
        # Taking off the first row keeps a large mean from hiding a column's variation.
        exog = exog.take(ALL, order)
        centre[1:] = exog.block(slice(1))[0, 1:]
        exog = with_leading_rows(exog, np.eye(1, width) - centre / sample.constant)
    products = exog.gram()
    _, null = root_and_null(products)
    sizes = np.sqrt(np.diag(products).clip(0.0))
    involved = np.abs(null) * np.where(sizes > 0, sizes, 1.0)[:, None] > BY_PRODUCTS
    if sample.intercept is not None:
        moved = np.abs(sample.constant * null[0] - centre @ null) * np.sqrt(n_rows)
        involved[0] = moved > BY_PRODUCTS * (1 + np.abs(centre) @ np.abs(null))
    return np.asarray(involved.any(axis=1)[np.argsort(order)])
