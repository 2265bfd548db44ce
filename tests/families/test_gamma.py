"""The Gamma family, which is one small file, against statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import SELECTING, model

import berhureg
from berhureg.families import gamma
from berhureg.sklearn import PenalizedHuberRegressor

PEER = sm.families.Gamma(sm.families.links.Log())
FORMULA = "y ~ x0 + x1 + x2 + C(g)"


def costs(n=240, p=6, seed=0, shape=4.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return data.assign(y=rng.gamma(shape, np.exp(2 + 0.6 * data.x0 - 0.5 * data.x1) / shape))


ROWS = np.arange(240)
DATA = costs().assign(g=ROWS % 4, firm=ROWS // 6)
ROW_OPTIONS = {
    "plain": ({}, {}),
    "precisions": ({"weights": 0.5 + ROWS % 5}, {"var_weights": 0.5 + ROWS % 5}),
    "whole precisions": ({"weights": 1 + ROWS % 3}, {"var_weights": 1 + ROWS % 3}),
    "counts": ({"freq_weights": 1 + ROWS % 3},) * 2,
    "offset": ({"offset": np.sin(ROWS)},) * 2,
}


def test_it_takes_under_100_lines():
    assert len(Path(gamma.__file__).read_text(encoding="utf-8").splitlines()) < 100


@pytest.mark.parametrize(("ours", "theirs"), ROW_OPTIONS.values(), ids=list(ROW_OPTIONS))
def test_unpenalized_it_equals_statsmodels(ours, theirs):
    res = model(DATA, "gamma", FORMULA, penalty="none", **ours).fit(use_t=False)
    peer = smf.glm(FORMULA, DATA, family=PEER, **theirs).fit(tol=1e-13)
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(res, name)[peer.params.index], getattr(peer, name), 1e-4)
    assert (res.scale, res.llf) == pytest.approx((peer.scale, peer.llf), rel=1e-7)
    assert res.path.table["scale"].iloc[0] == pytest.approx(peer.scale, rel=1e-7)
    np.testing.assert_allclose(res.resid_pearson, peer.resid_pearson, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA.firm.to_numpy()}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
    ids=lambda options: options["cov_type"],
)
def test_so_do_its_robust_standard_errors(options):
    res = model(DATA, "gamma", FORMULA, penalty="none").fit(**options)
    peer = smf.glm(FORMULA, DATA, family=PEER).fit(tol=1e-13, **options)
    np.testing.assert_allclose(res.bse[peer.params.index], peer.bse, 1e-6)


def test_so_do_its_intervals_and_leverages():
    res = model(DATA, "gamma", FORMULA, penalty="none").fit(use_t=False)
    peer = smf.glm(FORMULA, DATA, family=PEER).fit(tol=1e-13)
    frames = (fit.get_prediction(DATA[:9]).summary_frame() for fit in (res, peer))
    np.testing.assert_allclose(*frames, 1e-6)
    influence = peer.get_influence(observed=False)
    np.testing.assert_allclose(res.leverage, influence.hat_matrix_diag, 1e-6)
    np.testing.assert_allclose(res.cooks_distance, influence.cooks_distance[0], 1e-4, 1e-9)


@pytest.mark.parametrize("penalty", SELECTING)
def test_it_tunes_and_relaxes(penalty):
    tuning = {"lam2": 1.0, "cv": 2} if "net" in penalty else {}
    res = model(costs(), "gamma", penalty=penalty).fit(**tuning)
    assert res.path.table["gap"].max() < 1e-7
    assert res.relax().selected == ["x0", "x1"]
    assert "Gamma Regression Results" in str(res.summary())


def test_cvxpy_finds_the_same_fit():
    fits = (model(costs(), "gamma").fit(5.0, solver=solver) for solver in ("newton", "cvxpy"))
    np.testing.assert_allclose(*(fit.params for fit in fits), atol=1e-6)


@pytest.mark.parametrize("shape", [(240, 6), (50, 30), (40, 80)])
@pytest.mark.parametrize("unit", [1e-9, 1e30])
def test_the_units_of_the_response_move_only_the_intercept(shape, unit):
    data = costs(*shape, shape=30.0)
    plain, scaled = (model(d, "gamma").fit() for d in (data, data.assign(y=data.y * unit)))
    assert {"x0", "x1"} <= set(plain.selected)
    moved = scaled.params - np.log(unit) * (scaled.params.index == "Intercept")
    np.testing.assert_allclose(moved, plain.params, atol=1e-6)
    np.testing.assert_allclose(scaled.bse, plain.bse, 1e-5)


def test_a_response_of_0_is_refused():
    with pytest.raises(berhureg.InputError, match="must be positive, but has the value 0"):
        model(DATA.assign(y=DATA.y * (ROWS > 0)), "gamma")


@pytest.mark.parametrize("typo", [1e2, 1e4, 1e-4])
def test_a_gross_response_is_listed_although_it_moves_the_whole_fit(typo):
    data = costs(40, 2, shape=100.0)
    for row in range(0, 40, 5):
        spoiled = data.assign(y=data.y * np.where(data.index == row, typo, 1))
        assert row in model(spoiled, "gamma", penalty="none").fit().outliers().index


def test_a_nearly_constant_response_has_the_likelihood_of_the_normal_limit():
    data = costs()
    res = model(data.assign(y=data.y**1e-8), "gamma", penalty="none").fit()
    expected = stats.norm.logpdf(res.resid, scale=res.sigma * res.fittedvalues).sum()
    assert res.llf == pytest.approx(expected, rel=1e-5)


def test_the_estimator_takes_the_counts_behind_means_for_precisions():
    data = costs()
    X = data.drop(columns="y")
    estimator = PenalizedHuberRegressor(loss="gamma").fit(X, data.y, 1 + ROWS % 30)
    np.testing.assert_allclose(
        estimator.results_.bse, model(data, "gamma", weights=1 + ROWS % 30).fit().bse
    )
