"""Frames as people read them from files: every message names the real cause."""

import io
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
from support import simulate

import berhureg

DATA = simulate(30, 3).round(3)
TEXT = DATA.to_csv(index=False)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def plain(formula, data, **options):
    return berhureg.ols(formula, data, penalty="none", **options).fit()


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ x1", "log(y) ~ x1"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (read(TEXT.replace(",", ";")), "joined by semicolons"),
        (read(TEXT.replace(",", "\t")), "joined by tabs"),
        (read(TEXT.replace(",", "|")), "joined by bars"),
        (read(TEXT.replace(",", " ")), "joined by spaces"),
        (read(TEXT, sep=";"), "joined by commas"),
        (read("Results of 2024\n" + TEXT), "row 1 .* below a title"),
        (read("Results,,,\n,,,\n" + TEXT), "row 2 .* below a title"),
        (read(TEXT, header=None), "not read as one"),
        (read(TEXT, skiprows=1), "no header"),
        (read(TEXT + TEXT), "header is repeated"),
    ],
)
def test_a_misread_file_is_named(formula, data, message):
    with pytest.raises(berhureg.InputError, match=message):
        berhureg.ols(formula, data)


@pytest.mark.parametrize("place", [0, 12, 30])
@pytest.mark.parametrize("digits", [3, 1])
def test_a_row_of_totals_is_named(place, digits):
    data = DATA + 20
    rows = [data[:place], data.sum().to_frame("Total").T, data[place:]]
    data = pd.concat(rows).round(digits)
    with pytest.warns(berhureg.DataWarning, match="'Total' holds the sums"):
        assert "row of totals" in plain("y ~ .", data).notes[0]
    with pytest.warns(berhureg.DataWarning, match="holds the sums"):
        berhureg.PenalizedHuber(data.y, data[["x1"]])
    assert plain("y ~ .", data, subset=data.index != "Total").notes == []


def test_centred_columns_and_their_centre_are_no_totals():
    data = pd.concat([DATA, -DATA, 0 * DATA[:1]], ignore_index=True)
    assert plain("y ~ .", data).notes == []


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ .^2"])
@pytest.mark.parametrize("empty", [np.nan, None, pd.NaT])
def test_the_dot_leaves_out_an_empty_column(formula, empty):
    data = DATA.assign(v=empty)
    res = pickle.loads(pickle.dumps(berhureg.ols(formula, data, penalty="none"))).fit()
    assert res.params.equals(plain(formula, DATA).params)
    assert res.notes == ["Empty in every row, so '.' left out: v."]
    assert plain("y ~ . - v", data).notes == []
    with pytest.raises(berhureg.InputError, match="'v' is missing in every row"):
        berhureg.ols("y ~ . + v", data)


@pytest.mark.parametrize(
    "levels",
    [
        ["< 50", ">= 50"],
        ["<18", "18-65", ">65"],
        ["0", "1", "2", ">2", "1", "0"],
        ["≤ $10,000", "> $10,000"],
        ["(0, 10)", "(10, 20)"],
        ["a\0b", "a\0c"],
    ],
)
def test_ranges_and_odd_texts_are_levels(levels):
    res = plain(
        "y ~ g", DATA.assign(g=pd.Series(np.resize(np.array(levels, object), 30), dtype=object))
    )
    assert len(res.params) == len(set(levels))


def test_measurements_with_a_detection_limit_are_not_levels():
    with pytest.raises(berhureg.InputError, match="looks numeric.*'<0.5'"):
        plain("y ~ g", DATA.assign(g=["<0.5", "1.2", "3.4"] * 10))


