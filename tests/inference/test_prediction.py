"""Predictions, their intervals, and the row-by-row diagnostics."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import M, each_loss, fit, model, simulate

import berhureg


@pytest.mark.parametrize("cov_type", ["oracle", "HC1"])
@pytest.mark.parametrize("weighted", [False, True])
def test_intervals_are_those_of_statsmodels(prostate, weighted, cov_type):
    formula, new = "lpsa ~ lcavol + C(svi) * age", prostate.iloc[[3, 50, 96]].assign(age=70)
    weights = prostate.age / 50 if weighted else np.ones(97)
    res = berhureg.ols(formula, prostate, penalty="none", weights=weights).fit(cov_type=cov_type)
    peer = smf.wls(formula, prostate, weights=weights)
    peer = peer.fit(cov_type=cov_type.replace("oracle", "nonrobust"))
    for data, options in ((None, {}), (new, {"weights": np.array([1, 2, 0.5])})):
        ours, theirs = (r.get_prediction(data, **options).summary_frame(0.1) for r in (res, peer))
        pd.testing.assert_frame_equal(ours, theirs.set_axis(ours.index), rtol=1e-8)


@pytest.mark.parametrize("tails", [1.5, 3, 100])
def test_observation_intervals_hold_their_level_with_heavy_tails(tails):
    covered = []
    for seed in range(60):
        data = simulate(600, seed=seed, tails=tails)
        frame = fit(data[:100], penalty="adaptive-lasso").get_prediction(data[100:]).summary_frame()
        covered.append(data.y[100:].between(frame.obs_ci_lower, frame.obs_ci_upper).mean())
    assert abs(np.mean(covered) - 0.95) < 3 * np.std(covered) / np.sqrt(60) + 0.005


def test_one_row_out_for_each_row_in(prostate, prostate_fit):
    new = prostate.iloc[[0, 1, 2]].set_axis(["a", "a", "b"]).drop(columns="lpsa")
    new = new.assign(lcavol=[new.lcavol.iloc[0], np.nan, new.lcavol.iloc[2]], gleason=np.nan)
    expected = prostate_fit.fittedvalues[:3].mask([False, True, False]).set_axis(new.index)
    pd.testing.assert_series_equal(prostate_fit.predict(new), expected)
    frame = prostate_fit.get_prediction(new.iloc[:, ::-1]).summary_frame()
    np.testing.assert_allclose(frame["mean"], expected)
    assert list(frame.isna().sum(axis=1)) == [0, 6, 0]
    with pytest.raises(berhureg.InputError, match="no column 'lcavol'"):
        prostate_fit.predict(new.drop(columns="lcavol"))


@each_loss
def test_intervals_survive_a_huge_mean_and_unpenalized_columns(loss):
    data = simulate()
    near, far = (fit(d, loss, unpenalized="x5") for d in (data, data.assign(x1=data.x1 + 1e9)))
    frames = [res.get_prediction().summary_frame() for res in (near, far)]
    np.testing.assert_allclose(*frames, atol=1e-5)
    expected = np.einsum("ij,jk,ik->i", near.model.exog, near.cov_params(), near.model.exog)
    np.testing.assert_allclose(frames[0]["mean_se"] ** 2, expected)


@pytest.mark.parametrize("p", [3, 20])
@pytest.mark.parametrize("penalty", ["none", "adaptive-berhu"])
def test_clean_data_has_few_outliers(p, penalty):
    fits = [fit(simulate(100, p, seed), penalty=penalty) for seed in range(25)]
    assert np.mean([len(res.outliers()) for res in fits]) <= 1.0
    assert np.mean([(res.robust_weights < 1).mean() for res in fits]) > 0.3


@pytest.mark.parametrize("penalty", ["none", "adaptive-berhu"])
def test_the_stack_loss_outlier_is_found(penalty):
    data = sm.datasets.stackloss.load_pandas().data.set_axis(range(1, 22))
    res = berhureg.rlm("STACKLOSS ~ .", data, penalty=penalty).fit(solver="newton")
    table = res.outliers()
    assert 21 in table.index
    assert table["std_resid"].abs().is_monotonic_decreasing
    np.testing.assert_allclose(table["resid"], res.resid[table.index])
    np.testing.assert_allclose(res.robust_weights, (M * res.scale / res.resid.abs()).clip(upper=1))


def test_leverage_is_the_hat_matrixs_diagonal(prostate, prostate_fit):
    peer = smf.ols("lpsa ~ " + " + ".join(prostate_fit.selected), prostate).fit()
    np.testing.assert_allclose(prostate_fit.leverage, peer.get_influence().hat_matrix_diag)


@pytest.mark.parametrize("seed", range(30))
def test_the_grouping_bound_holds(seed):
    rng = np.random.default_rng(seed)
    data = simulate(30, 6, seed, correlation=rng.choice([0, 0.9, 0.999]))
    options = {
        "penalty": str(rng.choice(["berhu", "adaptive-berhu"])),
        "standardize": bool(rng.integers(2)),
        "L": rng.uniform(0.3, 3),
        "weights": rng.uniform(0.5, 2, 30) if seed % 3 == 0 else None,
    }
    built = model(data, "ls", "y ~ ." if seed % 4 else "y ~ . - 1", **options)
    sizes = built.fit(solver="newton").path.table["df"]
    res = built.fit(rng.choice(sizes.index[sizes >= 2]), solver="newton")
    table = res.grouping()
    assert len(table) == len(res.selected) * (len(res.selected) - 1) // 2 > 0
    assert (table["difference"] <= table["bound"]).all()


def test_the_grouping_bound_is_the_theorems():
    data = simulate(40, 3)
    data = (data - data.mean()) / np.linalg.norm(data - data.mean(), axis=0)
    res = model(data, "ls", penalty="berhu", standardize=False).fit(0.05)
    knee = 1.345 * res.tau
    for pair in res.grouping().itertuples():
        a, b = res.params[[pair.first, pair.second]]
        factor = min(1, abs(a) / knee, abs(b) / knee, abs(a * b) / knee**2)
        correlation = data[pair.first] @ data[pair.second]
        assert pair.bound == pytest.approx(2 * knee / 0.05 * np.sqrt(2 - 2 * factor * correlation))
        assert (pair.difference, pair.correlation) == pytest.approx((abs(a - b), correlation))


def test_grouping_says_where_it_does_not_apply(prostate_fit):
    with pytest.raises(berhureg.InputError, match="the paper leaves it open"):
        prostate_fit.grouping()
    with pytest.raises(berhureg.InputError, match="needs a BerHu penalty"):
        fit(simulate(), "ls", penalty="lasso").grouping()
