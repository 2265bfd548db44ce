"""Build a design from a response and a matrix of predictors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.data import limits
from berhureg.design.data.columns import as_series, clean, is_missing, require_numbers
from berhureg.design.data.rows import RowSelection
from berhureg.design.data.table import Table, as_table, is_table
from berhureg.design.encoding.classes import trials_of, two_classes
from berhureg.design.encoding.design import Design
from berhureg.design.encoding.from_sparse import checked_cells, screened, stays_sparse
from berhureg.design.encoding.new_rows import Recipe, as_matrix, matrix_table
from berhureg.design.encoding.sources import Sources
from berhureg.design.encoding.term_columns import Block, find_constant
from berhureg.design.formula.terms import INTERCEPT
from berhureg.errors import InputError
from berhureg.matrices import ALL, DenseMatrix, Matrix

_RESPONSE = "\0response"
_USE_A_FORMULA = "Use a formula, which codes factors, or pandas.get_dummies."


def design_from_arrays(
    endog: Any,
    exog: Any,
    *,
    intercept: bool = True,
    by_cell: bool = False,
    binary: bool = False,
    **row_options: Any,
) -> Design:
    """Check and copy a response and its predictors. `berhureg.PenalizedHuber` has the options.

    A DataFrame's names are kept; other columns are ``x1``, ``x2`` and so on. A column that an
    option names is not a predictor.
    """
    if not isinstance(intercept, bool | np.bool_):
        raise InputError(f"intercept must be True or False, not {intercept!r}.")
    if isinstance(endog, str):
        raise InputError(
            f"endog must hold the response's values, not the string {endog!r}. For a formula use "
            "ols(), rlm() or from_formula()."
        )
    if binary and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
        return _with_trials(endog, exog, intercept=intercept, by_cell=by_cell, **row_options)
    response = as_series(endog, "endog")
    endog_name = "y" if response.name in (None, "") else str(response.name)
    fills_cells = by_cell or row_options.get("missing") == "impute"
    cells = checked_cells(exog) if stays_sparse(exog) and not fills_cells else None
    given = exog if cells is None else np.empty((cells.shape[0], 0))
    table, named = _predictor_table(given, response, isinstance(endog, pd.Series | pd.DataFrame))
    rows = RowSelection(table, **{"missing": "raise", **row_options})
    names = [name for name in table.names if name not in rows.named]
    limits.check_size(len(rows.index), len(names))
    response = clean(response, endog_name)
    y = (
        np.where(is_missing(response), np.nan, 0.0)
        if binary
        else require_numbers(response, endog_name)
    )
    rows.screen_numbers(endog_name, y[rows.candidates])
    table.attach(_RESPONSE, y)
    # Column 0 is spare until it is known whether the user gave a constant.
    matrix: Matrix
    if cells is None:
        given_names = [name for name in table.names if name != _RESPONSE]
        matrix = _screened_columns(table, names, rows)
    else:
        given_names = names = [f"x{at + 1}" for at in range(cells.shape[1])]
        matrix = screened(cells, names, rows)
    used = rows.used()
    values, event = (
        two_classes(response.iloc[used], endog_name, None, rows.option("weights"))
        if binary
        else (y[used], None)
    )
    predictors = matrix.take(ALL, slice(1, None))
    constant = find_constant(predictors, names)
    if constant is not None and not named and not rows.named:
        given_names = names = [*names[:constant], "const", *names[constant:-1]]
    added = bool(intercept) and constant is None
    if added and INTERCEPT in names:
        raise InputError(f"Column {INTERCEPT!r} of exog is not a non-zero constant. Rename it.")
    if not added and not names:
        raise InputError("The model has no columns. Give exog, or leave intercept=True.")
    exog_names = (INTERCEPT, *names) if added else tuple(names)
    matrix = matrix if added else predictors
    recipe = Recipe(
        copied={name: at for at, name in enumerate(names, added)},
        blocks=[Block(0, ())] if added else [],
        offset_option=rows.offset_option,
        exposure_option=rows.exposure_option,
        array_columns=given_names,
        array_named=named,
    )
    sources = None
    if fills_cells:
        sources = Sources.of(recipe, matrix.block(), {}, table, used, rows.imputes)
    return Design(
        endog=np.array(values),
        event=event,
        matrix=matrix,
        endog_name=endog_name,
        exog_names=exog_names,
        intercept=0 if added else constant,
        terms={name: (at,) for at, name in enumerate(exog_names)},
        row_labels=rows.labels(),
        offset=rows.offset(),
        formula=None,
        recipe=recipe,
        sources=sources,
        spare=table.without(set(names)),
        **rows.description(),
    )


def _with_trials(endog: Any, exog: Any, **options: Any) -> Design:
    """Build the design of successes and failures, as proportions weighted by the trials."""
    if options.pop("weights", None) is not None:
        raise InputError("Successes and failures bring their own weights. Leave out `weights`.")
    frame = pd.DataFrame(endog)
    pair = require_numbers(frame, "endog")
    trials = trials_of(pair, "endog")
    shares = pair[:, 0] / np.where(trials == 0, 1.0, trials)
    response = pd.Series(shares, frame.index) if isinstance(endog, pd.DataFrame) else shares
    return design_from_arrays(response, exog, binary=True, weights=trials, **options)


def _screened_columns(table: Table, names: list[str], rows: RowSelection) -> DenseMatrix:
    """Drop the rows with NaN, refuse infinity, and return those left after a column of ones."""
    converted = {n: _numbers(table, n) for n in names if not table.is_plain(n, or_boolean=True)}
    for name, values in converted.items():
        rows.screen_numbers(name, values[rows.candidates], is_predictor=True)
    rows.screen_plain([name for name in names if name not in converted])
    rows.refuse_infinite()
    rows.check_for_totals([_RESPONSE, *names])
    used = rows.used()
    matrix = np.empty((int(rows.keep.sum()), len(names) + 1), order="F")
    matrix[:, 0] = 1
    targets = {name: at for at, name in enumerate(names, 1)}
    table.copy_plain({n: at for n, at in targets.items() if n not in converted}, used, matrix)
    for name, values in converted.items():
        matrix[:, targets[name]] = values[used]
    return DenseMatrix(matrix)


def _numbers(table: Table, name: str) -> np.ndarray:
    return require_numbers(as_series(table.column(name), name), name, _USE_A_FORMULA)


def _predictor_table(exog: Any, response: pd.Series, labelled: bool) -> tuple[Table, bool]:
    """Return the predictors under the row labels of either input, and whether they have names."""
    named = is_table(exog)
    if isinstance(exog, pd.Series):
        named = exog.name is not None
        table = as_table(exog.to_frame(name=exog.name if named else "x1"))
    elif named:
        table = as_table(exog)
    else:
        matrix = np.empty((len(response), 0)) if exog is None else as_matrix(exog, "exog")
        matrix = matrix if matrix.ndim == 2 else matrix.reshape(-1, 1)
        limits.check_size(0, matrix.shape[1])
        table = matrix_table(matrix, [f"x{at + 1}" for at in range(matrix.shape[1])], None)
    if len(table) != len(response):
        transposed = " Transpose exog." if len(table.names) == len(response) else ""
        raise InputError(
            f"endog has {len(response):,} values, but exog has {len(table):,} rows. They need one "
            f"row per observation.{transposed}"
        )
    if labelled and not table.labelled:
        table.index = response.index
        table.labelled = True
    elif labelled and not response.index.equals(table.index):
        raise InputError(
            "endog and exog have different indexes. Align them, as in endog.loc[exog.index], or "
            "pass endog.to_numpy() to match rows by position."
        )
    return table, named
