"""A default fit that leaves out clear effects tries the other pilot."""

import numpy as np
import pytest
from scipy import special

import berhureg

RESPONSES = {
    "ls": lambda rng, eta: rng.normal(eta),
    "huber": lambda rng, eta: rng.normal(eta),
    "quantile": lambda rng, eta: rng.normal(1.25 * eta),
    "logit": lambda rng, eta: rng.binomial(1, special.expit(2.2 * eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
}


def model(loss, t, seed=0, n=400, p=80, **options):
    """Three effects of this t among independent columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = RESPONSES[loss](rng, X[:, :3].sum(axis=1) * t / np.sqrt(n))
    return berhureg.PenalizedHuber(y, X, loss, **options)


@pytest.mark.parametrize("loss", RESPONSES)
def test_clear_effects_are_found_where_the_ridge_pilot_finds_none(loss):
    assert model(loss, 5.5, pilot="ridge").fit().selected == []
    res = model(loss, 5.5).fit()
    assert res.selected[:3] == ["x1", "x2", "x3"] and len(res.selected) < 10
    assert res.pilot == "elastic-net"
    named = model(loss, 5.5, pilot="elastic-net").fit()
    np.testing.assert_allclose(res.params, named.params, atol=1e-9)
    np.testing.assert_allclose(res.at(res.lam).params, res.params, atol=1e-6)


def test_bounds_and_whole_terms_are_mended_too():
    bounds = {name: (0, None) for name in ("x1", "x2", "x3")}
    for options in {"bounds": bounds}, {"groups": np.arange(80) // 2}:
        assert {"x1", "x2", "x3"} <= set(model("ls", 6, **options).fit().selected)


def test_pure_noise_stays_empty():
    sizes = [len(model("ls", 0, seed).fit().selected) for seed in range(40)]
    assert np.count_nonzero(sizes) <= 3


@pytest.mark.parametrize("width", [30, 90], ids=["ridge first", "elastic net first"])
def test_the_fit_with_the_better_criterion_is_kept(width, monkeypatch):
    monkeypatch.setattr("berhureg.procedure._lacking", lambda found: [1])
    scores = {}
    for pilot in "ridge", "elastic-net", "auto":
        res = model("ls", 20, n=200, p=width, pilot=pilot).fit()
        assert "x1" in res.selected
        scores[pilot] = np.log(res.resid @ res.resid) + np.log(200) * res.df_model / 200
    assert scores["auto"] == pytest.approx(scores["elastic-net"])
    assert scores["auto"] < scores["ridge"] - 0.01


def test_cross_validation_scores_the_other_pilot_on_the_same_folds(monkeypatch):
    monkeypatch.setattr("berhureg.procedure._lacking", lambda found: [1])
    least = {
        pilot: model("ls", 6, n=200, p=40, pilot=pilot).fit(cv=3).path.table["criterion"].min()
        for pilot in ("ridge", "elastic-net", "auto")
    }
    assert least["elastic-net"] < least["ridge"]
    assert least["auto"] == pytest.approx(least["elastic-net"])


@pytest.mark.parametrize("loss", ["ls", "logit"])
def test_a_selection_that_is_mostly_noise_points_to_relax(loss):
    res = model(loss, 14).fit()
    assert len(res.selected) > 10
    (note,) = res.notes
    assert note.endswith(
        f"of the {len(res.selected)} selected columns look like noise: try relax()."
    )
    assert res.relax().selected == ["x1", "x2", "x3"] and not res.relax().notes


def test_a_group_that_shares_a_strong_effect_is_not_called_noise():
    res = berhureg.ols("y ~ .", berhureg.datasets.make_block_data(1, 100, seed=0).data).fit()
    assert (res.pvalues.dropna() > 0.05).mean() > 0.5
    assert not res.notes
