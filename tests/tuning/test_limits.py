"""No limit of the search decides the answer silently."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import SELECTING, each_loss, fit, model


def frame(n, p, effects, noise=1.0, seed=0):
    rng = np.random.default_rng([n, p, seed])
    X = rng.normal(size=(n, p))
    y = X[:, : len(effects)] @ np.array(effects, float) + noise * rng.normal(size=n)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


@each_loss
@pytest.mark.parametrize("formula", ["y ~ .^2", "y ~ .^3", "y ~ .^4"])
def test_a_factorial_keeps_its_nine_effects(loss, formula):
    data = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list("abcd"))
    signal = data.eval("a + b + c + d + a * (b + c + d) + b * (c + d)")
    data["y"] = 5 * signal + 0.1 * np.random.default_rng(0).normal(size=16)
    effects = ["a", "b", "c", "d", "a:b", "a:c", "a:d", "b:c", "b:d"]
    np.testing.assert_allclose(fit(data, loss, formula).params[effects], 5, atol=0.2)


@each_loss
@pytest.mark.parametrize("penalty", ["adaptive-berhu", "adaptive-lasso", "lasso", "berhu"])
@pytest.mark.parametrize("criterion", ["robust-bic", "aic", "ebic"])
def test_information_criteria_reach_a_dense_model(loss, penalty, criterion):
    built = model(frame(20, 12, [3] * 12, 0.1), loss, penalty=penalty)
    np.testing.assert_allclose(built.fit(criterion=criterion).params[1:], 3, atol=0.3)


def test_cross_validation_reaches_a_dense_model():
    res = model(frame(20, 12, [3] * 12, 0.1), "ls").fit(criterion="cv")
    np.testing.assert_allclose(res.params[1:], 3, atol=0.3)


def test_outliers_do_not_hide_a_dense_model():
    data = frame(100, 60, [3] * 60, 0.1)
    data.loc[:2, "y"] += 100
    np.testing.assert_allclose(fit(data).params[1:], 3, atol=0.3)


@pytest.mark.parametrize("effects", [[3] * 12, [3], []])
@pytest.mark.parametrize("penalty", ["adaptive-berhu", "adaptive-lasso"])
def test_a_tiny_lam_gives_the_unpenalized_fit(effects, penalty):
    data = frame(20, 12, effects)
    res = model(data, "ls", penalty=penalty).fit(lam=1e-9)
    np.testing.assert_allclose(res.params, fit(data, "ls", penalty="none").params, atol=1e-6)


@each_loss
@pytest.mark.parametrize("penalty", SELECTING)
def test_effects_six_orders_apart_are_all_found(loss, penalty):
    res = fit(frame(100, 4, [2e6, 2e3, 2]), loss, penalty=penalty)
    np.testing.assert_allclose(res.params[1:4], [2e6, 2e3, 2], atol=0.5, rtol=0)


@each_loss
@pytest.mark.parametrize("shape", [(40, 25), (60, 200)])
def test_the_pilot_finds_a_small_effect_beside_a_huge_one(loss, shape):
    assert fit(frame(*shape, [2e6, 2]), loss).params["x1"] == pytest.approx(2, abs=0.7)


def test_many_rows_reach_an_effect_below_the_usual_grid():
    res = fit(frame(100_000, 3, [10, 0.04]), "ls", penalty="adaptive-lasso")
    assert res.selected == ["x0", "x1"]


def test_pure_noise_moves_no_limit():
    for seed, shape in itertools.product(range(15), [(20, 12), (40, 30)]):
        res = fit(frame(*shape, [], seed=seed), "ls")
        assert res.pilot == "elastic-net"
        assert len(res.selected) <= shape[0] / 2


def test_a_limit_that_still_binds_is_named():
    wide = fit(frame(30, 40, [3] * 18, 0.01), "ls", penalty="lasso")
    assert any("half of the rows" in note for note in wide.notes)
    screened = fit(frame(20, 12, [3] * 12, 0.1), "ls", pilot="elastic-net")
    assert any("The pilot left out" in note for note in screened.notes)
    folded = model(frame(20, 16, [3] * 16, 0.01), "ls").fit(cv=2)
    assert any("The folds may" in note for note in folded.notes)


@each_loss
def test_the_pilot_screens_out_no_constrained_column(loss):
    data = frame(40, 25, [5])
    screened = model(data, loss).fit().penalty_weights.idxmax()
    tied = model(data, loss, constraints=f"x0 = {screened}").fit()
    assert tied.params["x0"] == pytest.approx(tied.params[screened]) != 0
    bounded = model(data, loss, bounds={screened: (0.5, None)}).fit()
    assert bounded.params[screened] == 0.5


@each_loss
@pytest.mark.parametrize("seed", range(16))
def test_obvious_effects_are_those_of_least_squares_in_any_shape_and_units(loss, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([16, 30, 80, 400]))
    p = min(max(int(n * rng.uniform(0.05, 0.75)), 1), 60)
    effects = rng.choice([-1, 1], p) * 10 ** rng.uniform(2, rng.choice([2.3, 6]), p)
    data = (frame(n, p, effects, seed=seed) + rng.normal(0, 5, p + 1)) * 10 ** rng.uniform(
        -6, 6, p + 1
    )
    columns = data.drop(columns="y")
    plain = sm.OLS(data["y"], sm.add_constant(columns / columns.std())).fit()
    slopes = fit(data, loss).params[1:] * columns.std()
    assert slopes.all()
    assert (abs(slopes - plain.params[1:]) < 3 * plain.bse[1:]).all()
