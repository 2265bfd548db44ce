"""What a formula means: its terms, its names, its functions, and what it refuses."""

import types

import numpy as np
import pandas as pd
import patsy
import pytest
from design.support import N, all_columns, assert_same, build, frame

from berhureg.design import caller_namespace, design_from_formula
from berhureg.errors import BerhuregWarning, FormulaError, InputError


@pytest.mark.parametrize(
    ("formula", "spelled_out"),
    [
        ("y ~ .", "y ~ x + z + k + g"),
        ("y~.-x", "y ~ z + k + g"),
        ("y ~ . - 1", "y ~ 0 + x + z + k + g"),
        ("y ~ .:g", "y ~ x:g + z:g + k:g + g"),
        ("y ~ .*g", "y ~ x + z + k + g + x:g + z:g + k:g"),
        ("y ~ . + I(x**2)", "y ~ x + z + k + g + I(x**2)"),
        ("y ~ (. - g)^2", "y ~ x + z + k + x:z + x:k + z:k"),
        ("y ~ (x + z)^9", "y ~ x * z"),
        ("log(y) ~ .", "log(y) ~ x + z + k + g"),
        ("I(y/x) ~ .", "I(y/x) ~ z + k + g"),
        ("y ~ . + C(g)", "y ~ x + z + k + C(g)"),
        ("y ~ . + factor(k)", "y ~ x + z + g + factor(k)"),
        ("y ~ (. - z - g) * C(k)", "y ~ x * C(k)"),
        ("y ~ . - y", "y ~ ."),
        ("y ~ I(x^2) + I(x ** 2)", "y ~ I(x^2)"),
        ("y ~ x:z + z:x", "y ~ x:z"),
        ("y ~ x %in% g", "y ~ x:g"),
        ("y ~ `x` + Q('x') + x", "y ~ x"),
        ("(y) ~\n x +\n z", "y ~ x + z"),
    ],
)
def test_shorthand_equals_its_long_form(formula, spelled_out):
    assert_same(build(formula), build(spelled_out))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + g + C(k)",
        "y ~ 0 + g * C(k)",
        "y ~ g:C(k)",
        "y ~ x:g + z * g",
        "y ~ (x + z + g + C(k))**3",
        "y ~ g / x - 1",
        "y ~ flag + I(x>2) + (z<0)",
        "np.log(y) ~ np.sqrt(x)+I(x*-z)+np.power( x,2 )",
        "y ~ C(g, Sum) + C(k, Poly) * x",
        "y ~ 0 + C(g, Helmert) + C(k, Diff)",
        "y ~ C(g, Treatment(reference='b')) + C(k, Treatment(2))",
        "y ~ C(g, levels=['c', 'a', 'b']) + C(k // 2)",
        "y ~ C(g, [[1, 0], [0, 2], [3, 3]])",
        "y ~ center(x) + standardize(z) + standardize(k, ddof=1)",
        "y ~ bs(x, df=5):g + bs(z, knots=[0], degree=1, include_intercept=True)",
        "y ~ cr(x, df=4, constraints='center') + cc(z, df=3)",
        "y ~ te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "y ~ I((x > 2) & (z < 0)) + I(~(x > 3)) + I((x > 4) * (z < 1))",
        "y ~ g.str.upper() + x.clip(2, 3)",
        "y ~ pd.cut(x, [0, 2, 3, 5]) + np.where(z > 0, 'up', 'down')",
    ],
)
def test_names_order_and_values_are_those_of_statsmodels(formula):
    data = frame(flag=np.arange(N) % 5 == 0)
    endog, exog = patsy.dmatrices(formula, data, eval_env=patsy.EvalEnvironment([globals()]))
    design = build(formula, data)
    assert [design.endog_name] == endog.design_info.column_names
    assert list(design.exog_names) == exog.design_info.column_names
    assert list(design.terms) == exog.design_info.term_names
    np.testing.assert_allclose(design.exog, exog, atol=1e-12)
    np.testing.assert_allclose(all_columns(design, data[3:4]).matrix.block(), exog[3:4], atol=1e-12)


def test_a_lambda_keeps_pythons_logic():
    design = build("y ~ 0 + x.map(lambda v: v and 2 * v)")
    np.testing.assert_array_equal(design.exog[:, 0], 2 * frame().x)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(2 * k^2 + 1)", lambda d: 2 * d.k**2 + 1),
        ("I((k + 1)^-1)", lambda d: 1 / (d.k + 1)),
        ("log10(x)", lambda d: np.log10(d.x)),
        ("exp(z)", lambda d: np.exp(d.z)),
        ("I(x - mean(x))", lambda d: d.x - d.x.mean()),
        ("I(x / sd(x) / max(x))", lambda d: d.x / d.x.std() / d.x.max()),
        ("I(pi * x * TRUE)", lambda d: np.pi * d.x),
        ("as.numeric(g == 'a')", lambda d: d.g == "a"),
    ],
)
def test_functions_and_operators_have_their_r_meaning(term, expected):
    data = frame()
    design = build(f"y ~ {term}")
    np.testing.assert_allclose(design.exog[:, 1], expected(data))
    np.testing.assert_allclose(
        all_columns(design, data[:2]).matrix.block()[:, 1], expected(data)[:2]
    )


