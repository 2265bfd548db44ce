"""Inference that allows for the selection."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import each_loss, fit, model, simulate

import berhureg
from berhureg.datasets import make_block_data
from berhureg.fitting.steps import plain_fit
from berhureg.inference.selective import splitting, truncated


def orthogonal(z, n=64):
    """Columns of unit deviation whose estimates are exactly `z` standard errors."""
    basis = np.linalg.qr(np.c_[np.ones(n), np.random.default_rng(0).normal(size=(n, len(z) + 1))])[
        0
    ]
    y = basis[:, 1:-1] @ z + basis[:, -1] * np.sqrt(n - len(z) - 1)
    return pd.DataFrame(basis[:, 1:-1] * np.sqrt(n)).add_prefix("x").assign(y=y)


def test_the_lasso_on_orthogonal_columns_has_its_closed_form():
    z, edge, law = np.array([2.05, -2.6, 4.0, 30.0, 0.3]), 2.0, stats.t(58)
    found = model(orthogonal(z), "ls", penalty="lasso").fit(2 * 8 * edge).selective()
    np.testing.assert_allclose(found.params * 8, z[:4])
    np.testing.assert_allclose(found.pvalues[:3], law.sf(np.abs(z[:3])) / law.sf(edge), rtol=0.1)
    for observed, low in zip(z[[0, 2, 3]], 8 * found.conf_int()[0].iloc[[0, 2, 3]], strict=True):
        above = law.sf(observed - low) / (law.sf(edge - low) + law.cdf(-edge - low))
        assert above == pytest.approx(0.025, rel=0.1)


def test_a_whole_term_has_its_closed_form():
    data = orthogonal(np.array([2.0, 2.0, 1.0]))
    built = berhureg.PenalizedHuber(
        data.y, data.iloc[:, :3], "ls", penalty="lasso", groups=list("ggg")
    )
    law = stats.f(3, 60)  # the group enters once the root mean square of z passes 1.4
    found = built.fit(2 * 8 * 1.4).selective()
    assert found.term_pvalues["g"] == pytest.approx(law.sf(3) / law.sf(1.4**2), rel=0.1)


def test_a_split_tests_a_term_by_f_on_its_second_half(monkeypatch):
    data = simulate(120).assign(g=list("abcd") * 30)
    data["y"] += 4 * (data.g == "b")
    halves = []

    def recording(sample, *arguments):
        halves.append(sample.response)
        return plain_fit(sample, *arguments)

    monkeypatch.setattr(splitting, "plain_fit", recording)
    res = fit(data, "ls", "y ~ g + x1", select="terms", unpenalized="g")
    found = res.selective("split", n_splits=1)
    theirs = smf.ols("y ~ g + x1", data[data.y.isin(halves[0])]).fit()
    assert theirs.nobs == 60
    pvalue = theirs.wald_test_terms(scalar=True).table.loc["g", "pvalue"]
    assert found.term_pvalues["g"] == pytest.approx(2 * pvalue, rel=1e-6, abs=0)


@pytest.mark.parametrize("z", [-40.5, 40.01, 45.0])
def test_far_tails_stay_finite(z):
    region = [-np.inf, -40.0, 40.0, np.inf]
    expected = np.exp(stats.norm.logsf(abs(z)) - stats.norm.logsf(40))
    assert truncated.pvalue(z, region, np.inf) == pytest.approx(expected)
    for df in (5.0, np.inf):
        assert np.isfinite(truncated.interval(abs(z), region[2:], df, 0.05)).all()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_strong_and_unpenalized_effects_get_the_full_models_interval(cov_type):
    data = simulate(200).assign(w=np.arange(200) % 3 + 1.0)
    res = model(data, "ls", weights="w", unpenalized="x6").fit(cov_type=cov_type)
    full = smf.wls("y ~ x1 + x2 + x3 + x4 + x5 + x6", data, weights=data.w).fit(cov_type=cov_type)
    names = ["x1", "x2", "x6"]
    np.testing.assert_allclose(
        res.selective().conf_int().loc[names], full.conf_int().loc[names], 1e-5
    )


@each_loss
def test_selected_noise_has_uniform_p_values(loss):
    selective, naive = [], []
    for seed in range(60):
        data = pd.DataFrame(np.random.default_rng(seed).normal(size=(60, 7))).add_prefix("x")
        res = model(data, loss, "x0 ~ .", penalty="lasso").fit(22.0, solver="newton")
        selective += list(res.selective().pvalues)
        naive += list(res.refit().pvalues[res.selected])
    assert stats.kstest(selective, "uniform").pvalue > 0.01 > stats.kstest(naive, "uniform").pvalue


def test_a_bundles_sum_is_sharp_where_its_members_are_not():
    data = make_block_data(1, 150, p=16, seed=0).data
    found = fit(data, "ls").relax().selective()
    sums, scaled = found.tidy_bundles(), data / data.std() * data.x1.std()
    full = smf.ols(f"y ~ {'+'.join(data.columns[:-1])}", scaled.assign(y=data.y)).fit()
    expected = full.t_test("x1 + x2 + x3 + x4 + x5").conf_int()[0]
    np.testing.assert_allclose(sums[["ci_lower", "ci_upper"]].iloc[0], expected, rtol=1e-4)
    assert found.tidy().std_err.min() > 5 * sums.std_err.max()
    assert "Bundle 3" in str(found.summary())


@each_loss
def test_wide_data_is_split(loss):
    found = fit(simulate(100, 150, correlation=0), loss).relax().selective(n_splits=5)
    low, high = found.conf_int().to_numpy().T
    assert found.method == "split"
    assert found.pvalues["x1"] < 0.01
    assert np.isfinite([low, high]).all()
    assert list((low > 0) | (high < 0)) == list(found.pvalues < 0.05)


def test_splits_follow_the_seed_and_not_the_workers():
    res = fit(simulate(), "ls")
    first, again, other = (
        res.selective("split", n_splits=3, seed=s, n_jobs=j).tidy()
        for s, j in [(1, 1), (1, 2), (2, 1)]
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_an_empty_model_has_nothing_to_test():
    for method in ("conditional", "split"):
        found = model(simulate()).fit(1e9).selective(method, n_splits=2)
        assert found.pvalues.empty
        assert "nothing to test" in str(found.summary())


def test_the_plot_shows_the_intervals():
    found = fit(simulate(), "ls").selective()
    ax, table = found.plot().axes[0], found.tidy()
    ends = sorted(bar[0, 0] for bars in ax.collections for bar in bars.get_segments())
    np.testing.assert_allclose(ends, sorted(table.ci_lower / table.std_err))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(simulate(), penalty="ridge").selective(), "makes none"),
        (lambda: fit(simulate()).refit().selective(), "before any refit"),
        (lambda: fit(simulate(30, 50)).selective("conditional"), "Use method='split'"),
        (lambda: fit(simulate()).selective("splits"), "Did you mean 'split'"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(berhureg.InputError, match=message):
        call()
