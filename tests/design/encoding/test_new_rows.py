"""New rows get the columns that the fit's rows got, one row out for each row in."""

import numpy as np
import pandas as pd
import pytest
from design.support import N, all_columns, build, frame, with_cell

from berhureg.errors import DataWarning, InputError

FORMULA = "y ~ g * x + poly(z, 2) + I(x > 2) + C(k)"


@pytest.mark.parametrize(
    "present",
    [
        lambda d: d,
        lambda d: d.iloc[0],
        lambda d: d.iloc[0].to_dict(),
        lambda d: d.iloc[:, ::-1].drop(columns="y").assign(extra="?"),
        lambda d: d.astype({"g": "category", "k": float, "x": object}),
        lambda d: d.astype({"g": pd.CategoricalDtype(["new", "c", "b", "a"]), "x": "Float64"}),
    ],
)
def test_one_row_in_any_form(present):
    design = build(FORMULA)
    np.testing.assert_allclose(
        all_columns(design, present(frame()[4:5])).matrix.block(), design.exog[4:5]
    )


def test_a_named_series_is_a_column():
    design = build("y ~ log(x)")
    np.testing.assert_array_equal(all_columns(design, frame().x).matrix.block(), design.exog)


def test_no_rows_give_no_rows():
    design = build(FORMULA)
    assert all_columns(design, frame()[:0]).matrix.block().shape == (0, len(design.exog_names))


@pytest.mark.parametrize("column", ["x", "z", "g", "k"])
def test_a_missing_value_blanks_the_columns_it_feeds_in_its_own_row(column):
    design = build(FORMULA)
    data = with_cell(column, None).set_axis([7] * N)
    expected = design.exog.copy()
    expected[2, [column in name for name in design.exog_names]] = np.nan
    rows = all_columns(design, data)
    np.testing.assert_allclose(rows.matrix.block(), expected)
    assert rows.index.equals(data.index)
    np.testing.assert_allclose(
        all_columns(design, data.iloc[2].to_dict()).matrix.block(), expected[2:3]
    )


def test_columns_that_are_not_needed_may_be_absent():
    design = build(FORMULA)
    needed = np.isin(design.exog_names, ["Intercept", "g[T.c]:x"])
    rows = design.new_rows(frame()[["g", "x"]].assign(z=np.nan), needed)
    np.testing.assert_array_equal(rows.matrix.block(), design.exog[:, needed])
    assert rows.offset.tolist() == [0] * N


def test_an_unseen_level_is_refused_even_if_its_factor_is_not_needed():
    design = build("y ~ g + x")
    with pytest.raises(InputError, match="'g' has the value 'd' in row 102"):
        design.new_rows(with_cell("g", "d"), np.array([True, False, False, True]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_cell("g", "B"), "'g' has the value 'B' in row 102.*Did you mean 'b'"),
        (with_cell("k", 9), r"'C\(k\)' has the value 9 in row 102"),
        (frame().drop(columns="x"), "no column 'x', which the model needs"),
        (with_cell("x", np.inf), "'x' is inf in row 102"),
        (with_cell("z", np.inf), "'z' is inf in row 102"),
        (with_cell("x", "?"), "'x' looks numeric"),
        (frame(z="text"), "'z' must be numeric.*held numbers in the fit"),
        (np.ones((2, 4)), "named columns"),
    ],
)
def test_bad_new_data_are_refused(data, message):
    design = build(FORMULA, namespace={"x": frame().x})
    with pytest.raises(InputError, match=message):
        all_columns(design, data)


def test_a_variable_with_a_value_per_row_is_not_reused():
    design = build("y ~ log(v)", namespace={"v": frame().x})
    with pytest.raises(InputError, match="no column 'v'"):
        all_columns(design, frame(y=1.0))


def test_an_ordered_categorical_keeps_its_order():
    data = frame().astype({"g": pd.CategoricalDtype(["c", "a", "b"], ordered=True)})
    design = build("y ~ I(g > 'c') + g.cat.codes", data)
    np.testing.assert_array_equal(
        all_columns(design, frame()[1:3]).matrix.block(), design.exog[1:3]
    )


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x / np.max(x))", "I(x > x.median())", "pd.qcut(x, 2)", "x.cumsum()"],
)
def test_a_term_that_depends_on_other_rows_predicts_the_fitted_rows_only(term):
    design = build(f"y ~ {term}")
    np.testing.assert_array_equal(all_columns(design, frame()).matrix.block(), design.exog)
    with pytest.raises(InputError, match="depends on other rows"):
        all_columns(design, frame()[:5])


def test_a_function_that_has_changed_since_the_fit_is_refused():
    settings = {"power": 2}
    design = build("y ~ f(x)", namespace={"f": lambda x: x ** settings["power"]})
    settings["power"] = 3
    with pytest.raises(InputError, match=r"f\(x\) no longer gives"):
        all_columns(design, frame()[:5])


def test_b_splines_extrapolate_with_a_warning():
    design = build("y ~ 0 + bs(k, degree=1)")
    with pytest.warns(DataWarning, match="extrapolates to 6"):
        assert all_columns(design, {"k": 6}).matrix.block().tolist() == [[2]]


@pytest.mark.parametrize(
    ("formula", "in_fit", "given", "expected"),
    [
        ("y ~ offset(2 * z)", None, None, [2, np.nan]),
        ("y ~ offset(2 * z)", "z", None, [3, np.nan]),
        ("y ~ 1", "z", [5, 6], [5, 6]),
        ("y ~ 1", np.ones(N), pd.Series([5, 6], index=["b", "a"]), [6, 5]),
        ("y ~ 1", np.ones(N), 0, [0, 0]),
    ],
)
def test_the_offset_of_new_rows(formula, in_fit, given, expected):
    data = pd.DataFrame({"z": [1, None]}, index=["a", "b"])
    rows = all_columns(build(formula, offset=in_fit), data, offset=given)
    np.testing.assert_array_equal(rows.offset, expected)


@pytest.mark.parametrize(
    ("in_fit", "given", "message"),
    [(np.ones(N), None, "pass offset="), (None, [1], "has no offset"), ("z", None, "column 'z'")],
)
def test_an_offset_that_does_not_match_the_fit_is_refused(in_fit, given, message):
    with pytest.raises(InputError, match=message):
        all_columns(build("y ~ x", offset=in_fit), {"x": 1}, offset=given)