ODD_NAMES = ["C", "I", "Q", "np", "log", "class", "lambda", "1B", "µ", 0, "a b", "a.b", "+", "आयु"]


@pytest.mark.parametrize("name", [*ODD_NAMES, "1/0", "it's", "a`b", "T", "None"])
def test_any_column_name_works_under_the_dot(name):
    data = frame().rename(columns={"z": name})
    design = build("y ~ . + C(k) + I(np.log(x))", data)
    assert design.exog[:, design.exog_names.index(str(name))].tolist() == frame().z.tolist()
    np.testing.assert_array_equal(all_columns(design, data).matrix.block(), design.exog)


@pytest.mark.parametrize("name", ODD_NAMES)
@pytest.mark.parametrize("quoting", ["`{}`", 'Q("{}")'])
def test_a_quoted_column_is_labelled_by_its_plain_name(name, quoting):
    term = quoting.format(name)
    design = build(f"y ~ {term} + exp({term})", frame().rename(columns={"z": name}))
    assert design.exog_names == ("Intercept", str(name), f"exp({name})")
    np.testing.assert_allclose(design.exog[:, 2], np.exp(frame().z))


@pytest.mark.parametrize("name", ["Sepal.Length", "x.size", "class", "lambda", "µ", ".hidden"])
def test_names_that_r_allows_need_no_quotes(name):
    design = build(f"y ~ {name} + exp({name})", frame().rename(columns={"z": name}))
    assert design.exog_names == ("Intercept", name, f"exp({name})")
    np.testing.assert_allclose(design.exog[:, 2], np.exp(frame().z))


def test_the_dot_leaves_out_columns_that_options_name():
    data = frame(w=2.0, f=3, o=0.5, s=True)
    design = build("y ~ .", data, weights="w", freq_weights="f", offset="o", subset="s")
    assert_same(design, build("y ~ ."))


def test_a_constant_column_serves_as_intercept_where_the_formula_has_none():
    assert build("y ~ 0 + x + one", frame(one=1)).intercept == 1
    assert build("y ~ x + one", frame(one=1)).intercept == 0
    assert build("y ~ 0 + x + g").intercept is None


def entry_point(formula, depth=0):
    return design_from_formula(formula, frame(), namespace=caller_namespace(depth))


def test_the_callers_names_are_found_and_win_over_ours():
    def log(values):
        return 10 * values

    power, scale, x = 3, 2.0, "hidden by the column"  # noqa: F841
    design = entry_point("y ~ log(x) + I(x^power * scale) + scale(z)")
    np.testing.assert_allclose(design.exog[:, 1], 10 * frame().x)
    np.testing.assert_allclose(design.exog[:, 2], 2 * frame().x ** 3)
    assert design.exog[:, 3].std(ddof=1) == pytest.approx(1)
    assert_same((lambda: entry_point("y ~ log(x)", 1))(), entry_point("y ~ log(x)"))


def test_variables_are_kept_by_value():
    namespace = {"shift": np.array([1.0]), "settings": types.SimpleNamespace(power=2)}
    design = build("y ~ I((x + shift)^settings.power)", namespace=namespace)
    namespace["shift"][0], namespace["settings"].power = 50, 7
    np.testing.assert_array_equal(all_columns(design, frame()).matrix.block(), design.exog)


def test_patsys_own_transforms_remember_the_fit_when_imported():
    design = build("y ~ center(x) + patsy.bs(x, 4)", None, {"center": patsy.center, "patsy": patsy})
    np.testing.assert_allclose(all_columns(design, frame()[:2]).matrix.block(), design.exog[:2])


def test_variables_with_a_value_per_row_follow_the_rows():
    data = frame()
    namespace = {"v": data.z[::-1], "M": data[["x", "k"]].to_numpy()}
    design = build("y ~ v + M", data, namespace, subset=data.x > 2)
    assert design.exog_names == ("Intercept", "v", "M[0]", "M[1]")
    np.testing.assert_array_equal(design.exog[:, 1:], data.loc[data.x > 2, ["z", "x", "k"]])
    assert all_columns(design, {"v": [5], "M": np.array([[6, 7]])}).matrix.block().tolist() == [
        [1, 5, 6, 7]
    ]


def test_a_function_that_edits_its_argument_cannot_reach_the_data():
    def spoil(values):
        values.iloc[:] = 0.0
        return values

    data = frame()
    build("y ~ spoil(x)", data, {"spoil": spoil})
    pd.testing.assert_frame_equal(data, frame())


def test_a_result_in_another_order_is_aligned_by_label():
    np.testing.assert_array_equal(build("y ~ x.sort_values()").exog[:, 1], frame().x)


