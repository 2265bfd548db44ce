"""Successes out of trials equal their single trials, and statsmodels' two-column response."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import berhureg

pytestmark = pytest.mark.usefixtures("short_grid")

FIGURES = "params bse llf llnull aic deviance null_deviance pearson_chi2 nobs"
RIGHT = "a + b + c + C(g)"


def groups(noise=0.0, n=40):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(g=np.arange(n) % 3)
    trials = rng.integers(1, 25, n)
    successes = rng.binomial(trials, expit(data.a - 0.5 * data.b + noise * rng.normal(size=n)))
    return data.assign(s=successes, f=trials - successes, n=trials, share=successes / trials)


def by_class(data):
    both = [data.assign(y=1, count=data.s), data.assign(y=0, count=data.f)]
    return pd.concat(both).sort_index(kind="stable").reset_index(drop=True)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize(
    ("left", "options"), [("cbind(s, f)", {}), ("s + f", {}), ("share", {"weights": "n"})]
)
def test_each_spelling_equals_statsmodels(left, options, cov_type):
    data = groups()
    ours = berhureg.logit(f"{left} ~ {RIGHT}", data, penalty="none", **options)
    ours = pickle.loads(pickle.dumps(ours.fit(cov_type=cov_type)))
    peer = smf.glm(f"s + f ~ {RIGHT}", data, family=sm.families.Binomial())
    peer = peer.fit(tol=1e-13, cov_type=cov_type)
    for name in [*FIGURES.split(), "resid_pearson", "resid_deviance"]:
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), 1e-6, err_msg=name)
    np.testing.assert_allclose(ours.leverage, peer.get_hat_matrix_diag(), 1e-6)
    assert not ours.notes and "trials" in str(ours.summary())


CALLS = {
    "fit": lambda built: built.fit().tidy(),
    "relax": lambda built: built.fit().relax().tidy(),
    "cv": lambda built: built.fit(cv=3).tidy(),
    "auc": lambda built: built.fit([1.0, 5, 20], cv=2, scoring="auc").path.table[["criterion"]],
    "bootstrap": lambda built: built.fit(3.0).bootstrap(4).tidy(),
    "selective": lambda built: built.fit(3.0).selective(n_splits=3).tidy(),
    "margins": lambda built: built.fit(3.0).get_margeff().tidy(),
    "pred_table": lambda built: pd.DataFrame(built.fit(3.0).pred_table()),
}


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=list(CALLS))
def test_trials_equal_their_counted_classes(call):
    data = groups()
    grouped = berhureg.logit(f"cbind(s, f) ~ {RIGHT}", data)
    single = berhureg.logit(f"y ~ {RIGHT}", by_class(data), freq_weights="count")
    pd.testing.assert_frame_equal(call(grouped), call(single), rtol=1e-5)


def test_groups_without_trials_or_with_missing_counts_are_left_out():
    data = groups()
    extra = data[:2].assign(s=[0, np.nan], f=[0, 3], a=50.0)
    untidy = pd.concat([data, extra], ignore_index=True)
    plain = berhureg.logit("s + f ~ scale(a)", data).fit(1.0)
    pd.testing.assert_series_equal(
        berhureg.logit("s + f ~ scale(a)", untidy).fit(1.0).params, plain.params
    )
    arrays = berhureg.PenalizedHuber(untidy[["s", "f"]], untidy[["a"]], "logit", missing="drop")
    np.testing.assert_allclose(arrays.fit(1.0).fittedvalues, plain.fittedvalues)


def test_the_dot_leaves_out_both_counts():
    built = berhureg.logit("s + f ~ .", groups()[["s", "f", "a"]])
    assert built.exog_names == ["Intercept", "a"]
    assert built.update(". ~ . + I(a^2)").endog_names == "s + f"


def test_overdispersed_shares_get_a_note_whose_advice_keeps_the_noise_out():
    data = groups(noise=1.0, n=150)
    data = data.assign(**{f"z{j}": np.random.default_rng(j).normal(size=150) for j in range(1, 9)})
    built = berhureg.logit("s + f ~ . - n - share", data, penalty="adaptive-lasso")
    naive, robust = built.fit(), built.fit(cov_type="HC1")
    assert any("independent trials" in note for note in naive.notes) and not robust.notes
    assert robust.selected == ["a", "b"] and len(naive.selected) > 2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("share ~ a", {}, "as `weights`"),
        ("share ~ a", {"freq_weights": "n"}, "as `weights`"),
        ("cbind(s, f - 9) ~ a", {}, "must count successes"),
        ("cbind(share, f) ~ a", {}, "must count successes"),
        ("cbind(s, f, n) ~ a", {}, "3 columns"),
        ("s + f ~ a", {"weights": "n"}, "own weights"),
        ("s + f + n ~ a", {}, "one response"),
    ],
)
def test_what_cannot_be_trials_is_refused(formula, options, message):
    with pytest.raises(berhureg.InputError, match=message):
        berhureg.logit(formula, groups(), **options)
