"""`y ~ x | g` equals the same model with unpenalized dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import each_loss, model, simulate

import berhureg
from berhureg.matrices import grams

ROWS = np.arange(270)
DATA = simulate(270, 5, tails=4).assign(
    firm=ROWS // 9, year=ROWS % 9, k=np.random.default_rng(0).choice(list("abc"), 270)
)
DATA["x1"] += np.sin(DATA.firm)
DATA["y"] += 4 * np.sin(DATA.firm) + DATA.year / 3 + 2 * (DATA.k == "b")
DATA["w"] = 1 + np.cos(ROWS) ** 2
TERMS = "y ~ k + x1 + x2 + x3 + x4 + x5"
BY_FIRM = {"cov_kwds": {"groups": DATA.firm}}
CASES = {
    "default": ({}, {}),
    "weights": ({"weights": "w", "freq_weights": 1 + 2 * (ROWS % 4 == 0), "offset": "x5"}, {}),
    "no penalty": ({"penalty": "none"}, {}),
    "lasso": ({"penalty": "adaptive-lasso"}, {"cov_type": "HC1"}),
    "unpenalized": ({"unpenalized": ["x4"]}, {"cov_type": "HC3", "lam": 9.0}),
    "terms": ({"select": "terms"}, {"cov_type": "cluster", "lam": 9.0, **BY_FIRM}),
    "ridge": ({"penalty": "ridge"}, {"lam": [1.0, 10.0, 99.0], "criterion": "aic"}),
    "folds": ({"penalty": "berhu"}, {"lam": [0.1, 3.0, 30.0], "cv": (ROWS + ROWS // 9) % 3}),
}


def both(loss, options, fit_options, data=DATA, factors=("firm", "year")):
    dummies = [f"C({name})" for name in factors]
    free = {"unpenalized": [*dummies, *options.get("unpenalized", ())]}
    absorbed = model(data, loss, f"{TERMS} | {' + '.join(factors)}", **options)
    spelt_out = model(data, loss, f"{TERMS} + {' + '.join(dummies)}", **options | free)
    return absorbed.fit(**fit_options), spelt_out.fit(solver="newton", **fit_options)


def assert_same(res, expected, data=DATA, tolerance=1e-6):
    names = res.params.index
    np.testing.assert_allclose(res.params, expected.params[names], atol=tolerance)
    np.testing.assert_allclose(res.bse, expected.bse[names], rtol=10 * tolerance)
    np.testing.assert_allclose(res.predict(data), expected.predict(data), atol=10 * tolerance)
    for name in ("df_resid", "df_model", "sigma", "rsquared", "llf"):
        assert getattr(res, name) == pytest.approx(getattr(expected, name), rel=tolerance)
    assert res.converged


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@each_loss
@pytest.mark.parametrize("case", CASES)
def test_absorbed_effects_equal_unpenalized_dummies(case, loss):
    res, expected = both(loss, *CASES[case])
    res = pickle.loads(pickle.dumps(res))
    assert_same(res, expected)
    np.testing.assert_allclose(res.leverage, expected.leverage, atol=1e-8)
    np.testing.assert_allclose(res.path.table["df"], expected.path.table["df"], atol=1e-5)
    if case == "folds" and loss == "ls":
        np.testing.assert_allclose(res.path.table["criterion"], expected.path.table["criterion"])


@each_loss
def test_the_later_steps_do_too(loss, monkeypatch):
    monkeypatch.setattr(grams, "_WIDEST_COMPLEMENT", 0)
    res, expected = both(loss, {}, {})
    assert_same(res.refit(), expected.refit())
    assert_same(res.relax(), expected.relax(), tolerance=1e-6 if loss == "ls" else 1e-3)
    draws = [each.at(9.0).bootstrap(2).draws[res.params.index] for each in (res, expected)]
    np.testing.assert_allclose(*draws, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped, as collinear", "ignore:The design matrix is rank")
@pytest.mark.parametrize(
    "factors", [("firm",), ("industry", "firm"), ("firm", "year", "age"), ("firm", "island")]
)
def test_singletons_and_nested_or_unlinked_factors(factors):
    data = DATA.assign(firm=DATA.firm.mask(ROWS < 3, -1 - ROWS), industry=DATA.firm // 5)
    data = data.assign(age=data.year - data.firm % 3, island=data.year + 9 * (data.firm > 14))
    res, expected = both("ls", {"penalty": "none"}, {}, data, factors)
    assert_same(res, expected, data)
    peer = smf.ols(TERMS + "".join(f" + C({name})" for name in factors), data).fit()
    assert res.df_resid == peer.df_resid
    np.testing.assert_allclose(res.bse, peer.bse[res.params.index])
    total = sum(data[name].map(effects) for name, effects in res.fixed_effects.items())
    np.testing.assert_allclose(res.model.exog @ res.params + total, peer.fittedvalues)


def test_the_jackknife_by_firm_equals_that_with_dummies():
    assert_same(*both("ls", {"penalty": "none"}, {"cov_type": "CR3", **BY_FIRM}, factors=["firm"]))


def test_a_column_that_the_effects_absorb_is_named():
    with pytest.warns(berhureg.DataWarning, match="absorbed.*: size"):
        res = berhureg.rlm("y ~ x1 + size | firm", DATA.assign(size=1e3 + DATA.firm**2)).fit()
    assert res.params["size"] == 0
    assert np.isnan(res.bse["size"])


def test_the_dot_holes_and_the_summary():
    data = DATA.drop(columns="w").assign(firm=DATA.firm.mask(ROWS == 0).mask(ROWS == 1, 99))
    res = berhureg.ols("y ~ . | firm + year", data).fit()
    assert list(res.params.index) == ["k[T.b]", "k[T.c]", "x1", "x2", "x3", "x4", "x5"]
    assert res.nobs == 269
    assert np.isnan(res.predict(data)[0])
    assert "Absorbed firm: 31 levels, 1 with a single row" in str(res.summary())
    assert res.fixed_effects["year"][0] == 0


def test_new_rows_need_levels_that_the_fit_links():
    data = DATA.assign(industry=DATA.firm // 5)
    res = berhureg.ols("y ~ x1 | firm + industry", data).fit()
    new = data[:2].assign(industry=[0, 3])
    assert res.predict(new).isna().tolist() == [False, True]
    with pytest.raises(berhureg.InputError, match="'firm' has the value 77"):
        res.predict(new.assign(firm=77))


@pytest.mark.parametrize(
    ("formula", "options", "call", "message"),
    [
        ("y ~ x1 | firm | year", {}, None, "one '|'"),
        ("y ~ x1 |", {}, None, "one '|'"),
        ("y ~ 1 | firm", {}, None, "needs a term before"),
        ("y ~ x1 + (1 | firm)", {}, None, "Random effects"),
        ("y ~ x1 | firm", {"resistant": "cells"}, None, "does not go with absorbed"),
        ("y ~ x1 | firm", {"bounds": {"x1": (0, 1)}}, None, "does not go with absorbed"),
        (
            "y ~ x1 | year",
            {},
            lambda m: m.fit(cov_type="cluster", **BY_FIRM).selective(),
            "one cluster",
        ),
        ("y ~ x1 | year", {}, lambda m: m.fit(cov_type="CR3", **BY_FIRM), "within one cluster"),
    ],
)
def test_what_is_refused(formula, options, call, message):
    with pytest.raises(berhureg.InputError, match=message.replace("|", r"\|")):
        (call or id)(berhureg.rlm(formula, DATA, **options))


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("use_correction", [False, True])
def test_two_way_clusters_equal_statsmodels(use_correction, use_t):
    labels = DATA[["firm", "year"]]
    keywords = {"groups": labels.to_numpy(), "use_correction": use_correction}
    options = {"cov_type": "cluster", "use_t": use_t}
    peer = smf.ols("y ~ x1 + x2", DATA).fit(cov_kwds=keywords, **options)
    built = berhureg.ols("y ~ x1 + x2", DATA, penalty="none")
    for groups in (["firm", "year"], labels, labels.to_numpy(), (DATA.year, DATA.firm)):
        res = built.fit(cov_kwds=keywords | {"groups": groups}, **options)
        pd.testing.assert_frame_equal(res.cov_params(), peer.cov_params(), rtol=1e-9)
        pd.testing.assert_series_equal(res.pvalues, peer.pvalues, rtol=1e-7, check_names=False)


def test_two_way_clusters_with_the_later_steps():
    res = berhureg.rlm(TERMS, DATA).fit(cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    assert "x1" in res.relax().selected
    assert pickle.loads(pickle.dumps(res)).refit().bse.equals(res.refit().bse)
    for call in (res.bootstrap, res.selective):
        with pytest.raises(berhureg.InputError, match="[Tt]wo sets of clusters"):
            call()
