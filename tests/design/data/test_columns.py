"""Real data frames: each column is read as its clean form, or refused with a remedy."""

import datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from design.support import N, all_columns, assert_same, build, frame, with_cell

from berhureg.design.data import columns
from berhureg.errors import DataWarning, InputError

NUMBERS = [None, *range(1, N)]
FLAGS = [None, *(i % 2 == 0 for i in range(1, N))]
TEXTS = [None, *("uv"[i % 2] for i in range(1, N))]
DATES = pd.date_range("2020-01-01", periods=N)


def arrow(kind):
    return pd.ArrowDtype(kind)


@pytest.mark.parametrize(
    ("values", "dtype", "formula"),
    [
        *(
            (NUMBERS, dtype, "y ~ v + I(v^2) + v:x")
            for dtype in ["Int64", "UInt8", "Float64", "float32", object, "Sparse[float]"]
        ),
        (NUMBERS, arrow(pa.int16()), "y ~ v + C(v)"),
        (NUMBERS, arrow(pa.float64()), "v ~ x"),
        (NUMBERS, arrow(pa.decimal128(9, 2)), "y ~ v + log(v)"),
        ([None, *map(Decimal, range(1, N))], object, "y ~ v + log(v)"),
        *((FLAGS, d, "y ~ v + ifelse(v, x, 0)") for d in ["boolean", object, arrow(pa.bool_())]),
        *(
            (TEXTS, dtype, "y ~ v + I(v == 'u')")
            for dtype in ["string", "string[pyarrow]", "category", arrow(pa.string())]
        ),
    ],
)
def test_any_dtype_reads_as_the_numpy_one(values, dtype, formula):
    data = frame(v=pd.Series(values, index=frame().index, dtype=dtype))
    plain = [int(value) if isinstance(value, Decimal) else value for value in values[1:]]
    design = build(formula, data)
    assert_same(design, build(formula, frame()[1:].assign(v=plain)))
    assert design.n_missing == 1
    np.testing.assert_array_equal(all_columns(design, data).matrix.block()[1:], design.exog)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pa.table(d.to_dict("list")),
        lambda d: d.to_dict("list"),
        lambda d: d.to_dict("series"),
        lambda d: d.to_dict("records"),
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        lambda d: {**d.to_dict("list"), "x": np.ma.masked_equal(d.x.fillna(-9).to_numpy(), -9)},
        lambda d: d.to_records(index=False),
    ],
)
def test_any_container_reads_as_pandas(convert):
    data = with_cell("x", np.nan)
    design = build("y ~ . + log(x)", convert(data))
    assert_same(design, build("y ~ . + log(x)", data))
    expected = all_columns(design, data).matrix.block()
    np.testing.assert_array_equal(all_columns(design, convert(data)).matrix.block(), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 2)), "must have named columns"),
        (SimpleNamespace(collect=list), r"collect\(\)"),
        ({"y": [1, 2], "x": [1, 2, 3]}, "'x' has 3 values and column 'y' has 2"),
        ({"y": frame().y, "x": frame().x[::-1]}, "different indexes"),
        (frame()[:0], "no rows"),
        (frame().set_index("x"), "It is in the index"),
    ],
)
def test_unusable_data_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x", data)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{i},5" for i in range(N)], "'v' looks numeric.*'0,5'.*decimal=.*C\\(v\\)"),
        ([f"{i}%" for i in range(N)], "looks numeric.*'0%'"),
        ([f"${i},200" for i in range(N)], r"looks numeric.*'\$0,200'"),
        ([str(i % 3) for i in range(N)], "looks numeric.*to_numeric"),
        (["?", "n/a", *map(str, range(N - 2))], r"looks numeric.*'\?', 'n/a'"),
        (["?", 0, 1] * 10, r"looks numeric.*'\?'"),
        (["low"] * 15 + list(np.arange(15) / 7), "looks numeric.*'low'"),
        (DATES, "'v' holds dates.*dt.days"),
        (DATES.tz_localize("UTC"), "holds dates"),
        (DATES - DATES[0], "holds dates or durations.*total_seconds"),
        (DATES.to_period("D"), "holds dates"),
        ([datetime.date(2020, 1, 1 + i % 3) for i in range(N)], "holds dates"),
        (list(DATES.strftime("%Y-%m-%d")), "dates as text, such as '2020-01-01'"),
        (list(DATES.strftime("%d/%m/%Y")), "dates as text"),
        ([f"patient {i}" for i in range(N)], "identifier.*'- v'"),
        (np.arange(N) * 1j, "'v' holds complex"),
        ([[i] for i in range(N)], "'v' holds a list"),
        ([1, -np.inf] * 15, "'v' is -inf in row 101"),
    ],
)
def test_a_column_that_would_be_misread_is_refused(values, message):
    data = frame(v=values)
    with pytest.raises(InputError, match=message):
        build("y ~ .", data)
    assert_same(build("y ~ . - v", data), build("y ~ ."))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("g ~ x", frame(), "'g' must be numeric, but it holds text such as 'a'"),
        ("y ~ x", with_cell("y", "?"), r"'y' looks numeric.*'\?'"),
        ("y ~ I(k == 1)", with_cell("k", "?"), "'k' looks numeric"),
        ("y ~ x", with_cell("y", np.inf), "'y' is inf in row 102"),
        ("y ~ I(1 / x)", with_cell("x", np.inf), "'x' is inf in row 102"),
        ("y ~ log(k)", frame(), r"'log\(k\)' is -inf in row 100"),
        ("y ~ poly(log(k), 2)", frame(), "is inf in row 100"),
        ("y ~ x:z", frame(x=1e200, z=1e200), "'x:z' is inf in row 100"),
        ("y ~ C(g, levels=['a', 'b'])", frame(), "'c' in row 102.*Add it to levels"),
        ("y ~ x + z", frame(x=[1, None] * 15, z=[None, 1] * 15), r"Every row.*'x' \(15\)"),
    ],
)
def test_a_bad_value_is_named(formula, data, message):
    with pytest.raises(InputError, match=message):
        build(formula, data)


