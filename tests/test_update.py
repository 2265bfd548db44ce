"""A model made from another, and the coded columns of new rows."""

import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from support import arrays, model, simulate

import berhureg

DATA = simulate(60, 3).assign(g=list("abc") * 20)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x1 * g", ". ~ . - x1:g + x2", "y ~ x1 + g + x2"),
        ("y ~ .", "~ . - x2", "y ~ x1 + x3 + g"),
        ("y ~ 0 + x1 + x2", "exp(.) ~ .^2", "exp(y) ~ 0 + x1 * x2"),
        ("y ~ x1 + x2", ". ~ x3 * .", "y ~ x3 * (x1 + x2)"),
        ("y ~ . - g", "x1 ~ .", "x1 ~ x2 + x3"),
    ],
)
def test_a_dot_is_that_side_of_the_old_formula(old, change, new):
    updated, direct = berhureg.ols(old, DATA).update(change), berhureg.ols(new, DATA)
    assert (updated.endog_names, updated.exog_names) == (direct.endog_names, direct.exog_names)
    np.testing.assert_array_equal(updated.exog, direct.exog)


def test_all_else_is_kept():
    def build(data):
        power = 2  # noqa: F841
        return berhureg.ols("y ~ x1 + I(x2**power)", data, penalty="ridge", subset=data.g != "a")

    data = DATA.copy()
    first = build(data)
    data["x1"] = 0.0
    shift = 1  # noqa: F841
    second = copy.deepcopy(first).update(". ~ . + I(x3 + shift)", loss="huber")
    assert (second.loss, second.penalty, first.loss) == ("huber", "ridge", "ls")
    np.testing.assert_array_equal(second.exog[:, :3], first.exog)
    assert len(first.update(data=DATA[:50], subset=None).endog) == 50


def test_arrays_take_options_and_a_loaded_model_nothing():
    X, y = arrays(simulate())
    built = berhureg.PenalizedHuber(y, X, intercept=False)
    assert built.update(penalty="lasso").exog_names == built.exog_names
    assert built.update(penalty="lasso").penalty == "lasso"
    with pytest.raises(berhureg.InputError, match="built from arrays"):
        built.update(". ~ . - x1")
    with pytest.raises(berhureg.InputError, match="was loaded"):
        pickle.loads(pickle.dumps(built)).update(penalty="lasso")


def test_the_design_matrix_is_patsys():
    formula = "bs(x1, 4) + g * x2"
    res = model(DATA, "ls", f"y ~ {formula}", offset=np.ones(60)).fit(50, solver="newton")
    theirs = patsy.dmatrix(formula, DATA, return_type="dataframe")
    pd.testing.assert_frame_equal(res.design_matrix(), theirs)
    pd.testing.assert_frame_equal(res.design_matrix(DATA[7:9]), theirs[7:9])
