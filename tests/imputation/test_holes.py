"""missing="impute"."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from support import arrays, each_loss, fit, model, simulate

import berhureg
from berhureg.imputation.projection import Projection
from berhureg.sklearn import PenalizedHuberRegressor


def punched(data, share=0.15, seed=1):
    holes = np.random.default_rng(seed).random(data.shape) < share
    return data.mask(holes & (data.columns != "y"))


@each_loss
def test_holes_bias_no_effect_as_column_means_do(loss):
    whole = simulate(1500, 8, correlation=0.7)
    holed = punched(whole, 0.2)
    given = holed.copy()
    res = fit(holed, loss, missing="impute").relax()
    assert res.selected == ["x1", "x2", "x3"]
    truth = fit(whole, loss).relax().params
    assert ((res.params - truth) / res.bse).abs().max() < 3
    by_means = fit(holed.fillna(holed.mean()), loss).relax()
    assert ((by_means.params - truth) / by_means.bse).abs().max() > 5
    assert res.nobs == 1500
    pd.testing.assert_frame_equal(holed, given)
    pd.testing.assert_frame_equal(res.imputed, holed.drop(columns="y").isna())


def test_a_table_without_holes_keeps_its_numbers():
    data = simulate()
    assert fit(data, missing="impute").tidy().equals(fit(data).tidy())


def test_a_missing_response_is_dropped_and_the_note_on_lost_rows_points_here():
    data = punched(simulate(120), 0.05)
    data.loc[:4, "y"] = np.nan
    assert fit(data, missing="impute").nobs == 115
    assert "missing='impute'" in " ".join(fit(data).notes)


@pytest.mark.parametrize("options", [{"missing": "impute"}, {"resistant": "cells"}])
def test_units_and_the_order_of_rows_do_not_matter(options):
    data = simulate(150)
    data = punched(data) if "missing" in options else data.assign(x1=data.x1.mask(data.y > 5, 60))
    res = fit(data, **options)
    other = fit((data * [1e4, -1e-3, 1, 7, 1, 1, 100] + 3).iloc[::-1], **options)
    np.testing.assert_allclose(other.fittedvalues[::-1], 100 * res.fittedvalues + 3, atol=1e-4)
    assert fit(data, **options).params.equals(res.params)


def test_counts_equal_repeated_rows():
    data = punched(simulate(90))
    counts = 1 + np.arange(90) % 3
    counted = fit(data, missing="impute", freq_weights=counts)
    repeated = fit(data.loc[data.index.repeat(counts)].reset_index(drop=True), missing="impute")
    np.testing.assert_allclose(counted.params, repeated.params, atol=1e-5)


def test_splines_logs_and_factors_keep_every_row(prostate):
    data = punched(prostate.rename(columns={"lpsa": "y"}), 0.08)
    formula = "y ~ bs(lcavol, df=4) + log(age) + C(gleason) + poly(lweight, 2) * svi"
    res = fit(data, formula=formula, missing="impute", select="terms")
    assert res.nobs == 97
    assert "C(gleason)[T.<NA>]" in res.params
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)
    assert f"lcavol {data.lcavol.isna().sum()} (" in str(res.summary())
    assert "missing completely at random" in " ".join(str(res.summary()).split())


def test_holes_that_mean_none_get_a_column():
    data = simulate(300)
    none = np.arange(300) % 3 == 0
    data = data.assign(x5=data.x5.mask(none), x4=data.x4.mask(data.index % 7 == 0))
    res = fit(data.assign(y=data.y - 4 * none), missing="impute").relax()
    assert res.params["is.na(x5)"] == pytest.approx(-4, abs=0.4)
    assert "is.na(x4)" not in res.params
    new = pd.concat([data[1:2], data[1:2].assign(x5=np.nan)], ignore_index=True)
    assert res.predict(new).diff().iloc[1] == pytest.approx(-4, abs=0.4)


def test_new_rows_with_holes_get_wider_intervals_that_cover(tmp_path):
    data = simulate(2500)
    fit(punched(data[:500], 0.1), missing="impute").relax().save(tmp_path / "saved")
    res = berhureg.load(tmp_path / "saved")
    whole, holed = (
        res.get_prediction(rows).summary_frame()
        for rows in (data[500:], data[500:].assign(x1=np.nan))
    )
    assert (holed.obs_ci_upper - holed["mean"] > 1.5 * (whole.obs_ci_upper - whole["mean"])).all()
    for frame in whole, holed:
        assert 0.92 < data.y[500:].between(frame.obs_ci_lower, frame.obs_ci_upper).mean() < 0.98


def test_folds_and_resamples_fit_the_law_to_their_own_rows(monkeypatch):
    seen = []
    original = Projection.fit
    monkeypatch.setattr(Projection, "fit", lambda x, *rest: seen.append(x) or original(x, *rest))
    res = model(punched(simulate(100)), missing="impute").fit(criterion="cv", cv=4, solver="newton")
    assert [len(x) for x in seen] == [100, 75, 75, 75, 75]
    fit(punched(simulate(100)), missing="impute").bootstrap(2, n_jobs=1)
    assert len({np.nansum(x) for x in seen[5:]}) == 3
    assert res.converged


def test_arrays_and_the_estimator_agree_with_the_formula():
    data = punched(simulate(100))
    X, y = arrays(data)
    expected = fit(data, missing="impute").fittedvalues
    res = berhureg.PenalizedHuber(y, X, missing="impute").fit(solver="newton")
    estimator = PenalizedHuberRegressor(missing="impute", solver="newton")
    np.testing.assert_allclose(res.predict(X), expected)
    np.testing.assert_allclose(estimator.fit(X, y).predict(X), expected)
    assert cross_val_score(estimator, X, y, cv=2).min() > 0.3


def test_more_columns_than_rows():
    res = fit(punched(simulate(80, 300, correlation=0.2), 0.03), missing="impute").relax()
    assert {"x1", "x2", "x3"} <= set(res.selected)
    assert len(res.selected) < 6


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ x1 + log(x2)", "y ~ x1 + C(x2)"])
def test_an_empty_column_is_named(formula):
    with pytest.raises(berhureg.InputError, match=r"x2.* is missing in every row"):
        model(simulate().assign(x2=np.nan), formula=formula, missing="impute")


def test_holes_that_another_column_explains_are_not_guessed():
    """Only smokers have a number of cigarettes, so the others' fit must not vary with a guess."""
    data = simulate(300).assign(smokes=np.arange(300) % 2)
    data["y"] = data.smokes * (20 + 3 * data.x1) + data.y / 100
    res = fit(data.assign(x1=data.x1.where(data.smokes == 1)), "ls", missing="impute")
    assert res.fittedvalues[data.smokes == 0].abs().max() < 0.2


def test_text_that_few_rows_have_is_no_identifier():
    data = simulate().assign(pool=["good", "fair", "poor", *[None] * 77])
    assert fit(data, missing="impute").nobs == 80
