"""The table of terms, against statsmodels and the shares' definition."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.linalg import sqrtm
from statsmodels.stats.anova import anova_lm
from support import fit, model, simulate

RNG = np.random.default_rng(1)
DATA = simulate(120).assign(g=RNG.choice(list("abc"), 120), h=RNG.choice(list("uv"), 120))
DATA = DATA.assign(y=DATA.y + (DATA.g == "b") * DATA.x1, w=RNG.uniform(0.5, 2, 120))


@pytest.mark.parametrize(
    "formula",
    ["y ~ g * h * x1 + x2", "y ~ bs(x1, 4) + g:x2 + x3 * x4 + I(x3**2)", "y ~ 0 + g + h + x1"],
)
def test_it_is_statsmodels_type_two_table(formula):
    ours = model(DATA, "ls", formula, penalty="none", weights="w").fit().term_table()
    theirs = anova_lm(smf.wls(formula, DATA, weights=DATA.w).fit(), typ=2).drop("Residual")
    np.testing.assert_allclose(ours[["sum_sq", "df", "F", "p_value"]], theirs, rtol=1e-6)
    assert list(ours.index) == list(theirs.index)
    assert ours["share"].sum() == pytest.approx(1)


def test_its_tests_follow_the_covariance():
    ours = model(DATA, "ls", "y ~ g * x1", penalty="none").fit(cov_type="HC3", use_t=True)
    theirs = anova_lm(smf.ols("y ~ g * x1", DATA).fit(), typ=2, robust="hc3")[:-1]
    np.testing.assert_allclose(ours.term_table()[["F", "p_value"]], theirs[["F", "PR(>F)"]])


@pytest.mark.parametrize("loss", ["ls", "logit"])
def test_under_the_normal_law_f_is_chi_squared_over_its_degrees_of_freedom(loss):
    data = DATA.assign(y=1 * (DATA.y > 1)) if loss == "logit" else DATA
    ours = model(data, loss, "y ~ g + x1", penalty="none").fit(cov_type="HC0").term_table()
    peer = smf.logit if loss == "logit" else smf.ols
    tests = peer("y ~ g + x1", data).fit(cov_type="HC0", disp=0).wald_test_terms(scalar=True)
    theirs = tests.table.loc[["g", "x1"]].astype(float)
    assert ours["df"].tolist() == [2, 1]
    np.testing.assert_allclose(ours["F"], theirs["statistic"] / [2, 1], rtol=1e-6)
    np.testing.assert_allclose(ours["p_value"], theirs["pvalue"], rtol=1e-6)


def test_shares_are_squared_car_scores():
    data = simulate(correlation=0.6)
    correlations = data.corr().to_numpy()
    scores = np.linalg.solve(sqrtm(correlations[:-1, :-1]), correlations[:-1, -1])
    shares = fit(data, "ls", penalty="none").term_table()["share"]
    np.testing.assert_allclose(shares, scores**2 / (scores @ scores))


def test_shares_ignore_units_origins_and_contrasts():
    first = fit(DATA, "huber", "y ~ g * x1 + x2 + I(x2**2)", penalty="none")
    moved = DATA.assign(x1=1e4 * (DATA.x1 + 500), x2=DATA.x2 - 30)
    second = fit(moved, "huber", "y ~ 0 + C(g, Sum) * x1 + x2 + I(x2**2)", penalty="none")
    np.testing.assert_allclose(*(r.term_table()["share"] for r in (first, second)), atol=1e-6)


def test_dropped_terms_have_no_test_and_no_share():
    res = fit(DATA, formula="y ~ . - w", select="terms").relax()
    table = res.term_table()
    assert list(table.index[table["selected"]]) == res.selected_terms
    assert table.loc["x6"].fillna(-1).tolist() == [False, 0, -1, -1, -1, 0]
    assert table.loc["x2", "p_value"] == pytest.approx(res.pvalues["x2"], rel=1e-6, abs=0)
    assert not model(DATA).fit(1e9).term_table()["selected"].any()


def test_duplicates_share_equally_and_have_no_sum_of_squares():
    table = fit(DATA.assign(twin=DATA.x1), "ls", "y ~ x1 + twin + x2", penalty="ridge").term_table()
    assert table["sum_sq"].isna().tolist() == [True, True, False]
    assert table.loc["x1", "share"] == pytest.approx(table.loc["twin", "share"])
