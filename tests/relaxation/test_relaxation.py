"""The second stage."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from sklearn.linear_model import Ridge
from support import arrays, each_loss, fit, model, simulate

import berhureg
from berhureg.datasets import make_block_data

BLOCKS = [[f"x{j}" for j in range(start, start + 5)] for start in (1, 6, 11)]


def marginal_misfit(X, y, lowest=1e-4):
    """-2 log of the marginal likelihood from the rows' covariance, and the best ridge level."""
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()

    def at(log_level):
        covariance = np.eye(len(y)) + X @ X.T / np.exp(log_level)
        return (len(y) - 1) * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(
            covariance
        )[1]

    found = optimize.minimize_scalar(at, bounds=(np.log(lowest), np.log(len(y))), method="bounded")
    return found.fun, np.exp(found.x)


def score(X, y, kept, first_is_empty):
    """The manual's score of a set with no strong effect, and its ridge level."""
    (n, m), k = X.shape, len(kept)
    prior = 2 * np.log(special.comb(m, min(k, m // 2)) * (k + 1) ** 2)
    if not kept:
        return (n - 1) * np.log(n * y.var()) + (-2.5 if first_is_empty else 4), 0.0
    rss = sm.OLS(y, sm.add_constant(X[:, kept])).fit().ssr
    schwarz = (n - 1) * np.log(rss) + k * np.log(5 * n - 4) * (n - 1) / (n - k - 2)
    misfit, level = marginal_misfit(X[:, kept], y)
    dense = (
        marginal_misfit(X, y, n / 3)[0] + 2 * np.log(9 * special.comb(m, 2)) if k == m else np.inf
    )
    return min((schwarz + prior, 0.0), (min(misfit + prior, dense), level))


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_best_of_all_subsets_and_fits_its_ridge(seed):
    data = simulate(30, 5, seed)
    data["y"] += np.random.default_rng(seed + 9).normal(0, 2, 30)
    (X, y), first = arrays(data), fit(data, "ls")
    subsets = (list(s) for size in range(6) for s in itertools.combinations(range(5), size))
    (_, level), best = min((score(X, y, kept, not first.selected), kept) for kept in subsets)
    res = first.relax()
    assert res.selected == [f"x{j + 1}" for j in best]
    if best:
        scaled = X[:, best] / X[:, best].std(axis=0)
        ridge = Ridge(level).fit(scaled, y)
        np.testing.assert_allclose(res.fittedvalues, ridge.predict(scaled), atol=0.05)


def independent(seed, n, effects):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(effects)))
    return pd.DataFrame(X).add_prefix("x").assign(y=X @ effects + rng.normal(size=n))


def test_noise_stays_out_when_most_columns_are_real():
    tables = (independent(seed, 200, [0.35] * 7 + [0] * 3) for seed in range(12))
    assert sum(len(fit(data, "ls").relax().selected) == 10 for data in tables) <= 1


def test_the_prostate_data_keep_their_three_classic_columns(prostate_fit):
    assert prostate_fit.relax().selected == ["lcavol", "lweight", "svi"]


@pytest.mark.parametrize("others", [[0.3] * 3 + [0] * 6, [0.17] * 15])
def test_a_large_effect_has_no_say_over_unrelated_ones(others):
    for seed in range(4):
        large, huge = (fit(independent(seed, 200, [b, *others]), "ls").relax() for b in (2, 2000))
        np.testing.assert_allclose(large.params[2:], huge.params[2:], atol=1e-3)
        assert len(huge.selected) >= 3


def test_a_difference_of_near_duplicates_is_found_from_an_empty_fit():
    data = independent(0, 200, [0] * 5)
    data["x1"] = data.x0 + 0.2 * data.x1
    data["y"] += 2.5 * (data.x1 - data.x0)
    first = model(data, "ls").fit(lam=1e6)
    assert (first.selected, first.relax().selected) == ([], ["x0", "x1"])


def clustered(seed, shared=0.7):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(40), 15)
    X = np.c_[rng.normal(size=(600, 2)), rng.normal(size=(40, 8))[ids]]
    y = 0.5 * X[:, :2].sum(1) + shared * rng.normal(size=40)[ids] + rng.normal(size=600)
    return pd.DataFrame(X).add_prefix("x").assign(y=y), ids


@pytest.mark.parametrize("kind", ["cluster", "HAC", "groups"])
def test_dependent_rows_let_no_noise_in(kind):
    kept = blind = 0
    for seed in range(4):
        data, ids = clustered(seed)
        keywords = {"groups": ids} if kind == "cluster" else {"maxlags": 30}
        options = {"groups": ids} if kind == "groups" else {"cov_type": kind, "cov_kwds": keywords}
        res = model(data, "ls").fit(solver="newton", **options).relax()
        assert res.selected[:2] == ["x0", "x1"]
        kept += len(res.selected) - 2
        blind += len(fit(data, "ls").relax().selected) - 2
    assert kept <= 1 and blind >= 8


@pytest.mark.parametrize("n_others", [15, 60])
def test_either_of_two_sets_of_clusters_keeps_noise_out(n_others):
    """The set that matters has 40 clusters, and so it is once the larger and once the smaller."""
    data, ids = clustered(0)
    others = np.arange(600) % n_others
    built = model(data, "ls")

    def selected(groups):
        res = built.fit(solver="newton", cov_type="cluster", cov_kwds={"groups": groups})
        return res.relax().selected

    assert selected((ids, others)) == selected((others, ids)) == selected(ids)
    assert len(selected(ids)) < len(selected(others))


def test_clusters_can_sharpen_the_evidence_too():
    data, ids = clustered(0, shared=8)
    data["x1"] = np.tile(np.arange(15) - 7, 40)  # the same times for everyone
    data["y"] += 0.08 * data.x1
    built, options = model(data, "ls", "y ~ x1 + x2"), {"cov_kwds": {"groups": ids}}
    assert "x1" not in built.fit().relax().selected
    assert built.fit(cov_type="cluster", **options).relax().selected == ["x1"]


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
    # Only a tie gives equal shares. Repeated rows make the test of a tie reject more often.
    assert (draws.x1 / draws.x2).between(0.9, 1.1).sum() >= 3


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
