"""The note on what a fit clearly lacks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import each_loss, fit, model, simulate


def called_for(res):
    notes = [note for note in res.notes if note.startswith("The data clearly call for ")]
    return notes[0][26:].partition(", which")[0].split(", ") if notes else []


@each_loss
def test_it_names_the_real_columns_and_not_their_neighbours(loss):
    res = model(simulate(200, correlation=0.6), loss).fit(lam=1e6)
    assert sorted(called_for(res)) == ["x1", "x2", "x3"]
    assert called_for(res.relax()) == []


@each_loss
def test_it_names_a_factor_whose_levels_are_too_many_for_the_criterion(loss):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    data = pd.DataFrame({"x": rng.normal(size=600), "f": ids.astype(str).astype(object) + "a"})
    data["y"] = data.x + 0.33 * rng.normal(size=30)[ids] + rng.normal(size=600)
    assert smf.ols("y ~ x + f", data).fit().wald_test_terms(scalar=True).table.pvalue.f < 1e-4
    res = fit(data, loss, select="terms")
    assert (res.selected_terms, called_for(res)) == (["x"], ["f"])


def test_it_sees_columns_that_mask_each_other():
    data = simulate(200, correlation=0)
    data["x5"] = data.x4 + 0.05 * data.x5
    data["y"] = np.random.default_rng(1).normal(size=200) + 8 * (data.x5 - data.x4)
    assert sorted(called_for(model(data, "ls").fit(lam=1e6))) == ["x4", "x5"]


def test_it_has_the_level_of_bonferronis_f_test():
    fired = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(np.linalg.qr(np.c_[np.ones(40), rng.normal(size=(40, 4))])[0][:, 1:])
        data = data.add_prefix("x").assign(y=lambda d: 2.8 * d.x0 + rng.normal(size=40))  # noqa: B023
        clear = 4 * smf.ols("y ~ x0 + x1 + x2 + x3", data).fit().pvalues[1:].min() < 0.018
        assert bool(called_for(model(data, "ls").fit(lam=1e6, solver="newton"))) == clear
        fired += clear
    assert 10 <= fired <= 30


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("pvalue", [0.1, 0.001])
def test_a_factor_is_named_by_its_f_test(pvalue, cov_type):
    # Residuals all of one size leave the robust test close to the ordinary one.
    level = np.repeat(np.arange(6), 40)
    effects = (level - 2.5) / level.std() * np.sqrt(5 * stats.f.isf(pvalue, 5, 234) / 234)
    data = pd.DataFrame({"f": level, "y": effects + (-1.0) ** np.arange(240)})
    assert smf.ols("y ~ C(f)", data).fit().f_pvalue == pytest.approx(pvalue)
    res = model(data, "ls", "y ~ C(f)", select="terms").fit(lam=1e6, cov_type=cov_type)
    assert called_for(res) == (["C(f)"] if pvalue < 0.018 else [])


def test_it_follows_the_covariance():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    data = pd.DataFrame(rng.normal(size=(30, 9))[ids]).add_prefix("x").rename(columns={"x8": "y"})
    built = model(data.assign(y=data.y + rng.normal(size=600)), "ls")
    assert called_for(built.fit(lam=1e6))
    assert not called_for(built.fit(lam=1e6, cov_type="cluster", cov_kwds={"groups": ids}))


def test_it_spares_what_the_user_ruled_out():
    options = {"penalty": "lasso", "penalty_weights": {"x1": np.inf}, "bounds": {"x2": (0, None)}}
    assert called_for(model(simulate(200), "ls", **options).fit(lam=1e6)) == ["x3"]


def test_the_second_stage_keeps_the_notes_that_still_hold():
    with pytest.warns(UserWarning, match="of your grid"):
        first = model(simulate(), "ls").fit(lam=[30, 40, 50])
    assert any("of your grid" in note for note in first.relax().notes)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 120))
    dense = fit(pd.DataFrame(X).add_prefix("x").assign(y=X.sum(axis=1)), "ls")
    limits = [note for note in dense.notes if "limited" in note]
    assert limits and set(limits) <= set(dense.relax().notes)