@pytest.mark.parametrize(
    ("formula", "message", "same_as"),
    [
        ("y ~ y + x", "response 'y' is also on the right", "y ~ x"),
        ("y ~ x + x^2", r"write I\(x\^2\)", "y ~ x"),
        ("y ~ x - z", "'- z' removes nothing", "y ~ x"),
    ],
)
def test_a_likely_slip_gets_a_warning(formula, message, same_as):
    with pytest.warns(BerhuregWarning, match=message):
        design = build(formula)
    assert_same(design, build(same_as))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ . - xx", "no column 'xx'. Did you mean 'x'"),
        ("y ~ log(zz)", "no column 'zz'. Did you mean 'z'"),
        ("y ~ id", "no column 'id'"),
        ("y ~ lgo(x)", r"calls lgo\(\).*Did you mean 'log'"),
        ("y ~ x(z + k)", "product with the column 'x'"),
        ("y ~ s(x)", r"use ns\("),
        ("x + z ~ k", "must be one response"),
        ("y^2 ~ x", r"Wrap arithmetic in I\(\)"),
        (". ~ x", "must be one response"),
        ("cbind(y, z) ~ x", "one response at a time"),
        ("poly(y, 2) ~ x", "one numeric column, but poly.* is 2 columns"),
        ("C(k) ~ x", "is a factor"),
        ("~ x", "needs a response"),
        ("x + z", "needs a response"),
        ("y ~", "A term is missing"),
        ("y ~ x +", "A term is missing"),
        ("y ~ x ~ z", "only one '~'"),
        ("y ~ 0", "no terms and no intercept"),
        ("y ~ 2 * x", "A number is not a term"),
        ("y ~ x^0.5", "takes a whole number"),
        ("y ~ x + (1 | g)", "Random effects"),
        ("y ~ x + z > 0", "'>' is not a formula operator"),
        ("y ~ x z", "Join terms with '\\+'"),
        ("y ~ (x + z", "unclosed"),
        ("y ~ x)", "closes nothing"),
        ("y ~ d$x", "column's name alone"),
        ("y ~ `x", "Close the backticks"),
        ("y ~ 'x'", "is a string"),
        ("y ~ I(k %in% 1:3)", "ranges such as 1:3"),
        ("y ~ I(2 * k %% 3)", "R and Python would group"),
        ("y ~ I(k + 1 %in% c(1, 2))", "R and Python would group"),
        ("y ~ I(k & 2)", "must be True or False"),
        ("y ~ as.numeric(factor(k))", "R would number the levels"),
        ("y ~ relevel(factor(k), ref = 2)", "as a position"),
        ("y ~ C(g, Treatment('d'))", "reference level 'd'.*'a', 'b', 'c'"),
        ("y ~ C(g, x)", "Cannot apply the contrasts"),
        ("y ~ poly(x, z)", "one whole number"),
        ("y ~ poly(k, 4)", "less than the 4 distinct values"),
        ("y ~ max(x, 0)", r"pmax\(\)"),
        ("y ~ log(g)", "Cannot evaluate log.*'g' holds text"),
        ("y ~ mean(x)", "one value for each of the 30 rows"),
        ("y ~ x:offset(z)", "cannot be part of an interaction"),
        ("y ~ x - offset(z)", "cannot be subtracted"),
        ("y ~ I(2 * offset(z))", "a term of its own"),
        ("y ~ I(x * 9^9^9^9)", "Cannot evaluate"),
        ("y ~ short", "has 2 values for 30 rows"),
        ("y ~ I(other['x'])", "refers to the data frame 'other'"),
    ],
)
def test_a_bad_formula_says_what_to_change(formula, message):
    with pytest.raises(FormulaError, match=message):
        build(formula, namespace={"short": [1, 2], "other": frame()})


@pytest.mark.parametrize(
    ("formula", "renaming", "message"),
    [
        ("y ~ .", {"z": "Intercept"}, "named 'Intercept'.*Rename"),
        ("y ~ .", {"z": "x"}, "2 columns named 'x'"),
        ("y ~ .", {"z": 0, "x": "0"}, "2 columns named '0'"),
        ("y ~ .", {"z": "g[T.b]"}, r"both be named 'g\[T.b\]'"),
        ("y ~ body mass", {"z": "body mass"}, "write `body mass`"),
    ],
)
def test_an_ambiguous_name_is_refused(formula, renaming, message):
    with pytest.raises(InputError, match=message):
        build(formula, frame().rename(columns=renaming))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("x", ["x"]),
        (["g", "x", "g[T.b]"], ["g[T.b]", "g[T.c]", "x"]),
        ("z : x", ["x:z"]),
        ("I(`x`**2)", ["I(x ^ 2)"]),
        ("Q('x')", ["x"]),
        ("k", ["C(k, Sum)[S.0]", "C(k, Sum)[S.1]", "C(k, Sum)[S.2]"]),
        ([], []),
    ],
)
def test_options_find_columns_under_any_spelling(names, expected):
    design = build("y ~ g + x * z + I(x^2) + C(k, Sum)")
    assert [design.exog_names[at] for at in design.columns_of(names, "unpenalized")] == expected


@pytest.mark.parametrize(
    ("name", "message"),
    [("xx", "bounds names 'xx'.*Did you mean 'x'"), (1, "bounds takes names"), ("k", "any of")],
)
def test_an_option_that_names_nothing_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x + C(k) + C(k, Sum)").columns_of(name, "bounds")
