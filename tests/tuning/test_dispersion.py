"""The dispersion of counts is measured where it is neither signal nor overfit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import berhureg


def table(shape, seed):
    """Counts with main effects and one association, between the first two factors."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([list("pqrst"[:k]) for k in shape], names=list("abc"))
    mains = sum(np.ix_(*(np.linspace(-0.8, 0.8, k) for k in shape)))
    association = np.eye(*shape[:2])[:, :, None]
    counts = rng.poisson(100 * np.exp(mains + association))
    return cells.to_frame(index=False).assign(n=counts.ravel())


@pytest.mark.parametrize("select", ["columns", "terms"])
@pytest.mark.parametrize("right", ["(a + b + c)**2", "a * b * c"])
@pytest.mark.parametrize("shape", [(2, 2, 2), (4, 3, 2)])
def test_a_log_linear_model_fits_as_well_as_the_true_one(shape, right, select):
    data = table(shape, 0)
    truth = smf.glm("n ~ a * b + c", data, family=sm.families.Poisson()).fit()
    res = berhureg.poisson(f"n ~ {right}", data, select=select).fit()
    assert min(res.llf, res.relax().llf) > truth.llf - 5
    if select == "terms":
        assert set(res.relax().selected_terms) == {"a", "b", "c", "a:b"}


@pytest.mark.parametrize("width", [80, 300])
def test_wide_overdispersed_noise_is_not_selected(width):
    for seed in range(6):
        rng = np.random.default_rng([seed, width])
        counts = rng.poisson(20 * rng.gamma(0.5, 2, 100))
        res = berhureg.PenalizedHuber(counts, rng.normal(size=(100, width)), "poisson").fit()
        assert len(res.relax().selected) <= 1


@pytest.mark.parametrize("shape", [np.inf, 4.0])
def test_strong_effects_among_wide_counts_are_not_taken_for_dispersion(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 300))
    mixing = 1.0 if np.isinf(shape) else rng.gamma(shape, 1 / shape, 100)
    counts = rng.poisson(np.exp(2 + 0.7 * X[:, :3].sum(axis=1)) * mixing)
    selected = berhureg.PenalizedHuber(counts, X, "poisson").fit().relax().selected
    assert selected[:3] == ["x1", "x2", "x3"] and len(selected) <= 5


def test_a_saturated_fit_has_poissons_errors():
    rows = pd.DataFrame({"arm": ["a", "b"], "events": [30, 60], "years": [1000.0, 1200.0]})
    counts = berhureg.poisson("events ~ arm", rows, exposure="years", penalty="none")
    rates = berhureg.poisson("I(events / years) ~ arm", rows, weights="years", penalty="none")
    for res in counts.fit(), rates.fit():
        assert res.bse["arm[T.b]"] == pytest.approx(np.sqrt(1 / 30 + 1 / 60))
        assert np.isfinite(res.conf_int()).all(axis=None) and not res.notes
    robust = counts.fit(cov_type="HC1", shrinkage=False)
    assert robust.bse.isna().all() and "no standard errors" in robust.notes[0]


def test_an_empty_cell_of_a_saturated_table_is_named():
    cells = pd.DataFrame({"a": list("ppqq"), "b": list("uvuv"), "n": [30, 20, 25, 0]})
    notes = berhureg.poisson("n ~ a * b", cells).fit().notes
    assert any(note.startswith("Separation") and "a[T.q]:b[T.v]" in note for note in notes)


def test_the_misfit_of_a_selection_from_a_saturated_table_is_no_overdispersion():
    res = berhureg.poisson("n ~ a * b * c", table((4, 3, 2), 0)).fit(max_selected=3)
    assert len(res.selected) == 3
    assert (res.resid_pearson**2).sum() > 10 * res.df_resid
    assert not any("overdispersed" in note for note in res.notes)
