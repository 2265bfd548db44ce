"""Which rows are used: missing values, subsets, weights, and labels that follow them."""

import numpy as np
import pandas as pd
import pytest
from design.support import N, assert_same, build, frame, with_cell

from berhureg.errors import DataWarning, InputError

TERMS = ["x", "center(x)", "standardize(x)", "bs(x, 4)", "poly(x, 2)", "cr(x, 3)", "I(x > 2)"]


@pytest.mark.parametrize("term", [*TERMS, "x.map(int)", "C(g):x"])
@pytest.mark.parametrize("column", ["x", "y"])
def test_a_missing_value_costs_its_row_only(term, column):
    design = build(f"y ~ {term}", with_cell(column, np.nan))
    assert_same(design, build(f"y ~ {term}", frame().drop(102)))
    assert design.n_missing == 1
    assert design.row_labels.equals(frame().index.drop(102))


def test_a_value_that_a_transform_cannot_compute_is_dropped_before_anything_is_learnt():
    formula = "y ~ scale(z) + center(log(x)) + g"
    data = with_cell("x", -1.0)
    data.loc[102, "g"] = "only here"
    with pytest.warns(DataWarning, match=r"log\(x\)\) is undefined \(NaN\) in 1 row.*row 102"):
        design = build(formula, data)
    assert_same(design, build(formula, data.drop(102)))


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ . - x"])
def test_a_missing_value_in_a_column_left_out_costs_nothing(formula):
    assert_same(build(formula, with_cell("x", np.nan)), build(formula))


@pytest.mark.parametrize("term", ["ifelse(is.na(x), 0, x)", "x.fillna(0)", "np.nan_to_num(x)"])
def test_a_formula_may_fill_in_missing_values_itself(term):
    design = build(f"y ~ {term}", with_cell("x", np.nan))
    np.testing.assert_array_equal(design.exog[:, 1], with_cell("x", 0.0).x)


def test_a_lag_reaches_into_rows_that_are_dropped():
    with pytest.warns(DataWarning, match="undefined"):
        design = build("y ~ x.shift()", with_cell("y", np.nan))
    np.testing.assert_array_equal(design.exog[:, 1], frame().x.shift().drop([100, 102]))


def test_an_infinite_value_in_a_dropped_row_does_no_harm():
    data = with_cell("x", np.inf)
    data.loc[102, "z"] = np.nan
    assert_same(build("y ~ x + z", data), build("y ~ x + z", frame().drop(102)))


MASK = frame().g != "a"


@pytest.mark.parametrize(
    "options",
    [
        {"subset": MASK},
        {"subset": MASK[::-1]},
        {"subset": MASK.tolist()},
        {"subset": MASK.astype("boolean").mask(~MASK)},
        {"subset": "chosen"},
        {"subset": MASK.index[MASK]},
        {"weights": MASK * 2.0},
        {"freq_weights": "chosen"},
    ],
)
def test_rows_left_out_teach_nothing_and_do_not_count_as_missing(options):
    data = frame(chosen=MASK * 1)
    data.loc[100, "x"] = np.nan
    design = build("y ~ g + scale(x) + z", data, missing="raise", **options)
    assert_same(design, build("y ~ g + scale(x) + z", data[MASK]))
    assert design.n_missing == 0
    assert design.row_labels.equals(data.index[MASK])


@pytest.mark.parametrize("subset", [[105, 101, 105], slice(103, 108)])
def test_labels_select_as_loc_does(subset):
    assert_same(build("y ~ x", subset=subset), build("y ~ x", frame().loc[subset]))


@pytest.mark.parametrize("option", ["weights", "freq_weights", "offset"])
@pytest.mark.parametrize(
    "given", [lambda x: "x", lambda x: x, lambda x: x[::-1], lambda x: x.to_numpy(), list]
)
def test_an_option_follows_its_rows(option, given):
    data = with_cell("x", np.nan).eval("x = x * 100").round({"x": 0})
    design = build("y ~ z", data, **{option: given(data.x)})
    np.testing.assert_array_equal(getattr(design, option), data.x.dropna())
    assert design.n_missing == 1


def test_offsets_add_up():
    data = frame()
    design = build("y ~ offset(x) + offset(log(x))", offset="z")
    np.testing.assert_allclose(design.offset, data.z + data.x + np.log(data.x))
    np.testing.assert_array_equal(design.endog, data.y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "z"}, "weights is -.* in row 1.*positive"),
        ({"weights": "xx"}, "no column 'xx', which is given as weights. Did you mean 'x'"),
        ({"weights": "g"}, "'weights' must be numeric"),
        ({"weights": [1, 2]}, "weights has 2 values, but the data have 30 rows"),
        ({"weights": 2}, "one value per row"),
        ({"weights": np.zeros(N)}, "Every row has weight 0"),
        ({"weights": np.full(N, np.inf)}, "'weights' is inf in row 100"),
        ({"offset": pd.Series(np.ones(N))}, "index of offset lacks the data's row 100"),
        ({"offset": pd.Series(np.ones(N), index=[100] * N)}, "repeated labels"),
        ({"subset": [True, False]}, "subset has 2 values"),
        ({"subset": [100, 7]}, "not in the data's index: 7"),
        ({"subset": [0, 1] * 15}, "astype\\(bool\\)"),
        ({"subset": "x"}, "must hold True and False"),
        ({"subset": np.zeros(N, dtype=bool)}, "selects no rows"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
        ({"missing": "raise"}, r"'k' is missing \(NaN\) in row 102.*missing='drop'"),
    ],
)
def test_a_bad_option_says_what_to_change(options, message):
    with pytest.raises(InputError, match=message):
        build("y ~ k", with_cell("k", np.nan), **options)


def test_the_design_is_a_read_only_copy():
    data = frame()
    design = build("y ~ x", data, weights="x", offset="z")
    for array in (design.endog, design.exog, design.weights, design.offset):
        assert not array.flags.writeable
        assert not any(np.shares_memory(array, data[name].to_numpy()) for name in "xyz")
    assert design.exog.flags.f_contiguous


@pytest.mark.parametrize(
    "given",
    [lambda g: g, lambda g: g[::-1], list, lambda g: g.drop(102), lambda g: list(g.drop(102))],
)
def test_labels_are_aligned_with_the_rows_used(given):
    design = build("y ~ x", with_cell("x", np.nan))
    assert list(design.align(given(with_cell("g", None).g), "cv")) == list(frame().g.drop(102))


def test_labels_follow_a_repeated_index():
    data = with_cell("x", np.nan).set_axis([0] * N)
    assert list(build("y ~ x", data).align(data.g, "cv")) == list(frame().g.drop(102))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("absent", "no column .absent."),
        ([1, 2], "groups has 2 labels, but the data have 30 rows"),
        (with_cell("g", None).g, "groups is missing in row 102"),
        (frame().g.reset_index(drop=True), "lacks the data's row 100"),
    ],
)
def test_labels_that_do_not_fit_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x").align(values, "groups")
