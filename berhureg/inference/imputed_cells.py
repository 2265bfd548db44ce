"""The cells that a fit imputed, and the same imputation for new rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from berhureg.design import NewRows
from berhureg.fit.value import Fit
from berhureg.imputation.by_variable import ByVariable
from berhureg.imputation.filling import Incomplete
from berhureg.matrices import ALL, DenseMatrix


def imputed(fit: Fit) -> pd.DataFrame:
    """Mark the missing values, by row and by the data's columns that the predictors read."""
    design = fit.design
    if design.sources is not None:
        return pd.DataFrame(
            design.sources.holes, design.row_labels, design.sources.hole_names, copy=True
        )
    read = (name for variable in design.recipe.variables() for name in variable.columns)
    return pd.DataFrame(
        False, design.row_labels, list(dict.fromkeys([*design.recipe.copied, *read]))
    )


def bad_cells(fit: Fit) -> pd.DataFrame:
    """List the cellwise outliers in the order of the rows, with the values that replaced them."""
    sources = fit.design.sources
    if sources is None or fit.completion is None:
        return pd.DataFrame(columns=["row", "variable", "value", "expected"])
    rows, columns = fit.completion.bad.T
    expected = np.array(fit.completion.expected)
    for source in np.unique(columns):
        expected[columns == source] = sources.as_in_data(source, expected[columns == source])
    return pd.DataFrame(
        {
            "row": fit.design.row_labels[rows].to_flat_index(),
            "variable": np.array(sources.names, dtype=object)[columns],
            "value": sources.cells.values[rows, columns],
            "expected": expected,
        }
    )


def imputed_variances(fit: Fit) -> np.ndarray:
    """Return the variance that imputed values add to the fit of each of its own rows."""
    incomplete = fit.given_sample.incomplete
    if incomplete is None or fit.completion is None or fit.completion.projection is not None:
        return fit.imputed_variances(fit.params)
    return _as_in_format_3(fit, incomplete.as_in(fit.completion))[1]


def with_new_imputed(fit: Fit, rows: NewRows, needed: np.ndarray) -> tuple[NewRows, np.ndarray]:
    """Impute new rows as the fit did. Also returns the variance that this adds."""
    sources = fit.design.sources
    variances = np.zeros(len(rows.index))
    if sources is None or not sources.fills_new_rows or fit.completion is None:
        return rows, variances
    if not sources.indicators and not np.isnan(rows.matrix @ np.ones(needed.sum())).any():
        return rows, variances
    assert rows.table is not None
    for source, is_needed in zip(sources.indicators[::-1], needed[::-1], strict=False):
        if is_needed and sources.names[source] in sources.hole_names:
            rows.table.require(sources.names[source], "the model needs")
    cells = sources.read(rows.table)
    incomplete = Incomplete(sources, cells, fit.model.options.weights == 0)
    if (projection := fit.completion.projection) is None:
        exog, variances = _as_in_format_3(fit, incomplete)
    else:
        exog = projection.fill(incomplete.values, fit.design.absorbed, rows.codes)
        variances = projection.variances(incomplete.missing, fit.params)
    # What a transform leaves undefined is not missing: the fit drops such rows.
    undefined = np.isnan(cells.modelled) & ~np.isnan(cells.values)
    for source in np.flatnonzero(undefined.any(axis=0)).tolist():
        exog[np.ix_(undefined[:, source], sources.columns_of_number(source))] = np.nan
    return replace(rows, matrix=DenseMatrix(exog[:, needed])), variances


def _as_in_format_3(fit: Fit, incomplete: Incomplete) -> tuple[np.ndarray, np.ndarray]:
    """Impute each variable before it is transformed, as such a result's own rows were."""
    sources = fit.design.sources
    assert sources is not None
    assert fit.completion is not None
    assert fit.completion.law is not None
    rows = ByVariable(incomplete, fit.completion.law)
    exog = rows.exog
    variances, _ = rows.variances(fit.params)
    for block in sources.recipe.blocks:
        span = slice(block.start, block.stop)
        numbers = [sources.variables.index(part.variable) for part in block.parts]
        # A factor that was complete in the fit has no level <NA>, and gets its average.
        factors = [incomplete.cells.encoded[n] < 0 for n in numbers if not sources.origins[n]]
        lacking = np.any(factors, axis=0) & np.isnan(exog[:, span]).any(axis=1)
        if lacking.any():
            known = fit.design.matrix.block(ALL, span)
            exog[lacking, span] = known.mean(axis=0)
            variances[lacking] += np.var(known @ fit.params[span])
    return exog, variances
