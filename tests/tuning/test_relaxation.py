"""The second stage."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.linear_model import Ridge
from support import arrays, each_loss, fit, model, simulate

import berhureg
from berhureg.datasets import make_block_data

BLOCKS = [[f"x{j}" for j in range(start, start + 5)] for start in (1, 6, 11)]


def marginal_misfit(X, y):
    """-2 log of the marginal likelihood from the rows' covariance, and the best ridge level."""
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()

    def at(log_level):
        covariance = np.eye(len(y)) + X @ X.T / np.exp(log_level)
        return (len(y) - 1) * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(
            covariance
        )[1]

    found = optimize.minimize_scalar(at, bounds=(-10, np.log(len(y))), method="bounded")
    return found.fun, np.exp(found.x)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_best_of_all_subsets_and_fits_its_ridge(seed):
    data = simulate(30, 5, seed)
    data["y"] += np.random.default_rng(seed + 9).normal(0, 2, 30)
    X, y = arrays(data)
    scores = {}
    for size in range(6):
        for kept in itertools.combinations(range(5), size):
            prior = 2 * np.log(special.comb(5, size) * (size + 1) ** 2)
            scores[kept] = marginal_misfit(X[:, kept], y)[0] + prior
    best = list(min(scores, key=scores.get))
    res = fit(data, "ls").relax()
    assert res.selected == [f"x{j + 1}" for j in best]
    if best:
        scaled = X[:, best] / X[:, best].std(axis=0)
        ridge = Ridge(marginal_misfit(X[:, best], y)[1]).fit(scaled, y)
        np.testing.assert_allclose(res.fittedvalues, ridge.predict(scaled), atol=0.05)


@each_loss
def test_it_bundles_the_papers_blocks(loss):
    results = [fit(make_block_data(1, 200, seed=seed).data, loss).relax() for seed in range(10)]
    assert sum(len(res.selected) == 15 and res.bundles == BLOCKS for res in results) >= 8
    assert "Bundle 2: x6, x7, x8, x9, x10" in str(results[0].summary())


def test_it_splits_a_bundle_whose_members_differ():
    data = make_block_data(1, 300, seed=0).data
    data["y"] = data.eval("9 * x2 + x6 + x7 + x8 + x9 + x10 + 6 * x11 - 6 * x12")
    data["y"] += np.random.default_rng(0).normal(size=300)
    res = fit(data).relax()
    assert (res.selected, res.bundles) == (["x2", *BLOCKS[1], "x11", "x12"], [BLOCKS[1]])


def test_it_bundles_among_thousands_of_columns():
    block = make_block_data(n=80, p=3000, seed=1)
    data = block.data.assign(y=block.mean + 3 * np.random.default_rng(0).normal(size=80))
    assert fit(data, "ls").relax().bundles == BLOCKS


@each_loss
def test_it_is_free_of_units_signs_and_order(loss):
    data, rng = make_block_data(2, 100, seed=3).data, np.random.default_rng(0)
    factors = pd.Series(rng.choice([-1, 1], 41) * 10 ** rng.uniform(-6, 6, 41), data.columns)
    changed = ((data + 3) * factors)[rng.permutation(data.columns)]
    first, second = fit(data, loss).relax(), fit(changed, loss).relax()
    assert set(first.selected) == set(second.selected)
    np.testing.assert_allclose(
        second.fittedvalues / factors["y"] - 3, first.fittedvalues, atol=1e-6
    )


@each_loss
def test_frequencies_equal_repeated_rows(loss):
    data, counts = make_block_data(1, 60, p=20, seed=0).data, np.arange(60) % 3 + 1
    weighted = fit(data, loss, freq_weights=counts).relax()
    repeated = fit(data.loc[data.index.repeat(counts)], loss).relax()
    np.testing.assert_allclose(weighted.tidy().iloc[:, :2], repeated.tidy().iloc[:, :2], atol=1e-6)


def test_a_gross_outlier_changes_nothing_more_than_a_large_one():
    data = simulate(100)
    large, gross = (
        fit(data.assign(y=data.y + size * (data.index < 5))).relax() for size in (1e3, 1e12)
    )
    assert large.selected == ["x1", "x2", "x3"]
    np.testing.assert_allclose(gross.params, large.params, atol=1e-3)


@each_loss
@pytest.mark.parametrize("p", [1, 2, 8, 80])
def test_an_exact_fit_is_certified(loss, p):
    for seed in range(5):
        data = pd.DataFrame(np.random.default_rng(seed).normal(size=(60, p))).add_prefix("x")
        res = fit(data.assign(y=1 + 5 * data.x0), loss).relax()
        assert res.converged and res.selected == ["x0"]
        np.testing.assert_allclose(res.params[:2], [1, 5], rtol=1e-9)


def test_a_column_held_at_zero_makes_room():
    data = simulate(200)
    res = model(data, "ls", bounds={name: (0, None) for name in data.columns[:-1]}).fit().relax()
    assert res.selected == fit(data, "ls", "y ~ . - x2").relax().selected == ["x1", "x3"]


def test_the_bootstrap_repeats_both_stages():
    draws = fit(make_block_data(1, 100, seed=0).data, "ls").relax().bootstrap(5).draws
    assert (draws.x1 / draws.x2).between(0.9, 1.1).sum() >= 4


@each_loss
def test_resamples_among_many_columns_are_not_interpolated(loss):
    # A resample has about 19 distinct rows, which 25 columns could fit exactly.
    resampled = fit(simulate(30, 25), loss).relax().bootstrap(8)
    assert resampled.n_failed == 0
    assert (resampled.draws != 0).sum(axis=1).median() < 10


@pytest.mark.parametrize("penalty", ["none", "ridge"])
def test_it_needs_a_selecting_penalty(penalty):
    with pytest.raises(berhureg.InputError, match="penalty that selects"):
        fit(simulate(), penalty=penalty).relax()
