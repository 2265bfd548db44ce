"""Imputation by projection invents no effect, and its errors count the projection's own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from support import each_loss, model

import berhureg
from berhureg.imputation import em

DISAGREE = "complete cases disagree"


def draw(n=400, seed=0, share=0.3):
    """The control z follows t, its square, a product and the unit. Only x and z have effects."""
    rng = np.random.default_rng(seed)
    t, x, own, noise = rng.normal(size=(4, n))
    a, b = rng.integers(0, 2, (2, n))
    unit = np.arange(n) % 50
    z = t + t**2 + 1.5 * a * b + 3 * np.sin(unit) + own
    data = pd.DataFrame({"t": t, "x": x, "a": a, "b": b, "unit": unit, "whole": z})
    data = data.assign(y=x + z + noise, lost=rng.random(n) < share, w=rng.uniform(0.5, 2, n))
    return data.assign(z=data.whole.mask(data.lost))


def imputed(data, formula, loss="ls", fit_options=(), **options):
    built = model(data, loss, formula, **{"penalty": "none", "missing": "impute"} | options)
    return built.fit(solver="newton", **dict(fit_options))


OTHERS = "x + t + I(t**2) + a * b + C(unit)"


@pytest.mark.parametrize("weights", [None, "w"])
def test_one_column_gets_its_regression_on_all_the_others(weights):
    data = draw()
    res = imputed(data, f"y ~ {OTHERS} + z", weights=weights)
    seen = data[~data.lost]
    line = smf.wls(f"z ~ {OTHERS}", seen, weights=seen.w if weights else 1.0).fit()
    expected = data.z.fillna(line.predict(data))
    np.testing.assert_allclose(res.design_matrix()["z"], expected, atol=1e-4)
    # The imputed rows say nothing of this column's own effect.
    complete = smf.wls(f"y ~ {OTHERS} + z", seen, weights=seen.w if weights else 1.0).fit()
    assert res.params["z"] == pytest.approx(complete.params["z"], rel=1e-5)


def test_nested_patterns_get_the_chain_of_regressions():
    """That is the maximum likelihood, when one column is missing wherever another is."""
    data = draw(3000)
    data["x"] = (data.x + data.whole).mask(data.lost & (data.b == 1))
    coded = imputed(data, "y ~ t + x + z").design_matrix()
    x = data.x.fillna(smf.ols("x ~ t", data).fit().predict(data))
    z = data.z.fillna(smf.ols("z ~ t + x", data).fit().predict(data.assign(x=x)))
    np.testing.assert_allclose(coded[["x", "z"]], np.column_stack([x, z]), atol=2e-3)


def test_the_covariance_adds_the_projections_error():
    """With one pattern, the imputed rows have the covariance σ²I + u·(I + O₁(O₀'O₀)⁻¹O₁')."""
    rng = np.random.default_rng(1)
    t, own, noise = rng.normal(size=(3, 20_000))
    lost = rng.random(len(t)) < special.expit(3 * t)
    data = pd.DataFrame({"t": t, "z": np.where(lost, np.nan, t + own), "y": 2 * (t + own) + noise})
    res = imputed(data, "y ~ t + z")
    X = res.design_matrix().to_numpy()
    weights = 1 / (1 + 4 * lost / np.mean(~lost))
    bread = np.linalg.inv(X.T * weights @ X)
    meat = X.T * weights**2 * (1 + 4 * lost) @ X
    shared = (X.T * weights * lost) @ X[:, :2]
    projection = 4 * shared @ np.linalg.solve(X[~lost, :2].T @ X[~lost, :2], shared.T)
    expected = np.sqrt(np.diag(bread @ (meat + projection) @ bread))
    assert (expected / np.sqrt(np.diag(bread @ meat @ bread)))[1] > 1.1
    np.testing.assert_allclose(res.bse, expected, rtol=0.03)
    for kind in ("HC1", "HAC", "cluster", "CR3"):
        keywords = {"HC1": None, "HAC": {"maxlags": 1}}.get(kind, {"groups": data.index // 10})
        robust = res.refit(cov_type=kind, cov_kwds=keywords)
        np.testing.assert_allclose(robust.bse, expected, rtol=0.06, err_msg=kind)


@each_loss
@pytest.mark.parametrize("kind", ["number", "factor", "with its logarithm", "in a product"])
def test_no_effect_is_invented(kind, loss):
    data = draw(4000)
    term = {"with its logarithm": "z + log(z)", "in a product": "z * a"}.get(kind, "z")
    if kind == "factor":
        level = np.digitize(data.whole, [0, 3])
        data["y"] += 2 * level - data.whole
        data["z"] = pd.Series(level).map("level {}".format).mask(data.lost)
    elif kind == "with its logarithm":
        data["z"] = np.exp(data.z / 4)
    res = imputed(data, f"y ~ {OTHERS} + {term}", loss)
    assert res.tvalues[["t", "I(t ** 2)", "a:b"]].abs().max() < 3
    assert not any(DISAGREE in note or "<NA>" in note for note in res.notes)


def test_penalized_dummies_that_nearly_fix_a_column_are_not_shrunk_in_its_projection():
    data = draw(250)
    data["whole"] += 100 * np.cos(data.unit)
    data["z"] = data.whole.mask(data.lost)
    coded = model(data, "ls", f"y ~ {OTHERS} + z", missing="impute")
    is_seen = data.groupby("unit").z.transform("count") > 0
    errors = coded.exog[:, coded.exog_names.index("z")] - data.whole
    assert errors[data.lost & is_seen].std() < 1.5


@each_loss
def test_absorbed_effects_equal_dummies_beside_several_patterns(loss):
    data = draw().assign(x=lambda d: d.x.mask(d.index % 7 == 0), g=lambda d: d.index // 50)
    data.loc[data.unit == 3, "z"] = np.nan
    absorbed = imputed(data, "y ~ x + t + z | unit + g", loss)
    dummies = imputed(data, "y ~ x + t + z + C(unit) + C(g)", loss)
    np.testing.assert_allclose(absorbed.params, dummies.params[["x", "t", "z"]], rtol=1e-5)
    np.testing.assert_allclose(absorbed.bse, dummies.bse[["x", "t", "z"]], rtol=1e-4)
    np.testing.assert_allclose(absorbed.predict(data), dummies.fittedvalues, atol=1e-4)
    assert imputed(data.assign(g=data.g.mask(data.index < 3)), "y ~ x + z | g").nobs == 397


@pytest.mark.parametrize("coding", ["relevel(g, 'b')", "C(g, Sum)", "C(g, Poly)"])
def test_an_imputed_factor_does_not_depend_on_its_contrasts(coding):
    data = draw()
    level = pd.cut(data.whole, 3, labels=list("abc"))
    data = data.assign(g=level.astype(object).mask(data.lost), y=data.y + level.cat.codes)
    plain, other = (imputed(data, f"y ~ x + t + {term}") for term in ("g", coding))
    np.testing.assert_allclose(other.fittedvalues, plain.fittedvalues, atol=1e-6)
    assert "<NA>" not in str(plain.summary())
    assert other.bse["t"] == pytest.approx(plain.bse["t"])
    assert plain.params["g[T.<NA>]"] == other.params[f"{coding}[T.<NA>]"] == 0


def test_a_factor_whose_missing_values_mean_none_keeps_them_as_a_level():
    data = draw(2000, share=0.1)
    g = pd.Series(np.where(data.t > 0, "a", "b")).mask(data.lost)
    data = data.assign(g=g, y=data.y - data.whole + data.lost + (g == "a"))
    peer = smf.ols("y ~ x + t + g", data.fillna({"g": "none"})).fit()
    res = imputed(data, "y ~ x + t + g")
    np.testing.assert_allclose([res.params, res.bse], [peer.params, peer.bse])
    assert "missing values of g seem to mean something" in res.notes[0]


def test_random_values_in_a_short_panel_are_not_taken_for_none():
    """With two rows per unit the imputation is rough, and the imputed rows do not follow it."""
    unit = np.arange(300) // 2
    for seed in range(30):
        rng = np.random.default_rng(seed)
        t, own, noise = rng.normal(size=(3, 300))
        z = rng.normal(size=150)[unit] + t + own
        data = pd.DataFrame({"y": z + noise, "t": t, "unit": unit})
        data["z"] = np.where(rng.random(300) < 0.3, np.nan, z)
        assert berhureg.ols("y ~ t + z | unit", data, missing="impute").exog_names == ["t", "z"]


def test_a_column_that_is_mostly_missing_does_no_worse_than_the_complete_cases():
    data = draw(3000, share=0.9)
    res = imputed(data, "y ~ x + t + I(t**2) + z")
    complete = smf.ols("y ~ x + t + I(t**2) + z", data).fit()
    assert (res.bse < 1.05 * complete.bse).all()
    assert res.sigma == pytest.approx(complete.scale**0.5, rel=0.1)


def test_a_level_without_an_observed_value_has_an_error_that_covers_the_guess():
    data = draw(2000)
    data.loc[data.unit == 11, "z"] = np.nan
    res = imputed(data, f"y ~ {OTHERS} + z")
    assert abs(res.params["C(unit)[T.11]"]) > 2
    assert abs(res.tvalues["C(unit)[T.11]"]) < 2
    assert res.bse["C(unit)[T.12]"] < 0.3


@each_loss
@pytest.mark.parametrize("right", ["x + t + I(t**2) + z", "x + t + I(t**2) + z | unit"])
def test_values_that_are_missing_by_the_response_are_noted(right, loss):
    data = draw(1000)
    chance = special.expit(1.5 * (data.y - data.y.mean()) / data.y.std() - 1)
    lost = np.random.default_rng(5).random(1000) < chance
    for z, is_noted in ((data.z, False), (data.whole.mask(lost), True)):
        res = berhureg.PenalizedHuber.from_formula(
            f"y ~ {right}", data.assign(z=z), loss, missing="impute"
        ).fit(solver="newton")
        assert (DISAGREE in " ".join(res.notes)) == is_noted


def test_an_imputation_that_has_not_converged_says_so(monkeypatch):
    data = draw(share=0.8)
    options = {"penalty": "ridge", "fit_options": {"lam": 1.0}}
    assert not imputed(data, "y ~ x + t + I(t**2) + z", **options).notes
    monkeypatch.setattr(em, "_MOST_CYCLES", 1)
    (note, *_) = imputed(data, "y ~ x + t + I(t**2) + z", **options).notes
    assert note.startswith("The imputation did not converge")


def test_columns_that_are_never_observed_together_are_named():
    data = draw().assign(x=lambda d: d.x.where(d.lost))
    assert "x and z are never observed" in " ".join(imputed(data, "y ~ x + t + z").notes)


@pytest.mark.parametrize("right", ["x + z | unit", "x + z + C(unit)"])
@pytest.mark.parametrize("units", [100, 200])
def test_huber_errors_hold_with_few_rows_for_each_level(right, units):
    """They follow (n - q)·Σψ²/(inliers - their rank)², and Huber's correction gives less."""
    data = draw().assign(unit=np.arange(400) % units, z=lambda d: d.whole.mask(d.index == 0))
    res = imputed(data, f"y ~ {right}", "huber")
    edge = 1.345 * res.scale
    psi = res.resid.clip(-edge, edge)
    inliers = data[res.resid.abs() <= edge]
    left = len(inliers) - inliers.unit.nunique() - 2
    net = smf.ols("x ~ whole + C(unit)", data).fit().resid
    expected = np.sqrt((400 - units - 2) * (psi @ psi) / left**2 / (net @ net))
    assert res.bse["x"] == pytest.approx(expected, rel=0.01)


def test_a_bad_row_is_set_aside_though_its_factor_is_imputed():
    data = draw().assign(g=lambda d: pd.cut(d.x + d.t, [-9, -1, 1, 9]).astype(str).mask(d.lost))
    data["y"] = data.y - data.whole
    bad = data.index[data.lost][:6]
    data.loc[bad[:3], "x"] = 100.0
    data.loc[bad[3:], "y"] += 30
    res = imputed(data, "y ~ x + g", resistant=True)
    assert res.rejected[bad].all()
    assert res.params["x"] == pytest.approx(1, abs=0.2)


def test_variables_that_mean_none_in_the_same_rows_share_a_level():
    data = draw().assign(v=lambda d: d.w.mask(d.lost), y=lambda d: d.y - 8 * d.lost)
    with pytest.warns(berhureg.DataWarning, match="collinear"):
        res = imputed(data, "y ~ x + z + v")
    expected = smf.ols("y ~ x + z + v + I(1 * lost)", data.fillna(data.mean())).fit()
    np.testing.assert_allclose(res.bse.dropna(), expected.bse, rtol=1e-6)


@pytest.mark.parametrize("seed", [40, 68, 137])
def test_random_gaps_in_a_panel_of_two_periods_do_not_mean_none(seed):
    """These draws pass a test that takes the noise to be the same in all units."""
    rng = np.random.default_rng(seed)
    unit = np.arange(200) // 2
    level = rng.normal(size=100)[unit]
    t, own, x, noise = rng.normal(size=(4, 200))
    z = 0.7 * (t + level) + own + level
    data = pd.DataFrame({"unit": unit, "t": t + level, "x": x, "y": z + x + 2 * level + noise})
    data["z"] = np.where(rng.random(200) < 0.25, np.nan, z)
    assert "is.na(z)" not in imputed(data, "y ~ t + z + x | unit").params


def test_a_users_level_that_is_named_like_the_missing_one_is_coded_like_any_other():
    data = draw(90).assign(g=pd.Categorical(["a", "b", "<NA>"] * 30, ["a", "b", "<NA>"]))
    expected = smf.ols("y ~ C(g, Sum)", data).fit().params
    for missing in ("drop", "impute"):
        res = imputed(data, "y ~ C(g, Sum)", missing=missing)
        np.testing.assert_allclose(res.params, expected, rtol=1e-6)


def test_wide_data_say_that_the_imputation_of_a_factor_is_taken_as_known():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 50))).add_prefix("x")
    data["g"] = rng.choice(list("abc"), 40)
    data["y"] = 5.0 * (data.g == "b") + rng.normal(size=40)
    data.loc[:2, "g"] = None
    res = berhureg.ols("y ~ .", data, missing="impute").fit(solver="newton")
    assert "the uncertainty of the imputation" in " ".join(str(res.summary()).split())


@each_loss
def test_a_crowded_panel_weighs_its_imputed_rows_as_its_dummies_do(loss):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(60, 14))).add_prefix("x")
    right = " + ".join(data)
    data = data.assign(
        y=0.7 * data.x0 + 0.4 * data.x1 + rng.normal(size=60), unit=np.arange(60) // 3
    )
    data.loc[::5, "x1"] = np.nan
    options = {"penalty": "adaptive-lasso"}
    absorbed = imputed(data, f"y ~ {right} | unit", loss, **options)
    dummies = imputed(data, f"y ~ {right} + C(unit)", loss, unpenalized="C(unit)", **options)
    np.testing.assert_allclose(absorbed.params, dummies.params[absorbed.params.index], atol=1e-6)
    assert absorbed.sigma == pytest.approx(dummies.sigma, rel=1e-6)
