"""A small frame and shorthands that the design tests share."""

import numpy as np
import pandas as pd

from berhureg.design import design_from_formula

N = 30


def frame(**columns):
    """A response, two floats, an integer and a factor, with labels that are not positions."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "y": rng.uniform(1, 9, N),
            "x": rng.uniform(1, 5, N),
            "z": rng.normal(size=N),
            "k": np.arange(N) % 4,
            "g": list("abc") * (N // 3),
        },
        index=range(100, 100 + N),
    )
    return data.assign(**columns)


def with_cell(column, value, position=2):
    data = frame()
    values = data[column].tolist()
    values[position] = value
    return data.assign(**{column: values})


def build(formula, data=None, namespace=None, **options):
    data = frame() if data is None else data
    return design_from_formula(formula, data, namespace=namespace or {}, **options)


def all_columns(design, data, **options):
    return design.new_rows(data, np.ones(len(design.exog_names), dtype=bool), **options)


def assert_same(design, expected):
    assert design.exog_names == expected.exog_names
    np.testing.assert_array_equal(design.exog, expected.exog)
    np.testing.assert_array_equal(design.endog, expected.endog)


def cube(values):
    """A function that another process can import."""
    return values**3
