"""What the data cannot give is NaN or flagged, with the reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import each_loss, model, simulate

import berhureg


def sites():
    data = simulate(100, 3).assign(site=np.repeat(list("abcde"), 20))
    return data.assign(y=data.y + 3 * (data.site == "b"))


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


@each_loss
@pytest.mark.parametrize("penalty", ["none", "ridge"])
@pytest.mark.parametrize("formula", ["y ~ site", "y ~ 0 + site", "y ~ site + x1"])
def test_dummies_clustered_by_themselves_have_no_error(loss, penalty, formula):
    data = sites()
    res = model(data, loss, formula, penalty=penalty).fit(
        None if penalty == "none" else 1.0, **clustered(data.site)
    )
    assert res.bse.filter(like="site").isna().all()
    assert any("one cluster" in note for note in res.notes)
    with pytest.warns(berhureg.BerhuregWarning, match="one cluster"):
        assert np.isnan(res.t_test(f"{res.params.index[1]} = 0").pvalue)


def test_a_slope_beside_clustered_dummies_keeps_its_error():
    data = sites()
    ours = model(data, "ls", "y ~ site + x1", penalty="none").fit(**clustered(data.site))
    theirs = smf.ols("y ~ site + x1", data).fit(**clustered(pd.factorize(data.site)[0]))
    assert ours.bse["x1"] == pytest.approx(theirs.bse["x1"])


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("rows", [1, 4])
def test_a_level_without_residuals_has_no_robust_error(cov_type, rows):
    data = sites()
    data.loc[: rows - 1, ["site", "y"]] = ["z", 1.0]
    res = model(data, "ls", "y ~ 0 + site", penalty="none").fit(cov_type=cov_type)
    assert list(res.bse.isna()) == [False] * 5 + [True]


@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_clusters_test_fewer_restrictions_than_their_number(lam):
    res = model(sites(), "ls", "y ~ . - site").fit(lam, **clustered(np.arange(100) % 3))
    assert res.f_test("x1 = 0, x2 = 0, x1 = x2").df_num == 2
    with pytest.warns(berhureg.BerhuregWarning, match="3 clusters cannot test 3"):
        test = res.f_test("x1 = 0, x2 = 0, x3 = 0")
    assert np.isnan([test.fvalue, test.pvalue]).all()


@pytest.mark.parametrize("rows", [2, 3, 4, 6, 10])
def test_hubers_sigma_is_right_or_flagged(rows):
    unit = np.repeat(np.arange(60), rows)
    data = pd.DataFrame({"unit": unit, "y": np.random.default_rng(0).normal(size=len(unit))})
    res = model(data, "huber", "y ~ C(unit)", penalty="none").fit()
    flagged = any("sigma cannot be trusted" in note for note in res.notes)
    assert flagged == (rows < 6)
    assert flagged or res.sigma**2 == pytest.approx(data.groupby("unit").y.var().mean(), rel=0.2)


def test_the_note_on_ties_counts_frequencies():
    data = simulate(40, 3).assign(f=1)
    data.loc[0, "f"] = 30
    weighted = model(data, freq_weights="f", penalty="none").fit()
    repeated = model(data.loc[data.index.repeat(data.f)].drop(columns="f"), penalty="none").fit()
    assert weighted.notes == repeated.notes
    assert any("in 43% of the rows" in note for note in weighted.notes)
