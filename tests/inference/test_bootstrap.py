"""The bootstrap repeats the whole procedure."""

import numpy as np
import pandas as pd
import pytest
from support import each_loss, fit, model, simulate

import berhureg


@each_loss
def test_a_draw_is_the_tuned_fit_of_its_resample(loss):
    data = simulate(50)
    boot = fit(data, loss).bootstrap(3, seed=7)
    for number, draw in boot.draws.iterrows():
        counts = np.random.default_rng([7, number]).multinomial(50, np.full(50, 1 / 50))
        np.testing.assert_allclose(
            draw, fit(data.loc[data.index.repeat(counts)], loss).params, 1e-6
        )


def test_errors_without_a_penalty_are_close_to_the_sandwich():
    data = simulate(300, 3)
    res = model(data, "ls", penalty="none").fit(cov_type="HC0")
    boot = res.bootstrap(600)
    np.testing.assert_allclose(boot.bse, res.bse, rtol=0.1)
    assert ((boot.conf_int() - res.conf_int()).abs().max(axis=1) < 0.5 * res.bse).all()


def test_clusters_are_resampled_whole():
    groups = np.arange(400) // 10
    data = simulate(40, 3).iloc[groups]
    res = model(data, "ls", penalty="none").fit(cov_type="cluster", cov_kwds={"groups": groups})
    boot = res.bootstrap(400)
    np.testing.assert_allclose(boot.bse, res.bse, rtol=0.2)
    assert "40 clusters" in str(boot.summary())
    rows = model(data, "ls", penalty="none").fit()
    assert rows.bootstrap(400, groups=groups).draws.equals(boot.draws)


def test_selection_frequencies_tell_signal_from_noise():
    boot = fit(simulate(150)).bootstrap(40)
    assert list(boot.selection_frequency[:4]) == [1, 1, 1, 1]
    assert boot.selection_frequency[4:].max() < 0.6
    pd.testing.assert_series_equal(boot.tidy()["std_err"], boot.draws.std(), check_names=False)


@pytest.mark.parametrize("rare", ["a", "z"])
@pytest.mark.parametrize("penalty", ["none", "adaptive-berhu"])
def test_a_resample_may_lose_a_level(rare, penalty):
    data = simulate(60, 3).assign(g=[rare, *"mn" * 29, "m"])
    boot = fit(data, "ls", penalty=penalty).bootstrap(30)
    counts = boot.draws.count()
    assert boot.n_failed == 0
    assert list(counts[["x1", "x2", "x3"]]) == [30] * 3
    lost = ["g[T.z]"] if rare == "z" else ["Intercept", "g[T.m]", "g[T.n]"]
    assert list(counts.index[counts < 30]) == lost
    assert "lacked the rows" in str(boot.summary())


def test_failed_resamples_are_counted():
    data = simulate(60, 3).assign(g=["a", *"mn" * 29, "m"])
    res = fit(data, "ls", pilot="unpenalized")
    with pytest.warns(berhureg.ConvergenceWarning, match=r"\d+ of 30 resamples failed"):
        boot = res.bootstrap(30)
    assert 0 < boot.n_failed == 30 - len(boot.draws) == sum(boot.failures.values())
    assert f"{boot.n_failed} failed: pilot='unpenalized'" in str(boot.summary())


def test_constraints_and_cross_validation_are_repeated():
    data = simulate(50, 4)
    bounded = model(data, "ls", penalty="lasso", bounds={"x2": (-0.1, None)}).fit(2.0)
    assert set(bounded.bootstrap(5).draws["x2"]) == {-0.1}
    validated = model(data, "ls").fit(cv=np.arange(50) % 3, solver="newton").bootstrap(3)
    assert validated.draws.shape == (3, 5)
    assert validated.bse["x1"] > 0
