"""Where another library fits the same model, the answers are the same."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import ElasticNet, HuberRegressor, Lasso, Ridge
from support import SELECTING, M, arrays, each_solver, model, simulate

import berhureg


@each_solver
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "terms", ["lcavol + lweight * svi + C(gleason)", "0 + lcavol + age", "0 + C(svi) + age", "1"]
)
def test_least_squares_without_a_penalty_is_statsmodels(prostate, terms, weighted, solver):
    formula, weights = f"lpsa ~ {terms}", prostate.age / 50 if weighted else None
    res = berhureg.ols(formula, prostate, penalty="none", weights=weights).fit(solver=solver)
    peer = (
        smf.wls(formula, prostate, weights=weights) if weighted else smf.ols(formula, prostate)
    ).fit()
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues", "resid"):
        pd.testing.assert_series_equal(getattr(res, name), getattr(peer, name), rtol=1e-8)
    pd.testing.assert_frame_equal(res.conf_int(0.1), peer.conf_int(0.1), rtol=1e-8)
    pd.testing.assert_frame_equal(res.cov_params(), peer.cov_params(), rtol=1e-8)
    for name in ("nobs", "df_model", "df_resid", "scale", "ssr", "rsquared", "rsquared_adj"):
        assert getattr(res, name) == pytest.approx(getattr(peer, name), rel=1e-9, abs=1e-12), name


def test_offsets_and_frequencies_are_those_of_glm(prostate):
    options = {"offset": 0.5 * prostate.lweight, "freq_weights": prostate.gleason - 5}
    res = berhureg.ols("lpsa ~ lcavol + svi", prostate, penalty="none", **options).fit()
    peer = smf.glm("lpsa ~ lcavol + svi", prostate, **options).fit()
    for name in ("params", "bse", "fittedvalues", "df_resid", "scale"):
        np.testing.assert_allclose(getattr(res, name), getattr(peer, name), rtol=1e-9)


def test_the_test_error_of_the_elements_of_statistical_learning():
    train, test = (berhureg.datasets.load_prostate(part) for part in ("train", "test"))
    res = berhureg.ols("lpsa ~ .", train, penalty="none").fit()
    assert ((res.predict(test) - test.lpsa) ** 2).mean() == pytest.approx(0.521, abs=5e-4)


@each_solver
@pytest.mark.parametrize("lam", [0.0, 7.0])
def test_huber_is_scikit_learns(solver, lam):
    X, y = arrays(simulate(tails=2))
    penalty = "ridge" if lam else "none"
    res = berhureg.PenalizedHuber(y, X, penalty=penalty, standardize=False).fit(lam, solver=solver)
    peer = HuberRegressor(epsilon=M, alpha=lam, tol=1e-9, max_iter=5000).fit(X, y)
    # The peer's L-BFGS stops on the objective's decrease, about 1e-5 from the minimiser.
    np.testing.assert_allclose(res.params, [peer.intercept_, *peer.coef_], atol=2e-4)
    assert res.scale == pytest.approx(peer.scale_, rel=2e-4)


@each_solver
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("penalty", "levels", "peer"),
    [
        ("lasso", (40, None), Lasso(alpha=40 / 160, tol=1e-13)),
        ("ridge", (40, None), Ridge(alpha=40)),
        ("elastic-net", (40, 12), ElasticNet(alpha=0.4, l1_ratio=0.625, tol=1e-13)),
    ],
)
def test_least_squares_penalties_are_scikit_learns(penalty, levels, peer, standardize, solver):
    X, y = arrays(simulate())
    sizes = X.std(axis=0) if standardize else 1.0
    res = berhureg.PenalizedHuber(y, X, "ls", penalty=penalty, standardize=standardize)
    res = res.fit(levels[0], lam2=levels[1], solver=solver)
    peer.fit(X / sizes, y)
    np.testing.assert_allclose(res.params, [peer.intercept_, *peer.coef_ / sizes], atol=1e-9)
    assert list(res.params[1:] != 0) == list(peer.coef_ != 0)


@each_solver
@pytest.mark.parametrize("penalty", ["none", "ridge", *SELECTING])
def test_a_huge_threshold_gives_least_squares(penalty, solver):
    data, lam = simulate(), 0.0 if penalty == "none" else 9.0
    lam2 = 2.0 if "elastic" in penalty else 0.0
    weights = {"penalty_weights": [1, 2, 3, 4, 5, 6]} if "adaptive" in penalty else {}
    huber = model(data, penalty=penalty, M=1e6, **weights).fit(lam, lam2=lam2, solver=solver)
    squares = model(data, "ls", penalty=penalty, **weights)
    squares = squares.fit(huber.scale * lam, lam2=huber.scale * lam2, solver=solver)
    np.testing.assert_allclose(huber.params, squares.params, atol=1e-8)
    np.testing.assert_allclose(huber.bse, squares.bse, rtol=1e-6)
    assert huber.scale**2 == pytest.approx(squares.ssr / 80)
