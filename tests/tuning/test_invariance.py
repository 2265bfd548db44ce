"""What must not change the answer."""

import numpy as np
import pandas as pd
import pytest
from support import each_loss, each_penalty, fit, model, simulate

import berhureg

pytestmark = pytest.mark.usefixtures("short_grid")


@each_loss
@each_penalty
def test_units_and_origins_do_not_matter(loss, penalty):
    data = simulate(60, tails=3)
    units = pd.Series([1e-9, 1e12, -1.0, 1.0, 3e4, -0.01, 250.0], data.columns)
    origins = pd.Series([0, 5e12, 0, 1e9, -7e4, 1, -1e4], data.columns)
    res, moved = (
        fit(data, loss, penalty=penalty),
        fit(data * units + origins, loss, penalty=penalty),
    )
    assert moved.selected == res.selected
    assert moved.large_group == res.large_group
    # A column near 1e9 holds its variation to about 1e-7.
    np.testing.assert_allclose((moved.fittedvalues + 1e4) / 250, res.fittedvalues, atol=1e-5)
    np.testing.assert_allclose(moved.pvalues[1:], res.pvalues[1:], atol=1e-5)


@each_loss
@pytest.mark.parametrize("unit", [1e-9, -1e12])
@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_extreme_units_of_the_response(loss, unit, solver):
    data = simulate(50, 4)
    res, scaled = fit(data, loss), model(data.assign(y=data.y * unit), loss).fit(solver=solver)
    np.testing.assert_allclose(scaled.params / unit, res.params, rtol=1e-6)


def test_the_papers_estimator_does_depend_on_the_units():
    data = berhureg.datasets.make_block_data(2, 200, seed=0).data
    literal = {"standardize": False, "pilot": "unpenalized"}
    small, large = (fit(data.assign(y=data.y * unit), **literal) for unit in (0.01, 100))
    assert len(small.selected) < len(large.selected)


@each_penalty
@pytest.mark.parametrize("seed", range(2))
def test_gross_outliers_do_no_harm_however_far(penalty, seed):
    data = simulate(200, 8, seed)
    hit = np.arange(200) < 10
    clean = fit(data, penalty=penalty)
    near, far = (fit(data.assign(y=data.y + by * hit), penalty=penalty) for by in (1e3, 1e6))
    assert near.selected == far.selected
    np.testing.assert_allclose(near.params, far.params, atol=1e-6)
    assert {"x1", "x2", "x3"} <= set(far.selected)
    assert np.sqrt(np.mean((far.fittedvalues - clean.fittedvalues) ** 2)) < 0.3 * clean.sigma
    assert set(range(10)) <= set(far.outliers().index)
    assert far.duality_gap < 1e-7


def test_gross_outliers_do_not_harm_cvxpy():
    data, hit = simulate(60, 4), np.arange(60) < 3
    built = model(data.assign(y=data.y + 1e6 * hit))
    res = built.fit(solver="cvxpy")
    np.testing.assert_allclose(res.params, built.fit(solver="newton").params, atol=1e-7)
    assert res.path.table["gap"].max() < 1e-7


def test_one_outlier_does_not_make_the_one_error_rule_choose_nothing():
    data = simulate(100)
    data.loc[0, "y"] = 1e6
    assert {"x1", "x2", "x3"} <= set(model(data).fit(rule="1se", solver="newton").selected)


@each_loss
@each_penalty
def test_frequencies_equal_repeated_rows(loss, penalty):
    data = simulate(40, tails=3)
    counts, options = np.arange(40) % 4, {"criterion": "bic", "solver": "newton"}
    res = model(data, loss, penalty=penalty, freq_weights=counts).fit(**options)
    repeated = model(data.loc[data.index.repeat(counts)], loss, penalty=penalty).fit(**options)
    for name in ("params", "bse", "pvalues", "lam", "scale", "scale_se", "sigma", "rsquared"):
        np.testing.assert_allclose(getattr(res, name), getattr(repeated, name), rtol=1e-6)
    assert res.nobs == repeated.nobs


@each_loss
def test_precision_weights_equal_scaled_rows(loss):
    data, weights = simulate(), np.linspace(0.2, 5, 80)
    options = {"penalty": "berhu", "standardize": False}
    res = model(data, loss, weights=weights, **options).fit(8.0)
    scaled = data.assign(one=1.0).mul(np.sqrt(weights), axis=0)
    same = model(scaled, loss, "y ~ 0 + one + .", unpenalized="one", **options).fit(8.0)
    np.testing.assert_allclose(res.params, same.params, atol=1e-8)
    np.testing.assert_allclose(res.bse, same.bse, rtol=1e-6)


@each_loss
def test_the_size_of_precision_weights_does_not_matter(loss):
    data, weights = simulate(), np.linspace(0.2, 5, 80)
    res, other = (fit(data, loss, weights=weights * size) for size in (1, 1e6))
    np.testing.assert_allclose(res.params, other.params, atol=1e-7)


@each_loss
def test_offset_subset_and_order(loss):
    data = simulate()
    rows, offset = data.index % 5 > 0, np.sin(np.arange(80))
    res = fit(data, loss, subset=rows, offset=offset)
    same = fit(data.assign(y=data.y - offset)[rows].iloc[::-1, ::-1], loss)
    np.testing.assert_allclose(res.params, same.params[res.params.index], atol=1e-8)
    np.testing.assert_allclose(res.resid, same.resid[res.resid.index], atol=1e-7)


@each_loss
@pytest.mark.parametrize("penalty", ["adaptive-lasso", "adaptive-elastic-net", "adaptive-berhu"])
@pytest.mark.parametrize("p", [6, 80])
def test_feeding_the_weights_and_levels_back_reproduces_the_fit(loss, penalty, p):
    data = simulate(60, p)
    res = model(data, loss, penalty=penalty, unpenalized="x4").fit(criterion="bic", solver="newton")
    again = model(data, loss, penalty=penalty, penalty_weights=res.penalty_weights)
    np.testing.assert_allclose(again.fit(res.lam, lam2=res.lam2).params, res.params, atol=1e-7)
