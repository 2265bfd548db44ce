"""missing="impute" and double_selection under the families that are not additive."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import model

import berhureg

DRAWS = {
    "logit": lambda eta, rng: rng.binomial(1, expit(2 * eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "gamma": lambda eta, rng: rng.gamma(3, np.exp(eta) / 3),
    "quantile": lambda eta, rng: rng.normal(eta, 0.5),
}


def table(loss, n, effect=0.6, seed=0):
    """The control z follows t, which has no effect, and is missing more often where t is high."""
    rng = np.random.default_rng(seed)
    x, t, own = rng.normal(size=(3, n))
    z = t + own
    y = DRAWS[loss](0.4 * x + effect * z, rng)
    return pd.DataFrame({"y": y, "x": x, "t": t, "z": np.where(rng.normal(t) > 0.5, np.nan, z)})


def fitted(data, loss, missing="impute", **options):
    options |= {"q": 0.8} if loss == "quantile" else {}
    return model(data, loss, penalty="none", missing=missing, **options).fit()


@pytest.mark.parametrize("loss", DRAWS)
def test_many_imputed_rows_bring_no_bias_and_no_false_note(loss):
    """The complete cases are unbiased here, so the estimate must stay close to theirs."""
    data = table(loss, 6000 if loss == "quantile" else 30_000)
    res, complete = fitted(data, loss), fitted(data, loss, "drop")
    assert abs(res.params["t"] - complete.params["t"]) < complete.bse["t"]
    assert res.cov_type == "HC3"
    assert not any("complete cases" in note for note in res.notes)


@pytest.mark.parametrize("loss", DRAWS)
def test_a_column_of_little_effect_costs_few_rows(loss):
    data = table(loss, 2000, effect=0.03)
    whole = fitted(data.drop(columns="z"), loss)
    assert fitted(data, loss).bse["x"] < 1.1 * whole.bse["x"] < fitted(data, loss, "drop").bse["x"]


def test_a_prediction_is_the_mean_over_the_missing_value():
    data = table("poisson", 8000)
    res = fitted(data, "poisson")
    rows = pd.DataFrame({"x": [0.0], "t": 0.0, "z": np.nan})
    assert res.predict(rows).item() == pytest.approx(np.exp(0.6**2 / 2), rel=0.05)
    pd.testing.assert_series_equal(res.predict(data), res.fittedvalues)


def test_the_rows_keep_their_own_weight_in_the_likelihood():
    res = fitted(table("logit", 300), "logit")
    y, mean = res.model.endog, res.fittedvalues
    assert res.llf == pytest.approx(np.log(np.where(y, mean, 1 - mean)).sum())
    assert res.llnull == pytest.approx(
        300 * (y.mean() * np.log(y.mean() / (1 - y.mean())) + np.log(1 - y.mean()))
    )
    assert res.pred_table().sum() == 300


def test_values_that_are_missing_by_the_response_are_noted():
    data = table("poisson", 1500).dropna()
    data["z"] = data.z.mask(np.random.default_rng(1).random(len(data)) < expit(data.y - 3))
    assert any(
        "complete cases" in n or "mean something" in n for n in fitted(data, "poisson").notes
    )


@pytest.mark.parametrize("loss", DRAWS)
def test_double_selection_keeps_a_weak_confounder(loss, short_grid):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 12))).add_prefix("x")
    data["t"] = 2 * data.x0 + rng.normal(size=300)
    data["y"] = DRAWS[loss](0.03 * data.x0 + 0.6 * data.x1, rng)
    res = model(data, loss).fit(9.0).double_selection("t")
    assert res.controls.to_dict("list") == {"for_response": [0, 1], "for_treatment": [1, 0]}
    plain = model(data, loss, "y ~ x0 + x1 + t", penalty="none").fit()
    assert (res.params["t"], res.bse["t"]) == pytest.approx((plain.params["t"], plain.bse["t"]))


def test_the_classifier_imputes():
    data = table("logit", 200)
    ours = berhureg.sklearn.PenalizedLogisticClassifier(lam=2.0, missing="impute")
    ours.fit(data.drop(columns="y"), data.y)
    res = berhureg.logit("y ~ .", data, missing="impute").fit(2.0)
    np.testing.assert_allclose(ours.predict_proba(data.drop(columns="y"))[:, 1], res.fittedvalues)
