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


def test_penalty_levels_convert_from_glmnet(prostate):
    # glmnet 4.1-6 in R 4.2: coef(glmnet(X, y, alpha = 1 or 0.5, lambda = 0.1, thresh = 1e-16))
    lasso = [0.0368992, 0.4842598, 0.4571581, 0, 0.0143482, 0.4993526, 0, 0, 0.0007869]
    net = [
        -0.0017146,
        0.4759826,
        0.5098029,
        -0.003091,
        0.0456231,
        0.5738122,
        0,
        0.0006241,
        0.0021273,
    ]
    res = berhureg.ols("lpsa ~ .", prostate, penalty="lasso").fit(2 * 97 * 0.1)
    np.testing.assert_allclose(res.params, lasso, atol=2e-7)
    res = berhureg.ols("lpsa ~ .", prostate, penalty="elastic-net")
    res = res.fit(2 * 97 * 0.1 * 0.5, lam2=97 * 0.1 * 0.5 / prostate.lpsa.std(ddof=0))
    np.testing.assert_allclose(res.params, net, atol=2e-7)


def test_huber_is_rlm_with_proposal_2(prostate):
    # MASS 7.3-58 in R 4.2: summary(rlm(lpsa ~ ., scale.est = "proposal 2", acc = 1e-12))
    coefs, errors = [0.08579036, 0.56264031, 0.64610801], [1.32539282, 0.08815435, 0.20163061]
    res = berhureg.rlm("lpsa ~ .", prostate, penalty="none", M=1.5960364 * np.sqrt(97 / 88)).fit()
    np.testing.assert_allclose(res.params[:3], coefs, atol=1e-7)
    # MASS takes the inliers' variance with divisor n - 1 in Huber's correction.
    np.testing.assert_allclose(res.bse[:3], errors, rtol=1 / 97 * 9 / 97)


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