@pytest.mark.parametrize(
    ("formula", "values", "names"),
    [
        ("y ~ C(v)", ["1", "2"], ["C(v)[T.2]"]),
        ("y ~ v", pd.Categorical(["1", "2"]), ["v[T.2]"]),
        ("y ~ v", pd.Categorical(["b", "a"], ["unused", "b", "a"]), ["v[T.a]"]),
        ("y ~ C(v)", [2**60, 2**60 + 1], [f"C(v)[T.{2**60 + 1}]"]),
        ("y ~ v", ["1st", "2nd"], ["v[T.2nd]"]),
        ("y ~ v", [1, "b"], ["v[T.b]"]),
        ("y ~ v.dt.day", DATES[:2], ["v.dt.day"]),
        ("y ~ v.str.rstrip('%').astype(float)", ["1%", "2%"], ["v.str.rstrip('%').astype(float)"]),
    ],
)
def test_a_declared_reading_is_accepted(formula, values, names):
    design = build(formula, frame(v=pd.Series(values).iloc[np.arange(N) % 2].array))
    assert list(design.exog_names[1:]) == names
    assert (design.exog[1::2, 1] - design.exog[::2, 1] == 1).all()


@pytest.mark.parametrize(
    ("columns", "message", "width"),
    [
        ({"Unnamed: 0": range(N)}, "row number.*- `Unnamed: 0`", 7),
        ({"g": ["a", "A", "b"] * 10}, "levels 'A' and 'a'", 6),
        ({"g": ["a", "a ", "b"] * 10}, "levels 'a' and 'a '", 6),
    ],
)
def test_a_suspicious_column_gets_a_warning(columns, message, width):
    with pytest.warns(DataWarning, match=message):
        assert build("y ~ .", frame(**columns)).exog.shape == (N, width)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64"])
def test_integers_do_not_overflow(dtype):
    design = build("y ~ I(v**2) + np.power(v, 12) + I(-v)", frame(v=np.full(N, 100, dtype=dtype)))
    assert design.exog[0].tolist() == pytest.approx([1, 1e4, 1e24, -100])


def test_a_boolean_response_is_zero_or_one():
    assert build("v ~ x", frame(v=[True, False] * 15)).endog.tolist() == [1, 0] * 15


@pytest.mark.parametrize(
    ("term", "name"),
    [("v", "v[T.a]"), ("C(v, Sum)", "C(v, Sum)[T.a]"), ("scale(c)", "scale(c)")],
)
def test_a_one_level_factor_or_scaled_constant_is_a_column_of_zeros(term, name):
    design = build(f"y ~ {term}", frame(v="a", c=0.1))
    assert design.exog_names == ("Intercept", name)
    assert not design.exog[:, 1].any()


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e9)])
def test_transforms_do_not_depend_on_units(unit, shift):
    formula = "y ~ scale(v) + poly(v, 3) + ns(v, 3)"
    values = np.arange(N) / 8
    design = build(formula, frame(v=values * unit + shift))
    np.testing.assert_allclose(design.exog, build(formula, frame(v=values)).exog, atol=1e-6)


def test_a_long_column_of_shared_objects_reads_as_a_short_one(monkeypatch):
    twin = "".join(["a", "b"])  # equal to "ab", and another object
    labels = np.array(["b\0c", None, "ab", np.nan, twin, "b\0d", 3], dtype=object)
    column = pd.Series(labels[np.random.default_rng(0).integers(7, size=600)], dtype=object)[::2]

    def read():
        codes, found = columns.factorize(column)
        cleaned = columns.clean(column, "g")
        return codes.tolist(), found, columns.is_missing(column).tolist(), list(map(repr, cleaned))

    expected = read()
    monkeypatch.setattr(columns, "_LONG_COLUMN", 100)
    assert len(columns._distinct_objects(column.to_numpy())[1]) <= len(labels)
    assert read() == expected
