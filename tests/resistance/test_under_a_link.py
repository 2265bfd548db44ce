"""resistant=True under a link, under the check loss, and beside many absorbed levels."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import model

import berhureg

LOSSES = {
    "logit": lambda eta, rng: rng.binomial(1, expit(2 * eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(1 + eta)),
    "negativebinomial": lambda eta, rng: rng.negative_binomial(4, 4 / (4 + np.exp(1 + eta))),
    "gamma": lambda eta, rng: rng.gamma(4, np.exp(eta)),
    "quantile": lambda eta, rng: rng.normal(2 * eta),
}


def table(loss, n=300, p=4, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return data.assign(y=1.0 * LOSSES[loss](0.6 * data.x0 - 0.4 * data.x1, rng))


def resistant(data, loss, formula="y ~ .", **options):
    return model(data, loss, formula, **{"penalty": "none", "resistant": True, **options}).fit()


@pytest.mark.parametrize("loss", LOSSES)
def test_bad_leverage_points_are_set_aside_and_the_fit_is_that_of_the_others(loss):
    data = table(loss)
    bad = data.index.isin(data.y.nsmallest(15).index)
    data.loc[bad, "x0"] += 12
    res = resistant(data, loss)
    assert res.rejected[bad].all() and res.rejected[~bad].sum() <= 3
    others = model(data[~res.rejected], loss, penalty="none").fit()
    np.testing.assert_allclose([res.params, res.bse], [others.params, others.bse], 1e-6)
    assert (res.llf, res.llnull) == pytest.approx((others.llf, others.llnull))
    np.testing.assert_allclose(res.get_margeff().margeff, others.get_margeff().margeff, 1e-6, 1e-9)
    assert len(res.outliers()) >= 15 and res.plot_diagnostics().axes


@pytest.mark.parametrize("loss", LOSSES)
def test_clean_tables_lose_almost_no_row(loss):
    assert sum(resistant(table(loss, seed=seed), loss).rejected.sum() for seed in range(4)) <= 1


def test_leverage_points_that_only_mislead_together_are_found():
    data = table("poisson", 500)
    data.loc[:24, "x0"] *= 10
    plain, ours = (resistant(data, "poisson", resistant=flag).params.x0 for flag in (False, True))
    assert plain < 0.2 and ours > 0.5


def test_gross_counts_are_found_in_a_rare_level_that_keeps_its_other_rows():
    data = table("poisson").assign(g=["rare"] * 4 + ["a", "b"] * 148)
    data.loc[:3, "y"] = np.round(12 * np.exp(1 + 0.6 * data.x0 - 0.4 * data.x1))
    data.loc[[0, 50, 99], "y"] += 1500
    assert np.flatnonzero(resistant(data, "poisson").rejected).tolist() == [0, 50, 99]


@pytest.mark.parametrize("loss", ["logit", "poisson"])
def test_rare_events_stay(loss):
    data = table(loss, 400)
    data["y"] = 1.0 * (np.random.default_rng(1).random(400) < expit(1.5 * data.x0 - 5))
    assert 3 < data.y.sum() < 12 and not resistant(data, loss).rejected.any()


def test_an_exposure_and_its_rate_judge_the_rows_alike():
    data = table("poisson").assign(time=np.resize([1.0, 40.0, 3.5], 300))
    data["y"] = np.random.default_rng(1).poisson(data.time * np.exp(data.x0 / 2))
    data.loc[[3, 6], "y"] += 60
    counts = resistant(data, "poisson", exposure="time")
    rates = resistant(data.assign(y=data.y / data.time), "poisson", weights="time")
    assert np.flatnonzero(counts.rejected).tolist() == [3, 6]
    np.testing.assert_allclose(rates.params, counts.params, 1e-6)


def test_a_group_of_trials_is_judged_as_a_whole():
    data = table("logit", 60)
    data["s"] = np.random.default_rng(1).binomial(50, expit(data.x0))
    data.loc[data.x0.idxmax(), "s"] = 5
    res = resistant(data, "logit", "cbind(s, 50 - s) ~ x0 + x1")
    assert res.rejected[res.rejected].index.tolist() == [data.x0.idxmax()]


def test_gross_counts_are_found_among_more_columns_than_rows():
    data = table("poisson", 100, 120)
    data.loc[:3, "y"] += 300
    res = berhureg.poisson("y ~ .", data, resistant=True).fit(20.0)
    assert np.flatnonzero(res.rejected).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("loss", ["ls", "huber", "poisson"])
def test_outliers_are_found_beside_many_absorbed_levels(loss):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(1250) // 5, "x": rng.normal(size=1250)})
    level = rng.normal(size=250)[data.unit]
    eta = 0.5 * data.x + level
    data["y"] = rng.poisson(np.exp(3 + eta)) if loss == "poisson" else rng.normal(4 * eta) * 1e3
    data["x"] += 20 * level
    rows = np.arange(0, 1250, 41)
    data.loc[rows[::2], "x"] += 15
    data.loc[rows[1::2], "y"] += 3e4
    rejected = resistant(data, loss, "y ~ x | unit").rejected
    assert rejected[rows].all() and rejected.sum() <= len(rows) + 6


def test_a_predictor_that_is_mostly_zero_loses_no_row():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": (rng.random(600) < 0.3) * rng.integers(1, 6, 600)})
        data["z"] = rng.normal(size=600)
        data["y"] = rng.binomial(1, expit(0.55 * data.x + 0.45 * data.z - 2.5))
        assert not resistant(data, "logit").rejected.any()


def test_a_quantile_seldom_loses_rows_to_a_growing_spread_and_then_says_so():
    fits = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.8, 600)
        data = pd.DataFrame({"x": x, "y": 1 + x + x * rng.exponential(size=600)})
        fits.append(resistant(data, "quantile"))
    trimmed = [res for res in fits if res.rejected.any()]
    assert len(trimmed) <= 2
    assert all("The noise changes" in " ".join(res.notes) for res in trimmed)
