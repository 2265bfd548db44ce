"""Weights have one meaning in the selection, the folds, the errors and the estimators."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier

FAMILIES = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}
each_family = pytest.mark.parametrize("loss", FAMILIES)

# Berkeley's graduate admissions of 1973 (Bickel, Hammel and O'Connell, 1975), as in R.
CELLS = pd.MultiIndex.from_product(
    [list("ABCDEF"), ["male", "female"], [1, 0]], names=["dept", "sex", "admitted"]
).to_frame(index=False)
CELLS["n"] = [
    *(512, 313, 89, 19, 353, 207, 17, 8, 120, 205, 202, 391),
    *(138, 279, 131, 244, 53, 138, 94, 299, 22, 351, 24, 317),
]
ADMISSION = "admitted ~ dept + sex"


def draw(loss, seed, n=400, p=12, level=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    eta = level + data.x0
    y = rng.binomial(1, special.expit(eta)) if loss == "logit" else rng.poisson(np.exp(eta / 2))
    return data.assign(y=y), rng


def reading(res):
    line = next(line for line in str(res.summary()).splitlines() if line.startswith("Weights:"))
    return line.removeprefix("Weights:").strip().split(" (")[0]


@pytest.mark.parametrize("tuning", [{}, {"criterion": "cv"}])
@pytest.mark.parametrize("option", ["weights", "freq_weights"])
def test_a_table_of_trials_equals_its_applicants(option, tuning):
    applicants = CELLS.loc[CELLS.index.repeat(CELLS.n)]
    res = berhureg.logit(ADMISSION, CELLS, **{option: "n"}).fit(**tuning)
    expected = berhureg.logit(ADMISSION, applicants).fit(**tuning)
    for ours, theirs in (res, expected), (res.relax(), expected.relax()):
        np.testing.assert_allclose(ours.params, theirs.params, atol=1e-6)
        np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert res.params["dept[T.F]"] == pytest.approx(-3.3, abs=0.2)  # R's glm has -3.306
    assert reading(res) == "counts"
    assert any("sampling weights" in note for note in res.notes) == (option == "weights")


def test_counts_too_large_to_deal_are_still_divided_among_the_folds():
    res = berhureg.logit(ADMISSION, CELLS.assign(n=CELLS.n * 10**6), freq_weights="n").fit(cv=3)
    assert res.params["dept[T.F]"] == pytest.approx(-3.306, abs=0.01)


def test_a_bootstrap_of_a_table_by_folds_keeps_its_effects():
    res = berhureg.logit(ADMISSION, CELLS, weights="n", penalty="lasso").fit(cv=3)
    assert res.bootstrap(3).params["dept[T.F]"] == res.params["dept[T.F]"]
    assert (res.bootstrap(3).draws["dept[T.F]"] < -2.5).all()


@each_family
def test_relative_weights_get_the_sandwich_at_any_scale(loss):
    data, rng = draw(loss, 0)
    weights = rng.lognormal(size=400)
    peer = smf.glm("y ~ x0 + x1", data, family=FAMILIES[loss], var_weights=weights)
    errors = peer.fit(cov_type="HC0", tol=1e-13).bse * np.sqrt(400 / 397)
    build = getattr(berhureg, loss)
    for scaled in weights, weights / weights.sum():
        res = build("y ~ x0 + x1", data, weights=scaled, penalty="none").fit()
        np.testing.assert_allclose(res.bse, errors, rtol=1e-6)
        assert (res.cov_type, reading(res)) == ("HC1", "relative")


@each_family
def test_uneven_weights_do_not_pass_noise_for_signal(loss):
    """Their design effect is about 4, so without it every statistic would be doubled."""
    noise = 0
    for seed in range(6):
        data, rng = draw(loss, seed, 1500, 20)
        weights = rng.lognormal(0, 1.2, 1500)
        model = getattr(berhureg, loss)("y ~ .", data, weights=weights / weights.mean())
        selected = model.fit().relax().selected
        assert "x0" in selected
        noise += len(selected) - 1
    assert noise <= 2


@pytest.mark.parametrize("weight", [40, 40.5])
@pytest.mark.parametrize("level", [-4.0, 0.0])
def test_class_weights_neither_invent_nor_hide_effects(level, weight):
    data, _ = draw("logit", 1, 2000, 20, level)
    weights = np.where(data.y, weight, 1)
    res = berhureg.logit("y ~ .", data, weights=weights).fit()
    assert "x0" in res.selected and res.relax().selected == ["x0"]
    assert reading(res) == "relative"
    fitted = PenalizedLogisticClassifier().fit(data.drop(columns="y"), data.y, weights)
    np.testing.assert_allclose(fitted.results_.params, res.params, atol=1e-6)
    np.testing.assert_allclose(fitted.results_.bse, res.bse, rtol=1e-6)


def test_a_robust_covariance_reads_whole_weights_as_sampling_weights():
    data, rng = draw("logit", 2)
    weights = rng.integers(100, 900, 400)
    whole, scaled = (
        berhureg.logit("y ~ .", data, weights=w).fit(cov_type="HC1") for w in (weights, weights / 7)
    )
    np.testing.assert_allclose(whole.params, scaled.params, atol=1e-6)
    np.testing.assert_allclose(whole.bse, scaled.bse, rtol=1e-6)
    assert reading(whole) == "relative"


def test_rates_weighted_by_their_exposure_are_counts_over_it():
    data, rng = draw("poisson", 3)
    days = rng.integers(1, 365, 400)
    claims = rng.poisson(days / 365 * np.exp(0.5 * data.x0))
    plain = {"formula": "y ~ x0 + x1", "penalty": "none"}
    rates = berhureg.poisson(data=data.assign(y=claims / days), weights=days, **plain).fit()
    counts = berhureg.poisson(data=data.assign(y=claims), exposure=days, **plain).fit()
    np.testing.assert_allclose(rates.bse, counts.bse, rtol=1e-6)
    assert reading(rates) == "exposures"
    by_day, by_year = (
        PenalizedHuberRegressor(loss="poisson").fit(data.drop(columns="y"), claims / time, time)
        for time in (days, days / 365)
    )
    np.testing.assert_allclose(by_day.coef_, by_year.coef_, atol=1e-6)


def test_the_summary_of_least_squares_names_both_kinds():
    data, rng = draw("poisson", 4)
    model = berhureg.ols("y ~ x0", data, weights=rng.random(400), freq_weights=1 + data.index % 2)
    assert reading(model.fit()) == "precisions, counts"
    assert "Weights:" not in str(berhureg.ols("y ~ x0", data).fit().summary())


@pytest.mark.parametrize("shares", [(0.2, 0.6), (0.0, 0.5), (0.5, 1.0)])
def test_two_shares_are_not_two_classes(shares):
    data = pd.DataFrame({"p": shares * 10, "x": np.arange(20) % 3, "n": 50})
    with pytest.raises(berhureg.InputError, match="holds proportions"):
        berhureg.logit("p ~ x", data, weights=data.n / 7)
    with pytest.raises(berhureg.InputError, match="holds proportions"):
        berhureg.PenalizedHuber(data.p, data[["x"]], "logit")
    assert berhureg.logit("p ~ x", data, weights="n").endog.tolist() == [*shares] * 10
    assert berhureg.logit("C(p) ~ x", data).endog.tolist() == [0, 1] * 10


def test_a_close_fit_of_wide_noise_does_not_hide_the_heavy_rows():
    sizes = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(100, 70)), rng.integers(0, 2, 100)
        res = berhureg.PenalizedHuber(y, X, "logit", weights=rng.lognormal(size=100)).fit()
        sizes.append(len(res.selected))
    assert np.mean(sizes) <= 3


def test_statistics_count_the_trials():
    whole, counted = (
        berhureg.poisson("admitted ~ dept + sex", CELLS, penalty="none", **{option: "n"}).fit()
        for option in ("weights", "freq_weights")
    )
    for name in "bic", "rsquared_adj", "f_pvalue":
        assert getattr(whole, name) == pytest.approx(getattr(counted, name), abs=0)
    pearson = (str(res.summary()).split("chi2 / df:")[1].split()[0] for res in (whole, counted))
    assert len(set(pearson)) == 1
    assert (whole.nobs, counted.nobs) == (24, 4526)


def exposed(seed):
    data, rng = draw("poisson", seed, 200, 1)
    days = rng.integers(20, 365, 200)
    return data.assign(days=days, claims=rng.poisson(days / 20 * np.exp(0.3 * data.x0)))


def test_outliers_among_rates_are_those_among_their_counts():
    data = exposed(0)
    data.loc[7, "claims"] += 40
    rates = berhureg.poisson("I(claims / days) ~ x0", data, weights="days", penalty="none").fit()
    counts = berhureg.poisson("claims ~ x0", data, exposure="days", penalty="none").fit()
    assert 7 in counts.outliers().index
    pd.testing.assert_series_equal(rates.outliers().std_resid, counts.outliers().std_resid)


def test_rates_per_thousand_are_not_counts_over_their_weights():
    data = exposed(1)
    rates = data.claims / data.days
    single, scaled = (
        berhureg.poisson("y ~ x0", data.assign(y=y), weights="days", penalty="none").fit()
        for y in (rates.astype("float32"), 1000 * rates)
    )
    assert (reading(single), reading(scaled)) == ("exposures", "relative")
    assert scaled.bse["x0"] == pytest.approx(single.refit(cov_type="HC1").bse["x0"], rel=1e-5)


@pytest.mark.parametrize("fitter", [berhureg.ols, berhureg.rlm])
def test_robust_errors_keep_survey_weights_from_passing_for_precisions(fitter):
    noise = 0
    for seed in range(5):
        data, rng = draw("logit", seed, 1000, 20)
        data["y"] = rng.normal(0.6 * data.x0)
        model = fitter("y ~ .", data, weights=rng.lognormal(0, 1.2, 1000))
        selected = model.fit(cov_type="HC1", solver="newton").relax().selected
        assert "x0" in selected
        noise += len(selected) - 1
    assert noise <= 1


@pytest.mark.parametrize("law", ["bernoulli", "underdispersed", "overdispersed"])
def test_the_criterion_divides_by_the_design_effect(law):
    """The empty model's criterion is its deviance over n·φ, with φ from the path's last fit."""
    data, rng = draw("logit", 5, 600, 3)
    w = rng.lognormal(size=600)
    loss = "logit" if law == "bernoulli" else "poisson"
    counts = {"underdispersed": rng.binomial(6, 0.6, 600), "overdispersed": rng.geometric(0.2, 600)}
    y = counts.get(law, data.y)
    res = getattr(berhureg, loss)("y ~ .", data.assign(y=y), weights=w, penalty="lasso").fit()
    peer = sm.GLM(y, res.model.exog, FAMILIES[loss], var_weights=w).fit()
    squares = (y - peer.mu) ** 2
    expected = {
        "bernoulli": max(
            w**2 @ part / (w @ part) for part in (squares, (y - np.average(y, weights=w)) ** 2)
        ),
        "underdispersed": w**2 @ peer.mu / (w @ peer.mu),
        "overdispersed": w**2
        @ (squares * (1 + 4 / 596 * w * peer.mu / np.mean(w * peer.mu)))
        / (w @ peer.mu),
    }[law]
    found = peer.null_deviance / (600 * res.path.table["criterion"].iloc[0])
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_robust_covariance_says_that_whole_weights_no_longer_count():
    robust = berhureg.logit(ADMISSION, CELLS, weights="n").fit(cov_type="HC1")
    assert "pass them as freq_weights" in " ".join(robust.notes)
    counted = berhureg.logit(ADMISSION, CELLS, freq_weights="n").fit(cov_type="HC1")
    assert "freq_weights" not in " ".join(counted.notes)


def test_the_scale_of_relative_weights_changes_no_note():
    data, _ = draw("poisson", 0)
    small, large = (
        berhureg.poisson("y ~ .", data, weights=np.full(len(data), size)).fit().notes
        for size in (0.37, 3.7)
    )
    assert small == large


@pytest.mark.parametrize("loss", ["logit", "poisson"])
def test_the_scale_of_relative_weights_moves_no_diagnostic(loss):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=150), "y": rng.integers(2, size=150)})
    weights = rng.uniform(0.5, 1.5, 150)
    small, large = (
        getattr(berhureg, loss)("y ~ x", data, weights=w, penalty="none").fit()
        for w in (weights, 1000 * weights)
    )
    np.testing.assert_allclose(large.cooks_distance, small.cooks_distance, rtol=1e-6)
    assert large.notes == small.notes and np.isnan(large.llr_pvalue)
    ratios = [re.findall(r"chi2 / df: +(\S+)", str(res.summary())) for res in (small, large)]
    assert ratios[0] == ratios[1]
