"""Marginal effects, against statsmodels on plain formulas and against predictions on others."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import model

import berhureg

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"a": RNG.normal(2, 1, 250), "b": RNG.lognormal(size=250)})
DATA = DATA.assign(d=RNG.integers(2, size=250), k=RNG.poisson(3, 250))
DATA["g"] = RNG.choice(["low", "mid", "top"], 250)
ETA = 0.5 * DATA.a - 0.3 * np.log(DATA.b) + 0.5 * DATA.d * (DATA.g == "top") - 1
DATA = DATA.assign(yes=RNG.binomial(1, expit(ETA)), y=RNG.negative_binomial(3, expit(1 - ETA)))


@pytest.mark.parametrize("call", ["logit", "poisson", "negativebinomial"])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eydx"},
        {"at": "zero"},
        {"dummy": True},
        {"at": "mean", "count": True},
        {"method": "eyex"},
        {"method": "dyex", "at": "mean"},
    ],
    ids=str,
)
def test_a_plain_formula_equals_statsmodels(call, arguments):
    formula = f"{'yes' if call == 'logit' else 'y'} ~ a + b + d + k"
    res = getattr(berhureg, call)(formula, DATA, penalty="none").fit()
    start = [*res.params, *[res.alpha] * (call == "negativebinomial")]
    peer = getattr(smf, call)(formula, DATA).fit(start, method="newton", disp=0)
    ours, theirs = (fitted.get_margeff(**arguments).summary_frame() for fitted in (res, peer))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-7)


def test_factors_can_be_taken_as_statsmodels_takes_them():
    res = berhureg.logit("yes ~ g + a", DATA, penalty="none").fit()
    peer = smf.logit("yes ~ g + a", DATA).fit(disp=0).get_margeff().summary_frame()
    pd.testing.assert_frame_equal(res.get_margeff(dummy=False).summary_frame(), peer, rtol=1e-5)


RIGHT = "poly(a, 3) + log(b)*a + d*C(g, Treatment('mid')) + offset(log(b))"


@pytest.mark.parametrize("loss", ["ls", "huber", "quantile", "poisson", "negativebinomial"])
def test_an_effect_is_the_mean_change_in_the_predictions(loss):
    data = DATA.assign(y=DATA.y + (loss in ("huber", "quantile")) * np.sin(np.arange(250)))
    res = model(data, loss, f"y ~ {RIGHT}", penalty="none")
    with pytest.warns(berhureg.DataWarning, match="collinear"):
        res = res.fit()

    def mean(**changes):
        return res.predict(data.assign(**changes)).mean()

    expected = {name: (mean(**{name: data[name] + 1e-7}) - mean()) / 1e-7 for name in "abd"}
    expected |= {f"g[T.{level}]": mean(g=level) - mean(g="mid") for level in ("low", "top")}
    assert res.get_margeff().params.to_dict() == pytest.approx(expected, rel=1e-4)
    held = res.get_margeff(atexog={"g": "top"}, dummy=True).params["d"]
    assert held == pytest.approx(mean(g="top", d=1) - mean(g="top", d=0))


def test_a_spline_warns_only_where_it_is_held_beyond_its_knots():
    res = berhureg.logit("yes ~ bs(a, 4) + b", DATA, penalty="none").fit()
    assert np.isfinite(res.get_margeff().margeff_se).all()
    with pytest.warns(berhureg.DataWarning, match="extrapolates"):
        res.get_margeff(atexog={"a": 9.0})


def test_the_errors_are_the_delta_methods_through_splines_and_interactions():
    res = berhureg.logit("yes ~ ns(a, 3) + log(b)*g", DATA, penalty="none").fit(cov_type="HC1")

    def effects(params):
        def mean(**changes):
            return expit(res.design_matrix(DATA.assign(**changes)) @ params).mean()

        slopes = [(mean(**{n: DATA[n] + 1e-4}) - mean(**{n: DATA[n] - 1e-4})) / 2e-4 for n in "ab"]
        return np.array([*slopes, mean(g="top") - mean(g="low")])

    steps = 1e-4 * np.eye(len(res.params))
    gradient = np.array([effects(res.params + s) - effects(res.params - s) for s in steps]) / 2e-4
    errors = np.sqrt(np.diag(gradient.T @ res.cov_params().to_numpy() @ gradient))
    found = res.get_margeff().tidy().loc[["a", "b", "g[T.top]"]]
    np.testing.assert_allclose(found[["coef", "std_err"]].T, [effects(res.params), errors], 1e-4)


@pytest.mark.parametrize("term", ["I(k > 3)", "floor(k / 2)", "k + ifelse(k > 3, 1, 0)", "sqrt(k)"])
def test_a_jump_is_not_passed_off_as_a_derivative(term):
    found = berhureg.poisson(f"y ~ a + {term}", DATA, penalty="none").fit().get_margeff()
    assert list(found.params.index) == ["a"]
    assert "No effect is given for k" in str(found.summary())


def test_counts_equal_repeated_rows_and_effects_are_saved(tmp_path):
    data = DATA.assign(copies=1 + DATA.k % 3)
    repeated = data.loc[data.index.repeat(data.copies)]
    formula = "yes ~ a*d + g + log(b)"
    counted = berhureg.logit(formula, data, freq_weights="copies").fit(2.0)
    expected = berhureg.logit(formula, repeated).fit(2.0).get_margeff(at="mean")
    loaded = pickle.loads(pickle.dumps(counted))
    loaded.get_margeff(at="mean", data=data).save(tmp_path / "effects")
    pd.testing.assert_frame_equal(berhureg.load(tmp_path / "effects").tidy(), expected.tidy())
    with pytest.raises(berhureg.InputError, match="data="):
        loaded.get_margeff()


def test_an_empty_model_has_no_effects():
    found = berhureg.logit("yes ~ a + b", DATA).fit(1e4).get_margeff()
    assert found.tidy().empty and "without effect: a, b" in str(found.summary())


def test_imputed_rows_are_averaged_over_their_missing_value():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(8000, 2)), columns=["x", "z"])
    data["y"] = rng.binomial(1, expit(2 * data.x + data.z / 2))
    whole = berhureg.logit("y ~ .", data, penalty="none").fit().get_margeff()
    data["x"] = data.x.mask(rng.random(8000) < 0.3)
    res = berhureg.logit("y ~ .", data, penalty="none", missing="impute").fit()
    found = res.get_margeff()
    assert (np.abs(found.margeff - whole.margeff) < 2 * found.margeff_se).all()
    rise = res.predict(data.assign(z=data.z + 1e-5)) - res.predict(data)
    assert found.params["z"] == pytest.approx(rise.mean() / 1e-5, rel=0.03)


def test_an_absorbed_factor_is_not_moved_through_its_interaction():
    res = berhureg.logit("yes ~ a + a:g | g", DATA, penalty="none").fit()
    dummies = berhureg.logit("yes ~ a * g", DATA, penalty="none").fit()
    found = res.get_margeff()
    pd.testing.assert_frame_equal(found.tidy(), dummies.get_margeff().tidy().loc[["a"]], rtol=1e-5)
    assert "g also has absorbed effects" in str(found.summary())
    with pytest.raises(berhureg.InputError, match="absorbed"):
        res.plot_effects("g")
