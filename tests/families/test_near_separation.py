"""Classes that are all but separated: the fit must neither overreach nor be shrunk away."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.datasets import load_breast_cancer, load_wine

import berhureg
from berhureg.procedure import first_stage
from berhureg.tuning.leave_one_out import leave_one_out

GLMNET = 0.082
"""The held-out log loss of R's cv.glmnet at lambda.min, on the tumours and folds below."""


def test_tumours_are_predicted_as_well_as_by_glmnet():
    X, y = load_breast_cancer(return_X_y=True)
    folds = np.random.default_rng(1).permutation(len(y)) % 5
    etas = np.zeros((2, len(y)))
    for fold in range(5):
        res = berhureg.PenalizedHuber(y[folds != fold], X[folds != fold], "logit").fit()
        for eta, fit in zip(etas, (res, res.relax()), strict=True):
            eta[folds == fold] = fit.predict(X[folds == fold], which="linear")
    assert (np.mean(np.logaddexp(0, etas) - y * etas, axis=1) < 1.25 * GLMNET).all()


def test_a_result_says_that_leave_one_out_chose_it(tmp_path):
    X, y = load_breast_cancer(return_X_y=True)
    res = berhureg.PenalizedHuber(y, X, "logit").fit()
    res.save(tmp_path / "fit")
    for each in res, berhureg.load(tmp_path / "fit"):
        assert each.criterion == "loo" and "leave-one-out" in str(each.summary())
        assert each.path.table["criterion"].idxmin() == each.lam
    kept = res.relax().relax()
    assert kept.params.equals(res.params) and kept.notes[:-1] == res.notes
    assert "has kept the first fit" in kept.notes[-1]


def test_the_approximation_is_near_the_exact_leave_one_out():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(60, 4)))
    y = rng.binomial(1, special.expit(X[:, 1]))
    counts = rng.integers(1, 4, 60)
    fit = berhureg.PenalizedHuber(y, X, "logit", penalty="none", freq_weights=counts).fit()._value
    *_, found = first_stage(fit.sample, fit.model.options, fit.options.tuning)
    etas = [
        X[i] @ sm.GLM(y, X, sm.families.Binomial(), freq_weights=counts - one).fit().params
        for i, one in enumerate(np.eye(60))
    ]
    exact = np.average(np.logaddexp(0, etas) - y * etas, weights=counts)
    optimism = exact - found.point.loss / counts.sum()
    approximate = leave_one_out(found.prepared.problem, found.point)
    assert approximate == pytest.approx(exact, abs=0.02 * optimism)


@pytest.mark.parametrize("seed", range(3))
def test_a_huge_effect_is_not_shrunk_as_a_weak_one(seed):
    """Nearly any spending marks an event, so the effect of spending has a small Wald statistic."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(600, 3))).add_prefix("x")
    data["spending"] = rng.lognormal(0, 1.5, 600) * (rng.random(600) < 0.7)
    data["y"] = rng.binomial(1, special.expit(80 * data.spending - 2 + data.x0))
    first = berhureg.logit("y ~ .", data).fit()
    assert first.relax().llf > 1.25 * first.llf


def test_a_second_stage_that_gives_up_likelihood_says_so():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 200))
    first = berhureg.PenalizedHuber(np.arange(60) % 2, X, "logit", penalty="lasso").fit(2.0)
    res = first.relax()
    assert res.llf < 1.25 * first.llf
    assert any(f"from {first.llf:.4g} to {res.llf:.4g}" in note for note in res.notes)


@pytest.mark.parametrize("seed", range(3))
def test_an_intercept_alone_never_separates(seed):
    """A skewed column's mean puts the centred intercept where the loss is flat."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.lognormal(0, 3, 1000), "b": rng.normal(size=1000)})
    data["y"] = rng.binomial(1, special.expit(2 * data.a + data.b - 2))
    res = berhureg.logit("y ~ .", data).fit()
    assert np.isfinite(res.bse).all() and not any("Separation" in note for note in res.notes)


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_dropped_from_a_fit_that_separates_without_shrinking_the_rest_away(seed):
    X = np.random.default_rng(seed).normal(size=(150, 50))
    first = berhureg.PenalizedHuber(X[:, 0] + X[:, 1] > 0, X, "logit").fit()
    res = first.relax()
    assert len(first.selected) > 10 and res.selected == ["x1", "x2"]
    assert res.llf >= first.llf


def test_errors_from_few_residuals_point_to_hc3():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    y = rng.random(150) < special.expit(X @ [7, 7])
    model = berhureg.PenalizedHuber(y, X, "logit", penalty="none", weights=rng.uniform(1, 2, 150))
    assert "HC1 standard errors are too small" in " ".join(model.fit().notes)
    assert not model.fit(cov_type="HC3").notes


def test_a_fit_that_relax_keeps_does_not_advise_relax():
    X, y = load_wine(return_X_y=True)
    first = berhureg.PenalizedHuber(y == 0, X, "logit").fit()
    assert "try relax()" in " ".join(first.notes)
    assert "try relax()" not in " ".join(first.relax().notes)
