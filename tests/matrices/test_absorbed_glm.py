"""Absorbed effects under a link, their combinations, and what is read from such a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from support import model

import berhureg
from berhureg.inference.effects import Effects

pytestmark = pytest.mark.usefixtures("short_grid")

DUMMIES = {"unpenalized": ["C(g)", "C(t)"]}


def panel(loss, n=360, seed=0):
    rng = np.random.default_rng(seed)
    g, t = rng.integers(9, size=n), rng.integers(4, size=n)
    effect = rng.normal(0, 0.5, 9)[g] + 0.1 * t
    data = pd.DataFrame(rng.normal(size=(n, 3)) + effect[:, None], columns=list("abc"))
    eta = 0.7 * data.a - 0.4 * data.b + effect
    draws = {
        "logit": lambda: rng.binomial(1, expit(eta)),
        "ls": lambda: rng.normal(eta),
        "huber": lambda: eta + rng.standard_t(3, n),
        "gamma": lambda: rng.gamma(2, np.exp(eta) * 1e4),
    }
    y = draws.get(loss, lambda: rng.negative_binomial(4, 4 / (4 + np.exp(eta))))()
    return data.assign(y=y, g=g, t=t, batch=rng.integers(25, size=n), w=rng.uniform(0.5, 2, n))


def both(loss, data=None, **options):
    data = panel(loss) if data is None else data
    dummies = model(data, loss, "y ~ a + b + c + C(g) + C(t)", **DUMMIES, **options)
    return model(data, loss, "y ~ a + b + c | g + t", **options), dummies


COVARIANCES = {
    "oracle": {},
    "HC1": {"cov_type": "HC1"},
    "HC3": {"cov_type": "HC3"},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "batch"}},
}


@pytest.mark.parametrize("covariance", COVARIANCES.values(), ids=list(COVARIANCES))
@pytest.mark.parametrize("loss", ["ls", "huber", "logit", "poisson", "gamma"])
def test_intervals_curves_and_margins_equal_those_of_dummies(loss, covariance):
    weights = {"weights": "w"} if loss in ("ls", "gamma") else {}
    absorbed, dummies = (m.fit(4.0, **covariance) for m in both(loss, penalty="lasso", **weights))
    for name in ("params", "bse"):
        expected = getattr(dummies, name)[list("abc")]
        np.testing.assert_allclose(getattr(absorbed, name), expected, 1e-6)
    for name in ("fittedvalues", "leverage", "rsquared", "llf", "llnull", "df_resid"):
        np.testing.assert_allclose(getattr(absorbed, name), getattr(dummies, name), 1e-6, 1e-8)
    rows = panel(loss, 20, seed=1)
    frames = (res.get_prediction(rows).summary_frame() for res in (absorbed, dummies))
    np.testing.assert_allclose(*frames, 1e-6)
    margins = (res.get_margeff().tidy().loc[["a", "b"]] for res in (absorbed, dummies))
    np.testing.assert_allclose(*margins, 1e-5, 1e-9)
    curves = [Effects(res._value, None).effect("a", 0.05) for res in (absorbed, dummies)]
    np.testing.assert_allclose(*([curve.means, curve.widths] for curve in curves), 1e-6, 1e-8)


@pytest.mark.parametrize("loss", ["ls", "huber", "poisson"])
def test_selective_inference_equals_that_with_dummies(loss):
    fits = (built.fit(9.0) for built in both(loss, penalty="lasso"))
    absorbed, dummies = (res.selective(n_splits=3).tidy().loc[["a", "b"]] for res in fits)
    np.testing.assert_allclose(absorbed, dummies, 1e-4, 1e-9)


def test_an_estimated_alpha_and_its_error_equal_those_with_dummies():
    absorbed, dummies = (built.fit() for built in both("negativebinomial", penalty="none"))
    found = ([res.alpha, res.alpha_se, res.bse["a"]] for res in (absorbed, dummies))
    np.testing.assert_allclose(*found, 1e-5)


@pytest.mark.parametrize("loss", ["logit", "poisson"])
def test_levels_that_separate_are_left_out_with_a_note(loss):
    data = panel(loss)
    data.loc[data.g == 2, "y"] = 0
    res = model(data, loss, "y ~ scale(a) + b | g + t", penalty="none").fit()
    kept = data[data.g != 2]
    family = sm.families.Binomial() if loss == "logit" else sm.families.Poisson()
    peer = smf.glm("y ~ standardize(a, ddof=1) + b + C(g) + C(t)", kept, family=family).fit()
    np.testing.assert_allclose([res.params, res.bse], [peer.params[-2:], peer.bse[-2:]], 1e-5)
    assert res.nobs == len(kept) and "(1 of g)" in res.notes[0]
    assert res.predict(data).isna().equals(data.g == 2)


def test_dropping_the_levels_of_one_factor_can_separate_another():
    data = pd.DataFrame({"g": [0, 0, 1, 1, 1], "t": [0, 1, 0, 2, 2], "y": [1, 1, 0, 0, 1]})
    data = pd.concat([data, data.assign(y=[1, 1, 0, 1, 0])], ignore_index=True)
    built = berhureg.logit("y ~ x | t + g", data.assign(x=np.arange(10.0)))
    assert len(built.endog) == 4


def test_a_short_logit_panel_warns_of_its_bias():
    data = panel("logit").assign(unit=np.arange(360) // 4)
    with pytest.warns(berhureg.DataWarning, match="biased away from 0"):
        berhureg.logit("y ~ a + b | unit", data, penalty="none").fit()
    assert not berhureg.logit("y ~ a + b | g", data, penalty="none").fit().notes


def test_a_column_that_separates_beside_absorbed_effects_is_named():
    data = panel("poisson")
    data["rare"] = 1.0 * ((data.y == 0) & (data.batch < 4))
    with pytest.warns(berhureg.DataWarning, match="Separation.*rare"):
        berhureg.poisson("y ~ a + rare | g", data, penalty="none").fit()


@pytest.mark.parametrize("after_bar", ["g:t", "g^t", "C(g):t", "interaction(g, t)"])
def test_combinations_are_absorbed_as_one_factor(after_bar):
    data = panel("ls")
    data["pair"] = data.g * 10 + data.t
    res = pickle.loads(pickle.dumps(berhureg.ols(f"y ~ a + b | {after_bar}", data).fit(3.0)))
    expected = berhureg.ols("y ~ a + b | pair", data).fit(3.0)
    np.testing.assert_allclose([res.params, res.bse], [expected.params, expected.bse])
    rows = data[:9].astype({"g": float})
    np.testing.assert_allclose(res.predict(rows), expected.predict(rows))
    assert next(iter(res.fixed_effects.values())).index[1] == "0:1"


def test_a_colon_within_a_level_joins_no_two_combinations():
    data = panel("ls")[:40].assign(g=["a:b", "a"] * 20, t=["c", "b:c"] * 20)
    assert len(berhureg.ols("y ~ a | g:t", data).fit(1.0).fixed_effects["g:t"]) == 2


@pytest.mark.parametrize(("loss", "family"), [("ls", "Gaussian"), ("poisson", "Poisson")])
def test_the_within_r_squared_is_against_the_effects_alone(loss, family):
    data = panel(loss)
    res = model(data, loss, "y ~ a + b | g + t", penalty="none").fit()
    whole, alone = (
        smf.glm(f"y ~ {right}C(g) + C(t)", data, family=getattr(sm.families, family)()).fit()
        for right in ("a + b + ", "")
    )
    assert res.rsquared_within == pytest.approx(1 - whole.deviance / alone.deviance)
    assert f"{res.rsquared_within:.3f}" in str(res.summary()).split("Within R-squared:")[1][:30]


def test_a_prediction_has_no_error_if_its_level_is_a_cluster():
    res = both("ls")[0].fit(3.0, cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.raises(berhureg.InputError, match="within one cluster"):
        res.get_prediction()
    assert res.get_margeff().margeff_se[0] == pytest.approx(res.bse["a"])
