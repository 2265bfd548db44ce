"""The families beside statsmodels, scikit-learn, R, glum and pyfixest."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from families import peer_figures
from sklearn.linear_model import QuantileRegressor
from support import PENALTIES, model

import berhureg

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "table.csv")
R = json.loads((HERE / "r_figures.json").read_text())
PEERS = json.loads((HERE / "peer_figures.json").read_text())
TERMS = " ~ x1 + x2 + x3 + x4"
FORMULAS = {"logit": "event" + TERMS, "poisson": "count" + TERMS, "quantile": "y" + TERMS}
FAMILIES = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}
each_family = pytest.mark.parametrize("loss", FAMILIES)


@each_family
@pytest.mark.parametrize(
    "covariance",
    [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index // 5}}],
)
def test_without_a_penalty_they_equal_statsmodels(loss, covariance):
    res = getattr(berhureg, loss)(FORMULAS[loss], DATA, penalty="none", offset="o").fit(
        **covariance
    )
    peer = getattr(smf, loss)(FORMULAS[loss], DATA, offset=DATA.o).fit(disp=0, **covariance)
    for name in ("params", "bse", "pvalues", "llf", "aic", "bic", "df_resid"):
        np.testing.assert_allclose(getattr(res, name), getattr(peer, name), rtol=1e-6)
    np.testing.assert_allclose(res.conf_int(), peer.conf_int(), rtol=1e-6)
    np.testing.assert_allclose(res.predict(DATA[:9]), peer.predict(DATA[:9], offset=DATA.o[:9]))
    ratios = res.odds_ratios() if loss == "logit" else res.rate_ratios()
    np.testing.assert_allclose(ratios.iloc[:, :3], np.exp(np.c_[peer.params, peer.conf_int()]))


@each_family
def test_weights_diagnostics_and_intervals_equal_those_of_a_glm(loss):
    options = {"data": DATA, "family": FAMILIES[loss]}
    trials = np.ceil(3 * DATA.w)
    for ours, theirs in ({}, {}), ({"weights": trials}, {"var_weights": trials}):
        res = model(DATA, loss, FORMULAS[loss], penalty="none", **ours).fit()
        peer = smf.glm(FORMULAS[loss], **options, **theirs).fit(tol=1e-13)
        for name in ("params", "bse", "llf", "fittedvalues", "resid_pearson"):
            np.testing.assert_allclose(getattr(res, name), getattr(peer, name), rtol=1e-6)
        assert res.rsquared == pytest.approx(1 - peer.deviance / peer.null_deviance)
        np.testing.assert_allclose(res.leverage, peer.get_hat_matrix_diag(), rtol=1e-6)
        frames = (each.get_prediction(DATA[:9]).summary_frame() for each in (res, peer))
        pd.testing.assert_frame_equal(*frames, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@each_family
def test_a_lasso_path_equals_glmnets(loss):
    built = model(DATA, loss, FORMULAS[loss], penalty="lasso", weights="w", offset="o")
    res = built.fit(DATA.w.sum() * np.array([0.1, 0.03, 0.003]))
    np.testing.assert_allclose(res.path.params.to_numpy().ravel(), R[loss], atol=1e-6)


@pytest.mark.parametrize(
    ("response", "weights", "options"),
    [
        ("cost", "w", {"family": "gamma"}),
        ("claims", "w", {"family": "tweedie", "var_power": 1.5}),
        ("count", "w", {"family": sm.families.NegativeBinomial(alpha=0.5)}),
        ("share", "trials", {"family": "binomial"}),
    ],
)
def test_a_lasso_path_equals_glums(response, weights, options):
    data = peer_figures.table()
    options = {"penalty": "lasso", "standardize": False, "weights": weights, **options}
    lams = data[weights].sum() * np.array(peer_figures.ALPHAS)
    built = berhureg.glm(response + TERMS, data, **options)
    path = [built.fit(lam, solver="newton").params for lam in lams]
    np.testing.assert_allclose(path, PEERS[response], atol=1e-7)


@pytest.mark.parametrize(("loss", "peer"), [("poisson", "fepois"), ("logit", "feglm")])
def test_absorbed_effects_equal_pyfixests(loss, peer):
    built = model(peer_figures.table(), loss, FORMULAS[loss] + " | firm + year", penalty="none")
    res = built.fit(cov_type="cluster", cov_kwds={"groups": "firm", "k_fixef": "nonnested"})
    np.testing.assert_allclose([res.params, res.bse], PEERS[peer], rtol=1e-5)


def test_quantiles_equal_rq():
    fits = [
        berhureg.quantreg(FORMULAS["quantile"], DATA, q, penalty="none", weights="w").fit()
        for q in (0.1, 0.5, 0.9)
    ]
    np.testing.assert_allclose([res.objective for res in fits], R["rho"], rtol=1e-9)
    res = berhureg.quantreg(FORMULAS["quantile"], DATA, q=0.9, penalty="none").fit()
    assert res.llf == pytest.approx(R["llf"][0])
    assert (res.resid < -1e-9).sum() <= 0.9 * 120 <= (res.resid < 1e-9).sum()
    assert (res.resid.abs() < 1e-9).sum() == 5


@pytest.mark.parametrize("q", [0.25, 0.9])
def test_a_lasso_path_equals_the_quantile_regressors(q):
    X = DATA[["x1", "x2", "x3", "x4"]]
    options = {"q": q, "penalty": "lasso", "standardize": False}
    path = berhureg.PenalizedHuber(DATA.y, X, "quantile", **options).fit().path
    for lam, params in path.params.iloc[5::20].iterrows():
        peer = QuantileRegressor(quantile=q, alpha=lam / 120).fit(X, DATA.y)
        np.testing.assert_allclose(params[1:], peer.coef_, atol=1e-7)
        assert ((params[1:] == 0) == (np.abs(peer.coef_) < 1e-12)).all()


@pytest.mark.parametrize("loss", FORMULAS)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_both_solvers_agree(loss, penalty):
    built = model(DATA, loss, FORMULAS[loss], penalty=penalty, weights="w", offset="o")
    levels = {"lam": 4.0 * (penalty != "none"), "lam2": 2.0 * ("net" in penalty)}
    newton, conic = (built.fit(solver=solver, **levels) for solver in ("newton", "cvxpy"))
    assert (newton.solver, conic.solver) == ("newton", "cvxpy")
    assert max(newton.duality_gap, conic.duality_gap) < 1e-7
    np.testing.assert_allclose(newton.params, conic.params, atol=1e-6)


@pytest.mark.parametrize("loss", FORMULAS)
def test_frequencies_equal_repeated_rows(loss):
    counts = 1 + DATA.index % 3
    res = model(DATA, loss, FORMULAS[loss], freq_weights=counts).fit(3.0).relax()
    expected = model(DATA.loc[DATA.index.repeat(counts)], loss, FORMULAS[loss]).fit(3.0).relax()
    np.testing.assert_allclose(res.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-6)


def test_exposure_equals_statsmodels():
    data = DATA[["count", "x1", "o", "w"]]
    peer = smf.poisson("count ~ x1", data, offset=data.o, exposure=data.w).fit(disp=0)
    named = berhureg.poisson("count ~ .", data, penalty="none", offset="o", exposure="w").fit()
    given = berhureg.poisson("count ~ x1 + offset(o)", data, penalty="none", exposure=data.w).fit()
    new = data[:5].assign(w=7.0)
    expected = peer.predict(new, offset=new.o, exposure=new.w)
    np.testing.assert_allclose(named.params, peer.params)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(named)).predict(new), expected)
    np.testing.assert_allclose(given.predict(new, exposure=7), expected)
    np.testing.assert_allclose(given.get_prediction(new, exposure=7).predicted_mean, expected)
    with pytest.raises(berhureg.InputError, match="pass exposure="):
        given.predict(new)
    with pytest.raises(berhureg.InputError, match="exposure is 0 in row 0"):
        berhureg.poisson("count ~ x1", data, exposure=data.index)
    with pytest.raises(berhureg.InputError, match="goes with a log link"):
        berhureg.ols("count ~ x1", data, exposure="w")