@pytest.mark.parametrize(
    ("twin", "cause"),
    [
        (unicodedata.normalize("NFD", "San José"), "Unicode form"),
        ("Ｓan José", "Unicode form"),
        ("San\xa0José", "spaces"),
        ("San José\u200b", "invisible"),
    ],
)
def test_one_name_in_two_forms_is_named_and_kept_apart(twin, cause):
    data = DATA.assign(g=["San José", "Lima"] * 15)
    with pytest.warns(berhureg.DataWarning, match=cause):
        assert len(plain("y ~ g", data.assign(g=["San José", "Lima", twin] * 10)).params) == 3
    with pytest.raises(berhureg.InputError, match=cause):
        plain("y ~ g", data).predict({"g": twin})
    with pytest.raises(berhureg.InputError, match=cause):
        plain("y ~ `San José`", DATA.rename(columns={"x1": twin}))


@pytest.mark.parametrize(
    ("levels", "given", "message"),
    [
        ([1, 2, 3], "1", "levels are integers.* holds text"),
        (list("abc"), 1, "levels are text.* holds integers"),
        ([True, False, True], "True", "levels are booleans.* holds text"),
    ],
)
def test_a_level_of_the_wrong_type_is_named(levels, given, message):
    with pytest.raises(berhureg.InputError, match=message):
        plain("y ~ C(g)", DATA.assign(g=levels * 10)).predict({"g": given})


def with_bad_last_row(**cells):
    data = DATA.assign(g=["a", "b"] * 15, w=1.0, o=0.5)
    data.loc[29, list(cells)] = list(cells.values())
    return data


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("y ~ x1 + g", with_bad_last_row(g="c", x1=np.nan), {}),
        ("y ~ x1 * C(g)", with_bad_last_row(g="c", y=np.nan), {}),
        ("y ~ x1 + g", with_bad_last_row(g="c", w=0.0), {"weights": "w"}),
        ("y ~ x1", with_bad_last_row(x1=np.inf, y=np.nan), {}),
        (
            "y ~ log(w) + x1",
            with_bad_last_row(w=0.0, y=np.nan).assign(w=lambda d: d.w * (1 + d.index)),
            {},
        ),
        ("y ~ I(x1 - x1.mean())", DATA, {"subset": DATA.index < 29}),
        ("y ~ x1", with_bad_last_row(y=np.nan), {"offset": np.arange(30.0)}),
        ("y ~ x1", with_bad_last_row(o=np.inf, y=np.nan), {"offset": "o"}),
    ],
)
def test_the_fitted_frame_can_always_be_predicted(formula, data, options):
    res = pickle.loads(pickle.dumps(plain(formula, data, **options)))
    np.testing.assert_allclose(res.predict(data), [*res.fittedvalues, np.nan])
    assert len(res.get_prediction(data).summary_frame()) == 30
    with pytest.raises(berhureg.InputError):
        res.predict(data.assign(x1=data.x1 + 1))


def test_a_complete_row_outside_the_fit_is_still_predicted():
    data = with_bad_last_row(g="c", y=np.nan)
    data.loc[3, "y"] = np.nan
    res = plain("y ~ x1 + g", data)
    assert res.predict(data)[3] == res.predict(data[:5])[3]


def test_a_changed_stand_in_for_the_intercept_warns():
    X = DATA[["x1"]].assign(year=7.0)
    for res in berhureg.PenalizedHuber(DATA.y, X).fit(), plain("y ~ 0 + .", X.assign(y=DATA.y)):
        np.testing.assert_allclose(res.predict(X), res.fittedvalues)
        with pytest.warns(berhureg.DataWarning, match="'year' was 7.*intercept"):
            res.predict(X.assign(year=8.0))


def test_frequencies_that_are_no_counts_warn():
    with pytest.warns(berhureg.DataWarning, match="not whole numbers.*`weights`"):
        berhureg.ols("y ~ .", DATA, freq_weights=np.full(30, 1 / 30))


def test_a_pattern_in_a_formula_keeps_its_backslash():
    data = DATA.assign(g=["a1", "bb"] * 15)
    assert len(plain(r"y ~ g.str.contains('\d')", data).params) == 2
