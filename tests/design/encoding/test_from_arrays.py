"""Designs from a response and a matrix."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from design.support import N, all_columns, frame, with_cell

from berhureg.design import design_from_arrays
from berhureg.errors import InputError

DATA = frame()
Y, X = DATA.y.to_numpy(), DATA[["x", "z"]].to_numpy()
ONES = np.ones((N, 1))
FULL = np.hstack([ONES, X])
FLAGS = X > 1.5


@pytest.mark.parametrize(
    ("exog", "names", "matrix", "intercept"),
    [
        (X, ("Intercept", "x1", "x2"), FULL, 0),
        (X.tolist(), ("Intercept", "x1", "x2"), FULL, 0),
        (X.astype(object), ("Intercept", "x1", "x2"), FULL, 0),
        (X.astype(">f8"), ("Intercept", "x1", "x2"), FULL, 0),
        (FLAGS, ("Intercept", "x1", "x2"), np.hstack([ONES, FLAGS]), 0),
        (X[:, 0], ("Intercept", "x1"), FULL[:, :2], 0),
        (DATA.x, ("Intercept", "x"), FULL[:, :2], 0),
        (DATA[["x", "z"]].astype("Float64"), ("Intercept", "x", "z"), FULL, 0),
        (pl.DataFrame({"x": X[:, 0], "z": X[:, 1]}), ("Intercept", "x", "z"), FULL, 0),
        (FULL, ("const", "x1", "x2"), FULL, 0),
        (3 * FULL[:, [1, 0, 2]], ("x1", "const", "x2"), 3 * FULL[:, [1, 0, 2]], 1),
        (DATA[["x"]].assign(one=1), ("x", "one"), FULL[:, [1, 0]], 1),
        (0 * ONES, ("Intercept", "x1"), np.hstack([ONES, 0 * ONES]), 0),
        (DATA[[]], ("Intercept",), ONES, 0),
        (np.empty((N, 0)), ("Intercept",), ONES, 0),
    ],
)
def test_predictors_in_any_container(exog, names, matrix, intercept):
    design = design_from_arrays(Y, exog)
    assert (design.endog_name, design.exog_names, design.intercept) == ("y", names, intercept)
    np.testing.assert_array_equal(design.exog, matrix)
    np.testing.assert_array_equal(all_columns(design, exog).matrix.block(), matrix)
    assert design.exog.flags.f_contiguous
    assert not design.exog.flags.writeable


def test_no_predictors_or_no_intercept():
    assert design_from_arrays(Y, None).exog.tolist() == ONES.tolist()
    design = design_from_arrays(Y, X, intercept=False)
    assert (design.exog_names, design.intercept) == (("x1", "x2"), None)
    assert not np.shares_memory(design.exog, X)
    assert not np.shares_memory(design.endog, Y)


@pytest.mark.parametrize("endog", [DATA.k, DATA[["k"]]])
def test_the_response_gives_its_name_and_labels(endog):
    design = design_from_arrays(endog, X, weights=DATA.x[::-1])
    assert design.endog_name == "k"
    assert design.row_labels.equals(DATA.index)
    np.testing.assert_array_equal(design.weights, DATA.x)


def test_a_series_goes_by_position_where_the_data_have_no_labels():
    design = design_from_arrays(Y, X, weights=DATA.x)
    np.testing.assert_array_equal(design.weights, DATA.x)
    assert list(design.align(DATA.g, "cv")) == list(DATA.g)


@pytest.mark.parametrize(
    "exog", [with_cell("x", np.nan)[["x", "z"]], np.ma.masked_equal(X, X[2, 0])]
)
def test_missing_values_are_dropped_only_on_request(exog):
    with pytest.raises(InputError, match=r"'x1?' is missing \(NaN\) in row (10)?2.*missing='drop'"):
        design_from_arrays(Y, exog)
    design = design_from_arrays(Y, exog, missing="drop")
    np.testing.assert_array_equal(design.exog, np.delete(FULL, 2, axis=0))
    assert design.n_missing == 1


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (Y, np.where(X[3, 1] == X, -np.inf, X), "'x2' is -inf in row 3"),
        (with_cell("y", np.nan).y, X, "'y' is missing .* row 102"),
        (Y, X * 1j, "complex"),
        (Y, DATA[["x", "g"]], "'g' must be numeric.*Use a formula"),
        (Y, [[1, "a"]] * N, "'x2' must be numeric"),
        (Y, DATA[["k"]].astype("category"), "'k' must be numeric, but it holds categories"),
        (DATA.g, X, "'g' must be numeric"),
        (Y, scipy.sparse.coo_array((N, 10**6)), "the limit is"),
        (Y, X.T, "endog has 30 values, but exog has 2 rows.*Transpose"),
        (Y, X[:, :, None], r"shape \(30, 2, 1\)"),
        (Y, [[1, 2], [3]], "equal length"),
        (X, X, r"'endog' must hold one value per row.*\(30, 2\)"),
        (DATA.y[::-1], DATA[["x"]], "different indexes"),
        (Y, DATA[["x", "x"]], "2 columns named 'x'"),
        (Y, DATA.x.rename("Intercept"), "Rename it"),
        ("y ~ x", DATA, "For a formula"),
        ([], [], "no rows"),
    ],
)
def test_bad_arrays_are_refused(endog, exog, message):
    with pytest.raises(InputError, match=message):
        design_from_arrays(endog, exog)


@pytest.mark.parametrize(
    ("exog", "new"),
    [
        (X, [5, 6]),
        (X, pd.Series([5, 6])),
        (X, pd.DataFrame({"a": [5], "b": [6]})),
        (X, pd.DataFrame({"x2": [6], "x1": [5]})),
        (DATA[["x", "z"]], np.array([[5, 6]])),
        (DATA[["x", "z"]], pd.DataFrame({"z": [6], "g": ["a"], "x": [5]})),
        (DATA[["x", "z"]], pd.Series({"z": 6, "x": 5})),
        (DATA[["x", "z"]], {"z": 6, "x": 5}),
    ],
)
def test_a_new_row_by_name_or_by_position(exog, new):
    assert all_columns(design_from_arrays(Y, exog), new).matrix.block().tolist() == [[1, 5, 6]]


@pytest.mark.parametrize(
    ("exog", "new", "message"),
    [
        (X, FULL, "have 3 columns, but the model was given 2"),
        (X, [[1, np.inf]], "'x2' is inf in row 0"),
        (X, pd.DataFrame({"x0": [1], "x1": [2]}), "Use those names"),
        (DATA[["x", "z"]], DATA[["x", "k"]], "no column 'z'"),
    ],
)
def test_new_rows_in_another_layout_are_refused(exog, new, message):
    with pytest.raises(InputError, match=message):
        all_columns(design_from_arrays(Y, exog), new)


def test_an_option_may_name_a_column_of_exog():
    design = design_from_arrays(Y, DATA[["z", "x"]], offset="z")
    assert design.exog_names == ("Intercept", "x")
    assert design.columns_of(1, "unpenalized") == [1]
    np.testing.assert_array_equal(all_columns(design, DATA).offset, DATA.z)


def test_positions_count_the_users_columns():
    assert design_from_arrays(Y, X).columns_of([1, "x1"], "unpenalized") == [2, 1]
    assert design_from_arrays(Y, FULL).columns_of(np.array([1]), "unpenalized") == [1]
    with pytest.raises(InputError, match="unpenalized has the position 2, but exog has 2 columns"):
        design_from_arrays(Y, X).columns_of(2, "unpenalized")
