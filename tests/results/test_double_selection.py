"""Double selection, and the notes that point to it. `benchmarks/` has its error rates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import each_loss, fit, model

import berhureg


def confounded(n=200, p=8):
    """x0 drives the treatment alone, x1 the response alone, and x2 both."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    own, noise = rng.normal(size=(2, n))
    return data.assign(t=data.x0 + data.x2 + own / 2, y=data.x1 + data.x2 + noise)


def text(result):
    return " ".join(str(result.summary()).split())


def test_it_is_least_squares_on_the_controls_of_both_sides():
    data = confounded()
    res = fit(data, "ls", unpenalized="x7").double_selection("t", cov_type="HC3")
    theirs = smf.ols("y ~ t + x0 + x1 + x2 + x7", data).fit(cov_type="HC3")
    assert res.params["t"] == pytest.approx(theirs.params["t"])
    assert res.pvalues["t"] == pytest.approx(theirs.pvalues["t"])
    assert list(res.controls.query("for_treatment").index) == ["x0", "x2"]
    for part in ("response only (1): x1", "treatment only (1): x0", "both (1): x2", "in (1): x7"):
        assert part in text(res)
    assert len(res.summary().tables[1].rows) == 2


def clustered():
    """Beside x0, x1 and x2, twelve idle controls that vary only between clusters, as noise does."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(40), 20)
    data = confounded(800, 3)
    data[[f"idle{j}" for j in range(12)]] = rng.normal(size=(40, 12))[ids]
    for_treatment, for_response = rng.normal(size=(2, 40))[:, ids]
    return data.assign(t=data.t + for_treatment, y=data.y + for_response), ids


@pytest.mark.parametrize("earlier", ["no clusters", "other clusters"])
def test_clusters_given_to_it_decide_the_controls_and_the_errors(earlier):
    data, ids = clustered()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": ids}}
    others = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(800) % 20}}
    first = model(data, "ls").fit(solver="newton", **others if earlier == "other clusters" else {})
    assert first.double_selection("t").controls.filter(like="idle", axis=0).any().all()
    res = first.double_selection("t", **options)
    assert list(res.controls.index) == ["x0", "x1", "x2"]
    theirs = smf.ols("y ~ t + x0 + x1 + x2", data).fit(**options)
    assert (res.params["t"], res.bse["t"]) == pytest.approx((theirs.params["t"], theirs.bse["t"]))


@each_loss
@pytest.mark.parametrize("kind", ["cluster", "two-way", "HAC"])
def test_a_covariance_given_to_it_acts_as_one_given_to_the_fit(kind, loss):
    data, ids = clustered()
    options = {
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": ids}},
        "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": (np.arange(800) % 20, ids)}},
        "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 40}},
    }[kind]
    built = model(data, loss)
    first = built.fit(30.0, solver="newton")
    res = first.double_selection("t", **options)
    expected = built.fit(30.0, solver="newton", **options).double_selection("t")
    pd.testing.assert_frame_equal(res.controls, expected.controls)
    pd.testing.assert_series_equal(res.bse, expected.bse)
    assert len(res.controls) < len(first.double_selection("t").controls)


@each_loss
def test_wide_data_and_only_hubers_loss_resists_an_outlier(loss):
    data = confounded(80, 100)
    data.loc[(data.t - data.x0 - data.x2).idxmax(), "y"] += 200
    res = model(data, loss).fit(1e9, solver="newton").double_selection("t")
    assert {"x0", "x2"} <= set(res.controls.index)
    assert (abs(res.params["t"]) < 0.7) == (loss == "huber")


def test_a_factor_is_taken_whole_with_controls_for_each_level():
    data = confounded(300)
    data["t"] = np.where(data.x3 > 0.5, "a", np.where(data.x4 > 0, "b", "c"))
    res = fit(data, "ls").double_selection("t[T.b]")
    assert list(res.controls.query("for_treatment").index) == ["x3", "x4"]
    assert res.term_table().loc["t", "df"] == 2


def test_an_interaction_of_the_treatment_must_be_named_and_keeps_its_margin():
    res = fit(confounded(), "ls", "y ~ . + t:x5")
    with pytest.raises(berhureg.InputError, match="so not usable as a control: t:x5"):
        res.double_selection("t")
    assert "x5" in res.double_selection(["t", "t:x5"]).controls.index


def test_what_has_no_answer_is_refused():
    data = confounded()[["t", "x0", "x2", "y"]]
    with pytest.raises(berhureg.InputError, match="determine it exactly"):
        fit(data.assign(t=data.x0 - data.x2), "ls").double_selection("t")
    for name, reason in (("tt", "not in the model"), ("Intercept", "other than the intercept")):
        with pytest.raises(berhureg.InputError, match=reason):
            fit(data, "ls").double_selection(name)


@pytest.mark.parametrize("options", [{}, {"select": "terms", "weights": 1 + np.arange(200) % 2}])
def test_notes_point_to_it_only_if_dropped_controls_predict_the_column(options):
    data = confounded().assign(g=list("abcd") * 50)
    res = fit(data, "ls", unpenalized="t", **options).relax()
    assert "x0" not in res.selected
    assert "(x0) strongly predict t" in res.notes[0]
    assert res.refit().notes[0].startswith(res.notes[0][:-1])
    assert "double_selection" not in text(fit(data, "ls", unpenalized="x5", **options))
    squared = fit(data.assign(x5=data.x5 + 9), "ls", "y ~ . + I(x5**2)", unpenalized="x5")
    assert "double_selection" not in text(squared.relax())


def test_selective_points_to_it():
    res = model(confounded(p=4), "ls", unpenalized="t").fit(100, solver="newton")
    assert "for every control" in text(res.selective())
    assert "use double_selection('t')" in text(res.selective("split", n_splits=1))
