"""Standard errors, against statsmodels and against the formulas written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import M, arrays, each_loss, fit, model, simulate

import berhureg

ROBUST = ["HC0", "HC1", "HC2", "HC3", "cluster"]


def keywords(cov_type, n):
    groups = {"groups": np.arange(n) % 11}
    return {"cov_type": cov_type, "cov_kwds": groups if cov_type == "cluster" else None}


@pytest.mark.parametrize("use_t", [None, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("cov_type", ROBUST)
def test_robust_errors_are_those_of_statsmodels(prostate, cov_type, weighted, use_t):
    formula, options = "lpsa ~ lcavol + lweight * svi", keywords(cov_type, 97)
    weights = prostate.age / 50 if weighted else np.ones(97)
    res = berhureg.ols(formula, prostate, penalty="none", weights=weights)
    res = res.fit(use_t=use_t, solver="newton", **options)
    peer = smf.wls(formula, prostate, weights=weights).fit(use_t=use_t, **options)
    np.testing.assert_allclose(res.cov_params(), peer.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(res.pvalues, peer.pvalues, rtol=1e-7)
    np.testing.assert_allclose(res.conf_int(), peer.conf_int(), rtol=1e-7)
    ours, theirs = (r.wald_test("lcavol = 0.5, svi = 0", scalar=True) for r in (res, peer))
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue))


def selected_design(res):
    return res.model.exog[:, res.params != 0]


def test_the_oracle_covariance_under_hubers_loss():
    res = fit(simulate(100, 8, tails=3))
    design, z = selected_design(res), res.resid.to_numpy() / res.scale
    n, q, share = 100, design.shape[1], np.mean(np.abs(z) <= M)
    factor = res.scale**2 * np.mean(z.clip(-M, M) ** 2) / share**2
    factor *= n / (n - q) * (1 + q / n * (1 - share) / share) ** 2
    expected = np.sqrt(factor * np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(res.bse.dropna(), expected, rtol=1e-8)
    assert list(res.bse.isna()) == list(res.params == 0) != [False] * 9
    assert not res.cov_params().loc[res.params == 0].to_numpy().any()
    assert res.df_resid == n - q
    assert res.sigma == pytest.approx(res.scale / 0.6765 * n / (n - q), rel=1e-4)


@pytest.mark.parametrize("cov_type", ROBUST)
def test_sandwiches_under_hubers_loss(cov_type):
    res = model(simulate(tails=3)).fit(solver="newton", **keywords(cov_type, 80))
    design, z = selected_design(res), res.resid.to_numpy() / res.scale
    inside, (n, q) = np.abs(z) <= M, design.shape
    bread = np.linalg.inv(design[inside].T @ design[inside] / res.scale)
    hat = inside / res.scale * np.einsum("ij,jk,ik->i", design, bread, design)
    scores = (
        design * (z.clip(-M, M) / (1 - hat) ** {"HC2": 0.5, "HC3": 1}.get(cov_type, 0))[:, None]
    )
    if cov_type == "cluster":
        scores = np.array([scores[group::11].sum(axis=0) for group in range(11)])
    factor = {"HC1": n / (n - q), "cluster": 1.1 * (n - 1) / (n - q)}.get(cov_type, 1)
    expected = np.sqrt(factor * np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose(res.bse.dropna(), expected, rtol=1e-8)


@pytest.mark.parametrize("p", [6, 600])
def test_ridge_has_its_exact_covariance(p):
    X, y = arrays(simulate(40, p))
    res = berhureg.PenalizedHuber(y, X, "ls", penalty="ridge", standardize=False).fit(3000.0)
    design = res.model.exog
    smoother = np.linalg.solve(design.T @ design + 3000 * np.diag(np.arange(p + 1) > 0), design.T)
    assert res.df_resid == pytest.approx(40 - np.trace(design @ smoother))
    assert res.df_resid > 20
    expected = np.sqrt(res.ssr / res.df_resid) * np.linalg.norm(smoother, axis=1)
    np.testing.assert_allclose(res.bse, expected, rtol=1e-7)


def test_shrinkage_follows_how_berhu_responds_to_the_data():
    X, y = arrays(simulate(30, 4, correlation=0.9))

    def fitted(response):
        built = berhureg.PenalizedHuber(response, X, "ls", penalty="berhu")
        return built.fit(4.0, shrinkage=True, solver="newton")

    res = fitted(y)
    slopes = np.array([(fitted(y + 1e-5 * row).params - res.params) / 1e-5 for row in np.eye(30)])
    expected = res.sigma * np.linalg.norm(slopes, axis=0)
    np.testing.assert_allclose(res.bse.fillna(0), expected, rtol=1e-3)


@each_loss
def test_the_scales_error_matches_its_variation(loss):
    X, rng = np.random.default_rng(0).normal(size=(300, 2)), np.random.default_rng(1)
    fits = [
        berhureg.PenalizedHuber(rng.laplace(size=300), X, loss, penalty="none").fit(solver="newton")
        for _ in range(300)
    ]
    scales, errors = np.array([(res.scale, res.scale_se) for res in fits]).T
    # 300 runs give a standard deviation to about 4%.
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(scales.std(), rel=0.13)


@pytest.mark.parametrize(
    "hypothesis", ["lcavol = lweight", "lcavol + 2*svi = 1, lweight", (np.eye(4)[1:3], [1, 0])]
)
def test_tests_are_those_of_statsmodels(prostate, hypothesis):
    res = berhureg.ols("lpsa ~ lcavol + lweight + svi", prostate, penalty="none").fit()
    peer = smf.ols("lpsa ~ lcavol + lweight + svi", prostate).fit()
    ours, theirs = res.t_test(hypothesis), peer.t_test(hypothesis)
    np.testing.assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-8)
    assert str(ours) == str(theirs)
    ours, theirs = res.f_test(hypothesis), peer.f_test(hypothesis)
    assert (ours.fvalue, ours.pvalue) == pytest.approx((theirs.fvalue, theirs.pvalue), rel=1e-8)


def test_a_test_on_a_dropped_column_says_why_it_cannot_be_done(prostate_fit):
    assert prostate_fit.t_test("lcavol").pvalue == pytest.approx(prostate_fit.pvalues["lcavol"])
    with pytest.raises(berhureg.InputError, match="Cannot test gleason: not selected"):
        prostate_fit.wald_test("lcavol = gleason")
    with pytest.raises(berhureg.InputError, match="Did you mean 'lcavol'"):
        prostate_fit.t_test("lcavl = 0")


@each_loss
def test_refit_is_the_unpenalized_fit_of_the_selected_columns(loss, prostate):
    res = model(prostate, loss, "lpsa ~ .").fit(solver="newton", cov_type="HC3")
    refit = res.refit()
    plain = model(prostate, loss, "lpsa ~ " + " + ".join(res.selected), penalty="none")
    plain = plain.fit(cov_type="HC3")
    assert refit.selected == res.selected
    np.testing.assert_allclose(refit.tidy().dropna().iloc[:, :6], plain.tidy().iloc[:, :6], 1e-6)
    np.testing.assert_allclose(refit.predict(prostate), plain.fittedvalues)
    assert res.refit(cov_type="oracle").use_t
    assert "ignore the selection" in " ".join(str(refit.summary()).split())


def test_a_row_that_fits_itself_leaves_its_coefficient_without_an_hc3_error(prostate):
    res = berhureg.ols("lpsa ~ lcavol + C(gleason)", prostate, penalty="none").fit(cov_type="HC3")
    assert list(res.bse.index[res.bse.isna()]) == ["C(gleason)[T.8]"]


@pytest.mark.parametrize(
    ("use_correction", "expected"),
    [
        (True, [0.7990991468032, 0.0502915910920, 0.2294214893083, 0.0132213869688]),
        (False, [0.7619111415749, 0.0479511506599, 0.2187448072244, 0.0126060978527]),
    ],
)
def test_cr3_is_that_of_rs_sandwich(prostate, use_correction, expected):
    """The figures are from sandwich 3.0.2: vcovCL(fit, g, type="HC3", cadjust=use_correction)."""
    keywords = {"groups": np.arange(1, 98) * 7 % 11, "use_correction": use_correction}
    built = berhureg.ols("lpsa ~ lcavol + svi + age", prostate, penalty="none")
    np.testing.assert_allclose(built.fit(cov_type="CR3", cov_kwds=keywords).bse, expected, 1e-9)


@pytest.mark.parametrize(("loss", "rtol"), [("ls", 1e-7), ("huber", 0.1)])
def test_cr3_is_the_jackknife_under_weights_too(loss, rtol):
    data = simulate(600, 3).assign(w=1 + np.arange(600) % 3, f=1 + np.arange(600) % 2)
    ids = np.arange(600) % 13
    options = {"penalty": "none", "weights": "w", "freq_weights": "f"}
    res = model(data, loss, **options).fit(cov_type="CR3", cov_kwds={"groups": ids})
    without = [
        model(data[ids != g], loss, **options).fit(solver="newton").params for g in range(13)
    ]
    np.testing.assert_allclose(
        res.bse, np.linalg.norm(without - res.params.to_numpy(), axis=0), rtol
    )


def test_cr3_with_a_row_per_cluster_is_hc3_on_wide_data_too():
    built = model(simulate(20, 600), "ls", penalty="ridge")
    jackknife = built.fit(50.0, cov_type="CR3", cov_kwds={"groups": np.arange(20)})
    np.testing.assert_allclose(jackknife.bse, built.fit(50.0, cov_type="HC3").bse, 1e-6)


def test_leverages_keep_every_column_that_the_fit_keeps():
    data = pd.DataFrame({"t": np.linspace(2010, 2020, 31), "y": np.sin(np.arange(31))})
    raw, orthogonal = (
        berhureg.ols(f"y ~ {terms}", data, penalty="none").fit(solver="newton").leverage
        for terms in ("t + I(t^2) + I(t^3)", "poly(t, 3)")
    )
    np.testing.assert_allclose(raw, orthogonal, 1e-5)


@pytest.mark.parametrize("loss", ["ls", "huber", "logit", "poisson", "gamma"])
@pytest.mark.parametrize("penalty", ["ridge", "berhu", "elastic-net"])
def test_the_path_and_the_covariance_count_the_same_degrees_of_freedom(loss, penalty):
    data = simulate(90)
    rng = np.random.default_rng(0)
    if loss not in ("ls", "huber"):
        data["y"] = rng.poisson(np.exp(data.y / 5)) + 0.5 * (loss == "gamma")
        data["y"] = 1 * (data.y > 1) if loss == "logit" else data.y
    options = {"lam2": 2.0} if penalty == "elastic-net" else {}
    built = model(data, loss, penalty=penalty, unpenalized=["x5", "x6"])
    res = built.fit(3.0, df="effective", shrinkage=True, cov_type="HC0", **options)
    assert res.df_model == pytest.approx(res.path.table["df"].iloc[0], abs=1e-6)
    assert res.df_model != pytest.approx(round(res.df_model), abs=1e-3)
