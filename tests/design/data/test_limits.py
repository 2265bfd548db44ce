"""Large designs are cheap, and oversized ones are refused before anything large is allocated."""

import contextlib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from design.support import all_columns, build

from berhureg.design import design_from_arrays
from berhureg.errors import InputError
from berhureg.storage.design_schema import design_to_state


def numbers(n_rows, n_columns, order="C"):
    values = np.random.default_rng(0).random((n_rows, n_columns + 1))
    names = ["y", *(f"x{at}" for at in range(n_columns))]
    return pd.DataFrame(np.asarray(values, order=order), columns=names, copy=False)


@contextlib.contextmanager
def allocating_at_most(n_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] <= n_bytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("written_out", [False, True])
def test_twenty_thousand_columns(written_out):
    data = numbers(20, 20_000)
    design = build("y ~ " + (" + ".join(data.columns[1:]) if written_out else "."), data)
    np.testing.assert_array_equal(design.exog[:, 1:], data.iloc[:, 1:])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("from_formula", [True, False])
def test_a_tall_table_is_copied_once(order, from_formula):
    data = numbers(50_000, 50, order)
    data.iloc[40_000, 7] = np.nan
    values = data.to_numpy()
    with allocating_at_most(1.2 * values.nbytes):
        if from_formula:
            design = build("y ~ .", data)
        else:
            design = design_from_arrays(values[:, 0], values[:, 1:], missing="drop")
        design_to_state(design)
    assert np.array_equal(design.exog[:, 1:], np.delete(values, 40_000, axis=0)[:, 1:])
    new = data if from_formula else values[:, 1:]
    assert np.array_equal(
        all_columns(design, new).matrix.block()[:, 1:], values[:, 1:], equal_nan=True
    )


WIDE = numbers(10, 100)
LEVELS = pd.DataFrame({"y": 0.0, "a": np.arange(40_000), "b": np.arange(40_000) % 999})


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ .^6", WIDE, "terms or more, and the limit is 200,000.*Lower the power"),
        ("y ~ .:.:.", WIDE, "the limit is 200,000"),
        ("y ~ " + ":".join(WIDE.columns[1:]), WIDE, "limit of 32 variables"),
        ("y ~ " + ":".join(f"I(x{at} > 0.5)" for at in range(9)), WIDE, "crosses 9 factors"),
        ("y ~ " + "(" * 500 + "x0" + ")" * 500, WIDE, "limit of 50 brackets"),
        ("y ~ " + "x0 + " * 200_000 + "1", WIDE, "the limit is 1,000,000"),
        ("y ~ I(" + "x0 + " * 2_000 + "1)", WIDE, "the limit is 1,000"),
        ("y ~ poly(x0, 1e9, raw=TRUE)", WIDE, "the limit is 200,000"),
        ("y ~ bs(x0, df=150000)", WIDE, "the limit is 1,000,000,000 cells"),
        ("y ~ C(a) | b", LEVELS, "13 GB.*Absorbing factors needs it as an array"),
        ("y ~ C(a):C(b)", LEVELS, "the limit is 200,000"),
        ("y ~ C(a, Sum)", LEVELS, "the limit for contrasts"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_oversized_design_is_refused_early(formula, data, message):
    with allocating_at_most(20e6), pytest.raises(InputError, match=message):
        build(formula, data)


def test_a_formula_at_the_limits_of_nesting_and_length_works():
    nested = build("y ~ " + "(" * 50 + "x0" + ")" * 50, WIDE)
    assert nested.exog_names == ("Intercept", "x0")
    long = build("y ~ I(" + " + ".join(["x0"] * 499) + ")", WIDE)
    np.testing.assert_allclose(long.exog[:, 1], 499 * WIDE.x0)
