"""Bounds and linear constraints."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import nnls
from support import M, arrays, each_loss, model, simulate

import berhureg

NAMES = [f"x{j + 1}" for j in range(6)]


@pytest.mark.parametrize("seed", range(5))
def test_non_negative_least_squares(seed):
    data = simulate(seed=seed)
    res = model(data, "ls", "y ~ . - 1", penalty="none", bounds=dict.fromkeys(NAMES, (0, None)))
    res = res.fit()
    expected, _ = nnls(*arrays(data))
    np.testing.assert_allclose(res.params, expected, atol=1e-10)
    assert list(res.params == 0) == list(expected == 0) == list(res.bse.isna())
    assert res.converged


def test_a_sum_to_zero_has_its_closed_form_and_covariance():
    data = simulate()
    res = model(data, "ls", penalty="none", constraints="x1 + x2 + x3 = 0").fit()
    free, row = smf.ols("y ~ " + "+".join(NAMES), data).fit(), np.array([0, 1, 1, 1, 0, 0, 0])
    inverse = free.normalized_cov_params.to_numpy()
    along = inverse @ row / (row @ inverse @ row)
    np.testing.assert_allclose(res.params, free.params - along * (row @ free.params), atol=1e-10)
    assert res.df_resid == free.df_resid + 1
    expected = res.ssr / res.df_resid * (inverse - np.outer(along, row @ inverse))
    np.testing.assert_allclose(res.cov_params(), expected, atol=1e-12)
    with pytest.raises(berhureg.InputError, match="constraint fixes its value"):
        res.t_test("x1 + x2 + x3 = 0")


@each_loss
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("low", [-0.25, 1e4])
def test_an_active_bound_equals_an_offset(loss, exact, low):
    data = simulate()
    if exact:
        data["y"] = data.x1 - data.x2
    res = model(data, loss, penalty="none", bounds={"x2": (low, None), "x1": (-1e5, 1e5)}).fit()
    same = model(data, loss, "y ~ . - x2", penalty="none", offset=low * data.x2).fit()
    assert res.params["x2"] == low
    assert np.isnan(res.bse["x2"])
    np.testing.assert_allclose(res.params.drop("x2"), same.params, atol=1e-8 * max(low, 1))
    np.testing.assert_allclose(res.bse.drop("x2"), same.bse, rtol=1e-6)
    assert "Held at a bound" in res.notes[0]


def test_constraints_identify_a_full_set_of_dummies():
    data = simulate().assign(g=np.arange(80) % 3)
    dummies = data.assign(**{name: 1.0 * (data.g == k) for k, name in enumerate("abc")})
    res = berhureg.ols("y ~ a + b + c + x1", dummies, penalty="none", constraints="a + b + c = 0")
    res, expected = res.fit(), smf.ols("y ~ C(g, Sum) + x1", data).fit()
    np.testing.assert_allclose(res.params.drop("c"), expected.params, atol=1e-9)
    np.testing.assert_allclose(res.bse.drop("c"), expected.bse, rtol=1e-8)


@each_loss
@pytest.mark.parametrize("seed", range(6))
def test_a_penalized_fit_matches_a_direct_program(loss, seed):
    data = simulate(50, seed=seed, tails=3)
    X, y = arrays(data)
    res = model(
        data,
        loss,
        penalty="lasso",
        standardize=False,
        bounds={"x4": (0.1, None), "Intercept": (None, 0.5)},
        constraints=["x1 + 2*x2 = 0.3", "x5 >= x6"],
    ).fit(4.0 * (seed + 1))
    a, b, s, v = cp.Variable(), cp.Variable(6), cp.Variable(nonneg=True), cp.Variable(50)
    resid = y - a - X @ b
    huber = 50 * s + cp.quad_over_lin(resid - v, s) + 2 * M * cp.norm1(v)
    objective = (huber if loss == "huber" else cp.sum_squares(resid)) + res.lam * cp.norm1(b)
    rules = [b[3] >= 0.1, a <= 0.5, b[0] + 2 * b[1] == 0.3, b[4] >= b[5]]
    least = cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL")
    assert res.objective == pytest.approx(least, rel=1e-7)
    assert res.duality_gap < 1e-7
    assert res.params["x1"] + 2 * res.params["x2"] == pytest.approx(0.3, abs=1e-11)
    assert list(res.params[NAMES] != 0) == list(np.abs(b.value) > 1e-5)


@each_loss
def test_a_tuned_fit_respects_its_bounds_on_the_whole_path(loss, prostate):
    bounds = dict.fromkeys(prostate.columns[:-1], (0, None))
    res = model(prostate, loss, "lpsa ~ .", bounds=bounds).fit()
    assert (res.path.params.iloc[:, 1:] >= 0).all(axis=None)
    assert res.path.table["gap"].max() < 1e-7
    assert {"lcavol", "lweight", "svi"} <= set(res.selected)


def test_constraints_at_a_zero_scale():
    data = simulate(40)
    res = model(data, penalty="berhu", M=0.9, constraints="x1 = -x2", bounds={"x3": (None, 0.1)})
    res = res.fit(3.0)
    assert (res.scale, res.converged, res.params["x3"]) == (0, True, 0.1)
    assert res.params["x1"] == pytest.approx(-res.params["x2"], abs=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"x1": (2, 1)}}, "infeasible"),
        ({"bounds": {"x1": (0, 1), "x2": (0, 1)}, "constraints": "x1 + x2 = 3"}, "infeasible"),
        ({"constraints": ["x1 = 1", "x1 = 2"]}, "infeasible"),
        ({"constraints": "x1 = 1", "penalty_weights": [np.inf, 1, 1, 1, 1, 1]}, "left out"),
        ({"constraints": "x1 * x2 = 1"}, "linear"),
        ({"constraints": "x11 = 1"}, "Did you mean 'x1'"),
        ({"bounds": {"x1": 0}}, "pair"),
        ({"bounds": {"z": (0, 1)}}, "'z', which is not in the model"),
    ],
)
def test_bad_constraints_are_refused(options, message):
    with pytest.raises(berhureg.InputError, match=message):
        model(simulate(), **options).fit()
